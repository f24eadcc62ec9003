"""A plant with a controller of some order, as a static gain on an augmented plant."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.plant import Plant


class Loop(NamedTuple):
    """A loop that a gain K closes to ``[[A, B], [C, D]] = M + L G R``, where ``G = (I - K D22)^-1 K``.

    It has n states, which are ``inverse @ x`` for the states x of the plant and the controller. T is the way back.
    A D22 of zero is None.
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
        """Return the G of a gain K."""
        return K if self.D22 is None else np.linalg.solve(np.eye(len(K)) - K @ self.D22, K)

    def gain_for(self, G: Array) -> Array:
        """Return the gain K that has this G."""
        return G if self.D22 is None else np.linalg.solve(np.eye(len(G)) + G @ self.D22, G)

    def close(self, K: Array) -> System:
        """Return the closed loop from w to z."""
        return System.split(self.M + self.L @ self.effective(K) @ self.R, self.n, self.discrete)

    def pull_back(self, K: Array, gradient: Array) -> Array:
        """Turn a gradient with respect to the closed loop, or to its A alone, into one with respect to K."""
        rows, columns = gradient.shape
        in_G = self.L[:rows].T @ gradient @ self.R[:, :columns].T
        if self.D22 is None:
            return in_G
        G = self.effective(K)
        return (np.eye(len(G)) + G @ self.D22).T @ in_G @ (np.eye(G.shape[1]) + self.D22 @ G).T

    def transform(self, T: Array, inverse: Array) -> "Loop":
        """Return the loop in the state ``inverse @ x``."""
        left = linalg.block_diag(inverse, np.eye(len(self.M) - self.n))
        right = linalg.block_diag(T, np.eye(self.M.shape[1] - self.n))
        return self._replace(
            M=left @ self.M @ right, L=left @ self.L, R=self.R @ right, T=self.T @ T, inverse=inverse @ self.inverse
        )

    def resolvent(self) -> "Loop":
        """Return the loop whose w and z are where a perturbation of A, in the user's states, comes in and goes out."""
        n = self.n
        return self._replace(
            M=np.block([[self.M[:n, :n], self.inverse], [self.T, np.zeros((n, n))]]),
            L=np.pad(self.L[:n], ((0, n), (0, 0))),
            R=np.pad(self.R[:, :n], ((0, 0), (0, n))),
        )


def augment(plant: Plant, order: int) -> Loop:
    """Return the loop with states ``[x, xk]``, whose gain ``[[Ak, Bk], [Ck, Dk]]`` maps ``[xk, y]`` to ``[dxk, u]``."""
    k = order
    nx = plant.nx
    n = nx + k

    M = np.zeros((n + plant.nz, n + plant.nw))
    M[:nx, :nx] = plant.A
    M[:nx, n:] = plant.B1
    M[n:, :nx] = plant.C1
    M[n:, n:] = plant.D11

    L = np.zeros((n + plant.nz, k + plant.nu))
    L[:nx, k:] = plant.B
    L[nx:n, :k] = np.eye(k)
    L[n:, k:] = plant.D12

    R = np.zeros((k + plant.ny, n + plant.nw))
    R[k:, :nx] = plant.C
    R[:k, nx:n] = np.eye(k)
    R[k:, n:] = plant.D21

    D22 = np.pad(plant.D22, ((k, 0), (k, 0))) if plant.D22.any() else None
    return Loop(M=M, L=L, R=R, D22=D22, n=n, discrete=plant.discrete, T=np.eye(n), inverse=np.eye(n))
