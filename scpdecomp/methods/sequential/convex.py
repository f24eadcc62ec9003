"""A convex problem is its own subproblem, so every method reduces to solving it.

If the answer misses the tolerances on the user's problem, it is refined by solving for a correction.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scpdecomp.methods.sequential.context import Context, finish
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Step, Subproblem
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.start import project
from scpdecomp.subproblem.whole import Whole

_REFINEMENTS = 3
_SOLVED = "The convex problem is solved."


@stored("convex state")
class State(NamedTuple):
    point: Point | None
    solves: int
    guess: Step | None = None


@dataclass(frozen=True)
class Convex:
    def start(self, context: Context) -> tuple[State, Report]:
        return State(None, 0), Report(np.zeros(context.model.n), np.nan, np.nan, False)

    def step(self, context: Context, state: State) -> tuple[State, Report]:
        model = context.model
        if state.solves or model.ny:
            return self._refine(context, state)
        whole = context.cached(Whole, lambda: Whole(model))
        solution, unit = whole.solve(context.solver, min(1e-2 * context.tol, 1e-8))
        if not solution.found:
            return state, self._without_solution(context, solution.outcome, solution.report)
        point = model.point(model.clip(solution.v[: model.n]) if model.has_bounded_variables else solution.v[: model.n])
        dual, doubt = whole.certify(solution.v, solution.z)
        stationarity = (abs(point.value - dual) + doubt) / max(unit, abs(point.value - model.numbers.offset))
        report = Report(point.x, point.value, point.violation, context.feasible(point), stationarity, solution.z)
        if report.feasible and stationarity <= context.tol:
            report.bound = min(dual - doubt, point.value)
            finish(report, Status.CONVERGED, _SOLVED)
        return State(point, 1), report

    def _refine(self, context: Context, state: State) -> tuple[State, Report]:
        model = context.model
        point = state.point or model.point(np.zeros(model.n))
        origin = context.origin(point)
        scale, unit = origin.scaling.variables(model, point.x), context.floor(origin, point)
        subproblem = context.cached(Subproblem, lambda: Subproblem(model))
        step = subproblem.solve(point, [], context.solver, context.accuracy, scale=scale, unit=unit, guess=state.guess)
        if not step.found:
            return state, self._without_solution(context, step.outcome, step.report)
        point = model.point(step.x)
        report = context.report(point, context.judge(origin, point, step), step.z)
        if report.feasible and report.stationarity <= context.tol:
            report.bound = point.value - max(report.stationarity, context.accuracy) * max(1.0, abs(point.value))
            finish(report, Status.CONVERGED, _SOLVED)
        elif state.solves >= _REFINEMENTS:
            finish(report, Status.STALLED, "The solver cannot reach this accuracy. Rescale the problem or raise tol.")
        return State(point, state.solves + 1, step), report

    def _without_solution(self, context: Context, outcome: Outcome, word: str) -> Report:
        """A solver's verdict counts only if a search for a feasible point agrees with it."""
        model = context.model
        nearest = project(model, np.zeros(model.n), 1.0, context.solver, inside=False)
        point = model.point(nearest.x if nearest.found else model.clip(np.zeros(model.n)))
        if nearest.outcome is Outcome.INFEASIBLE and not (point.finite and context.feasible(point)):
            return context.end(point, Status.INFEASIBLE, "The constraints contradict each other.")
        if outcome is Outcome.UNBOUNDED and nearest.found:
            return context.end(point, Status.UNBOUNDED, "The objective improves without limit along a feasible ray.")
        return context.end(point, Status.SOLVER_ERROR, f"No attempt solved the convex problem ({word}).")
