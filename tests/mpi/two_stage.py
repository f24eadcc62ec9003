"""Run under mpiexec: each rank saves what it saw into the folder given."""

import pickle
import sys
from pathlib import Path

import numpy as np

import scpdecomp as scp

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
from farmer import MEAN_YIELD, farmer

seen, loaded, draws = {"farmer": {}}, set(), set()
for method in ("l-shaped", "monolithic", "barrier", "mirror-descent", "admm", "sdm-gs-alm"):
    result = farmer()[0].solve(method)
    seen["farmer"][method] = str(result.status), result.value, result["acres"].tolist(), result["sold"][:, 0].tolist()


def from_files(yields, broken=None):
    def load(i):
        loaded.add(i)
        return {yields: MEAN_YIELD * (np.nan if i == 3 and broken is None else -1 if i == broken else 1 + i / 10)}

    return scp.Scenarios(load, 5)


def sampler(yields):
    def draw(rng):
        draws.add(factor := rng.uniform(0.8, 1.2))
        return {yields: MEAN_YIELD * factor}

    return scp.Sampler(draw)


problem = farmer(lambda yields: from_files(yields, broken=1))[0]
problem = scp.TwoStage(
    scp.Problem(problem.first.objective, [*problem.first.constraints, problem.first.variables()[0] >= 1]),
    problem.second,
    problem.scenarios,
)
seen["verdict"] = problem.solve().message
try:
    farmer(from_files)[0].solve()
except scp.ModelError as error:
    seen["error"] = str(error)
result = farmer(sampler)[0].solve("mirror-descent", samples=600, batch=6)
seen |= {"sampled": [result.value, *result["acres"]], "loaded": sorted(loaded), "draws": sorted(draws)}
(Path(sys.argv[1]) / f"{scp.rank()}.pickle").write_bytes(pickle.dumps(seen))
