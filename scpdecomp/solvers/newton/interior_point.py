"""Newton's method on a barrier problem, with a filter line search (Wächter and Biegler, "On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming").

It has no restoration phase. Where it cannot go on it says so, and the caller tries an easier problem.
"""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.newton.line_search import BOUNDARY_SHARE, FilterSearch
from scpdecomp.solvers.newton.problem import Nonlinear
from scpdecomp.solvers.newton.scaling import barrier_gradient, longest, pushed_inside
from scpdecomp.solvers.newton.system import Iterate, Singular, System

# Step lengths below are in the barrier's norm, that of `System.length`.
_SHORT_STEP = 0.1  # A shorter step is in the range where Newton's method converges fast.
_STAGNATION = 0.9  # A short step that keeps this share of the previous one's length has met rounding.
_JAM_WINDOW = 8  # A run is jammed when this many steps in a row make too little progress.
_JAM_PROGRESS = 0.02  # The share of a full step that they must add up to.
_DIVERGED = 1e30  # A larger variable means that the problem is unbounded.
_MULTIPLIER_SPREAD = (
    1e10  # A scalar multiplier stays within this factor of mu / s, so the Hessian stays near the primal one.
)
_MAX_ESCAPES = 3  # Bounds the restarts from saddle points.
_ESCAPE_SHARE = 0.5  # The share of the way to the boundary that a move off a saddle point may go.

_START_MARGIN = 1e-3  # A first slack is at least this share of the size of its row's terms.
_EMPTY_ROW_MARGIN = 1e-2  # The least first slack of a row that has no slope.

_PATH_TOLERANCE = 0.5  # Barrier problems before the last are solved only this roughly.
_MU_FACTOR = 0.1  # What mu usually falls by.
_EASY_STEPS = 3  # After a barrier problem that took no more steps, mu falls faster.
_ACCELERATION = 1.5  # The power to which the factor is then raised.
_MIN_MU_FACTOR = 1e-3  # Keeps the next barrier problem within reach.


class Run(NamedTuple):
    """The result of the method: the system at the solution or None, and the number of Newton systems factorised."""

    system: System | None
    factorisations: int


def cold_start(problem: Nonlinear, w: Array, mu: float) -> Iterate | None:
    """Return an iterate at w with interior slacks and central multipliers, or None where the problem is undefined."""
    values = problem.values(w)
    if not np.isfinite(values.f + values.g.sum()):
        return None
    equalities = problem.equalities
    J = problem.slopes(w, values, np.zeros(len(values.g))).J
    sizes = (abs(J) @ np.maximum(np.abs(w), 1.0))[equalities:]
    if not np.isfinite(sizes).all():
        return None
    margins = np.where(sizes > 0, _START_MARGIN * sizes, _EMPTY_ROW_MARGIN)
    s = pushed_inside(problem.barrier, -values.g[equalities:], margins)
    z = np.append(np.zeros(equalities), -mu * barrier_gradient(problem.barrier, s))
    return Iterate(w, s, z)


def centre(problem: Nonlinear, point: Iterate, mu: float, tolerance: float, most: int) -> Run:
    """Solve the barrier problem until Newton's step is shorter than the tolerance at a local minimum.

    It takes at most `most` steps.
    """
    search = FilterSearch(problem, point, mu)
    z = point.z
    last_shift = 0.0
    previous_size = math.inf
    progress = [1.0]
    escapes = 0
    for count in range(1, most + 1):
        current = search.current
        if not current.is_finite:
            break
        try:
            system = System(problem, Iterate(current.w, current.s, z), current.values, mu, last_shift)
            step = system.step()
            size = system.length(step)
        except (Singular, np.linalg.LinAlgError):
            break
        if not math.isfinite(size):
            break
        is_shifted = bool(system.shift)
        if is_shifted:
            last_shift = system.shift

        is_short = size < _SHORT_STEP
        has_stagnated = is_short and size > _STAGNATION * previous_size
        if size <= tolerance or has_stagnated:
            # A Hessian that needed a shift suggests a saddle point.
            escape = system.negative_curvature() if is_shifted and escapes < _MAX_ESCAPES else None
            if escape is None:
                return Run(system, count)
            moved = search.along(escape, longest(problem.barrier, current.s, escape.s, _ESCAPE_SHARE))
            search = FilterSearch(problem, Iterate(moved.w, moved.s, z), mu)
            escapes += 1
            previous_size = math.inf
            continue

        previous_size = math.inf if is_shifted else size
        step, length = search.advance(system, step, trusted=is_short and not is_shifted)
        # A shifted system can give a step of any size, of which little is taken.
        progress.append(max(length, min(length * size, 1.0)) if is_shifted else length)
        is_jammed = sum(progress[-_JAM_WINDOW:]) < _JAM_PROGRESS
        if not length or is_jammed or largest(search.current.w) > _DIVERGED:
            break
        z = _moved_multipliers(problem, z, step.z, length, search.current.s, mu)
    return Run(None, count)


def _moved_multipliers(problem: Nonlinear, z: Array, dz: Array, primal_length: float, s: Array, mu: float) -> Array:
    """Return the multipliers after a step that led to the slacks s. Those of equalities take the primal length."""
    equalities = problem.equalities
    scalars = problem.barrier.scalars
    dual_length = longest(problem.barrier, z[equalities:], dz[equalities:], BOUNDARY_SHARE, dual=True)
    z = z + np.repeat([primal_length, dual_length], [equalities, len(s)]) * dz
    central = mu / s[:scalars]
    rows = slice(equalities, equalities + scalars)
    z[rows] = np.clip(z[rows], central / _MULTIPLIER_SPREAD, central * _MULTIPLIER_SPREAD)
    return z


def follow(problem: Nonlinear, w: Array, mu: float, least: float, tolerance: float, most: int) -> Run:
    """Solve from a cold start, with a barrier parameter that falls from `mu` to `least`.

    Each barrier problem gets at most `most` steps.
    """
    point = cold_start(problem, w, mu)
    if point is None:
        return Run(None, 0)
    factor = _MU_FACTOR
    total = 0
    while True:
        is_last = mu <= least
        system, count = centre(problem, point, mu, tolerance if is_last else _PATH_TOLERANCE, most)
        total += count
        if system is None or is_last:
            return Run(system, total)
        factor = max(factor**_ACCELERATION, _MIN_MU_FACTOR) if count <= _EASY_STEPS else _MU_FACTOR
        mu = max(factor * mu, least)
        point = system.point
