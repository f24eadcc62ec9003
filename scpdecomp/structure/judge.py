"""The judge of what methods claim. It looks at the point that would be returned, on the user's own problem.

It may find that a better point lies nearby, or that the scaling may be to blame. The ruling then asks for a restart,
which `restarts` chooses. Everything here is collective, and every report has all of the tree's scaled x.
"""

import contextlib
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.runtime.driver import Report, ended
from scpdecomp.runtime.options import TOLERANCE
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim, Findings, verdict
from scpdecomp.structure.agreement import disagreement
from scpdecomp.structure.inspection import LEAST_TERMS, ROUNDING, Inspection, inspect
from scpdecomp.structure.restarts import (
    Restart,
    RestartPolicy,
    is_far_off,
    is_far_smaller,
    is_smaller,
    objective_is_smaller,
)
from scpdecomp.structure.restoration import restored
from scpdecomp.structure.saddles import WORTHWHILE, Escape
from scpdecomp.structure.tree import Tree

# An objective below this share of its unit may be judged against a floor that is too high.
_SMALL_OBJECTIVE = 1e-3
# A better point nearby must gain this multiple of the tolerance.
_LEAST_GAIN = 10.0

_SADDLE = "The point is a saddle: a better one lies nearby."
_HIDDEN_GAIN = "The scaling hid what was left to gain."
_NOT_LEAST_VIOLATION = "The violation has stopped falling, but it has no local minimum here."


class Ruling(NamedTuple):
    """The judge's answer at the end of a run."""

    # It has a `Status`. With a restart, that holds only if the next run does no better.
    report: Report
    restart: Restart | None = None
    # Whether further steps of the method may yet earn the claim.
    could_go_on: bool = False


@dataclass(slots=True)
class Judge:
    """Rules on the claims and the failures of one run from the user's `start`, over all of its rounds."""

    tree: Tree
    start: Array
    # The sizes that the user gave for variables, with NaN for the others.
    stated: Array | None
    # The tolerance for violations.
    tol: float = TOLERANCE
    # Whether CVXPY is asked for its own evaluation. For most of many scenarios it is not.
    thorough: bool = True
    # Whether the method can be held up by what it measured at its start, and so gets a fresh one when it is stuck.
    depends_on_start: bool = False
    restarts: RestartPolicy = field(init=False)
    # The least violation, in the user's units, at which a method has claimed a local minimum of it.
    _least_claimed_violation: float = np.inf
    # Whether a feasible point has ever been found near such a claim.
    _has_refuted_infeasibility: bool = False

    def __post_init__(self) -> None:
        self.restarts = RestartPolicy(self.tree, self.start, self.stated)

    def rule(self, report: Report, is_patient: bool = False) -> Ruling:
        """Judge the end of a run: a claim, or a failure for which the scaling may be to blame.

        If the judge `is_patient`, a claim that falls short is put down to too few steps.
        """
        if report.status is Claim.OPTIMAL:
            return self._on_optimum(report, is_patient)
        if report.status is Claim.LOCALLY_INFEASIBLE:
            return self._on_least_violation(report)
        if isinstance(report.status, Claim):
            return self._on_certificate(report)
        if np.isfinite(report.x).all() and np.isfinite(report.value):
            report = self._measure_unfinished(report)
        if report.status in (Status.STALLED, Status.SOLVER_ERROR):
            return self._on_failure(report)
        return Ruling(report)

    def rule_in_place(self, report: Report) -> Report:
        """Judge a claim of optimality at a point that may not move."""
        point = inspect(self.tree, report.x, self.tol)
        is_saddle = point.is_feasible and self._better_nearby(report, point) is not None
        doubt = _SADDLE if is_saddle else ""
        return _with_verdict(report, Findings(point.is_feasible, report.stationarity, report.tol, doubt))

    # A claim of optimality.

    def _on_optimum(self, report: Report, is_patient: bool) -> Ruling:
        """Check feasibility and accuracy, then the scaling, then for a saddle, and last the agreement with CVXPY."""
        tree = self.tree
        may_be_misjudged = self._may_be_misjudged(report)
        needs_scrutiny = self.thorough or may_be_misjudged or not tree.is_convex
        if not needs_scrutiny and self._is_plainly_feasible(report):
            return Ruling(_with_verdict(report, Findings(True, report.stationarity, report.tol)))

        point = self._restored(inspect(tree, report.x, self.tol))
        measured = self._measured(report, point)
        is_accurate = measured.stationarity <= report.tol
        if not (point.is_feasible and is_accurate):
            refused = _with_verdict(measured, Findings(point.is_feasible, measured.stationarity, report.tol))
            restart = None if is_patient else self.restarts.renewal(point.x, is_smaller)
            return Ruling(refused, restart, could_go_on=True)

        if may_be_misjudged:
            restart = self.restarts.renewal(report.x, objective_is_smaller)
            if restart is not None:
                return Ruling(_with_verdict(measured, Findings(True, doubt=_HIDDEN_GAIN)), restart)

        better = self._better_nearby(report, point)
        if better is not None:
            return Ruling(_with_verdict(measured, Findings(True, doubt=_SADDLE)), self._restart_at(better))

        doubt = disagreement(tree, point.x, self.tol) if self.thorough else ""
        return Ruling(_with_verdict(measured, Findings(True, measured.stationarity, report.tol, doubt)))

    def _may_be_misjudged(self, report: Report) -> bool:
        """Whether the objective is tiny beside its unit, and that unit was estimated or rests on an exponential."""
        objective_size = min(report.size, abs(report.value))
        error = max(report.stationarity, ROUNDING) * report.size
        if objective_size > _SMALL_OBJECTIVE or error <= report.tol * objective_size:
            return False
        return self.tree.scaling is not None or any(node.source.has_exponentials for node in self.tree.nodes)

    def _is_plainly_feasible(self, report: Report) -> bool:
        """Whether the method has measured this very point, and found a violation that passes whatever the terms."""
        return (
            self.tree.is_single
            and report.violation <= LEAST_TERMS * self.tol
            and (report.stated_violation or 0.0) <= self.tol
        )

    def _better_nearby(self, report: Report, point: Inspection) -> Inspection | None:
        """Return a feasible point nearby whose objective is clearly lower, if one is found."""
        if self.tree.is_convex or report.is_minimum:
            return None
        objective_size = max(min(abs(point.value), point.objective_terms), min(report.size, 1.0))
        least_gain = _LEAST_GAIN * report.tol * objective_size + ROUNDING * abs(point.value)
        return self._escape(point, least_gain)

    # A claim of infeasibility or unboundedness.

    def _on_least_violation(self, report: Report) -> Ruling:
        """Check a claim that the violation has a local minimum above zero, by looking for a lower one nearby."""
        point = inspect(self.tree, np.nan_to_num(report.x), self.tol)
        if np.isnan(report.value) or not point.is_finite:
            # The method has found no point at which to measure anything.
            return Ruling(_with_verdict(report, Findings(False)), self.restarts.second_opinion())

        as_claimed = _with_verdict(self._measured(report, point), Findings(point.is_feasible))
        has_improved = point.stated_violation < (1 - WORTHWHILE) * self._least_claimed_violation
        self._least_claimed_violation = min(self._least_claimed_violation, point.stated_violation)
        if point.is_feasible or not has_improved:
            return Ruling(as_claimed)

        better = self._less_violated(point)
        if better is None:
            return Ruling(as_claimed, self.restarts.renewal(point.x, is_far_smaller) or self.restarts.second_opinion())

        refused = _with_verdict(self._measured(report, better), Findings(False, doubt=_NOT_LEAST_VIOLATION))
        if better.is_feasible and not self._has_refuted_infeasibility:
            # The next such claim is examined too, even if it is no better than this one.
            self._has_refuted_infeasibility = True
            self._least_claimed_violation = np.inf
        return Ruling(refused, self.restarts.renewal(better.x, is_far_off) or self._restart_at(better))

    def _less_violated(self, point: Inspection) -> Inspection | None:
        """Return a point nearby with a clearly lower total violation, by first-order steps or else by curvature."""
        nearer = self._restored(point)
        if nearer.total_violation < (1 - WORTHWHILE) * point.total_violation:
            return nearer
        return self._escape(point, least_gain=0.0)

    def _on_certificate(self, report: Report) -> Ruling:
        """Ask for a second opinion: a solver's certificate, or a diverging run, holds only within some sizes."""
        is_feasible = False
        if report.status is Claim.INFEASIBLE and report.feasible:
            is_feasible = inspect(self.tree, report.x, self.tol).is_feasible
        return Ruling(_with_verdict(report, Findings(is_feasible)), self.restarts.second_opinion())

    # An end without a claim.

    def _measure_unfinished(self, report: Report) -> Report:
        """Measure the point of a run that made no claim.

        A point that is feasible beside its units is made so in the user's too, since it may well be used.
        """
        needs_restoring = report.feasible and report.shown_violation > self.tol and self.tree.scaling is not None
        if self.tree.is_single and not needs_restoring:
            return report
        point = inspect(self.tree, report.x, self.tol)
        if needs_restoring:
            point = self._restored(point)
        return self._measured(report, point)

    def _on_failure(self, report: Report) -> Ruling:
        """Look for a remedy after a stall or a solver's error."""
        stalled_feasible = report.status is Status.STALLED and report.feasible
        if stalled_feasible and not self.tree.is_single and report.stationarity < 1:
            # A decomposition that stalls near its answer is not worth starting again.
            return Ruling(report)
        is_solver_error = report.status is Status.SOLVER_ERROR
        restart = self.restarts.renewal(report.x, is_far_off if is_solver_error else is_far_smaller)
        if restart is None and (self.depends_on_start or self.restarts.began_far_out(report.x)):
            restart = self.restarts.fresh_start(report.x)
        if restart is None and not stalled_feasible:
            restart = self.restarts.second_opinion()
        return Ruling(report, restart)

    # Steps that the rulings share.

    def _measured(self, report: Report, point: Inspection) -> Report:
        """Return the report with the judge's figures for the point. A change of the objective counts as an error."""
        if not self.tree.is_complete:
            point = point._replace(value=report.value)
        value = point.value
        stationarity = report.stationarity
        if report.status is Claim.OPTIMAL:
            reference = report.value if report.bound is None else report.bound
            rounding = ROUNDING * (abs(value) + point.objective_terms)
            error = abs(value - reference) - rounding
            stationarity = max(stationarity, error / _size_for_gap(report))
        bound = report.bound
        if bound is not None and point.is_feasible:
            bound = min(bound, value)
        return replace(
            report,
            x=point.x,
            value=value,
            violation=point.violation,
            stated_violation=point.stated_violation,
            feasible=point.is_feasible,
            stationarity=stationarity,
            bound=bound,
        )

    def _restored(self, point: Inspection) -> Inspection:
        """Move a point onto the constraints, unless it needs one of the few convex atoms that have no derivative."""
        with contextlib.suppress(ModelError):
            return restored(self.tree, point, self.tol)
        return point

    def _escape(self, point: Inspection, least_gain: float) -> Inspection | None:
        """Look for a better point by curvature, unless some atom has no derivative."""
        with contextlib.suppress(ModelError):
            return Escape(self.tree, point, least_gain, self.tol).better()
        return None

    def _restart_at(self, point: Inspection) -> Restart:
        """Go on from this point in the same scaling."""
        return Restart(self.tree.scaling, point.x * self.tree.units())


def _size_for_gap(report: Report) -> float:
    """Return the size to which an error of the objective is relative.

    The report's size has a floor for objectives that vanish. With a loose tolerance it is too high for one that cannot.
    """
    cannot_vanish = report.bound is not None and abs(report.value - report.bound) < abs(report.value) / 2
    if not cannot_vanish or report.tol <= TOLERANCE:
        return report.size
    return min(report.size, max(abs(report.value), report.size * TOLERANCE / report.tol))


def _with_verdict(report: Report, findings: Findings) -> Report:
    """Return the report with the status that its claim earns by these findings."""
    assert isinstance(report.status, Claim)
    status, message = verdict(report.status, report.message, findings)
    return ended(report, status, message)
