"""One small run of each method, for the tests of checkpoints and faults."""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import scpdecomp as scp

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
from farmer import farmer
from network_flow import network_flow
from server_location import server_location
from two_stage_qcqp import instance, qcqp


def valley():
    x, a = cp.Variable(4, name="x", value=[-1.2, 1, -1, 0.5]), cp.Parameter(value=1.0)
    cost = 100 * cp.sum_squares(x[1:] - x[:-1] ** 2) + cp.sum_squares(a - x)
    return scp.Problem(cp.Minimize(cost), [x[0] * x[3] <= 0.8]), a


def circle():
    x = cp.Variable(2, name="x", value=[0.5, 1.0])
    return scp.Problem(cp.Minimize(cp.sum_squares(x - [2, 1]) + cp.exp(x[0])), [cp.sum_squares(x) == 1])


def outside():
    x = cp.Variable(2, name="x", value=[-1.2, 1.0])
    gap = scp.external(lambda v: v[1] - v[0] ** 2, x, jacobian=lambda v: np.array([[-2 * v[0], 1.0]]))
    return scp.Problem(cp.Minimize(100 * cp.square(gap) + (1 - x[0]) ** 2))


def matrices():
    A, B = np.array([[0, 1], [2, -1.0]]), np.array([[0], [1.0]])
    F, P = cp.Variable((1, 2), name="x", bounds=[-5, 5]), cp.Variable((2, 2), symmetric=True)
    return scp.Problem(cp.Minimize(cp.trace(P)), [(A + B @ F).T @ P + P @ (A + B @ F) + np.eye(2) << 0, P >> 0])


def blocks(convex=True):
    rng, x, target = np.random.default_rng(0), cp.Variable(3, name="x", bounds=[-2, 2]), cp.Parameter(3)
    cost = cp.sum_squares(x - target) + (cp.norm(x) if convex else cp.sum(cp.nlp.sin(x)))
    block = scp.Block(cp.Minimize(cost), data={target: rng.standard_normal((7, 3))})
    return scp.Separable([block], [block.sum(rng.standard_normal((2, 3)) @ x) == [3, -2]])


def batch(**options):
    problem, a = valley()
    return problem.solve_scenarios({a: np.linspace(0.5, 1.5, 9)}, **options)


def plant():
    rng = np.random.default_rng(3)
    A, B, C = rng.standard_normal((4, 4)) - 2 * np.eye(4), rng.standard_normal((4, 2)), rng.standard_normal((2, 4))
    return scp.feedback.Plant(A, B, C, B1=np.eye(4), C1=np.eye(6, 4), D12=np.eye(6, 2, -4))


# For each run: what solves it, and how closely a resumed run agrees with one that was not disturbed.
RUNS = {
    "trust-region": (lambda **o: valley()[0].solve("trust-region", **o), 0),
    "full-step": (lambda **o: circle().solve("full-step", **o), 0),
    "inner": (lambda **o: matrices().solve("inner", **o), 0),
    "convex-concave": (lambda **o: matrices().solve("convex-concave", **o), 0),
    "external": (lambda **o: outside().solve(**o), 1e-6),
    "starts": (lambda **o: valley()[0].solve(starts=5, **o), 0),
    "batch": (batch, 0),
    "excessive-gap": (lambda **o: blocks().solve("excessive-gap", tol=1e-5, **o), 2e-5),
    "path-newton": (lambda **o: blocks().solve("path-newton", **o), 2e-6),
    "path-gradient": (lambda **o: blocks().solve("path-gradient", **o), 2e-3),
    "scp": (lambda **o: blocks(convex=False).solve("scp", **o), 2e-4),
    "admm": (lambda **o: network_flow(2, 2).solve("admm", **o), 2e-4),
    "admm-in-turn": (lambda **o: blocks().solve("admm", order="sequential", **o), 2e-5),
    "hedging": (lambda **o: farmer()[0].solve("admm", **o), 2e-5),
    "sdm-gs-alm": (lambda **o: server_location(scenarios=7).solve("sdm-gs-alm", **o), 1e-9),
    "l-shaped": (lambda **o: farmer()[0].solve("l-shaped", cuts="single", **o), 1e-9),
    "barrier": (lambda **o: qcqp(instance(4, 12)).solve("barrier", **o), 1e-6),
    "mirror-descent": (lambda **o: farmer()[0].solve("mirror-descent", samples=120, batch=3, **o), 1e-6),
    "quasi-newton": (lambda **o: scp.feedback.minimize_abscissa(plant(), starts=4, **o), 1e-9),
    "convex-steps": (lambda **o: scp.feedback.minimize_h2(plant(), method="inner", **o), 5e-3),
}


def outcome(result):
    results = result if isinstance(result, scp.Batch) else [result]
    return [str(own.status) for own in results], [own.value for own in results]
