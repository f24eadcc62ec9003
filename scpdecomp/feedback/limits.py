"""What no controller can do: modes that none moves, and lower bounds on the measures."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback import measures
from scpdecomp.feedback.loop import Loop
from scpdecomp.feedback.measures import System
from scpdecomp.problems.problem import Problem

# The tolerance of a rank test for a fixed mode that rounding cannot fool.
SURELY_FIXED = 1e-12
# That of a looser test, which only explains why a search has failed.
NEARLY_FIXED = 1e-7

# Each rank test takes a singular value decomposition, so only this many of the least stable poles get one.
_TESTED_POLES = 20
# A Riccati equation counts as regular if the feedthrough's condition number is below this.
_REGULAR_CONDITION = 1e5
# The frequency bound tries this many frequencies, up to a factor `_GRID_REACH` beyond the plant's own.
_GRID_POINTS = 40
_GRID_REACH = 30
# It leaves out those this near a pole, in relative terms, where the response is inaccurate.
_NEAR_POLE = 1e-3
# The full-order bound takes a semidefinite program, which is cheap only up to this many states.
_MOST_STATES = 12
# Its optimum often lies where R or S is infinite, which a solver only approaches. The bound is lowered by this share.
_SOLVER_ALLOWANCE = 1e-4


def _plant_matrices(loop: Loop) -> tuple[Array, ...]:
    """Return A, B1, B, C1, C, D11, D12 and D21 of a loop without controller states."""
    n = loop.n
    A, B1, C1, D11, _ = System.split(loop.M, n, loop.discrete)
    return A, B1, loop.L[:n], C1, loop.R[:, :n], D11, loop.L[n:], loop.R[:, n:]


def fixed_modes(loop: Loop, tolerance: float) -> list[tuple[complex, str]]:
    """Return the eigenvalues that fail the Popov-Belevitch-Hautus test, the least stable first, and why."""
    A, _, B, _, C, *_ = _plant_matrices(loop)
    size = np.linalg.norm(A, 2) or 1.0

    def is_unreachable(pole: complex, A: Array, B: Array) -> bool:
        norms = np.linalg.norm(B, axis=0)
        pencil = np.hstack([(A - pole * np.eye(len(A))) / size, B / np.where(norms > 0, norms, 1.0)])
        return np.linalg.svd(pencil, compute_uv=False)[-1] <= tolerance

    poles = measures.eigenvalues(A)
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(-measures.growth(poles, loop.discrete))]
    found = []
    for pole in poles[:_TESTED_POLES]:
        if is_unreachable(pole, A, B):
            found.append((complex(pole), "uncontrollable"))
        elif is_unreachable(pole, A.T, C.T):
            found.append((complex(pole), "unobservable"))
    return found


def unstable_fixed_mode(loop: Loop, tolerance: float) -> tuple[complex, str] | None:
    """Return the first of the `fixed_modes` that is not stable by more than the tolerance, if there is one."""
    edge = float(loop.discrete) - tolerance * np.abs(loop.M[: loop.n, : loop.n]).max()
    for pole, reason in fixed_modes(loop, tolerance):
        if measures.growth(np.array(pole), loop.discrete) >= edge:
            return pole, reason
    return None


def abscissa_bound(loops: Sequence[Loop]) -> float:
    """Return the abscissa, or the spectral radius, of the modes that no controller moves."""
    discrete = loops[0].discrete
    poles = np.array([pole for loop in loops for pole, _ in fixed_modes(loop, SURELY_FIXED)])
    return float(measures.growth(poles, discrete).max(initial=0.0 if discrete else -np.inf))


def h2_bound(loop: Loop) -> float:
    """Return the larger of the state-feedback optimum and its dual, where their Riccati equations are regular."""
    A, B1, B, C1, C, D11, D12, D21 = _plant_matrices(loop)
    if D11.any() or (loop.discrete and D12.any() and D21.any()):
        return 0.0
    control = _state_feedback_cost(A, B, C1, D12, B1, loop.discrete)
    estimation = _state_feedback_cost(A.T, C.T, B1.T, D21.T, C1.T, loop.discrete)
    return float(np.sqrt(max(0.0, control, estimation)))


def _state_feedback_cost(A: Array, B: Array, C1: Array, D12: Array, B1: Array, discrete: bool) -> float:
    """Return the least squared H2 norm under state feedback, or zero if the Riccati equation does not give it."""
    if len(D12) < D12.shape[1] or not np.linalg.cond(D12) < _REGULAR_CONDITION:
        return 0.0
    solve = linalg.solve_discrete_are if discrete else linalg.solve_continuous_are
    try:
        P = solve(A, B, C1.T @ C1, D12.T @ D12, s=C1.T @ D12)
    except (np.linalg.LinAlgError, ValueError):
        return 0.0
    return float(np.sum(B1 * (P @ B1)))


def frequency_bound(loop: Loop, speeds: Array) -> float:
    """Return a lower bound on the H-infinity norm, from a grid of frequencies around these `speeds`.

    At each frequency, no controller acts on what u cannot reach in z, or on what y does not see of w.
    """
    A, B1, B, C1, C, D11, D12, D21 = _plant_matrices(loop)
    nz, nw = D11.shape
    D22 = np.zeros((len(C), B.shape[1]))
    plant = System(A, np.hstack([B1, B]), np.vstack([C1, C]), np.block([[D11, D12], [D21, D22]]), loop.discrete)
    grid = np.geomspace(speeds.min() / _GRID_REACH, speeds.max() * _GRID_REACH, _GRID_POINTS)
    points = np.exp(2j * np.arctan(grid)) if loop.discrete else 1j * grid
    distances = np.abs(points[:, None] - measures.eigenvalues(A)).min(axis=1)
    responses = list(plant.response(points[distances > _NEAR_POLE * np.abs(points)]))
    if not loop.discrete:
        responses.append(plant.D)
    bound = 0.0
    for G in responses:
        G11 = G[:nz, :nw]
        bound = max(bound, _norm_outside_range(G11, G[:nz, nw:]), _norm_outside_range(G11.T, G[nz:, :nw].T))
    return bound


def _norm_outside_range(G11: Array, G12: Array) -> float:
    """Return the norm of the part of G11 that is orthogonal to the columns of G12."""
    G12 = G12[:, G12.any(axis=0)]
    complement = np.linalg.qr(G12, "complete")[0][:, G12.shape[1] :]
    if not complement.size:
        return 0.0
    return float(np.linalg.norm(complement.conj().T @ G11, 2))


def full_order_bound(loop: Loop, guess: float) -> float:
    """Return the least H-infinity norm over controllers of any order, by Gahinet and Apkarian's inequalities.

    They are scaled for a norm of about `guess`. The answer is zero if the plant is too large or the solver fails.
    """
    n = loop.n
    if n > _MOST_STATES or not guess > 0:
        return 0.0
    A, B1, B, C1, C, D11, D12, D21 = _plant_matrices(loop)
    root = np.sqrt(guess)
    primal = System(A, B1 / root, C1 / root, D11 / guess, loop.discrete)
    dual = System(A.T, primal.C.T, primal.B.T, primal.D.T, loop.discrete)
    R = cp.Variable((n, n), symmetric=True)
    S = cp.Variable((n, n), symmetric=True)
    gamma = cp.Variable()
    constraints = [
        cp.bmat([[R, np.eye(n)], [np.eye(n), S]]) >> 0,
        *_projected_bounded_real(primal, S, gamma, np.hstack([C, D21 / root])),
        *_projected_bounded_real(dual, R, gamma, np.vstack([B, D12 / root]).T),
        gamma >= 0,
    ]
    result = Problem(cp.Minimize(gamma), constraints).solve(max_iters=1)
    if result.bound is None:
        return 0.0
    return guess * max(result.bound - _SOLVER_ALLOWANCE, 0.0)


def _projected_bounded_real(system: System, X: cp.Variable, gamma: cp.Variable, measured: Array) -> list[cp.Constraint]:
    """State the bounded real lemma for the ``[x, w]`` that the matrix `measured` takes to zero, if there are any."""
    A, B, C, D, discrete = system
    N = linalg.null_space(measured)
    if not N.size:
        return []
    x = N[: len(A)]
    w = N[len(A) :]
    dx = np.hstack([A, B]) @ N
    z = np.hstack([C, D]) @ N
    change = dx.T @ (X @ dx) - x.T @ (X @ x) if discrete else dx.T @ X @ x + x.T @ X @ dx
    return [cp.bmat([[change - gamma * (w.T @ w), z.T], [z, -gamma * np.eye(len(z))]]) << 0]
