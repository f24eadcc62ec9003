"""Two-level ADMM (Sun and Sun, "A two-level distributed algorithm for nonconvex constrained optimization").

The coupling ``r(x) = 0`` becomes ``r(x) + z = 0`` and ``z = 0``. The inner level is ADMM with the penalty
``rho = 2 beta`` on

    minimise  f(x) + lambda'z + beta |z|^2 / 2   subject to   r(x) + z = 0,

which converges on nonconvex blocks because z is free and smooth. The outer level is a safeguarded augmented Lagrangian
method: it adds ``beta z`` to lambda, within bounds, and raises beta unless z has fallen enough (Algorithm 2). With
the blocks in turn, beta rises in each outer iteration until they agree (Algorithm 4).

The inner level ends when its residuals (14) are small beside the multipliers' change, which is ``beta z``,
 or after 40 iterations. Beyond the paper, Anderson's method extrapolates it.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest, scatter
from scpdecomp.methods.consensus.acceleration import Memory, accelerated
from scpdecomp.methods.consensus.splittings import Parallel, Pass, Sequential
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.runtime.driver import Report, claim_optimal, ended, nowhere
from scpdecomp.runtime.options import require_choice, require_flag, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.structure.coupled.blocks import CoupledBlocks

# beta grows by gamma unless z falls by omega. The inner level ends when its residuals are this share of z.
_OMEGA, _GAMMA, _INNER_SHARE = 0.9, 1.5, 0.1
# With the blocks in turn it also ends at this share of their largest move, over the number of outer iterations.
_FIRST_TOLERANCE = 1e-3
_ON_ENTRIES = ("memory", "z", "y", "outer", "last")
_STATIONARITY, _PATIENCE, _FEW_INNER, _MOST_INNER = 1e-4, 200, 4, 40
_MULTIPLIER_RANGE, _PENALTY_RANGE = 1e8, 1e10
_BALANCE_EVERY, _IMBALANCE, _CHECK_EVERY = 10, 5.0, 50


class State(NamedTuple):
    """`outer` is lambda, and `first` the first rho. `level` is the last relative residual.

    At the last outer iteration, step `updated`, y was `last` and z had the size `slack`. `closest` is the least size of
    r since then. `peak` is the largest move so far, and `record` has the value, stationarity and step of the last
    feasible progress.
    """

    splitting: Any
    variant: str
    x: Array
    memory: Array
    z: Array
    y: Array
    outer: Array
    rho: float
    first: float
    last: Array
    history: Memory = Memory()
    slack: float = math.inf
    closest: float = math.inf
    level: float = 1.0
    steps: int = 0
    updates: int = 0
    updated: int = 0
    next_check: int = 0
    peak: float = 0.0
    record: tuple[float, float, int] = (math.inf, math.inf, 0)


class Residuals(NamedTuple):
    """Weighted norms of r, of ``r + z``, of z, of y's change since the last outer iteration over beta, and of the
    targets' shift; r's plain norm and its cost; the objective."""

    primal: float
    inner: float
    slack: float
    change: float
    moved: float
    distance: float
    priced: float
    value: float


@dataclass(frozen=True)
class Admm(CoupledMethod[State]):
    variant: str = "auto"
    order: str = "parallel"
    accelerate: bool = True
    penalty: float = 1.0
    tolerance: ClassVar[float] = 1e-5
    iterations: ClassVar[int] = 5000
    has_extreme_prices: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_choice("variant", self.variant, ("auto", "two-level", "plain", "penalty"))
        require_choice("order", self.order, ("parallel", "sequential"))
        require_flag("accelerate", self.accelerate)
        require_number("penalty", self.penalty, above=0.0)

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        share = blocks.share
        x = np.clip(np.nan_to_num(blocks.start), share.lower, share.upper)
        variant = self.variant if self.variant != "auto" else "plain" if blocks.convex else "two-level"
        splitting = (Parallel if self.order == "parallel" else Sequential)(blocks, x)
        zero = np.zeros(len(splitting.weights))
        return State(
            splitting, variant, x, splitting.first_memory(x), zero, zero, zero, self.penalty, self.penalty, zero
        ), nowhere(x)

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        splitting, variant, x, memory, z, y, outer, rho, *_ = state
        accuracy = min(max(1e-2 * state.level, 0.1 * blocks.tol), 1e-3)
        done, w = splitting.sweep(x, memory, z, y, rho, accuracy), splitting.weights
        if variant != "plain":
            z = -((outer + y) / w + rho * done.residual) / (1.5 * rho)
        y = y + rho * w * (done.residual + z)
        terms = [
            w @ part**2 for part in (done.residual, done.residual + z, z, 2 * (y - state.last) / (rho * w), done.moved)
        ]
        terms += [done.residual @ done.residual, np.abs(y) @ np.abs(done.residual)]
        counts = not splitting.is_replicated or blocks.is_first
        total = blocks.sum(8, lambda: [np.array(terms) * counts, done.solved.value])
        sizes = Residuals._make([*np.sqrt(total[:6]).tolist(), *total[6:].tolist()])
        report, force = _report(blocks, state, done, sizes)
        level = max(force, sizes.priced / blocks.size(sizes.value))
        new = state._replace(x=done.solved.x, memory=done.memory, z=z, y=y, steps=state.steps + 1, level=level)
        new, report = _judged(blocks, new._replace(peak=max(state.peak, sizes.moved)), report, done)

        if self.accelerate and self.order == "parallel" and state.steps:
            root = np.sqrt(w)
            before, after = (np.append(root * own.memory, own.y / (rho * root)) for own in (state, new))
            point, history, is_kept = accelerated(blocks, state.history, before, after)
            new = _with_slack(
                new._replace(memory=point[: len(w)] / root, y=point[len(w) :] * rho * root, history=history)
            )
            if not is_kept:
                return new, report
        if variant == "plain":
            return _balanced(new, sizes) if blocks.convex else new, report
        new = _outer(blocks, new, sizes, report, force)
        if new.rho > _PENALTY_RANGE * self.penalty and report.status is None:
            message = "The blocks' disagreement has a local minimum above zero here. Try another start."
            report = ended(report, Claim.LOCALLY_INFEASIBLE, message)
        return new, report

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any]:
        """The blocks' own solvers and Anderson's method start afresh."""
        splitting, saved = (
            state.splitting,
            state._asdict() | {"splitting": blocks.whole(state.splitting.start), "history": None},
        )
        for name in _ON_ENTRIES * (not splitting.is_replicated):
            saved[name] = blocks.whole(scatter(splitting.at, getattr(state, name), len(state.x)))
        return saved | {"x": blocks.whole(state.x)}

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        blocks.start = blocks.own(saved["splitting"])
        splitting = self.start(blocks)[0].splitting
        own = {name: blocks.own(saved[name])[splitting.at] for name in _ON_ENTRIES * (not splitting.is_replicated)}
        return State(**saved)._replace(splitting=splitting, x=blocks.own(saved["x"]), history=Memory(), **own)


def _with_slack(state: State) -> State:
    """Restore ``lambda + beta z + y = 0``."""
    if state.variant == "plain":
        return state
    return state._replace(z=-2 * (state.outer + state.y) / (state.rho * state.splitting.weights))


def _outer(blocks: CoupledBlocks, state: State, sizes: Residuals, report: Report, force: float) -> State:
    is_stationary, in_turn = force <= 0.5 * _wanted(blocks), state.splitting.is_replicated
    state = state._replace(closest=min(state.closest, sizes.primal))
    crawls = not is_stationary and (report.feasible or (sizes.moved > 2 * state.closest and not in_turn))
    if crawls and _is_due(state.steps, 2) and state.rho > state.first:
        # The penalty has grown further than it had to.
        return _with_slack(state._replace(rho=state.rho / 2, history=Memory(), slack=math.inf))
    allowed = max(_INNER_SHARE * sizes.change, in_turn * _FIRST_TOLERANCE * state.peak / (state.updates + 1))
    is_solved = (sizes.inner / 3 if is_stationary else max(sizes.inner, sizes.moved)) <= allowed
    # Blocks that stay apart, or drift apart along negative curvature, need a larger penalty and no more iterations.
    is_apart = sizes.primal > min(_OMEGA * state.slack, 1.1 * state.closest) and state.closest > 2 * sizes.moved
    is_apart &= not in_turn
    if not is_solved and state.steps < state.updated + (_FEW_INNER if is_apart else _MOST_INNER):
        return state
    if state.variant == "two-level":
        limit = _MULTIPLIER_RANGE * state.splitting.weights
        state = state._replace(outer=np.clip(-state.y, -limit, limit), history=state.history.shifted())
    lags = sizes.slack > _OMEGA * state.slack or in_turn or (is_apart and not is_solved)
    if lags and not report.feasible and (is_solved or state.closest > 0.5 * sizes.moved):
        state = state._replace(rho=_GAMMA * state.rho, history=Memory())
    return _with_slack(
        state._replace(
            slack=sizes.slack, last=state.y, closest=math.inf, updates=state.updates + 1, updated=state.steps
        )
    )


def _wanted(blocks: CoupledBlocks) -> float:
    """Return the stationarity that counts as converged."""
    return blocks.tol if blocks.convex or blocks.is_asked else _STATIONARITY


def _report(blocks: CoupledBlocks, state: State, done: Pass, sizes: Residuals) -> tuple[Report, float]:
    """Also return the largest force, relative to the objective and the multipliers."""
    solved, at, share = done.solved, state.splitting.at, blocks.share
    scale = np.maximum(np.abs(solved.x[at]), blocks.reach[at])
    figures = (
        solved.violation,
        solved.stated_violation,
        solved.stationarity,
        *(largest(own * scale) for own in (done.force, share.prices(done.multipliers)[at])),
    )
    violation, stated, stationarity, force, prices = blocks.max(5, lambda: figures).tolist()
    report, size = (
        blocks.report(solved.x, done.multipliers, sizes.value, _residual(blocks, solved.x)),
        blocks.size(sizes.value),
    )
    report.violation = max(report.violation, violation)
    report.stated_violation = max(report.shown_violation, stated)
    report.feasible &= violation <= blocks.tol and (blocks.convex or sizes.distance <= blocks.tol)
    report.stationarity = max(force / max(size, prices), sizes.priced / size, stationarity)
    report.details = {"consensus": sizes.distance, "penalty": state.rho, "outer": state.updates}
    return report, force / max(size, prices)


def _residual(blocks: CoupledBlocks, x: Array) -> Array:
    return blocks.add(1, 0, lambda: [blocks.share.A @ x])[0] - blocks.b


def _judged(blocks: CoupledBlocks, state: State, report: Report, done: Pass) -> tuple[State, Report]:
    if blocks.is_unbounded(report):
        return state, report
    is_near = report.feasible and report.stationarity <= _wanted(blocks)
    if is_near and not blocks.convex:
        return state, claim_optimal(
            report, blocks.size(report.value), _wanted(blocks), "The optimality conditions hold."
        )
    if report.feasible and not blocks.convex:
        value, stationarity, count = state.record
        if (
            report.value < value - 1e2 * _wanted(blocks) * blocks.size(report.value)
            or report.stationarity < stationarity / 2
        ):
            return state._replace(
                record=(min(report.value, value), min(report.stationarity, stationarity), state.steps)
            ), report
        if state.steps > count + _PATIENCE:
            return state, ended(
                report, Status.STALLED, "The blocks agree and progress has ended, short of stationarity."
            )
    if is_near and state.steps >= state.next_check:
        judged = blocks.assess(report.x, done.multipliers, **report.details)
        return state._replace(next_check=int(1.05 * state.steps) + 2), judged
    if blocks.convex and not report.feasible and state.steps % _CHECK_EVERY == 0:
        blocks.refute(report, [done.multipliers, _residual(blocks, report.x)])
    return state, report


def _is_due(count: int, factor: int = 1) -> bool:
    """Changes of the penalty that the theory does not cover become ever rarer."""
    return count % (factor * _BALANCE_EVERY * 2 ** (count // 500)) == 0


def _balanced(state: State, sizes: Residuals) -> State:
    """Keep the two residuals of plain ADMM alike."""
    ratio = sizes.primal / max(sizes.moved, 1e-300)
    if not _is_due(state.steps) or 1 / _IMBALANCE <= ratio <= _IMBALANCE:
        return state
    rho = state.rho * min(max(math.sqrt(ratio), 0.2), 5.0)
    return state._replace(rho=min(max(rho, 1 / _PENALTY_RANGE), _PENALTY_RANGE), history=Memory())
