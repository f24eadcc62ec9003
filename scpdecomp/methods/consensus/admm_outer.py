"""The outer level of ADMM: when an inner level ends, and how lambda and the penalty then change.

One of three rules follows each inner iteration. `published_update` is (14) with Algorithm 2 of Sun and Sun.
`adaptive_update` is the default, whose departures `admm` lists. `balance_residuals` is for plain ADMM.
"""

import math

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.consensus.admm_state import Residuals, State
from scpdecomp.methods.consensus.admm_stopping import stationarity_tolerance
from scpdecomp.methods.consensus.splittings import Sequential
from scpdecomp.structure.coupled.blocks import CoupledBlocks

PENALTY_RANGE = 1e10  # Beyond this factor, the objective no longer counts beside the penalty, or the reverse.
_GAMMA = 1.5  # The factor by which beta grows, as in Section 6.1.
_LAMBDA_BOUND = 1e8  # In multiples of the weights: wide enough not to cut off a true multiplier.

# The published rule.
_PUBLISHED_OMEGA = 0.75  # beta stays if |z| falls by this factor, as in Section 6.1.
_FIRST_EPSILON = 0.1  # epsilon_1 of the first inner level, for each entry of r.
_EPSILON_DECAY = _PUBLISHED_OMEGA  # If it were slower, an inner level's error would pass for a lack of progress in z.
_LEAST_EPSILON = 0.01  # epsilon_3 stays above this fraction of `tol`, since the blocks' solutions are not exact.

# The adaptive rule.
_OMEGA = 0.9  # More lenient than the paper's values, since a large penalty slows the approach to stationarity.
_INNER_FRACTION = 0.1  # An inner level is solved when its residuals are this fraction of y's change over beta.
_STATIONARY_MARGIN = 0.5  # The dual residual is ignored once it is this fraction of its tolerance,
_STATIONARY_RELIEF = 3  # and |r + z| may then be this many times larger.
_SEQUENTIAL_FRACTION = 1e-3  # Section 6.3 ends the k-th inner level at 1e-3 / k. Here that is relative.
_MOST_INNER_STEPS = 40  # An inner level need not converge while beta is too small.
_INNER_STEPS_WHEN_APART = 4  # Blocks that stay apart need a larger penalty, and no more iterations.
_DRIFT = 1.1  # The blocks drift apart if |r| is this many times its least.
_DOMINANCE = 2  # One of |r| and the shift dominates if it is this many times the other.

# Changes of the penalty that the theory does not cover: their first period in steps, which doubles at intervals.
_HALVING_PERIOD = 20
_BALANCING_PERIOD = 10
_PERIOD_DOUBLES_EVERY = 500

# Residual balancing.
_IMBALANCE = 5.0  # Residuals within this factor of each other leave rho as it is.
_LEAST_FACTOR = 0.2  # One change of rho is limited, since a single step's residuals are noisy.
_LARGEST_FACTOR = 5.0
_TINY = 1e-300  # Guards a division by zero.


def published_update(blocks: CoupledBlocks, state: State, residuals: Residuals, shift: Array, z_step: Array) -> State:
    """Take lines 7 to 13 of Algorithm 2 if (14) holds. `shift` and `z_step` are the last changes of xbar and z."""
    if not _meets_14(blocks, state, residuals, shift, z_step):
        return state
    state = _update_lambda(state)
    if residuals.z > _PUBLISHED_OMEGA * state.outer_z_norm:
        state = state.with_rho(_GAMMA * state.rho)
    return _begin_inner_level(state, residuals)


def _meets_14(blocks: CoupledBlocks, state: State, residuals: Residuals, shift: Array, z_step: Array) -> bool:
    """Whether the inner level's stopping criteria hold, with ``A = I`` and ``B = -I``. This is one reduction.

    The paper asks for tolerances that tend to zero. Section 6.1 suggests epsilon_1 and epsilon_2 of the order of
    ``rho epsilon_3``, which they equal here, and a floor under epsilon_3. Its factor ``sqrt(m)`` is here the weighted
    norm of a vector of ones.
    """
    weights = state.splitting.weights
    squares = blocks.sum(3, lambda: [weights @ (shift - z_step) ** 2, weights @ z_step**2, weights.sum()])
    target_change, z_change, root_m = np.sqrt(squares).tolist()

    rho = state.rho
    decayed = _FIRST_EPSILON * _EPSILON_DECAY**state.outer_updates
    epsilon_3 = root_m * max(decayed / rho, _LEAST_EPSILON * blocks.tol)
    epsilon_1 = rho * epsilon_3
    epsilon_2 = rho * epsilon_3
    return (
        rho * target_change <= epsilon_1  # (14a)
        and rho * z_change <= epsilon_2  # (14b)
        and residuals.inner <= epsilon_3  # (14c)
    )


def _update_lambda(state: State) -> State:
    """Project ``lambda + beta z``, which is ``-y`` by (11c), onto the bounds. The penalty variant keeps it at zero."""
    if state.variant != "two-level":
        return state
    bound = _LAMBDA_BOUND * state.splitting.weights
    return state._replace(lam=np.clip(-state.y, -bound, bound), anderson=state.anderson.shifted())


def _begin_inner_level(state: State, residuals: Residuals) -> State:
    """Count the outer iteration, and start the next inner level from the present x, xbar and y."""
    return state._replace(
        outer_z_norm=residuals.z,
        outer_y=state.y,
        least_primal=math.inf,
        outer_updates=state.outer_updates + 1,
        outer_step=state.steps,
    ).with_consistent_z()


def adaptive_update(
    blocks: CoupledBlocks, state: State, residuals: Residuals, is_feasible: bool, dual_error: float
) -> State:
    """Halve the penalty, go on with the inner level, or end it and update lambda and beta."""
    is_stationary = dual_error <= _STATIONARY_MARGIN * stationarity_tolerance(blocks)
    state = state._replace(least_primal=min(state.least_primal, residuals.primal))

    if not is_stationary and _should_halve(state, residuals, is_feasible):
        return state.with_rho(state.rho / 2)._replace(outer_z_norm=math.inf).with_consistent_z()

    is_solved = _is_inner_level_solved(state, residuals, is_stationary)
    is_apart = _stay_apart(state, residuals)
    most_steps = _INNER_STEPS_WHEN_APART if is_apart else _MOST_INNER_STEPS
    if not is_solved and state.steps < state.outer_step + most_steps:
        return state

    state = _update_lambda(state)
    if not is_feasible and _should_raise(state, residuals, is_solved, is_apart):
        state = state.with_rho(_GAMMA * state.rho)
    return _begin_inner_level(state, residuals)


def _is_sequential(state: State) -> bool:
    return isinstance(state.splitting, Sequential)


def _should_halve(state: State, residuals: Residuals, is_feasible: bool) -> bool:
    """Whether the penalty has grown further than it had to: the blocks agree, or move together more than apart."""
    moves_together = not _is_sequential(state) and residuals.shift > _DOMINANCE * state.least_primal
    has_grown = state.rho > state.first_rho
    return (is_feasible or moves_together) and has_grown and _is_due(state.steps, _HALVING_PERIOD)


def _is_inner_level_solved(state: State, residuals: Residuals, is_stationary: bool) -> bool:
    """The relative test that stands in for (14)."""
    tolerance = _INNER_FRACTION * residuals.y_change
    if _is_sequential(state):
        tolerance = max(tolerance, _SEQUENTIAL_FRACTION * state.largest_shift / (state.outer_updates + 1))
    if is_stationary:
        return residuals.inner / _STATIONARY_RELIEF <= tolerance
    return max(residuals.inner, residuals.shift) <= tolerance


def _stay_apart(state: State, residuals: Residuals) -> bool:
    """Whether the blocks stay apart, or drift apart along negative curvature, while their targets hardly move."""
    if _is_sequential(state):
        return False
    is_not_closing = residuals.primal > min(_OMEGA * state.outer_z_norm, _DRIFT * state.least_primal)
    return is_not_closing and state.least_primal > _DOMINANCE * residuals.shift


def _should_raise(state: State, residuals: Residuals, is_solved: bool, is_apart: bool) -> bool:
    """Whether beta grows at the end of an inner level whose blocks do not yet agree."""
    z_lags = residuals.z > _OMEGA * state.outer_z_norm  # Line 8 of Algorithm 2. Algorithm 4 has no such test.
    is_called_for = z_lags or _is_sequential(state) or (is_apart and not is_solved)
    # While the targets still move much, an unfinished inner level says nothing about beta.
    is_conclusive = is_solved or state.least_primal > residuals.shift / _DOMINANCE
    return is_called_for and is_conclusive


def balance_residuals(state: State, residuals: Residuals) -> State:
    """Change the rho of plain ADMM so that its primal and dual residuals stay alike."""
    ratio = residuals.primal / max(residuals.shift, _TINY)
    is_balanced = 1 / _IMBALANCE <= ratio <= _IMBALANCE
    if is_balanced or not _is_due(state.steps, _BALANCING_PERIOD):
        return state
    rho = state.rho * min(max(math.sqrt(ratio), _LEAST_FACTOR), _LARGEST_FACTOR)
    return state.with_rho(min(max(rho, 1 / PENALTY_RANGE), PENALTY_RANGE))


def _is_due(steps: int, first_period: int) -> bool:
    """Whether this step may make a change of the penalty that the theory does not cover. They become ever rarer."""
    return steps % (first_period * 2 ** (steps // _PERIOD_DOUBLES_EVERY)) == 0
