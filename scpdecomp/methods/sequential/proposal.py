"""One iteration of the trust-region method: its subproblems, and the merit function that judges their steps."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.anderson import History
from scpdecomp.methods.sequential.context import UNJUDGED, Context, Origin, Verdict
from scpdecomp.methods.sequential.local_model import local_model
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.conic import ROUGH, Outcome
from scpdecomp.subproblem.convex_model import Quadratic, Step
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.parts import SlackSetting

# Shares of the promised decrease: to take a step, to keep the radius, and to widen it.
TAKE, KEEP, WIDEN = 1e-4, 0.25, 0.7
_STEERING_SHARE = 0.1
# Multiples of the objective's size: the largest penalty, and the largest multiplier that is believed.
_PENALTY_RANGE, _MULTIPLIER_RANGE = 1e10, 1e6
_TIE_BREAK, _LEAST_DAMPING = 1e-6, 1e-3
_FINEST, _FAR = 1e-12, 1e2


@stored("trust-region state")
class State(NamedTuple):
    """`prices` holds the penalty on each elastic violation, and `memory` the quasi-Newton state."""

    point: Point
    origin: Origin
    radius: float
    prices: Array
    multipliers: Array
    weights: list[Any]
    margins: Array
    memory: dict[Any, Any]
    restarts: int
    # The last step, and whether it met its linearized constraints.
    last: Step | None = None
    met: bool = True
    # The value and violations of recent iterates, and the share of a convexified Hessian that is used.
    recent: tuple[tuple[float, Array], ...] = ()
    damping: float = 1.0
    verdict: Verdict = UNJUDGED
    # Iterations in a row that gained nothing above rounding, and whether the solver is asked for all it can give.
    idle: int = 0
    refining: bool = False
    previous: Array = np.zeros(0)
    momentum: float = 0.0
    history: History = ()


class Proposal:
    def __init__(self, context: Context, state: State, hessian: str) -> None:
        self.context, self.state, self.local = context, state, local_model(context)
        self.prices, self._kind = state.prices, hessian
        self.scale = state.origin.scaling.variables(context.model, state.point.x)
        self.sizes = state.origin.scaling.constraints
        self.unit = max(context.floor(state.origin, state.point, state.verdict), 1e-2 * state.verdict.objective_size)
        self._accuracy = min(context.accuracy, _FINEST) if state.refining else context.accuracy
        if largest(self.violations(state.point) / self.sizes) > 1e2 * ROUGH and state.met:
            self._accuracy = max(ROUGH, context.accuracy)
        # A vanishing proximal term picks the shortest of equally good steps.
        self._prox = np.zeros(context.model.n)
        self._prox[self.local.marked] = _TIE_BREAK * self.unit
        self._prox /= (self.scale * max(state.radius, 1.0)) ** 2
        self.quadratic: Quadratic | None = None
        self.elastic, self.damping = False, 1.0
        self._deferred = np.zeros(context.model.form.cones.rows), np.zeros(len(self.prices))
        self._units = np.ones(len(self.prices))
        # The step for feasibility alone, if one was needed.
        self.restoring: Step | None = None

    def solve(self, cost: float = 1.0, y: Array | None = None, at: Point | None = None, persist: bool = False) -> Step:
        state, subproblem = self.state, self.local.elastic if self.elastic else self.local.boxed
        own = [SlackSetting(self.prices)] * self.elastic + [
            state.radius * self.scale,
            state.margins + self._deferred[0],
            None,
        ]
        units = self._units
        step = subproblem.solve(
            at or state.point,
            [*own, *state.weights],
            self.context.solver,
            self._accuracy,
            scale=self.scale,
            unit=max(self.unit, largest(self.prices * units * (units > 1)) / _FAR**2),
            cost=cost,
            prox=self._prox,
            quadratic=self.quadratic,
            y=y,
            centre=state.point.x,
            guess=state.last,
            persist=persist,
            sizes=partial(self.local.slacks.write_sizes, units) if self.elastic else None,
        )
        return step._replace(value=step.value + float(self.prices @ self._deferred[1])) if self.elastic else step

    def _defer(self) -> None:
        """Set aside, by row and by violation, what is far beyond a step's reach. A solver would call it infeasible."""
        model, point = self.context.model, self.state.point
        A, by_row, excess = self.local.elastic.first_order_pattern, np.zeros(model.form.cones.rows), 0 * point.excess
        slopes = np.abs(self.local.elastic.first_order_values(model.jacobian(point)))
        reach = A.times(slopes, np.pad(self.scale * max(self.state.radius, 1.0), (0, A.shape[1] - model.n)))
        reach[A.rows[A.cols >= model.n]] = np.inf
        at = np.pad(np.append(point.x, point.y), (0, model.form.width - model.n - model.ny))
        rows, own = model.entry_rows, model.entry_violations
        excess[model.elastic] = self.violations(point) - _FAR * self.sizes
        beyond = np.zeros(len(excess))
        beyond[own] = np.maximum(excess[own] - _FAR * reach[rows], 0)
        by_row[rows] = beyond[own] * np.sign(model.numbers.b - model.form.A.times(model.numbers.A, at))[rows]
        # Rows of great size are scaled, as a solver's own scaling is limited.
        units = np.ones(len(excess))
        units[own] = np.minimum(np.nan_to_num(reach[rows], posinf=0.0), np.maximum(point.excess[own], 0)) / _FAR
        self._deferred, self._units = (by_row, beyond[model.elastic]), np.maximum(units[model.elastic], 1.0)

    @property
    def is_rough(self) -> bool:
        return self._accuracy > self.context.accuracy

    def solve_at(self, at: Point) -> Step:
        return self.solve(at=at)

    def violations(self, point: Point) -> Array:
        return np.maximum(point.excess[self.context.model.elastic], 0)

    def merit(self, point: Point) -> float:
        return point.value + float(self.prices @ self.violations(point)) if point.finite else np.inf

    def noise(self) -> float:
        """Return the change of merit that the solver's tolerance and rounding can account for."""
        point = self.state.point
        size = max(self.unit, 1e-2 * largest(self.prices * self.sizes) + self.merit(point) - point.value)
        return 10 * min(self._accuracy, self.context.accuracy) * size + 1e-14 * abs(self.merit(point))

    def missed(self, step: Step) -> float:
        """Return the priced violation that a step leaves in the model, ignoring the solver's tolerance."""
        if not self.elastic:
            return 0.0
        slack = self.local.slacks.read(step.v, len(self.prices))
        real = slack > 0.1 * self.context.feasibility * np.minimum(self.sizes, 1)
        real &= self.local.slacks.prices(step.z, len(slack)) > 0.95 * self.prices
        return float(self.prices[real] @ slack[real] + self.prices @ self._deferred[1])

    def _curve(self, hessian: Array | None, last: Step | None = None) -> None:
        if hessian is not None:
            jacobian = self.context.model.jacobian(self.state.point)
            quadratic = self.local.curvature.convexified(hessian, self.scale, self.unit, last, jacobian)
            self.damping = max(quadratic.fit, self.state.damping / 4, _LEAST_DAMPING)
            self.quadratic = quadratic.times(self.damping)

    def step(self) -> Step:
        """Return the step, and set the prices that make it one of descent."""
        model, state = self.context.model, self.state
        hessian = self.local.hessian(self._kind, state.point, state.multipliers, state.memory)
        if state.met:
            self._curve(hessian, state.last)
            step = self.solve()
            if step.found and self._price(step):
                return step
        if hessian is not None and (self.quadratic is None or self.quadratic.stiffness is not None):
            # That model is convex only where the constraints that were active still are.
            self._curve(hessian)
        self.elastic, self._accuracy = True, min(self._accuracy, self.context.accuracy)
        self.prices = max(largest(state.prices * self.sizes), state.origin.scaling.objective * state.met) / self.sizes
        self._defer()
        first, step = self.prices, self._steer()
        if step.found and hessian is not None and self.prices is not first and self.missed(step) > 0:
            # The multipliers of violated constraints grow with the penalty, and so does their curvature.
            self._curve(self.local.hessian(self._kind, state.point, model.mark_multipliers(step.z), state.memory))
            step = again if (again := self.solve()).found else step
        return step

    def _price(self, step: Step) -> bool:
        """Price each constraint above its own multiplier, as Powell does. Return whether the step then descends."""
        state = self.state
        wanted = 1.5 * self.local.slacks.prices(step.z, len(self.sizes))
        if largest(wanted * self.sizes) > _MULTIPLIER_RANGE * max(state.origin.scaling.objective, self.unit):
            return False
        # An inactive constraint has no multiplier, yet a step may run into it.
        wanted += 1e-2 * max(float(np.mean(wanted * self.sizes)) if len(wanted) else 0.0, self.unit) / self.sizes
        self.prices = np.maximum(wanted, np.sqrt(wanted * state.prices))
        # From a feasible point, only the solver's error can keep a step from descending.
        return self.context.feasible(state.point) or step.value <= self.merit(state.point) + self.noise()

    def _steer(self) -> Step:
        point, step = self.state.point, self.solve(persist=True)
        limit = _PENALTY_RANGE * max(self.state.origin.scaling.objective, self.unit)
        if step.outcome is Outcome.UNBOUNDED:
            # Follow the ray a finite way. The true problem then shows whether the penalty was just too low.
            self._prox = np.maximum(self._prox, 1e-3 * self.unit / self.scale**2)
            step = self.solve(persist=True)
        while step.found and (missed := self.missed(step)) > 0:
            restoring = self.solve(cost=0.0, persist=True)
            if not restoring.found:
                break
            self.restoring, least, current = restoring, self.missed(restoring), self.merit(point) - point.value
            enough = current - missed >= _STEERING_SHARE * (current - least) - 1e-9 * current
            descends = self.merit(point) - step.value >= _STEERING_SHARE * (current - missed)
            if largest(self.prices * self.sizes) >= limit or (least > 0 and enough and descends):
                break
            self.prices = 10 * self.prices
            step = self.solve(persist=True)
        return step

    def attempt(self, step: Step, interior: bool) -> tuple[Point, float]:
        """Return where the step leads, and the share of its promise that the full step keeps."""
        model, point, noise = self.context.model, self.state.point, self.noise()
        before, new = self.merit(point), model.point(step.x)
        promised = max(before - step.value, 0)

        def ratio(at: Point, reference: float = before, length: float = 1.0) -> float:
            return (reference - self.merit(at) + noise) / (length * promised + noise)

        # A step may lose to the last iterate if it beats one before it: good steps along curved constraints often do.
        worst = max([before, *(value + self.prices @ own for value, own in self.state.recent)])
        if ratio(new) < KEEP <= ratio(new, worst) and not self.elastic and model.usable(new):
            return new, KEEP
        if ratio(new) < (KEEP if interior else WIDEN) and new.finite:
            correction = self.solve(y=point.y + new.y - model.predict(point, new.x))
            if correction.found and self.merit(corrected := model.point(correction.x)) < self.merit(new):
                new = corrected
        if ratio(new) >= TAKE and model.usable(new):
            return new, ratio(new)
        # Part of a step costs no further solve.
        for length in (0.5, 0.25, 0.1):
            new = model.point(point.x + length * (step.x - point.x))
            if promised > noise and ratio(new, length=length) >= KEEP and model.usable(new):
                return new, -np.inf
        return point, -np.inf
