"""One pass over convex scenarios at a given first stage."""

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

# A rank ends its pass at this many infeasible scenarios.
_MOST_REFUSALS = 16
# On the edge of a scenario's feasible set, moving the first stage costs this multiple of the scenario's own slopes.
_PRICE = 1e3


class FeasibilityCut(NamedTuple):
    """A scenario's distance from feasibility, and the slope of that distance in the first stage."""

    number: int
    distance: float
    slope: Array


class Sweep(NamedTuple):
    """Weighted sums for each group of scenarios. If any scenario refuses, they mean nothing."""

    weight: Array
    value: Array
    lower: Array
    slope: Array
    y: Array
    refusals: list[FeasibilityCut]


def sweep(blocks: ScenarioBlocks, cases: Cases, x: Array, accuracy: float, groups: int = 1, cuts: bool = True) -> Sweep:
    """Raises `BlockUnbounded` if a scenario is unbounded and all are feasible."""
    recourse, where = blocks.recourse, blocks.where
    y = np.empty((len(cases.numbers), len(blocks.own)))
    refusals: list[FeasibilityCut] = []
    unbounded: list[int] = []

    def own() -> tuple[Array, int]:
        sums = np.zeros((groups, 3 + len(where)))
        for span in cases.slabs(recourse.slab):
            numbers, weights, forms = cases.numbers[span], cases.weights[span], recourse.forms(cases.thetas(span))
            replies = recourse.solve(forms, x, accuracy, numbers if cuts else None, cuts)
            for k, (outcome, word) in sorted(replies.failures.items()):
                if outcome is Outcome.UNBOUNDED:
                    unbounded.extend([int(numbers[k])] * bool(weights[k]))
                elif len(refusals) < _MOST_REFUSALS:
                    refusals.extend(_repair(blocks, forms.pick(slice(k, k + 1)), int(numbers[k]), x, replies, k, word))
            if len(refusals) >= _MOST_REFUSALS:
                break
            y[span] = replies.v[:, blocks.own]
            rows = np.column_stack([np.ones(len(numbers)), replies.value, replies.lower, replies.slope])
            np.add.at(sums, cases.places[span] % groups, np.where(weights[:, None] > 0, weights[:, None] * rows, 0.0))
        return sums, len(refusals) + len(unbounded)

    total = blocks.sum(groups * (3 + len(where)) + 1, own)
    sums, slope = total[:-1].reshape(groups, -1), np.zeros((groups, len(x)))
    slope[:, where] = sums[:, 3:]
    if total[-1]:
        everyone = blocks.gather(lambda: (refusals, unbounded))
        refusals = sorted((one for own, _ in everyone for one in own), key=lambda one: one.number)
        if not refusals:
            number = min(number for _, own in everyone for number in own)
            raise BlockUnbounded(f"Scenario {number} is unbounded. Its objective improves without limit.")
    return Sweep(sums[:, 0], sums[:, 1], sums[:, 2], slope, y, refusals)


def _repair(
    blocks: ScenarioBlocks, forms: Forms, number: int, x: Array, replies: ScenarioCuts, k: int, word: str
) -> list[FeasibilityCut]:
    """Return how far the scenario is from feasible. If it is on the edge, solve it with a little give instead."""
    answer, slope, _ = blocks.elastic(forms, number, x)
    # A distance counts by what it does to the scenario's rows.
    lever = max(largest(forms.A[:, np.isin(blocks.recourse.structure.A.cols, blocks.shared)]), 1.0)
    if lever * answer.bound > (FEASIBILITY if blocks.recourse.structure.is_linear else 0.1 * blocks.tol):
        whole = np.zeros(len(x))
        whole[blocks.where] = slope
        return [FeasibilityCut(number, lever * answer.bound, lever * whole)]
    if blocks.recourse.structure.integer[blocks.own].any():
        if replies.failures[k][0] is Outcome.FAILED:
            raise unsolved(f"Scenario {number}", word)
        return [FeasibilityCut(number, 0.0, np.zeros(len(x)))]
    price = _PRICE * (largest(forms.q) + largest(forms.P) * largest(x)) or 1.0
    for factor in (1.0, _PRICE):
        answer, replies.slope[k], replies.v[k] = blocks.elastic(forms, number, x, factor * price)
        stays = lever * largest(replies.v[k, blocks.shared] - x[blocks.where]) <= 0.1 * blocks.tol
        replies.value[k], replies.lower[k] = answer.value if stays else np.inf, answer.bound
        if stays:
            break
    return []
