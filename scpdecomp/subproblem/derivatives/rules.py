"""A rule for each CVXPY atom, which states it in a graph's rows and kernels. The table is at the end.

Scalar functions such as `exp` are in `elementwise` instead. An atom that is in neither table goes to `any_atom`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom

from scpdecomp.arrays import Array, Indices, dense, flat, positions
from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import Mark
from scpdecomp.subproblem.copying import copy_with, setting_of
from scpdecomp.subproblem.derivatives import kernels
from scpdecomp.subproblem.derivatives.elementwise import FUNCTIONS, onto_boundary
from scpdecomp.subproblem.derivatives.kernels import Call, Unmerged
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.derivatives.rows import Rows, add, constant, stack
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.symmetry import symmetric_arguments, symmetric_part

if TYPE_CHECKING:
    from scpdecomp.subproblem.derivatives.graph import Graph


def is_number(expr: cp.Expression) -> bool:
    """Whether an expression has neither variables nor parameters."""
    return expr.is_constant() and not expr.parameters()


def _axis_groups(expr: cp.Expression) -> Indices:
    """Return a row for each entry of an axis atom's result, with the entries of its argument that make it up."""
    index = positions(expr.args[0].shape)
    reduces_all = expr.axis is None or index.ndim == 0
    axes = tuple(range(index.ndim)) if reduces_all else tuple(np.atleast_1d(expr.axis))
    index = np.moveaxis(index, axes, range(-len(axes), 0))
    return index.reshape(expr.size, -1, order="F")


def _sum_groups(rows: Rows, groups: Indices) -> Rows:
    """Add up the rows listed in each row of `groups`."""
    target = np.empty(groups.size, np.intp)
    target[groups] = np.arange(len(groups))[:, None]
    return rows.accumulate(target, len(groups))


# Affine atoms.


def _rearrange(graph: Graph, expr: cp.Expression) -> Rows:
    """Convert an atom that only moves entries. Applied to their positions, it shows where each goes."""
    # The labels start at one, so that a zero in the result is an entry that the atom has filled in.
    first = 1
    labels = []
    for arg in expr.args:
        labels.append(positions(arg.shape) + first)
        first += arg.size
    arguments = stack([graph.rows(arg) for arg in expr.args])
    return arguments.take(flat(expr.numeric(labels)).astype(np.intp) - 1)


def _index(graph: Graph, expr: cp.Expression) -> Rows:
    """Convert a slice, at a cost that depends only on how much it selects."""
    argument = expr.args[0]
    index = np.zeros(1, np.intp)
    stride = 1
    for length, key in zip(argument.shape, expr.key):
        stop = -1 if key.stop is None else key.stop
        index = np.add.outer(stride * np.arange(key.start, stop, key.step), index).ravel()
        stride *= length
    if len(index) != expr.size:
        return _rearrange(graph, expr)
    return graph.rows(argument).take(index)


def _add(graph: Graph, expr: cp.Expression) -> Rows:
    return add(*[graph.rows(arg, expr.shape) for arg in expr.args])


def _negate(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.rows(expr.args[0]).scale(-1.0)


def _sum(graph: Graph, expr: cp.Expression) -> Rows:
    return _sum_groups(graph.rows(expr.args[0]), _axis_groups(expr))


def _cumsum(graph: Graph, expr: cp.Expression) -> Rows:
    if expr.size == 1:
        return graph.rows(expr.args[0])
    return any_atom(graph, expr)


def _imaginary_part(graph: Graph, expr: cp.Expression) -> Rows:
    return constant(np.zeros(expr.size))


# Products and quotients.


def _multiply(graph: Graph, expr: cp.Expression) -> Rows:
    left, right = expr.args
    return graph.multiply(graph.rows(left, expr.shape), graph.rows(right, expr.shape))


def _matmul(graph: Graph, expr: cp.Expression) -> Rows:
    left, right = expr.args
    if left.ndim == 0 or right.ndim == 0:
        return _multiply(graph, expr)
    left_shape = (1, *left.shape) if left.ndim == 1 else left.shape
    right_shape = (*right.shape, 1) if right.ndim == 1 else right.shape

    # With a constant matrix, vec(L R) = kron(I, L) vec(R) = kron(R', I) vec(L) keeps its sparsity.
    if len(left_shape) == len(right_shape) == 2:
        if is_number(left):
            L = sp.csr_array(evaluate(left).reshape(left_shape))
            return graph.rows(right).premultiply(sp.kron(sp.eye_array(right_shape[1]), L, "csr"))
        if is_number(right):
            R = sp.csr_array(evaluate(right).reshape(right_shape))
            return graph.rows(left).premultiply(sp.kron(R.T, sp.eye_array(left_shape[0]), "csr"))

    # The last three axes of these indices are the result's row, the summed index and the result's column.
    batch_shape = np.broadcast_shapes(left_shape[:-2], right_shape[:-2])
    i = positions(left_shape)[..., None]
    j = positions(right_shape)[..., None, :, :]
    target = positions((*batch_shape, left_shape[-2], right_shape[-1]))[..., None, :]
    return graph.products(graph.rows(left), graph.rows(right), i, j, target, expr.size)


def _reciprocal(graph: Graph, expr: cp.Expression, shape: tuple[int, ...], function: str) -> Rows:
    """Return the rows of ``1 / expr``. `function` names the kind of power, which decides the domain."""
    if is_number(expr):
        return graph.rows(cp.Constant(1 / dense(evaluate(expr))), shape)
    return graph.elementwise(graph.rows(expr, shape), function, -1.0)


def _divide(graph: Graph, expr: cp.Expression) -> Rows:
    numerator = graph.rows(expr.args[0], expr.shape)
    return graph.multiply(numerator, _reciprocal(graph, expr.args[1], expr.shape, "power"))


def _kron(graph: Graph, expr: cp.Expression) -> Rows:
    left, right = expr.args
    i = np.kron(positions(left.shape), np.ones(right.shape, np.intp))
    j = np.kron(np.ones(left.shape, np.intp), positions(right.shape))
    return graph.products(graph.rows(left), graph.rows(right), i, j, positions(expr.shape), expr.size)


def _convolve(graph: Graph, expr: cp.Expression) -> Rows:
    left, right = expr.args
    i = np.arange(left.size)[:, None]
    j = np.arange(right.size)
    return graph.products(graph.rows(left), graph.rows(right), i, j, i + j, expr.size)


def _prod(graph: Graph, expr: cp.Expression) -> Rows:
    """Multiply the two halves of each group until one entry is left, so that the depth is logarithmic."""
    rows = graph.rows(expr.args[0])
    groups = _axis_groups(expr)
    while groups.shape[1] > 1:
        count, length = groups.shape
        half = length // 2
        left, right, odd_one = (rows.take(part.ravel(order="F")) for part in np.hsplit(groups, [half, 2 * half]))
        rows = stack([graph.multiply(left, right), odd_one])
        groups = positions((count, length - half))
    return rows.take(groups[:, 0])


def _quad_form(graph: Graph, expr: cp.Expression) -> Rows:
    x = cp.vec(expr.args[0], order="F")
    return graph.rows(x @ (expr.args[1] @ x))


def _quad_over_lin(graph: Graph, expr: cp.Expression) -> Rows:
    x, y = expr.args
    squares = graph.elementwise(graph.rows(x), "power", 2.0)
    sums = _sum_groups(squares, _axis_groups(expr))
    reciprocal = _reciprocal(graph, y, y.shape, "positive_power")
    return graph.multiply(sums, reciprocal.take(np.zeros(expr.size, np.intp)))


# Functions of each entry.


def _power(graph: Graph, expr: cp.Expression) -> Rows:
    p = float(expr.p.value)
    base = graph.rows(expr.args[0])
    if p == 0:
        return constant(np.ones(expr.size))
    if p == 1:
        return base
    function = "positive_power" if p < 0 and base.varies else "power"
    return graph.elementwise(base, function, p)


def _huber(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.elementwise(graph.rows(expr.args[0]), "huber", float(expr.M.value))


def _rel_entr(graph: Graph, expr: cp.Expression) -> Rows:
    arguments = stack([graph.rows(arg, expr.shape) for arg in expr.args])
    index = np.arange(expr.size)
    call = Call(inputs=2 * expr.size, outputs=expr.size, reads=(index, index + expr.size), writes=index)
    return graph.call(kernels.RelativeEntropy, arguments, call)


def _kl_div(graph: Graph, expr: cp.Expression) -> Rows:
    x, y = (graph.rows(arg, expr.shape) for arg in expr.args)
    return add(_rel_entr(graph, expr), x.scale(-1.0), y)


# Norms and extremes. With a `sign` of -1, a maximum becomes the minimum ``-max(-u)``.


def _pnorm(graph: Graph, expr: cp.Expression) -> Rows:
    p = float(expr.p)
    rows = graph.rows(expr.args[0])
    if p > 1:
        return graph.reduce(kernels.Norm, rows, _axis_groups(expr), p)
    powers = graph.elementwise(rows, "positive_power" if p < 0 else "power", p)
    return graph.elementwise(_sum_groups(powers, _axis_groups(expr)), "power", 1 / p)


def _norm1(graph: Graph, expr: cp.Expression) -> Rows:
    magnitudes = graph.elementwise(graph.rows(expr.args[0]), "abs")
    return _sum_groups(magnitudes, _axis_groups(expr))


def _norm_inf(graph: Graph, expr: cp.Expression) -> Rows:
    magnitudes = graph.elementwise(graph.rows(expr.args[0]), "abs")
    return graph.reduce(kernels.Largest, magnitudes, _axis_groups(expr))


def _extreme_along_axis(graph: Graph, expr: cp.Expression, sign: float) -> Rows:
    rows = graph.rows(expr.args[0])
    return graph.reduce(kernels.Largest, rows.scale(sign), _axis_groups(expr)).scale(sign)


def _extreme_of_arguments(graph: Graph, expr: cp.Expression, sign: float) -> Rows:
    rows = stack([graph.rows(arg, expr.shape) for arg in expr.args])
    groups = positions((expr.size, len(expr.args)))
    return graph.reduce(kernels.Largest, rows.scale(sign), groups).scale(sign)


def _log_sum_exp(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.reduce(kernels.LogSumExp, graph.rows(expr.args[0]), _axis_groups(expr))


# The library's marks.


def _bilinear(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.rows(expr.product())


def _inverse(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.call(kernels.MatrixInverse, graph.rows(expr.args[0]), Call(expr.size, expr.size), Unmerged(expr))


def _outside(graph: Graph, expr: cp.Expression) -> Rows:
    inputs = stack([graph.rows(arg) for arg in expr.args])
    return graph.call(OutsideKernel, inputs, Call(inputs.size, expr.size), Unmerged(expr))


# Atoms that CVXPY evaluates and differentiates.


def any_atom(graph: Graph, expr: cp.Expression) -> Rows:
    """Convert an atom through its `numeric` and `_grad` methods."""
    if not isinstance(expr, cp.atoms.atom.Atom):
        raise ModelError(f"{describe(expr)} is not supported: it is not a CVXPY atom.")
    symmetric = symmetric_arguments(expr)
    inputs = stack([graph.rows(symmetric_part(arg) if k in symmetric else arg) for k, arg in enumerate(expr.args)])

    is_linear = isinstance(expr, AffAtom) and expr.is_atom_affine() and len(expr.args) == 1
    if is_linear:
        argument = cp.Variable(expr.args[0].shape)
        zero: Array = np.zeros(argument.shape)
        gradient = copy_with(expr, [argument])._grad([zero])[0]
        return inputs.premultiply(gradient.T)
    return graph.call(kernels.AnyAtom, inputs, Call(inputs.size, expr.size), Unmerged(expr))


class _SettingAsArgument(Mark):
    """A function of parameters with its setting as a last argument, so that the tape reads that like any input."""

    def __init__(self, atom: cp.Expression) -> None:
        self._atom = atom
        super().__init__(*atom.args, setting_of(atom))

    def shape_from_args(self) -> tuple[int, ...]:
        return self._atom.shape

    def numeric(self, values: list[Any]) -> Any:
        *arguments, setting = values
        return copy_with(self._atom, self._atom.args, cp.Constant(setting)).numeric(arguments)

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)


def atom_with_parameter_setting(graph: Graph, expr: cp.Expression) -> Rows:
    """Convert an atom without variables whose setting, such as an exponent, depends on parameters."""
    return any_atom(graph, _SettingAsArgument(expr))


class _MatrixEntropy(cp.von_neumann_entr):
    """The entropy of a matrix, for which an eigenvalue just below zero counts as zero."""

    def numeric(self, values: list[Array]) -> float:
        eigenvalues = onto_boundary(np.linalg.eigvalsh(values[0]))
        return FUNCTIONS["entr"].value(eigenvalues).sum()


def _von_neumann_entr(graph: Graph, expr: cp.Expression) -> Rows:
    return any_atom(graph, _MatrixEntropy(symmetric_part(expr.args[0])))


# Keyed by the name of the atom's class.
RULES: dict[str, Callable[[Graph, cp.Expression], Rows]] = {
    # Affine atoms.
    "special_index": _rearrange,
    "reshape": _rearrange,
    "transpose": _rearrange,
    "Promote": _rearrange,
    "broadcast_to": _rearrange,
    "Hstack": _rearrange,
    "Vstack": _rearrange,
    "Concatenate": _rearrange,
    "diag_vec": _rearrange,
    "diag_mat": _rearrange,
    "upper_tri": _rearrange,
    "conj": _rearrange,
    "real": _rearrange,
    "index": _index,
    "AddExpression": _add,
    "NegExpression": _negate,
    "Sum": _sum,
    "cumsum": _cumsum,
    "imag": _imaginary_part,
    # Products and quotients.
    "multiply": _multiply,
    "MulExpression": _matmul,
    "DivExpression": _divide,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "Prod": _prod,
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
    # Functions of each entry.
    "Power": _power,
    "PowerApprox": _power,
    "huber": _huber,
    "rel_entr": _rel_entr,
    "kl_div": _kl_div,
    # Norms and extremes.
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "norm1": _norm1,
    "norm_inf": _norm_inf,
    "max": partial(_extreme_along_axis, sign=1.0),
    "min": partial(_extreme_along_axis, sign=-1.0),
    "maximum": partial(_extreme_of_arguments, sign=1.0),
    "minimum": partial(_extreme_of_arguments, sign=-1.0),
    "log_sum_exp": _log_sum_exp,
    # The library's marks. The first two have the value of their argument.
    "Linearize": _rearrange,
    "Overestimate": _rearrange,
    "Bilinear": _bilinear,
    "Inverse": _inverse,
    "Outside": _outside,
    # Atoms that CVXPY differentiates.
    "von_neumann_entr": _von_neumann_entr,
}
