"""Factors of the KKT matrix ``[[H + M'M + shift, E'], [E, 0]]``.

The shift grows until the matrix has the right inertia, which means that it is convex where ``E du = 0``.
"""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from scpdecomp.arrays import Array, Matrix, dense, largest

_MAX_DENSE_SIZE = 500  # Up to this many rows, dense factors are faster.
DENSE_SHARE = 0.3  # A matrix with a larger share of nonzeros is faster as a dense array.
_LONG_ROW = 3  # A row of M is long if it has more than this many times sqrt(n) entries.
_LAPACK_BLOCK = 64  # Workspace for each row, which lets LAPACK use its blocked algorithm.
_DENSE_PASSES = 2  # Rounds of equilibration before factors with pivoting.
_SPARSE_PASSES = 3  # The sparse factors have no pivoting, and get one more.

# What the equilibrated diagonal is moved by.
_DUAL_GUARD = 1e-14  # Against dependent equalities.
_PRIMAL_GUARD = 10 * _DUAL_GUARD  # Against rounding.
_SPARSE_GUARD = 1e-9  # Against both, where there is no pivoting.

_FIRST_SHIFT = 1e-4  # The first shift of a run, as a share of the Hessian's largest entry.
_SHIFT_DECAY = 3  # Later systems first try the last shift divided by this.
_SHIFT_GROWTH = 8  # What a shift that is too small is multiplied by.
_FIRST_SHIFT_GROWTH = 30  # The same while no earlier shift tells the scale.
_MAX_ATTEMPTS = 40  # By then the shift dwarfs any finite Hessian.

# Solves the system for columns of right-hand sides.
Solve = Callable[[Array], Array]


def factorise(H: Matrix, M: Matrix, E: Matrix, floor: float, last_shift: float) -> tuple[Solve, float] | None:
    """Return the solver and the shift, or None if no shift will do. `floor` is added to the diagonal in any case."""
    equalities, n = E.shape
    if not n:
        return None if equalities else (lambda right: right, 0.0)
    size = largest(H.data if sp.issparse(H) else H)
    use_dense = not sp.issparse(H) or n + equalities <= _MAX_DENSE_SIZE or H.nnz > DENSE_SHARE * n * n
    if use_dense:
        K = dense(H) + dense(M.T @ M)
        E = dense(E)
    if not np.isfinite(size + (K.trace() if use_dense else M.data.sum())):
        return None

    shift = 0.0
    for _ in range(_MAX_ATTEMPTS):
        if use_dense:
            shifted = K.copy()
            shifted[np.diag_indices(n)] += floor + shift
            solve = _dense_indefinite(shifted, E) if equalities else _dense_definite(shifted)
        else:
            solve = _sparse(H + (floor + shift) * sp.eye_array(n), M, E)
        if solve is not None:
            return solve, shift
        shift = _next_shift(shift, last_shift, size, floor)
    return None


def _next_shift(shift: float, last_shift: float, hessian_size: float, floor: float) -> float:
    """Return the shift to try after one that was too small."""
    if shift:
        return (_SHIFT_GROWTH if last_shift else _FIRST_SHIFT_GROWTH) * shift
    return last_shift / _SHIFT_DECAY or _FIRST_SHIFT * hessian_size or floor


def _dense_definite(K: Array) -> Solve | None:
    """Return a solver by Cholesky's method, or None if K is not positive definite. K is overwritten."""
    K[np.diag_indices(len(K))] *= 1 + _PRIMAL_GUARD
    L, failed = lapack.dpotrf(K.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return None
    return lambda right: lapack.dpotrs(L, right, lower=True)[0]


def _dense_indefinite(K: Array, E: Array) -> Solve | None:
    """Return a solver by the method of Bunch and Kaufman, or None if the inertia is wrong."""
    n = len(K)
    equalities = len(E)
    side = n + equalities
    kkt = np.zeros((side, side))
    kkt[:n, :n] = K
    kkt[n:, :n] = E
    kkt[:n, n:] = E.T
    scale = np.ones(side)
    for _ in range(_DENSE_PASSES):
        size = np.sqrt(np.abs(kkt).max(axis=0))
        size[size == 0] = 1
        kkt /= size * size[:, None]
        scale /= size
    kkt[np.diag_indices(side)] += np.repeat([_PRIMAL_GUARD, -_DUAL_GUARD], [n, equalities])
    L, pivots, failed = lapack.dsytrf(kkt.T, lower=True, lwork=_LAPACK_BLOCK * side, overwrite_a=True)
    # Each pivot of two rows has one negative eigenvalue.
    negative_eigenvalues = (pivots < 0).sum() // 2 + (L.diagonal()[pivots > 0] < 0).sum()
    if failed or negative_eigenvalues != equalities:
        return None
    return lambda right: scale[:, None] * lapack.dsytrs(L, pivots, scale[:, None] * right, lower=True)[0]


def _sparse(H: Matrix, M: Matrix, E: Matrix) -> Solve | None:
    """Return a solver by sparse LDL' factors, or None if the inertia is wrong.

    A long row of M becomes a row of the KKT matrix, since its part of M'M would fill that matrix.
    """
    equalities, n = E.shape
    is_long = np.diff(M.indptr) > _LONG_ROW * np.sqrt(M.shape[1])
    long_rows = int(is_long.sum())
    K = H + M[~is_long].T @ M[~is_long]
    border = sp.vstack([E, M[is_long]])
    corner = sp.diags_array(np.repeat([0.0, -1.0], [equalities, long_rows]))
    kkt = sp.block_array([[K, border.T], [border, corner]], format="coo")
    scale = _equilibrate(kkt)
    guard = _SPARSE_GUARD if border.shape[0] else _PRIMAL_GUARD
    guards = sp.diags_array(np.repeat([guard, -guard], [n, border.shape[0]]))
    upper = sp.csc_array(sp.triu(kkt + guards))
    try:
        factor = qdldl.Solver(upper, upper=True)
    except (ValueError, RuntimeError):
        return None
    pivots = factor.factors()[1]
    if (pivots > 0).sum() != n:
        return None

    def solve(right: Array) -> Array:
        columns = [factor.solve(scale * np.pad(column, (0, long_rows))) for column in right.T]
        return (scale * np.array(columns))[:, : n + equalities].T

    return solve


def _equilibrate(matrix: sp.coo_array) -> Array:
    """Scale the rows and columns of a symmetric matrix in place, and return the factors."""
    scale = np.ones(matrix.shape[0])
    for _ in range(_SPARSE_PASSES):
        size = np.zeros(len(scale))
        np.maximum.at(size, matrix.row, np.abs(matrix.data) * scale[matrix.row] * scale[matrix.col])
        scale /= np.sqrt(np.where(size > 0, size, 1.0))
    matrix.data *= scale[matrix.row] * scale[matrix.col]
    return scale
