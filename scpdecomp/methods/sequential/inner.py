"""Inner approximation and the convex-concave procedure: Algorithms 4.3.1 and 4.3.2 of Tran Dinh's thesis.
"""
import os
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.context import LOCALLY_INFEASIBLE, Context, Origin, Verdict, finish
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Outcome
from scpdecomp.subproblem.convex_model import Step, Subproblem
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Slacks, SlackSetting, Tightening
from scpdecomp.subproblem.surrogates.selection import select

E=lambda k,d: float(os.environ.get(k,d))
_RESTARTS = 4
_PATIENCE = 4


class State(NamedTuple):
    point: Point
    origin: Origin
    weights: list[Any]
    previous: Array
    momentum: float
    margins: Array | None
    restarts: int
    verdict: Verdict = Verdict()
    idle: int = 0
    damping: float = 1.0
    count: int = 0


class _Models:
    def __init__(self, model: Model, split: bool) -> None:
        self.surrogates = select(model, split, scalar_products=True).surrogates
        self.main = Subproblem(model, self.surrogates)
        self.elastic = Subproblem(model, [Slacks(), Tightening(), *self.surrogates])
        self.is_matrix = np.array([model.constraints[k].kind == conic.PSD for k in model.measure.owner[model.elastic]], bool)


@dataclass(frozen=True)
class Inner:
    weights: str = "adaptive"
    extrapolate: bool | None = None
    regularization: float | None = None
    split: ClassVar[bool] = False

    def models(self, context):
        return context.cached((_Models, self.split), lambda: _Models(context.model, self.split), per_parameters=True)

    def start(self, context: Context, attempt: int = 0):
        model, models = context.model, self.models(context)
        context.solver.require(models.main.cones)
        point, origin, report = context.begin(attempt)
        if origin is None:
            return None, report
        weights = [s.published_weights() for s in models.surrogates]
        margins = None
        if not report.feasible:
            margins = np.zeros(model.form.cones.rows)
            for k, stated in enumerate(model.constraints):
                if stated.is_matrix and k not in model.elastic_owners and attempt < _RESTARTS:
                    direction = stated.cone().interior()
                    margins[model.first_rows[k]:][:len(direction)] = direction * np.clip(-point.excess[model.measure.spans[k]], 0, 1)
        return State(point, origin, weights, point.x, 0.0, margins, attempt), report

    def step(self, context: Context, state: State):
        model, models, point, origin = context.model, self.models(context), state.point, state.origin
        scale = origin.scaling.variables(model, point.x)
        phase1 = state.margins is not None
        price = 1 / origin.scaling.constraints
        floor = np.where(models.is_matrix, -E("FLOOR",0.1), 0.0)
        unit = 1.0 if phase1 else max(context.floor(origin, point), 1e-2 * state.verdict.objective_size)
        prox = (E("PROX1",1e-4)*price.min(initial=1.) if phase1 else E("PROX",1e-6) * unit) * state.damping / scale**2
        if self.regularization is not None and not phase1:
            prox = self.regularization * state.damping

        def solve(at, persist):
            if phase1:
                return models.elastic.solve(at, [SlackSetting(price, floor), state.margins, *state.weights], context.solver, context.accuracy, scale=scale, unit=price.min(), cost=0.0, prox=prox, persist=persist)
            return models.main.solve(at, state.weights, context.solver, context.accuracy, scale=scale, unit=unit, prox=prox, persist=persist)

        def merit(at):
            if not model.usable(at):
                return np.inf
            if phase1:
                return float(price @ np.maximum(at.excess[model.elastic], floor))
            return at.value if context.feasible(at) else np.inf

        before, new, momentum = merit(point), None, state.momentum
        if self.weights == "adaptive" and momentum > 0:
            at = model.point(model.clip(point.x + momentum * (point.x - state.previous)))
            if model.usable(at) and (step := solve(at, False)).found and merit(trial := model.point(step.x)) < before:
                new = trial
                momentum = min(momentum * E("UP",1.5), E("MAX",4))
            else:
                momentum *= E("DOWN",0.4)
        else:
            momentum = 1.0
        if new is None:
            at = point
            step = solve(at, True)
            if step.outcome is Outcome.UNBOUNDED and not phase1:
                return state, context.end(point, Status.UNBOUNDED, "ray")
            if not step.found:
                state = state._replace(idle=state.idle + 1, damping=state.damping * 100, momentum=0.0)
                return state, context.solver_error(point, step) if state.idle > _PATIENCE else context.report(point)
            new = model.point(step.x)
        weights = state.weights
        if self.weights == "adaptive":
            weights = [s.adapt(w, step.x - at.x, step.z) for s, w in zip(models.surrogates, weights)]
        noise = 10 * context.accuracy * unit
        for _ in range(4):
            if merit(new) <= before + noise:
                break
            new = model.point((point.x + new.x) / 2)
        else:
            new = point
        gain = before - merit(new)
        idle = state.idle + 1 if gain <= noise else 0
        old = state
        state = state._replace(point=new, weights=weights, previous=point.x, momentum=momentum, idle=idle, damping=max(state.damping/10, 1.0), count=state.count+1)
        if phase1:
            report = context.report(new, phase=1, momentum=momentum)
            excess = new.excess[model.elastic]
            if report.feasible and ((excess <= 0.5*floor + context.tol).all() or gain < 0.3 * abs(merit(new)) or idle):
                return state._replace(margins=None, momentum=0.0, idle=0, origin=origin._replace(value=new.value)), report
            if not report.feasible:
                slow = gain < 1e-3 * merit(new)
                state = state._replace(idle=old.idle + 1 if slow else 0)
                if state.idle > _PATIENCE:
                    if state.restarts < _RESTARTS:
                        return self.start(context, state.restarts + 1)
                    finish(report, Status.LOCALLY_INFEASIBLE, LOCALLY_INFEASIBLE)
            return state, report
        verdict = context.judge(origin, new, step)
        report = context.report(new, verdict, step.z, phase=2, momentum=momentum)
        context.conclude(origin, new, report, idle > 0 or context.settled(origin, point, new, old.verdict))
        if report.status is None and idle > _PATIENCE:
            finish(report, Status.STALLED, "No step makes progress, but the optimality conditions do not hold.")
        return state._replace(verdict=verdict), report


@dataclass(frozen=True)
class ConvexConcave(Inner):
    split: ClassVar[bool] = True
