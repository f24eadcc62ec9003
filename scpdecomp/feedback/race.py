"""The quasi-Newton method: many starts race on the true closed-loop measure, and the slower half drops out in turn.

Each start first descends on the abscissa until it is stable. A limit on a second norm enters as an exact penalty,
and so does `max_gain`. Effort is counted in evaluations, never in seconds, so a design does not depend on the
machine's load or on the number of ranks.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.feedback import quasi_newton, starts
from scpdecomp.feedback.goals import H2, HINF, SMOOTHED, STABILIZE, Goal
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.quasi_newton import Descent
from scpdecomp.feedback.structure import Structure
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.limits import Limits
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim

_STARTS, _EVALUATIONS, _ROUNDS = 16, 30, 30
_HEATS, _CONFIRMATIONS = 5, 2
# Starts of high gain begin worse and gain more slowly, so they get heats of their own, as do those of low gain.
_BANDS = (None, 4, 1, 3, 0)
_STABILISING_EVALUATIONS, _FRESH_FIELDS = 150, 8
_PENALTY, _LARGEST_PENALTY = 3.0, 1e7
# The penalty aims this far inside a limit on a norm, so that its minimiser is feasible.
_INSIDE = 1 - 1e-6
_UNSTABLE = 1e100


@dataclass(frozen=True)
class Course:
    """What a race runs on. `given` holds gains to start from, and `floor` a value that cannot be beaten."""

    goal: Goal
    structure: Structure
    given: list[Array]
    floor: float
    tol: float
    seed: int
    ranks: Ranks
    limits: Limits

    def _bounded(self, measure: Callable[[Array, float], tuple[float, Array]]) -> quasi_newton.Function:
        structure = self.structure

        def function(theta: Array, ceiling: float) -> tuple[float, Array]:
            K = structure.gain(theta)
            clipped = structure.clip(K)
            try:
                value, gradient = measure(clipped, ceiling)
            except np.linalg.LinAlgError:
                return np.inf, theta
            beyond = clipped != K
            if beyond.any() and np.isfinite(value):
                price = 0.1 * (abs(value) or 1.0) / structure.limit
                value += float(np.sum((price * np.abs(K - clipped))[beyond]))
                gradient = np.where(beyond, price * np.sign(K), gradient)
            return value if value == value else np.inf, gradient.ravel() @ structure.basis

        return function

    def instability(self) -> quasi_newton.Function:
        return self._bounded(lambda K, _: self.goal.instability(K))

    def merit(self, penalty: float) -> quasi_newton.Function:
        goal = self.goal

        def penalised(K: Array, ceiling: float) -> tuple[float, Array]:
            value, gradient = goal.score(K, ceiling)
            if not goal.limited or not value <= ceiling:
                return value, gradient
            norm, slope = goal.limited_norm(K)
            excess = norm / (_INSIDE * goal.bound) - 1
            if excess <= 0:
                return value, gradient
            price = penalty * self._typical
            return value + price * excess, gradient + price / (_INSIDE * goal.bound) * slope

        return self._bounded(penalised)

    def excess(self, theta: Array) -> float:
        """Return by how much the limited norm exceeds its bound."""
        K = self.structure.clip(self.structure.gain(theta))
        return max(self.goal.limited_norm(K).value - self.goal.bound, 0.0) if self.goal.limited else 0.0

    def report(self, K: Array) -> Report:
        """Measure a gain. Unstable ones rank behind all others, by their abscissa."""
        goal, instability = self.goal, self.goal.instability(K).value
        if not instability < 0:
            return Report(K, np.inf, _UNSTABLE * (1 + instability), False)
        excess = max(goal.limited_norm(K).value - goal.bound, 0.0) if goal.limited else 0.0
        return Report(K, goal.score(K).value, excess, excess == 0)

    def gap(self, value: float) -> float:
        """Return how far a value is above the lower bound, relative to its size. A norm at rounding level is zero."""
        return (
            0.0
            if value <= 1e-11 * self._typical and self.goal.kind in (HINF, H2)
            else (value - self.floor) / self.unit(value)
        )

    @cached_property
    def _typical(self) -> float:
        """The size of a norm of this plant, from its matrices alone."""
        loop, speed = self.goal.loops[0], 1.0 if self.structure.discrete else float(np.median(self.structure.speeds))
        _, B, C, D, _ = System.split(loop.M, loop.n, loop.discrete)
        return largest(B) * largest(C) / (speed if self.goal.kind == HINF else np.sqrt(speed)) + largest(D)

    def unit(self, value: float, kind: str | None = None) -> float:
        """Return the size against which changes of the value are judged."""
        if (kind or self.goal.kind) in (HINF, H2, SMOOTHED):
            return value or 1.0
        return max(abs(value), 1e-2 * float(self.structure.speeds.min()) * self.goal.weight)

    def first_gain(self, index: int, band: int | None = None) -> Array:
        structure, rng = self.structure, np.random.default_rng([self.seed, index])
        if index < len(self.given):
            return self.given[index]
        index, K = index - len(self.given), None
        if index == 0:
            K = starts.open_loop(structure)
        elif index <= 4:
            floor = 1e-4 if index <= 2 else 1.0
            K = starts.from_state_feedback(self.goal.loops[0], structure.order, floor, dual=index % 2 == 0)
        if K is None:
            return starts.random_gain(structure, rng, band=band)
        # Without coupling, the controller's states would have no gradient. A zero gain is often a kink.
        return K + 1e-3 * rng.standard_normal(K.shape) * (structure.order > 0 or index == 0)


@stored("multistart candidate")
class Runner(NamedTuple):
    """Until it is `stable`, its descent is on the abscissa. `excess` is that of a limited norm."""

    descent: Descent
    stable: bool
    penalty: float = _PENALTY
    excess: float = 0.0
    revived: float = np.inf

    def rank(self) -> tuple[bool, bool, float]:
        return not self.stable, self.excess > 0 and self.descent.ended, self.descent.value


@stored("multistart state")
class Field(NamedTuple):
    """The runners of one heat, and the best of the earlier heats, which runs on beside them."""

    runners: list[Runner]
    champion: Runner | None = None
    drawn: int = 0
    round: int = 0
    heats: int = 0
    # The heats in a row that did not beat the record, which is the best value at the end of the last one.
    confirmations: int = 0
    record: float = np.inf


class _Effort(NamedTuple):
    starts: int
    evaluations: int
    rounds: int
    heats: int


@dataclass(frozen=True)
class Race:
    """With a number of `starts` there is one heat of that many. Otherwise heats follow until they agree."""

    starts: int | None = None

    def _effort(self, course: Course) -> _Effort:
        goal = course.goal
        cost = sum(1 + (loop.n / 10) ** 2 for loop in goal.loops + goal.limited)
        cost *= 5 if goal.epsilon else 1 if goal.kind == HINF or goal.limited else 0.4
        share = min(1.0, 4 / cost)
        evaluations = max(_EVALUATIONS, round(2 * course.structure.basis.shape[1] * share))
        heats = int(np.clip(round(_HEATS * 1.5 / cost), 1, 2 * _HEATS))
        if self.starts:
            return _Effort(self.starts, evaluations, max(8, round(2 * _ROUNDS * share**0.5)), 1)
        return _Effort(max(3, round(_STARTS * share)), evaluations, max(8, round(_ROUNDS * share**0.5)), heats)

    def start(self, course: Course) -> tuple[Field, Report]:
        return Field([]), course.report(course.structure.gain(course.structure.theta(course.first_gain(0))))

    def step(self, course: Course, field: Field) -> tuple[Field, Report]:
        effort, (runners, champion, drawn, done, heats, confirmations, record) = self._effort(course), field
        fresh = range(drawn, drawn + effort.starts * (done == 0))
        tasks: list[Runner | int] = [*runners, *fresh, *([champion] if champion else [])]

        def work(k: int) -> Runner:
            task = tasks[k]
            runner = self._enter(course, task, champion, heats) if isinstance(task, int) else task
            return self._run(course, runner, _STABILISING_EVALUATIONS, effort.evaluations)

        runners, drawn = course.ranks.map(work, len(tasks), "start"), drawn + len(fresh)
        champion = runners.pop() if champion else None
        runners.sort(key=Runner.rank)
        best = min(runners[0], champion or runners[0], key=Runner.rank)
        report = self._report(course, best)
        report.details = {"heat": heats + 1, "running": sum(not runner.descent.ended for runner in runners)}
        if not best.stable:
            if drawn >= _FRESH_FIELDS * effort.starts:
                report.status, report.message = Claim.LOCALLY_INFEASIBLE, f"None of {drawn} starts became stable."
            return Field(runners[: max(1, effort.starts // 4)], None, drawn), report
        if course.goal.kind == STABILIZE:
            report.status, report.message, report.stationarity = Claim.OPTIMAL, "The loop is stable.", 0.0
            return field, report

        done += 1
        leader = runners[0]
        if champion:
            runners = [runner for runner in runners if runner is best or not _near(runner, champion, 0.2)]
        runners = _survivors(runners, max(1, effort.starts >> (done + 1).bit_length() - 1))
        gap = course.gap(best.descent.value)
        finished = gap <= 1e-2 * course.tol and not best.excess
        if not finished and done < effort.rounds and not all(runner.descent.ended for runner in runners):
            return Field(runners, champion, drawn, done, heats, confirmations, record), report
        if champion:
            change = (min(leader, champion, key=Runner.rank).descent.value - record) / course.unit(best.descent.value)
            confirmations = 0 if change < -course.tol else confirmations + 1
        if finished or heats + 1 >= effort.heats or confirmations >= _CONFIRMATIONS:
            report = self._conclude(course, best, gap, effort.evaluations)
        return Field([], best, drawn, 0, heats + 1, confirmations, best.descent.value), report

    def _enter(self, course: Course, index: int, champion: Runner | None, heat: int) -> Runner:
        """Some starts of later heats are the champion, shaken or turned down. Some first descend on the H2 norm."""
        structure, K = course.structure, course.first_gain(index, _BANDS[heat % len(_BANDS)])
        if champion and index % 4 == 0:
            rng, own = np.random.default_rng([course.seed, index]), structure.gain(champion.descent.x)
            K = own * (10 ** rng.uniform(-2, 0) if index % 8 else np.exp(0.5 * rng.standard_normal(own.shape)))
        runner = Runner(quasi_newton.begin(course.instability(), structure.theta(K)), False)
        if course.goal.kind != HINF or index % 3 != 1 or index < len(course.given):
            return runner
        # The H2 norm is smooth, so it leaves the edge of stability much sooner.
        smooth = dataclasses.replace(course, goal=Goal(SMOOTHED, course.goal.loops), floor=0.0)
        descent = self._run(smooth, runner, _STABILISING_EVALUATIONS, 2 * self._effort(course).evaluations).descent
        return Runner(quasi_newton.begin(course.instability(), descent.x), False)

    def _run(self, course: Course, runner: Runner, stabilising: int, evaluations: int) -> Runner:
        def late(_: float) -> bool:
            return course.limits.is_over

        course.goal.hints.clear()
        descent, stable, penalty, _, revived = runner
        if not stable:
            # Alone, stability is the aim, and a barely stable loop would be no use to anyone.
            margin = 1e-2 * float(course.structure.speeds.min()) * (course.goal.kind == STABILIZE)
            descent = quasi_newton.advance(course.instability(), descent, stabilising, lambda v: v < -margin or late(v))
            if not descent.value < 0 or course.goal.kind == STABILIZE:
                return Runner(descent, descent.value < 0)
            descent = quasi_newton.begin(course.merit(penalty), descent.x)
        descent = quasi_newton.advance(
            course.merit(penalty), descent, evaluations, lambda v: course.gap(v) <= 1e-3 * course.tol or late(v)
        )
        excess = course.excess(descent.x) if np.isfinite(descent.value) else np.inf
        slow = descent.ended or (len(descent.recent) > 5 and descent.recent[-6] <= 1.001 * descent.value)
        if excess > 1e-3 * course.goal.bound * (not descent.ended) and slow and penalty < _LARGEST_PENALTY:
            return Runner(quasi_newton.begin(course.merit(10 * penalty), descent.x), True, 10 * penalty, excess)
        if descent.ended and descent.value < revived - 1e-5 * course.unit(descent.value):
            # A matrix H that has become singular ends a descent early, so go on with a new one while that pays.
            descent, revived = Descent(descent.x, descent.value, descent.gradient), descent.value
        return Runner(descent, True, penalty, excess, revived)

    def _report(self, course: Course, runner: Runner) -> Report:
        return course.report(course.structure.clip(course.structure.gain(runner.descent.x)))

    def _conclude(self, course: Course, best: Runner, gap: float, evaluations: int) -> Report:
        if gap <= course.tol and not best.excess:
            report = self._report(course, best)
            report.status, report.message = (
                Claim.OPTIMAL,
                "The value meets a lower bound, so it is globally optimal.",
            )
            report.stationarity = max(gap, 0.0)
            return report
        function, x = course.merit(best.penalty), best.descent.x
        measure, _ = quasi_newton.stationarity(
            function, x, course.unit(best.descent.value), course.tol, 3 * evaluations
        )
        report = self._report(course, best)
        report.stationarity = measure
        if best.excess:
            report.status, report.message = Claim.LOCALLY_INFEASIBLE, "No start met the bound on the H-infinity norm."
        elif measure <= course.tol:
            report.status, report.message = Claim.OPTIMAL, "The gain is locally optimal."
        else:
            report.status, report.message = Status.STALLED, "The search has ended, but local optimality was not shown."
        return report


def _near(one: Runner, other: Runner, share: float) -> bool:
    return bool(np.linalg.norm(one.descent.x - other.descent.x) <= share * np.linalg.norm(other.descent.x))


def _survivors(runners: list[Runner], count: int) -> list[Runner]:
    """Keep the best runner and the best of those still moving, but not two that are about to meet."""
    kept = runners[:1]
    for runner in runners[1:]:
        apart = not any(_near(runner, other, 1e-2) for other in kept)
        if apart and not runner.descent.ended and sum(not other.descent.ended for other in kept) < count:
            kept.append(runner)
    return kept
