"""Slacks that are relative to a matrix inequality's Lyapunov matrices.

For ``A'P + PA <= s I``, the slack s helps only where P is small, and a search for feasibility locks up. For
``A'P + PA <= s (P + I)`` it is a shift of the poles, and P stays free to follow the gain. Any symmetric variable
that makes up one factor of a product counts as such a P, at the place where the product enters the matrix.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.solvers import conic
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.marking import BILINEAR
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Slacks, SlackSetting
from scpdecomp.subproblem.surrogates.base import slopes
from scpdecomp.subproblem.surrogates.sandwich import Term, matrix_terms


class _Shift(NamedTuple):
    """`matrix` maps x to the cone's rows of D, the sum of the Lyapunov matrices in their places."""

    entry: int
    rows: Indices
    members: Indices
    matrix: sp.coo_array


def _placed(model: Model, terms: list[Term]) -> sp.coo_array | None:
    found: dict[int, list[sp.sparray]] = {}
    for term in terms:
        if term.site.kind != BILINEAR:
            continue
        places = (term.right.T, term.left) if term.transposed else (term.left, term.right.T)
        for place, slope in zip(places, slopes(model, term.site.expr.args)):
            for k, index in enumerate(model.leaves.x.symmetric()):
                if len(index) == place.shape[1] and slope.nnz and np.isin(slope.indices, index).all() and place.any():
                    scaled = place * np.sqrt(model.variable_units[index.diagonal()])
                    L = sp.csr_array(scaled / np.linalg.norm(scaled, 2))
                    i, j, factor = conic.triangle(len(place))
                    (used,) = np.nonzero(index.ravel() >= 0)
                    expand = sp.csr_array(
                        (np.ones(len(used)), (used, index.ravel()[used])), shape=(index.size, model.n)
                    )
                    rows = sp.kron(L, L, "csr")[i * len(place) + j]
                    found.setdefault(k, []).append(sp.diags_array(factor) @ rows @ expand)
    return sp.coo_array(sum(sum(parts) / len(parts) for parts in found.values())) if found else None


class RelativeSlacks(Slacks):
    """The setting's point fixes the slack's direction, ``D + I``, and the shift that multiplies D's change."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._model, self._shifts = model, []
        terms = dict(matrix_terms(model))
        for owner in model.elastic_owners:
            first = model.first_rows[owner]
            matrix = _placed(model, terms[first]) if model.constraints[owner].is_matrix else None
            if matrix is not None:
                entry = int(np.searchsorted(model.elastic, model.measure.spans[owner].start))
                rows = first + np.arange(matrix.shape[0])
                self._shifts.append(_Shift(entry, rows, model.measure.members[owner][0], matrix))

    def excess(self, point: Point) -> Array:
        """Return the least slack of each elastic violation. It has the sign of the ordinary excess."""
        model, excess = self._model, point.excess[self._model.elastic]
        values = model.measure.tape.values(model.measure.tape.run(model.theta, np.concatenate([point.x, point.y])))
        for entry, _, members, matrix in self._shifts:
            M, D = values[members], self._direction(matrix, point.x, len(members))
            excess[entry] = -linalg.eigh((M + M.T) / 2, D, eigvals_only=True)[0]
        return excess

    @staticmethod
    def _direction(matrix: sp.coo_array, x: Array, side: int) -> Array:
        eigenvalues, vectors = np.linalg.eigh(conic.to_matrix(matrix @ x, side))
        return (vectors * (1 + np.maximum(eigenvalues, 0))) @ vectors.T

    def declare(self, model: Model, layout: Layout) -> None:
        super().declare(model, layout)
        for entry, rows, _, matrix in self._shifts:
            layout.add_entries(rows, np.full(len(rows), self.columns[entry]))
            layout.add_entries(rows[matrix.row], matrix.col)

    def fill(self, model: Model, point: Point, setting: SlackSetting, q: Array, b: Array, cost: float) -> Array:
        values, current = [super().fill(model, point, setting, q, b, cost)], setting.current or point
        excess = self.excess(current)
        for entry, rows, members, matrix in self._shifts:
            i, j, factor = conic.triangle(len(members))
            beyond_identity = self._direction(matrix, current.x, len(members)) - np.eye(len(members))
            b[rows] += excess[entry] * (matrix @ (point.x - current.x))
            values += [-beyond_identity[i, j] * factor, -excess[entry] * matrix.data]
        return join(values, float)
