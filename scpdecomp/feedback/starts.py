"""Gains to start from, in the scaled units of a `Structure`."""

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback.loop import Loop
from scpdecomp.feedback.measures import System, gramians
from scpdecomp.feedback.structure import Structure

# The standard gains after the open loop, each as the `regularization` and `dual` of `from_state_feedback`.
# The small weight follows the plant's own cost closely, and the large one gives a gentler gain.
_STATE_FEEDBACKS = ((1e-4, False), (1e-4, True), (1.0, False), (1.0, True))
STANDARD_GAINS = 1 + len(_STATE_FEEDBACKS)
# The size of the noise that moves a standard gain off a point with no useful gradient.
_NOISE = 1e-3
# A random gain's size is within this many decades of one.
_GAIN_DECADES = 1.5
# A random controller's poles are within this many decades of the plant's speed, in continuous time.
_POLE_DECADES = 1
# In discrete time they are in this interval, which is stable and mostly free of oscillation.
_DISCRETE_POLES = (-0.5, 0.9)
# States that are added to a static gain are coupled this weakly, so that the loop stays much as it was.
_WEAK_COUPLING = 0.1


def open_loop(structure: Structure) -> Array:
    """Return the controller that does nothing, with stable states."""
    k = structure.order
    K = np.zeros(structure.shape)
    K[:k, :k] = 0.0 if structure.discrete else -np.eye(k)
    return K


def standard_gain(structure: Structure, loop: Loop, index: int, rng: np.random.Generator) -> Array | None:
    """Return the open loop for `index` 0, and then projected state feedbacks. None means that there is no such gain."""
    if index >= STANDARD_GAINS:
        return None
    K = open_loop(structure) if index == 0 else from_state_feedback(loop, structure.order, *_STATE_FEEDBACKS[index - 1])
    if K is None:
        return None
    # Without coupling, the controller's states would have no gradient. A zero gain is often a kink.
    noise = _NOISE if structure.order > 0 or index == 0 else 0.0
    return K + noise * rng.standard_normal(K.shape)


def random_gain(
    structure: Structure, rng: np.random.Generator, around: Array | None = None, band: int | None = None
) -> Array:
    """Draw a controller of random size with stable states, or add weakly coupled states to the static gain `around`.

    `band` picks the frequency at which it acts, which is random by default.
    """
    k = structure.order
    size = 10 ** rng.uniform(-_GAIN_DECADES, _GAIN_DECADES)
    K = size * rng.standard_normal(structure.shape)
    K[:k, k:] /= np.sqrt(size)
    K[k:, :k] /= np.sqrt(size)
    if structure.discrete:
        poles = rng.uniform(*_DISCRETE_POLES, k)
    else:
        poles = -(10 ** rng.uniform(-_POLE_DECADES, _POLE_DECADES, k))
    K[:k, :k] = np.diag(poles)
    if band is None:
        band = int(rng.integers(len(structure.bands)))
    K[k:, k:] *= structure.bands[band][k:, k:]
    if around is not None:
        K[:k, k:] *= _WEAK_COUPLING
        K[k:, :k] *= _WEAK_COUPLING
        K[k:, k:] = around
    return K


def from_state_feedback(loop: Loop, order: int, regularization: float, dual: bool = False) -> Array | None:
    """Return the gain nearest to an optimal state feedback, or with `dual` to an optimal output injection.

    A controller with at least as many states as the plant is the observer-based one.
    The answer is None if a Riccati equation has no solution.
    """
    k = order
    n = loop.n - order
    # Balancing may have mixed the controller's states with the plant's.
    unmixed = loop.transform(loop.inverse, loop.T) if k else loop
    A = unmixed.M[:n, :n]
    B1 = unmixed.M[:n, n + k :]
    C1 = unmixed.M[n + k :, :n]
    B = unmixed.L[:n, k:]
    D12 = unmixed.L[n + k :, k:]
    C = unmixed.R[k:, :n]
    D21 = unmixed.R[k:, n + k :]
    K = np.zeros((unmixed.L.shape[1], len(unmixed.R)))
    K[:k, :k] = 0.0 if loop.discrete else -np.eye(k)
    try:
        if k >= n:
            F = _regulator(A, B, C1, D12, loop.discrete, regularization)
            L = _regulator(A.T, C.T, B1.T, D21.T, loop.discrete, regularization).T
            speed = unmixed.L[n, 0]
            K[:n, :n] = (A + B @ F + L @ C) / speed
            K[:n, k:] = -L / speed
            K[k:, :n] = F
        elif dual:
            K[k:, k:] = _project(A.T, C.T, B.T, B1.T, D21.T, C1.T, loop.discrete, regularization).T
        else:
            K[k:, k:] = _project(A, B, C, C1, D12, B1, loop.discrete, regularization)
        K = loop.gain_for(K)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return K if np.isfinite(K).all() else None


def _regulator(A: Array, B: Array, C: Array, D: Array, discrete: bool, regularization: float) -> Array:
    """Return the optimal state feedback for the cost ``|C x + D u|^2``, plus a multiple of ``|x|^2 + |u|^2``."""
    n = len(A)
    cost = np.hstack([C, D]).T @ np.hstack([C, D])
    size = np.trace(cost) / len(cost) or 1.0
    cost = cost / size + regularization * np.eye(len(cost))
    Q = cost[:n, :n]
    S = cost[:n, n:]
    R = cost[n:, n:]
    if discrete:
        P = linalg.solve_discrete_are(A, B, Q, R, s=S)
        return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)
    P = linalg.solve_continuous_are(A, B, Q, R, s=S)
    return -np.linalg.solve(R, B.T @ P + S.T)


def _project(
    A: Array, B: Array, C: Array, C1: Array, D12: Array, B1: Array, discrete: bool, regularization: float
) -> Array:
    """Fit an output feedback to the optimal state feedback, over the states that its closed loop visits."""
    F = _regulator(A, B, C1, D12, discrete, regularization)
    closed = System(A + B @ F, B1, C1, np.zeros((len(C1), B1.shape[1])), discrete)
    disturbance_size = np.mean(B1 * B1) if B1.any() else 1.0
    Q, _ = gramians(closed, regularization * disturbance_size)
    return np.linalg.lstsq(C @ Q @ C.T, C @ Q @ F.T)[0].T
