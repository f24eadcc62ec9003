"""Registers the library with CVXPY, as ``cvxpy.Problem.solve(method="scp")``."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from scpdecomp.problems.problem import Problem
from scpdecomp.runtime.status import Status

# CVXPY's names for the verdicts. Any other ending counts as a limit.
_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE: cp.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
# A problem that is solved again is not compiled again.
_compiled: WeakKeyDictionary[cp.Problem, Problem] = WeakKeyDictionary()


def solve(problem: cp.Problem, scp_method: str = "auto", **options: Any) -> float:
    """Solve as `Problem.solve` does, and report in CVXPY's terms."""
    if problem not in _compiled:
        _compiled[problem] = Problem(problem.objective, problem.constraints)
    result = _compiled[problem].solve(scp_method, **options)
    if result.status is Status.SOLVER_ERROR:
        raise cp.SolverError(result.message)
    status = _STATUSES.get(result.status, cp.USER_LIMIT)
    value = result.value
    if status in cp.settings.INF_OR_UNB:
        worst = -np.inf if isinstance(problem.objective, cp.Maximize) else np.inf
        value = -worst if status == cp.UNBOUNDED else worst
    if result.status not in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED):
        warnings.warn(f"scp ended with status {result.status}: {result.message}", stacklevel=3)
    stats = {cp.settings.NUM_ITERS: result.iterations, cp.settings.EXTRA_STATS: result}
    primal_values = {variable.id: result[variable] for variable in problem.variables()}
    problem.unpack(Solution(status, value, primal_values, {}, stats))
    problem._solver_stats = cp.problems.problem.SolverStats.from_dict(stats, "scp")
    return value


cp.Problem.register_solve("scp", solve)
