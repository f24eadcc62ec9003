import cvxpy as cp
import numpy as np
import pytest
from controller_design import check, design_problem, pendulum, read
from support import DATA, needs_data, rosenbrock, targets, tutorial, tutorial_solution

import scpdecomp as scp


@pytest.mark.parametrize("method", ["auto", "trust-region", "full-step"])
def test_tutorial_with_multipliers(method):
    problem, x, xi = tutorial()
    for xi.value in 1.2 + 0.25 * np.arange(10):
        result = problem.solve(method)
        assert result.converged
        assert result.compilations == 1
        a, b = tutorial_solution(xi.value)
        np.testing.assert_allclose(x.value, [a, b], atol=1e-6, rtol=0)
        # From -1 + 2 a y + z a / b = 0 and 2 y - z = 0.
        y = 1 / (2 * a + 2 * a / b)
        np.testing.assert_allclose([c.dual_value for c in problem.constraints[:2]], [y, 2 * y], atol=1e-6)


def logarithm():
    x = cp.Variable()
    return cp.Minimize(cp.log(x)), [x**2 >= 5], 0.804719, 1


def quartic():
    x = cp.Variable()
    return cp.Minimize(x**4 - 3 * x**2 - x), [x >= 0, x <= 2], -3.513905, 1


def farthest():
    x, y = cp.Variable(2), cp.Variable(2)
    return cp.Maximize(cp.norm(x - y)), [x >= 0, x <= 1, y >= 0, y <= 1], np.sqrt(2), 8


def products():
    a, b, c, d = (cp.Variable() for _ in range(4))
    return cp.Minimize(cp.abs(a * b + c * d)), [a + b + c + d == 1], 0.0, 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "trust-region"])
@pytest.mark.parametrize("case", [logarithm, quartic, farthest, products])
def test_small_problems_on_every_seed(case, method):
    for seed in range(20):
        objective, constraints, value, starts = case()
        result = scp.Problem(objective, constraints).solve(method, seed=seed, starts=starts)
        assert result.converged
        assert result.value == pytest.approx(value, abs=1e-6)
        assert result.value == pytest.approx(objective.value, abs=1e-12)


def test_rosenbrock():
    problem, x = rosenbrock()
    assert problem.solve().converged
    np.testing.assert_allclose(x.value, 1, atol=1e-6)


@pytest.mark.parametrize("factor", [1e-9, 1e-4, 1e6])
@pytest.mark.parametrize("method", ["trust-region", "convex-concave"])
def test_the_objectives_unit_does_not_matter(factor, method):
    x = cp.Variable(value=0.4)
    result = scp.Problem(cp.Minimize(factor * (x**4 - 3 * x**2 - x) + 5), [x >= 0, x <= 2]).solve(method)
    assert result.converged
    assert x.value == pytest.approx(1.300840, abs=1e-3)


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("name", ["AC2", "AC17", "HE2", "REA2", "DIS2", "NN2", "NN17"])
def test_hinf_bmi_matches_hifoo(name):
    plant = read(DATA / "compleib" / "plants" / f"{name}.mat")
    A, B, C, B1, C1, D11, D12, _ = plant.values()
    F, X, gamma = cp.Variable((B.shape[1], len(C))), cp.Variable(A.shape, symmetric=True), cp.Variable()
    AF, CF = A + B @ F @ C, C1 + D12 @ F @ C
    M = cp.bmat(
        [
            [AF.T @ X + X @ AF, X @ B1, CF.T],
            [B1.T @ X, -gamma * np.eye(B1.shape[1]), D11.T],
            [CF, D11, -gamma * np.eye(len(C1))],
        ]
    )
    result = scp.Problem(cp.Minimize(gamma), [M << 0, X >> 0]).solve()
    norm = check(plant, F.value)[1]
    assert norm <= 1.02 * float(targets("hinf")[name]["hifoo"])
    assert norm <= result.value * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["inner", "convex-concave"])
def test_state_feedback_bmi_nears_the_convex_optimum(method):
    plant = pendulum() | {"C": np.eye(5), "D21": np.zeros((5, 4))}
    A, B, _, B1, C1, D11, D12, _ = plant.values()
    Q, Y, gamma = cp.Variable((5, 5), PSD=True), cp.Variable((1, 5)), cp.Variable()
    AQ, CQ = A @ Q + B @ Y, C1 @ Q + D12 @ Y
    M = cp.bmat([[AQ + AQ.T, B1, CQ.T], [B1.T, -gamma * np.eye(4), D11.T], [CQ, D11, -gamma * np.eye(3)]])
    best = cp.Problem(cp.Minimize(gamma), [M << 0]).solve(solver=cp.CLARABEL)
    problem, F, _, _ = design_problem(plant)
    result = problem.solve(method)
    # The optimum needs an infinite gain, and both methods stall on the way there.
    assert result.status == "stalled"
    assert 0.99 * best <= check(plant, F.value)[1] <= 1.05 * best


def test_auto_handles_a_bmi_with_a_nonlinear_equality():
    """On the circle |F| = 2, the best decay rate follows from a search over the angle."""
    A, B = np.array([[0, 1.0], [1, 0]]), np.array([[0], [1.0]])
    F, P = cp.Variable((1, 2)), cp.Variable((2, 2), symmetric=True)
    closed = A + B @ F
    constraints = [closed.T @ P + P @ closed << -np.eye(2), P >> 0, cp.sum_squares(F) == 9]
    result = scp.Problem(cp.Minimize(cp.trace(P)), constraints).solve()

    def cost(angle):
        from scipy.linalg import solve_continuous_lyapunov

        closed = A - 3 * B @ np.array([[np.cos(angle), np.sin(angle)]])
        return np.trace(solve_continuous_lyapunov(closed.T, -np.eye(2)))

    assert (result.method, result.status) == ("trust-region", "converged")
    assert result.value == pytest.approx(min(map(cost, np.linspace(0.05, 1.2, 2000))), rel=1e-5)
