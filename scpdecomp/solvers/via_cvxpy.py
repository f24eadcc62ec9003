"""Any other installed solver, reached by stating the arrays as a CVXPY problem."""

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, flat, join, positions
from scpdecomp.errors import ModelError
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Outcome, Refinement, Solution

_OUTCOMES = {
    cp.OPTIMAL: Outcome.SOLVED,
    cp.OPTIMAL_INACCURATE: Outcome.INACCURATE,
    cp.INFEASIBLE: Outcome.INFEASIBLE,
    cp.UNBOUNDED: Outcome.UNBOUNDED,
}
# First-order solvers whose default accuracy is far below what a convergence check needs.
_TOLERANCES = {"OSQP": ("eps_abs", "eps_rel"), "PROXQP": ("eps_abs",)}


def _constraint(cone: Cone, s: cp.Expression) -> cp.Constraint:
    """Return the constraint that the slack s lies in the cone."""
    if cone.kind == conic.ZERO:
        return -s == 0
    if cone.kind == conic.NONNEG:
        return s >= 0
    if cone.kind == conic.SOC:
        return cp.SOC(s[0], s[1:])
    if cone.kind == conic.EXP:
        return cp.ExpCone(s[0], s[1], s[2])
    if cone.kind == conic.POWER:
        return cp.PowCone3D(s[0], s[1], s[2], cone.alpha)
    if cone.kind == conic.POWER_ND:
        return cp.PowConeND(s[:-1], s[-1], np.array(cone.alpha))
    i, j, factor = conic.triangle(cone.size)
    index = positions((cone.size, cone.size))
    index[i, j] = np.arange(len(i))
    index[j, i] = index[i, j]
    return cp.multiply(1 / factor, s)[index] >> 0


def _multiplier(cone: Cone, constraint: cp.Constraint) -> Array:
    """Return the dual value of a solved constraint, with one entry for each row of its cone."""
    if cone.kind == conic.PSD:
        i, j, factor = conic.triangle(cone.size)
        return constraint.dual_value[i, j] * factor
    return join([flat(part.value) for part in constraint.dual_variables if part.value is not None], float)


def _as_cvxpy(problem: ConicProblem) -> tuple[cp.Problem, cp.Variable]:
    """Return the problem in CVXPY, with one constraint for each cone, and its variable."""
    P, q, A, b, cones = problem
    v = cp.Variable(len(q))
    objective = q @ v
    if P.count_nonzero():
        symmetric = P + sp.triu(P, 1).T
        objective += cp.quad_form(v, symmetric, assume_PSD=True) / 2
    rows = sp.csr_array(A)
    constraints = [_constraint(cone, b[span] - rows[span] @ v) for cone, span in cones.spans()]
    return cp.Problem(cp.Minimize(objective), constraints), v


class ViaCvxpy:
    """The backend that calls the solver of this name through CVXPY."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name = name
        self._options = dict(options)
        self._supported: dict[str, bool] = {}

    def supports(self, cone: Cone) -> bool:
        if cone.kind not in self._supported:
            sample = cp.Problem(cp.Minimize(0), [_constraint(cone, cp.Variable(cone.rows))])
            try:
                sample.get_problem_data(self.name)
                self._supported[cone.kind] = True
            except cp.SolverError:
                self._supported[cone.kind] = False
        return self._supported[cone.kind]

    def solve(self, problem: ConicProblem, accuracy: float, refinement: Refinement = Refinement.DEFAULT) -> Solution:
        stated, v = _as_cvxpy(problem)
        options = dict.fromkeys(_TOLERANCES.get(self.name, ()), accuracy) | self._options
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                stated.solve(solver=self.name, **options)
        except cp.SolverError as error:
            return conic.failure(Outcome.FAILED, f"{self.name}: {error}")
        except (TypeError, ValueError) as error:
            if not self._options:
                return conic.failure(Outcome.FAILED, f"{self.name}: {error}")
            raise ModelError(f"{self.name} refused solver_options={self._options}: {error}") from error
        return self._read_solution(stated, v, problem.cones)

    def _read_solution(self, stated: cp.Problem, v: cp.Variable, cones: Cones) -> Solution:
        outcome = _OUTCOMES.get(stated.status, Outcome.FAILED)
        report = f"{self.name}: {stated.status}"
        if outcome not in (Outcome.SOLVED, Outcome.INACCURATE):
            return conic.failure(outcome, report)
        multipliers = [_multiplier(cone, constraint) for cone, constraint in zip(cones.cones, stated.constraints)]
        z = join(multipliers, float)
        if len(z) != cones.rows:
            return conic.failure(Outcome.FAILED, f"{self.name} returned no multipliers")
        return Solution(outcome, v.value, z, report)
