"""Runs a method in a scaling, has the judge rule on the end, and starts again if it says so."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from scpdecomp.arrays import Array
from scpdecomp.runtime.checkpoint import UNFINISHED
from scpdecomp.runtime.driver import Checkpointer, Method, Report, View, drive
from scpdecomp.runtime.limits import Limits
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.result import Iteration
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.structure.judge import Judge, Restart, Ruling, is_far_smaller
from scpdecomp.structure.tree import Scaling, Tree

# A method may go on after this many claims that were refused.
_PATIENCE = 10
# The first claims of a decomposition often come a little early, and cast no doubt on the scaling.
_EARLY_CLAIMS = 2
# A single model's scaling is looked at after this many iterations, and whenever their number has doubled.
_FIRST_REVIEW = 32
# By then the violation should have fallen to this share of what it was halfway.
_PROGRESS = 0.25
_VERDICTS = (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE, Status.UNBOUNDED)


class Round(NamedTuple):
    """A method that is set up in one scaling.

    `units` takes the x of its reports to the user's units. `completed` turns its state and a report into the report to
    judge or return, which has the tree's whole x, and multipliers that `dual_units` takes to the user's units.
    Unless it `can_go_on`, a claim is its last word.
    """

    method: Method
    context: Any
    options: Options
    units: Array | float
    completed: Callable[[Any, Report], Report]
    dual_units: Array | float
    observe: Callable[[Iteration, Array], Any] | None = None
    checkpointer: Checkpointer | None = None
    can_go_on: bool = True


class Outcome(NamedTuple):
    """How the last round ended, with the best point of all rounds."""

    best: Report
    status: Status
    message: str
    history: list[Iteration]


class _Trail:
    """The violations of a round's iterates, and the report of the least."""

    nearest: Report

    def __init__(self) -> None:
        self._least: list[float] = []

    def add(self, report: Report) -> None:
        if not self._least or report.rank() < self.nearest.rank():
            self.nearest = report
        self._least.append(self.nearest.violation)

    def is_stuck(self) -> bool:
        """Whether the second half of the round has brought feasibility little nearer."""
        return not self.nearest.feasible and self._least[-1] > _PROGRESS * self._least[len(self._least) // 2]


def solve_in_rounds(
    judge: Judge, scaling: Scaling | None, set_up: Callable[[Array], Round], limits: Limits, sign: float
) -> Outcome:
    """`set_up` gets a scaled start. What is returned is in the user's units, but is to be minimised."""
    tree, start = judge.tree, judge.start
    history: list[Iteration] = []
    kept: Report | None = None
    while True:
        tree.rescale(scaling)
        round_ = set_up(start if scaling is None else start / tree.units())
        judge.tol = round_.options.feasibility
        ruling, history = _run(judge, round_, limits, sign, history, is_first=kept is None)
        report = as_stated(tree, ruling.report, round_.dual_units)
        kept = report if kept is None else _better(kept, report)
        if ruling.restart is None or kept.status in UNFINISHED or (kept is not report and kept.status in _VERDICTS):
            assert isinstance(kept.status, Status)
            return Outcome(kept, kept.status, kept.message, history)
        scaling = ruling.restart.scaling
        start = judge.start if ruling.restart.start is None else ruling.restart.start


def _run(
    judge: Judge, round_: Round, limits: Limits, sign: float, history: list[Iteration], is_first: bool
) -> tuple[Ruling, list[Iteration]]:
    tree = judge.tree
    begun = len(history)
    rulings: list[Ruling] = []
    renewals: list[Restart] = []
    trail = _Trail()

    def review(state: Any, report: Report, iterations: int) -> Report:
        if isinstance(report.status, Claim):
            is_patient = round_.can_go_on and not tree.is_single and len(rulings) < _EARLY_CLAIMS
            rulings.append(ruling := judge.rule(round_.completed(state, report), is_patient))
            goes_on = ruling.could_go_on and ruling.restart is None and round_.can_go_on and len(rulings) < _PATIENCE
            return replace(report, status=None, feasible=False) if goes_on else report
        trail.add(report)
        count = iterations - begun
        is_due = count >= _FIRST_REVIEW and count & (count - 1) == 0 and report.status is None
        if not (is_due and tree.is_single):
            return report
        restart = judge.renewal(report.x, is_far_smaller)
        if restart is None and judge.may_be_held_up and trail.is_stuck():
            restart = judge.fresh_start(trail.nearest.x)
        if restart is None:
            return report
        renewals.append(restart)
        return replace(report, status=Status.STALLED, message="The scaling was wrong.")

    checkpointer = round_.checkpointer and round_.checkpointer._replace(resumes=is_first, scaling=tree.scaling)
    view = View(sign * tree.objective_unit, round_.units)
    options = round_.options
    if not round_.can_go_on and options.max_iters == 1:
        # A method of one step takes it in each round.
        options = replace(options, max_iters=begun + 1)
    ending = drive(round_.method, round_.context, options, limits, view, round_.observe, checkpointer, review, history)
    if isinstance(ending.status, Claim):
        return rulings[-1], ending.history
    report = round_.completed(ending.state, replace(ending.best, status=ending.status, message=ending.message))
    if rulings and rulings[-1].report.rank() < report.rank():
        report = replace(rulings[-1].report, status=ending.status, message=ending.message)
    return Ruling(report, renewals[0]) if renewals else judge.rule(report), ending.history


def as_stated(tree: Tree, report: Report, duals: Array | float) -> Report:
    if tree.scaling is None:
        return report
    unit = tree.objective_unit
    return replace(
        report,
        x=report.x * tree.units(),
        value=report.value * unit,
        violation=report.shown_violation,
        z=None if report.z is None else report.z * duals,
        bound=None if report.bound is None else report.bound * unit,
    )


def _better(earlier: Report, later: Report) -> Report:
    """Return the later run's status with the better point. A verdict stands unless the later run refutes it."""
    if later.status is Status.CONVERGED:
        return later
    if earlier.status in _VERDICTS and later.status not in UNFINISHED:
        is_refuted = later.feasible and earlier.status is not Status.UNBOUNDED
        return later if is_refuted else earlier
    if later.status is Status.UNBOUNDED or (later.status in _VERDICTS and not earlier.feasible):
        return later
    best = earlier if earlier.rank() < later.rank() else later
    if later.status in _VERDICTS:
        return replace(earlier, status=Status.STALLED)
    return replace(best, status=later.status, message=later.message)
