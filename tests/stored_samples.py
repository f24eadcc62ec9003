"""What users may have stored: checkpoints, saved results and pickles.

``python tests/stored_samples.py FILE.zip`` writes them all with the scpdecomp that is installed. Do that once for each
release, into tests/stored. The models must stay as they are, since a checkpoint opens only for its own problem.
"""

import pickle
import sys
import tempfile
import zipfile
from pathlib import Path

import cvxpy as cp
import numpy as np
from resumable import batch, blocks, farmer, instance, matrices, network_flow, plant, qcqp, server_location, valley

import scpdecomp as scp


def overestimated():
    x = cp.Variable(2, name="x", value=[1.0, 2.0])
    waves = scp.overestimate(cp.sum(cp.nlp.sin(x)), 4.0)
    return scp.Problem(cp.Minimize(waves + cp.sum_squares(x) / 10))


def far_from_feasible():
    """It is stored in phase 1."""
    x = cp.Variable(2, name="x", value=[1e-2, 2e-2])
    return scp.Problem(cp.Minimize(cp.sum_squares(x - [0.3, 0.1])), [cp.norm(x, 4) >= 30])


def in_millimetres():
    sides = cp.Variable(2, name="x", value=[9e4, 2e3], bounds=[1e2, 1e6])
    return scp.Problem(cp.Minimize(sides[0] + 4 * sides[1]), [sides[0] * sides[1] == 4e8])


def many_closed_forms():
    x = cp.Variable(3001, name="x", bounds=[-5, 5])
    target = np.sin(np.arange(3001))
    return scp.Separable([scp.Block(cp.Minimize(cp.sum_squares(x - target)))], [x + x[::-1] <= 0.5])


def with_a_long_exponent():
    x = cp.Variable(2, name="x", value=[2.0, 3.0])
    return scp.Problem(cp.Minimize(cp.sum(cp.power(x, 1.23456789)) + (x[0] * x[1] - 5) ** 2), [x[0] ** 3 * x[1] == 4])


def with_a_plain_matrix():
    X = cp.Variable((2, 2), name="x", value=[[2.0, 1.0], [1.0, 3.0]])
    return scp.Problem(cp.Minimize(cp.lambda_max(X)), [X[0, 0] * X[1, 1] == 2, X[0, 1] * X[1, 0] == 0.2, X[0, 0] >= 0])


# The problems whose runs `auto` began, and the method that it chose for each.
BEGUN_BY_AUTO = {
    "valley": (lambda: valley()[0], "trust-region"),
    "millimetres": (in_millimetres, "trust-region"),
    "exponent": (with_a_long_exponent, "trust-region"),
    "plain-matrix": (with_a_plain_matrix, "trust-region"),
    "matrices": (matrices, "convex-concave"),
    "phase-1": (far_from_feasible, "convex-concave"),
    "overestimated": (overestimated, "inner"),
    "convex-blocks": (blocks, "path-newton"),
    "many-rows": (many_closed_forms, "excessive-gap"),
    "nonconvex-blocks": (lambda: blocks(convex=False), "scp"),
    "network": (lambda: network_flow(2, 2), "admm"),
    "farmer": (lambda: farmer()[0], "l-shaped"),
    "servers": (lambda: server_location(scenarios=7), "sdm-gs-alm"),
    "qcqp": (lambda: qcqp(instance(4, 12)), "barrier"),
}


def write(archive, folder):
    for name, (build, method) in BEGUN_BY_AUTO.items():
        result = build().solve(checkpoint=folder / f"auto-{name}", max_iters=1 if name == "phase-1" else 2)
        assert (result.method, result.status) == (method, "iteration_limit"), name
    result = valley()[0].solve(checkpoint=folder / "finished")
    result.save(folder / "result")
    scp.feedback.minimize_h2(plant(), starts=2, checkpoint=folder / "finished-design")
    batch().save(folder / "batch")
    problem, _ = valley()
    problem.solve()
    pickled = {
        "result": result,
        "step": problem.tracker().step(),
        "two-stage": farmer()[0].solve(),
        "batch": batch(),
        "plant": plant(),
        "design": scp.feedback.minimize_hinf(plant(), starts=2),
    }
    for name, value in pickled.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    for path in sorted(folder.iterdir()):
        archive.write(path, path.name)


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED) as archive, tempfile.TemporaryDirectory() as folder:
        write(archive, Path(folder))
