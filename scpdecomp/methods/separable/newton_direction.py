"""The Newton step on the smoothed dual and the central path's tangent, and how far they can be followed."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from scpdecomp.arrays import Array
from scpdecomp.solvers.batched.pieces import BlockFailure, times
from scpdecomp.structure.coupled.central_path import ExtraSum, Path, Position

# The shifts of a singular Hessian that are tried in turn, relative to its diagonal.
_SHIFTS = 10.0 ** np.arange(-13, 1, 2)
# The fractions by which t may fall in a long step. All are tried in one collective call.
_SIGMAS = np.array([0.0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
# The most that a slack may grow in a step, relatively. At one, its multiplier would reach zero.
_LARGEST_GROWTH = 0.9


class Direction(NamedTuple):
    """To first order, the central path at ``(1 - sigma) t`` is at ``y + newton + sigma * tangent``."""

    newton: Array
    tangent: Array
    # ``A H^-1 A'``, with the slacks' terms.
    hessian: Array
    # The dual's slope along the Newton step, and the Newton decrement.
    slope: float
    decrement: float


class StepLimits(NamedTuple):
    """How far a direction can be followed, judged by the blocks' first-order response."""

    # Whether their response to the full Newton step is strictly feasible.
    stays_inside: bool
    # The longest safe fraction of the Newton step at a fixed t.
    length: float
    # The largest safe fraction by which t falls along with the full step.
    sigma: float


def second_derivatives(path: Path) -> ExtraSum:
    """Return what `Path.solve` must add over the ranks, for `direction_at` to work on its position."""
    m = path.blocks.m
    return ExtraSum(m + m * m, lambda position: (path.local_drift(position), path.local_hessian(position)))


def direction_at(path: Path, position: Position) -> Direction:
    """Solve for the Newton step and the tangent. Every rank does so itself, without communication."""
    m = path.blocks.m
    drift = position.extra[:m] + path.slacks.drift(position.slack)
    hessian = position.extra[m:].reshape(m, m) + np.diag(path.slacks.hessian(position.slack))
    solutions = _solve_semidefinite(hessian, np.column_stack([position.residual, -drift]))
    newton, tangent = position.t * solutions.T
    slope = float(newton @ position.residual)
    decrement = math.sqrt(max(slope, 0.0) / position.t)
    return Direction(newton=newton, tangent=tangent, hessian=hessian, slope=slope, decrement=decrement)


def _solve_semidefinite(hessian: Array, right: Array) -> Array:
    """Solve with a Hessian that redundant rows may make singular: shift it a little, and refine the answer once."""
    if not len(hessian):
        return right
    scale = np.diag(hessian) + (np.diag(hessian) <= 0)
    for shift in _SHIFTS:
        try:
            factor = cho_factor(hessian + np.diag(shift * scale), overwrite_a=True, check_finite=False)
            break
        except LinAlgError:
            continue
    else:
        raise BlockFailure("The dual's Hessian could not be factorised.")
    answer = cho_solve(factor, right, check_finite=False)
    return answer + cho_solve(factor, right - hessian @ answer, check_finite=False)


def step_limits(path: Path, position: Position, direction: Direction) -> StepLimits:
    """Find the steps that keep the multipliers of all scalar inequalities positive, in one collective call.

    On the path a slack times its multiplier is t. So where a slack grows by a fraction, its multiplier falls by about
    as much, and it is the slacks' growth that limits a step.
    """

    def local_growths() -> list[Array]:
        leaves_cones, along_newton, along_tangent = _slack_growths(path, position, direction)
        growths = [(along_newton + sigma * along_tangent).max(initial=-1.0) / (1 - sigma) for sigma in _SIGMAS]
        return [np.array([leaves_cones, *growths])]

    largest = path.blocks.max(1 + len(_SIGMAS), local_growths)
    leaves_cones = largest[0]
    growths = largest[1:]
    safe_sigmas = _SIGMAS[growths <= _LARGEST_GROWTH]
    return StepLimits(
        stays_inside=not leaves_cones,
        length=_LARGEST_GROWTH / max(growths[0], _LARGEST_GROWTH),
        sigma=float(safe_sigmas[-1]) if len(safe_sigmas) else 0.0,
    )


def _slack_growths(path: Path, position: Position, direction: Direction) -> tuple[bool, Array, Array]:
    """Return whether the Newton step leaves a cone, and the scalar slacks' relative growth along it and the tangent.

    The slacks are those of the coupling and of this rank's blocks.
    """
    along_newton = [path.slacks.growth(position.slack, position.t, direction.newton, sigma=0.0)]
    along_tangent = [path.slacks.growth(position.slack, position.t, direction.tangent, sigma=1.0)]
    leaves_cones = bool((along_newton[0] <= -1).any())

    newton_changes = path.point_changes(position, direction.newton)
    tangent_changes = path.point_changes(position, direction.tangent)
    for i, barrier in enumerate(path.barriers):
        centre = position.centres[i]
        slack = barrier.slack(centre.u)
        newton_move = -times(barrier.dense.G, centre.step + newton_changes[i])
        tangent_move = -times(barrier.dense.G, tangent_changes[i] - position.drift[i])
        if not barrier.cones.inside(slack + newton_move).all():
            leaves_cones = True
        scalars = slice(barrier.cones.scalars)
        along_newton.append((newton_move[:, scalars] / slack[:, scalars]).ravel())
        along_tangent.append((tangent_move[:, scalars] / slack[:, scalars]).ravel())
    return leaves_cones, np.concatenate(along_newton), np.concatenate(along_tangent)
