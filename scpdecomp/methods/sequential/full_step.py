"""Full-step sequential convex programming: Algorithm 2.5.1 of Tran Dinh's thesis.

    x+ = argmin f(u) + (u - x)' H (u - x) / 2   subject to   g(x) + g'(x) (u - x) = 0,  u in the convex set.

It converges only from near a regular solution: linearly with H = 0, and faster with the Lagrangian's Hessian.
The thesis stops on a short step; here the optimality conditions are checked. A step that leaves the
functions' domains is halved until it does not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.context import Context, Origin, Verdict, finish
from scpdecomp.methods.sequential.local_model import HESSIANS, local_model
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.model import Point


class State(NamedTuple):
    point: Point
    origin: Origin
    z: Array
    verdict: Verdict


@dataclass(frozen=True)
class FullStep:
    hessian: str = "exact"

    def __post_init__(self) -> None:
        require_choice("hessian", self.hessian, HESSIANS)

    def start(self, context: Context) -> tuple[State | None, Report]:
        local_model(context, globalised=False)
        point, origin, report = context.begin()
        return origin and State(point, origin, np.zeros(context.model.form.cones.rows), Verdict()), report

    def step(self, context: Context, state: State) -> tuple[State, Report]:
        model, local, (point, origin, z, before) = (context.model, local_model(context, globalised=False), state)
        scale = origin.scaling.variables(model, point.x)
        quadratic = local.quadratic(self.hessian, point, z, scale)
        unit = context.floor(origin, point)
        step = local.subproblem.solve(
            point,
            [None, *local.weights()],
            context.solver,
            context.accuracy,
            scale=scale,
            unit=unit,
            quadratic=quadratic,
        )
        if step.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            message = f"The convex subproblem is {step.outcome.name.lower()} here. Use method='trust-region'."
            return state, context.end(point, Status.STALLED, message)
        if not step.found:
            return state, context.solver_error(point, step)

        new = model.point(step.x)
        while not model.usable(new):
            new = model.point((point.x + new.x) / 2 if largest((new.x - point.x) / scale) > 1e-14 else point.x)
        verdict = context.judge(origin, new, step)
        report = context.report(new, verdict, step.z)
        context.conclude(origin, new, report, context.settled(origin, point, new, before))
        if report.status is None and largest((new.x - point.x) / scale) <= 1e-14:
            finish(report, Status.STALLED, "The steps vanish at a point that misses the optimality conditions.")
        return State(new, origin, step.z, verdict), report
