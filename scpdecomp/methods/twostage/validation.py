"""The value and the optimality gap of mirror descent's answer, from samples that did not shape it.

The gap comes from the L-shaped method, started at the answer. Its cuts bound the sample's optimum from below, and it
stops as soon as the gap is known to be within the tolerance or beyond it. The answer does not move.
"""

import math

from scpdecomp.arrays import Array
from scpdecomp.methods.twostage.evaluation import evaluate
from scpdecomp.methods.twostage.l_shaped import LShaped, State, lower_bound
from scpdecomp.runtime.driver import Report, claim_optimal, ended
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks
from scpdecomp.subproblem.stages.cases import Cases

# The independent streams of samples: for the steps, for the value, and for the gap.
TRAINING_STREAM = 0
_VALUE_STREAM = 1
_GAP_STREAM = 2

# The value takes one fresh sample for this many of the run's.
_SAMPLES_PER_VALUE_SAMPLE = 4
# The gap takes several passes, and so fewer samples. So does the estimate after a run that was cut short.
_SAMPLES_PER_GAP_SAMPLE = 20
# Fewer samples than this say too little.
_LEAST_SAMPLES = 50
# A confidence interval needs this many.
_LEAST_FOR_INTERVAL = 2
# Up to this multiple of the gap's sample, all scenarios are used instead, which gives a true bound.
_WORTH_ALL_SCENARIOS = 2
# The passes for the gap may cost as much as the run did, within these limits on their number.
_LEAST_PASSES = 15
_MOST_PASSES = 150
# Inexact cuts are accurate to this share of the tolerance.
_CUT_ACCURACY = 1e-2
# Two estimates of the value disagree if they differ by this multiple of their confidence margins.
_DISAGREEMENT = 2


def final_value(blocks: ScenarioBlocks, x: Array, samples: int) -> Decision:
    """Evaluate x after a run of this many samples: on all scenarios if they are finite, else on fresh samples."""
    source = blocks.source
    if source.is_finite:
        return evaluate(blocks, source.all_cases, x)
    count = max(samples // _SAMPLES_PER_VALUE_SAMPLE, _LEAST_SAMPLES)
    return evaluate(blocks, source.draw(_VALUE_STREAM, 0, count), x)


def quick_value(blocks: ScenarioBlocks, x: Array, samples: int) -> Decision:
    """Evaluate x at a small share of the cost of a run that was cut short after this many samples."""
    source = blocks.source
    count = max(samples // _SAMPLES_PER_GAP_SAMPLE, _LEAST_FOR_INTERVAL)
    if source.is_finite and source.all_cases.size <= max(count, _LEAST_SAMPLES):
        return evaluate(blocks, source.all_cases, x)
    return evaluate(blocks, source.draw(_VALUE_STREAM, 0, count), x, sampled=True)._replace(y=None)


class GapTest:
    """Tests the answer of a run of this many `samples`. With `inexact`, the cuts may come from inexact solves."""

    def __init__(self, blocks: ScenarioBlocks, samples: int, inexact: bool) -> None:
        source = blocks.source
        self._blocks = blocks
        self._samples = samples
        self._method = LShaped(inexact=inexact)
        self._count = max(samples // _SAMPLES_PER_GAP_SAMPLE, _LEAST_SAMPLES)
        self._uses_all = source.is_finite and source.all_cases.size <= _WORTH_ALL_SCENARIOS * self._count
        self._cases: Cases = source.all_cases if self._uses_all else source.draw(_GAP_STREAM, 0, self._count)

    def run(self, x: Array, decision: Decision, details: dict[str, float]) -> Report:
        """Return the run's last report. The report of `decision`, the evaluation of x, gains the gap and the bound."""
        blocks = self._blocks
        report = decision.report
        size = blocks.size(report.value)
        state, predicted = self._first_pass(x)
        if self._is_unrepresentative(x, state, decision, size):
            message = (
                f"Used all {self._samples} samples, which are too few to show the gap: the costs have a long tail."
            )
            return ended(report, Status.ITERATION_LIMIT, message)

        lower = self._lower_bound(state, predicted, blocks.tol * size)
        report.stationarity = max(state.value - lower, 0.0) / size
        report.details = details
        report.bound = min(lower, report.value) if self._uses_all and math.isfinite(lower) else None
        basis = "" if self._uses_all else f" on {self._count} fresh samples"
        if report.feasible and report.stationarity <= blocks.tol:
            return claim_optimal(report, size, blocks.tol, f"The constraints hold and the gap is closed{basis}.")
        message = f"Used all {self._samples} samples. The relative gap{basis} is at most {report.stationarity:.2g}."
        return ended(report, Status.ITERATION_LIMIT, message)

    def _first_pass(self, x: Array) -> tuple[State, float]:
        """Solve the scenarios exactly at x. Return the L-shaped state there, and the decrease that it predicts."""
        state = self._method.state_at(self._blocks, x)
        later_accuracy = min(state.wanted, _CUT_ACCURACY * self._blocks.tol)
        state, predicted = self._method.advance(self._blocks, self._cases, state._replace(wanted=EXACT))
        return state._replace(wanted=later_accuracy), predicted

    def _is_unrepresentative(self, x: Array, state: State, decision: Decision, size: float) -> bool:
        """Whether the gap's sample contradicts the value of x, as it does if it misses a rare and dear scenario."""
        if self._uses_all or state.y is None:
            return False
        on_sample = self._blocks.measure(x, state.y, self._cases, sampled=True)
        margin = _DISAGREEMENT * ((on_sample.margin or 0.0) + (decision.margin or 0.0))
        return abs(state.value - decision.report.value) > margin + self._blocks.tol * size

    def _lower_bound(self, state: State, predicted: float, allowed_gap: float) -> float:
        """Add cuts until the bound is within the allowed gap of the state's value, or a point is found below that."""
        blocks = self._blocks
        value = state.value
        lower = -math.inf
        passes = max(_LEAST_PASSES, min(self._samples // self._cases.size, _MOST_PASSES))
        for _ in range(passes):
            improvement = value - state.value
            if improvement + predicted <= allowed_gap:
                lower = lower_bound(blocks, state)
            if value - lower <= allowed_gap or improvement > allowed_gap:
                break
            state, predicted = self._method.advance(blocks, self._cases, state)
        return max(lower, lower_bound(blocks, state))
