"""One start of the quasi-Newton method: BFGS on the abscissa until the loop is stable, and then on the goal."""

import dataclasses
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import merit, quasi_newton
from scpdecomp.feedback.context import Context
from scpdecomp.feedback.goals import SMOOTHED, STABILIZE, Goal
from scpdecomp.feedback.quasi_newton import Descent
from scpdecomp.runtime.records import stored

# The evaluations that a candidate may spend on becoming stable, each time that it is advanced.
_STABILISING_EVALUATIONS = 150
# A descent pauses at this share of `tol` above the lower bound, which is well inside what ends the search.
_NEAR_LOWER_BOUND = 1e-3
# The penalty on a limited norm starts low, since a high one makes a narrow valley.
_FIRST_PENALTY = 3.0
# It grows by this factor whenever a descent slows down outside the bound.
_PENALTY_GROWTH = 10
# A bound that this penalty does not enforce is taken to be out of reach.
_LARGEST_PENALTY = 1e7
# A descent that still moves may exceed the bound by this share before the penalty grows.
_TOLERATED_EXCESS = 1e-3
# A descent is slow if this many steps ago its value was at most `_SLOW_RATIO` times what it is now.
_SLOW_STEPS = 5
_SLOW_RATIO = 1.001
# A descent that has ended is restarted if the last restart improved it by this much, in relative terms.
_RESTART_IMPROVEMENT = 1e-5


@stored("multistart candidate")
class Candidate(NamedTuple):
    """A start, and how far BFGS has taken it."""

    descent: Descent
    stable: bool  # Until it is, the descent is on the abscissa.
    penalty: float = _FIRST_PENALTY
    excess: float = 0.0  # Of the limited norm over its bound.
    revived: float = np.inf  # The value at which BFGS was last restarted.

    def rank(self) -> tuple[bool, bool, float]:
        """Return a key by which better candidates sort first."""
        has_ended_infeasible = self.excess > 0 and self.descent.ended
        return not self.stable, has_ended_infeasible, self.descent.value

    def is_near(self, other: "Candidate", share: float) -> bool:
        """Whether the distance to the other's gain is at most this share of that gain's size."""
        return bool(np.linalg.norm(self.descent.x - other.descent.x) <= share * np.linalg.norm(other.descent.x))


def begin(context: Context, theta: Array) -> Candidate:
    """Return the candidate that starts from these free entries of the gain."""
    return Candidate(quasi_newton.begin(merit.instability(context), theta), stable=False)


def advance(context: Context, candidate: Candidate, evaluations: int) -> Candidate:
    """Stabilise a candidate if need be, and then spend these evaluations on the goal."""
    context.goal.hints.clear()
    descent = candidate.descent
    function = merit.penalised_goal(context, candidate.penalty)
    if not candidate.stable:
        descent = _stabilise(context, descent)
        is_stable = descent.value < 0
        if not is_stable or context.goal.kind == STABILIZE:
            return Candidate(descent, is_stable)
        descent = quasi_newton.begin(function, descent.x)

    def is_enough(value: float) -> bool:
        return context.gap(value) <= _NEAR_LOWER_BOUND * context.tol or context.limits.is_over

    descent = quasi_newton.advance(function, descent, evaluations, is_enough)
    excess = np.inf
    if np.isfinite(descent.value):
        excess = context.goal.excess(context.structure.clipped_gain(descent.x))
    candidate = candidate._replace(descent=descent, stable=True, excess=excess)
    if _needs_higher_penalty(context, candidate):
        return _with_higher_penalty(context, candidate)
    if descent.ended and descent.value < candidate.revived - _RESTART_IMPROVEMENT * context.unit(descent.value):
        # A matrix H that has become singular ends a descent early, so go on with a new one while that pays.
        restarted = Descent(descent.x, descent.value, descent.gradient)
        return candidate._replace(descent=restarted, revived=descent.value)
    return candidate


def after_h2_descent(context: Context, candidate: Candidate, evaluations: int) -> Candidate:
    """Begin anew from where descent on the H2 norm leads. Being smooth, it leaves the edge of stability much sooner."""
    smooth = dataclasses.replace(context, goal=Goal(SMOOTHED, context.goal.loops), lower_bound=0.0)
    return begin(context, advance(smooth, candidate, evaluations).descent.x)


def _stabilise(context: Context, descent: Descent) -> Descent:
    margin = context.stability_margin

    def is_enough(instability: float) -> bool:
        return instability < -margin or context.limits.is_over

    return quasi_newton.advance(merit.instability(context), descent, _STABILISING_EVALUATIONS, is_enough)


def _needs_higher_penalty(context: Context, candidate: Candidate) -> bool:
    descent = candidate.descent
    if not context.goal.limited or not candidate.penalty < _LARGEST_PENALTY:
        return False
    if descent.ended:
        return candidate.excess > 0
    recent = descent.recent
    is_slow = len(recent) > _SLOW_STEPS and recent[-_SLOW_STEPS - 1] <= _SLOW_RATIO * descent.value
    return is_slow and candidate.excess > _TOLERATED_EXCESS * context.goal.bound


def _with_higher_penalty(context: Context, candidate: Candidate) -> Candidate:
    penalty = _PENALTY_GROWTH * candidate.penalty
    descent = quasi_newton.begin(merit.penalised_goal(context, penalty), candidate.descent.x)
    return Candidate(descent, stable=True, penalty=penalty, excess=candidate.excess)
