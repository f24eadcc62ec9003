"""Gains to start from, in the scaled units of a `Structure`."""

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback.measures import System, gramians
from scpdecomp.feedback.structure import Loop, Structure


def _regulator(A: Array, B: Array, C: Array, D: Array, discrete: bool, floor: float) -> Array:
    """Return the optimal state feedback for the cost ``|C x + D u|^2``, made regular by `floor`."""
    cost = np.hstack([C, D]).T @ np.hstack([C, D])
    n, size = len(A), np.trace(cost) / len(cost) or 1.0
    cost = cost / size + floor * np.eye(len(cost))
    Q, S, R = cost[:n, :n], cost[:n, n:], cost[n:, n:]
    if discrete:
        P = linalg.solve_discrete_are(A, B, Q, R, s=S)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
    return -np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R, s=S) + S.T)


def from_state_feedback(loop: Loop, order: int, floor: float, dual: bool = False) -> Array | None:
    """Return the gain nearest to an optimal state feedback, or with `dual` to an optimal output injection.

    A controller with at least as many states as the plant is the observer-based one.
    """
    k, n = order, loop.n - order
    # Balancing may have mixed the controller's states with the plant's.
    plain = loop.transform(loop.inverse, loop.T) if k else loop
    A, B1, C1 = plain.M[:n, :n], plain.M[:n, n + k :], plain.M[n + k :, :n]
    B, D12, C, D21 = plain.L[:n, k:], plain.L[n + k :, k:], plain.R[k:, :n], plain.R[k:, n + k :]
    K = np.zeros((plain.L.shape[1], len(plain.R)))
    speed = plain.L[n, 0] if k else 1.0
    K[:k, :k] = 0.0 if loop.discrete else -np.eye(k)
    try:
        if k >= n:
            F, L = (
                _regulator(A, B, C1, D12, loop.discrete, floor),
                _regulator(A.T, C.T, B1.T, D21.T, loop.discrete, floor).T,
            )
            K[:n, :n], K[:n, k:], K[k:, :n] = (A + B @ F + L @ C) / speed, -L / speed, F
        elif dual:
            K[k:, k:] = _project(A.T, C.T, B.T, B1.T, D21.T, C1.T, loop.discrete, floor).T
        else:
            K[k:, k:] = _project(A, B, C, C1, D12, B1, loop.discrete, floor)
        K = loop.gain_for(K)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return K if np.isfinite(K).all() else None


def _project(A: Array, B: Array, C: Array, C1: Array, D12: Array, B1: Array, discrete: bool, floor: float) -> Array:
    """Fit ``F C x`` to the state feedback, over the states that its closed loop visits."""
    F = _regulator(A, B, C1, D12, discrete, floor)
    closed = System(A + B @ F, B1, C1, np.zeros((len(C1), B1.shape[1])), discrete)
    Q = gramians(closed, floor * (np.mean(B1 * B1) if B1.any() else 1.0))[0]
    return np.linalg.lstsq(C @ Q @ C.T, C @ Q @ F.T)[0].T


def open_loop(structure: Structure) -> Array:
    K, k = np.zeros(structure.shape), structure.order
    K[:k, :k] = 0.0 if structure.discrete else -np.eye(k)
    return K


def random_gain(
    structure: Structure, rng: np.random.Generator, around: Array | None = None, band: int | None = None
) -> Array:
    """Draw a gain of random size with stable dynamics of its own, or add weakly coupled ones to a static gain.

    `band` picks the frequency at which it acts.
    """
    k, size = structure.order, 10 ** rng.uniform(-1.5, 1.5)
    K = size * rng.standard_normal(structure.shape)
    K[:k, k:], K[k:, :k] = (part / np.sqrt(size) for part in (K[:k, k:], K[k:, :k]))
    poles = rng.uniform(-0.5, 0.9, k) if structure.discrete else -(10 ** rng.uniform(-1, 1, k))
    K[:k, :k] = np.diag(poles)
    K[k:, k:] *= structure.bands[rng.integers(len(structure.bands)) if band is None else band][k:, k:]
    if around is not None:
        K[:k, k:], K[k:, :k], K[k:, k:] = 0.1 * K[:k, k:], 0.1 * K[k:, :k], around
    return K
