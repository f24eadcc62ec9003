"""What the sequential methods share: their start, and the judgement of feasibility and convergence."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.sequential.continuation import improve_draw
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim, objective_size
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.optimality import residuals
from scpdecomp.subproblem.start import find_start
from scpdecomp.subproblem.variation import Variation, probe, typical_sizes

T = TypeVar("T")

# The sizes of random starts in turn. A matrix inequality first tries one near zero: the open loop.
_SPREADS = (1.0, 10.0, 0.1, 1.0, 100.0)
_NEAR_ZERO = 0.01
# Feasible iterates show unboundedness when they grow to this multiple of the start and the data, with no bound
# ahead, while the objective falls; or when the objective is about to overflow.
_DIVERGENCE, _OVERFLOW = 1e10, 1e100
# An objective is tiny below this share of its variation. It is then resolved down to the second share, and below the
# third it is zero.
TINY, DEEPEST, ZERO = 1e-2, 1e-6, 1e-17


@stored("origin")
class Origin(NamedTuple):
    """What a run keeps of its start."""

    scaling: Variation
    value: float
    size: float


@stored("stationarity")
class Verdict(NamedTuple):
    """The optimality conditions at a point. Their gap is relative to `size`, which is at least the `floor`.

    Where the objective is tiny beside its variation, so is the floor. `loose` is the stationarity without that.
    """

    stationarity: float = math.inf
    objective_size: float = 0.0
    loose: float = math.inf
    floor: float = 1.0
    size: float = 1.0
    bound: float = -math.inf


UNJUDGED = Verdict()


@dataclass(frozen=True, slots=True)
class Context:
    """`given` holds the user's start, with NaN where there is none. `seed` ends with the start's number.

    `tol` bounds the stationarity of a converged point, and `feasibility` its violation. Unless it
    `resolves_zero`, a tiny objective is judged beside its variation alone.
    """

    model: Model
    solver: Solver
    given: Array
    tol: float
    feasibility: float
    seed: tuple[int, ...]
    resolves_zero: bool = True

    @property
    def accuracy(self) -> float:
        return min(max(1e-3 * self.feasibility, 1e-13), 1e-8)

    def cached(self, key: Any, build: Callable[[], T], per_parameters: bool = False) -> T:
        cache = self.model.bound_cache if per_parameters else self.model.cache
        if key not in cache:
            cache[key] = build()
        return cache[key]

    def begin(self, attempt: int = 0) -> tuple[Point, Origin | None, Report]:
        """Find a start. Later attempts draw another, or move off the user's. No origin means the run has ended."""
        rng, given = np.random.default_rng([*self.seed, attempt]), self.given
        if attempt:
            given = given + 10.0 ** min(attempt - 3, 0) * np.maximum(
                np.abs(given), typical_sizes(self.model)
            ) * rng.standard_normal(len(given))
        spreads = (_NEAR_ZERO, *_SPREADS) if self.seed[-1] == 0 and self.model.has_matrix_marks else _SPREADS
        spread = spreads[attempt % len(spreads)]
        point, failure = find_start(self.model, given, rng, self.solver, self.feasibility, attempt > 0, spread)
        if failure is None:
            if attempt == 0:
                point = improve_draw(self.model, point, given, rng, self.solver, self.seed[-1])
            return point, self.origin(point), self.report(point)
        if failure.outcome is Outcome.INFEASIBLE and not (point.finite and self.feasible(point)):
            return (point, None, self.end(point, Claim.INFEASIBLE, "The convex constraints contradict each other."))
        return point, None, self.solver_error(point, failure)

    def origin(self, point: Point) -> Origin:
        return Origin(probe(self.model, point), point.value, max(largest(point.x), largest(self.model.numbers.b), 1.0))

    def feasible(self, point: Point) -> bool:
        return self.model.holds(point, self.feasibility)

    def report(self, point: Point, verdict: Verdict = UNJUDGED, z: Array | None = None, **details: float) -> Report:
        report = Report(point.x, point.value, point.violation, self.feasible(point), verdict.stationarity, z)
        report.details = details
        report.stated_violation = point.stated_violation
        return report

    def end(self, point: Point, status: Status | Claim, message: str) -> Report:
        return finish(self.report(point), status, message)

    def solver_error(self, point: Point, step: Step) -> Report:
        return self.end(point, Status.SOLVER_ERROR, f"No attempt solved the convex subproblem ({step.report}).")

    def floor(self, origin: Origin, point: Point, last: Verdict = UNJUDGED) -> float:
        """Return the least size against which the objective is judged: one, unless the objective is smaller."""
        return min(last.floor, max(origin.scaling.objective, abs(point.value - origin.value)))

    def magnitude(self, value: float, variation: float) -> float:
        """Return the objective's size as far as it is resolved."""
        if not self.resolves_zero:
            return variation
        return objective_size(value, self.model.numbers.offset, DEEPEST * variation, self.model.units.objective)

    def judge(
        self, origin: Origin, point: Point, step: Step, slopes: Array | None = None, correction: Array | float = 0.0
    ) -> Verdict:
        scale = origin.scaling.variables(self.model, point.x)
        found = residuals(self.model, point, step, scale, 1.0, slopes, correction)
        terms, variation = found.objective_size, self.floor(origin, point)
        magnitude = self.magnitude(point.value, variation)

        def stationarity(gradient_floor: float, floor: float) -> tuple[float, float]:
            size = max(floor, 1e-3 * terms, min(abs(point.value), terms))
            worst = np.maximum(found.gradient(gradient_floor), abs(found.gap) / size)
            return float(worst) if math.isfinite(worst) else math.inf, size

        floor = min(variation, max(magnitude / TINY, TINY * terms))
        strict, size = stationarity(min(variation, max(magnitude / TINY, terms)), floor)
        if floor == variation:
            return Verdict(strict, terms, strict, 1.0, size, found.bound)
        return Verdict(strict, terms, stationarity(variation, variation)[0], floor, size, found.bound)

    def violation_residual(self, origin: Origin, point: Point, step: Step, price: Array) -> float:
        """Return how far the point is from a stationary point of its priced violation."""
        total = float(price @ np.maximum(point.excess[self.model.elastic], 0))
        unit = min(total, largest(price * origin.scaling.constraints))
        if unit <= 0:
            return math.inf
        found = residuals(self.model, point, step, origin.scaling.variables(self.model, point.x), 0.0)
        return max(found.gradient(unit), abs(total + found.gap) / unit)

    def diverged(self, origin: Origin, point: Point) -> bool:
        lower, upper = self.model.bounds()
        growth = largest(point.x[np.where(point.x > 0, upper, -lower) == np.inf]) / origin.size
        far = growth > _DIVERGENCE and point.value < origin.value - origin.scaling.objective
        deep = growth > 10 and point.value < origin.value - _OVERFLOW * max(origin.scaling.objective, 1.0)
        # A distant minimum shows itself by a higher objective further out.
        if not (far or deep) or self.model.point(self.model.clip(10 * point.x)).value > point.value + 1:
            return False
        return bool((point.excess <= self.feasibility * np.maximum(1, self.model.magnitudes(point))).all())

    def conclude(
        self, origin: Origin, point: Point, report: Report, verdict: Verdict, settled: bool, is_idle: bool = False
    ) -> Report:
        """End the run if it has converged or diverged.

        `settled` says that the steps are now short, and `is_idle` that they can resolve a tiny objective no further.
        """
        if report.feasible and settled:
            message, variation = "The optimality conditions hold.", self.floor(origin, point)
            if verdict.stationarity <= self.tol:
                return claim_optimal(report, verdict.size, self.tol, message)
            is_zero = abs(point.value - self.model.numbers.offset) <= ZERO * variation
            if verdict.loose <= self.tol and (is_idle or is_zero):
                report.stationarity = verdict.loose
                return claim_optimal(report, max(verdict.size, variation), self.tol, message)
        if self.diverged(origin, point):
            return finish(report, Claim.UNBOUNDED, "The objective improves without limit along feasible points.")
        return report

    def settled(self, origin: Origin, old: Point, new: Point, before: Verdict) -> bool:
        """The conditions can hold while Newton-like steps still gain digits, so ask for them twice or a short step."""
        step = largest((new.x - old.x) / origin.scaling.variables(self.model, old.x))
        return before.loose <= self.tol or step <= math.sqrt(self.tol)


def finish(report: Report, status: Status | Claim, message: str) -> Report:
    report.status, report.message = status, message
    return report


LOCALLY_INFEASIBLE = (
    "The violation has a local minimum above zero here, and other starts did no better. "
    "The problem may be infeasible; starts=N searches further."
)
