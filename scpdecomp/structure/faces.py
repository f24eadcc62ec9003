"""The constraints of a slab that are near a point, as smooth scalar functions of its values. These are its faces.

A scalar constraint is one face. A cone gives the face of its tangent plane, and a semidefinite constraint a face for
each entry of the matrix on its near null space. Further faces carry the curvature of cones and the kinks of functions.
"""

import enum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.structure.inspection import Slab
from scpdecomp.subproblem.derivatives import kernels
from scpdecomp.subproblem.derivatives.tape import Stage, Tape
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Pattern

# An argument is at a kink within this share of its size.
_AT_KINK = 1e-5
# The step of the differences that give the normal of an exponential or a power cone.
_STEP = 1e-6
# Inside a cone its shortfall is zero, so those differences are taken this far outside.
_OUTSIDE = 10 * _STEP
# The curvature of a cone is left out if it takes more entries than this.
_MOST_ENTRIES = 5_000_000


class Kind(enum.IntEnum):
    """What a face says of its function.

    BOUND is an inequality on one variable. DIAGONAL and OFF_DIAGONAL make up a matrix that must be negative
    semidefinite. A KINK constrains nothing, but the model is smooth only while it stays as it is. A TANGENT costs its
    square times the multiplier of its parent, which is how a cone's curvature enters.
    """

    EQUALITY = enum.auto()
    INEQUALITY = enum.auto()
    BOUND = enum.auto()
    DIAGONAL = enum.auto()
    OFF_DIAGONAL = enum.auto()
    KINK = enum.auto()
    TANGENT = enum.auto()


class Faces(NamedTuple):
    """Faces with their values and derivatives at one point. Every field has a row for each face."""

    # The derivative: by a slab's values at first, and later by the tree's x.
    slopes: sp.csr_array
    # Positive where the face is violated. An equality is violated by either sign.
    value: Array
    kind: Indices
    # The largest violation that counts as none.
    allowed: Array
    is_convex: Array
    # For a TANGENT, how many rows back its parent stands.
    parent: Indices
    # The side of the matrix that begins at this face, or zero.
    side: Indices

    def violations(self) -> Array:
        """Return each face's violation, which is negative for an inequality with room to spare."""
        return np.where(self.kind == Kind.EQUALITY, np.abs(self.value), self.value)

    def only(self, kept: Array) -> "Faces":
        """Return the faces that a mask selects."""
        return Faces(*(field[kept] for field in self))


# The types of the fields of `Faces` after `slopes`.
_FIELD_TYPES = (float, np.intp, float, bool, np.intp, np.intp)


def stacked(parts: list[Faces]) -> Faces:
    """Return all these faces, one set after another."""
    slopes, *fields = zip(*parts)
    return Faces(sp.vstack(slopes, format="csr"), *map(np.concatenate, fields))


def _has_kink(kernel: kernels.Kernel) -> bool:
    is_absolute = isinstance(kernel, kernels.Elementwise) and kernel.settings[0] == "abs"
    return is_absolute or isinstance(kernel, kernels.Largest | kernels.Norm)


def _kinked_stages(model: Model) -> list[Stage]:
    return [stage for stage in model.measure.tape.stages if stage.varies and _has_kink(stage.kernel)]


def with_kinks(model: Model) -> Tape:
    """Return the measure's tape, with the arguments of the functions that have kinks as further values."""
    if with_kinks not in model.scaled_cache:
        arguments = [stage.gather for stage in _kinked_stages(model)]
        model.scaled_cache[with_kinks] = model.measure.tape.extended(arguments)
    return model.scaled_cache[with_kinks]


class _NearCone(NamedTuple):
    """One cone of one copy, whose boundary is near the point."""

    # The cone's arguments, and as one row where they stand among the slab's values.
    arguments: Array
    cols: Indices
    excess: float
    allowed: float
    is_convex: bool


class FaceFinder:
    """Collects the faces within `nearness` of a slab's points. `values` are those of the tape `with_kinks`."""

    def __init__(self, slab: Slab, values: Array, nearness: float, tol: float) -> None:
        self._slab = slab
        self._values = values
        self._nearness = nearness
        self._allowed = slab.allowed(tol)
        self._is_convex = np.ones(slab.excess.shape[1], bool)
        self._is_convex[slab.model.elastic] = False
        # For each call of `_add`: the rows, columns and values of its slopes, and its other fields.
        self._entries: list[tuple[Indices, Indices, Array]] = []
        self._fields: list[list[Array]] = []
        self._count = 0

    def faces(self, with_curvature: bool) -> Faces:
        """Return the faces, with slopes by the slab's values. Tangents and kinks are there only `with_curvature`."""
        scalar_count = self._slab.model.measure.elementwise
        self._add_scalars()
        is_near = self._slab.excess[:, scalar_count:] > -self._nearness
        for copy, cone in np.argwhere(is_near).tolist():
            self._add_cone(copy, scalar_count + cone, with_curvature)
        if with_curvature:
            self._add_kinks()

        rows, cols, slopes = (np.concatenate(column) for column in zip(*self._entries))
        matrix = Pattern(rows, cols, (self._count, self._values.size)).matrix(slopes)
        fields = [join(pieces, dtype) for pieces, dtype in zip(zip(*self._fields), _FIELD_TYPES)]
        return Faces(matrix, *fields)

    def _add(
        self,
        kind: Indices | Kind,
        cols: Indices,
        slopes: Array,
        value: Array | float = 0.0,
        allowed: Array | float = 0.0,
        is_convex: Array | bool = False,
        parent: Indices | int = 0,
        side: Indices | int = 0,
    ) -> None:
        """Add a face for each row of `slopes`, which are on the values `cols`. All arguments are broadcast."""
        cols, slopes = np.broadcast_arrays(cols, slopes)
        count = len(cols)
        rows = np.repeat(self._count + np.arange(count), cols.shape[1])
        self._entries.append((rows, cols.ravel(), slopes.ravel()))
        fields = (value, kind, allowed, is_convex, parent, side)
        self._fields.append([np.broadcast_to(field, count) for field in fields])
        self._count += count

    def _add_scalars(self) -> None:
        """Add the equalities, and the scalar inequalities that are near."""
        model = self._slab.model
        kinds = np.full(model.measure.elementwise, Kind.INEQUALITY)
        kinds[model.entry_violations[np.isin(model.entry_rows, model.bound_rows)]] = Kind.BOUND
        kinds[model.measure.equalities] = Kind.EQUALITY
        copies, entries = np.nonzero(self._slab.excess[:, : len(kinds)] > -self._nearness)
        # A copy's first value is its objective.
        cols = copies * self._values.shape[1] + 1 + entries
        self._add(
            kinds[entries],
            cols[:, None],
            slopes=np.ones(1),
            value=self._values.ravel()[cols],
            allowed=self._allowed[copies, entries],
            is_convex=self._is_convex[entries],
        )

    def _add_cone(self, copy: int, entry: int, with_curvature: bool) -> None:
        """Add the faces of the cone that has this entry in a copy's `excess`."""
        model = self._slab.model
        owner = model.measure.owner[entry]
        constraint = model.constraints[owner]
        # One constraint can have many cones.
        members = model.measure.members[owner]
        number = entry - model.measure.spans[owner].start
        cone = _NearCone(
            arguments=self._values[copy, members[number]],
            cols=copy * self._values.shape[1] + members[number].reshape(1, -1),
            excess=self._slab.excess[copy, entry],
            allowed=self._allowed[copy, entry],
            is_convex=self._is_convex[entry],
        )
        if constraint.kind == conic.PSD:
            self._add_semidefinite(cone, with_curvature)
        elif constraint.kind == conic.SOC:
            self._add_second_order(cone, with_curvature)
        else:
            # An exponential or a power cone gets its normal by central differences.
            shortfall = constraint.shortfall()
            outside = self._values[copy, members] - _OUTSIDE * constraint.cone().interior()
            steps = _STEP * np.eye(len(cone.arguments))
            differences = [(shortfall(outside + step) - shortfall(outside - step))[number] for step in steps]
            self._add_tangent_plane(cone, np.array(differences) / (2 * _STEP))

    def _add_tangent_plane(self, cone: _NearCone, normal: Array) -> None:
        self._add(Kind.INEQUALITY, cone.cols, normal, cone.excess, cone.allowed, cone.is_convex)

    def _add_second_order(self, cone: _NearCone, with_curvature: bool) -> None:
        """Add ``|u| - t <= 0``. Its Hessian is the projection across u, divided by ``|u|``."""
        u = cone.arguments[1:]
        length = float(np.linalg.norm(u))
        normal = u / (length or 1.0)
        self._add_tangent_plane(cone, np.append(-1.0, normal))
        if with_curvature and len(cone.arguments) ** 2 <= _MOST_ENTRIES:
            across = (np.eye(len(u)) - np.outer(normal, normal)) / np.sqrt(max(length, _AT_KINK))
            self._add(Kind.TANGENT, cone.cols[:, 1:], across, parent=1 + np.arange(len(u)))

    def _add_semidefinite(self, cone: _NearCone, with_curvature: bool) -> None:
        """Add that the matrix stays semidefinite on the eigenvectors whose eigenvalues are near zero."""
        matrix = cone.arguments
        eigenvalues, vectors = np.linalg.eigh(matrix + matrix.T)
        eigenvalues /= 2
        side = int((eigenvalues < self._nearness).sum())
        if not side:
            return
        if side * side * matrix.size > _MOST_ENTRIES:
            # The reduced matrix is too large, so only its diagonal is kept.
            diagonal = np.arange(side)
            slopes = -_entry_slopes(vectors, diagonal, diagonal)
            self._add(Kind.INEQUALITY, cone.cols, slopes, -eigenvalues[:side], cone.allowed, cone.is_convex)
            return

        i, j, factor = conic.triangle(side)
        self._add(
            np.where(i == j, Kind.DIAGONAL, Kind.OFF_DIAGONAL),
            cone.cols,
            slopes=-factor[:, None] * _entry_slopes(vectors, i, j),
            value=np.where(i == j, -eigenvalues[i], 0.0),
            allowed=cone.allowed,
            is_convex=cone.is_convex,
            side=np.where(np.arange(len(i)) == 0, side, 0),
        )

        # To second order, an eigenvalue near zero falls with the square of its coupling to each positive one.
        null, positive = np.nonzero(np.triu(np.ones((side, len(matrix))), 1) * (eigenvalues > _AT_KINK))
        if with_curvature and 0 < len(null) * matrix.size <= _MOST_ENTRIES:
            diagonal_rows = null * (null + 3) // 2
            tangent_rows = len(i) + np.arange(len(null))
            slopes = np.sqrt(2 / eigenvalues[positive])[:, None] * _entry_slopes(vectors, null, positive)
            self._add(Kind.TANGENT, cone.cols, slopes, parent=tangent_rows - diagonal_rows)

    def _add_kinks(self) -> None:
        """Add a face for each argument of an absolute value, a norm or a maximum that is at a kink."""
        model = self._slab.model
        kinked = [stage.kernel for stage in _kinked_stages(model)]
        firsts = model.measure.tape.size + offsets([kernel.inputs for kernel in kinked])
        copies, width = self._values.shape
        for kernel, first in zip(kinked, firsts):
            arguments = self._values[:, first : first + kernel.inputs]
            cols = width * np.arange(copies)[:, None] + first + np.arange(kernel.inputs)
            if isinstance(kernel, kernels.Largest):
                self._add_ties(kernel, arguments, cols)
            else:
                self._add_zeros(kernel, arguments, cols)

    def _add_ties(self, kernel: kernels.Largest, arguments: Array, cols: Indices) -> None:
        """Add the difference between each maximum's first largest argument and any other that ties with it."""
        gaps = np.maximum.reduceat(arguments, kernel.starts, axis=1)[:, kernel.writes] - arguments
        candidates = np.where(gaps == 0, cols, self._values.size)
        leaders = np.minimum.reduceat(candidates, kernel.starts, axis=1)[:, kernel.writes]
        tied = (gaps <= _AT_KINK * kernel.sizes) & (cols != leaders)
        self._add(Kind.KINK, np.column_stack([cols[tied], leaders[tied]]), np.array([1.0, -1.0]))

    def _add_zeros(self, kernel: kernels.Kernel, arguments: Array, cols: Indices) -> None:
        """Add the arguments of each absolute value or norm that vanishes."""
        vanishes = np.abs(arguments) <= _AT_KINK * kernel.sizes
        if isinstance(kernel, kernels.Norm):
            vanishes = np.logical_and.reduceat(vanishes, kernel.starts, axis=1)[:, kernel.writes]
        self._add(Kind.KINK, cols[vanishes][:, None], np.ones(1))


def _entry_slopes(V: Array, i: Indices, j: Indices) -> Array:
    """Return the derivatives of the entries (i, j) of ``V'MV`` by a symmetric M, with a row for each entry."""
    outer = V.T[i, :, None] * V.T[j, None, :]
    return (outer + outer.mT).reshape(len(i), -1) / 2
