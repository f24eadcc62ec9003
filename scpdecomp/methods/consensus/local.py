"""The blocks' subproblems in ADMM: each block's objective plus a proximal term, solved to a stationary point.

Convex blocks are solved exactly. A nonconvex one goes on from its last solution, by the trust-region method or, if it
is large and has no constraints but bounds, by L-BFGS.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.methods.consensus.quasi_newton import QuasiNewton, first_order_gain
from scpdecomp.methods.sequential.context import Context
from scpdecomp.methods.sequential.proposal import State
from scpdecomp.methods.sequential.trust_region import TrustRegion
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import (
    BlockFailure,
    BlockInfeasible,
    BlockLocallyInfeasible,
    BlockUnbounded,
    block_name,
)
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.subproblem.blocks.share import Family

_TRUST_REGION = TrustRegion()
_COLD_STEPS = 200  # The limit on a block's first solve, which may start far away.
_WARM_STEPS = 15  # The limit on later solves. The next iteration of ADMM goes on from where they end.
_FEASIBILITY_MARGIN = 0.1  # A block's constraints are met to this fraction of `tol`.
_LARGE_BLOCK = 2000  # Above this many variables, L-BFGS is cheaper than subproblems for a conic solver.
_LEAST_WEIGHT = 1e-12  # Guards the division by the weight of a scenario with probability zero.

_FAILURES = {
    Claim.INFEASIBLE: (BlockInfeasible, "is infeasible. Its constraints contradict each other"),
    Claim.LOCALLY_INFEASIBLE: (BlockLocallyInfeasible, "has no feasible point that a local search finds"),
    Claim.UNBOUNDED: (BlockUnbounded, "is unbounded. Its objective improves without limit"),
    Status.SOLVER_ERROR: (BlockFailure, "could not be solved"),
}


class Solution(NamedTuple):
    """A point, with the blocks' objective there and their largest violation and relative stationarity.

    `stated_violation` is in the user's units.
    """

    x: Array
    value: float
    violation: float = 0.0
    stationarity: float = 0.0
    stated_violation: float = 0.0


class _ProximalTerm(NamedTuple):
    """``sum(weight * (x[entries] - centre)^2) / 2``, in the variables of one copy of a block."""

    entries: Indices
    weight: Array
    centre: Array


class LocalSolver:
    """Solves this rank's blocks, with a proximal term on the variables `penalized`. Nothing here communicates."""

    def __init__(self, blocks: CoupledBlocks, penalized: Indices) -> None:
        self._blocks = blocks
        self._share = blocks.share
        self._share.linearizes = False
        self._convex = [family for family in self._share.families if family.template.convex]
        self._nonconvex = [
            (family, _penalized_entries(family, penalized))
            for family in self._share.families
            if not family.template.convex
        ]
        # What each copy keeps from one solve to the next, by its number.
        self._trust_regions: dict[int, State] = {}
        self._quasi_newtons: dict[int, QuasiNewton] = defaultdict(QuasiNewton)

    def solve(self, x: Array, weight: Array, centre: Array, accuracy: float, block: int | None = None) -> Solution:
        """Minimise the objectives plus ``sum(weight * (u - centre)^2) / 2``, from x: of all blocks, or of one.

        If all blocks here are convex and only one is solved, the value is left at zero.
        """
        share = self._share
        x = x.copy()
        convex = [family for family in self._convex if _is_selected(family, block)]
        if convex:
            minimiser = share.solve(np.zeros(share.size), weight, centre)
            for family in convex:
                x[family.span] = minimiser[family.span]
        if share.convex:
            return Solution(x, share.value(x) if block is None else 0.0)

        solution = self._solve_nonconvex(x, weight, centre, accuracy, block)
        return solution._replace(value=solution.value + share.measure(x, families=convex).value)

    def _solve_nonconvex(self, x: Array, weight: Array, centre: Array, accuracy: float, block: int | None) -> Solution:
        """Solve the nonconvex blocks copy by copy, and write their solutions into x."""
        value = 0.0
        violation = 0.0
        stationarity = 0.0
        stated_violation = 0.0
        for family, entries in self._nonconvex:
            if not _is_selected(family, block):
                continue
            weights = _by_copy(family, weight)
            centres = _by_copy(family, centre)
            for copy, point in enumerate(_by_copy(family, x)):
                self._blocks.engine.limits.check()
                # The copy's model has the unweighted objective, so the proximal term is divided by the weight.
                copy_weight = max(family.weights[copy], _LEAST_WEIGHT)
                term = _ProximalTerm(entries, weights[copy][entries] / copy_weight, centres[copy][entries])
                solution = self._solve_copy(family, copy, point, term, accuracy)
                point[: len(solution.x)] = solution.x
                value += family.weights[copy] * solution.value
                violation = max(violation, solution.violation)
                stationarity = max(stationarity, solution.stationarity)
                stated_violation = max(stated_violation, solution.stated_violation)
        return Solution(x, value, violation, stationarity, stated_violation)

    def _solve_copy(self, family: Family, copy: int, x: Array, term: _ProximalTerm, accuracy: float) -> Solution:
        model = family.template.model
        x = x[: model.n]
        if model.n > _LARGE_BLOCK and len(model.bound_rows) == len(model.measure.owner):
            return self._by_quasi_newton(family, copy, x, term)
        return self._by_trust_region(family, copy, x, term, accuracy)

    def _by_quasi_newton(self, family: Family, copy: int, x: Array, term: _ProximalTerm) -> Solution:
        model = family.template.model
        solver = self._quasi_newtons[int(family.numbers[copy])]
        family.bind(family.thetas[copy])
        with self._share.timed("derivatives"):
            x, gradient = solver.solve(model, x, term.entries, term.weight, term.centre)
            value = model.point(x).value
            return Solution(x, value, stationarity=first_order_gain(model, x, gradient) / max(abs(value), 1.0))

    def _by_trust_region(self, family: Family, copy: int, x: Array, term: _ProximalTerm, accuracy: float) -> Solution:
        blocks = self._blocks
        number = int(family.numbers[copy])
        proximal_block = family.pulled(term.entries)
        root = np.sqrt(term.weight)
        model = proximal_block.bind(family.thetas[copy], root, root * term.centre)
        model.seconds = self._share.seconds
        start = np.empty(len(x))
        start[proximal_block.order] = x
        feasibility = min(accuracy, _FEASIBILITY_MARGIN * blocks.tol)
        seed = (blocks.seed, number)
        context = Context(model, blocks.engine.conic, start, accuracy, feasibility, seed, resolves_zero=False)

        while True:
            try:
                report = self._iterate(context, number, accuracy)
                break
            except PatternGrew:
                model.forget_patterns()
        if report.status in _FAILURES:
            failure, words = _FAILURES[report.status]
            raise failure(f"{block_name(*family.owners[copy])} {words}.")

        x = report.x[proximal_block.order]
        value = report.value - float(term.weight @ (x[term.entries] - term.centre) ** 2) / 2
        return Solution(x, value, report.violation, report.stationarity, report.shown_violation)

    def _iterate(self, context: Context, number: int, accuracy: float) -> Report:
        """Run the trust-region method on one copy, from its last state if it has one."""
        last_state = self._trust_regions.pop(number, None)
        if last_state is None:
            state, report = _TRUST_REGION.start(context)
            most_steps = _COLD_STEPS
        else:
            state, report = _TRUST_REGION.warm_start(context, last_state)
            most_steps = _WARM_STEPS
        for _ in range(most_steps):
            if report.status is not None or max(report.stationarity, report.violation) <= accuracy:
                break
            assert state is not None
            state, report = _TRUST_REGION.step(context, state)
        if isinstance(state, State):
            self._trust_regions[number] = state
        return report


def _is_selected(family: Family, block: int | None) -> bool:
    return block is None or block == family.owners[0, 0]


def _by_copy(family: Family, values: Array) -> Array:
    """Return a view of a family's entries, with a row for each copy."""
    return values[family.span].reshape(len(family.thetas), -1)


def _penalized_entries(family: Family, penalized: Indices) -> Indices:
    """Return the variables of a block that are penalized in any of its copies."""
    span = family.span
    in_family = penalized[(penalized >= span.start) & (penalized < span.stop)] - span.start
    entries = np.unique(in_family % len(family.slots))
    if entries.max(initial=0) >= family.template.model.n:
        raise ModelError(f"Block {family.owners[0, 0]} has a product of parameters in a sum. Make it one.")
    return entries
