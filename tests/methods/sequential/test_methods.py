"""What is peculiar to each method, and every way in which a run can end."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from controller_design import design_problem, pendulum
from support import rosenbrock, tutorial, tutorial_solution

import scpdecomp as scp


def iterates(problem, variable, *args, **options):
    seen = []
    result = problem.solve(*args, callback=lambda row: seen.append(row[variable]), **options)
    return result, np.array(seen)


def test_full_step_solves_the_linearized_problem():
    problem, x, xi = tutorial()
    xi.value, point = 3.0, x.value
    _, seen = iterates(problem, x, "full-step", hessian="none", max_iters=3)
    for iterate in seen:
        u = cp.Variable(2)
        linearized = 2 * point[0] * u[0] - point[0] ** 2 + 2 * u[1] + 2 == 12
        cp.Problem(cp.Minimize(-u[0]), [linearized, cp.norm(cp.hstack([u[0], 1])) <= u[1], u >= 0]).solve(cp.CLARABEL)
        np.testing.assert_allclose(iterate, u.value, atol=1e-6)
        point = iterate


def test_full_step_with_the_hessian_converges_quadratically():
    x = cp.Variable(value=1.0)
    _, seen = iterates(scp.Problem(cp.Minimize(scp.linearize(cp.exp(x) - x))), x, "full-step")
    assert len(seen) >= 4
    assert all(abs(new) <= 0.6 * old**2 + 1e-9 for old, new in itertools.pairwise(seen))


def test_an_overestimate_gives_gradient_steps():
    x = cp.Variable(value=1.0)
    _, seen = iterates(scp.Problem(cp.Minimize(scp.overestimate(cp.nlp.sin(x), 4))), x, "full-step", max_iters=1)
    assert seen[0] == pytest.approx(1 - np.cos(1) / 4, abs=1e-4)


def test_trust_region_survives_an_infeasible_linearization():
    x = cp.Variable(value=0.1)
    problem = scp.Problem(cp.Minimize(x), [x**2 == 4, x >= 0, x <= 3])
    stalled = problem.solve("full-step")
    assert stalled.status == "stalled"
    assert "trust-region" in stalled.message
    assert problem.solve("trust-region").converged
    assert x.value == pytest.approx(2)


def test_trust_region_keeps_its_radius_and_raises_its_penalty():
    x = cp.Variable(value=0.5)
    problem = scp.Problem(cp.Maximize(x), [(x - 1) ** 3 * 1e-2 + 1e-4 * x == 1e-4, x <= 50])
    result, seen = iterates(problem, x, "trust-region", radius=0.01)
    assert result.converged
    assert abs(seen[0] - 0.5) <= 0.01 + 1e-9
    assert result.history[-1].details["penalty"] > result.history[0].details["penalty"]


@pytest.mark.parametrize("options", [{}, {"weights": "fixed", "extrapolate": False, "regularization": 1e-2}])
@pytest.mark.parametrize("method", ["inner", "convex-concave"])
def test_iterates_stay_feasible_and_descend(method, options):
    plant = pendulum()
    problem, *_ = design_problem(plant)
    problem.solve(method, callback=lambda row: row.details["phase"] == 2)
    seen = []
    result = problem.solve(
        method, max_iters=12, callback=lambda _: seen.append(max(c.violation() for c in problem.constraints)), **options
    )
    values = [row.value for row in result.history]
    assert len(values) == 12
    assert max(seen) <= 1e-8
    assert all(new <= old for old, new in itertools.pairwise(values))
    assert values[-1] < values[0]


def test_published_convex_concave_iteration():
    x = cp.Variable(value=0.2)
    problem = scp.Problem(cp.Minimize(x**4 - 3 * x**2 - x))
    _, seen = iterates(problem, x, "convex-concave", extrapolate=False, regularization=0, max_iters=4)
    point = 0.2
    for iterate in seen:
        point = ((6 * point + 1) / 4) ** (1 / 3)
        assert iterate == pytest.approx(point, abs=1e-4)


def test_adaptation_beats_the_published_weights():
    values = []
    for options in ({}, {"weights": "fixed", "extrapolate": False}):
        problem, *_ = design_problem(pendulum())
        problem.solve(callback=lambda row: row.details["phase"] == 2)
        values.append(problem.solve("inner", max_iters=25, **options).value)
    assert values[0] < 0.99 * values[1]


@pytest.mark.parametrize("method", ["inner", "convex-concave"])
def test_scalar_products_have_overestimates(method):
    x = cp.Variable(2, nonneg=True)
    result = scp.Problem(cp.Minimize(x[0] + 4 * x[1]), [x[0] * x[1] >= 1]).solve(method)
    assert result.converged
    np.testing.assert_allclose(x.value, [2, 0.5], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "trust-region", "inner"])
def test_infeasible_and_locally_infeasible(method):
    for seed in range(20):
        x = cp.Variable(3)
        ring = scp.Problem(cp.Minimize(cp.sum(x)), [x @ x <= 0.01, x @ x >= 0.04]).solve(method, seed=seed)
        assert ring.status == "locally_infeasible"
        assert ring.violation == pytest.approx(0.03, abs=1e-5)
        for cost in (x @ x, -(x @ x)):
            assert (
                scp.Problem(cp.Minimize(cost), [x >= 1, cp.sum(x) <= 0]).solve(method, seed=seed).status == "infeasible"
            )


def test_an_impossible_equality_is_locally_infeasible():
    for seed in range(5):
        x = cp.Variable(2)
        assert scp.Problem(cp.Minimize(x[0]), [x @ x == -1]).solve(seed=seed).status == "locally_infeasible"


@pytest.mark.parametrize("method", ["trust-region", "convex-concave"])
def test_a_start_where_the_violation_is_largest_is_not_infeasible(method):
    x = cp.Variable(value=0.0)
    assert scp.Problem(cp.Minimize(cp.abs(x)), [x**2 >= 4]).solve(method).value == pytest.approx(2)


@pytest.mark.slow
def test_an_unstabilisable_plant_is_not_converged():
    plant = pendulum()
    problem, *_ = design_problem(plant | {"B": np.zeros((5, 1))})
    assert problem.solve(max_iters=150).status == "iteration_limit"


@pytest.mark.parametrize("method", ["trust-region", "convex-concave"])
def test_unbounded(method):
    x, t = cp.Variable(2), cp.Variable()
    for cost, constraints in ((-(x @ x), [x >= 1]), (t, [x @ x >= 1]), (t, [t <= x[0]])):
        x.value = t.value = None
        result = scp.Problem(cp.Minimize(cost), constraints).solve(method)
        assert result.status == "unbounded"
    t.value = None
    # The logarithm falls too slowly for either method to call it unbounded.
    gives_up = {"trust-region": "stalled", "convex-concave": "iteration_limit"}
    assert scp.Problem(cp.Minimize(cp.log(t))).solve(method).status == gives_up[method]


def test_limits_return_the_best_point():
    problem, x = rosenbrock()
    result = problem.solve(max_iters=2)
    assert (result.status, result.iterations) == ("iteration_limit", 2)
    assert result.value == min(row.value for row in result.history) == pytest.approx(problem.objective.value)
    assert problem.solve(time_limit=0).status == "time_limit"
    np.testing.assert_array_equal(x.value, result[x])


def test_stopped_by_callback_and_by_ctrl_c():
    def interrupt(row):
        if row.iteration == 2:
            raise KeyboardInterrupt

    for callback in (lambda row: row.iteration == 2, interrupt):
        result = rosenbrock()[0].solve(callback=callback)
        assert (result.status, result.iterations) == ("stopped", 2)


def test_a_kink_that_hides_descent_is_not_converged():
    x = cp.Variable(2, value=[1.0, 0.3])
    result = scp.Problem(cp.Minimize(scp.linearize(10 * cp.abs(x[0] - x[1]) + cp.square(x[0] + x[1] - 9)))).solve()
    assert result.status == "stalled"


def test_result_is_plain_data(capsys):
    problem, x, _ = tutorial()
    result = problem.solve(verbose=True)
    printed = capsys.readouterr().out
    assert "stationarity" in printed
    assert str(result) in printed
    copy = pickle.loads(pickle.dumps(result))
    for key in (x, "x"):
        np.testing.assert_allclose(copy[key], tutorial_solution(1.2), atol=1e-6)
    assert copy.dual(problem.constraints[0]) == problem.constraints[0].dual_value
    assert copy.bound is None
    assert set(copy.timings) == {"compile", "solver", "derivatives", "total"}
    assert len(copy.plot().axes[0].lines[0].get_xdata()) == copy.iterations
    with pytest.raises(KeyError, match="other"):
        copy[cp.Variable(name="other")]
