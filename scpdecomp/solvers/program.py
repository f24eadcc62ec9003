"""A convex problem, perhaps with integer variables, that is built from parts and solved once."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, Matrix
from scpdecomp.runtime.driver import Report, cut_short
from scpdecomp.runtime.limits import Limits, OutOfTime
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Outcome
from scpdecomp.solvers.highs import ALL_NODES, Highs
from scpdecomp.solvers.linear import Answer, Linear, Rows, no_answer, proven_bound, round_integers
from scpdecomp.solvers.recovery import Solver

EXACT = 1e-9  # The accuracy that is asked of a solver when the answer should count as exact.
_SMALL_COLUMN = 1e-4  # A column with only smaller coefficients is scaled up, or HiGHS might drop them.
_TINY = 1e-300  # Keeps the logarithm of an empty column's size finite.


def are_scalar(cones: Sequence[Cone]) -> bool:
    """Return whether the cones hold only linear equalities and inequalities."""
    return all(cone.kind in conic.SCALAR_KINDS for cone in cones)


def picker(columns: Indices, width: int) -> sp.csr_array:
    """Return the matrix that picks these entries from a vector."""
    count = len(columns)
    return sp.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def _resized(matrix: Matrix, shape: tuple[int, int]) -> sp.csr_array:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.resize(shape)
    return matrix


class Program(NamedTuple):
    """Minimise ``v'Pv / 2 + q'v + offset`` subject to ``b - A v`` in the cones.

    P has both triangles, and `integer` is a mask of the variables. The methods return changed copies.
    """

    P: sp.csr_array
    q: Array
    offset: float
    A: sp.csr_array
    b: Array
    cones: list[Cone]
    integer: Array

    @property
    def is_linear(self) -> bool:
        """Whether the objective and all constraints are linear."""
        return are_scalar(self.cones) and not self.P.data.any()

    def relaxed(self) -> "Program":
        """Make every variable continuous."""
        return self._replace(integer=np.zeros(len(self.q), bool))

    def scaled(self, factor: float) -> "Program":
        """Multiply the objective by a factor."""
        return self._replace(P=self.P * factor, q=self.q * factor, offset=self.offset * factor)

    def widened(self, costs: Array) -> "Program":
        """Add continuous variables with these costs."""
        width = len(self.q) + len(costs)
        return self._replace(
            P=_resized(self.P, (width, width)),
            q=np.append(self.q, costs),
            A=_resized(self.A, (len(self.b), width)),
            integer=np.pad(self.integer, (0, len(costs))),
        )

    def constrained(self, A: Matrix, b: Array, cones: Sequence[Cone] | None = None) -> "Program":
        """Add rows, by default ``A v <= b``. A may lack the last columns."""
        if cones is None:
            cones = [Cone(conic.NONNEG, len(b))]
        new_rows = _resized(A, (len(b), len(self.q)))
        return self._replace(
            A=sp.vstack([self.A, new_rows], format="csr"),
            b=np.append(self.b, b),
            cones=[*self.cones, *cones],
        )

    def boxed(self, columns: Indices, lower: Array, upper: Array) -> "Program":
        """Add the bounds ``lower <= v[columns] <= upper``."""
        pick = picker(columns, len(self.q))
        return self.constrained(sp.vstack([pick, -pick]), np.append(upper, -lower))

    def pulled(self, columns: Indices, target: Array, price: Array | float) -> "Program":
        """Add the penalty ``sum(price * |v[columns] - target|)``, through one new variable for each distance."""
        pick = picker(columns, len(self.q))
        identity = sp.eye_array(len(columns))
        rows = sp.block_array([[pick, -identity], [-pick, -identity]])
        with_distances = self.widened(price * np.ones(len(columns)))
        return with_distances.constrained(rows, np.append(target, -target))


def claim_of(answer: Answer, report: Report, size: float, tol: float, limits: Limits) -> tuple[Status | Claim, str]:
    """Return what the answer to an undecomposed problem claims, with a sentence for the user.

    The report of the answer's point gains the bound and the gap. Every rank must call this.
    """
    report.size = size
    report.tol = tol
    interrupted = limits.ranks.any(limits.interrupted)
    out_of_time = limits.ranks.any(limits.remaining <= 0)
    if math.isfinite(answer.bound):
        report.bound = min(answer.bound, report.value) if report.feasible else answer.bound
        report.stationarity = abs(report.value - answer.bound) / size if answer.found else math.inf

    if report.feasible and report.stationarity <= tol:
        return Claim.OPTIMAL, "The whole problem is solved."
    if answer.outcome is Outcome.INFEASIBLE:
        return Claim.INFEASIBLE, "The constraints contradict each other."
    if answer.outcome is Outcome.UNBOUNDED:
        return Claim.UNBOUNDED, "The objective improves without limit along a feasible ray."
    if interrupted:
        return cut_short(KeyboardInterrupt(), limits)
    if out_of_time:
        return cut_short(OutOfTime(), limits)
    if answer.found:
        return Status.STALLED, f"The solver ended short of the tolerance ({answer.report})."
    return Status.SOLVER_ERROR, f"The whole problem could not be solved ({answer.report})."


class Engine:
    """The solvers of one call. Linear programs go to HiGHS, unless the user chose another solver.

    The user's options are those of HiGHS if the user's problem is `linear`, and else those of the conic solver.
    `simplex` says whether HiGHS takes linear programs, and `seconds` adds up the time spent in solvers.
    """

    def __init__(self, name: str | None, options: Mapping[str, Any] | None, linear: bool, limits: Limits) -> None:
        self.simplex = name is None or str(name).upper() == "HIGHS"
        self.limits = limits
        self.seconds = 0.0
        self.options: Mapping[str, Any] = {}
        # Options of the wrong type go to the conic solver, which rejects them.
        if self.simplex and linear and isinstance(options, Mapping | None):
            self.conic = Solver(None, None, threads=1)
            self.options = options or {}
        else:
            self.conic = Solver(name, options, threads=1)
        self.conic.check = limits.check
        Highs(self.options)  # This rejects bad options before any work is done.

    def solve(self, program: Program, gap: float = EXACT, seconds: float = math.inf, nodes: int = ALL_NODES) -> Answer:
        """Solve a program with the solver that suits it. `gap`, `seconds` and `nodes` limit only HiGHS."""
        began = time.perf_counter()
        self.limits.check()
        if program.integer.any() or (self.simplex and program.is_linear):
            answer = self._solve_linear(program, gap, seconds, nodes)
            if self._needs_second_opinion(program, answer):
                second = self._solve_conic(program)
                if second.found:
                    answer = second
        else:
            answer = self._solve_conic(program)
        self.seconds += time.perf_counter() - began
        return answer._replace(value=answer.value + program.offset, bound=answer.bound + program.offset)

    def _needs_second_opinion(self, program: Program, answer: Answer) -> bool:
        """Return whether the conic solver should try too. Nearly parallel cuts can mislead the simplex method."""
        if answer.outcome not in (Outcome.UNBOUNDED, Outcome.FAILED):
            return False
        return not (self.limits.is_over or program.integer.any() or self.options)

    def _solve_linear(self, program: Program, gap: float, seconds: float, nodes: int) -> Answer:
        highs = Highs(self.options, self.limits)
        entries = program.A.tocoo()
        entries.eliminate_zeros()
        rows = Rows(entries.row, entries.col, len(program.q), program.cones)
        scale = _column_scale(entries, program.integer)
        # `Rows` works on batches, so these arrays form a batch of one.
        q = (program.q * scale)[None]
        A = (entries.data * scale[entries.col])[None]
        b = program.b[None]
        batch = rows.restate(q, A, b)
        problem = batch.pick(0)

        answer = highs.solve(rows, problem, program.integer, seconds=seconds, gap=gap, nodes=nodes)
        if not answer.found:
            return answer
        if program.integer.any():
            v = scale * _with_exact_integers(highs, rows, problem, program.integer, answer.v)
            return answer._replace(v=v, z=np.zeros(0), value=float(program.q @ v))
        z = rows.multipliers(A, b, batch, answer.z[None])[0]
        bound = min(proven_bound(rows, problem, answer), answer.value)
        return answer._replace(v=scale * answer.v, z=z, bound=bound)

    def _solve_conic(self, program: Program) -> Answer:
        cones = Cones(program.cones)
        self.conic.require(cones)
        unit = conic.objective_unit(program.P.data, program.q)
        problem = ConicProblem(
            P=sp.csc_array(sp.triu(program.P)).sorted_indices() / unit,
            q=program.q / unit,
            A=sp.csc_array(program.A).sorted_indices(),
            b=program.b,
            cones=cones,
        )
        solution = self.conic.solve(problem, EXACT)
        if not solution.found:
            return no_answer(solution.outcome, solution.report)
        if conic.is_ray(solution.v, program.b):
            return no_answer(Outcome.UNBOUNDED, solution.report)

        v = solution.v
        z = unit * solution.z
        Pv = program.P @ v
        value = float(Pv @ v / 2 + program.q @ v)
        bound = float(conic.dual_bound(Pv, program.q, program.A, program.b, v, z))
        return Answer(outcome=Outcome.SOLVED, v=v, z=z, value=value, bound=bound, report=solution.report)


def _column_scale(entries: sp.coo_array, integer: Array) -> Array:
    """Return a power of two for each variable, which lifts the coefficients of one in very small units."""
    # A row with a single entry says nothing of its variable's units.
    is_coupling = np.bincount(entries.row)[entries.row] > 1
    sizes = np.zeros(len(integer))
    np.maximum.at(sizes, entries.col[is_coupling], np.abs(entries.data[is_coupling]))
    is_small = (sizes > 0) & (sizes < _SMALL_COLUMN) & ~integer
    return np.where(is_small, 2.0 ** -np.round(np.log2(sizes + _TINY)), 1.0)


def _with_exact_integers(highs: Highs, rows: Rows, problem: Linear, integer: Array, v: Array) -> Array:
    """Return v with its integers rounded, and the other variables solved for again if that is possible.

    The search allows an integer to be off by 1e-6, which a large coefficient magnifies.
    """
    rounded = round_integers(v, integer)
    fixed = problem._replace(
        lower=np.where(integer, rounded, problem.lower),
        upper=np.where(integer, rounded, problem.upper),
    )
    answer = highs.solve(rows, fixed, np.zeros_like(integer))
    return answer.v if answer.found else rounded
