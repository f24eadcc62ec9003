"""Solves separable problems, and saves what this rank saw."""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import scpdecomp as scp

x, z, target, limit, loaded = cp.Variable(2), cp.Variable(), cp.Parameter(2), cp.Parameter(), set()


def problem(count, limits=(3, 3, 3, 3, 3), nonconvex=False):
    def load(i):
        loaded.add(i)
        return {target: [i, 1 - i], limit: limits[i]}

    cost = cp.sum_squares(x - target) + cp.square(z - x[0]) + (cp.nlp.cos(x[1]) if nonconvex else 0)
    block = scp.Block(cp.Minimize(cost), [cp.norm(x) <= limit], data=scp.Scenarios(load, count), shared=[z])
    return scp.Separable(block, [block.sum(x[0]) == 1, block.sum(x[1]) >= 0.5])


results = [problem(5).solve(method, tol=1e-5) for method in ("path-newton", "excessive-gap", "path-gradient")]
results += [problem(2).solve(time_limit=100, callback=lambda row: None), problem(5, nonconvex=True).solve(tol=1e-5)]
own = sorted(loaded)
results.append(problem(5).solve("monolithic"))
verdicts = [problem(5, (3, -1, 3, 3, 3)).solve(method).message for method in ("path-newton", "excessive-gap")]
try:
    problem(5, (3, np.nan, 3, 3, 3)).solve()
except scp.ModelError as error:
    verdicts.append("NaN" in str(error))
seen = [(str(result.status), result.value, result[x].tolist(), result.iterations) for result in results]
(Path(sys.argv[1]) / f"{scp.rank()}.pickle").write_bytes(pickle.dumps((seen, verdicts, own)))
