"""Lyapunov matrices that prove a closed loop's measure, checked by their eigenvalues."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback import balancing, measures
from scpdecomp.feedback.measures import System

# How far above the computed value a proof is attempted, in turn, and the margins tried for each.
_GAPS = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
_MARGINS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12)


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


def is_definite(M: Array, terms: Array) -> bool:
    """Whether M is positive definite by more than the rounding in terms of the given sizes."""
    if not (np.isfinite(M).all() and (M.diagonal() > 0).all()):
        return False
    scale = np.outer(M.diagonal(), M.diagonal()) ** -0.5
    return bool(
        np.linalg.eigvalsh((M + M.T) / 2 * scale)[0] > 4 * np.finfo(float).eps * np.linalg.norm(terms * scale, 2)
    )


def _dissipates(system: System, P: Array, outputs: float, inputs: float | None) -> bool:
    """Check that x'Px falls faster than ``outputs * |z|^2 - inputs * |w|^2``; without `inputs`, for w = 0."""
    A, B, C, D, discrete = system
    if inputs is None:
        B, D, inputs = B[:, :0], D[:, :0], 0.0
    step, out, state = np.hstack([A, B]), np.hstack([C, D]), np.eye(len(A), len(A) + B.shape[1])
    supply = inputs * (np.eye(state.shape[1]) - state.T @ state)

    def gain(step: Array, out: Array, P: Array, sign: float) -> Array:
        change = step.T @ P @ step + sign * state.T @ P @ state if discrete else step.T @ P @ state + state.T @ P @ step
        return change + outputs * out.T @ out + sign * supply

    return is_definite(P, np.abs(P)) and is_definite(-gain(step, out, P, -1), gain(abs(step), abs(out), abs(P), 1.0))


def bounded_real_matrix(system: System, gamma: float, margin: float) -> Array:
    """Return the least P that meets the bounded real lemma with a margin relative to the output's weight."""
    A, B, C, D, _ = system.continuous()
    B, C, D = B / np.sqrt(gamma), C / np.sqrt(gamma), D / gamma
    Q = C.T @ C + margin * (np.mean(C * C) or 1.0) * np.eye(len(A))
    P = linalg.solve_continuous_are(A, B, Q, D.T @ D - np.eye(B.shape[1]), s=C.T @ D)
    return (P + P.T) / 2


def observability_matrix(system: System, margin: float) -> Array:
    return measures.gramians(system, margin * (np.mean(system.C**2) if system.C.any() else 1.0))[1]


def _prove(
    system: System, matrix: Callable[[System, float], Array], holds: Callable[[Array], bool], margins: tuple[float, ...]
) -> Array | None:
    """Solve in well-scaled coordinates, but check the matrix that the user gets."""
    T, inverse = balancing.coordinates(system)
    scaled = balancing.transform(system, T, inverse)
    for margin in margins:
        try:
            P = inverse.T @ matrix(scaled, margin) @ inverse
        except (np.linalg.LinAlgError, ValueError):
            continue
        if holds(P := (P + P.T) / 2):
            return P
    return None


def _prove_hinf(system: System, gamma: float) -> Array | None:
    def holds(P: Array) -> bool:
        return _dissipates(system, P, 1 / gamma, gamma)

    return _prove(system, lambda scaled, margin: bounded_real_matrix(scaled, gamma, margin), holds, _MARGINS)


def _prove_h2(system: System, bound: float) -> Array | None:
    def holds(P: Array) -> bool:
        energy = np.sum(system.B * (P @ system.B)) + system.discrete * np.sum(system.D**2)
        return bool(energy <= bound**2) and _dissipates(system, P, 1.0, None)

    return _prove(system, observability_matrix, holds, _MARGINS)


def _prove_decay(system: System, level: float) -> Array | None:
    silent = system.shifted(level)._replace(C=system.C[:0], D=system.D[:0])
    return _prove(silent, observability_matrix, lambda P: _dissipates(silent, P, 0.0, None), (1.0,))


def certify(kind: str, systems: list[System], value: float, unit: float, epsilon: float = 0.0) -> Certificate | None:
    """Prove the tightest bound that rounding allows, starting just above the value. `unit` scales the gap."""
    provers: dict[str, Callable[[System, float], Array | None]] = {
        "hinf": _prove_hinf,
        "h2": _prove_h2,
        "abscissa": _prove_decay,
        "pseudo-abscissa": lambda system, level: _prove_hinf(system.shifted(level), 1 / epsilon),
    }
    for gap in _GAPS:
        bound, matrices = value + gap * unit, []
        for system in systems:
            P = provers[kind](system, bound)
            if P is None:
                break
            matrices.append(P)
        else:
            return Certificate(kind, bound, matrices)
    return None
