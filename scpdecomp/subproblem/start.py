"""Finds a first point: inside the convex constraints and the functions' domains."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.relaxation import Relaxation
from scpdecomp.subproblem.variation import typical_sizes

# A symmetric matrix is drawn as I plus noise of about this norm, so that it is definite.
_MATRIX_NOISE = 0.1
# A box this much wider than the draw is there to keep values finite, and says nothing about where they lie.
_UNINFORMATIVE_BOX = 1e3
# Beside the squared distance moved, this reward is high enough to win the full margins where they fit.
_MARGIN_REWARD = 1e2
# A projection that moves less than this share of the variables' sizes shows only the solver's error.
_NEGLIGIBLE_MOVE = 1e-6
# A given start that misses the convex constraints by less than this share of the tolerance is not projected.
_NEGLIGIBLE_VIOLATION = 1e-2
# Variables with a value of the user's move this much less readily than drawn ones.
_GIVEN_WEIGHT = 1e4
# How many points are tried before the functions count as defined nowhere.
_DRAWS = 60
# The widest spread of a draw grows tenfold over this many draws, in case the domain lies far out.
_DRAWS_PER_DECADE = 20
# A complete start is first disturbed by this share of a draw, to stay near what the user gave.
_FIRST_DISTURBANCE = 1e-3
# The disturbance grows by this factor with each draw, and reaches a draw's size when the given values are given up.
_DISTURBANCE_GROWTH = 1.3


class NoStart(ModelError):
    """The functions are not defined at any point that was tried."""


class Start(NamedTuple):
    """A usable point if `failure` is None. Otherwise `failure` is the projection that found no point."""

    point: Point
    failure: Step | None = None


def draw(model: Model, rng: np.random.Generator, spread: float = 1.0) -> Array:
    """Draw a point: uniform between two bounds, near one bound or zero, and near I for a symmetric matrix."""
    lower, upper = model.bounds()
    typical = typical_sizes(model)
    x = spread * typical * rng.standard_normal(model.n)
    uniform = rng.uniform(size=model.n)
    for index in model.leaves.x.symmetric():
        x[index[index >= 0]] *= _MATRIX_NOISE / len(index) / max(spread, 1.0)
        x[index.diagonal()] += 1.0

    # An entry beyond a bound goes to the right side of it.
    x = np.where(x < lower, lower + np.abs(x), np.where(x > upper, upper - np.abs(x), x))

    width = upper - lower
    is_narrow = width <= _UNINFORMATIVE_BOX * spread * typical
    is_still_outside = (x < lower) | (x > upper)
    is_uniform = (is_narrow | is_still_outside) & np.isfinite(width)
    return np.where(is_uniform, lower + uniform * width, x)


def project(
    model: Model, x: Array, weights: Array | float, solver: Solver, inside: bool, held: Array | None = None
) -> Step:
    """Return the nearest point of the convex relaxation; with `inside`, one away from its boundary.

    `weights` weigh the variables in the distance, and `held` masks those that may not move.
    """
    relaxation = Relaxation(model, x, solver, inside, held)
    step = relaxation.solve(weights, _MARGIN_REWARD)
    if not step.found:
        return _any_point(model, relaxation)
    has_moved_inside = inside and largest((step.x - x) / typical_sizes(model)) > _NEGLIGIBLE_MOVE
    if not has_moved_inside:
        return step

    # The search for a Lyapunov matrix relies on the full margins, so there they are kept if they fit.
    if model.needs_margins and not relaxation.is_cramped(step):
        return step
    # In a small set the margins leave only the centre, which is the same for every draw and often stationary.
    nearest = relaxation.solve(weights)
    if nearest.found:
        return step._replace(x=(step.x + nearest.x) / 2)
    return step


def _any_point(model: Model, relaxation: Relaxation) -> Step:
    """Solve without the distance, and then without the objective: a huge one looks like infeasibility to a solver."""
    step = relaxation.solve(weights=0.0)
    if step.found:
        return step
    without_objective = relaxation.solve(weights=0.0, objective_cones=False)
    if without_objective.found and np.isfinite(model.point(without_objective.x).value):
        return without_objective
    return step


def find_start(
    model: Model, given: Array, rng: np.random.Generator, solver: Solver, tol: float, inside: bool, spread: float
) -> Start:
    """Complete the given values, which hold NaN where there is none, and move them as little as needed.

    With `inside`, even a complete start is moved away from the boundary of the convex constraints.
    Raise `NoStart` if the functions are not defined at any point that is tried.
    """
    for function in model.outside:
        function.error = None
    missing = np.isnan(given)
    point = model.point(np.where(missing, draw(model, rng, spread), given))

    start = None
    if not missing.any() and not inside:
        start = _from_complete_values(model, given, point, solver, tol)
    elif missing.any() and not missing.all():
        start = _from_partial_values(model, given, point, solver)
    if start is None:
        start = _search(model, given, point, rng, solver)
    return start


def _from_complete_values(model: Model, given: Array, point: Point, solver: Solver, tol: float) -> Start | None:
    """Take the user's point, or its projection on the convex constraints. Return None if neither is usable."""
    if model.outside and not model.usable(point):
        # An external function has no known domain to move into.
        is_usable_within_bounds = model.usable(model.point(model.clip(given)))
        if not is_usable_within_bounds and not model.marking.domain:
            raise _no_start(model, point, "is not finite and differentiable at the start")

    convex_violation = np.delete(point.excess, model.elastic).max(initial=0.0)
    if convex_violation <= _NEGLIGIBLE_VIOLATION * tol and model.usable(point):
        return Start(point)

    step = project(model, given, 1.0, solver, inside=False)
    if step.outcome is Outcome.INFEASIBLE:
        return Start(point, step)
    # A point that was outside a domain lands on its boundary, where slopes may be all but infinite.
    if not step.found or not model.usable(point):
        return None
    projected = model.point(step.x)
    return Start(projected) if model.usable(projected) else None


def _from_partial_values(model: Model, given: Array, point: Point, solver: Solver) -> Start | None:
    """Keep the user's values exactly as they are. Return None if the other variables cannot make up for them."""
    missing = np.isnan(given)
    step = project(model, point.x, 1.0, solver, inside=True, held=~missing)
    if not step.found:
        return None
    completed = model.point(np.where(missing, step.x, given))
    return Start(completed) if model.usable(completed) else None


def _search(model: Model, given: Array, point: Point, rng: np.random.Generator, solver: Solver) -> Start:
    """Project the point, and then ever wider draws, until the functions are defined at the result."""
    missing = np.isnan(given)
    is_complete = not missing.any()
    weights = np.where(missing, 1.0, 1.0 if is_complete else _GIVEN_WEIGHT)
    x = point.x
    for attempt in range(_DRAWS):
        step = project(model, x, weights, solver, inside=True)
        if not step.found:
            return Start(point, step)
        point = model.point(step.x)
        if model.usable(point):
            return Start(point)

        decades = rng.uniform(-1, 1 + attempt / _DRAWS_PER_DECADE)
        x = draw(model, rng, spread=10.0**decades)
        # The first half of the draws stays with the user's values.
        if attempt < _DRAWS // 2:
            disturbance = _FIRST_DISTURBANCE * _DISTURBANCE_GROWTH**attempt if is_complete else 0
            x = np.where(missing, x, given + disturbance * x)
    raise _no_start(model, point, "has no point where it is finite and differentiable, among those tried")


def _no_start(model: Model, point: Point, fault: str) -> NoStart:
    """Return the error that names the expression at fault, and the exception of an external function if any."""
    failed = next((function for function in model.outside if function.error is not None), None)
    cause = "" if failed is None else f" {failed.name} raised {failed.error!r}."
    culprit = _undefined_expression(model, point)
    error = NoStart(f"{culprit} {fault}.{cause} Give the variables a starting value inside its domain.")
    error.__cause__ = None if failed is None else failed.error
    return error


def _undefined_expression(model: Model, point: Point) -> str:
    """Name the first mark whose value or derivative is not finite, or else the objective or a constraint."""
    is_undefined = ~np.isfinite(point.y)
    if not is_undefined.any():
        undefined_entries = ~np.isfinite(model.jacobian(point))
        is_undefined[model.marks.jacobian_pattern.rows[undefined_entries]] = True
    if is_undefined.any():
        site_number = np.searchsorted(model.site_starts, is_undefined.argmax(), "right") - 1
        return describe(model.sites[site_number].expr)
    if not np.isfinite(point.value):
        return "the objective"
    owner = model.measure.owner[np.argmin(np.isfinite(point.excess))]
    return describe(model.constraints[owner].source)
