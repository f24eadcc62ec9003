"""Run on two ranks with the name of a fault, which strikes rank 1 only."""

import os
import signal
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import scpdecomp as scp

sys.path.insert(0, str(Path(__file__).parents[1]))
from resumable import RUNS

fault, is_struck = sys.argv[1], scp.rank() == 1
if fault == "signal":
    for name in ("excessive-gap", "l-shaped", "admm", "sdm-gs-alm", "barrier", "quasi-newton"):
        path = Path(sys.argv[2]) / name
        result = RUNS[name][0](checkpoint=path, callback=lambda row: is_struck and os.kill(os.getpid(), signal.SIGTERM))
        assert (result.status, result.iterations, path.exists()) == ("stopped", 1, True), name
elif fault == "kill":
    RUNS["l-shaped"][0](callback=lambda row: is_struck and os.kill(os.getpid(), signal.SIGKILL))
elif fault == "exception":
    RUNS["l-shaped"][0]()
    assert not is_struck, "Only rank 1 fails"
    RUNS["l-shaped"][0]()
elif fault == "data":
    x, y, p, own = cp.Variable(2), cp.Variable(2), cp.Parameter(2), np.random.default_rng(scp.rank()).random(2)
    block, same = scp.Block(cp.Minimize(cp.sum_squares(x - p)), data={p: [own, own]}), {p: np.ones((3, 2))}
    for solve in (
        lambda: scp.Problem(cp.Minimize(cp.sum_squares(x - own - p))).solve_scenarios(same),
        lambda: scp.Problem(cp.Minimize(cp.sum_squares(x[:1] if is_struck else x[1:]))).solve(starts=2),
        lambda: scp.Separable([block], [block.sum(x) == 1]).solve(),
        lambda: scp.TwoStage(
            cp.Problem(cp.Minimize(own @ x)), cp.Problem(cp.Minimize(cp.norm(x - y - p))), same
        ).solve(),
        lambda: scp.feedback.stabilize(scp.feedback.Plant(np.diag(own), np.eye(2), np.eye(2)), starts=2),
    ):
        try:
            solve()
            raise AssertionError("Nothing was noticed")
        except scp.ModelError as error:
            assert "Ranks 0 and 1 have built different problems" in str(error)
    rounded = np.array([0.1, 0.7]) * (1 + 2e-16 * scp.rank())
    assert scp.Problem(cp.Minimize(cp.sum_squares(x - rounded - p))).solve_scenarios(same).converged
