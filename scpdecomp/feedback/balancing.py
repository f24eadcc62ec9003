"""Units and state coordinates in which a plant is well scaled, whichever it was given in."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback.measures import System, eigenvalues, growth
from scpdecomp.feedback.plant import Plant

# A general change of coordinates adds rounding, so it must shrink the matrices by this factor to be used.
_WORTHWHILE = 5.0


def _diagonal(A: Array, B: Array, C: Array) -> Array:
    """Return the powers of two that balance the rows of ``[A, B]`` against the columns of ``[A; C]``."""
    n = len(A)
    bordered = np.zeros((n + 1, n + 1))
    bordered[:n, :n], bordered[:n, n], bordered[n, :n] = A, np.linalg.norm(B, axis=1), np.linalg.norm(C, axis=0)
    np.fill_diagonal(bordered, 0)
    scale = linalg.matrix_balance(bordered, permute=False, separate=True)[1][0]
    return scale[:n] / scale[n]


def transform(system: System, T: Array, inverse: Array) -> System:
    """Return the system in the state ``inverse @ x``."""
    return system._replace(A=inverse @ system.A @ T, B=inverse @ system.B, C=system.C @ T)


def coordinates(system: System, exact: bool = False) -> tuple[Array, Array]:
    """Return a change of state, and its inverse, that makes A, B and C small. With `exact` it adds no rounding."""

    def size(of: System) -> float:
        return float(np.sqrt(sum(np.sum(M * M) for M in of[:3])))

    scale = _diagonal(*system[:3])
    simple = T, inverse = np.diag(scale), np.diag(1 / scale)
    current = transform(system, T, inverse)
    before = size(current)
    for _ in range(0 if exact else 20):
        # The norm's gradient among changes of state is this matrix, and is diagonal in its eigenvectors.
        A, B, C = current[:3]
        Q = np.linalg.eigh(A @ A.T + B @ B.T - A.T @ A - C.T @ C)[1]
        scale = _diagonal(*transform(current, Q, Q.T)[:3])
        if (scale == 1).all():
            break
        T, inverse = T @ Q * scale, (Q / scale).T @ inverse
        current = transform(system, T, inverse)
    return (T, inverse) if size(current) * _WORTHWHILE < before else simple


def balanced(system: System, exact: bool = False) -> System:
    return transform(system, *coordinates(system, exact))


def frequencies(plants: Sequence[Plant]) -> Array:
    """Return five frequencies that span the plants' dynamics, in rising order."""
    poles = np.concatenate([eigenvalues(plant.A) for plant in plants])
    sizes = np.abs(poles - plants[0].discrete)
    # Poles at rest come out as noise, which is as large as a root of the precision if they are repeated.
    sizes = sizes[sizes > max(1e-4 * sizes.max(), 1e-6)]
    sizes = np.exp(np.quantile(np.log(sizes if len(sizes) else np.ones(1)), np.linspace(0, 1, 5)))
    return sizes * 3.0 ** np.linspace(-1, 1, 5)


def units(plants: Sequence[Plant], speed: float) -> tuple[Array, Array]:
    """Return sizes for u and y in which a gain of one matters at this frequency.

    They come from the transfer function alone, so they follow any change of units and ignore one of state.
    """
    nu, ny = plants[0].nu, plants[0].ny
    squares = np.zeros((ny + 1, nu + 1))  # The last row is all of z, and the last column all of w.
    for p in plants:
        edge = max(float(growth(eigenvalues(p.A), p.discrete).max()), float(p.discrete))
        D = np.block([[p.D22, p.D21], [p.D12, p.D11]])
        whole = System(p.A, np.hstack([p.B, p.B1]), np.vstack([p.C, p.C1]), D, p.discrete)
        own = np.abs(whole.response(np.array([edge + speed * (0.5 + 0.85j)]))[0]) ** 2 / len(plants)
        own = np.vstack([own[:ny], own[ny:].sum(axis=0)])
        squares += np.column_stack([own[:, :nu], own[:, nu:].sum(axis=1)])
    # Equilibrate with w and z, which keeps a signal that the loop hardly reaches from being scaled up without end.
    u = np.append(1 / squares[ny, :nu] if squares[ny, :nu].all() else np.ones(nu), 1.0)
    y = np.ones(ny + 1)
    for _ in range(20):
        for own, sums in ((y, lambda: squares @ u), (u, lambda: y @ squares)):
            total = sums()
            own[total > 0] = 1 / total[total > 0]
    u, y = u[:nu], y[:ny]
    loop_gain = y @ squares[:ny, :nu] @ u / min(nu, ny) or 1.0
    # Only products of the two matter, so centre them on each other.
    shift = np.sqrt(np.exp(np.log(u).mean() - np.log(y).mean()))
    return np.sqrt(u / shift / np.sqrt(loop_gain)), np.sqrt(y * shift / np.sqrt(loop_gain))
