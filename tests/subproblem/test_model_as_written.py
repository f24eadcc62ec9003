"""The model that is solved is the model that was written, also where CVXPY's copy or compiler would change it."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import scpdecomp as scp
from scpdecomp.problems import identity

SKEWED = np.array([[1.0, 0.8, 0], [-0.2, 2, 0.5], [0.4, -0.1, 3]])
SYMMETRIC = (SKEWED + SKEWED.T) / 2
ONES = [(), (1,), (1, 1)]


def solved(objective, constraints=(), **options):
    result = scp.Problem(objective, constraints).solve(**options)
    assert result.converged, result
    return result


# Settings that a copy must keep


@pytest.mark.parametrize("p", [1, "inf"])
def test_keepdims_around_a_product_and_in_blocks(p):
    X, target = cp.Variable((2, 2), nonneg=True, value=np.ones((2, 2))), cp.Parameter(value=5.0)
    weights = np.array([[1.0], [4.0]])
    level = 2 if p == 1 else 1
    objective = cp.Minimize(cp.sum_squares(X - target))

    def limit(argument):
        return cp.multiply(weights, cp.norm(argument, p, axis=1, keepdims=True)) <= 4 * level

    solved(objective, [limit(cp.multiply(X, X))])
    np.testing.assert_allclose(X.value, [[2, 2], [1, 1]], atol=1e-4)
    block = scp.Block(objective, [limit(X)], data={target: [5.0, 6.0]})
    for method in ("auto", "monolithic"):
        result = scp.Separable([block], [block.sum(X) <= 20]).solve(method)
        np.testing.assert_allclose(result[X], [[[4, 4], [1, 1]]] * 2, atol=1e-3)


def test_more_entries_asked_for_than_there_are():
    x, S = cp.Variable((2, 2)), cp.Variable((2, 2), symmetric=True)
    assert solved(cp.Minimize(cp.sum(cp.sum_largest(x, 3, axis=0))), [x >= 1]).value == pytest.approx(4)
    assert solved(cp.Minimize(cp.lambda_sum_largest(S, 3)), [S >> np.eye(2)]).value == pytest.approx(2)


# Parameters that are not arguments


def hidden(kind):
    """Return an objective, its constraints, a Parameter that is no argument, and the optimum as a function of it."""
    x, a, two = cp.Variable(3, value=np.ones(3)), cp.Parameter(pos=True, value=0.5, name="a"), cp.Parameter(value=2.0)
    box = [x[0] <= 5, x[1] <= 2]
    largest, least = cp.Minimize(-x[2]), cp.Minimize(cp.sum(x))

    def mean(value):
        return -(5**value) * 2 ** (1 - value)

    if kind == "bounds":
        bounded = cp.Variable(bounds=[cp.power(two, a), 9])
        return cp.Minimize(bounded), [], a, lambda value: 2**value
    objective, constraints, optimum = {
        "PowCone3D": (largest, [cp.PowCone3D(x[0], x[1], x[2], a), *box], mean),
        "PowCone3D of an expression": (largest, [cp.PowCone3D(x[1:2], x[:1], x[2:], 1 - a), *box], mean),
        "PowConeND": (largest, [cp.PowConeND(x[:2], x[2], cp.hstack([a, 1 - a])), *box], mean),
        "huber": (cp.Minimize(cp.sum(cp.huber(x, 2 * a))), [x >= 3], lambda value: 3 * (12 * value - 4 * value**2)),
        "power": (least, [cp.power(x, a) >= 2, x >= 0.5], lambda value: 3 * 2 ** (1 / value)),
        "power of data": (least, [x >= cp.power(two, a)], lambda value: 3 * 2**value),
    }[kind]
    return objective, constraints, a, optimum


HIDDEN = ["PowCone3D", "PowCone3D of an expression", "PowConeND", "huber", "power", "power of data", "bounds"]
VALUES = [0.35, 0.7]


@pytest.mark.parametrize("kind", HIDDEN)
def test_a_new_value_counts_in_one_problem(kind):
    objective, constraints, a, optimum = hidden(kind)
    problem = scp.Problem(objective, constraints)
    batch = problem.solve_scenarios({a: VALUES})
    assert [result.value for result in batch] == pytest.approx([optimum(value) for value in VALUES], abs=1e-5)
    assert a.value == 0.5
    for a.value in VALUES:
        result = problem.solve()
        assert result.converged
        assert result.value == pytest.approx(optimum(a.value), abs=1e-5)


@pytest.mark.parametrize("kind", HIDDEN)
def test_a_new_value_counts_in_blocks_or_is_refused(kind):
    objective, constraints, a, optimum = hidden(kind)
    block = scp.Block(objective, constraints, data={a: VALUES})
    problem = scp.Separable([block], [block.sum(cp.sum(objective.variables()[0])) <= 100])
    assert problem.solve("monolithic").value == pytest.approx(sum(map(optimum, VALUES)), abs=1e-5)
    with pytest.raises(scp.ModelError, match="each value of a"):
        problem.solve("admm")


@pytest.mark.parametrize("method", ["auto", "l-shaped", "monolithic", "admm", "mirror-descent"])
def test_a_cone_exponent_in_two_stages(method):
    objective, constraints, a, optimum = hidden("PowCone3D")
    u, noise = cp.Variable(bounds=[0, 1]), cp.Parameter()
    first = cp.Problem(cp.Minimize(u))
    second = cp.Problem(objective, [*constraints, u >= noise])
    with pytest.raises(scp.ModelError, match="each value of a"):
        scp.TwoStage(first, second, {a: VALUES, noise: [0, 0]}).solve(method)
    problem = scp.TwoStage(first, second, {noise: [-1, -2]})
    for a.value in VALUES:
        assert problem.solve(method).value == pytest.approx(optimum(a.value), abs=0.05)


def test_a_new_exponent_counts_in_a_tracker():
    objective, constraints, a, optimum = hidden("PowCone3D")
    tracker = scp.Problem(objective, constraints).tracker()
    tracker.feedback({a: 0.9})
    assert objective.value == pytest.approx(optimum(0.9), abs=1e-5)


def test_an_exponent_in_the_coupling_and_a_matrix_of_exponents():
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter()
    blocks = [scp.Block(cp.Minimize(cp.square(v))) for v in (x, y)]
    problem = scp.Separable(blocks, [x + y == cp.power(cp.Constant(2.0), p)])
    for p.value in (2.0, 3.0):
        assert problem.solve()[x] == pytest.approx(2**p.value / 2, abs=1e-4)
    A = cp.Parameter((1, 2))
    batch = scp.Problem(cp.Minimize(x), [x >= cp.gmatmul(A, np.array([2.0, 3.0]))]).solve_scenarios(
        {A: [[[1, 2]], [[3, 0]]]}
    )
    np.testing.assert_allclose(batch.stack(x), [18, 8], atol=1e-6)


def test_bad_cone_exponents_are_refused():
    objective, constraints, a, _ = hidden("PowCone3D")
    a.value = 1.5
    with pytest.raises(scp.ModelError, match="open interval"):
        scp.Problem(objective, constraints).solve()
    x = cp.Variable(3, value=np.full(3, 0.5))
    with pytest.raises(scp.ModelError, match="must not have variables"):
        scp.Problem(cp.Minimize(x[0]), [cp.PowCone3D(x[0], x[1], x[2], x[0])]).solve()


@pytest.mark.parametrize("kind", HIDDEN)
def test_a_checkpoint_knows_the_value(kind, tmp_path):
    objective, constraints, a, _ = hidden(kind)
    solved(objective, constraints, checkpoint=tmp_path / "run")
    a.value = 0.6
    with pytest.raises(scp.ModelError, match=r"another problem|differ"):
        scp.Problem(objective, constraints).solve(checkpoint=tmp_path / "run")


def test_the_fingerprint_of_constant_settings_is_that_of_stored_checkpoints():
    x, M = cp.Variable(3), cp.Parameter(nonneg=True, value=2.0)
    cost = cp.sum(cp.huber(x, M) + x**np.e) + cp.norm(x, 1, keepdims=True)
    digest, number = identity.of_model([cp.Minimize(cost), cp.PowCone3D(x[0], x[1], x[2], 0.3)]).value()
    assert (digest[:16], number) == ("c837af618dc645f0", pytest.approx(7.640675449325233, abs=1e-12))


def test_a_parameter_in_the_vector_of_a_quadratic_form():
    x, centre = cp.Variable(3), cp.Parameter(3)
    problem = scp.Problem(cp.Minimize(cp.quad_form(x - centre, SYMMETRIC)))
    for centre.value in (np.ones(3), np.arange(3.0)):
        result = problem.solve()
        np.testing.assert_allclose(x.value, centre.value, atol=1e-6)
    assert result.compilations == 1


def test_a_parameter_that_divides_a_sum_of_squares():
    x, divisor = cp.Variable(2), cp.Parameter(pos=True)
    problem = scp.Problem(cp.Minimize(cp.quad_over_lin(x - divisor, divisor) + cp.sum(x)))
    for divisor.value in (2.0, 6.0):
        result = problem.solve()
        assert result.value == pytest.approx(1.5 * divisor.value)
    assert result.compilations == 1


# Exponents


@pytest.mark.parametrize("p", [np.pi, 1.0004, 2.0003, 1 / np.e, 0.9997, -np.sqrt(0.5)])
def test_an_exponent_is_not_rounded(p):
    x, point = cp.Variable(2), np.array([3.0, 40.0])
    limit = x**p >= point**p if 0 < p < 1 else x**p <= point**p
    result = solved(cp.Maximize(cp.sum(x)) if p > 1 else cp.Minimize(cp.sum(x)), [limit])
    assert result.value == pytest.approx(43, rel=1e-7)
    np.testing.assert_allclose(limit.dual_value, 1 / abs(p * point ** (p - 1)), rtol=1e-3)


def test_an_exponent_is_not_rounded_over_a_curved_base():
    x = cp.Variable()
    assert solved(cp.Maximize(x), [cp.abs(x - 1) ** np.e <= 50]).value == pytest.approx(1 + 50 ** (1 / np.e), abs=1e-6)
    assert solved(cp.Minimize(x), [cp.log(x) ** (1 / np.pi) >= 1.2]).value == pytest.approx(np.exp(1.2**np.pi))


@pytest.mark.parametrize(("p", "kinds"), [(1.5, {"soc"}), (1 / 3, {"soc"}), (np.e, {"exp"})])
def test_an_exact_rational_keeps_second_order_cones(p, kinds):
    x = cp.Variable(nonneg=True)
    compiled = scp.Problem(cp.Minimize(x), [x**p <= 2 if p > 1 else x**p >= 2])._compiled
    assert {cone.kind for cone in compiled.bind(np.zeros(0)).form.cones.cones} - {"nonneg", "zero"} == kinds


def test_methods_without_power_cones_take_any_exponent():
    x, u, price = cp.Variable(bounds=[0, 50]), cp.Variable(bounds=[1, 50]), cp.Parameter()
    block = scp.Block(cp.Maximize(price * x), [x**np.e <= 900], data={price: [1.0, 2.0]})
    result = scp.Separable([block], [block.sum(x) <= 99]).solve("path-newton")
    assert result.converged
    assert result.value == pytest.approx(3 * 900 ** (1 / np.e), rel=2e-6)
    second = cp.Problem(cp.Minimize(-x), [cp.abs(x) ** np.e <= price * u])
    result = scp.TwoStage(cp.Problem(cp.Minimize(100 * u)), second, {price: [900.0, 900.0]}).solve("barrier")
    assert result.converged
    assert result.value == pytest.approx(100 - 900 ** (1 / np.e), rel=2e-6)


@pytest.mark.parametrize("outer", [cp.abs, cp.square, lambda u: -(u**3)])
@pytest.mark.parametrize("exponent", [3, cp.Parameter(value=3.0)])
def test_an_odd_power_may_be_negative_inside_another_atom(outer, exponent):
    x, y = cp.Variable(value=-0.5), cp.Variable(value=-2.0)
    solved(cp.Minimize(x), [outer(x**exponent) <= outer(cp.Constant(-8.0)).value, x * y == 1, x >= -5])
    assert x.value == pytest.approx(-2, abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_square_with_a_float_exponent_has_no_domain():
    x = cp.Variable()
    assert solved(cp.Minimize(x**2.0 + 2 * x)).value == pytest.approx(-1)


# Arguments that are not symmetric

SPECTRAL = {
    "lambda_max": cp.lambda_max,
    "lambda_min": lambda M: -cp.lambda_min(M),
    "lambda_sum_largest": lambda M: cp.lambda_sum_largest(M, 2),
    "matrix_frac": lambda M: cp.matrix_frac(np.array([1.0, 2, -1]), M),
    "log_det": lambda M: -cp.log_det(M),
    "tr_inv": cp.tr_inv,
}
CONSTRAINING = ["lambda_max", "lambda_min", "lambda_sum_largest", "matrix_frac"]


@pytest.mark.parametrize("name", SPECTRAL)
@pytest.mark.parametrize("mark", [lambda expr: expr, scp.linearize], ids=["plain", "marked"])
def test_an_approximated_argument_means_its_symmetric_part(name, mark):
    a, b, atom = cp.Variable(value=1.0), cp.Variable(value=1.0), SPECTRAL[name]
    expected = solved(cp.Minimize(atom(a * SYMMETRIC) + 9 * cp.square(a - 2))).value
    result = solved(cp.Minimize(mark(atom(a * b * SKEWED)) + 9 * cp.square(a - 2)), [b == 1])
    assert result.value == pytest.approx(expected, abs=1e-4)
    assert expected == pytest.approx((atom(a * SYMMETRIC) + 9 * cp.square(a - 2)).value, abs=1e-4)


@pytest.mark.parametrize("name", SPECTRAL)
@pytest.mark.parametrize("mark", [lambda expr: expr, scp.linearize], ids=["plain", "marked"])
def test_an_affine_argument_means_what_it_does_in_cvxpy(name, mark):
    X, atom = cp.Variable((3, 3)), SPECTRAL[name]
    reference = cp.Problem(cp.Minimize(atom((X + X.T) / 2) + 3 * cp.sum_squares(X - SKEWED)))
    reference.solve(solver=cp.CLARABEL)
    expected = (X.value + X.value.T) / 2 if name in CONSTRAINING else X.value
    X.value = SKEWED
    solved(cp.Minimize(mark(atom(X)) + 3 * cp.sum_squares(X - SKEWED)))
    np.testing.assert_allclose(X.value, expected, atol=1e-3)


@pytest.mark.parametrize("name", CONSTRAINING)
def test_an_affine_argument_that_cannot_be_symmetric_is_infeasible(name):
    t = cp.Variable()
    assert scp.Problem(cp.Minimize(SPECTRAL[name](SKEWED + t * np.eye(3)) + t**2)).solve().status == "infeasible"


@pytest.mark.parametrize("name", SPECTRAL)
@pytest.mark.parametrize("data", [cp.Constant(SKEWED), cp.Parameter((3, 3), value=SKEWED)], ids=["number", "parameter"])
def test_data_means_its_symmetric_part(name, data):
    t, atom = cp.Variable(), SPECTRAL[name]
    assert solved(cp.Minimize(t), [t >= atom(data)]).value == pytest.approx(atom(cp.Constant(SYMMETRIC)).value)


@pytest.mark.parametrize("data", [SKEWED, cp.Parameter((3, 3), value=SKEWED)], ids=["number", "parameter"])
def test_a_quadratic_form_that_is_only_assumed_symmetric(data):
    x, ones = cp.Variable(3), np.ones(3)
    form, size = cp.quad_form(x, data, assume_PSD=True), ones @ np.linalg.solve(SYMMETRIC, ones)
    assert solved(cp.Minimize(form), [cp.sum(x) == 1]).value == pytest.approx(1 / size)
    assert solved(cp.Maximize(cp.sum(x)), [form <= 1]).value == pytest.approx(np.sqrt(size))


def test_an_entropy_of_a_matrix_with_a_product():
    a, b = cp.Variable(value=1.0), cp.Variable(value=1.0)
    entropy = cp.von_neumann_entr(cp.diag(cp.hstack([a * b, 1])))
    assert solved(cp.Maximize(entropy), [b == 2]).value == pytest.approx(1 / np.e, abs=1e-5)


def test_an_entropy_at_a_singular_matrix():
    S, cost = cp.Variable((2, 2), symmetric=True), np.array([[20.0, 19], [19, 20]])
    result = solved(cp.Maximize(cp.von_neumann_entr(S) - cp.trace(cost @ S)), [cp.trace(S) == 1])
    assert result.value == pytest.approx(-1, abs=1e-6)


# Shapes of size one


@pytest.mark.parametrize(("top", "bottom"), list(itertools.product(ONES, ONES)))
def test_quotients_and_products_of_size_one(top, bottom):
    u, v = cp.Variable(top, value=np.full(top, 3.0)), cp.Variable(bottom, value=np.full(bottom, 3.0))
    four, parameter = np.full(bottom, 4.0), cp.Parameter(bottom, value=np.full(bottom, 4.0))
    for quotient in (u / v, scp.linearize(u / v), scp.overestimate(u / v, 1.0), cp.multiply(u, 1 / v)):
        assert solved(cp.Minimize(quotient + v), [u == 4, v >= 1]).value == pytest.approx(4, abs=1e-5)
        assert solved(cp.Minimize(v), [quotient <= 2, u == 4, v >= 1]).value == pytest.approx(2, abs=1e-5)
    for divisor in (four, parameter):
        assert solved(cp.Minimize(cp.square(u) / divisor - u)).value == pytest.approx(-1)
        assert solved(cp.Minimize(u), [u >= 8 / cp.Expression.cast_to_const(divisor)]).value == pytest.approx(2)


@pytest.mark.parametrize("shape", ONES[1:])
def test_objectives_of_size_one_in_blocks_and_stages(shape):
    s, c = cp.Variable(shape, bounds=[0.5, 9], value=np.ones(shape)), cp.Parameter(shape, nonneg=True)
    u, data = cp.Variable(shape, bounds=[0, 9]), {c: np.reshape([4.0, 9.0], (2, *shape))}
    for term in (c / s, cp.multiply(c, cp.inv_pos(s))):
        block = scp.Block(cp.Minimize(s + term), data=data)
        stages = scp.TwoStage(cp.Problem(cp.Minimize(cp.square(u - 5))), cp.Problem(block.objective, [s <= u]), data)
        for method in ("auto", "admm", "monolithic"):
            assert scp.Separable([block], [block.sum(s) <= 20]).solve(method).value == pytest.approx(10, abs=1e-3)
            assert stages.solve(method).value == pytest.approx(5, abs=1e-3)
