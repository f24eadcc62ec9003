"""The state of the barrier method, and the scales and models that follow from it."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.twostage.master import Master
from scpdecomp.runtime.records import stored
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks
from scpdecomp.structure.scenarios.smoothing import Branch, Sums

# One very rare scenario must not make the tests on the master problem impossible to meet.
_WEIGHT_FLOOR = 1e-3
# An objective whose terms cancel is measured against this share of them.
_CANCELLATION = 1e-3
# The master problem is solved to this share of mu.
_MASTER_ACCURACY = 1e-3
# It is solved more accurately in proportion, once the least weight is below one over this number.
_MANY_SCENARIOS = 10
# Rounding allows no better relative accuracy than this.
_ROUNDING = 1e-14


@stored("barrier sizes")
class Sizes(NamedTuple):
    """The problem's scales at the start."""

    # How much the second stage's objective varies over a unit step.
    second: float
    # The same for both stages.
    both: float
    # How large the variables and right-hand sides are.
    size: float


class State(NamedTuple):
    """An accepted point of the barrier method. A checkpoint stores these fields by name."""

    x: Array
    # The multipliers of the first stage's constraints: the paper's lambda_0.
    z: Array
    mu: float
    # The paper's Delta, as a multiple of each variable's size.
    radius: float
    # The paper's pi, the penalty on the first stage's violation (5.3).
    penalty: float
    units: Sizes
    # This rank's scenarios at x and mu: the paper's v_i.
    branches: list[Branch]
    sums: Sums
    # Steps in a row at which a scenario failed.
    failures: int = 0
    # Steps in a row that gained nothing.
    idle: int = 0
    # Steps at this mu.
    steps: int = 0


def with_factorisations(state: State, count: float) -> State:
    """Set the number of Newton systems that the iteration's report will show."""
    return state._replace(sums=state.sums._replace(factorisations=count))


def objective_size(blocks: ScenarioBlocks, state: State) -> float:
    """Return what an error in the objective is relative to. A constant term does not count."""
    value = blocks.first.model.point(state.x).value + state.sums.objective
    first_terms = np.abs(blocks.first.subgradient(state.x) * state.x).sum()
    terms = state.sums.terms + float(np.nan_to_num(first_terms))
    return max(min(abs(value), terms), _CANCELLATION * terms, min(state.units.both, 1.0))


def barrier_weight(blocks: ScenarioBlocks) -> float:
    """Return the least weight of a scenario's barrier. Times mu, it is the scale of Newton's method in x."""
    return max(blocks.least_weight, _WEIGHT_FLOOR)


def master_accuracy(blocks: ScenarioBlocks, state: State, mu: float) -> float:
    """Return the error in the master problem's objective that does not matter at this mu."""
    wanted = _MASTER_ACCURACY * mu * min(_MANY_SCENARIOS * barrier_weight(blocks), 1.0)
    return max(wanted, _ROUNDING * objective_size(blocks, state))


def master_at(blocks: ScenarioBlocks, state: State, mu: float) -> Master:
    """Return the model (5.4) around the state's x. At another mu than the state's, it is the model (6.13)."""
    return Master(
        blocks,
        point=blocks.first.model.point(state.x),
        z=state.z,
        gradient=state.sums.gradient + (mu - state.mu) * state.sums.drift,
        hessian=state.sums.hessian,
        accuracy=master_accuracy(blocks, state, mu),
    )
