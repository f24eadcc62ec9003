"""Reduces CVXPY expressions to affine maps between nonlinear kernels."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import Wrap

from scpdecomp.arrays import Array, Indices, dense, flat, positions
from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import Mark
from scpdecomp.subproblem.copying import copy_with, setting_of, setting_parameters
from scpdecomp.subproblem.derivatives import kernels
from scpdecomp.subproblem.derivatives.elementwise import FUNCTIONS, onto_boundary
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.derivatives.rows import Rows, add, constant, entries, stack
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.symmetry import symmetric_arguments, symmetric_part


class Pending(NamedTuple):
    """A kernel call, the rows that feed it, and where its outputs start in the work vector."""

    call: kernels.Call
    inputs: Rows
    first: int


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

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None] * len(values)


class _MatrixEntropy(cp.von_neumann_entr):
    """The entropy of a matrix, for which an eigenvalue just below zero counts as zero."""

    def numeric(self, values: list[Any]) -> Any:
        return FUNCTIONS["entr"].value(onto_boundary(np.linalg.eigvalsh(values[0]))).sum()


class Graph:
    """Collects the kernel calls of expressions over the work vector ``[1, inputs, kernel outputs]``.

    `leaves` gives, for each variable and parameter id, the input that each of its entries reads. Inputs
    from `fixed` on are the ones to differentiate by.
    """

    def __init__(self, leaves: Mapping[int, Indices], fixed: int, inputs: int) -> None:
        self._leaves, self._fixed = leaves, fixed
        self.width = 1 + inputs
        self.calls: dict[tuple[Any, ...], list[Pending]] = {}
        self._done: dict[int, tuple[cp.Expression, Rows]] = {}

    def rows(self, expr: cp.Expression, shape: tuple[int, ...] | None = None) -> Rows:
        """Return the rows of an expression, broadcast to `shape` if one is given."""
        if id(expr) not in self._done:
            self._done[id(expr)] = expr, self._convert(expr)
        rows = self._done[id(expr)][1]
        # CVXPY lets any two shapes of size one meet, and a quotient then has the shape of its numerator.
        if shape is None or math.prod(shape) == expr.size:
            return rows
        return rows.take(np.broadcast_to(positions(expr.shape), shape).ravel(order="F"))

    def _convert(self, expr: cp.Expression) -> Rows:
        if isinstance(expr, cp.Variable | cp.Parameter):
            index = self._leaves[expr.id]
            return entries(np.where(index < 0, -1, index + 1), 0, bool(index.max(initial=-1) >= self._fixed))
        if expr.size == 0:
            return constant(np.zeros(0))
        if _is_number(expr):
            return constant(flat(evaluate(expr)))
        if setting_parameters(expr) and expr.is_constant():
            return _any_atom(self, _SettingAsArgument(expr))
        if isinstance(expr, Wrap):
            return self.rows(expr.args[0])
        name = type(expr).__name__
        if name in FUNCTIONS:
            return self.elementwise(self.rows(expr.args[0]), name)
        return RULES.get(name, _any_atom)(self, expr)

    def call(self, kernel: type[kernels.Kernel], inputs: Rows, call: kernels.Call, *settings: Any) -> Rows:
        key = (inputs.level, inputs.varies, kernel, settings)
        self.calls.setdefault(key, []).append(Pending(call, inputs, self.width))
        self.width += call.outputs
        return entries(np.arange(self.width - call.outputs, self.width), inputs.level + 1, inputs.varies)

    def elementwise(self, rows: Rows, *settings: Any) -> Rows:
        return self.call(kernels.Elementwise, rows, kernels.Call(rows.size, rows.size), *settings)

    def products(self, left: Rows, right: Rows, i: Any, j: Any, target: Any, size: int) -> Rows:
        """Return the rows whose entry ``target[k]`` sums ``left[i[k]] * right[j[k]]``; the indices broadcast."""
        i, j, target = (index.ravel() for index in np.broadcast_arrays(i, j, target))
        used = (left.counts[i] > 0) & (right.counts[j] > 0)
        i, j, target = i[used], j[used], target[used]
        for known, known_index, other, other_index in ((left, i, right, j), (right, j, left, i)):
            if not known.cols.any():
                factors = known.linear_map(1)(np.ones(1))[known_index]
                return other.take(other_index).scale(factors).accumulate(target, size)
        call = kernels.Call(left.size + right.size, size, (i, j + left.size), target)
        return self.call(kernels.Products, stack([left, right]), call)

    def multiply(self, left: Rows, right: Rows) -> Rows:
        index = np.arange(left.size)
        return self.products(left, right, index, index, index, left.size)

    def reduce(self, kernel: type[kernels.Kernel], rows: Rows, groups: Indices, *settings: Any) -> Rows:
        """Apply a reduction to the rows listed in each row of `groups`."""
        call = kernels.Call(groups.size, len(groups), writes=np.repeat(np.arange(len(groups)), groups.shape[1]))
        return self.call(kernel, rows.take(groups.ravel()), call, *settings)


def _is_number(expr: cp.Expression) -> bool:
    return expr.is_constant() and not expr.parameters()


def _groups(expr: cp.Expression) -> Indices:
    """Return the entries of an axis atom's argument that make up each entry of its result."""
    index = positions(expr.args[0].shape)
    axes = tuple(range(index.ndim)) if expr.axis is None or index.ndim == 0 else tuple(np.atleast_1d(expr.axis))
    index = np.moveaxis(index, axes, range(-len(axes), 0))
    return index.reshape(expr.size, -1, order="F")


def _total(rows: Rows, groups: Indices) -> Rows:
    target = np.empty(groups.size, np.intp)
    target[groups] = np.arange(len(groups))[:, None]
    return rows.accumulate(target, len(groups))


def _select(graph: Graph, expr: cp.Expression) -> Rows:
    """An atom that only moves entries shows how when it is applied to their positions."""
    labels, first = [], 1
    for arg in expr.args:
        labels.append(positions(arg.shape) + first)
        first += arg.size
    return stack([graph.rows(arg) for arg in expr.args]).take(flat(expr.numeric(labels)).astype(np.intp) - 1)


def _index(graph: Graph, expr: cp.Expression) -> Rows:
    """Slicing costs only as much as it selects, however large the argument."""
    shape, index, stride = expr.args[0].shape, np.zeros(1, np.intp), 1
    for length, piece in zip(shape, expr.key):
        stop = -1 if piece.stop is None else piece.stop
        index = np.add.outer(stride * np.arange(piece.start, stop, piece.step), index).ravel()
        stride *= length
    return graph.rows(expr.args[0]).take(index) if len(index) == expr.size else _select(graph, expr)


def _matmul(graph: Graph, expr: cp.Expression) -> Rows:
    left, right = expr.args
    if left.ndim == 0 or right.ndim == 0:
        return _multiply(graph, expr)
    left_shape = (1, *left.shape) if left.ndim == 1 else left.shape
    right_shape = (*right.shape, 1) if right.ndim == 1 else right.shape
    if len(left_shape) == len(right_shape) == 2:
        if _is_number(left):
            matrix = sp.csr_array(evaluate(left).reshape(left_shape))
            return graph.rows(right).premultiply(sp.kron(sp.eye_array(right_shape[1]), matrix, "csr"))
        if _is_number(right):
            matrix = sp.csr_array(evaluate(right).reshape(right_shape))
            return graph.rows(left).premultiply(sp.kron(matrix.T, sp.eye_array(left_shape[0]), "csr"))
    shape = (*np.broadcast_shapes(left_shape[:-2], right_shape[:-2]), left_shape[-2], right_shape[-1])
    i, j = positions(left_shape)[..., None], positions(right_shape)[..., None, :, :]
    return graph.products(graph.rows(left), graph.rows(right), i, j, positions(shape)[..., None, :], expr.size)


def _multiply(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.multiply(*(graph.rows(arg, expr.shape) for arg in expr.args))


def _reciprocal(graph: Graph, expr: cp.Expression, shape: tuple[int, ...], kind: str = "power") -> Rows:
    if _is_number(expr):
        return graph.rows(cp.Constant(1 / dense(evaluate(expr))), shape)
    return graph.elementwise(graph.rows(expr, shape), kind, -1.0)


def _divide(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.multiply(graph.rows(expr.args[0], expr.shape), _reciprocal(graph, expr.args[1], expr.shape))


def _kron(graph: Graph, expr: cp.Expression) -> Rows:
    left, right = (positions(arg.shape) for arg in expr.args)
    i, j = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    return graph.products(graph.rows(expr.args[0]), graph.rows(expr.args[1]), i, j, positions(expr.shape), expr.size)


def _convolve(graph: Graph, expr: cp.Expression) -> Rows:
    i, j = np.arange(expr.args[0].size)[:, None], np.arange(expr.args[1].size)
    return graph.products(graph.rows(expr.args[0]), graph.rows(expr.args[1]), i, j, i + j, expr.size)


def _power(graph: Graph, expr: cp.Expression) -> Rows:
    p, rows = float(expr.p.value), graph.rows(expr.args[0])
    if p in (0, 1):
        return rows if p else constant(np.ones(expr.size))
    return graph.elementwise(rows, "positive_power" if p < 0 and rows.varies else "power", p)


def _quad_over_lin(graph: Graph, expr: cp.Expression) -> Rows:
    squares = _total(graph.elementwise(graph.rows(expr.args[0]), "power", 2.0), _groups(expr))
    divisor = _reciprocal(graph, expr.args[1], expr.args[1].shape, "positive_power")
    return graph.multiply(squares, divisor.take(np.zeros(expr.size, np.intp)))


def _quad_form(graph: Graph, expr: cp.Expression) -> Rows:
    x = cp.vec(expr.args[0], order="F")
    return graph.rows(x @ (expr.args[1] @ x))


def _pnorm(graph: Graph, expr: cp.Expression) -> Rows:
    p, rows = float(expr.p), graph.rows(expr.args[0])
    if p > 1:
        return graph.reduce(kernels.Norm, rows, _groups(expr), p)
    return graph.elementwise(
        _total(graph.elementwise(rows, "positive_power" if p < 0 else "power", p), _groups(expr)), "power", 1 / p
    )


def _extreme(sign: float, elementwise: bool) -> Callable[[Graph, cp.Expression], Rows]:
    def rule(graph: Graph, expr: cp.Expression) -> Rows:
        if elementwise:
            rows = stack([graph.rows(arg, expr.shape) for arg in expr.args])
            groups = positions((expr.size, len(expr.args)))
        else:
            rows, groups = graph.rows(expr.args[0]), _groups(expr)
        return graph.reduce(kernels.Largest, rows.scale(sign), groups).scale(sign)

    return rule


def _absolute(graph: Graph, expr: cp.Expression) -> Rows:
    return graph.elementwise(graph.rows(expr.args[0]), "abs")


def _prod(graph: Graph, expr: cp.Expression) -> Rows:
    rows, groups = graph.rows(expr.args[0]), _groups(expr)
    while groups.shape[1] > 1:
        half = groups.shape[1] // 2
        left, right, rest = (rows.take(part.ravel(order="F")) for part in np.hsplit(groups, [half, 2 * half]))
        rows = stack([graph.multiply(left, right), rest])
        groups = positions((len(groups), groups.shape[1] - half))
    return rows.take(groups[:, 0])


def _rel_entr(graph: Graph, expr: cp.Expression) -> Rows:
    x, y = (graph.rows(arg, expr.shape) for arg in expr.args)
    index = np.arange(expr.size)
    call = kernels.Call(2 * expr.size, expr.size, (index, index + expr.size), index)
    rows = graph.call(kernels.RelativeEntropy, stack([x, y]), call)
    return add(rows, x.scale(-1.0), y) if type(expr).__name__ == "kl_div" else rows


def _inverse(graph: Graph, expr: cp.Expression) -> Rows:
    call = kernels.Call(expr.size, expr.size)
    return graph.call(kernels.MatrixInverse, graph.rows(expr.args[0]), call, expr.shape[0], object())


def _outside(graph: Graph, expr: cp.Expression) -> Rows:
    inputs = stack([graph.rows(arg) for arg in expr.args])
    return graph.call(OutsideKernel, inputs, kernels.Call(inputs.size, expr.size), kernels.Unmerged(expr))


def _any_atom(graph: Graph, expr: cp.Expression) -> Rows:
    if not isinstance(expr, cp.atoms.atom.Atom):
        raise ModelError(f"{describe(expr)} is not supported: it is not a CVXPY atom.")
    symmetric = symmetric_arguments(expr)
    inputs = stack([graph.rows(symmetric_part(arg) if k in symmetric else arg) for k, arg in enumerate(expr.args)])
    if isinstance(expr, AffAtom) and expr.is_atom_affine() and len(expr.args) == 1:
        argument = cp.Variable(expr.args[0].shape)
        zero: Array = np.zeros(argument.shape)
        return inputs.premultiply(copy_with(expr, [argument])._grad([zero])[0].T)
    return graph.call(kernels.AnyAtom, inputs, kernels.Call(inputs.size, expr.size), kernels.Unmerged(expr))


_MOVE_ENTRIES = "special_index reshape transpose Promote broadcast_to Hstack Vstack Concatenate"
_MOVE_ENTRIES += " diag_vec diag_mat upper_tri conj real Linearize Overestimate"

# Keyed by the name of the atom's class.
RULES: dict[str, Callable[[Graph, cp.Expression], Rows]] = {
    **dict.fromkeys(_MOVE_ENTRIES.split(), _select),
    "index": _index,
    "AddExpression": lambda g, e: add(*(g.rows(arg, e.shape) for arg in e.args)),
    "NegExpression": lambda g, e: g.rows(e.args[0]).scale(-1.0),
    "cumsum": lambda g, e: g.rows(e.args[0]) if e.size == 1 else _any_atom(g, e),
    "von_neumann_entr": lambda g, e: _any_atom(g, _MatrixEntropy(symmetric_part(e.args[0]))),
    "imag": lambda g, e: constant(np.zeros(e.size)),
    "Sum": lambda g, e: _total(g.rows(e.args[0]), _groups(e)),
    "MulExpression": _matmul,
    "multiply": _multiply,
    "DivExpression": _divide,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "Power": _power,
    "PowerApprox": _power,
    "huber": lambda g, e: g.elementwise(g.rows(e.args[0]), "huber", float(e.M.value)),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "Pnorm": _pnorm,
    "PnormApprox": _pnorm,
    "norm1": lambda g, e: _total(_absolute(g, e), _groups(e)),
    "norm_inf": lambda g, e: g.reduce(kernels.Largest, _absolute(g, e), _groups(e)),
    "max": _extreme(1.0, elementwise=False),
    "min": _extreme(-1.0, elementwise=False),
    "maximum": _extreme(1.0, elementwise=True),
    "minimum": _extreme(-1.0, elementwise=True),
    "log_sum_exp": lambda g, e: g.reduce(kernels.LogSumExp, g.rows(e.args[0]), _groups(e)),
    "Prod": _prod,
    "rel_entr": _rel_entr,
    "kl_div": _rel_entr,
    "Bilinear": lambda g, e: g.rows(e.product()),
    "Inverse": _inverse,
    "Outside": _outside,
}
