"""Blocks that affine rows tie together, as a decomposition method sees them.

    minimise  phi(x), the sum of the blocks' objectives
    subject to each block's constraints, and the coupling  A x = b  (``<= b`` in some rows)

The Lagrangian is ``phi(x) + y'(A x - b)``. For fixed multipliers y it falls apart into one problem for each block.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join, largest, offsets, scatter
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.verdict import Claim, objective_floor, objective_size
from scpdecomp.solvers.batched.pieces import BlockFailure, block_name
from scpdecomp.solvers.program import Engine
from scpdecomp.structure.blocks import Blocks
from scpdecomp.subproblem.blocks.share import Measured, Share

# Keeps the squared norm of an empty column from being a divisor of zero.
_TINY = 1e-300

# The rounding in a coupling row, relative to the size of its terms.
_ROW_ROUNDING = 1e-15
# The rounding in a block's constraints, relative to the largest variable.
_BLOCK_ROUNDING = 1e-13
# An entry below this fraction of the terms or entries beside it is rounding, and is set to zero.
_NEGLIGIBLE = 1e-9

# A bound that lies this many times the objective's size below it is as useless as none.
_USELESS_GAP = 1e3
# A bound that does not hold everywhere must hold within this multiple of the variables' sizes.
_NEARBY_RADIUS = 30.0

# Unboundedness is only looked into once the objective is this many times its floor below zero.
_UNBOUNDED_VALUE = 1e6
# A variable counts as infinite at this multiple of the data's size.
_UNBOUNDED_DISTANCE = 1e10
# So far out, a point counts as feasible if its violation is this fraction of its largest variable.
_UNBOUNDED_VIOLATION = 1e-6


class Coupling(NamedTuple):
    """The coupling apart from its matrix, whose columns are with the blocks. Every rank has all of it."""

    # The right-hand side, and which rows are inequalities.
    b: Array
    unequal: Array
    # How many rows the user wrote. They come first, and the others equate the copies of shared variables.
    rows: int
    # Describes a row in a message.
    name: Callable[[int], str]
    # The scaled rows and objective are in multiples of these units.
    units: Array
    objective_unit: float


class CoupledBlocks(Blocks):
    """The blocks and their coupling, for a method that works with the coupling's multipliers.

    Everything is in scaled units. An `x` holds this rank's variables only. A `y` or a residual has an entry for each
    coupling row, and is the same on every rank. A simple method needs `prox` to solve the blocks, `project` to keep
    its multipliers valid, `assess` to report an iterate, and `whole` and `own` for its checkpoints.

    `project`, `excess`, `size` and `report` do not communicate. The other functions do, or may, so every rank must
    call them in the same order.

    Attributes
    ----------
    m : int
        The number of coupling rows.
    rows : int
        How many of them the user wrote. Those come first, and the others equate the copies of shared variables.
    n : float
        The number of variables on all ranks together.
    b : Array
        The coupling's right-hand side.
    unequal : Array
        True for each row that is an inequality, ``A x <= b``.
    share : Share
        This rank's blocks, with their columns `share.A` of the coupling. Its functions do not communicate, and may
        fail on one rank only, so call them within the work of a reduction such as `add` or `each`.
    start : Array
        The user's starting values for this rank's variables, with NaN where there is none.
    tol : float
        The tolerance, for both feasibility and the relative gap.
    has_user_tolerance : bool
        Whether the user gave the tolerance. Otherwise it is the method's default.
    limits : Array
        The largest violation of each row that counts as feasible. The limits on time are `engine.limits`.
    coefficients : float
        The sum of the magnitudes of the objective's linear and quadratic coefficients, over all blocks.
    typical : float
        The size of a variable: one, or less if the bounds keep all variables smaller.
    needed : float
        The size that some variable must reach if every row is to hold with equality. It is at least `typical`.
    floor : float
        The size below which the objective counts as near zero. `size` uses it.
    engine : Engine
        Solves one-off convex problems within the call's limits.
    seed
        The user's seed for random choices.
    """

    def __init__(
        self,
        share: Share,
        ranks: Ranks,
        coupling: Coupling,
        engine: Engine,
        options: Options,
        start: Array,
        has_user_tolerance: bool,
    ) -> None:
        super().__init__(ranks, engine, options, start)
        self.share = share
        self.has_user_tolerance = has_user_tolerance
        self.b = coupling.b
        self.unequal = coupling.unequal
        self.m = len(coupling.b)
        self.rows = coupling.rows
        self._coupling = coupling
        self._least_y = np.where(coupling.unequal, 0.0, -np.inf)

        row_sums, n, coefficients, constant = self.add(
            1, 3, lambda: (abs(share.A).sum(axis=1), share.size, share.coefficients, share.offset)
        )
        self.n = n
        self.coefficients = coefficients
        self._row_sums = row_sums
        self._objective_constant = constant

        extent = self.largest(lambda: largest(np.maximum(share.upper, -share.lower)))
        self.typical = min(extent, 1.0) or 1.0
        self.floor = objective_floor(coefficients, self.typical)
        row_sizes = np.abs(self.b) + row_sums * self.typical + (row_sums == 0)
        self.limits = self.tol * np.minimum(row_sizes, 1.0)
        has_terms = row_sums > 0
        self.needed = max(largest(self.b[has_terms] / row_sums[has_terms]), self.typical)

    @cached_property
    def convex(self) -> bool:
        """Whether the blocks of all ranks are convex. The first use communicates."""
        return not self.any(not self.share.convex)

    @cached_property
    def reach(self) -> Array:
        """How far each of this rank's variables could have to go to meet its rows alone. It does not communicate."""
        magnitudes = abs(self.share.A)
        squared_norms = (magnitudes * magnitudes).sum(axis=0)
        alone = (magnitudes.T @ np.abs(self.b)) / np.maximum(squared_norms, _TINY)
        extent = np.maximum(self.share.upper, -self.share.lower)
        return np.maximum(np.minimum(alone, extent), self.typical)

    # Reductions, beside those of `Blocks`.

    def add(self, vectors: int, numbers: int, work: Callable[[], Sequence[Any]]) -> list[Any]:
        """Add over the ranks what `work` returns: so many vectors with an entry for each row, then so many numbers.

        For example, ``Ax, value = blocks.add(1, 1, lambda: (share.A @ x, share.value(x)))``.
        """
        end = vectors * self.m
        total = self.sum(end + numbers, work)
        return [*total[:end].reshape(vectors, self.m), *total[end:].tolist()]

    def largest(self, work: Callable[[], float]) -> float:
        """Return the largest of the numbers that `work` returns on the ranks."""
        return float(self.max(1, lambda: [work()])[0])

    def whole(self, x: Array) -> Array:
        """Gather the variables of all ranks into one vector, whose order does not depend on the number of ranks."""
        indices = self._global_indices
        n = int(self.n)
        return self.sum(n, lambda: [scatter(indices, x, n)])

    def own(self, whole: Array) -> Array:
        """Pick this rank's variables from a vector that `whole` returned."""
        return whole[self._global_indices]

    @cached_property
    def _global_indices(self) -> Indices:
        """Where this rank's variables stand when all copies of all blocks are laid end to end."""
        families = self.share.families
        by_rank = self.gather(lambda: [(family.numbers, len(family.slots)) for family in families])
        shapes = [shape for shapes_of_rank in by_rank for shape in shapes_of_rank]
        widths = np.zeros(sum(len(copies) for copies, _ in shapes), np.intp)
        for copies, width in shapes:
            widths[copies] = width
        starts = offsets(widths)
        return join([(starts[family.numbers, None] + np.arange(len(family.slots))).ravel() for family in families])

    # The Lagrangian.

    def project(self, y: Array) -> Array:
        """Return the nearest valid multipliers: those of inequalities are not negative."""
        return np.maximum(y, self._least_y)

    def excess(self, residual: Array) -> Array:
        """Return the part of a residual ``A x - b`` that violates the coupling: zero where an inequality has slack."""
        return np.maximum(residual, self._least_y)

    def prox(self, y: Array, weight: Array | float = 0.0, centre: Array | None = None) -> tuple[Array, Array]:
        """Minimise the convex blocks' objectives plus ``y'A x + sum(weight * (x - centre)^2) / 2``.

        Return this rank's part of the minimiser, and the coupling's residual ``A x - b`` there.
        """
        share = self.share
        x = np.empty(share.size)

        def solve_blocks() -> list[Array]:
            x[:] = share.solve(share.prices(y), weight + np.zeros(share.size), centre)
            return [share.A @ x]

        Ax = self.sum(self.m, solve_blocks)
        return x, Ax - self.b

    def dual(self, y: Array, x: Array, weight: Array | float = 0.0, cost: float = 1.0) -> float:
        """Return a lower bound on the Lagrangian's minimum, or minus infinity if a block cannot be solved.

        A `weight` adds a proximal term at x. A `cost` of zero leaves the blocks' objectives out.
        """
        share = self.share

        def local_bound() -> list[float]:
            linear = share.prices(y)
            if not cost:
                terms = abs(share.A).T @ np.abs(y)
                linear = linear * (np.abs(linear) > _NEGLIGIBLE * terms)
            try:
                _, bound = share.least(linear, weight + np.zeros(share.size), x, cost)
            except BlockFailure:
                return [-np.inf]
            return [bound]

        (bound,) = self.add(0, 1, local_bound)
        return bound - float(y @ self.b)

    # Reports of an iterate, from the cheapest to the most thorough. `details` go into the history.

    def size(self, value: float) -> float:
        """Return what an error in an objective of this value is relative to."""
        return objective_size(value, self._objective_constant, self.floor, self._coupling.objective_unit)

    def report(self, x: Array, y: Array, value: float, residual: Array, **details: float) -> Report:
        """Report an iterate whose objective and residual are known. The blocks' constraints are taken to hold."""
        excess = np.abs(self.excess(residual))
        return Report(
            x=x,
            value=value,
            violation=largest(excess),
            feasible=bool((excess <= self.limits).all()),
            z=y,
            details=details,
            stated_violation=largest(excess * self._coupling.units),
        )

    def measure(
        self, x: Array, y: Array | None, known: Measured | None = None, /, **details: float
    ) -> tuple[Report, Array]:
        """Evaluate the user's blocks and the coupling at x, and return the report and the residual ``A x - b``.

        `known` is ``share.measure(x)``, if the caller has it already.
        """
        local = known or self.each(lambda: self.share.measure(x))
        Ax, value = self.add(1, 1, lambda: (self.share.A @ x, local.value))
        block_violation, stated_block_violation, largest_x = self.max(
            3, lambda: (local.violation, local.stated_violation, largest(x))
        ).tolist()

        residual = Ax - self.b
        excess = np.abs(self.excess(residual))
        coupling_holds = (excess <= self.limits + _ROW_ROUNDING * self._row_sums * largest_x).all()
        blocks_hold = block_violation <= self.tol + _BLOCK_ROUNDING * largest_x
        report = Report(
            x=x,
            value=value,
            violation=max(largest(excess), block_violation),
            feasible=bool(coupling_holds and blocks_hold),
            z=y,
            details=details,
            stated_violation=max(largest(excess * self._coupling.units), stated_block_violation),
        )
        return report, residual

    def assess(self, x: Array, y: Array, near: float | None = None, /, **details: float) -> Report:
        """Measure an iterate of a convex problem, and claim an optimum if it is feasible and the duality gap is closed.

        This solves the blocks once more, for the dual's value. An unbounded block lets the least error in y send that
        to minus infinity. The gap is then taken to a bound that holds only near x: `near`, if the method has one.
        """
        y = self.project(y)
        report, residual = self.measure(x, y, **details)
        size = self.size(report.value)
        bound = self.dual(y, x)
        if np.isfinite(bound):
            report.bound = bound
        if np.isfinite(report.value) and bound < report.value - _USELESS_GAP * size:
            bound = self._nearby_bound(y, x, self.tol * size / 2) if near is None else near

        # An infeasible point can lie below the optimum by about its violations times their multipliers.
        weighted_violation = float(np.abs(y) @ np.abs(self.excess(residual)))
        gap = max(abs(report.value - bound), weighted_violation)
        report.stationarity = gap / size if np.isfinite(gap) else np.inf
        if report.feasible and report.stationarity <= self.tol:
            claim_optimal(report, size, self.tol, "The constraints hold and the duality gap is closed.")
        return report

    def _nearby_bound(self, y: Array, x: Array, allowance: float) -> float:
        """Return a lower bound that holds near x, from a proximal term that adds at most `allowance` there."""
        radii = _NEARBY_RADIUS * np.maximum(np.abs(x), self.reach)
        lacks_bound = np.isinf(self.share.upper - self.share.lower)
        weight = lacks_bound * allowance / (self.n * radii**2) * 2
        return self.dual(y, x, weight) - allowance

    # Problems without a solution. Both functions end the run by giving the report a claim.

    def refute(self, report: Report, directions: Sequence[Array]) -> None:
        """Claim that the problem is unbounded, or else infeasible if one of the `directions` proves that.

        A direction d is a certificate if ``d'(A x - b) > 0`` wherever the blocks' constraints hold. Diverging
        multipliers and a residual that has stopped falling are good candidates. Each costs a solve of the blocks.
        """
        if self.is_unbounded(report):
            return
        for direction in directions:
            is_significant = np.abs(direction) > _NEGLIGIBLE * largest(direction)
            d = self.project(direction * is_significant)
            d = d / (largest(d) or 1.0)
            if report.status is not None or not d.any():
                continue
            if self.dual(d, report.x, cost=0.0) > np.abs(d) @ self.limits:
                worst_row = int(np.abs(d * self.limits).argmax())
                report.status = Claim.INFEASIBLE
                report.message = (
                    "The coupling is infeasible: no point meets both it and the blocks' own constraints. "
                    f"Most at fault is {self._coupling.name(worst_row)}."
                )

    def is_unbounded(self, report: Report) -> bool:
        """Claim unboundedness if a feasible point has gone out of all proportion to the data, and return whether so."""
        is_very_low = report.value - self._objective_constant < -_UNBOUNDED_VALUE * self.floor
        if not is_very_low:
            return False

        by_rank = self.gather(lambda: self._farthest_variable(report.x))
        farthest = max(by_rank)
        data_size = max(variable.data_size for variable in by_rank)
        is_far_out = farthest.magnitude > _UNBOUNDED_DISTANCE * data_size
        if is_far_out and report.violation <= _UNBOUNDED_VIOLATION * farthest.magnitude:
            name = block_name(farthest.block, farthest.copy)
            report.status = Claim.UNBOUNDED
            report.message = f"{name} is unbounded, and the coupling does not hold it."
        return report.status is Claim.UNBOUNDED

    def _farthest_variable(self, x: Array) -> "_FarthestVariable":
        right_hand_sides = [largest(batch.b) for batch in self.share.batches]
        data_size = max([largest(self.reach), self.needed, 1.0, *right_hand_sides])
        block, copy = self.share.owner(int(np.abs(x).argmax())) if len(x) else (0, 0)
        return _FarthestVariable(largest(x), data_size, int(block), int(copy))


class _FarthestVariable(NamedTuple):
    """A rank's largest variable, the size of that rank's data, and the copy of a block that the variable is in."""

    magnitude: float
    data_size: float
    block: int
    copy: int
