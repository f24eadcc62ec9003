"""The solver that methods call: the user's choice first, then other ways to get an answer."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.solvers import conic, lmi
from scpdecomp.solvers.clarabel import Clarabel
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Manner, Outcome, Solution
from scpdecomp.solvers.scs import Scs
from scpdecomp.solvers.via_cvxpy import ViaCvxpy

# Later attempts ask for no more than this: too tight a tolerance is a common cause of failure.
_RETRY_ACCURACY = 1e-8
_FALLBACK_ITERATIONS, _LARGE_DATA = 2500, 1e4


class Backend(Protocol):
    name: str

    def supports(self, cone: Cone) -> bool: ...

    def solve(self, problem: ConicProblem, accuracy: float, manner: Manner = Manner.USUAL) -> Solution: ...


class Solver:
    """Solves conic problems, and counts in `recoveries` those that needed more than one attempt."""

    def __init__(self, name: str | None, options: Mapping[str, Any] | None, threads: int = 0) -> None:
        if not isinstance(options, Mapping | None):
            raise ModelError(f"solver_options must be a dict, not {options!r}.")
        options = options or {}
        chosen = "CLARABEL" if name is None else str(name).upper()
        self._first: Backend
        if chosen == "CLARABEL":
            self._first = Clarabel(options, threads)
        elif chosen == "SCS":
            self._first = Scs(options)
        elif chosen in cp.installed_solvers():
            self._first = ViaCvxpy(chosen, options)
        else:
            raise unknown_name("solver", name, cp.installed_solvers())
        self._other: Backend = (
            Scs({"max_iters": _FALLBACK_ITERATIONS}) if chosen == "CLARABEL" else Clarabel({}, threads)
        )
        self._dense = lmi.Lmi() if name is None and not options else None
        self.recoveries = 0
        # Called before each solve. It raises to end the step under way.
        self.check: Callable[[], None] = lambda: None
        # Whether the time is up or the user has interrupted, for work that can stop early and keep what it has.
        self.is_over: Callable[[], bool] = lambda: False

    def require(self, cones: Cones) -> None:
        for cone in cones.cones:
            if not self._first.supports(cone):
                raise ModelError(
                    f"The solver {self._first.name} cannot handle the {cone.kind} cones of this problem's "
                    "convex subproblems. Use solver='CLARABEL'."
                )

    def solve(self, problem: ConicProblem, accuracy: float, persist: bool = True, hasty: bool = False) -> Solution:
        """Solve the problem. With ``persist=False`` a failure is returned at once.

        With `hasty` or a rough accuracy, a faster attempt without the solver's safeguards goes first.
        """
        self.check()
        if self._dense is not None and lmi.suits(problem):
            solution = self._dense.solve(problem, accuracy)
            # It has no test for unboundedness, and Clarabel gets the last word on infeasibility.
            if solution.found or not persist:
                return solution
        elif (hasty or accuracy >= conic.ROUGH) and isinstance(self._first, Clarabel):
            solution = self._first.solve(problem, accuracy, Manner.HASTY if hasty else Manner.UNREFINED)
            if solution.outcome is Outcome.SOLVED:
                return solution
        solution = self._first.solve(problem, accuracy)
        if solution.found or not persist:
            return solution
        if solution.outcome is not Outcome.FAILED:
            # Large data alone can make a solver claim infeasibility or unboundedness.
            second = self._rescaled(problem, max(accuracy, _RETRY_ACCURACY))
            if not second.found and (size := largest(problem.b)) > _LARGE_DATA:
                second = self._shrunk(problem, size, max(accuracy, _RETRY_ACCURACY))
            self.recoveries += second.found
            return second if second.found else solution
        for attempt in self._attempts(problem, max(accuracy, _RETRY_ACCURACY)):
            if attempt.outcome is not Outcome.FAILED:
                self.recoveries += 1
                return attempt
        return solution

    def _rescaled(self, problem: ConicProblem, accuracy: float) -> Solution:
        scaled, rows, cols, cost = _rescale(problem)
        solution = self._first.solve(scaled, accuracy, Manner.CAUTIOUS)
        return solution._replace(v=solution.v * cols, z=solution.z * rows / cost) if solution.found else solution

    def _shrunk(self, problem: ConicProblem, size: float, accuracy: float) -> Solution:
        """Measure all variables in multiples of the size."""
        unit = conic.objective_unit(problem.P.data * size, problem.q)
        solution = self._first.solve(
            problem._replace(P=problem.P * (size / unit), q=problem.q / unit, b=problem.b / size), accuracy
        )
        return solution._replace(v=solution.v * size, z=solution.z * unit)

    def _attempts(self, problem: ConicProblem, accuracy: float) -> Iterator[Solution]:
        yield self._first.solve(problem, accuracy, Manner.CAUTIOUS)
        yield self._rescaled(problem, accuracy)
        if all(self._other.supports(cone) for cone in problem.cones.cones):
            yield self._other.solve(problem, accuracy)


def _rescale(problem: ConicProblem) -> tuple[ConicProblem, Array, Array, float]:
    """Equilibrate without a solver's limits on the factors, and inside matrix cones by congruence."""
    P, q, A, b, cones = problem
    entries = A.tocoo()
    rows, cols = np.ones(len(b)), np.ones(len(q))
    for _ in range(8):
        row_size, col_size = np.abs(b) * rows, np.sqrt(P.diagonal()) * cols
        size = np.abs(entries.data) * rows[entries.row] * cols[entries.col]
        np.maximum.at(row_size, entries.row, size)
        np.maximum.at(col_size, entries.col, size)
        row_size[row_size == 0] = col_size[col_size == 0] = 1
        for cone, span in cones.spans():
            if cone.kind == conic.PSD:
                i, j, _ = conic.triangle(cone.size)
                diagonal = row_size[span][i == j]
                row_size[span] = np.sqrt(diagonal[i] * diagonal[j])
            elif cone.kind not in (conic.ZERO, conic.NONNEG):
                row_size[span] = row_size[span].max()
        rows, cols = rows / np.sqrt(row_size), cols / np.sqrt(col_size)
    left, right = sp.diags_array(rows), sp.diags_array(cols)
    P, q, A = sp.csc_array(right @ P @ right), q * cols, sp.csc_array(left @ A @ right)
    P.sort_indices()
    A.sort_indices()
    cost = 1 / (max(largest(q), largest(P.data)) or 1.0)
    return ConicProblem(P * cost, q * cost, A, b * rows, cones), rows, cols, cost
