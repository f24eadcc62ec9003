"""Lyapunov matrices that prove a closed loop's measure, checked by their eigenvalues."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback import balancing, measures
from scpdecomp.feedback.measures import System

# How far above the computed value a proof is attempted, in turn. An ill-conditioned loop needs a wider gap.
_GAPS = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
# The margins by which a matrix is made to meet its inequality, in turn. One too large for the gap has no solution.
_MARGINS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)
# The rounding error of an eigenvalue, as a share of the terms that its matrix was summed from.
_ROUNDING = 4 * np.finfo(float).eps


@dataclass(frozen=True)
class Certificate:
    """A proof that each closed loop's measure is below `bound`. docs/feedback.md lists the inequalities.

    Attributes
    ----------
    kind : str
        ``"hinf"``, ``"h2"``, ``"abscissa"`` or ``"pseudo-abscissa"``.
    bound : float
        What the matrices prove.
    matrices : list of ndarray
        One positive definite matrix for each plant, in the closed loop's states: the plant's, then the controller's.
    hinf : Certificate or None
        In a mixed design, the proof for the H-infinity norm.
    """

    kind: str
    bound: float
    matrices: list[Array]
    hinf: "Certificate | None" = None

    @property
    def P(self) -> Array:
        """The first plant's matrix."""
        return self.matrices[0]


def certify(kind: str, systems: list[System], value: float, unit: float, epsilon: float = 0.0) -> Certificate | None:
    """Prove the tightest bound that rounding allows, starting just above the value. `unit` scales the gap."""
    for gap in _GAPS:
        bound = value + gap * unit
        matrices = []
        for system in systems:
            P = _prove(kind, system, bound, epsilon)
            if P is None:
                break
            matrices.append(P)
        if len(matrices) == len(systems):
            return Certificate(kind, bound, matrices)
    return None


def bounded_real_matrix(system: System, gamma: float, margin: float) -> Array:
    """Return the least P that meets the bounded real lemma with a margin relative to the output's weight."""
    A, B, C, D, _ = system.continuous()
    B = B / np.sqrt(gamma)
    C = C / np.sqrt(gamma)
    D = D / gamma
    Q = C.T @ C + margin * (np.mean(C * C) or 1.0) * np.eye(len(A))
    P = linalg.solve_continuous_are(A, B, Q, D.T @ D - np.eye(B.shape[1]), s=C.T @ D)
    return (P + P.T) / 2


def observability_matrix(system: System, margin: float) -> Array:
    """Return the observability Gramian, with a margin relative to the output's weight."""
    output_weight = np.mean(system.C**2) if system.C.any() else 1.0
    _, P = measures.gramians(system, margin * output_weight)
    return P


def _prove(kind: str, system: System, bound: float, epsilon: float) -> Array | None:
    """Return a matrix that proves a system's measure to be below the bound, or None if none is found."""
    if kind == "hinf":
        return _prove_hinf(system, bound)
    if kind == "h2":
        return _prove_h2(system, bound)
    if kind == "abscissa":
        return _prove_stability(system.shifted(bound))
    return _prove_hinf(system.shifted(bound), 1 / epsilon)


def _prove_hinf(system: System, gamma: float) -> Array | None:
    def solve(scaled: System, margin: float) -> Array:
        return bounded_real_matrix(scaled, gamma, margin)

    for P in _trial_matrices(system, solve, _MARGINS):
        if _dissipates(system, P, z_weight=1 / gamma, w_weight=gamma):
            return P
    return None


def _prove_h2(system: System, bound: float) -> Array | None:
    direct = np.sum(system.D**2) if system.discrete else 0.0
    for P in _trial_matrices(system, observability_matrix, _MARGINS):
        energy = np.sum(system.B * (P @ system.B)) + direct
        if energy <= bound**2 and _dissipates(_without_input(system), P, z_weight=1.0, w_weight=0.0):
            return P
    return None


def _prove_stability(system: System) -> Array | None:
    # Without an output, the margin only scales P, so one is enough.
    system = system._replace(C=system.C[:0], D=system.D[:0])
    for P in _trial_matrices(system, observability_matrix, margins=(1.0,)):
        if _dissipates(_without_input(system), P, z_weight=0.0, w_weight=0.0):
            return P
    return None


def _without_input(system: System) -> System:
    return system._replace(B=system.B[:, :0], D=system.D[:, :0])


def _trial_matrices(
    system: System, solve: Callable[[System, float], Array], margins: tuple[float, ...]
) -> Iterator[Array]:
    """Solve for each margin in well-scaled states, and yield the matrix in the user's states, where it is checked."""
    T, inverse = balancing.coordinates(system)
    scaled = balancing.transform(system, T, inverse)
    for margin in margins:
        try:
            P = inverse.T @ solve(scaled, margin) @ inverse
        except (np.linalg.LinAlgError, ValueError):
            continue
        yield (P + P.T) / 2


def _dissipates(system: System, P: Array, z_weight: float, w_weight: float) -> bool:
    """Whether P is positive definite, and x'Px falls faster than ``z_weight * |z|^2 - w_weight * |w|^2``."""
    if not _is_definite(P, np.abs(P)):
        return False
    # These matrices take [x, w] to the signals that they are named for.
    A, B, C, D, discrete = system
    x = np.eye(len(A), len(A) + B.shape[1])
    dx = np.hstack([A, B])
    z = np.hstack([C, D])
    supply = w_weight * (np.eye(x.shape[1]) - x.T @ x)

    def quadratic_form(dx: Array, z: Array, P: Array, sign: float) -> Array:
        change = dx.T @ P @ dx + sign * x.T @ P @ x if discrete else dx.T @ P @ x + x.T @ P @ dx
        return change + z_weight * z.T @ z + sign * supply

    # With every term made positive, the same sum bounds the rounding in it.
    terms = quadratic_form(abs(dx), abs(z), abs(P), sign=1.0)
    return _is_definite(-quadratic_form(dx, z, P, sign=-1.0), terms)


def _is_definite(M: Array, terms: Array) -> bool:
    """Whether M is positive definite by more than the rounding in terms of the given sizes."""
    if not (np.isfinite(M).all() and (M.diagonal() > 0).all()):
        return False
    scale = np.outer(M.diagonal(), M.diagonal()) ** -0.5
    smallest = np.linalg.eigvalsh((M + M.T) / 2 * scale)[0]
    return bool(smallest > _ROUNDING * np.linalg.norm(terms * scale, 2))
