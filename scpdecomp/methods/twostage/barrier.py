"""Barrier smoothing for nonconvex two-stage problems (Lou, Luo, Wächter and Wei, "A decomposition framework for
nonlinear nonconvex two-stage optimization").

For a fixed mu, a trust-region Sl1QP method minimises the first stage's cost plus the smoothed value functions
(Algorithm 5.2). Each scenario starts from its solution at the last accepted point, so it stays on one branch of local
solutions, and a scenario that fails shrinks the region. Once the model promises little beside mu, mu falls
superlinearly (Algorithm 4.1), and one Newton step on the whole problem follows it (Algorithm 6.1).

The paper's tests on residuals are replaced by tests on Newton's steps, which do not depend on the problem's units.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.methods.sequential.context import Context as Sequential
from scpdecomp.methods.twostage.master import Master, Proposal
from scpdecomp.methods.twostage.stationarity import stationarity
from scpdecomp.runtime.driver import Report, claim_optimal, ended
from scpdecomp.runtime.options import require_choice, require_flag, require_number
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible
from scpdecomp.structure.scenarios.blocks import FIRST_INFEASIBLE, Decision, ScenarioBlocks, unsolved
from scpdecomp.structure.scenarios.smoothing import TOLERANCE, Branch, Smoothing, Sums, slope_size

# The paper's constants for mu: its first value in the objective's units, and the factor and power of its fall.
_FIRST_MU, _FACTOR, _POWER = 0.1, 0.2, 1.5
# The power applies only after a value of mu that took at most this many steps.
_EASY = 2
_CENTRED, _NEAR = 0.3, 0.25
_TAKE, _KEEP, _WIDEN = 1e-4, 0.25, 0.7
_SMALLEST_RADIUS, _LARGEST_RADIUS, _PATIENCE = 1e-12, 1e3, 6
_FIRST_PRICE, _PRICE_RANGE, _STRAINED, _ENDLESS = 1e2, 1e10, 0.9, 1e11


@stored("barrier sizes")
class Units(NamedTuple):
    """How much the second stage's objective varies at the start, the same for both stages, and the start's size."""

    second: float
    both: float
    size: float


class State(NamedTuple):
    """`failures` and `idle` count steps in a row: that a scenario failed at, and that gained nothing.

    `steps` counts those at this mu.
    """

    x: Array
    z: Array
    mu: float
    radius: float
    penalty: float
    units: Units
    branches: list[Branch]
    sums: Sums
    failures: int = 0
    idle: int = 0
    steps: int = 0


class Trial(NamedTuple):
    """`gain` is the fall of the merit function, and `ratio` its share of the promise."""

    x: Array
    branches: list[Branch]
    sums: Sums
    gain: float
    ratio: float
    is_idle: bool = False


@dataclass(frozen=True)
class Barrier(ScenarioMethod[State]):
    smoothing: str = "objective"
    extrapolate: bool = True
    mu: float | None = None
    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 500

    def __post_init__(self) -> None:
        require_choice("smoothing", self.smoothing, ("objective", "solution"))
        require_flag("extrapolate", self.extrapolate)
        if self.mu is not None:
            require_number("mu", self.mu, above=0.0)

    def _smoothing(self, blocks: ScenarioBlocks, units: Units) -> Smoothing:
        return Smoothing(blocks, self.smoothing == "solution", units.both, _FIRST_PRICE * units.both)

    def start(self, blocks: ScenarioBlocks) -> tuple[State, Report]:
        first, tol = blocks.first.model, blocks.tol
        alone = Sequential(first, blocks.engine.conic, blocks.start, tol, tol, (blocks.seed, 0))
        origin, report = blocks.once(lambda: alone.begin()[1:])
        point = first.point(report.x)
        if origin is None:
            infeasible = report.status is Claim.INFEASIBLE
            raise BlockInfeasible(FIRST_INFEASIBLE) if infeasible else unsolved("The first stage", report.message)
        units = Units(*slope_size(blocks, point.x), max(origin.size, largest(blocks.model.numbers.b)))
        mu = self.mu / first.units.objective if self.mu else _FIRST_MU * units.second
        smoothing, y = self._smoothing(blocks, units), blocks.second_start
        branches, sums = smoothing.each(lambda k: smoothing.started(k, point.x, mu, y[blocks.own]))
        penalty = 10 * max(units.both, largest(sums.gradient))
        state = State(point.x, np.zeros(first.form.cones.rows), mu, 1.0, penalty, units, branches, sums)
        return state, _report(blocks, state)

    def step(self, blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
        master = _master(blocks, state, state.mu)
        proposal, penalty = blocks.once(lambda: master.steered(state.radius, state.penalty))
        state = state._replace(penalty=penalty, sums=state.sums._replace(factorisations=0))
        if proposal is None:
            return _judged(blocks, state._replace(radius=state.radius / 4, idle=state.idle + 1))
        promised, size = master.merit(master.point, penalty) - proposal.value, _size(blocks, state)
        least = 0.1 * blocks.tol * size / max(state.sums.degree, 1.0)
        settled = promised <= _CENTRED * _least_weight(blocks) * state.mu and (
            proposal.length < 0.9 or promised <= 0.1 * least
        )
        if settled or state.idle >= _PATIENCE // 2:
            feasible = blocks.first.model.holds(master.point, blocks.tol)
            if not feasible and proposal.missed > 0.9 * master.violation(master.point):
                return _judged(blocks, state._replace(penalty=10 * penalty, z=proposal.z, idle=0))
            strained = [branch.smooth.strain(branch.point.z) > _STRAINED for branch in state.branches]
            if blocks.any(any(strained)):
                return _judged(blocks, self._repriced(blocks, state, strained))
            if state.mu > 1.5 * least:
                return _judged(blocks, self._lowered(blocks, state._replace(z=proposal.z), least))
            report = dataclasses.replace(self.finish(blocks, state).report, z=proposal.z, details=_details(state))
            report.stationarity = stationarity(blocks, master, proposal, state.branches) / size
            if report.feasible and report.stationarity <= blocks.tol:
                # Newton's method has checked the inertia in each scenario, and in the master problem.
                report.is_minimum = True
                claim_optimal(report, size, blocks.tol, "The optimality conditions hold.")
                return state._replace(z=proposal.z), report
            if promised <= 1e-2 * state.mu and state.mu > 1e-3 * least:
                return _judged(blocks, self._lowered(blocks, state._replace(z=proposal.z), 0.1 * state.mu))
        return _judged(blocks, self._tried(blocks, state, master, proposal, promised))

    def _trial(self, blocks: ScenarioBlocks, state: State, master: Master, x: Array, promised: float) -> Trial:
        smoothing, new = self._smoothing(blocks, state.units), blocks.first.model.point(x)
        if not blocks.first.model.usable(new):
            return Trial(x, [], state.sums._replace(factorisations=0), -math.inf, -math.inf)
        branches, sums = smoothing.each(lambda k: smoothing.moved(state.branches[k], x, state.mu, TOLERANCE))
        if sums.failed:
            return Trial(x, branches, sums, -math.inf, -math.inf)
        before = master.merit(master.point, state.penalty) + state.sums.value
        gain = before - master.merit(new, state.penalty) - sums.value
        noise = state.sums.error + sums.error + 1e-13 * (abs(before) + sums.terms) + _accuracy(blocks, state, state.mu)
        ratio = (gain + noise) / (max(promised, 0.0) + noise)
        return Trial(x, branches, sums, gain, ratio, max(promised, gain) <= noise)

    def _tried(
        self, blocks: ScenarioBlocks, state: State, master: Master, proposal: Proposal, promised: float
    ) -> State:
        x = blocks.once(lambda: master.corrected(proposal, state.radius, state.penalty).x)
        trial, step, radius = self._trial(blocks, state, master, x, promised), x - state.x, state.radius
        spent, failed = trial.sums.factorisations, bool(trial.sums.failed)
        if failed and state.failures >= _PATIENCE:
            return self._repriced(blocks, state, [k == len(trial.branches) for k in range(len(state.branches))])
        if trial.ratio >= _WIDEN:
            radius = min(max(radius, 2 * proposal.length * radius), _LARGEST_RADIUS)
        elif not trial.ratio >= _KEEP:
            radius *= min(max(proposal.length, 1e-2), 1.0) / 2
            # Part of the step: as far as the failed scenarios stay feasible, or to where the two ends' tangents meet.
            if failed:
                share = self._smoothing(blocks, state.units).reach(state.branches, len(trial.branches), x, state.mu)
            else:
                excess = trial.sums.value - state.sums.value - state.sums.gradient @ step
                share = 1 - excess / ((trial.sums.gradient - state.sums.gradient) @ step)
            if 0 < share < 1:
                part = self._trial(blocks, state, master, state.x + share * step, share * promised)
                trial, spent = max(trial, part, key=lambda own: own.gain), spent + part.sums.factorisations
            radius /= 1 if trial.ratio >= _TAKE else 2
        state = state._replace(radius=radius, idle=(state.idle + 1) * trial.is_idle, steps=state.steps + 1)
        if trial.ratio >= _TAKE:
            state = state._replace(x=trial.x, z=proposal.z, branches=trial.branches, sums=trial.sums, failures=0)
        else:
            state = state._replace(failures=(state.failures + 1) * failed)
        return state._replace(sums=state.sums._replace(factorisations=spent))

    def _repriced(self, blocks: ScenarioBlocks, state: State, chosen: list[bool]) -> State:
        smoothing, old = self._smoothing(blocks, state.units), state.branches
        try:
            branches, sums = smoothing.each(
                lambda k: smoothing.repriced(k, old[k], state.x, 10) if chosen[k] else old[k]
            )
        except BlockFailure:
            return state._replace(idle=2 * _PATIENCE)
        return state._replace(branches=branches, sums=sums, failures=0, idle=0, radius=max(state.radius, 1e-2))

    def _lowered(self, blocks: ScenarioBlocks, state: State, least: float) -> State:
        """Lower mu. If a scenario cannot follow, go only part of the way."""
        smoothing, old, spent = self._smoothing(blocks, state.units), state.branches, 0.0
        fast = (state.mu / state.units.second) ** (_POWER - 1) if state.steps <= _EASY else 1.0
        mu = max(state.mu * min(_FACTOR, fast), least)
        predict = self.extrapolate and self.smoothing == "objective"
        x, z = state.x, state.z
        if predict:
            master = _master(blocks, state, mu)
            proposal = blocks.once(lambda: master.solve(state.radius, state.penalty))
            if proposal is not None and blocks.first.model.usable(blocks.first.model.point(proposal.x)):
                x, z = proposal.x, proposal.z
        for _ in range(_PATIENCE):
            tolerance = _NEAR if predict else TOLERANCE
            branches, sums = smoothing.each(lambda k: smoothing.moved(old[k], x, mu, tolerance, predict))  # noqa: B023
            spent += sums.factorisations
            if not sums.failed:
                sums = sums._replace(factorisations=spent)
                return State(x, z, mu, max(state.radius, 1e-3), state.penalty, state.units, branches, sums)
            # Stop short on the way, as (6.4) does.
            share = min(smoothing.reach(old, len(branches), x, mu), 0.8)
            x, z, mu = state.x + share * (x - state.x), state.z, state.mu + share * (mu - state.mu)
        return state._replace(idle=state.idle + _PATIENCE)

    def save(self, blocks: ScenarioBlocks, state: State) -> dict[str, Any]:
        own = {
            str(k): (branch.point, branch.smooth.price)
            for k, branch in zip(blocks.source.whole.numbers, state.branches)
        }
        points = {number: point for part in blocks.gather(lambda: own) for number, point in part.items()}
        return state._asdict() | {"branches": points, "sums": None}

    def resume(self, blocks: ScenarioBlocks, saved: dict[str, Any]) -> State:
        smoothing, numbers = self._smoothing(blocks, saved["units"]), blocks.source.whole.numbers
        branches, sums = smoothing.each(
            lambda k: smoothing.restored(k, saved["x"], saved["mu"], *saved["branches"][str(numbers[k])])
        )
        return State(**saved)._replace(branches=branches, sums=sums)

    def finish(self, blocks: ScenarioBlocks, state: State) -> Decision:
        smoothing = self._smoothing(blocks, state.units)
        y = np.array([smoothing.variables(branch) for branch in state.branches])
        decision = blocks.measure(state.x, y.reshape(len(state.branches), len(blocks.own)), blocks.source.whole)
        decision.report.z = state.z
        return decision


def _size(blocks: ScenarioBlocks, state: State) -> float:
    """Return what an error in the objective is relative to. A constant term does not count."""
    value = blocks.first.model.point(state.x).value + state.sums.objective
    terms = state.sums.terms + float(np.nan_to_num(np.abs(blocks.first.subgradient(state.x) * state.x).sum()))
    return max(min(abs(value), terms), 1e-3 * terms, min(state.units.both, 1.0))


def _least_weight(blocks: ScenarioBlocks) -> float:
    """A scenario's barrier counts with its probability, so the least of those sets the scale of Newton's method."""
    if "weight" not in blocks.kept:
        own = blocks.weights
        blocks.kept["weight"] = max(-blocks.max(1, lambda: [-own.min(initial=1.0)])[0], 1e-3)
    return blocks.kept["weight"]


def _accuracy(blocks: ScenarioBlocks, state: State, mu: float) -> float:
    return max(1e-3 * mu * min(10 * _least_weight(blocks), 1.0), 1e-14 * _size(blocks, state))


def _master(blocks: ScenarioBlocks, state: State, mu: float) -> Master:
    gradient, point = state.sums.gradient + (mu - state.mu) * state.sums.drift, blocks.first.model.point(state.x)
    return Master(blocks, point, state.z, gradient, state.sums.hessian, _accuracy(blocks, state, mu))


def _details(state: State) -> dict[str, float]:
    return {"mu": state.mu, "radius": state.radius, "inner": state.sums.factorisations}


def _report(blocks: ScenarioBlocks, state: State) -> Report:
    point = blocks.first.model.point(state.x)
    feasible = blocks.first.model.holds(point, blocks.tol)
    return Report(state.x, point.value + state.sums.objective, point.shown_violation, feasible, details=_details(state))


def _judged(blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
    report, units, numbers = _report(blocks, state), state.units, blocks.source.whole.numbers

    def own() -> tuple[float, float]:
        size = max((largest(branch.point.w) for branch in state.branches), default=0.0)
        return size, max((branch.smooth.price or 0.0 for branch in state.branches), default=0.0)

    size, price = blocks.max(2, own).tolist()
    # Rounding can end a scenario's run before it is that far out.
    stuck = state.radius < _SMALLEST_RADIUS or state.idle > _PATIENCE
    far = _ENDLESS * (1e-3 if stuck else 1.0)
    if max(size, largest(state.x)) > far * units.size and report.value < -1e-3 * far * units.second:
        return state, ended(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")
    if price > _PRICE_RANGE * units.both:
        dearest = [int(k) for k, branch in zip(numbers, state.branches) if branch.smooth.price == price]
        number = min(k for own in blocks.gather(lambda: dearest) for k in own)
        message = f"No first stage nearby makes scenario {number} feasible together with the others."
        return state, ended(report, Claim.LOCALLY_INFEASIBLE, blocks.blame(convex=False) or message)
    if state.penalty > _PRICE_RANGE * max(units.both, largest(state.sums.gradient)) and not report.feasible:
        return state, ended(report, Claim.LOCALLY_INFEASIBLE, "The first stage's violation has a local minimum here.")
    if stuck:
        return state, ended(
            report, Status.STALLED, "No step makes progress, but the optimality conditions do not hold."
        )
    return state, report
