"""The method for a convex problem, which is its own subproblem, so that every other method reduces to it.

The first step solves the problem as CVXPY compiled it, and checks the duality gap on the user's problem. If the answer
misses the tolerances, each further step refines it: it solves for a correction, in units that suit the point reached.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scpdecomp.methods.sequential import convergence
from scpdecomp.methods.sequential.context import Context, finish
from scpdecomp.methods.sequential.convergence import TINY, ZERO
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Step, Subproblem
from scpdecomp.subproblem.direct import DirectProblem
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.start import project

# The first solve is accurate to this share of the tolerance, so that it seldom needs refining.
_ACCURACY_SHARE = 1e-2
# However loose the tolerance, it is at least this accurate.
_COARSEST_ACCURACY = 1e-8
# If this many refinements do not reach the tolerance, the solver cannot.
_MOST_REFINEMENTS = 3

_SOLVED = "The convex problem is solved."


@stored("convex state")
class State(NamedTuple):
    """What one solve hands to the next."""

    point: Point | None
    solves: int
    # The last refinement, from which the next takes the sizes of CVXPY's own variables.
    guess: Step | None = None
    # An answer that will do, unless its tiny objective can be resolved further.
    loose: Report | None = None
    # The size against which a tiny objective is to be resolved.
    floor: float = 1.0


_UNSOLVED = State(point=None, solves=0)


@dataclass(frozen=True)
class Convex:
    """The method that runs, whichever was asked for, when no mark needs approximating."""

    def start(self, context: Context) -> tuple[State, Report]:
        return _UNSOLVED, Report(np.zeros(context.model.n), value=np.nan, violation=np.nan, feasible=False)

    def step(self, context: Context, state: State) -> tuple[State, Report]:
        # Even exact marks enter only through a subproblem that is built around a point.
        if state.solves or context.model.ny:
            return _refine(context, state)
        return _solve_as_compiled(context, state)


def solved_once(context: Context) -> Report | None:
    """Return the report of the first solve, if that claims to be optimal."""
    _, report = Convex().step(context, _UNSOLVED)
    return report if report.status is Claim.OPTIMAL else None


def _solve_as_compiled(context: Context, state: State) -> tuple[State, Report]:
    model = context.model
    problem = context.cached(DirectProblem, lambda: DirectProblem(model))
    solution, unit = problem.solve(context.solver, min(_ACCURACY_SHARE * context.tol, _COARSEST_ACCURACY))
    if not solution.found:
        return state, _without_solution(context, solution.outcome, solution.report)
    x = solution.v[: model.n]
    if model.has_bounded_variables or model.units.is_scaled:
        x = model.clip(x)
    point = model.point(x)
    state = State(point, solves=1)

    dual_value, dual_error = problem.certify(solution.v, solution.z)
    gap = abs(point.value - dual_value) + dual_error
    varying_part = abs(point.value - model.numbers.offset)
    size = max(unit, varying_part)
    report = context.report(point, z=solution.z)
    report.stationarity = gap / size
    if not (report.feasible and report.stationarity <= context.tol):
        return state, report
    report.bound = min(dual_value - dual_error, point.value)

    if varying_part < TINY * unit:
        floor = convergence.resolved_size(context, point.value, unit) / TINY
        is_unresolved = gap > context.tol * floor and varying_part > ZERO * unit
        if is_unresolved:
            fallback = claim_optimal(replace(report), size, context.tol, _SOLVED)
            return state._replace(loose=fallback, floor=floor), report
    return state, claim_optimal(report, size, context.tol, _SOLVED)


def _refine(context: Context, state: State) -> tuple[State, Report]:
    """Solve for the step from the last answer, or from zero if there is none."""
    model = context.model
    point = model.point(np.zeros(model.n)) if state.point is None else state.point
    origin = context.origin(point)
    scale = origin.scaling.variables(model, point.x)
    unit = min(convergence.objective_floor(origin, point), state.floor)
    subproblem = context.cached(Subproblem, lambda: Subproblem(model))
    step = subproblem.solve(point, [], context.solver, context.accuracy, scale=scale, unit=unit, guess=state.guess)
    solves = state.solves + 1
    if not step.found:
        if state.loose is not None:
            return State(point, solves), state.loose
        return State(point, solves), _without_solution(context, step.outcome, step.report)

    point = model.point(step.x)
    optimality = convergence.measure(context, origin, point, step)
    report = context.report(point, optimality, step.z)
    # A tiny objective gets one solve in its own units.
    was_resolved = state.floor < 1
    convergence.conclude(context, origin, point, report, optimality, is_settled=True, is_idle=was_resolved)
    if report.status is Claim.OPTIMAL:
        report.bound = min(optimality.bound, point.value)
        report.message = _SOLVED
    elif state.loose is not None:
        report = state.loose
    elif state.solves >= _MOST_REFINEMENTS:
        finish(report, Status.STALLED, "The solver cannot reach this accuracy. Raise tol.")
    return State(point, solves, guess=step, floor=optimality.floor), report


def _without_solution(context: Context, outcome: Outcome, solver_message: str) -> Report:
    """Report a failed solve. The solver's outcome counts only if a search for a feasible point agrees with it."""
    model = context.model
    nearest = project(model, np.zeros(model.n), 1.0, context.solver, inside=False)
    point = model.point(nearest.x if nearest.found else model.clip(np.zeros(model.n)))
    if nearest.outcome is Outcome.INFEASIBLE and not (point.finite and context.feasible(point)):
        return context.end(point, Claim.INFEASIBLE, "The constraints contradict each other.")
    if outcome is Outcome.UNBOUNDED and nearest.found:
        return context.end(point, Claim.UNBOUNDED, "The objective improves without limit along a feasible ray.")
    return context.end(point, Status.SOLVER_ERROR, f"No attempt solved the convex problem ({solver_message}).")
