"""The barrier method's final test: the optimality conditions of the undecomposed problem, without a barrier.

The multipliers are those of the method's next Newton step, which are more accurate than the present ones. An entry of
the Lagrangian's gradient counts times the distance that its variable could move, so it has the objective's units.
"""

import math

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.twostage.master import Master, Proposal
from scpdecomp.solvers.newton.scaling import longest
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks
from scpdecomp.structure.scenarios.smoothing import Branch
from scpdecomp.subproblem.optimality import lagrangian_at

# A scalar multiplier falls by at most this share, so that it does not cut short the step of the others.
_LARGEST_FALL = 0.999
# An auxiliary variable at zero is taken to be of this size.
_LEAST_AUXILIARY = 1e-3


def stationarity(blocks: ScenarioBlocks, master: Master, proposal: Proposal, branches: list[Branch]) -> float:
    """Return the larger of the dual residual and the complementarity, in the objective's units. Collective."""
    dx = (proposal.x - master.point.x)[blocks.where]
    width = 2 + len(dx)

    def sum_over_scenarios() -> list[Array]:
        total = np.zeros(width)
        for weight, branch in zip(blocks.weights, branches):
            total += weight * np.hstack(_scenario_residuals(branch, dx))
        return [total]

    total = blocks.sum(width, sum_over_scenarios)
    in_y, second_complementarity = total[:2]
    in_x, in_auxiliary, first_complementarity = _first_stage_residuals(blocks, master, proposal, total[2:])
    dual_residual = max(in_y, in_x, in_auxiliary)
    complementarity = second_complementarity + first_complementarity
    if not math.isfinite(dual_residual + complementarity):
        return math.inf
    return max(dual_residual, complementarity)


def _next_multipliers(branch: Branch, dx: Array) -> Array:
    """Return a scenario's multipliers after a Newton step in which x moves by dx. Any in the dual cones are valid."""
    problem = branch.smooth.problem
    inequalities = slice(problem.equalities, None)
    scalars = slice(problem.equalities, problem.equalities + problem.barrier.scalars)
    z = branch.point.z
    # A full Newton step, no change of mu, and dx.
    dz = branch.sensitivity.directions.z @ np.concatenate([[1.0, 0.0], dx])
    dz[scalars] = np.maximum(dz[scalars], -_LARGEST_FALL * z[scalars])
    return z + longest(problem.barrier, z[inequalities], dz[inequalities], 1.0, dual=True) * dz


def _scenario_residuals(branch: Branch, dx: Array) -> tuple[float, float, Array]:
    """Return a scenario's dual residual, its complementarity, and its Lagrangian's gradient in x."""
    problem = branch.smooth.problem
    w = branch.point.w
    z = _next_multipliers(branch, dx)
    values = problem.values(w)
    objective_gradient, J, _ = problem.slopes(w, values, z)
    gradient = objective_gradient + J.T @ z
    dual_residual = largest((gradient * np.maximum(np.abs(w), 1.0))[: problem.free])

    # Scalar rows count one by one, and the cones that follow them together.
    first_cone = problem.equalities + problem.barrier.scalars
    of_scalars = np.abs(z[:first_cone]) @ np.abs(values.g[:first_cone])
    of_cones = abs(z[first_cone:] @ values.g[first_cone:])
    return dual_residual, float(of_scalars + of_cones), gradient[problem.free :]


def _first_stage_residuals(
    blocks: ScenarioBlocks, master: Master, proposal: Proposal, recourse_gradient: Array
) -> tuple[float, float, float]:
    """Return the first stage's dual residuals in x and in the auxiliary variables, and its complementarity."""
    model = blocks.first.model
    point = master.point
    lagrangian = lagrangian_at(model, np.concatenate([point.x, point.y, proposal.auxiliary]), proposal.z)
    direct, in_marks, in_auxiliary = np.split(lagrangian.gradient, [model.n, model.n + model.ny])

    in_x = direct + model.adjoint(point, in_marks)
    in_x[blocks.where] += recourse_gradient
    lower, upper = model.bounds()
    room = np.minimum(master.scale, np.where(in_x > 0, point.x - lower, upper - point.x))
    auxiliary_sizes = np.maximum(np.abs(proposal.auxiliary), _LEAST_AUXILIARY)
    return largest(in_x * room), largest(in_auxiliary * auxiliary_sizes), abs(point.value - lagrangian.value)
