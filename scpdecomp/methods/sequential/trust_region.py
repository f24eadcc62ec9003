"""Sequential convex programming with a trust region and an exact penalty.

Let f be the objective, v_i the violations of the constraints that have a marked part, and m and l_i their convex
models around x. The merit is ``phi = f + sum_i p_i v_i``. Each iteration takes four steps:

1. Propose (`proposal`). Over the convex constraints and ``|d_j| <= radius * scale_j``, the step d minimises

       q(d) = m(d) + d' H d / 2 + V(d),    V(d) = sum_i p_i l_i(d),

   with penalties p that make d a step of descent for phi.
2. Accept (`acceptance`) if ``ratio = (phi(x) - phi(x + d)) / (phi(x) - q(d))`` is at least 1e-4.
3. Update the radius: shrink it below a ratio of 0.25, and let it grow from 0.7 on.
4. Decide on the end: converged, unbounded, locally infeasible or stalled.

It assumes that the marks are differentiable at the iterates. The start need only meet the convex constraints.

From Byrd, Nocedal and Waltz
----------------------------
"Steering exact penalty methods for nonlinear programming" (2008) has the penalised subproblem in a trust region, and
the rules for its penalty. If ``V(d) > 0``, let d0 minimise V alone. The penalty grows tenfold until

    (a) V(d) = 0,                                if V(d0) = 0;
    (b) V(0) - V(d) >= 0.1 (V(0) - V(d0)),       otherwise;
    (c) phi(x) - q(d) >= 0.1 (V(0) - V(d)).

That is `Proposal._steer`. It departs from their rules in these ways:

- Rule (c) is tested only along with (b). A step with ``V(d) = 0`` is proposed as it is.
- d0 comes from the same subproblem without m, which keeps H. It then depends on the penalty, and is found anew for
  each. This needs no second kind of subproblem.
- The one penalty is divided by each constraint's size, so that units do not matter. It has an upper limit, beyond
  which the solver would no longer see the objective.
- The penalty can fall again, by the first item below.

Ours
----
The rest is our own combination of known devices, which that paper's theory does not cover. In proposing:

- Steering is the fallback. If the last step met its linearized constraints, they are first imposed outright, which
  is a smaller subproblem. Each p_i then follows its own multiplier, up and down, after Powell's rule. One large
  common penalty would reject good steps along curved constraints.
- Convex constraints are kept exactly, and the trust region bounds only the variables of marks. The model is exact in
  the others. Matrix products and stated overestimates keep their surrogates, with weights that follow the steps.
- H is the Lagrangian's Hessian made convex (subproblem/curvature.py), since the solvers need that. It is scaled down
  where that added much. If steering has raised the penalty and still ``V(d) > 0``, H is evaluated again at the new
  multipliers, and the resulting step is proposed without a new test of (a) to (c).
- For the solver's sake, a tiny proximal term breaks ties, a larger one cuts off an unbounded subproblem, unreachable
  parts of violations are set aside (`far_violations`), and the accuracy goes from rough to fine. Steps keep off the
  boundary of the marks' domains. If no step is found, the radius shrinks.

In accepting:

- Against the Maratos effect, a step whose linearized constraints were imposed outright may count its fall from the
  worst of the last few iterates. Otherwise a second-order correction is tried below a ratio of 0.25, or of 0.7 at the
  region's boundary. If the step is still rejected, parts of it are tried. The ratio allows for the solver's noise.
- Where curvature holds good steps back, the model is built again further on: with momentum if it has surrogates
  (`descent`), and otherwise by Anderson's extrapolation (`extrapolation`).

In starting and ending:

- A drawn start is first improved (`continuation`), and the end is decided by `convergence`.
- A penalty alone lets a Lyapunov matrix collapse to zero, so nonconvex matrix inequalities are first made feasible by
  `phase_one`. For those without an overestimate, the convex matrix inequalities keep the start's margin until the
  point is feasible, on every attempt but the last.
- At a local minimum of the violation, the method starts again elsewhere, up to three times.
- The method is also restarted from outside. When a run of `Problem.solve` stalls, ends in a solver error or long stays
  infeasible, structure/judge.py starts it afresh from its best point, up to three times, unless it has nonconvex
  matrix inequalities. The sizes that it measured at its first start may be what holds it up.
"""

from dataclasses import dataclass

import numpy as np

from scpdecomp.arrays import largest
from scpdecomp.methods.sequential import convergence
from scpdecomp.methods.sequential.acceptance import GOOD, VERY_GOOD, Trial, accept, extrapolate
from scpdecomp.methods.sequential.context import LOCALLY_INFEASIBLE, UNJUDGED, Context, Optimality, Origin, finish
from scpdecomp.methods.sequential.descent import adapted_weights
from scpdecomp.methods.sequential.local_model import HESSIANS, local_model
from scpdecomp.methods.sequential.phase_one import PhaseOne, Search
from scpdecomp.methods.sequential.proposal import Proposal, State
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Point

# Below this radius, steps are lost in the solver's error.
_SMALLEST_RADIUS = 1e-11
# The variables' sizes grow with the iterate, so no step needs a larger radius.
_LARGEST_RADIUS = 1e3
# A warm start has at least this radius, since the last run may have ended with a tiny one.
_LEAST_WARM_RADIUS = 0.1
# The next radius as a multiple of the step's length: after a very good step, a poor one and a rejected one.
_GROWTH = 2
_SHRINK_IF_POOR = 0.5
_SHRINK_IF_REJECTED = 0.3
# A poor step counts as at least this share of the radius, lest one short step collapse it.
_LEAST_LENGTH_SHARE = 1e-2
# The radius is divided by this when the solver finds no step.
_SHRINK_IF_UNSOLVED = 4

# The number of earlier iterates that a step may be judged against.
_RECENT = 2
# The run has stalled after more than this many idle iterations in a row.
_PATIENCE = 5
# An iteration is not idle if it takes a residual or the violation below this share of what it was.
_PROGRESS = 0.5
# The solver is asked for all that it can give once a promise is within this multiple of the noise,
_NEAR_NOISE = 1e3
# or the stationarity is this small.
_NEARLY_STATIONARY = 1e-4

# The number of new starts after local minima of the violation.
_RESTARTS = 3
# A step that removes this share of the violation did not begin at a minimum of it, whatever the slopes there.
_ESCAPED = 1e-3
# The violation is stationary within this multiple of the tolerance.
_VIOLATION_TOLERANCE = 10
# Margins block the way if the model can remove less than this share of the violation,
_BLOCKED = 1e-4
# although the radius is above this.
_ROOMY_RADIUS = 1e-2

_PHASE_ONE = PhaseOne(split=True)


@dataclass(frozen=True)
class TrustRegion:
    """The method "trust-region". `radius` is the first one, in multiples of each variable's size."""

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
        if origin is None:
            return None, report
        return self._first_state(context, point, origin, attempt), report

    def warm_start(self, context: Context, state: State) -> tuple[State, Report]:
        """Start from `context.given` with the state of an earlier run whose objective was different.

        What that run learnt of the constraints still holds: penalties, multipliers and curvature. What it
        recorded of the objective is dropped.
        """
        point = context.model.point(context.given)
        radius = max(state.radius, _LEAST_WARM_RADIUS)
        state = state._replace(point=point, radius=radius, recent=(), verdict=UNJUDGED, idle=0, history=())
        return state, context.report(point)

    def step(self, context: Context, state: State | Search) -> tuple[State | Search | None, Report]:
        """Take one iteration: of phase 1 while that lasts, and then the four steps of the module's docstring."""
        if isinstance(state, Search):
            if not state.done:
                return _PHASE_ONE.step(context, state)
            point = state.motion.point
            state = self._first_state(context, point, context.origin(point), state.attempt)

        # 1. Propose.
        proposal = Proposal(context, state, self.hessian)
        step = proposal.propose()
        if not step.found:
            return _after_failed_solve(context, state, step)

        # 2. Accept.
        trial = accept(proposal, step)
        trial = extrapolate(proposal, trial)

        # 3. Update the radius.
        radius = _next_radius(state.radius, trial)

        # 4. Decide on the end.
        trial, optimality = _measured(proposal, trial)
        report = _concluded_report(proposal, trial, optimality, radius)
        idle = _idle_count(proposal, trial, optimality)
        is_stuck = radius < _SMALLEST_RADIUS or idle > _PATIENCE
        if report.status is None:
            if not report.feasible and _is_locally_infeasible(proposal, trial.point, is_stuck):
                return self._start_elsewhere(context, state)
            if is_stuck:
                _stall(report)
        return _next_state(proposal, trial, optimality, radius, idle, report.feasible), report

    def _first_state(self, context: Context, point: Point, origin: Origin, attempt: int) -> State:
        model = context.model
        rows = model.form.cones.rows
        keeps_margins = attempt < _RESTARTS and not context.feasible(point)
        return State(
            point=point,
            origin=origin,
            radius=self.radius,
            prices=np.zeros(len(model.elastic)),
            multipliers=model.mark_multipliers(np.zeros(rows)),
            weights=local_model(context).published_weights(),
            margins=model.margins(point) if keeps_margins else np.zeros(rows),
            memory={},
            restarts=attempt,
        )

    def _start_elsewhere(self, context: Context, state: State) -> tuple[State | Search | None, Report]:
        if state.restarts < _RESTARTS:
            return self.start(context, state.restarts + 1)
        return state, context.end(state.point, Claim.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE)


def _after_failed_solve(context: Context, state: State, step: Step) -> tuple[State, Report]:
    """Stay at the iterate with a smaller radius, or give up after too many failures."""
    state = state._replace(radius=state.radius / _SHRINK_IF_UNSOLVED, idle=state.idle + 1, last=None)
    if state.idle > _PATIENCE:
        return state, context.solver_error(state.point, step)
    return state, context.report(state.point)


def _next_radius(radius: float, trial: Trial) -> float:
    if trial.ratio < GOOD:
        length = min(radius, max(trial.length, _LEAST_LENGTH_SHARE * radius))
        return length * (_SHRINK_IF_POOR if trial.ratio > 0 else _SHRINK_IF_REJECTED)
    if trial.ratio >= VERY_GOOD:
        return min(max(radius, _GROWTH * trial.length), _LARGEST_RADIUS)
    return radius


def _measured(proposal: Proposal, trial: Trial) -> tuple[Trial, Optimality]:
    """Measure the optimality conditions at the next iterate. If only the current one meets them, stay there."""
    context = proposal.context
    state = proposal.state
    step = trial.step if trial.point is state.point else trial.step._replace(x=trial.point.x)
    at_new = convergence.measure(context, state.origin, trial.point, step)

    if trial.promised_nothing and state.refining and at_new.stationarity > context.tol:
        # The solver's error in the step can exceed what was left to correct.
        at_current = convergence.measure(context, state.origin, state.point, trial.step)
        current_holds = at_current.loose <= context.tol
        new_fails = context.tol < min(at_new.loose, 1.0)
        if current_holds and new_fails and context.feasible(state.point):
            return trial._replace(point=state.point), at_current
    return trial, at_new


def _concluded_report(proposal: Proposal, trial: Trial, optimality: Optimality, radius: float) -> Report:
    """Return the report of the next iterate, with a claim if the run has converged or diverged."""
    context = proposal.context
    state = proposal.state
    report = context.report(trial.point, optimality, trial.step.z, radius=radius, penalty=largest(proposal.penalties))
    if trial.point is state.point:
        is_settled = trial.promised_nothing
        is_idle = True
    else:
        is_settled = convergence.has_settled(context, state.origin, state.point, trial.point, state.verdict)
        is_idle = trial.promised_nothing and optimality.loose > _PROGRESS * state.verdict.loose
    is_settled = is_settled and not proposal.is_rough
    convergence.conclude(context, state.origin, trial.point, report, optimality, is_settled=is_settled, is_idle=is_idle)
    return report


def _idle_count(proposal: Proposal, trial: Trial, optimality: Optimality) -> int:
    """Count the iterations in a row that promised nothing. Progress in the residuals starts the count again."""
    if not trial.promised_nothing:
        return 0
    state = proposal.state
    is_more_stationary = optimality.stationarity < _PROGRESS * state.verdict.stationarity
    target = _PROGRESS * state.point.violation
    is_more_feasible = target > proposal.context.feasibility and trial.point.violation < target
    if is_more_stationary or is_more_feasible:
        return 1
    return state.idle + 1


def _is_locally_infeasible(proposal: Proposal, new: Point, is_stuck: bool) -> bool:
    """Whether the violation had a local minimum before the step, or could fall no further within the margins."""
    context = proposal.context
    state = proposal.state
    before = proposal.penalties @ proposal.violations(state.point)
    after = proposal.penalties @ proposal.violations(new)
    if after < (1 - _ESCAPED) * before and not is_stuck:
        return False

    has_margins = bool(state.margins.any())
    if has_margins and is_stuck:
        return True
    step = proposal.feasibility_step
    if step is None:
        return False
    if has_margins:
        is_blocked = proposal.model_violation(step) > (1 - _BLOCKED) * proposal.current_violation()
        return is_blocked and state.radius > _ROOMY_RADIUS
    residual = convergence.stationarity_of_violation(context, state.origin, state.point, step, proposal.penalties)
    return residual <= (np.sqrt(context.tol) if is_stuck else _VIOLATION_TOLERANCE * context.tol)


def _stall(report: Report) -> None:
    lacking = "the optimality conditions do not hold" if report.feasible else "the constraints are not met"
    finish(report, Status.STALLED, f"No step makes progress, but {lacking}.")


def _next_state(
    proposal: Proposal, trial: Trial, optimality: Optimality, radius: float, idle: int, is_feasible: bool
) -> State:
    state = proposal.state
    current = state.point
    is_near_end = trial.promised <= _NEAR_NOISE * trial.noise or optimality.stationarity <= _NEARLY_STATIONARY
    if proposal.merit(trial.point) < proposal.merit(current):
        recent = (*state.recent, (current.value, proposal.violations(current)))[-_RECENT:]
    else:
        # An uphill step uses up the iterates that allowed it, so the merit cannot go round in circles.
        recent = ()
    return state._replace(
        point=trial.point,
        radius=radius,
        prices=proposal.penalties,
        multipliers=proposal.context.model.mark_multipliers(trial.step.z),
        weights=adapted_weights(proposal.local.surrogates, state.weights, current, trial.step),
        margins=np.zeros(len(state.margins)) if is_feasible else state.margins,
        last=trial.step,
        met=proposal.model_violation(trial.step) == 0,
        recent=recent,
        damping=proposal.damping if trial.ratio >= GOOD else 1.0,
        verdict=optimality,
        idle=idle,
        refining=state.refining or (is_near_end and is_feasible),
        previous=current.x,
        momentum=trial.momentum,
        history=trial.history,
    )
