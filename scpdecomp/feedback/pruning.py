"""Exact zeros for a sparse gain. Descent only approaches them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.feedback.context import Context
from scpdecomp.runtime.driver import Ending

# Entries are removed, and the others searched again, at most this often.
_MOST_PASSES = 3
# An entry below this share of the largest is removed as long as the loop stays stable.
_SMALL_ENTRY = 1e-3
# An entry below this share of the largest is a conic solver's zero.
_SOLVER_ZERO = 1e-7
# Merged poles are so sensitive that even those zeros move the abscissa. The value may rise by this much for them.
_CLEANING_ALLOWANCE = 1e-2


def prune(
    context: Context, ending: Ending, search_from: Callable[[Array], tuple[Context, Ending]]
) -> tuple[Context, Ending]:
    """Fix at zero the entries that do next to nothing, and descend on the rest.

    `search_from` gets a scaled gain, and searches from it among the gains with the same zeros.
    """
    for _ in range(_MOST_PASSES):
        allowed = ending.best.value + context.tol * context.unit(ending.best.value)
        K = _without_smallest_entries(context, ending.best.x, allowed)
        if np.count_nonzero(K) == context.structure.mask.sum():
            break
        sparser_context, sparser = search_from(K)
        if not sparser.best.value <= allowed:
            break
        context = sparser_context
        ending = sparser._replace(history=ending.history + sparser.history)
        for number, row in enumerate(ending.history, 1):
            row.iteration = number
    return context, _without_solver_zeros(context, ending)


def _without_smallest_entries(context: Context, K: Array, allowed: float) -> Array:
    """Zero as many of the smallest entries as keep the value at most `allowed`."""
    sizes = np.abs(K * context.structure.scale)
    rising = np.argsort(sizes, axis=None)
    for count in range(K.size, 0, -1):
        trial = K.copy()
        trial.flat[rising[:count]] = 0
        are_small = sizes.flat[rising[count - 1]] <= _SMALL_ENTRY * sizes.max()
        if context.goal.score(trial).value <= (np.finfo(float).max if are_small else allowed):
            return trial
    return K


def _without_solver_zeros(context: Context, ending: Ending) -> Ending:
    best = ending.best
    sizes = np.abs(best.x * context.structure.scale)
    clean = context.report(np.where(sizes > _SOLVER_ZERO * largest(sizes), best.x, 0.0))
    if clean.feasible and clean.value <= best.value + _CLEANING_ALLOWANCE * context.unit(best.value):
        return ending._replace(best=replace(clean, stationarity=best.stationarity))
    return ending
