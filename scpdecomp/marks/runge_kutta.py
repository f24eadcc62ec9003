"""The classical Runge-Kutta method on NumPy dynamics, with the exact derivatives of its own steps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, offsets
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import RowFunction, differences, name_of, returned

_NODES, _WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RungeKutta(RowFunction):
    """Each row holds the dynamics' arguments, the state first, and then the interval's length."""

    def __init__(
        self,
        dynamics: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        sizes: Sequence[int],
        varying: Array,
        steps: int,
        vectorized: bool,
    ) -> None:
        self._dynamics, self._jacobian, self._steps, self._vectorized = dynamics, jacobian, steps, vectorized
        self._unchecked = vectorized
        starts = offsets(sizes)
        self._spans = [slice(begin, end) for begin, end in zip(starts, starts[1:])]
        self.name, self.outputs, self.varying = name_of(dynamics), sizes[0], varying
        self.pattern = self.dense_pattern()

    def _at_once(self, W: Array) -> Array:
        slopes = self._dynamics(*(W[:, span].T.copy() for span in self._spans))
        return returned(self.name, slopes, (self.outputs, len(W))).T

    def _check_vectorized(self, W: Array) -> None:
        """A sum or a norm without an axis mixes the intervals, which goes unseen where they are all zero."""
        self._unchecked, near = False, W + 1e-2 * (1 + np.abs(W)) * np.random.default_rng(0).random(W.shape)
        try:
            together, alone = self._at_once(near)[0], self._at_once(near[:1])[0]
        except Exception:  # The point may be outside their domain.
            return
        if (np.abs(together - alone) > 1e-8 * (np.abs(alone).max() + 1e-8)).any():
            self._unchecked = True
            raise ModelError(f"With vectorized=True, {self.name} must treat each column on its own, but it mixes them.")

    def _slope(self, W: Array) -> Array:
        if self._vectorized:
            slopes = self._at_once(W)
            if self._unchecked and np.isfinite(slopes).all():
                self._check_vectorized(W)
            return slopes
        rows = [self._dynamics(*(row[span] for span in self._spans)) for row in W.copy()]
        returned(self.name, rows[0], (self.outputs,))
        return np.array(rows, float).reshape(len(W), self.outputs)

    def _sensitivity(self, W: Array) -> Array:
        """Return the Jacobian of the dynamics for each row."""
        result, needed = np.zeros((len(W), self.outputs, W.shape[1])), self.varying[:-1].copy()
        needed[: self.outputs] = True
        if self._jacobian is None:
            result[:, :, needed] = differences(self._slope, W, np.flatnonzero(needed), self.sizes)
            return result
        spans = [span for span in self._spans if needed[span.start :].any()]
        for row, matrix in zip(W.copy(), result):
            parts = self._jacobian(*(row[span] for span in self._spans))
            if not isinstance(parts, list | tuple) or len(parts) < len(spans):
                raise ModelError(f"The jacobian of {self.name} must return one matrix for each argument.")
            for part, span in zip(parts, spans):
                matrix[:, span] = returned(f"The jacobian of {self.name}", part, matrix[:, span].shape)
        return result

    def _simulate(self, Z: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the end states, and each stage's arguments and slope."""
        n, h, stages = self.outputs, Z[:, -1:] / self._steps, []
        x = Z[:, :n]
        for _ in range(self._steps):
            slope = total = np.zeros_like(x)
            for node, weight in zip(_NODES, _WEIGHTS):
                W = np.hstack([x + node * h * slope, Z[:, n:-1]])
                slope = self._slope(W)
                total = total + weight * slope
                stages.append((W, slope))
            x = x + h * total
        return x, stages

    def _sweep_back(self, Z: Array, seeds: Array) -> Array:
        """Return the gradient of the end state for each seed; both are indexed by row, seed and entry."""
        n, h, stages = self.outputs, Z[:, -1, None, None] / self._steps, self._simulate(Z)[1]
        result = np.zeros((*seeds.shape[:2], Z.shape[1]))
        for _ in range(self._steps):
            after, later = seeds, np.zeros_like(seeds)
            for node, weight in zip(_NODES[::-1], _WEIGHTS[::-1]):
                W, slope = stages.pop()
                on_slope = weight * after + later
                result[:, :, -1] += np.einsum("rsn,rn->rs", on_slope, slope) / self._steps
                on_arguments = h * on_slope @ self._sensitivity(W)
                result[:, :, n:-1] += on_arguments[:, :, n:]
                seeds, later = seeds + on_arguments[:, :, :n], node * on_arguments[:, :, :n]
        result[:, :, :n] = seeds
        return result

    def value(self, Z: Array) -> Array:
        return self._simulate(Z)[0]

    def jacobian(self, Z: Array) -> Array:
        seeds = np.tile(np.eye(self.outputs), (len(Z), 1, 1))
        return self._sweep_back(Z, seeds)[:, :, self.varying].reshape(len(Z), -1)

    def adjoint(self, Z: Array, weights: Array) -> Array:
        return self._sweep_back(Z, weights[:, None, :])[:, 0]
