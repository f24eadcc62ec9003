"""Slacks that are relative to a matrix inequality's Lyapunov matrices.

For ``A'P + PA <= s I``, the slack s helps only where P is small, and a search for feasibility locks up. For
``A'P + PA <= s (P + I)`` it is a shift of the poles, and P stays free to follow the gain. Any symmetric variable
that makes up one factor of a product counts as such a P, at the place where the product enters the matrix.
"""

from collections.abc import Iterator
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


class _RelativeCone(NamedTuple):
    """A matrix inequality whose slack is relative to D, the sum of its Lyapunov matrices in their places."""

    # Its position among the elastic violations.
    violation: int
    # Its rows in the subproblem, and where its matrix stands among the values of the measure's tape.
    rows: Indices
    members: Indices
    # Maps x to D, written as the cone's rows.
    D_map: sp.coo_array

    def direction(self, x: Array) -> Array:
        """Return ``D + I`` at x, with the negative eigenvalues of D taken as zero."""
        D = conic.to_matrix(self.D_map @ x, len(self.members))
        eigenvalues, vectors = np.linalg.eigh(D)
        return (vectors * (1 + np.maximum(eigenvalues, 0))) @ vectors.T


class RelativeSlacks(Slacks):
    """Slacks that enter a matrix inequality as ``s (D + I)``, where it has Lyapunov matrices.

    That product is linearized at the setting's `current` point, which fixes the slack's direction ``D + I`` and
    the value of s that multiplies D's change.
    """

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._model = model
        self._cones: list[_RelativeCone] = []
        terms_by_row = dict(matrix_terms(model))
        for owner in model.elastic_owners:
            if not model.constraints[owner].is_matrix:
                continue
            first_row = model.first_rows[owner]
            D_map = _lyapunov_map(model, terms_by_row[first_row])
            if D_map is None:
                continue
            cone = _RelativeCone(
                violation=int(np.searchsorted(model.elastic, model.measure.spans[owner].start)),
                rows=first_row + np.arange(D_map.shape[0]),
                members=model.measure.members[owner][0],
                D_map=D_map,
            )
            self._cones.append(cone)

    def excess(self, point: Point) -> Array:
        """Return the least slack of each elastic violation. It has the sign of the ordinary excess."""
        model = self._model
        tape = model.measure.tape
        values = tape.values(tape.run(model.theta, np.concatenate([point.x, point.y])))
        excess = point.excess[model.elastic]
        for cone in self._cones:
            M = values[cone.members]
            eigenvalues = linalg.eigh((M + M.T) / 2, cone.direction(point.x), eigvals_only=True)
            excess[cone.violation] = -eigenvalues[0]
        return excess

    def declare(self, model: Model, layout: Layout) -> None:
        super().declare(model, layout)
        for cone in self._cones:
            layout.add_entries(cone.rows, np.full(len(cone.rows), self.columns[cone.violation]))
            layout.add_entries(cone.rows[cone.D_map.row], cone.D_map.col)

    def fill(self, model: Model, point: Point, setting: SlackSetting, q: Array, b: Array, cost: float) -> Array:
        values = [super().fill(model, point, setting, q, b, cost)]
        current = point if setting.current is None else setting.current
        excess = self.excess(current)
        for cone in self._cones:
            side = len(cone.members)
            i, j, factor = conic.triangle(side)
            # The ordinary slack already supplies the identity.
            D = cone.direction(current.x) - np.eye(side)
            values.append(-D[i, j] * factor)

            current_slack = excess[cone.violation]
            values.append(-current_slack * cone.D_map.data)
            b[cone.rows] += current_slack * (cone.D_map @ (point.x - current.x))
        return join(values, float)


def _lyapunov_map(model: Model, terms: list[Term]) -> sp.coo_array | None:
    """Return the map from x to D for one matrix inequality, or None if it has no Lyapunov matrix."""
    symmetric_variables = model.leaves.x.symmetric()
    maps_by_variable: dict[int, list[sp.sparray]] = {}
    for place, jacobian in _factors(model, terms):
        if not jacobian.nnz or not place.any():
            continue
        for k, index in enumerate(symmetric_variables):
            makes_up_factor = len(index) == place.shape[1] and np.isin(jacobian.indices, index).all()
            if makes_up_factor:
                maps_by_variable.setdefault(k, []).append(_congruence_map(model, place, index))
    if not maps_by_variable:
        return None
    # A variable that appears in several places counts once, by its mean.
    means = [sum(maps) / len(maps) for maps in maps_by_variable.values()]
    return sp.coo_array(sum(means))


def _factors(model: Model, terms: list[Term]) -> Iterator[tuple[Array, sp.csr_array]]:
    """Yield, for each factor of each product, the matrix that places it in the inequality, and its Jacobian."""
    for term in terms:
        if term.site.kind == BILINEAR:
            places = (term.right.T, term.left) if term.transposed else (term.left, term.right.T)
            yield from zip(places, slopes(model, term.site.expr.args))


def _congruence_map(model: Model, place: Array, index: Indices) -> sp.sparray:
    """Return the map from x to the cone's rows of ``L P L'``.

    P is the symmetric variable whose entries stand at `index`, and L is `place` in P's units, scaled to norm one.
    """
    scaled = place * np.sqrt(model.variable_units[index.diagonal()])
    L = sp.csr_array(scaled / np.linalg.norm(scaled, 2))

    columns = index.ravel()
    entries = np.flatnonzero(columns >= 0)
    x_to_P = sp.csr_array((np.ones(len(entries)), (entries, columns[entries])), shape=(index.size, model.n))

    side = len(place)
    i, j, factor = conic.triangle(side)
    P_to_triangle = sp.kron(L, L, "csr")[i * side + j]
    return sp.diags_array(factor) @ P_to_triangle @ x_to_P
