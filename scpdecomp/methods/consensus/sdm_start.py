"""The inputs that Algorithm 3 of SDM-GS-ALM leaves open: bounded blocks, the first x, z and D, the metric, and rho."""

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.methods.consensus.recovery import Recovery
from scpdecomp.methods.consensus.sdm_pricing import Effort, price
from scpdecomp.methods.consensus.sdm_state import State, link_of, linked_values, slots_of, spans_of
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.link import largest_by_slot
from scpdecomp.structure.coupled.subproblems import Subproblem, subproblems_of

_FIRST_PENALTY = 0.1  # rho times the blocks' first squared disagreement is this fraction of their cost.
_LEAST_SIZE = 0.3  # A variable that starts near zero counts as this fraction of the largest, if its bounds allow.


def bounded_subproblems(blocks: CoupledBlocks) -> list[Subproblem]:
    """Return this rank's subproblems. A bound that one block puts on a shared variable holds in all."""
    subproblems = blocks.each(lambda: subproblems_of(blocks))
    slots = slots_of(subproblems)
    lower = largest_by_slot(blocks, slots, join([sub.lower for sub in subproblems], float))
    upper = -largest_by_slot(blocks, slots, join([-sub.upper for sub in subproblems], float))

    def bound_each() -> None:
        for sub, span in zip(subproblems, spans_of(subproblems)):
            sub.adopt_bounds(lower[span], upper[span])
            sub.require_bounded(blocks.engine)

    blocks.each(bound_each)
    return subproblems


def first_iterate(blocks: CoupledBlocks, state: State, penalty: float, effort: Effort) -> State:
    """Solve the blocks at ``omega = 0``, and take rho from how much their solutions cost and differ."""
    subproblems = state.subproblems
    (bound,) = blocks.add(
        0, 1, lambda: [sum(sub.weight * price(blocks, sub, sub.multipliers, effort) for sub in subproblems)]
    )
    values = linked_values(subproblems)
    _choose_metrics(blocks, subproblems, values)
    link = link_of(blocks, subproblems)
    z = link.project(lambda: values).point

    def local_terms() -> tuple[float, float]:
        return sum(sub.weight * _cost_terms(sub) for sub in subproblems), float(link.weights @ (values - z) ** 2)

    cost_terms, squared_disagreement = blocks.add(0, 2, local_terms)
    # Any of these can be zero, and the next then stands in.
    cost = min(cost_terms, abs(bound)) or cost_terms or blocks.coefficients or 1.0
    rho = penalty * _FIRST_PENALTY * cost / (squared_disagreement or 1.0)
    return state._replace(
        link=link,
        recovery=Recovery(blocks, subproblems, link.slot_count),
        z=z,
        omega=0 * z,
        rho=rho,
        first_rho=rho,
        dual_value=bound,
        bound=bound,
    )


def _choose_metrics(blocks: CoupledBlocks, subproblems: list[Subproblem], values: Array) -> None:
    """Weigh each linked variable by its inverse squared size, judged from its bounds and these first values."""
    z = link_of(blocks, subproblems).project(lambda: values).point
    seen = largest_by_slot(blocks, slots_of(subproblems), np.maximum(np.abs(values), np.abs(z)))
    largest_seen = blocks.largest(lambda: seen.max(initial=0.0)) or 1.0
    extents = join([np.maximum(-sub.lower, sub.upper) for sub in subproblems], float)
    sizes = np.minimum(np.where(extents > 0, extents, 1.0), np.maximum(seen, _LEAST_SIZE * largest_seen))
    for sub, span in zip(subproblems, spans_of(subproblems)):
        sub.metric = sizes[span] ** -2


def _cost_terms(sub: Subproblem) -> float:
    """Return the size of the objective's terms at the hull's point, without their cancellation."""
    point = sub.hull.point
    return float(np.abs(sub.objective(point).gradient) @ np.abs(point))
