"""The L-shaped method of Van Slyke and Wets, in a trust region.

The master problem minimises the first stage's cost plus a model of the recourse: for each group of scenarios, the
largest of its cuts. Its minimiser within a box around the best point is the next trial (Linderoth and Wright,
"Decomposition algorithms for stochastic programming on a computational grid"). Its minimum without the box is the
bound. A scenario that is infeasible at a trial gives a cut of its distance from feasibility.

An integer first stage is relaxed at first, which gathers cuts cheaply. The master is then a mixed-integer problem
without a box.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.runtime.driver import Report, claim_optimal, ended, nowhere
from scpdecomp.runtime.options import require_choice, require_count, require_flag
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockInfeasible
from scpdecomp.solvers.conic import ENDLESS, Outcome
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import EXACT, picker
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks, unsolved
from scpdecomp.structure.scenarios.sweep import Sweep, sweep
from scpdecomp.subproblem.stages.cases import Cases

_MOST_GROUPS, _FEASIBILITY = 100, -1
# Shares of the promised decrease: to move the centre, and to widen the box.
_TAKE, _WIDEN = 1e-4, 0.5
_INSIDE = 0.8
_ROUGHEST, _RELAXED_GAP, _AIM = 1e-3, 1e-4, 0.1
_LEAST_AGE, _PATIENCE, _WIDE = 10, 3, 1e3


@stored("cuts")
class Cuts(NamedTuple):
    """``theta[group] >= intercept + slope @ x``, where theta is zero for a feasibility cut. `idle` counts masters."""

    group: Indices
    intercept: Array
    slope: Array
    idle: Indices

    def pick(self, kept: Array) -> "Cuts":
        return Cuts(*(array[kept] for array in self))

    def extended(self, group: Indices, value: Array, slope: Array, x: Array) -> "Cuts":
        new = group, value - slope @ x, slope, np.zeros(len(group), np.intp)
        return Cuts(*map(np.concatenate, zip(self, new)))


@stored("l-shaped state")
class State(NamedTuple):
    """`value` is that of the centre, found to `accuracy`. `promise` is the model's value at the trial."""

    trial: Array
    cuts: Cuts
    centre: Array
    radius: float
    relaxed: bool
    value: float = math.inf
    accuracy: float = EXACT
    wanted: float = EXACT
    promise: float = -math.inf
    bound: float = -math.inf
    weights: Array = np.zeros(0)
    idle: int = 0
    y: Array | None = None


@dataclass(frozen=True)
class LShaped(ScenarioMethod[State]):
    cuts: str | int = "multiple"
    inexact: bool = False
    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 2000

    def __post_init__(self) -> None:
        if isinstance(self.cuts, str):
            require_choice("cuts", self.cuts, ("multiple", "single"))
        else:
            require_count("cuts", self.cuts, least=1)
        require_flag("inexact", self.inexact)

    def start(self, blocks: ScenarioBlocks) -> tuple[State, Report]:
        return self.state_at(blocks, blocks.convex_start()), nowhere(blocks.start)

    def state_at(self, blocks: ScenarioBlocks, x: Array) -> State:
        none = Cuts(np.zeros(0, np.intp), np.zeros(0), np.zeros((0, len(x))), np.zeros(0, np.intp))
        wanted = _ROUGHEST if self.inexact and blocks.recourse.can_be_inexact else EXACT
        return State(x, none, x, 0.1 * (largest(x) or 1.0), bool(blocks.first.integer.any()), wanted=wanted)

    def step(self, blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
        state, promised = self.advance(blocks, blocks.source.whole, state)
        size, gap = blocks.size(state.value), state.value - state.bound
        whole = not state.relaxed and math.isfinite(state.value)
        report = Report(state.centre, state.value, 0.0 if whole else math.inf, whole)
        report.details = {"radius": state.radius, "cuts": len(state.cuts.group)}
        report.stationarity = max(min(gap, promised), 0.0) / size if whole else math.inf
        if largest(state.centre) > ENDLESS * (blocks.extent + largest(state.cuts.intercept)):
            return state, ended(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")
        settled = state.idle >= _PATIENCE
        if not (whole and state.accuracy <= EXACT and (settled or promised <= _AIM * blocks.tol * size)):
            return state, ended(report, Status.STALLED, _STUCK) if state.idle > 3 * _PATIENCE else report

        # Where nothing bounds the model, the gap is taken within a wide box.
        state = state._replace(bound=max(state.bound, lower_bound(blocks, state)))
        wide = _WIDE * max(largest(state.centre), state.radius, 1.0)
        lower = state.bound if math.isfinite(state.bound) else lower_bound(blocks, state, wide)
        if state.value - lower > (1.0 if settled else _AIM) * blocks.tol * size and state.idle <= 3 * _PATIENCE:
            return state._replace(radius=4 * state.radius), report
        report.stationarity = abs(report.value - lower) / size
        if report.stationarity <= blocks.tol:
            return state, claim_optimal(report, size, blocks.tol, "The constraints hold and the gap is closed.")
        return state, ended(report, Status.STALLED, _STUCK)

    def advance(self, blocks: ScenarioBlocks, cases: Cases, state: State) -> tuple[State, float]:
        """Evaluate the trial and find the next. Also return the decrease that the model promises there."""
        most = self.cuts if not isinstance(self.cuts, str) else 1 if self.cuts == "single" else _MOST_GROUPS
        found = sweep(blocks, cases, state.trial, state.wanted, min(most, cases.size))
        state = _refused(state, found) if found.refusals else _judged(blocks, state, found)
        state, promised = _next_trial(blocks, state)
        size = blocks.size(state.value)
        if state.wanted > EXACT and math.isfinite(promised):
            wanted = min(state.wanted, 1e-2 * promised / size)
            state = state._replace(wanted=wanted if wanted > 1e2 * EXACT else EXACT)
        if state.accuracy > state.wanted and promised <= 10 * state.accuracy * size:
            return state._replace(trial=state.centre, value=math.inf), math.inf
        if state.relaxed and (promised <= _RELAXED_GAP * size or state.idle >= _PATIENCE):
            return _next_trial(blocks, state._replace(relaxed=False, value=math.inf, idle=0, y=None))
        return state, promised

    def save(self, blocks: ScenarioBlocks, state: State) -> State:
        return state if state.y is None else state._replace(y=blocks.all_rows(state.y))

    def resume(self, blocks: ScenarioBlocks, saved: State) -> State:
        return saved if saved.y is None else saved._replace(y=saved.y[blocks.source.whole.places])

    def finish(self, blocks: ScenarioBlocks, state: State) -> Decision:
        if state.y is None:
            return Decision(nowhere(state.centre))
        # The judge measures the point. Only a confidence interval takes a pass over the scenarios here.
        decision = Decision(Report(state.centre, state.value, 0.0, not state.relaxed), state.y)
        if not blocks.source.is_finite:
            decision = blocks.measure(state.centre, state.y, blocks.source.whole)
        bound = state.bound if math.isfinite(state.bound) else lower_bound(blocks, state._replace(relaxed=True))
        if math.isfinite(bound):
            decision.report.bound = min(bound, decision.report.value) if decision.report.feasible else bound
        return decision


_STUCK = "The cuts no longer improve the model, but the tolerance is not met. Raise tol."


def _refused(state: State, found: Sweep) -> State:
    distance, slope = (np.array([refusal[k] for refusal in found.refusals]) for k in (1, 2))
    cuts = state.cuts.extended(np.full(len(distance), _FEASIBILITY), distance, slope, state.trial)
    repeated = bool((_model(state.cuts, state.trial, 0)[_FEASIBILITY] >= 0.5 * distance).all())
    return state._replace(cuts=cuts, idle=state.idle + 1 if repeated else 0)


def _model(cuts: Cuts, x: Array, groups: int) -> Array:
    """Return each group's largest cut at x, followed by the largest feasibility cut."""
    values, used = np.full(groups + 1, -np.inf), cuts.group < groups
    np.maximum.at(values, cuts.group[used], (cuts.intercept + cuts.slope @ x)[used])
    return values


def _judged(blocks: ScenarioBlocks, state: State, found: Sweep) -> State:
    x, weight = state.trial, np.where(found.weight > 0, found.weight, 1.0)
    value, lower = blocks.first.model.point(x).value + found.value.sum(), found.lower / weight
    (new,) = np.nonzero(lower > _model(state.cuts, x, len(weight))[:-1] + 1e-2 * EXACT * np.abs(lower))
    gain, promised, radius, cuts = state.value - value, state.value - state.promise, state.radius, state.cuts
    learnt = float(found.weight[new] @ (lower - _model(cuts, x, len(weight))[:-1])[new])
    idle = state.idle + 1 if not max(gain, learnt) > 1e-3 * blocks.tol * blocks.size(value) else 0
    step, is_first = largest(x - state.centre), not math.isfinite(state.value)
    moves = (is_first and math.isfinite(value)) or gain > _TAKE * max(promised, 0.0)
    if moves and (state.relaxed or not blocks.first.integer.any()):
        cuts = cuts.pick((cuts.idle < max(_LEAST_AGE, len(x) // 2)) | (cuts.group == _FEASIBILITY))
    cuts = cuts.extended(new, lower[new], found.slope[new] / weight[new, None], x)
    state = state._replace(cuts=cuts, weights=found.weight, idle=idle)
    if not moves:
        return state._replace(radius=min(radius, step) / 2 if -gain > promised and step > 0 else radius)
    if not is_first and gain >= _WIDEN * promised and step >= 0.9 * radius:
        radius *= 2 if gain < 0.99 * promised else 4
    return state._replace(centre=x, value=value, accuracy=state.wanted, radius=radius, y=found.y)


def _master(blocks: ScenarioBlocks, state: State, radius: float) -> tuple[Answer, Array]:
    """Return the answer, and each cut's slack there as a share of its terms."""
    first, cuts, groups = blocks.first, state.cuts, len(state.weights)
    optimality = cuts.group != _FEASIBILITY
    steepness = np.abs(cuts.slope[optimality]).max(axis=1, initial=0.0)
    unit = float(np.median(steepness[steepness > 0])) if steepness.any() else blocks.size(largest(cuts.intercept))
    if first.integer.any() and not state.relaxed:
        # In units of a big-M slope, the tolerance on integers would hide the whole recourse.
        unit = min(unit, blocks.size(largest(cuts.intercept)))
    unit = max(unit, 1e-6 * largest(first.program.q))
    units = np.where(optimality, unit, 1.0)
    program = first.program.relaxed() if state.relaxed else first.program
    if groups:
        program = program.scaled(1 / unit).widened(state.weights)
    else:
        # Until a trial is feasible, the last variable is a rewarded depth inside the feasibility cuts.
        program = program.scaled(0.0).pulled(first.columns, state.trial, 1.0).widened(np.array([-10.0 * first.n]))
        program = program.boxed(np.array([len(program.q) - 1]), np.zeros(1), np.array([state.radius]))
    width = len(program.q)
    factors = 1.0 * optimality if groups else -np.ones(len(optimality))
    on_theta = sp.diags_array(factors) @ picker(np.where(optimality, width - groups + cuts.group, width - 1), width)
    rows = sp.csr_array(cuts.slope / units[:, None]) @ picker(first.columns, width) - on_theta
    program = program.constrained(rows, -cuts.intercept / units)
    if math.isfinite(radius):
        program = program.boxed(first.columns, state.centre - radius, state.centre + radius)
    seconds = blocks.engine.limits.remaining if program.integer.any() else math.inf
    answer = blocks.once(lambda: blocks.engine.solve(program, 1e-2 * blocks.tol, seconds)._replace(z=np.zeros(0)))
    answer = answer._replace(value=unit * answer.value, bound=unit * answer.bound)
    if not answer.found:
        return answer, np.zeros(0)
    return answer, (-cuts.intercept / units - rows @ answer.v) / (abs(rows) @ np.abs(answer.v) + 1e-300)


def lower_bound(blocks: ScenarioBlocks, state: State, radius: float = math.inf) -> float:
    return _master(blocks, state, radius)[0].bound if len(state.weights) else -math.inf


def _next_trial(blocks: ScenarioBlocks, state: State) -> tuple[State, float]:
    first = blocks.first
    boxed = math.isfinite(state.value) and (state.relaxed or not first.integer.any())
    radius = state.radius if boxed else math.inf
    answer, slack = _master(blocks, state, radius)
    if answer.outcome is Outcome.UNBOUNDED and not boxed:
        radius = 2 * max(largest(state.centre), state.radius, 1.0)
        answer, slack = _master(blocks, state, radius)
    if not answer.found:
        if answer.outcome is Outcome.INFEASIBLE and not math.isfinite(state.value):
            raise BlockInfeasible(blocks.blame() or "No first stage suits all scenarios at once, though each has one.")
        blocks.each(blocks.engine.limits.check)
        raise unsolved("The master problem", answer.report)
    trial = first.model.clip(answer.v[: first.n])
    cuts = state.cuts._replace(idle=np.where(slack > 1e-7, state.cuts.idle + 1, 0))
    if not len(state.weights):
        return state._replace(trial=trial, cuts=cuts), math.inf
    bound, promise = max(state.bound, answer.bound) if math.isinf(radius) else state.bound, answer.value
    # A curved set of feasible first stages ends before its cuts do, and the recourse's slope can be infinite there.
    if boxed and not blocks.recourse.structure.is_linear and (cuts.idle[cuts.group == _FEASIBILITY] == 0).any():
        share = _INSIDE ** (1 + state.idle)
        trial, promise = state.centre + share * (trial - state.centre), state.value + share * (promise - state.value)
    return state._replace(trial=trial, cuts=cuts, promise=promise, bound=bound), state.value - answer.value
