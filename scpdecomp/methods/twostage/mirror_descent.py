"""Stochastic mirror descent with exact or inexact second stages (Guigues, "Inexact stochastic mirror descent for
two-stage nonlinear stochastic programs", section 4).

    x+ = argmin  gamma G'u + distance(u, x)   over the first stage's constraints,

where G is a subgradient of the first stage's cost plus the mean slope of a batch of scenarios' cuts. The paper has a
constant gamma, which needs the problem's sizes, and returns the mean of the iterates. By default, gamma is here the
farthest distance travelled over the root of the sum of the squared gradients (Ivgi, Hinder and Carmon, "DoG is SGD's
best friend"), times the share of the steps that is left. A gradient counts only as far as the constraints let it move
x, and the answer is the mean of the last quarter of the iterates.

Fresh samples then give the answer's value, and cuts on some of them give its gap. They do not move it.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.methods.twostage.evaluation import evaluate
from scpdecomp.methods.twostage.geometry import Geometry, geometry
from scpdecomp.methods.twostage.l_shaped import LShaped, lower_bound
from scpdecomp.runtime.driver import Report, claim_optimal, ended, nowhere
from scpdecomp.runtime.options import require_choice, require_count, require_flag, require_number
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.solvers.conic import ENDLESS
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks
from scpdecomp.structure.scenarios.sweep import Sweep, sweep

SAMPLES = 20_000
_TRAINING, _VALUE, _GAP = range(3)
# The accuracy of inexact solves falls like 1/t between these.
_ROUGHEST, _FINEST = 1e-2, 1e-3
_FIRST_REACH, _LEAST_STEPS, _SKIPPED = 0.3, 500, 0.75
# Shares of the samples: for the value, and for the gap, which takes several passes.
_VALUE_SHARE, _GAP_SHARE, _PASSES, _LEAST_SAMPLES = 4, 20, 15, 50
_ADVICE = "'mirror-descent' cannot handle that. Use method='l-shaped'."


@stored("mirror-descent state")
class State(NamedTuple):
    """`mean` is that of the iterates that count, and `value` a running mean of the sampled costs."""

    x: Array
    origin: Array
    reach: float
    mean: Array
    squares: float = 0.0
    steps: int = 0
    value: float = 0.0


@dataclass(frozen=True)
class MirrorDescent(ScenarioMethod[State]):
    distance: str = "auto"
    inexact: bool = False
    batch: int | None = None
    step_size: float | None = None
    tolerance: ClassVar[float] = 1e-2
    iterations: ClassVar[int] = 10**9

    def __post_init__(self) -> None:
        require_choice("distance", self.distance, ("auto", "euclidean", "entropy"))
        require_flag("inexact", self.inexact)
        if self.batch is not None:
            require_count("batch", self.batch, least=1)
        if self.step_size is not None:
            require_number("step_size", self.step_size, above=0.0)

    def _plan(self, blocks: ScenarioBlocks) -> tuple[int, int]:
        samples = blocks.source.samples or SAMPLES
        return samples, self.batch or max(min(samples // _LEAST_STEPS, math.isqrt(samples) // 4), 1)

    def _geometry(self, blocks: ScenarioBlocks) -> tuple[Geometry, Array]:
        if Geometry not in blocks.kept:
            start = blocks.convex_start()
            shape = geometry(blocks, self.distance, start)
            keeps_start = shape.centre is None or (shape.order == 2 and not np.isnan(blocks.start).any())
            blocks.kept[Geometry] = shape, start if keeps_start else shape.centre
        return blocks.kept[Geometry]

    def start(self, blocks: ScenarioBlocks) -> tuple[State, Report]:
        (shape, x), (lower, upper) = self._geometry(blocks), blocks.first.box
        size = min(np.linalg.norm(upper - lower, shape.order), np.linalg.norm(x, shape.order) or math.inf)
        return State(x, x, _FIRST_REACH * (size if 0 < size < math.inf else 1.0), x), nowhere(x)

    def step(self, blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
        (samples, batch), (shape, _), x = self._plan(blocks), self._geometry(blocks), state.x
        first, steps, last = state.steps * batch, state.steps + 1, -(-samples // batch)
        cases = blocks.source.draw(_TRAINING, first, min(batch, samples - first), spread=True)
        accuracy = max(_ROUGHEST * min(1, last / 20 / steps), _FINEST) if self.inexact else EXACT
        found = _feasible(sweep(blocks, cases, x, accuracy, cuts=False))
        slope = found.slope[0] + blocks.first.subgradient(x)
        value = blocks.first.model.point(x).value + found.value[0]

        squares = state.squares or float(np.linalg.norm(slope, 2 if shape.order == 2 else np.inf) ** 2)
        gamma = self._constant_step(blocks) or (1 - state.steps / last) * state.reach / (math.sqrt(squares) or 1.0)
        new = shape.prox(x, gamma * slope)
        moved = float(np.linalg.norm(new - x, shape.order))
        if moved > state.reach and self.step_size is None:
            gamma *= state.reach / moved
            squares, new = (state.reach / gamma) ** 2, shape.prox(x, gamma * slope)
        skipped = 0 if self.step_size else int(_SKIPPED * last)
        counted = steps - skipped if steps > skipped else steps
        state = State(
            new,
            state.origin,
            max(state.reach, float(np.linalg.norm(new - state.origin, shape.order))),
            state.mean + (new - state.mean) / counted,
            squares * (steps > 1) + (np.linalg.norm(new - x, shape.order) / gamma) ** 2,
            steps,
            state.value + (value - state.value) / counted,
        )
        report = Report(state.mean, state.value, 0.0, True, details={"gamma": gamma, "samples": first + batch})
        if largest(new) > ENDLESS * (blocks.extent + largest(state.origin)):
            return state, ended(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")
        return state, report if steps < last else self._verdict(blocks, state, report)

    def _constant_step(self, blocks: ScenarioBlocks) -> float | None:
        """The user's step size is in the user's units."""
        model = blocks.first.model
        return self.step_size and self.step_size * model.units.objective / np.exp(
            2 * np.log(model.variable_units).mean()
        )

    def _verdict(self, blocks: ScenarioBlocks, state: State, last: Report) -> Report:
        source, samples, x = blocks.source, self._plan(blocks)[0], state.mean
        count = max(samples // _GAP_SHARE, _LEAST_SAMPLES)
        is_whole = source.is_finite and source.whole.size <= 2 * count
        cases = source.whole if is_whole else source.draw(_GAP, 0, count)
        if source.is_finite:
            decision = evaluate(blocks, source.whole, x)
        else:
            decision = evaluate(blocks, source.draw(_VALUE, 0, max(samples // _VALUE_SHARE, _LEAST_SAMPLES)), x)
        report, blocks.kept[Decision] = decision.report, decision
        if report.status is not None:
            is_ours = report.status is Claim.INFEASIBLE
            return ended(report, Status.SOLVER_ERROR, f"{report.message} {_ADVICE}") if is_ours else report

        bounding, size = LShaped(inexact=self.inexact), blocks.size(report.value)
        cutting = bounding.state_at(blocks, x)
        rough, cutting = min(cutting.wanted, 1e-2 * blocks.tol), cutting._replace(wanted=EXACT)
        cutting, promised = bounding.advance(blocks, cases, cutting)
        cutting, value, lower = cutting._replace(wanted=rough), cutting.value, -math.inf
        if not is_whole and cutting.y is not None:
            # A sample that misses a rare and dear scenario says nothing of the problem.
            margin = 2 * ((blocks.measure(x, cutting.y, cases, sampled=True).margin or 0.0) + (decision.margin or 0.0))
            if abs(value - report.value) > margin + blocks.tol * size:
                message = f"Used all {samples} samples, which are too few to show the gap: the costs have a long tail."
                return ended(report, Status.ITERATION_LIMIT, message)
        for _ in range(max(_PASSES, min(samples // cases.size, 10 * _PASSES))):
            if value - cutting.value + promised <= blocks.tol * size:
                lower = lower_bound(blocks, cutting)
            if value - lower <= blocks.tol * size or value - cutting.value > blocks.tol * size:
                break
            cutting, promised = bounding.advance(blocks, cases, cutting)
        lower = max(lower, lower_bound(blocks, cutting))
        report.stationarity, report.details = max(value - lower, 0.0) / size, last.details
        report.bound = min(lower, report.value) if is_whole and math.isfinite(lower) else None
        where = "" if is_whole else f" on {count} fresh samples"
        if report.feasible and report.stationarity <= blocks.tol:
            return claim_optimal(report, size, blocks.tol, f"The constraints hold and the gap is closed{where}.")
        message = f"Used all {samples} samples. The relative gap{where} is at most {report.stationarity:.2g}."
        return ended(report, Status.ITERATION_LIMIT, message)

    def save(self, blocks: ScenarioBlocks, state: State) -> State:
        return state

    def resume(self, blocks: ScenarioBlocks, saved: State) -> State:
        blocks.start = saved.origin
        self._geometry(blocks)
        return saved

    def finish(self, blocks: ScenarioBlocks, state: State) -> Decision:
        """A run that was cut short gets a quick estimate."""
        if Decision in blocks.kept:
            return blocks.kept[Decision]
        source, count = blocks.source, max(state.steps * self._plan(blocks)[1] // _GAP_SHARE, 2)
        if source.is_finite and source.whole.size <= max(count, _LEAST_SAMPLES):
            return evaluate(blocks, source.whole, state.mean)
        return evaluate(blocks, source.draw(_VALUE, 0, count), state.mean, sampled=True)._replace(y=None)


def _feasible(found: Sweep) -> Sweep:
    if found.refusals:
        raise BlockFailure(f"Scenario {found.refusals[0].number} is infeasible at a feasible first stage. {_ADVICE}")
    return found
