"""Design by the inner or the convex-concave method alone, from one start.

An attempt takes a gain through the `phases`, and if one of them fails, the next attempt begins from another gain.
A phase is a series of rounds. Each states the matrix inequalities anew, in the states of the current Lyapunov matrix,
and has `Problem.solve` take a few convex steps on them.

`Problem.solve` cannot be paused, so a round is solved in one go. Its steps wait in the state, and each step of the
driver reports one. The next round is solved as soon as none is waiting, since only that shows whether the step being
reported is the last.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import starts
from scpdecomp.feedback.context import BOUND_NOT_MET, GLOBALLY_OPTIMAL, NEVER_STABLE, STABLE
from scpdecomp.feedback.goals import H2, HINF, STABILIZE
from scpdecomp.feedback.inequalities import Formulation, formulate
from scpdecomp.feedback.phases import Phase, PhasedContext
from scpdecomp.runtime.checkpoint import UNFINISHED
from scpdecomp.runtime.driver import Ending, Report, ended
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.result import Iteration, Result
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim

# A start gives up after this many attempts.
_ATTEMPTS = 6
# At most this many of them are from gains that are not random, since those tend to fail alike.
_CHOSEN_ATTEMPTS = 2
# The steps of a round on a norm, and the least improvement that earns another round, in multiples of `tol`.
_NORM_STEPS = 20
_NORM_LEAST_IMPROVEMENT = 3
# The same for an abscissa. It has no smooth minimum to converge to: it creeps on while poles merge and the gain grows.
_ABSCISSA_STEPS = 8
_ABSCISSA_LEAST_IMPROVEMENT = 20
# A round that starts far inside its inequalities is well conditioned, but takes steps to win that distance back.
# So its slack is this multiple of the last round's improvement, between `_LEAST_SLACK` and one.
_SLACK_PER_IMPROVEMENT = 3
_LEAST_SLACK = 0.03


@stored("convex-steps attempt")
class Attempt(NamedTuple):
    """The current phase, its best gain G with that gain's value in the phase's goal, and the next round's slack."""

    phase: Phase
    G: Array
    value: float
    slack: float = 1.0


@stored("convex-steps step")
class Step(NamedTuple):
    """The report of a convex step, and the best report up to and including it."""

    report: Report
    best: Report


@stored("convex-steps state")
class State(NamedTuple):
    """Where the search stands after the last round that was solved."""

    attempt: Attempt
    untried: list[Array]  # The gains for later attempts.
    best: Report  # Of all gains that were measured.
    steps: int  # The convex steps that were solved, whether reported or not.
    waiting: tuple[Step, ...] = ()  # Those not yet reported.
    reported: Step | None = None  # The last that was.
    end: tuple[Status | Claim, str] | None = None  # The status and message that follow the waiting steps.


@dataclass(frozen=True)
class ConvexSteps:
    """The search from start number `index`. `method` and `solve_options` are passed to `Problem.solve`.

    No round is solved beyond `max_iters`, where the driver will stop. To go on from a run of which only the best report
    is known, give that as `earlier_best`, with the number of its steps.
    """

    method: str
    solve_options: Mapping[str, Any]
    index: int
    max_iters: int
    earlier_best: Report | None = None
    earlier_steps: int = 0

    def start(self, context: PhasedContext) -> tuple[State, Report]:
        gains, best = self._gains_to_try(context)
        attempt, first = _begin_phase(context, context.first_phase(), gains[0])
        state = State(attempt, untried=gains[1:], best=context.better(best, first), steps=self.earlier_steps)
        return self._look_ahead(context, state, first)

    def step(self, context: PhasedContext, state: State) -> tuple[State, Report]:
        step = state.waiting[0]
        state = state._replace(waiting=state.waiting[1:], reported=step)
        return self._look_ahead(context, state, step.report)

    def save(self, context: PhasedContext, state: State) -> State:
        return state

    def resume(self, context: PhasedContext, saved: State, last: Report) -> tuple[State, Report]:
        return self._look_ahead(context, saved, last)

    def finish(self, context: PhasedContext, ending: Ending) -> Ending:
        """Give the driver's ending the best gain. The driver has seen neither the starts nor `max_gain`."""
        state: State = ending.state
        if ending.status not in UNFINISHED:
            return ending._replace(best=state.best)
        best = state.best
        by_callback = ending.status is Status.STOPPED and not context.limits.interrupted
        if by_callback and state.reported is not None:
            best = state.reported.best
        goal = context.original.goal
        if not goal.instability(best.x).value < 0:
            return ending._replace(best=best, message=f"{ending.message} {NEVER_STABLE}")
        if not best.feasible:
            return ending._replace(best=best, message=f"{ending.message} {BOUND_NOT_MET}")
        if goal.kind == STABILIZE:
            return ending._replace(best=replace(best, stationarity=0.0), status=Claim.OPTIMAL, message=STABLE)
        return ending._replace(best=best)

    def _gains_to_try(self, context: PhasedContext) -> tuple[list[Array], Report]:
        """Return a gain for each attempt, the most promising first, and the best report that was met on the way."""
        original = context.original
        best = original.empty_report()
        if self.earlier_best is not None:
            best = self.earlier_best
            chosen = [best.x]
        elif self.index < len(original.initial_gains):
            chosen = [original.initial_gains[self.index]]
        elif self.index == 0:
            chosen = [original.start_gain(number) for number in range(starts.STANDARD_GAINS)]
        else:
            chosen = []
        ranked = []
        for G in map(context.effective_gain, chosen):
            report = context.report(G)
            best = context.better(best, report)
            ranked.append((report.rank(), G))
        ranked.sort(key=lambda pair: pair[0])
        gains = [G for _, G in ranked[:_CHOSEN_ATTEMPTS]]
        rng = np.random.default_rng([original.seed, self.index])
        while len(gains) < _ATTEMPTS:
            gains.append(context.effective_gain(starts.random_gain(original.structure, rng)))
        return gains, best

    def _look_ahead(self, context: PhasedContext, state: State, report: Report) -> tuple[State, Report]:
        """Go on until a step is waiting or the driver will stop. If the search ends first, `report` is its last."""
        while not state.waiting:
            if state.end is not None:
                return state, ended(report, *state.end)
            attempt = state.attempt
            if context.has_reached_aim(attempt.phase, attempt.G):
                state = _end_phase(context, state, Claim.OPTIMAL, "")
            elif context.meets_lower_bound(attempt.phase, attempt.value):
                state = _with_stationarity(state, max(context.original.gap(attempt.value), 0.0))
                state = _end_phase(context, state, Claim.OPTIMAL, GLOBALLY_OPTIMAL)
            elif state.steps >= self.max_iters or context.limits.is_over:
                break
            else:
                state = self._take_round(context, state)
        return state, report

    def _take_round(self, context: PhasedContext, state: State) -> State:
        """Solve a round, and decide from its improvement whether the phase goes on."""
        before = state.attempt
        goal = context.goals[before.phase]
        try:
            formulation = formulate(goal, context.structure, before.G, before.slack)
        except np.linalg.LinAlgError as error:
            return _end_phase(context, state, Status.STALLED, str(error))
        is_norm = goal.kind in (HINF, H2)
        state, result = self._solve(context, state, formulation, _NORM_STEPS if is_norm else _ABSCISSA_STEPS)

        is_done = _is_done(context, state.attempt)
        if result.status is Status.TIME_LIMIT:
            return state
        if result.status is Status.STOPPED and not is_done:
            # The solve has caught an interrupt, which the driver must learn of.
            context.limits.stopped = True
            return state

        tol = context.original.tol
        value = state.attempt.value
        improvement = (before.value - value) / context.original.unit(value, goal.kind)
        # A round's tolerance is relative to its start, and the abscissa's inequalities bound the Lyapunov matrix.
        if result.converged and improvement <= (1.0 if is_norm else tol):
            state = _with_stationarity(state, result.stationarity)
            message = "The optimality conditions of the matrix inequalities hold."
            return _end_phase(context, state, Claim.OPTIMAL, message)
        least_improvement = _NORM_LEAST_IMPROVEMENT if is_norm else _ABSCISSA_LEAST_IMPROVEMENT
        if improvement <= least_improvement * tol and before.slack < 1 and not is_done:
            message = "The steps gain too little, but local optimality was not shown."
            return _end_phase(context, state, Status.STALLED, message)
        slack = float(np.clip(_SLACK_PER_IMPROVEMENT * improvement, _LEAST_SLACK, 1.0))
        return state._replace(attempt=state.attempt._replace(slack=slack))

    def _solve(
        self, context: PhasedContext, state: State, formulation: Formulation, steps: int
    ) -> tuple[State, Result]:
        """Take up to this many convex steps, and add them to the state."""
        problem, theta = formulation

        def record(row: Iteration) -> bool:
            nonlocal state
            state = _with_step(context, state, context.structure.clipped_gain(row[theta]), row.stationarity)
            return _is_done(context, state.attempt)

        problem._compiled.is_balanced = True
        result = problem.solve(
            self.method,
            tol=context.original.tol,
            max_iters=min(steps, self.max_iters - state.steps),
            time_limit=max(context.limits.remaining, 0.0),
            callback=record,
            **self.solve_options,
        )
        return state, result


def _is_done(context: PhasedContext, attempt: Attempt) -> bool:
    """Whether the current phase needs no more steps."""
    return context.has_reached_aim(attempt.phase, attempt.G) or context.meets_lower_bound(attempt.phase, attempt.value)


def _with_step(context: PhasedContext, state: State, G: Array, stationarity: float) -> State:
    """Return the state with one more convex step waiting, which has led to G."""
    attempt = state.attempt
    goal = context.goals[attempt.phase]
    report = context.report(G)
    best = context.better(state.best, report)
    value = goal.score(G).value
    breaks_bound = bool(goal.limited and report.violation)
    if value <= attempt.value and not breaks_bound:
        attempt = attempt._replace(G=G, value=value)
    # As in `Problem.solve`, phase 1 is the search for a feasible point.
    phase_number = 2 if attempt.phase is Phase.MINIMISE else 1
    step = Step(replace(report, stationarity=stationarity, details={"phase": phase_number}), best)
    return state._replace(attempt=attempt, best=best, steps=state.steps + 1, waiting=(*state.waiting, step))


def _with_stationarity(state: State, stationarity: float) -> State:
    return state._replace(best=replace(state.best, stationarity=stationarity))


def _begin_phase(context: PhasedContext, phase: Phase, G: Array) -> tuple[Attempt, Report]:
    goal = context.goals[phase]
    if phase is Phase.MEET_BOUND:
        goal.hints.clear()  # They are from another attempt's gains.
    return Attempt(phase, G, goal.score(G).value), context.report(G)


def _end_phase(context: PhasedContext, state: State, status: Status | Claim, message: str) -> State:
    """Begin the next phase, or after a failure the next attempt, or end the search."""
    phase = state.attempt.phase
    failure = context.failure(phase, state.attempt.G)
    if failure and not state.untried:
        return state._replace(end=(Claim.LOCALLY_INFEASIBLE, failure))
    if failure:
        attempt, report = _begin_phase(context, context.first_phase(), state.untried[0])
        return state._replace(attempt=attempt, untried=state.untried[1:], best=context.better(state.best, report))
    if context.original.goal.kind == STABILIZE:
        return _with_stationarity(state, 0.0)._replace(end=(Claim.OPTIMAL, STABLE))
    if phase is Phase.MINIMISE:
        return state._replace(end=(status, message))
    attempt, report = _begin_phase(context, context.phase_after(phase), state.attempt.G)
    return state._replace(attempt=attempt, best=context.better(state.best, report))
