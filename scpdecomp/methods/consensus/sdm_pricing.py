"""The mixed-integer solves of SDM-GS-ALM: line 7 of Algorithm 2, and a certificate of infeasibility."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.consensus.sdm_state import State, linked_values, spans_of
from scpdecomp.solvers.highs import ALL_NODES
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.subproblems import Subproblem

_GAP_OVER_RISE = 0.02  # The solves' error should be small beside the rise that the dual is predicted to make.
_LEAST_GAP_OVER_TOL = 0.1  # More accuracy would not show in the duality gap.
_WIDEST_GAP = 2e-3  # Keeps the first bounds useful.
_FIRST_NODES = 300  # Early points only build up the hulls, so their searches are short.
_MOST_NODE_DOUBLINGS = 8

# A certificate must exceed these fractions of its terms and of the weights, or it may be the solver's error.
_CERTIFICATE_OVER_TERMS = 1e-5
_CERTIFICATE_OVER_WEIGHTS = 1e-9


class Effort(NamedTuple):
    """The relative gap and the number of nodes at which a search ends."""

    gap: float
    nodes: int


EXACT = Effort(gap=0.0, nodes=ALL_NODES)


def adaptive_effort(blocks: CoupledBlocks, state: State) -> Effort:
    """Return the effort that the dual's progress warrants. It doubles with each null step."""
    gap = _GAP_OVER_RISE * state.predicted_rise / 2**state.null_steps
    doublings = min(state.null_steps + state.settled_steps, _MOST_NODE_DOUBLINGS)
    return Effort(
        gap=min(max(gap, _LEAST_GAP_OVER_TOL * blocks.tol), _WIDEST_GAP),
        nodes=_FIRST_NODES * 2**doublings,
    )


def price(blocks: CoupledBlocks, sub: Subproblem, multipliers: Array, effort: Effort, cost: float = 1.0) -> float:
    """Minimise ``cost * f(x) + multipliers'Q x`` over a block, with f linearized, and add the point to its hull.

    Return the solver's bound on that minimum. Since f is convex, it also holds for f itself.
    """
    at = sub.start if sub.hull.is_empty else sub.hull.point
    value, gradient, _ = sub.objective(at)
    answer = sub.solve(blocks.engine, cost * gradient + sub.on_columns(multipliers), effort.gap, nodes=effort.nodes)
    sub.require_answer(answer)
    if answer.found:
        sub.hull.add(answer.v)
    return answer.bound + cost * (value - float(gradient @ at))


def proves_infeasible(blocks: CoupledBlocks, state: State, effort: Effort) -> bool:
    """Whether the direction from Z to the hulls' points separates Z from all points of the blocks."""
    subproblems = state.subproblems
    link = state.link
    assert link is not None
    values = linked_values(subproblems)
    projection = link.project(lambda: values)
    direction = link.weights * (values - projection.point)
    effort = effort._replace(gap=0.0)

    def local_terms() -> tuple[float, float]:
        pairs = zip(subproblems, spans_of(subproblems))
        least = sum(price(blocks, sub, direction[span], effort, cost=0.0) for sub, span in pairs)
        return least, float(np.abs(direction) @ (np.abs(values) + np.abs(projection.point)))

    least_in_blocks, terms = blocks.add(0, 2, local_terms)
    largest_in_z = float(projection.y @ link.b)
    (total_weight,) = blocks.add(0, 1, lambda: [link.weights.sum()])
    return least_in_blocks - largest_in_z > _CERTIFICATE_OVER_TERMS * terms + _CERTIFICATE_OVER_WEIGHTS * total_weight
