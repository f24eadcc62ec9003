"""``cvxpy.Problem.solve(method="scp")``."""

import warnings
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.reductions.solution import Solution

from scpdecomp.problems.problem import Problem
from scpdecomp.runtime.status import Status

_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE: cp.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
_compiled: WeakKeyDictionary[cp.Problem, Problem] = WeakKeyDictionary()


def solve(problem: cp.Problem, scp_method: str = "auto", **options: Any) -> float:
    """Solve as `Problem.solve` does, and report in CVXPY's terms."""
    if problem not in _compiled:
        _compiled[problem] = Problem(problem.objective, problem.constraints)
    result = _compiled[problem].solve(scp_method, **options)
    if result.status is Status.SOLVER_ERROR:
        raise cp.SolverError(result.message)
    status, value = _STATUSES.get(result.status, cp.USER_LIMIT), result.value
    if status in cp.settings.INF_OR_UNB:
        value = np.inf if (status == cp.UNBOUNDED) == isinstance(problem.objective, cp.Maximize) else -np.inf
    if result.status not in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED):
        warnings.warn(f"scp ended with status {result.status}: {result.message}", stacklevel=3)
    stats = {cp.settings.NUM_ITERS: result.iterations, cp.settings.EXTRA_STATS: result}
    problem.unpack(Solution(status, value, {v.id: result[v] for v in problem.variables()}, {}, stats))
    problem._solver_stats = cp.problems.problem.SolverStats.from_dict(stats, "scp")
    return value


cp.Problem.register_solve("scp", solve)
