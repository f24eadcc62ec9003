"""A psd-convex overestimate of an inverse in a matrix inequality, as borders of its cone.

``Q^-1`` is its first-order model at Q0 plus ``D' Q^-1 D`` with ``D = (Q - Q0) Q0^-1``. It enters the inequality
as a sum of terms ``-W' Q^-1 W``, on the convex side, and ``+W' Q^-1 W``. By the Schur complement, the remainder of a
convex term is exactly a border ``D W`` with Q on the diagonal. The remainder of any other term is dropped.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.solvers import conic
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.marking import Site
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.surrogates.base import Surrogate, slopes
from scpdecomp.subproblem.surrogates.borders import OFF_DIAGONAL, signed_factor, triangle_position
from scpdecomp.subproblem.surrogates.sandwich import Term


class MatrixInverses(Surrogate):
    """The convex side of one inverse, in the matrix inequality that begins at `first_row`. It has no weights."""

    def __init__(self, model: Model, first_row: int, site: Site, terms: Sequence[Term]) -> None:
        self._first_row = first_row
        self._entries = model.entries(site)
        self._Q_side = site.expr.shape[0]
        self._M_side = len(terms[0].left)

        # The inverse is scaled by congruence with the roots of its diagonal's units, and so Q is by their reciprocals.
        roots = np.sqrt(model.mark_units[self._entries][:: self._Q_side + 1])[:, None]
        self._inverse_units = roots * roots.T

        U = np.array([(roots * term.left.T).ravel() for term in terms])
        V = np.array([(roots * term.right).ravel() for term in terms])
        E, signs = signed_factor(-U, V)
        self._convex_factors = E[signs > 0].reshape(-1, self._Q_side, self._M_side)

        self._dQ = sp.coo_array(slopes(model, site.expr.args)[0])
        self._dQ.data *= self._inverse_units.ravel()[self._dQ.row]
        # The entry (i, j) of Q that each nonzero of its slope belongs to.
        self._j, self._i = np.divmod(self._dQ.row, self._Q_side)
        self._is_upper = self._i <= self._j

    def declare(self, model: Model, layout: Layout) -> None:
        self._Q_rows = [self._declare_border(layout) for _ in self._convex_factors]

    def _declare_border(self, layout: Layout) -> Indices:
        """Claim the entries of ``D W`` and of Q in one border, and return the rows of Q's upper triangle."""
        old_side, cone_rows = layout.border(self._first_row, self._Q_side)
        i = old_side + self._i
        j = old_side + self._j
        in_border = cone_rows[triangle_position(np.arange(self._M_side), i[:, None])]
        layout.add_entries(in_border.ravel(), np.repeat(self._dQ.col, self._M_side))
        in_Q = cone_rows[triangle_position(i, j)[self._is_upper]]
        layout.add_entries(in_Q, self._dQ.col[self._is_upper])
        rows, cols, _ = conic.triangle(self._Q_side)
        return cone_rows[triangle_position(old_side + rows, old_side + cols)]

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        stated_inverse = (point.y * model.mark_units)[self._entries].reshape(self._Q_side, self._Q_side)
        inverse = stated_inverse / self._inverse_units
        rows, cols, triangle_factors = conic.triangle(self._Q_side)
        in_Q = (-self._dQ.data * np.where(self._i == self._j, 1.0, OFF_DIAGONAL))[self._is_upper]
        values = []
        for W, Q_rows in zip(self._convex_factors, self._Q_rows):
            b[Q_rows] = np.linalg.inv(inverse)[rows, cols] * triangle_factors
            in_border = -OFF_DIAGONAL * self._dQ.data[:, None] * (inverse @ W)[self._j]
            values += [in_border.ravel(), in_Q]
        return join(values, float)
