"""Smoothed dual decomposition by the excessive gap technique: chapter 7 of Tran Dinh's thesis.

    g(y; b1) = min over the blocks of  phi(x) + y'(A x - b) + b1 |x - xc|^2 / 2,   attained at x*(y)
    f(x; b2) = max over y of           phi(x) + y'(A x - b) - b2 |y - yc|^2 / 2,   attained at y*(x)

Every step keeps ``f(x; b2) <= g(y; b1) + b1 * shift`` while the two smoothing parameters fall. A *primal* step
(7.3.4) solves the blocks twice and a *dual* step (7.4.1) once. Each takes the largest step size that its theorem
allows, which is the published sequence.

Departures from the thesis. The norms are scaled, and the Lipschitz constant is that of the whole matrix. The
diameter, which only the damping factor of a dual step needs, is a multiple of the distances seen, so blocks may be
unbounded. With `restarts`, the centres move to the iterate whenever the residuals have fallen enough, and the norms
then follow the distances travelled, as in Applegate et al., "Practical large-scale linear programming using
primal-dual hybrid gradient".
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
from scpdecomp.methods.separable.metric import Metric, balanced_columns, metric_for
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_flag
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.batched.pieces import BlockFailure, block_name
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.coupled.blocks import CoupledBlocks

VARIANTS = ("two-primal", "two-dual", "switching-1", "switching-2", "strongly-convex")
# A round ends when its residual has fallen to this share, or when it has taken this share of all iterations.
_ENOUGH, _LONGEST, _SHORTEST = 0.2, 0.36, 4
# The diameter, and the constant added to the prox-function, as multiples of the largest distance seen.
_DIAMETER, _SHIFT = 2.0, 18.0
# A start that meets the coupling to this share says nothing of how far there is to go.
_MET = 1e-6


@stored("excessive-gap round")
class Round(NamedTuple):
    """What stays fixed between restarts. With a `proximal` weight at `x`, the objective is strongly convex."""

    metric: Metric
    x: Array
    y: Array
    balance: float = 1.0
    proximal: Array | None = None


@stored("excessive-gap iterate")
class Pair(NamedTuple):
    """An iterate. `moved` bounds ``|x - xc|^2 / 2``, and `farthest` the largest such distance of an x*(y)."""

    x: Array
    y: Array
    residual: Array
    value: float
    moved: float
    beta1: float
    beta2: float
    farthest: float
    steps: int = 0

    @property
    def shift(self) -> float:
        return _SHIFT * self.farthest


class Scheme:
    """The steps of one round. Without `values`, the objective is not evaluated."""

    def __init__(self, blocks: CoupledBlocks, round_: Round, accuracy: float = EXACT, values: bool = True) -> None:
        self._blocks, self._round, self._accuracy, self._values = blocks, round_, accuracy, values

    def _ascend(self, y: Array, residual: Array, length: float) -> Array:
        return self._blocks.project(y + length * self._round.metric.rows * residual)

    def _distance(self, x: Array) -> float:
        if self._round.proximal is not None and self._values:
            return 0.0
        change = x - self._round.x
        return float(np.square(change, out=change) @ self._round.metric.columns) / 2

    def _solve(self, y: Array, weight: Array, centre: Array, old: Pair | None, tau: float, last: bool = True) -> Pair:
        """Solve the blocks and mix the answer into `old`, in one collective call. The residual is the answer's."""
        blocks, share, kept = self._blocks, self._blocks.share, []

        def own() -> tuple[Array, float, float]:
            with share.timed("solver"):
                x = share.solve(share.prices(y), weight, centre, self._accuracy)
                row, distance = share.A @ x, self._distance(x)
                if old is not None:
                    x -= old.x
                    x *= tau
                    x += old.x
            kept.append(x)
            with share.timed("derivatives"):
                return row, share.value(x) if last and self._values else 0.0, distance

        row, value, distance = blocks.add(1, 2, own)
        moved = distance if old is None else ((1 - tau) * math.sqrt(old.moved) + tau * math.sqrt(distance)) ** 2
        return Pair(kept[0], y, row - blocks.b, value, moved, 0.0, 0.0, distance)

    def _minimiser(self, y: Array, beta1: float, old: Pair | None = None, tau: float = 1.0, last: bool = True) -> Pair:
        metric, centre, _, _, proximal = self._round
        return self._solve(y, beta1 * metric.columns if proximal is None else proximal, centre, old, tau, last)

    def first(self) -> Pair:
        """Equations 7.3.3 and 7.6.7."""
        beta1 = self._round.balance
        new = self._minimiser(self._round.y, beta1)
        return new._replace(y=self._ascend(new.y, new.residual, beta1), beta1=beta1, beta2=1 / beta1)

    def dual_step(self, old: Pair, damped: bool) -> Pair:
        product = old.beta1 * old.beta2
        tau = _largest_step(product)
        ahead = (1 - tau) * old.y + tau * self._ascend(self._round.y, old.residual, 1 / old.beta2)
        new = self._minimiser(ahead, old.beta1, old, tau)
        farthest = max(old.farthest, new.farthest)
        alpha = (new.farthest / (farthest or 1.0) + _SHIFT) / (_DIAMETER + _SHIFT) if damped else 0.0
        return new._replace(
            y=self._ascend(ahead, new.residual, old.beta1),
            residual=(1 - tau) * old.residual + tau * new.residual,
            beta1=(1 - alpha * tau) * old.beta1,
            beta2=(1 - tau) * old.beta2,
            farthest=farthest,
            steps=old.steps + 1,
        )

    def primal_step(self, old: Pair, both: bool) -> Pair:
        """With `both`, the two smoothing parameters fall; otherwise only the first."""
        product = old.beta1 * old.beta2
        tau = 1 / (1 + product**-0.5) if both else _largest_step(product)
        beta2 = (1 - tau * both) * old.beta2
        ahead = self._minimiser(old.y, old.beta1, old, tau, last=False)
        price = self._ascend(self._round.y, (1 - tau) * old.residual + tau * ahead.residual, 1 / beta2)
        return self._solve(price, self._round.metric.columns / beta2, ahead.x, None, 1.0)._replace(
            y=(1 - tau) * old.y + tau * price,
            beta1=(1 - tau) * old.beta1,
            beta2=beta2,
            farthest=max(old.farthest, ahead.farthest),
            steps=old.steps + 1,
        )

    def coupling_error(self, pair: Pair) -> float:
        """Return the norm of the residual, in which a slack inequality counts as far as it has a multiplier."""
        change = self._ascend(pair.y, pair.residual, self._round.balance) - pair.y
        return math.sqrt(change @ (change / self._round.metric.rows)) / self._round.balance

    def error(self, pair: Pair) -> float:
        """Also count the force of the smoothing term."""
        smoothing = 0.0 if self._round.proximal is not None else pair.beta1 / self._round.balance
        return math.hypot(self.coupling_error(pair), smoothing * math.sqrt(2 * pair.moved))


def _largest_step(product: float) -> float:
    """Solve ``tau^2 / (1 - tau) = product``."""
    return 2 / (1 + math.sqrt(1 + 4 / product))


def is_over(scheme: Scheme, pair: Pair, first_error: float, iterations: int) -> bool:
    if pair.steps < _SHORTEST:
        return False
    return scheme.error(pair) <= _ENOUGH * first_error or pair.steps >= _LONGEST * iterations


@stored("excessive-gap state")
class State(NamedTuple):
    round: Round
    pair: Pair
    columns: Array
    first_error: float
    iterations: int = 0
    # The iterations from which the gap, and the coupling's feasibility, may be checked again.
    next_check: int = 0
    next_doubt: int = 16
    violation_then: float = 0.0


@dataclass(frozen=True)
class ExcessiveGap(CoupledMethod[State]):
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
        columns, y = balanced_columns(blocks), np.zeros(blocks.m)
        if self.variant == "strongly-convex":
            moduli, zero = blocks.each(lambda: _moduli(blocks, columns > 0)), np.zeros(len(columns))
            round_ = Round(metric_for(blocks, moduli), zero, y, proximal=zero)
        else:
            metric = metric_for(blocks, columns)
            centre = blocks.each(lambda: _first_centre(blocks, columns))
            round_ = Round(metric, centre, y, _first_balance(blocks, metric, centre))
        scheme = Scheme(blocks, round_)
        pair = scheme.first()
        return State(round_, pair, columns, scheme.error(pair)), blocks.report(
            pair.x, pair.y, pair.value, pair.residual
        )

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        round_, pair, iterations = state.round, state.pair, state.iterations + 1
        scheme = Scheme(blocks, round_, self._accuracy(blocks, state))
        if self.restarts and is_over(scheme, pair, state.first_error, iterations):
            round_ = _recentred(blocks, state)
            scheme = Scheme(blocks, round_, self._accuracy(blocks, state))
            pair = scheme.first()
            state = state._replace(first_error=scheme.error(pair))
        elif self.variant == "two-primal" or (self.variant.startswith("switching") and pair.steps % 2 == 0):
            pair = scheme.primal_step(pair, both=self.variant != "switching-2")
        else:
            pair = scheme.dual_step(pair, damped=self.variant in ("two-dual", "switching-1"))

        report = blocks.report(pair.x, pair.y, pair.value, pair.residual, beta1=pair.beta1, beta2=pair.beta2)
        if report.feasible and iterations >= state.next_check:
            report = blocks.assess(pair.x, pair.y, **report.details)
            state = state._replace(next_check=iterations + max(4, iterations // 16))
        if iterations >= state.next_doubt and report.status is None:
            stuck = not report.feasible and report.violation > state.violation_then / 2
            blocks.refute(report, [round_.metric.rows * pair.residual, pair.y] * stuck)
            state = state._replace(next_doubt=2 * iterations, violation_then=report.violation)
        return state._replace(round=round_, pair=pair, iterations=iterations), report

    def save(self, blocks: CoupledBlocks, state: State) -> State:
        return _converted(state, blocks.whole)

    def resume(self, blocks: CoupledBlocks, saved: State) -> State:
        return _converted(saved, blocks.own)

    def _accuracy(self, blocks: CoupledBlocks, state: State) -> float:
        """Lemma 7.7.2: the blocks' errors may add a share tau of the smoothing's own to the gap in each step."""
        if not self.inexact:
            return EXACT
        pair = state.pair
        smoothing = state.first_error**2 if state.round.proximal is not None else pair.beta1 * pair.farthest
        allowed = _largest_step(pair.beta1 * pair.beta2) ** 2 * smoothing / (16 * blocks.size(pair.value))
        # The solver's own noise moves x, and must not pass for progress: the errors of all steps have a finite sum.
        allowed = min(allowed, 1e-2 / (1 + state.iterations) ** 2, 1e-3)
        return 10.0 ** math.floor(math.log10(max(allowed, EXACT)))


def _converted(state: State, convert: Callable[[Array], Array]) -> State:
    """Apply a function to each array that has an entry for each variable."""
    old = state.round
    metric, proximal = old.metric._replace(columns=convert(old.metric.columns)), old.proximal
    new = old._replace(metric=metric, x=convert(old.x), proximal=None if proximal is None else convert(proximal))
    return state._replace(round=new, pair=state.pair._replace(x=convert(state.pair.x)), columns=convert(state.columns))


def _moduli(blocks: CoupledBlocks, coupled: Array) -> Array:
    moduli = blocks.share.moduli() * coupled
    if (flat := coupled & (moduli == 0)).any():
        raise ModelError(
            f"{block_name(*blocks.share.owner(int(flat.argmax())))} has no quadratic term that makes it strongly "
            "convex in its coupled variables. Use variant='two-dual'."
        )
    return moduli


def _first_centre(blocks: CoupledBlocks, columns: Array) -> Array:
    """Return the user's start, or else the blocks' own minimisers, or else a point near zero."""
    share, zero = blocks.share, np.zeros(blocks.share.size)
    if not np.isnan(blocks.start).any():
        return blocks.start
    with contextlib.suppress(BlockFailure):
        alone = share.solve(zero, zero, None)
        if (np.isfinite(share.upper - share.lower) | (np.abs(alone) <= 1e3 * blocks.reach)).all():
            return alone
    weight = (columns > 0) * (1 + blocks.coefficients) / (blocks.n * blocks.needed**2)
    return share.solve(zero, weight, np.nan_to_num(blocks.start))


def _first_balance(blocks: CoupledBlocks, metric: Metric, centre: Array) -> float:
    """Guess the ratio of the distances that y and x have to go, from the objective's slopes and the residual."""
    row, weights = blocks.add(1, 1, lambda: (blocks.share.A @ centre, metric.columns.sum()))
    excess = blocks.excess(row - blocks.b)
    distance, usual = math.sqrt(excess @ (metric.rows * excess)), blocks.typical * math.sqrt(weights)
    if distance <= _MET * usual:
        distance = usual
    slope = blocks.coefficients / math.sqrt(weights) if weights else 0.0
    return slope / distance if slope else 1.0


def _recentred(blocks: CoupledBlocks, state: State) -> Round:
    old, pair = state.round, state.pair
    if old.proximal is not None:
        return old._replace(y=pair.y)
    # Variables that have stood still are given more weight, which lets the multipliers take longer steps.
    travelled = np.abs(pair.x - old.x) * np.sqrt(state.columns)
    total, count = blocks.add(0, 2, lambda: (travelled.sum(), np.count_nonzero(state.columns)))
    metric = old.metric
    if total > 0:
        wanted = state.columns / (0.5 + travelled * (count / total))
        metric = metric_for(blocks, np.sqrt(wanted * metric.columns))
    (primal,) = blocks.add(0, 1, lambda: [metric.columns @ (pair.x - old.x) ** 2])
    dual = float(((pair.y - old.y) ** 2 / metric.rows).sum())
    ratio = math.sqrt(dual / primal) / old.balance if primal else 100.0 if dual else 1.0
    return Round(metric, pair.x, pair.y, old.balance * math.sqrt(min(max(ratio, 0.01), 100.0)))
