"""Smoothed dual decomposition by the excessive gap technique: chapter 7 of Tran Dinh's thesis.

An iteration is one primal step (7.3.4) or one dual step (7.4.1), which `gap_scheme` states. The variants differ in
which they take, and in which of the smoothing parameters beta1 and beta2 then fall:

    variant           Algorithm   even steps       odd steps
    two-primal        7.3.1       primal, both     the same
    two-dual          7.4.1       dual, both       the same
    switching-1       7.5.1       primal, both     dual, both
    switching-2       7.5.2       primal, beta1    dual, beta2
    strongly-convex   7.6.1       dual, beta2      the same

The blocks must be convex, and for the last variant strongly convex in their coupled variables.

Departures from the thesis:

- The norms are scaled, and L is the norm of the whole matrix. The thesis's bound (7.3.1) grows with the number of
  blocks, and shortens the steps accordingly. Variables outside the coupling are not smoothed.
- The first beta1 is estimated from the data, where three of the algorithms set it to L. It decides whether the gap or
  the residual falls first.
- Each step takes the largest tau that its theorem allows for the present beta1 and beta2, so no recursion for tau is
  kept. That is the published sequence, except in Algorithm 7.5.1, whose steps are shorter than the theorems allow.
- The diameter D in the damping factor (7.4.4) is a multiple of the distances seen, so that blocks may be unbounded.
- The coupling may have inequalities, whose multipliers are projected.
- With `restarts`, the centres move to the iterate whenever the error has fallen enough, and the norms then follow the
  distances travelled, as in Applegate et al., "Practical large-scale linear programming using primal-dual hybrid
  gradient". Without them the error falls only as 1 / k.
- With `inexact`, the accuracy follows Lemma 7.7.2 in spirit only. The constants R and Q of Algorithms 7.7.1 and 7.7.2
  need the blocks' diameters, and a solver takes a relative tolerance.
- The run stops on the unsmoothed duality gap, which gives the user a bound, and not by the rules of section 7.8.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.methods.separable import schedule
from scpdecomp.methods.separable.gap_scheme import Iterate, Round, Scheme, largest_step
from scpdecomp.methods.separable.metric import Metric, balanced_columns, metric_for
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_flag
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.batched.pieces import BlockFailure, block_name
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.coupled.blocks import CoupledBlocks

VARIANTS = ("two-primal", "two-dual", "switching-1", "switching-2", "strongly-convex")

# A block's minimiser is no use as a centre beyond this multiple of the distance that the coupling could ask for.
_FARTHEST_CENTRE = 1e3
# A centre that meets the coupling to this fraction of the variables' size says nothing of how far there is to go.
_COUPLING_MET = 1e-6

# Added to a variable's relative travel at a restart, so that one that stood still at most doubles its weight.
_LEAST_TRAVEL = 0.5
# The ratio of the distances in one round counts up to this factor either way, since one of them may be zero.
_LARGEST_IMBALANCE = 100.0

# Inexact solves stay this many times below the accuracy that the smoothing warrants.
_ACCURACY_MARGIN = 16
# Their accuracy is also at most this over k^2. The errors then have a finite sum, and cannot pass for progress.
_SUMMABLE_ACCURACY = 1e-2
# The loosest tolerance that a solver is given.
_LOOSEST_ACCURACY = 1e-3

# A violation that stays above this fraction from one check to the next suggests an infeasible coupling.
_STUCK_VIOLATION = 0.5


@stored("excessive-gap state")
class State(NamedTuple):
    round: Round
    pair: Iterate
    # The balanced weights of the variables, from which each round's metric is derived.
    columns: Array
    # The error of the round's first iterate.
    first_error: float
    iterations: int = 0
    # The first iterations that may check the duality gap, and look for infeasibility.
    next_check: int = 0
    next_doubt: int = schedule.FIRST_INFEASIBILITY_CHECK
    # The violation at the last look for infeasibility.
    violation_then: float = 0.0


@dataclass(frozen=True)
class ExcessiveGap(CoupledMethod[State]):
    """The method ``"excessive-gap"``."""

    variant: str = "two-dual"
    inexact: bool = False
    restarts: bool = True
    tolerance: ClassVar[float] = 1e-3
    iterations: ClassVar[int] = 20_000

    def __post_init__(self) -> None:
        require_choice("variant", self.variant, VARIANTS)
        require_flag("inexact", self.inexact)
        require_flag("restarts", self.restarts)

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        columns = balanced_columns(blocks)
        if self.variant == "strongly-convex":
            round_ = _first_round_without_smoothing(blocks, columns)
        else:
            round_ = _first_round(blocks, columns)
        scheme = Scheme(blocks, round_)
        iterate = scheme.first_iterate()
        state = State(round=round_, pair=iterate, columns=columns, first_error=scheme.error(iterate))
        return state, blocks.report(iterate.x, iterate.y, iterate.value, iterate.residual)

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        iterations = state.iterations + 1
        accuracy = _inexact_accuracy(blocks, state) if self.inexact else EXACT
        scheme = Scheme(blocks, state.round, accuracy)
        if self.restarts and scheme.should_restart(state.pair, state.first_error, iterations):
            state = _restart(blocks, state, accuracy)._replace(iterations=iterations)
        else:
            state = state._replace(pair=self._next_iterate(scheme, state.pair), iterations=iterations)
        return _check(blocks, state)

    def save(self, blocks: CoupledBlocks, state: State) -> State:
        return _map_variables(state, blocks.whole)

    def resume(self, blocks: CoupledBlocks, saved: State) -> State:
        return _map_variables(saved, blocks.own)

    def _next_iterate(self, scheme: Scheme, old: Iterate) -> Iterate:
        """Take the variant's step, as in the table above."""
        is_even = old.steps % 2 == 0  # Rule R.7.5.1
        if self.variant == "two-primal":
            return scheme.primal_step(old, lower_beta2=True)
        if self.variant == "two-dual":
            return scheme.dual_step(old, lower_beta1=True)
        if self.variant == "switching-1":
            return scheme.primal_step(old, lower_beta2=True) if is_even else scheme.dual_step(old, lower_beta1=True)
        if self.variant == "switching-2":
            return scheme.primal_step(old, lower_beta2=False) if is_even else scheme.dual_step(old, lower_beta1=False)
        return scheme.dual_step(old, lower_beta1=False)


def _check(blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
    """Report the iterate, and when it is time check it for optimality and the problem for infeasibility."""
    iterate = state.pair
    report = blocks.report(
        iterate.x, iterate.y, iterate.value, iterate.residual, beta1=iterate.beta1, beta2=iterate.beta2
    )
    if report.feasible and state.iterations >= state.next_check:
        report = blocks.assess(iterate.x, iterate.y, **report.details)
        state = state._replace(next_check=schedule.next_gap_check(state.iterations))
    if report.status is None and state.iterations >= state.next_doubt:
        is_stuck = not report.feasible and report.violation > _STUCK_VIOLATION * state.violation_then
        ascent = state.round.metric.rows * iterate.residual
        blocks.refute(report, [ascent, iterate.y] if is_stuck else [])
        next_doubt = schedule.next_infeasibility_check(state.iterations)
        state = state._replace(next_doubt=next_doubt, violation_then=report.violation)
    return state, report


def _inexact_accuracy(blocks: CoupledBlocks, state: State) -> float:
    """Return the solver's tolerance for a step: a power of ten, small beside what the smoothing adds to the gap."""
    iterate = state.pair
    is_smoothed = state.round.proximal is None
    smoothing_error = iterate.beta1 * iterate.farthest if is_smoothed else state.first_error**2
    warranted = largest_step(iterate) ** 2 * smoothing_error / (_ACCURACY_MARGIN * blocks.size(iterate.value))
    summable = _SUMMABLE_ACCURACY / (1 + state.iterations) ** 2
    accuracy = min(warranted, summable, _LOOSEST_ACCURACY)
    return 10.0 ** math.floor(math.log10(max(accuracy, EXACT)))


def _map_variables(state: State, convert: Callable[[Array], Array]) -> State:
    """Apply a function to each array of the state that has an entry for each variable."""
    old = state.round
    round_ = old._replace(
        metric=old.metric._replace(columns=convert(old.metric.columns)),
        x=convert(old.x),
        proximal=None if old.proximal is None else convert(old.proximal),
    )
    iterate = state.pair._replace(x=convert(state.pair.x))
    return state._replace(round=round_, pair=iterate, columns=convert(state.columns))


# The first round.


def _first_round(blocks: CoupledBlocks, columns: Array) -> Round:
    metric = metric_for(blocks, columns)
    centre = blocks.each(lambda: _first_centre(blocks, columns))
    return Round(metric=metric, x=centre, y=np.zeros(blocks.m), balance=_first_balance(blocks, metric, centre))


def _first_round_without_smoothing(blocks: CoupledBlocks, columns: Array) -> Round:
    """Set up Algorithm 7.6.1, in the norm in which the objective's modulus of strong convexity is one."""
    moduli = blocks.each(lambda: _convexity_moduli(blocks, columns > 0))
    zero = np.zeros(len(columns))
    return Round(metric=metric_for(blocks, moduli), x=zero, y=np.zeros(blocks.m), proximal=zero)


def _convexity_moduli(blocks: CoupledBlocks, is_coupled: Array) -> Array:
    """Return how strongly convex the objective is in each coupled variable. Raise if it is not in one of them."""
    moduli = blocks.share.moduli() * is_coupled
    is_flat = is_coupled & (moduli == 0)
    if is_flat.any():
        name = block_name(*blocks.share.owner(int(is_flat.argmax())))
        raise ModelError(
            f"{name} has no quadratic term that makes it strongly convex in its coupled variables. "
            "Use variant='two-dual'."
        )
    return moduli


def _first_centre(blocks: CoupledBlocks, columns: Array) -> Array:
    """Return the user's start, or else the blocks' minimisers without the coupling, or else a point near zero."""
    if not np.isnan(blocks.start).any():
        return blocks.start

    share = blocks.share
    zero = np.zeros(share.size)
    with contextlib.suppress(BlockFailure):
        uncoupled = share.solve(zero, zero, None)
        is_bounded = np.isfinite(share.upper - share.lower)
        is_near = np.abs(uncoupled) <= _FARTHEST_CENTRE * blocks.reach
        if (is_bounded | is_near).all():
            return uncoupled

    weight = (columns > 0) * (1 + blocks.coefficients) / (blocks.n * blocks.needed**2)
    return share.solve(zero, weight, np.nan_to_num(blocks.start))


def _first_balance(blocks: CoupledBlocks, metric: Metric, centre: Array) -> float:
    """Guess the ratio of the distances that y and x have to go, from the objective's slope and the residual."""
    Ax, total_weight = blocks.add(1, 1, lambda: (blocks.share.A @ centre, metric.columns.sum()))
    excess = blocks.excess(Ax - blocks.b)
    distance = math.sqrt(excess @ (metric.rows * excess))
    typical_distance = blocks.typical * math.sqrt(total_weight)
    if distance <= _COUPLING_MET * typical_distance:
        distance = typical_distance
    slope = blocks.coefficients / math.sqrt(total_weight) if total_weight else 0.0
    return slope / distance if slope else 1.0


# Restarts.


def _restart(blocks: CoupledBlocks, state: State, accuracy: float) -> State:
    """Begin a round that is centred at the iterate."""
    if state.round.proximal is not None:
        # Without smoothing, neither xc nor the norms are ours to choose.
        round_ = state.round._replace(y=state.pair.y)
    else:
        metric = _adapted_metric(blocks, state)
        round_ = Round(metric=metric, x=state.pair.x, y=state.pair.y, balance=_adapted_balance(blocks, state, metric))
    scheme = Scheme(blocks, round_, accuracy)
    iterate = scheme.first_iterate()
    return state._replace(round=round_, pair=iterate, first_error=scheme.error(iterate))


def _adapted_metric(blocks: CoupledBlocks, state: State) -> Metric:
    """Give more weight to the variables that have stood still, which lets the multipliers take longer steps."""
    old = state.round.metric
    travel = np.abs(state.pair.x - state.round.x) * np.sqrt(state.columns)
    total, count = blocks.add(0, 2, lambda: (travel.sum(), np.count_nonzero(state.columns)))
    if total > 0:
        relative_travel = travel * (count / total)
        target = state.columns / (_LEAST_TRAVEL + relative_travel)
        return metric_for(blocks, np.sqrt(target * old.columns))
    return old


def _adapted_balance(blocks: CoupledBlocks, state: State, metric: Metric) -> float:
    """Return the geometric mean of the old balance and the ratio of the distances that y and x went in the round."""
    old = state.round
    (squared_dx,) = blocks.add(0, 1, lambda: [metric.columns @ (state.pair.x - old.x) ** 2])
    squared_dy = float(((state.pair.y - old.y) ** 2 / metric.rows).sum())
    if squared_dx:
        imbalance = math.sqrt(squared_dy / squared_dx) / old.balance
    elif squared_dy:
        imbalance = _LARGEST_IMBALANCE
    else:
        imbalance = 1.0
    imbalance = min(max(imbalance, 1 / _LARGEST_IMBALANCE), _LARGEST_IMBALANCE)
    return old.balance * math.sqrt(imbalance)
