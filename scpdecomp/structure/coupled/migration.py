"""Moves subproblems between the ranks to even out their load, and brings their solutions back."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.subproblems import Subproblem

_TOLERATED_LOAD = 1.03  # In multiples of the mean. Less imbalance than this is noise in the timings.
_LARGEST_MOVE = 0.9  # Moving more than this fraction of two ranks' difference would only swap their roles.
_TIME_DECAY = 2  # Past times are divided by this after each balancing, so that recent solves count most.


class _Timing(NamedTuple):
    number: int
    seconds: float
    can_move: bool


def rebalance(blocks: CoupledBlocks, subproblems: list[Subproblem]) -> list[Subproblem]:
    """Return this rank's subproblems, after some have moved from the busiest ranks to the idlest."""
    timings = blocks.gather(lambda: [_Timing(sub.number, sub.seconds, sub.is_linear) for sub in subproblems])
    destinations = _plan_moves(timings)
    for sub in subproblems:
        sub.seconds /= _TIME_DECAY
    if not destinations:
        return subproblems

    leaving = blocks.gather(lambda: [sub for sub in subproblems if sub.number in destinations])
    arriving = [sub for of_rank in leaving for sub in of_rank if destinations[sub.number] == blocks.place]
    staying = [sub for sub in subproblems if sub.number not in destinations]
    return sorted(staying + arriving, key=lambda sub: sub.number)


def _plan_moves(timings: list[list[_Timing]]) -> dict[int, int]:
    """Return the new rank of each subproblem that should move, by its number. `timings` has a list for each rank."""
    loads = np.array([sum(timing.seconds for timing in of_rank) for of_rank in timings], float)
    destinations: dict[int, int] = {}
    while loads.max() > _TOLERATED_LOAD * loads.mean():
        busiest = int(loads.argmax())
        idlest = int(loads.argmin())
        difference = loads[busiest] - loads[idlest]
        # The best move takes half of the difference.
        moves = [
            (abs(seconds - difference / 2), seconds, number)
            for number, seconds, can_move in timings[busiest]
            if can_move and 0 < seconds < _LARGEST_MOVE * difference and number not in destinations
        ]
        if not moves:
            break
        _, seconds, number = min(moves)
        destinations[number] = idlest
        loads[busiest] -= seconds
        loads[idlest] += seconds
    return destinations


def assemble_x(blocks: CoupledBlocks, subproblems: list[Subproblem], points: list[Array]) -> Array:
    """Return this rank's part of x from a point for each subproblem, wherever the subproblems have moved."""
    local = {sub.number: v[sub.variables] for sub, v in zip(subproblems, points)}
    by_number = {number: v for of_rank in blocks.gather(lambda: local) for number, v in of_rank.items()}
    return join([by_number[number] for family in blocks.share.families for number in family.numbers], float)
