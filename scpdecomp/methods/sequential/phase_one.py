"""Phase 1: from any start to a point that satisfies the constraints which have an overestimate.

The thesis takes a strictly feasible start as given, and its chapter 5 builds one for each kind of control problem.
This general search is ours. With e_i the constraints' excesses over their bounds, it descends (see `descent`) on

    sum_i max(e_i(x), floor_i) / size_i  +  smoothing * violation * log(1 + trace(x)),

with a proximal term. The trace is that of the symmetric variables, and `violation` is that of the current iterate.

- A matrix inequality has a negative floor, which pushes it some way past its boundary. Its excess is relative to its
  Lyapunov matrices (see subproblem/lyapunov.py). All other floors are zero.
- A Lyapunov inequality is almost met by letting its matrix vanish, which leads nowhere. So the convex matrix
  inequalities keep the margin that they have at the start.
- The violation alone would then drive that matrix to be singular beside its size, where it allows no change of the
  gain. The logarithm prevents that, and its smoothing falls whenever progress slows.
- Before the first step, one solve with the gain held still looks for a Lyapunov matrix that suits it.
- When no smoothing is left and progress has ended, the search starts again elsewhere. The last attempt gives up the
  margins.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.methods.sequential.context import LOCALLY_INFEASIBLE, Context, Origin, finish
from scpdecomp.methods.sequential.descent import Motion, Move, Overestimates, descend, overestimates
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers import conic
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import SlackSetting

# The number of new starts before the problem is called locally infeasible.
_RESTARTS = 5
# A step is idle if it removes less than this share of the violation.
_SLOW_GAIN = 2e-3
# Progress has ended after more than this many idle steps in a row.
_PATIENCE = 4

# How far a matrix inequality is pushed past its boundary, to give phase 2 room to move.
_MATRIX_MARGIN = 0.1
# The push ends early once a step gains less than this share of the depth reached.
_SLOW_DEEPENING = 0.3
# The search aims at this share of the allowed violation, so that phase 2 does not start on the edge of it.
_FEASIBLE_SHARE = 1e-2

# The proximal weight, in multiples of the violation, which keeps the search near its start.
_PROXIMAL = 0.1
# With smoothing, the logarithm does most of that.
_SMOOTHED_PROXIMAL = 1e-3
# The restricted subproblem is exact in the matrix products, and gets this share of the weight only to break ties.
_RESTRICTED_PROXIMAL_SHARE = 1e-8
# The violation counts as at least this share of the least penalty, so that those weights never vanish.
_LEAST_VIOLATION = 1e-3
# Constraints that are left to phase 2 get this share of the least penalty, which keeps their slacks bounded.
_TOKEN_PENALTY = 1e-6

# The smoothing begins here, and is halved down to the least.
_FIRST_SMOOTHING = 0.3
_LEAST_SMOOTHING = 1e-3
# It is halved when a step gains less than this share of the logarithm's weight.
_SMOOTHING_SPENT = 1e-2


@stored("phase 1 state")
class Search(NamedTuple):
    """What one step of phase 1 hands to the next."""

    motion: Motion
    origin: Origin
    # The distance that each row keeps inside the convex matrix inequalities.
    margins: Array
    # The number of starts that were given up before this one.
    attempt: int
    smoothing: float
    # The number of steps from this start, and of idle ones in a row.
    steps: int = 0
    idle: int = 0
    # Whether the point is feasible, so that the method proper can take over.
    done: bool = False


@dataclass(frozen=True)
class PhaseOne:
    """The search, with the options of the method that it serves. `split` chooses the overestimate of products."""

    split: bool
    adapt: bool = True
    extrapolate: bool = True

    def start(self, context: Context, attempt: int = 0) -> tuple[Search | None, Report]:
        model = context.model
        point, origin, report = context.begin(attempt)
        if origin is None:
            return None, report
        report.details = {"phase": 1, "momentum": 0.0}

        weights = overestimates(context, self.split).published_weights()
        margins = model.margins(point) if attempt < _RESTARTS else np.zeros(model.form.cones.rows)
        search = Search(
            motion=Motion(point=point, previous=point.x, weights=weights),
            origin=origin,
            margins=margins,
            attempt=attempt,
            smoothing=_FIRST_SMOOTHING if margins.any() else 0.0,
            done=_goals(context).are_met(point, context.feasibility),
        )
        return search, report

    def step(self, context: Context, search: Search) -> tuple[Search | None, Report]:
        subproblems = overestimates(context, self.split)
        iteration = _Iteration(context, search, subproblems)
        if search.steps == 0 and iteration.goals.floors.any():
            # Often the start needs only the right Lyapunov matrix, and moving the gain as well would lose it.
            feasible = iteration.feasible_with_one_factor_held()
            if feasible is not None:
                search = search._replace(motion=search.motion._replace(point=feasible), done=True)
                return search, context.report(feasible, phase=1, momentum=0.0)

        move = descend(
            context.model,
            search.motion,
            subproblems.surrogates,
            iteration,
            adapt=self.adapt,
            extrapolate=self.extrapolate,
        )
        return self._decide(context, _advanced(search, iteration, move), iteration, move)

    def _decide(
        self, context: Context, search: Search, iteration: "_Iteration", move: Move
    ) -> tuple[Search | None, Report]:
        """Hand over to the method proper, go on, start again elsewhere or give up."""
        goals = iteration.goals
        new = move.motion.point
        report = context.report(new, phase=1, momentum=move.motion.momentum)
        if goals.are_met(new, _FEASIBLE_SHARE * context.feasibility):
            is_deep = goals.are_met(new, goals.floors[goals.included] / 2 + context.feasibility)
            is_done = is_deep or move.gain <= _SLOW_DEEPENING * abs(iteration.merit(new))
            return search._replace(done=bool(is_done)), report
        if search.idle <= _PATIENCE:
            return search, report

        if goals.are_met(new, context.feasibility):
            return search._replace(done=True), report
        if search.attempt < _RESTARTS:
            return self.start(context, search.attempt + 1)
        if not move.step.found:
            return search, context.solver_error(new, move.step)
        return search, finish(report, Claim.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE)


def _advanced(search: Search, iteration: "_Iteration", move: Move) -> Search:
    """Return the search after a move, with less smoothing if that was what slowed it."""
    is_slow = move.gain <= _SLOW_GAIN * iteration.remaining_violation(move.motion.point)
    idle = search.idle + 1 if is_slow or not move.step.found else 0
    smoothing = search.smoothing
    if smoothing > _LEAST_SMOOTHING and move.gain <= _SMOOTHING_SPENT * iteration.log_weight:
        smoothing /= 2
        idle = 0
    return search._replace(motion=move.motion, smoothing=smoothing, steps=search.steps + 1, idle=idle)


class _Goals:
    """What phase 1 asks of each elastic violation."""

    def __init__(self, model: Model) -> None:
        owners = model.measure.owner[model.elastic]
        without_overestimate = [site.owner for site in model.sites if not site.boundable]
        matrices = [k for k in model.elastic_owners if model.constraints[k].kind == conic.PSD]
        # The violations that this phase can work on, and the excess at which each is left alone.
        self.included = ~np.isin(owners, without_overestimate)
        self.floors = np.where(np.isin(owners, matrices), -_MATRIX_MARGIN, 0.0)
        self._entries = model.elastic[self.included]

    def are_met(self, point: Point, tolerance: Array | float) -> bool:
        return bool((point.excess[self._entries] <= tolerance).all())


def _goals(context: Context) -> _Goals:
    return context.cached(_Goals, lambda: _Goals(context.model))


def _diagonal_entries(context: Context) -> Indices:
    """Return the entries of x on the diagonals of the symmetric variables."""
    leaves = context.model.leaves
    return context.cached("diagonal", lambda: join([index.diagonal() for index in leaves.x.symmetric()]))


class _Iteration:
    """The subproblem and the merit function of one step of the search."""

    def __init__(self, context: Context, search: Search, subproblems: Overestimates) -> None:
        model = context.model
        point = search.motion.point
        self._context = context
        self._motion = search.motion
        self._subproblems = subproblems
        self.goals = _goals(context)
        included = self.goals.included

        self._scale = search.origin.scaling.variables(model, point.x)
        self._penalties = included / search.origin.scaling.constraints
        self._unit = float(self._penalties[included].min())
        slack_penalties = np.where(included, self._penalties, _TOKEN_PENALTY * self._unit)
        self._settings = [SlackSetting(slack_penalties, self.goals.floors, point), search.margins]

        violation = float(self._penalties @ np.maximum(subproblems.slacks.excess(point), 0))
        violation = max(violation, _LEAST_VIOLATION * self._unit)
        proximal = _SMOOTHED_PROXIMAL if search.smoothing else _PROXIMAL
        self._prox = proximal * violation / self._scale**2

        # The logarithm enters the subproblem by its slope.
        self.log_weight = search.smoothing * violation
        self._diagonal = _diagonal_entries(context)
        self._current_trace = self._trace(point)
        self._log_slope = np.zeros(model.n)
        self._log_slope[self._diagonal] = self.log_weight * np.sign(point.x[self._diagonal]) / self._current_trace

    def _trace(self, at: Point) -> float:
        """Return one plus the size of the symmetric variables' diagonals."""
        return 1 + float(np.abs(at.x[self._diagonal]).sum())

    def merit(self, at: Point) -> float:
        if not self._context.model.usable(at):
            return np.inf
        excess = np.maximum(self._subproblems.slacks.excess(at), self.goals.floors)
        return float(self._penalties @ excess) + self.log_weight * np.log(self._trace(at) / self._current_trace)

    def remaining_violation(self, at: Point) -> float:
        included = self.goals.included
        return float(self._penalties[included] @ np.maximum(self._subproblems.slacks.excess(at)[included], 0))

    def solve(self, at: Point, persist: bool) -> Step:
        return self._subproblems.elastic.solve(
            at,
            [*self._settings, *self._motion.weights],
            self._context.solver,
            self._context.accuracy,
            scale=self._scale,
            unit=self._unit,
            cost=0.0,
            prox=self._prox,
            linear=self._log_slope,
            guess=self._motion.guess,
            persist=persist,
        )

    def feasible_with_one_factor_held(self) -> Point | None:
        """Return a feasible point that leaves one factor of each matrix product as it is, if one solve finds it."""
        model = self._context.model
        subproblem, weights = self._subproblems.restricted
        step = subproblem.solve(
            self._motion.point,
            [*self._settings, None, *weights],
            self._context.solver,
            self._context.accuracy,
            scale=self._scale,
            unit=self._unit,
            cost=0.0,
            prox=_RESTRICTED_PROXIMAL_SHARE * self._prox,
            guess=self._motion.guess,
            persist=False,
        )
        if not step.found:
            return None
        new = model.point(step.x)
        return new if model.usable(new) and self.goals.are_met(new, 0.0) else None
