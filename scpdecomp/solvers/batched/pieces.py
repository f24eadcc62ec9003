"""A batch of conic problems that share one sparsity pattern."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone


class BlockFailure(Exception):
    """A block's subproblem has no solution. The message is a sentence that names the block."""


class BlockInfeasible(BlockFailure):
    pass


class BlockLocallyInfeasible(BlockFailure):
    pass


class BlockUnbounded(BlockFailure):
    pass


def block_name(block: int, copy: int) -> str:
    return f"Block {block}" if copy < 0 else f"Copy {copy} of block {block}"


class Shape(NamedTuple):
    """The first `n` of `width` columns are the blocks' own variables. P has both triangles."""

    n: int
    width: int
    cones: tuple[Cone, ...]
    P: tuple[Indices, Indices]
    A: tuple[Indices, Indices]

    def key(self) -> tuple[object, ...]:
        return *self[:3], *(index.tobytes() for index in (*self.P, *self.A))


class Pieces(NamedTuple):
    """Each row of the arrays is one problem ``min v'Pv / 2 + q'v`` with ``b - A v`` in the cones.

    `x` says where its variables stand among the rank's, and `owner` gives its block and copy.
    """

    shape: Shape
    P: Array
    q: Array
    A: Array
    b: Array
    x: Indices
    owner: Indices

    def select(self, rows: slice) -> "Pieces":
        return Pieces(self.shape, *(array[rows] for array in self[1:]))

    def infeasible(self, index: int) -> BlockInfeasible:
        return BlockInfeasible(
            f"{block_name(*self.owner[index])} is infeasible. Its constraints contradict each other."
        )

    def unbounded(self, index: int) -> BlockUnbounded:
        return BlockUnbounded(f"{block_name(*self.owner[index])} is unbounded. Its objective improves without limit.")

    def failed(self, index: int, why: str) -> BlockFailure:
        return BlockFailure(f"{block_name(*self.owner[index])} could not be solved ({why}).")


def merge(batches: Sequence[Pieces]) -> list[Pieces]:
    """Join the batches that have the same shape."""
    alike: dict[object, list[Pieces]] = {}
    for batch in batches:
        alike.setdefault(batch.shape.key(), []).append(batch)
    return [
        group[0] if len(group) == 1 else Pieces(group[0].shape, *map(np.concatenate, zip(*(own[1:] for own in group))))
        for group in alike.values()
    ]


def times(matrices: Array, vectors: Array) -> Array:
    if matrices.shape[1] * matrices.shape[2] <= 64:
        return np.einsum("bij,bj->bi", matrices, vectors)
    return (matrices @ vectors[:, :, None])[:, :, 0]


def dot(left: Array, right: Array) -> Array:
    return np.einsum("bi,bi->b", left, right)


class Dense(NamedTuple):
    """``min u'Pu / 2 + q'u + constant`` with ``E u = f`` and ``h - G u`` in the cones, where ``x = X u + x0``."""

    P: Array
    q: Array
    constant: Array
    E: Array
    f: Array
    G: Array
    h: Array
    X: Array
    x0: Array

    def restricted(self, T: Array, origin: Array) -> "Dense":
        """Put in ``u = T w + origin``."""
        pull = times(self.P, origin)
        return Dense(
            T.mT @ self.P @ T,
            times(T.mT, self.q + pull),
            self.constant + dot(self.q + pull / 2, origin),
            self.E @ T,
            self.f - times(self.E, origin),
            self.G @ T,
            self.h - times(self.G, origin),
            self.X @ T,
            self.x0 + times(self.X, origin),
        )

    def without_equalities(self) -> tuple["Dense", Array]:
        """Return the problems on the equalities' solutions, and which of them have none."""
        count, equalities, width = self.E.shape
        if not equalities:
            return self, np.zeros(count, bool)
        norms = np.linalg.norm(self.E, axis=2)
        norms[norms == 0] = 1
        E, f = self.E / norms[:, :, None], self.f / norms
        U, values, V = np.linalg.svd(E)
        used, size = values > 1e-10, values.shape[1]
        origin = times(V[:, :size].mT, times(U[:, :, :size].mT, f) * used / np.where(used, values, 1))
        contradicted = np.abs(times(E, origin) - f).max(axis=1) > 1e-8 * (1 + np.abs(f).max(axis=1))
        # A problem of higher rank than the others keeps some columns of zeros.
        ranks = used.sum(axis=1)
        null = (V.mT * (np.arange(width) >= ranks[:, None])[:, None, :])[:, :, ranks.min() :]
        return self._replace(E=E[:, :0], f=f[:, :0]).restricted(null, origin), contradicted


def densify(pieces: Pieces) -> Dense:
    """Return dense arrays, without those of CVXPY's own variables that an equality merely defines."""
    (n, width, cones, P_at, A_at), count = pieces.shape, len(pieces.q)
    P, A = np.zeros((count, width, width)), np.zeros((count, pieces.b.shape[1], width))
    P[:, P_at[0], P_at[1]], A[:, A_at[0], A_at[1]] = pieces.P, pieces.A
    e = sum(cone.size for cone in cones if cone.kind == conic.ZERO)
    X = np.broadcast_to(np.eye(n, width), (count, n, width))
    dense = Dense(
        P, pieces.q, np.zeros(count), A[:, :e], pieces.b[:, :e], A[:, e:], pieces.b[:, e:], X, np.zeros((count, n))
    )
    while dense.E.shape[1]:
        E, width = dense.E, dense.E.shape[2]
        defined = (np.abs(E) == 1).all(axis=0) & (E.any(axis=0).sum(axis=0) == 1) & (np.arange(width) >= n)
        (rows,) = np.nonzero(defined.any(axis=1))
        if not len(rows):
            break
        cols = defined[rows].argmax(axis=1)
        kept, signs = np.delete(np.arange(width), cols), E[:, rows, cols]
        T, origin = np.zeros((count, width, len(kept))), np.zeros((count, width))
        T[:, kept, np.arange(len(kept))] = 1
        T[:, cols], origin[:, cols] = -signs[:, :, None] * E[:, rows][:, :, kept], signs * dense.f[:, rows]
        dense = dense._replace(E=np.delete(E, rows, axis=1), f=np.delete(dense.f, rows, axis=1)).restricted(T, origin)
    return dense
