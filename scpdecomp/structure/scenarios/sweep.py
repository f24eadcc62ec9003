"""One pass over convex scenarios at a given first stage, which gives optimality cuts or feasibility cuts."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.batched.pieces import BlockUnbounded
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import FEASIBILITY
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks, unsolved
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.stages.cases import Cases
from scpdecomp.subproblem.stages.recourse import ScenarioCuts

# A rank ends its pass at this many feasibility cuts, since each takes another solve.
_MOST_FEASIBILITY_CUTS = 16
# On the edge of a scenario's feasible set, moving the first stage costs this multiple of the scenario's slopes.
_EDGE_PENALTY = 1e3
# If the first stage still moves, the penalty grows once by this factor.
_PENALTY_GROWTH = 1e3
# A violation below this share of the tolerance counts as none.
_NEGLIGIBLE = 0.1
# A row of sums has the weight, the value and the lower bound, and then the slope.
_SCALARS = 3


class FeasibilityCut(NamedTuple):
    """A scenario's distance from feasibility, and the slope of that distance in the first stage."""

    number: int
    distance: float
    slope: Array


class Sweep(NamedTuple):
    """Probability-weighted sums for each group of scenarios. A group's optimality cut is ``lower + slope @ (u - x)``.

    `y` has a row for each of this rank's scenarios. If there are feasibility cuts, the other fields mean nothing.
    """

    weight: Array
    value: Array
    lower: Array
    slope: Array
    y: Array
    feasibility_cuts: list[FeasibilityCut]


def sweep(blocks: ScenarioBlocks, cases: Cases, x: Array, accuracy: float, groups: int = 1, cuts: bool = True) -> Sweep:
    """Solve the scenarios at x, and add up their values and cuts by group. Collective.

    Without `cuts`, only the values and slopes are of use. Raises `BlockUnbounded` if a scenario is unbounded and all
    are feasible.
    """
    recourse = blocks.recourse
    width = _SCALARS + len(blocks.where)
    y = np.empty((len(cases.numbers), len(blocks.own)))
    feasibility_cuts: list[FeasibilityCut] = []
    unbounded: list[int] = []

    def solve_scenarios() -> tuple[Array, int]:
        sums = np.zeros((groups, width))
        for span in cases.slabs(recourse.slab):
            numbers = cases.numbers[span]
            weights = cases.weights[span]
            forms = recourse.forms(cases.thetas(span))
            solved = recourse.solve(forms, x, accuracy, numbers if cuts else None, cuts)
            for k, (outcome, _) in sorted(solved.failures.items()):
                if outcome is Outcome.UNBOUNDED:
                    if weights[k]:
                        unbounded.append(int(numbers[k]))
                elif len(feasibility_cuts) < _MOST_FEASIBILITY_CUTS:
                    cut = _examine_failure(blocks, forms.pick(slice(k, k + 1)), int(numbers[k]), x, solved, k)
                    if cut is not None:
                        feasibility_cuts.append(cut)
            if len(feasibility_cuts) >= _MOST_FEASIBILITY_CUTS:
                break
            y[span] = solved.v[:, blocks.own]
            np.add.at(sums, cases.places[span] % groups, _weighted_rows(solved, weights))
        return sums, len(feasibility_cuts) + len(unbounded)

    total = blocks.sum(groups * width + 1, solve_scenarios)
    sums = total[:-1].reshape(groups, -1)
    failure_count = total[-1]
    slope = np.zeros((groups, len(x)))
    slope[:, blocks.where] = sums[:, _SCALARS:]
    return Sweep(
        weight=sums[:, 0],
        value=sums[:, 1],
        lower=sums[:, 2],
        slope=slope,
        y=y,
        feasibility_cuts=_gather_failures(blocks, feasibility_cuts, unbounded) if failure_count else [],
    )


def _weighted_rows(solved: ScenarioCuts, weights: Array) -> Array:
    """Return what each scenario adds to its group's sums. At probability zero that is zero, whatever its value."""
    rows = np.column_stack([np.ones(len(weights)), solved.value, solved.lower, solved.slope])
    return np.where(weights[:, None] > 0, weights[:, None] * rows, 0.0)


def _gather_failures(blocks: ScenarioBlocks, cuts: list[FeasibilityCut], unbounded: list[int]) -> list[FeasibilityCut]:
    """Return all ranks' feasibility cuts in order. If there are none, raise for the first unbounded scenario."""
    by_rank = blocks.gather(lambda: (cuts, unbounded))
    all_cuts = [cut for rank_cuts, _ in by_rank for cut in rank_cuts]
    if not all_cuts:
        number = min(number for _, numbers in by_rank for number in numbers)
        raise BlockUnbounded(f"Scenario {number} is unbounded. Its objective improves without limit.")
    return sorted(all_cuts, key=lambda cut: cut.number)


def _examine_failure(
    blocks: ScenarioBlocks, forms: Forms, number: int, x: Array, solved: ScenarioCuts, k: int
) -> FeasibilityCut | None:
    """Return the feasibility cut of the scenario that failed in row k of `solved`.

    A scenario that is only on the edge of feasibility has none. Its row is filled in instead.
    """
    structure = blocks.recourse.structure
    nearest = blocks.solve_elastic(forms, number, x)
    # A distance counts by what it does to the scenario's rows.
    coupling = max(largest(forms.A[:, np.isin(structure.A.cols, blocks.shared)]), 1.0)
    distance = coupling * nearest.answer.bound
    negligible = FEASIBILITY if structure.is_linear else _NEGLIGIBLE * blocks.tol
    if distance > negligible:
        slope = np.zeros(len(x))
        slope[blocks.where] = nearest.slope
        return FeasibilityCut(number, distance, coupling * slope)
    if structure.integer[blocks.own].any():
        outcome, solver_report = solved.failures[k]
        if outcome is Outcome.FAILED:
            raise unsolved(f"Scenario {number}", solver_report)
        # Only the relaxation is feasible, and that gives no direction.
        return FeasibilityCut(number, 0.0, np.zeros(len(x)))
    _solve_on_edge(blocks, forms, number, x, coupling, solved, k)
    return None


def _solve_on_edge(
    blocks: ScenarioBlocks, forms: Forms, number: int, x: Array, coupling: float, solved: ScenarioCuts, k: int
) -> None:
    """Fill row k of `solved` from the scenario's elastic problem, which has an interior.

    The cut is valid in any case. The value is infinite unless the first stage stays at x.
    """
    slopes = largest(forms.q) + largest(forms.P) * largest(x)
    penalty = _EDGE_PENALTY * slopes or 1.0
    for factor in (1.0, _PENALTY_GROWTH):
        elastic = blocks.solve_elastic(forms, number, x, factor * penalty)
        solved.slope[k] = elastic.slope
        solved.v[k] = elastic.variables
        solved.lower[k] = elastic.answer.bound
        moved = largest(solved.v[k, blocks.shared] - x[blocks.where])
        if coupling * moved <= _NEGLIGIBLE * blocks.tol:
            solved.value[k] = elastic.answer.value
            return
    solved.value[k] = np.inf
