"""The stopping test that all sequential methods share, in place of the test on the step's length in their sources.

A short step can come from a small trust region or a conservative model, far from a solution. So a method claims
optimality only at a feasible point where the residuals of subproblem/optimality.py are within the tolerance, and its
steps have settled.

The residuals are relative to how much the objective varies around the start. An objective that ends up tiny beside
that, as in a good least-squares fit, would pass with few correct digits. It is judged beside its own value, for as
long as steps can still resolve it.
"""

import math

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.context import UNJUDGED, Context, Optimality, Origin, finish
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.verdict import Claim, objective_size
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.optimality import Residuals, residuals

# An objective is tiny below this share of its variation.
TINY = 1e-2
# A tiny objective is resolved down to this share of its variation.
_DEEPEST = 1e-6
# Below this share of its variation, an objective is zero but for rounding.
ZERO = 1e-17
# The gap is relative to at least this share of the objective's terms, which may cancel in its value.
_GAP_SHARE_OF_TERMS = 1e-3
# A solver sees the objective in units of at least this share of its terms, so that its data stay moderate.
_UNIT_SHARE_OF_TERMS = 1e-2

# Iterates have diverged when they have grown to this multiple of the start and the data, while the objective fell.
_DIVERGED_GROWTH = 1e10
# An objective that has fallen by this multiple of its variation is about to overflow.
_OVERFLOWING_FALL = 1e100
# Such a fall shows divergence already at this growth of the iterates.
_OVERFLOWING_GROWTH = 10
# A distant minimum shows itself by a higher objective at this multiple of the point.
_FURTHER_OUT = 10

_OPTIMAL = "The optimality conditions hold."


def objective_floor(origin: Origin, point: Point, last: Optimality = UNJUDGED) -> float:
    """Return the least size against which the objective is judged: one, unless the objective varies by less."""
    return min(last.floor, max(origin.scaling.objective, abs(point.value - origin.value)))


def objective_unit(origin: Origin, point: Point, last: Optimality) -> float:
    """Return the unit in which the next subproblem states its objective."""
    return max(objective_floor(origin, point, last), _UNIT_SHARE_OF_TERMS * last.objective_size)


def resolved_size(context: Context, value: float, variation: float) -> float:
    """Return the size of the objective's value, as far down as it is resolved."""
    if not context.resolves_zero:
        return variation
    model = context.model
    return objective_size(value, model.numbers.offset, _DEEPEST * variation, model.units.objective)


def measure(
    context: Context,
    origin: Origin,
    point: Point,
    step: Step,
    jacobian: Array | None = None,
    correction: Array | float = 0.0,
) -> Optimality:
    """Measure the optimality conditions at a point, with a step's multipliers.

    `jacobian` may stand in for the true one, if `correction` is what it leaves out of the Lagrangian's gradient.
    """
    scale = origin.scaling.variables(context.model, point.x)
    found = residuals(context.model, point, step, scale, 1.0, jacobian, correction)
    terms = found.objective_size
    variation = objective_floor(origin, point)

    # Both floors equal the variation unless the objective is tiny.
    tiny_floor = resolved_size(context, point.value, variation) / TINY
    gradient_floor = min(variation, max(tiny_floor, terms))
    gap_floor = min(variation, max(tiny_floor, TINY * terms))

    size = _size_for_gap(point, terms, gap_floor)
    stationarity = _stationarity(found, gradient_floor, size)
    if gap_floor == variation:
        loose = stationarity
        floor = 1.0
    else:
        loose = _stationarity(found, variation, _size_for_gap(point, terms, variation))
        floor = gap_floor
    return Optimality(stationarity, objective_size=terms, loose=loose, floor=floor, size=size, bound=found.bound)


def _size_for_gap(point: Point, terms: float, floor: float) -> float:
    return max(floor, _GAP_SHARE_OF_TERMS * terms, min(abs(point.value), terms))


def _stationarity(found: Residuals, gradient_floor: float, size: float) -> float:
    worst = np.maximum(found.gradient(gradient_floor), abs(found.gap) / size)
    return float(worst) if math.isfinite(worst) else math.inf


def stationarity_of_violation(context: Context, origin: Origin, point: Point, step: Step, penalties: Array) -> float:
    """Return how far a point is from a stationary point of its penalised violation. `step` minimises that alone."""
    model = context.model
    total = float(penalties @ np.maximum(point.excess[model.elastic], 0))
    unit = min(total, largest(penalties * origin.scaling.constraints))
    if unit <= 0:
        return math.inf
    found = residuals(model, point, step, origin.scaling.variables(model, point.x), 0.0)
    return max(found.gradient(unit), abs(total + found.gap) / unit)


def has_settled(context: Context, origin: Origin, old: Point, new: Point, at_old: Optimality) -> bool:
    """Whether the step from `old` to `new` was short, or the optimality conditions held before it too.

    The conditions can hold once while Newton-like steps still gain digits.
    """
    length = largest((new.x - old.x) / origin.scaling.variables(context.model, old.x))
    return at_old.loose <= context.tol or length <= math.sqrt(context.tol)


def conclude(
    context: Context,
    origin: Origin,
    point: Point,
    report: Report,
    optimality: Optimality,
    *,
    is_settled: bool,
    is_idle: bool,
) -> None:
    """Put a claim into the point's report if the run has converged or diverged.

    `is_settled` says that the steps are now short, and `is_idle` that they can resolve a tiny objective no further.
    """
    if report.feasible and is_settled:
        if optimality.stationarity <= context.tol:
            claim_optimal(report, optimality.size, context.tol, _OPTIMAL)
            return
        variation = objective_floor(origin, point)
        is_zero = abs(point.value - context.model.numbers.offset) <= ZERO * variation
        if optimality.loose <= context.tol and (is_idle or is_zero):
            report.stationarity = optimality.loose
            claim_optimal(report, max(optimality.size, variation), context.tol, _OPTIMAL)
            return
    if _has_diverged(context, origin, point):
        finish(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")


def _has_diverged(context: Context, origin: Origin, point: Point) -> bool:
    """Whether the point is feasible, far out with no bound ahead, and on a slope that goes on falling."""
    model = context.model
    lower, upper = model.bounds()
    has_no_bound_ahead = np.where(point.x > 0, upper, -lower) == np.inf
    growth = largest(point.x[has_no_bound_ahead]) / origin.size

    variation = origin.scaling.objective
    is_far_out = growth > _DIVERGED_GROWTH and point.value < origin.value - variation
    overflowing_value = origin.value - _OVERFLOWING_FALL * max(variation, 1.0)
    is_overflowing = growth > _OVERFLOWING_GROWTH and point.value < overflowing_value
    if not (is_far_out or is_overflowing):
        return False

    further_out = model.point(model.clip(_FURTHER_OUT * point.x))
    if further_out.value > point.value + 1:
        return False
    allowed = context.feasibility * np.maximum(1, model.magnitudes(point))
    return bool((point.excess <= allowed).all())
