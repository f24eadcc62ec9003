"""The one loop. It owns limits, history, printing, callbacks and the best point."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.runtime import progress
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.result import Iteration
from scpdecomp.runtime.status import Status


@dataclass(slots=True)
class Report:
    """What a method says about an iterate. `value` is to be minimised; a `status` ends the run."""

    x: Array
    value: float
    violation: float
    feasible: bool
    stationarity: float = math.inf
    z: Array | None = None
    bound: float | None = None
    status: Status | None = None
    message: str = ""
    details: dict[str, float] = field(default_factory=dict)

    def rank(self) -> tuple[int, float]:
        """Smaller is better: feasible points by value, then the others by violation."""
        if math.isnan(self.value) or math.isnan(self.violation):
            return 2, 0.0
        return (0, self.value) if self.feasible else (1, self.violation)


def ended(report: Report, status: Status, message: str) -> Report:
    return replace(report, status=status, message=message)


def nowhere(x: Array) -> Report:
    """Return the report of a point that has not been evaluated."""
    return Report(np.nan_to_num(x), math.nan, math.nan, False)


class Method(Protocol):
    """Frozen options with two functions of a context, which holds the problem and does not change."""

    def start(self, context: Any) -> tuple[Any, Report]: ...

    def step(self, context: Any, state: Any) -> tuple[Any, Report]: ...


@dataclass(slots=True)
class Limits:
    """What ends every run of one call: the clock of `time.perf_counter`, and Ctrl-C in an earlier run.

    Where ranks take the steps of one run together, `agree` tells them all if any of them wants to stop.
    """

    deadline: float
    interrupted: bool = False
    agree: Callable[[bool], bool] = bool
    stepping: bool = False

    @property
    def remaining(self) -> float:
        return self.deadline - time.perf_counter()

    def check(self) -> None:
        """Abandon the step under way if the time is up. Steps that solve many subproblems call this between them."""
        if self.stepping and self.remaining <= 0:
            raise OutOfTime


class OutOfTime(Exception):
    pass


class Ending(NamedTuple):
    best: Report
    status: Status
    message: str
    history: list[Iteration]
    state: Any = None


def asks_to_stop(answer: Any) -> bool:
    """Whether a callback returned True. Something else that counts as true, such as a figure, does not stop a run."""
    return answer is True or answer is np.True_


def drive(
    method: Method,
    context: Any,
    options: Options,
    limits: Limits,
    sign: float,
    observe: Callable[[Iteration, Array], Any] | None,
) -> Ending:
    """Iterate until the method or a limit ends the run. `sign` turns values into the user's."""
    began = time.perf_counter()
    history: list[Iteration] = []
    state, report = method.start(context)
    best = report
    status, message = report.status, report.message
    try:
        while status is None:
            if len(history) >= options.max_iters:
                status, message = Status.ITERATION_LIMIT, f"Reached max_iters={options.max_iters}."
                break
            if limits.interrupted:
                raise KeyboardInterrupt
            if limits.agree(time.perf_counter() >= limits.deadline):
                raise OutOfTime
            before, limits.stepping = report.x, True
            state, report = method.step(context, state)
            limits.stepping = False
            status, message = report.status, report.message
            if status is Status.CONVERGED or report.rank() <= best.rank():
                best = report
            step, elapsed = largest(report.x - before), time.perf_counter() - began
            row = Iteration(
                len(history) + 1,
                sign * report.value,
                report.violation,
                report.stationarity,
                step,
                elapsed,
                report.details,
            )
            if options.verbose:
                progress.say_iteration(row, history[-1] if history else None)
            history.append(row)
            if observe is not None and limits.agree(observe(row, report.x)) and status is None:
                status, message = Status.STOPPED, "The callback asked to stop."
    except OutOfTime:
        status, message = Status.TIME_LIMIT, f"Reached time_limit={options.time_limit:g} s."
    except KeyboardInterrupt:
        status, message, limits.interrupted = Status.STOPPED, "Interrupted.", True
    limits.stepping = False
    return Ending(best, status, message, history, state)
