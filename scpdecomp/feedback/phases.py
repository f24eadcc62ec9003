"""What the convex steps aim at in each phase, after Algorithms 5.4.1 to 5.6.1 of Tran Dinh's thesis.

They lower the abscissa until the loop is stable, then lower a limited norm until it is within its bound, and then
minimise the goal. A phase that the goal does not need is left out.
"""

import copy
import dataclasses
import enum

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.feedback.context import BOUND_NOT_MET, NEVER_STABLE, Context
from scpdecomp.feedback.goals import ABSCISSA, HINF, Goal
from scpdecomp.feedback.structure import Structure
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.limits import Limits
from scpdecomp.runtime.records import stored

# A limited norm is lowered to this share of its bound, so that the next phase starts strictly feasible.
_INSIDE_BOUND = 0.99
# A gain counts as within `max_gain` up to this multiple of it, which allows for rounding.
_GAIN_ROUNDING = 1 + 1e-9


@stored("convex-steps phase")
class Phase(enum.Enum):
    STABILISE = enum.auto()
    MEET_BOUND = enum.auto()
    MINIMISE = enum.auto()


class PhasedContext:
    """A design problem as the convex steps of one start see it.

    They need a closed loop that is affine in the gain. So with a direct term D22 they design the gain G that the
    plant without that term sees, and `structure` and `goals` are those of G. `original` is the problem in the
    true gain K. `limits` are those of this rank alone, since each start runs on one.
    """

    def __init__(self, original: Context, method: str) -> None:
        self.original = original
        self.limits = Limits(original.limits.deadline)
        self.structure = original.structure
        goal = original.goal
        if any(loop.D22 is not None for loop in goal.all_loops):
            goal, self.structure = _without_direct_term(goal, self.structure, method)
        self.goals = {
            Phase.STABILISE: Goal(ABSCISSA, goal.all_loops),
            Phase.MEET_BOUND: Goal(HINF, goal.limited),
            Phase.MINIMISE: goal,
        }
        self._goal = goal

    def first_phase(self) -> Phase:
        return Phase.MINIMISE if self._goal.kind == ABSCISSA else Phase.STABILISE

    def phase_after(self, phase: Phase) -> Phase:
        if phase is Phase.STABILISE and self._goal.limited:
            return Phase.MEET_BOUND
        return Phase.MINIMISE

    def has_reached_aim(self, phase: Phase, G: Array) -> bool:
        """Whether a phase that seeks feasibility has gone far enough, with a margin. Minimising never has."""
        if phase is Phase.STABILISE:
            return self._goal.instability(G).value < -self.original.stability_margin
        if phase is Phase.MEET_BOUND:
            return self.goals[phase].score(G).value < _INSIDE_BOUND * self._goal.bound
        return False

    def meets_lower_bound(self, phase: Phase, value: float) -> bool:
        return phase is Phase.MINIMISE and self.original.gap(value) <= self.original.tol

    def failure(self, phase: Phase, G: Array) -> str:
        """Return why a phase that ends at G has failed, or an empty string if it has not."""
        if phase is Phase.MEET_BOUND:
            return "" if self.goals[phase].score(G).value < self._goal.bound else BOUND_NOT_MET
        return "" if self._goal.instability(G).value < 0 else NEVER_STABLE

    def effective_gain(self, K: Array) -> Array:
        """Return the G of a true gain, made to fit the structure."""
        return self.structure.project(self.original.goal.loops[0].effective(K))

    def report(self, G: Array) -> Report:
        """Measure the true gain of G on the true closed loops."""
        return self.original.report(self.original.goal.loops[0].gain_for(G))

    def better(self, best: Report, report: Report) -> Report:
        """Return the better of two reports. With D22 the steps do not see `max_gain`, so it is enforced here."""
        is_allowed = largest(report.x / self.original.structure.limit) <= _GAIN_ROUNDING
        return report if is_allowed and report.rank() <= best.rank() else best


def _without_direct_term(goal: Goal, structure: Structure, method: str) -> tuple[Goal, Structure]:
    """Return the goal and the structure of G. What restricts single entries of K has no simple form in G."""
    first = goal.loops[0].D22
    share_one = all(np.array_equal(loop.D22, first) for loop in goal.all_loops)  # type: ignore[arg-type]
    if not share_one or not structure.mask.all() or np.any(goal.entry_weights):
        raise ModelError(
            f"With a nonzero D22, the method {method!r} cannot handle a mask, a sparse gain or plants "
            "whose D22 differ. Use method='auto'."
        )
    unlimited = copy.copy(structure)
    unlimited.limit = np.full(structure.shape, np.inf)
    loops = [loop._replace(D22=None) for loop in goal.loops]
    limited = [loop._replace(D22=None) for loop in goal.limited]
    return dataclasses.replace(goal, loops=loops, limited=limited), unlimited
