"""The matrix ``[[H + M'M + shift, E'], [E, 0]]``, with the least shift that makes it convex where ``E du = 0``."""

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from scpdecomp.arrays import Array, dense, largest

_MOST_DENSE = 500
# What the equilibrated diagonal is moved by, against rounding and dependent rows. The sparse factors have no pivoting.
_DENSE_GUARD, _SPARSE_GUARD = 1e-14, 1e-9
_FIRST_SHIFT, _ATTEMPTS = 1e-4, 40

Solve = Callable[[Array], Array]


def _dense(K: Array, E: Array) -> Solve | None:
    n, e = len(K), len(E)
    if not e:
        K[np.diag_indices(n)] *= 1 + 10 * _DENSE_GUARD
        L, failed = lapack.dpotrf(K.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else lambda right: lapack.dpotrs(L, right, lower=True)[0]
    whole, scale = np.zeros((n + e, n + e)), np.ones(n + e)
    whole[:n, :n], whole[n:, :n], whole[:n, n:] = K, E, E.T
    for _ in range(2):
        size = np.sqrt(np.abs(whole).max(axis=0))
        size[size == 0] = 1
        whole /= size * size[:, None]
        scale /= size
    whole[np.diag_indices(n + e)] += np.repeat([10 * _DENSE_GUARD, -_DENSE_GUARD], [n, e])
    L, pivots, failed = lapack.dsytrf(whole.T, lower=True, lwork=64 * (n + e), overwrite_a=True)
    # Each pivot of two rows has one negative eigenvalue.
    if failed or (pivots < 0).sum() // 2 + (L.diagonal()[pivots > 0] < 0).sum() != e:
        return None
    return lambda right: scale[:, None] * lapack.dsytrs(L, pivots, scale[:, None] * right, lower=True)[0]


def _sparse(H: Any, M: Any, E: Any) -> Solve | None:
    """A long row of M gets a row of its own, or it would fill the matrix."""
    (e, n), long = E.shape, np.diff(M.indptr) > 3 * np.sqrt(M.shape[1])
    K, rows, m = H + M[~long].T @ M[~long], sp.vstack([E, M[long]]), int(long.sum())
    whole = sp.block_array([[K, rows.T], [rows, sp.diags_array(np.repeat([0.0, -1.0], [e, m]))]], format="coo")
    scale = np.ones(n + e + m)
    for _ in range(3):
        size = np.zeros(len(scale))
        np.maximum.at(size, whole.row, np.abs(whole.data) * scale[whole.row] * scale[whole.col])
        scale /= np.sqrt(np.where(size > 0, size, 1.0))
    whole.data *= scale[whole.row] * scale[whole.col]
    guard = _SPARSE_GUARD if e + m else 10 * _DENSE_GUARD
    whole = sp.csc_array(sp.triu(whole + sp.diags_array(np.repeat([guard, -guard], [n, e + m]))))
    try:
        factor = qdldl.Solver(whole, upper=True)
    except (ValueError, RuntimeError):
        return None
    if (factor.factors()[1] > 0).sum() != n:
        return None

    def solve(right: Array) -> Array:
        columns = [factor.solve(scale * np.pad(column, (0, m))) for column in right.T]
        return (scale * np.array(columns))[:, : n + e].T

    return solve


def factorise(H: Any, M: Any, E: Any, floor: float, last: float) -> tuple[Solve, float] | None:
    """Return the solver for columns of right-hand sides, and the shift. `floor` is added in any case."""
    e, n = E.shape
    if not n:
        return None if e else (lambda right: right, 0.0)
    as_dense = not sp.issparse(H) or n + e <= _MOST_DENSE or H.nnz > 0.3 * n * n
    K, rows = (dense(H) + dense(M.T @ M), dense(E)) if as_dense else (H, E)
    size, shift = largest(H.data if sp.issparse(H) else H), 0.0
    if not np.isfinite(size + (K.trace() if as_dense else M.data.sum())):
        return None
    for _ in range(_ATTEMPTS):
        if as_dense:
            shifted = K.copy()
            shifted[np.diag_indices(n)] += floor + shift
            solve = _dense(shifted, rows)
        else:
            solve = _sparse(H + (floor + shift) * sp.eye_array(n), M, E)
        if solve is not None:
            return solve, shift
        shift = (8 if last else 30) * shift or last / 3 or _FIRST_SHIFT * size or floor
    return None
