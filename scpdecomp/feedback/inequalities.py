"""Each goal as a bilinear matrix inequality around a stabilising gain, after chapter 5 of Tran Dinh's thesis.

The states are changed so that the start's Lyapunov matrix is the identity, and time and the outputs are scaled
so that the start's value is about one. The same inequalities then serve plants in any units.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import measures
from scpdecomp.feedback.certificate import bounded_real_matrix, observability_matrix
from scpdecomp.feedback.goals import H2, HINF, SPARSE, Goal
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.structure import Loop, Structure
from scpdecomp.problems.problem import Problem

# The start lies this far inside its inequalities, and they hold strictly by this much.
_SLACK, _STRICT = 0.1, 1e-8
_MARGINS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)


class Formulation(NamedTuple):
    """`theta` is the free part of the gain."""

    problem: Problem
    theta: cp.Expression


class _Scaled(NamedTuple):
    """A closed loop that is affine in the gain, its Lyapunov matrix, and its unit of time."""

    A: cp.Expression
    B: cp.Expression
    C: cp.Expression
    D: cp.Expression
    P: cp.Variable
    speed: float
    discrete: bool


def _scale(loop: Loop, K: Array, gain: cp.Expression, P: Array, outputs: float, inputs: float) -> _Scaled:
    """Make P the identity, after dividing z by `outputs` and w by `inputs`."""
    values, vectors = np.linalg.eigh(P)
    root = np.sqrt(np.maximum(values, 1e-12 * values.max()))
    loop = loop.transform(vectors / root, (vectors * root).T)
    n, sizes = loop.n, np.abs(measures.eigenvalues(loop.close(K).A))
    speed = 1.0 if loop.discrete else float(np.exp(np.mean(np.log(np.maximum(sizes, 1e-3 * sizes.max() + 1e-12)))))
    rows = np.append(np.full(n, speed**-0.5), np.full(len(loop.M) - n, 1 / outputs))[:, None]
    cols = np.append(np.full(n, speed**-0.5), np.full(loop.M.shape[1] - n, 1 / inputs))
    M, L, R = rows * loop.M * cols, rows * loop.L, loop.R * cols

    def block(i: slice, j: slice) -> cp.Expression:
        return M[i, j] + L[i] @ gain @ R[:, j] if L[i].any() and R[:, j].any() else cp.Constant(M[i, j])

    x, io = slice(n), slice(n, None)
    lyapunov = cp.Variable((n, n), symmetric=True, value=np.eye(n))
    has_channel = M[io, io].size > 0
    B, C, D = (block(x, io), block(io, x), block(io, io)) if has_channel else (None, None, None)
    return _Scaled(block(x, x), B, C, D, lyapunov, speed, loop.discrete)


def _dissipation(
    s: _Scaled, level: cp.Expression | float, z: cp.Expression | float | None, w: cp.Expression | float | None
) -> cp.Constraint:
    """State that ``x'Px`` falls by ``|z|^2 / z - w |w|^2``, beyond a growth at the rate `level`.

    A weight of None leaves that signal out. In discrete time, `level` is the radius.
    """
    n, PA = s.P.shape[0], s.P @ s.A
    nw, nz = (0 if w is None else s.B.shape[1]), (0 if z is None else s.C.shape[0])
    corner = (
        -level * s.P
        if s.discrete
        else PA + PA.T
        if isinstance(level, float) and level == 0
        else PA + PA.T - 2 * level * s.P
    )
    sizes = [n, nw, nz, n * s.discrete]
    lower = {(0, 0): corner + _STRICT * np.eye(n)}
    if w is not None:
        lower[1, 1] = -w * np.eye(nw)
        lower[(3, 1) if s.discrete else (1, 0)] = s.P @ s.B if s.discrete else (s.P @ s.B).T
    if z is not None:
        lower[2, 0], lower[2, 2] = s.C, -z * np.eye(nz)
    if nw and nz:
        lower[2, 1] = s.D
    if s.discrete:
        lower[3, 0], lower[3, 3] = PA, -level * s.P

    def entry(i: int, j: int) -> cp.Expression:
        block = lower.get((max(i, j), min(i, j)))
        return np.zeros((sizes[i], sizes[j])) if block is None else block.T if j > i else block

    used = [k for k in range(4) if sizes[k]]
    return cp.bmat([[entry(i, j) for j in used] for i in used]) << 0


def _first_definite(matrix: Callable[[float], Array]) -> Array:
    """Return the best-conditioned matrix that exists: the one with the largest margin."""
    for margin in _MARGINS:
        try:
            P = matrix(margin)
            np.linalg.cholesky(P)
        except (np.linalg.LinAlgError, ValueError):
            continue
        return P
    raise np.linalg.LinAlgError("The closed loop is too ill conditioned for a Lyapunov matrix.")


def _bounded_real(
    loop: Loop, K: Array, gain: cp.Expression, start: float, gamma: cp.Expression | float
) -> list[cp.Constraint]:
    """State that the norm is below ``start * gamma``."""
    system = loop.close(K)
    P = _first_definite(lambda margin: bounded_real_matrix(system, start, margin))
    s = _scale(loop, K, gain, P, np.sqrt(start), np.sqrt(start))
    return [_dissipation(s, float(s.discrete), gamma, gamma), s.P >> 0]


def _energy(loop: Loop, K: Array, gain: cp.Expression, start: float) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return a bound on the squared H2 norm over ``start**2``, and the constraints that make it one."""
    system = loop.close(K)

    def matrix(margin: float) -> Array:
        P = observability_matrix(system, margin)
        if np.sum(system.B * (P @ system.B)) > (1 + 3 * _SLACK) * start**2 and margin > _MARGINS[-1]:
            raise ValueError
        return P / start

    s = _scale(loop, K, gain, _first_definite(matrix), np.sqrt(start), np.sqrt(start))
    constraints = [_dissipation(s, float(s.discrete), 1.0, None), s.P >> 0]
    direct = cp.sum_squares(s.D) if s.discrete else 0
    if s.B.is_constant():
        return s.speed * cp.sum(cp.multiply(s.B.value @ s.B.value.T, s.P)) + direct, constraints
    B = np.sqrt(s.speed) * s.B
    nw, PB = B.shape[1], s.P @ B
    W = cp.Variable((nw, nw), symmetric=True, value=B.value.T @ B.value + _SLACK / nw * np.eye(nw))
    return cp.trace(W) + direct, [*constraints, cp.bmat([[W, PB.T], [PB, s.P]]) >> 0]


def _decay(
    loop: Loop, K: Array, gain: cp.Expression, start: float, level: cp.Expression, epsilon: float
) -> list[cp.Constraint]:
    """State that the abscissa, or the pseudo-abscissa, is below `level`, which is `start` at first."""
    system = loop.close(K).shifted(start)
    if epsilon:
        P = _first_definite(lambda margin: bounded_real_matrix(system, 1 / epsilon, margin))
        s = _scale(loop, K, gain, P / (start if loop.discrete else 1.0), epsilon**-0.5, epsilon**-0.5)
        return [_dissipation(s, level / s.speed, 1.0, 1.0), s.P >> 0]
    P = observability_matrix(System(system.A, system.B[:, :0], system.C[:0], system.D[:0, :0], loop.discrete), 1.0)
    s = _scale(loop, K, gain, P, 1.0, 1.0)
    # The inequality does not change with the size of P, so fix that, and bound how much its shape changes.
    return [_dissipation(s, level / s.speed, None, None), s.P >> 1e-3 * np.eye(loop.n), cp.trace(s.P) <= 1.01 * loop.n]


def formulate(goal: Goal, structure: Structure, K: Array, slack: float) -> Formulation:
    """State the goal around K. With `slack` at 1, the start is well inside its inequalities."""
    start = structure.theta(K)
    theta = cp.Variable(len(start), value=start)
    gain = cp.reshape(structure.base + structure.basis @ theta, structure.shape, order="C")
    bounded = np.flatnonzero((structure.mask & np.isfinite(structure.limit)).ravel())
    entries = cp.multiply(1 / structure.limit.ravel()[bounded], cp.vec(gain, order="C")[bounded])
    constraints = [entries <= 1, entries >= -1] if len(bounded) else []
    value, slack = goal.score(K).value, slack * _SLACK

    if goal.kind == HINF:
        cost = cp.Variable(value=1.0)
        for loop in goal.loops:
            constraints += _bounded_real(loop, K, gain, (1 + slack) * value, cost)
    elif goal.kind == H2:
        energies, lists = zip(*(_energy(loop, K, gain, value) for loop in goal.loops))
        cost = energies[0] if len(energies) == 1 else cp.maximum(*energies)
        constraints += [constraint for own in lists for constraint in own]
        for loop in goal.limited:
            constraints += _bounded_real(loop, K, gain, goal.bound * (1 - 1e-7), 1.0)
    else:
        if goal.kind == SPARSE:
            value = max(measures.abscissa(loop.close(K))[0] for loop in goal.loops)
        unit = max(abs(value - structure.discrete), 1e-1 * float(structure.speeds.min()))
        level = value + slack * unit * 2
        cost = cp.Variable(value=level / unit)
        if goal.kind == SPARSE:
            level = min(level, (value + structure.discrete) / 2)
            cost.value = level / unit
            constraints.append(cost <= (structure.discrete + min(level - structure.discrete, 0) * 1e-3) / unit)
        for loop in goal.loops:
            constraints += _decay(loop, K, gain, level, unit * cost, goal.epsilon)
        if goal.kind == SPARSE:
            cost = cost + cp.sum(cp.abs(cp.multiply(goal.prices, gain))) / (goal.weight * unit)
    return Formulation(Problem(cp.Minimize(cost), constraints), theta)
