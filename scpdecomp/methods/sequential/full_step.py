"""Full-step sequential convex programming: Algorithm 2.5.1 of Tran Dinh's thesis.

    x+ = argmin f(u) + s'(u - x) + (u - x)' H (u - x) / 2   subject to   g(x) + A (u - x) = 0,  u in the convex set,

with ``s = (g'(x) - A)' y`` for the last multipliers y. If A is the Jacobian, s vanishes. If A is frozen, s takes one
adjoint derivative, and makes every fixed point a true KKT point all the same. Step 1 of the algorithm is `solve`,
Step 2 is the stopping test in `step`, and Step 3 is `linearize`. problems/tracker.py uses the same for Algorithm 2.3.1.

It converges only from near a strongly regular solution, and only if A is close enough to the Jacobian there (Corollary
2.5.1): linearly in general, and quadratically with the Jacobian and the Lagrangian's Hessian.

Where the thesis leaves a choice:

- The start is the user's or a drawn one (`context`, `continuation`), and the first multipliers are zero.
- A is the Jacobian, or the first Jacobian frozen, which `refresh_every` renews. There are no low-rank updates.
- H is zero, or the Lagrangian's Hessian made convex (subproblem/curvature.py), and is frozen along with A. External
  functions without a Hessian get a quasi-Newton one, which is first taught at points near the start.

Departures:

- g stands for all the marks, so it may also enter the objective and inequalities. Matrix products and stated
  overestimates keep their surrogates (`local_model`), which know more than a linearization.
- To be made convex without changing Newton's step, H may gain the squares of the active constraints.
- A step keeps off the boundary of the marks' known domains. If it still leads to where they are not finite, it is
  halved until it does not. The thesis has functions that are defined everywhere.
- The thesis stops on a short step. Here the optimality conditions are checked (`convergence`), after Step 3, which
  supplies the derivatives. The run has stalled if its steps vanish without them, or a subproblem has no solution.
- With a frozen Jacobian, the run goes on past the first point that passes, so that the judge needs no Jacobians: until
  it is well within the allowed violation, and then once more from a disturbed point, which leads away from a saddle.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential import convergence
from scpdecomp.methods.sequential.context import UNJUDGED, Context, Optimality, Origin, finish
from scpdecomp.methods.sequential.local_model import HESSIANS, QuasiNewtonMemory, local_model
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_count
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Quadratic, Step
from scpdecomp.subproblem.model import Model, Point

# A step below this share of the variables' sizes is rounding.
_VANISHING_STEP = 1e-14
# With a frozen Jacobian, a stationary point is disturbed by this share of its size.
_DISTURBANCE = 1e-3
# Its steps go on to this share of the allowed violation, since the judge would take a Jacobian to remove the rest.
_FEASIBLE_SHARE = 0.1


@stored("linearization")
class Linearization(NamedTuple):
    """The data of a subproblem, which lacks only the parameters."""

    point: Point
    # The sizes of the variables.
    scale: Array
    # A, s and H.
    jacobian: Array
    correction: Array | float
    quadratic: Quadratic | None
    # The number of steps since A was the true Jacobian.
    age: int
    # The last subproblem's solution, from which this one takes the sizes of CVXPY's own variables.
    guess: Step | None


@stored("full-step state")
class State(NamedTuple):
    """What one iteration of the full-step method hands to the next."""

    linearization: Linearization
    origin: Origin
    memory: QuasiNewtonMemory
    # The optimality residuals at the point.
    verdict: Optimality = UNJUDGED
    # Whether a run with a frozen Jacobian has been pushed off a stationary point, which happens once.
    was_disturbed: bool = False


@dataclass(frozen=True)
class FullStep:
    """The method "full-step". The module's docstring explains its options."""

    hessian: str = "exact"
    jacobian: str = "exact"
    refresh_every: int | None = None

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, HESSIANS)
        require_choice("jacobian", self.jacobian, ("exact", "frozen"))
        if self.refresh_every is not None:
            require_count("refresh_every", self.refresh_every, least=1)

    @property
    def is_frozen(self) -> bool:
        return self.jacobian == "frozen"

    def start(self, context: Context) -> tuple[State | None, Report]:
        model = context.model
        context.solver.require(local_model(context).plain.cones)
        point, origin, report = context.begin()
        if origin is None:
            return None, report
        multipliers = model.mark_multipliers(np.zeros(model.form.cones.rows))
        memory: QuasiNewtonMemory = {}
        first = self.linearize(context, origin, point, multipliers, memory)
        assert first is not None
        return State(first, origin, memory), report

    def step(self, context: Context, state: State) -> tuple[State, Report]:
        point = state.linearization.point
        step = self.solve(context, state.origin, state.linearization, state.verdict)
        if step.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            message = f"The convex subproblem is {step.outcome.name.lower()} here. Use method='trust-region'."
            return state, context.end(point, Status.STALLED, message)
        if not step.found:
            return state, context.solver_error(point, step)

        new, length = self._advance(context, state, step)
        if new is None:
            return state, context.end(point, Status.STALLED, "The adjoint derivative is not finite here.")

        optimality = self.measure(context, state.origin, new, step)
        report = context.report(new.point, optimality, step.z)
        _decide_on_end(context, state, new.point, length, optimality, report)
        state = state._replace(linearization=new, verdict=optimality)
        if report.status is Claim.OPTIMAL and self.is_frozen:
            return self._confirm_minimum(context, state, point, step, report)
        return state, report

    def solve(self, context: Context, origin: Origin, at: Linearization, last: Optimality = UNJUDGED) -> Step:
        """Solve the subproblem for the current parameters."""
        local = local_model(context)
        return local.plain.solve(
            at.point,
            [None, *local.published_weights()],
            context.solver,
            context.accuracy,
            scale=at.scale,
            unit=convergence.objective_floor(origin, at.point, last),
            linear=at.correction,
            quadratic=at.quadratic,
            jacobian=at.jacobian,
            guess=at.guess,
        )

    def linearize(
        self,
        context: Context,
        origin: Origin,
        point: Point,
        multipliers: Array,
        memory: QuasiNewtonMemory,
        old: Linearization | None = None,
        last: Step | None = None,
    ) -> Linearization | None:
        """Prepare the subproblem at a point, or return None if the functions or derivatives are not finite there.

        `old` is the subproblem before this one, and `last` its solution.
        """
        model = context.model
        local = local_model(context)
        if not point.finite:
            return None
        if old is not None and self.is_frozen and old.age + 1 != self.refresh_every:
            return _with_frozen_jacobian(model, old, point, multipliers, last)
        if not model.usable(point):
            return None

        scale = origin.scaling.variables(model, point.x)
        jacobian = model.jacobian(point)
        if not memory and self.hessian == "exact":
            local.prime(point, scale, multipliers, memory)
        hessian = local.hessian(self.hessian, point, multipliers, memory)
        quadratic = None
        if hessian is not None:
            unit = convergence.objective_floor(origin, point)
            # Which constraints are active changes under a frozen model, so only an exact one relies on it.
            active = None if self.is_frozen else last
            before = None if old is None else old.quadratic
            quadratic = local.curvature.convexified(hessian, scale, unit, active, jacobian, before)
        return Linearization(point, scale, jacobian, correction=0.0, quadratic=quadratic, age=0, guess=last)

    def measure(self, context: Context, origin: Origin, at: Linearization, step: Step) -> Optimality:
        """Measure the optimality conditions where a subproblem was prepared with this step's multipliers."""
        return convergence.measure(context, origin, at.point, step._replace(x=at.point.x), at.jacobian, at.correction)

    def _advance(self, context: Context, state: State, step: Step) -> tuple[Linearization | None, float]:
        """Linearize at the end of the step, halving it until that is possible. Also return the length taken."""
        model = context.model
        old = state.linearization
        multipliers = model.mark_multipliers(step.z)
        d = step.x - old.point.x
        while True:
            point = model.point(old.point.x + d)
            new = self.linearize(context, state.origin, point, multipliers, state.memory, old, step)
            length = largest(d / old.scale)
            if new is not None or not d.any():
                return new, length
            d = d / 2 if length > _VANISHING_STEP else np.zeros(model.n)

    def _confirm_minimum(
        self, context: Context, state: State, previous: Point, step: Step, report: Report
    ) -> tuple[State, Report]:
        """Withhold a claim of optimality until frozen steps have shown what the judge would take Jacobians for."""
        violation = state.linearization.point.violation
        is_barely_feasible = violation > _FEASIBLE_SHARE * context.feasibility
        if is_barely_feasible and violation < previous.violation:
            return state, replace(report, status=None)
        if not state.was_disturbed:
            disturbed = self._disturbed(context, state, step)
            if disturbed is not None:
                state = state._replace(linearization=disturbed, verdict=UNJUDGED, was_disturbed=True)
                return state, replace(report, status=None)
        report.is_minimum = True
        return state, report

    def _disturbed(self, context: Context, state: State, step: Step) -> Linearization | None:
        """Linearize at a random point close by. The steps from there lead back to a minimum, and away from a saddle."""
        model = context.model
        at = state.linearization
        push = _DISTURBANCE * at.scale * np.random.default_rng(context.seed).standard_normal(model.n)
        point = model.point(model.clip(at.point.x + push))
        return self.linearize(context, state.origin, point, model.mark_multipliers(step.z), state.memory, at, step)


def _with_frozen_jacobian(
    model: Model, old: Linearization, point: Point, multipliers: Array, last: Step | None
) -> Linearization | None:
    """Move a subproblem to a new point with the same A and H, and ``s = g'(x)'y - A'y``."""
    frozen_adjoint = model.marks.jacobian_pattern.transposed_times(old.jacobian, multipliers)
    correction = model.adjoint(point, multipliers) - frozen_adjoint
    if not np.isfinite(correction).all():
        return None
    return old._replace(point=point, correction=correction, age=old.age + 1, guess=last)


def _decide_on_end(
    context: Context, state: State, new: Point, length: float, optimality: Optimality, report: Report
) -> None:
    """End the run in the report if the step from the state to `new` shows it converged, diverged or stalled."""
    before = state.verdict
    is_settled = convergence.has_settled(context, state.origin, state.linearization.point, new, before)
    is_idle = optimality.loose >= before.loose
    convergence.conclude(context, state.origin, new, report, optimality, is_settled=is_settled, is_idle=is_idle)
    if report.status is None and length <= _VANISHING_STEP and optimality.stationarity >= before.stationarity:
        finish(report, Status.STALLED, "The steps vanish at a point that misses the optimality conditions.")
