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
from scpdecomp.structure.judge import Judge, Ruling
from scpdecomp.structure.restarts import Restart, is_far_smaller
from scpdecomp.structure.tree import Scaling, Tree

# A method may go on after this many claims that were refused.
_PATIENCE = 10
# The first claims of a decomposition often come a little early, and cast no doubt on the scaling.
_EARLY_CLAIMS = 2
# A single model's scaling is looked at after this many iterations, and whenever their number has doubled.
_FIRST_REVIEW = 32
# By then the violation should have fallen to this share of what it was halfway.
_PROGRESS = 0.25
# The verdicts which say that the problem has no solution.
_VERDICTS = (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE, Status.UNBOUNDED)


class Round(NamedTuple):
    """A method that is set up in one scaling."""

    method: Method
    # What the method works on: a model's context, or the blocks of a decomposition.
    context: Any
    options: Options
    # The factors that take the x of the method's reports to the user's units.
    units: Array | float
    # Turns the method's state and report into the report to judge or return, which has all of the tree's x.
    completed: Callable[[Any, Report], Report]
    # The factors that take that report's multipliers to the user's units.
    dual_units: Array | float
    observe: Callable[[Iteration, Array], Any] | None = None
    checkpointer: Checkpointer | None = None
    # False if a claim is the method's last word.
    can_go_on: bool = True


class Outcome(NamedTuple):
    """How the last round ended, with the best point of all rounds."""

    best: Report
    status: Status
    message: str
    history: list[Iteration]


def solve_in_rounds(
    judge: Judge, scaling: Scaling | None, set_up: Callable[[Array], Round], limits: Limits, sign: float
) -> Outcome:
    """Run rounds, the first in this scaling, until the judge asks for no more.

    `set_up` makes a round from a scaled start. The outcome is in the user's units, but its value is to be minimised.
    `sign` is -1 if the user maximises.
    """
    tree = judge.tree
    start = judge.start
    history: list[Iteration] = []
    kept: Report | None = None
    while True:
        tree.rescale(scaling)
        round_ = set_up(start if scaling is None else start / tree.units())
        judge.tol = round_.options.feasibility
        ruling, history = _run_round(judge, round_, limits, sign, history, is_first=kept is None)
        report = as_stated(tree, ruling.report, round_.dual_units)
        kept = report if kept is None else _combined(kept, report)

        earlier_verdict_stands = kept is not report and kept.status in _VERDICTS
        if ruling.restart is None or kept.status in UNFINISHED or earlier_verdict_stands:
            assert isinstance(kept.status, Status)
            return Outcome(kept, kept.status, kept.message, history)
        scaling = ruling.restart.scaling
        start = judge.start if ruling.restart.start is None else ruling.restart.start


def _run_round(
    judge: Judge, round_: Round, limits: Limits, sign: float, history: list[Iteration], is_first: bool
) -> tuple[Ruling, list[Iteration]]:
    """Drive one round to its end. Return the ruling on it, and the history of all rounds so far."""
    tree = judge.tree
    reviewer = _Reviewer(judge, round_, earlier_iterations=len(history))
    checkpointer = round_.checkpointer
    if checkpointer is not None:
        checkpointer = checkpointer._replace(resumes=is_first, scaling=tree.scaling)
    options = round_.options
    if not round_.can_go_on and options.max_iters == 1:
        # A method of one step takes it in each round.
        options = replace(options, max_iters=len(history) + 1)
    view = View(sign * tree.objective_unit, round_.units)
    ending = drive(
        round_.method, round_.context, options, limits, view, round_.observe, checkpointer, reviewer.review, history
    )
    if isinstance(ending.status, Claim):
        return reviewer.rulings[-1], ending.history

    report = round_.completed(ending.state, replace(ending.best, status=ending.status, message=ending.message))
    if reviewer.rulings:
        # The point of a refused claim may still be the best.
        refused = reviewer.rulings[-1].report
        if refused.rank() < report.rank():
            report = replace(refused, status=ending.status, message=ending.message)
    if reviewer.restart is not None:
        return Ruling(report, reviewer.restart), ending.history
    return judge.rule(report), ending.history


class _Reviewer:
    """Watches one round. It takes each claim to the judge, and ends the round if another scaling or start is due."""

    # The best report so far, and so the least violated while none is feasible.
    _best: Report

    def __init__(self, judge: Judge, round_: Round, earlier_iterations: int) -> None:
        self._judge = judge
        self._round = round_
        self._earlier_iterations = earlier_iterations
        # The violation of the best report after each iteration.
        self._best_violations: list[float] = []
        # The rulings on this round's claims.
        self.rulings: list[Ruling] = []
        # The restart for which the reviewer has ended the round.
        self.restart: Restart | None = None

    def review(self, state: Any, report: Report, iterations: int) -> Report:
        """Return the report with the status, or none, that the driver is to act on."""
        if isinstance(report.status, Claim):
            return self._review_claim(state, report)
        if not self._best_violations or report.rank() < self._best.rank():
            self._best = report
        self._best_violations.append(self._best.violation)

        count = iterations - self._earlier_iterations
        is_due = count >= _FIRST_REVIEW and count.bit_count() == 1
        if is_due and report.status is None and self._judge.tree.is_single:
            return self._review_scaling(report)
        return report

    def _review_claim(self, state: Any, report: Report) -> Report:
        """Have a claim judged, and withdraw it if the method should simply take more steps."""
        can_go_on = self._round.can_go_on
        is_patient = can_go_on and not self._judge.tree.is_single and len(self.rulings) < _EARLY_CLAIMS
        ruling = self._judge.rule(self._round.completed(state, report), is_patient)
        self.rulings.append(ruling)
        needs_more_steps = ruling.could_go_on and ruling.restart is None
        if needs_more_steps and can_go_on and len(self.rulings) < _PATIENCE:
            return replace(report, status=None, feasible=False)
        return report

    def _review_scaling(self, report: Report) -> Report:
        """End the round if the iterate is far below its units, or if the method is held up by its start."""
        judge = self._judge
        restart = judge.restarts.renewal(report.x, is_far_smaller)
        if restart is None and judge.depends_on_start and self._is_stuck():
            restart = judge.restarts.fresh_start(self._best.x)
        if restart is None:
            return report
        self.restart = restart
        return replace(report, status=Status.STALLED, message="The scaling was wrong.")

    def _is_stuck(self) -> bool:
        """Whether the second half of the round has brought feasibility little nearer."""
        halfway = self._best_violations[len(self._best_violations) // 2]
        return not self._best.feasible and self._best_violations[-1] > _PROGRESS * halfway


def as_stated(tree: Tree, report: Report, dual_units: Array | float) -> Report:
    """Return a scaled report in the user's units."""
    if tree.scaling is None:
        return report
    unit = tree.objective_unit
    return replace(
        report,
        x=report.x * tree.units(),
        value=report.value * unit,
        violation=report.shown_violation,
        z=None if report.z is None else report.z * dual_units,
        bound=None if report.bound is None else report.bound * unit,
    )


def _combined(earlier: Report, later: Report) -> Report:
    """Return the later round's status with the better point. A verdict stands unless the later round refutes it."""
    if later.status is Status.CONVERGED:
        return later
    if earlier.status in _VERDICTS and later.status not in UNFINISHED:
        is_refuted = later.feasible and earlier.status is not Status.UNBOUNDED
        return later if is_refuted else earlier
    if later.status is Status.UNBOUNDED:
        return later
    if later.status in _VERDICTS:
        # An earlier feasible point refutes a verdict of infeasibility.
        return replace(earlier, status=Status.STALLED) if earlier.feasible else later
    best = earlier if earlier.rank() < later.rank() else later
    return replace(best, status=later.status, message=later.message)
