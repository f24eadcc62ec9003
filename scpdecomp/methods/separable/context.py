"""What the decomposition methods share: the coupling ``A x = b`` (or ``<= b``), and the verdicts on an iterate."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.pieces import BlockUnbounded, block_name
from scpdecomp.subproblem.blocks.share import Share

# Multiples of a point's size within which a search counts as complete, and of the objective's that count as infinite.
_FAR, _ENDLESS = 1e3, 1e12


class Context:
    """Every method here is collective. `start` has NaN where no value was given, and `name` describes a row."""

    def __init__(
        self, share: Share, ranks: Ranks, b: Array, unequal: Array, name: Callable[[int], str], tol: float, start: Array
    ) -> None:
        self.share, self.ranks, self.b, self.unequal, self.tol, self.start = share, ranks, b, unequal, tol, start
        self.m, self._name, self._least_y = len(b), name, np.where(unequal, 0.0, -np.inf)
        self._row_sums, self.n, self.coefficients, self._offset = self.add(
            1, 3, lambda: (abs(share.A).sum(axis=1), share.size, share.coefficients, share.offset)
        )
        extent = self.largest(lambda: largest(np.maximum(share.upper, -share.lower)))
        self.typical = min(extent, 1.0) or 1.0
        self.floor = min(1e-2 * self.coefficients * self.typical, 1.0) or 1.0
        self.limits = tol * np.minimum(np.abs(b) + self._row_sums * self.typical + (self._row_sums == 0), 1.0)

    def add(self, vectors: int, numbers: int, work: Callable[[], Sequence[Any]]) -> list[Any]:
        """Add over the ranks what `work` returns: some vectors with an entry for each row, then some numbers."""
        total, end = self.ranks.total(vectors * self.m + numbers, work), vectors * self.m
        return [*total[:end].reshape(vectors, self.m), *total[end:].tolist()]

    def largest(self, work: Callable[[], float]) -> float:
        return float(self.ranks.total(1, lambda: [work()], largest=True)[0])

    def project(self, y: Array) -> Array:
        return np.maximum(y, self._least_y)

    def excess(self, residual: Array) -> Array:
        return np.maximum(residual, self._least_y)

    def size(self, value: float) -> float:
        """Return what an error in the objective is relative to."""
        return max(min(abs(value), abs(value - self._offset)), self.floor)

    def report(self, x: Array, y: Array, value: float, residual: Array, **details: float) -> Report:
        excess = np.abs(self.excess(residual))
        return Report(x, value, largest(excess), bool((excess <= self.limits).all()), z=y, details=details)

    def measure(self, x: Array, y: Array | None, **details: float) -> tuple[Report, Array]:
        """Return the report from the user's own blocks, and the residual."""
        own = self.ranks.agree(lambda: self.share.measure(x))
        row, value = self.add(1, 1, lambda: (self.share.A @ x, own.value))
        local, reach = self.ranks.total(2, lambda: (own.violation, largest(x)), largest=True).tolist()
        residual = row - self.b
        excess = np.abs(self.excess(residual))
        feasible = (excess <= self.limits + 1e-15 * self._row_sums * reach).all() and local <= self.tol + 1e-13 * reach
        return Report(x, value, max(largest(excess), local), bool(feasible), z=y, details=details), residual

    def dual(self, y: Array, x: Array, weight: float = 0.0, cost: float = 1.0) -> float:
        """Return a lower bound on the Lagrangian's minimum, with a proximal term at x if there is a `weight`."""
        share = self.share

        def own() -> list[float]:
            try:
                return [share.least(share.prices(y), np.full(share.size, weight), x, cost)[1]]
            except BlockUnbounded:
                return [-np.inf]

        return self.add(0, 1, own)[0] - float(y @ self.b)

    def _squared_reach(self, x: Array) -> float:
        return self.add(0, 1, lambda: [x @ x])[0] + self.n * self.typical**2

    def judge(self, x: Array, y: Array, near: float | None = None, /, **details: float) -> Report:
        """Check feasibility and the duality gap of a convex problem.

        An unbounded block lets the least error in y send the dual to minus infinity. The gap is then taken to a bound
        that holds for the points within x's own size of it: `near`, if the method has one.
        """
        y = self.project(y)
        report, residual = self.measure(x, y, **details)
        size, lower = self.size(report.value), self.dual(y, x)
        if np.isfinite(lower):
            report.bound = lower
        if np.isfinite(report.value) and lower < report.value - 1e3 * size:
            if near is None:
                near = self.dual(y, x, self.tol * size / self._squared_reach(x)) - self.tol * size / 2
            lower = near
        # An infeasible point can lie below the optimum by about its priced violation.
        gap = max(abs(report.value - lower), float(np.abs(y) @ np.abs(self.excess(residual))))
        report.stationarity = gap / size if np.isfinite(gap) else np.inf
        if report.feasible and report.stationarity <= self.tol:
            report.status, report.message = Status.CONVERGED, "The constraints hold and the duality gap is closed."
        return report

    def refute(self, report: Report, directions: Sequence[Array]) -> None:
        """End the run if the blocks cannot meet some combination of the rows, or if the objective has no end."""
        if report.value < -_ENDLESS * max(self.coefficients, 1.0) * max(largest(self.b), 1.0):
            self._endless(report)
        for direction in directions:
            d = self.project(direction * (np.abs(direction) > 1e-9 * largest(direction)))
            if report.status is not None or not d.any():
                continue
            d = d / largest(d)
            margin, least, status = float(np.abs(d) @ self.limits), self.dual(d, report.x, cost=0.0), Status.INFEASIBLE
            where = "No point"
            if not np.isfinite(least):
                missed = float(d @ (self.add(1, 0, lambda: [self.share.A @ report.x])[0] - self.b))
                weight = max(missed, margin) / (_FAR**2 * self._squared_reach(report.x))
                least, status = self.dual(d, report.x, weight, 0.0) - max(missed, margin) / 2, Status.LOCALLY_INFEASIBLE
                where = f"No point within {_FAR:g} times the size of this one"
            if least > margin:
                report.status = status
                report.message = (
                    f"The coupling is infeasible. {where} meets both it and the blocks' own constraints. "
                    f"Most at fault is {self._name(int(np.abs(d * self.limits).argmax()))}."
                )

    def _endless(self, report: Report) -> None:
        x, share = report.x, self.share
        (reach, block, copy) = max(
            self.ranks.gather(lambda: (largest(x), *(share.owner(int(np.abs(x).argmax())) if len(x) else (0, 0))))
        )
        if report.violation <= 1e-6 * reach:
            report.status = Status.UNBOUNDED
            report.message = f"{block_name(int(block), int(copy))} is unbounded, and the coupling does not hold it back."
