"""Barrier smoothing for nonconvex two-stage problems.

The source is Lou, Luo, Wächter and Wei, "A decomposition framework for nonlinear nonconvex two-stage optimization". A
scenario's value function is smoothed by a barrier, which gives a smooth master problem:

    f_i(x; mu) = min  f_i(y; x) - mu sum_j ln s_j    subject to  c_i(y; x) + s = 0                    (2.2)
    minimise  f_0(x) + sum_i f_i(x; mu)              subject to  c_0(x) <= 0                          (2.1)

Each call of `step` solves the trust-region Sl1QP subproblem (5.5) of (2.1), and then does one of two things.

- If (2.1) is not yet solved for this mu, it finishes an iteration of Algorithm 5.2: it solves the scenarios at the new
  x, and accepts or rejects x by the merit function (5.3). This is step 2 of Algorithms 4.1 and 6.1.
- Otherwise it lowers mu to ``min(0.2 mu, mu^1.5)``, and extrapolates x and the scenarios to that mu by one Newton step
  on the undecomposed problem, (6.12) and (6.13). These are steps 5 and 6 of Algorithm 6.1.
  With ``extrapolate=False`` or ``smoothing="solution"``, x stays and the scenarios are solved again at the new mu, as
  in Algorithm 4.1.

It assumes twice differentiable functions, and that a scenario's local solution moves smoothly with x. Each scenario is
warm-started from the last accepted point, so it stays on one branch of local solutions. The answer is local.

Departures from the paper
-------------------------
The problem:

- Each f_i(x; mu) counts with its scenario's probability, barrier included. The paper has a plain sum.
- The paper assumes that every scenario is feasible at every x (Assumption 5.1). Here a scenario that fails rejects the
  step. One that fails at the start, or again and again, becomes elastic: it gets a copy of x with an l1 penalty,
  which grows while it is too small to hold the copy at x. The paper gives every scenario such a copy, held by (2.3c).
  Here the others use x itself.
- `solvers/newton` takes the place of Ipopt. It also takes equalities and cones, and adds two terms that vanish with mu
  for scenarios without an interior or a bounded solution set.
- The Hessian of solution smoothing (2.8) comes from a difference in mu, since there are no third derivatives.
- There is no presolve of the first stage (section 7.1). It starts as a sequential method would, from the user's values,
  which are meant to choose the branch.

The barrier parameter (Algorithms 4.1 and 6.1):

- The test of the residuals theta_0 against a multiple of mu becomes a test on the model's predicted decrease, and the
  scenarios stop on the length of Newton's step. Neither depends on the variables' units. A few idle steps also pass.
- mu is measured in the second stage's slope, both for its first value of 0.1 and for the power 1.5. The power applies
  only after a mu that took at most two steps, as a sign that the fast local convergence has begun.
- The run does not end at mu = 1e-6, but when the unsmoothed problem's optimality conditions hold to `tol`.
- In the extrapolation x takes its full step, and each scenario has its own primal and dual step lengths (6.4), so that
  one scenario does not hold back the rest. Their tau depends on the ratio of the two mu, which has no units. Only if a
  scenario fails are the steps in x and mu shortened.
- Loose Newton steps in each scenario follow the extrapolation, since the next model needs the derivatives there. The
  test of step 2 then also serves for the loop of step 4.

The trust region (Algorithm 5.2):

- The subproblem keeps the first stage's convex parts exact, and its region is a box scaled by the variables' sizes. The
  penalty pi, which the algorithm takes as given, is steered. A step gets a second-order correction against the Maratos
  effect. If the subproblem's nonconvexity defeats Newton's method, its negative curvature is dropped.
- In step 6 a scenario starts from the first-order prediction of its solution, which saves Newton steps.
- In step 7 the error of the inexact solves is added to both sides of the ratio, so that noise rejects no step.
- After a poor step, one shorter step is tried. For a small mu the value functions are nearly kinked, and the
  tangents locate the kink sooner than a shrinking region does.
- In step 10 the new radius follows the step's length rather than the old radius, which the step may not have reached.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.methods.sequential.context import Context as Sequential
from scpdecomp.methods.twostage.barrier_state import (
    Sizes,
    State,
    barrier_weight,
    master_at,
    objective_size,
    with_factorisations,
)
from scpdecomp.methods.twostage.barrier_trust_region import TrustRegionStep
from scpdecomp.methods.twostage.master import Master, Proposal
from scpdecomp.methods.twostage.stationarity import stationarity
from scpdecomp.runtime.driver import Report, claim_optimal, ended
from scpdecomp.runtime.options import require_choice, require_flag, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible
from scpdecomp.structure.scenarios.blocks import FIRST_INFEASIBLE, Decision, ScenarioBlocks, unsolved
from scpdecomp.structure.scenarios.smoothing import NEWTON_TOLERANCE, Branch, Smoothing
from scpdecomp.structure.scenarios.starts import slope_sizes

# The paper's mu_0, as a share of the second stage's slope.
_FIRST_MU = 0.1
# The paper's c_mu1: mu falls at least by this factor.
_MU_FACTOR = 0.2
# The paper's c_mu2: the power that makes its fall superlinear.
_MU_POWER = 1.5
# The power applies only after a mu that took at most this many steps.
_FEW_STEPS = 2
# At the final mu, the complementarity is this share of the tolerance.
_FINAL_COMPLEMENTARITY = 0.1
# The final mu moves with the objective's size, so a mu within this factor counts as final.
_FINAL_MU_SLACK = 1.5
# If the optimality conditions fail at the final mu, mu falls further, by at most this factor at a time.
_EXTRA_MU_FACTOR = 0.1
# It does so only when the predicted decrease is below this share of mu, so that mu must be the obstacle.
_EXHAUSTED = 1e-2
# It stops at this share of the final mu, before rounding takes over.
_LEAST_MU = 1e-3

# In place of the paper's c_0: (2.1) is solved when the predicted decrease is below this share of the weighted mu.
_SOLVED = 0.3
# A step of this share of the radius is held back by the region, so its small prediction proves nothing.
_AT_BOUNDARY = 0.9
# Unless that prediction is below this share of the final mu.
_NEGLIGIBLE = 0.1
# After this many idle steps in a row, (2.1) is as well solved as it can be.
_IDLE_UNTIL_SOLVED = 3

# After an extrapolation, Newton's method only has to come near the central path.
_EXTRAPOLATION_TOLERANCE = 0.25
# The most attempts at lowering mu, each shorter than the last.
_MOST_ATTEMPTS = 6
# An attempt goes at most this share of the way of the one that failed.
_LONGEST_RETRY = 0.8

# The first radius lets each variable move by its own size.
_FIRST_RADIUS = 1.0
# The factor on the radius when the subproblem cannot be solved.
_UNSOLVED_SHRINKAGE = 0.25
# A new mu changes the master problem, which then gets at least this radius.
_RADIUS_AFTER_NEW_MU = 1e-3
# So does a new elastic penalty.
_RADIUS_AFTER_NEW_PENALTY = 1e-2

# The first pi, as a multiple of the slopes, so that it is likely to exceed the multipliers.
_FIRST_PENALTY = 10
# The same for the copy of an elastic scenario.
_FIRST_ELASTIC_PENALTY = 1e2
# The factor by which either penalty grows when it is too small.
_PENALTY_GROWTH = 10
# pi is too small if the step leaves more than this share of the violation.
_VIOLATION_LEFT = 0.9
# An elastic penalty is too small if a multiplier takes more than this share of it.
_STRAINED = 0.9
# A scenario becomes elastic when it fails after this many failed steps in a row.
_MOST_FAILURES = 6

# The run has stalled after more idle steps in a row than this.
_MOST_IDLE = 6
# It has also stalled below this radius, where steps are lost in rounding.
_SMALLEST_RADIUS = 1e-12
# A penalty beyond this multiple of the slopes means that no feasible point is near.
_LARGEST_PENALTY = 1e10
# Variables beyond this multiple of their first size have diverged.
_DIVERGED = 1e11
# Rounding can stall a run before it is that far out, so this share of the distance then suffices.
_DIVERGED_IF_STALLED = 1e-3
# Divergence means unboundedness if the objective fell by this share of slope times distance.
_UNBOUNDED_FALL = 1e-3


@dataclass(frozen=True)
class Barrier(ScenarioMethod[State]):
    """The barrier method's options: the kind of smoothing, Algorithm 6.1 or 4.1, and the first mu."""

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

    def start(self, blocks: ScenarioBlocks) -> tuple[State, Report]:
        """Choose x and mu, and solve the scenarios there (Algorithm 5.2, step 2)."""
        first = blocks.first.model
        x, x_size = _first_stage_start(blocks)
        second_slope, slope = slope_sizes(blocks, x)
        sizes = Sizes(second=second_slope, both=slope, size=max(x_size, largest(blocks.model.numbers.b)))
        mu = self.mu / first.units.objective if self.mu else _FIRST_MU * sizes.second

        smoothing = self._smoothing(blocks, sizes)
        branches, sums = smoothing.solve_all(
            lambda k: smoothing.cold_start(k, x, mu, blocks.scenario_starts[k, blocks.own])
        )
        state = State(
            x=x,
            z=np.zeros(first.form.cones.rows),
            mu=mu,
            radius=_FIRST_RADIUS,
            penalty=_FIRST_PENALTY * max(sizes.both, largest(sums.gradient)),
            units=sizes,
            branches=branches,
            sums=sums,
        )
        return state, _report(blocks, state)

    def step(self, blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
        # Algorithm 5.2, step 4: solve the subproblem (5.5).
        master = master_at(blocks, state, state.mu)
        proposal, penalty = blocks.once(lambda: master.solve_with_steering(state.radius, state.penalty))
        state = with_factorisations(state._replace(penalty=penalty), 0)
        if proposal is None:
            return _checked(blocks, state._replace(radius=_UNSOLVED_SHRINKAGE * state.radius, idle=state.idle + 1))

        predicted = master.merit(master.point, penalty) - proposal.value
        size = objective_size(blocks, state)
        final_mu = _FINAL_COMPLEMENTARITY * blocks.tol * size / max(state.sums.degree, 1.0)

        # Algorithm 6.1, steps 2 and 4: is (2.1) solved for this mu?
        if _is_master_solved(blocks, state, proposal, predicted, final_mu):
            penalised = self._raise_small_penalties(blocks, state, master, proposal)
            if penalised is not None:
                return _checked(blocks, penalised)

            # Algorithm 6.1, steps 5 and 6.
            solved = state._replace(z=proposal.z)
            if state.mu > _FINAL_MU_SLACK * final_mu:
                return _checked(blocks, self._lower_mu(blocks, solved, floor=final_mu))

            report = self._test_optimality(blocks, state, master, proposal, size)
            if report.status is Claim.OPTIMAL:
                return solved, report
            if predicted <= _EXHAUSTED * state.mu and state.mu > _LEAST_MU * final_mu:
                return _checked(blocks, self._lower_mu(blocks, solved, floor=_EXTRA_MU_FACTOR * state.mu))

        # Algorithm 5.2, steps 6 to 10.
        return _checked(blocks, self._take_step(blocks, state, master, proposal, predicted))

    def _smoothing(self, blocks: ScenarioBlocks, sizes: Sizes) -> Smoothing:
        return Smoothing(
            blocks,
            of_solution=self.smoothing == "solution",
            slope=sizes.both,
            first_penalty=_FIRST_ELASTIC_PENALTY * sizes.both,
        )

    def _take_step(
        self, blocks: ScenarioBlocks, state: State, master: Master, proposal: Proposal, predicted: float
    ) -> State:
        """Accept or reject the proposal. A scenario that keeps failing becomes elastic instead."""
        step = TrustRegionStep(blocks, self._smoothing(blocks, state.units), state, master, proposal, predicted)
        trial = step.try_proposal()
        if trial.sums.failed and state.failures >= _MOST_FAILURES:
            failed = [k == len(trial.branches) for k in range(len(state.branches))]
            return self._raise_elastic_penalties(blocks, state, failed)
        return step.conclude(trial)

    def _lower_mu(self, blocks: ScenarioBlocks, state: State, floor: float) -> State:
        """Lower mu, and extrapolate to it. If a scenario cannot follow, go only part of the way."""
        smoothing = self._smoothing(blocks, state.units)
        mu = _next_mu(state, floor)
        # Section 6 holds only for objective smoothing.
        extrapolates = self.extrapolate and self.smoothing == "objective"
        x, z = _extrapolated_first_stage(blocks, state, mu) if extrapolates else (state.x, state.z)
        tolerance = _EXTRAPOLATION_TOLERANCE if extrapolates else NEWTON_TOLERANCE

        def follow(k: int) -> Branch | None:
            """Move a scenario to the x and mu of the current attempt."""
            return smoothing.warm_start(state.branches[k], x, mu, tolerance, predict=extrapolates)

        factorisations = 0.0
        for _ in range(_MOST_ATTEMPTS):
            branches, sums = smoothing.solve_all(follow)
            factorisations += sums.factorisations
            if not sums.failed:
                return State(
                    x=x,
                    z=z,
                    mu=mu,
                    radius=max(state.radius, _RADIUS_AFTER_NEW_MU),
                    penalty=state.penalty,
                    units=state.units,
                    branches=branches,
                    sums=sums._replace(factorisations=factorisations),
                )
            # Stop short on the way, as (6.4) does.
            share = min(smoothing.feasible_share(state.branches, len(branches), x, mu), _LONGEST_RETRY)
            x = state.x + share * (x - state.x)
            z = state.z
            mu = state.mu + share * (mu - state.mu)
        return state._replace(idle=state.idle + _MOST_IDLE)

    def _raise_small_penalties(
        self, blocks: ScenarioBlocks, state: State, master: Master, proposal: Proposal
    ) -> State | None:
        """Raise pi, or else the elastic penalties, if too small to enforce their constraints. None means none is."""
        feasible = blocks.first.model.holds(master.point, blocks.tol)
        if not feasible and proposal.violation > _VIOLATION_LEFT * master.violation(master.point):
            return state._replace(penalty=_PENALTY_GROWTH * state.penalty, z=proposal.z, idle=0)
        strained = [branch.smooth.strain(branch.point.z) > _STRAINED for branch in state.branches]
        if blocks.any(any(strained)):
            return self._raise_elastic_penalties(blocks, state, strained)
        return None

    def _raise_elastic_penalties(self, blocks: ScenarioBlocks, state: State, chosen: list[bool]) -> State:
        """Make the chosen scenarios elastic, or raise their penalties if they are."""
        smoothing = self._smoothing(blocks, state.units)

        def solve(k: int) -> Branch:
            if chosen[k]:
                return smoothing.raise_penalty(k, state.branches[k], state.x, _PENALTY_GROWTH)
            return state.branches[k]

        try:
            branches, sums = smoothing.solve_all(solve)
        except BlockFailure:
            # Nothing is left to try, so the run ends as stalled.
            return state._replace(idle=2 * _MOST_IDLE)
        radius = max(state.radius, _RADIUS_AFTER_NEW_PENALTY)
        return state._replace(branches=branches, sums=sums, failures=0, idle=0, radius=radius)

    def _test_optimality(
        self, blocks: ScenarioBlocks, state: State, master: Master, proposal: Proposal, size: float
    ) -> Report:
        """Measure the unsmoothed problem. The report claims optimality if its conditions hold."""
        report = dataclasses.replace(self.finish(blocks, state).report, z=proposal.z, details=_details(state))
        report.stationarity = stationarity(blocks, master, proposal, state.branches) / size
        if report.feasible and report.stationarity <= blocks.tol:
            claim_optimal(report, size, blocks.tol, "The optimality conditions hold.")
        return report

    def save(self, blocks: ScenarioBlocks, state: State) -> dict[str, Any]:
        """Return the state's fields, with only each scenario's point and penalty, under the scenario's number."""
        on_rank = {
            str(number): (branch.point, branch.penalty)
            for number, branch in zip(blocks.source.all_cases.numbers, state.branches)
        }
        points = {number: point for part in blocks.gather(lambda: on_rank) for number, point in part.items()}
        return state._asdict() | {"branches": points, "sums": None}

    def resume(self, blocks: ScenarioBlocks, saved: dict[str, Any]) -> State:
        smoothing = self._smoothing(blocks, saved["units"])
        numbers = blocks.source.all_cases.numbers

        def restore(k: int) -> Branch:
            point, penalty = saved["branches"][str(numbers[k])]
            return smoothing.restore(k, saved["x"], saved["mu"], point, penalty)

        branches, sums = smoothing.solve_all(restore)
        return State(**saved)._replace(branches=branches, sums=sums)

    def finish(self, blocks: ScenarioBlocks, state: State) -> Decision:
        smoothing = self._smoothing(blocks, state.units)
        rows = [smoothing.variables(branch) for branch in state.branches]
        y = np.array(rows).reshape(len(rows), len(blocks.own))
        decision = blocks.measure(state.x, y, blocks.source.all_cases)
        decision.report.z = state.z
        return decision


def _first_stage_start(blocks: ScenarioBlocks) -> tuple[Array, float]:
    """Return the start that a sequential method would take for the first stage alone, and its size."""
    first = blocks.first.model
    alone = Sequential(first, blocks.engine.conic, blocks.start, blocks.tol, blocks.tol, (blocks.seed, 0))
    origin, report = blocks.once(lambda: alone.begin()[1:])
    point = first.point(report.x)
    if origin is not None:
        return point.x, origin.size
    if report.status is Claim.INFEASIBLE:
        raise BlockInfeasible(FIRST_INFEASIBLE)
    raise unsolved("The first stage", report.message)


def _is_master_solved(
    blocks: ScenarioBlocks, state: State, proposal: Proposal, predicted: float, final_mu: float
) -> bool:
    """Whether x solves (2.1) well enough for this mu. This stands for the paper's ``theta_0 <= c_0 mu``."""
    predicts_little = predicted <= _SOLVED * barrier_weight(blocks) * state.mu
    is_conclusive = proposal.length < _AT_BOUNDARY or predicted <= _NEGLIGIBLE * final_mu
    return (predicts_little and is_conclusive) or state.idle >= _IDLE_UNTIL_SOLVED


def _next_mu(state: State, floor: float) -> float:
    """Algorithm 6.1, step 5."""
    factor = _MU_FACTOR
    if state.steps <= _FEW_STEPS:
        factor = min(factor, (state.mu / state.units.second) ** (_MU_POWER - 1))
    return max(state.mu * factor, floor)


def _extrapolated_first_stage(blocks: ScenarioBlocks, state: State, mu: float) -> tuple[Array, Array]:
    """Return x and its multipliers after the extrapolation step (6.13), or the present ones if that fails."""
    first = blocks.first.model
    master = master_at(blocks, state, mu)
    proposal = blocks.once(lambda: master.solve(state.radius, state.penalty))
    if proposal is None or not first.usable(first.point(proposal.x)):
        return state.x, state.z
    return proposal.x, proposal.z


def _details(state: State) -> dict[str, float]:
    return {"mu": state.mu, "radius": state.radius, "inner": state.sums.factorisations}


def _report(blocks: ScenarioBlocks, state: State) -> Report:
    first = blocks.first.model
    point = first.point(state.x)
    return Report(
        state.x,
        value=point.value + state.sums.objective,
        feasible=first.holds(point, blocks.tol),
        violation=point.shown_violation,
        details=_details(state),
    )


def _checked(blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
    """Return the state with its report, which ends the run if it is unbounded, locally infeasible or stalled."""
    report = _report(blocks, state)
    sizes = state.units

    def largest_on_rank() -> tuple[float, float]:
        variable = max((largest(branch.point.w) for branch in state.branches), default=0.0)
        penalty = max((branch.penalty or 0.0 for branch in state.branches), default=0.0)
        return variable, penalty

    largest_variable, elastic_penalty = blocks.max(2, largest_on_rank).tolist()
    is_stalled = state.radius < _SMALLEST_RADIUS or state.idle > _MOST_IDLE

    far = _DIVERGED * _DIVERGED_IF_STALLED if is_stalled else _DIVERGED
    has_diverged = max(largest_variable, largest(state.x)) > far * sizes.size
    if has_diverged and report.value < -_UNBOUNDED_FALL * far * sizes.second:
        return state, ended(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")
    if elastic_penalty > _LARGEST_PENALTY * sizes.both:
        return state, ended(report, Claim.LOCALLY_INFEASIBLE, _explain_infeasibility(blocks, state, elastic_penalty))
    if state.penalty > _LARGEST_PENALTY * max(sizes.both, largest(state.sums.gradient)) and not report.feasible:
        return state, ended(report, Claim.LOCALLY_INFEASIBLE, "The first stage's violation has a local minimum here.")
    if is_stalled:
        message = "No step makes progress, but the optimality conditions do not hold."
        return state, ended(report, Status.STALLED, message)
    return state, report


def _explain_infeasibility(blocks: ScenarioBlocks, state: State, penalty: float) -> str:
    """Name a scenario that is infeasible by itself, or else the first with this elastic penalty."""
    numbers = blocks.source.all_cases.numbers
    on_rank = [int(number) for number, branch in zip(numbers, state.branches) if branch.penalty == penalty]
    first = min(number for part in blocks.gather(lambda: on_rank) for number in part)
    message = f"No first stage nearby makes scenario {first} feasible together with the others."
    return blocks.explain_infeasibility(convex=False) or message
