"""A batch of conic problems that share one sparsity pattern."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone

_SMALL_MATRIX = 64  # Up to this many entries in each matrix, einsum is faster than matmul.
_RANK_TOLERANCE = 1e-10  # Smaller singular values of the normalised equalities count as zero.
_CONSISTENCY_TOLERANCE = 1e-8  # Equalities that are missed by a larger share contradict each other.


class BlockFailure(Exception):
    """A block's subproblem has no solution. The message is a sentence that names the block."""


class BlockInfeasible(BlockFailure):
    """A block's constraints contradict each other."""


class BlockLocallyInfeasible(BlockFailure):
    """A local search finds no feasible point of a nonconvex block."""


class BlockUnbounded(BlockFailure):
    """A block's objective improves without limit."""


def block_name(block: int, copy: int) -> str:
    """Return what messages call a block. `copy` is negative for a block without copies."""
    return f"Block {block}" if copy < 0 else f"Copy {copy} of block {block}"


class Shape(NamedTuple):
    """The sizes, cones and sparsity patterns that the pieces of a batch share.

    The first `n` of `width` columns are the blocks' variables, and the rest are CVXPY's auxiliary ones. P has both
    triangles.
    """

    n: int
    width: int
    cones: tuple[Cone, ...]
    P: tuple[Indices, Indices]
    A: tuple[Indices, Indices]

    def key(self) -> tuple[object, ...]:
        """Return a hashable value that is equal for equal shapes."""
        patterns = [index.tobytes() for index in (*self.P, *self.A)]
        return self.n, self.width, self.cones, *patterns


class Pieces(NamedTuple):
    """A batch of problems, one in each row of the arrays: ``min v'Pv / 2 + q'v`` with ``b - A v`` in the cones.

    `x` says where a piece's variables stand among the rank's, and `owner` gives its block and copy.
    """

    shape: Shape
    P: Array
    q: Array
    A: Array
    b: Array
    x: Indices
    owner: Indices

    def select(self, rows: slice) -> "Pieces":
        """Return the batch of these pieces alone."""
        return Pieces(self.shape, *(array[rows] for array in self[1:]))

    def infeasible(self, index: int) -> BlockInfeasible:
        """Return the error that says this piece's block is infeasible."""
        return BlockInfeasible(
            f"{block_name(*self.owner[index])} is infeasible. Its constraints contradict each other."
        )

    def unbounded(self, index: int) -> BlockUnbounded:
        """Return the error that says this piece's block is unbounded."""
        return BlockUnbounded(f"{block_name(*self.owner[index])} is unbounded. Its objective improves without limit.")

    def failed(self, index: int, why: str) -> BlockFailure:
        """Return the error that says the solver failed on this piece's block."""
        return BlockFailure(f"{block_name(*self.owner[index])} could not be solved ({why}).")


def merge(batches: Sequence[Pieces]) -> list[Pieces]:
    """Join the batches that have the same shape."""
    alike: dict[object, list[Pieces]] = {}
    for batch in batches:
        alike.setdefault(batch.shape.key(), []).append(batch)
    return [_concatenate(group) for group in alike.values()]


def _concatenate(batches: Sequence[Pieces]) -> Pieces:
    if len(batches) == 1:
        return batches[0]
    arrays_by_field = zip(*(batch[1:] for batch in batches))
    return Pieces(batches[0].shape, *(np.concatenate(arrays) for arrays in arrays_by_field))


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a batch by its vector."""
    if matrices.shape[1] * matrices.shape[2] <= _SMALL_MATRIX:
        return np.einsum("bij,bj->bi", matrices, vectors)
    return (matrices @ vectors[:, :, None])[:, :, 0]


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of rows."""
    return np.einsum("bi,bi->b", left, right)


class Dense(NamedTuple):
    """A batch of dense problems ``min u'Pu / 2 + q'u + constant`` with ``E u = f`` and ``h - G u`` in the cones.

    The blocks' variables are ``x = X u + x0``.
    """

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
        """Return the problems in w, where ``u = T w + origin``."""
        P_origin = times(self.P, origin)
        return Dense(
            P=T.mT @ self.P @ T,
            q=times(T.mT, self.q + P_origin),
            constant=self.constant + dot(self.q + P_origin / 2, origin),
            E=self.E @ T,
            f=self.f - times(self.E, origin),
            G=self.G @ T,
            h=self.h - times(self.G, origin),
            X=self.X @ T,
            x0=self.x0 + times(self.X, origin),
        )

    def without_equalities(self) -> tuple["Dense", Array]:
        """Return the problems on the equalities' solutions, and which of them have none."""
        count, equalities, width = self.E.shape
        if not equalities:
            return self, np.zeros(count, bool)
        norms = np.linalg.norm(self.E, axis=2)
        norms[norms == 0] = 1
        E = self.E / norms[:, :, None]
        f = self.f / norms

        # The origin is the least-squares solution of least norm.
        U, singular_values, V = np.linalg.svd(E)
        is_nonzero = singular_values > _RANK_TOLERANCE
        size = singular_values.shape[1]
        coordinates = times(U[:, :, :size].mT, f) * is_nonzero / np.where(is_nonzero, singular_values, 1)
        origin = times(V[:, :size].mT, coordinates)
        residual = np.abs(times(E, origin) - f).max(axis=1)
        contradicted = residual > _CONSISTENCY_TOLERANCE * (1 + np.abs(f).max(axis=1))

        # A problem of higher rank than the others keeps some columns of zeros.
        ranks = is_nonzero.sum(axis=1)
        in_null_space = np.arange(width) >= ranks[:, None]
        null_basis = (V.mT * in_null_space[:, None, :])[:, :, ranks.min() :]
        unconstrained = self._replace(E=E[:, :0], f=f[:, :0])
        return unconstrained.restricted(null_basis, origin), contradicted


def densify(pieces: Pieces) -> Dense:
    """Return dense arrays, without those auxiliary variables that an equality merely defines."""
    shape = pieces.shape
    count = len(pieces.q)
    P = np.zeros((count, shape.width, shape.width))
    P[:, shape.P[0], shape.P[1]] = pieces.P
    A = np.zeros((count, pieces.b.shape[1], shape.width))
    A[:, shape.A[0], shape.A[1]] = pieces.A
    equalities = sum(cone.size for cone in shape.cones if cone.kind == conic.ZERO)
    dense = Dense(
        P=P,
        q=pieces.q,
        constant=np.zeros(count),
        E=A[:, :equalities],
        f=pieces.b[:, :equalities],
        G=A[:, equalities:],
        h=pieces.b[:, equalities:],
        X=np.broadcast_to(np.eye(shape.n, shape.width), (count, shape.n, shape.width)),
        x0=np.zeros((count, shape.n)),
    )
    while dense.E.shape[1]:
        rows, cols = _definitions(dense.E, shape.n)
        if not len(rows):
            break
        dense = _substituted(dense, rows, cols)
    return dense


def _definitions(E: Array, n: int) -> tuple[Indices, Indices]:
    """Return the equalities that define an auxiliary variable in every piece, and the variable of each."""
    has_unit_coefficient = (np.abs(E) == 1).all(axis=0)
    is_in_one_equality = E.any(axis=0).sum(axis=0) == 1
    is_auxiliary = np.arange(E.shape[2]) >= n
    defines = has_unit_coefficient & is_in_one_equality & is_auxiliary
    rows = np.flatnonzero(defines.any(axis=1))
    if not len(rows):
        return rows, rows
    return rows, defines[rows].argmax(axis=1)


def _substituted(dense: Dense, rows: Indices, cols: Indices) -> Dense:
    """Return the problems with these equalities solved for these variables."""
    count, _, width = dense.E.shape
    kept = np.delete(np.arange(width), cols)
    signs = dense.E[:, rows, cols]
    T = np.zeros((count, width, len(kept)))
    T[:, kept, np.arange(len(kept))] = 1
    T[:, cols] = -signs[:, :, None] * dense.E[:, rows][:, :, kept]
    origin = np.zeros((count, width))
    origin[:, cols] = signs * dense.f[:, rows]
    remaining = dense._replace(E=np.delete(dense.E, rows, axis=1), f=np.delete(dense.f, rows, axis=1))
    return remaining.restricted(T, origin)
