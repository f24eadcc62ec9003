"""Overestimates of single entries: the first-order model plus a sum of squares of the step."""

import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Pattern


class Squares:
    """Adds ``side * e`` to some entries of the marks y, each with a new variable ``e >= |g|^2``.

    Row k of ``G d`` belongs to the g of entry ``entry_of_row[k]``, where d is the step. The side is that of the entry's
    site, and its sign makes the sum an overestimate or an underestimate.
    """

    def __init__(self, model: Model, G: Pattern, entry_of_row: Indices) -> None:
        self._G = G
        self._sides = np.repeat([float(site.side) for site in model.sites], np.diff(model.site_starts))
        self._entries, self._cone_of_row, self._lengths = np.unique(
            entry_of_row, return_inverse=True, return_counts=True
        )

    def declare(self, model: Model, layout: Layout) -> None:
        """Claim a column and a second-order cone for each e."""
        self._e_columns = layout.add_columns(len(self._entries))
        self._declare_uses(model, layout)
        self._declare_cones(layout)

    def _declare_uses(self, model: Model, layout: Layout) -> None:
        """Let each e enter the rows in which its entry of y stands."""
        A = model.form.A
        e_column = np.full(A.shape[1], -1)
        e_column[model.n + self._entries] = self._e_columns
        self._uses = np.flatnonzero(e_column[A.cols] >= 0)
        layout.add_entries(A.rows[self._uses], e_column[A.cols[self._uses]])

    def _declare_cones(self, layout: Layout) -> None:
        """State ``e >= |g|^2`` as the cone ``e + 1 >= |(e - 1, 2 g)|``."""
        cone_sizes = self._lengths + 2
        rows = layout.add_cones([Cone(conic.SOC, int(size)) for size in cone_sizes])
        self._heads = rows[offsets(cone_sizes)[:-1]]
        e_rows = join([self._heads, self._heads + 1])
        g_rows = np.empty(len(self._cone_of_row), np.intp)
        g_rows[np.argsort(self._cone_of_row, kind="stable")] = np.setdiff1d(rows, e_rows)
        layout.add_entries(e_rows, np.tile(self._e_columns, 2))
        layout.add_entries(g_rows[self._G.rows], self._G.cols)

    def fill(self, model: Model, G: Array, q: Array, b: Array, cost: float) -> Array:
        """Write into q and b, and return the values of the claimed entries for these values of G."""
        q[self._e_columns] = cost * model.numbers.q[model.n + self._entries] * self._sides[self._entries]
        b[self._heads] = 1.0
        b[self._heads + 1] = -1.0
        used_entries = model.form.A.cols[self._uses] - model.n
        e_in_uses = model.numbers.A[self._uses] * self._sides[used_entries]
        e_in_cones = -np.ones(2 * len(self._e_columns))
        return np.concatenate([e_in_uses, e_in_cones, -2 * G])
