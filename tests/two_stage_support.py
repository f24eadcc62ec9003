"""The small examples of Lou, Luo, Wächter and Wei, and the extensive form in plain CVXPY."""

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def one_scenario(x, limits, objective, constraints):
    first = cp.Problem(cp.Minimize(0), [x >= limits[0], x <= limits[1]])
    return scp.TwoStage(first, scp.Problem(cp.Minimize(objective), constraints), scp.Scenarios(lambda i: {}, 1))


def example_2_1():
    x, y = cp.Variable(name="x"), cp.Variable(2, name="y")
    return one_scenario(x, (0.1, 2), np.sqrt(2) * (1.5 * y[0] - 0.5 * y[1]), [cp.sum(y) == x, y >= 0])


def example_3_1(start):
    x, y = cp.Variable(name="x", value=0.4), cp.Variable(name="y", value=start)
    return one_scenario(x, (0, 2), y, [(y + 1 + 2 * x) * (y + x) >= 0, y >= -2 - x])


def example_3_2(first=None):
    x, y = cp.Variable(name="x", value=first), cp.Variable(name="y", value=1.0)
    return one_scenario(x, (-1, 1), x * y**2, [y >= -1, y <= 2])


def random_convex(seed, kind, count=6, scale=1.0):
    """Return a two-stage problem and the optimum of its extensive form. Some first stages have no recourse."""
    rng, n, m = np.random.default_rng(seed), 3, 4
    x, c = cp.Variable(n, name="x", bounds=[-2, 3]), rng.standard_normal(n)
    W, S = rng.standard_normal((m, m)), rng.standard_normal((m, 3, 3))
    data = [rng.standard_normal((count, m, n)), rng.uniform(0.5, 2, (count, m)), rng.standard_normal((count, m))]
    p = rng.dirichlet(np.ones(count))

    def stage(y, T, h, q):
        cost, rows = q @ y, [W @ y + T @ x <= h, y >= -1, y <= 2]
        if kind == "quadratic":
            cost += cp.sum_squares(y[:n] - x) + cp.square(q @ y)
        elif kind == "cone":
            cost, rows = cost + cp.norm(y[:n] - x), [*rows, cp.norm(cp.hstack([y, x])) <= 2 + h[0]]
        elif kind == "matrix":
            rows.append(np.eye(3) * (h[1] + x[0]) + sum(y[k] * (S[k] + S[k].T) for k in range(m)) >> 0)
        elif kind == "exponential":
            cost += cp.log_sum_exp(y[:n] - x) - cp.sum(cp.log(y + 1.5)) + cp.exp(cp.abs(y[0]))
        return scale * cost, rows

    parameters = [cp.Parameter(rows.shape[1:]) for rows in data]
    cost, rows = stage(cp.Variable(m, name="y"), *parameters)
    first = cp.Problem(cp.Minimize(scale * c @ x), [cp.sum(x) <= 2])
    problem = scp.TwoStage(first, cp.Problem(cp.Minimize(cost), rows), dict(zip(parameters, data)), p)
    each = [stage(cp.Variable(m), *own) for own in zip(*data)]
    total = first.objective.expr + sum(weight * cost for weight, (cost, _) in zip(p, each))
    value = cp.Problem(cp.Minimize(total / scale), first.constraints + [c for _, rows in each for c in rows]).solve(
        "CLARABEL"
    )
    x.value = None
    return problem, scale * value
