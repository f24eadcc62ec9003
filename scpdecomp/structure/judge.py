"""The judge of what methods claim. It looks at the point that would be returned, on the user's own problem.

It may find that the scaling was wrong, or that a better point lies nearby. The method then starts again from there.
Everything here is collective, and every report has the tree's whole scaled x.
"""

import contextlib
from collections.abc import Callable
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
from scpdecomp.structure.restoration import restored
from scpdecomp.structure.saddles import WORTHWHILE, Escape
from scpdecomp.structure.scaling import Shift, cautious_scaling, first_scaling, renewed_scaling, scaling_of_data, shift
from scpdecomp.structure.tree import Scaling, Tree

_MOST_RENEWALS, _MOST_FRESH_STARTS = 5, 3
# Points that differ by less than this share suggest the same scaling.
_SAME_SIZE = 0.1
# Bits by which a scaling can be off: enough to spoil a verdict, and enough to hinder a method.
_WRONG, _FAR_OFF = 7.0, 10.0
# An objective below this share of its unit may be judged against a floor that is too high.
_SMALL_OBJECTIVE = 1e-3
# A better point nearby must gain this multiple of the tolerance.
_GAIN = 10.0
_SADDLE = "The point is a saddle: a better one lies nearby."


def _objective_is_smaller(change: Shift) -> bool:
    return change.objective <= -_WRONG


def _is_smaller(change: Shift) -> bool:
    return change.down >= _WRONG


def is_far_smaller(change: Shift) -> bool:
    """The methods follow variables that grow. They cannot see below a unit that is too large."""
    return change.down >= _FAR_OFF and change.grown < _FAR_OFF


def _is_far_off(change: Shift) -> bool:
    return change.either_way >= _FAR_OFF


class Restart(NamedTuple):
    """`start` is in the user's units. With None, it is the user's own start again."""

    scaling: Scaling | None
    start: Array | None


class Ruling(NamedTuple):
    """The report has a `Status`. With a `restart`, that holds only if the next run does no better.

    With `could_go_on`, further steps of the method may yet earn the claim.
    """

    report: Report
    restart: Restart | None = None
    could_go_on: bool = False


@dataclass(slots=True)
class Judge:
    """One for each run from the user's `start`. `stated` has the sizes that the user gave, and `tol` bounds violations.

    Unless it is `thorough`, as for most of many scenarios, CVXPY is not asked for its own evaluation.
    A method that `may_be_held_up` by what it measured at its start gets a fresh one when it stalls or stays infeasible.
    """

    tree: Tree
    start: Array
    stated: Array | None
    tol: float = TOLERANCE
    thorough: bool = True
    may_be_held_up: bool = False
    _renewals: int = 0
    _fresh_starts: int = 0
    _set_out_from: Array | float = np.nan
    # The last scaling that an iterate suggested, with that iterate.
    _suggested: tuple[Scaling | None, Array] | None = None
    _asked: set[str] = field(default_factory=set)
    # The violation in the user's units at the last local minimum of it.
    _cornered: float = np.inf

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
            report = self._unfinished(report)
        return self._on_failure(report) if report.status in (Status.STALLED, Status.SOLVER_ERROR) else Ruling(report)

    def _unfinished(self, report: Report) -> Report:
        """A point that is feasible beside its units is made so in the user's too, since it may well be used."""
        needs_restoring = report.feasible and report.shown_violation > self.tol and self.tree.scaling is not None
        if self.tree.is_single and not needs_restoring:
            return report
        seen = inspect(self.tree, report.x, self.tol)
        return self._measured(report, self._restored(seen) if needs_restoring else seen)

    def _restored(self, seen: Inspection) -> Inspection:
        # CVXPY has no derivative for a few convex atoms.
        with contextlib.suppress(ModelError):
            return restored(self.tree, seen, self.tol)
        return seen

    def where_it_stands(self, report: Report) -> Report:
        """Judge a claim of optimality at a point that may not move."""
        seen = inspect(self.tree, report.x, self.tol)
        is_saddle = seen.is_feasible and self._better_nearby(report, seen) is not None
        return _granted(report, Findings(seen.is_feasible, report.stationarity, report.tol, _SADDLE * is_saddle))

    def renewal(self, x: Array, is_called_for: Callable[[Shift], bool]) -> Restart | None:
        """Return the scaling that the iterate suggests, if it differs from this one in the way that matters."""
        if self._renewals >= _MOST_RENEWALS or not np.isfinite(x).all():
            return None
        point = x * self.tree.units()
        if self._suggested is None or not np.allclose(point, self._suggested[1], rtol=_SAME_SIZE, atol=0.0):
            self._suggested = renewed_scaling(self.tree, point), point
        scaling, _ = self._suggested
        if not is_called_for(shift(self.tree.scaling, scaling)):
            return None
        self._renewals += 1
        return Restart(scaling, point)

    def fresh_start(self, x: Array) -> Restart | None:
        """A method weighs its steps by what it measured at its start. Far from there, that can be what holds it up."""
        point = x * self.tree.units()
        if self._fresh_starts >= _MOST_FRESH_STARTS or not np.isfinite(point).all():
            return None
        if np.allclose(point, self._set_out_from, atol=0.0):
            return None
        self._fresh_starts += 1
        self._set_out_from = point
        return Restart(first_scaling(self.tree, point, self.stated), point)

    def _measured(self, report: Report, seen: Inspection) -> Report:
        """Return the report with the judge's own figures. Whatever the objective has changed by counts as an error."""
        stationarity, bound = report.stationarity, report.bound
        if not self.tree.is_complete:
            seen = seen._replace(value=report.value)
        if report.status is Claim.OPTIMAL:
            reference = report.value if bound is None else bound
            rounding = ROUNDING * (abs(seen.value) + seen.objective_terms)
            error = abs(seen.value - reference) - rounding
            stationarity = max(stationarity, error / _size_for_gap(report))
        return replace(
            report,
            x=seen.x,
            value=seen.value,
            violation=seen.violation,
            stated_violation=seen.stated_violation,
            feasible=seen.is_feasible,
            stationarity=stationarity,
            bound=None if bound is None else min(bound, seen.value) if seen.is_feasible else bound,
        )

    def _once(self, question: str) -> bool:
        is_new = question not in self._asked
        self._asked.add(question)
        return is_new

    def _is_plainly_feasible(self, report: Report) -> bool:
        """A single model's method has measured the very point, and a violation this small passes whatever the terms."""
        return (
            self.tree.is_single
            and report.violation <= LEAST_TERMS * self.tol
            and (report.stated_violation or 0.0) <= self.tol
        )

    def _may_be_misjudged(self, report: Report) -> bool:
        """Whether the objective is tiny beside its unit, and that unit was estimated or rests on an exponential."""
        error = max(report.stationarity, ROUNDING) * report.size
        if min(report.size, abs(report.value)) > _SMALL_OBJECTIVE or error <= report.tol * min(
            report.size, abs(report.value)
        ):
            return False
        return self.tree.scaling is not None or any(node.source.has_exponentials for node in self.tree.nodes)

    def _on_optimum(self, report: Report, is_patient: bool) -> Ruling:
        tree = self.tree
        may_be_misjudged = self._may_be_misjudged(report)
        if not (self.thorough or may_be_misjudged) and tree.is_convex and self._is_plainly_feasible(report):
            return Ruling(_granted(report, Findings(True, report.stationarity, report.tol)))
        seen = inspect(tree, report.x, self.tol)
        seen = self._restored(seen)
        judged = self._measured(report, seen)
        if not (seen.is_feasible and judged.stationarity <= report.tol):
            refused = _granted(judged, Findings(seen.is_feasible, judged.stationarity, report.tol))
            return Ruling(refused, None if is_patient else self.renewal(seen.x, _is_smaller), could_go_on=True)
        if may_be_misjudged and (restart := self.renewal(report.x, _objective_is_smaller)):
            return Ruling(_granted(judged, Findings(True, doubt="The scaling hid what was left to gain.")), restart)
        if (better := self._better_nearby(report, seen)) is not None:
            return Ruling(
                _granted(judged, Findings(True, doubt=_SADDLE)), Restart(tree.scaling, better.x * tree.units())
            )
        doubt = disagreement(tree, seen.x, self.tol) if self.thorough else ""
        return Ruling(_granted(judged, Findings(True, judged.stationarity, report.tol, doubt)))

    def _better_nearby(self, report: Report, seen: Inspection) -> Inspection | None:
        if self.tree.is_convex or report.is_minimum:
            return None
        size = max(min(abs(seen.value), seen.objective_terms), min(report.size, 1.0))
        return self._escape(seen, _GAIN * report.tol * size + ROUNDING * abs(seen.value))

    def _escape(self, seen: Inspection, least_gain: float) -> Inspection | None:
        with contextlib.suppress(ModelError):
            return Escape(self.tree, seen, least_gain, self.tol).better()
        return None

    def _on_least_violation(self, report: Report) -> Ruling:
        tree = self.tree
        seen = inspect(tree, np.nan_to_num(report.x), self.tol)
        if np.isnan(report.value) or not seen.is_finite:
            # The method has found no point at which to measure anything.
            return Ruling(_granted(report, Findings(False)), self._second_opinion())
        ruling = Ruling(_granted(self._measured(report, seen), Findings(seen.is_feasible)))
        is_new = seen.stated_violation < (1 - WORTHWHILE) * self._cornered
        self._cornered = min(self._cornered, seen.stated_violation)
        if seen.is_feasible or not is_new:
            return ruling
        better = self._less_violated(seen)
        if better is None:
            return ruling._replace(restart=self.renewal(seen.x, is_far_smaller) or self._second_opinion())
        doubt = "The violation has stopped falling, but it has no local minimum here."
        ruling = Ruling(_granted(self._measured(report, better), Findings(False, doubt=doubt)))
        self._cornered = np.inf if better.is_feasible and self._once("feasible") else self._cornered
        return ruling._replace(
            restart=self.renewal(better.x, _is_far_off) or Restart(tree.scaling, better.x * tree.units())
        )

    def _less_violated(self, seen: Inspection) -> Inspection | None:
        nearer = self._restored(seen)
        return nearer if nearer.total < (1 - WORTHWHILE) * seen.total else self._escape(seen, 0.0)

    def _on_certificate(self, report: Report) -> Ruling:
        """A solver's certificate, or a diverging run, holds only within some multiple of the units."""
        is_feasible = report.status is Claim.INFEASIBLE and report.feasible
        is_feasible = is_feasible and inspect(self.tree, report.x, self.tol).is_feasible
        return Ruling(_granted(report, Findings(is_feasible)), self._second_opinion())

    def _second_opinion(self) -> Restart | None:
        """Try without a start that is far too large for the data, and then with every tiny coefficient counted."""
        tree = self.tree
        if self._once("without the start") and np.isfinite(self.start).any():
            scaling = scaling_of_data(tree, self.stated)
            sizes = 1.0 if scaling is None else tree.spread([own.variables for own in scaling.models], np.inf)
            if (np.abs(self.start) > 2**_FAR_OFF * sizes).any():
                return Restart(scaling, np.clip(self.start, -sizes, sizes))
        if self._once("cautious"):
            scaling = cautious_scaling(tree, self.start, self.stated)
            if max(shift(tree.scaling, scaling)[:2]) >= _WRONG:
                return Restart(scaling, None)
        return None

    def _began_far_out(self, x: Array) -> bool:
        return bool((np.abs(self.start / self.tree.units()) > 2**_FAR_OFF * np.maximum(np.abs(x), 1.0)).any())

    def _on_failure(self, report: Report) -> Ruling:
        """A decomposition that stalls near its answer is not worth starting again."""
        is_near = report.status is Status.STALLED and report.feasible
        if is_near and not self.tree.is_single and report.stationarity < 1:
            return Ruling(report)
        is_solver_error = report.status is Status.SOLVER_ERROR
        restart = self.renewal(report.x, _is_far_off if is_solver_error else is_far_smaller)
        if restart is None and (self.may_be_held_up or self._began_far_out(report.x)):
            restart = self.fresh_start(report.x)
        if restart is None and not is_near:
            restart = self._second_opinion()
        return Ruling(report, restart)


def _size_for_gap(report: Report) -> float:
    """The size has a floor for objectives that vanish. With a loose tolerance it is too high for one that cannot."""
    cannot_vanish = report.bound is not None and abs(report.value - report.bound) < abs(report.value) / 2
    if not cannot_vanish or report.tol <= TOLERANCE:
        return report.size
    return min(report.size, max(abs(report.value), report.size * TOLERANCE / report.tol))


def _granted(report: Report, findings: Findings) -> Report:
    assert isinstance(report.status, Claim)
    status, message = verdict(report.status, report.message, findings)
    return ended(report, status, message)
