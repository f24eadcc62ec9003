"""2,000 scenarios of a 10-variable QP, beside a loop over CVXPY's DPP re-solve. Both use Clarabel."""

import cvxpy as cp
import numpy as np
from _timing import timed

import scpdecomp as scp

COUNT, N, M, REPEATS = 2000, 10, 5, 5
rng = np.random.default_rng(0)
R, G = rng.standard_normal((N, N)), rng.standard_normal((M, N))
x, q, h = cp.Variable(N), cp.Parameter(N), cp.Parameter(M)
objective = cp.Minimize(cp.quad_form(x, R.T @ R + np.eye(N)) + q @ x)
costs, limits = 5 * rng.standard_normal((COUNT, N)), rng.uniform(0.1, 1, (COUNT, M))
CASES = {
    "on a simplex": ([x >= 0, cp.sum(x) == 1], {q: costs}),
    "with a box and 5 dense rows": ([G @ x <= h, x >= -1, x <= 1], {q: costs, h: limits}),
}


def ours(constraints, data):
    batch = scp.Problem(objective, constraints).solve_scenarios(data)
    assert batch.converged
    return batch.values, sum(result.timings["solver"] for result in batch)


def loop(constraints, data):
    problem, values = cp.Problem(objective, constraints), []
    for index in range(COUNT):
        for parameter, rows in data.items():
            parameter.value = rows[index]
        values.append(problem.solve(solver=cp.CLARABEL))
    return values


for name, case in CASES.items():
    runs = [(timed(ours, *case), timed(loop, *case)) for _ in range(REPEATS)]
    ((values, solver), mine), (expected, theirs) = (min(side, key=lambda run: run[1]) for side in zip(*runs))
    np.testing.assert_allclose(values, expected, atol=1e-6)
    print(
        f"{COUNT} QPs {name}: {mine:.3f} s, DPP loop {theirs:.3f} s, ratio {theirs / mine:.1f} "
        f"(the solver alone: {theirs / solver:.1f})"
    )
