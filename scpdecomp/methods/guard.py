"""Turns a block or scenario that cannot be solved into the end of a run, with a status in place of an exception."""

from collections.abc import Callable
from typing import Any, Generic

from scpdecomp.methods.protocol import B, DecompositionMethod, State
from scpdecomp.runtime.driver import Report, cut_short, ended, nowhere
from scpdecomp.runtime.limits import OutOfTime
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible, BlockLocallyInfeasible, BlockUnbounded

# The failures that say something about the problem. Any other is the solver's.
_CLAIMS = {
    BlockInfeasible: Claim.INFEASIBLE,
    BlockLocallyInfeasible: Claim.LOCALLY_INFEASIBLE,
    BlockUnbounded: Claim.UNBOUNDED,
}


def cause_of(failure: BlockFailure) -> tuple[Status | Claim, str]:
    """Return the status and the message with which a block's failure ends a run."""
    kind = type(failure)
    # A failure from another rank has a prefix. Without it the words are the same, whichever rank holds the block.
    message = str(failure).split(f"{kind.__name__}: ")[-1]
    return _CLAIMS.get(kind, Status.SOLVER_ERROR), message


class Guarded(Generic[B, State]):
    """A decomposition method as the driver runs it: where a block fails, it returns a report that ends the run.

    `last` is the method's latest report. The state is None if the run ended before the method had one.

    If the method's way of solving blocks can mislead a solver, give a `second_look`. It gets the blocks and the latest
    report after a failure, and returns the final report, with the true cause.
    """

    def __init__(
        self, method: DecompositionMethod[B, State], second_look: Callable[[B, Report], Report] | None = None
    ) -> None:
        self.method = method
        self._second_look = second_look

    def start(self, blocks: B) -> tuple[State | None, Report]:
        return self._begin(blocks, lambda: self.method.start(blocks))

    def step(self, blocks: B, state: State) -> tuple[State, Report]:
        try:
            state, self.last = self.method.step(blocks, state)
        except BlockFailure as failure:
            return state, self._final_report(blocks, failure)
        return state, self.last

    def save(self, blocks: B, state: State) -> Any:
        return self.method.save(blocks, state)

    def resume(self, blocks: B, saved: Any, last: Report) -> tuple[State | None, Report]:
        return self._begin(blocks, lambda: (self.method.resume(blocks, saved), last))

    def _begin(self, blocks: B, first_state: Callable[[], tuple[State, Report]]) -> tuple[State | None, Report]:
        """Start or resume. That may take as long as a step, so the time limit and interrupts apply to it too."""
        limits = blocks.engine.limits
        self.last = nowhere(blocks.start)
        try:
            with limits.checking():
                state, self.last = first_state()
        except BlockFailure as failure:
            return None, self._final_report(blocks, failure)
        except (OutOfTime, KeyboardInterrupt) as cause:
            status, message = cut_short(cause, limits)
            return None, ended(self.last, status, message)
        return state, self.last

    def _final_report(self, blocks: B, failure: BlockFailure) -> Report:
        if self._second_look is not None:
            return self._second_look(blocks, self.last)
        status, message = cause_of(failure)
        return ended(self.last, status, message)
