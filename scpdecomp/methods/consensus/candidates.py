"""Candidates for the shared variables of an integer problem, each a value for every slot.

These are for blocks that share variables and have no other coupling. Every function that takes `blocks` is collective.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.subproblems import Subproblem
from scpdecomp.subproblem.blocks.stacking import stack

_DECIMALS = 7  # Candidates that agree this far, which is the solver's tolerance, count as the same.
_REPAIR_GAP = 1e-3  # The repaired candidate must be feasible, but need not be the very nearest.


def key_of(candidate: Array) -> bytes:
    """Return what identifies a candidate among those tried. Adding zero turns -0.0 into 0.0."""
    return (np.round(candidate, _DECIMALS) + 0.0).tobytes()


class _Vertex(NamedTuple):
    distance: float
    key: bytes
    candidate: Array


def nearest_untried(
    blocks: CoupledBlocks, subproblems: list[Subproblem], z: Array, is_integer: Array, tried: frozenset[bytes]
) -> Array | None:
    """Return z rounded off if that is untried, and else the nearest untried vertex of any block, if there is one."""
    rounded = np.where(is_integer, np.round(z) + 0.0, z)
    if key_of(rounded) not in tried:
        return rounded

    def local_nearest() -> _Vertex | None:
        vertices = []
        for sub in subproblems:
            for values in sub.hull.vertices[:, sub.linked]:
                candidate = rounded.copy()
                candidate[sub.slots] = values
                key = key_of(candidate)
                if key not in tried:
                    vertices.append(_Vertex(float(sub.metric @ (values - z[sub.slots]) ** 2), key, candidate))
        return _nearest(vertices)

    nearest = _nearest([vertex for vertex in blocks.gather(local_nearest) if vertex is not None])
    return None if nearest is None else nearest.candidate


def _nearest(vertices: list[_Vertex]) -> _Vertex | None:
    """The key breaks ties, so that the choice does not depend on the number of ranks."""
    return min(vertices, key=lambda vertex: (vertex.distance, vertex.key), default=None)


def quantile(blocks: CoupledBlocks, subproblems: list[Subproblem], slot_count: int, level: float) -> Array:
    """Return, in each slot, a weighted quantile of the values that the blocks prefer.

    Blocks tend to ask for no more than they need, so the mean can be infeasible for most of them.
    """

    def local_preferences() -> list[tuple[Indices, Array, Array]]:
        return [
            (sub.slots, sub.hull.heaviest_vertex[sub.linked], np.full(len(sub.slots), sub.weight))
            for sub in subproblems
        ]

    preferences = [preference for of_rank in blocks.gather(local_preferences) for preference in of_rank]
    slots, values, weights = (np.concatenate(column) for column in zip(*preferences))
    by_slot = np.split(np.argsort(slots, kind="stable"), np.cumsum(np.bincount(slots))[:-1])[:slot_count]
    return np.array([np.quantile(values[at], level, weights=weights[at], method="inverted_cdf") for at in by_slot])


def repaired(blocks: CoupledBlocks, subproblems: list[Subproblem], candidate: Array, is_integer: Array) -> Array:
    """Move a candidate's continuous values as little as the first block needs. If that fails, return it as it is."""

    def local_repair() -> Array | None:
        first = next((sub for sub in subproblems if sub.number == 0), None)
        if first is None:
            return None
        values = candidate[first.slots]
        is_fixed = is_integer[first.slots]
        program = stack([first.placed], first.width).scaled(0.0).pulled(first.linked, values, 1.0)
        program = program.boxed(first.linked[is_fixed], values[is_fixed], values[is_fixed])
        answer = blocks.engine.solve(program, _REPAIR_GAP)
        if not answer.found:
            return None
        moved = candidate.copy()
        moved[first.slots] = answer.v[first.linked]
        return moved

    return next((moved for moved in blocks.gather(local_repair) if moved is not None), candidate)
