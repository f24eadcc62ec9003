"""How the trust-region method proposes a step: its subproblems, its penalties and its merit function.

`trust_region` states the method, and says which parts are published.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.context import UNJUDGED, Context, Optimality, Origin
from scpdecomp.methods.sequential.convergence import objective_unit
from scpdecomp.methods.sequential.extrapolation import History
from scpdecomp.methods.sequential.far_violations import FAR, nothing_set_aside, set_aside
from scpdecomp.methods.sequential.local_model import QuasiNewtonMemory, local_model
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.conic import ROUGH, Outcome
from scpdecomp.subproblem.convex_model import Quadratic, Step
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.parts import SlackSetting

# Steering. The step must gain this share of the feasibility that could be gained.
_FEASIBILITY_SHARE = 0.1
# The model of the merit must fall by this share of the penalised feasibility that the step gains.
_DESCENT_SHARE = 0.1
# The first of those tests may fail by this share of the violation, which is the solver's error.
_STEERING_TOLERANCE = 1e-9
# The penalty grows by this factor until both hold.
_PENALTY_GROWTH = 10
# At this multiple of the objective's size, a penalty leaves the objective below the solver's accuracy.
_LARGEST_PENALTY = 1e10

# Powell's rule. A penalty is exact if it exceeds its multiplier, and this factor leaves room for that to change.
_PENALTY_OVER_MULTIPLIER = 1.5
# An inactive constraint has no multiplier, yet a step may run into it. So each gets this share of the mean penalty.
_LEAST_PENALTY_SHARE = 1e-2
# A multiplier above this multiple of the objective's size shows linearized constraints that nearly contradict.
_LARGEST_MULTIPLIER = 1e6

# A slack below this share of the allowed violation is the solver's error.
_NEGLIGIBLE_SLACK = 0.1
# The multiplier of a slack that is truly positive equals its penalty. This share of it will do.
_SATURATED = 0.95

# The proximal weight, beside the objective's unit, that picks the shortest of equally good steps.
_TIE_BREAK = 1e-6
# The proximal weight that follows the ray of an unbounded subproblem a finite way.
_RAY_PROXIMAL = 1e-3
# Convexifying adds curvature. The share of the Hessian that is used may fall by this factor after each good step.
_DAMPING_FALL = 4
# This share is always used, so that the model stays as strictly convex as it was.
_LEAST_DAMPING = 1e-3

# The solver's accuracy near the end, where it is asked for all that it can give.
_FINEST_ACCURACY = 1e-12
# Above this relative violation, a rough solve is as good as an accurate one.
_ROUGH_VIOLATION = 1e2 * ROUGH
# The solver's error in the merit is up to this multiple of its accuracy.
_SOLVER_NOISE = 10
# That error is relative to the penalised violation plus this share of the largest penalised constraint.
_NOISE_SHARE_OF_PENALTY = 1e-2
# The relative rounding error of the merit.
_ROUNDING = 1e-14


@stored("trust-region state")
class State(NamedTuple):
    """What one iteration of the trust-region method hands to the next."""

    point: Point
    origin: Origin
    # The half width of the trust region, in multiples of each variable's size.
    radius: float
    # The penalty on each elastic violation. Checkpoints store it under this name.
    prices: Array
    # The derivative of the Lagrangian with respect to each mark.
    multipliers: Array
    # The weights of each surrogate.
    weights: list[Array]
    # The distance that each row keeps inside the convex matrix inequalities, until a point is feasible.
    margins: Array
    memory: QuasiNewtonMemory
    # The number of starts that were given up before this one.
    restarts: int
    # The last step, and whether it met its linearized constraints.
    last: Step | None = None
    met: bool = True
    # The value and the violations of recent iterates, against which a step may be judged.
    recent: tuple[tuple[float, Array], ...] = ()
    # The share of the convexified Hessian that the last step used.
    damping: float = 1.0
    # The optimality residuals at the point.
    verdict: Optimality = UNJUDGED
    # The number of iterations in a row that failed, or promised nothing above the noise.
    idle: int = 0
    # Whether the solver is asked for all that it can give.
    refining: bool = False
    # For extrapolation with momentum: the iterate before this one, and the multiple of the last step to look ahead.
    previous: Array = np.zeros(0)
    momentum: float = 0.0
    # For Anderson's extrapolation.
    history: History = ()


class Proposal:
    """The subproblem and the merit function of one iteration.

    `propose` settles the penalties, the Hessian and whether the constraints are elastic. They then stay fixed, for
    the merit and for any further solves that judge or improve the step.
    """

    def __init__(self, context: Context, state: State, hessian: str) -> None:
        self.context = context
        self.state = state
        self.local = local_model(context)
        self._hessian_kind = hessian

        # The sizes of the variables, of the elastic constraints and of the objective.
        self.scale = state.origin.scaling.variables(context.model, state.point.x)
        self._constraint_sizes = state.origin.scaling.constraints
        self._unit = objective_unit(state.origin, state.point, state.verdict)

        self.penalties = state.prices
        self.is_elastic = False
        self.quadratic: Quadratic | None = None
        self.damping = 1.0
        # The step that minimises the violation alone, if steering needed one.
        self.feasibility_step: Step | None = None
        self._accuracy = self._first_accuracy()
        self._prox = self._tie_break()
        self._far = nothing_set_aside(context.model)

    def _first_accuracy(self) -> float:
        state = self.state
        violation = largest(self.violations(state.point) / self._constraint_sizes)
        if violation > _ROUGH_VIOLATION and state.met:
            return max(ROUGH, self.context.accuracy)
        if state.refining:
            return min(self.context.accuracy, _FINEST_ACCURACY)
        return self.context.accuracy

    def _tie_break(self) -> Array:
        prox = np.zeros(self.context.model.n)
        prox[self.local.marked] = _TIE_BREAK * self._unit
        return prox / self._longest_step() ** 2

    def _longest_step(self) -> Array:
        return self.scale * max(self.state.radius, 1.0)

    @property
    def is_rough(self) -> bool:
        """Whether the subproblem is solved too roughly to support a claim of optimality."""
        return self._accuracy > self.context.accuracy

    def violations(self, point: Point) -> Array:
        return np.maximum(point.excess[self.context.model.elastic], 0)

    def merit(self, point: Point) -> float:
        """Return the objective plus the penalised violations."""
        if not point.finite:
            return np.inf
        return point.value + float(self.penalties @ self.violations(point))

    def current_violation(self) -> float:
        """Return the penalised violation of the iterate."""
        return self.merit(self.state.point) - self.state.point.value

    def model_violation(self, step: Step) -> float:
        """Return the penalised violation that a step leaves in the model, ignoring the solver's error."""
        if not self.is_elastic:
            return 0.0
        slacks = self.local.slacks.read(step.v, len(self.penalties))
        is_large = slacks > _NEGLIGIBLE_SLACK * self.context.feasibility * np.minimum(self._constraint_sizes, 1)
        is_saturated = self._constraint_multipliers(step) > _SATURATED * self.penalties
        missed = is_large & is_saturated
        return float(self.penalties[missed] @ slacks[missed] + self.penalties @ self._far.amounts)

    def noise(self) -> float:
        """Return the change of merit that the solver's error and rounding can account for."""
        point = self.state.point
        merit = self.merit(point)
        largest_penalty = largest(self.penalties * self._constraint_sizes)
        size = max(self._unit, _NOISE_SHARE_OF_PENALTY * largest_penalty + merit - point.value)
        accuracy = min(self._accuracy, self.context.accuracy)
        return _SOLVER_NOISE * accuracy * size + _ROUNDING * abs(merit)

    def propose(self) -> Step:
        """Return the step, and set the penalties that make it one of descent for the merit."""
        state = self.state
        hessian = self._hessian(state.multipliers)
        if state.met:
            self._convexify(hessian, state.last)
            step = self.solve()
            if step.found and self._follow_multipliers(step) and self._descends(step):
                return step
        return self._elastic_step(hessian)

    def solve(
        self, *, at: Point | None = None, y: Array | None = None, cost: float = 1.0, persist: bool = False
    ) -> Step:
        """Solve the subproblem as it now stands.

        It is built `at` the iterate unless another point is given, and `y` replaces the marks' values there.
        `cost` multiplies the objective. With `persist`, a solver that fails is tried again in other ways.
        """
        state = self.state
        settings = [state.radius * self.scale, state.margins + self._far.row_shifts, None, *state.weights]
        subproblem = self.local.elastic if self.is_elastic else self.local.boxed
        units = self._far.units
        # A slack in large units has a large cost, which the objective's unit must keep within the solver's range.
        largest_cost = largest(self.penalties * units * (units > 1))
        step = subproblem.solve(
            state.point if at is None else at,
            [SlackSetting(self.penalties), *settings] if self.is_elastic else settings,
            self.context.solver,
            self._accuracy,
            scale=self.scale,
            unit=max(self._unit, largest_cost / FAR**2),
            cost=cost,
            prox=self._prox,
            quadratic=self.quadratic,
            y=y,
            centre=state.point.x,
            guess=state.last,
            persist=persist,
            sizes=partial(self.local.slacks.write_sizes, units) if self.is_elastic else None,
        )
        if not self.is_elastic:
            return step
        return step._replace(value=step.value + float(self.penalties @ self._far.amounts))

    def _hessian(self, multipliers: Array) -> Array | None:
        return self.local.hessian(self._hessian_kind, self.state.point, multipliers, self.state.memory)

    def _convexify(self, hessian: Array | None, last: Step | None = None) -> None:
        """Set the subproblem's quadratic term. With the `last` step, it relies on the constraints that were active."""
        if hessian is None:
            return
        jacobian = self.context.model.jacobian(self.state.point)
        quadratic = self.local.curvature.convexified(hessian, self.scale, self._unit, last, jacobian)
        self.damping = max(quadratic.fit, self.state.damping / _DAMPING_FALL, _LEAST_DAMPING)
        self.quadratic = quadratic.times(self.damping)

    def _constraint_multipliers(self, step: Step) -> Array:
        """Return the size of each elastic constraint's multiplier, which is the least penalty that is exact."""
        return self.local.slacks.least_penalties(step.z, len(self._constraint_sizes))

    def _objective_size(self) -> float:
        return max(self.state.origin.scaling.objective, self._unit)

    def _follow_multipliers(self, step: Step) -> bool:
        """Set each penalty above its multiplier, as Powell does. Return False if those are too large to believe."""
        sizes = self._constraint_sizes
        needed = _PENALTY_OVER_MULTIPLIER * self._constraint_multipliers(step)
        if largest(needed * sizes) > _LARGEST_MULTIPLIER * self._objective_size():
            return False
        mean = float(np.mean(needed * sizes)) if len(needed) else 0.0
        needed += _LEAST_PENALTY_SHARE * max(mean, self._unit) / sizes
        # A penalty rises at once, and falls by the geometric mean with its last value.
        self.penalties = np.maximum(needed, np.sqrt(needed * self.state.prices))
        return True

    def _descends(self, step: Step) -> bool:
        """Whether the model of the merit falls. From a feasible point, only the solver's error can prevent that."""
        point = self.state.point
        return self.context.feasible(point) or step.value <= self.merit(point) + self.noise()

    def _elastic_step(self, hessian: Array | None) -> Step:
        """Let the linearized constraints be missed under one common penalty, and steer that."""
        state = self.state
        if self.quadratic is None or self.quadratic.stiffness is not None:
            # A Hessian with stiffness is convex only where the constraints that were active still are.
            self._convexify(hessian)
        self.is_elastic = True
        self._accuracy = min(self._accuracy, self.context.accuracy)
        self._far = set_aside(self.local.elastic, state.point, self._longest_step(), self._constraint_sizes)

        penalty = largest(state.prices * self._constraint_sizes)
        if state.met:
            # The last penalties followed multipliers, which may all be small.
            penalty = max(penalty, state.origin.scaling.objective)
        first_penalties = penalty / self._constraint_sizes
        self.penalties = first_penalties
        step = self._steer()

        have_grown = self.penalties is not first_penalties
        if step.found and hessian is not None and have_grown and self.model_violation(step) > 0:
            # The multipliers of violated constraints grow with the penalty, and so does their curvature.
            self._convexify(self._hessian(self.context.model.mark_multipliers(step.z)))
            revised = self.solve()
            if revised.found:
                return revised
        return step

    def _steer(self) -> Step:
        """Raise the penalty until the step meets the steering rules of Byrd, Nocedal and Waltz."""
        step = self.solve(persist=True)
        if step.outcome is Outcome.UNBOUNDED:
            # Follow the ray a finite way. The true problem then shows whether the penalty was just too low.
            self._prox = np.maximum(self._prox, _RAY_PROXIMAL * self._unit / self.scale**2)
            step = self.solve(persist=True)

        while step.found and self.model_violation(step) > 0:
            feasibility_step = self.solve(cost=0.0, persist=True)
            if not feasibility_step.found:
                break
            self.feasibility_step = feasibility_step
            if self._meets_steering_rules(step, feasibility_step):
                break
            if largest(self.penalties * self._constraint_sizes) >= _LARGEST_PENALTY * self._objective_size():
                break
            self.penalties = _PENALTY_GROWTH * self.penalties
            step = self.solve(persist=True)
        return step

    def _meets_steering_rules(self, step: Step, feasibility_step: Step) -> bool:
        """Whether a step that misses the linearized constraints will do, by rules (a) to (c) of `trust_region`."""
        least = self.model_violation(feasibility_step)
        can_be_met = not least > 0
        if can_be_met:
            return False
        current = self.current_violation()
        gained = current - self.model_violation(step)
        gains_feasibility = gained >= _FEASIBILITY_SHARE * (current - least) - _STEERING_TOLERANCE * current
        descends = self.merit(self.state.point) - step.value >= _DESCENT_SHARE * gained
        return gains_feasibility and descends
