"""Any other installed solver, reached by stating the arrays as a CVXPY problem."""

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import flat, join, positions
from scpdecomp.errors import ModelError
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Manner, Outcome, Solution

_OUTCOMES = {
    cp.OPTIMAL: Outcome.SOLVED,
    cp.OPTIMAL_INACCURATE: Outcome.INACCURATE,
    cp.INFEASIBLE: Outcome.INFEASIBLE,
    cp.UNBOUNDED: Outcome.UNBOUNDED,
}
# First-order solvers whose default accuracy is far below what a convergence check needs.
_TOLERANCES = {"OSQP": ("eps_abs", "eps_rel"), "PROXQP": ("eps_abs",)}


def _constraint(cone: Cone, s: cp.Expression) -> cp.Constraint:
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
    index[i, j] = index[j, i] = np.arange(len(i))
    return cp.multiply(1 / factor, s)[index] >> 0


def _multiplier(cone: Cone, constraint: cp.Constraint) -> Any:
    if cone.kind == conic.PSD:
        i, j, factor = conic.triangle(cone.size)
        return constraint.dual_value[i, j] * factor
    return join([flat(part.value) for part in constraint.dual_variables if part.value is not None], float)


class ViaCvxpy:
    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name, self._options = name, dict(options)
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

    def solve(self, problem: ConicProblem, accuracy: float, manner: Manner = Manner.USUAL) -> Solution:
        P, q, A, b, cones = problem
        v, rows = cp.Variable(len(q)), sp.csr_array(A)
        objective = q @ v
        if P.count_nonzero():
            objective += cp.quad_form(v, P + sp.triu(P, 1).T, assume_PSD=True) / 2
        constraints = [_constraint(cone, b[span] - rows[span] @ v) for cone, span in cones.spans()]
        stated = cp.Problem(cp.Minimize(objective), constraints)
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
        return self._read(stated, v, cones)

    def _read(self, stated: cp.Problem, v: cp.Variable, cones: Cones) -> Solution:
        outcome, report = _OUTCOMES.get(stated.status, Outcome.FAILED), f"{self.name}: {stated.status}"
        if outcome not in (Outcome.SOLVED, Outcome.INACCURATE):
            return conic.failure(outcome, report)
        z = join([_multiplier(cone, con) for cone, con in zip(cones.cones, stated.constraints)], float)
        if len(z) != cones.rows:
            return conic.failure(Outcome.FAILED, f"{self.name} returned no multipliers")
        return Solution(outcome, v.value, z, report)
