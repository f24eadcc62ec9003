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

# A step must achieve this share of the decrease that the slope predicts.
_ARMIJO = 1e-4
# The slope at its end must have flattened to this share of the slope at its start.
_WOLFE = 0.5
# A line search fails after this many trials.
_MOST_TRIALS = 30
# With no curvature known, a step changes x by this much in relative terms.
_FIRST_STEP = 0.5
# No first trial is longer than this multiple of x's largest entry.
_LONGEST_TRIAL = 10
# A step that is still too long after this many halvings, as one into instability is, shrinks by `_FAST_SHRINK`.
_HALVINGS = 2
_FAST_SHRINK = 4
# A descent has ended when this many steps improve the value by less than the share `_LEAST_IMPROVEMENT`.
_WINDOW = 20
_LEAST_IMPROVEMENT = 1e-7
# The distances at which a nearby gradient is sought, in turn, as shares of the tolerance.
_SAMPLING_RADII = 0.1 ** np.arange(6)
# It keeps a zero gradient from being divided by zero.
_TINY = 1e-300


@stored("bfgs descent")
class Descent(NamedTuple):
    """The state of BFGS. `H` approximates the inverse Hessian, and `recent` holds the last values."""

    x: Array
    value: float
    gradient: Array
    H: Array | None = None
    recent: tuple[float, ...] = ()
    ended: bool = False


class _Trial(NamedTuple):
    """A step length, with the value and gradient that it leads to."""

    length: float
    value: float
    gradient: Array


def begin(function: Function, x: Array) -> Descent:
    """Return the state at x. It has ended already if the value is infinite or there is nothing to vary."""
    value, gradient = function(x, np.inf)
    return Descent(x, value, gradient, ended=not (np.isfinite(value) and len(x)))


def advance(function: Function, descent: Descent, evaluations: int, is_enough: Callable[[float], bool]) -> Descent:
    """Take steps until the evaluations are spent, the descent ends, or the value is good enough."""
    while evaluations > 0 and not descent.ended and not is_enough(descent.value):
        direction = _direction(descent)
        accepted, spent = _line_search(function, descent, direction, is_enough)
        if accepted is None:
            return descent._replace(ended=True)
        evaluations -= spent
        step = accepted.length * direction
        H = _updated_inverse_hessian(descent, step, accepted.gradient - descent.gradient)
        value = accepted.value
        recent = (*descent.recent[-_WINDOW:], value)
        has_stalled = len(recent) > _WINDOW and recent[0] - value <= _LEAST_IMPROVEMENT * abs(value)
        descent = Descent(descent.x + step, value, accepted.gradient, H, recent, has_stalled)
    return descent


def _sizes(x: Array) -> Array:
    """Return what changes of x are relative to, entry by entry."""
    return np.maximum(np.abs(x), 1.0)


def _direction(descent: Descent) -> Array:
    if descent.H is not None:
        return -descent.H @ descent.gradient
    sizes = _sizes(descent.x)
    return -_FIRST_STEP * sizes**2 * descent.gradient / (np.linalg.norm(sizes * descent.gradient) or 1.0)


def _line_search(
    function: Function, descent: Descent, direction: Array, is_enough: Callable[[float], bool]
) -> tuple[_Trial | None, int]:
    """Bracket a weak Wolfe step. Return the last trial with enough decrease, if any, and the evaluations spent."""
    slope = float(descent.gradient @ direction)
    if not slope < 0:
        return None, 0
    x = descent.x
    low = 0.0
    high = np.inf
    accepted = None
    length = min(1.0, _LONGEST_TRIAL * max(largest(x), 1.0) / largest(direction))
    for trial in range(_MOST_TRIALS):
        ceiling = descent.value + _ARMIJO * length * slope
        value, gradient = function(x + length * direction, ceiling)
        if value < ceiling and np.isfinite(gradient).all():
            low = length
            accepted = _Trial(length, value, gradient)
            if gradient @ direction >= _WOLFE * slope or is_enough(value):
                return accepted, trial + 1
        else:
            high = length
        if high == np.inf:
            length = 2 * low
        elif low or trial < _HALVINGS:
            length = (low + high) / 2
        else:
            length = high / _FAST_SHRINK
    return accepted, _MOST_TRIALS


def _updated_inverse_hessian(descent: Descent, s: Array, y: Array) -> Array | None:
    """Return the BFGS update for the step s and the change y of the gradient. It is skipped without curvature."""
    H = descent.H
    curvature = float(s @ y)
    if not curvature > 0:
        return H
    if H is None:
        sizes = _sizes(descent.x)
        H = np.diag(sizes**2) * curvature / np.sum((sizes * y) ** 2)
    Hy = H @ y / curvature
    return H + np.outer(s, (1 + y @ Hy) / curvature * s - Hy) - np.outer(Hy, s)


def stationarity(function: Function, x: Array, unit: float, tol: float, most_gradients: int) -> float:
    """Return the length of the shortest relative gradient in the convex hull of those near x.

    The hull grows by the gradient found along its descent direction, at most `tol` away in relative terms.
    Values are relative to `unit`.
    """
    sizes = _sizes(x)
    value, gradient = function(x, np.inf)

    def nearby_gradient(ascent: Array) -> Array | None:
        for radius in tol * _SAMPLING_RADII:
            trial = x - radius * sizes * ascent / np.linalg.norm(ascent)
            trial_value, trial_gradient = function(trial, np.inf)
            # Only gradients whose tangent plane passes close to the value at x say anything about x.
            if np.isfinite(trial_value) and abs(trial_value + trial_gradient @ (x - trial) - value) <= tol * unit:
                return trial_gradient
        return None

    gradients = [sizes * gradient / unit]
    length = np.inf
    for _ in range(most_gradients):
        shortest = _shortest_in_hull(np.array(gradients).T)
        if shortest is None:
            break
        length = min(length, float(np.linalg.norm(shortest)))
        if length <= tol:
            break
        found = nearby_gradient(shortest)
        if found is None:
            break
        gradients.append(sizes * found / unit)
    return length


def _shortest_in_hull(G: Array) -> Array | None:
    """Return the shortest convex combination of G's columns, by nonnegative least squares, or None if that fails."""
    if not np.isfinite(G).all():
        return None
    norms = np.linalg.norm(G, axis=0) + _TINY
    system = np.vstack([G / norms, norms.min() / norms])
    try:
        weights = optimize.nnls(system, np.eye(len(system))[-1])[0] / norms
    except RuntimeError:
        return None
    return G @ weights / weights.sum()
