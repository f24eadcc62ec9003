"""Looks for a way down from a point that meets the first-order conditions: from a saddle, or a maximum.

With H the Hessian of the Lagrangian, A the slopes of the constraints nearby and W their stiffness, which is large where
a multiplier holds the point to a constraint, the point is a minimum if ``H + A'WA`` is positive definite. That takes
one factorisation. If it is not, inverse iteration gives a direction of negative curvature, or a flat one along which
higher terms may fall. A direction counts only if a feasible point along it is really better.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.structure.faces import Faces, Kind
from scpdecomp.structure.inspection import Inspection, inspect
from scpdecomp.structure.linearization import Linearization
from scpdecomp.structure.restoration import restored
from scpdecomp.structure.tree import Tree

# Constraints count within this distance. A multiplier costs the square of its distance over the second number.
_NEARNESS, _ACTIVE = 1e-2, 1e-3
# The stiffness of an equality beside the curvature, and the curvature beside it that is lost in rounding.
_STIFF, _NOISE = 1e5, 1e-8
# An inequality is held as by a spring that reaches its multiplier at this distance, or at its own.
_LEAST_DISTANCE = 1e-4
# Rows with more entries would fill the matrix, and get a row of their own in it.
_LONGEST_ROW = 100
_INVERSE_ITERATIONS = 25
# Steps along a direction, as shares of the variables' sizes, and how many are made feasible.
_LENGTHS, _MOST_RESTORED = (0.5, 0.1, 0.01), 4
# Outside functions show their curvature over steps of this length, of which there are at most so many.
_PROBE, _MOST_PROBES = 1e-4, 20
# They end when so many in a row have changed the curvature by less than this share.
_QUIET_PROBES, _NEWS = 2, 0.25
# A violation has no local minimum if this share of it can be removed nearby.
WORTHWHILE = 0.05


class _Stiffened:
    """Factorises ``H + A'WA + shift I``, and tells whether that is positive definite."""

    def __init__(self, H: sp.csr_array, A: sp.csr_array, stiffness: Array) -> None:
        self._size = H.shape[0]
        is_long = (np.diff(A.indptr) > _LONGEST_ROW) & (stiffness > 0)
        rows = sp.csr_array(A * np.sqrt(stiffness)[:, None])
        short, self._long = rows[~is_long] if is_long.any() else rows, int(is_long.sum())
        self._matrix = H + short.T @ short
        if self._long:
            self._matrix = sp.block_array([[self._matrix, rows[is_long].T], [None, -sp.eye_array(self._long)]])
        self._shifted = np.append(np.ones(self._size), np.zeros(self._long))
        self._factor: Any = None

    def is_definite(self, shift: float) -> bool:
        matrix = sp.triu(self._matrix + sp.diags_array(shift * self._shifted), format="csc")
        try:
            self._factor = qdldl.Solver(matrix, upper=True)
        except (ValueError, RuntimeError):
            return False
        return int((self._factor.factors()[1] > 0).sum()) == self._size

    def solve(self, right: Array) -> Array:
        return self._factor.solve(np.append(right, np.zeros(self._long)))[: self._size]


class _Held(NamedTuple):
    """The faces with unit slopes in relative variables, their `lengths` before that, and their multipliers."""

    A: sp.csr_array
    lengths: Array
    multipliers: Array


def _is_inequality(faces: Faces) -> Array:
    return np.isin(faces.kind, (Kind.INEQUALITY, Kind.BOUND, Kind.DIAGONAL))


def _distances(faces: Faces, lengths: Array) -> Array:
    distances = np.where(_is_inequality(faces), np.maximum(-faces.value, 0) / lengths, 0.0)
    for first in np.flatnonzero(faces.side):
        # An entry off the diagonal is as far as the larger of its eigenvalues, which ends its column.
        for column in range(1, faces.side[first]):
            top = first + column * (column + 1) // 2
            distances[top : top + column] = distances[top + column]
    return distances


def _least_squares(faces: Faces, gradient: Array, sizes: Array, given: Array) -> _Held:
    """Return the multipliers that best cancel the gradient. Those in `given` that are not zero stay as they are."""
    slopes = sp.csr_array(faces.slopes * sizes)
    lengths = np.sqrt(slopes.power(2).sum(axis=1))
    (free,) = np.nonzero((lengths > 0) & (faces.kind != Kind.TANGENT) & (given == 0))
    lengths[lengths == 0] = 1.0
    A = sp.csr_array(slopes / lengths[:, None])
    multipliers = given * lengths
    if len(free):
        costs = (_distances(faces, lengths)[free] / _ACTIVE) ** 2 + _NOISE
        system = sp.block_array([[sp.eye_array(len(sizes)), A[free].T], [None, sp.diags_array(-costs)]], format="csc")
        right = np.append(-(gradient * sizes + multipliers @ A), np.zeros(len(free)))
        multipliers[free] = qdldl.Solver(system, upper=True).solve(right)[len(sizes) :]
    return _Held(A, lengths, multipliers)


def _stiffness(faces: Faces, held: _Held, given: Array, most: float) -> Array:
    pulls = np.maximum(held.multipliers, 0)
    distances = _distances(faces, held.lengths)
    springs = np.minimum(pulls / np.maximum(distances, _LEAST_DISTANCE), most)
    stiffness = np.where(_is_inequality(faces), springs, most * (distances <= _LEAST_DISTANCE))
    (tangents,) = np.nonzero(faces.kind == Kind.TANGENT)
    parents = tangents - faces.parent[tangents]
    stiffness[tangents] = np.minimum(pulls[parents] / held.lengths[parents] * held.lengths[tangents] ** 2, most)
    return np.where(given == 0, stiffness, 0.0)


class Escape:
    """One search at one point. A better point must gain `least_gain`, or else a share of the violation.

    The first rank does the algebra, in variables that are relative to their sizes. `better` is collective.
    """

    def __init__(self, tree: Tree, seen: Inspection, least_gain: float, tol: float) -> None:
        self._tree, self._seen, self._tol = tree, seen, tol
        self._least_gain = least_gain if seen.is_feasible else WORTHWHILE * seen.total
        self._sizes = np.maximum(np.abs(seen.x), 1.0)
        self._sizes[tree.held] = 0.0
        self._rng = np.random.default_rng(0)
        self._probes: list[Array] = []
        self._learnt = sp.csr_array((tree.size, tree.size))
        self._quiet = 0
        self._linear = Linearization(tree, seen, _NEARNESS, tol, with_curvature=True)
        tree.ranks.lead(self._find_multipliers)
        multipliers = None if tree.ranks.rank else self._held.multipliers / self._held.lengths
        self._linear.weigh(multipliers, cost=float(seen.is_feasible))

    def _find_multipliers(self) -> None:
        """At an infeasible point the objective is the sum of the violations, whose multipliers are thus known."""
        faces, is_feasible = self._linear.faces, self._seen.is_feasible
        missed = np.where(faces.kind == Kind.EQUALITY, np.abs(faces.value), faces.value)
        self._given = np.sign(faces.value) * (missed > max(self._tol, _LEAST_DISTANCE * self._seen.violation))
        self._given *= not is_feasible
        gradient = self._linear.gradient * is_feasible
        self._held = _least_squares(faces, gradient, self._sizes, self._given)
        self._residual = (gradient * self._sizes + self._held.multipliers @ self._held.A) * is_feasible

    def better(self) -> Inspection | None:
        hessian = self._hessian()
        directions = self._tree.ranks.lead(lambda: list(self._directions(hessian)))
        restorations = 0
        for length in _LENGTHS:
            for direction in directions:
                step = length * direction / largest(direction)
                x = self._seen.x + self._sizes * step
                if restorations < _MOST_RESTORED and self._curved_change(x, step) < -self._least_gain:
                    restorations += 1
                    trial = restored(self._tree, inspect(self._tree, self._bent(x, step), self._tol), self._tol)
                    if self._gain(trial) > self._least_gain:
                        return trial
        return None

    def _curved_change(self, x: Array, step: Array) -> float:
        """Return the Lagrangian's change less its linear part, which is only the error of the multipliers."""
        return self._linear.lagrangian_change(x) - self._tree.ranks.lead(lambda: float(self._residual @ step))

    def _bent(self, x: Array, step: Array) -> Array:
        """Follow the constraints that hold the point. A straight step would leave an obstacle, and lose the gain."""
        changes = self._linear.face_changes(x)

        def correction() -> Array:
            assert changes is not None
            faces, held = self._linear.faces, self._held
            is_constraint = ~np.isin(faces.kind, (Kind.TANGENT, Kind.KINK))
            curved = (changes / held.lengths - held.A @ step) * is_constraint
            projection, stiffness = self._projection
            return -projection.solve((stiffness * curved) @ held.A) if projection else np.zeros(len(step))

        return x + self._sizes * self._tree.ranks.lead(correction)

    @cached_property
    def _projection(self) -> tuple[_Stiffened | None, Array]:
        """What projects a direction into the constraints that hold the point, and their stiffness in it."""
        count, most = len(self._sizes), _STIFF * (largest(self._held.multipliers) or 1.0)
        stiffness = _stiffness(self._linear.faces, self._held, self._given, most) * (_STIFF**2 / most)
        matrix = _Stiffened(sp.csr_array((count, count)), self._held.A, stiffness)
        return matrix if matrix.is_definite(1.0) else None, stiffness

    def _gain(self, trial: Inspection) -> float:
        if not self._seen.is_feasible:
            return self._seen.total - trial.total
        return self._seen.value - trial.value if trial.is_feasible else -np.inf

    def _relative(self, hessian: sp.csr_array | None) -> sp.csr_array:
        return sp.csr_array(hessian * self._sizes * self._sizes[:, None])

    def _hessian(self) -> sp.csr_array | None:
        """Functions without second derivatives are probed along Krylov directions within the constraints."""
        linear, ranks, x = self._linear, self._tree.ranks, self._seen.x
        hessian, count = linear.hessian(), min(linear.unknown_curvature(), _MOST_PROBES)
        if not count:
            return hessian
        for _ in range(count):
            direction = ranks.lead(lambda: self._next_probe(hessian))  # noqa: B023
            if direction is None:
                break
            x = x + _PROBE * self._sizes * direction / largest(direction)
            hessian = linear.hessian(x)
        return hessian

    def _next_probe(self, hessian: sp.csr_array | None) -> Array | None:
        direction = self._rng.standard_normal(len(self._sizes)) / np.sqrt(len(self._sizes))
        before, self._learnt = self._learnt, self._relative(hessian)
        if self._probes:
            image = self._learnt @ self._probes[-1]
            news = np.linalg.norm(image - before @ self._probes[-1])
            # A curvature as large as the known one would show, though a random direction has little of it.
            self._quiet = self._quiet + 1 if news * np.sqrt(len(image)) < _NEWS * np.linalg.norm(image) else 0
            if self._quiet == _QUIET_PROBES:
                return None
            # A little of the random direction goes on where the Krylov space ends.
            direction = image / (np.linalg.norm(image) or 1.0) + 1e-2 * direction
        if projection := self._projection[0]:
            direction = projection.solve(direction)
        for probe in self._probes:
            direction -= (probe @ direction) * probe
        length = np.linalg.norm(direction)
        if length < 1 / _STIFF:
            return None
        self._probes.append(direction / length)
        return self._probes[-1]

    def _directions(self, hessian: sp.csr_array | None) -> Iterator[Array]:
        faces, H, A = self._linear.faces, self._relative(hessian), self._held.A
        curvature = max(largest(H.data), self._least_gain)
        shift = least = max(self._least_gain, _NOISE * curvature)
        stiffness = _stiffness(faces, self._held, self._given, _STIFF * curvature)
        # A variable that is held, or that is only a spare copy of a shared one, has no direction to offer.
        is_idle = self._tree.spread([np.zeros(1)] * len(self._tree.nodes), 1.0) + (self._sizes == 0)
        matrix = _Stiffened(H + sp.diags_array(curvature * is_idle), A, stiffness)
        while not matrix.is_definite(shift):
            shift *= 4
            if shift > _STIFF * curvature:
                return
        direction = self._rng.standard_normal(len(self._sizes))
        for _ in range(_INVERSE_ITERATIONS if shift > least else 2):
            direction = matrix.solve(direction / np.linalg.norm(direction))
        # With no negative curvature, only a flat direction grows by about the shift's reciprocal.
        if shift == least and not np.linalg.norm(direction) * least > 0.1:
            return
        # Constraints without a multiplier allow only one side, as at a start of zero within nonnegative variables.
        is_weak = _is_inequality(faces) & (stiffness <= curvature) & (self._given == 0)
        inward = matrix.solve(-(is_weak * self._rng.uniform(0.5, 1.0, len(is_weak))) @ A)
        yield from (own for own in (direction, -direction, inward) if largest(own) > 0)
