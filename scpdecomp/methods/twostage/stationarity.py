"""The optimality conditions of the whole problem, with the multipliers of the barrier method's next step."""

import math

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.twostage.master import Master, Proposal
from scpdecomp.solvers.newton.scaling import longest
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks
from scpdecomp.structure.scenarios.smoothing import Branch


def _scenario(branch: Branch, dx: Array) -> tuple[float, float, Array]:
    """Return what the Lagrangian's gradient could gain, the complementarity, and the gradient in x."""
    problem, (w, _, z) = branch.smooth.problem, branch.point
    dz, e = branch.local.directions.z @ np.concatenate([[1.0, 0.0], dx]), problem.equalities
    # Any multipliers in the cones will do, so those that would leave them stop at zero.
    k, z = e + problem.barrier.scalars, z.copy()
    dz[e:k] = np.maximum(dz[e:k], -0.999 * z[e:k])
    z += longest(problem.barrier, z[e:], dz[e:], 1.0, dual=True) * dz
    at = problem.values(w)
    gradient, J, _ = problem.slopes(w, at, z)
    gradient = gradient + J.T @ z
    gap = float(np.abs(z[:k]) @ np.abs(at.g[:k]) + abs(z[k:] @ at.g[k:]))
    return largest((gradient * np.maximum(np.abs(w), 1.0))[: problem.free]), gap, gradient[problem.free :]


def stationarity(blocks: ScenarioBlocks, master: Master, proposal: Proposal, branches: list[Branch]) -> float:
    """Return the larger of the two residuals, in the objective's units."""
    model, point, where = blocks.first.model, master.point, blocks.where

    def own() -> list[Array]:
        total = np.zeros(2 + len(where))
        for weight, branch in zip(blocks.weights, branches):
            total += weight * np.hstack(_scenario(branch, (proposal.x - point.x)[where]))
        return [total]

    total = blocks.sum(2 + len(where), own)
    form, numbers, n, z = model.form, model.numbers, model.n, proposal.z.copy()
    # A bound needs no multiplier: it limits how far its variable can follow the gradient.
    z[model.bound_rows] = 0
    v = np.concatenate([point.x, point.y, proposal.aux])
    pull = form.P.times(numbers.P, v)
    lagrangian = (numbers.q + pull / 2) @ v + numbers.offset - z @ (numbers.b - form.A.times(numbers.A, v))
    gradient = numbers.q + pull + form.A.transposed_times(numbers.A, z)
    in_x = gradient[:n] + model.adjoint(point, gradient[n : n + model.ny])
    in_x[where] += total[2:]
    lower, upper = model.bounds()
    reach = np.minimum(master.scale, np.where(in_x > 0, point.x - lower, upper - point.x))
    in_aux = gradient[n + model.ny :] * np.maximum(np.abs(proposal.aux), 1e-3)
    worst = max(total[0], largest(in_x * reach), largest(in_aux)), total[1] + abs(point.value - lagrangian)
    return max(worst) if math.isfinite(sum(worst)) else math.inf
