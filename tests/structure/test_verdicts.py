"""Problems on which a careless check gives a confident wrong status."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg

import scpdecomp as scp


def test_a_domain_holds_for_a_nonconvex_argument():
    x, y = cp.Variable(value=-1.0), cp.Variable(value=1.0)
    for term in (cp.inv_pos(x * y), scp.linearize(cp.quad_over_lin(y, x * y))):
        x.value = -1.0
        result = scp.Problem(cp.Minimize(x), [term <= 1, x >= -2, y == 1]).solve()
        assert (result.status, result.value) == ("converged", pytest.approx(1, abs=1e-5))


def test_a_huge_objective_is_not_infeasibility():
    x, y = cp.Variable(), cp.Variable()
    for cost, least, best in (
        (x**4, 1000, 1e12),
        (cp.exp(x), 25, np.exp(25)),
        (x**4 + scp.linearize(y * y), 1000, 1e12),
    ):
        x.value = None
        result = scp.Problem(cp.Minimize(cost), [x >= least]).solve()
        assert (result.status, result.value) == ("converged", pytest.approx(best))
        assert result.violation == 0


def test_a_huge_optimum_is_not_unboundedness():
    v, x = cp.Variable(12, bounds=[1, 100], value=np.ones(12)), cp.Variable(2, nonneg=True, value=[1.0, 1.0])
    for objective, constraints, best in (
        (cp.prod(v), [], 1e24),
        (cp.exp(x[0]), [x <= 50], np.exp(50)),
        (x[0] * x[1], [cp.sum(x) <= 1e11], 2.5e21),
    ):
        result = scp.Problem(cp.Maximize(objective), constraints).solve()
        assert result.converged
        assert result.value == pytest.approx(best, rel=1e-4)


def test_the_trilinear_lyapunov_inequality():
    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((2, 2)), rng.standard_normal((2, 1))
    A *= 1.2 / abs(np.linalg.eigvals(A)).max()
    F, S = cp.Variable((1, 2)), cp.Variable((2, 2), symmetric=True)
    closed = A + B @ F
    constraints = [S >> 0, closed.T @ S @ closed - S + np.eye(2) + F.T @ F << 0]
    result = scp.Problem(cp.Minimize(cp.trace(S)), constraints).solve()
    assert result.value == pytest.approx(np.trace(linalg.solve_discrete_are(A, B, np.eye(2), 1)), rel=1e-3)


def test_callback_parameters_follow_the_scenario():
    y, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = scp.Problem(cp.Minimize(y), [y >= cp.CallbackParam(lambda: 2 * p.value) + p])
    np.testing.assert_allclose(problem.solve_scenarios({p: [1, 2]}).values, [3, 6], atol=1e-6)


def test_a_scenario_with_an_empty_domain_has_its_own_status():
    x, p = cp.Variable(), cp.Parameter()
    batch = scp.Problem(cp.Minimize(x), [scp.linearize(cp.log(p - x * x)) >= -1]).solve_scenarios({p: [1, -1, 2]})
    assert batch.statuses == ["converged", "locally_infeasible", "converged"]


def test_atoms_that_need_a_symmetric_argument():
    S = cp.Variable((2, 2), symmetric=True)
    result = scp.Problem(cp.Maximize(cp.von_neumann_entr(S)), [cp.trace(S) == 1]).solve()
    assert result.value == pytest.approx(np.log(2), abs=1e-6)


@pytest.mark.parametrize("product", [1e3, 1e6, 1e8])
def test_a_start_far_from_feasible(product):
    v = cp.Variable(2, value=[1.0, 1.0])
    result = scp.Problem(cp.Minimize(cp.sum_squares(v)), [v[0] * v[1] == product]).solve()
    assert (result.status, result.value) == ("converged", pytest.approx(2 * product))


def test_a_distant_minimum_is_not_unbounded():
    x = cp.Variable(value=1.0)
    cost = scp.external(lambda x: (x - 2e10) ** 2, x, jacobian=lambda x: 2 * (x - 2e10))
    assert scp.Problem(cp.Minimize(cost)).solve().converged
    assert x.value == pytest.approx(2e10)
