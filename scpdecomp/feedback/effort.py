"""How many starts and evaluations the quasi-Newton method spends. The dearer an evaluation, the fewer."""

from typing import NamedTuple

import numpy as np

from scpdecomp.feedback.context import Context
from scpdecomp.feedback.goals import HINF, Goal

# An evaluation's cost is in units of one H-infinity norm of a tiny plant. This many states double it.
_DOUBLING_STATES = 10
# A pseudo-abscissa takes several H-infinity norms.
_PSEUDO_ABSCISSA_COST = 5
# An abscissa or an H2 norm takes a single factorisation.
_DIRECT_COST = 0.4
# Up to this cost a search gets the full numbers of starts and steps.
_AFFORDABLE_COST = 4
# The starts of a group: in full, and for the dearest plants.
_STARTS = 16
_FEWEST_STARTS = 3
# The steps of a group: in full, and for the dearest plants.
_STEPS = 30
_FEWEST_STEPS = 8
# A single group has no later one in which its best candidate could go on, so it gets more.
_STEPS_OF_SINGLE_GROUP = 60
# The least evaluations of a candidate in a step.
_EVALUATIONS = 30
# BFGS needs more of them to learn the curvature of a large gain.
_EVALUATIONS_PER_ENTRY = 2
# The number of groups is this divided by the cost, up to `_MOST_GROUPS`.
_GROUP_BUDGET = 7.5
_MOST_GROUPS = 10


class Effort(NamedTuple):
    """At most `groups` groups of `starts` take at most `steps` each, of `evaluations` for each candidate."""

    groups: int
    starts: int
    steps: int
    evaluations: int


def plan_effort(context: Context, starts: int | None) -> Effort:
    """Return the effort for a problem. If the user has given a number of `starts`, they make one group."""
    cost = _evaluation_cost(context.goal)
    share = min(1.0, _AFFORDABLE_COST / cost)
    free_entries = context.structure.basis.shape[1]
    evaluations = max(_EVALUATIONS, round(_EVALUATIONS_PER_ENTRY * free_entries * share))
    full_steps = _STEPS_OF_SINGLE_GROUP if starts else _STEPS
    steps = max(_FEWEST_STEPS, round(full_steps * share**0.5))
    if starts:
        return Effort(groups=1, starts=starts, steps=steps, evaluations=evaluations)
    return Effort(
        groups=int(np.clip(round(_GROUP_BUDGET / cost), 1, _MOST_GROUPS)),
        starts=max(_FEWEST_STARTS, round(_STARTS * share)),
        steps=steps,
        evaluations=evaluations,
    )


def _evaluation_cost(goal: Goal) -> float:
    cost = sum(1 + (loop.n / _DOUBLING_STATES) ** 2 for loop in goal.all_loops)
    if goal.epsilon:
        return cost * _PSEUDO_ABSCISSA_COST
    if goal.kind == HINF or goal.limited:
        return cost
    return cost * _DIRECT_COST
