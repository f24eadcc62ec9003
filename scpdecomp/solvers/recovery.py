"""The solver that methods call: the user's choice first, then other ways to get an answer."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import cvxpy as cp

from scpdecomp.arrays import largest
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.solvers import conic, lmi
from scpdecomp.solvers.clarabel import Clarabel
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Outcome, Refinement, Solution
from scpdecomp.solvers.equilibration import equilibrate
from scpdecomp.solvers.scs import Scs
from scpdecomp.solvers.via_cvxpy import ViaCvxpy

_RETRY_ACCURACY = 1e-8  # Later attempts ask for no more: too tight a tolerance is a common cause of failure.
_FALLBACK_ITERATIONS = 2500  # Bounds the time that SCS spends as the last resort.
_LARGE_DATA = 1e4  # A right-hand side above this may be the cause of a false claim of infeasibility.


class Backend(Protocol):
    """One conic solver, without any recovery from its failures."""

    name: str

    def supports(self, cone: Cone) -> bool:
        """Return whether the solver can handle this cone."""

    def solve(self, problem: ConicProblem, accuracy: float, refinement: Refinement = Refinement.DEFAULT) -> Solution:
        """Make one attempt at the problem."""


def _backend(name: str | None, options: Mapping[str, Any], threads: int) -> Backend:
    """Return the solver that the user named, which is Clarabel by default."""
    chosen = "CLARABEL" if name is None else str(name).upper()
    if chosen == "CLARABEL":
        return Clarabel(options, threads)
    if chosen == "SCS":
        return Scs(options)
    if chosen in cp.installed_solvers():
        return ViaCvxpy(chosen, options)
    raise unknown_name("solver", name, cp.installed_solvers())


class Solver:
    """Solves conic problems, and counts in `recoveries` those that needed more than one attempt."""

    def __init__(self, name: str | None, options: Mapping[str, Any] | None, threads: int = 0) -> None:
        if not isinstance(options, Mapping | None):
            raise ModelError(f"solver_options must be a dict, not {options!r}.")
        self._primary = _backend(name, options or {}, threads)
        self._fallback: Backend
        if isinstance(self._primary, Clarabel):
            self._fallback = Scs({"max_iters": _FALLBACK_ITERATIONS})
        else:
            self._fallback = Clarabel({}, threads)
        # The dense LMI solver steps in only where the user has expressed no preference.
        self._lmi = lmi.Lmi() if name is None and not options else None
        self.recoveries = 0
        # Called before each solve. It raises to end the step under way.
        self.check: Callable[[], None] = lambda: None
        # Whether the time is up or the user has interrupted, for work that can stop early and keep what it has.
        self.is_over: Callable[[], bool] = lambda: False

    def require(self, cones: Cones) -> None:
        """Raise a ModelError unless the chosen solver can handle all of these cones."""
        for cone in cones.cones:
            if not self._primary.supports(cone):
                raise ModelError(
                    f"The solver {self._primary.name} cannot handle the {cone.kind} cones of this problem's "
                    "convex subproblems. Use solver='CLARABEL'."
                )

    def solve(
        self, problem: ConicProblem, accuracy: float, persist: bool = True, skip_refinement: bool = False
    ) -> Solution:
        """Solve the problem. With ``persist=False`` a failure is returned at once.

        With `skip_refinement` or a rough accuracy, a faster attempt without iterative refinement goes first.
        """
        self.check()
        if self._lmi is not None and lmi.suits(problem):
            solution = self._lmi.solve(problem, accuracy)
            # It has no test for unboundedness, and Clarabel gets the last word on infeasibility.
            if solution.found or not persist:
                return solution
        elif (skip_refinement or accuracy >= conic.ROUGH) and isinstance(self._primary, Clarabel):
            refinement = Refinement.OFF if skip_refinement else Refinement.PRESOLVE_ONLY
            solution = self._primary.solve(problem, accuracy, refinement)
            if solution.outcome is Outcome.SOLVED:
                return solution

        solution = self._primary.solve(problem, accuracy)
        if solution.found or not persist:
            return solution

        accuracy = max(accuracy, _RETRY_ACCURACY)
        if solution.outcome is Outcome.FAILED:
            recovered = self._retry_failure(problem, accuracy)
        else:
            recovered = self._refute_certificate(problem, accuracy)
        if recovered is None:
            return solution
        self.recoveries += 1
        return recovered

    def _retry_failure(self, problem: ConicProblem, accuracy: float) -> Solution | None:
        """Return the first further attempt that does not fail, if there is one."""
        for attempt in self._further_attempts(problem, accuracy):
            if attempt.outcome is not Outcome.FAILED:
                return attempt
        return None

    def _further_attempts(self, problem: ConicProblem, accuracy: float) -> Iterator[Solution]:
        yield self._primary.solve(problem, accuracy, Refinement.CAUTIOUS)
        yield self._solve_equilibrated(problem, accuracy)
        if all(self._fallback.supports(cone) for cone in problem.cones.cones):
            yield self._fallback.solve(problem, accuracy)

    def _refute_certificate(self, problem: ConicProblem, accuracy: float) -> Solution | None:
        """Look for a solution in other scalings: large data alone can make a solver claim that there is none."""
        solution = self._solve_equilibrated(problem, accuracy)
        if not solution.found:
            size = largest(problem.b)
            if size > _LARGE_DATA:
                solution = self._solve_in_units_of(problem, size, accuracy)
        return solution if solution.found else None

    def _solve_equilibrated(self, problem: ConicProblem, accuracy: float) -> Solution:
        equilibrated = equilibrate(problem)
        solution = self._primary.solve(equilibrated.problem, accuracy, Refinement.CAUTIOUS)
        return equilibrated.unscaled(solution)

    def _solve_in_units_of(self, problem: ConicProblem, size: float, accuracy: float) -> Solution:
        """Solve with all variables measured in multiples of the size."""
        unit = conic.objective_unit(problem.P.data * size, problem.q)
        scaled = problem._replace(P=problem.P * (size / unit), q=problem.q / unit, b=problem.b / size)
        solution = self._primary.solve(scaled, accuracy)
        return solution._replace(v=solution.v * size, z=solution.z * unit)
