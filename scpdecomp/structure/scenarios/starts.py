"""Where the barrier method starts a scenario, and how steep the objective is there."""

import math

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.smooth import Smooth

# A default start keeps this share of its size, or of its range, away from the bounds.
_BOUND_MARGIN = 1e-2
# The slope is probed at two shifts of the start, since either point may be stationary or singular.
_PROBES = (0.0, 0.5)
# A probe whose slope is below this share of the other's counts as stationary.
_FLAT = 1e-3


def completed_start(model: Model, given: Array) -> Array:
    """Replace each NaN by the value nearest to zero that keeps a little inside the bounds."""
    lower, upper = model.bounds()
    size = np.maximum(np.abs(model.clip(np.zeros(model.n))), 1.0)
    margin = _BOUND_MARGIN * np.minimum(upper - lower, size)
    return np.where(np.isnan(given), np.clip(0.0, lower + margin, upper - margin), given)


def slope_sizes(blocks: ScenarioBlocks, x: Array) -> tuple[float, float]:
    """Return how much the second stage's objective varies over a unit step, and the same for both stages.

    Both are positive: a flat second stage takes the first's slope, and a flat problem takes one.
    """
    second = _second_stage_slope(blocks, x)
    first = float(np.nan_to_num(largest(blocks.first.subgradient(x)), posinf=0.0))
    return second or first or 1.0, max(second, first) or 1.0


def _second_stage_slope(blocks: ScenarioBlocks, x: Array) -> float:
    """Return the smaller slope that the probes find in scenario 0, or zero if none is of use."""
    model = blocks.second(blocks.source.pilot)
    no_box = (np.zeros(0), np.zeros(0))
    smooth = Smooth(model, blocks.shared, no_box, 1.0, None)
    problem = smooth.problem
    given = blocks.second_start.copy()
    given[blocks.shared] = x[blocks.where]
    variables = completed_start(model, given)

    slopes = [0.0]
    for shift in _PROBES:
        w = smooth.start(model.clip(variables + shift), x[blocks.where])
        values = problem.values(w)
        gradient = problem.slopes(w, values, np.zeros(len(values.g))).gradient
        slopes.append(largest(gradient[: problem.free]))
    steepest = max(np.nan_to_num(slopes, posinf=0.0))
    return min((slope for slope in slopes if _FLAT * steepest < slope < math.inf), default=0.0)
