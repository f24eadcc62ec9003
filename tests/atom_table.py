"""Every CVXPY atom, applied to one variable, with each of its settings."""

import inspect
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.transforms.partial_optimize import partial_optimize

MATRIX, TENSOR, SQUARE, VECTOR, STACK = (2, 3), (2, 3, 2), (3, 3), (4,), (2, 3, 3)
rng = np.random.default_rng(7)
LEFT = rng.standard_normal((3, 2))
DEFINITE = np.eye(4) + 0.2 * np.ones((4, 4))


class Case(NamedTuple):
    """`atom` is the name under which CVXPY exports it. With `definite`, the variable is a symmetric matrix.

    `reference` builds an equal expression for CVXPY, where that cannot solve this one or solves another.
    """

    atom: str
    label: str
    build: Callable[[cp.Variable], cp.Expression]
    shape: tuple[int, ...]
    definite: bool = False
    reference: Callable[[cp.Variable], cp.Expression] | None = None


def function(name):
    return next(getattr(module, name) for module in (cp, cp.nlp, wraps) if hasattr(module, name))


def call(name, *args, shape=MATRIX, shift=0.0, definite=False, **settings):
    """Return the case ``name(X - shift, *args, **settings)``."""
    words = [str(shape), *(f"{arg}" for arg in args if np.isscalar(arg)), *(f"{k}={v}" for k, v in settings.items())]
    label = "-".join([name, *words]).replace(" ", "")
    return Case(name, label, lambda X: function(name)(X - shift if shift else X, *args, **settings), shape, definite)


def written(label, build, shape=MATRIX, definite=False, reference=None):
    """Return a case whose label starts with the name of its atom."""
    return Case(label.split("-")[0], label, build, shape, definite, reference)


def along(name, *args, axes=(None, 0, 1), shape=MATRIX, **fixed):
    """Return a case for each axis, with and without `keepdims` if the atom has that."""
    has_keepdims = "keepdims" in inspect.signature(function(name)).parameters
    choices = [{"keepdims": False}, {"keepdims": True}] if has_keepdims else [{}]
    cases = []
    for axis in axes:
        cases += [call(name, *args, shape=shape, axis=axis, **fixed, **more) for more in choices]
        if axis is None and has_keepdims:
            # CVXPY cannot compile some norms over all entries with keepdims.
            cases[-1] = cases[-1]._replace(reference=cases[-2].build)
    return cases


def norm_of_slices(X, axis):
    """Return the 2-norm along an axis of a tensor, which CVXPY compiles correctly only for a matrix."""
    slices = cp.moveaxis(X, axis, 1)
    return cp.vstack([cp.norm(slices[k], 2, axis=0) for k in range(slices.shape[0])])


def reductions():
    # The shift gives the argument both signs.
    for name, *args in [
        ("sum",), ("mean",), ("max",), ("min",), ("ptp",), ("log_sum_exp",), ("sum_squares",), ("quad_over_lin", 2.0),
        ("sum_largest", 2), ("sum_smallest", 1.5), ("cumsum",), ("norm1",), ("norm_inf",), ("pnorm", 2), ("std",),
        ("var",),
    ]:  # fmt: skip
        yield from along(name, *args, shift=1.2)
    for name, *args in [("sum",), ("max",), ("min",), ("log_sum_exp",), ("sum_squares",), ("sum_largest", 2)]:
        yield from along(name, *args, axes=(-2, (0, 2)), shape=TENSOR, shift=1.2)
    for name in ("norm1", "norm_inf", "cumsum"):
        yield from along(name, axes=(-2,), shape=TENSOR, shift=1.2)
    for p in (1, 2, "inf"):
        yield from along("norm", p, axes=(0, 1), shift=1.2)
        yield from along("norm", p, axes=(None,), shape=VECTOR, shift=1.2)
    for axis in range(3):
        yield call("pnorm", 2, shape=TENSOR, axis=axis)._replace(reference=partial(norm_of_slices, axis=axis))
    for p in (3, 0.5, -1, np.e):
        yield from along("pnorm", p, axes=(None,))
        yield call("pnorm", p, approx=False)
    yield from along("cummax", axes=(0, 1), shift=1.2)
    yield from along("geo_mean")
    yield from along("geo_mean", approx=False)
    yield from along("geo_mean", axes=((0, 2),), shape=TENSOR)
    yield from along("geo_mean", [1, 0, np.e], axes=(1,))
    yield from along("prod")
    yield from along("prod", axes=((0, 2),), shape=TENSOR)
    yield from along("norm2", axes=(0, 1))
    yield from (call("norm", p) for p in (1, 2, "inf", "fro", "nuc"))
    yield from (call(name) for name in ("harmonic_mean", "normNuc", "sigma_max", "tv"))
    yield from (call(name, shape=VECTOR) for name in ("inv_prod", "tv", "norm2"))
    yield call("mixed_norm", 2, 1)
    yield call("mixed_norm", 1, "inf", shift=1.2)
    yield call("cvar", 0.6, shape=VECTOR)
    yield call("dotsort", np.array([1.0, -2, 3]))
    yield written("quad_over_lin-variable", lambda X: cp.quad_over_lin(X[:, 1:], X[0, 0], axis=1, keepdims=True))


def elementwise():
    yield from (call(name, shift=1.2) for name in "abs exp logistic neg pos square huber".split())
    yield from (call(name) for name in "entr inv_pos log log1p sqrt xexp log_normcdf loggamma".split())
    yield from (call(name, shift=1.2) for name in "sin cos tan sinh tanh asinh atanh normcdf".split())
    for p in (0, 1, 2, 4, 1.5, 0.3, -2, np.e, 1 / np.pi, -np.sqrt(2)):
        exact = call("power", p, approx=False)
        yield exact
        yield call("power", p)._replace(reference=exact.build)
    yield call("huber", 0.3, shift=1.2)
    yield call("scalene", 2, 3, shift=1.2)
    for name in ("maximum", "minimum", "kl_div", "rel_entr"):
        yield written(f"{name}-rows", lambda X, name=name: function(name)(X[0], X[1]))
        yield written(f"{name}-scalar", lambda X, name=name: function(name)(X, 1.1))
        yield written(
            f"{name}-broadcast",
            lambda X, name=name: function(name)(X[:, :1], X[:1, 1:]),
            reference=lambda X, name=name: function(name)(X[:, [0, 0]], X[[0, 0], 1:]),
        )


def affine():
    for order in "FC":
        yield call("reshape", (3, 2), order=order)
        yield call("reshape", (3, 4), shape=TENSOR, order=order)
        yield call("vec", order=order)
        yield written(f"vec-flatten-{order}", lambda X, order=order: X.flatten(order), TENSOR)
    for axis in (0, 1):
        yield call("diff", axis=axis)
        yield call("partial_trace", (2, 3), shape=(6, 6), axis=axis)
        yield call("partial_transpose", (2, 2), shape=(4, 4), axis=axis)
    for axis in (0, 1, None):
        yield written(f"concatenate-axis={axis}", lambda X, axis=axis: cp.concatenate([X, 2 * X[::-1]], axis=axis))
    for axis in (0, 1, -1):
        yield written(f"stack-axis={axis}", lambda X, axis=axis: cp.stack([X, 2 * X[::-1]], axis=axis))
    for k in (-1, 0, 1):
        yield call("diag", shape=VECTOR, k=k)
        yield call("diag", shape=SQUARE, k=k)
    for axis in (None, 0, 2):
        yield call("squeeze", shape=(1, 3, 1), axis=axis)
    yield from (call(name) for name in "conj transpose deep_flatten nonneg_wrap".split())
    for shape in (SQUARE, STACK):
        yield call("trace", shape=shape)
        # The value of upper_tri lacks the last axis of its shape, and so broadcasts wrongly in CVXPY's evaluation.
        yield written(f"upper_tri-{len(shape)}", lambda X: cp.reshape(cp.upper_tri(X), (-1, 1), order="F"), shape)
    for name in ("psd_wrap", "symmetric_wrap", "hermitian_wrap"):
        yield call(name, shape=SQUARE, definite=True)
    yield written("nsd_wrap", lambda X: wraps.nsd_wrap(-X), SQUARE, definite=True)
    yield written("nonpos_wrap", lambda X: wraps.nonpos_wrap(-X))
    yield written("skew_symmetric_wrap", lambda X: cp.skew_symmetric_wrap(X - X.T), SQUARE)
    yield call("real")._replace(reference=lambda X: X)
    yield call("imag")._replace(reference=lambda X: 0 * X)
    yield call("transpose", shape=TENSOR, axes=(1, 2, 0))
    yield call("permute_dims", (2, 0, 1), shape=TENSOR)
    yield call("swapaxes", 0, 1, shape=TENSOR)
    yield call("moveaxis", [0], [2], shape=TENSOR)
    yield call("broadcast_to", (2, 2, 3))
    yield call("promote", (2, 3), shape=())
    yield call("vec_to_upper_tri", shape=(6,), strict=False)
    yield call("vec_to_upper_tri", shape=(6,), strict=True)
    yield written("hstack", lambda X: cp.hstack([X, X[:, :1]]))
    yield written("vstack", lambda X: cp.vstack([X, X[0]]))
    yield written("bmat", lambda X: cp.bmat([[X, np.eye(2)], [np.eye(3), X.T]]))
    yield written("index-slices", lambda X: X[::-1, 1:])
    yield written("index-new-axis", lambda X: X[1, None, ::2], TENSOR)
    yield written("index-lists", lambda X: X[[1, 0, 1], [0, 2, 2]])
    yield written("index-mask", lambda X: X[LEFT.T > 0])


def products():
    yield written("matmul-left", lambda X: cp.matmul(LEFT, X))
    yield written("matmul-right", lambda X: X @ LEFT[:, 0])
    yield written("matmul-sparse", lambda X: sp.csr_array(LEFT) @ X)
    yield written("matmul-stack", lambda X: X @ LEFT.T, TENSOR)
    yield written("matmul-variables", lambda X: X @ X.T)
    yield written("multiply-column", lambda X: cp.multiply(LEFT.T[:, :1], X))
    yield written("multiply-variables", lambda X: cp.multiply(X[:, :1], X[0]))
    yield written("divide-row", lambda X: X / np.array([1.0, -2, 3]))
    yield written("divide-variables", lambda X: X[:, :1] / X[0])
    yield written("kron-left", lambda X: cp.kron(LEFT, X))
    yield written("kron-right", lambda X: cp.kron(X, LEFT))
    yield written("conv", lambda X: cp.conv(LEFT[:, 0], X), VECTOR)
    yield written("convolve", lambda X: cp.convolve(LEFT[:, 0], X), VECTOR)
    yield written("einsum", lambda X: cp.einsum("ijk,jk->ik", X, LEFT), TENSOR)
    yield call("outer", LEFT[:, 0], shape=VECTOR)
    yield call("vdot", LEFT.T)
    yield call("scalar_product", LEFT.T)
    yield call("quad_form", DEFINITE, shape=VECTOR)
    yield written("quad_form-concave-column", lambda X: cp.quad_form(X, -DEFINITE), (4, 1))
    yield written("quad_form-indefinite", lambda X: cp.quad_form(X, DEFINITE - 1.2 * np.eye(4)), VECTOR)
    yield call("matrix_frac", DEFINITE, shape=VECTOR)


def spectral():
    for (name, *args), shape in itertools.product(
        [("lambda_max",), ("lambda_min",), ("lambda_sum_largest", 2), ("lambda_sum_smallest", 1.5)], (SQUARE, STACK)
    ):
        yield call(name, *args, shape=shape, definite=True)
    yield from (call(name, shape=SQUARE, definite=True) for name in ("log_det", "tr_inv", "von_neumann_entr"))
    yield written("matrix_frac-variable", lambda X: cp.matrix_frac(LEFT, X), SQUARE, definite=True)
    yield written("matrix_frac-both", lambda X: cp.matrix_frac(X[0] - 1, X), SQUARE, definite=True)
    yield written("quantum_rel_entr", lambda X: cp.quantum_rel_entr(X, DEFINITE[:2, :2]), (2, 2), definite=True)
    yield written("quantum_cond_entr", lambda X: cp.quantum_cond_entr(X, (2, 1)), (2, 2), definite=True)


CASES = [*reductions(), *elementwise(), *affine(), *products(), *spectral()]


# CVXPY has no derivative of these, so they can stand only on their convex side.
CONVEX_ONLY = ("cummax", "von_neumann_entr", "quantum_rel_entr", "quantum_cond_entr")


def refused():
    """Return an expression for each atom that must raise a ModelError."""
    x, s = cp.Variable(3, pos=True, value=[0.1, 0.2, 0.3]), cp.Variable(nonneg=True, value=1.0)
    X = cp.Variable((2, 2), pos=True, value=[[0.3, 0.1], [0.1, 0.2]])
    a, b = cp.Variable(boolean=True), cp.Variable(boolean=True)
    y = cp.Variable(3)
    unary = "ceil floor sign length cumprod one_minus_pos".split()
    return {
        **{name: function(name)(x) for name in unary},
        **{name: function(name)(X) for name in ("condition_number", "eye_minus_inv", "pf_eigenvalue")},
        **{name: getattr(cp.logic, name)(a, b) for name in ("And", "Or", "Xor", "iff", "implies")},
        "Not": cp.logic.Not(a),
        "diff_pos": cp.diff_pos(x, x / 2),
        "dist_ratio": cp.dist_ratio(x, np.zeros(3), np.ones(3)),
        "gen_lambda_max": cp.gen_lambda_max(X, np.eye(2)),
        "gmatmul": cp.gmatmul(LEFT, X),
        "resolvent": cp.resolvent(X, 2.0),
        "perspective": cp.perspective(cp.sum_squares(x), s),
        "suppfunc": cp.suppfunc(y, [cp.norm(y) <= 1])(x),
        "indicator": cp.transforms.indicator([x <= 1]),
        "partial_optimize": partial_optimize(cp.Problem(cp.Minimize(cp.norm(y)), [y >= x]), opt_vars=[y]),
    }
