"""How far points are from a cone: the multiple of the cone's interior direction that must be added to reach it.

Each function takes one point a row, and returns one shortfall for each. For second-order and semidefinite cones,
a point inside has a negative shortfall. For the others it has zero.
"""

from collections.abc import Callable

import numpy as np

from scpdecomp.arrays import Array

# Enough halvings to exhaust the digits of a float.
_BISECTIONS = 60


def second_order_shortfall(points: Array) -> Array:
    """Return ``|x| - t`` for each point ``(t, x)``."""
    x = points[:, 1:]
    return np.sqrt(np.einsum("ij,ij->i", x, x)) - points[:, 0]


def semidefinite_shortfall(matrices: Array) -> Array:
    """Return minus the least eigenvalue of each matrix's symmetric part, or all NaN if an entry is not finite."""
    if not np.isfinite(matrices).all():
        return np.full(len(matrices), np.nan)
    return np.linalg.eigvalsh(matrices + matrices.swapaxes(1, 2))[:, 0] / -2


def exponential_shortfall(points: Array, direction: Array) -> Array:
    """Return the shortfall of each point ``(x, y, z)`` from ``y exp(x / y) <= z``."""

    def is_inside(shifted: Array) -> Array:
        x, y, z = shifted.T
        return (y > 0) & (z > 0) & (x <= y * np.log(z / y))

    return _least_shift(is_inside, points, direction, low=np.zeros(len(points)))


def power_shortfall(points: Array, direction: Array, alpha: Array) -> Array:
    """Return the shortfall of each point ``(x, z)`` from ``prod(x ** alpha) >= |z|`` with ``x >= 0``."""

    def is_inside(shifted: Array) -> Array:
        return np.prod(shifted[:, :-1] ** alpha, axis=1) >= abs(shifted[:, -1])

    shift_to_orthant = np.maximum(-points[:, :-1].min(axis=1), 0)
    return _least_shift(is_inside, points, direction, low=shift_to_orthant)


def _least_shift(is_inside: Callable[[Array], Array], points: Array, direction: Array, low: Array) -> Array:
    """Bisect for the least multiple of the direction, from `low` on, that takes each point inside."""
    surely_enough = 2 * np.abs(points).sum(axis=1)
    high = np.where(is_inside(points + low[:, None] * direction), low, surely_enough)
    if not (high > low).any():
        return high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        inside = is_inside(points + middle[:, None] * direction)
        low = np.where(inside, low, middle)
        high = np.where(inside, middle, high)
    return high
