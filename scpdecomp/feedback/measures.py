"""Norms and stability measures of one system, with their gradients with respect to ``[[A, B], [C, D]]``."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from scpdecomp.arrays import Array, largest

# Frequencies are first tried at this many of the least damped poles.
_RESONANCES = 8


class System(NamedTuple):
    A: Array
    B: Array
    C: Array
    D: Array
    discrete: bool

    @classmethod
    def split(cls, M: Array, n: int, discrete: bool) -> "System":
        return cls(M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], discrete)

    def shifted(self, level: float) -> "System":
        """Return the system whose stability boundary is this one's line, or circle, at `level`."""
        if self.discrete:
            return self._replace(A=self.A / level, B=self.B / level)
        return self._replace(A=self.A - level * np.eye(len(self.A)))

    def continuous(self) -> "System":
        """Return a continuous-time system with the same frequency response, along a warped axis."""
        if not self.discrete:
            return self
        identity = np.eye(len(self.A))
        R = np.linalg.inv(self.A + identity)
        root = np.sqrt(2)
        return System(identity - 2 * R, root * R @ self.B, root * self.C @ R, self.D - self.C @ R @ self.B, False)

    def response(self, points: Array) -> Array:
        pencils = points[:, None, None] * np.eye(len(self.A)) - self.A
        if len(self.C) < self.B.shape[1]:
            return np.linalg.solve(pencils.swapaxes(1, 2), self.C.T[None]).swapaxes(1, 2) @ self.B + self.D
        return self.C @ np.linalg.solve(pencils, self.B[None]) + self.D

    def gains(self, frequencies: Array) -> Array:
        """Return the largest singular value of a continuous-time system at each frequency."""
        return np.linalg.svd(self.response(1j * frequencies), compute_uv=False)[:, 0]


def eigenvalues(A: Array) -> Array:
    real, imaginary, _, _, failed = lapack.dgeev(A, compute_vl=False, compute_vr=False)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    return real + 1j * imaginary


def growth(poles: Array, discrete: bool) -> Array:
    """Return each pole's real part, or its modulus in discrete time. Stable ones are below ``float(discrete)``."""
    return np.abs(poles) if discrete else poles.real


def abscissa(system: System) -> tuple[float, Array]:
    """Return the spectral abscissa, or the spectral radius in discrete time, and its gradient in A."""
    real, imaginary, left, right, failed = lapack.dgeev(system.A)
    if failed:
        raise np.linalg.LinAlgError("The eigenvalues did not converge.")
    values = growth(real + 1j * imaginary, system.discrete)
    k = int(values.argmax())  # Of a conjugate pair, the one above the axis comes first.
    u, v = (M[:, k] + 1j * M[:, k + 1] if imaginary[k] > 0 else M[:, k] for M in (left, right))
    direction = (real[k] - 1j * imaginary[k]) / values[k] if system.discrete and values[k] else 1.0
    return float(values[k]), (np.outer(u.conj(), v) * (direction / (u.conj() @ v))).real


def _crossings(system: System, level: float, generous: bool) -> Array:
    """Return frequencies among which are all those where a singular value equals the level."""
    A, B, C, D, _ = system
    n, root = len(A), np.sqrt(level)
    B, C, D = B / root, C / root, D / level
    H = np.empty((2 * n, 2 * n))
    if D.any():
        solved = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
        H[:n, :n], H[:n, n:] = A + B @ solved[:, :n], B @ solved[:, n:]
        H[n:, :n] = -C.T @ (C + D @ solved[:, :n])
    else:
        H[:n, :n], H[:n, n:], H[n:, :n] = A, B @ B.T, -C.T @ C
    H[n:, n:] = -H[:n, :n].T
    roots = eigenvalues(H)
    near_axis = np.abs(roots.real) <= (np.inf if generous else 1e-2 * np.abs(roots) + 1e-9 * largest(H))
    return np.sort(roots.imag[near_axis & (roots.imag > 0)])


def peak(
    system: System, poles: Array, hints: Array, ceiling: float = np.inf, thorough: bool = False
) -> tuple[float, float]:
    """Return a stable system's H-infinity norm, and the frequency where `continuous()` reaches it.

    This is the level-set iteration of Boyd and Balakrishnan, and of Bruinsma and Steinbuch, started from the
    resonances and the `hints`. It returns early with any value above `ceiling`.
    """
    if system.discrete:
        system, poles = system.continuous(), (poles - 1) / (poles + 1)
    poles = poles[poles.imag >= 0]
    sizes = np.abs(poles)
    tried = [np.zeros(1), hints[np.isfinite(hints)], sizes[np.argsort(-poles.real / sizes)[:_RESONANCES]]]
    if thorough:
        tried += [poles.imag, sizes, np.geomspace(sizes.min() / 100, sizes.max() * 100, 60)]
    frequencies = np.concatenate(tried)
    best, where = (float(np.linalg.svd(system.D, compute_uv=False)[0]) if system.D.any() else 0.0), np.inf
    for attempt in range(50):
        gains = system.gains(frequencies)
        k = gains.argmax()
        gained = gains[k] > best * (1 + 1e-10)
        if gains[k] > best:
            best, where = float(gains[k]), float(frequencies[k])
        if (attempt and not gained) or best > ceiling or best == 0:
            break
        # Just above the gain at infinity the Hamiltonian matrix is nearly singular, so keep further off.
        edges = _crossings(system, best * (1 + (1e-7 if where == np.inf else 1e-9)), thorough)
        if not len(edges):
            break
        frequencies = np.concatenate([edges[:1] / 2, np.sqrt(edges[1:] * edges[:-1])])
        if where == np.inf:
            frequencies = np.append(frequencies, 2 * edges[-1])
    if thorough and 0 < where < np.inf:
        # Rounding in the Hamiltonian's eigenvalues can hide the very top of a narrow peak.
        width = min(where, float(np.abs(1j * where - poles).min()))
        found = optimize.minimize_scalar(
            lambda t: -system.gains(np.array([where + t * width]))[0], bounds=(-1, 1), options={"xatol": 1e-7}
        )
        if -found.fun > best:
            best, where = float(-found.fun), where + float(found.x) * width
    return best, where


def peak_gradient(system: System, frequency: float) -> Array:
    """Return the gradient of the largest singular value at a frequency that `peak` returned."""
    A, B, C, D, discrete = system
    if frequency == np.inf and not discrete:
        resolvent = np.zeros_like(A)
    else:
        point = np.exp(2j * np.arctan(frequency)) if discrete else 1j * frequency
        resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
    left, right = C @ resolvent, resolvent @ B
    U, _, V = np.linalg.svd(left @ B + D, full_matrices=False)
    u, v = U[:, 0].conj(), V[0].conj()
    return np.outer(np.concatenate([u @ left, u]), np.concatenate([right @ v, v])).real


def gramians(system: System, floor: float = 0.0) -> tuple[Array, Array]:
    """Return a stable system's controllability and observability Gramians, with `floor` added to each input."""
    A, B, C, _, _ = system.continuous()
    T, U = linalg.schur(A, check_finite=False)
    results = []
    for factor, flags in ((U.T @ B, "NT"), (U.T @ C.T, "TN")):
        X, scale, _ = lapack.dtrsyl(T, T, -factor @ factor.T - floor * np.eye(len(A)), trana=flags[0], tranb=flags[1])
        X = U @ X @ U.T / scale
        results.append((X + X.T) / 2)
    return results[0], results[1]


def h2(system: System) -> tuple[float, Array]:
    """Return a stable system's H2 norm and its gradient. In continuous time, D is taken to be zero."""
    A, B, C, D, discrete = system
    Q, P = gramians(system)
    n, PB, CQ = len(A), P @ B, C @ Q
    value = np.sqrt(max(np.sum(B * PB) + discrete * np.sum(D * D), 0.0))
    gradient = np.empty((n + len(C), n + B.shape[1]))
    gradient[:n, :n], gradient[:n, n:] = (P @ A if discrete else P) @ Q, PB
    gradient[n:, :n], gradient[n:, n:] = CQ, discrete * D
    return float(value), gradient / (value or 1.0)


def pseudo_abscissa(system: System, epsilon: float, thorough: bool = False) -> tuple[float, Array]:
    """Return the largest abscissa of ``A + B E C`` over complex E of norm `epsilon`, and its gradient in A.

    It is the shift at which the system's H-infinity norm falls to ``1 / epsilon``, found by Newton's method.
    B and C must be each other's inverses, so that the answer is at least `epsilon` above the abscissa.
    """
    n, poles, hints = len(system.A), eigenvalues(system.A), np.zeros(0)
    level = low = float(growth(poles, system.discrete).max()) + epsilon
    high = np.inf
    for _ in range(60):
        moved = system.shifted(level)
        value, where = peak(moved, poles / level if system.discrete else poles - level, hints, thorough=thorough)
        gradient, hints = peak_gradient(moved, where), np.array([where])
        slope = np.trace(gradient[:n, :n])
        if system.discrete:
            slope = np.sum(gradient[:n] * np.hstack([moved.A, moved.B]))
        in_A = gradient[:n, :n] / slope
        step = (epsilon - 1 / value) * value**2 / slope * (level if system.discrete else 1.0)
        low, high = (level, high) if value * epsilon > 1 else (low, level)
        if min(abs(step), high - low) <= 1e-10 * max(abs(level), epsilon):
            break
        level = level + step if low < level + step < high else (low + high) / 2 if high < np.inf else low + epsilon
    return level, in_A
