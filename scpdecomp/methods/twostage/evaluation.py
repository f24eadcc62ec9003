"""The expected cost of a given first stage."""

import math
from dataclasses import dataclass
from typing import ClassVar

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

_STATUSES = {Outcome.INFEASIBLE: Claim.INFEASIBLE, Outcome.UNBOUNDED: Claim.UNBOUNDED}
_WORDS = {
    Claim.INFEASIBLE: "is infeasible",
    Claim.LOCALLY_INFEASIBLE: "has no feasible point that a local search finds",
    Claim.UNBOUNDED: "is unbounded",
}


def evaluate(
    blocks: ScenarioBlocks, cases: Cases, x: Array, sampled: bool | None = None, starts: Array | None = None
) -> Decision:
    """Solve each scenario at x, nonconvex ones from `starts`. The report has a status only if one has no solution."""
    y = np.tile(blocks.second_start[blocks.own], (len(cases.numbers), 1)) if starts is None else starts.copy()

    def solve(span: slice) -> dict[int, Status | Claim]:
        thetas = cases.thetas(span)
        if not blocks.model.inexact.any():
            replies = blocks.recourse.solve(blocks.recourse.forms(thetas), x, EXACT, None)
            y[span] = replies.v[:, blocks.own]
            outcomes = [
                (k, outcome) for k, (outcome, _) in replies.failures.items() if outcome is not Outcome.INACCURATE
            ]
            return {k: _STATUSES.get(outcome, Status.SOLVER_ERROR) for k, outcome in outcomes}
        failures: dict[int, Status | Claim] = {}
        for k, theta in enumerate(thetas):
            blocks.engine.limits.check()
            status, _, y[span.start + k] = blocks.pinned(theta, x, y[span.start + k])
            failures |= {k: status} if status is not Claim.OPTIMAL else {}
        return failures

    def own() -> list[tuple[bool, int, Status | Claim]]:
        size = blocks.slab if blocks.model.inexact.any() else blocks.recourse.slab
        failures = [(span.start + k, status) for span in cases.slabs(size) for k, status in solve(span).items()]
        failures = [(k, status) for k, status in failures if status is not Claim.UNBOUNDED or cases.weights[k]]
        return sorted((status is not Claim.INFEASIBLE, int(cases.numbers[k]), status) for k, status in failures)[:1]

    failures = [failure for part in blocks.gather(own) for failure in part]
    decision = blocks.measure(x, y, cases, sampled)
    if not failures:
        return decision
    (_, number, status), report = min(failures), decision.report
    if status in _WORDS:
        report.value, report.feasible = -math.inf if status is Claim.UNBOUNDED else math.inf, False
    words = _WORDS[status] if isinstance(status, Claim) and status in _WORDS else "could not be solved"
    message = f"Scenario {number} {words} at this first stage."
    return Decision(ended(report, status, message), y)


@dataclass(frozen=True)
class Evaluation(ScenarioMethod[Decision]):
    """`TwoStage.evaluate` as a method of one step. The first stage is the blocks's start."""

    starts: Array | None = None
    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 1

    def start(self, blocks: ScenarioBlocks) -> tuple[Decision, Report]:
        return Decision(nowhere(blocks.start)), nowhere(blocks.start)

    def step(self, blocks: ScenarioBlocks, state: Decision) -> tuple[Decision, Report]:
        decision = evaluate(blocks, blocks.source.whole, blocks.start, starts=self.starts)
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
