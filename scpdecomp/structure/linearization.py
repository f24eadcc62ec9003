"""The derivatives of a whole tree at a point, taken on each rank and gathered on the first."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, join, offsets
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.structure.faces import FaceFinder, Faces, Kind, stacked, with_kinks
from scpdecomp.structure.inspection import Inspection, Slab, slabs_at
from scpdecomp.structure.tree import Tree
from scpdecomp.subproblem.patterns import Pattern


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


class _Differentiated:
    """A slab with the Jacobian of its values by the tree's x, through the marks."""

    def __init__(self, slab: Slab, size: int) -> None:
        self.slab = slab
        self.tape = slab.repeated(with_kinks(slab.model))
        self.values = self.tape.values(slab.work).reshape(slab.count, -1)
        self._of_marks = self._marks_derivatives()
        self._of_tape = self.tape.differentiate(slab.work)
        # The tape reads each copy's variables and marks in turn.
        inputs = np.arange(slab.x.size + slab.y.size).reshape(slab.count, -1)
        self._on_marks = inputs[:, slab.model.n :].ravel()
        self._columns = slab.columns.ravel()
        J = slab.marks.jacobian_pattern
        rows = join([inputs[:, : slab.model.n].ravel(), self._on_marks[J.rows]])
        cols = join([self._columns, self._columns[J.cols]])
        slopes = np.append(np.ones(slab.x.size), _finite(self._of_marks.values))
        self._inputs = Pattern(rows, cols, (inputs.size, size)).matrix(slopes)
        self.jacobian = self.tape.jacobian_pattern.matrix(_finite(self._of_tape.values)) @ self._inputs

    def _marks_derivatives(self) -> Any:
        slab = self.slab
        while True:
            try:
                return slab.marks.differentiate(slab.marks_work)
            except PatternGrew:
                slab.marks.forget_patterns()
                slab.model.forget_patterns()

    def linking(self, units: Array) -> sp.csr_array:
        """Return the map from the values to the coupling's rows, which have these units."""
        slab, width = self.slab, self.values.shape[1]
        if slab.node.linking is None:
            return sp.csr_array((len(units), self.values.size))
        entries, own_units = slab.sums
        linking = slab.node.linking.tocoo()
        cols = (width * np.arange(slab.count)[:, None] + entries[linking.col]).ravel()
        slopes = np.tile(linking.data * own_units[linking.col] / units[linking.row], slab.count)
        return Pattern(np.tile(linking.row, slab.count), cols, (len(units), self.values.size)).matrix(slopes)

    def objective_weights(self) -> Array:
        weights = np.zeros(self.values.shape)
        weights[:, 0] = self.slab.weights
        return weights.ravel()

    def hessian(self, weights: Array, memory: dict[Any, Any]) -> sp.csr_array:
        """Return that of ``weights @ values``. `memory` is what outside functions have shown of their curvature."""
        slab, tape = self.slab, self.tape
        on_marks = tape.jacobian_pattern.transposed_times(_finite(self._of_tape.values), weights)[self._on_marks]
        H, size = slab.marks.hessian_pattern, self._inputs.shape[1]
        values = _finite(slab.marks.hessian(slab.marks_work, self._of_marks, on_marks, memory))
        total = Pattern(self._columns[H.rows], self._columns[H.cols], (size, size)).matrix(values)
        if len(tape.hessian_pattern.rows):
            outer = tape.hessian_pattern.matrix(_finite(tape.hessian(slab.work, self._of_tape, weights)))
            total = total + self._inputs.T @ (outer @ self._inputs)
        return total


class Linearization:
    """Everything here is collective. Only the first rank gets `faces`, the `gradient` and the Hessians.

    The faces are those of each rank's slabs in turn, and then the coupling's rows.
    """

    faces: Faces
    gradient: Array

    def __init__(self, tree: Tree, seen: Inspection, nearness: float, tol: float, with_curvature: bool) -> None:
        self.tree, self.x = tree, seen.x
        self._parts: list[_Differentiated] = []
        self._own_faces: list[sp.csr_array] = []
        self._memories: list[dict[Any, Any]] = []
        self._coupled = np.zeros(0, np.intp)
        if tree.coupling is not None:
            (self._coupled,) = np.nonzero(~tree.coupling.unequal | (seen.residual > -nearness))

        def own() -> list[tuple[Faces, Any, Any]]:
            found = []
            for slab in slabs_at(tree, seen.x):
                part = _Differentiated(slab, tree.size)
                faces = FaceFinder(slab, part.values, nearness, tol).faces(with_curvature)
                if with_curvature:
                    self._parts.append(part)
                    self._own_faces.append(faces.slopes)
                    self._memories.append({})
                coupling = part.linking(tree.coupling_units) @ part.jacobian if len(self._coupled) else None
                gradient = sp.csr_array(part.objective_weights()[None]) @ part.jacobian if with_curvature else None
                found.append((faces._replace(slopes=faces.slopes @ part.jacobian), gradient, coupling))
            return found

        shares = tree.ranks.to_leader(own)
        self._counts = [sum(len(faces.value) for faces, _, _ in share) for share in shares]
        if shares:
            faces, gradients, couplings = zip(*(part for share in shares for part in share))
            self.faces = stacked([*faces, *self._coupling_faces(seen, couplings)])
            if with_curvature:
                self.gradient = sum(gradients[1:], gradients[0]).toarray().ravel()

    def _direct_coupling(self) -> sp.csr_array:
        """Return the scaled coupling's slopes on the variables that enter it directly."""
        tree = self.tree
        assert tree.coupling is not None
        return sp.csr_array(tree.coupling.matrix * tree.units() / tree.coupling_units[:, None])

    def _coupling_faces(self, seen: Inspection, through_sums: tuple[Any, ...]) -> list[Faces]:
        rows = self._coupled
        if self.tree.coupling is None or not len(rows):
            return []
        slopes = sp.csr_array(sum(through_sums, self._direct_coupling()))[rows]
        kinds = np.where(self.tree.coupling.unequal[rows], Kind.INEQUALITY, Kind.EQUALITY)
        none = np.zeros(len(rows), np.intp)
        return [Faces(slopes, seen.residual[rows], kinds, seen.allowed[rows], none == 0, none, none)]

    def weigh(self, multipliers: Array | None, cost: float) -> None:
        """Fix the Lagrangian: `cost` times the objective, plus the faces times the first rank's multipliers."""
        tree, ranks = self.tree, self.tree.ranks
        *shares, coupled = ranks.lead(lambda: np.split(np.asarray(multipliers), offsets(self._counts)[1:]))
        prices = np.zeros(len(tree.coupling_units))
        prices[self._coupled] = coupled
        own = np.split(shares[ranks.rank], offsets([faces.shape[0] for faces in self._own_faces])[1:-1])
        self._weights = [
            cost * part.objective_weights()
            + share @ faces
            + (prices @ part.linking(tree.coupling_units) if len(prices) else 0.0)
            for part, faces, share in zip(self._parts, self._own_faces, own)
        ]
        self._direct = prices @ self._direct_coupling() if len(prices) else np.zeros(tree.size)

    def lagrangian_change(self, x: Array) -> float:
        def own() -> list[float]:
            change = 0.0
            for slab, part, weights in zip(slabs_at(self.tree, x), self._parts, self._weights):
                used = weights != 0
                change += weights[used] @ (part.tape.values(slab.work) - part.values.ravel())[used]
            return [change]

        return float(self.tree.ranks.total(1, own)[0] + self._direct @ (x - self.x))

    def face_changes(self, x: Array) -> Array | None:
        """Return how much the faces' values differ at another point."""
        tree = self.tree

        def own() -> list[tuple[Array, Array]]:
            found = []
            for slab, part, faces in zip(slabs_at(tree, x), self._parts, self._own_faces):
                change = _finite(part.tape.values(slab.work) - part.values.ravel())
                found.append((faces @ change, part.linking(tree.coupling_units) @ change))
            return found

        parts = [part for share in tree.ranks.to_leader(own) for part in share]
        if not parts:
            return None
        changes, through_sums = zip(*parts)
        direct = np.zeros(0) if tree.coupling is None else self._direct_coupling() @ (x - self.x)
        return join([*changes, sum(through_sums, direct)[self._coupled]], float)

    def hessian(self, near: Array | None = None) -> sp.csr_array | None:
        """Return the Lagrangian's. Outside functions learn theirs from each point `near` this one, if they must."""

        def own() -> list[sp.csr_array]:
            parts = self._parts
            if near is not None:
                parts = [_Differentiated(slab, self.tree.size) for slab in slabs_at(self.tree, near)]
            return [
                part.hessian(weights, memory) for part, weights, memory in zip(parts, self._weights, self._memories)
            ]

        parts = [part for share in self.tree.ranks.to_leader(own) for part in share]
        return sum(parts[1:], parts[0]) if parts else None

    def unknown_curvature(self) -> int:
        """Return the most inputs of any outside function that has no second derivatives."""
        functions = [function for part in self._parts for function in part.slab.model.outside]
        counts = [int(function.varying.sum()) for function in functions if function.hessian_pattern is None]
        return int(self.tree.ranks.total(1, lambda: [max(counts, default=0)], largest=True)[0])
