"""The blocks of a problem, spread over the ranks: all that a decomposition method knows of either.

A method sees the tree in one of two ways. `CoupledBlocks` lets it put prices on the rows that tie the blocks together,
which the scenarios of a two-stage problem can be too. `ScenarioBlocks` lets it fix the first stage. Both own every
exchange between the ranks, so a method is written as for one process.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from scpdecomp.arrays import Array
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.solvers.program import Engine

T = TypeVar("T")


class Blocks:
    """The reductions over all blocks. Each takes the `work` on this rank's blocks, and every rank must call it.

    If the work raises on one rank, the reduction raises on all. `start` is scaled, with NaN where no value was given.
    `engine` solves convex problems within the call's limits.
    """

    def __init__(self, ranks: Ranks, engine: Engine, options: Options, start: Array) -> None:
        self._ranks = ranks
        self.engine = engine
        self.tol = options.feasibility
        self.seed = options.seed
        self.start = start

    @property
    def is_spread(self) -> bool:
        """Whether some blocks are elsewhere."""
        return self._ranks.size > 1

    @property
    def place(self) -> int:
        """Where this rank's answer stands in what `gather` returns."""
        return self._ranks.rank

    @property
    def is_first(self) -> bool:
        """Whether this rank is the one to count, in a sum, what every rank has a copy of."""
        return self.place == 0

    def sum(self, size: int, work: Callable[[], Sequence[Any]]) -> Array:
        """Add up the numbers and arrays that the work returns, as one vector of this size."""
        return self._ranks.total(size, work)

    def max(self, size: int, work: Callable[[], Sequence[Any]]) -> Array:
        """Take the largest of the numbers and arrays that the work returns, as one vector of this size."""
        return self._ranks.total(size, work, largest=True)

    def any(self, flag: bool) -> bool:
        """Whether the flag is set for any block."""
        return self._ranks.any(flag)

    def each(self, work: Callable[[], T]) -> T:
        """Do work that may fail, and whose answer stays with its blocks."""
        return self._ranks.agree(work)

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Return every rank's answer."""
        return self._ranks.gather(work)

    def to_first(self, work: Callable[[], T]) -> list[T]:
        """Return every rank's answer where `once` will need them, and elsewhere an empty list."""
        return self._ranks.to_leader(work)

    def once(self, work: Callable[[], T]) -> T:
        """Do work that belongs to no block, such as a master problem, in one place. All get its answer."""
        return self._ranks.lead(work)
