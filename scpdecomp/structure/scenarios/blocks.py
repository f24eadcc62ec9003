"""What the two-stage methods share: passes over the scenarios, and the verdicts on a decision."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import stdtrit

from scpdecomp.arrays import Array, largest
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim, objective_size
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import EXACT, Engine, Program
from scpdecomp.structure.blocks import Blocks
from scpdecomp.subproblem.blocks.share import LEAST_SHARE
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.cases import Cases, Source
from scpdecomp.subproblem.stages.first import FirstStage, cost_at
from scpdecomp.subproblem.stages.recourse import Recourse

FIRST_INFEASIBLE = "The first stage's constraints contradict each other."


class Decision(NamedTuple):
    """`y` has a row for each of this rank's scenarios. `margin` is half the width of a confidence interval."""

    report: Report
    y: Array | None = None
    margin: float | None = None


class Local(Protocol):
    """Solves one scenario by a sequential method, from values y of its own variables."""

    def __call__(self, theta: Array, x: Array, y: Array) -> tuple[Status | Claim, Array, Array]: ...


def infeasible_scenario(number: int) -> BlockInfeasible:
    return BlockInfeasible(f"Scenario {number} is infeasible for every feasible first stage.")


class ScenarioBlocks(Blocks):
    """Every method here that takes `cases` is collective. The starts have NaN where no value was given.

    `second` binds the second stage to a scenario's parameters. For nonconvex scenarios, `nearest` finds the closest
    first stage at which one is feasible, and `pinned` solves one at a given first stage.
    """

    def __init__(
        self,
        first: FirstStage,
        second: Callable[[Array], Model],
        source: Source,
        ranks: Ranks,
        engine: Engine,
        options: Options,
        start: Array,
        second_start: Array,
        nearest: Local,
        pinned: Local,
    ) -> None:
        super().__init__(ranks, engine, options, start)
        self.first = first
        self.second = second
        self.source = source
        self.second_start = second_start
        self.nearest = nearest
        self.pinned = pinned
        self.model = self.second(self.source.pilot)
        self.shared, self.where = self.model.leaves.x.common(self.first.model.leaves.x)
        self.own = np.delete(np.arange(self.model.n), self.shared)
        self.kept: dict[Any, Any] = {}

    @cached_property
    def recourse(self) -> Recourse:
        return Recourse(self.model, self.second, self.first, self.engine)

    @cached_property
    def _pilot(self) -> Forms:
        return self.recourse.forms(self.source.pilot[None])

    @cached_property
    def extent(self) -> float:
        """How large the variables could have to be, by the ratio of the constraints' data."""
        forms = self.first.placed.forms, self._pilot
        least = min(np.abs(own.A[own.A != 0]).min(initial=1.0) for own in forms)
        return max(1.0, *(largest(own.b) for own in forms)) / least

    @cached_property
    def weights(self) -> Array:
        """What this rank's scenarios' constraints count for. They bind even at a probability of zero."""
        return np.maximum(self.source.whole.weights, LEAST_SHARE / self.source.whole.size)

    def size(self, value: float) -> float:
        """Return what an error in a convex objective is relative to."""
        forms = self.first.placed.forms, self._pilot
        coefficients = sum(np.abs(own.q).sum() + np.abs(own.P).sum() for own in forms)
        offset = sum(own.offset[0] for own in forms)
        return objective_size(value, offset, min(1e-2 * coefficients, 1.0) or 1.0, self.model.units.objective)

    def first_only(self) -> Program:
        """Return the first stage's constraints, without its objective and integrality."""
        return self.first.program.scaled(0.0).relaxed()

    def convex_start(self) -> Array:
        """Return the feasible point nearest to the user's values, or else the best for scenario 0 alone."""
        first, engine = self.first, self.engine

        def work() -> Array:
            x = self.start
            if np.isnan(x).any():
                alone = engine.solve(self.recourse.extensive(self._pilot, first.placed)[0].relaxed())
                x = np.where(np.isnan(x), alone.v[: first.n] if alone.found else 0.0, x)
            if first.model.point(x).violation <= EXACT:
                return x
            answer = engine.solve(self.first_only().pulled(first.columns, x, 1.0))
            if not answer.found:
                infeasible = answer.outcome is Outcome.INFEASIBLE
                raise BlockInfeasible(FIRST_INFEASIBLE) if infeasible else unsolved("The first stage", answer.report)
            return first.model.clip(answer.v[: first.n])

        return self.once(work)

    def elastic(self, forms: Forms, number: int, x: Array, price: float | None = None) -> tuple[Answer, Array, Array]:
        """Let one scenario move the first stage, and minimise the distance, or its own cost plus the priced distance.

        Return the answer, the slope of its value in x, and the scenario's variables.
        """
        first = self.first.placed._replace(forms=self.first.placed.forms.weighted(np.zeros(1)))
        program, columns = self.recourse.extensive(forms.weighted(np.array([price is not None], float)), first)
        answer = self.engine.solve(program.relaxed().pulled(self.where, x[self.where], price or 1.0))
        if not answer.found:
            infeasible = answer.outcome is Outcome.INFEASIBLE
            raise infeasible_scenario(number) if infeasible else unsolved(f"Scenario {number}", answer.report)
        above, below = answer.z[len(program.b) :].reshape(2, -1)
        return answer, below - above, answer.v[columns[0]]

    def blame(self, convex: bool = True) -> str | None:
        """Name a scenario that no first stage suits, if there is one."""
        cases = self.source.whole

        def is_infeasible(theta: Array) -> bool:
            if not convex:
                status = self.nearest(theta, self.start, self.second_start[self.own])[0]
                return status in (Claim.INFEASIBLE, Claim.LOCALLY_INFEASIBLE)
            program = self.recourse.extensive(self.recourse.forms(theta[None]), self.first.placed)[0]
            return self.engine.solve(program.scaled(0.0)).outcome is Outcome.INFEASIBLE

        def own() -> list[int]:
            for span in cases.slabs(64):
                for number, theta in zip(cases.numbers[span].tolist(), cases.thetas(span)):
                    if self.engine.limits.is_over or is_infeasible(theta):
                        return [number] * (not self.engine.limits.is_over)
            return []

        if (
            convex
            and self.once(lambda: self.engine.solve(self.first.program.scaled(0.0)).outcome) is Outcome.INFEASIBLE
        ):
            return FIRST_INFEASIBLE
        found = [number for numbers in self.gather(own) for number in numbers]
        return str(infeasible_scenario(min(found))) if found else None

    def measure(self, x: Array, y: Array, cases: Cases, sampled: bool | None = None) -> Decision:
        """Evaluate the user's problem. A sample also gives a confidence interval."""
        first, model, v = cost_at(self.first.model, x, self.tol), self.model, np.empty(self.model.n)
        v[self.shared], costs = x[self.where], np.zeros((len(y), 3))

        def own() -> tuple[Any, ...]:
            for span in cases.slabs(self.slab):
                for k, theta in enumerate(cases.thetas(span), span.start):
                    model.theta, v[self.own] = theta, y[k]
                    costs[k] = cost_at(model, v, self.tol)
            costs[cases.weights == 0, 0] = 0
            return cases.weights @ costs[:, 0], (costs[:, 2] == 0).sum(), costs[:, 0].sum()

        value, infeasible, total = self.sum(3, own).tolist()
        violation = self.max(1, lambda: [largest(costs[:, 1])])[0]
        report = Report(x, first.value + value, max(first.violation, violation), first.feasible and not infeasible)
        if not (not self.source.is_finite if sampled is None else sampled):
            return Decision(report, y)
        count = cases.size
        squares = self.sum(1, lambda: [((costs[:, 0] - total / count) ** 2).sum()])[0]
        margin = stdtrit(count - 1, 0.975) * math.sqrt(squares / (count - 1) / count) if count > 1 else math.inf
        return Decision(report, y, float(margin))

    def all_rows(self, y: Array) -> Array:
        """Return a row for each scenario, from those of each rank."""
        rows = np.empty((self.source.whole.size, y.shape[1]))
        for places, own in self.gather(lambda: (self.source.whole.places, y)):
            rows[places] = own
        return rows

    @property
    def slab(self) -> int:
        return self.recourse.slab if "recourse" in vars(self) else max(100_000 // max(len(self.source.pilot), 1), 1)


def unsolved(what: str, word: str) -> BlockFailure:
    return BlockFailure(f"{what} could not be solved ({word}).")
