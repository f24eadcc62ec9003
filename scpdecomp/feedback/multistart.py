"""The quasi-Newton method: BFGS on the true closed-loop measure from several starts, the poorer of which are dropped.

Starts are drawn in groups. A step of the method gives each candidate of the group the same number of evaluations,
and the number of candidates is halved after steps 1, 3, 7, ... The best candidate of the earlier groups, the
incumbent, goes on beside them. The search ends when further groups no longer improve on it.

Effort is counted in evaluations, never in seconds, so a design does not depend on the machine's load or on the
number of ranks.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import candidates, merit, quasi_newton
from scpdecomp.feedback.candidates import Candidate
from scpdecomp.feedback.context import BOUND_NOT_MET, GLOBALLY_OPTIMAL, STABLE, Context
from scpdecomp.feedback.effort import Effort, plan_effort
from scpdecomp.feedback.goals import HINF, STABILIZE
from scpdecomp.runtime.driver import Report, ended
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim

# The search ends after this many groups in a row have not improved on the incumbent.
_CONFIRMATIONS = 2
# It ends at once at this share of `tol` above the lower bound.
_NEAR_LOWER_BOUND = 1e-2
# It gives up when the starts of this many groups have all stayed unstable.
_MOST_UNSTABLE_GROUPS = 8
# Until then, one unstable candidate in this many goes on beside the new ones.
_UNSTABLE_KEPT_ONE_IN = 4
# The frequency band of each group's random starts, in turn; None is any. Starts of high gain begin worse and improve
# more slowly, so they get groups to themselves, as do those of low gain.
_BANDS = (None, 4, 1, 3, 0)
# A candidate this near the incumbent, in relative terms, is heading for the same minimum.
_NEAR_INCUMBENT = 0.2
# Two candidates this near each other are about to meet.
_NEAR_EACH_OTHER = 1e-2
# One start in this many is a variation of the incumbent, to try the minima next to it.
_VARIATION_EVERY = 4
# Every other variation changes each entry by a factor whose logarithm has this standard deviation.
_ENTRY_SPREAD = 0.5
# The others turn the gain down by up to this many decades.
_TURN_DOWN_DECADES = 2
# For the H-infinity norm, one start in this many first descends on the H2 norm.
_H2_FIRST_EVERY = 3
# That descent gets the evaluations of this many steps.
_H2_STEPS = 2
# The final test of stationarity gets the evaluations of this many steps.
_STATIONARITY_STEPS = 3


@stored("multistart state")
class State(NamedTuple):
    """Where the search stands. The names of the fields belong to the file format."""

    runners: list[Candidate]  # The candidates of the current group.
    champion: Candidate | None = None  # The incumbent.
    drawn: int = 0  # The starts drawn so far.
    round: int = 0  # The steps that the current group has taken.
    heats: int = 0  # The groups that are finished.
    confirmations: int = 0  # The groups in a row that did not improve on `record`.
    record: float = np.inf  # The best value at the end of the last group.


@dataclass(frozen=True)
class MultiStart:
    """The quasi-Newton method. With a number of `starts` there is one group of that many."""

    starts: int | None = None

    def start(self, context: Context) -> tuple[State, Report]:
        return State([]), context.report(context.structure.project(context.start_gain(0)))

    def step(self, context: Context, state: State) -> tuple[State, Report]:
        effort = plan_effort(context, self.starts)
        state = _advance_all(context, state, effort)
        best = _best(state)
        report = _report(context, best)
        running = sum(not candidate.descent.ended for candidate in state.runners)
        # Programs may read these keys in a history, so a group keeps its first name there.
        report.details = {"heat": state.heats + 1, "running": running}
        if not best.stable:
            return _draw_again(state, report, effort)
        if context.goal.kind == STABILIZE:
            report.stationarity = 0.0
            return state, ended(report, Claim.OPTIMAL, STABLE)

        state = _drop_poorer(state._replace(round=state.round + 1), best, effort)
        meets_bound = context.gap(best.descent.value) <= _NEAR_LOWER_BOUND * context.tol and not best.excess
        is_moving = not all(candidate.descent.ended for candidate in state.runners)
        if is_moving and state.round < effort.steps and not meets_bound:
            return state, report

        state = _close_group(context, state, best)
        if meets_bound or state.heats >= effort.groups or state.confirmations >= _CONFIRMATIONS:
            report = _final_report(context, best, effort)
        return state, report

    def save(self, context: Context, state: State) -> State:
        return state

    def resume(self, context: Context, saved: State, last: Report) -> tuple[State, Report]:
        return saved, last


def _advance_all(context: Context, state: State, effort: Effort) -> State:
    """Advance the candidates and the incumbent, and sort the candidates. A group's first step also draws its starts."""
    new_starts = effort.starts if state.round == 0 else 0
    # A start is given by its number, so that only the rank that advances it has to make it.
    tasks: list[Candidate | int] = [*state.runners, *range(state.drawn, state.drawn + new_starts)]
    if state.champion is not None:
        tasks.append(state.champion)

    def advance(position: int) -> Candidate:
        task = tasks[position]
        candidate = _new_candidate(context, state, task, effort) if isinstance(task, int) else task
        return candidates.advance(context, candidate, effort.evaluations)

    advanced = context.ranks.map(advance, len(tasks), "start")
    incumbent = None if state.champion is None else advanced.pop()
    advanced.sort(key=Candidate.rank)
    return state._replace(runners=advanced, champion=incumbent, drawn=state.drawn + new_starts)


def _new_candidate(context: Context, state: State, index: int, effort: Effort) -> Candidate:
    if state.champion is not None and index % _VARIATION_EVERY == 0:
        K = _variation(context, state.champion, index)
    else:
        K = context.start_gain(index, _BANDS[state.heats % len(_BANDS)])
    candidate = candidates.begin(context, context.structure.theta(K))
    is_given = index < len(context.initial_gains)
    if context.goal.kind == HINF and index % _H2_FIRST_EVERY == 1 and not is_given:
        return candidates.after_h2_descent(context, candidate, _H2_STEPS * effort.evaluations)
    return candidate


def _variation(context: Context, incumbent: Candidate, index: int) -> Array:
    """Return the incumbent's gain, either with each entry perturbed or turned down as a whole."""
    rng = np.random.default_rng([context.seed, index])
    K = context.structure.gain(incumbent.descent.x)
    if index % (2 * _VARIATION_EVERY) == 0:
        return K * np.exp(_ENTRY_SPREAD * rng.standard_normal(K.shape))
    return K * 10 ** rng.uniform(-_TURN_DOWN_DECADES, 0)


def _best(state: State) -> Candidate:
    if state.champion is None:
        return state.runners[0]
    return min(state.runners[0], state.champion, key=Candidate.rank)


def _draw_again(state: State, report: Report, effort: Effort) -> tuple[State, Report]:
    """With no stable candidate, keep the least unstable ones and have the next step draw more, or give up."""
    if state.drawn >= _MOST_UNSTABLE_GROUPS * effort.starts:
        report = ended(report, Claim.LOCALLY_INFEASIBLE, f"None of {state.drawn} starts became stable.")
    kept = max(1, effort.starts // _UNSTABLE_KEPT_ONE_IN)
    return State(state.runners[:kept], drawn=state.drawn), report


def _drop_poorer(state: State, best: Candidate, effort: Effort) -> State:
    """Keep the best candidate and the best of those still moving, but none that is about to meet another."""
    remaining = state.runners
    if state.champion is not None:
        incumbent = state.champion
        remaining = [each for each in remaining if each is best or not each.is_near(incumbent, _NEAR_INCUMBENT)]
    halvings = (state.round + 1).bit_length() - 1
    most_moving = max(1, effort.starts // 2**halvings)
    kept = remaining[:1]
    for candidate in remaining[1:]:
        is_apart = not any(candidate.is_near(other, _NEAR_EACH_OTHER) for other in kept)
        has_room = sum(not other.descent.ended for other in kept) < most_moving
        if is_apart and has_room and not candidate.descent.ended:
            kept.append(candidate)
    return state._replace(runners=kept)


def _close_group(context: Context, state: State, best: Candidate) -> State:
    """Make the best candidate the incumbent, and count whether the group has improved on the one before."""
    value = best.descent.value
    confirmations = state.confirmations
    if state.champion is not None:
        has_improved = (value - state.record) / context.unit(value) < -context.tol
        confirmations = 0 if has_improved else confirmations + 1
    return State(
        runners=[], champion=best, drawn=state.drawn, heats=state.heats + 1, confirmations=confirmations, record=value
    )


def _report(context: Context, candidate: Candidate) -> Report:
    return context.report(context.structure.clipped_gain(candidate.descent.x))


def _final_report(context: Context, best: Candidate, effort: Effort) -> Report:
    """Return the report that ends the search, with what can be claimed of the best candidate."""
    gap = context.gap(best.descent.value)
    if gap <= context.tol and not best.excess:
        report = _report(context, best)
        report.stationarity = max(gap, 0.0)
        return ended(report, Claim.OPTIMAL, GLOBALLY_OPTIMAL)
    stationarity = quasi_newton.stationarity(
        merit.penalised_goal(context, best.penalty),
        best.descent.x,
        unit=context.unit(best.descent.value),
        tol=context.tol,
        most_gradients=_STATIONARITY_STEPS * effort.evaluations,
    )
    report = _report(context, best)
    report.stationarity = stationarity
    if best.excess:
        return ended(report, Claim.LOCALLY_INFEASIBLE, BOUND_NOT_MET)
    if stationarity <= context.tol:
        return ended(report, Claim.OPTIMAL, "The gain is locally optimal.")
    return ended(report, Status.STALLED, "The search has ended, but local optimality was not shown.")
