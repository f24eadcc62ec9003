"""What a call on a `Separable` or a `TwoStage` has in common, whatever its method."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from scpdecomp.runtime.checkpoint import Checkpoint
from scpdecomp.runtime.limits import Limits, catching_signals
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.ranks import Ranks, one_thread
from scpdecomp.runtime.result import Result
from scpdecomp.solvers.program import Engine
from scpdecomp.structure.tree import Scaling


class Call:
    """`common` has those arguments of `Options` that were given."""

    def __init__(
        self, solver: str | None, solver_options: Mapping[str, Any] | None, common: dict[str, Any], ranks: Ranks
    ) -> None:
        self.solver, self.solver_options, self.common, self.ranks = solver, solver_options, common, ranks
        self._began = time.perf_counter()
        self.limits = Limits(self._began + Options(**common).time_limit, ranks)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with catching_signals(), one_thread(), np.errstate(all="ignore"):
            yield

    def options(self, method: Any) -> Options:
        return Options(**{"tol": method.tolerance, "max_iters": method.iterations} | self.common)

    def engine(self, linear: bool) -> Engine:
        return Engine(self.solver, self.solver_options, linear, self.limits)

    def scaling(self, kept: Checkpoint | None, first: Callable[[], Scaling | None]) -> Scaling | None:
        return kept.scaling(first) if kept else first()

    def result(self, kept: Checkpoint | None, solve: Callable[[], Result]) -> Result:
        """Return what the checkpoint holds if that run was finished."""
        if kept and (finished := kept.finished()):
            return finished[0]
        result = solve()
        result.timings["total"] = time.perf_counter() - self._began
        if kept:
            kept.close(result)
        return result
