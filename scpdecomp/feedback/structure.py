"""The controller as a static gain on an augmented plant, and that gain as a vector of free numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array, dense, largest
from scpdecomp.errors import ModelError
from scpdecomp.feedback import balancing
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.plant import Plant


class Loop(NamedTuple):
    """The closed loop ``[[A, B], [C, D]]`` is ``M + L G R``, with ``G = (I - K D22)^-1 K`` for the gain K.

    It has n states, which are ``inverse @ x`` for the plant's and controller's own states x.
    """

    M: Array
    L: Array
    R: Array
    D22: Array | None
    n: int
    discrete: bool
    T: Array
    inverse: Array

    def effective(self, K: Array) -> Array:
        return K if self.D22 is None else np.linalg.solve(np.eye(len(K)) - K @ self.D22, K)

    def gain_for(self, G: Array) -> Array:
        return G if self.D22 is None else np.linalg.solve(np.eye(len(G)) + G @ self.D22, G)

    def close(self, K: Array) -> System:
        return System.split(self.M + self.L @ self.effective(K) @ self.R, self.n, self.discrete)

    def pull_back(self, K: Array, gradient: Array) -> Array:
        """Turn a gradient with respect to the closed loop, or to its A alone, into one with respect to K."""
        rows, cols = gradient.shape
        result = self.L[:rows].T @ gradient @ self.R[:, :cols].T
        if self.D22 is None:
            return result
        G = self.effective(K)
        return (np.eye(len(G)) + G @ self.D22).T @ result @ (np.eye(G.shape[1]) + self.D22 @ G).T

    def transform(self, T: Array, inverse: Array) -> "Loop":
        left = linalg.block_diag(inverse, np.eye(len(self.M) - self.n))
        right = linalg.block_diag(T, np.eye(self.M.shape[1] - self.n))
        M, L, R = left @ self.M @ right, left @ self.L, self.R @ right
        return self._replace(M=M, L=L, R=R, T=self.T @ T, inverse=inverse @ self.inverse)

    def channel(self, B: Array, C: Array) -> "Loop":
        """Return the loop with another input and output, which the gain does not reach directly."""
        n = self.n
        M = np.block([[self.M[:n, :n], B], [C, np.zeros((len(C), B.shape[1]))]])
        L, R = np.pad(self.L[:n], ((0, len(C)), (0, 0))), np.pad(self.R[:, :n], ((0, 0), (0, B.shape[1])))
        return self._replace(M=M, L=L, R=R)

    def resolvent(self) -> "Loop":
        """Return the loop through which a perturbation of A, in the user's own coordinates, acts."""
        return self.channel(self.inverse, self.T)


def augment(plant: Plant, order: int) -> Loop:
    """The gain ``[[Ak, Bk], [Ck, Dk]]`` maps ``[xk, y]`` to ``[dxk, u]``; the states are ``[x, xk]``."""
    p, k, n = plant, order, plant.nx + order
    M, L, R = np.zeros((n + p.nz, n + p.nw)), np.zeros((n + p.nz, k + p.nu)), np.zeros((k + p.ny, n + p.nw))
    M[: p.nx, : p.nx], M[: p.nx, n:], M[n:, : p.nx], M[n:, n:] = p.A, p.B1, p.C1, p.D11
    L[: p.nx, k:], L[p.nx : n, :k], L[n:, k:] = p.B, np.eye(k), p.D12
    R[k:, : p.nx], R[:k, p.nx : n], R[k:, n:] = p.C, np.eye(k), p.D21
    D22 = np.pad(p.D22, ((k, 0), (k, 0))) if p.D22.any() else None
    return Loop(M, L, R, D22, n, p.discrete, np.eye(n), np.eye(n))


def matrix_option(name: str, value: Any, shape: tuple[int, int], order: int) -> Array:
    try:
        matrix = dense(value)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be a matrix of numbers: {error}") from error
    if matrix.ndim < 2 and min(shape) == 1 and matrix.size == max(shape):
        matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        layout = " for [[Ak, Bk], [Ck, Dk]]" if order else ": one row for each control, one column for each measurement"
        raise ModelError(f"{name} has shape {matrix.shape}, but must have shape {shape}{layout}.")
    if np.isnan(matrix).any():
        raise ModelError(f"{name} has NaN entries.")
    return matrix


class Structure:
    """The scaled gain is ``base + basis @ theta``, and the user's is that times `scale`, entry by entry."""

    def __init__(self, plants: Sequence[Plant], order: int, mask: Any, max_gain: Any) -> None:
        self.order, self.discrete = order, plants[0].discrete
        self.shape = shape = (order + plants[0].nu, order + plants[0].ny)
        self.mask = np.ones(shape, bool) if mask is None else matrix_option("mask", mask, shape, order) != 0
        limit = np.inf if max_gain is None else max_gain
        self.max_gain = matrix_option("max_gain", np.full(shape, limit) if np.ndim(limit) == 0 else limit, shape, order)
        if not (self.max_gain > 0).all():
            raise ModelError("max_gain must be positive. Use mask to hold entries at zero.")
        self.speeds = balancing.frequencies(plants)
        sizes = [balancing.units(plants, speed) for speed in self.speeds]
        sizes = [
            (np.append(np.full(order, 1.0 if self.discrete else speed), u), np.append(np.ones(order), y))
            for speed, (u, y) in zip(self.speeds, sizes)
        ]
        self._u, self._y = (np.exp(np.mean([np.log(pair[k]) for pair in sizes], axis=0)) for k in (0, 1))
        self.scale = np.outer(self._u, self._y)
        # The size of a scaled gain that acts at each of the frequencies.
        self.bands = [np.minimum(np.outer(u, y), self.max_gain) / self.scale for u, y in sizes]
        self.limit = self.max_gain / self.scale
        self.base, self.basis = np.zeros(self.mask.size), np.eye(self.mask.size)[:, self.mask.ravel()]

    def loop(self, plant: Plant) -> Loop:
        """Return the plant's loop for the scaled gain, in balanced coordinates."""
        loop = augment(plant, self.order)
        D22 = None if loop.D22 is None else self._y[:, None] * loop.D22 * self._u
        loop = loop._replace(L=loop.L * self._u, R=self._y[:, None] * loop.R, D22=D22)
        A, B1, C1, D, _ = System.split(loop.M, loop.n, loop.discrete)
        B, C = np.hstack([B1, loop.L[: loop.n]]), np.vstack([C1, loop.R[:, : loop.n]])
        return loop.transform(*balancing.coordinates(System(A, B, C, D, loop.discrete)))

    def forbid_feedthrough(self, loops: Sequence[Loop]) -> None:
        """Keep only the gains with ``D11 + D12 F D21 = 0``, without which the H2 norm is infinite."""
        rows = np.vstack([np.kron(loop.L[loop.n :], loop.R[:, loop.n :].T) for loop in loops])
        target = -np.concatenate([loop.M[loop.n :, loop.n :].ravel() for loop in loops])
        if not (rows.any() or target.any()):
            return
        if target.any() and rows.any() and any(loop.D22 is not None for loop in loops):
            raise ModelError("The H2 norm is infinite unless the gain cancels D11, which needs D22 to be zero here.")
        reduced = rows @ self.basis
        solution = np.linalg.lstsq(reduced, target)[0]
        if largest(reduced @ solution - target) > 1e-10 * largest(target):
            raise ModelError(
                "The H2 norm is infinite for every controller, because none makes the feedthrough "
                "D11 + D12 F D21 zero. Set D11 to zero, or use minimize_hinf."
            )
        touched = reduced.any(axis=0)
        free = self.basis[:, touched] @ linalg.null_space(reduced[:, touched]) if touched.any() else self.basis[:, :0]
        self.base = self.basis @ solution
        self.basis = np.hstack([self.basis[:, ~touched], np.where(np.abs(free) > 1e-14, free, 0.0)])

    def gain(self, theta: Array) -> Array:
        return (self.base + self.basis @ theta).reshape(self.shape)

    def theta(self, K: Array) -> Array:
        return self.basis.T @ (self.clip(K).ravel() - self.base)

    def clip(self, K: Array) -> Array:
        return np.minimum(np.maximum(K, -self.limit), self.limit)

    def unscale(self, K: Array) -> Array:
        return np.clip(K * self.scale, -self.max_gain, self.max_gain) + 0.0
