"""A convex problem, perhaps with integer variables, that is built from parts and solved once."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.runtime.driver import Report, cut_short
from scpdecomp.runtime.limits import Limits, OutOfTime
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Outcome
from scpdecomp.solvers.highs import ALL_NODES, Answer, Highs, Rows, no_answer, proven_bound
from scpdecomp.solvers.recovery import Solver

EXACT = 1e-9


def are_scalar(cones: Sequence[Cone]) -> bool:
    return all(cone.kind in (conic.ZERO, conic.NONNEG) for cone in cones)


def picker(columns: Indices, width: int) -> sp.csr_array:
    """Return the matrix that picks these entries from a vector."""
    return sp.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=(len(columns), width))


def _resized(matrix: Any, shape: tuple[int, int]) -> sp.csr_array:
    matrix = sp.csr_array(matrix, copy=True)
    matrix.resize(shape)
    return matrix


class Program(NamedTuple):
    """Minimise ``v'Pv / 2 + q'v + offset`` subject to ``b - A v`` in the cones. P has both triangles."""

    P: sp.csr_array
    q: Array
    offset: float
    A: sp.csr_array
    b: Array
    cones: list[Cone]
    integer: Array

    @property
    def is_linear(self) -> bool:
        return are_scalar(self.cones) and not self.P.data.any()

    def relaxed(self) -> "Program":
        return self._replace(integer=np.zeros(len(self.q), bool))

    def scaled(self, factor: float) -> "Program":
        """Multiply the objective."""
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

    def constrained(self, A: Any, b: Array, cones: Sequence[Cone] | None = None) -> "Program":
        """Add rows, by default ``A v <= b``. A may lack the last columns."""
        A = sp.vstack([self.A, _resized(A, (len(b), len(self.q)))], format="csr")
        cones = [Cone(conic.NONNEG, len(b))] if cones is None else cones
        return self._replace(A=A, b=np.append(self.b, b), cones=[*self.cones, *cones])

    def boxed(self, columns: Indices, lower: Array, upper: Array) -> "Program":
        pick = picker(columns, len(self.q))
        return self.constrained(sp.vstack([pick, -pick]), np.append(upper, -lower))

    def pulled(self, columns: Indices, target: Array, price: Array | float) -> "Program":
        """Add the priced distances of some variables from a target, through one new variable for each."""
        pick, eye = picker(columns, len(self.q)), sp.eye_array(len(columns))
        rows = sp.block_array([[pick, -eye], [-pick, -eye]])
        return self.widened(price * np.ones(len(columns))).constrained(rows, np.append(target, -target))


def claim_of(answer: Answer, report: Report, size: float, tol: float, limits: Limits) -> tuple[Status | Claim, str]:
    """Say what the answer to a whole problem claims. The report of its point gains the bound and the gap."""
    report.size, report.tol = size, tol
    interrupted, late = limits.ranks.any(limits.interrupted), limits.ranks.any(limits.remaining <= 0)
    if math.isfinite(answer.bound):
        report.bound = min(answer.bound, report.value) if report.feasible else answer.bound
        report.stationarity = abs(report.value - answer.bound) / size if answer.found else math.inf
    if report.feasible and report.stationarity <= tol:
        return Claim.OPTIMAL, "The whole problem is solved."
    if answer.outcome is Outcome.INFEASIBLE:
        return Claim.INFEASIBLE, "The constraints contradict each other."
    if answer.outcome is Outcome.UNBOUNDED:
        return Claim.UNBOUNDED, "The objective improves without limit along a feasible ray."
    if interrupted or late:
        return cut_short(KeyboardInterrupt() if interrupted else OutOfTime(), limits)
    if answer.found:
        return Status.STALLED, f"The solver ended short of the tolerance ({answer.report})."
    return Status.SOLVER_ERROR, f"The whole problem could not be solved ({answer.report})."


class Engine:
    """The solvers of one call. Linear problems go to HiGHS, unless the user chose another solver.

    The user's options are those of HiGHS if the whole problem is `linear`.
    """

    def __init__(self, name: str | None, options: Mapping[str, Any] | None, linear: bool, limits: Limits) -> None:
        self.simplex, self.limits, self.seconds = name is None or str(name).upper() == "HIGHS", limits, 0.0
        theirs = self.simplex and linear and isinstance(options, Mapping | None)
        self.conic = Solver(None if theirs else name, None if theirs else options, threads=1)
        self.options: Mapping[str, Any] = (options or {}) if theirs else {}
        self.conic.check = limits.check
        Highs(self.options)

    def solve(self, program: Program, gap: float = EXACT, seconds: float = math.inf, nodes: int = ALL_NODES) -> Answer:
        began = time.perf_counter()
        self.limits.check()
        if program.integer.any() or (self.simplex and program.is_linear):
            answer = self._linear(program, gap, seconds, nodes)
            # Nearly parallel cuts can mislead the simplex method.
            doubtful = answer.outcome in (Outcome.UNBOUNDED, Outcome.FAILED) and not self.limits.is_over
            if doubtful and not (program.integer.any() or self.options) and (second := self._conic(program)).found:
                answer = second
        else:
            answer = self._conic(program)
        self.seconds += time.perf_counter() - began
        return answer._replace(value=answer.value + program.offset, bound=answer.bound + program.offset)

    def _linear(self, program: Program, gap: float, seconds: float, nodes: int) -> Answer:
        entries, integer, highs = program.A.tocoo(), program.integer, Highs(self.options, self.limits)
        entries.eliminate_zeros()
        rows = Rows(entries.row, entries.col, len(program.q), program.cones)
        # A variable in very small units has coefficients that HiGHS would drop.
        sizes, general = np.zeros(len(program.q)), np.bincount(entries.row)[entries.row] > 1
        np.maximum.at(sizes, entries.col[general], np.abs(entries.data[general]))
        scale = np.where((sizes > 0) & (sizes < 1e-4) & ~integer, 2.0 ** -np.round(np.log2(sizes + 1e-300)), 1.0)
        A, b = (entries.data * scale[entries.col])[None], program.b[None]
        linear = rows.restate((program.q * scale)[None], A, b)
        problem = linear.pick(0)
        answer = highs.solve(rows, problem, integer, seconds=seconds, gap=gap, nodes=nodes)
        if not answer.found:
            return answer
        if integer.any():
            # The search allows an integer to be off by 1e-6, which a large coefficient magnifies.
            whole = np.where(integer, np.round(answer.v) + 0.0, answer.v)
            lower, upper = (np.where(integer, whole, limit) for limit in (problem.lower, problem.upper))
            again = highs.solve(rows, problem._replace(lower=lower, upper=upper), np.zeros_like(integer))
            v = scale * (again.v if again.found else whole)
            return answer._replace(v=v, z=np.zeros(0), value=float(program.q @ v))
        z, bound = rows.multipliers(A, b, linear, answer.z[None])[0], proven_bound(rows, problem, answer)
        return answer._replace(v=scale * answer.v, z=z, bound=min(bound, answer.value))

    def _conic(self, program: Program) -> Answer:
        P, q, _, A, b, listed, _ = program
        unit, cones = conic.objective_unit(P.data, q), Cones(listed)
        self.conic.require(cones)
        upper = sp.csc_array(sp.triu(P)).sorted_indices() / unit
        solution = self.conic.solve(ConicProblem(upper, q / unit, sp.csc_array(A).sorted_indices(), b, cones), EXACT)
        if not solution.found:
            return no_answer(solution.outcome, solution.report)
        v, z = solution.v, unit * solution.z
        if largest(v) > conic.ENDLESS * (1 + largest(b)):
            return no_answer(Outcome.UNBOUNDED, solution.report)
        pull = P @ v
        bound = -pull @ v / 2 - b @ z - np.abs(pull + q + A.T @ z) @ np.abs(v)
        return Answer(Outcome.SOLVED, v, z, float(pull @ v / 2 + q @ v), float(bound), solution.report)
