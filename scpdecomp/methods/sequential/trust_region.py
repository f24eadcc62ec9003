"""Sequential convex programming with a trust region and an exact penalty.

With v the weighted violation of the constraints that have a marked part, and m and l the convex models of
the objective and of v, a step d minimises

    m(d) + d' H d / 2 + penalty * l(d)   subject to the convex constraints and |d_i| <= radius * scale_i.

It is taken if ``f + penalty * v`` falls by a share of what the model promised; a second-order correction is
tried first if it does not. The penalty grows until the step gains a share of the feasibility that could be
gained (Byrd, Nocedal and Waltz, "Steering exact penalty methods for nonlinear programming").

A penalty alone lets a Lyapunov matrix collapse to zero, so nonconvex matrix inequalities are first made
feasible by the phase 1 of the inner methods. For those without an overestimate, the convex matrix inequalities
keep the start's margin until the point is feasible, on every attempt but the last.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.context import LOCALLY_INFEASIBLE, UNJUDGED, Context, Origin, Verdict, finish
from scpdecomp.methods.sequential.descent import leap
from scpdecomp.methods.sequential.local_model import HESSIANS, local_model
from scpdecomp.methods.sequential.phase_one import PhaseOne, Search
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Quadratic, Step
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.parts import SlackSetting

# Shares of the promised decrease: to take a step, to keep the radius, and to widen it.
_TAKE, _KEEP, _WIDEN = 1e-4, 0.25, 0.7
_TIMID = 1.3
_STEERING_SHARE = 0.1
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-11, 1e3
_PENALTY_RANGE = 1e10
_RESTARTS = 3
_PATIENCE = 5
_CORRECTIONS = 3
_TIE_BREAK = 1e-6
_FINEST = 1e-12
_PHASE_ONE = PhaseOne(split=True)


class State(NamedTuple):
    """`last` is the last step if it met its linearized constraints, `guess` the last in any case, and `memory` the quasi-Newton state."""

    point: Point
    origin: Origin
    radius: float
    penalty: float
    multipliers: Array
    weights: list[Any]
    margins: Array
    memory: dict[Any, Any]
    restarts: int
    last: Step | None = None
    guess: Step | None = None
    verdict: Verdict = UNJUDGED
    # Iterations in a row that gained nothing above rounding.
    idle: int = 0
    # Whether the gains have once sunk to the solver's tolerance, so that it is now asked for all it can give.
    refining: bool = False
    previous: Array = np.zeros(0)
    momentum: float = 0.0


class _Iteration:
    """The subproblems of one iteration, and the merit function that judges them."""

    def __init__(self, context: Context, state: State, hessian: str) -> None:
        self.context, self.state, self.local = context, state, local_model(context, globalised=True)
        self.kind, self.penalty = hessian, state.penalty
        self.accuracy = min(context.accuracy, _FINEST) if state.refining else context.accuracy
        self.scale = state.origin.scaling.variables(context.model, state.point.x)
        self.row_weights = 1 / state.origin.scaling.constraints
        self.unit = max(context.floor(state.origin, state.point), 1e-2 * state.verdict.objective_size)
        # A vanishing proximal term picks the shortest of equally good steps.
        self.prox = np.zeros(context.model.n)
        self.prox[self.local.box.variables] = _TIE_BREAK * self.unit
        self.prox /= (self.scale * max(state.radius, 1.0)) ** 2
        self.quadratic: Quadratic | None = None
        # The step for feasibility alone, if one was needed.
        self.restoring: Step | None = None

    def solve(self, cost: float = 1.0, y: Array | None = None, at: Point | None = None, persist: bool = True) -> Step:
        context, state = self.context, self.state
        own = [SlackSetting(self.penalty * self.row_weights), state.radius * self.scale, state.margins, None]
        return self.local.subproblem.solve(
            at or state.point,
            own + state.weights,
            context.solver,
            self.accuracy,
            scale=self.scale,
            unit=self.unit,
            cost=cost,
            prox=self.prox,
            quadratic=self.quadratic,
            y=y,
            centre=state.point.x,
            guess=state.guess,
            persist=persist,
        )

    def violation(self, point: Point) -> float:
        return float(self.row_weights @ np.maximum(point.excess[self.context.model.elastic], 0))

    def merit(self, point: Point) -> float:
        return point.value + self.penalty * self.violation(point) if point.finite else np.inf

    def noise(self) -> float:
        """Return the change of merit that the solver's tolerance and rounding can account for."""
        point = self.state.point
        size = max(self.unit, self.penalty * (1e-2 + self.violation(point)))
        return 10 * self.accuracy * size + 1e-14 * abs(self.merit(point))

    def missed(self, step: Step) -> float:
        """Return the violation that a step leaves in the model, ignoring what is only the solver's tolerance."""
        slack = self.local.slacks.read(step.v, len(self.row_weights))
        real = slack * np.maximum(self.row_weights, 1) > 1e-2 * self.context.feasibility
        real &= self.local.slacks.prices(step.z, len(slack)) > 0.5 * self.penalty * self.row_weights
        return float(self.row_weights[real] @ slack[real])

    def _curve(self, hessian: Array | None, last: Step | None = None) -> None:
        if hessian is not None:
            jacobian = self.context.model.jacobian(self.state.point)
            self.quadratic = self.local.curvature.convexified(hessian, self.scale, self.unit, last, jacobian)

    def propose(self) -> Step:
        """Return the step, and raise the penalty as far as that needs."""
        model, state = self.context.model, self.state
        hessian = self.local.hessian(self.kind, state.point, state.multipliers, state.memory)
        self._curve(hessian, state.last)
        if self.quadratic is not None and self.quadratic.stiffness is not None:
            # This model is convex only where the constraints that were active still are.
            step = self.solve(persist=False)
            if step.found and self.missed(step) == 0 and step.value <= self.merit(state.point) + self.noise():
                return step
            self._curve(hessian)
        step = self._steer()
        if step.found and hessian is not None and self.penalty > state.penalty and self.missed(step) > 0:
            # The multipliers of violated constraints grow with the penalty, and so does their curvature.
            self._curve(self.local.hessian(self.kind, state.point, model.mark_multipliers(step.z), state.memory))
            step = again if (again := self.solve(persist=False)).found else step
        return step

    def _steer(self) -> Step:
        point, step = self.state.point, self.solve()
        current, limit = self.violation(point), _PENALTY_RANGE * max(self.state.origin.scaling.objective, self.unit)
        if step.outcome is Outcome.UNBOUNDED:
            # Follow the ray a finite way. The true problem then shows whether the penalty was just too low.
            self.prox = np.maximum(self.prox, 1e-3 * self.unit / self.scale**2)
            step = self.solve()
        while step.found and (missed := self.missed(step)) > 0:
            restoring = self.solve(cost=0.0)
            if not restoring.found:
                break
            self.restoring, least, gained = restoring, self.missed(restoring), current - missed
            enough = gained >= _STEERING_SHARE * (current - least) - 1e-9 * current
            descends = self.merit(point) - step.value >= _STEERING_SHARE * self.penalty * gained
            if self.penalty >= limit or (least > 0 and enough and descends):
                break
            self.penalty *= 10
            step = self.solve()
        return step

    def attempt(self, step: Step) -> tuple[Point, float]:
        """Return where the step leads, after any second-order correction, and the share of its promise kept."""
        model, point, noise = self.context.model, self.state.point, self.noise()

        def ratio(new: Point) -> float:
            return (self.merit(point) - self.merit(new) + noise) / (max(self.merit(point) - step.value, 0) + noise)

        new = model.point(step.x)
        for _ in range(_CORRECTIONS):
            if ratio(new) >= _WIDEN or not new.finite:
                break
            correction = self.solve(y=point.y + new.y - model.predict(point, new.x), persist=False)
            if not (correction.found and self.merit(corrected := model.point(correction.x)) < self.merit(new)):
                break
            new, worthwhile = corrected, self.violation(corrected) < 0.5 * self.violation(new)
            if not worthwhile or ratio(new) >= _KEEP:
                break
        return (new, ratio(new)) if ratio(new) >= _TAKE and model.usable(new) else (point, -np.inf)


@dataclass(frozen=True)
class TrustRegion:
    hessian: str = "exact"
    radius: float = 1.0

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, HESSIANS)
        require_number("radius", self.radius, above=0.0)

    def start(self, context: Context, attempt: int = 0) -> tuple[State | Search | None, Report]:
        context.solver.require(local_model(context, globalised=True).subproblem.cones)
        if context.model.has_matrix_marks:
            return _PHASE_ONE.start(context, attempt)
        point, origin, report = context.begin(attempt)
        return origin and self._first_state(context, point, origin, attempt), report

    def _first_state(self, context: Context, point: Point, origin: Origin, attempt: int) -> State:
        model, weights = context.model, local_model(context, globalised=True).weights()
        multipliers = model.mark_multipliers(np.zeros(model.form.cones.rows))
        margins = model.margins(point) * (attempt < _RESTARTS and not context.feasible(point))
        return State(point, origin, self.radius, origin.scaling.objective, multipliers, weights, margins, {}, attempt)

    def step(self, context: Context, state: State | Search) -> tuple[State | Search | None, Report]:
        if isinstance(state, Search):
            if not state.done:
                return _PHASE_ONE.step(context, state)
            state = self._first_state(context, state.motion.point, context.origin(state.motion.point), state.attempt)
        model, point, origin = context.model, state.point, state.origin
        iteration = _Iteration(context, state, self.hessian)
        step = iteration.propose()
        if not step.found:
            state = state._replace(radius=state.radius / 4, idle=state.idle + 1, last=None)
            return state, context.solver_error(point, step) if state.idle > _PATIENCE else context.report(point)

        new, ratio = iteration.attempt(step)
        length = largest(((step.x - point.x) / iteration.scale)[iteration.local.box.variables])
        radius = _next_radius(state.radius, length, ratio)
        idle = state.idle + 1 if iteration.merit(point) - step.value <= iteration.noise() else 0
        momentum = 0.0
        if ratio >= (_WIDEN if iteration.local.surrogates else _TIMID) and length < 0.5 * state.radius + bool(iteration.local.surrogates) * radius:
            # Too much curvature holds the step back although the model is good, so try building it further on.
            ahead, momentum = leap(
                model, point, state.previous, state.momentum, lambda at: iteration.solve(at=at, persist=False), iteration.merit
            )
            if ahead is not None and iteration.merit(ahead[0]) < iteration.merit(new) and model.usable(ahead[0]):
                new, step = ahead

        verdict = context.judge(origin, new, step if new is point else step._replace(x=new.x))
        if idle and state.refining and verdict.stationarity > context.tol:
            # The solver's own error in the step can exceed what was left to correct.
            at_old = context.judge(origin, point, step)
            if at_old.stationarity <= context.tol and context.feasible(point):
                new, verdict = point, at_old
        halved_violation = new.violation < 0.5 * point.violation > context.feasibility
        if verdict.stationarity < 0.5 * state.verdict.stationarity or halved_violation:
            idle = min(idle, 1)
        report = context.report(new, verdict, step.z, radius=radius, penalty=iteration.penalty)
        settled = idle > 0 if new is point else context.settled(origin, point, new, state.verdict)
        context.conclude(origin, new, report, settled)

        stuck = radius < _SMALLEST_RADIUS or idle > _PATIENCE
        if report.status is None and not report.feasible and _is_cornered(iteration, stuck):
            if state.restarts < _RESTARTS:
                return self.start(context, state.restarts + 1)
            finish(report, Status.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE)
        if report.status is None and stuck:
            finish(report, Status.STALLED, "No step makes progress, but the optimality conditions do not hold.")
        surrogates, met = zip(iteration.local.surrogates, state.weights), iteration.missed(step) == 0
        return state._replace(
            point=new,
            radius=radius,
            penalty=_relaxed_penalty(iteration, step) if met and ratio >= _KEEP else iteration.penalty,
            multipliers=model.mark_multipliers(step.z),
            weights=[surrogate.adapt(own, step.x - point.x, step.z) for surrogate, own in surrogates],
            margins=state.margins * (not report.feasible),
            last=step if met else None,
            guess=step,
            verdict=verdict,
            idle=idle,
            refining=state.refining or (idle > 0 and report.feasible),
            previous=point.x,
            momentum=momentum,
        ), report


def _next_radius(radius: float, length: float, ratio: float) -> float:
    if ratio < _KEEP:
        return min(radius, max(length, 1e-2 * radius)) * (0.5 if ratio >= _TAKE else 0.25)
    return min(max(radius, 2 * length), _LARGEST_RADIUS) if ratio >= _WIDEN else radius


def _relaxed_penalty(iteration: _Iteration, step: Step) -> float:
    """A penalty far above the multipliers only makes curved constraints reject good steps."""
    prices = iteration.local.slacks.prices(step.z, len(iteration.row_weights)) / iteration.row_weights
    needed = max(largest(prices), 1e-3 * iteration.unit)
    return max(iteration.penalty / 10, 3 * needed) if iteration.penalty > 10 * needed else iteration.penalty


def _is_cornered(iteration: _Iteration, stuck: bool) -> bool:
    """Whether the violation is at a local minimum, or can fall no further within the margins."""
    context, state, restoring = iteration.context, iteration.state, iteration.restoring
    if restoring is None:
        return stuck and bool(state.margins.any())
    if state.margins.any():
        return stuck or (state.radius > 1e-2 and iteration.missed(restoring) > (1 - 1e-4) * iteration.violation(state.point))
    residual = context.violation_residual(state.origin, state.point, restoring, iteration.penalty * iteration.row_weights)
    return residual <= (np.sqrt(context.tol) if stuck else 10 * context.tol)
