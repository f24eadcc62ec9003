"""BFGS with a weak Wolfe line search, which also works on nonsmooth functions.

See Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods". The iteration ends when the line search
fails, so optimality is judged apart from it: by the shortest vector in the convex hull of nearby gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from scpdecomp.arrays import Array, largest
from scpdecomp.runtime.records import stored

# ``function(x, ceiling)`` returns a value and a gradient. Above the ceiling neither needs to be accurate.
Function = Callable[[Array, float], tuple[float, Array]]

_ARMIJO, _WOLFE = 1e-4, 0.5
_MOST_TRIALS = 30
# A search has ended when this many steps gain less than this share of the value.
_WINDOW, _LEAST_GAIN = 20, 1e-7


@stored("bfgs descent")
class Descent(NamedTuple):
    """`H` approximates the inverse Hessian, and `recent` holds the last values."""

    x: Array
    value: float
    gradient: Array
    H: Array | None = None
    recent: tuple[float, ...] = ()
    ended: bool = False


def begin(function: Function, x: Array) -> Descent:
    value, gradient = function(x, np.inf)
    return Descent(x, value, gradient, ended=not (np.isfinite(value) and len(x)))


def advance(function: Function, state: Descent, evaluations: int, enough: Callable[[float], bool]) -> Descent:
    """Take steps until the evaluations are spent, or `enough(value)`."""
    x, value, gradient, H, recent, ended = state
    while evaluations > 0 and not ended and not enough(value):
        if H is None:
            sizes = np.maximum(np.abs(x), 1.0)
            direction = -0.5 * sizes**2 * gradient / (np.linalg.norm(sizes * gradient) or 1.0)
        else:
            direction = -H @ gradient
        slope = float(gradient @ direction)
        if not slope < 0:
            return Descent(x, value, gradient, H, recent, True)
        low, high, found = 0.0, np.inf, None
        length = min(1.0, 10 * max(largest(x), 1.0) / largest(direction))
        for trial in range(_MOST_TRIALS):
            evaluations -= 1
            ceiling = value + _ARMIJO * length * slope
            new_value, new_gradient = function(x + length * direction, ceiling)
            if not (new_value < ceiling and np.isfinite(new_gradient).all()):
                high = length
            else:
                low, found = length, (new_value, new_gradient)
                if new_gradient @ direction >= _WOLFE * slope or enough(new_value):
                    break
            # A step that is far too long, as one into instability is, shrinks faster than by halves.
            length = 2 * low if high == np.inf else (low + high) / 2 if low or trial < 2 else high / 4
        if found is None:
            return Descent(x, value, gradient, H, recent, True)
        step, change = low * direction, found[1] - gradient
        x, (value, gradient) = x + step, found
        curvature = float(step @ change)
        if curvature > 0:
            if H is None:
                H = np.diag(sizes**2) * curvature / np.sum((sizes * change) ** 2)
            pulled = H @ change / curvature
            H = H + np.outer(step, (1 + change @ pulled) / curvature * step - pulled) - np.outer(pulled, step)
        recent = (*recent[-_WINDOW:], value)
        ended = len(recent) > _WINDOW and recent[0] - value <= _LEAST_GAIN * abs(value)
    return Descent(x, value, gradient, H, recent, ended)


def stationarity(function: Function, x: Array, unit: float, tol: float, evaluations: int) -> tuple[float, Array]:
    """Return the shortest relative gradient in the hull of those near x, and the best point that was met.

    The hull grows by the gradient found along its own descent direction, at most `tol` away in relative terms.
    """
    sizes = np.maximum(np.abs(x), 1.0)
    value, gradient = function(x, np.inf)
    gradients, best, length = [sizes * gradient / unit], (value, x), np.inf
    for _ in range(evaluations):
        G = np.array(gradients).T
        if not np.isfinite(G).all():
            break
        norms = np.linalg.norm(G, axis=0) + 1e-300
        system = np.vstack([G / norms, norms.min() / norms])
        try:
            weights = optimize.nnls(system, np.eye(len(system))[-1])[0] / norms
        except RuntimeError:
            break
        shortest = G @ weights / weights.sum()
        length = min(length, float(np.linalg.norm(shortest)))
        if length <= tol:
            break
        for radius in tol * 0.1 ** np.arange(6):
            trial = x - radius * sizes * shortest / np.linalg.norm(shortest)
            new_value, gradient = function(trial, np.inf)
            best = min(best, (new_value, trial), key=lambda pair: pair[0])
            # Only gradients whose tangent plane passes close to the value at x say anything about x.
            if np.isfinite(new_value) and abs(new_value + gradient @ (x - trial) - value) <= tol * unit:
                gradients.append(sizes * gradient / unit)
                break
        else:
            break
    return length, best[1]
