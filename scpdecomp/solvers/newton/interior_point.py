"""Newton's method on a barrier problem, with a filter line search (Wächter and Biegler, "On the implementation of an
interior-point filter line-search algorithm for large-scale nonlinear programming").

It has no restoration phase. Where it cannot go on it says so, and the caller tries an easier problem.
"""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.newton.problem import Nonlinear, Values
from scpdecomp.solvers.newton.scaling import barrier_gradient, longest, pushed_inside
from scpdecomp.solvers.newton.system import Directions, Iterate, Singular, System, barrier_value, residual

_SHARE, _MARGIN, _ARMIJO = 0.99, 1e-5, 1e-4
_HALVINGS, _CORRECTIONS = 25, 2
# A run is jammed when this many steps in a row add up to less than this length.
_WINDOW, _JAMMED = 8, 0.02
_SPREAD, _ESCAPES = 1e10, 3


class Run(NamedTuple):
    """`system` stands at the solution, and is None if none was found. `factorisations` counts Newton systems."""

    system: System | None
    factorisations: int


def cold_start(problem: Nonlinear, w: Array, mu: float) -> Iterate | None:
    at, e = problem.values(w), problem.equalities
    if not np.isfinite(at.f + at.g.sum()):
        return None
    sizes = (abs(problem.slopes(w, at, np.zeros(len(at.g))).J) @ np.maximum(np.abs(w), 1.0))[e:]
    if not np.isfinite(sizes).all():
        return None
    s = pushed_inside(problem.barrier, -at.g[e:], np.where(sizes > 0, 1e-3 * sizes, 1e-2))
    return Iterate(w, s, np.append(np.zeros(e), -mu * barrier_gradient(problem.barrier, s)))


class _Trial(NamedTuple):
    w: Array
    s: Array
    at: Values
    violation: float
    value: float


class _Search:
    def __init__(self, problem: Nonlinear, point: Iterate, mu: float) -> None:
        self._problem, self._mu = problem, mu
        self.current = self.trial(point.w, point.s)
        size = max(self.current.violation, float(np.abs(self.current.at.g).mean()) if len(point.z) else 0.0, 1.0)
        self._filter, self._small = [(1e4 * size, -math.inf)], 1e-4 * size

    def trial(self, w: Array, s: Array) -> _Trial:
        problem, at = self._problem, self._problem.values(w)
        # Raising a slack to its true value lowers both the violation and the barrier.
        k, e = problem.barrier.scalars, problem.equalities
        s = np.concatenate([np.maximum(s[:k], problem.widening(self._mu)[0][:k] - at.g[e : e + k]), s[k:]])
        violation = float(np.abs(residual(problem, at, s, self._mu)).sum())
        return _Trial(w, s, at, violation, barrier_value(problem, at, w, s, self._mu))

    def along(self, step: Directions, length: float) -> _Trial:
        w = self.current.w.copy()
        w[: len(step.u)] += length * step.u
        return self.trial(w, self.current.s + length * step.s)

    def _accepts(self, new: _Trial, promised: float) -> bool:
        old = self.current
        value = new.value - 1e-13 * abs(old.value)
        if not math.isfinite(new.value + new.violation) or any(
            new.violation >= v and value >= f for v, f in self._filter
        ):
            return False
        if old.violation <= self._small and promised / self._mu > old.violation / self._small:
            return value <= old.value - _ARMIJO * promised
        corner = (1 - _MARGIN) * old.violation, old.value - _MARGIN * self._mu * old.violation / self._small
        if new.violation > corner[0] and value > corner[1]:
            return False
        self._filter.append(corner)
        return True

    def find(self, system: System, step: Directions, is_short: bool) -> tuple[Directions, float]:
        """Move `current`, and return the step with its length, which is zero if none will do."""
        problem, old = self._problem, self.current
        length = longest(problem.barrier, old.s, step.s, _SHARE)
        descent = -float(system.pull @ step.u + self._mu * system.centring @ step.s)
        for halving in range(_HALVINGS):
            new = self.along(step, length)
            if self._accepts(new, length * descent) or (is_short and math.isfinite(new.value + new.violation)):
                self.current = new
                return step, length
            missed, part = system.residuals[1], length
            for _ in range(_CORRECTIONS * (halving == 0 and old.violation <= new.violation < math.inf)):
                missed = part * missed + residual(problem, new.at, new.s, self._mu)
                corrected = system.step(missed)
                part = longest(problem.barrier, old.s, corrected.s, _SHARE)
                if self._accepts(new := self.along(corrected, part), length * descent):
                    self.current = new
                    return corrected, part
            length /= 2
        return step, 0.0


def centre(problem: Nonlinear, point: Iterate, mu: float, tolerance: float, most: int) -> Run:
    """Solve the barrier problem until Newton's step is shorter than the tolerance at a local minimum."""
    search, z, e, k = _Search(problem, point, mu), point.z, problem.equalities, problem.barrier.scalars
    last, lengths, escapes, before = 0.0, [1.0], 0, math.inf
    for count in range(1, most + 1):
        w, s, at, violation, value = search.current
        if not math.isfinite(violation + value):
            break
        try:
            system = System(problem, Iterate(w, s, z), at, mu, last)
            step, last = system.step(), system.shift or last
            size = system.length(step)
        except (Singular, np.linalg.LinAlgError):
            break
        if not math.isfinite(size):
            break
        # Rounding ends the fall of short steps.
        if size <= tolerance or 0.1 > size > 0.9 * before:
            escape = system.downhill() if system.shift and escapes < _ESCAPES else None
            if escape is None:
                return Run(system, count)
            moved = search.along(escape, longest(problem.barrier, s, escape.s, 0.5))
            search, escapes, before = _Search(problem, Iterate(moved.w, moved.s, z), mu), escapes + 1, math.inf
            continue
        before = math.inf if system.shift else size
        step, length = search.find(system, step, size < 0.1 and not system.shift)
        # A shifted system can give a step of any size, of which little is taken.
        lengths.append(max(length, min(length * size, 1.0) * bool(system.shift)))
        if not length or sum(lengths[-_WINDOW:]) < _JAMMED or largest(search.current.w) > 1e30:
            break
        dual = longest(problem.barrier, z[e:], step.z[e:], _SHARE, dual=True)
        z, central = z + np.repeat([length, dual], [e, len(s)]) * step.z, mu / search.current.s[:k]
        z[e : e + k] = np.clip(z[e : e + k], central / _SPREAD, central * _SPREAD)
    return Run(None, count)


def follow(problem: Nonlinear, w: Array, mu: float, least: float, tolerance: float, most: int) -> Run:
    """Solve from a cold start, with a barrier parameter that falls from `mu` to `least`."""
    point, factor, total = cold_start(problem, w, mu), 0.1, 0
    while point is not None:
        system, count = centre(problem, point, mu, tolerance if mu <= least else 0.5, most)
        total += count
        if system is None or mu <= least:
            return Run(system, total)
        factor = max(factor**1.5, 1e-3) if count <= 3 else 0.1
        point, mu = system.point, max(factor * mu, least)
    return Run(None, total)
