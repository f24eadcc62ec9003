"""The L-shaped method of Van Slyke and Wets, in a trust region.

The recourse is modelled from below: for each group g of scenarios, by the largest of its cuts, m_g(x). An iteration

1. solves the scenarios at the trial point. Each group gives an optimality cut, unless some scenario is infeasible,
   which gives a feasibility cut;
2. moves the centre to the trial if the objective fell by a share of the predicted decrease, and updates the radius;
3. takes as the next trial ``argmin f(x) + sum_g weight_g m_g(x)`` subject to ``|x - centre| <= radius``.

The minimum without the box is a lower bound, and the run ends when that meets the centre's value. It assumes that both
stages are convex, and that the second has no integer variables.

Departures from the classical method
------------------------------------
- The box keeps early trials from jumping across the feasible set (Linderoth and Wright, "Decomposition algorithms for
  stochastic programming on a computational grid"). The radius halves after a trial that loses more than it was
  predicted to gain, and grows after a good step to the boundary.
- There is a cut for each of up to 100 groups, which takes fewer iterations than one cut and keeps the master small. For
  the same reason, cuts that have long been slack are dropped when the centre moves.
- A feasibility cut linearizes the scenario's distance from feasibility, so that it needs no dual ray and holds for
  cones too. Such cuts only approach a curved set, so trials aim a little inside them.
- An integer first stage is relaxed at first, which gathers cuts cheaply. The master is then a mixed-integer problem
  without a box.
- With `inexact`, scenarios are solved only as accurately as the predicted decrease warrants. Their cuts are lowered so
  that they stay valid: see `subproblem/stages/recourse`.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.methods.twostage.cuts import FEASIBILITY_GROUP, CutMaster, Cuts
from scpdecomp.runtime.driver import Report, claim_optimal, ended, nowhere
from scpdecomp.runtime.options import require_choice, require_count, require_flag
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockInfeasible
from scpdecomp.solvers.conic import UNBOUNDED_RATIO, Outcome
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks, unsolved
from scpdecomp.structure.scenarios.sweep import FeasibilityCut, Sweep, sweep
from scpdecomp.subproblem.stages.cases import Cases

# More groups than this make the master problem cost more than the iterations they save.
_MOST_GROUPS = 100
# A cut is new if it lies above the model by this relative amount, which is below the solvers' accuracy.
_NEW_CUT = 1e-2 * EXACT
# A cut is slack in the master if this share of its terms is left.
_SLACK = 1e-7
# A cut may be dropped once it has been slack this often in a row, or half as often as there are variables if more.
_LEAST_AGE = 10
# A feasibility cut repeats an earlier one if that already showed this share of the distance.
_REPEATED = 0.5

# The first radius, as a share of the start's size.
_FIRST_RADIUS = 0.1
# The centre moves if the objective falls by this share of the predicted decrease.
_ACCEPT_RATIO = 1e-4
# From this share, a step to the boundary widens the box.
_GROW_RATIO = 0.5
# From this share the model is as good as exact, and the box widens faster.
_EXACT_RATIO = 0.99
# The factors on the radius in those two cases. The second also applies when the box hides a gap.
_GROWTH = 2
_FAST_GROWTH = 4
# After a bad trial, the radius is this share of the step.
_SHRINKAGE = 0.5
# A step of this share of the radius has reached the boundary.
_AT_BOUNDARY = 0.9
# A master that is unbounded without a box gets one of this multiple of the centre's size.
_FALLBACK_BOX = 2
# A trial on a feasibility cut of a curved set goes only this share of the way.
_INSIDE = 0.8

# The first accuracy of inexact solves.
_ROUGHEST = 1e-3
# They are then accurate to this share of the predicted decrease.
_ACCURACY_SHARE = 1e-2
# An accuracy this near to exact saves nothing, so the solves become exact.
_NEARLY_EXACT = 1e2 * EXACT
# The centre is solved again when the predicted decrease is within this multiple of its value's error.
_NOISE = 10

# The relaxation only gathers cuts, so it ends at this relative predicted decrease.
_RELAXED_GAP = 1e-4
# While it makes progress, the method aims at this share of the tolerance.
_AIM = 0.1
# An iteration is idle if neither the value nor the model gains this share of the tolerance.
_LEAST_PROGRESS = 1e-3
# After this many idle iterations in a row, the method settles for the tolerance itself.
_IDLE_UNTIL_SETTLED = 3
# After more than this many, it has stalled.
_MOST_IDLE = 9
# Where nothing bounds the model, the gap is taken within this multiple of the centre's size.
_WIDE_BOX = 1e3

_STALLED = "The cuts no longer improve the model, but the tolerance is not met. Raise tol."


@stored("l-shaped state")
class State(NamedTuple):
    """The cuts so far, the best point, and the point to try next."""

    trial: Array
    cuts: Cuts
    centre: Array
    radius: float
    # Whether the first stage has integer variables that are still treated as continuous.
    relaxed: bool
    # The objective at the centre. It is infinite until a feasible point has been evaluated.
    value: float = math.inf
    # The accuracy to which the scenarios were solved at the centre.
    accuracy: float = EXACT
    # The accuracy for the next trial.
    wanted: float = EXACT
    # The model's value at the trial.
    promise: float = -math.inf
    # The best lower bound so far.
    bound: float = -math.inf
    # Each group's probability. It is empty until a trial is feasible.
    weights: Array = np.zeros(0)
    # Iterations in a row without progress.
    idle: int = 0
    # The variables of this rank's scenarios at the centre.
    y: Array | None = None


@dataclass(frozen=True)
class LShaped(ScenarioMethod[State]):
    """The L-shaped method's options: how many groups have cuts, and whether scenarios may be solved inexactly."""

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
        """Return a state without cuts, whose first trial is x."""
        return State(
            trial=x,
            cuts=Cuts.none(len(x)),
            centre=x,
            radius=_FIRST_RADIUS * (largest(x) or 1.0),
            relaxed=bool(blocks.first.integer.any()),
            wanted=_ROUGHEST if self.inexact and blocks.recourse.can_be_inexact else EXACT,
        )

    def step(self, blocks: ScenarioBlocks, state: State) -> tuple[State, Report]:
        state, predicted = self.advance(blocks, blocks.source.all_cases, state)
        size = blocks.size(state.value)
        report = _report(state, predicted, size)
        if largest(state.centre) > UNBOUNDED_RATIO * (blocks.extent + largest(state.cuts.intercept)):
            return state, ended(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")

        is_exact = report.feasible and state.accuracy <= EXACT
        expects_little = state.idle >= _IDLE_UNTIL_SETTLED or predicted <= _AIM * blocks.tol * size
        if is_exact and expects_little:
            return _test_gap(blocks, state, report, size)
        if state.idle > _MOST_IDLE:
            return state, ended(report, Status.STALLED, _STALLED)
        return state, report

    def advance(self, blocks: ScenarioBlocks, cases: Cases, state: State) -> tuple[State, float]:
        """Take steps 1 to 3 on these scenarios. Also return the decrease that the model predicts."""
        found = sweep(blocks, cases, state.trial, state.wanted, min(self._most_groups(), cases.size))
        if found.feasibility_cuts:
            state = _after_infeasible_trial(state, found.feasibility_cuts)
        else:
            state = _after_feasible_trial(blocks, state, found)
        state, predicted = _next_trial(blocks, state)

        size = blocks.size(state.value)
        if state.wanted > EXACT and math.isfinite(predicted):
            wanted = min(state.wanted, _ACCURACY_SHARE * predicted / size)
            state = state._replace(wanted=wanted if wanted > _NEARLY_EXACT else EXACT)
        if state.accuracy > state.wanted and predicted <= _NOISE * state.accuracy * size:
            # The centre's value is too rough to compare with, so the centre is the next trial.
            return state._replace(trial=state.centre, value=math.inf), math.inf
        if state.relaxed and (predicted <= _RELAXED_GAP * size or state.idle >= _IDLE_UNTIL_SETTLED):
            # The relaxation is solved. Its cuts stay, but its centre is not a feasible point.
            return _next_trial(blocks, state._replace(relaxed=False, value=math.inf, idle=0, y=None))
        return state, predicted

    def _most_groups(self) -> int:
        if not isinstance(self.cuts, str):
            return self.cuts
        return 1 if self.cuts == "single" else _MOST_GROUPS

    def save(self, blocks: ScenarioBlocks, state: State) -> State:
        return state if state.y is None else state._replace(y=blocks.all_rows(state.y))

    def resume(self, blocks: ScenarioBlocks, saved: State) -> State:
        return saved if saved.y is None else saved._replace(y=saved.y[blocks.source.all_cases.places])

    def finish(self, blocks: ScenarioBlocks, state: State) -> Decision:
        if state.y is None:
            return Decision(nowhere(state.centre))
        # The judge measures the point. Only a confidence interval takes a pass over the scenarios here.
        if blocks.source.is_finite:
            decision = Decision(Report(state.centre, state.value, violation=0.0, feasible=not state.relaxed), state.y)
        else:
            decision = blocks.measure(state.centre, state.y, blocks.source.all_cases)
        report = decision.report
        bound = state.bound if math.isfinite(state.bound) else lower_bound(blocks, state._replace(relaxed=True))
        if math.isfinite(bound):
            report.bound = min(bound, report.value) if report.feasible else bound
        return decision


def lower_bound(blocks: ScenarioBlocks, state: State, radius: float = math.inf) -> float:
    """Return the model's minimum within this distance of the centre."""
    if not len(state.weights):
        return -math.inf
    answer, _ = _solve_master(blocks, state, radius)
    return answer.bound


def _solve_master(blocks: ScenarioBlocks, state: State, radius: float) -> tuple[Answer, Array]:
    master = CutMaster(blocks, state.cuts, state.weights, relaxed=state.relaxed, trial=state.trial, depth=state.radius)
    return master.solve(state.centre, radius)


def _is_continuous(blocks: ScenarioBlocks, state: State) -> bool:
    """Whether the master problem has no integer variables at present."""
    return state.relaxed or not blocks.first.integer.any()


def _centre_size(state: State) -> float:
    return max(largest(state.centre), state.radius, 1.0)


def _after_infeasible_trial(state: State, found: list[FeasibilityCut]) -> State:
    """Add the feasibility cuts. The iteration is idle if the earlier ones already said as much."""
    distance = np.array([cut.distance for cut in found])
    slope = np.array([cut.slope for cut in found])
    cuts = state.cuts.extended(np.full(len(found), FEASIBILITY_GROUP), distance, slope, state.trial)
    is_repeated = (state.cuts.infeasibility(state.trial) >= _REPEATED * distance).all()
    return state._replace(cuts=cuts, idle=state.idle + 1 if is_repeated else 0)


def _after_feasible_trial(blocks: ScenarioBlocks, state: State, found: Sweep) -> State:
    """Add the optimality cuts that are new, accept or reject the trial, and update the radius."""
    x = state.trial
    value = blocks.first.model.point(x).value + found.value.sum()
    decrease = state.value - value
    predicted = state.value - state.promise
    is_first_value = math.isfinite(value) and not math.isfinite(state.value)
    is_accepted = is_first_value or decrease > _ACCEPT_RATIO * max(predicted, 0.0)

    # A cut is that of its group's conditional expectation.
    weight = np.where(found.weight > 0, found.weight, 1.0)
    lower = found.lower / weight
    model = state.cuts.model(x, len(weight))
    (new,) = np.nonzero(lower > model + _NEW_CUT * np.abs(lower))
    cuts = state.cuts
    if is_accepted and _is_continuous(blocks, state):
        cuts = cuts.pick((cuts.idle < max(_LEAST_AGE, len(x) // 2)) | cuts.is_feasibility)
    cuts = cuts.extended(new, lower[new], found.slope[new] / weight[new, None], x)

    model_rise = float(found.weight[new] @ (lower - model)[new])
    has_progressed = max(decrease, model_rise) > _LEAST_PROGRESS * blocks.tol * blocks.size(value)
    state = state._replace(
        cuts=cuts,
        weights=found.weight,
        idle=0 if has_progressed else state.idle + 1,
        radius=_next_radius(state, is_accepted, decrease, predicted),
    )
    if is_accepted:
        return state._replace(centre=x, value=value, accuracy=state.wanted, y=found.y)
    return state


def _next_radius(state: State, is_accepted: bool, decrease: float, predicted: float) -> float:
    step = largest(state.trial - state.centre)
    if not is_accepted:
        is_bad = -decrease > predicted and step > 0
        return _SHRINKAGE * min(state.radius, step) if is_bad else state.radius
    is_good = math.isfinite(state.value) and decrease >= _GROW_RATIO * predicted
    if is_good and step >= _AT_BOUNDARY * state.radius:
        return state.radius * (_GROWTH if decrease < _EXACT_RATIO * predicted else _FAST_GROWTH)
    return state.radius


def _next_trial(blocks: ScenarioBlocks, state: State) -> tuple[State, float]:
    """Solve the master problem for the next trial. Also return the decrease that the model predicts."""
    has_centre = math.isfinite(state.value)
    is_boxed = has_centre and _is_continuous(blocks, state)
    radius = state.radius if is_boxed else math.inf
    answer, slack = _solve_master(blocks, state, radius)
    if answer.outcome is Outcome.UNBOUNDED and not is_boxed:
        radius = _FALLBACK_BOX * _centre_size(state)
        answer, slack = _solve_master(blocks, state, radius)
    if not answer.found:
        if answer.outcome is Outcome.INFEASIBLE and not has_centre:
            raise BlockInfeasible(
                blocks.explain_infeasibility() or "No first stage suits all scenarios at once, though each has one."
            )
        blocks.each(blocks.engine.limits.check)
        raise unsolved("The master problem", answer.report)

    trial = blocks.first.model.clip(answer.v[: blocks.first.n])
    cuts = state.cuts._replace(idle=np.where(slack > _SLACK, state.cuts.idle + 1, 0))
    if not len(state.weights):
        return state._replace(trial=trial, cuts=cuts), math.inf

    bound = max(state.bound, answer.bound) if math.isinf(radius) else state.bound
    model_value = answer.value
    is_on_feasibility_cut = (cuts.idle[cuts.is_feasibility] == 0).any()
    if is_boxed and is_on_feasibility_cut and not blocks.recourse.structure.is_linear:
        # A curved set of feasible first stages ends before its cuts do, and the recourse's slope can be infinite there.
        share = _INSIDE ** (1 + state.idle)
        trial = state.centre + share * (trial - state.centre)
        model_value = state.value + share * (model_value - state.value)
    return state._replace(trial=trial, cuts=cuts, promise=model_value, bound=bound), state.value - answer.value


def _report(state: State, predicted: float, size: float) -> Report:
    details = {"radius": state.radius, "cuts": len(state.cuts.group)}
    if state.relaxed or not math.isfinite(state.value):
        return Report(state.centre, state.value, violation=math.inf, feasible=False, details=details)
    gap = max(min(state.value - state.bound, predicted), 0.0)
    return Report(state.centre, state.value, violation=0.0, feasible=True, stationarity=gap / size, details=details)


def _test_gap(blocks: ScenarioBlocks, state: State, report: Report, size: float) -> tuple[State, Report]:
    """Compare the centre with the lower bound. End the run, or widen the box if that hides a gap."""
    state = state._replace(bound=max(state.bound, lower_bound(blocks, state)))
    lower = state.bound
    if not math.isfinite(lower):
        lower = lower_bound(blocks, state, _WIDE_BOX * _centre_size(state))
    aim = 1.0 if state.idle >= _IDLE_UNTIL_SETTLED else _AIM
    if state.value - lower > aim * blocks.tol * size and state.idle <= _MOST_IDLE:
        return state._replace(radius=_FAST_GROWTH * state.radius), report
    report.stationarity = abs(report.value - lower) / size
    if report.stationarity <= blocks.tol:
        return state, claim_optimal(report, size, blocks.tol, "The constraints hold and the gap is closed.")
    return state, ended(report, Status.STALLED, _STALLED)
