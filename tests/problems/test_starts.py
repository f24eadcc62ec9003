"""Problems with no start, or with only part of one, against answers known by construction or in closed form."""

import itertools
import os
import signal

import cvxpy as cp
import numpy as np
import pytest

import scpdecomp as scp
from scpdecomp.solvers.recovery import Solver

every_seed = pytest.mark.parametrize("seed", range(3))


def planted_signs(seed, noise=0.3):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((28, 24))
    signs = rng.choice([-1.0, 1.0], 24)
    x = cp.Variable(24)
    misfit = cp.norm(A @ x - A @ signs - noise * rng.standard_normal(28))
    return scp.Problem(cp.Minimize(misfit), [cp.square(x) == 1]), x, signs


def start_of(problem, seed=0):
    """Return the result at the first point, which is the best of no iterations."""
    return problem.solve(seed=seed, max_iters=0)


@every_seed
@pytest.mark.parametrize("method", ["auto", "full-step"])
def test_planted_signs_are_recovered(seed, method):
    problem, x, signs = planted_signs(seed)
    assert problem.solve(method, seed=seed).converged
    np.testing.assert_allclose(x.value, signs, atol=1e-5)


@every_seed
@pytest.mark.parametrize("form", ["product", "norms"])
def test_a_cardinality_constraint_finds_the_planted_support(seed, form):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((16, 18))
    signal = np.zeros(18)
    signal[[2, 7, 11]] = [1.5, -2.0, 1.0]
    x = cp.Variable(18)
    if form == "product":
        used = cp.Variable(18, bounds=[0, 1])
        constraints = [cp.multiply(x, 1 - used) == 0, cp.sum(used) <= 3]
    else:
        constraints = [cp.norm1(x) <= cp.sum_largest(cp.abs(x), 3)]
    scp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ signal)), constraints).solve(seed=seed)
    # The product form has no bounded multipliers, so the method may stall short of the last digits.
    np.testing.assert_array_equal(np.abs(x.value) > 1e-5, signal != 0)
    np.testing.assert_allclose(x.value, signal, atol=2e-2)


@every_seed
def test_roots_recover_a_sparse_signal(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((24, 40))
    signal = np.zeros(40)
    signal[:11] = rng.uniform(1, 20, 11)
    x = cp.Variable(40, nonneg=True)
    scp.Problem(cp.Minimize(cp.sum(cp.sqrt(x))), [A @ x == A @ signal]).solve(seed=seed)
    np.testing.assert_allclose(x.value, signal, atol=1e-3)


@every_seed
def test_a_knapsack_is_not_left_with_part_of_an_item(seed):
    weights = np.array([4.0, 5, 3, 6, 7, 2])
    worth = np.array([12.0, 14, 8, 15, 7, 1])
    choices = np.array(list(itertools.product([0, 1], repeat=6)))
    x = cp.Variable(6, bounds=[0, 1])
    constraints = [weights @ x <= 16.5, cp.multiply(x, 1 - x) == 0]
    result = scp.Problem(cp.Maximize(worth @ x), constraints).solve(seed=seed)
    assert result.converged
    assert result.value >= 0.8 * (choices @ worth)[choices @ weights <= 16.5].max()


def detour():
    """A path past a disc whose centre lies above the straight line."""
    x = cp.Variable((17, 2))
    length = cp.Variable()
    constraints = [x[0] == 0, x[-1] == [4, 0], cp.norm(x[1:] - x[:-1], axis=1) <= length / 16]
    constraints.append(cp.norm(x - np.array([[2, 0.2]]), axis=1) >= 1)
    return scp.Problem(cp.Minimize(length), constraints), x


@every_seed
@pytest.mark.parametrize("method", ["convex-concave", "inner", "trust-region"])
def test_a_path_takes_the_short_way_round(seed, method):
    problem, x = detour()
    assert problem.solve(method, seed=seed).converged
    assert x.value[8, 1] == pytest.approx(-0.8, abs=0.05)


@pytest.mark.parametrize("radius", [0.003, 0.01, 0.02])
def test_a_small_ball_does_not_pull_the_start_to_its_centre(radius):
    x = cp.Variable(4)
    problem = scp.Problem(cp.Maximize(cp.quad_form(x, np.diag([1.0, 2, 5, 3]))), [cp.norm(x) <= radius])
    assert problem.solve().value == pytest.approx(5 * radius**2, rel=1e-2)


def test_the_purest_density_matrix_has_rank_one():
    X = cp.Variable((4, 4), PSD=True)
    result = scp.Problem(cp.Maximize(cp.sum_squares(X)), [cp.trace(X) == 2]).solve()
    assert result.value == pytest.approx(4, abs=1e-4)


def test_a_feasible_set_on_the_boundary_of_the_cone_is_reached():
    X = cp.Variable((3, 3), PSD=True)
    distance = cp.norm(X - np.diag([0.1, 0.7, 0.2]), "fro")
    result = scp.Problem(cp.Minimize(distance), [cp.trace(X) == 1, cp.sum_squares(X) == 1]).solve()
    assert result.violation < 1e-5
    assert result.value == pytest.approx(np.linalg.norm([0.1, 0.3, 0.2]), abs=1e-3)


def test_the_starts_of_one_call_lead_to_different_answers():
    problem, _, _ = planted_signs(0, noise=5.0)
    values = []

    def note_answer(row):
        if row.stationarity <= 1e-6:
            values.append(round(row.value, 3))

    problem.solve(starts=8, callback=note_answer)
    assert len(set(values)) >= 6


def test_a_complete_start_keeps_its_signs():
    problem, x, signs = planted_signs(0)
    x.value = -signs
    problem.solve()
    np.testing.assert_allclose(x.value, -signs, atol=1e-5)


def test_given_values_stay_while_the_missing_ones_follow_the_objective():
    given = cp.Variable(2, value=[-0.9, 0.004])
    missing = cp.Variable(6)
    objective = cp.Minimize(cp.sum_squares(given - 1) + cp.sum_squares(missing - 0.5))
    constraints = [given[0] ** 2 == 1, cp.abs(given[1]) <= 0.005, cp.square(missing) == 1]
    start_of(scp.Problem(objective, constraints))
    np.testing.assert_array_equal(given.value, [-0.9, 0.004])
    np.testing.assert_allclose(missing.value, 1, atol=0.05)


def test_a_given_value_outside_the_convex_constraints_is_moved_in():
    given = cp.Variable(value=5.0)
    missing = cp.Variable()
    problem = scp.Problem(cp.Minimize((missing - given) ** 2), [given <= 2, missing**2 == 1])
    assert problem.solve().value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("cause", ["time", "interrupt"])
def test_the_search_for_a_start_ends_with_the_call(monkeypatch, cause):
    solves = []
    solve = Solver.solve

    def counted(*args, **kwargs):
        solves.append(None)
        if cause == "interrupt" and len(solves) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return solve(*args, **kwargs)

    monkeypatch.setattr(Solver, "solve", counted)
    result = planted_signs(0)[0].solve(time_limit=1e-9 if cause == "time" else None)
    assert result.status == (scp.Status.TIME_LIMIT if cause == "time" else scp.Status.STOPPED)
    assert len(solves) <= 3


def test_a_plain_square_lyapunov_matrix_starts_as_a_symmetric_one_does():
    A = np.array([[0.0, 1], [2, -1]])
    B = np.array([[0.0], [1]])
    P = cp.Variable((2, 2))
    K = cp.Variable((1, 2))
    closed = A + B @ K
    problem = scp.Problem(cp.Minimize(cp.norm1(K)), [P >> 0, closed.T @ P + P @ closed << -0.5 * P])
    with pytest.warns(UserWarning, match="not symmetric"):
        start_of(problem)
    np.testing.assert_allclose(P.value, np.eye(2), atol=0.25)
