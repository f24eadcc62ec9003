"""Random models of every class. No verdict may be false, as judged by NumPy, SciPy and plain CVXPY alone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import scpdecomp as scp


class Quadratics:
    """An objective and constraints ``v'Qv + c'v + r`` on a box. The last `equalities` of them must vanish."""

    def __init__(self, rng, n, m, equalities=0, convex=False):
        Q, self.c, inside = rng.standard_normal((m + 1, n, n)), rng.standard_normal((m + 1, n)), rng.uniform(-1, 1, n)
        self.Q, self.r, self.equalities = Q @ Q.mT / n if convex else (Q + Q.mT) / 2, np.zeros(m + 1), equalities
        self.r[1:] = -self.values(inside)[1:] - rng.uniform(0.1, 1, m) * (np.arange(m) < m - equalities)
        self.factor = 10.0 ** rng.integers(-2, 4)

    def values(self, v):
        return self.Q @ v @ v + self.c @ v + self.r

    def model(self, v):
        rows = [cp.quad_form(v, Q) + c @ v + r for Q, c, r in zip(self.Q, self.c, self.r)]
        split = len(rows) - self.equalities
        return self.factor * rows[0], [row <= 0 for row in rows[1:split]] + [row == 0 for row in rows[split:]] + [
            v >= -2,
            v <= 2,
        ]


def assert_kkt(parts, x, value, accuracy):
    """Each part is some quadratics, its weight, and the entries of x that it reads."""
    gradient, normals, total, size = np.zeros(len(x)), [np.zeros(len(x))], 0.0, 0.0
    for part, weight, at in parts:
        v, eye = x[at], np.eye(len(x))[at]
        values, slopes, split = part.values(v), (2 * part.Q @ v + part.c) @ eye, len(part.r) - part.equalities
        assert (
            max(values[1:split].max(initial=0), abs(values[split:]).max(initial=0), abs(v).max() - 2) <= 20 * accuracy
        )
        gradient, total = gradient + weight * part.factor * slopes[0], total + weight * part.factor * values[0]
        size += weight * part.factor * (1 + abs(slopes[0]).max() + abs(values[0]))
        normals += [*slopes[1:][values[1:] > -1e-2], *-slopes[split:], *(eye * np.sign(v)[:, None])[abs(v) > 1.99]]
    assert abs(value - total) <= 20 * accuracy * size
    assert scipy.optimize.nnls(np.array(normals).T, -gradient)[1] <= 100 * accuracy * size


def assert_true(result, optimum, accuracy):
    """The optimum of a minimisation, which is infinite where CVXPY finds none."""
    size = max(abs(optimum), 1.0) if np.isfinite(optimum) else 1.0
    assert result.bound is None or result.bound <= optimum + 1e-6 * size
    if result.converged:
        assert abs(result.value - optimum) <= 3 * accuracy * size
    assert result.status != "infeasible" or optimum == np.inf
    assert result.status != "unbounded" or optimum == -np.inf


def optimum_of(cost, constraints):
    whole = cp.Problem(cp.Minimize(cost), constraints)
    return whole.solve("HIGHS", mip_rel_gap=1e-9) if whole.is_mixed_integer() else whole.solve("CLARABEL")


def nonconvex_problem(rng, method):
    n = rng.integers(2, 6)
    part, x = (
        Quadratics(rng, n, rng.integers(1, 4), rng.integers(2) * (method in ("trust-region", "full-step"))),
        cp.Variable(n),
    )
    cost, constraints = part.model(x)
    result = scp.Problem(cp.Minimize(cost), constraints).solve(method, max_iters=60)
    if result.converged:
        assert_kkt([(part, 1.0, np.arange(n))], x.value, result.value, 1e-5)
    assert result.bound is None or cp.Problem(cp.Minimize(cost), constraints).is_dcp()
    return result


def convex_terms(rng, x, kind):
    """Sometimes infeasible, and sometimes unbounded."""
    A, b, c = rng.standard_normal((3, x.size)), rng.normal(0.7, 1, 3), rng.standard_normal(x.size)
    cost = [0, cp.sum_squares(A @ x - b), cp.norm(x - c), cp.log_sum_exp(A @ x), cp.norm1(x - c)][kind]
    return cost + c @ x, [A @ x <= b]


def convex_problem(rng, method):
    x = cp.Variable(3, bounds=[-3, 3] if rng.random() < 0.8 else None)
    cost, constraints = convex_terms(rng, x, rng.integers(5))
    constraints += [cp.norm(x - rng.standard_normal(3)) <= 1] * (rng.random() < 0.4)
    cost = cost * 10.0 ** rng.integers(0, 4)
    result = scp.Problem(cp.Minimize(cost), constraints).solve(method)
    assert_true(result, optimum_of(cost, constraints), 1e-6)
    return result


def convex_blocks(rng, method):
    whole = method == "sdm-gs-alm" or (method == "monolithic" and rng.random() < 0.5)
    xs = [cp.Variable(2, bounds=[-3, 3], integer=bool(whole and k < 2)) for k in range(3)]
    parts = [convex_terms(rng, x, rng.choice([0, 4] if whole else 5)) for x in xs]
    total = sum(rng.standard_normal((2, 2)) @ x for x in xs)
    coupling = [total[0] == rng.standard_normal(), total[1] <= rng.standard_normal()]
    problem = scp.Separable([scp.Block(cp.Minimize(cost), own) for cost, own in parts], coupling)
    result = problem.solve(
        method, max_iters={"path-newton": 100, "path-gradient": 1000, "sdm-gs-alm": 25}.get(method, 300)
    )
    accuracy = {"excessive-gap": 1e-3, "path-gradient": 1e-3, "sdm-gs-alm": 1e-4, "admm": 1e-5}.get(method, 1e-6)
    assert_true(
        result, optimum_of(sum(cost for cost, _ in parts), coupling + [c for _, own in parts for c in own]), accuracy
    )
    return result


def nonconvex_blocks(rng, method):
    shared, own, parts = cp.Variable(1), [cp.Variable(2), cp.Variable(2)], [Quadratics(rng, 3, 1) for _ in range(2)]
    parts[1].factor = parts[0].factor
    models = [part.model(cp.hstack([shared, x])) for part, x in zip(parts, own)]
    result = scp.Separable([scp.Block(cp.Minimize(cost), rows) for cost, rows in models]).solve(method, max_iters=80)
    if result.converged:
        x = np.concatenate([result[variable] for variable in (shared, *own)])
        assert_kkt([(parts[0], 1, [0, 1, 2]), (parts[1], 1, [0, 3, 4])], x, result.value, 1e-4)
    assert result.bound is None
    return result


def convex_stages(rng, method):
    whole_second = method == "sdm-gs-alm"
    whole_first = method in ("l-shaped", "monolithic", "sdm-gs-alm") and rng.random() < 0.4
    x = cp.Variable(
        2, integer=bool(whole_first), bounds=[-3, 3] if whole_second or whole_first or rng.random() < 0.8 else None
    )
    kind, W, c = (
        rng.choice([0, 1] if whole_first or whole_second else 4),
        rng.standard_normal((3, 3)),
        rng.standard_normal(2),
    )
    data, p = (
        [rng.standard_normal((3, 3, 2)), rng.normal(1, 1, (3, 3)), rng.standard_normal((3, 3))],
        rng.dirichlet([1, 1, 1]),
    )

    def stage(T, h, q):
        y = cp.Variable(3, bounds=[-2, 2], integer=bool(whole_second))
        cost = q @ y + [0, cp.norm1(y[:2] - x), cp.sum_squares(y[:2] - x), cp.norm(y)][kind]
        excess = W @ y + T @ x - h
        return (cost + 5 * cp.sum(cp.pos(excess)), []) if method == "mirror-descent" else (cost, [excess <= 0])

    parameters = [cp.Parameter(rows.shape[1:]) for rows in data]
    cost, rows = stage(*parameters)
    problem = scp.TwoStage(
        cp.Problem(cp.Minimize(c @ x)), cp.Problem(cp.Minimize(cost), rows), dict(zip(parameters, data)), p
    )
    options = {"samples": 100} if method == "mirror-descent" else {"max_iters": 25 if whole_second else 150}
    result, each = problem.solve(method, **options), [stage(*own) for own in zip(*data)]
    optimum = optimum_of(
        c @ x + sum(w * cost for w, (cost, _) in zip(p, each)), [row for _, own in each for row in own]
    )
    assert_true(result, optimum, {"mirror-descent": 1e-2, "sdm-gs-alm": 1e-4, "admm": 1e-5}.get(method, 1e-6))
    return result


def nonconvex_stages(rng, method):
    x, y, shift = cp.Variable(1, bounds=[-2, 2]), cp.Variable(2), cp.Parameter(3)
    parts, shifts, seed = [], rng.standard_normal((2, 3)), rng.integers(1 << 30)
    for own in (*shifts, 0.0):
        parts.append(Quadratics(np.random.default_rng(seed), 3, 2, seed % 2))
        parts[-1].c[0] += own
    v = cp.hstack([x, y])
    cost, rows = parts[2].model(v)
    second = scp.Problem(cp.Minimize(cost + parts[2].factor * (shift @ v)), rows)
    result = scp.TwoStage(cp.Problem(cp.Minimize(0 * x[0])), second, {shift: shifts}, [0.3, 0.7]).solve(
        method, max_iters=80
    )
    if result.converged:
        point = np.append(result[x], result[y])
        assert_kkt([(parts[0], 0.3, [0, 1, 2]), (parts[1], 0.7, [0, 3, 4])], point, result.value, 1e-4)
    return result


def controller(rng, method):
    A, B, C = rng.standard_normal((3, 3)) - np.eye(3), rng.standard_normal((3, 1)), rng.standard_normal((2, 3))
    plant = scp.feedback.Plant(A, B, C, B1=np.eye(3), C1=np.eye(4, 3), D12=np.eye(4, 1, -3))
    design = scp.feedback.minimize_h2(plant, method=method, starts=2 if method == "auto" else 1, max_iters=40)

    def norm(F):
        closed = A + B @ F @ C
        gramian = scipy.linalg.solve_continuous_lyapunov(closed, -np.eye(3))
        stable = np.linalg.eigvals(closed).real.max() < 0
        return np.sqrt(np.trace((np.eye(3) + C.T @ F.T @ F @ C) @ gramian)) if stable else np.inf

    if design.gain is not None:
        best = scipy.optimize.minimize(lambda f: norm(f[None]), design.gain[0], method="Nelder-Mead").fun
        assert design.value == pytest.approx(norm(design.gain)) and (design.bound or 0) <= best * (1 + 1e-6)
        assert not design.converged or design.value <= best * 1.01
    return design


# The models, their methods, and how many each gets.
SUITES = [
    (nonconvex_problem, "trust-region full-step auto", 40),
    (convex_problem, "auto", 60),
    (convex_blocks, "excessive-gap path-newton path-gradient admm sdm-gs-alm monolithic", 18),
    (nonconvex_blocks, "scp admm", 15),
    (convex_stages, "l-shaped monolithic barrier mirror-descent admm sdm-gs-alm", 24),
    (nonconvex_stages, "barrier admm monolithic", 12),
    (controller, "auto inner", 8),
]
CASES = [(build, method, count) for build, methods, count in SUITES for method in methods.split()]

# Every model ends with one of these, which the function that builds it checks, unless GIVES_UP names it.
CONVEX_VERDICTS = {"converged", "infeasible", "unbounded"}
NONCONVEX_VERDICTS = {"converged"}
CONVEX_MODELS = (convex_problem, convex_blocks, convex_stages)

# The seeds that end with another status, under the limits on iterations and samples that are set above.
GIVES_UP = {
    (convex_blocks, "excessive-gap"): {"iteration_limit": [8]},
    (convex_blocks, "path-gradient"): {"iteration_limit": [2, 8, 11, 17]},
    (nonconvex_blocks, "scp"): {"iteration_limit": [5, 12]},
    (nonconvex_blocks, "admm"): {"iteration_limit": [1, 7, 10, 12, 14]},
    (convex_stages, "mirror-descent"): {"iteration_limit": [4, 6, 8, 9, 10, 11, 15, 17, 18, 19]},
    (nonconvex_stages, "admm"): {"iteration_limit": [0, 5, 9, 11]},
    # These have integer variables, so the dual bound need not reach the optimum.
    (convex_blocks, "sdm-gs-alm"): {"stalled": [6, 8, 12, 13, 14, 15, 16, 17]},
    (convex_stages, "sdm-gs-alm"): {
        "stalled": [0, 1, 2, 3, 7, 8, 9, 10, 14, 15, 17, 19, 20, 21, 22, 23],
        "iteration_limit": [6, 11, 13],
    },
    # A search over a grid finds no gain that stabilises these plants either.
    (controller, "auto"): {"locally_infeasible": [3, 4, 7]},
}


def test_there_are_at_least_500_models():
    assert sum(count for *_, count in CASES) >= 500


@pytest.mark.slow
@pytest.mark.parametrize(("build", "method", "count"), CASES)
def test_no_verdict_is_false(build, method, count):
    verdicts = CONVEX_VERDICTS if build in CONVEX_MODELS else NONCONVEX_VERDICTS
    gave_up = {}
    for seed in range(count):
        try:
            result = build(np.random.default_rng([seed, len(method)]), method)
        except AssertionError as error:
            raise AssertionError(f"Seed {seed}: {error}") from error
        status = str(result.status)
        if status not in verdicts:
            gave_up.setdefault(status, []).append(seed)
    assert gave_up == GIVES_UP.get((build, method), {})
