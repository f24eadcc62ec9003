"""The derivatives of a whole tree at a point, taken on each rank and gathered on the first."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, join, offsets
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.structure.faces import FaceFinder, Faces, Kind, stacked, with_kinks
from scpdecomp.structure.inspection import Inspection, Slab, slabs_at
from scpdecomp.structure.tree import Tree
from scpdecomp.subproblem.derivatives.tape import Derivatives, Memory
from scpdecomp.subproblem.patterns import Pattern


def _finite(values: Array) -> Array:
    """Return the values with zero in place of any that is not finite."""
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _marks_derivatives(slab: Slab) -> Derivatives:
    """Differentiate a slab's marks, and begin again whenever an outside function shows new nonzeros."""
    while True:
        try:
            return slab.marks.differentiate(slab.marks_work)
        except PatternGrew:
            slab.marks.forget_patterns()
            slab.model.forget_patterns()


class _DifferentiatedSlab:
    """A slab with the Jacobian of its values by the tree's x, through the marks. `size` is the length of x."""

    def __init__(self, slab: Slab, size: int) -> None:
        self.slab = slab
        self.tape = slab.repeated(with_kinks(slab.model))
        self.values = self.tape.values(slab.work).reshape(slab.count, -1)
        self._marks_derivatives = _marks_derivatives(slab)
        self._tape_derivatives = self.tape.differentiate(slab.work)
        self._columns = slab.columns.ravel()

        # The tape's inputs are each copy's variables and marks in turn.
        inputs = np.arange(slab.x.size + slab.y.size).reshape(slab.count, -1)
        variable_inputs = inputs[:, : slab.model.n].ravel()
        self._mark_inputs = inputs[:, slab.model.n :].ravel()
        J = slab.marks.jacobian_pattern
        rows = join([variable_inputs, self._mark_inputs[J.rows]])
        cols = join([self._columns, self._columns[J.cols]])
        slopes = np.append(np.ones(slab.x.size), _finite(self._marks_derivatives.values))
        self._inputs_by_x = Pattern(rows, cols, (inputs.size, size)).matrix(slopes)

        values_by_inputs = self.tape.jacobian_pattern.matrix(_finite(self._tape_derivatives.values))
        self.jacobian = values_by_inputs @ self._inputs_by_x

    def linking(self, row_units: Array) -> sp.csr_array:
        """Return the map from the values to the coupling's rows, which have these units."""
        slab = self.slab
        shape = (len(row_units), self.values.size)
        if slab.node.linking is None:
            return sp.csr_array(shape)
        entries, entry_units = slab.sums
        linking = slab.node.linking.tocoo()
        copy_starts = self.values.shape[1] * np.arange(slab.count)
        rows = np.tile(linking.row, slab.count)
        cols = (copy_starts[:, None] + entries[linking.col]).ravel()
        slopes = np.tile(linking.data * entry_units[linking.col] / row_units[linking.row], slab.count)
        return Pattern(rows, cols, shape).matrix(slopes)

    def objective_weights(self) -> Array:
        """Return the weights on the values that add up to the slab's part of the objective."""
        weights = np.zeros(self.values.shape)
        weights[:, 0] = self.slab.weights
        return weights.ravel()

    def value_changes(self, moved: Slab) -> Array:
        """Return how much the values differ in the same copies at another point."""
        return self.tape.values(moved.work) - self.values.ravel()

    def hessian(self, weights: Array, memory: Memory) -> sp.csr_array:
        """Return the Hessian of ``weights @ values``. `memory` has the curvature that outside functions have shown."""
        slab = self.slab
        tape = self.tape
        size = self._inputs_by_x.shape[1]
        # By the chain rule, the marks' Hessians are weighted by the slopes on the marks.
        input_slopes = tape.jacobian_pattern.transposed_times(_finite(self._tape_derivatives.values), weights)
        mark_weights = input_slopes[self._mark_inputs]
        H = slab.marks.hessian_pattern
        entries = _finite(slab.marks.hessian(slab.marks_work, self._marks_derivatives, mark_weights, memory))
        hessian = Pattern(self._columns[H.rows], self._columns[H.cols], (size, size)).matrix(entries)
        if len(tape.hessian_pattern.rows):
            by_inputs = tape.hessian_pattern.matrix(_finite(tape.hessian(slab.work, self._tape_derivatives, weights)))
            hessian = hessian + self._inputs_by_x.T @ (by_inputs @ self._inputs_by_x)
        return hessian


class _SlabSlopes(NamedTuple):
    """The derivatives by x that a slab sends to the first rank. Those that are not needed are None."""

    faces: Faces
    gradient: sp.csr_array | None
    coupling: sp.csr_array | None


class Linearization:
    """The faces within `nearness` of a point, and `with_curvature` also the gradient and the Lagrangian there.

    Everything here is collective. Only the first rank gets `faces`, the `gradient` and the Hessians.
    The faces are those of each rank's slabs in turn, and then the coupling's rows.
    """

    faces: Faces
    gradient: Array

    def __init__(self, tree: Tree, point: Inspection, nearness: float, tol: float, with_curvature: bool) -> None:
        self.tree = tree
        self.x = point.x
        # With curvature, these have an item for each slab on this rank. The faces' slopes are by its values.
        self._parts: list[_DifferentiatedSlab] = []
        self._face_slopes: list[sp.csr_array] = []
        self._memories: list[Memory] = []
        # The coupling's rows that are faces.
        self._near_rows = np.zeros(0, np.intp)
        if tree.coupling is not None:
            self._near_rows = np.flatnonzero(~tree.coupling.unequal | (point.coupling_residual > -nearness))

        by_rank = tree.ranks.to_leader(
            lambda: [self._linearize(slab, nearness, tol, with_curvature) for slab in slabs_at(tree, point.x)]
        )
        self._faces_per_rank = [sum(len(slopes.faces.value) for slopes in of_rank) for of_rank in by_rank]
        if by_rank:
            faces, gradients, couplings = zip(*(slopes for of_rank in by_rank for slopes in of_rank))
            self.faces = stacked([*faces, *self._coupling_faces(point, couplings)])
            if with_curvature:
                self.gradient = sum(gradients[1:], gradients[0]).toarray().ravel()

    def _linearize(self, slab: Slab, nearness: float, tol: float, with_curvature: bool) -> _SlabSlopes:
        """Differentiate one slab, and keep what its part of the Lagrangian will need."""
        part = _DifferentiatedSlab(slab, self.tree.size)
        faces = FaceFinder(slab, part.values, nearness, tol).faces(with_curvature)
        gradient = None
        if with_curvature:
            self._parts.append(part)
            self._face_slopes.append(faces.slopes)
            self._memories.append({})
            gradient = sp.csr_array(part.objective_weights()[None]) @ part.jacobian
        coupling = None
        if len(self._near_rows):
            coupling = part.linking(self.tree.coupling_units) @ part.jacobian
        return _SlabSlopes(faces._replace(slopes=faces.slopes @ part.jacobian), gradient, coupling)

    def _direct_coupling(self) -> sp.csr_array:
        """Return the scaled coupling's slopes on the variables that enter it directly."""
        tree = self.tree
        assert tree.coupling is not None
        return sp.csr_array(tree.coupling.matrix * tree.units() / tree.coupling_units[:, None])

    def _coupling_faces(self, point: Inspection, through_sums: tuple[sp.csr_array, ...]) -> list[Faces]:
        """Return the coupling's near rows as faces, if there are any. `through_sums` has each slab's slopes."""
        rows = self._near_rows
        if self.tree.coupling is None or not len(rows):
            return []
        faces = Faces(
            slopes=sp.csr_array(sum(through_sums, self._direct_coupling()))[rows],
            value=point.coupling_residual[rows],
            kind=np.where(self.tree.coupling.unequal[rows], Kind.INEQUALITY, Kind.EQUALITY),
            allowed=point.coupling_allowed[rows],
            is_convex=np.ones(len(rows), bool),
            parent=np.zeros(len(rows), np.intp),
            side=np.zeros(len(rows), np.intp),
        )
        return [faces]

    def set_lagrangian(self, multipliers: Array | None, objective_weight: float) -> None:
        """Fix the Lagrangian as the weighted objective, plus the faces times the first rank's multipliers."""
        tree = self.tree
        rank_ends = offsets(self._faces_per_rank)[1:]
        *by_rank, of_near_rows = tree.ranks.lead(lambda: np.split(np.asarray(multipliers), rank_ends))
        of_coupling = np.zeros(len(tree.coupling_units))
        of_coupling[self._near_rows] = of_near_rows
        slab_starts = offsets([slopes.shape[0] for slopes in self._face_slopes])[1:-1]
        by_slab = np.split(by_rank[tree.ranks.rank], slab_starts)

        # The Lagrangian is a weighted sum of each slab's values, plus a linear term from the coupling.
        self._weights: list[Array] = []
        for part, face_slopes, of_slab in zip(self._parts, self._face_slopes, by_slab):
            through_sums = of_coupling @ part.linking(tree.coupling_units) if len(of_coupling) else 0.0
            self._weights.append(objective_weight * part.objective_weights() + of_slab @ face_slopes + through_sums)
        self._linear_term = of_coupling @ self._direct_coupling() if len(of_coupling) else np.zeros(tree.size)

    def lagrangian_change(self, x: Array) -> float:
        """Return how much the Lagrangian differs at another point."""

        def local_change() -> list[float]:
            change = 0.0
            for moved, part, weights in zip(slabs_at(self.tree, x), self._parts, self._weights):
                used = weights != 0
                change += weights[used] @ part.value_changes(moved)[used]
            return [change]

        return float(self.tree.ranks.total(1, local_change)[0] + self._linear_term @ (x - self.x))

    def face_changes(self, x: Array) -> Array | None:
        """Return, on the first rank, how much the faces' values differ at another point."""
        tree = self.tree

        def local_changes() -> list[tuple[Array, Array]]:
            found = []
            for moved, part, face_slopes in zip(slabs_at(tree, x), self._parts, self._face_slopes):
                change = _finite(part.value_changes(moved))
                found.append((face_slopes @ change, part.linking(tree.coupling_units) @ change))
            return found

        by_slab = [changes for of_rank in tree.ranks.to_leader(local_changes) for changes in of_rank]
        if not by_slab:
            return None
        of_faces, through_sums = zip(*by_slab)
        direct = np.zeros(0) if tree.coupling is None else self._direct_coupling() @ (x - self.x)
        of_coupling = sum(through_sums, direct)[self._near_rows]
        return join([*of_faces, of_coupling], float)

    def hessian(self, near: Array | None = None) -> sp.csr_array | None:
        """Return the Lagrangian's Hessian on the first rank, at this point or at one `near` it.

        Outside functions without second derivatives learn their curvature from each such point.
        """

        def local_hessians() -> list[sp.csr_array]:
            parts = self._parts
            if near is not None:
                parts = [_DifferentiatedSlab(slab, self.tree.size) for slab in slabs_at(self.tree, near)]
            return [
                part.hessian(weights, memory) for part, weights, memory in zip(parts, self._weights, self._memories)
            ]

        hessians = [hessian for of_rank in self.tree.ranks.to_leader(local_hessians) for hessian in of_rank]
        return sum(hessians[1:], hessians[0]) if hessians else None

    def unknown_curvature(self) -> int:
        """Return the most inputs of any outside function that has no second derivatives."""
        functions = [function for part in self._parts for function in part.slab.model.outside]
        counts = [int(function.varying.sum()) for function in functions if function.hessian_pattern is None]
        return int(self.tree.ranks.total(1, lambda: [max(counts, default=0)], largest=True)[0])
