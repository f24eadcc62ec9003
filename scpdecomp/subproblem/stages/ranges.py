"""Bounds on the variables of a conic form that follow from its rows, one row at a time.

The cones are relaxed to linear inequalities ``G v <= h``. In each of them, a term is at most h minus the least that
the other terms can be, which bounds its variable.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.patterns import Pattern, Product

# Each round carries bounds one row further. Longer chains are not followed.
_MOST_ROUNDS = 6
# A bound is loosened by this share of the terms that it comes from, to cover their rounding.
_ROUNDING_MARGIN = 1e-9


def _faces(cone: Cone) -> sp.coo_array:
    """Return a matrix F with ``F s >= 0`` for all s in the cone."""
    identity = sp.eye_array(cone.rows, format="csr")
    if cone.kind == conic.ZERO:
        return sp.coo_array(sp.vstack([identity, -identity]))
    if cone.kind == conic.SOC:
        head = identity[np.zeros(cone.rows - 1, np.intp)]
        tail = identity[1:]
        return sp.coo_array(sp.vstack([identity[:1], head + tail, head - tail]))
    return sp.coo_array(identity[np.flatnonzero(cone.interior() > 0)])


def _count_infinite(lower: Array, upper: Array) -> int:
    return int(np.isinf(lower).sum() + np.isinf(upper).sum())


class Ranges:
    """Tightens bounds on v by ``b - A v`` in the cones, for many copies with one pattern of A."""

    def __init__(self, A: Pattern, cones: Sequence[Cone]) -> None:
        faces = {cone: _faces(cone) for cone in set(cones)}
        F = sp.coo_array(sp.block_diag([faces[cone] for cone in cones])) if cones else sp.coo_array((0, 0))
        self._F = Pattern(F.row.astype(np.intp), F.col.astype(np.intp), F.shape)
        self._F_values = F.data
        self._FA = Product(self._F, A)

    def tighten(self, forms: Forms, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return bounds that are at least as tight as those given. All arrays have a row for each copy."""
        G = np.array([self._FA(self._F_values, A) for A in forms.A])
        h = self._F.times_each(np.tile(self._F_values, (len(G), 1)), forms.b)
        lower = lower.copy()
        upper = upper.copy()
        for _ in range(_MOST_ROUNDS):
            infinite_before = _count_infinite(lower, upper)
            self._tighten_once(G, h, lower, upper)
            infinite = _count_infinite(lower, upper)
            if infinite == 0 or infinite == infinite_before:
                break
        return lower, upper

    def _tighten_once(self, G: Array, h: Array, lower: Array, upper: Array) -> None:
        """Go once through the rows of ``G v <= h``, and change the bounds in place."""
        rows, cols, (height, width) = self._FA.pattern
        # The row and the variable of each entry of G, counted through all copies.
        copies = np.arange(len(lower))[:, None]
        row_of_entry = (height * copies + rows).ravel()
        variable_of_entry = width * copies + cols

        def sum_of_others(terms: Array) -> Array:
            row_sums = np.bincount(row_of_entry, terms.ravel(), h.size)
            return row_sums[row_of_entry].reshape(terms.shape) - terms

        least_terms = np.where(G == 0, 0.0, G * np.where(G > 0, lower[:, cols], upper[:, cols]))
        is_unbounded = ~np.isfinite(least_terms)
        least_terms[is_unbounded] = 0
        margins = _ROUNDING_MARGIN * sum_of_others(np.abs(least_terms))
        limits = (h[:, rows] - sum_of_others(least_terms) + margins) / G

        others_are_bounded = sum_of_others(is_unbounded.astype(float)) == 0
        is_upper = others_are_bounded & (G > 0)
        is_lower = others_are_bounded & (G < 0)
        np.minimum.at(upper.reshape(-1), variable_of_entry[is_upper], limits[is_upper])
        np.maximum.at(lower.reshape(-1), variable_of_entry[is_lower], limits[is_lower])
