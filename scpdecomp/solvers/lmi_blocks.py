"""The cones of the dense LMI solver, each with its Nesterov-Todd scaling.

W maps a block's slack S and multiplier Z to one diagonal matrix, ``W S W' = W'^-1 Z W^-1 = diag(lam)``. Only W and
lam are kept, and the steps ds and dz are taken in that scaled space.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.solvers import conic

_OFF_DIAGONAL_SHARE = 1e-2  # A first slack's diagonal is at least this share of the largest data in its column.
_DEFINITENESS_MARGIN = 1e-8  # This share of the data keeps the first slack positive definite.


class ScaledRows(NamedTuple):
    """A block's constraints at a point: the scaled matrix G transposed, the scaled residual, and the true violation."""

    G: Array
    residual: Array
    violation: float


class Block(Protocol):
    """The rows ``b - A v`` of one cone. `used` lists the variables in them, and `identity` is the cone's centre."""

    used: Indices
    identity: Array
    lam: Array

    def scaled(self, v: Array) -> ScaledRows:
        """Return the constraints at v in the scaled space."""

    def point(self) -> Array:
        """Return the scaled slack, which equals the scaled multiplier, with an entry for each row."""

    def correction(self, ds: Array, dz: Array, mu: float) -> Array:
        """Return Mehrotra's term for a predictor step and the barrier parameter to aim for."""

    def inverse_step_limit(self, ds: Array, dz: Array) -> float:
        """Return the reciprocal of the longest step that stays in the cone."""

    def move(self, ds: Array, dz: Array) -> None:
        """Take a step and update the scaling. Raise LinAlgError if the step leaves a matrix cone."""

    def multiplier(self) -> Array:
        """Return the unscaled multiplier."""


class OrthantBlock:
    """The `Block` of all scalar inequalities, whose W is diagonal. At first each ``s * z`` equals `mu`."""

    def __init__(self, A: Array, b: Array, mu: float) -> None:
        self.used = np.arange(A.shape[1])
        self.identity = np.ones(len(b))
        self._A_transposed = A.T
        self._b = b
        size = np.abs(b) + np.abs(A).max(axis=1, initial=0)
        self._W = np.sqrt(mu) / np.where(size > 0, size, 1.0)
        self.lam = np.sqrt(mu) * self.identity

    def scaled(self, v: Array) -> ScaledRows:
        residual = self._W * (self._b - v @ self._A_transposed) - self.lam
        violation = largest(np.minimum(residual + self.lam, 0) / self._W)
        return ScaledRows(self._A_transposed * self._W, residual, violation)

    def point(self) -> Array:
        return self.lam

    def correction(self, ds: Array, dz: Array, mu: float) -> Array:
        return (mu - ds * dz) / self.lam

    def inverse_step_limit(self, ds: Array, dz: Array) -> float:
        return float((-np.minimum(ds, dz) / self.lam).max())

    def move(self, ds: Array, dz: Array) -> None:
        s = self.lam + ds
        z = self.lam + dz
        self._W = self._W * np.sqrt(z / s)
        self.lam = np.sqrt(s * z)

    def multiplier(self) -> Array:
        return self._W * self.lam


class MatrixBlock:
    """The `Block` of one matrix inequality. At first ``S Z`` is `mu` times the identity."""

    def __init__(self, A: Array, b: Array, side: int, mu: float) -> None:
        i, j, self._factor = conic.triangle(side)
        self._i = i
        self._j = j
        self._entry_of_row = i * side + j
        self._row_of_entry = np.empty((side, side), np.intp)
        self._row_of_entry[i, j] = np.arange(len(i))
        self._row_of_entry[j, i] = np.arange(len(i))

        self.used = np.flatnonzero(A.any(axis=0))
        self.identity = (i == j).astype(float)
        self._A = A[:, self.used]
        self._b = b
        # The symmetric matrix that multiplies each used variable.
        self._matrices = np.ascontiguousarray(self._unpack(self._A.T))
        self._W = np.linalg.inv(np.linalg.cholesky(self._first_slack())) * mu**0.25
        self.lam = np.full(side, np.sqrt(mu))

    def _first_slack(self) -> Array:
        """Return a slack as large as the data and as a unit step's effect on it, whatever their scale."""
        eigenvalues, vectors = np.linalg.eigh(self._unpack(self._b))
        effect = np.abs(self._matrices).max(axis=0, initial=0)
        diagonal = np.maximum(effect.diagonal(), _OFF_DIAGONAL_SHARE * effect.max(axis=0))
        diagonal += _DEFINITENESS_MARGIN * (max(largest(diagonal), largest(self._b)) or 1.0)
        return (vectors * np.abs(eigenvalues)) @ vectors.T + np.diag(diagonal)

    def _unpack(self, rows: Array) -> Array:
        return (rows / self._factor)[..., self._row_of_entry]

    def _pack(self, matrix: Array) -> Array:
        return matrix[self._i, self._j] * self._factor

    def scaled(self, v: Array) -> ScaledRows:
        W = self._W
        side = len(self.lam)
        times_W = (self._matrices.reshape(-1, side) @ W.T).reshape(-1, side, side)
        G = (W @ times_W).reshape(-1, side * side).take(self._entry_of_row, axis=1)
        G *= self._factor
        slack = self._unpack(self._b - self._A @ v[self.used])
        _, is_indefinite = lapack.dpotrf(slack)
        violation = max(-_least_eigenvalue(slack), 0.0) if is_indefinite else 0.0
        return ScaledRows(G, self._pack(W @ slack @ W.T) - self.point(), violation)

    def point(self) -> Array:
        return self.identity * self.lam[self._i]

    def correction(self, ds: Array, dz: Array, mu: float) -> Array:
        product = self._unpack(ds) @ self._unpack(dz)
        return (2 * mu * self.identity - self._pack(product + product.T)) / (self.lam[self._i] + self.lam[self._j])

    def inverse_step_limit(self, ds: Array, dz: Array) -> float:
        root = np.sqrt(self.lam[self._i] * self.lam[self._j])
        return -min(_least_eigenvalue(self._unpack(ds / root)), _least_eigenvalue(self._unpack(dz / root)))

    def move(self, ds: Array, dz: Array) -> None:
        point = self.point()
        S_root, S_failed = lapack.dpotrf(self._unpack(point + ds))
        Z_root, Z_failed = lapack.dpotrf(self._unpack(point + dz))
        U, lam, _, svd_failed = lapack.dgesdd(Z_root @ S_root.T)
        if S_failed or Z_failed or svd_failed:
            raise np.linalg.LinAlgError
        self._W = (U / np.sqrt(lam)).T @ Z_root @ self._W
        self.lam = lam

    def multiplier(self) -> Array:
        return self._pack(self._W.T * self.lam @ self._W)


def _least_eigenvalue(matrix: Array) -> float:
    eigenvalues = lapack.dsyevx(matrix, compute_v=False, range="I", il=1, iu=1)[0]
    return float(eigenvalues[0])
