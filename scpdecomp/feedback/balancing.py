"""Units and state coordinates in which a plant is well scaled, whichever it was given in."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback.measures import System, eigenvalues, growth
from scpdecomp.feedback.plant import Plant

# A general change of coordinates adds rounding, so it must shrink the matrices by this factor to be used.
_WORTHWHILE = 5.0
# The most sweeps of a balancing or an equilibration. Neither needs to converge closely.
_SWEEPS = 20
# Poles at rest come out as noise, which is as large as a root of the precision if they are repeated.
# A pole counts as at rest below this share of the fastest, or below `_SLOWEST_POLE`.
_RESTING_SHARE = 1e-4
_SLOWEST_POLE = 1e-6
# The number of frequencies that stand for a plant's dynamics.
_FREQUENCIES = 5
# The outer ones lie this factor beyond the poles, since feedback moves those.
_FREQUENCY_REACH = 3.0
# A response is taken in this direction from the least stable pole, which keeps it away from any resonance.
_OFF_AXIS = 0.5 + 0.85j


def transform(system: System, T: Array, inverse: Array) -> System:
    """Return the system in the state ``inverse @ x``."""
    return system._replace(A=inverse @ system.A @ T, B=inverse @ system.B, C=system.C @ T)


def balanced(system: System) -> System:
    """Return the system in the state that `coordinates` finds."""
    return transform(system, *coordinates(system))


def coordinates(system: System) -> tuple[Array, Array]:
    """Return a change of state, and its inverse, that makes A, B and C small."""
    scale = _diagonal_scale(system)
    diagonal = np.diag(scale), np.diag(1 / scale)
    T, inverse = diagonal
    current = transform(system, T, inverse)
    diagonal_size = _size(current)
    for _ in range(_SWEEPS):
        # The size's gradient among changes of state is this matrix, and is diagonal in its eigenvectors.
        A, B, C, _, _ = current
        Q = np.linalg.eigh(A @ A.T + B @ B.T - A.T @ A - C.T @ C)[1]
        scale = _diagonal_scale(transform(current, Q, Q.T))
        if (scale == 1).all():
            break
        T = T @ Q * scale
        inverse = (Q / scale).T @ inverse
        current = transform(system, T, inverse)
    if _size(current) * _WORTHWHILE < diagonal_size:
        return T, inverse
    return diagonal


def _size(system: System) -> float:
    return float(np.sqrt(sum(np.sum(M * M) for M in (system.A, system.B, system.C))))


def _diagonal_scale(system: System) -> Array:
    """Return the powers of two that balance the rows of ``[A, B]`` against the columns of ``[A; C]``."""
    n = len(system.A)
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, :n] = system.A
    bordered[:n, n] = np.linalg.norm(system.B, axis=1)
    bordered[n, :n] = np.linalg.norm(system.C, axis=0)
    np.fill_diagonal(bordered, 0)
    _, (scale, _) = linalg.matrix_balance(bordered, permute=False, separate=True)
    return scale[:n] / scale[n]


def frequencies(plants: Sequence[Plant]) -> Array:
    """Return a few frequencies that span the plants' dynamics, in rising order."""
    poles = np.concatenate([eigenvalues(plant.A) for plant in plants])
    speeds = np.abs(poles - float(plants[0].discrete))
    speeds = speeds[speeds > max(_RESTING_SHARE * speeds.max(), _SLOWEST_POLE)]
    if not len(speeds):
        speeds = np.ones(1)
    quantiles = np.exp(np.quantile(np.log(speeds), np.linspace(0, 1, _FREQUENCIES)))
    return quantiles * _FREQUENCY_REACH ** np.linspace(-1, 1, _FREQUENCIES)


def units(plants: Sequence[Plant], speed: float) -> tuple[Array, Array]:
    """Return sizes for u and y in which a gain of one matters at this frequency.

    They come from the transfer function alone, so they follow any change of units and ignore one of state.
    """
    nu = plants[0].nu
    ny = plants[0].ny
    squares = _mean_squared_response(plants, speed)
    # Equilibrate with w and z, which keeps a signal that the loop hardly reaches from being scaled up without end.
    u_to_z = squares[ny, :nu]
    u = np.append(1 / u_to_z if u_to_z.all() else np.ones(nu), 1.0)
    y = np.ones(ny + 1)
    for _ in range(_SWEEPS):
        row_sums = squares @ u
        y[row_sums > 0] = 1 / row_sums[row_sums > 0]
        column_sums = y @ squares
        u[column_sums > 0] = 1 / column_sums[column_sums > 0]
    u = u[:nu]
    y = y[:ny]
    loop_gain = y @ squares[:ny, :nu] @ u / min(nu, ny) or 1.0
    # Only products of the two matter, so centre them on each other.
    shift = np.sqrt(np.exp(np.log(u).mean() - np.log(y).mean()))
    return np.sqrt(u / shift / np.sqrt(loop_gain)), np.sqrt(y * shift / np.sqrt(loop_gain))


def _mean_squared_response(plants: Sequence[Plant], speed: float) -> Array:
    """Return the squared gains from u to y, with a last row for all of z and a last column for all of w."""
    nu = plants[0].nu
    ny = plants[0].ny
    total = np.zeros((ny + 1, nu + 1))
    for plant in plants:
        edge = max(float(growth(eigenvalues(plant.A), plant.discrete).max()), float(plant.discrete))
        B = np.hstack([plant.B, plant.B1])
        C = np.vstack([plant.C, plant.C1])
        D = np.block([[plant.D22, plant.D21], [plant.D12, plant.D11]])
        response = System(plant.A, B, C, D, plant.discrete).response(np.array([edge + speed * _OFF_AXIS]))[0]
        squares = np.abs(response) ** 2 / len(plants)
        squares = np.vstack([squares[:ny], squares[ny:].sum(axis=0)])
        total += np.column_stack([squares[:, :nu], squares[:, nu:].sum(axis=1)])
    return total
