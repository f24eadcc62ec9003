"""Feasible integer points from the hulls' solutions. They give the value, and never the bound.

Where blocks only share variables, a candidate for those is tried in every block. Otherwise, and to improve continuous
variables, the integer variables on which a block's recent points agree are fixed, and the rest is searched briefly.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.consensus.central import solve_together
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.units import Unit, at_home
from scpdecomp.subproblem.blocks.stacking import stack

_ROUNDS, _NODES, _MOST_ENTRIES, _MOST_FREE = 30, 200, 2_000_000, 1000
# Quantiles, by their distance from the median.
_TAILS = (0.4, 0.25, 0.47, 0.5)


class Incumbent(NamedTuple):
    """`x` has this rank's variables. `tried` holds the candidates so far, and `side` says which quantiles did best."""

    x: Array
    value: float = math.inf
    violation: float = math.inf
    tried: frozenset[bytes] = frozenset()
    side: float = 0.0


class Recovery:
    """`whole` masks the slots that are integer. Every method here is collective."""

    def __init__(self, blocks: CoupledBlocks, units: list[Unit], count: int) -> None:
        self._blocks, whole = blocks, np.zeros(count + 1)
        for unit in units:
            whole[unit.slots[unit.integer[unit.linked]]] = 1
        self.whole = blocks.sum(count, lambda: [whole[:count]]) > 0
        figures = sum(unit.placed.forms.A.size for unit in units), sum(unit.tangent is not None for unit in units)
        self._entries, self._nonlinear = blocks.add(0, 2, lambda: figures)
        self.is_discrete = not blocks.rows and bool(self.whole.all())

    def improved(self, units: list[Unit], best: Incumbent, agreed: Array, thorough: bool) -> Incumbent:
        blocks, side = self._blocks, best.side
        if blocks.rows:
            levels: Sequence[float | None] = ()
        elif self.is_discrete:
            levels = (None,) * (4 if thorough else 1)
        else:
            tails = [0.5 + sign * tail for tail in _TAILS[: 1 + 3 * thorough] for sign in (1, -1) if sign * side >= 0]
            levels = [*tails, *(None,) * (thorough + (not side))]
        for level in levels:
            candidate = self._candidate(units, best, agreed) if level is None else self._quantile(units, level)
            if candidate is None or _key(candidate) in best.tried:
                continue
            best, before = best._replace(tried=best.tried | {_key(candidate)}), best.value
            points = self._fixed(units, candidate if self.is_discrete else self._repaired(units, candidate))
            best = self._taken(units, best, points)
            if best.value < before:
                best = best._replace(side=0.0 if level is None else level - 0.5)
                if points is not None and not self.is_discrete:
                    pins = [np.where(unit.integer, v, np.nan) for unit, v in zip(units, points)]
                    best = self._taken(units, best, self._searched(units, pins))
        if blocks.rows or (thorough and not (self.is_discrete and math.isfinite(best.value))):
            for in_use in (True, False)[: 1 + (thorough or math.isinf(best.value))]:
                best = self._taken(units, best, self._searched(units, [_agreeing(unit, in_use) for unit in units]))
        return best

    def _candidate(self, units: list[Unit], best: Incumbent, agreed: Array) -> Array | None:
        """Return the agreed values rounded off if that is new, and else the nearest new vertex of any block."""
        rounded = np.where(self.whole, np.round(agreed) + 0.0, agreed)
        if _key(rounded) not in best.tried:
            return rounded

        def own() -> list[tuple[float, bytes, Array]]:
            found = []
            for unit in units:
                for values in unit.vertices[:, unit.linked]:
                    candidate = rounded.copy()
                    candidate[unit.slots] = values
                    if _key(candidate) not in best.tried:
                        found.append(
                            (float(unit.metric @ (values - agreed[unit.slots]) ** 2), _key(candidate), candidate)
                        )
            return [min(found, key=lambda one: one[:2])] if found else []

        found = [one for part in self._blocks.gather(own) for one in part]
        return min(found, key=lambda one: one[:2])[2] if found else None

    def _quantile(self, units: list[Unit], level: float) -> Array:
        """Blocks tend to ask for no more than they need, so the mean of their wishes can fail most of them."""

        def own() -> list[tuple[Any, ...]]:
            return [(u.slots, u.vertices[u.shares.argmax(), u.linked], np.full(len(u.slots), u.weight)) for u in units]

        wishes = [wish for part in self._blocks.gather(own) for wish in part]
        slots, values, weights = (np.concatenate(column) for column in zip(*wishes))
        each = np.split(np.argsort(slots, kind="stable"), np.cumsum(np.bincount(slots))[:-1])[: len(self.whole)]
        return np.array([np.quantile(values[at], level, weights=weights[at], method="inverted_cdf") for at in each])

    def _repaired(self, units: list[Unit], candidate: Array) -> Array:
        """Move the continuous values as little as the first block needs."""

        def own() -> list[Array]:
            found = []
            for unit in (unit for unit in units if unit.number == 0):
                values, whole = candidate[unit.slots], self.whole[unit.slots]
                program = stack([unit.placed], len(unit.integer)).scaled(0.0).pulled(unit.linked, values, 1.0)
                answer = self._blocks.engine.solve(
                    program.boxed(unit.linked[whole], values[whole], values[whole]), 1e-3
                )
                if answer.found:
                    found.append(candidate.copy())
                    found[0][unit.slots] = answer.v[unit.linked]
            return found

        return next((one for part in self._blocks.gather(own) for one in part), candidate)

    def _fixed(self, units: list[Unit], candidate: Array) -> list[Array] | None:
        blocks, points = self._blocks, []

        def own() -> list[bool]:
            for unit in units:
                values = candidate[unit.slots]
                inside = ((values >= unit.lower - 1e-7) & (values <= unit.upper + 1e-7)).all()
                if not inside or (v := _best_with(blocks, unit, values)) is None:
                    return [True]
                points.append(v)
            return [False]

        return None if blocks.sum(1, own)[0] else points

    def _searched(self, units: list[Unit], pins: list[Array]) -> list[Array] | None:
        blocks, found = self._blocks, None
        free = blocks.add(0, 1, lambda: [sum(np.isnan(v[unit.integer]).sum() for unit, v in zip(units, pins))])[0]
        if self._entries > _MOST_ENTRIES or free > _MOST_FREE:
            return None
        blocks.each(lambda: [unit.refine(unit.point) for unit in units if unit.tangent])
        least = math.inf
        for _ in range(_ROUNDS):
            answer, points = solve_together(blocks, units, pins, 0.1 * blocks.tol, _NODES)
            if not answer.found:
                break
            value = blocks.add(0, 1, lambda: [sum(u.weight * u.refine(v) for u, v in zip(units, points))])[0]  # noqa: B023
            least, found = (value, points) if value < least else (least, found)
            if not self._nonlinear or least - answer.value <= 0.1 * blocks.tol * blocks.size(least):
                break
        return found

    def _taken(self, units: list[Unit], best: Incumbent, points: list[Array] | None) -> Incumbent:
        """A point counts only as the user's own blocks measure it. The hulls gain it in any case."""
        if points is None:
            return best
        blocks = self._blocks
        for unit, v in zip(units, points):
            unit.add(v)
        if (
            blocks.add(0, 1, lambda: [sum(u.weight * u.objective(v)[0] for u, v in zip(units, points))])[0]
            >= best.value
        ):
            return best
        report = blocks.measure(at_home(blocks, units, points), None)[0]
        return (
            best._replace(x=report.x, value=report.value, violation=report.shown_violation) if report.feasible else best
        )


def _key(candidate: Array) -> bytes:
    return (np.round(candidate, 7) + 0.0).tobytes()


def _agreeing(unit: Unit, in_use: bool) -> Array:
    vertices = unit.vertices[unit.shares > 1e-6] if in_use else unit.vertices
    return np.where(unit.integer & (vertices == vertices[0]).all(axis=0), vertices[0], np.nan)


def _best_with(blocks: CoupledBlocks, unit: Unit, values: Array) -> Array | None:
    """Minimise a unit's objective with its linked variables fixed. A nonlinear one takes rounds of tangents."""
    if not unit.tangent:
        answer = unit.solve(blocks.engine, unit.objective(unit.point)[1], 0.1 * blocks.tol, values)
        return answer.v if answer.found else None
    unit.refine(unit.point)
    least, found = math.inf, None
    for _ in range(_ROUNDS):
        answer = blocks.engine.solve(unit.program().boxed(unit.linked, values, values), 0.1 * blocks.tol)
        if not answer.found:
            break
        value = unit.refine(answer.v[:-1])
        least, found = (value, answer.v[:-1]) if value < least else (least, found)
        if least - answer.value <= 0.1 * blocks.tol * abs(least):
            break
    return found
