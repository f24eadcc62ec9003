"""Cholesky factors of a batch of matrices ``M'M + P + diag(d)``."""

import numpy as np

from scpdecomp.arrays import Array

# A pivot below this share of its diagonal entry has lost too many digits to the product M'M.
_LEAST_PIVOT = 1e-9


def factorise(M: Array, P: Array | None, d: Array) -> Array:
    """Return lower triangular factors. Those of ill-conditioned matrices come from a QR decomposition of M."""
    H, at = M.mT @ M if P is None else M.mT @ M + P, np.arange(d.shape[1])
    H[:, at, at] = diagonal = (H[:, at, at] + d) * (1 + 1e-13)
    try:
        L = np.linalg.cholesky(H)
        (poor,) = np.nonzero((L[:, at, at] ** 2 < _LEAST_PIVOT * diagonal).any(axis=1))
    except np.linalg.LinAlgError:
        L, poor = H, np.arange(len(H))
    if len(poor):
        rows = [M[poor], np.sqrt(d[poor])[:, :, None] * np.eye(len(at))]
        if P is not None:
            values, vectors = np.linalg.eigh(P[poor])
            rows.append(np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.mT)
        L[poor] = np.asarray(np.linalg.qr(np.concatenate(rows, axis=1), mode="r")).mT
    return L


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
    return (weights[:, None] @ rows)[:, 0] if rows.shape[2] > 8 else np.einsum("bi,bij->bj", weights, rows)
