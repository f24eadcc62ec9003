"""Design by the inner or the convex-concave method alone.

Phase 1 follows Algorithms 5.4.1 to 5.6.1 of Tran Dinh's thesis: try the open loop and projected state feedbacks,
then lower the abscissa until the loop is stable, then lower a limited norm until it is within its bound.
The inequalities are stated anew, in the states of the current Lyapunov matrix, every few iterations.
"""

import copy
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.feedback import starts
from scpdecomp.feedback.goals import ABSCISSA, H2, HINF, STABILIZE, Goal
from scpdecomp.feedback.inequalities import formulate
from scpdecomp.feedback.race import Course
from scpdecomp.runtime import progress
from scpdecomp.runtime.checkpoint import UNFINISHED
from scpdecomp.runtime.driver import Checkpointer, Ending, Report, asks_to_stop
from scpdecomp.runtime.loading import unpacked_history
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.result import Iteration, packed_history
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim

# The iterations of a round, and the least gain of one, in multiples of the tolerance, that earns another.
# An abscissa has no smooth minimum to converge to: it creeps on while the poles merge and the gain grows.
_NORM_ROUNDS, _ABSCISSA_ROUNDS = (20, 3), (8, 20)
_ATTEMPTS = 6
_FIXED_STARTS = 5


class ConvexSteps:
    """One run. With a direct term D22, it designs the gain that the plant without that term sees."""

    def __init__(
        self,
        course: Course,
        method: str,
        options: Options,
        solve_options: dict[str, object],
        checkpointer: Checkpointer | None,
    ) -> None:
        self._checkpointer, self._name = checkpointer, ""
        self._course, self._method, self._options, self._solve_options = course, method, options, solve_options
        self._goal, self._structure, self._loop = course.goal, course.structure, course.goal.loops[0]
        loops = course.goal.loops + course.goal.limited
        if any(loop.D22 is not None for loop in loops):
            same = all(np.array_equal(loop.D22, self._loop.D22) for loop in loops)  # type: ignore[arg-type]
            if not (same and course.structure.mask.all()) or np.any(course.goal.prices):
                raise ModelError(
                    f"With a nonzero D22, the method {method!r} cannot handle a mask, a sparse gain or plants "
                    "whose D22 differ. Use method='auto'."
                )
            self._structure = copy.copy(course.structure)
            self._structure.limit = np.full(course.structure.shape, np.inf)
            own, limited = (
                [loop._replace(D22=None) for loop in part] for part in (course.goal.loops, course.goal.limited)
            )
            self._goal = dataclasses.replace(course.goal, loops=own, limited=limited)
        self._history: list[Iteration] = []
        self._began = time.perf_counter()
        self._best = Report(np.zeros(course.structure.shape), np.inf, np.inf, False)

    def run(self, index: int) -> Ending:
        """Run from the best of the usual starts, or for a later `index` from a random one."""
        course, rng = self._course, np.random.default_rng([self._course.seed, index])
        self._name = f"{self._checkpointer and self._checkpointer.name}, start {index}"
        stored = self._checkpointer and self._checkpointer.checkpoint.content.get(self._name)
        if stored:
            self._best, self._history = stored["best"], unpacked_history(stored["history"])
            if stored["end"] is not None:
                return Ending(self._best, stored["end"][0], stored["end"][1], self._history)
            gains = [self._best.x]
        elif index < len(course.given):
            gains = [course.given[index]]
        else:
            gains = [course.first_gain(k) for k in range(_FIXED_STARTS * (index == 0))]
        gains += [starts.random_gain(course.structure, rng) for _ in range(_ATTEMPTS)]
        gains = [self._structure.gain(self._structure.theta(self._loop.effective(K))) for K in gains]
        usual = gains[:-_ATTEMPTS]
        queue = sorted(usual, key=lambda G: self._note(G).rank())[:2] + gains[len(usual) :]
        status: Status | Claim = Claim.LOCALLY_INFEASIBLE
        message = "No start became stable."
        for G in queue[:_ATTEMPTS]:
            status, message = self._from(G)
            if status is not Claim.LOCALLY_INFEASIBLE:
                break
        self._save(None if status in UNFINISHED else (status, message))
        return Ending(self._best, status, message, self._history)

    def _save(self, end: tuple[Status | Claim, str] | None) -> None:
        """A resumed run goes on from the best gain."""
        if self._checkpointer and (self._history or end):
            stored = {"best": self._best, "history": packed_history(self._history), "end": end}
            self._checkpointer.checkpoint.write(lambda: {self._name: stored})

    def _from(self, G: Array) -> tuple[Status | Claim, str]:
        goal = self._goal
        margin = 1e-2 * float(self._structure.speeds.min()) * (goal.kind == STABILIZE)
        if goal.kind != ABSCISSA:
            decay = Goal(ABSCISSA, goal.loops + goal.limited)
            G, status, message = self._descend(decay, G, 1, lambda G: goal.instability(G).value < -margin)
            if not goal.instability(G).value < 0:
                return _unless_cut_short(status, message, "No start became stable.")
        if goal.kind == STABILIZE:
            self._best.stationarity = 0.0
            return Claim.OPTIMAL, "The loop is stable."
        if goal.limited:
            norm = Goal(HINF, goal.limited)
            G, status, message = self._descend(norm, G, 1, lambda G: norm.score(G).value < 0.99 * goal.bound)
            if not norm.score(G).value < goal.bound:
                return _unless_cut_short(status, message, "No start met the bound on the H-infinity norm.")
        G, status, message = self._descend(goal, G, 2, lambda G: False)
        if not goal.instability(G).value < 0:
            return _unless_cut_short(status, message, "No start became stable.")
        return status, message

    def _note(self, G: Array) -> Report:
        """Measure a gain on the true closed loops, and keep it if it is the best so far."""
        course, K = self._course, self._loop.gain_for(G)
        report = course.report(K)
        if largest(K / course.structure.limit) <= 1 + 1e-9 and report.rank() <= self._best.rank():
            self._best = report
        return report

    def _descend(
        self, goal: Goal, G: Array, phase: int, enough: Callable[[Array], bool]
    ) -> tuple[Array, Status | Claim, str]:
        course, options, structure = self._course, self._options, self._structure
        best: list[Any] = [goal.score(G).value, G]
        slack, stop = 1.0, False
        length, least_gain = _NORM_ROUNDS if goal.kind in (HINF, H2) else _ABSCISSA_ROUNDS
        self._note(G)

        def observe(row: Iteration) -> bool:
            nonlocal stop
            previous, G = best[1], structure.clip(structure.gain(row[theta]))
            report, value = self._note(G), goal.score(G).value
            if value <= best[0] and not (goal.limited and report.violation):
                best[:] = value, G
            elapsed, step = time.perf_counter() - self._began, largest((G - previous) * structure.scale)
            own = Iteration(
                len(self._history) + 1,
                report.value,
                report.violation,
                row.stationarity,
                step,
                elapsed,
                {"phase": phase},
            )
            if options.verbose:
                progress.say_iteration(own, self._history[-1] if self._history else None)
            self._history.append(own)
            if self._checkpointer and self._checkpointer.checkpoint.is_due():
                self._save(None)
            stop = options.callback is not None and asks_to_stop(options.callback(own))
            return stop or enough(best[1]) or (phase == 2 and course.gap(best[0]) <= course.tol)

        while not enough(best[1]):
            before, left = best[0], options.max_iters - len(self._history)
            if phase == 2 and course.gap(before) <= course.tol:
                self._best.stationarity = max(course.gap(before), 0.0)
                return best[1], Claim.OPTIMAL, "The value meets a lower bound, so it is globally optimal."
            if left <= 0:
                return best[1], Status.ITERATION_LIMIT, f"Reached max_iters={options.max_iters}."
            try:
                problem, theta = formulate(goal, structure, best[1], slack)
            except np.linalg.LinAlgError as error:
                return best[1], Status.STALLED, str(error)
            problem._compiled.is_balanced = True
            seconds = max(course.limits.deadline - time.perf_counter(), 0.0)
            result = problem.solve(
                self._method,
                tol=course.tol,
                max_iters=min(length, left),
                time_limit=seconds,
                callback=observe,
                **self._solve_options,  # type: ignore[arg-type]
            )
            reached = enough(best[1]) or (phase == 2 and course.gap(best[0]) <= course.tol)
            if result.status is Status.TIME_LIMIT or stop or (result.status is Status.STOPPED and not reached):
                return (
                    best[1],
                    result.status,
                    "Reached time_limit." if result.status is Status.TIME_LIMIT else result.message,
                )
            gain = (before - best[0]) / course.unit(best[0], goal.kind)
            # A round's tolerance is relative to its start, and the abscissa's bounds the Lyapunov matrix.
            if result.converged and gain <= (1.0 if goal.kind in (HINF, H2) else course.tol):
                self._best.stationarity = result.stationarity
                return best[1], Claim.OPTIMAL, "The optimality conditions of the matrix inequalities hold."
            if gain <= least_gain * course.tol and slack < 1 and not reached:
                return best[1], Status.STALLED, "The steps gain too little, but local optimality was not shown."
            # A start far inside its inequalities is well conditioned, but takes steps to win that distance back.
            slack = float(np.clip(3 * gain, 0.03, 1.0))
        return best[1], Claim.OPTIMAL, ""


def _unless_cut_short(status: Status | Claim, message: str, failure: str) -> tuple[Status | Claim, str]:
    return (status, f"{message} {failure}") if status in UNFINISHED else (Claim.LOCALLY_INFEASIBLE, failure)
