"""No method rests at a saddle or a maximum, of the objective or of the violation."""

import cvxpy as cp
import numpy as np
import pytest

import scpdecomp as scp
from scpdecomp.structure import saddles


def at_zero(*shape, **attributes):
    return cp.Variable(shape, value=np.zeros(shape), **attributes)


def two_wells():
    x = at_zero(2)
    return scp.Problem(cp.Minimize((x[0] ** 2 - 1) ** 2 + x[1] ** 2)), 0.0


def top_of_a_circle():
    x = cp.Variable(2, value=[0.0, 2.0])
    return scp.Problem(cp.Minimize(x[1]), [cp.sum_squares(x) == 4]), -2.0


def box_without_volume():
    """The slope and the curvature both vanish."""
    x = at_zero(3, nonneg=True)
    return scp.Problem(cp.Maximize(x[0] * x[1] * x[2]), [cp.sum(x) <= 6]), 8.0


def inflection():
    x = at_zero(bounds=[-2, 2])
    return scp.Problem(cp.Minimize(x * x * x)), -8.0


def towards_an_inflection():
    """Newton's steps halve the distance to it, and never pass it."""
    x = cp.Variable(value=0.3, bounds=[-2, 2])
    return scp.Problem(cp.Minimize(x * x * x)), -8.0


def factors():
    data = np.outer([1.0, 2.0, 3.0], [2.0, 1.0])
    W, H = at_zero(3, 1, nonneg=True), at_zero(1, 2, nonneg=True)
    return scp.Problem(cp.Minimize(cp.sum_squares(W @ H - data))), 0.0


def mixed_state():
    X = cp.Variable((3, 3), PSD=True, value=np.eye(3) / 3)
    return scp.Problem(cp.Maximize(cp.sum_squares(X)), [cp.trace(X) == 1]), 1.0


def centre_of_a_sphere():
    """The violation has its maximum there."""
    x = at_zero(3)
    return scp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum_squares(x) == 9]), 9.0


def behind_an_obstacle():
    x = cp.Variable(2, value=[-1.0, 0.0])
    return scp.Problem(cp.Minimize(cp.sum_squares(x - [3, 0])), [cp.sum_squares(x) >= 1]), 0.0


def path_around_a_disc():
    """The start lies on the line of symmetry."""
    path = cp.Variable((9, 2), value=np.column_stack([np.linspace(-4, 4, 9) + 0.1, np.zeros(9)]))
    constraints = [path[0] == [-4, 0], path[-1] == [4, 0], cp.norm(path[4]) >= 2]
    return scp.Problem(cp.Minimize(cp.sum_squares(cp.diff(path)) + path[4, 0] ** 2), constraints), 10.0


def without_second_derivatives(count=2):
    """One direction among many leads down."""
    x = at_zero(count)

    def cost(v):
        return (v[0] ** 2 - 1) ** 2 + v[1:] @ v[1:]

    def slope(v):
        return np.append(4 * v[0] * (v[0] ** 2 - 1), 2 * v[1:])

    return scp.Problem(cp.Minimize(scp.external(cost, x, jacobian=slope))), 0.0


def in_nanometres():
    x = at_zero(2, bounds=[-3e-9, 3e-9])
    return scp.Problem(cp.Minimize(x[0] * x[1])), -9e-18


CASES = [
    two_wells,
    top_of_a_circle,
    box_without_volume,
    inflection,
    towards_an_inflection,
    factors,
    mixed_state,
    centre_of_a_sphere,
    behind_an_obstacle,
    path_around_a_disc,
    without_second_derivatives,
    lambda: without_second_derivatives(40),
    in_nanometres,
]


@pytest.mark.parametrize("case", CASES)
def test_a_stationary_start_is_left(case):
    problem, optimum = case()
    result = problem.solve()
    assert result.converged
    assert result.value == pytest.approx(optimum, rel=1e-4, abs=0 if optimum else 1e-5)


@pytest.mark.parametrize("method", ["trust-region", "full-step", "inner", "convex-concave"])
def test_every_method_of_a_problem_leaves_a_saddle(method):
    x = at_zero(2, bounds=[-1, 2])
    result = scp.Problem(cp.Minimize(x[0] * x[1])).solve(method)
    assert (result.status, result.value) == ("converged", pytest.approx(-2.0, rel=1e-4))


@pytest.mark.parametrize("method", ["scp", "admm", "monolithic"])
def test_blocks_leave_a_saddle_that_needs_two_of_them_to_move(method):
    x, y = at_zero(bounds=[-1, 1]), at_zero(bounds=[-1, 1])
    blocks = [scp.Block(cp.Minimize(-2 * x**2)), scp.Block(cp.Minimize(y**2))]
    result = scp.Separable(blocks, [x + y == 0]).solve(method)
    assert (result.status, result.value) == ("converged", pytest.approx(-1.0, rel=1e-3))


@pytest.mark.parametrize("method", ["barrier", "admm", "monolithic"])
@pytest.mark.parametrize("stage", ["first", "second"])
def test_stages_leave_a_maximum(method, stage):
    x, y, gain = at_zero(bounds=[-1, 1]), at_zero(bounds=[-1, 1]), cp.Parameter(nonneg=True)
    cost = -gain * y**2
    second = cp.Problem(cp.Minimize(cost), [y == x]) if stage == "first" else cp.Problem(cp.Minimize(cost + x**2))
    problem = scp.TwoStage(cp.Problem(cp.Minimize(x**2)), second, {gain: np.array([2.0, 4.0])})
    result = problem.solve(method)
    assert (result.status, result.value) == ("converged", pytest.approx(-2 if stage == "first" else -3, rel=1e-3))


@pytest.mark.parametrize("stage", ["first", "second"])
def test_the_barrier_method_leaves_an_inflection(stage):
    x, y, gain = at_zero(bounds=[-1, 1]), at_zero(bounds=[-1, 1]), cp.Parameter(nonneg=True)
    first, second = (x * x * x, gain * y**2) if stage == "first" else (x**2, gain * y * y * y)
    problem = scp.TwoStage(cp.Problem(cp.Minimize(first)), cp.Problem(cp.Minimize(second)), {gain: [0.5, 1.5]})
    result = problem.solve("barrier")
    assert (result.status, result.value) == ("converged", pytest.approx(-1, rel=1e-3))


def test_a_strict_minimum_costs_one_factorisation_and_no_trial(monkeypatch):
    shifts = []
    is_definite = saddles._StiffenedHessian.is_definite
    monkeypatch.setattr(
        saddles._StiffenedHessian, "is_definite", lambda *own: shifts.append(own[1]) or is_definite(*own)
    )
    monkeypatch.setattr(saddles.Linearization, "lagrangian_change", pytest.fail)
    x = cp.Variable(2, value=[1.0, 0.5])
    assert scp.Problem(cp.Minimize(x[1]), [cp.sum_squares(x) == 4]).solve().value == pytest.approx(-2)
    assert len(shifts) == 1
