"""The kinds of constraint: how each is stated to CVXPY, which entries form its cones, and where its duals lie."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds

from scpdecomp.arrays import Array, Indices, dense, flat, positions
from scpdecomp.errors import ModelError
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.copying import copy_with, setting_of
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.shortfall import (
    exponential_shortfall,
    power_shortfall,
    second_order_shortfall,
    semidefinite_shortfall,
)

# The side on which an expression counts. `marking` explains them.
CONVEX_SIDE = 1
CONCAVE_SIDE = -1
AFFINE_SIDE = 0

_CONE_KINDS = {
    kinds.SOC: conic.SOC,
    kinds.PSD: conic.PSD,
    kinds.ExpCone: conic.EXP,
    kinds.PowCone3D: conic.POWER,
    kinds.PowConeND: conic.POWER_ND,
}


class Stated(NamedTuple):
    """A constraint as a kind of cone and its arguments. `source` is the CVXPY constraint that it came from.

    The elementwise kinds read ``args[0] == 0`` and ``args[0] <= 0``.
    """

    source: cp.Constraint
    kind: str
    args: list[cp.Expression]

    @property
    def is_matrix(self) -> bool:
        """Whether this is one matrix inequality, and not a stack of them."""
        return self.kind == conic.PSD and self.args[0].ndim == 2

    @property
    def is_elementwise(self) -> bool:
        return self.kind in (conic.ZERO, conic.NONNEG)

    def is_dcp(self) -> bool:
        """Whether CVXPY's rules accept the constraint as convex."""
        if self.kind == conic.NONNEG:
            return all(arg.is_convex() for arg in self.args)
        # A concave bound on a norm is kept exact, but CVXPY's rules ask for an affine one.
        return all(arg.is_affine() for arg in self.args)

    def sides(self) -> list[int]:
        """Return the curvature that each argument may have while the constraint stays convex."""
        if self.kind == conic.NONNEG:
            return [CONVEX_SIDE]
        if self.kind == conic.SOC:
            return [CONCAVE_SIDE, AFFINE_SIDE]
        return [AFFINE_SIDE] * len(self.args)

    def restate(self, args: list[cp.Expression]) -> cp.Constraint:
        """Return a new CVXPY constraint of this kind on other arguments, with the exponents that it now has."""
        if self.kind == conic.ZERO:
            return kinds.Zero(args[0])
        if self.kind == conic.NONNEG:
            return kinds.NonNeg(-args[0])
        alpha = setting_of(self.source)
        if alpha is None:
            return copy_with(self.source, args)
        try:
            return copy_with(self.source, args, cp.Constant(evaluate(alpha)))
        except ValueError as error:
            raise ModelError(f"A {type(self.source).__name__} has the exponent {describe(alpha)}. {error}") from error

    def members(self) -> Indices:
        """Return, for each cone, where its entries stand among those of all the arguments.

        The first axis counts the cones. A semidefinite cone's entries are a matrix, and any other's a row.
        """
        arg_positions = []
        start = 0
        for arg in self.args:
            arg_positions.append(start + positions(arg.shape))
            start += arg.size

        if self.kind == conic.PSD:
            side = arg_positions[0].shape[-1]
            return arg_positions[0].reshape(-1, side, side, order="F")
        if self.kind in (conic.SOC, conic.POWER_ND) and self.source.axis == 0:
            arg_positions = [index.T for index in arg_positions]
        cone_count = min(arg.size for arg in self.args)
        if cone_count == 0:
            return np.zeros((0, 1), int)
        return np.hstack([index.reshape(cone_count, -1, order="F") for index in arg_positions])

    def cone(self) -> Cone:
        """Return one of the constraint's cones, which all have the same kind and size."""
        return Cone(self.kind, self.members().shape[1])

    def shortfall(self) -> Callable[[Array], Array]:
        """Return the function from the values of `members` to how far each cone is missed."""
        if self.kind == conic.SOC:
            return second_order_shortfall
        if self.kind == conic.PSD:
            return semidefinite_shortfall
        direction = self.cone().interior()
        if self.kind == conic.EXP:
            return partial(exponential_shortfall, direction=direction)
        return partial(power_shortfall, direction=direction, alpha=self._exponents())

    def _exponents(self) -> Array:
        """Return the exponents of a power cone constraint, with a row for each cone."""
        alpha = dense(evaluate(self.source.alpha))
        if self.kind == conic.POWER:
            return np.column_stack([flat(alpha), 1 - flat(alpha)])
        return alpha.T if self.source.axis == 0 else alpha

    def dual_layout(self, first: int) -> list[tuple[Indices, Array | float]]:
        """Return, for each dual variable, the rows of the compiled form that hold it, and their factor.

        `first` is the constraint's first row.
        """
        members = self.members()
        sizes = [arg.size for arg in self.args]
        rows = np.empty(sum(sizes), np.intp)
        factor: Array | float = 1.0
        if self.kind == conic.PSD:
            i, j, triangle_factor = conic.triangle(members.shape[1])
            factors = np.empty(len(rows))
            for triangle in (members[:, i, j], members[:, j, i]):
                rows[triangle] = first + np.arange(triangle.size).reshape(triangle.shape)
                factors[triangle] = 1 / triangle_factor
            factor = factors.reshape(self.args[0].shape, order="F")
        else:
            rows[members] = first + np.arange(members.size).reshape(members.shape)
        rows_by_arg = np.split(rows, np.cumsum(sizes[:-1], dtype=int))
        return [(arg_rows.reshape(arg.shape, order="F"), factor) for arg_rows, arg in zip(rows_by_arg, self.args)]


def state(constraint: cp.Constraint) -> Stated:
    """Return a CVXPY constraint as a kind of cone and its arguments. Raise `ModelError` if it is not supported."""
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return Stated(constraint, conic.ZERO, [constraint.expr])
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return Stated(constraint, conic.NONNEG, [constraint.expr])
    if isinstance(constraint, kinds.NonNeg):
        return Stated(constraint, conic.NONNEG, [-constraint.expr])
    if isinstance(constraint, kinds.SOC | kinds.PowConeND) and any(arg.ndim > 2 for arg in constraint.args):
        raise ModelError(f"A {type(constraint).__name__} on more than two axes is not supported. Reshape to a matrix.")
    if type(constraint) in _CONE_KINDS:
        return Stated(constraint, _CONE_KINDS[type(constraint)], list(constraint.args))
    raise ModelError(f"The {type(constraint).__name__} constraint {describe(constraint)} is not supported.")
