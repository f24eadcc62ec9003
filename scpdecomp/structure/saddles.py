"""Looks for a way down from a point that meets the first-order conditions: from a saddle, or a maximum.

With H the Hessian of the Lagrangian, A the slopes of the constraints nearby and W their stiffness, which is large where
a multiplier holds the point to a constraint, the point is a minimum if ``H + A'WA`` is positive definite. That takes
one factorisation. If it is not, inverse iteration gives a direction of negative curvature, or a flat one along which
higher terms may fall. A direction counts only if a feasible point along it is really better.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.structure.faces import Faces, Kind
from scpdecomp.structure.inspection import Inspection, inspect
from scpdecomp.structure.linearization import Linearization
from scpdecomp.structure.restoration import restored
from scpdecomp.structure.tree import Tree

# A violation has no local minimum if this share of it can be removed nearby.
WORTHWHILE = 0.05

# Constraints count within this distance.
_NEARNESS = 1e-2
# A multiplier costs the square of its constraint's distance over this one, so that distant constraints get none.
_ACTIVE_DISTANCE = 1e-3
# The least cost of a multiplier, which settles those of dependent constraints.
_RIDGE = 1e-8
# The stiffness of an equality, as a multiple of the curvature.
_STIFF = 1e5
# Beside that stiffness, this share of the curvature is lost in rounding.
_NOISE = 1e-8
# An inequality is held as by a spring that reaches its multiplier at this distance, or at its own if that is larger.
_LEAST_DISTANCE = 1e-4
# Rows with more entries would fill the matrix, and get a row of their own in it.
_LONGEST_ROW = 100

# The shift grows by this factor until the matrix is positive definite.
_SHIFT_GROWTH = 4
# Inverse iterations for a direction of negative curvature.
_INVERSE_ITERATIONS = 25
# A flat direction needs fewer, since the least shift sets it far apart from the others.
_FLAT_ITERATIONS = 2
# A flat direction grows by about the shift's reciprocal in an iteration. It must reach this share of that.
_FLAT_GROWTH = 0.1
# A method stops a little short of an inflection. So a curvature below this, in the objective's unit, is flat too.
_NEARLY_FLAT = 0.03
# The inward direction leaves each weak constraint at a random rate in this range, which breaks symmetry.
_INWARD_RATES = (0.5, 1.0)
# The steps that are tried along a direction, as shares of the variables' sizes.
_STEP_LENGTHS = (0.5, 0.1, 0.01)
# Making a trial point feasible is costly, and is done at most this often.
_MOST_RESTORATIONS = 4

# Outside functions show their curvature over probing steps of this length.
_PROBE_LENGTH = 1e-4
# Each probe costs a Jacobian.
_MOST_PROBES = 20
# A probe is quiet if it changes the known curvature by less than this share.
_QUIET_CHANGE = 0.25
# Probing ends after this many quiet probes in a row.
_QUIET_PROBES = 2
# A probe has this much of a random direction, which goes on where the Krylov space ends.
_RANDOM_SHARE = 1e-2


class _StiffenedHessian:
    """Factorises ``H + A'WA + shift I``, and tells whether that is positive definite. W has the `stiffness`."""

    _factor: qdldl.Solver

    def __init__(self, H: sp.csr_array, A: sp.csr_array, stiffness: Array) -> None:
        self._size = H.shape[0]
        rows = sp.csr_array(A * np.sqrt(stiffness)[:, None])
        is_long = (np.diff(A.indptr) > _LONGEST_ROW) & (stiffness > 0)
        self._long_count = int(is_long.sum())
        short_rows = rows[~is_long] if self._long_count else rows
        self._matrix = H + short_rows.T @ short_rows
        if self._long_count:
            # The long rows border the matrix, so that the sum is its Schur complement.
            self._matrix = sp.block_array([[self._matrix, rows[is_long].T], [None, -sp.eye_array(self._long_count)]])
        self._shifted_diagonal = np.append(np.ones(self._size), np.zeros(self._long_count))

    def is_definite(self, shift: float) -> bool:
        """Factorise with this shift, and return whether there is a positive pivot for every variable."""
        matrix = sp.triu(self._matrix + sp.diags_array(shift * self._shifted_diagonal), format="csc")
        try:
            self._factor = qdldl.Solver(matrix, upper=True)
        except (ValueError, RuntimeError):
            return False
        pivots = self._factor.factors()[1]
        return int((pivots > 0).sum()) == self._size

    def solve(self, right: Array) -> Array:
        """Solve with the last factorisation."""
        return self._factor.solve(np.append(right, np.zeros(self._long_count)))[: self._size]


class _UnitFaces(NamedTuple):
    """The faces in relative variables, with slopes `A` of unit length, their `lengths` before that, and multipliers."""

    A: sp.csr_array
    lengths: Array
    multipliers: Array


class _Projection(NamedTuple):
    """Solving with the `matrix` projects a direction into the constraints that hold the point.

    The matrix is ``I + A'WA``, where W has the `stiffness`. It is None if it could not be factorised.
    """

    matrix: _StiffenedHessian | None
    stiffness: Array


def _is_inequality(faces: Faces) -> Array:
    return np.isin(faces.kind, (Kind.INEQUALITY, Kind.BOUND, Kind.DIAGONAL))


def _distances(faces: Faces, lengths: Array) -> Array:
    """Return how far the point is inside each face, whose slopes have these lengths."""
    distances = np.where(_is_inequality(faces), np.maximum(-faces.value, 0) / lengths, 0.0)
    for first in np.flatnonzero(faces.side):
        # An entry off the diagonal is as far as the larger of its eigenvalues, which ends its column.
        for column in range(1, faces.side[first]):
            top = first + column * (column + 1) // 2
            distances[top : top + column] = distances[top + column]
    return distances


def _fit_multipliers(faces: Faces, gradient: Array, sizes: Array, known: Array) -> _UnitFaces:
    """Find the multipliers that best cancel the gradient, by least squares. Nonzeros in `known` stay as they are."""
    slopes = sp.csr_array(faces.slopes * sizes)
    lengths = np.sqrt(slopes.power(2).sum(axis=1))
    free = np.flatnonzero((lengths > 0) & (faces.kind != Kind.TANGENT) & (known == 0))
    lengths[lengths == 0] = 1.0
    A = sp.csr_array(slopes / lengths[:, None])
    multipliers = known * lengths
    if len(free):
        costs = (_distances(faces, lengths)[free] / _ACTIVE_DISTANCE) ** 2 + _RIDGE
        system = sp.block_array([[sp.eye_array(len(sizes)), A[free].T], [None, sp.diags_array(-costs)]], format="csc")
        right = np.append(-(gradient * sizes + multipliers @ A), np.zeros(len(free)))
        multipliers[free] = qdldl.Solver(system, upper=True).solve(right)[len(sizes) :]
    return _UnitFaces(A, lengths, multipliers)


class _Prober:
    """Chooses the Krylov directions along which outside functions are to show their curvature."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._size = size
        self._rng = rng
        self._probes: list[Array] = []
        self._last_hessian = sp.csr_array((size, size))
        self._quiet_probes = 0

    def propose(self, H: sp.csr_array) -> Array | None:
        """Return a direction, given the Hessian as it is now known, or None if the probes have stopped changing it."""
        random = self._rng.standard_normal(self._size) / np.sqrt(self._size)
        last_H = self._last_hessian
        self._last_hessian = H
        if not self._probes:
            return random
        image = H @ self._probes[-1]
        change = np.linalg.norm(image - last_H @ self._probes[-1])
        # A curvature as large as the known one would show, though a random direction has little of it.
        is_quiet = change * np.sqrt(self._size) < _QUIET_CHANGE * np.linalg.norm(image)
        self._quiet_probes = self._quiet_probes + 1 if is_quiet else 0
        if self._quiet_probes == _QUIET_PROBES:
            return None
        return image / (np.linalg.norm(image) or 1.0) + _RANDOM_SHARE * random

    def orthonormalize(self, direction: Array) -> Array | None:
        """Record and return the part of a direction that is new, as a unit vector, or None if there is none."""
        for probe in self._probes:
            direction -= (probe @ direction) * probe
        length = np.linalg.norm(direction)
        if length < 1 / _STIFF:
            return None
        self._probes.append(direction / length)
        return self._probes[-1]


class Escape:
    """One search for a better point near a stationary one. Making it and calling `better` are collective.

    From a feasible point, a better one lowers the objective by `least_gain`. From an infeasible one, it removes a
    worthwhile share of the violation. The first rank does the algebra, in variables that are relative to their sizes.
    """

    def __init__(self, tree: Tree, point: Inspection, least_gain: float, tol: float) -> None:
        self._tree = tree
        self._point = point
        self._tol = tol
        self._least_gain = least_gain if point.is_feasible else WORTHWHILE * point.total_violation
        self._sizes = np.maximum(np.abs(point.x), 1.0)
        self._sizes[tree.held] = 0.0
        self._rng = np.random.default_rng(0)

        self._linear = Linearization(tree, point, _NEARNESS, tol, with_curvature=True)
        tree.ranks.lead(self._find_multipliers)
        multipliers = None
        if tree.ranks.rank == 0:
            multipliers = self._unit_faces.multipliers / self._unit_faces.lengths
        self._linear.set_lagrangian(multipliers, objective_weight=1.0 if point.is_feasible else 0.0)

    def better(self) -> Inspection | None:
        """Return a better point along a direction of negative or no curvature, or None if none is found."""
        tree = self._tree
        hessian = self._hessian()
        directions = tree.ranks.lead(lambda: self._directions(hessian))
        restorations = 0
        for length in _STEP_LENGTHS:
            for direction in directions:
                if restorations == _MOST_RESTORATIONS:
                    return None
                step = length * direction / largest(direction)
                x = self._point.x + self._sizes * step
                if self._curved_change(x, step) < -self._least_gain:
                    restorations += 1
                    trial = inspect(tree, self._along_constraints(x, step), self._tol)
                    trial = restored(tree, trial, self._tol)
                    if self._gain(trial) > self._least_gain:
                        return trial
        return None

    def _find_multipliers(self) -> None:
        """Estimate the multipliers, and the gradient of the Lagrangian that they leave.

        At an infeasible point the objective is the sum of the violations, so a violated face's multiplier is its sign.
        """
        faces = self._linear.faces
        is_feasible = self._point.is_feasible
        is_violated = faces.violations() > max(self._tol, _LEAST_DISTANCE * self._point.violation)
        self._known_multipliers = np.sign(faces.value) * (is_violated & (not is_feasible))
        objective_weight = 1.0 if is_feasible else 0.0
        gradient = objective_weight * self._linear.gradient
        self._unit_faces = _fit_multipliers(faces, gradient, self._sizes, self._known_multipliers)
        residual = gradient * self._sizes + self._unit_faces.multipliers @ self._unit_faces.A
        self._residual = objective_weight * residual

    def _stiffness(self, most: float) -> Array:
        """Return the diagonal of W, which is at most `most`. A violated face holds nothing, and has none."""
        faces = self._linear.faces
        lengths = self._unit_faces.lengths
        forces = np.maximum(self._unit_faces.multipliers, 0)
        distances = _distances(faces, lengths)
        springs = np.minimum(forces / np.maximum(distances, _LEAST_DISTANCE), most)
        rigid = most * (distances <= _LEAST_DISTANCE)
        stiffness = np.where(_is_inequality(faces), springs, rigid)
        tangents = np.flatnonzero(faces.kind == Kind.TANGENT)
        parents = tangents - faces.parent[tangents]
        stiffness[tangents] = np.minimum(forces[parents] / lengths[parents] * lengths[tangents] ** 2, most)
        return np.where(self._known_multipliers == 0, stiffness, 0.0)

    @cached_property
    def _projection(self) -> _Projection:
        size = len(self._sizes)
        most = _STIFF * (largest(self._unit_faces.multipliers) or 1.0)
        stiffness = self._stiffness(most) * (_STIFF**2 / most)
        matrix = _StiffenedHessian(sp.csr_array((size, size)), self._unit_faces.A, stiffness)
        return _Projection(matrix if matrix.is_definite(1.0) else None, stiffness)

    def _relative(self, hessian: sp.csr_array | None) -> sp.csr_array:
        """Return the first rank's Hessian in the relative variables."""
        return sp.csr_array(hessian * self._sizes * self._sizes[:, None])

    def _hessian(self) -> sp.csr_array | None:
        """Return the Lagrangian's Hessian on the first rank, after probing any function without second derivatives."""
        hessian = self._linear.hessian()
        most_probes = min(self._linear.unknown_curvature(), _MOST_PROBES)
        if not most_probes:
            return hessian
        prober = _Prober(self._tree.size, self._rng)
        x = self._point.x
        for _ in range(most_probes):
            direction = self._tree.ranks.lead(partial(self._next_probe, prober, hessian))
            if direction is None:
                break
            x = x + _PROBE_LENGTH * self._sizes * direction / largest(direction)
            hessian = self._linear.hessian(x)
        return hessian

    def _next_probe(self, prober: _Prober, hessian: sp.csr_array | None) -> Array | None:
        """Return the next direction to probe within the constraints, or None if there is no more to learn."""
        direction = prober.propose(self._relative(hessian))
        if direction is None:
            return None
        if self._projection.matrix is not None:
            direction = self._projection.matrix.solve(direction)
        return prober.orthonormalize(direction)

    def _directions(self, hessian: sp.csr_array | None) -> list[Array]:
        """Return the directions that are worth a trial. At a strict minimum there are none."""
        H = self._relative(hessian)
        A = self._unit_faces.A
        curvature = max(largest(H.data), self._least_gain)
        stiffness = self._stiffness(_STIFF * curvature)
        # A variable that is held, or that is only a spare copy of a shared one, has no direction to offer.
        is_spare = self._tree.spread([np.zeros(1)] * len(self._tree.nodes), otherwise=1.0)
        is_idle = is_spare + (self._sizes == 0)
        matrix = _StiffenedHessian(H + sp.diags_array(curvature * is_idle), A, stiffness)

        direction = self._least_curved_direction(matrix, curvature)
        if direction is None:
            return []
        # Constraints without a multiplier allow only one side, as at a start of zero within nonnegative variables.
        is_weak = _is_inequality(self._linear.faces) & (stiffness <= curvature) & (self._known_multipliers == 0)
        rates = is_weak * self._rng.uniform(*_INWARD_RATES, len(is_weak))
        inward = matrix.solve(-rates @ A)
        return [candidate for candidate in (direction, -direction, inward) if largest(candidate) > 0]

    def _least_curved_direction(self, matrix: _StiffenedHessian, curvature: float) -> Array | None:
        """Shift the matrix until it is definite, and find a negative or flat direction by inverse iteration."""
        least_shift = max(self._least_gain, _NOISE * curvature)
        shift = least_shift
        while not matrix.is_definite(shift):
            shift *= _SHIFT_GROWTH
            if shift > _STIFF * curvature:
                return None
        has_negative_curvature = shift > least_shift
        direction = self._rng.standard_normal(len(self._sizes))
        for _ in range(_INVERSE_ITERATIONS if has_negative_curvature else _FLAT_ITERATIONS):
            direction = matrix.solve(direction / np.linalg.norm(direction))
        growth = np.linalg.norm(direction)
        is_flat = growth * least_shift > _FLAT_GROWTH or growth * _NEARLY_FLAT > 1
        return direction if has_negative_curvature or is_flat else None

    def _curved_change(self, x: Array, step: Array) -> float:
        """Return the Lagrangian's change less its linear part, which is only the error of the multipliers."""
        return self._linear.lagrangian_change(x) - self._tree.ranks.lead(lambda: float(self._residual @ step))

    def _along_constraints(self, x: Array, step: Array) -> Array:
        """Return x, which this step led to, with a second-order correction for the constraints that hold the point.

        A straight step would leave a curved obstacle, and lose the gain.
        """
        changes = self._linear.face_changes(x)

        def correction() -> Array:
            assert changes is not None
            matrix, stiffness = self._projection
            if matrix is None:
                return np.zeros(len(step))
            A = self._unit_faces.A
            is_constraint = ~np.isin(self._linear.faces.kind, (Kind.TANGENT, Kind.KINK))
            curved_changes = (changes / self._unit_faces.lengths - A @ step) * is_constraint
            return -matrix.solve((stiffness * curved_changes) @ A)

        return x + self._sizes * self._tree.ranks.lead(correction)

    def _gain(self, trial: Inspection) -> float:
        """Return how much lower the objective is at a trial point, or the violation if the search began infeasible."""
        if not self._point.is_feasible:
            return self._point.total_violation - trial.total_violation
        return self._point.value - trial.value if trial.is_feasible else -np.inf
