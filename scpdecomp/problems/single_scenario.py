"""One scenario of a two-stage problem, solved by itself as an ordinary problem."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.problems import choice
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.problem_run import Plan, Run
from scpdecomp.runtime.limits import Limits
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.constraints import state
from scpdecomp.subproblem.leaves import Vector

if TYPE_CHECKING:
    from scpdecomp.problems.stages import Stages

# To the two-stage problem, a verdict on one scenario is only a claim.
_CLAIMS = {
    Status.CONVERGED: Claim.OPTIMAL,
    Status.INFEASIBLE: Claim.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE: Claim.LOCALLY_INFEASIBLE,
    Status.UNBOUNDED: Claim.UNBOUNDED,
}


class SingleScenario:
    """A problem over the variables of both stages, for one scenario at a time.

    `targets` has a parameter for each of ``stages.linked``, which `solve` sets to the given first stage.
    """

    def __init__(
        self,
        stages: "Stages",
        objective: cp.Expression,
        sign: float,
        constraints: Sequence[cp.Constraint],
        targets: list[cp.Parameter],
    ) -> None:
        self._stages = stages
        self._targets = targets
        self._compiled = Compiled(objective, sign, [state(constraint) for constraint in constraints], integers=True)

    def solve(
        self, solver: Solver, options: Options, theta: Array, x: Array, y: Array
    ) -> tuple[Status | Claim, Array, Array]:
        """Solve the scenario with the parameters `theta`, and return how that ended, with the new x and y.

        x is the first stage, and y has the variables of the second stage alone. Both are scaled as the stages are.
        """
        stages = self._stages
        leaves = self._compiled.leaves
        x_units, y_units = stages.units()
        first_values = x * x_units
        second_values = np.full(stages.second.leaves.x.size, np.nan)
        second_values[stages.own] = y * y_units

        start = np.full(leaves.x.size, np.nan)
        _copy_common(stages.second.leaves.x, second_values, leaves.x, start)
        _copy_common(stages.first.leaves.x, first_values, leaves.x, start)
        parameters = self._parameters(theta, first_values)

        name, method = choice.choose("auto", self._compiled.marking().sites, {})
        plan = Plan(name, method, options, solver, Limits(), is_one_of_many=True)
        result = Run(self._compiled, plan, parameters, start, thorough=False).result()

        _copy_common(leaves.x, result._x, stages.first.leaves.x, first_values)
        _copy_common(leaves.x, result._x, stages.second.leaves.x, second_values)
        status = _CLAIMS.get(result.status, result.status)
        return status, first_values / x_units, second_values[stages.own] / y_units

    def _parameters(self, scenario_theta: Array, first_values: Array) -> Array:
        """Return this problem's parameter vector: the scenario's data, that of the first stage, and the targets."""
        first = self._stages.first.leaves
        vector = self._compiled.leaves.theta
        theta = np.zeros(vector.size)
        _copy_common(self._stages.second.leaves.theta, scenario_theta, vector, theta)
        _copy_common(first.theta, first.parameter_values(), vector, theta)
        for variable, target in zip(self._stages.linked, self._targets):
            vector.write(theta, target, np.nan_to_num(first.x.read(first_values, variable)))
        return theta


def _copy_common(source: Vector, source_values: Array, target: Vector, target_values: Array) -> None:
    """Copy the values of the leaves that both vectors have."""
    in_target, in_source = target.common(source)
    target_values[in_target] = source_values[in_source]
