"""Phase 1: from any start to a point that satisfies the constraints which have an overestimate.

It descends on the weighted violation (for matrix inequalities, see subproblem/lyapunov.py), and pushes matrix
inequalities some way past their boundary. A Lyapunov inequality is almost met by letting its matrix vanish, which
leads nowhere, so the convex matrix inequalities keep the margin that they have at the start. The violation alone
would then drive that matrix to be singular beside its size, where it allows no change of the gain. So
``smoothing * violation * log(trace)`` is added, and the smoothing falls whenever progress slows. When none is left
and progress has ended, the search starts again elsewhere; the last attempt gives up the margins.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.methods.sequential.context import LOCALLY_INFEASIBLE, Context, Origin, finish
from scpdecomp.methods.sequential.descent import Motion, bounds, descend
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers import conic
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import SlackSetting

_RESTARTS = 5
_PATIENCE = 4
# Progress has ended when steps remove less than this share of the violation.
_SLOW = 2e-3
_MATRIX_MARGIN = 0.1
_PROXIMAL, _MATRIX_PROXIMAL = 0.1, 1e-3
_SMOOTHING, _LEAST_SMOOTHING = 0.3, 1e-3


@stored("phase 1 state")
class Search(NamedTuple):
    """`done` says that the point is feasible, and that the method proper can take over."""

    motion: Motion
    origin: Origin
    margins: Array
    attempt: int
    smoothing: float
    steps: int = 0
    idle: int = 0
    done: bool = False


def _goals(model: Model) -> tuple[Array, Array]:
    """Return which elastic violations this phase can work on, and the excess at which each is left alone."""
    owners = model.measure.owner[model.elastic]
    matrices = [k for k in model.elastic_owners if model.constraints[k].kind == conic.PSD]
    unbounded = [site.owner for site in model.sites if not site.boundable]
    return ~np.isin(owners, unbounded), np.where(np.isin(owners, matrices), -_MATRIX_MARGIN, 0.0)


@dataclass(frozen=True)
class PhaseOne:
    split: bool
    adapt: bool = True
    extrapolate: bool = True

    def start(self, context: Context, attempt: int = 0) -> tuple[Search | None, Report]:
        model = context.model
        point, origin, report = context.begin(attempt)
        if origin is None:
            return None, report
        motion = Motion(point, point.x, [s.published_weights() for s in bounds(context, self.split).surrogates])
        wanted, _ = context.cached(_goals, lambda: _goals(model))
        done = bool((point.excess[model.elastic][wanted] <= context.feasibility).all())
        report.details = {"phase": 1, "momentum": 0.0}
        margins = model.margins(point) * (attempt < _RESTARTS)
        return Search(motion, origin, margins, attempt, _SMOOTHING * bool(margins.any()), done=done), report

    def step(self, context: Context, search: Search) -> tuple[Search | None, Report]:
        model, models, point = context.model, bounds(context, self.split), search.motion.point
        wanted, floor = context.cached(_goals, lambda: _goals(model))
        scaling = search.origin.scaling
        scale, price = scaling.variables(model, point.x), wanted / scaling.constraints
        unit = float(price[wanted].min())
        # Constraints that are left to the main phase get a token price, which keeps their slacks bounded.
        shared = [SlackSetting(np.where(wanted, price, 1e-6 * unit), floor, point), search.margins]
        violation = float(price @ np.maximum(models.slacks.excess(point), 0))
        violation = max(violation, 1e-3 * unit)
        prox = (_MATRIX_PROXIMAL if search.smoothing else _PROXIMAL) * violation / scale**2
        diagonal = context.cached("diagonal", lambda: join([index.diagonal() for index in model.leaves.x.symmetric()]))
        weight, slope = search.smoothing * violation, np.zeros(model.n)

        def trace(at: Point) -> float:
            return 1 + float(np.abs(at.x[diagonal]).sum())

        slope[diagonal] = weight * np.sign(point.x[diagonal]) / trace(point)
        arguments: dict[str, Any] = {
            "solver": context.solver,
            "accuracy": context.accuracy,
            "scale": scale,
            "unit": unit,
            "cost": 0.0,
            "guess": search.motion.guess,
        }

        def solve(at: Point, persist: bool) -> Step:
            return models.elastic.solve(
                at, shared + search.motion.weights, prox=prox, linear=slope, persist=persist, **arguments
            )

        def merit(at: Point) -> float:
            if not model.usable(at):
                return np.inf
            return float(price @ np.maximum(models.slacks.excess(at), floor)) + weight * np.log(
                trace(at) / trace(point)
            )

        if search.steps == 0 and floor.any():
            # Often the start needs only the right Lyapunov matrix, and moving the gain as well would lose it.
            restricted, weights = models.restricted
            step = restricted.solve(point, [*shared, None, *weights], prox=1e-8 * prox, persist=False, **arguments)
            if (
                step.found
                and model.usable(new := model.point(step.x))
                and (new.excess[model.elastic][wanted] <= 0).all()
            ):
                search = search._replace(motion=search.motion._replace(point=new), done=True)
                return search, context.report(new, phase=1, momentum=0.0)

        move = descend(model, search.motion, models.surrogates, solve, merit, self.adapt, self.extrapolate)
        new = move.motion.point
        report = context.report(new, phase=1, momentum=move.motion.momentum)
        excess = new.excess[model.elastic][wanted]
        remaining = float(price[wanted] @ np.maximum(models.slacks.excess(new)[wanted], 0))
        idle = search.idle + 1 if move.gain <= _SLOW * remaining or not move.step.found else 0
        smoothing = search.smoothing
        if smoothing > _LEAST_SMOOTHING and move.gain <= 1e-2 * weight:
            smoothing, idle = smoothing / 2, 0
        search = search._replace(motion=move.motion, smoothing=smoothing, steps=search.steps + 1, idle=idle)
        if (excess <= 1e-2 * context.feasibility).all():
            deep = (excess <= floor[wanted] / 2 + context.feasibility).all()
            return search._replace(done=bool(deep or move.gain <= 0.3 * abs(merit(new)))), report
        if idle <= _PATIENCE:
            return search, report
        if (excess <= context.feasibility).all():
            return search._replace(done=True), report
        if search.attempt < _RESTARTS:
            return self.start(context, search.attempt + 1)
        if not move.step.found:
            return search, context.solver_error(new, move.step)
        return search, finish(report, Claim.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE)
