"""Inner approximation and the convex-concave procedure: Algorithms 4.3.1 and 4.3.2 of Tran Dinh's thesis.

With G(u; x) a convex overestimate of the constraints that is tight at x, and g(u; x) one of the objective,

    x+ = argmin g(u; x) + (u - x)' Q (u - x) / 2   subject to   G(u; x) <= 0,  u in the convex set.

This is CSDP(x) of section 4.3. From a feasible point, every iterate is feasible and no worse than the last. It assumes
that every nonconvex part has an overestimate, which rules out nonconvex equalities, and that the subproblems are
solvable and have multipliers (Assumption A.4.3.6). The two methods differ only in the overestimate of a product (see
subproblem/surrogates). That of "convex-concave" is the third split in (4.2.4).

| in the thesis | here |
|---|---|
| a start in the relative interior | `phase_one` |
| solve CSDP(x) | `descend`, with `_Iteration.solve` |
| update the overestimates and Q | `descend` adapts the weights, and `_proximal_weights` gives Q |
| the stopping test | `convergence.conclude` and `_end_if_stalled` |

Departures that an option switches off:

- `weights`: the weights between a product's factors follow the last steps, which tightens the overestimate along them.
- `extrapolate`: the subproblem is built ahead of x (see `descent`), since overestimates make for short, steady steps.
- `regularization`: Q is in proportion to the recent decrease, which keeps gains from growing where that buys little.
  The thesis leaves Q free.

Departures that remain:

- The objective may be nonconvex too, and constraints may be scalar. The thesis has a convex objective.
- "inner" bounds the product of the two factors' steps by ``dX'dY + dY'dX <= dX'dX + dY'dY``. That is valid, and has
  half the curvature of (4.3.1) with Q1 = Q2. Scalar products get the same bound, and not that of Example 4.3.2.
- In both methods, the products in one matrix inequality are first balanced in norm and merged into as few rows as
  possible (subproblem/surrogates/matrix_products.py). The subproblem is then small however the user wrote them.
- Phase 1 is a general search, and its result may be feasible only within the tolerance. So a step may raise the
  objective by what the violation had gained.
- A step that an inaccurate solve leaves infeasible or uphill is halved, up to three times. If the solver fails, Q is
  enlarged, even a given one, and the step is tried again. Section 5.2 stops there.
- The solver's accuracy follows the recent decrease.
- The thesis stops on a short step or a small decrease. Here the optimality conditions are checked (`convergence`), and
  a run that stops improving without them has stalled.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.sequential import convergence
from scpdecomp.methods.sequential.context import UNJUDGED, Context, Optimality, Origin, finish
from scpdecomp.methods.sequential.descent import Motion, Move, descend, overestimates
from scpdecomp.methods.sequential.phase_one import PhaseOne, Search
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_flag, require_number
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.subproblem.convex_model import Step, Subproblem
from scpdecomp.subproblem.model import Point

# Q in multiples of the recent gain, for a step as long as the variables' sizes.
_PROXIMAL = 0.1
# Q is at least this share of the objective's unit, which keeps the subproblem strictly convex.
_LEAST_PROXIMAL = 1e-8
# When the solver is in trouble, this factor on Q both shortens the step and regularises it.
_DAMPING_GROWTH = 100
# The factor is divided by this after each step without trouble.
_DAMPING_FALL = 10
# The recent gain halves in each step, but falls at once to this multiple of a much smaller gain.
_MOST_GAIN_LAG = 1e3

# The solver's gap must stay below the gains that are still to be had, so it is this share of the recent one.
_ACCURACY_SHARE = 1e-4
# Rounding allows no finer accuracy than this.
_FINEST_ACCURACY = 1e-12
# A violation above this multiple of the solver's accuracy is one that the first subproblem will remove.
_REAL_VIOLATION = 10
# The objective may rise by this multiple of what the multipliers say that the violation gained.
_RISE_OVER_ESTIMATE = 2

# The run has stalled after more than this many steps in a row that fail,
_MOST_FAILURES = 4
# or more than this many without a gain worth having.
_PATIENCE = 15
# A gain is worth having from this share of the tolerance on.
_WORTHWHILE = 0.1


@stored("inner state")
class State(NamedTuple):
    """What one iteration of phase 2 hands to the next."""

    motion: Motion
    origin: Origin
    # The fall of the objective in the last few steps, which sets Q and the solver's accuracy.
    recent_gain: float
    # The optimality residuals at the point.
    verdict: Optimality = UNJUDGED
    # The number of steps in a row that did not move.
    failures: int = 0
    # The factor on Q, which is above one after trouble with the solver.
    damping: float = 1.0
    # The value and stationarity at the last gain worth having, and the number of iterations since.
    milestone: tuple[float, float] = (np.inf, np.inf)
    idle: int = 0


@dataclass(frozen=True)
class Inner:
    """The method "inner". The module's docstring explains its options."""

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
    def _adapts(self) -> bool:
        return self.weights == "adaptive"

    @property
    def _phase_one(self) -> PhaseOne:
        return PhaseOne(split=self.split, adapt=self._adapts, extrapolate=self.extrapolate)

    def start(self, context: Context) -> tuple[Search | None, Report]:
        context.solver.require(overestimates(context, self.split).main.cones)
        return self._phase_one.start(context)

    def step(self, context: Context, state: State | Search) -> tuple[State | Search | None, Report]:
        if isinstance(state, Search):
            if not state.done:
                return self._phase_one.step(context, state)
            state = _first_state(context, state)

        subproblems = overestimates(context, self.split)
        iteration = _Iteration(context, state, subproblems.main, self.regularization)
        move = descend(
            context.model,
            state.motion,
            subproblems.surrogates,
            iteration,
            adapt=self._adapts,
            extrapolate=self.extrapolate,
            allowed_rise=_allowed_rise(context, state),
        )
        optimality, report = _concluded_report(context, state, move)
        state = _next_state(context, state, iteration, move, optimality)
        return state, _end_if_stalled(context, state, move, report)


@dataclass(frozen=True)
class ConvexConcave(Inner):
    """The method "convex-concave": `Inner` with the convex-concave split of each product."""

    split: ClassVar[bool] = True


def _first_state(context: Context, search: Search) -> State:
    origin = context.origin(search.motion.point) if search.steps else search.origin
    return State(motion=search.motion._replace(momentum=0.0), origin=origin, recent_gain=origin.scaling.objective)


class _Iteration:
    """The subproblem and the merit function of one iteration of phase 2."""

    def __init__(self, context: Context, state: State, subproblem: Subproblem, regularization: float | None) -> None:
        self._context = context
        self._state = state
        self._subproblem = subproblem
        point = state.motion.point
        self._scale = state.origin.scaling.variables(context.model, point.x)
        self.unit = convergence.objective_unit(state.origin, point, state.verdict)
        self._prox = self._proximal_weights(regularization)
        self._accuracy = self._needed_accuracy()

    def _proximal_weights(self, regularization: float | None) -> Array:
        """Return the diagonal of Q. A given `regularization` is in the user's units."""
        state = self._state
        automatic = max(_PROXIMAL * state.recent_gain, _LEAST_PROXIMAL * self.unit) / self._scale**2
        if regularization is None:
            return automatic * state.damping
        model = self._context.model
        given = regularization * model.variable_units**2 / model.units.objective
        if state.damping > 1:
            # The given weight may be zero, which no factor would enlarge.
            return (given + automatic) * state.damping
        return given

    def _needed_accuracy(self) -> float:
        needed = np.clip(_ACCURACY_SHARE * self._state.recent_gain / self.unit, _FINEST_ACCURACY, None)
        power_of_ten = 10.0 ** np.floor(np.log10(needed))
        return min(power_of_ten, self._context.accuracy)

    def solve(self, at: Point, persist: bool) -> Step:
        motion = self._state.motion
        return self._subproblem.solve(
            at,
            motion.weights,
            self._context.solver,
            self._accuracy,
            scale=self._scale,
            unit=self.unit,
            prox=self._prox,
            centre=motion.point.x,
            guess=motion.guess,
            persist=persist,
        )

    def merit(self, at: Point) -> float:
        if self._context.model.usable(at) and self._context.feasible(at):
            return at.value
        return np.inf


def _allowed_rise(context: Context, state: State) -> float:
    """Return what the objective may give up, for a point that is feasible within the tolerance to become so exactly."""
    motion = state.motion
    if state.verdict == UNJUDGED:
        # There are no multipliers yet to tell how much.
        return np.inf if motion.point.violation > _REAL_VIOLATION * context.accuracy else 0.0
    if motion.guess is None:
        return 0.0
    return _RISE_OVER_ESTIMATE * context.model.violation_gain(motion.point, motion.guess.z)


def _concluded_report(context: Context, state: State, move: Move) -> tuple[Optimality, Report]:
    """Measure the next iterate, and return its report, with a claim if the run has converged or diverged."""
    new = move.motion.point
    if move.step.found:
        optimality = convergence.measure(context, state.origin, new, move.step)
        z = move.step.z
        is_settled = convergence.has_settled(context, state.origin, state.motion.point, new, state.verdict)
    else:
        optimality = state.verdict
        z = None
        is_settled = False
    report = context.report(new, optimality, z, phase=2, momentum=move.motion.momentum)
    is_idle = move.gain <= context.tol * optimality.size
    convergence.conclude(context, state.origin, new, report, optimality, is_settled=is_settled, is_idle=is_idle)
    return optimality, report


def _next_state(context: Context, state: State, iteration: _Iteration, move: Move, optimality: Optimality) -> State:
    new = move.motion.point
    has_failed = new is state.motion.point
    if has_failed and _solver_is_in_trouble(context, iteration, move.step):
        damping = state.damping * _DAMPING_GROWTH
        faded_gain = state.recent_gain / 2
    else:
        damping = max(state.damping / _DAMPING_FALL, 1.0)
        faded_gain = min(state.recent_gain / 2, _MOST_GAIN_LAG * move.gain)

    milestone = state.milestone
    idle = state.idle + 1
    last_value, least_stationarity = milestone
    worthwhile = _WORTHWHILE * context.tol * max(iteration.unit, min(abs(new.value), optimality.objective_size))
    if new.value < last_value - worthwhile or optimality.stationarity < least_stationarity / 2:
        milestone = (new.value, min(optimality.stationarity, least_stationarity))
        idle = 0

    return State(
        motion=move.motion,
        origin=state.origin,
        recent_gain=max(move.gain, faded_gain, 0.0),
        verdict=optimality,
        failures=state.failures + 1 if has_failed else 0,
        damping=damping,
        milestone=milestone,
        idle=idle,
    )


def _solver_is_in_trouble(context: Context, iteration: _Iteration, step: Step) -> bool:
    """Whether the solver gave no answer, or one that is not feasible, as an exact one would be."""
    return not step.found or not np.isfinite(iteration.merit(context.model.point(step.x)))


def _end_if_stalled(context: Context, state: State, move: Move, report: Report) -> Report:
    """Return the report, with a status of failure if the state after the move shows that the run is stuck."""
    if report.status is not None:
        return report
    keeps_failing = state.failures > _MOST_FAILURES
    if keeps_failing and state.verdict == UNJUDGED:
        return context.solver_error(state.motion.point, move.step)
    if keeps_failing or state.idle > _PATIENCE:
        message = "The point is feasible and has stopped improving, but the optimality conditions do not hold."
        return finish(report, Status.STALLED, message)
    return report
