"""Overestimates of single entries: the first-order model plus a sum of squares of the step."""

import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Pattern


class Squares:
    """Adds ``side * e`` to some entries of y, with ``e >= |G d|^2`` over the rows of G that each owns.

    The caller gives G's pattern, the entry of y that owns each of its rows, and each entry's side.
    """

    def __init__(self, G: Pattern, owner: Indices, sides: Array) -> None:
        self._G, self._sides = G, sides
        self._entries, self._owner, self._counts = np.unique(owner, return_inverse=True, return_counts=True)

    def declare(self, model: Model, layout: Layout) -> None:
        A = model.form.A
        self._cols = layout.add_columns(len(self._entries))
        column = np.full(A.shape[1], -1)
        column[model.n + self._entries] = self._cols
        (self._in_A,) = np.nonzero(column[A.cols] >= 0)
        layout.add_entries(A.rows[self._in_A], column[A.cols[self._in_A]])

        # e >= |g|^2 is the cone e + 1 >= |(e - 1, 2 g)|.
        rows = layout.add_cones([Cone(conic.SOC, int(count) + 2) for count in self._counts])
        self._heads = rows[offsets(self._counts + 2)[:-1]]
        tails = np.empty(len(self._owner), np.intp)
        tails[np.argsort(self._owner, kind="stable")] = np.setdiff1d(rows, [self._heads, self._heads + 1])
        layout.add_entries(join([self._heads, self._heads + 1]), np.tile(self._cols, 2))
        layout.add_entries(tails[self._G.rows], self._G.cols)

    def fill(self, model: Model, G: Array, q: Array, b: Array, cost: float) -> Array:
        q[self._cols] = cost * model.numbers.q[model.n + self._entries] * self._sides[self._entries]
        b[self._heads], b[self._heads + 1] = 1.0, -1.0
        in_A = model.numbers.A[self._in_A] * self._sides[model.form.A.cols[self._in_A] - model.n]
        return np.concatenate([in_A, -np.ones(2 * len(self._cols)), -2 * G])


def sides_of(model: Model) -> Array:
    return np.repeat([float(site.side) for site in model.sites], np.diff(model.site_starts))
