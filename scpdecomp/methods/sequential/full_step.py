"""Full-step sequential convex programming: Algorithms 2.5.1 and 2.3.1 of Tran Dinh's thesis.

    x+ = argmin f(u) + s'(u - x) + (u - x)' H (u - x) / 2   subject to   g(x) + A (u - x) = 0,  u in the convex set,

with ``s = (g'(x) - A)' y`` for the last multipliers y. If A is the Jacobian, s vanishes. If A is frozen, s takes one
adjoint derivative, and makes every fixed point a true KKT point all the same; H is frozen along with A.

It converges only from near a regular solution: linearly in general, and quadratically with the Jacobian and the
Lagrangian's Hessian. The thesis stops on a short step; here the optimality conditions are checked. A step that
leaves the functions' domains is halved until it does not.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.context import UNJUDGED, Context, Origin, Verdict, finish
from scpdecomp.methods.sequential.local_model import HESSIANS, local_model
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_count
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Quadratic, Step
from scpdecomp.subproblem.model import Point

# With a frozen Jacobian, a stationary point is disturbed by this share of its size.
_DISTURBANCE = 1e-3
# Its steps go on to this share of the allowed violation, since the judge would take a Jacobian to remove the rest.
_FEASIBLE_SHARE = 0.1


@stored("linearization")
class Linearization(NamedTuple):
    """A subproblem that lacks only the parameters. `age` counts the steps since A was the true Jacobian."""

    point: Point
    scale: Array
    jacobian: Array
    correction: Array | float
    quadratic: Quadratic | None
    age: int
    guess: Step | None


@stored("full-step state")
class State(NamedTuple):
    linearization: Linearization
    origin: Origin
    memory: dict[Any, Any]
    verdict: Verdict = UNJUDGED
    was_disturbed: bool = False


@dataclass(frozen=True)
class FullStep:
    hessian: str = "exact"
    jacobian: str = "exact"
    refresh_every: int | None = None

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, HESSIANS)
        require_choice("jacobian", self.jacobian, ("exact", "frozen"))
        if self.refresh_every is not None:
            require_count("refresh_every", self.refresh_every, least=1)

    def linearize(
        self,
        context: Context,
        origin: Origin,
        point: Point,
        multipliers: Array,
        memory: dict[Any, Any],
        old: Linearization | None = None,
        last: Step | None = None,
    ) -> Linearization | None:
        """Prepare the subproblem at a point, or return None if the functions are not defined there."""
        model, local = context.model, local_model(context)
        if not point.finite:
            return None
        if old is not None and self.jacobian == "frozen" and old.age + 1 != self.refresh_every:
            frozen = model.marks.jacobian_pattern.transposed_times(old.jacobian, multipliers)
            correction = model.adjoint(point, multipliers) - frozen
            return (
                old._replace(point=point, correction=correction, age=old.age + 1, guess=last)
                if np.isfinite(correction).all()
                else None
            )
        if not model.usable(point):
            return None
        scale, jacobian = origin.scaling.variables(model, point.x), model.jacobian(point)
        if not memory and self.hessian == "exact":
            local.prime(point, scale, multipliers, memory)
        hessian, quadratic = local.hessian(self.hessian, point, multipliers, memory), None
        if hessian is not None:
            # Which constraints are active changes under a frozen model, so only an exact one relies on it.
            active = last if self.jacobian == "exact" else None
            unit, before = context.floor(origin, point), None if old is None else old.quadratic
            quadratic = local.curvature.convexified(hessian, scale, unit, active, jacobian, before)
        return Linearization(point, scale, jacobian, 0.0, quadratic, 0, last)

    def solve(self, context: Context, origin: Origin, at: Linearization, last: Verdict = UNJUDGED) -> Step:
        local = local_model(context)
        return local.plain.solve(
            at.point,
            [None, *local.weights()],
            context.solver,
            context.accuracy,
            scale=at.scale,
            unit=context.floor(origin, at.point, last),
            linear=at.correction,
            quadratic=at.quadratic,
            jacobian=at.jacobian,
            guess=at.guess,
        )

    def judge(self, context: Context, origin: Origin, at: Linearization, step: Step) -> Verdict:
        """`at` must have been prepared with the step's multipliers."""
        return context.judge(origin, at.point, step._replace(x=at.point.x), at.jacobian, at.correction)

    def start(self, context: Context) -> tuple[State | None, Report]:
        model = context.model
        context.solver.require(local_model(context).plain.cones)
        point, origin, report = context.begin()
        if origin is None:
            return None, report
        memory: dict[Any, Any] = {}
        first = self.linearize(context, origin, point, model.mark_multipliers(np.zeros(model.form.cones.rows)), memory)
        assert first is not None
        return State(first, origin, memory), report

    def step(self, context: Context, state: State) -> tuple[State, Report]:
        model, (old, origin, memory, before, was_disturbed) = context.model, state
        point, step = old.point, self.solve(context, origin, old, before)
        if step.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            message = f"The convex subproblem is {step.outcome.name.lower()} here. Use method='trust-region'."
            return state, context.end(point, Status.STALLED, message)
        if not step.found:
            return state, context.solver_error(point, step)

        multipliers, d = model.mark_multipliers(step.z), step.x - point.x
        while (
            new := self.linearize(context, origin, model.point(point.x + d), multipliers, memory, old, step)
        ) is None:
            if not d.any():
                return state, context.end(point, Status.STALLED, "The adjoint derivative is not finite here.")
            d = d / 2 * (largest(d / old.scale) > 1e-14)
        verdict = self.judge(context, origin, new, step)
        report = context.report(new.point, verdict, step.z)
        settled = context.settled(origin, point, new.point, before)
        context.conclude(origin, new.point, report, verdict, settled, is_idle=verdict.loose >= before.loose)
        if report.status is None and largest(d / old.scale) <= 1e-14 and verdict.stationarity >= before.stationarity:
            finish(report, Status.STALLED, "The steps vanish at a point that misses the optimality conditions.")
        if report.status is Claim.OPTIMAL and self.jacobian == "frozen":
            if _FEASIBLE_SHARE * context.feasibility < new.point.violation < point.violation:
                return State(new, origin, memory, verdict, was_disturbed), replace(report, status=None)
            if not was_disturbed and (near := self._disturbed(context, origin, new, step, memory)):
                return State(near, origin, memory, was_disturbed=True), replace(report, status=None)
            report.is_minimum = True
        return State(new, origin, memory, verdict, was_disturbed), report

    def _disturbed(
        self, context: Context, origin: Origin, at: Linearization, step: Step, memory: dict[Any, Any]
    ) -> Linearization | None:
        """A look at the curvature would take Jacobians. The steps lead back to a minimum, and away from a saddle."""
        model = context.model
        push = _DISTURBANCE * at.scale * np.random.default_rng(context.seed).standard_normal(model.n)
        point = model.point(model.clip(at.point.x + push))
        return self.linearize(context, origin, point, model.mark_multipliers(step.z), memory, at, step)
