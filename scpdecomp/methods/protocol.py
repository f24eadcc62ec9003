"""What a decomposition method is: frozen options, with functions of the blocks and of its own state.

The state is a value that each step replaces. The driver owns the loop, the limits, the history, printing, callbacks and
checkpoints. A method ends a run by giving its report a `Claim`, which the judge examines, or a status of failure.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, TypeVar

from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.limits import OutOfTime
from scpdecomp.structure.blocks import Blocks
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks

B = TypeVar("B", bound=Blocks)
State = TypeVar("State")

# After a limit, the bound at the best point is worth this many more seconds.
_GRACE = 0.25


class DecompositionMethod(ABC, Generic[B, State]):
    """Subclass `CoupledMethod` or `ScenarioMethod`, as a frozen dataclass whose fields are the method's options."""

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """The default of `tol`."""

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The default of `max_iters`."""

    @abstractmethod
    def start(self, blocks: B) -> tuple[State, Report]:
        """Return the first state, and the report of its point."""

    @abstractmethod
    def step(self, blocks: B, state: State) -> tuple[State, Report]:
        """Take one iteration."""

    def save(self, blocks: B, state: State) -> Any:
        """Return the state in a form that does not depend on the number of ranks. With None, a run begins anew."""
        return None

    def resume(self, blocks: B, saved: Any) -> State:
        """Undo `save`."""
        return self.start(blocks)[0]


class CoupledMethod(DecompositionMethod[CoupledBlocks, State]):
    """A method that puts prices on the coupling."""

    # Without a firm proximal term, prices can be so extreme that a solver's word on a block needs a second look.
    has_extreme_multipliers: ClassVar[bool] = True

    def finish(self, blocks: CoupledBlocks, state: State, best: Report) -> Report:
        """Complete the best report of a run that has not converged: by default with the dual's bound."""
        if best.z is None or not blocks.convex:
            return best
        try:
            with blocks.engine.limits.grace(_GRACE):
                return blocks.assess(best.x, best.z)
        except (OutOfTime, KeyboardInterrupt):
            return blocks.measure(best.x, best.z)[0]


class ScenarioMethod(DecompositionMethod[ScenarioBlocks, State]):
    """A method that fixes the first stage, and solves the scenarios there."""

    @abstractmethod
    def finish(self, blocks: ScenarioBlocks, state: State) -> Decision:
        """Return the first stage to hand back, with the scenarios' variables."""
