"""What no controller can do: modes that none moves, and lower bounds on the norms."""

import cvxpy as cp
import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback import measures
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.structure import Loop
from scpdecomp.problems.problem import Problem

# The full-order bound takes a semidefinite program, which is cheap only up to this many states.
_MOST_STATES = 12


def _blocks(loop: Loop) -> tuple[Array, ...]:
    n, (A, B1, C1, D11, _) = loop.n, System.split(loop.M, loop.n, loop.discrete)
    return A, B1, loop.L[:n], C1, loop.R[:, :n], D11, loop.L[n:], loop.R[:, n:]


def fixed_modes(loop: Loop, tolerance: float) -> list[tuple[complex, str]]:
    """Return the eigenvalues that fail the Popov-Belevitch-Hautus test, the least stable first, and why."""
    A, _, B, _, C, *_ = _blocks(loop)
    poles, size, found = measures.eigenvalues(A), np.linalg.norm(A, 2) or 1.0, []
    poles = poles[poles.imag >= 0]
    for pole in poles[np.argsort(-measures.growth(poles, loop.discrete))][:20]:
        for M, N, why in ((A, B, "uncontrollable"), (A.T, C.T, "unobservable")):
            norms = np.linalg.norm(N, axis=0)
            pencil = np.hstack([(M - pole * np.eye(len(A))) / size, N / np.where(norms > 0, norms, 1.0)])
            if np.linalg.svd(pencil, compute_uv=False)[-1] <= tolerance:
                found.append((complex(pole), why))
                break
    return found


def h2_bound(loop: Loop) -> float:
    """Return the better of the state-feedback optimum and its dual, where their Riccati equations are regular."""
    A, B1, B, C1, C, D11, D12, D21 = _blocks(loop)
    best = 0.0
    if D11.any():
        return best
    for a, b, c, d, w in ((A, B, C1, D12, B1), (A.T, C.T, B1.T, D21.T, C1.T)):
        if len(d) < d.shape[1] or not np.linalg.cond(d) < 1e5 or (loop.discrete and D12.any() and D21.any()):
            continue
        try:
            solve = linalg.solve_discrete_are if loop.discrete else linalg.solve_continuous_are
            best = max(best, float(np.sum(w * (solve(a, b, c.T @ c, d.T @ d, s=c.T @ d) @ w))))
        except (np.linalg.LinAlgError, ValueError):
            continue
    return float(np.sqrt(best))


def frequency_bound(loop: Loop, speeds: Array) -> float:
    """At each frequency, no controller acts on what u cannot reach in z, or on what y does not see of w."""
    A, B1, B, C1, C, D11, D12, D21 = _blocks(loop)
    (nz, nw), D22 = D11.shape, np.zeros((len(C), B.shape[1]))
    whole = System(A, np.hstack([B1, B]), np.vstack([C1, C]), np.block([[D11, D12], [D21, D22]]), loop.discrete)
    grid = np.geomspace(speeds.min() / 30, speeds.max() * 30, 40)
    points = np.exp(2j * np.arctan(grid)) if loop.discrete else 1j * grid
    points = points[np.abs(points[:, None] - measures.eigenvalues(A)).min(axis=1) > 1e-3 * np.abs(points)]
    best = 0.0
    for G in [*whole.response(points), *([] if loop.discrete else [whole.D])]:
        for own, reached in ((G[:nz, :nw], G[:nz, nw:]), (G[:nz, :nw].T, G[nz:, :nw].T)):
            reached = reached[:, reached.any(axis=0)]
            unreached = np.linalg.qr(reached, "complete")[0][:, reached.shape[1] :]
            if unreached.size:
                best = max(best, float(np.linalg.norm(unreached.conj().T @ own, 2)))
    return best


def full_order_bound(loop: Loop, guess: float) -> float:
    """Return the least H-infinity norm over controllers of any order, by Gahinet and Apkarian's inequalities."""
    if loop.n > _MOST_STATES or not guess > 0:
        return 0.0
    A, B1, B, C1, C, D11, D12, D21 = _blocks(loop)
    root, n = np.sqrt(guess), loop.n
    B1, C1, D11, D12, D21 = B1 / root, C1 / root, D11 / guess, D12 / root, D21 / root
    R, S, gamma = cp.Variable((n, n), symmetric=True), cp.Variable((n, n), symmetric=True), cp.Variable()
    constraints = [cp.bmat([[R, np.eye(n)], [np.eye(n), S]]) >> 0]
    for X, a, b, c, d, kernel in (
        (S, A, B1, C1, D11, np.hstack([C, D21])),
        (R, A.T, C1.T, B1.T, D11.T, np.vstack([B, D12]).T),
    ):
        N = linalg.null_space(kernel)
        if not N.size:
            continue
        step, out, state, w = np.hstack([a, b]) @ N, np.hstack([c, d]) @ N, N[:n], N[n:]
        change = (
            step.T @ (X @ step) - state.T @ (X @ state) if loop.discrete else step.T @ X @ state + state.T @ X @ step
        )
        constraints.append(cp.bmat([[change - gamma * (w.T @ w), out.T], [out, -gamma * np.eye(len(out))]]) << 0)
    result = Problem(cp.Minimize(gamma), [*constraints, gamma >= 0]).solve(max_iters=1)
    # The optimum often lies where R or S is infinite, which a solver only approaches; allow for that.
    return guess * max(result.bound - 1e-4, 0.0) if result.bound is not None else 0.0
