"""The kinds of constraint: how each is stated to CVXPY, how far a point misses it, and its dual variables."""

from collections.abc import Callable
from typing import Any, NamedTuple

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

_CONES = {
    kinds.SOC: conic.SOC,
    kinds.PSD: conic.PSD,
    kinds.ExpCone: conic.EXP,
    kinds.PowCone3D: conic.POWER,
    kinds.PowConeND: conic.POWER_ND,
}


class Stated(NamedTuple):
    """A constraint by its kind of cone. Elementwise kinds read ``args[0] == 0`` and ``args[0] <= 0``."""

    source: cp.Constraint
    kind: str
    args: list[cp.Expression]

    @property
    def is_matrix(self) -> bool:
        return self.kind == conic.PSD and self.args[0].ndim == 2

    @property
    def is_elementwise(self) -> bool:
        return self.kind in (conic.ZERO, conic.NONNEG)

    def is_dcp(self) -> bool:
        # A concave bound on a norm is kept exact, but CVXPY's rules ask for an affine one.
        return all(arg.is_convex() if self.kind == conic.NONNEG else arg.is_affine() for arg in self.args)

    def sides(self) -> list[int]:
        return {conic.NONNEG: [1], conic.SOC: [-1, 0]}.get(self.kind, [0] * len(self.args))

    def restate(self, args: list[cp.Expression]) -> cp.Constraint:
        """Return a new CVXPY constraint of this kind on other arguments, with the exponents that it now has."""
        if self.is_elementwise:
            return kinds.Zero(args[0]) if self.kind == conic.ZERO else kinds.NonNeg(-args[0])
        alpha = setting_of(self.source)
        if alpha is None:
            return copy_with(self.source, args)
        try:
            return copy_with(self.source, args, cp.Constant(evaluate(alpha)))
        except ValueError as error:
            raise ModelError(f"A {type(self.source).__name__} has the exponent {describe(alpha)}. {error}") from error

    def members(self) -> Indices:
        """Return, for each cone, where its entries stand among those of all the arguments."""
        first, index = 0, []
        for arg in self.args:
            index.append(first + positions(arg.shape))
            first += arg.size
        if self.kind == conic.PSD:
            side = index[0].shape[-1]
            return index[0].reshape(-1, side, side, order="F")
        if self.kind in (conic.SOC, conic.POWER_ND) and self.source.axis == 0:
            index = [part.T for part in index]
        count = min(arg.size for arg in self.args)
        return np.hstack([part.reshape(count, -1, order="F") for part in index]) if count else np.zeros((0, 1), int)

    def cone(self) -> Cone:
        """Return one of its cones."""
        return Cone(self.kind, self.members().shape[1])

    def shortfall(self) -> Callable[[Array], Array]:
        """Return the function from `members` to how far each cone must be shifted along its interior."""
        if self.kind == conic.SOC:
            return lambda v: np.sqrt(np.einsum("ij,ij->i", v[:, 1:], v[:, 1:])) - v[:, 0]
        if self.kind == conic.PSD:
            return _eigenvalue_shortfall
        direction = self.cone().interior()
        if self.kind == conic.EXP:
            return lambda v: _bisect(_in_exponential_cone, v, direction)
        alpha = dense(evaluate(self.source.alpha))
        if self.kind == conic.POWER:
            alpha = np.column_stack([flat(alpha), 1 - flat(alpha)])
        elif self.source.axis == 0:
            alpha = alpha.T
        return lambda v: _bisect(lambda w: np.prod(w[:, :-1] ** alpha, axis=1) >= abs(w[:, -1]), v, direction, True)

    def dual_layout(self, first: int) -> list[tuple[Indices, Any]]:
        """Return, for each dual variable, the rows of the compiled form that hold it, and their factor."""
        members = self.members()
        row = np.empty(sum(arg.size for arg in self.args), np.intp)
        factor: Any = 1.0
        if self.kind == conic.PSD:
            i, j, scale = conic.triangle(members.shape[1])
            factor = np.empty(len(row))
            for entries in (members[:, i, j], members[:, j, i]):
                row[entries] = first + np.arange(entries.size).reshape(entries.shape)
                factor[entries] = 1 / scale
            factor = factor.reshape(self.args[0].shape, order="F")
        else:
            row[members] = first + np.arange(members.size).reshape(members.shape)
        pieces = np.split(row, np.cumsum([arg.size for arg in self.args[:-1]], dtype=int))
        return [(piece.reshape(arg.shape, order="F"), factor) for piece, arg in zip(pieces, self.args)]


def state(constraint: cp.Constraint) -> Stated:
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return Stated(constraint, conic.ZERO, [constraint.expr])
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return Stated(constraint, conic.NONNEG, [constraint.expr])
    if isinstance(constraint, kinds.NonNeg):
        return Stated(constraint, conic.NONNEG, [-constraint.expr])
    if isinstance(constraint, kinds.SOC | kinds.PowConeND) and any(arg.ndim > 2 for arg in constraint.args):
        raise ModelError(f"A {type(constraint).__name__} on more than two axes is not supported. Reshape to a matrix.")
    if type(constraint) in _CONES:
        return Stated(constraint, _CONES[type(constraint)], list(constraint.args))
    raise ModelError(f"The {type(constraint).__name__} constraint {describe(constraint)} is not supported.")


def _eigenvalue_shortfall(matrices: Array) -> Array:
    if not np.isfinite(matrices).all():
        return np.full(len(matrices), np.nan)
    return np.linalg.eigvalsh(matrices + matrices.swapaxes(1, 2))[:, 0] / -2


def _in_exponential_cone(v: Array) -> Array:
    x, y, z = v.T
    return (y > 0) & (z > 0) & (x <= y * np.log(z / y))


def _bisect(inside: Callable[[Array], Array], v: Array, direction: Array, orthant: bool = False) -> Array:
    low = np.maximum(-v[:, :-1].min(axis=1), 0) if orthant else np.zeros(len(v))
    high = np.where(inside(v + low[:, None] * direction), low, 2 * np.abs(v).sum(axis=1))
    for _ in range(60 if (high > low).any() else 0):
        middle = (low + high) / 2
        holds = inside(v + middle[:, None] * direction)
        low, high = np.where(holds, low, middle), np.where(holds, middle, high)
    return high
