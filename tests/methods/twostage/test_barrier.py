import cvxpy as cp
import numpy as np
import pytest
import two_stage_qcqp
from two_stage_support import example_2_1, example_3_1, example_3_2, one_scenario, random_convex

import scpdecomp as scp
from scpdecomp.methods.twostage.barrier import Barrier
from scpdecomp.structure.scenarios.smoothing import Smoothing


@pytest.mark.parametrize("extrapolate", [True, False])
@pytest.mark.parametrize(
    ("build", "x", "y"),
    [
        (example_2_1, 2, [0, 2]),
        (lambda: example_3_1(0.0), 2, -2),
        (lambda: example_3_1(-2.0), 1, -3),
        (example_3_2, -1, 2),
        (lambda: example_3_2(0.9), -1, 2),
    ],
)
def test_the_papers_examples(build, x, y, extrapolate):
    result = build().solve("barrier", extrapolate=extrapolate)
    assert result.converged
    np.testing.assert_allclose([result["x"], *np.ravel(result["y"])], [x, *np.ravel(y)], atol=1e-5)


def smoothed(problem, monkeypatch, of_solution, mu):
    """Return the smoothed expected recourse as a function of x."""
    contexts, start = [], Barrier.start
    monkeypatch.setattr(Barrier, "start", lambda self, context: contexts.append(context) or start(self, context))
    problem.solve("barrier", max_iters=0)
    context, smoothing = contexts[0], Smoothing(contexts[0], of_solution, 1.0, 100.0)

    def at(x):
        with np.errstate(all="ignore"):
            rough = smoothing.solve_all(lambda k: smoothing.cold_start(k, x, mu, context.second_start[context.own]))[0]
            return smoothing.solve_all(lambda k: smoothing.warm_start(rough[k], x, mu, 1e-8))[1]

    return at


@pytest.mark.parametrize("of_solution", [False, True])
@pytest.mark.parametrize("kind", ["qcqp", "linear", "cone", "matrix", "exponential"])
def test_derivatives_agree_with_finite_differences(kind, of_solution, monkeypatch):
    qcqp = two_stage_qcqp.qcqp(two_stage_qcqp.instance(2, 12))
    at = smoothed(qcqp if kind == "qcqp" else random_convex(0, kind, 2)[0], monkeypatch, of_solution, 0.3)
    x, direction = np.random.default_rng(1).uniform(-0.1, 0.1, (2, 10 if kind == "qcqp" else 3))
    middle, ahead, behind = at(x), at(x + 1e-3 * direction), at(x - 1e-3 * direction)
    assert middle.gradient @ direction == pytest.approx((ahead.value - behind.value) / 2e-3, rel=1e-5)
    difference = (ahead.gradient - behind.gradient) / 2e-3
    np.testing.assert_allclose(middle.hessian @ direction, difference, atol=1e-3 * abs(difference).max())


def test_solution_smoothing_has_the_papers_concave_closed_form(monkeypatch):
    sums = smoothed(example_2_1(), monkeypatch, True, 1.0)(np.array([0.7]))
    root = np.sqrt(1 + 2 * 0.7**2)
    assert (sums.value, sums.hessian[0, 0]) == pytest.approx((1 + 0.7 / np.sqrt(2) - root, -2 / root**3), rel=1e-2)
    assert example_2_1().solve("barrier", smoothing="solution")["x"] == pytest.approx(2)


def test_extrapolation_converges_superlinearly_with_fewer_newton_steps():
    def run(extrapolate):
        x, y, shift = cp.Variable(2, name="x"), cp.Variable(2), cp.Parameter(2)
        first = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, 2])))
        second = scp.Problem(cp.Minimize(-y[0] * y[1] + x @ y), [cp.sum_squares(y - shift) <= 1, y[0] >= x[0] / 4])
        problem, points = scp.TwoStage(first, second, {shift: [[2, 3], [3, 3], [2, 4]]}), []
        result = problem.solve(tol=1e-9, extrapolate=extrapolate, callback=lambda row: points.append(row[x]))
        assert (result.method, result.status) == ("barrier", "converged")
        return result, np.linalg.norm(points - x.value, axis=1)

    (fast, errors), (slow, _) = run(True), run(False)
    errors = errors[errors > 1e-8]
    rates = errors[1:] / errors[:-1]
    assert rates[-1] < 0.5 * rates[-2] < 0.25 * rates[-3] and rates[-1] < 0.02
    assert [row["inner"] for row in fast.history[-4:-1]] == [3, 3, 3]
    assert sum(row["inner"] for row in fast.history) < 0.7 * sum(row["inner"] for row in slow.history)


@pytest.mark.parametrize("kind", ["linear", "quadratic", "cone", "matrix", "exponential"])
@pytest.mark.parametrize(("seed", "scale"), [(1, 1.0), (3, 1e-4)])
def test_convex_recourse_that_is_not_complete(kind, seed, scale):
    problem, optimum = random_convex(seed, kind, scale=scale)
    result = problem.solve("barrier")
    assert (result.status, result.value) == ("converged", pytest.approx(optimum, rel=1e-6))


def test_the_qcqp_agrees_with_ipopt_and_the_extensive_form():
    case = two_stage_qcqp.instance(3, 30)
    problem = two_stage_qcqp.qcqp(case)
    result = problem.solve()
    assert result.converged and result["y"].shape == (3, 30) and result.compilations == 1
    assert result.value <= 0.99 * two_stage_qcqp.solve_with_ipopt(case)[0]
    assert problem.evaluate(result).value == pytest.approx(result.value, rel=1e-6)


def test_nonconvex_first_stage_and_equalities():
    def build():
        x, y, level = cp.Variable(2, name="x", value=[1, 0.2]), cp.Variable(2, value=[1, 1]), cp.Parameter()
        circle = cp.sum_squares(x) == 1
        second = scp.Problem(cp.Minimize(cp.sum_squares(y - 2 * x)), [y[0] * y[1] == level])
        return scp.TwoStage(scp.Problem(cp.Minimize(x[0]), [circle]), second, {level: [1, 2]}, [0.3, 0.7])

    problem = build()
    result, whole = problem.solve("barrier"), build().solve("monolithic")
    assert result.converged and whole.converged
    np.testing.assert_allclose([result.value, *result["x"]], [whole.value, *whole["x"]], atol=1e-5)
    assert problem.first.constraints[0].dual_value is not None


def test_a_scenario_leaves_a_maximum():
    x, y = cp.Variable(name="x"), cp.Variable(name="y", value=0.0)
    result = one_scenario(x, (0, 1), x - y**2, [y >= -1, y <= 1]).solve("barrier")
    assert (result.status, result.value) == ("converged", pytest.approx(-1))


def test_a_scenario_that_pins_the_first_stage_gets_an_elastic_copy():
    x, y = cp.Variable(name="x", value=0.0), cp.Variable(name="y", value=1.0)
    result = one_scenario(x, (-3, 3), 1e3 * x, [y == x, y**3 + y == 10]).solve("barrier")
    assert (result.status, result["x"]) == ("converged", pytest.approx(2, abs=1e-6))


def test_constraints_without_an_interior():
    x, y = cp.Variable(name="x"), cp.Variable(2, name="y", nonneg=True)
    result = one_scenario(x, (0, 1), cp.square(x - 0.5) - y[0] * x - y[1], [y[0] <= 0, y[1] <= x]).solve("barrier")
    assert (result.status, result["x"]) == ("converged", pytest.approx(1, abs=1e-3))


@pytest.mark.parametrize("method", ["barrier", "monolithic"])
def test_a_nonconvex_scenario_without_any_first_stage_is_named(method):
    x, y, level = cp.Variable(bounds=[0, 1]), cp.Variable(2, bounds=[-1, 1]), cp.Parameter()
    second = scp.Problem(cp.Minimize(y[0]), [y[0] * y[1] + x >= level])
    result = scp.TwoStage(cp.Problem(cp.Minimize(x)), second, {level: [0.5, 1.5, 3.0]}).solve(method)
    assert result.status == "locally_infeasible" and "cenario 2" in result.message
