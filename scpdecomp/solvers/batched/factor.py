"""Cholesky factors of a batch of matrices ``M'M + P + diag(d)``."""

import numpy as np

from scpdecomp.arrays import Array

_MIN_PIVOT = 1e-9  # A pivot below this share of its diagonal entry has lost too many digits to the product M'M.
_DIAGONAL_GUARD = 1e-13  # The diagonal grows by this share, against rounding.
_FEW_COLUMNS = 8  # Up to this many right-hand sides, einsum is faster than matmul.


def factorise(M: Array, P: Array | None, d: Array) -> Array:
    """Return lower triangular factors. Those of ill-conditioned matrices come from a QR decomposition of M."""
    H = M.mT @ M
    if P is not None:
        H = H + P
    i = np.arange(d.shape[1])
    diagonal = (H[:, i, i] + d) * (1 + _DIAGONAL_GUARD)
    H[:, i, i] = diagonal
    try:
        L = np.linalg.cholesky(H)
        poor = np.flatnonzero((L[:, i, i] ** 2 < _MIN_PIVOT * diagonal).any(axis=1))
    except np.linalg.LinAlgError:
        L = H  # Only its memory is used, since every factor is replaced.
        poor = np.arange(len(H))
    if len(poor):
        L[poor] = _factorise_by_qr(M[poor], None if P is None else P[poor], d[poor])
    return L


def _factorise_by_qr(M: Array, P: Array | None, d: Array) -> Array:
    roots = [M, np.sqrt(d)[:, :, None] * np.eye(d.shape[1])]
    if P is not None:
        values, vectors = np.linalg.eigh(P)
        roots.append(np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.mT)
    return np.asarray(np.linalg.qr(np.concatenate(roots, axis=1), mode="r")).mT


def solve(L: Array, right: Array) -> Array:
    """Solve ``L L' x = right``, for one vector or one matrix in each problem. NumPy has no batched substitution."""
    x = np.array(right if right.ndim == 3 else right[:, :, None])
    for k in range(L.shape[1]):
        if k:
            x[:, k] -= _combine(L[:, k, :k], x[:, :k])
        x[:, k] /= L[:, k, k, None]
    for k in range(L.shape[1] - 1, -1, -1):
        if k + 1 < L.shape[1]:
            x[:, k] -= _combine(L[:, k + 1 :, k], x[:, k + 1 :])
        x[:, k] /= L[:, k, k, None]
    return x if right.ndim == 3 else x[:, :, 0]


def _combine(weights: Array, rows: Array) -> Array:
    """Return the weighted sum of each problem's rows."""
    if rows.shape[2] <= _FEW_COLUMNS:
        return np.einsum("bi,bij->bj", weights, rows)
    return (weights[:, None] @ rows)[:, 0]
