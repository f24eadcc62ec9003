"""Finds a first point: inside the convex constraints and the functions' domains."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.convex_model import Part, Step, Subproblem
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Fixed, FreeMarks, Margins
from scpdecomp.subproblem.variation import typical_sizes

_DRAWS = 60
_ACCURACY = 1e-8
# Variables with a value of the user's move this much less readily than drawn ones.
_GIVEN_WEIGHT = 1e4
_MARGIN_REWARD = 1e2
# The distances that a start tries to keep inside matrix inequalities, and inside other constraints.
_MATRIX_MARGIN = 1.0
_OTHER_MARGIN = 1e-2
# A margin below this share of that distance shows that the set has no room for it.
_FULL_MARGIN = 0.99
# A projection that moves less than this share of the variables' sizes shows only the solver's error.
_STILL = 1e-6


class NoStart(ModelError):
    """The functions are not defined at any point that was tried."""


class Start(NamedTuple):
    """A usable point if `failure` is None. Otherwise the subproblem that showed or hid why there is none."""

    point: Point
    failure: Step | None = None


def draw(model: Model, rng: np.random.Generator, spread: float = 1.0) -> Array:
    """Draw a point: uniform between two bounds, near one bound or zero, and near I for a symmetric matrix."""
    lower, upper = model.bounds()
    typical = typical_sizes(model)
    x, uniform = spread * typical * rng.standard_normal(model.n), rng.uniform(size=model.n)
    for index in model.leaves.x.symmetric():
        x[index[index >= 0]] *= 0.1 / len(index) / max(spread, 1.0)
        x[index.diagonal()] += 1.0
    x = np.where(x < lower, lower + np.abs(x), np.where(x > upper, upper - np.abs(x), x))
    # A box far wider than the draw is there to keep values finite, and says nothing about where they lie.
    boxed = (upper - lower <= 1e3 * spread * typical) | (x < lower) | (x > upper)
    return np.where(boxed & np.isfinite(upper - lower), lower + uniform * (upper - lower), x)


def project(
    model: Model, x: Array, weights: Array | float, solver: Solver, inside: bool, held: Array | None = None
) -> Step:
    """Return the nearest point of the convex relaxation; with `inside`, one away from its boundary.

    `held` masks variables that may not move.
    """
    point = model.point(x)
    fixed = np.flatnonzero([] if held is None else held)
    y = np.where(model.inexact, 0.0, point.y)
    exact_rows = ~model.inexact[model.marks.jacobian_pattern.rows]
    jacobian = np.where(exact_rows, model.jacobian(point), 0.0) if exact_rows.any() else np.zeros(len(exact_rows))

    def relaxation(objective: bool) -> tuple[Subproblem, Margins]:
        key = ("relaxation", inside, objective, fixed.tobytes())
        if key not in model.cache:
            parts: list[Part] = [FreeMarks(objective), Fixed(fixed)]
            margins = Margins(_MATRIX_MARGIN, _OTHER_MARGIN)
            model.cache[key] = Subproblem(model, [*parts, margins] if inside else parts), margins
        return model.cache[key]

    def solve(objective: bool, reward: float, prox: Array | float) -> Step:
        scale = typical_sizes(model)
        return relaxation(objective)[0].solve(
            point,
            [None, None, reward],
            solver,
            _ACCURACY,
            scale=scale,
            cost=0.0,
            prox=prox / scale**2,
            y=y,
            jacobian=jacobian,
        )

    step = solve(True, _MARGIN_REWARD, weights)
    if step.found and inside and largest((step.x - x) / typical_sizes(model)) > _STILL:
        # In a small set the margins leave only the centre, which is the same for every draw and often stationary.
        is_cramped = (relaxation(True)[1].shares(step.v) < _FULL_MARGIN).any()
        # The search for a Lyapunov matrix relies on the full margins, so there they are kept if they fit.
        if (is_cramped or not model.needs_margins) and (nearest := solve(True, 0.0, weights)).found:
            return step._replace(x=(step.x + nearest.x) / 2)
    if not step.found:
        # A huge distance or objective looks like infeasibility to a solver, so ask again without them.
        step = solve(True, 0.0, 0.0)
    if not step.found and (plain := solve(False, 0.0, 0.0)).found and np.isfinite(model.point(plain.x).value):
        return plain
    return step


def find_start(
    model: Model, given: Array, rng: np.random.Generator, solver: Solver, tol: float, inside: bool, spread: float
) -> Start:
    """Complete the given values, which hold NaN where there is none, and move them as little as needed.

    With `inside`, even a complete start is moved away from the boundary of the convex constraints.
    """
    for function in model.outside:
        function.error = None
    missing = np.isnan(given)
    weights = np.where(missing, 1.0, _GIVEN_WEIGHT if missing.any() else 1.0)
    point = model.point(np.where(missing, draw(model, rng, spread), given))
    if not (missing.any() or inside):
        # An external function has no known domain to move into.
        if (
            model.outside
            and not model.usable(point)
            and not model.usable(model.point(model.clip(given)))
            and not model.marking.domain
        ):
            raise _no_start(model, point, "is not finite and differentiable at the start")
        if np.delete(point.excess, model.elastic).max(initial=0.0) <= 1e-2 * tol and model.usable(point):
            return Start(point)
        step = project(model, given, 1.0, solver, inside=False)
        if step.outcome is Outcome.INFEASIBLE:
            return Start(point, step)
        # A point that was outside a domain lands on its boundary, where slopes may be all but infinite.
        if step.found and model.usable(point) and model.usable(moved := model.point(step.x)):
            return Start(moved)
    x = point.x
    if missing.any() and not missing.all():
        # The user's values stay exactly as they are, if the others can make up for them.
        step = project(model, x, 1.0, solver, inside=True, held=~missing)
        if step.found and model.usable(completed := model.point(np.where(missing, step.x, given))):
            return Start(completed)
    for attempt in range(_DRAWS):
        step = project(model, x, weights, solver, inside=True)
        if not step.found:
            return Start(point, step)
        point = model.point(step.x)
        if model.usable(point):
            return Start(point)
        x = draw(model, rng, spread=10.0 ** rng.uniform(-1, 1 + attempt / 20))
        if attempt < _DRAWS // 2:
            x = np.where(missing, x, given + (0 if missing.any() else 1e-3 * 1.3**attempt) * x)
    raise _no_start(model, point, "has no point where it is finite and differentiable, among those tried")


def _no_start(model: Model, point: Point, fault: str) -> NoStart:
    failed = next((function for function in model.outside if function.error is not None), None)
    cause = "" if failed is None else f" {failed.name} raised {failed.error!r}."
    error = NoStart(f"{_culprit(model, point)} {fault}.{cause} Give the variables a starting value inside its domain.")
    error.__cause__ = None if failed is None else failed.error
    return error


def _culprit(model: Model, point: Point) -> str:
    bad = ~np.isfinite(point.y)
    if not bad.any():
        bad[model.marks.jacobian_pattern.rows[~np.isfinite(model.jacobian(point))]] = True
    if bad.any():
        return describe(model.sites[np.searchsorted(model.site_starts, bad.argmax(), "right") - 1].expr)
    if not np.isfinite(point.value):
        return "the objective"
    return describe(model.constraints[model.measure.owner[np.argmin(np.isfinite(point.excess))]].source)
