"""External functions and multiple shooting."""

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy import integrate, optimize

import scpdecomp as scp


def chain(x, a):
    return a * (x[1:] - x[:-1] ** 2) + 0.1 * np.sin(x[1:]) - 0.3


def chain_jacobian(x, a):
    n = len(x)
    by_x = np.eye(n - 1, n, 1) * (a + 0.1 * np.cos(x)) - np.eye(n - 1, n) * 2 * a * x
    return [by_x, x[1:] - x[:-1] ** 2]


def as_casadi(function, *sizes):
    symbols = [ca.SX.sym("s", size) for size in sizes]
    return ca.Function("f", symbols, [function(*symbols)])


FORMS = {
    "dense": (chain, {"jacobian": chain_jacobian}),
    "sparse": (chain, {"jacobian": lambda x, a: [sp.csr_array(chain_jacobian(x, a)[0]), chain_jacobian(x, a)[1]]}),
    "adjoint": (chain, {"adjoint": lambda x, a, w: [w @ part for part in chain_jacobian(x, a)]}),
    "differences": (chain, {}),
    "casadi": (as_casadi(lambda x, a: a * (x[1:] - x[:-1] ** 2) + 0.1 * ca.sin(x[1:]) - 0.3, 5, 1), {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reaches_the_same_optimum(form):
    fun, derivatives = FORMS[form]
    x, a = cp.Variable(5, value=np.zeros(5)), cp.Variable(value=1.0)
    outside = scp.external(fun, x, a, shape=4, **derivatives)
    cost = cp.sum_squares(x - 1.5) + cp.square(a - 2)
    result = scp.Problem(cp.Minimize(cost), [outside == 0]).solve()
    reference = optimize.minimize(
        lambda v: np.sum((v[:5] - 1.5) ** 2) + (v[5] - 2) ** 2,
        np.r_[np.zeros(5), 1],
        constraints={"type": "eq", "fun": lambda v: chain(v[:5], v[5])},
        tol=1e-12,
    )
    assert (result.status, result.compilations) == ("converged", 1)
    assert result.iterations <= 20
    np.testing.assert_allclose(np.r_[x.value, a.value], reference.x, atol=1e-5)
    np.testing.assert_allclose(outside.value, 0, atol=1e-6)
    assert scp.check_derivatives(outside)


def test_quasi_newton_curvature_solves_a_black_box_objective():
    x = cp.Variable(4, value=[-1.2, 1, -1.2, 1])
    problem = scp.Problem(cp.Minimize(scp.external(optimize.rosen, x, jacobian=optimize.rosen_der)))
    assert problem.solve(hessian="none", max_iters=100).status == "iteration_limit"
    x.value = [1.5, 0.5, 1.5, 0.5]
    assert problem.solve(max_iters=100).converged
    np.testing.assert_allclose(x.value, 1, atol=1e-5)


def test_matrix_arguments_and_composition():
    X, weight = cp.Variable((2, 3), name="X"), cp.Parameter((3, 2), value=np.arange(6.0).reshape(3, 2))
    square = ca.SX.sym("X", 2, 3)
    forms = (
        scp.external(
            lambda M, W: M @ W, X**2, weight, shape=(2, 2), jacobian=lambda M, W: [np.kron(np.eye(2), W.T), None]
        ),
        scp.external(ca.Function("f", [square], [square @ weight.value]), X**2),
    )
    X.value = np.arange(1.0, 7).reshape(2, 3)
    for form in forms:
        np.testing.assert_allclose(form.value, X.value**2 @ weight.value)
        assert scp.check_derivatives(cp.exp(form / 100))


def test_the_checker_finds_a_wrong_entry():
    x = cp.Variable(3, name="x", value=[1.0, 2, 3])
    check = scp.check_derivatives(scp.external(np.square, x, shape=3, jacobian=lambda v: np.diag(2 * v + [0, 0.1, 0])))
    assert not check
    assert "entry[1] by x[1]" in str(check)
    wrong = scp.external(np.square, x, shape=3, jacobian=lambda v: np.diag(2 * v), adjoint=lambda v, w: v * w)
    assert "adjoint" in scp.check_derivatives(wrong).message


@pytest.mark.parametrize("raises", [False, True])
@pytest.mark.parametrize("method", ["trust-region", "full-step"])
def test_a_function_that_fails_makes_the_step_shrink(method, raises):
    failures = []

    def logarithm(v):
        if v <= 0:
            failures.append(v)
            if raises:
                raise ArithmeticError("negative concentration")
            return np.nan
        return np.log(v)

    x = cp.Variable(value=5.0)
    problem = scp.Problem(cp.Minimize(0), [scp.external(logarithm, x) == -3])
    assert problem.solve(method).converged
    assert failures
    assert x.value == pytest.approx(np.exp(-3), rel=1e-5)
    x.value = -1.0
    with pytest.raises(scp.ModelError, match="logarithm.*at the start" + ".*negative concentration" * raises):
        problem.solve(method)
    assert x.value == -1


def test_a_sparse_jacobian_may_gain_entries():
    x = cp.Variable(2, value=[-1.0, 0.0])

    def jacobian(v):
        return sp.csr_array([[2 * max(v[0], 0), 1.0]])

    constraint = scp.external(lambda v: max(v[0], 0) ** 2 + v[1], x, jacobian=jacobian) == 1
    result = scp.Problem(cp.Maximize(cp.sum(x)), [constraint]).solve()
    assert (result.status, result.compilations) == ("converged", 1)
    np.testing.assert_allclose(x.value, [0.5, 0.75], atol=1e-5)


def pendulum(x, u, p=1.0):
    return (
        np.array([x[1], -np.ravel(p)[0] * np.sin(x[0]) + u[0]])
        if np.ndim(x) == 1
        else np.array([x[1], -p[0] * np.sin(x[0]) + u[0]])
    )


def pendulum_jacobian(x, u, p):
    return [[0, 1], [-p[0] * np.cos(x[0]), 0]], [0, 1], [0, -np.sin(x[0])]


PENDULUM = as_casadi(lambda x, u, p: ca.vertcat(x[1], -p * ca.sin(x[0]) + u), 2, 1, 1)
INTEGRATORS = {
    "numpy": (pendulum, {}),
    "numpy with a jacobian": (pendulum, {"jacobian": pendulum_jacobian}),
    "vectorized": (pendulum, {"vectorized": True}),
    "casadi": (PENDULUM, {}),
    "cvodes": (PENDULUM, {"integrator": "cvodes"}),
}


@pytest.mark.parametrize("name", INTEGRATORS)
def test_end_states_and_their_derivatives(name):
    rng, (dynamics, options) = np.random.default_rng(0), INTEGRATORS[name]
    X, U = (
        cp.Variable((4, 2), value=rng.standard_normal((4, 2))),
        cp.Variable((3, 1), value=rng.standard_normal((3, 1))),
    )
    dt, p = cp.Variable(3, value=[0.1, 0.2, 0.3]), cp.Variable(value=2.0)
    ends = scp.shooting(dynamics, X, U, dt, parameters=p, steps=8, **options)
    for x, u, length, end in zip(X.value, U.value, dt.value, ends.value):
        exact = integrate.solve_ivp(lambda _, y, u=u: pendulum(y, u, 2.0), (0, length), x, rtol=1e-11, atol=1e-12)
        np.testing.assert_allclose(end, exact.y[:, -1], atol=1e-6)
    assert scp.check_derivatives(ends, tol=1e-4)


def test_the_jacobian_is_block_sparse():
    X, U = cp.Variable((31, 2)), cp.Variable((30, 1))
    problem = scp.Problem(cp.Minimize(cp.sum_squares(U)), [X[1:] == scp.shooting(PENDULUM, X, U, 0.1, parameters=1)])
    assert len(problem._compiled.bind(np.zeros(0)).marks.jacobian_pattern.rows) == 30 * 2 * 3


@pytest.mark.parametrize("casadi", [False, True])
def test_free_final_time(casadi):
    """Moving a unit mass a unit distance with a unit force takes two seconds."""
    dynamics = as_casadi(lambda x, u: ca.vertcat(x[1], u), 2, 1) if casadi else lambda x, u: [x[1], u[0]]
    X, U, dt = cp.Variable((11, 2)), cp.Variable(10, bounds=[-1, 1]), cp.Variable(bounds=[0.01, 1])
    constraints = [X[0] == 0, X[-1] == np.array([1, 0]), X[1:] == scp.shooting(dynamics, X, U, dt, steps=1)]
    result = scp.Problem(cp.Minimize(10 * dt), constraints).solve()
    assert (result.status, result.value) == ("converged", pytest.approx(2, abs=1e-6))


def test_cvodes_handles_a_stiff_system():
    stiff = as_casadi(lambda x, u: -1e5 * (x - u**3), 1, 1)
    X, U = cp.Variable((3, 1), value=np.zeros((3, 1))), cp.Variable((2, 1), value=np.ones((2, 1)))
    constraints = [X[0] == 0, X[1:] == scp.shooting(stiff, X, U, 1.0, integrator="cvodes"), X[1:] == 8]
    assert scp.Problem(cp.Minimize(0), constraints).solve().converged
    np.testing.assert_allclose(U.value, 2, atol=1e-5)


X, U = cp.Variable((4, 2)), cp.Variable((3, 1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: scp.external(np.sin, X), r"sin returned shape \(4, 2\), but must return shape \(\)"),
        (lambda: scp.external(np.sum, X, jacobian=lambda v: np.ones(3)), "jacobian of sum"),
        (lambda: scp.external(lambda a, b: a.sum(), X, U, jacobian=lambda a, b: [np.ones(8)]), "list of 2 parts"),
        (lambda: scp.external(X, np.sin), "fun must be a function"),
        (lambda: scp.external(PENDULUM, X), "takes inputs of shapes"),
        (lambda: scp.shooting(pendulum, X, U[:2], 0.1), "one row of controls"),
        (lambda: scp.shooting(pendulum, X, U, np.ones(2)), "dt and parameters"),
        (lambda: scp.shooting(lambda x, u: x[0], X, U, 0.1), r"must return shape \(2,\)"),
        (lambda: scp.shooting(pendulum, X, U, 0.1, integrator="cvodes"), "casadi.Function"),
        (lambda: scp.shooting(pendulum, X, U, 0.1, integrator="rk"), "Did you mean 'rk4'"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(scp.ModelError, match=message):
        scp.Problem(cp.Minimize(cp.sum_squares(build()))).solve()


def test_a_jacobian_that_raises_is_an_error():
    x = cp.Variable(2, value=[1.0, 2.0])
    cost = scp.external(lambda v: v @ v, x, jacobian=lambda v: v.missing)
    for call in (scp.Problem(cp.Minimize(cost)).solve, lambda: scp.check_derivatives(cost)):
        with pytest.raises(scp.ModelError, match="AttributeError"):
            call()


@pytest.mark.parametrize("scale", [1e-3, 1e-5, 1e-7])
def test_finite_differences_follow_a_small_scale(scale):
    k = cp.Variable(value=scale, bounds=[0, 10 * scale])
    assert scp.Problem(cp.Minimize(scp.external(lambda k: np.exp(k / scale) - 5 * k / scale, k))).solve().converged
    assert k.value == pytest.approx(np.log(5) * scale, rel=1e-4)


def test_single_precision_and_mixed_columns_are_refused():
    X, U = cp.Variable((4, 2), value=np.zeros((4, 2))), cp.Variable((3, 2), value=np.zeros((3, 2)))
    with pytest.raises(scp.ModelError, match="float32"):
        scp.Problem(cp.Minimize(scp.external(lambda v: np.float32(np.sum(v**2)), X))).solve()
    ends = scp.shooting(lambda x, u: u - x * np.linalg.norm(x), X, U, 0.1, vectorized=True)
    with pytest.raises(scp.ModelError, match="mixes"):
        scp.Problem(cp.Minimize(0), [X[1:] == ends]).solve()


def test_vanishing_derivatives_pass_the_check():
    x = cp.Variable(3, value=np.ones(3))
    assert scp.check_derivatives(scp.external(optimize.rosen, x, jacobian=optimize.rosen_der))


@pytest.mark.parametrize("jacobian", ["exact", "frozen"])
def test_a_tracker_learns_the_curvature_of_a_numpy_function(jacobian):
    x, slope = cp.Variable(value=np.log(2)), cp.Parameter(value=2.0)
    tracker = scp.Problem(cp.Minimize(scp.external(np.exp, x, jacobian=np.exp) - slope * x)).tracker(jacobian)
    assert tracker.step({slope: 2.01})[x] == pytest.approx(np.log(2.01), abs=1e-4)
