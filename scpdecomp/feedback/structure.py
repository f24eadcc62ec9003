"""The gains that a controller may have: their units, their limits, and their free entries as a vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array, dense, largest
from scpdecomp.errors import ModelError
from scpdecomp.feedback import balancing
from scpdecomp.feedback.loop import Loop, augment
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.plant import Plant

# A gain cancels D11 if at most this share of it is left.
_CANCELLED = 1e-10
# An entry of a null space's basis below this is rounding. It is made zero, so that a zero in the gain stays exact.
_ZERO_ENTRY = 1e-14


def matrix_option(name: str, value: Any, shape: tuple[int, int], order: int) -> Array:
    """Return the user's argument `name` as a matrix of the gain's shape, or raise `ModelError`."""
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
    """The gains of a controller of some order, in units in which they are of about size one.

    The scaled gain is ``base + basis @ theta``, and the user's is that times `scale`, entry by entry.
    `limit` is `max_gain` in scaled units. `speeds` are frequencies that span the plants' dynamics, and `bands` has
    for each the size of a scaled gain that acts there.
    """

    def __init__(self, plants: Sequence[Plant], order: int, mask: Any, max_gain: Any) -> None:
        self.order = order
        self.discrete = plants[0].discrete
        self.shape = (order + plants[0].nu, order + plants[0].ny)
        self.mask = np.ones(self.shape, bool) if mask is None else matrix_option("mask", mask, self.shape, order) != 0
        self.max_gain = self._checked_max_gain(max_gain)
        self.speeds = balancing.frequencies(plants)
        row_units, column_units = zip(*(self._units_at(plants, speed) for speed in self.speeds))
        self._row_units = np.exp(np.mean(np.log(row_units), axis=0))
        self._column_units = np.exp(np.mean(np.log(column_units), axis=0))
        self.scale = np.outer(self._row_units, self._column_units)
        self.bands = [np.minimum(np.outer(u, y), self.max_gain) / self.scale for u, y in zip(row_units, column_units)]
        self.limit = self.max_gain / self.scale
        self.base = np.zeros(self.mask.size)
        self.basis = np.eye(self.mask.size)[:, self.mask.ravel()]

    def _checked_max_gain(self, max_gain: Any) -> Array:
        if max_gain is None:
            max_gain = np.inf
        if np.ndim(max_gain) == 0:
            max_gain = np.full(self.shape, max_gain)
        matrix = matrix_option("max_gain", max_gain, self.shape, self.order)
        if not (matrix > 0).all():
            raise ModelError("max_gain must be positive. Use mask to hold entries at zero.")
        return matrix

    def _units_at(self, plants: Sequence[Plant], speed: float) -> tuple[Array, Array]:
        """Return the units of the gain's rows ``[dxk, u]`` and columns ``[xk, y]`` that suit one frequency."""
        u, y = balancing.units(plants, speed)
        rate = 1.0 if self.discrete else speed
        return np.append(np.full(self.order, rate), u), np.append(np.ones(self.order), y)

    def loop(self, plant: Plant) -> Loop:
        """Return the plant's loop for the scaled gain, in balanced coordinates."""
        loop = augment(plant, self.order)
        y_units = self._column_units[:, None]
        D22 = None if loop.D22 is None else y_units * loop.D22 * self._row_units
        loop = loop._replace(L=loop.L * self._row_units, R=y_units * loop.R, D22=D22)
        A, B1, C1, D11, _ = System.split(loop.M, loop.n, loop.discrete)
        B = np.hstack([B1, loop.L[: loop.n]])
        C = np.vstack([C1, loop.R[:, : loop.n]])
        return loop.transform(*balancing.coordinates(System(A, B, C, D11, loop.discrete)))

    def forbid_feedthrough(self, loops: Sequence[Loop]) -> None:
        """Keep only the gains with ``D11 + D12 F D21 = 0``, without which the H2 norm is infinite."""
        in_gain = np.vstack([np.kron(loop.L[loop.n :], loop.R[:, loop.n :].T) for loop in loops])
        target = -np.concatenate([loop.M[loop.n :, loop.n :].ravel() for loop in loops])
        if not (in_gain.any() or target.any()):
            return
        if target.any() and in_gain.any() and any(loop.D22 is not None for loop in loops):
            raise ModelError("The H2 norm is infinite unless the gain cancels D11, which needs D22 to be zero here.")
        in_theta = in_gain @ self.basis
        solution = np.linalg.lstsq(in_theta, target)[0]
        if largest(in_theta @ solution - target) > _CANCELLED * largest(target):
            raise ModelError(
                "The H2 norm is infinite for every controller, because none makes the feedthrough "
                "D11 + D12 F D21 zero. Set D11 to zero, or use minimize_hinf."
            )
        # Entries that are in no equation keep their columns of the basis, and the others move in the null space.
        is_tied = in_theta.any(axis=0)
        tied = self.basis[:, is_tied]
        if is_tied.any():
            tied = tied @ linalg.null_space(in_theta[:, is_tied])
        self.base = self.basis @ solution
        self.basis = np.hstack([self.basis[:, ~is_tied], np.where(np.abs(tied) > _ZERO_ENTRY, tied, 0.0)])

    def gain(self, theta: Array) -> Array:
        """Return the scaled gain with these free entries."""
        return (self.base + self.basis @ theta).reshape(self.shape)

    def theta(self, K: Array) -> Array:
        """Return the free entries that come nearest to a scaled gain, once that is clipped."""
        return self.basis.T @ (self.clip(K).ravel() - self.base)

    def clip(self, K: Array) -> Array:
        """Return the nearest scaled gain within `max_gain`."""
        return np.minimum(np.maximum(K, -self.limit), self.limit)

    def clipped_gain(self, theta: Array) -> Array:
        return self.clip(self.gain(theta))

    def project(self, K: Array) -> Array:
        """Return a scaled gain near K that has this structure."""
        return self.gain(self.theta(K))

    def unscale(self, K: Array) -> Array:
        """Return a gain in the user's units. Adding zero turns any -0.0 into 0.0, for printing."""
        return np.clip(K * self.scale, -self.max_gain, self.max_gain) + 0.0
