"""Each goal as a bilinear matrix inequality around a stabilising gain, after chapter 5 of Tran Dinh's thesis.

The states are changed so that the start's Lyapunov matrix is the identity, and time and the outputs are scaled
so that the start's value is about one. The same inequalities then serve plants in any units.
Throughout, K is the gain at the start, and `gain` is the CVXPY expression that is optimised.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import measures
from scpdecomp.feedback.certificate import bounded_real_matrix, observability_matrix
from scpdecomp.feedback.goals import H2, HINF, SPARSE, Goal
from scpdecomp.feedback.loop import Loop
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.structure import Structure
from scpdecomp.problems.problem import Problem

# The start lies at most this far inside its inequalities, in relative terms.
_SLACK = 0.1
# An abscissa starts this many times as far inside, since its Lyapunov matrix is singular at the boundary.
_ABSCISSA_SLACKS = 2
# The start's bound on a squared H2 norm may be this multiple of the true one.
_LOOSEST_ENERGY = 1 + 3 * _SLACK
# The inequalities hold strictly by this much.
_STRICT = 1e-8
# A limited norm stays below this share of its bound, which allows for the solver's accuracy.
_INSIDE_BOUND = 1 - 1e-7
# The margins with which a start's Lyapunov matrix is sought, in turn. A larger one is better conditioned.
_MARGINS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
# The change of state treats that matrix's eigenvalues as at least this share of the largest.
_LEAST_EIGENVALUE = 1e-12
# For the unit of time, a pole counts as at least this share of the fastest, plus `_LEAST_SPEED`.
_LEAST_SPEED_SHARE = 1e-3
_LEAST_SPEED = 1e-12
# The unit of an abscissa near zero, as a share of the plant's slowest frequency.
_LEAST_RATE = 1e-1
# A sparse design keeps this share of the start's stability margin, so that it stays strictly stable.
_KEPT_MARGIN = 1e-3
# An abscissa's inequality does not change with the size of P. So the mean of P's eigenvalues is kept below this,
_LARGEST_MEAN_EIGENVALUE = 1.01
# and each stays above this, which bounds how much its shape changes.
_SMALLEST_EIGENVALUE = 1e-3

# The block rows of a dissipation inequality. The last is there only in discrete time.
_X, _W, _Z, _NEXT_X = range(4)

Scalar: TypeAlias = cp.Expression | float


class Formulation(NamedTuple):
    """A goal as a `Problem`, whose variable `theta` is the free part of the gain."""

    problem: Problem
    theta: cp.Expression


class _ScaledLoop(NamedTuple):
    """A closed loop that is affine in the gain, its Lyapunov matrix, and its unit of time.

    Without w or z, the matrices B, C and D are None.
    """

    A: cp.Expression
    B: cp.Expression
    C: cp.Expression
    D: cp.Expression
    P: cp.Variable
    speed: float
    discrete: bool


def formulate(goal: Goal, structure: Structure, K: Array, slack: float) -> Formulation:
    """State the goal around K. With `slack` at 1, the start is well inside its inequalities."""
    start = structure.theta(K)
    theta = cp.Variable(len(start), value=start)
    gain = cp.reshape(structure.base + structure.basis @ theta, structure.shape, order="C")
    gain_limits = _gain_limits(structure, gain)
    if goal.kind == HINF:
        cost, constraints = _hinf_goal(goal, K, gain, slack * _SLACK)
    elif goal.kind == H2:
        cost, constraints = _h2_goal(goal, K, gain)
    else:
        cost, constraints = _abscissa_goal(goal, structure, K, gain, slack * _SLACK)
    return Formulation(Problem(cp.Minimize(cost), gain_limits + constraints), theta)


def _gain_limits(structure: Structure, gain: cp.Expression) -> list[cp.Constraint]:
    bounded = np.flatnonzero((structure.mask & np.isfinite(structure.limit)).ravel())
    if not len(bounded):
        return []
    shares = cp.multiply(1 / structure.limit.ravel()[bounded], cp.vec(gain, order="C")[bounded])
    return [shares <= 1, shares >= -1]


def _hinf_goal(goal: Goal, K: Array, gain: cp.Expression, slack: float) -> tuple[cp.Expression, list[cp.Constraint]]:
    unit = (1 + slack) * goal.score(K).value
    gamma = cp.Variable(value=1.0)
    constraints = []
    for loop in goal.loops:
        constraints += _bounded_real(loop, K, gain, unit, gamma)
    return gamma, constraints


def _h2_goal(goal: Goal, K: Array, gain: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    unit = goal.score(K).value
    energies = []
    constraints = []
    for loop in goal.loops:
        energy, conditions = _energy(loop, K, gain, unit)
        energies.append(energy)
        constraints += conditions
    cost = energies[0] if len(energies) == 1 else cp.maximum(*energies)
    for loop in goal.limited:
        constraints += _bounded_real(loop, K, gain, goal.bound * _INSIDE_BOUND, 1.0)
    return cost, constraints


def _abscissa_goal(
    goal: Goal, structure: Structure, K: Array, gain: cp.Expression, slack: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """State an abscissa, a pseudo-abscissa or a sparse design."""
    is_sparse = goal.kind == SPARSE
    value = max(measures.abscissa(loop.close(K))[0] for loop in goal.loops) if is_sparse else goal.score(K).value
    edge = float(structure.discrete)
    unit = max(abs(value - edge), _LEAST_RATE * float(structure.speeds.min()))
    start = value + slack * unit * _ABSCISSA_SLACKS
    if is_sparse:
        start = min(start, (value + edge) / 2)
    level = cp.Variable(value=start / unit)
    constraints = []
    if is_sparse:
        constraints.append(level <= (edge + min(start - edge, 0) * _KEPT_MARGIN) / unit)
    for loop in goal.loops:
        constraints += _decay(loop, K, gain, start, unit * level, goal.epsilon)
    if is_sparse:
        return level + cp.sum(cp.abs(cp.multiply(goal.entry_weights, gain))) / (goal.weight * unit), constraints
    return level, constraints


def _bounded_real(loop: Loop, K: Array, gain: cp.Expression, unit: float, gamma: Scalar) -> list[cp.Constraint]:
    """State that the H-infinity norm is below ``unit * gamma``. At K it must be below `unit`."""
    system = loop.close(K)
    P = _first_definite(lambda margin: bounded_real_matrix(system, unit, margin))
    scaled = _scaled(loop, K, gain, P, np.sqrt(unit))
    return [_dissipation(scaled, float(scaled.discrete), z_divisor=gamma, w_weight=gamma), scaled.P >> 0]


def _energy(loop: Loop, K: Array, gain: cp.Expression, unit: float) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return a bound on the squared H2 norm over ``unit**2``, and the constraints that make it one."""
    system = loop.close(K)

    def lyapunov_matrix(margin: float) -> Array:
        P = observability_matrix(system, margin)
        if np.sum(system.B * (P @ system.B)) > _LOOSEST_ENERGY * unit**2 and margin > _MARGINS[-1]:
            raise ValueError("The margin makes the bound too loose.")
        return P / unit

    scaled = _scaled(loop, K, gain, _first_definite(lyapunov_matrix), np.sqrt(unit))
    P = scaled.P
    constraints = [_dissipation(scaled, float(scaled.discrete), z_divisor=1.0, w_weight=None), P >> 0]
    direct = cp.sum_squares(scaled.D) if scaled.discrete else 0
    if scaled.B.is_constant():
        return scaled.speed * cp.sum(cp.multiply(scaled.B.value @ scaled.B.value.T, P)) + direct, constraints
    # B depends on the gain, so bound B'PB by a matrix W, through a Schur complement.
    B = np.sqrt(scaled.speed) * scaled.B
    nw = B.shape[1]
    PB = P @ B
    W = cp.Variable((nw, nw), symmetric=True, value=B.value.T @ B.value + _SLACK / nw * np.eye(nw))
    return cp.trace(W) + direct, [*constraints, cp.bmat([[W, PB.T], [PB, P]]) >> 0]


def _decay(
    loop: Loop, K: Array, gain: cp.Expression, start: float, level: cp.Expression, epsilon: float
) -> list[cp.Constraint]:
    """State that the abscissa, or the pseudo-abscissa, is below `level`, which is `start` at first."""
    system = loop.close(K).shifted(start)
    if epsilon:
        P = _first_definite(lambda margin: bounded_real_matrix(system, 1 / epsilon, margin))
        scaled = _scaled(loop, K, gain, P / (start if loop.discrete else 1.0), epsilon**-0.5)
        return [_dissipation(scaled, level / scaled.speed, z_divisor=1.0, w_weight=1.0), scaled.P >> 0]
    autonomous = System(system.A, system.B[:, :0], system.C[:0], system.D[:0, :0], loop.discrete)
    scaled = _scaled(loop, K, gain, observability_matrix(autonomous, 1.0), 1.0)
    return [
        _dissipation(scaled, level / scaled.speed, z_divisor=None, w_weight=None),
        scaled.P >> _SMALLEST_EIGENVALUE * np.eye(loop.n),
        cp.trace(scaled.P) <= _LARGEST_MEAN_EIGENVALUE * loop.n,
    ]


def _first_definite(lyapunov_matrix: Callable[[float], Array]) -> Array:
    """Return the best-conditioned matrix that exists: the one with the largest margin."""
    for margin in _MARGINS:
        try:
            P = lyapunov_matrix(margin)
            np.linalg.cholesky(P)
        except (np.linalg.LinAlgError, ValueError):
            continue
        return P
    raise np.linalg.LinAlgError("The closed loop is too ill conditioned for a Lyapunov matrix.")


def _scaled(loop: Loop, K: Array, gain: cp.Expression, P: Array, signal_unit: float) -> _ScaledLoop:
    """Return the loop in the states in which P is the identity, with w and z divided by `signal_unit`."""
    values, vectors = np.linalg.eigh(P)
    roots = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values.max()))
    loop = loop.transform(vectors / roots, (vectors * roots).T)
    n = loop.n
    speed = 1.0 if loop.discrete else _mean_speed(loop.close(K).A)
    row_scale = np.append(np.full(n, speed**-0.5), np.full(len(loop.M) - n, 1 / signal_unit))[:, None]
    column_scale = np.append(np.full(n, speed**-0.5), np.full(loop.M.shape[1] - n, 1 / signal_unit))
    M = row_scale * loop.M * column_scale
    L = row_scale * loop.L
    R = loop.R * column_scale

    def block(rows: slice, columns: slice) -> cp.Expression:
        if L[rows].any() and R[:, columns].any():
            return M[rows, columns] + L[rows] @ gain @ R[:, columns]
        return cp.Constant(M[rows, columns])

    states = slice(n)
    signals = slice(n, None)
    has_signals = M[signals, signals].size > 0
    return _ScaledLoop(
        A=block(states, states),
        B=block(states, signals) if has_signals else None,
        C=block(signals, states) if has_signals else None,
        D=block(signals, signals) if has_signals else None,
        P=cp.Variable((n, n), symmetric=True, value=np.eye(n)),
        speed=speed,
        discrete=loop.discrete,
    )


def _mean_speed(A: Array) -> float:
    """Return the geometric mean of the poles' moduli."""
    speeds = np.abs(measures.eigenvalues(A))
    speeds = np.maximum(speeds, _LEAST_SPEED_SHARE * speeds.max() + _LEAST_SPEED)
    return float(np.exp(np.mean(np.log(speeds))))


def _dissipation(loop: _ScaledLoop, level: Scalar, z_divisor: Scalar | None, w_weight: Scalar | None) -> cp.Constraint:
    """State that ``x'Px`` falls by ``|z|^2 / z_divisor - w_weight |w|^2``, beyond a growth at the rate `level`.

    None leaves a signal out. In discrete time, `level` is the radius.
    """
    P = loop.P
    n = P.shape[0]
    PA = P @ loop.A
    if loop.discrete:
        growth = -level * P
    elif isinstance(level, float) and level == 0:
        growth = PA + PA.T
    else:
        growth = PA + PA.T - 2 * level * P
    sizes = {_X: n}
    lower = {(_X, _X): growth + _STRICT * np.eye(n)}
    if w_weight is not None:
        sizes[_W] = loop.B.shape[1]
        lower[_W, _W] = -w_weight * np.eye(sizes[_W])
        if loop.discrete:
            lower[_NEXT_X, _W] = P @ loop.B
        else:
            lower[_W, _X] = (P @ loop.B).T
    if z_divisor is not None:
        sizes[_Z] = loop.C.shape[0]
        lower[_Z, _X] = loop.C
        lower[_Z, _W] = loop.D
        lower[_Z, _Z] = -z_divisor * np.eye(sizes[_Z])
    if loop.discrete:
        sizes[_NEXT_X] = n
        lower[_NEXT_X, _X] = PA
        lower[_NEXT_X, _NEXT_X] = -level * P
    return _symmetric(lower, sizes) << 0


def _symmetric(lower: dict[tuple[int, int], cp.Expression], sizes: dict[int, int]) -> cp.Expression:
    """Return the symmetric matrix of the block rows in `sizes`, from the nonzero blocks of its lower triangle."""

    def block(i: int, j: int) -> cp.Expression:
        if (i, j) in lower:
            return lower[i, j]
        if (j, i) in lower:
            return lower[j, i].T
        return np.zeros((sizes[i], sizes[j]))

    return cp.bmat([[block(i, j) for j in sizes] for i in sizes])
