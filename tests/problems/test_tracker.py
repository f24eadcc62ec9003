import cvxpy as cp
import numpy as np
import pytest
from cart_nmpc import controller
from support import tutorial, tutorial_solution
from tracking_tutorial import track

import scpdecomp as scp
from scpdecomp.solvers.recovery import Solver


@pytest.mark.parametrize("jacobian", ["exact", "frozen"])
def test_the_cone_holds_and_the_error_falls_with_the_parameters_step(jacobian):
    errors = []
    for step in (0.25, 0.05, 0.01):
        values = np.arange(1.2, 3.46, step)
        path = track(values, jacobian)
        assert (np.hypot(path[:, 0], 1) <= path[:, 1] + 1e-8).all()
        errors.append(np.linalg.norm(path - tutorial_solution(values), axis=1).max())
    assert errors[1] < errors[0] / 5
    assert errors[2] < errors[1] / 5


def counted():
    """The point of a parabola nearest to a target. It is no vertex, so a frozen Jacobian alone would miss it."""
    calls = {"jacobian": 0, "adjoint": 0}

    def jacobian(v):
        calls["jacobian"] += 1
        return [[-0.4 * v[0], 1]]

    def adjoint(v, w):
        calls["adjoint"] += 1
        return w * np.array([-0.4 * v[0], 1])

    x, target = cp.Variable(2, value=[1.0, 0.2]), cp.Parameter(2, value=[1.0, 0.0])
    curve = scp.external(lambda v: v[1] - 0.2 * v[0] ** 2, x, jacobian=jacobian, adjoint=adjoint)
    return scp.Problem(cp.Minimize(cp.sum_squares(x - target)), [curve == 0]), x, target, calls


def nearest(a):
    roots = np.roots([0.08, 0, 1, -a])
    return roots[np.isreal(roots)].real[0]


def test_frozen_converges_to_the_true_point_on_adjoints_alone(monkeypatch):
    problem, x, target, calls = counted()
    problem.solve()
    tracker, solves, original = problem.tracker("frozen"), [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *a, **k: solves.append(1) or original(*a, **k))
    calls.update(jacobian=0, adjoint=0)
    results = [tracker.step({target: [1.6, 0]}) for _ in range(20)]
    assert (calls["jacobian"], len(solves)) == (0, 20)
    assert calls["adjoint"] <= 20
    assert (results[0].status, results[-1].status, results[-1].compilations) == ("iteration_limit", "converged", 1)
    assert x.value[0] == pytest.approx(nearest(1.6), abs=1e-7)
    assert problem.constraints[0].dual_value == pytest.approx(-2 * x.value[1], abs=1e-6)


def test_refreshing():
    problem, _, target, calls = counted()
    tracker = problem.tracker("frozen", refresh_every=3)
    calls.update(jacobian=0)
    for k in range(7):
        tracker.feedback({target: [1 + k / 10, 0]})
    assert calls["jacobian"] == 2
    tracker.refresh()
    tracker.prepare()
    assert calls["jacobian"] == 3


def test_full_step_with_a_frozen_jacobian():
    problem, x, target, calls = counted()
    target.value = [1.6, 0]
    result = problem.solve("full-step", jacobian="frozen")
    assert result.converged
    # Two at the start, and three close by from which the Hessian is learnt.
    assert calls["jacobian"] <= 5 < result.iterations
    assert x.value[0] == pytest.approx(nearest(1.6), abs=1e-6)


@pytest.mark.parametrize("jacobian", ["exact", "frozen"])
def test_feedback_after_preparation_evaluates_nothing(jacobian):
    problem, _, target, calls = counted()
    tracker = problem.tracker(jacobian)
    tracker.step({target: [1.2, 0]})
    tracker.prepare()
    before = dict(calls), tracker.timings["derivatives"]
    assert not tracker.feedback({target: [1.3, 0]}).failed
    assert (calls, tracker.timings["derivatives"]) == before


def test_a_parameter_inside_a_mark_is_followed():
    x, a = cp.Variable(value=1.0), cp.Parameter(value=1.0)
    tracker = scp.Problem(cp.Minimize(0), [scp.linearize(a * x**2) == 1]).tracker()
    assert tracker.step({a: 4.0})[x] == pytest.approx(1 - 3 / 8)


def test_a_failed_step_keeps_the_last_good_iterate():
    problem, x, xi = tutorial()
    tracker = problem.tracker()
    good = tracker.step({xi: 1.3})
    for failed in (tracker.step({xi: -5.0}), tracker.feedback({xi: -5.0})):
        assert failed.failed
        assert "infeasible" in failed.message
        np.testing.assert_array_equal(failed[x], good[x])
    np.testing.assert_array_equal(x.value, good[x])
    with pytest.raises(scp.ModelError, match="xi has a NaN"):
        tracker.step({xi: np.nan})
    assert not tracker.step({xi: 1.35}).failed


def test_a_step_out_of_the_domain_is_taken_back():
    x, level = cp.Variable(value=1.0), cp.Parameter(value=0.0)
    tracker = scp.Problem(cp.Minimize(0), [scp.external(np.log, x) == level]).tracker()
    step = tracker.step({level: -5.0})
    assert (step.failed, step.status, step[x]) == (True, "stalled", 1)


@pytest.mark.parametrize("jacobian", ["exact", "frozen"])
def test_shifted_nmpc_stays_near_the_full_solution(jacobian):
    problem, X, U, measured = controller(0.2)
    tracker = problem.tracker(jacobian)
    for _ in range(5):
        before = X.value
        tracker.shift(X, U)
        np.testing.assert_array_equal(X.value, np.vstack([before[1:], before[-1:]]))
        tracked = tracker.step({measured: X.value[0] + 0.005})[U][0]
    assert problem.solve().converged
    assert tracked == pytest.approx(U.value[0], rel=0.05 if jacobian == "frozen" else 0.02)
