"""The functions that BFGS minimises, of the free entries of the gain. Constraints enter as exact penalties."""

import math
from collections.abc import Callable

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback.context import Context
from scpdecomp.feedback.quasi_newton import Function
from scpdecomp.feedback.structure import Structure

# An entry at twice `max_gain` adds this share of the value.
_GAIN_PENALTY = 0.1
# The penalty aims this far inside a bound on a norm, so that its minimiser is feasible.
_INSIDE = 1 - 1e-6


def instability(context: Context) -> Function:
    """Return the function that is negative for a stabilising gain."""
    return _with_gain_limit(context.structure, lambda K, _: context.goal.instability(K))


def penalised_goal(context: Context, penalty: float) -> Function:
    """Return the goal's measure, plus `penalty` times the relative excess of a limited norm over its bound."""
    goal = context.goal
    target = _INSIDE * goal.bound

    def measure(K: Array, ceiling: float) -> tuple[float, Array]:
        value, gradient = goal.score(K, ceiling)
        if not goal.limited or not value <= ceiling:
            return value, gradient
        norm, norm_gradient = goal.limited_norm(K)
        excess = norm / target - 1
        if excess <= 0:
            return value, gradient
        weight = penalty * context.typical_norm
        return value + weight * excess, gradient + weight / target * norm_gradient

    return _with_gain_limit(context.structure, measure)


def _with_gain_limit(structure: Structure, measure: Callable[[Array, float], tuple[float, Array]]) -> Function:
    """Return the function that measures the gain clipped to `max_gain`, and penalises what was clipped off."""

    def function(theta: Array, ceiling: float) -> tuple[float, Array]:
        K = structure.gain(theta)
        clipped = structure.clip(K)
        try:
            value, gradient = measure(clipped, ceiling)
        except np.linalg.LinAlgError:
            return np.inf, theta
        is_clipped = clipped != K
        if is_clipped.any() and np.isfinite(value):
            weights = _GAIN_PENALTY * (abs(value) or 1.0) / structure.limit
            value += float(np.sum((weights * np.abs(K - clipped))[is_clipped]))
            gradient = np.where(is_clipped, weights * np.sign(K), gradient)
        if math.isnan(value):
            value = np.inf
        return value, gradient.ravel() @ structure.basis

    return function
