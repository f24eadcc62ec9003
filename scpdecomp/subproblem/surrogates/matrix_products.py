"""A psd-convex overestimate of the products in a matrix inequality ``M(x) >= 0``, as a border of its cone.

What the first-order model of M misses is ``-E(d)' S E(d)`` with ``S = diag(I, -I)`` and E linear in the step d.
E has as few rows as possible, so ``P B F C`` costs the size of u, however it was written.
For any T with ``T' S T = S``, let G be the rows of ``T E`` with a plus sign (the convex-concave split) or all
of them (the inner approximation). By the Schur complement, ``[[M_lin, G'], [G, I]] >= 0`` then implies ``M >= 0``.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, positions
from scpdecomp.solvers import conic
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.surrogates.base import Surrogate, slopes
from scpdecomp.subproblem.surrogates.borders import OFF_DIAGONAL, signed_factor, triangle_position
from scpdecomp.subproblem.surrogates.sandwich import Term, as_matrix

# How much of the last step enters the weights.
_ADAPTATION_RATE = 0.3
# Weights with an entry beyond this are refused, which keeps the subproblem well scaled.
_WEIGHT_LIMIT = 1e4


class MatrixProducts(Surrogate):
    """The products among the terms of the matrix inequality that begins at `first_row`. The weights are T.

    With `split` it uses the convex-concave split, and otherwise the inner approximation.
    """

    def __init__(self, model: Model, first_row: int, terms: Sequence[Term], split: bool) -> None:
        self._first_row = first_row
        self._side = len(terms[0].left)

        factors = [_remainder_factors(model, term, self._side) for term in terms]
        U = sp.vstack([U_of_term for U_of_term, _ in factors], "csc")
        V = sp.vstack([V_of_term for _, V_of_term in factors], "csc")
        used = np.flatnonzero(abs(U).sum(axis=0) + abs(V).sum(axis=0))
        # Column k of this matrix is the slope of column ``columns[k]`` of E(d) by the variable ``variables[k]``.
        self._E, self._signs = signed_factor(-U[:, used].toarray(), V[:, used].toarray())
        self._columns, self._variables = np.divmod(used, model.n)

        plus_signs = int((self._signs > 0).sum())
        self._border_rows = plus_signs if split or not plus_signs else len(self._signs)

    def declare(self, model: Model, layout: Layout) -> None:
        old_side, cone_rows = layout.border(self._first_row, self._border_rows)
        border = old_side + np.arange(self._border_rows)
        self._identity_rows = cone_rows[triangle_position(border, border)]
        G_rows = cone_rows[triangle_position(self._columns, border[:, None])]
        layout.add_entries(G_rows.ravel(), np.tile(self._variables, self._border_rows))

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        b[self._identity_rows] = 1.0
        G = setting[: self._border_rows] @ self._E
        return -OFF_DIAGONAL * G.ravel()

    def published_weights(self) -> Array:
        return np.eye(len(self._signs))

    def adapt(self, weights: Array, d: Array, z: Array) -> Array:
        """Move T towards the one that makes the overestimate of this step smallest, as weighted by the multiplier."""
        gram = self._gram_of_step(weights, d, z)
        trace = np.trace(gram)
        if not trace > 0:
            return weights
        rank = len(self._signs)
        blend = (1 - _ADAPTATION_RATE) * np.eye(rank) + _ADAPTATION_RATE * rank * gram / trace

        # The change of T that makes the blend diagonal and keeps S, with the plus signs first.
        root = np.linalg.cholesky(blend)
        eigenvalues, vectors = np.linalg.eigh(root.T * self._signs @ root)
        change = np.sqrt(np.abs(eigenvalues))[:, None] * np.linalg.solve(root.T, vectors).T
        adapted = change[::-1] @ weights
        return adapted if np.abs(adapted).max() < _WEIGHT_LIMIT else weights

    def _gram_of_step(self, T: Array, d: Array, z: Array) -> Array:
        """Return ``T E(d) Z E(d)' T'``, where Z is the positive part of the inequality's multiplier."""
        side = self._side
        Z = conic.to_matrix(z[self._first_row : self._first_row + side * (side + 1) // 2], side)
        step = T @ (self._E * d[self._variables]) @ np.eye(side)[self._columns]
        eigenvalues, vectors = np.linalg.eigh(Z)
        weighted_step = step @ vectors * np.sqrt(np.maximum(eigenvalues, 0))
        return weighted_step @ weighted_step.T


def _remainder_factors(model: Model, term: Term, side: int) -> tuple[sp.coo_array, sp.coo_array]:
    """Return the slopes of ``U = (L dX)'`` and ``V = dY R``, where ``U'V`` is the remainder of the term ``L X Y R``.

    Both have a column for each pair of a column of M and a variable.
    """
    if term.transposed:
        term = term.transpose()
    is_elementwise = type(term.site.expr).__name__ == "multiply"
    U, V = _elementwise_factors(model, term) if is_elementwise else _matmul_factors(model, term)
    shape = U.shape[0] // side, side * model.n
    return sp.coo_array(U).reshape(shape), sp.coo_array(V).reshape(shape)


def _matmul_factors(model: Model, term: Term) -> tuple[sp.sparray, sp.sparray]:
    """Return the Jacobians of U and V, row by row, for a matrix product."""
    X, Y = term.site.expr.args
    dX, dY = slopes(model, [X, Y])
    inner = Y.shape[0]
    rows, cols = as_matrix(term.site.expr.shape)
    if X.ndim == 1:
        # The result is a row, but counts as a column.
        term = term.transpose()
        cols = rows
    dY_by_rows = dY[positions((inner, cols)).ravel()]
    identity = sp.eye_array(inner)
    return sp.kron(identity, term.left) @ dX, sp.kron(identity, term.right.T) @ dY_by_rows


def _elementwise_factors(model: Model, term: Term) -> tuple[sp.sparray, sp.sparray]:
    """Return the Jacobians of U and V, row by row, for an elementwise product.

    That is a sum of one product for each entry. `signed_factor` later finds any factor that they have in common.
    """
    X, Y = term.site.expr.args
    dX, dY = slopes(model, [X, Y])
    shape = term.site.expr.shape
    dX = dX[np.broadcast_to(positions(X.shape), shape).ravel(order="F")]
    dY = dY[np.broadcast_to(positions(Y.shape), shape).ravel(order="F")]
    rows, cols = as_matrix(shape)
    col_of_entry, row_of_entry = np.divmod(np.arange(rows * cols), rows)
    U = sp.block_diag([term.left[:, [i]] for i in row_of_entry]) @ dX
    V = sp.block_diag([term.right.T[:, [j]] for j in col_of_entry]) @ dY
    return U, V
