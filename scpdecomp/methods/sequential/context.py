"""What a sequential method is given: the model, a solver and tolerances, with ways to start and to report."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.continuation import improve_draw
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.start import find_start
from scpdecomp.subproblem.variation import Variation, probe, typical_sizes

T = TypeVar("T")

# The sizes of the random starts of successive attempts.
_SPREADS = (1.0, 10.0, 0.1, 1.0, 100.0)
# A nonconvex matrix inequality first tries a start near zero, which for a controller is the open loop.
_MATRIX_SPREADS = (0.01, *_SPREADS)
# Each attempt disturbs the user's start ten times more than the last. From this one on, it does so by its full size.
_FULLY_DISTURBED_ATTEMPT = 3
# Subproblems are solved to this share of the allowed violation, so that their error does not decide feasibility.
_ACCURACY_SHARE = 1e-3
# Rounding allows no finer accuracy than this.
_FINEST_ACCURACY = 1e-13
# However loose the tolerances, the multipliers need this accuracy.
_COARSEST_ACCURACY = 1e-8

LOCALLY_INFEASIBLE = (
    "The violation has a local minimum above zero here, and other starts did no better. "
    "The problem may be infeasible; starts=N searches further."
)


@stored("origin")
class Origin(NamedTuple):
    """What a run measured at its start, and judges later iterates against."""

    # How much the objective and the constraints vary there.
    scaling: Variation
    # The objective there.
    value: float
    # The largest entry of the start and of the constraints' constant terms, and at least one.
    size: float


@stored("stationarity")
class Optimality(NamedTuple):
    """The residuals of the optimality conditions at a point, as `convergence.measure` finds them."""

    # The larger of the relative gradient of the Lagrangian and the relative duality gap.
    stationarity: float = math.inf
    # How much the objective changes over one variable's size.
    objective_size: float = 0.0
    # The stationarity beside the objective's variation. It is less than the other only for a tiny objective.
    loose: float = math.inf
    # The least size that a tiny objective was judged against, or one if it is not tiny.
    floor: float = 1.0
    # What the gap is relative to.
    size: float = 1.0
    # A lower bound on the optimal value, if the problem is convex.
    bound: float = -math.inf


UNJUDGED = Optimality()


@dataclass(frozen=True, slots=True)
class Context:
    """The problem and the settings of one run, in the units of its scaling."""

    model: Model
    solver: Solver
    # The user's start, with NaN where there is none.
    given: Array
    # The largest stationarity of a converged point, and its largest violation.
    tol: float
    feasibility: float
    # The last entry is the number of this start among those of one call.
    seed: tuple[int, ...]
    # Whether a tiny objective is judged beside its own value. If not, its variation alone counts.
    resolves_zero: bool = True

    @property
    def accuracy(self) -> float:
        """The tolerance for the solver of the subproblems."""
        return min(max(_ACCURACY_SHARE * self.feasibility, _FINEST_ACCURACY), _COARSEST_ACCURACY)

    def cached(self, key: Hashable, build: Callable[[], T], per_parameters: bool = False) -> T:
        """Return a structure that is built once for the model, or once for each value of its parameters."""
        cache = self.model.bound_cache if per_parameters else self.model.cache
        if key not in cache:
            cache[key] = build()
        return cache[key]

    def begin(self, attempt: int = 0) -> tuple[Point, Origin | None, Report]:
        """Find a start that meets the convex constraints. Without an origin there is none, and the report says why.

        Later attempts draw another start, or move off the user's.
        """
        rng = np.random.default_rng([*self.seed, attempt])
        is_retry = attempt > 0
        given = self._disturbed_start(attempt, rng) if is_retry else self.given
        spread = self._spread(attempt)
        point, failure = find_start(self.model, given, rng, self.solver, self.feasibility, is_retry, spread)
        if failure is not None:
            return point, None, self._without_start(point, failure)
        if not is_retry:
            point = improve_draw(self.model, point, given, rng, self.solver, self.seed[-1])
        return point, self.origin(point), self.report(point)

    def _disturbed_start(self, attempt: int, rng: np.random.Generator) -> Array:
        share = 10.0 ** min(attempt - _FULLY_DISTURBED_ATTEMPT, 0)
        sizes = np.maximum(np.abs(self.given), typical_sizes(self.model))
        return self.given + share * sizes * rng.standard_normal(len(self.given))

    def _spread(self, attempt: int) -> float:
        is_first_start = self.seed[-1] == 0
        spreads = _MATRIX_SPREADS if is_first_start and self.model.has_matrix_marks else _SPREADS
        return spreads[attempt % len(spreads)]

    def _without_start(self, point: Point, failure: Step) -> Report:
        if failure.outcome is Outcome.INFEASIBLE and not (point.finite and self.feasible(point)):
            return self.end(point, Claim.INFEASIBLE, "The convex constraints contradict each other.")
        return self.solver_error(point, failure)

    def origin(self, point: Point) -> Origin:
        """Measure the problem around a start."""
        size = max(largest(point.x), largest(self.model.numbers.b), 1.0)
        return Origin(scaling=probe(self.model, point), value=point.value, size=size)

    def feasible(self, point: Point) -> bool:
        return self.model.holds(point, self.feasibility)

    def report(
        self, point: Point, optimality: Optimality = UNJUDGED, z: Array | None = None, **details: float
    ) -> Report:
        """Describe an iterate to the driver. `z` holds its multipliers, and `details` go into the history."""
        report = Report(point.x, point.value, point.violation, self.feasible(point), optimality.stationarity, z)
        report.details = details
        report.stated_violation = point.stated_violation
        return report

    def end(self, point: Point, status: Status | Claim, message: str) -> Report:
        """Return a report that ends the run at this point."""
        return finish(self.report(point), status, message)

    def solver_error(self, point: Point, step: Step) -> Report:
        """Return a report that ends the run because this step was not found."""
        return self.end(point, Status.SOLVER_ERROR, f"No attempt solved the convex subproblem ({step.report}).")


def finish(report: Report, status: Status | Claim, message: str) -> Report:
    """Make a report end the run, in place."""
    report.status = status
    report.message = message
    return report
