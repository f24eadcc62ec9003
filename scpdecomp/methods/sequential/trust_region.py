"""Sequential convex programming with a trust region and an exact penalty.

With m and l the convex models of the objective and of the constraints that have a marked part, a step d minimises

    m(d) + d' H d / 2   subject to   l(d) <= 0, the convex constraints, and |d_i| <= radius * scale_i.

It is taken if the objective plus the priced violations falls by a share of what the model promised, counted from
the worst of the last few iterates. Otherwise a second-order correction is tried, and then part of the step. Each
price follows its constraint's multiplier. Where ``l(d) <= 0`` cannot be met, its violation enters the objective,
and the penalty grows until the step gains a share of the feasibility that could be gained (Byrd, Nocedal and Waltz,
"Steering exact penalty methods for nonlinear programming").

A penalty alone lets a Lyapunov matrix collapse to zero, so nonconvex matrix inequalities are first made
feasible by the phase 1 of the inner methods. For those without an overestimate, the convex matrix inequalities
keep the start's margin until the point is feasible, on every attempt but the last.
"""

from dataclasses import dataclass

import numpy as np

from scpdecomp.arrays import largest, scatter
from scpdecomp.methods.sequential.anderson import MEMORY, History, extrapolated
from scpdecomp.methods.sequential.context import LOCALLY_INFEASIBLE, UNJUDGED, Context, Origin, finish
from scpdecomp.methods.sequential.descent import leap
from scpdecomp.methods.sequential.local_model import HESSIANS, local_model
from scpdecomp.methods.sequential.phase_one import PhaseOne, Search
from scpdecomp.methods.sequential.proposal import KEEP, WIDEN, Proposal, State
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Point

# A step that keeps this multiple of its promise came from a model with too much curvature.
_TIMID = 1.3
_SMALLEST_RADIUS, _LARGEST_RADIUS = 1e-11, 1e3
_RECENT, _RESTARTS, _PATIENCE = 2, 3, 5
# The solver is asked for all it can give after a promise this near to its noise, or a residual this small.
_NEAR_NOISE, _NEAR_END = 1e3, 1e-4
# A step that removes this share of the violation did not begin at a minimum of it, whatever the slopes there.
_ESCAPED = 1e-3
# A warm start has at least this radius, since the last run may have ended with a tiny one.
_LEAST_WARM_RADIUS = 0.1
_PHASE_ONE = PhaseOne(split=True)


@dataclass(frozen=True)
class TrustRegion:
    hessian: str = "exact"
    radius: float = 1.0

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, HESSIANS)
        require_number("radius", self.radius, above=0.0)

    def start(self, context: Context, attempt: int = 0) -> tuple[State | Search | None, Report]:
        context.solver.require(local_model(context).boxed.cones)
        if context.model.has_matrix_marks:
            return _PHASE_ONE.start(context, attempt)
        point, origin, report = context.begin(attempt)
        return origin and self._first_state(context, point, origin, attempt), report

    def warm_start(self, context: Context, state: State) -> tuple[State, Report]:
        """Start from `context.given` with the state of an earlier run whose objective was different.

        What that run learnt of the constraints still holds: penalties, multipliers and curvature. What it
        recorded of the objective is dropped.
        """
        point = context.model.point(context.given)
        radius = max(state.radius, _LEAST_WARM_RADIUS)
        state = state._replace(point=point, radius=radius, recent=(), verdict=UNJUDGED, idle=0, history=())
        return state, context.report(point)

    def _first_state(self, context: Context, point: Point, origin: Origin, attempt: int) -> State:
        model, weights = context.model, local_model(context).weights()
        multipliers, prices = model.mark_multipliers(np.zeros(model.form.cones.rows)), np.zeros(len(model.elastic))
        margins = model.margins(point) * (attempt < _RESTARTS and not context.feasible(point))
        return State(point, origin, self.radius, prices, multipliers, weights, margins, {}, attempt)

    def step(self, context: Context, state: State | Search) -> tuple[State | Search | None, Report]:
        if isinstance(state, Search):
            if not state.done:
                return _PHASE_ONE.step(context, state)
            state = self._first_state(context, state.motion.point, context.origin(state.motion.point), state.attempt)
        model, point, origin = context.model, state.point, state.origin
        proposal = Proposal(context, state, self.hessian)
        local, step = proposal.local, proposal.step()
        if not step.found:
            state = state._replace(radius=state.radius / 4, idle=state.idle + 1, last=None)
            return state, context.solver_error(point, step) if state.idle > _PATIENCE else context.report(point)

        length = largest(((step.x - point.x) / proposal.scale)[local.marked])
        interior = length < 0.9 * state.radius
        new, ratio = proposal.attempt(step, interior)
        radius = _next_radius(state.radius, length, ratio)
        promised = proposal.merit(point) - step.value
        idle = state.idle + 1 if promised <= proposal.noise() else 0
        history: History = ()
        ahead, momentum = None, 0.0
        if local.surrogates and ratio >= WIDEN and not idle:
            # Curvature holds the step back although the model is good, so try building the model further on.
            ahead, momentum = leap(model, point, state.previous, state.momentum, proposal.solve_at, proposal.merit)
        elif not local.surrogates and ratio >= KEEP and interior and not idle and _is_timid(proposal, ratio):
            ahead, history = _extrapolate(proposal, step)
        if ahead is not None and proposal.merit(ahead[0]) < proposal.merit(new) and model.usable(ahead[0]):
            new, step = ahead

        verdict = context.judge(origin, new, step if new is point else step._replace(x=new.x))
        if idle and state.refining and verdict.stationarity > context.tol:
            # The solver's own error in the step can exceed what was left to correct.
            at_old = context.judge(origin, point, step)
            if at_old.loose <= context.tol < min(verdict.loose, 1.0) and context.feasible(point):
                new, verdict = point, at_old
        halved_violation = new.violation < 0.5 * point.violation > context.feasibility
        if verdict.stationarity < 0.5 * state.verdict.stationarity or halved_violation:
            idle = min(idle, 1)
        report = context.report(new, verdict, step.z, radius=radius, penalty=largest(proposal.prices))
        settled = idle > 0 if new is point else context.settled(origin, point, new, state.verdict)
        is_idle = new is point or (idle > 0 and verdict.loose > state.verdict.loose / 2)
        context.conclude(origin, new, report, verdict, settled and not proposal.is_rough, is_idle)

        stuck = radius < _SMALLEST_RADIUS or idle > _PATIENCE
        if report.status is None and not report.feasible and _is_cornered(proposal, new, stuck):
            if state.restarts < _RESTARTS:
                return self.start(context, state.restarts + 1)
            return state, context.end(point, Claim.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE)
        if report.status is None and stuck:
            lacking = "the optimality conditions do not hold" if report.feasible else "the constraints are not met"
            finish(report, Status.STALLED, f"No step makes progress, but {lacking}.")

        near = promised <= _NEAR_NOISE * proposal.noise() or verdict.stationarity <= _NEAR_END
        # Each uphill step uses up the iterates that allowed it, so the merit cannot go round in circles.
        recent = (*state.recent, (point.value, proposal.violations(point)))[-_RECENT:]
        return state._replace(
            point=new,
            radius=radius,
            prices=proposal.prices,
            multipliers=model.mark_multipliers(step.z),
            weights=[
                surrogate.adapt(own, step.x - point.x, step.z)
                for surrogate, own in zip(local.surrogates, state.weights)
            ],
            margins=state.margins * (not report.feasible),
            last=step,
            met=proposal.missed(step) == 0,
            recent=recent if proposal.merit(new) < proposal.merit(point) else (),
            damping=proposal.damping if ratio >= KEEP else 1.0,
            verdict=verdict,
            idle=idle,
            refining=state.refining or (near and report.feasible),
            previous=point.x,
            momentum=momentum,
            history=history,
        ), report


def _is_timid(proposal: Proposal, ratio: float) -> bool:
    """Whether the model has more curvature than the problem."""
    return proposal.quadratic is not None and (proposal.quadratic.fit < 1 or ratio > _TIMID)


def _extrapolate(proposal: Proposal, step: Step) -> tuple[tuple[Point, Step] | None, History]:
    model, state, marked = proposal.context.model, proposal.state, proposal.local.marked
    history = (*state.history, (state.point.x, step.x))[-MEMORY:]
    target = extrapolated(history, scatter(marked, 1 / proposal.scale[marked], model.n))
    if target is None or not model.usable(at := model.point(model.clip(target))):
        return None, history
    far = proposal.solve_at(at)
    return ((model.point(far.x), far), (*history, (at.x, far.x))) if far.found else (None, history)


def _next_radius(radius: float, length: float, ratio: float) -> float:
    if ratio < KEEP:
        return min(radius, max(length, 1e-2 * radius)) * (0.5 if ratio > 0 else 0.3)
    return min(max(radius, 2 * length), _LARGEST_RADIUS) if ratio >= WIDEN else radius


def _is_cornered(proposal: Proposal, new: Point, stuck: bool) -> bool:
    """Whether the violation had a local minimum before the step, or could fall no further within the margins."""
    context, state, restoring = proposal.context, proposal.state, proposal.restoring
    before, after = (proposal.prices @ proposal.violations(point) for point in (state.point, new))
    if after < (1 - _ESCAPED) * before and not stuck:
        return False
    if restoring is None:
        return stuck and bool(state.margins.any())
    if state.margins.any():
        current = proposal.merit(state.point) - state.point.value
        return stuck or (state.radius > 1e-2 and proposal.missed(restoring) > (1 - 1e-4) * current)
    residual = context.violation_residual(state.origin, state.point, restoring, proposal.prices)
    return residual <= (np.sqrt(context.tol) if stuck else 10 * context.tol)
