"""The algebra that the surrogates in matrix inequalities share. Both add a border to a PSD cone."""

import numpy as np

from scpdecomp.arrays import Array, Indices

# An eigenvalue below this share of the factors' size is rounding, and gets no row in a border.
_RANK_TOLERANCE = 1e-13
# The rows of a PSD cone hold the entries off the diagonal multiplied by this.
OFF_DIAGONAL = np.sqrt(2)


def triangle_position(i: Indices, j: Indices) -> Indices:
    """Return where the entry (i, j), with i <= j, stands among a PSD cone's rows."""
    return j * (j + 1) // 2 + i


def signed_factor(U: Array, V: Array) -> tuple[Array, Array]:
    """Return E and signs with ``E' diag(signs) E = (U'V + V'U) / 2``, E as thin as possible, plus signs first."""
    U_norms = np.linalg.norm(U, axis=1)
    V_norms = np.linalg.norm(V, axis=1)
    used = U_norms * V_norms > 0
    count = used.sum()
    if not count:
        return U[:0], np.zeros(0)

    # In a basis of the rows of U and V the matrix is small. Rows of equal norms keep it accurate.
    balance = np.sqrt(V_norms[used] / U_norms[used])[:, None]
    basis, R = np.linalg.qr(np.vstack([U[used] * balance, V[used] / balance]).T)
    half = R[:, :count] @ R[:, count:].T
    eigenvalues, vectors = np.linalg.eigh(half + half.T)

    kept = np.flatnonzero(np.abs(eigenvalues) > _RANK_TOLERANCE * (U_norms @ V_norms))[::-1]
    E = (basis @ vectors[:, kept] * np.sqrt(np.abs(eigenvalues[kept]) / 2)).T
    return E, np.sign(eigenvalues[kept])
