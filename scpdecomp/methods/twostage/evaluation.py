"""The expected cost of a given first stage."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.runtime.driver import Report, claim_optimal, ended, nowhere
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks
from scpdecomp.subproblem.stages.cases import Cases
from scpdecomp.subproblem.stages.first import cost_at

_CLAIMS = {Outcome.INFEASIBLE: Claim.INFEASIBLE, Outcome.UNBOUNDED: Claim.UNBOUNDED}
# What to say of a scenario that has no solution, and the value that follows.
_NO_SOLUTION: dict[Status | Claim, tuple[str, float]] = {
    Claim.INFEASIBLE: ("is infeasible", math.inf),
    Claim.LOCALLY_INFEASIBLE: ("has no feasible point that a local search finds", math.inf),
    Claim.UNBOUNDED: ("is unbounded", -math.inf),
}


class _Failure(NamedTuple):
    """A scenario that was not solved."""

    number: int
    status: Status | Claim

    def priority(self) -> tuple[bool, int]:
        """The least is reported: infeasible scenarios come first, then those with low numbers."""
        return self.status is not Claim.INFEASIBLE, self.number


def evaluate(
    blocks: ScenarioBlocks, cases: Cases, x: Array, sampled: bool | None = None, starts: Array | None = None
) -> Decision:
    """Solve each scenario at x, nonconvex ones from `starts`. The report has a status only if one was not solved."""
    y = np.tile(blocks.second_start[blocks.own], (len(cases.numbers), 1)) if starts is None else starts.copy()
    by_rank = blocks.gather(lambda: _solve_scenarios(blocks, cases, x, y))
    failures = [failure for failure in by_rank if failure is not None]
    decision = blocks.measure(x, y, cases, sampled)
    if not failures:
        return decision

    number, status = min(failures, key=_Failure.priority)
    report = decision.report
    cause = "could not be solved"
    if status in _NO_SOLUTION:
        cause, report.value = _NO_SOLUTION[status]
        report.feasible = False
    return Decision(ended(report, status, f"Scenario {number} {cause} at this first stage."), y)


def _solve_scenarios(blocks: ScenarioBlocks, cases: Cases, x: Array, y: Array) -> _Failure | None:
    """Write the solutions of this rank's scenarios into y. Return the failure to report, if there is one."""
    is_convex = not blocks.model.inexact.any()
    solve = _solve_convex if is_convex else _solve_nonconvex
    failures = []
    for span in cases.slabs(blocks.recourse.slab if is_convex else blocks.slab):
        for k, status in solve(blocks, cases.thetas(span), x, y[span]).items():
            index = span.start + k
            # At probability zero, an unbounded cost does not count.
            if status is not Claim.UNBOUNDED or cases.weights[index]:
                failures.append(_Failure(int(cases.numbers[index]), status))
    return min(failures, key=_Failure.priority, default=None)


def _solve_convex(blocks: ScenarioBlocks, thetas: Array, x: Array, y: Array) -> dict[int, Status | Claim]:
    """Write a solution into each row of y, and return the statuses of the rows that failed."""
    solved = blocks.recourse.solve(blocks.recourse.forms(thetas), x, EXACT, None)
    y[:] = solved.v[:, blocks.own]
    return {
        k: _CLAIMS.get(outcome, Status.SOLVER_ERROR)
        for k, (outcome, _) in solved.failures.items()
        if outcome is not Outcome.INACCURATE
    }


def _solve_nonconvex(blocks: ScenarioBlocks, thetas: Array, x: Array, y: Array) -> dict[int, Status | Claim]:
    """Replace each row of y by a local solution found from it, and return the statuses of the rows that failed."""
    failures: dict[int, Status | Claim] = {}
    for k, theta in enumerate(thetas):
        blocks.engine.limits.check()
        status, _, y[k] = blocks.pinned(theta, x, y[k])
        if status is not Claim.OPTIMAL:
            failures[k] = status
    return failures


@dataclass(frozen=True)
class Evaluation(ScenarioMethod[Decision]):
    """`TwoStage.evaluate` as a method of one step. The first stage to evaluate is `blocks.start`."""

    starts: Array | None = None
    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 1

    def start(self, blocks: ScenarioBlocks) -> tuple[Decision, Report]:
        return Decision(nowhere(blocks.start)), nowhere(blocks.start)

    def step(self, blocks: ScenarioBlocks, state: Decision) -> tuple[Decision, Report]:
        decision = evaluate(blocks, blocks.source.all_cases, blocks.start, starts=self.starts)
        report = decision.report
        if not cost_at(blocks.first.model, blocks.start, blocks.tol).feasible:
            report = ended(report, Claim.INFEASIBLE, "This first stage violates its own constraints.")
        elif report.status is None and report.feasible:
            report.stationarity = 0.0
            claim_optimal(report, max(abs(report.value), 1.0), blocks.tol, "Every scenario is solved.")
        elif report.status is None:
            report = ended(report, Status.STALLED, "The solver cannot reach this accuracy. Raise tol.")
        return decision._replace(report=report), report

    def finish(self, blocks: ScenarioBlocks, state: Decision) -> Decision:
        return state
