"""Turns a block or scenario that cannot be solved into the end of a run."""

from collections.abc import Callable
from typing import Any, Generic

from scpdecomp.methods.protocol import B, DecompositionMethod, State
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


class Guarded(Generic[B, State]):
    """A decomposition method, as the driver runs it. Its start may take as long as a step. `last` is its latest report.

    If the method's way of solving blocks can mislead a solver, `second_look` finds the true cause of a failure.
    """

    def __init__(
        self, method: DecompositionMethod[B, State], second_look: Callable[[B, Report], Report] | None = None
    ) -> None:
        self.method = method
        self._second_look = second_look

    def _begun(self, blocks: B, begin: Callable[[], tuple[Any, Report]]) -> tuple[Any, Report]:
        self.last, state = nowhere(blocks.start), None
        try:
            with blocks.engine.limits.checking():
                state, self.last = begin()
        except BlockFailure as failure:
            return None, self._failed(blocks, failure)
        except (OutOfTime, KeyboardInterrupt) as cause:
            return None, ended(self.last, *cut_short(cause, blocks.engine.limits))
        return state, self.last

    def start(self, blocks: B) -> tuple[Any, Report]:
        return self._begun(blocks, lambda: self.method.start(blocks))

    def resume(self, blocks: B, saved: Any, last: Report) -> tuple[Any, Report]:
        return self._begun(blocks, lambda: (self.method.resume(blocks, saved), last))

    def save(self, blocks: B, state: Any) -> Any:
        return self.method.save(blocks, state)

    def step(self, blocks: B, state: Any) -> tuple[Any, Report]:
        try:
            state, self.last = self.method.step(blocks, state)
        except BlockFailure as failure:
            return state, self._failed(blocks, failure)
        return state, self.last

    def _failed(self, blocks: B, failure: BlockFailure) -> Report:
        return self._second_look(blocks, self.last) if self._second_look else ended(self.last, *cause_of(failure))
