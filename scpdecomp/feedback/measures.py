"""Norms and stability measures of one system, with their gradients with respect to ``[[A, B], [C, D]]``."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from scpdecomp.arrays import Array, largest

# A peak is first sought at this many of the least damped poles.
_RESONANCES = 8
# A thorough search adds a grid of this many frequencies, up to a factor `_GRID_REACH` beyond the poles.
_GRID_POINTS = 60
_GRID_REACH = 100
# The level-set iteration converges quadratically, so this limit only guards against rounding.
_MOST_LEVELS = 50
# It has converged when a level is less than this multiple of the last.
_LEAST_RISE = 1 + 1e-10
# Crossings are sought at this multiple of the highest gain so far.
_NEXT_LEVEL = 1 + 1e-9
# Just above the gain at infinity the Hamiltonian matrix is nearly singular, so there they are sought further off.
_NEXT_LEVEL_AT_INFINITY = 1 + 1e-7
# An eigenvalue may be imaginary but for rounding if its real part is within these shares of itself and of the matrix.
_AXIS_SHARE_OF_EIGENVALUE = 1e-2
_AXIS_SHARE_OF_MATRIX = 1e-9
# A thorough search locates the top of a peak to this share of its width.
_PEAK_ACCURACY = 1e-7
# Newton's method for a pseudo-abscissa has this relative accuracy, and enough steps to reach it by bisection.
_SHIFT_ACCURACY = 1e-10
_MOST_SHIFTS = 60


class System(NamedTuple):
    """A linear system in state space."""

    A: Array
    B: Array
    C: Array
    D: Array
    discrete: bool

    @classmethod
    def split(cls, M: Array, n: int, discrete: bool) -> "System":
        """Return the system with n states for which M is ``[[A, B], [C, D]]``."""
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
        """Return the transfer matrix at each complex point, solving for the inputs or the outputs if they are fewer."""
        pencils = points[:, None, None] * np.eye(len(self.A)) - self.A
        if len(self.C) < self.B.shape[1]:
            return np.linalg.solve(pencils.swapaxes(1, 2), self.C.T[None]).swapaxes(1, 2) @ self.B + self.D
        return self.C @ np.linalg.solve(pencils, self.B[None]) + self.D

    def gains(self, frequencies: Array) -> Array:
        """Return the largest singular value of a continuous-time system at each frequency."""
        return np.linalg.svd(self.response(1j * frequencies), compute_uv=False)[:, 0]


def eigenvalues(A: Array) -> Array:
    """Return a matrix's eigenvalues. LAPACK is called directly, since NumPy's checks show on small matrices."""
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
    k = int(values.argmax())
    u = left[:, k]
    v = right[:, k]
    if imaginary[k] > 0:
        # Of a conjugate pair, the one above the axis comes first. The next column has its vectors' imaginary parts.
        u = u + 1j * left[:, k + 1]
        v = v + 1j * right[:, k + 1]
    direction = (real[k] - 1j * imaginary[k]) / values[k] if system.discrete and values[k] else 1.0
    return float(values[k]), (np.outer(u.conj(), v) * (direction / (u.conj() @ v))).real


def peak(
    system: System, poles: Array, hints: Array, ceiling: float = np.inf, thorough: bool = False
) -> tuple[float, float]:
    """Return a stable system's H-infinity norm, and the frequency where `continuous()` reaches it.

    This is the level-set iteration of Boyd and Balakrishnan, and of Bruinsma and Steinbuch, started from the
    resonances and the frequencies in `hints`. It returns early with any value above `ceiling`.
    A `thorough` search takes precautions against rounding that are too slow for the inner loop of a design.
    """
    if system.discrete:
        system = system.continuous()
        poles = (poles - 1) / (poles + 1)
    poles = poles[poles.imag >= 0]
    frequencies = _first_frequencies(poles, hints, thorough)
    value = float(np.linalg.svd(system.D, compute_uv=False)[0]) if system.D.any() else 0.0
    frequency = np.inf
    for iteration in range(_MOST_LEVELS):
        gains = system.gains(frequencies)
        k = gains.argmax()
        has_converged = iteration > 0 and not gains[k] > value * _LEAST_RISE
        if gains[k] > value:
            value = float(gains[k])
            frequency = float(frequencies[k])
        if has_converged or value > ceiling or value == 0:
            break
        level = value * (_NEXT_LEVEL_AT_INFINITY if frequency == np.inf else _NEXT_LEVEL)
        crossings = _crossings(system, level, thorough)
        if not len(crossings):
            break
        frequencies = np.concatenate([crossings[:1] / 2, np.sqrt(crossings[1:] * crossings[:-1])])
        if frequency == np.inf:
            frequencies = np.append(frequencies, 2 * crossings[-1])
    if thorough and 0 < frequency < np.inf:
        return _polished(system, poles, value, frequency)
    return value, frequency


def _first_frequencies(poles: Array, hints: Array, thorough: bool) -> Array:
    moduli = np.abs(poles)
    damping = -poles.real / moduli
    parts = [np.zeros(1), hints[np.isfinite(hints)], moduli[np.argsort(damping)[:_RESONANCES]]]
    if thorough:
        grid = np.geomspace(moduli.min() / _GRID_REACH, moduli.max() * _GRID_REACH, _GRID_POINTS)
        parts += [poles.imag, moduli, grid]
    return np.concatenate(parts)


def _crossings(system: System, level: float, thorough: bool) -> Array:
    """Return frequencies among which are all those where a singular value equals the level.

    Those are the imaginary eigenvalues of a Hamiltonian matrix H. A `thorough` search takes any for imaginary.
    """
    A = system.A
    n = len(A)
    root = np.sqrt(level)
    B = system.B / root
    C = system.C / root
    D = system.D / level
    H = np.empty((2 * n, 2 * n))
    if D.any():
        solved = np.linalg.solve(np.eye(D.shape[1]) - D.T @ D, np.hstack([D.T @ C, B.T]))
        H[:n, :n] = A + B @ solved[:, :n]
        H[:n, n:] = B @ solved[:, n:]
        H[n:, :n] = -C.T @ (C + D @ solved[:, :n])
    else:
        H[:n, :n] = A
        H[:n, n:] = B @ B.T
        H[n:, :n] = -C.T @ C
    H[n:, n:] = -H[:n, :n].T
    roots = eigenvalues(H)
    rounding = np.inf if thorough else _AXIS_SHARE_OF_EIGENVALUE * np.abs(roots) + _AXIS_SHARE_OF_MATRIX * largest(H)
    return np.sort(roots.imag[(np.abs(roots.real) <= rounding) & (roots.imag > 0)])


def _polished(system: System, poles: Array, value: float, frequency: float) -> tuple[float, float]:
    """Climb to the very top of a narrow peak, which rounding in the Hamiltonian's eigenvalues can hide."""
    width = min(frequency, float(np.abs(1j * frequency - poles).min()))

    def negative_gain(offset: float) -> float:
        return -system.gains(np.array([frequency + offset * width]))[0]

    found = optimize.minimize_scalar(negative_gain, bounds=(-1, 1), options={"xatol": _PEAK_ACCURACY})
    if -found.fun > value:
        return float(-found.fun), frequency + float(found.x) * width
    return value, frequency


def peak_gradient(system: System, frequency: float) -> Array:
    """Return the gradient of the largest singular value at a frequency that `peak` returned."""
    A, B, C, D, discrete = system
    if frequency == np.inf and not discrete:
        resolvent = np.zeros_like(A)
    else:
        point = np.exp(2j * np.arctan(frequency)) if discrete else 1j * frequency
        resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
    left = C @ resolvent
    right = resolvent @ B
    U, _, V = np.linalg.svd(left @ B + D, full_matrices=False)
    u = U[:, 0].conj()
    v = V[0].conj()
    return np.outer(np.concatenate([u @ left, u]), np.concatenate([right @ v, v])).real


def gramians(system: System, regularization: float = 0.0) -> tuple[Array, Array]:
    """Return a stable system's controllability and observability Gramians.

    `regularization` is a multiple of the identity to add to BB' and C'C.
    """
    A, B, C, _, _ = system.continuous()
    T, U = linalg.schur(A, check_finite=False)

    def solve(factor: Array, first: str, second: str) -> Array:
        """Solve a Lyapunov equation in the Schur basis. The letters are LAPACK's, for which T is transposed."""
        right_side = -factor @ factor.T - regularization * np.eye(len(A))
        X, scale, _ = lapack.dtrsyl(T, T, right_side, trana=first, tranb=second)
        X = U @ X @ U.T / scale
        return (X + X.T) / 2

    return solve(U.T @ B, "N", "T"), solve(U.T @ C.T, "T", "N")


def h2(system: System) -> tuple[float, Array]:
    """Return a stable system's H2 norm and its gradient. In continuous time, D is taken to be zero."""
    A, B, C, D, discrete = system
    n = len(A)
    Q, P = gramians(system)
    PB = P @ B
    direct = np.sum(D * D) if discrete else 0.0
    value = np.sqrt(max(np.sum(B * PB) + direct, 0.0))
    gradient = np.empty((n + len(C), n + B.shape[1]))
    gradient[:n, :n] = (P @ A if discrete else P) @ Q
    gradient[:n, n:] = PB
    gradient[n:, :n] = C @ Q
    gradient[n:, n:] = D if discrete else 0.0
    return float(value), gradient / (value or 1.0)


def pseudo_abscissa(system: System, epsilon: float, thorough: bool = False) -> tuple[float, Array]:
    """Return the largest abscissa of ``A + B E C`` over complex E of norm `epsilon`, and its gradient in A.

    It is the shift at which the system's H-infinity norm falls to ``1 / epsilon``, found by Newton's method within
    a bracket. B and C must be each other's inverses, so that the answer is at least `epsilon` above the abscissa.
    """
    n = len(system.A)
    poles = eigenvalues(system.A)
    hints = np.zeros(0)
    low = float(growth(poles, system.discrete).max()) + epsilon
    high = np.inf
    level = low
    for _ in range(_MOST_SHIFTS):
        shifted = system.shifted(level)
        shifted_poles = poles / level if system.discrete else poles - level
        norm, frequency = peak(shifted, shifted_poles, hints, thorough=thorough)
        hints = np.array([frequency])
        gradient = peak_gradient(shifted, frequency)
        if system.discrete:
            slope = np.sum(gradient[:n] * np.hstack([shifted.A, shifted.B]))
        else:
            slope = np.trace(gradient[:n, :n])
        step = (epsilon - 1 / norm) * norm**2 / slope * (level if system.discrete else 1.0)
        if norm * epsilon > 1:
            low = level
        else:
            high = level
        if min(abs(step), high - low) <= _SHIFT_ACCURACY * max(abs(level), epsilon):
            break
        if low < level + step < high:
            level = level + step
        elif high < np.inf:
            level = (low + high) / 2
        else:
            level = low + epsilon
    return level, gradient[:n, :n] / slope
