"""The constraints of a slab that are near a point, as smooth scalar functions of its values."""

import enum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.structure.inspection import Slab, allowance
from scpdecomp.subproblem.derivatives import kernels
from scpdecomp.subproblem.derivatives.tape import Stage, Tape
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Pattern

# An argument is at a kink within this share of its size.
_AT_KINK = 1e-5
# The step of the differences that give the normal of an exponential or a power cone.
_STEP = 1e-6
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
    """A row for each face. `slopes` is its derivative: by a slab's values at first, and later by the tree's x.

    `value` is positive where it is violated. `parent` is the distance back to the face that a TANGENT belongs to, and
    `side` is that of the matrix which begins at this face, or zero.
    """

    slopes: sp.csr_array
    value: Array
    kind: Indices
    allowed: Array
    is_convex: Array
    parent: Indices
    side: Indices


def stacked(parts: list[Faces]) -> Faces:
    columns = list(zip(*parts))
    return Faces(sp.vstack(columns[0], format="csr"), *map(np.concatenate, columns[1:]))


def _kinked(model: Model) -> list[Stage]:
    def has_kink(kernel: kernels.Kernel) -> bool:
        is_absolute = isinstance(kernel, kernels.Elementwise) and kernel.settings[0] == "abs"
        return is_absolute or isinstance(kernel, kernels.Largest | kernels.Norm)

    return [stage for stage in model.measure.tape.stages if stage.varies and has_kink(stage.kernel)]


def with_kinks(model: Model) -> Tape:
    """Return the measure's tape, with the arguments of the functions that have kinks as further values."""
    if with_kinks not in model.scaled_cache:
        model.scaled_cache[with_kinks] = model.measure.tape.extended([stage.gather for stage in _kinked(model)])
    return model.scaled_cache[with_kinks]


class FaceFinder:
    """Collects the faces within `nearness` of a slab's points. `values` are those of the tape `with_kinks`."""

    def __init__(self, slab: Slab, values: Array, nearness: float, tol: float) -> None:
        self._slab, self._values, self._nearness = slab, values, nearness
        self._allowed = allowance(*slab.allowed, tol)
        self._is_convex = np.ones(slab.excess.shape[1], bool)
        self._is_convex[slab.model.elastic] = False
        self._entries: list[tuple[Indices, Indices, Array]] = []
        self._fields: list[list[Array]] = []
        self._count = 0

    def _add(self, cols: Indices, slopes: Array, *fields: Array | float) -> None:
        """Each face has a row of `slopes` on the values `cols`. The fields are those of `Faces`, as far as given."""
        cols, slopes = np.broadcast_arrays(cols, slopes)
        count = len(cols)
        rows = np.repeat(self._count + np.arange(count), cols.shape[1])
        self._entries.append((rows, cols.ravel(), slopes.ravel()))
        complete = [*fields, *[0] * (len(Faces._fields) - 1 - len(fields))]
        self._fields.append([np.broadcast_to(field, count) for field in complete])
        self._count += count

    def faces(self, with_curvature: bool) -> Faces:
        slab, measure = self._slab, self._slab.model.measure
        self._add_scalars()
        near = slab.excess[:, measure.elementwise :] > -self._nearness
        for copy, violation in np.argwhere(near).tolist():
            self._add_cone(copy, measure.elementwise + violation, with_curvature)
        if with_curvature:
            self._add_kinks()
        rows, cols, slopes = (np.concatenate(column) for column in zip(*self._entries))
        matrix = Pattern(rows, cols, (self._count, self._values.size)).matrix(slopes)
        types = (float, np.intp, float, bool, np.intp, np.intp)
        return Faces(matrix, *(join(column, kind) for column, kind in zip(zip(*self._fields), types)))

    def _add_scalars(self) -> None:
        slab, model = self._slab, self._slab.model
        kinds = np.full(model.measure.elementwise, Kind.INEQUALITY)
        kinds[model.entry_violations[np.isin(model.entry_rows, model.bound_rows)]] = Kind.BOUND
        kinds[model.measure.equalities] = Kind.EQUALITY
        copies, entries = np.nonzero(slab.excess[:, : len(kinds)] > -self._nearness)
        cols = copies * self._values.shape[1] + 1 + entries
        value = self._values.ravel()[cols]
        self._add(
            cols[:, None], np.ones(1), value, kinds[entries], self._allowed[copies, entries], self._is_convex[entries]
        )

    def _add_cone(self, copy: int, violation: int, with_curvature: bool) -> None:
        model = self._slab.model
        owner = model.measure.owner[violation]
        stated, number = model.constraints[owner], violation - model.measure.spans[owner].start
        members = model.measure.members[owner]
        v, cols = self._values[copy, members[number]], copy * self._values.shape[1] + members[number].reshape(1, -1)
        judged = self._allowed[copy, violation], self._is_convex[violation]
        excess = self._slab.excess[copy, violation]
        if stated.kind == conic.PSD:
            self._add_matrix(cols, v, judged, with_curvature)
        elif stated.kind == conic.SOC:
            length = float(np.linalg.norm(v[1:]))
            normal = v[1:] / (length or 1.0)
            self._add(cols, np.append(-1.0, normal), excess, Kind.INEQUALITY, *judged)
            if with_curvature and len(v) ** 2 <= _MOST_ENTRIES:
                across = (np.eye(len(normal)) - np.outer(normal, normal)) / np.sqrt(max(length, _AT_KINK))
                self._add(cols[:, 1:], across, 0.0, Kind.TANGENT, 0.0, False, 1 + np.arange(len(normal)))
        else:
            shortfall, all_cones = stated.shortfall(), self._values[copy, members]
            # Inside the cone the shortfall is zero, so it is differentiated a little outside.
            outside = all_cones - 10 * _STEP * stated.cone().interior()
            normal = [(shortfall(outside + e) - shortfall(outside - e))[number] for e in _STEP * np.eye(len(v))]
            self._add(cols, np.array(normal) / (2 * _STEP), excess, Kind.INEQUALITY, *judged)

    def _add_matrix(self, cols: Indices, matrix: Array, judged: tuple[float, bool], with_curvature: bool) -> None:
        """To first order, the matrix must stay semidefinite on the eigenvectors whose eigenvalues are near zero."""
        eigenvalues, vectors = np.linalg.eigh(matrix + matrix.T)
        eigenvalues /= 2
        side = int((eigenvalues < self._nearness).sum())

        def products(i: Indices, j: Indices) -> Array:
            outer = vectors.T[i, :, None] * vectors.T[j, None, :]
            return (outer + outer.mT).reshape(len(i), -1) / 2

        if not side:
            return
        if side * side * matrix.size > _MOST_ENTRIES:
            each = np.arange(side)
            self._add(cols, -products(each, each), -eigenvalues[:side], Kind.INEQUALITY, *judged)
            return
        i, j, factor = conic.triangle(side)
        value = np.where(i == j, -eigenvalues[i], 0.0)
        kinds = np.where(i == j, Kind.DIAGONAL, Kind.OFF_DIAGONAL)
        self._add(cols, -factor[:, None] * products(i, j), value, kinds, *judged, 0, side * (np.arange(len(i)) == 0))
        null, other = np.nonzero(np.triu(np.ones((side, len(matrix))), 1) * (eigenvalues > _AT_KINK))
        if with_curvature and 0 < len(null) * matrix.size <= _MOST_ENTRIES:
            parents = len(i) + np.arange(len(null)) - null * (null + 3) // 2
            slopes = np.sqrt(2 / eigenvalues[other])[:, None] * products(null, other)
            self._add(cols, slopes, 0.0, Kind.TANGENT, 0.0, False, parents)

    def _add_kinks(self) -> None:
        model, values = self._slab.model, self._values
        stages = _kinked(model)
        firsts = model.measure.tape.size + offsets([stage.kernel.inputs for stage in stages])
        for (kernel, *_), first in zip(stages, firsts):
            u = values[:, first : first + kernel.inputs]
            cols = values.shape[1] * np.arange(len(u))[:, None] + first + np.arange(kernel.inputs)
            if isinstance(kernel, kernels.Largest):
                gaps = np.maximum.reduceat(u, kernel.starts, axis=1)[:, kernel.writes] - u
                leaders = np.minimum.reduceat(np.where(gaps == 0, cols, values.size), kernel.starts, axis=1)
                leaders = leaders[:, kernel.writes]
                tied = (gaps <= _AT_KINK * kernel.sizes) & (cols != leaders)
                self._add(np.column_stack([cols[tied], leaders[tied]]), np.array([1.0, -1.0]), 0.0, Kind.KINK)
                continue
            vanishes = np.abs(u) <= _AT_KINK * kernel.sizes
            if isinstance(kernel, kernels.Norm):
                vanishes = np.logical_and.reduceat(vanishes, kernel.starts, axis=1)[:, kernel.writes]
            self._add(cols[vanishes][:, None], np.ones(1), 0.0, Kind.KINK)
