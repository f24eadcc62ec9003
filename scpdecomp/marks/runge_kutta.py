"""The classical Runge-Kutta method on NumPy dynamics, with the exact derivatives of its own steps."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, offsets
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import RowFunction, checked_result, differences, name_of

# The Butcher tableau. Each stage starts from the previous stage's slope, times its node.
_NODES = (0.0, 0.5, 0.5, 1.0)
_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)

_NEARBY = 1e-2  # The relative distance of the random point at which vectorized dynamics are checked.
_MIXING_TOLERANCE = 1e-8  # A larger relative effect of the other intervals is more than rounding.


class RungeKutta(RowFunction):
    """The end state of one interval for each row of Z.

    A row of Z holds the dynamics' arguments, the state first, and then the interval's length. A row of W holds only
    the arguments, whose lengths are `sizes`.
    """

    def __init__(
        self,
        dynamics: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        sizes: Sequence[int],
        varying: Array,
        steps: int,
        vectorized: bool,
    ) -> None:
        self._dynamics = dynamics
        self._jacobian = jacobian
        self._steps = steps
        self._vectorized = vectorized
        self._needs_mixing_check = vectorized
        starts = offsets(sizes)
        self._spans = [slice(start, stop) for start, stop in zip(starts, starts[1:])]
        self.name = name_of(dynamics)
        self.outputs = sizes[0]
        self.varying = varying
        self.pattern = self.dense_pattern()

    def _vectorized_slope(self, W: Array) -> Array:
        slopes = self._dynamics(*(W[:, span].T.copy() for span in self._spans))
        return checked_result(self.name, slopes, (self.outputs, len(W))).T

    def _check_mixing(self, W: Array) -> None:
        """Raise a ModelError if vectorized dynamics mix the intervals, as a sum or a norm without an axis does.

        The check is made at a random point, since mixing goes unseen where all intervals are zero.
        """
        self._needs_mixing_check = False
        nearby = W + _NEARBY * (1 + np.abs(W)) * np.random.default_rng(0).random(W.shape)
        try:
            together = self._vectorized_slope(nearby)[0]
            alone = self._vectorized_slope(nearby[:1])[0]
        except Exception:  # The point may be outside their domain.
            return
        tolerance = _MIXING_TOLERANCE * (np.abs(alone).max() + _MIXING_TOLERANCE)
        if (np.abs(together - alone) > tolerance).any():
            self._needs_mixing_check = True
            raise ModelError(f"With vectorized=True, {self.name} must treat each column on its own, but it mixes them.")

    def _slope(self, W: Array) -> Array:
        """Return the state's derivative for each row."""
        if self._vectorized:
            slopes = self._vectorized_slope(W)
            if self._needs_mixing_check and np.isfinite(slopes).all():
                self._check_mixing(W)
            return slopes
        rows = [self._dynamics(*(row[span] for span in self._spans)) for row in W.copy()]
        checked_result(self.name, rows[0], (self.outputs,))
        return np.array(rows, float).reshape(len(W), self.outputs)

    def _slope_jacobian(self, W: Array) -> Array:
        """Return the Jacobian of the dynamics for each row."""
        result = np.zeros((len(W), self.outputs, W.shape[1]))
        # The state changes within an interval even where its start is constant.
        needed = self.varying[:-1].copy()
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
                matrix[:, span] = checked_result(f"The jacobian of {self.name}", part, matrix[:, span].shape)
        return result

    def _simulate(self, Z: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        """Return the end states, and each stage's arguments and slope."""
        n = self.outputs
        h = Z[:, -1:] / self._steps
        stages = []
        x = Z[:, :n]
        for _ in range(self._steps):
            slope = np.zeros_like(x)
            mean_slope = np.zeros_like(x)
            for node, weight in zip(_NODES, _WEIGHTS):
                W = np.hstack([x + node * h * slope, Z[:, n:-1]])
                slope = self._slope(W)
                mean_slope = mean_slope + weight * slope
                stages.append((W, slope))
            x = x + h * mean_slope
        return x, stages

    def _sweep_back(self, Z: Array, seeds: Array) -> Array:
        """Return the gradient of the end state for each seed; both are indexed by row, seed and entry."""
        n = self.outputs
        h = Z[:, -1, None, None] / self._steps
        _, stages = self._simulate(Z)
        result = np.zeros((*seeds.shape[:2], Z.shape[1]))
        for _ in range(self._steps):
            # Each `on_` array is the gradient with respect to what it names.
            on_step_end = seeds
            from_next_stage = np.zeros_like(seeds)
            for node, weight in zip(_NODES[::-1], _WEIGHTS[::-1]):
                W, slope = stages.pop()
                on_slope = weight * on_step_end + from_next_stage
                result[:, :, -1] += np.einsum("rsn,rn->rs", on_slope, slope) / self._steps
                on_arguments = h * on_slope @ self._slope_jacobian(W)
                result[:, :, n:-1] += on_arguments[:, :, n:]
                on_state = on_arguments[:, :, :n]
                seeds = seeds + on_state
                from_next_stage = node * on_state
        result[:, :, :n] = seeds
        return result

    def value(self, Z: Array) -> Array:
        return self._simulate(Z)[0]

    def jacobian(self, Z: Array) -> Array:
        seeds = np.tile(np.eye(self.outputs), (len(Z), 1, 1))
        return self._sweep_back(Z, seeds)[:, :, self.varying].reshape(len(Z), -1)

    def adjoint(self, Z: Array, weights: Array) -> Array:
        return self._sweep_back(Z, weights[:, None, :])[:, 0]
