"""The scenarios of a two-stage problem, as a method that fixes the first stage sees them.

Throughout, x is the first stage, y the variables that only a scenario has, and theta a scenario's parameters.
"""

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
from scpdecomp.runtime.verdict import Claim, objective_floor, objective_size
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import EXACT, Engine, Program
from scpdecomp.structure.blocks import Blocks
from scpdecomp.subproblem.blocks.share import LEAST_WEIGHT_SHARE
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.cases import Cases, Source
from scpdecomp.subproblem.stages.first import FirstStage, cost_at
from scpdecomp.subproblem.stages.recourse import Recourse

FIRST_INFEASIBLE = "The first stage's constraints contradict each other."

# The quantile of Student's t that gives a two-sided 95 % confidence interval.
_QUANTILE = 0.975
# The parameter entries that are loaded at once, which bounds the memory of a pass.
_SLAB_ENTRIES = 100_000
# The search for an infeasible scenario can stop early, so it loads only this many at once.
_SEARCH_SLAB = 64


class Decision(NamedTuple):
    """A first stage with its expected cost, and what the scenarios do there."""

    report: Report
    # A row for each of this rank's scenarios.
    y: Array | None = None
    # Half the width of a confidence interval for the value.
    margin: float | None = None


class ElasticSolution(NamedTuple):
    """The solution of a scenario that was allowed to move the first stage."""

    answer: Answer
    # The slope of the optimal value in the first-stage entries that the scenario uses.
    slope: Array
    # All the scenario's variables, its copy of the first stage included.
    variables: Array


class LocalSolver(Protocol):
    """Solves one scenario by a sequential method from x and y. Returns how that ended, and the new x and y."""

    def __call__(self, theta: Array, x: Array, y: Array) -> tuple[Status | Claim, Array, Array]: ...


def infeasible_scenario(number: int) -> BlockInfeasible:
    """Return the error for a scenario that no first stage suits."""
    return BlockInfeasible(f"Scenario {number} is infeasible for every feasible first stage.")


def unsolved(what: str, solver_report: str) -> BlockFailure:
    """Return the error for a subproblem on which the solver gave up."""
    return BlockFailure(f"{what} could not be solved ({solver_report}).")


class ScenarioBlocks(Blocks):
    """The first stage, which every rank has, and this rank's scenarios.

    `second` binds the second stage to a scenario's parameters. `start` and `second_start` have NaN where no value was
    given. For nonconvex scenarios, `nearest` finds the closest first stage at which one is feasible, and `pinned`
    solves one at a given first stage. Every rank must call the methods that are marked collective.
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
        scenario_starts: Array,
        nearest: LocalSolver,
        pinned: LocalSolver,
    ) -> None:
        super().__init__(ranks, engine, options, start)
        self.first = first
        self.second = second
        self.source = source
        self.second_start = second_start
        # A row for each of this rank's scenarios. They differ only when a run starts again from a point that it found.
        self.scenario_starts = scenario_starts
        self.nearest = nearest
        self.pinned = pinned
        self.model = self.second(self.source.pilot)
        # Of a scenario's variables v, ``v[shared]`` is ``x[where]``, and ``v[own]`` is y.
        self.shared, self.where = self.model.leaves.x.common(self.first.model.leaves.x)
        self.own = np.delete(np.arange(self.model.n), self.shared)
        # What the first stage's marks remember from one Hessian to the next. Only they read it.
        self.hessian_memory: dict[Any, Any] = {}

    @cached_property
    def recourse(self) -> Recourse:
        """The solver of a convex second stage."""
        return Recourse(self.model, self.second, self.first, self.engine)

    @cached_property
    def _pilot(self) -> Forms:
        """The conic form of scenario 0, which stands for all when sizes are estimated."""
        return self.recourse.forms(self.source.pilot[None])

    @property
    def slab(self) -> int:
        """How many scenarios to load at once."""
        # Asking for `recourse` would build it, and a nonconvex second stage has none.
        if "recourse" in vars(self):
            return self.recourse.slab
        return max(_SLAB_ENTRIES // max(len(self.source.pilot), 1), 1)

    @cached_property
    def extent(self) -> float:
        """How large the variables could have to be: the largest right-hand side over the smallest coefficient."""
        stages = (self.first.placed.forms, self._pilot)
        smallest_coefficient = min(np.abs(forms.A[forms.A != 0]).min(initial=1.0) for forms in stages)
        largest_side = max(1.0, *(largest(forms.b) for forms in stages))
        return largest_side / smallest_coefficient

    @cached_property
    def weights(self) -> Array:
        """The probabilities of this rank's scenarios, kept above zero because their constraints always bind."""
        cases = self.source.all_cases
        return np.maximum(cases.weights, LEAST_WEIGHT_SHARE / cases.size)

    @cached_property
    def least_weight(self) -> float:
        """The smallest of the `weights` on any rank. Collective when it is first read."""
        weights = self.weights
        return -self.max(1, lambda: [-weights.min(initial=1.0)])[0]

    def size(self, value: float) -> float:
        """Return what an error in this value of a convex objective is relative to."""
        stages = (self.first.placed.forms, self._pilot)
        coefficients = sum(np.abs(forms.q).sum() + np.abs(forms.P).sum() for forms in stages)
        offset = sum(forms.offset[0] for forms in stages)
        floor = objective_floor(coefficients)
        return objective_size(value, offset, floor, self.model.units.objective)

    def first_stage_set(self) -> Program:
        """Return the first stage's constraints, without its objective and integrality."""
        return self.first.program.scaled(0.0).relaxed()

    def convex_start(self) -> Array:
        """Return the feasible first stage nearest to the user's values. Collective.

        Missing values are those that are best for scenario 0 alone.
        """
        return self.once(lambda: self._nearest_feasible(self._completed_start()))

    def _completed_start(self) -> Array:
        missing = np.isnan(self.start)
        if not missing.any():
            return self.start
        program, _ = self.recourse.extensive(self._pilot, self.first.placed)
        answer = self.engine.solve(program.relaxed())
        return np.where(missing, answer.v[: self.first.n] if answer.found else 0.0, self.start)

    def _nearest_feasible(self, x: Array) -> Array:
        first = self.first
        if first.model.point(x).violation <= EXACT:
            return x
        answer = self.engine.solve(self.first_stage_set().pulled(first.columns, x, 1.0))
        if answer.found:
            return first.model.clip(answer.v[: first.n])
        if answer.outcome is Outcome.INFEASIBLE:
            raise BlockInfeasible(FIRST_INFEASIBLE)
        raise unsolved("The first stage", answer.report)

    def solve_elastic(self, forms: Forms, number: int, x: Array, penalty: float | None = None) -> ElasticSolution:
        """Solve one convex scenario that may move the first stage from x, within the first stage's constraints.

        It minimises its cost plus the penalty times the l1 distance moved, or without a penalty the distance alone.
        """
        placed = self.first.placed
        costless_first = placed._replace(forms=placed.forms.weighted(np.zeros(1)))
        cost_weight = np.zeros(1) if penalty is None else np.ones(1)
        program, columns = self.recourse.extensive(forms.weighted(cost_weight), costless_first)
        answer = self.engine.solve(program.relaxed().pulled(self.where, x[self.where], penalty or 1.0))
        if not answer.found:
            if answer.outcome is Outcome.INFEASIBLE:
                raise infeasible_scenario(number)
            raise unsolved(f"Scenario {number}", answer.report)
        # The multipliers of the rows that bound the distance.
        above, below = answer.z[len(program.b) :].reshape(2, -1)
        return ElasticSolution(answer, slope=below - above, variables=answer.v[columns[0]])

    def explain_infeasibility(self, convex: bool = True) -> str | None:
        """Explain an infeasible problem by its first stage, or by one scenario, if either is enough. Collective."""
        if convex:
            outcome = self.once(lambda: self.engine.solve(self.first.program.scaled(0.0)).outcome)
            if outcome is Outcome.INFEASIBLE:
                return FIRST_INFEASIBLE
        found = self.gather(lambda: self._first_infeasible_scenario(convex))
        numbers = [number for number in found if number is not None]
        return str(infeasible_scenario(min(numbers))) if numbers else None

    def _first_infeasible_scenario(self, convex: bool) -> int | None:
        """Search this rank's scenarios, until the time is up, for one that no first stage suits."""
        cases = self.source.all_cases
        limits = self.engine.limits
        for span in cases.slabs(_SEARCH_SLAB):
            for number, theta in zip(cases.numbers[span].tolist(), cases.thetas(span)):
                if limits.is_over:
                    return None
                if self._is_infeasible(theta, convex):
                    # A solve that was cut short proves nothing.
                    return None if limits.is_over else number
        return None

    def _is_infeasible(self, theta: Array, convex: bool) -> bool:
        if not convex:
            status, _, _ = self.nearest(theta, self.start, self.second_start[self.own])
            return status in (Claim.INFEASIBLE, Claim.LOCALLY_INFEASIBLE)
        program, _ = self.recourse.extensive(self.recourse.forms(theta[None]), self.first.placed)
        return self.engine.solve(program.scaled(0.0)).outcome is Outcome.INFEASIBLE

    def measure(self, x: Array, y: Array, cases: Cases, sampled: bool | None = None) -> Decision:
        """Evaluate the user's objective and constraints at x and y. Collective.

        If the cases are `sampled`, as a sampler's are by default, the value gets a confidence interval.
        """
        first = cost_at(self.first.model, x, self.tol)
        variables = np.empty(self.model.n)
        variables[self.shared] = x[self.where]
        costs = np.zeros((len(y), 3))
        values, violations, feasible = costs.T

        def measure_scenarios() -> list[float | Array]:
            for span in cases.slabs(self.slab):
                for k, theta in enumerate(cases.thetas(span), span.start):
                    self.model.theta = theta
                    variables[self.own] = y[k]
                    costs[k] = cost_at(self.model, variables, self.tol)
            # A scenario of probability zero costs nothing, even if its value is infinite.
            values[cases.weights == 0] = 0
            return [cases.weights @ values, (feasible == 0).sum(), values.sum()]

        expectation, infeasible_count, total = self.sum(3, measure_scenarios).tolist()
        violation = self.max(1, lambda: [largest(violations)])[0]
        report = Report(
            x,
            value=first.value + expectation,
            violation=max(first.violation, violation),
            feasible=first.feasible and not infeasible_count,
        )
        if sampled is None:
            sampled = not self.source.is_finite
        if not sampled:
            return Decision(report, y)
        return Decision(report, y, self._margin(values, total, cases.size))

    def _margin(self, values: Array, total: float, count: int) -> float:
        """Return half the width of the confidence interval for the mean of all ranks' values. Collective."""
        squares = self.sum(1, lambda: [((values - total / count) ** 2).sum()])[0]
        if count <= 1:
            return math.inf
        standard_error = math.sqrt(squares / (count - 1) / count)
        return float(stdtrit(count - 1, _QUANTILE) * standard_error)

    def all_rows(self, y: Array) -> Array:
        """Return a row for each scenario, given the rows of this rank's. Collective."""
        cases = self.source.all_cases
        rows = np.empty((cases.size, y.shape[1]))
        for places, part in self.gather(lambda: (cases.places, y)):
            rows[places] = part
        return rows
