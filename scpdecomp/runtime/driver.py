"""The one loop. It owns limits, history, printing, callbacks, checkpoints and the best point."""

import math
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.runtime import progress
from scpdecomp.runtime.checkpoint import UNFINISHED, Checkpoint
from scpdecomp.runtime.limits import Limits, OutOfTime
from scpdecomp.runtime.loading import unpacked_history
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.result import Iteration, packed_history
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim

INTERRUPTED = "Interrupted."


@stored("report")
@dataclass(slots=True)
class Report:
    """What a method says about an iterate, in the units of its scaling. `value` is to be minimised.

    A `status` ends the run. With a claim of optimality, `stationarity` is relative to the objective's `size`, and is
    meant to be at most `tol`. `is_minimum` says that the method has also seen no negative curvature there.
    `stated_violation` is in the user's units, if those are others.
    """

    x: Array
    value: float
    violation: float
    feasible: bool
    stationarity: float = math.inf
    z: Array | None = None
    bound: float | None = None
    status: Status | Claim | None = None
    message: str = ""
    details: dict[str, float] = field(default_factory=dict)
    stated_violation: float | None = None
    size: float = 1.0
    tol: float = 0.0
    is_minimum: bool = False

    @property
    def shown_violation(self) -> float:
        return self.violation if self.stated_violation is None else self.stated_violation

    def rank(self) -> tuple[int, float]:
        """Smaller is better: feasible points by value, then the others by violation."""
        if math.isnan(self.value) or math.isnan(self.violation):
            return 2, 0.0
        return (0, self.value) if self.feasible else (1, self.shown_violation)


_FIELDS = operator.attrgetter(*(field.name for field in fields(Report)))


def ended(report: Report, status: Status | Claim, message: str) -> Report:
    # This takes a fifth of the time of `replace`, which shows in a batch of small scenarios.
    copy = Report(*_FIELDS(report))
    copy.status = status
    copy.message = message
    return copy


def claim_optimal(report: Report, size: float, tol: float, message: str) -> Report:
    report.status = Claim.OPTIMAL
    report.message = message
    report.size = size
    report.tol = tol
    return report


def nowhere(x: Array) -> Report:
    """Return the report of a point that has not been evaluated."""
    return Report(np.nan_to_num(x), math.nan, math.nan, False)


class Steps(Protocol):
    """Frozen options with two functions of a context, which holds the problem and does not change."""

    def start(self, context: Any, /) -> tuple[Any, Report]:
        """Return the first state, and the report of its point."""

    def step(self, context: Any, state: Any, /) -> tuple[Any, Report]:
        """Take one iteration."""


class Method(Steps, Protocol):
    """What the driver runs: steps, and the way of their state into a checkpoint and back."""

    def save(self, context: Any, state: Any, /) -> Any:
        """Return the state as records, arrays and plain values. With None, a resumed run begins anew."""

    def resume(self, context: Any, saved: Any, last: Report, /) -> tuple[Any, Report]:
        """Undo `save`. `last` is the report of the saved state."""


class Ending(NamedTuple):
    best: Report
    status: Status | Claim
    message: str
    history: list[Iteration]
    state: Any = None


class View(NamedTuple):
    """What turns a report's value and x into the user's."""

    value: float = 1.0
    x: Array | float = 1.0


def asks_to_stop(answer: Any) -> bool:
    """Whether a callback returned True. Something else that counts as true, such as a figure, does not stop a run."""
    return answer is True or answer is np.True_


def cut_short(cause: BaseException, limits: Limits) -> tuple[Status, str]:
    if isinstance(cause, OutOfTime):
        return Status.TIME_LIMIT, "Reached time_limit."
    limits.stopped = True
    return Status.STOPPED, INTERRUPTED


def _same(x: Array) -> Array:
    return x


class Checkpointer(NamedTuple):
    """Keeps one run under a `name` in a checkpoint.

    A method's state is stored as it is, unless the method has `save` and `resume`. If a report's x is spread over the
    ranks, `whole` and `own` lead to and from a vector that does not depend on their number. The `method`'s name and
    the `scaling` are stored beside the state. Unless it `resumes`, what is there already belongs to an earlier run.
    """

    checkpoint: Checkpoint
    name: str = "run"
    whole: Callable[[Array], Array] = _same
    own: Callable[[Array], Array] = _same
    method: str | None = None
    scaling: Any = None
    resumes: bool = True

    def save(self, method: Any, context: Any, state: Any, last: Report, best: Report, history: list[Iteration]) -> None:
        def parts() -> dict[str, Any]:
            reports = [replace(report, x=self.whole(report.x), status=None) for report in (last, best)]
            saved = method.save(context, state) if hasattr(method, "save") else state
            run = {"state": saved, "reports": reports, "history": packed_history(history)}
            return {self.name: run, "method": self.method, "scaling": self.scaling}

        self.checkpoint.write(parts)

    def resume(self, method: Any, context: Any) -> tuple[Any, Report, Report, list[Iteration]] | None:
        def restored() -> tuple[Any, Report, Report, list[Iteration]] | None:
            stored = self.checkpoint.content.get(self.name)
            if stored is None or stored["state"] is None or not self.resumes:
                return None
            state, (last, best) = stored["state"], (replace(own, x=self.own(own.x)) for own in stored["reports"])
            if hasattr(method, "resume"):
                state, last = method.resume(context, state, last)
            return state, last, best, unpacked_history(stored["history"])

        return self.checkpoint.restored(restored)


def drive(
    method: Steps,
    context: Any,
    options: Options,
    limits: Limits,
    view: View,
    observe: Callable[[Iteration, Array], Any] | None,
    checkpointer: Checkpointer | None = None,
    review: Callable[[Any, Report, int], Report] | None = None,
    history: Sequence[Iteration] = (),
) -> Ending:
    """Iterate until the method or a limit ends the run. The `history` of earlier runs goes on.

    `review` sees each state and report with the number of iterations, and may give or take away its status.
    """
    ranks, history = limits.ranks, list(history)
    began = time.perf_counter()
    resumed = checkpointer and checkpointer.resume(method, context)
    limits.runs += 1
    if resumed:
        state, report, best, history = resumed
    else:
        state, report = method.start(context)
        best = report
    if review is not None and report.status is not None:
        report = review(state, report, len(history))
    began -= history[-1].time if history else 0.0
    status, message = report.status, report.message
    try:
        while status is None:
            flags = (
                limits.interrupted,
                limits.remaining <= 0,
                checkpointer is not None and checkpointer.checkpoint.is_due(),
            )
            interrupted, late, is_due = flags if ranks.size == 1 else ranks.total(3, lambda: flags)  # noqa: B023
            if len(history) >= options.max_iters:
                status, message = Status.ITERATION_LIMIT, f"Reached max_iters={options.max_iters}."
                break
            if interrupted or late:
                raise KeyboardInterrupt if interrupted else OutOfTime
            if checkpointer and is_due:
                checkpointer.save(method, context, state, report, best, history)
            before, limits.stepping = report.x, True
            state, report = method.step(context, state)
            limits.stepping = False
            if review is not None:
                report = review(state, report, len(history) + 1)
            status, message = report.status, report.message
            if status is Claim.OPTIMAL or report.rank() <= best.rank():
                best = report
            step = largest((report.x - before) * view.x)
            figures = view.value * report.value, report.shown_violation, report.stationarity, step
            row = Iteration(len(history) + 1, *figures, time.perf_counter() - began, report.details)
            if options.verbose:
                progress.say_iteration(row, history[-1] if history else None)
            history.append(row)
            if observe is not None and ranks.any(observe(row, report.x)) and status is None:
                status, message = Status.STOPPED, "The callback asked to stop."
    except (OutOfTime, KeyboardInterrupt) as cause:
        status, message = cut_short(cause, limits)
    limits.stepping = False
    if checkpointer and status in UNFINISHED and state is not None and report.status is None:
        checkpointer.save(method, context, state, report, best, history)
    return Ending(best, status, message, history, state)
