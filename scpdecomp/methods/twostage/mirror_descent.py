"""Stochastic mirror descent with exact or inexact second stages.

The source is Guigues, "Inexact stochastic mirror descent for two-stage nonlinear stochastic programs", section 4.
Its step t

    solves sampled scenarios and their duals at x, to an accuracy epsilon_t,                 (4.73), (4.74)
    takes G = a subgradient of the first stage's cost + the slope of their Lagrangians,      (4.72)
    moves to x+ = argmin  gamma G'u + V(x, u)  over the first stage's constraints,           (4.75)

and the answer is a mean of the iterates (4.76). `geometry` has the distances V. It assumes that both stages are convex
and continuous, and that every scenario is feasible at every feasible first stage.

Departures from the paper
-------------------------
- The paper's constant ``gamma = theta / sqrt(N)`` needs the problem's sizes. By default, gamma is here the farthest
  distance travelled over the root of the sum of the squared gradients (Ivgi, Hinder and Carmon, "DoG is SGD's best
  friend"), times the share of the steps that is left. A gradient counts only as far as the constraints let it move x,
  and a step that is longer than the distance travelled is cut back. This needs no bounded first stage.
- By default the answer is the mean of the last quarter of the iterates, which forgets a poor start. `step_size` gives
  the paper's constant gamma and the mean of all. Either mean is over the points after the steps, so the last sample
  counts and the start does not.
- A step takes the mean slope of a batch of samples, which the ranks can share. Finite scenarios are drawn stratified,
  which lowers the variance. The paper draws one independent sample.
- The start is the set's centre on a simplex or a ball, as in the paper. Elsewhere it comes from the feasible point
  nearest to the user's values. With the Euclidean distance, a complete start from the user replaces the centre.
- Inexact solves are set by the solver's tolerance, where the paper's experiments limit its iterations. That tolerance
  falls like 1/t but stops at 1e-3, below the default `tol`. Theorem 4.2 has it fall to zero.
- The running mean of the sampled costs, the paper's estimate in (4.76), only shows progress, since it is not the cost
  of the answer. Fresh samples give that cost and a gap, for which the paper has no test: see `validation`.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.methods.twostage.geometry import Geometry, geometry
from scpdecomp.methods.twostage.validation import TRAINING_STREAM, GapTest, final_value, quick_value
from scpdecomp.runtime.driver import Report, ended, nowhere
from scpdecomp.runtime.options import require_choice, require_count, require_flag, require_number
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.solvers.conic import UNBOUNDED_RATIO
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks
from scpdecomp.structure.scenarios.sweep import sweep

# The default of `samples`.
SAMPLES = 20_000
# The default batch is the root of the number of samples over this, so that both it and the steps grow with them.
_BATCH_DIVISOR = 4
# It is smaller if it would leave fewer steps than this, which the adaptive step size needs to settle.
_LEAST_STEPS = 500
# The first accuracy of inexact solves.
_ROUGHEST = 1e-2
# It holds for one of this many parts of the run, and then falls like 1/t.
_ROUGH_PARTS = 20
# The last accuracy, a tenth of the default tolerance.
_FINEST = 1e-3
# Before any step, the distance travelled counts as this share of the first stage's size.
_FIRST_REACH = 0.3
# With the adaptive step size, this share of the iterates is left out of the mean.
_BURN_IN = 0.75

_ADVICE = "'mirror-descent' cannot handle that. Use method='l-shaped'."


@stored("mirror-descent state")
class Progress(NamedTuple):
    """The iterate, and the running sums of all steps so far."""

    x: Array
    # The first iterate.
    origin: Array
    # The farthest distance from it so far.
    reach: float
    # The mean of the iterates that count: the paper's x_1(N).
    mean: Array
    # The sum of the squared gradients, each as far as it moved x.
    squares: float = 0.0
    steps: int = 0
    # The mean of the sampled costs: the paper's f hat.
    value: float = 0.0
    # The feasible point from which the geometry took its size. Format 1 lacks it.
    typical: Array | None = None


@dataclass
class Run:
    """What all steps of a run share. A checkpoint does not store it."""

    geometry: Geometry
    samples: int
    batch: int
    # The evaluation of the answer. It is set before the gap is tested, so that it outlasts an interruption there.
    answer: Decision | None = None

    @property
    def steps(self) -> int:
        """The number of steps that uses all samples."""
        return (self.samples + self.batch - 1) // self.batch


class State(NamedTuple):
    """A run, and how far it has come."""

    run: Run
    progress: Progress


class ProxStep(NamedTuple):
    """The end of a step (4.75), with its step size."""

    x: Array
    gamma: float
    # What to count as the sum of the squared gradients before this step.
    earlier_squares: float


@dataclass(frozen=True)
class MirrorDescent(ScenarioMethod[State]):
    """Mirror descent's options. `batch` counts the samples of a step, and `step_size` is a constant gamma."""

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

    def start(self, blocks: ScenarioBlocks) -> tuple[State, Report]:
        typical = x = blocks.convex_start()
        run = self._new_run(blocks, x)
        is_euclidean = run.geometry.order == 2
        keeps_users_start = is_euclidean and not np.isnan(blocks.start).any()
        if run.geometry.centre is not None and not keeps_users_start:
            x = run.geometry.centre
        progress = Progress(x=x, origin=x, reach=_first_reach(blocks, run.geometry, x), mean=x, typical=typical)
        return State(run, progress), nowhere(x)

    def step(self, blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
        run, progress = state
        gradient, cost = self._sample_gradient(blocks, run, progress)  # (4.72) to (4.74)
        if self.step_size is None:  # (4.75)
            step = _adaptive_step(run, progress, gradient)
        else:
            step = _constant_step(run, progress, gradient, _scaled_step_size(blocks, self.step_size))
        progress = self._averaged(run, progress, step, cost)  # (4.76)

        details = {"gamma": step.gamma, "samples": min(progress.steps * run.batch, run.samples)}
        report = Report(progress.mean, progress.value, violation=0.0, feasible=True, details=details)
        if largest(progress.x) > UNBOUNDED_RATIO * (blocks.extent + largest(progress.origin)):
            report = ended(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")
        elif progress.steps >= run.steps:
            report = self._validate(blocks, run, progress.mean, details)
        return State(run, progress), report

    def _new_run(self, blocks: ScenarioBlocks, start: Array) -> Run:
        samples = blocks.source.samples or SAMPLES
        default_batch = max(min(samples // _LEAST_STEPS, math.isqrt(samples) // _BATCH_DIVISOR), 1)
        return Run(geometry(blocks, self.distance, start), samples, batch=self.batch or default_batch)

    def _sample_gradient(self, blocks: ScenarioBlocks, run: Run, progress: Progress) -> tuple[Array, float]:
        """Solve the next batch of scenarios at x. Return the gradient G and the cost."""
        x = progress.x
        used = progress.steps * run.batch
        cases = blocks.source.draw(TRAINING_STREAM, used, min(run.batch, run.samples - used), spread=True)
        found = sweep(blocks, cases, x, self._accuracy(run, progress.steps + 1), cuts=False)
        if found.feasibility_cuts:
            number = found.feasibility_cuts[0].number
            raise BlockFailure(f"Scenario {number} is infeasible at a feasible first stage. {_ADVICE}")
        gradient = found.slope[0] + blocks.first.subgradient(x)
        cost = blocks.first.model.point(x).value + found.value[0]
        return gradient, cost

    def _accuracy(self, run: Run, t: int) -> float:
        """Return the paper's epsilon_t."""
        if not self.inexact:
            return EXACT
        return max(_ROUGHEST * min(1, run.steps / _ROUGH_PARTS / t), _FINEST)

    def _averaged(self, run: Run, progress: Progress, step: ProxStep, cost: float) -> Progress:
        """Take the step into the running sums. The means begin anew after the burn-in."""
        steps = progress.steps + 1
        burn_in = int(_BURN_IN * run.steps) if self.step_size is None else 0
        counted = steps - burn_in if steps > burn_in else steps
        effective_gradient = np.linalg.norm(step.x - progress.x, run.geometry.order) / step.gamma
        return Progress(
            x=step.x,
            origin=progress.origin,
            reach=max(progress.reach, run.geometry.norm(step.x - progress.origin)),
            mean=progress.mean + (step.x - progress.mean) / counted,
            squares=step.earlier_squares + effective_gradient**2,
            steps=steps,
            value=progress.value + (cost - progress.value) / counted,
            typical=progress.typical,
        )

    def _validate(self, blocks: ScenarioBlocks, run: Run, x: Array, details: dict[str, float]) -> Report:
        """Evaluate the answer and test its gap. The report ends the run."""
        gap_test = GapTest(blocks, run.samples, self.inexact)
        run.answer = final_value(blocks, x, run.samples)
        report = run.answer.report
        if report.status is Claim.INFEASIBLE:
            # Another first stage may suit that scenario, so this is a limit of the method.
            return ended(report, Status.SOLVER_ERROR, f"{report.message} {_ADVICE}")
        if report.status is not None:
            return report
        return gap_test.run(x, run.answer, details)

    def save(self, blocks: ScenarioBlocks, state: State) -> Progress:
        return state.progress

    def resume(self, blocks: ScenarioBlocks, saved: Progress) -> State:
        blocks.start = saved.origin
        typical = blocks.convex_start() if saved.typical is None else saved.typical
        return State(self._new_run(blocks, typical), saved)

    def finish(self, blocks: ScenarioBlocks, state: State) -> Decision:
        """Return the evaluated answer. A run that was cut short gets a quick estimate."""
        run, progress = state
        if run.answer is not None:
            return run.answer
        return quick_value(blocks, progress.mean, progress.steps * run.batch)


def _first_reach(blocks: ScenarioBlocks, geometry: Geometry, x: Array) -> float:
    """Guess the distance to travel from the size of the feasible set or of x, whichever is less."""
    lower, upper = blocks.first.box
    size = min(np.linalg.norm(upper - lower, geometry.order), np.linalg.norm(x, geometry.order) or math.inf)
    return _FIRST_REACH * (size if 0 < size < math.inf else 1.0)


def _scaled_step_size(blocks: ScenarioBlocks, step_size: float) -> float:
    """Convert a step size from the user's units, by the geometric mean of the variables' units."""
    model = blocks.first.model
    return step_size * model.units.objective / np.exp(2 * np.log(model.variable_units).mean())


def _constant_step(run: Run, progress: Progress, gradient: Array, gamma: float) -> ProxStep:
    """Take the paper's step."""
    return ProxStep(run.geometry.prox(progress.x, gamma * gradient), gamma, progress.squares)


def _adaptive_step(run: Run, progress: Progress, gradient: Array) -> ProxStep:
    """Take a step whose size is the distance travelled over the gradients so far."""
    geometry = run.geometry
    squares = progress.squares or float(geometry.dual_norm(gradient) ** 2)
    share_left = 1 - progress.steps / run.steps
    gamma = share_left * progress.reach / (math.sqrt(squares) or 1.0)
    x = geometry.prox(progress.x, gamma * gradient)
    moved = geometry.norm(x - progress.x)
    if moved > progress.reach:
        # This gradient dwarfs the earlier ones. Cut the step back, and keep the later ones as small.
        gamma *= progress.reach / moved
        squares = (progress.reach / gamma) ** 2
        x = geometry.prox(progress.x, gamma * gradient)
    # In the first step, the gradient itself only stood in for a sum that was still empty.
    return ProxStep(x, gamma, earlier_squares=squares if progress.steps else 0.0)
