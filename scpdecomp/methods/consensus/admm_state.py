"""The state of ADMM, the norms that its decisions rest on, and the state's saved form."""

import math
from typing import Any, NamedTuple

from scpdecomp.arrays import Array, scatter
from scpdecomp.methods.consensus.acceleration import AndersonMemory
from scpdecomp.methods.consensus.splittings import Splitting
from scpdecomp.structure.coupled.blocks import CoupledBlocks


class Progress(NamedTuple):
    """The least value and stationarity at feasible points, and the step at which either last fell clearly."""

    value: float = math.inf
    stationarity: float = math.inf
    step: int = 0


class State(NamedTuple):
    """An iterate of ADMM, in Sun and Sun's letters. Their beta is ``rho / 2``."""

    splitting: Splitting
    variant: str
    x: Array
    xbar: Array
    z: Array
    y: Array
    lam: Array  # The outer multipliers, lambda.
    rho: float
    first_rho: float
    outer_y: Array  # y at the last outer update.
    anderson: AndersonMemory = AndersonMemory()
    outer_z_norm: float = math.inf  # |z| at the last outer update.
    least_primal: float = math.inf  # The least |r| since the last outer update.
    error: float = 1.0  # The last step's relative error, which sets the blocks' accuracy.
    steps: int = 0  # Inner iterations, over the whole run.
    outer_updates: int = 0
    outer_step: int = 0  # `steps` at the last outer update.
    next_gap_check: int = 0  # The first step at which the duality gap may be computed again.
    largest_shift: float = 0.0
    progress: Progress = Progress()

    def with_rho(self, rho: float) -> "State":
        """Change the penalty. That changes the fixed-point map, so Anderson's method starts afresh."""
        return self._replace(rho=rho, anderson=AndersonMemory())

    def with_consistent_z(self) -> "State":
        """Choose z so that ``lambda + beta z + y = 0``, as line 1 of Algorithm 1 asks. Plain ADMM has no z."""
        if self.variant == "plain":
            return self
        return self._replace(z=-2 * (self.lam + self.y) / (self.rho * self.splitting.weights))


class Residuals(NamedTuple):
    """What one inner iteration measures over all blocks. The first five are norms with the splitting's weights."""

    primal: float  # |r|
    inner: float  # |r + z|, as in (14c).
    z: float  # |z|
    y_change: float  # |y - outer_y| / beta
    shift: float  # How far the blocks' targets moved. Times rho, it is plain ADMM's dual residual.
    consensus: float  # The Euclidean norm of r.
    complementarity: float  # sum(|y r|), which estimates the error that r causes in the objective.
    value: float  # The objective.


# The key under which a checkpoint holds each field. Files depend on the keys.
_KEYS = {
    "variant": "variant",
    "x": "x",
    "xbar": "memory",
    "z": "z",
    "y": "y",
    "lam": "outer",
    "rho": "rho",
    "first_rho": "first",
    "outer_y": "last",
    "outer_z_norm": "slack",
    "least_primal": "closest",
    "error": "level",
    "steps": "steps",
    "outer_updates": "updates",
    "outer_step": "updated",
    "next_gap_check": "next_check",
    "largest_shift": "peak",
    "progress": "record",
}
_FIELDS_SHAPED_LIKE_R = ("xbar", "z", "y", "lam", "outer_y")


def saved_form(blocks: CoupledBlocks, state: State) -> dict[str, Any]:
    """Return the state in a form that does not depend on the number of ranks.

    The splitting is saved as the start from which it was built. Anderson's memory is left out.
    """
    splitting = state.splitting
    start = blocks.whole(splitting.start)
    fields = state._asdict()
    if not splitting.is_replicated:
        for name in _FIELDS_SHAPED_LIKE_R:
            fields[name] = blocks.whole(scatter(splitting.at, fields[name], len(state.x)))
    fields["x"] = blocks.whole(state.x)
    fields["progress"] = tuple(state.progress)
    return {"splitting": start, "history": None} | {key: fields[name] for name, key in _KEYS.items()}


def saved_start(blocks: CoupledBlocks, saved: dict[str, Any]) -> Array:
    """Return this rank's part of the start from which a saved state's splitting was built."""
    return blocks.own(saved["splitting"])


def restored(blocks: CoupledBlocks, saved: dict[str, Any], splitting: Splitting) -> State:
    """Undo `saved_form`, given the rebuilt splitting."""
    fields = {name: saved[key] for name, key in _KEYS.items() if key in saved}
    if not splitting.is_replicated:
        for name in _FIELDS_SHAPED_LIKE_R:
            fields[name] = blocks.own(fields[name])[splitting.at]
    fields["x"] = blocks.own(fields["x"])
    fields["progress"] = Progress(*fields.get("progress", ()))
    return State(splitting=splitting, **fields)
