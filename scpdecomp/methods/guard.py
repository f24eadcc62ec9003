"""Turns a block or scenario that cannot be solved into the end of a run."""

from collections.abc import Callable
from typing import Any

from scpdecomp.runtime.driver import Report, cut_short, ended, nowhere
from scpdecomp.runtime.limits import OutOfTime
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible, BlockLocallyInfeasible, BlockUnbounded

_STATUSES = {
    BlockInfeasible: Claim.INFEASIBLE,
    BlockLocallyInfeasible: Claim.LOCALLY_INFEASIBLE,
    BlockUnbounded: Claim.UNBOUNDED,
}


def cause_of(failure: BlockFailure) -> tuple[Status | Claim, str]:
    # The same words, whichever rank holds the block.
    return _STATUSES.get(type(failure), Status.SOLVER_ERROR), str(failure).split(f"{type(failure).__name__}: ")[-1]


class Guarded:
    """A decomposition method, whose start may take as long as a step. `last` is its latest report.

    If the method's way of solving blocks can mislead a solver, `second_look` finds the true verdict on a failure.
    """

    def __init__(self, method: Any, second_look: Callable[[Any, Report], Report] | None = None) -> None:
        self.method, self._second_look = method, second_look

    def _begun(self, context: Any, begin: Callable[[], tuple[Any, Report]]) -> tuple[Any, Report]:
        self.last, state = nowhere(context.start), None
        try:
            with context.engine.limits.checking():
                state, self.last = begin()
        except BlockFailure as failure:
            return None, self._failed(context, failure)
        except (OutOfTime, KeyboardInterrupt) as cause:
            return None, ended(self.last, *cut_short(cause, context.engine.limits))
        return state, self.last

    def start(self, context: Any) -> tuple[Any, Report]:
        return self._begun(context, lambda: self.method.start(context))

    def resume(self, context: Any, saved: Any, last: Report) -> tuple[Any, Report]:
        return self._begun(context, lambda: (self.method.resume(context, saved), last))

    def save(self, context: Any, state: Any) -> Any:
        return self.method.save(context, state) if hasattr(self.method, "save") else None

    def step(self, context: Any, state: Any) -> tuple[Any, Report]:
        try:
            state, self.last = self.method.step(context, state)
        except BlockFailure as failure:
            return state, self._failed(context, failure)
        return state, self.last

    def _failed(self, context: Any, failure: BlockFailure) -> Report:
        return self._second_look(context, self.last) if self._second_look else ended(self.last, *cause_of(failure))
