"""Inner approximation and the convex-concave procedure: Algorithms 4.3.1 and 4.3.2 of Tran Dinh's thesis.

With G(u; x) a convex overestimate of the constraints that is tight at x, and g(u; x) one of the objective,

    x+ = argmin g(u; x) + (u - x)' Q (u - x) / 2   subject to   G(u; x) <= 0,  u in the convex set.

From a feasible point, every iterate is feasible and no worse than the last. The two methods differ in the
overestimate of a product (see subproblem/surrogates). Departures from the thesis, each of which can be
switched off: the overestimates' weights follow the last steps; the subproblem is built at an extrapolated
point; and Q is in proportion to the recent decrease, which keeps gains from growing where that buys little.
The thesis stops on a short step; here the optimality conditions are checked.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.methods.sequential.context import Context, Origin, Verdict, finish
from scpdecomp.methods.sequential.descent import Motion, bounds, descend
from scpdecomp.methods.sequential.phase_one import PhaseOne, Search
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_flag, require_number
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Point

_PROXIMAL, _LEAST_PROXIMAL = 0.1, 1e-8
# The run has stalled after this many steps that fail in a row, or this many without a gain worth having.
_FAILURES, _PATIENCE = 4, 15


@stored("inner state")
class State(NamedTuple):
    motion: Motion
    origin: Origin
    recent_gain: float
    verdict: Verdict = Verdict()
    failures: int = 0
    damping: float = 1.0
    # The value and stationarity at the last gain worth having, and the iterations since.
    milestone: tuple[float, float] = (np.inf, np.inf)
    idle: int = 0


@dataclass(frozen=True)
class Inner:
    weights: str = "adaptive"
    extrapolate: bool = True
    regularization: float | None = None
    split: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_choice("weights", self.weights, ("adaptive", "fixed"))
        require_flag("extrapolate", self.extrapolate)
        if self.regularization is not None:
            require_number("regularization", self.regularization, least=0.0)

    @property
    def _phase_one(self) -> PhaseOne:
        return PhaseOne(self.split, self.weights == "adaptive", self.extrapolate)

    def start(self, context: Context) -> tuple[Search | None, Report]:
        context.solver.require(bounds(context, self.split).main.cones)
        return self._phase_one.start(context)

    def step(self, context: Context, state: State | Search) -> tuple[State | Search | None, Report]:
        if isinstance(state, Search):
            if not state.done:
                return self._phase_one.step(context, state)
            origin = context.origin(state.motion.point) if state.steps else state.origin
            state = State(state.motion._replace(momentum=0.0), origin, origin.scaling.objective)
        model, models, point, origin = (context.model, bounds(context, self.split), state.motion.point, state.origin)
        scale = origin.scaling.variables(model, point.x)
        unit = max(context.floor(origin, point, state.verdict), 1e-2 * state.verdict.objective_size)
        prox = max(_PROXIMAL * state.recent_gain, _LEAST_PROXIMAL * unit) / scale**2
        if self.regularization is not None:
            stated = self.regularization * model.variable_units**2 / model.units.objective
            prox = stated + (prox if state.damping > 1 else np.zeros(model.n))
        prox *= state.damping
        # The solver's gap must stay below the gains that are still to be had.
        accuracy = 10.0 ** np.floor(np.log10(np.clip(1e-4 * state.recent_gain / unit, 1e-12, None)))
        accuracy = min(accuracy, context.accuracy)
        arguments: dict[str, Any] = {
            "scale": scale,
            "unit": unit,
            "prox": prox,
            "centre": point.x,
            "guess": state.motion.guess,
        }

        def solve(at: Point, persist: bool) -> Step:
            weights = state.motion.weights
            return models.main.solve(at, weights, context.solver, accuracy, persist=persist, **arguments)

        def merit(at: Point) -> float:
            return at.value if model.usable(at) and context.feasible(at) else np.inf

        # A start that is feasible only within the tolerance may have to give up a little to become so exactly.
        allowance = np.inf if point.violation > 10 * context.accuracy and state.verdict == Verdict() else 0.0
        if state.motion.guess is not None and state.verdict != Verdict():
            allowance = 2 * model.bought(point, state.motion.guess.z)
        adapt = self.weights == "adaptive"
        move = descend(model, state.motion, models.surrogates, solve, merit, adapt, self.extrapolate, allowance)
        new, step = move.motion.point, move.step
        failures = state.failures + 1 if new is point else 0
        verdict = context.judge(origin, new, step) if step.found else state.verdict
        report = context.report(new, verdict, step.z if step.found else None, phase=2, momentum=move.motion.momentum)
        settled = step.found and context.settled(origin, point, new, state.verdict)
        context.conclude(origin, new, report, verdict, settled, is_idle=move.gain <= context.tol * verdict.size)

        milestone, idle = state.milestone, state.idle + 1
        worthwhile = 0.1 * context.tol * max(unit, min(abs(new.value), verdict.objective_size))
        if new.value < milestone[0] - worthwhile or verdict.stationarity < milestone[1] / 2:
            milestone, idle = (new.value, min(verdict.stationarity, milestone[1])), 0
        if report.status is None and failures > _FAILURES and verdict == Verdict():
            report = context.solver_error(point, step)
        elif report.status is None and (failures > _FAILURES or idle > _PATIENCE):
            message = "The point is feasible and has stopped improving, but the optimality conditions do not hold."
            finish(report, Status.STALLED, message)
        # When the solver is in trouble, a stronger proximal term both shortens the step and regularises it.
        troubled = new is point and not (step.found and np.isfinite(merit(model.point(step.x))))
        damping = state.damping * 100 if troubled else max(state.damping / 10, 1.0)
        gain = max(move.gain, min(state.recent_gain / 2, state.recent_gain if troubled else 1e3 * move.gain), 0.0)
        return State(move.motion, origin, gain, verdict, failures, damping, milestone, idle), report


@dataclass(frozen=True)
class ConvexConcave(Inner):
    split: ClassVar[bool] = True
