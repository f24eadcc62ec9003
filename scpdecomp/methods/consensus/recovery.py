"""Primal heuristics: feasible integer points from the hulls of SDM-GS-ALM. They give the value, and never the bound.

Where blocks only share variables, a candidate for those (`candidates`) is tried in every block. Otherwise, and to
improve continuous variables, the integer variables on which a block's vertices agree are fixed, and the rest of the
whole problem is searched briefly.
"""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.consensus import candidates
from scpdecomp.methods.consensus.central import solve_together
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.migration import assemble_x
from scpdecomp.structure.coupled.subproblems import Subproblem

_GAP_OVER_TOL = 0.1  # The heuristics' error should be small beside the duality gap that is asked for.
_MOST_CUT_ROUNDS = 30  # Rounds of tangents to a nonlinear objective. Later ones gain little.
_BOUND_TOLERANCE = 1e-7  # By how much a candidate may miss a block's bounds: the solver's tolerance.
_IN_USE = 1e-6  # A vertex with a smaller coefficient has it from the ridge or from rounding.

# Limits that keep the search of the whole problem brief.
_MOST_NODES = 200
_MOST_ENTRIES = 2_000_000
_MOST_FREE_INTEGERS = 1000

# Quantiles to try, by their distance from the median. Only a thorough call goes beyond the first.
_TAILS = (0.4, 0.25, 0.47, 0.5)
_THOROUGH_NEAREST = 4  # The candidates of a thorough call when all shared variables are integer. Others try one.


class Incumbent(NamedTuple):
    """The best feasible point so far, of which `x` is this rank's part.

    `tried` has the keys of all candidates so far. `side` is the last successful quantile's level less one half, or
    zero if the last success was no quantile.
    """

    x: Array
    value: float = math.inf
    violation: float = math.inf
    tried: frozenset[bytes] = frozenset()
    side: float = 0.0


class Recovery:
    """The heuristics for one problem. Every method here is collective.

    `is_discrete` says that only shared integer variables tie the blocks together.
    """

    def __init__(self, blocks: CoupledBlocks, subproblems: list[Subproblem], slot_count: int) -> None:
        self._blocks = blocks
        # Private variables have the slot -1, and land in a spare last entry.
        integer_slots = np.zeros(slot_count + 1)
        for sub in subproblems:
            integer_slots[sub.slots[sub.integer[sub.linked]]] = 1
        self._is_integer = blocks.sum(slot_count, lambda: [integer_slots[:slot_count]]) > 0

        entries = sum(sub.placed.forms.A.size for sub in subproblems)
        nonlinear_count = sum(not sub.is_linear for sub in subproblems)
        self._entries, self._nonlinear_count = blocks.add(0, 2, lambda: (entries, nonlinear_count))
        self.is_discrete = not blocks.rows and bool(self._is_integer.all())

    def improve(self, subproblems: list[Subproblem], best: Incumbent, z: Array, thorough: bool) -> Incumbent:
        """Look for a better point, given the agreed value z of each slot. The last call of a run is `thorough`."""
        if self._blocks.rows:
            return self._search_near_hulls(subproblems, best, thorough)

        for level in self._candidate_levels(best.side, thorough):
            best = self._try_candidate(subproblems, best, z, level)
        candidates_suffice = self.is_discrete and math.isfinite(best.value)
        if thorough and not candidates_suffice:
            best = self._search_near_hulls(subproblems, best, thorough)
        return best

    def _candidate_levels(self, side: float, thorough: bool) -> list[float | None]:
        """List the candidates to try: a quantile's level, or None for the nearest untried point."""
        if self.is_discrete:
            return [None] * (_THOROUGH_NEAREST if thorough else 1)
        tails = _TAILS if thorough else _TAILS[:1]
        levels: list[float | None] = [0.5 + sign * tail for tail in tails for sign in (1, -1) if sign * side >= 0]
        if not side:
            levels.append(None)
        if thorough:
            levels.append(None)
        return levels

    def _try_candidate(
        self, subproblems: list[Subproblem], best: Incumbent, z: Array, level: float | None
    ) -> Incumbent:
        blocks = self._blocks
        if level is None:
            candidate = candidates.nearest_untried(blocks, subproblems, z, self._is_integer, best.tried)
        else:
            candidate = candidates.quantile(blocks, subproblems, len(self._is_integer), level)
        if candidate is None or candidates.key_of(candidate) in best.tried:
            return best
        best = best._replace(tried=best.tried | {candidates.key_of(candidate)})

        if not self.is_discrete:
            candidate = candidates.repaired(blocks, subproblems, candidate, self._is_integer)
        points = self._solve_at_candidate(subproblems, candidate)
        new = self._keep_if_better(subproblems, best, points)
        if points is None or not new.value < best.value:
            return new

        new = new._replace(side=0.0 if level is None else level - 0.5)
        if self.is_discrete:
            return new
        # With these integers fixed, the continuous shared variables can be optimised.
        fixed = [np.where(sub.integer, v, np.nan) for sub, v in zip(subproblems, points)]
        return self._keep_if_better(subproblems, new, self._search(subproblems, fixed))

    def _solve_at_candidate(self, subproblems: list[Subproblem], candidate: Array) -> list[Array] | None:
        """Return each subproblem's best point with the shared variables fixed, or None if any block has none."""
        points = []

        def local_failures() -> list[int]:
            for sub in subproblems:
                point = _best_point_at(self._blocks, sub, candidate[sub.slots])
                if point is None:
                    return [1]
                points.append(point)
            return [0]

        (failures,) = self._blocks.sum(1, local_failures)
        return None if failures else points

    def _search_near_hulls(self, subproblems: list[Subproblem], best: Incumbent, thorough: bool) -> Incumbent:
        """Fix the integers on which the vertices in use agree, and then perhaps only those on which all do."""
        searches_twice = thorough or math.isinf(best.value)
        fixed = [_common_integers(sub, sub.hull.vertices[sub.hull.coefficients > _IN_USE]) for sub in subproblems]
        best = self._keep_if_better(subproblems, best, self._search(subproblems, fixed))
        if searches_twice:
            fixed = [_common_integers(sub, sub.hull.vertices) for sub in subproblems]
            best = self._keep_if_better(subproblems, best, self._search(subproblems, fixed))
        return best

    def _search(self, subproblems: list[Subproblem], fixed: list[Array]) -> list[Array] | None:
        """Search the whole problem with some columns fixed. Return None if it is too large, or nothing is found."""
        blocks = self._blocks
        (free_integers,) = blocks.add(
            0, 1, lambda: [sum(np.isnan(values[sub.integer]).sum() for sub, values in zip(subproblems, fixed))]
        )
        if self._entries > _MOST_ENTRIES or free_integers > _MOST_FREE_INTEGERS:
            return None

        blocks.each(lambda: [sub.add_cut(sub.hull.point) for sub in subproblems if not sub.is_linear])
        gap = _GAP_OVER_TOL * blocks.tol
        best_value = math.inf
        best_points = None
        for _ in range(_MOST_CUT_ROUNDS):
            answer, points = solve_together(blocks, subproblems, fixed, gap, _MOST_NODES)
            if not answer.found:
                break
            value = self._add_cuts(subproblems, points)
            if value < best_value:
                best_value = value
                best_points = points
            if not self._nonlinear_count or best_value - answer.value <= gap * blocks.size(best_value):
                break
        return best_points

    def _add_cuts(self, subproblems: list[Subproblem], points: list[Array]) -> float:
        """Give the nonlinear objectives their tangents at these points, and return the whole objective there."""
        pairs = zip(subproblems, points)
        return self._blocks.add(0, 1, lambda: [sum(sub.weight * sub.add_cut(v) for sub, v in pairs)])[0]

    def _keep_if_better(self, subproblems: list[Subproblem], best: Incumbent, points: list[Array] | None) -> Incumbent:
        """Take the points if the user's blocks measure them as feasible and better. The hulls gain them in any case."""
        if points is None:
            return best
        blocks = self._blocks
        pairs = list(zip(subproblems, points))
        for sub, v in pairs:
            sub.hull.add(v)
        (value,) = blocks.add(0, 1, lambda: [sum(sub.weight * sub.objective(v).value for sub, v in pairs)])
        if value >= best.value:
            return best
        report, _ = blocks.measure(assemble_x(blocks, subproblems, points), None)
        if not report.feasible:
            return best
        return best._replace(x=report.x, value=report.value, violation=report.shown_violation)


def _common_integers(sub: Subproblem, vertices: Array) -> Array:
    """Return the values of the integer variables on which these vertices agree, and NaN in the other columns."""
    return np.where(sub.integer & (vertices == vertices[0]).all(axis=0), vertices[0], np.nan)


def _best_point_at(blocks: CoupledBlocks, sub: Subproblem, values: Array) -> Array | None:
    """Minimise a subproblem's objective with its linked variables fixed. A nonlinear one takes rounds of tangents."""
    is_within_bounds = (values >= sub.lower - _BOUND_TOLERANCE) & (values <= sub.upper + _BOUND_TOLERANCE)
    if not is_within_bounds.all():
        return None
    gap = _GAP_OVER_TOL * blocks.tol
    if sub.is_linear:
        answer = sub.solve(blocks.engine, sub.objective(sub.hull.point).gradient, gap, fixed=values)
        return answer.v if answer.found else None

    sub.add_cut(sub.hull.point)
    best_value = math.inf
    best_point = None
    for _ in range(_MOST_CUT_ROUNDS):
        answer = blocks.engine.solve(sub.program().boxed(sub.linked, values, values), gap)
        if not answer.found:
            break
        point = answer.v[: sub.width]
        value = sub.add_cut(point)
        if value < best_value:
            best_value = value
            best_point = point
        if best_value - answer.value <= gap * abs(best_value):
            break
    return best_point
