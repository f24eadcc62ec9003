"""Removes the states of a system that are uncontrollable or unobservable but for rounding."""

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Array

Matrices = tuple[Array, Array, Array]

# No one tolerance for the rank decisions suits all coefficients, so each of these is tried.
_TOLERANCES = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5)
# Poles form a cluster within this share of their size, which holds a multiple pole that rounding has scattered.
_CLUSTER_SHARE = 0.05
# Poles near zero do so within one of these shares of the largest pole. Each is tried.
_CLUSTER_WIDTHS = (1e-7, 1e-3)
# The rounding errors in a matrix, as a share of its norm.
_ROUNDING = 1e-13
# A reduction may change the response by this share of itself, plus `_RESPONSE_ROUNDING` of its terms.
_RESPONSE_ACCURACY = 1e-6
_RESPONSE_ROUNDING = 1e-12
# The response is compared at the poles' frequencies, down to this share of the highest.
_LOWEST_FREQUENCY = 1e-4


def minimal(A: Array, B: Array, C: Array) -> Matrices:
    """Return the smallest reduction that keeps the response."""
    sizes = abs(linalg.eigvals(A))
    sizes = np.maximum(sizes, _LOWEST_FREQUENCY * (sizes.max() or 1))
    # One point for each octave with a pole, off both axes.
    points = np.exp(1j) * np.unique(2 ** np.round(np.log2(sizes)))
    exact = _response(A, B, C, points)
    rounding = _RESPONSE_ROUNDING * linalg.norm(B) * linalg.norm(C) / abs(points)
    allowed = _RESPONSE_ACCURACY * abs(exact).max(axis=(1, 2)) + rounding
    smallest = A, B, C
    for tolerance in _TOLERANCES:
        for width in _CLUSTER_WIDTHS:
            reduced = _reduced(A, B, C, tolerance, width)
            errors = abs(_response(*reduced, points) - exact).max(axis=(1, 2))
            if len(reduced[0]) < len(smallest[0]) and (errors <= allowed).all():
                smallest = reduced
    return smallest


def _response(A: Array, B: Array, C: Array, points: Array) -> Array:
    return np.array([C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for s in points])


def _reduced(A: Array, B: Array, C: Array, tolerance: float, width: float) -> Matrices:
    """Remove states that are uncontrollable or unobservable to a relative tolerance.

    A staircase over the whole system amplifies rounding until copies of a pole look distinct, so each cluster of
    poles is split off and reduced alone.
    """
    noise_A = _ROUNDING * linalg.norm(A)
    noise_B = _ROUNDING * linalg.norm(B)
    noise_C = _ROUNDING * linalg.norm(C)
    parts = []
    for Ak, Bk, Ck in _clusters(A, B, C, width):
        V = _controllable_basis(Ak, Bk, noise_A, noise_B, tolerance)
        noise_Ck = noise_C + tolerance * linalg.norm(Ck)
        V = V @ _controllable_basis((V.T @ Ak @ V).T, (Ck @ V).T, noise_A, noise_Ck, tolerance)
        parts.append((V.T @ Ak @ V, V.T @ Bk, Ck @ V))
    As, Bs, Cs = zip(*parts)
    return linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)


def _clusters(A: Array, B: Array, C: Array, width: float) -> list[Matrices]:
    """Return systems whose sum is this one, each with one cluster of its poles."""
    A, U = linalg.schur(A)
    B = U.T @ B
    C = C @ U
    poles = linalg.eigvals(A)
    poles = poles.real + 1j * abs(poles.imag)
    is_near = abs(poles[:, None] - poles) <= _CLUSTER_SHARE * abs(poles) + width * abs(poles).max()
    count, labels = connected_components(is_near, directed=False)
    clusters = []
    for label in range(count):

        def is_member(real: float, imaginary: float, label: int = label) -> bool:
            return labels[abs(poles - complex(real, abs(imaginary))).argmin()] == label

        # Sort the cluster's k poles to the top, and decouple them from the rest by a Sylvester equation.
        A, U, k = linalg.schur(A, sort=is_member)
        B = U.T @ B
        C = C @ U
        X = np.zeros((k, len(A) - k))
        if X.size:
            X = linalg.solve_sylvester(A[:k, :k], -A[k:, k:], -A[:k, k:])
        clusters.append((A[:k, :k], B[:k] - X @ B[k:], C[:, :k]))
        A = A[k:, k:]
        B = B[k:]
        C = C[:, k:] + C[:, :k] @ X
    return clusters


def _controllable_basis(A: Array, B: Array, noise_A: float, noise_B: float, tolerance: float) -> Array:
    """Return an orthonormal basis of the controllable subspace, given the rounding errors in A and B."""
    basis = np.zeros((len(A), 0))
    block = B
    threshold = noise_B + tolerance * linalg.norm(B)
    while block.size and basis.shape[1] < len(A):
        # One pass of Gram-Schmidt loses orthogonality where much cancels.
        block = block - basis @ (basis.T @ block)
        block = block - basis @ (basis.T @ block)
        U, singular_values, _ = np.linalg.svd(block, full_matrices=False)
        directions = U[:, singular_values > threshold]
        basis = np.hstack([basis, directions])
        block = A @ directions
        threshold = noise_A + tolerance * linalg.norm(A)
    return basis
