"""The extensive form of a convex two-stage problem: all scenarios in one problem, which rank 0 solves."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.protocol import ScenarioMethod
from scpdecomp.runtime.driver import Report, ended, nowhere
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import claim_of
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks
from scpdecomp.subproblem.blocks.stacking import Forms


@dataclass(frozen=True)
class Extensive(ScenarioMethod[Decision]):
    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 1

    def start(self, blocks: ScenarioBlocks) -> tuple[Decision, Report]:
        return Decision(nowhere(blocks.start)), nowhere(blocks.start)

    def step(self, blocks: ScenarioBlocks, state: Decision) -> tuple[Decision, Report]:
        cases, recourse, first, engine = blocks.source.whole, blocks.recourse, blocks.first, blocks.engine

        def own() -> list[tuple[Array, Forms]]:
            spans = cases.slabs(recourse.slab)
            return [(cases.places[s], recourse.forms(cases.thetas(s)).weighted(cases.weights[s])) for s in spans]

        parts = [part for parts in blocks.to_first(own) for part in parts]

        def solve() -> tuple[Answer, Array]:
            forms = Forms(*map(np.concatenate, zip(*(forms for _, forms in parts))))
            order = np.argsort(np.concatenate([places for places, _ in parts]))
            program, columns = recourse.extensive(forms.pick(order), first.placed)
            answer = engine.solve(program, 0.5 * blocks.tol, engine.limits.remaining)
            y = answer.v[columns[:, blocks.own]] if answer.found else np.zeros(0)
            return answer._replace(v=answer.v[: first.n], z=answer.z[: len(first.program.b)]), y

        answer, y = blocks.once(solve)
        decision = blocks.measure(first.model.clip(answer.v), y[cases.places], cases) if answer.found else state
        report = decision.report
        report.z = answer.z if len(answer.z) else None
        status, message = claim_of(answer, report, blocks.size(report.value), blocks.tol, blocks.engine.limits)
        if status is Claim.INFEASIBLE:
            message = blocks.blame() or "No first stage suits all scenarios at once."
        return decision, ended(report, status, message)

    def finish(self, blocks: ScenarioBlocks, state: Decision) -> Decision:
        return state
