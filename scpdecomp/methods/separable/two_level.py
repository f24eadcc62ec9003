"""Two-level sequential convex programming: Algorithm 10.2.1 of Tran Dinh's thesis.

    x+ = argmin  sum of the blocks' convex models at x  +  beta |x+ - x|^2 / 2   subject to the coupling

The subproblem is strongly convex, and Algorithm 7.6.1 solves it from the last multipliers, until its residual is
small beside the step. The thesis takes beta from Lipschitz constants. Here it follows the models' measured error,
and a step whose error the proximal term does not cover is taken back. A nonconvex constraint enters the objective
with a penalty, which grows while the steps settle at a point that violates it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.methods.separable.excessive_gap import Pair, Round, Scheme, is_over
from scpdecomp.methods.separable.metric import Metric, metric_for
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.structure.coupled.blocks import CoupledBlocks

_MOST_INNER, _INNER_SHARE = 1000, 0.1
# Lemma 10.1.4 gives descent for an error of up to twice the proximal term.
_COVERED, _WIDEST = 1.5, 1e3
_BETA_RANGE, _PRICE_RANGE = (1e-6, 1e14), 1e8


@stored("scp state")
class State(NamedTuple):
    """`metric` is that of ``beta = 1``, and `unit` the size of the objective's slope along one variable."""

    report: Report
    metric: Metric
    unit: float
    beta: float
    price: float


@dataclass(frozen=True)
class TwoLevel(CoupledMethod[State]):
    tolerance: ClassVar[float] = 1e-4
    iterations: ClassVar[int] = 2000

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        share = blocks.share
        x = np.clip(np.nan_to_num(blocks.start), share.lower, share.upper)
        unit = blocks.coefficients / blocks.n * blocks.needed or 1.0
        blocks.each(lambda: share.linearize(x, unit))
        report = blocks.measure(x, np.zeros(blocks.m))[0]
        return State(report, metric_for(blocks, _scale(blocks, x) ** -2), unit, unit, unit), report

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        share, (old, metric, unit, beta, price) = blocks.share, state
        assert old.z is not None
        weight = beta * metric.columns
        round_ = Round(Metric(weight, beta * metric.rows), old.x, old.z, proximal=weight)
        y, count = _multipliers(blocks, round_, feasible=old.stationarity <= blocks.tol)
        prices, kept = share.prices(y), []

        def own() -> tuple[float, ...]:
            x, least = share.least(prices, weight, old.x)
            true, proximal = share.measure(x, derivatives=True), float(weight @ (x - old.x) ** 2) / 2
            kept.append((x, true))
            # A gradient counts for what it could gain over the distance that a variable may yet go.
            width = np.nan_to_num(share.upper - share.lower, posinf=0.0)
            scale = np.maximum(_scale(blocks, np.maximum(abs(x), abs(old.x))), blocks.reach)
            scale = np.maximum(scale, np.minimum(width, _WIDEST * scale))
            error = true.value + price * true.nonconvex_violation + prices @ x + proximal - least
            return error, proximal, abs(least), (weight * scale) @ np.abs(x - old.x), true.nonconvex_violation

        error, proximal, magnitude, force, missed = blocks.add(0, 5, own)
        (x, true), error = kept[0], error - 1e-8 * (magnitude + blocks.floor)
        details = {"beta": beta, "inner": count + 1}
        share_used = error / proximal if proximal else 0.0
        # A small beta makes the subproblem hard, so it also follows the inner iterations.
        least = 0.5 if count < _MOST_INNER / 20 else 1.0 if count < _MOST_INNER / 4 else 2.0
        factor = min(max(1.2 * share_used, least), 4.0) if math.isfinite(error) else 4.0
        beta = max(factor * beta, _BETA_RANGE[0] * unit)
        if not (share_used <= _COVERED and math.isfinite(error)):
            report = replace(old, z=y, details=details, status=None)
            if beta > _BETA_RANGE[1] * unit:
                report.status, report.message = Status.STALLED, "The convex models fail however short the step is."
            return state._replace(report=report, beta=beta), report

        report, residual = blocks.measure(x, y, true, **details)
        size = blocks.size(report.value)
        report.stationarity = (force + float(np.abs(y) @ np.abs(residual))) / size
        coupled = blocks.report(x, y, report.value, residual).feasible
        if blocks.is_unbounded(report):
            return state, report
        if report.feasible and report.stationarity <= blocks.tol:
            claim_optimal(report, size, blocks.tol, "The optimality conditions hold.")
        elif missed > blocks.tol and force <= 1e-2 * price * missed:
            price *= 4
            if price > _PRICE_RANGE * unit:
                report.status = Claim.LOCALLY_INFEASIBLE
                report.message = "The blocks' violation has a local minimum above zero here. Try another start."
        if report.status is None and count >= _MOST_INNER:
            blocks.refute(report, [metric.rows * residual, y] * (not coupled))
        if report.status is None:
            blocks.each(lambda: share.linearize(x, price))
            columns = _scale(blocks, x) ** -2
            if blocks.largest(lambda: np.abs(np.log(columns / metric.columns)).max(initial=0.0)) > 2:
                metric = metric_for(blocks, columns)
        return State(report, metric, unit, beta, price), report

    def save(self, blocks: CoupledBlocks, state: State) -> State:
        return _converted(state, blocks.whole)

    def resume(self, blocks: CoupledBlocks, saved: State) -> State:
        state = _converted(saved, blocks.own)
        blocks.each(lambda: blocks.share.linearize(state.report.x, state.price))
        return state

    def finish(self, blocks: CoupledBlocks, state: State, best: Report) -> Report:
        return best


def _converted(state: State, convert: Callable[[Array], Array]) -> State:
    metric = state.metric._replace(columns=convert(state.metric.columns))
    return state._replace(report=replace(state.report, x=convert(state.report.x)), metric=metric)


def _scale(blocks: CoupledBlocks, x: Array) -> Array:
    extent = np.maximum(blocks.share.upper, -blocks.share.lower)
    return np.maximum(np.abs(x), np.where(extent > 0, np.minimum(extent, max(blocks.needed, 1.0)), 1.0))


def _multipliers(blocks: CoupledBlocks, round_: Round, feasible: bool) -> tuple[Array, int]:
    """Return multipliers whose minimiser nearly meets the coupling, or is `feasible`, and the iterations taken."""

    def is_enough(scheme: Scheme, pair: Pair) -> bool:
        error = scheme.coupling_error(pair)
        floor = 1e-2 * float((blocks.limits * np.sqrt(round_.metric.rows)).min(initial=np.inf))
        if feasible and (np.abs(blocks.excess(pair.residual)) > blocks.limits / 2).any():
            return False
        return error <= max(_INNER_SHARE * math.sqrt(2 * pair.moved), floor)

    count = 0
    while count < _MOST_INNER:
        scheme = Scheme(blocks, round_, values=False)
        pair, count = scheme.first(), count + 1
        if is_enough(scheme, pair):
            return pair.y, count
        first_error = scheme.error(pair)
        while count < _MOST_INNER and not (is_enough(scheme, pair) or is_over(scheme, pair, first_error, 2 * count)):
            pair, count = scheme.dual_step(pair, damped=False), count + 1
        round_ = round_._replace(y=pair.y)
    return round_.y, count
