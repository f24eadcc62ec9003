"""Marks in every place. A convex problem that is marked anyway must give CVXPY's answer."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from support import tutorial

import scpdecomp as scp

rng = np.random.default_rng(0)
A, c = rng.standard_normal((3, 3)), np.array([1.0, -2.0, 0.5])


def places(mark):
    x, S, t = cp.Variable(3), cp.Variable((3, 3), symmetric=True), cp.Variable()
    near, ball = cp.Minimize(cp.sum_squares(x - 2 * c)), mark(cp.sum_squares(x))
    ident = lambda e: mark(e + 0 * cp.exp(x[0])) if mark(x) is not x else e  # noqa: E731
    return {
        "objective": (cp.Minimize(mark(cp.log_sum_exp(A @ x)) + cp.sum_squares(x)), []),
        "maximised": (cp.Maximize(mark(cp.sum(cp.log(x)))), [cp.sum(x) == 1]),
        "inequality": (cp.Minimize(c @ x), [ball <= 2]),
        "equality": (near, [ident(A[:2] @ x) == 1]),
        "in a convex atom": (cp.Minimize(cp.pos(ball - 1) * 5 + c @ x), []),
        "second-order cone": (near, [cp.SOC(ident(x[0] + 1), ident(x[1:]))]),
        "row cones": (near, [cp.SOC(np.ones(2), ident(cp.vstack([x, A @ x])), axis=1)]),
        "exponential cone": (near, [cp.ExpCone(ident(x[:2]), np.ones(2), ident(x[1:]))]),
        "power cone": (near, [cp.PowCone3D(ident(x[0]), x[1] + 1, x[2], 0.3)]),
        "general power cone": (near, [cp.PowConeND(ident(x[:2] + 1), x[2], np.array([0.4, 0.6]))]),
        "matrix": (cp.Minimize(cp.sum_squares(S - A) + near.expr), [ident(S - cp.diag(x)) >> 0]),
        "epigraph": (cp.Minimize(t), [mark(cp.exp(x)) <= t, cp.sum(x) == 1]),
    }


@pytest.mark.parametrize("place", places(scp.linearize))
def test_linearize_in_every_place(place):
    reference = cp.Problem(*places(lambda e: e)[place])
    reference.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    for mark in (scp.linearize, lambda e: e):
        problem = scp.Problem(*places(mark)[place])
        result = problem.solve()
        assert result.converged
        assert result.value == pytest.approx(reference.value, abs=1e-5)
        for ours, theirs in zip(problem.constraints, reference.constraints):
            for mine, expected in zip(ours.dual_variables, theirs.dual_variables):
                np.testing.assert_allclose(np.squeeze(mine.value), np.squeeze(expected.value), atol=2e-3)


def test_marks_are_affine_and_keep_the_true_value():
    X, Q = cp.Variable((3, 3), value=A), cp.Variable((3, 3), PSD=True, value=A @ A.T)
    pairs = [
        (scp.linearize(cp.exp(X)), np.exp(A)),
        (scp.overestimate(X**2, lipschitz=2), A**2),
        (scp.bilinear(X.T, Q), A.T @ A @ A.T),
        (scp.inverse(Q), np.linalg.inv(A @ A.T)),
    ]
    for mark, value in pairs:
        assert mark.is_affine()
        np.testing.assert_allclose(mark.value, value)


def test_a_convex_solver_refuses_a_mark():
    x = cp.Variable()
    with pytest.raises(scp.ModelError, match="method='scp'"):
        cp.Problem(cp.Minimize(x), [scp.linearize(x**2) == 1]).solve()


@pytest.mark.parametrize("method", ["auto", "inner", "trust-region", "full-step"])
def test_inverse_on_both_sides(method):
    Q, weights = cp.Variable((3, 3), symmetric=True, value=5 * np.eye(3)), A @ A.T + np.eye(3)
    result = scp.Problem(cp.Minimize(cp.trace(Q)), [scp.inverse(Q) << weights]).solve(method)
    assert result.converged
    np.testing.assert_allclose(Q.value, np.linalg.inv(weights), atol=1e-5)
    Q.value = 0.9 * np.linalg.inv(weights)
    result = scp.Problem(cp.Maximize(cp.trace(Q)), [scp.inverse(Q) >> weights]).solve(method)
    assert result.converged
    np.testing.assert_allclose(Q.value, np.linalg.inv(weights), atol=1e-4)


def test_inverse_in_an_objective():
    Q = cp.Variable((3, 3), PSD=True)
    assert scp.Problem(cp.Minimize(cp.trace(scp.inverse(Q)) + cp.diag(Q) @ c**2)).solve().converged
    np.testing.assert_allclose(Q.value, np.diag(1 / abs(c)), atol=1e-5)


def test_largest_eigenvalue_of_a_product_is_a_matrix_inequality():
    x, y = cp.Variable(bounds=[-0.5, 2]), cp.Variable(bounds=[-3, 7])
    # Goh, Safonov and Papavassilopoulos's example, whose global minimum is -0.9565.
    F0, Fx = [[-10, -0.5, -2], [-0.5, 4.5, 0], [-2, 0, 0]], [[9, 0.5, 0], [0.5, 0, -3], [0, -3, -1]]
    Fy, Fxy = [[-1.8, -0.1, -0.4], [-0.1, 1.2, -1], [-0.4, -1, 0]], [[0, 0, 2], [0, -5.5, 3], [2, 3, 0]]
    F0, Fx, Fy, Fxy = map(np.array, (F0, Fx, Fy, Fxy))
    result = scp.Problem(cp.Minimize(cp.lambda_max(F0 + x * Fx + y * Fy + x * y * Fxy))).solve(starts=8)
    assert (result.method, result.status) == ("convex-concave", "converged")
    assert result.value == pytest.approx(-0.9565, abs=1e-4)


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True},
        {"nonpos": True},
        {"symmetric": True},
        {"PSD": True},
        {"NSD": True},
        {"diag": True},
        {"bounds": [np.full((3, 3), -0.2), np.where(np.eye(3), np.inf, 0.3)]},
        {"bounds": [cp.Parameter(value=-0.1), 1]},
        {"sparsity": ([0, 1, 2], [1, 1, 0])},
    ],
)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_variable_attributes(attributes):
    X = cp.Variable((3, 3), **attributes)
    result = scp.Problem(cp.Minimize(scp.linearize(cp.sum_squares(X - A)))).solve()
    ours = X.value
    cp.Problem(cp.Minimize(cp.sum_squares(X - A))).solve(solver=cp.CLARABEL)
    assert result.converged
    assert sp.issparse(ours) == sp.issparse(X.value)
    np.testing.assert_allclose(result[X], sp.coo_array(X.value).toarray(), atol=1e-4)


def parametric():
    x, p, M = cp.Variable(3), cp.Parameter(pos=True), cp.Parameter((3, 3))
    S, v, long = cp.Parameter((3, 3), PSD=True), cp.Parameter(3), cp.Variable(1500)
    w, base = cp.Parameter(1500), cp.sum_squares(x - c)
    return {
        "product of parameters": (base + p * p * x[0], []),
        "quotient": (base + x[1] / p + cp.exp(p), [x >= -1 / p]),
        "nested matrices": (base, [M @ (M.T @ x) <= v]),
        "weighted residual": (base + p * cp.sum_squares(M @ x - v), []),
        "quadratic form": (c @ x + cp.quad_form(x - v, S), [cp.quad_form(x, S) <= 1]),
        "kron": (cp.sum_squares(cp.kron(M, x[:, None]) - 1), []),
        "large product": (cp.sum_squares(long - 1), [cp.multiply(w, long) <= 0.5]),
        "huber": (base + cp.sum(cp.huber(3 * x, p)), []),
    }


@pytest.mark.parametrize("name", parametric())
@pytest.mark.filterwarnings("ignore:You are solving a parameterized")
def test_parameters_against_the_dpp_rules(name):
    cost, constraints = parametric()[name]
    problem, draw = scp.Problem(cp.Minimize(cost), constraints), np.random.default_rng(1)
    for _ in range(3):
        for parameter in problem.parameters():
            value = draw.uniform(0.2, 2, parameter.shape)
            parameter.value = value @ value.T + np.eye(3) if parameter.attributes["PSD"] else value
        result = problem.solve()
        expected = cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL, ignore_dpp=True)
        assert result.converged
        assert result.value == pytest.approx(expected, rel=1e-6, abs=1e-6)
        assert expected - 1e-4 * max(1, abs(expected)) <= result.bound <= expected + 1e-7 * max(1, abs(expected))
    assert result.compilations == (3 if name == "huber" else 1)


def test_parameter_of_either_sign_and_as_an_exponent():
    x, weight, exponent = cp.Variable(bounds=[0.5, 3]), cp.Parameter(), cp.Parameter()
    problem = scp.Problem(cp.Minimize(weight * cp.square(x - 1) + 0.1 * x))
    x.value = 2.0
    np.testing.assert_allclose(problem.solve_scenarios({weight: [1, -1]}).stack(x), [0.95, 3], atol=1e-4)
    problem = scp.Problem(cp.Minimize(x), [scp.linearize(cp.power(x, exponent)) == 4])
    np.testing.assert_allclose(problem.solve_scenarios({exponent: [2, 4]}).stack(x), [2, np.sqrt(2)], atol=1e-6)


def test_odd_powers_hold_for_negative_numbers_in_a_nonconvex_problem():
    x, y = cp.Variable(), cp.Variable()
    assert scp.Problem(cp.Minimize(0), [x**3 == -8]).solve().converged
    assert x.value == pytest.approx(-2, abs=1e-6)
    x.value = -0.5
    assert scp.Problem(cp.Minimize(x**3 + x**6), [x * y == 1]).solve().value == pytest.approx(-0.25, abs=1e-6)
    # A convex problem keeps CVXPY's meaning, in which x**3 implies x >= 0.
    with pytest.warns(UserWarning, match="nonnegative"):
        assert scp.Problem(cp.Minimize(x**3 + x)).solve().value == pytest.approx(0, abs=1e-6)


def test_starts_are_found_inside_domains():
    x = cp.Variable(2)
    cost = cp.sum_squares(x) + scp.linearize(-cp.log(x[0] - 50)) - cp.log(x[0] * x[1] - 1)
    values = [scp.Problem(cp.Minimize(cost)).solve(seed=0)]
    x.value = [-5.0, -5.0]
    values.append(scp.Problem(cp.Minimize(cost)).solve(seed=1))
    assert all(result.converged for result in values)
    assert values[0].value == pytest.approx(values[1].value)


def test_explain_lists_only_what_is_approximated():
    x, P = cp.Variable(2, name="x"), cp.Variable((2, 2), symmetric=True, name="P")
    constraints = [cp.norm(x) <= 3, cp.norm(x) >= 1, P @ cp.diag(x) + cp.diag(x) @ P << 0, x @ x <= 5]
    table = scp.Problem(cp.Minimize(cp.exp(x[0]) + scp.overestimate(cp.nlp.sin(x[1]), 1)), constraints).explain()
    assert [(row.where, row.mark, row.automatic) for row in table.rows] == [
        ("objective", "overestimate", False),
        ("constraint 1", "linearize", True),
        ("constraint 2", "bilinear", True),
        ("constraint 2", "bilinear", True),
    ]
    assert all(row.safe for row in table.rows)
    assert "psd-convex" in table
    assert "x[0]**2" in tutorial()[0].explain()


def test_cvxpy_solve_method():
    x, level = cp.Variable(), cp.Parameter(value=5.0)
    problem = cp.Problem(cp.Minimize(cp.log(x)), [x**2 >= level])
    for level.value in (5.0, 9.0):
        assert problem.solve(method="scp", tol=1e-7) == pytest.approx(np.log(level.value) / 2)
        assert (problem.status, problem.value) == ("optimal", pytest.approx(np.log(level.value) / 2))
        assert problem.constraints[0].dual_value == pytest.approx(0.5 / level.value, rel=1e-5)
    assert problem.solver_stats.extra_stats.compilations == 1
    impossible = cp.Problem(cp.Maximize(x**2), [x >= 1, x <= 0])
    assert (impossible.solve(method="scp"), impossible.status) == (-np.inf, "infeasible")
