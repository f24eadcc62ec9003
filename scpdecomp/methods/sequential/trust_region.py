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
from scpdecomp.methods.sequential.context import LOCALLY_INFEASIBLE, Context, Origin, Verdict, finish
from scpdecomp.methods.sequential.descent import leap
from scpdecomp.methods.sequential.local_model import HESSIANS, local_model
from scpdecomp.methods.sequential.phase_one import PhaseOne, Search
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.parts import SlackSetting

# Shares of the promised decrease: to take a step, to keep the radius, and to widen it.
_TAKE, _KEEP, _WIDEN = 1e-4, 0.25, 0.7
_STEERING_SHARE = 0.1
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-11, 1e3
_PENALTY_RANGE = 1e10
_RESTARTS = 3
_PATIENCE = 5
_PHASE_ONE = PhaseOne(split=True)


class State(NamedTuple):
    point: Point
    origin: Origin
    radius: float
    penalty: float
    z: Array
    weights: list[Any]
    verdict: Verdict = Verdict()
    # Iterations in a row that gained nothing above rounding, and starts given up as locally infeasible.
    idle: int = 0
    restarts: int = 0
    previous: Array = np.zeros(0)
    momentum: float = 0.0
    margins: Array = np.zeros(0)


class _Iteration:
    """The subproblems of one iteration, which differ in the penalty and the objective's weight."""

    def __init__(self, context: Context, state: State, hessian: str) -> None:
        self.context, self.state, self.local = context, state, local_model(context, globalised=True)
        point, origin = state.point, state.origin
        self.scale = origin.scaling.variables(context.model, point.x)
        self.row_weights = 1 / origin.scaling.constraints
        self.unit = max(context.floor(origin, point), 1e-2 * state.verdict.objective_size)
        self.hessian = hessian
        self.quadratic = self.local.quadratic(hessian, point, state.z, self.scale)
        # A vanishing proximal term picks the shortest of equally good steps.
        self.prox = np.zeros(context.model.n)
        self.prox[self.local.box.variables] = self.unit * np.clip(1e-2 * state.verdict.stationarity, 1e-7, 1e-3)
        self.prox /= (self.scale * max(state.radius, 1.0)) ** 2

    def solve(self, penalty: float, cost: float = 1.0, y: Array | None = None, at: Point | None = None) -> Step:
        context, state = self.context, self.state
        settings = [
            SlackSetting(penalty * self.row_weights),
            state.radius * self.scale,
            state.margins,
            None,
            *state.weights,
        ]
        return self.local.subproblem.solve(
            at or state.point,
            settings,
            context.solver,
            context.accuracy,
            scale=self.scale,
            unit=self.unit,
            cost=cost,
            prox=self.prox,
            quadratic=self.quadratic,
            y=y,
            centre=state.point.x,
            persist=y is None and at is None,
        )

    def violation(self, point: Point) -> float:
        return float(self.row_weights @ np.maximum(point.excess[self.context.model.elastic], 0))

    def missed(self, step: Step) -> float:
        """Return the violation that a step leaves in the model, ignoring what is only the solver's tolerance."""
        slack = self.local.slacks.read(step.v, len(self.row_weights))
        return float(
            self.row_weights
            @ np.where(slack * np.maximum(self.row_weights, 1) > 1e-2 * self.context.feasibility, slack, 0)
        )

    def steer(self) -> tuple[Step, float, Step | None]:
        """Return the step, its penalty, and the step for feasibility alone if that was needed."""
        penalty, current = self.state.penalty, self.violation(self.state.point)
        limit = _PENALTY_RANGE * max(self.state.origin.scaling.objective, self.unit)
        step, restoring = self.solve(penalty), None
        if step.outcome is Outcome.UNBOUNDED:
            # Follow the ray a finite way. The true problem then shows whether the penalty was just too low.
            self.prox = np.maximum(self.prox, 1e-3 * self.unit / self.scale**2)
            step = self.solve(penalty)
        while step.found and (missed := self.missed(step)) > 0:
            restoring = self.solve(penalty, cost=0.0)
            if not restoring.found:
                return step, penalty, None
            least, gained = self.missed(restoring), current - missed
            promised = self.state.point.value + penalty * current - step.value
            enough = gained >= _STEERING_SHARE * (current - least) - 1e-9 * current
            if penalty >= limit or (least > 0 and enough and promised >= _STEERING_SHARE * penalty * gained):
                break
            penalty *= 10
            step = self.solve(penalty)
        if step.found and self.quadratic is not None and restoring is not None and penalty > self.state.penalty:
            # The multipliers of violated constraints grow with the penalty, and so does their curvature.
            self.quadratic = self.local.quadratic(self.hessian, self.state.point, step.z, self.scale)
            step = again if (again := self.solve(penalty)).found else step
        return step, penalty, restoring


@dataclass(frozen=True)
class TrustRegion:
    hessian: str = "exact"
    radius: float = 1.0

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, HESSIANS)
        require_number("radius", self.radius, above=0.0)

    def start(self, context: Context, attempt: int = 0) -> tuple[State | Search | None, Report]:
        local_model(context, globalised=True)
        if context.model.has_matrix_marks:
            return _PHASE_ONE.start(context, attempt)
        point, origin, report = context.begin(attempt)
        return origin and self._first_state(context, point, origin, attempt), report

    def _first_state(self, context: Context, point: Point, origin: Origin, attempt: int) -> State:
        z, weights = np.zeros(context.model.form.cones.rows), local_model(context, globalised=True).weights()
        margins = context.model.margins(point) * (attempt < _RESTARTS and not context.feasible(point))
        return State(
            point, origin, self.radius, origin.scaling.objective, z, weights, restarts=attempt, margins=margins
        )

    def step(self, context: Context, state: State | Search) -> tuple[State | Search | None, Report]:
        if isinstance(state, Search):
            if not state.done:
                return _PHASE_ONE.step(context, state)
            point = state.motion.point
            state = self._first_state(context, point, context.origin(point), state.attempt)
        model, point, origin = context.model, state.point, state.origin
        iteration = _Iteration(context, state, self.hessian)
        step, penalty, restoring = iteration.steer()
        if not step.found:
            state = state._replace(radius=state.radius / 4, idle=state.idle + 1)
            return state, context.solver_error(point, step) if state.idle > _PATIENCE else context.report(point)

        def merit(at: Point) -> float:
            return at.value + penalty * iteration.violation(at) if model.usable(at) else np.inf

        before = merit(point)
        promised = before - step.value
        noise = 10 * context.accuracy * max(
            iteration.unit, penalty * (1e-2 + iteration.violation(point))
        ) + 1e-14 * abs(before)
        new = model.point(step.x)
        length = largest(((step.x - point.x) / iteration.scale)[iteration.local.box.variables])
        ratio = (before - merit(new) + noise) / (max(promised, 0) + noise)
        if ratio < _WIDEN and new.finite and len(model.elastic):
            correction = iteration.solve(penalty, y=point.y + new.y - model.predict(point, new.x))
            if correction.found and merit(corrected := model.point(correction.x)) < merit(new):
                new, ratio = corrected, (before - merit(corrected) + noise) / (max(promised, 0) + noise)

        radius = state.radius
        if ratio < _KEEP:
            radius = min(radius, max(length, 1e-2 * radius)) * (0.5 if ratio >= _TAKE else 0.25)
        elif ratio >= _WIDEN:
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS)
        idle = state.idle + 1 if promised <= noise else 0
        if ratio < _TAKE:
            new = point
        momentum = 0.0
        if iteration.local.surrogates and ratio >= _WIDEN:
            # An overestimate holds the step back although the model is good, so try building it further on.
            ahead, momentum = leap(
                model, point, state.previous, state.momentum, lambda at: iteration.solve(penalty, at=at), merit
            )
            if ahead is not None and merit(ahead[0]) < merit(new):
                new, step = ahead
        verdict = context.judge(origin, new, step._replace(x=new.x) if new is not point else step)
        if (
            idle
            and verdict.stationarity > context.tol
            and (at_old := context.judge(origin, point, step)).stationarity <= context.tol
        ):
            new, verdict = point, at_old
        if (
            verdict.stationarity < 0.5 * state.verdict.stationarity
            or new.violation < 0.5 * point.violation > context.feasibility
        ):
            idle = min(idle, 1)

        report = context.report(new, verdict, step.z, radius=radius, penalty=penalty)
        settled = idle > 0 if new is point else context.settled(origin, point, new, state.verdict)
        context.conclude(origin, new, report, settled)
        stuck = radius < _SMALLEST_RADIUS or idle > _PATIENCE
        if report.status is None and not report.feasible and restoring is not None:
            residual = context.violation_residual(origin, point, restoring, penalty * iteration.row_weights)
            if residual <= (np.sqrt(context.tol) if stuck else 10 * context.tol):
                if state.restarts < _RESTARTS:
                    return self.start(context, state.restarts + 1)
                finish(report, Status.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE)
        if (
            report.status is None
            and not report.feasible
            and state.margins.any()
            and (
                stuck
                or (restoring is not None
                and iteration.missed(restoring) > (1 - 1e-4) * iteration.violation(point)
                and radius > 1e-2)
            )
        ):
            return self.start(context, state.restarts + 1)
        if report.status is None and stuck:
            finish(report, Status.STALLED, "No step makes progress, but the optimality conditions do not hold.")
        margins = state.margins * (not report.feasible)
        surrogates = zip(iteration.local.surrogates, state.weights)
        weights = [surrogate.adapt(own, step.x - point.x, step.z) for surrogate, own in surrogates]
        return State(
            new, origin, radius, penalty, step.z, weights, verdict, idle, state.restarts, point.x, momentum, margins
        ), report
