"""The state of SDM-GS-ALM, the layout of its vectors, and its saved form.

A vector such as z or omega has an entry for each linked variable of this rank's subproblems, one after the other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.methods.consensus.recovery import Incumbent, Recovery
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.link import Link, slot_count
from scpdecomp.structure.coupled.migration import rebalance
from scpdecomp.structure.coupled.subproblems import Subproblem


class State(NamedTuple):
    """An iterate of SDM-GS-ALM, in the letters of Boland et al. x and D are in the subproblems, and change in place."""

    subproblems: list[Subproblem]
    best: Incumbent
    link: Link | None = None  # The projection onto Z. The first step builds it, and `recovery`.
    recovery: Recovery | None = None
    z: Array = np.zeros(0)
    omega: Array = np.zeros(0)
    rho: float = 1.0
    first_rho: float = 1.0
    dual_value: float = -math.inf  # The bound at omega, which the paper writes as phi with a check.
    bound: float = -math.inf  # The best bound so far, null steps included.
    steps: int = 0
    null_steps: int = 0  # Since the last serious step.
    settled_steps: int = 0  # Consecutive steps whose predicted rise was within the tolerance.
    predicted_rise: float = 1.0  # That of the last step, relative to the bound.


def spans_of(subproblems: list[Subproblem]) -> list[slice]:
    """Return where each subproblem's entries stand in a vector."""
    ends = offsets([len(sub.linked) for sub in subproblems]).tolist()
    return [slice(start, stop) for start, stop in zip(ends, ends[1:])]


def slots_of(subproblems: list[Subproblem]) -> Indices:
    return join([sub.slots for sub in subproblems])


def linked_values(subproblems: list[Subproblem]) -> Array:
    """Return ``Q x``, the linked variables at the hulls' points."""
    return join([sub.hull.point[sub.linked] for sub in subproblems], float)


def link_of(blocks: CoupledBlocks, subproblems: list[Subproblem]) -> Link:
    """Return the projection onto Z, in the norm of the subproblems' weights and metrics."""
    no_columns = sp.csc_array((blocks.rows, 0))
    columns = sp.hstack([no_columns, *(sub.columns for sub in subproblems)], format="csc")
    weights = join([sub.weight * sub.metric for sub in subproblems], float)
    return Link(blocks, slots_of(subproblems), columns, weights)


def rebalanced(blocks: CoupledBlocks, state: State) -> State:
    """Even out the ranks' loads. A subproblem takes its entries of z and omega along."""
    for sub, span in zip(state.subproblems, spans_of(state.subproblems)):
        sub.z = state.z[span]
        sub.multipliers = state.omega[span]
    return _with_subproblems(blocks, state, rebalance(blocks, state.subproblems))


def _with_subproblems(blocks: CoupledBlocks, state: State, subproblems: list[Subproblem]) -> State:
    """Lay out z, omega and the projection for these subproblems."""
    return state._replace(
        subproblems=subproblems,
        link=link_of(blocks, subproblems),
        z=join([sub.z for sub in subproblems], float),
        omega=join([sub.multipliers for sub in subproblems], float),
    )


# The key under which a checkpoint holds each number. Files depend on the keys.
_KEYS = {
    "rho": "rho",
    "first_rho": "unit",
    "dual_value": "level",
    "bound": "bound",
    "steps": "steps",
    "null_steps": "idle",
    "settled_steps": "settled",
    "predicted_rise": "promise",
}


def saved_form(blocks: CoupledBlocks, state: State) -> dict[str, Any]:
    """Return the state in a form that does not depend on the number of ranks."""

    def local_arrays() -> dict[str, list[Array]]:
        return {
            str(sub.number): [sub.hull.vertices, sub.hull.coefficients, state.omega[span], sub.metric, state.z[span]]
            for sub, span in zip(state.subproblems, spans_of(state.subproblems))
        }

    best = state.best
    saved = {key: getattr(state, name) for name, key in _KEYS.items()}
    saved["best"] = (blocks.whole(best.x), best.value, best.violation)
    saved["side"] = best.side
    saved["units"] = {number: arrays for of_rank in blocks.gather(local_arrays) for number, arrays in of_rank.items()}
    return saved


def restored(blocks: CoupledBlocks, saved: dict[str, Any], subproblems: list[Subproblem]) -> State:
    """Undo `saved_form`, given fresh subproblems."""
    for sub in subproblems:
        vertices, coefficients, sub.multipliers, sub.metric, sub.z = saved["units"][str(sub.number)]
        sub.hull.restore(vertices, coefficients)
    x, value, violation = saved["best"]
    best = Incumbent(blocks.own(x), value, violation, side=saved["side"])
    state = State(subproblems, best, **{name: saved[key] for name, key in _KEYS.items()})
    state = _with_subproblems(blocks, state, subproblems)
    return state._replace(recovery=Recovery(blocks, subproblems, slot_count(blocks, slots_of(subproblems))))
