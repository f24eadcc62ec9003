"""The set-up of one call of `solve`, for every class of problem: options, limits, signals, callback and checkpoint."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods import registry
from scpdecomp.problems import identity
from scpdecomp.runtime import progress
from scpdecomp.runtime.checkpoint import Checkpoint, opened
from scpdecomp.runtime.driver import asks_to_stop
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.limits import Limits, catching_signals
from scpdecomp.runtime.options import Options, given
from scpdecomp.runtime.ranks import ALONE, Ranks, one_thread
from scpdecomp.runtime.result import Batch, Directory, Iteration, Result
from scpdecomp.solvers.program import Engine
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.rounds import Outcome
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.leaves import Vector

COMMON_ARGUMENTS = (
    *("method", "solver", "solver_options", "tol", "max_iters", "time_limit"),
    *("seed", "verbose", "callback", "checkpoint", "comm", "scale"),
)
TIMINGS = ("compile", "solver", "derivatives")


class Call:
    """`arguments` are those of `Options`, with None for a default.

    The `ranks` share the call. If they work `in_step`, they take each iteration together; otherwise each has runs of
    its own.
    """

    def __init__(
        self,
        solver: str | None,
        solver_options: Mapping[str, Any] | None,
        ranks: Ranks,
        in_step: bool = True,
        **arguments: Any,
    ) -> None:
        self._began = time.perf_counter()
        self.solver = solver
        self.solver_options = solver_options
        self.ranks = ranks
        self.arguments = given(**arguments)
        self.stated_options = Options(**self.arguments)
        self.limits = Limits(self._began + self.stated_options.time_limit, ranks if in_step else ALONE)
        self.checkpoint: Checkpoint | None = None

    @contextlib.contextmanager
    def running(self, single_threaded: bool = True) -> Iterator[None]:
        """Catch signals and silence NumPy for a while. One thread keeps results the same on any number of ranks."""
        threads = one_thread() if single_threaded else contextlib.nullcontext()
        with catching_signals(), threads, np.errstate(all="ignore"):
            yield

    def options(self, tolerance: float, iterations: int) -> Options:
        """Return the options, with a method's defaults for those that were not given."""
        defaults: dict[str, Any] = {"tol": tolerance, "max_iters": iterations}
        return Options(**defaults | self.arguments)

    def engine(self, linear: bool) -> Engine:
        """Return the solvers of a decomposition method."""
        return Engine(self.solver, self.solver_options, linear, self.limits)

    def conic_solver(self, single_threaded: bool) -> Solver:
        """Return the solver of a single problem's subproblems, which heeds the limits."""
        solver = Solver(self.solver, self.solver_options, threads=int(single_threaded))
        solver.check = self.limits.check
        solver.is_over = lambda: self.limits.is_over
        return solver

    def open(
        self,
        path: Any,
        method: Any,
        method_options: Mapping[str, Any],
        problem: Callable[[], Fingerprint],
        loaded: Callable[[], Any],
        **more_settings: Any,
    ) -> None:
        """Check that all ranks have the same problem and settings, and open the checkpoint if there is a `path`."""
        if path is not None:
            registry.load_all()
        settings = identity.settings(method, self.solver, self.arguments, method_options, **more_settings)
        self.checkpoint = opened(path, self.ranks, problem, settings, loaded)

    def method(self, name: Any) -> Any:
        """Return the name of the method to run. In place of ``"auto"``, that may be one which the checkpoint has."""
        return name if self.checkpoint is None else self.checkpoint.method(name)

    def scaling(self, first: Callable[[], Scaling | None]) -> Scaling | None:
        """Return the scaling that the checkpoint's state is in, or else the first."""
        return first() if self.checkpoint is None else self.checkpoint.scaling(first)

    def finished(self) -> list[Result] | None:
        """Return the results in the checkpoint, if an earlier call has finished."""
        return None if self.checkpoint is None else self.checkpoint.finished()

    def close(self, result: Result | Batch, is_over: bool | None = None) -> None:
        """Keep the answer in the checkpoint, unless a further call could go on."""
        if self.checkpoint is not None:
            self.checkpoint.close(result, is_over)

    def result(self, solve: Callable[[], Result]) -> Result:
        """Solve, time the whole call and keep the answer, unless the checkpoint has it already."""
        finished = self.finished()
        if finished:
            return finished[0]
        result = solve()
        result.timings["total"] = time.perf_counter() - self._began
        self.close(result)
        return result

    def say(self, result: Result | Batch) -> None:
        """Print the answer if the call is verbose."""
        if self.stated_options.verbose:
            progress.say(result)


def observer(
    callback: Callable[[Iteration], Any] | None,
    ranks: Ranks,
    directory: Directory,
    variables: Vector,
    as_stated: Callable[[Array], Array],
) -> Callable[[Iteration, Array], bool] | None:
    """Return what shows each iterate to the user's callback, and tells whether that asks to stop.

    `as_stated` takes a method's x to the vector that the `directory` describes. The `variables` have the iterate as
    their values meanwhile.
    """
    if callback is None:
        return None

    def observe(row: Iteration, x: Array) -> bool:
        shown = dataclasses.replace(row, _point=(directory, as_stated(x)))
        values = np.zeros(variables.size)
        for variable in variables.leaves:
            variables.write(values, variable, shown[variable])
        with variables.assigned(values):
            return asks_to_stop(ranks.agree(lambda: callback(shown)))

    return observe


def result_of(
    outcome: Outcome, method: str, sign: float, compilations: int, timings: dict[str, float], directory: Directory
) -> Result:
    """Return the user's result. The `sign` is minus one for a maximum."""
    best = outcome.best
    return Result(
        status=outcome.status,
        message=outcome.message,
        method=method,
        value=sign * best.value,
        violation=best.violation,
        stationarity=best.stationarity,
        bound=None if best.bound is None else sign * best.bound,
        iterations=len(outcome.history),
        compilations=compilations,
        timings=timings,
        history=outcome.history,
        _x=best.x,
        _z=best.z,
        _directory=directory,
    )
