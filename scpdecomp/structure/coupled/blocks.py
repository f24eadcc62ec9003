"""What the decomposition methods share: the coupling ``A x = b`` (or ``<= b``), and the verdicts on an iterate."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join, largest, offsets, scatter
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.verdict import Claim, objective_size
from scpdecomp.solvers.batched.pieces import BlockFailure, block_name
from scpdecomp.solvers.program import Engine
from scpdecomp.structure.blocks import Blocks
from scpdecomp.subproblem.blocks.share import Measured, Share

# Multiples of the data's size: within which a bound must hold if none holds everywhere, and that count as infinite.
_NEAR, _ENDLESS = 30.0, 1e10


class Coupling(NamedTuple):
    """The first `rows` rows are the user's, and the others equate shared copies. `name` describes a row.

    The rows and the objective are in multiples of these units.
    """

    b: Array
    unequal: Array
    rows: int
    name: Callable[[int], str]
    units: Array
    objective_unit: float


class CoupledBlocks(Blocks):
    """Every method here is collective. `start` has NaN where no value was given.

    `is_asked` says that the tolerance is the user's.
    """

    def __init__(
        self,
        share: Share,
        ranks: Ranks,
        coupling: Coupling,
        engine: Engine,
        options: Options,
        start: Array,
        is_asked: bool,
    ) -> None:
        super().__init__(ranks, engine, options, start)
        self.is_asked = is_asked
        self.share = share
        b, unequal, self.rows, self._name, self._units, self._objective_unit = coupling
        tol = options.feasibility
        self.b, self.unequal, self.m, self._least_y = b, unequal, len(b), np.where(unequal, 0.0, -np.inf)
        self._row_sums, self.n, self.coefficients, self._offset = self.add(
            1, 3, lambda: (abs(share.A).sum(axis=1), share.size, share.coefficients, share.offset)
        )
        extent = self.largest(lambda: largest(np.maximum(share.upper, -share.lower)))
        self.typical = min(extent, 1.0) or 1.0
        self.floor = min(1e-2 * self.coefficients * self.typical, 1.0) or 1.0
        self.limits = tol * np.minimum(np.abs(b) + self._row_sums * self.typical + (self._row_sums == 0), 1.0)
        # The size that some variable must reach, if a row is to hold with equality.
        self.needed = max(largest(b[self._row_sums > 0] / self._row_sums[self._row_sums > 0]), self.typical)

    @cached_property
    def convex(self) -> bool:
        return not self.any(not self.share.convex)

    @cached_property
    def reach(self) -> Array:
        """How far each of this rank's variables could have to go to meet its rows alone."""
        sizes, extent = abs(self.share.A), np.maximum(self.share.upper, -self.share.lower)
        alone = (sizes.T @ np.abs(self.b)) / np.maximum((sizes * sizes).sum(axis=0), 1e-300)
        return np.maximum(np.minimum(alone, extent), self.typical)

    def add(self, vectors: int, numbers: int, work: Callable[[], Sequence[Any]]) -> list[Any]:
        """Add over the ranks what `work` returns: some vectors with an entry for each row, then some numbers."""
        total, end = self.sum(vectors * self.m + numbers, work), vectors * self.m
        return [*total[:end].reshape(vectors, self.m), *total[end:].tolist()]

    @cached_property
    def _places(self) -> Indices:
        families = self.share.families
        strides = self.gather(lambda: [(family.numbers, len(family.slots)) for family in families])
        sizes = np.zeros(sum(len(numbers) for own in strides for numbers, _ in own), np.intp)
        for numbers, stride in (pair for own in strides for pair in own):
            sizes[numbers] = stride
        return join([(offsets(sizes)[f.numbers, None] + np.arange(len(f.slots))).ravel() for f in families])

    def whole(self, x: Array) -> Array:
        """Return the entries of all ranks, in the order of the copies."""
        places = self._places
        return self.sum(int(self.n), lambda: [scatter(places, x, int(self.n))])

    def own(self, whole: Array) -> Array:
        return whole[self._places]

    def largest(self, work: Callable[[], float]) -> float:
        return float(self.max(1, lambda: [work()])[0])

    def project(self, y: Array) -> Array:
        return np.maximum(y, self._least_y)

    def excess(self, residual: Array) -> Array:
        return np.maximum(residual, self._least_y)

    def size(self, value: float) -> float:
        """Return what an error in the objective is relative to."""
        return objective_size(value, self._offset, self.floor, self._objective_unit)

    def report(self, x: Array, y: Array, value: float, residual: Array, **details: float) -> Report:
        excess = np.abs(self.excess(residual))
        report = Report(x, value, largest(excess), bool((excess <= self.limits).all()), z=y, details=details)
        report.stated_violation = largest(excess * self._units)
        return report

    def measure(
        self, x: Array, y: Array | None, known: Measured | None = None, /, **details: float
    ) -> tuple[Report, Array]:
        """Return the report from the user's own blocks, which may be `known` already, and the residual."""
        own = known or self.each(lambda: self.share.measure(x))
        row, value = self.add(1, 1, lambda: (self.share.A @ x, own.value))
        figures = own.violation, own.stated_violation, largest(x)
        local, stated, reach = self.max(3, lambda: figures).tolist()
        residual = row - self.b
        excess = np.abs(self.excess(residual))
        feasible = (excess <= self.limits + 1e-15 * self._row_sums * reach).all() and local <= self.tol + 1e-13 * reach
        report = Report(x, value, max(largest(excess), local), bool(feasible), z=y, details=details)
        report.stated_violation = max(largest(excess * self._units), stated)
        return report, residual

    def prox(self, y: Array, weight: Array | float = 0.0, centre: Array | None = None) -> tuple[Array, Array]:
        """Minimise the convex blocks' objectives plus ``y'A x + sum(weight * (x - centre)^2) / 2``.

        Return this rank's part of the minimiser, and the coupling's residual ``A x - b`` there.
        """
        share = self.share
        x = np.empty(share.size)

        def own_terms() -> list[Array]:
            x[:] = share.solve(share.prices(y), weight + np.zeros(share.size), centre)
            return [share.A @ x]

        return x, self.sum(self.m, own_terms) - self.b

    def dual(self, y: Array, x: Array, weight: Array | float = 0.0, cost: float = 1.0) -> float:
        """Return a lower bound on the Lagrangian's minimum, with a proximal term at x if there is a `weight`."""
        share = self.share

        def own() -> list[float]:
            prices = share.prices(y)
            if not cost:
                # A price that cancels up to rounding is zero.
                prices = prices * (np.abs(prices) > 1e-9 * (abs(share.A).T @ np.abs(y)))
            try:
                return [share.least(prices, weight + np.zeros(share.size), x, cost)[1]]
            except BlockFailure:
                return [-np.inf]

        return self.add(0, 1, own)[0] - float(y @ self.b)

    def _near(self, y: Array, x: Array, allowed: float) -> float:
        """Return a bound that holds near x. The proximal term that it takes costs at most `allowed` there."""
        radii = _NEAR * np.maximum(np.abs(x), self.reach)
        return (
            self.dual(y, x, np.isinf(self.share.upper - self.share.lower) * allowed / (self.n * radii**2) * 2) - allowed
        )

    def assess(self, x: Array, y: Array, near: float | None = None, /, **details: float) -> Report:
        """Check feasibility and the duality gap of a convex problem.

        An unbounded block lets the least error in y send the dual to minus infinity. The gap is then taken to a bound
        that holds only near x: `near`, if the method has one.
        """
        y = self.project(y)
        report, residual = self.measure(x, y, **details)
        size, lower = self.size(report.value), self.dual(y, x)
        if np.isfinite(lower):
            report.bound = lower
        if np.isfinite(report.value) and lower < report.value - 1e3 * size:
            lower = self._near(y, x, self.tol * size / 2) if near is None else near
        # An infeasible point can lie below the optimum by about its priced violation.
        gap = max(abs(report.value - lower), float(np.abs(y) @ np.abs(self.excess(residual))))
        report.stationarity = gap / size if np.isfinite(gap) else np.inf
        if report.feasible and report.stationarity <= self.tol:
            claim_optimal(report, size, self.tol, "The constraints hold and the duality gap is closed.")
        return report

    def refute(self, report: Report, directions: Sequence[Array]) -> None:
        """End the run if the objective has no end, or if the blocks cannot meet some combination of the rows."""
        if self.is_unbounded(report):
            return
        for direction in directions:
            d = self.project(direction * (np.abs(direction) > 1e-9 * largest(direction)))
            d = d / (largest(d) or 1.0)
            if report.status is None and d.any() and self.dual(d, report.x, cost=0.0) > np.abs(d) @ self.limits:
                report.status = Claim.INFEASIBLE
                report.message = (
                    "The coupling is infeasible: no point meets both it and the blocks' own constraints. "
                    f"Most at fault is {self._name(int(np.abs(d * self.limits).argmax()))}."
                )

    def is_unbounded(self, report: Report) -> bool:
        """End the run if a feasible point has gone out of all proportion to the data, with a falling objective."""
        if not report.value - self._offset < -1e6 * self.floor:
            return False
        x, share = report.x, self.share

        def own() -> tuple[float, ...]:
            data = max([largest(self.reach), self.needed, 1.0, *(largest(batch.b) for batch in share.batches)])
            return largest(x), data, *(share.owner(int(np.abs(x).argmax())) if len(x) else (0, 0))

        everyone = self.gather(own)
        farthest, _, block, copy = max(everyone)
        if farthest > _ENDLESS * max(own[1] for own in everyone) and report.violation <= 1e-6 * farthest:
            report.status = Claim.UNBOUNDED
            report.message = f"{block_name(int(block), int(copy))} is unbounded, and the coupling does not hold it."
        return report.status is Claim.UNBOUNDED
