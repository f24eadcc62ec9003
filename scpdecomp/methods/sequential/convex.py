"""A convex problem is its own subproblem, so every method reduces to solving it.

If the answer misses the tolerances on the user's problem, it is refined by solving for a correction.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scpdecomp.methods.sequential.context import TINY, ZERO, Context, finish
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Step, Subproblem
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.start import project
from scpdecomp.subproblem.whole import Whole

_REFINEMENTS = 3
_SOLVED = "The convex problem is solved."


@stored("convex state")
class State(NamedTuple):
    """`loose` is an answer that will do, unless its tiny objective can be resolved further, down to the `floor`."""

    point: Point | None
    solves: int
    guess: Step | None = None
    loose: Report | None = None
    floor: float = 1.0


_UNSOLVED = State(None, 0)


def solved_once(context: Context) -> Report | None:
    """Return the report of the first solve, if that claims to be optimal."""
    _, report = Convex().step(context, _UNSOLVED)
    return report if report.status is Claim.OPTIMAL else None


@dataclass(frozen=True)
class Convex:
    def start(self, context: Context) -> tuple[State, Report]:
        return _UNSOLVED, Report(np.zeros(context.model.n), np.nan, np.nan, False)

    def step(self, context: Context, state: State) -> tuple[State, Report]:
        model = context.model
        if state.solves or model.ny:
            return self._refine(context, state)
        whole = context.cached(Whole, lambda: Whole(model))
        solution, unit = whole.solve(context.solver, min(1e-2 * context.tol, 1e-8))
        if not solution.found:
            return state, self._without_solution(context, solution.outcome, solution.report)
        x = solution.v[: model.n]
        point = model.point(model.clip(x) if model.has_bounded_variables or model.units.is_scaled else x)
        dual, doubt = whole.certify(solution.v, solution.z)
        gap, varying = abs(point.value - dual) + doubt, abs(point.value - model.numbers.offset)
        size = max(unit, varying)
        report = context.report(point, z=solution.z)
        report.stationarity = gap / size
        if not (report.feasible and report.stationarity <= context.tol):
            return State(point, 1), report
        report.bound = min(dual - doubt, point.value)
        if varying < TINY * unit:
            floor = context.magnitude(point.value, unit) / TINY
            if gap > context.tol * floor and varying > ZERO * unit:
                return State(point, 1, None, claim_optimal(replace(report), size, context.tol, _SOLVED), floor), report
        return State(point, 1), claim_optimal(report, size, context.tol, _SOLVED)

    def _refine(self, context: Context, state: State) -> tuple[State, Report]:
        model = context.model
        point = state.point or model.point(np.zeros(model.n))
        origin = context.origin(point)
        scale, unit = origin.scaling.variables(model, point.x), min(context.floor(origin, point), state.floor)
        subproblem = context.cached(Subproblem, lambda: Subproblem(model))
        step = subproblem.solve(point, [], context.solver, context.accuracy, scale=scale, unit=unit, guess=state.guess)
        if not step.found:
            return State(point, state.solves + 1), state.loose or self._without_solution(
                context, step.outcome, step.report
            )
        point = model.point(step.x)
        verdict = context.judge(origin, point, step)
        report = context.report(point, verdict, step.z)
        context.conclude(origin, point, report, verdict, settled=True, is_idle=state.floor < 1)
        if report.status is Claim.OPTIMAL:
            report.bound = min(verdict.bound, point.value)
            report.message = _SOLVED
        elif state.loose is not None:
            report = state.loose
        elif state.solves >= _REFINEMENTS:
            finish(report, Status.STALLED, "The solver cannot reach this accuracy. Raise tol.")
        return State(point, state.solves + 1, step, None, verdict.floor), report

    def _without_solution(self, context: Context, outcome: Outcome, word: str) -> Report:
        """A solver's verdict counts only if a search for a feasible point agrees with it."""
        model = context.model
        nearest = project(model, np.zeros(model.n), 1.0, context.solver, inside=False)
        point = model.point(nearest.x if nearest.found else model.clip(np.zeros(model.n)))
        if nearest.outcome is Outcome.INFEASIBLE and not (point.finite and context.feasible(point)):
            return context.end(point, Claim.INFEASIBLE, "The constraints contradict each other.")
        if outcome is Outcome.UNBOUNDED and nearest.found:
            return context.end(point, Claim.UNBOUNDED, "The objective improves without limit along a feasible ray.")
        return context.end(point, Status.SOLVER_ERROR, f"No attempt solved the convex problem ({word}).")
