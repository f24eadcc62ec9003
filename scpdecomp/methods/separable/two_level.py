"""Two-level sequential convex programming: Algorithm 10.2.1 of Tran Dinh's thesis.

    Step 1   choose beta
    Step 2   x+ = argmin  the blocks' convex models at x  +  beta |x+ - x|^2 / 2   subject to the coupling   (10.2.1)
    Step 3   stop if x+ is stationary
    Step 4   build the convex models at x+

The subproblem is strongly convex, and Algorithm 7.6.1 solves it: that is the inner level. The blocks may be
nonconvex, and their nonconvex parts must have Lipschitz derivatives. The answer is a stationary point.

Departures from the thesis:

- The thesis takes beta from Lipschitz constants, which are not known here. Instead beta follows the models' measured
  error, and a step whose error the proximal term does not cover is taken back. Since a small beta makes the subproblem
  hard, it also follows the number of inner iterations.
- The norm of the proximal term is relative to the variables' sizes, so that one beta suits them all.
- The inner level starts from the last multipliers, and restarts. It stops when its residual is small beside the step,
  or at a limit on its iterations, since the accuracy of Step 4 needs the Lipschitz constants too.
- x+ is the blocks' minimiser at the inner level's last multipliers, not its averaged point. That solve also gives the
  models' value, from which their error is measured.
- The thesis has only convex constraints. A nonconvex one enters the objective with a penalty, which grows while the
  steps settle at a point that violates it.
- Step 3 tests feasibility and the proximal term's gradient. A short step alone may only mean that beta is large.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.methods.separable.gap_scheme import Iterate, Round, Scheme
from scpdecomp.methods.separable.metric import Metric, metric_for
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.subproblem.blocks.share import Measured

# The most inner iterations in a step. A subproblem that needs them all may be infeasible.
_MOST_INNER = 1000
# The inner level stops when its residual is this fraction of the step's length.
_INNER_ACCURACY = 0.1
# However short the step, it need not go below this fraction of the rows' tolerance.
_INNER_FLOOR = 1e-2

# A step is accepted if the models' error is at most this multiple of the proximal term. Lemma 10.1.4 allows two.
_ACCEPTED_ERROR = 1.5
# The part of that error that is put down to the solver, relative to the subproblem's value.
_SOLVER_NOISE = 1e-8

# The next beta is this multiple of the one whose proximal term would just have covered the error.
_BETA_MARGIN = 1.2
# The largest factor by which beta grows in a step.
_BETA_GROWTH = 4.0
# After fewer inner iterations than this, the subproblem was easy, and beta may fall by the factor.
_EASY_INNER = _MOST_INNER / 20
_EASY_FACTOR = 0.5
# After this many it was hard, and beta must grow by the factor.
_HARD_INNER = _MOST_INNER / 4
_HARD_FACTOR = 2.0
# The least beta, in units of the objective's slope. It keeps the subproblem strongly convex.
_LEAST_BETA = 1e-6
# Beyond this beta, in the same units, a step is lost in rounding.
_LARGEST_BETA = 1e14

# The steps have settled when they could gain only this fraction of the penalty term.
_SETTLED = 1e-2
# The factor by which the penalty then grows.
_PENALTY_GROWTH = 4
# Beyond this penalty, in units of the objective's slope, the steps minimise the violation alone.
_LARGEST_PENALTY = 1e8

# A variable may yet cross the whole range of its bounds, up to this multiple of its size.
_WIDEST_RANGE = 1e3
# The metric costs many collective calls, so it is renewed only when a weight's logarithm is off by this much.
_STALE_METRIC = 2


@stored("scp state")
class State(NamedTuple):
    # The last accepted point, with the latest multipliers.
    report: Report
    # The subproblem's metric for ``beta = 1``.
    metric: Metric
    # The size of the objective's slope along one variable.
    unit: float
    beta: float
    # The penalty on the violation of nonconvex constraints.
    price: float


class _Trial(NamedTuple):
    """The subproblem's solution, and how the true blocks compare with their models there."""

    x: Array
    y: Array
    inner_iterations: int
    # This rank's true blocks at x.
    measured: Measured
    # By how much the true penalised objective exceeds the models', and the proximal term that has to cover that.
    model_error: float
    proximal_term: float
    # What a further move could gain, judged by the proximal term's gradient.
    possible_gain: float
    # The sum of the nonconvex constraints' violations.
    violation: float

    @property
    def error_ratio(self) -> float:
        return self.model_error / self.proximal_term if self.proximal_term else 0.0

    @property
    def is_acceptable(self) -> bool:
        return self.error_ratio <= _ACCEPTED_ERROR and math.isfinite(self.model_error)


@dataclass(frozen=True)
class TwoLevel(CoupledMethod[State]):
    """The method ``"scp"``."""

    tolerance: ClassVar[float] = 1e-4
    iterations: ClassVar[int] = 2000

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        share = blocks.share
        x = np.clip(np.nan_to_num(blocks.start), share.lower, share.upper)
        unit = (blocks.coefficients / blocks.n * blocks.needed) or 1.0
        blocks.each(lambda: share.linearize(x, unit))
        report, _ = blocks.measure(x, np.zeros(blocks.m))
        metric = metric_for(blocks, _variable_sizes(blocks, x) ** -2)
        return State(report=report, metric=metric, unit=unit, beta=unit, price=unit), report

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        # Step 2, and Step 1 for the next iteration.
        trial = _solve_subproblem(blocks, state)
        beta = _next_beta(state, trial)
        details = {"beta": state.beta, "inner": trial.inner_iterations + 1}
        if not trial.is_acceptable:
            return _reject(state, trial, beta, details)

        # Step 3.
        report, residual = blocks.measure(trial.x, trial.y, trial.measured, **details)
        size = blocks.size(report.value)
        report.stationarity = (trial.possible_gain + float(np.abs(trial.y) @ np.abs(residual))) / size
        if blocks.is_unbounded(report):
            return state, report
        penalty = state.price
        if report.feasible and report.stationarity <= blocks.tol:
            claim_optimal(report, size, blocks.tol, "The optimality conditions hold.")
        else:
            penalty = _next_penalty(blocks, state, trial, report)
        if report.status is None and trial.inner_iterations >= _MOST_INNER:
            coupling_holds = blocks.report(trial.x, trial.y, report.value, residual).feasible
            blocks.refute(report, [] if coupling_holds else [state.metric.rows * residual, trial.y])

        # Step 4.
        metric = state.metric
        if report.status is None:
            blocks.each(lambda: blocks.share.linearize(trial.x, penalty))
            metric = _metric_at(blocks, trial.x, metric)
        return State(report=report, metric=metric, unit=state.unit, beta=beta, price=penalty), report

    def save(self, blocks: CoupledBlocks, state: State) -> State:
        return _map_variables(state, blocks.whole)

    def resume(self, blocks: CoupledBlocks, saved: State) -> State:
        state = _map_variables(saved, blocks.own)
        blocks.each(lambda: blocks.share.linearize(state.report.x, state.price))
        return state

    def finish(self, blocks: CoupledBlocks, state: State, best: Report) -> Report:
        """Return the best report as it is: this method gives no bound."""
        return best


def _solve_subproblem(blocks: CoupledBlocks, state: State) -> _Trial:
    """Solve (10.2.1) at the last accepted point, and evaluate the true blocks at the solution."""
    share = blocks.share
    old = state.report
    assert old.z is not None
    weight = state.beta * state.metric.columns
    round_ = Round(metric=Metric(weight, state.beta * state.metric.rows), x=old.x, y=old.z, proximal=weight)
    # Once the steps are stationary, only feasibility is left to reach.
    y, inner_iterations = _inner_level(blocks, round_, must_be_feasible=old.stationarity <= blocks.tol)

    linear = share.prices(y)
    solved = []

    def solve_and_compare() -> tuple[float, ...]:
        x, model_value = share.least(linear, weight, old.x)
        measured = share.measure(x, derivatives=True)
        solved.append((x, measured))
        proximal_term = float(weight @ (x - old.x) ** 2) / 2
        true_value = measured.value + state.price * measured.nonconvex_violation + linear @ x + proximal_term
        possible_gain = (weight * _possible_travel(blocks, x, old.x)) @ np.abs(x - old.x)
        return true_value - model_value, proximal_term, abs(model_value), possible_gain, measured.nonconvex_violation

    model_error, proximal_term, magnitude, possible_gain, violation = blocks.add(0, 5, solve_and_compare)
    x, measured = solved[0]
    return _Trial(
        x=x,
        y=y,
        inner_iterations=inner_iterations,
        measured=measured,
        model_error=model_error - _SOLVER_NOISE * (magnitude + blocks.floor),
        proximal_term=proximal_term,
        possible_gain=possible_gain,
        violation=violation,
    )


def _inner_level(blocks: CoupledBlocks, round_: Round, must_be_feasible: bool) -> tuple[Array, int]:
    """Run Algorithm 7.6.1 with restarts. Return multipliers whose minimiser nearly meets the coupling, and the count.

    Only a round's first iterate is a minimiser and not an average, so a good iterate is confirmed by a restart.
    """
    floor = _INNER_FLOOR * float((blocks.limits * np.sqrt(round_.metric.rows)).min(initial=np.inf))

    def is_accurate(scheme: Scheme, iterate: Iterate) -> bool:
        if must_be_feasible and (np.abs(blocks.excess(iterate.residual)) > blocks.limits / 2).any():
            return False
        step_length = math.sqrt(2 * iterate.moved)
        return scheme.coupling_error(iterate) <= max(_INNER_ACCURACY * step_length, floor)

    count = 0
    while count < _MOST_INNER:
        scheme = Scheme(blocks, round_, evaluate=False)
        iterate = scheme.first_iterate()
        count += 1
        if is_accurate(scheme, iterate):
            return iterate.y, count
        first_error = scheme.error(iterate)
        while count < _MOST_INNER and not is_accurate(scheme, iterate):
            # Twice the count allows rounds twice as long as those of `excessive_gap`.
            if scheme.should_restart(iterate, first_error, 2 * count):
                break
            iterate = scheme.dual_step(iterate, lower_beta1=False)
            count += 1
        round_ = round_._replace(y=iterate.y)
    return round_.y, count


def _next_beta(state: State, trial: _Trial) -> float:
    """Return a beta whose proximal term covers the models' error, and whose subproblem is not too hard."""
    if trial.inner_iterations < _EASY_INNER:
        least_factor = _EASY_FACTOR
    elif trial.inner_iterations < _HARD_INNER:
        least_factor = 1.0
    else:
        least_factor = _HARD_FACTOR

    factor = _BETA_GROWTH
    if math.isfinite(trial.model_error):
        factor = min(max(_BETA_MARGIN * trial.error_ratio, least_factor), _BETA_GROWTH)
    return max(factor * state.beta, _LEAST_BETA * state.unit)


def _reject(state: State, trial: _Trial, beta: float, details: dict[str, float]) -> tuple[State, Report]:
    """Stay at the last accepted point, with the new multipliers and a larger beta."""
    report = replace(state.report, z=trial.y, details=details, status=None)
    if beta > _LARGEST_BETA * state.unit:
        report.status = Status.STALLED
        report.message = "The convex models fail however short the step is."
    return state._replace(report=report, beta=beta), report


def _next_penalty(blocks: CoupledBlocks, state: State, trial: _Trial, report: Report) -> float:
    """Raise the penalty if the steps have settled at a violation. If it grows too large, the report ends the run."""
    is_violated = trial.violation > blocks.tol
    has_settled = trial.possible_gain <= _SETTLED * state.price * trial.violation
    if not (is_violated and has_settled):
        return state.price
    penalty = _PENALTY_GROWTH * state.price
    if penalty > _LARGEST_PENALTY * state.unit:
        report.status = Claim.LOCALLY_INFEASIBLE
        report.message = "The blocks' violation has a local minimum above zero here. Try another start."
    return penalty


def _metric_at(blocks: CoupledBlocks, x: Array, old: Metric) -> Metric:
    """Return the metric for the variables' sizes at x, or the old one if that is near enough."""
    columns = _variable_sizes(blocks, x) ** -2
    mismatch = blocks.largest(lambda: np.abs(np.log(columns / old.columns)).max(initial=0.0))
    return metric_for(blocks, columns) if mismatch > _STALE_METRIC else old


def _variable_sizes(blocks: CoupledBlocks, x: Array) -> Array:
    """Return each variable's magnitude, or if that is small, the size that its bounds and the coupling suggest."""
    extent = np.maximum(blocks.share.upper, -blocks.share.lower)
    suggested = np.where(extent > 0, np.minimum(extent, max(blocks.needed, 1.0)), 1.0)
    return np.maximum(np.abs(x), suggested)


def _possible_travel(blocks: CoupledBlocks, x: Array, old_x: Array) -> Array:
    """Return how far each variable may yet go. A gradient counts for what it could gain over that distance."""
    sizes = _variable_sizes(blocks, np.maximum(abs(x), abs(old_x)))
    sizes = np.maximum(sizes, blocks.reach)
    ranges = np.nan_to_num(blocks.share.upper - blocks.share.lower, posinf=0.0)
    return np.maximum(sizes, np.minimum(ranges, _WIDEST_RANGE * sizes))


def _map_variables(state: State, convert: Callable[[Array], Array]) -> State:
    """Apply a function to each array of the state that has an entry for each variable."""
    metric = state.metric._replace(columns=convert(state.metric.columns))
    report = replace(state.report, x=convert(state.report.x))
    return state._replace(report=report, metric=metric)
