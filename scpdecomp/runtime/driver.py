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


@dataclass(slots=True)
class Progress:
    """Where a run stands: the method's state, the report of that state, the best report, and the iterations so far."""

    state: Any
    last: Report
    best: Report
    history: list[Iteration]


class Checkpointer(NamedTuple):
    """Keeps one run under a `name` in a checkpoint.

    If a report's x is spread over the ranks, `gather` and `scatter` lead to and from a vector that does not depend on
    their number. The `method`'s name and the `scaling` are stored beside the state. Unless it `resumes`, what is there
    already belongs to an earlier run.
    """

    checkpoint: Checkpoint
    name: str = "run"
    gather: Callable[[Array], Array] = _same
    scatter: Callable[[Array], Array] = _same
    method: str | None = None
    scaling: Any = None
    resumes: bool = True

    def save(self, method: Method, context: Any, run: Progress) -> None:
        """Replace this run in the checkpoint."""

        def parts() -> dict[str, Any]:
            reports = [replace(report, x=self.gather(report.x), status=None) for report in (run.last, run.best)]
            saved = {
                "state": method.save(context, run.state),
                "reports": reports,
                "history": packed_history(run.history),
            }
            return {self.name: saved, "method": self.method, "scaling": self.scaling}

        self.checkpoint.write(parts)

    def resume(self, method: Method, context: Any) -> Progress | None:
        """Return where the run stood, if the checkpoint has it."""

        def restored() -> Progress | None:
            run = self.checkpoint.content.get(self.name)
            if run is None or run["state"] is None or not self.resumes:
                return None
            last, best = (replace(report, x=self.scatter(report.x)) for report in run["reports"])
            state, last = method.resume(context, run["state"], last)
            return Progress(state, last, best, unpacked_history(run["history"]))

        return self.checkpoint.restored(restored)


def drive(
    method: Method,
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

    `observe` sees each iteration with its x, and may ask to stop. `review` sees each state and report with the
    number of iterations, and may give or take away its status.
    """
    return _Loop(method, context, options, limits, view, observe, checkpointer, review).run(list(history))


@dataclass(slots=True)
class _Loop:
    """The arguments of `drive`, and the time from which its iterations count."""

    method: Method
    context: Any
    options: Options
    limits: Limits
    view: View
    observe: Callable[[Iteration, Array], Any] | None
    checkpointer: Checkpointer | None
    review: Callable[[Any, Report, int], Report] | None
    began: float = 0.0

    def run(self, history: list[Iteration]) -> Ending:
        run = self._begun(history)
        try:
            status, message = self._iterate(run)
        except (OutOfTime, KeyboardInterrupt) as cause:
            status, message = cut_short(cause, self.limits)
        self.limits.stepping = False
        if status in UNFINISHED and run.state is not None and run.last.status is None:
            self._save(run)
        return Ending(run.best, status, message, run.history, run.state)

    def _begun(self, history: list[Iteration]) -> Progress:
        """Resume from the checkpoint, or else start the method."""
        self.began = time.perf_counter()
        run = None if self.checkpointer is None else self.checkpointer.resume(self.method, self.context)
        self.limits.runs += 1
        if run is None:
            state, report = self.method.start(self.context)
            run = Progress(state, report, report, history)
        if self.review is not None and run.last.status is not None:
            run.last = self.review(run.state, run.last, len(run.history))
        if run.history:
            self.began -= run.history[-1].time
        return run

    def _iterate(self, run: Progress) -> tuple[Status | Claim, str]:
        """Return why the run ends. A signal or the clock ends it with an exception."""
        while run.last.status is None:
            is_interrupted, is_late, is_due = self._agreed_flags()
            if len(run.history) >= self.options.max_iters:
                return Status.ITERATION_LIMIT, f"Reached max_iters={self.options.max_iters}."
            if is_interrupted:
                raise KeyboardInterrupt
            if is_late:
                raise OutOfTime
            if is_due:
                self._save(run)
            before = run.last.x
            self._step(run)
            row = self._record(run, before)
            is_stopped = self.observe is not None and self.limits.ranks.any(self.observe(row, run.last.x))
            if is_stopped and run.last.status is None:
                return Status.STOPPED, "The callback asked to stop."
        return run.last.status, run.last.message

    def _agreed_flags(self) -> Any:
        """Return whether any rank has had a signal, has run out of time, and is due to write the checkpoint."""
        limits = self.limits
        is_due = self.checkpointer is not None and self.checkpointer.checkpoint.is_due()
        flags = (limits.interrupted, limits.remaining <= 0, is_due)
        return flags if limits.ranks.size == 1 else limits.ranks.total(len(flags), lambda: flags)

    def _step(self, run: Progress) -> None:
        self.limits.stepping = True
        run.state, run.last = self.method.step(self.context, run.state)
        self.limits.stepping = False
        if self.review is not None:
            run.last = self.review(run.state, run.last, len(run.history) + 1)
        if run.last.status is Claim.OPTIMAL or run.last.rank() <= run.best.rank():
            run.best = run.last

    def _record(self, run: Progress, before: Array) -> Iteration:
        """Add the last step to the history, in the user's units, and print it."""
        report = run.last
        row = Iteration(
            iteration=len(run.history) + 1,
            value=self.view.value * report.value,
            violation=report.shown_violation,
            stationarity=report.stationarity,
            step=largest((report.x - before) * self.view.x),
            time=time.perf_counter() - self.began,
            details=report.details,
        )
        if self.options.verbose:
            progress.say_iteration(row, run.history[-1] if run.history else None)
        run.history.append(row)
        return row

    def _save(self, run: Progress) -> None:
        if self.checkpointer is not None:
            self.checkpointer.save(self.method, self.context, run)
