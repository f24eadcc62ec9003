"""Reduces CVXPY expressions to affine maps between nonlinear kernels."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap

from scpdecomp.arrays import Indices, flat, positions
from scpdecomp.subproblem.copying import setting_parameters
from scpdecomp.subproblem.derivatives import kernels
from scpdecomp.subproblem.derivatives.elementwise import FUNCTIONS
from scpdecomp.subproblem.derivatives.kernels import Call, Kernel
from scpdecomp.subproblem.derivatives.rows import Rows, constant, entries, stack
from scpdecomp.subproblem.derivatives.rules import RULES, any_atom, atom_with_parameter_setting, is_number
from scpdecomp.subproblem.evaluation import evaluate


class CallKind(NamedTuple):
    """What kernel calls must have in common to be merged into one."""

    level: int
    varies: bool
    kernel: type[Kernel]
    settings: tuple[Any, ...]


class PendingCall(NamedTuple):
    """A kernel call, the rows that feed it, and where its outputs stand in the work vector."""

    call: Call
    inputs: Rows
    outputs: Indices


class Graph:
    """Collects the kernel calls of expressions over the work vector ``[1, inputs, kernel outputs]``.

    `leaves` gives, for each variable and parameter id, the input that each of its entries reads. Inputs
    from `fixed` on are the ones to differentiate by. `width` is the length of the work vector so far.
    """

    def __init__(self, leaves: Mapping[int, Indices], fixed: int, inputs: int) -> None:
        self._leaves = leaves
        self._fixed = fixed
        self.width = 1 + inputs
        self.calls: dict[CallKind, list[PendingCall]] = {}
        # Keyed by id. Each expression is kept alive beside its rows, so that no other can take its id.
        self._converted: dict[int, tuple[cp.Expression, Rows]] = {}

    def rows(self, expr: cp.Expression, shape: tuple[int, ...] | None = None) -> Rows:
        """Return the rows of an expression, broadcast to `shape` if one is given."""
        if id(expr) not in self._converted:
            self._converted[id(expr)] = expr, self._convert(expr)
        _, rows = self._converted[id(expr)]
        # CVXPY lets any two shapes of size one meet, and a quotient then has the shape of its numerator.
        if shape is None or math.prod(shape) == expr.size:
            return rows
        return rows.take(np.broadcast_to(positions(expr.shape), shape).ravel(order="F"))

    def _convert(self, expr: cp.Expression) -> Rows:
        if isinstance(expr, cp.Variable | cp.Parameter):
            return self._leaf_rows(expr)
        if expr.size == 0:
            return constant(np.zeros(0))
        if is_number(expr):
            return constant(flat(evaluate(expr)))
        if setting_parameters(expr) and expr.is_constant():
            return atom_with_parameter_setting(self, expr)
        if isinstance(expr, Wrap):
            return self.rows(expr.args[0])
        name = type(expr).__name__
        if name in FUNCTIONS:
            return self.elementwise(self.rows(expr.args[0]), name)
        rule = RULES.get(name, any_atom)
        return rule(self, expr)

    def _leaf_rows(self, leaf: cp.Variable | cp.Parameter) -> Rows:
        inputs = self._leaves[leaf.id]
        in_work_vector = np.where(inputs < 0, -1, inputs + 1)
        varies = bool(inputs.max(initial=-1) >= self._fixed)
        return entries(in_work_vector, level=0, varies=varies)

    def call(self, kernel: type[Kernel], inputs: Rows, call: Call, *settings: Any) -> Rows:
        """Record a call of a kernel, and return the rows that read its outputs."""
        outputs = np.arange(self.width, self.width + call.outputs)
        self.width += call.outputs
        kind = CallKind(inputs.level, inputs.varies, kernel, settings)
        self.calls.setdefault(kind, []).append(PendingCall(call, inputs, outputs))
        return entries(outputs, inputs.level + 1, inputs.varies)

    def elementwise(self, rows: Rows, name: str, *numbers: float) -> Rows:
        """Apply the scalar function of this name to each row. `numbers` is its exponent or threshold, if any."""
        return self.call(kernels.Elementwise, rows, Call(rows.size, rows.size), name, *numbers)

    def products(self, left: Rows, right: Rows, i: Indices, j: Indices, target: Indices, size: int) -> Rows:
        """Return `size` rows, with ``left[i[k]] * right[j[k]]`` added to row ``target[k]``. The indices broadcast."""
        i, j, target = (index.ravel() for index in np.broadcast_arrays(i, j, target))
        is_nonzero = (left.counts[i] > 0) & (right.counts[j] > 0)
        i = i[is_nonzero]
        j = j[is_nonzero]
        target = target[is_nonzero]

        # With a constant factor the result is affine, and needs no kernel.
        if left.is_constant:
            return right.take(j).scale(left.constant_values()[i]).accumulate(target, size)
        if right.is_constant:
            return left.take(i).scale(right.constant_values()[j]).accumulate(target, size)
        call = Call(inputs=left.size + right.size, outputs=size, reads=(i, j + left.size), writes=target)
        return self.call(kernels.Products, stack([left, right]), call)

    def multiply(self, left: Rows, right: Rows) -> Rows:
        """Return the product of each left row with the right row of the same number."""
        index = np.arange(left.size)
        return self.products(left, right, index, index, index, left.size)

    def reduce(self, kernel: type[kernels.Reduction], rows: Rows, groups: Indices, *settings: float) -> Rows:
        """Apply a reduction to the rows listed in each row of `groups`."""
        count, length = groups.shape
        call = Call(inputs=groups.size, outputs=count, writes=np.repeat(np.arange(count), length))
        return self.call(kernel, rows.take(groups.ravel()), call, *settings)
