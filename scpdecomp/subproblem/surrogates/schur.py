"""Psd-convex overestimates in a matrix inequality ``M(x) >= 0``, as borders of its cone.

Products. What the first-order model of M misses is ``-E(d)' S E(d)`` with ``S = diag(I, -I)`` and E linear
in the step d. E has as few rows as possible, so ``P B F C`` costs the size of u, however it was written.
For any T with ``T' S T = S``, let G be the rows of ``T E`` with a plus sign (the convex-concave split) or all
of them (the inner approximation). Then ``[[M_lin, G'], [G, I]] >= 0`` implies ``M >= 0``. T holds the weights.

Inverses. ``Q^-1`` is its first-order model at Q0 plus ``D' Q^-1 D`` with ``D = (Q - Q0) Q0^-1``. On the convex
side that remainder becomes a border with Q on the diagonal, which is exact. On the other side it is dropped.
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
from scpdecomp.subproblem.surrogates.sandwich import Term, as_matrix

# How much of the last step enters the weights, and how far they may move from the identity.
_RATE = 0.3
_LIMIT = 1e4
_RANK_TOLERANCE = 1e-13


def _signed_factor(U: Array, V: Array) -> tuple[Array, Array]:
    """Return E and signs with ``E' diag(signs) E = (U'V + V'U) / 2``, E as thin as possible, plus signs first."""
    u, v = np.linalg.norm(U, axis=1), np.linalg.norm(V, axis=1)
    used = u * v > 0
    if not used.any():
        return U[:0], np.zeros(0)
    balance = np.sqrt(v[used] / u[used])[:, None]
    basis, R = np.linalg.qr(np.vstack([U[used] * balance, V[used] / balance]).T)
    half = R[:, : used.sum()] @ R[:, used.sum() :].T
    eigenvalues, vectors = np.linalg.eigh(half + half.T)
    kept = np.flatnonzero(np.abs(eigenvalues) > _RANK_TOLERANCE * (u @ v))[::-1]
    return (basis @ vectors[:, kept] * np.sqrt(np.abs(eigenvalues[kept]) / 2)).T, np.sign(eigenvalues[kept])


def _position(i: Indices, j: Indices) -> Indices:
    """Return where the entry (i, j), with i <= j, stands among a PSD cone's rows."""
    return j * (j + 1) // 2 + i


class MatrixProducts(Surrogate):
    def __init__(self, model: Model, first_row: int, terms: Sequence[Term], split: bool) -> None:
        self._first_row, self._side = first_row, len(terms[0].left)
        pairs = [self._factors(model, term) for term in terms]
        U, V = (sp.vstack([pair[k] for pair in pairs], "csc") for k in (0, 1))
        used = np.flatnonzero(abs(U).sum(axis=0) + abs(V).sum(axis=0))
        self._E, self._signs = _signed_factor(-U[:, used].toarray(), V[:, used].toarray())
        self._column, self._variable = np.divmod(used, model.n)
        positive = int((self._signs > 0).sum())
        self._count = positive if split or not positive else len(self._signs)

    def _factors(self, model: Model, term: Term) -> tuple[sp.sparray, sp.sparray]:
        """Return ``(L dX)'`` and ``dY R``, each with one column for each column of M and each variable."""
        X, Y = term.site.expr.args
        dX, dY = slopes(model, [X, Y])
        rows, cols = as_matrix(term.site.expr.shape)
        left, right = (term.right.T, term.left.T) if term.transposed else (term.left, term.right)
        if type(term.site.expr).__name__ != "multiply":
            inner = Y.shape[0]
            if X.ndim == 1:  # The result is a row, but counts as a column.
                left, right, rows, cols = right.T, left.T, 1, rows
            dY = dY[np.arange(inner * cols).reshape(cols, inner).T.ravel()]
            U, V = sp.kron(sp.eye_array(inner), left) @ dX, sp.kron(sp.eye_array(inner), right.T) @ dY
        else:
            # An elementwise product is a sum over its entries; the factorisation finds any common factor.
            inner, shape = rows * cols, term.site.expr.shape
            j, i = np.divmod(np.arange(inner), rows)
            dX, dY = (
                d[np.broadcast_to(np.arange(e.size).reshape(e.shape, order="F"), shape).ravel(order="F")]
                for d, e in ((dX, X), (dY, Y))
            )
            U = sp.block_diag([left[:, [k]] for k in i]) @ dX
            V = sp.block_diag([right.T[:, [k]] for k in j]) @ dY
        return tuple(sp.coo_array(part).reshape(inner, self._side * model.n) for part in (U, V))

    def declare(self, model: Model, layout: Layout) -> None:
        side, rows = layout.border(self._first_row, self._count)
        new = side + np.arange(self._count)
        self._diagonal = rows[_position(new, new)]
        layout.add_entries(rows[_position(self._column, new[:, None])].ravel(), np.tile(self._variable, self._count))

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        b[self._diagonal] = 1.0
        return -np.sqrt(2) * (setting[: self._count] @ self._E).ravel()

    def published_weights(self) -> Array:
        return np.eye(len(self._signs))

    def adapt(self, weights: Array, d: Array, z: Array) -> Array:
        """Move T towards the one that makes the overestimate of this step smallest, as priced by z."""
        rank, side = len(self._signs), self._side
        price = conic.to_matrix(z[self._first_row : self._first_row + side * (side + 1) // 2], side)
        step = weights @ (self._E * d[self._variable]) @ np.eye(side)[self._column]
        prices, directions = np.linalg.eigh(price)
        step = step @ directions * np.sqrt(np.maximum(prices, 0))
        used = step @ step.T
        if not np.trace(used) > 0:
            return weights
        root = np.linalg.cholesky((1 - _RATE) * np.eye(rank) + _RATE * rank * used / np.trace(used))
        eigenvalues, vectors = np.linalg.eigh(root.T * self._signs @ root)
        adapted = (np.sqrt(np.abs(eigenvalues))[:, None] * np.linalg.solve(root.T, vectors).T)[::-1] @ weights
        return adapted if np.abs(adapted).max() < _LIMIT else weights


class MatrixInverses(Surrogate):
    """The convex side of one inverse in one matrix inequality."""

    def __init__(self, model: Model, first_row: int, site: Site, terms: Sequence[Term]) -> None:
        self._first_row, self._entries = first_row, model.entries(site)
        self._n, self._side = site.expr.shape[0], len(terms[0].left)
        # The inverse is scaled by congruence with these roots, and so Q is by their reciprocals.
        self._roots = roots = np.sqrt(model.mark_units[self._entries][:: self._n + 1])[:, None]
        U = np.array([(roots * term.left.T).ravel() for term in terms])
        V = np.array([(roots * term.right).ravel() for term in terms])
        E, signs = _signed_factor(-U, V)
        self._outer = E[signs > 0].reshape(-1, self._n, self._side)
        self._count = len(self._outer)
        self._dQ = sp.coo_array(slopes(model, site.expr.args)[0])
        self._dQ.data *= (roots * roots.T).ravel()[self._dQ.row]

    def declare(self, model: Model, layout: Layout) -> None:
        j, i = np.divmod(self._dQ.row, self._n)
        self._i, self._j, self._upper = i, j, i <= j
        self._blocks = []
        for _ in range(self._count):
            side, rows = layout.border(self._first_row, self._n)
            border = rows[_position(np.arange(self._side), side + i[:, None])]
            layout.add_entries(border.ravel(), np.repeat(self._dQ.col, self._side))
            layout.add_entries(rows[_position(side + i, side + j)[self._upper]], self._dQ.col[self._upper])
            a, c, _ = conic.triangle(self._n)
            self._blocks.append(rows[_position(side + a, side + c)])

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        inverse = (point.y * model.mark_units)[self._entries].reshape(self._n, self._n) / (self._roots * self._roots.T)
        a, c, factor = conic.triangle(self._n)
        diagonal = (-self._dQ.data * np.where(self._i == self._j, 1.0, np.sqrt(2)))[self._upper]
        values = []
        for outer, block in zip(self._outer, self._blocks):
            b[block] = np.linalg.inv(inverse)[a, c] * factor
            values += [(-np.sqrt(2) * self._dQ.data[:, None] * (inverse @ outer)[self._j]).ravel(), diagonal]
        return join(values, float)
