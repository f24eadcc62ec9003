"""The slacks that turn the coupling's inequalities into equations, for the central path.

A row ``a'x <= b`` becomes ``a'x + s = b``, and its slack is one more block, with the barrier

    F(s) = -log(s) + stiffness * s^2 / 2

The quadratic term gives ``y s + t F(s)`` a minimiser for multipliers y of either sign, so they need no projection.
"""

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.structure.coupled.blocks import CoupledBlocks

# The quadratic term takes hold where a slack is this multiple of its row's size.
_REACH = 30


class Slacks:
    """The slacks' barrier problems, in closed form. Every rank has all of them, and nothing here communicates.

    `rows` lists the inequalities, and an `s` has an entry for each. `terms` is the size of each row's left-hand side.
    """

    def __init__(self, blocks: CoupledBlocks, terms: Array) -> None:
        self._m = blocks.m
        self.rows = np.flatnonzero(blocks.unequal)
        row_sizes = terms + np.abs(blocks.b) + (terms == 0)
        self.stiffness = (_REACH * row_sizes[self.rows]) ** -2

    def minimiser(self, y: Array, t: float) -> Array:
        """Return the s that minimises ``y s + t F(s)``."""
        slope = y[self.rows] / t
        root = np.sqrt(slope**2 + 4 * self.stiffness)
        # Two forms of the positive root of a quadratic, each free of cancellation on its side.
        return np.where(slope > 0, 2 / (slope + root), (root - slope) / (2 * self.stiffness))

    def barrier(self, s: Array) -> float:
        """Return the sum of F(s)."""
        return float((self.stiffness * s**2 / 2 - np.log(s)).sum())

    def hessian(self, s: Array) -> Array:
        """Return what the slacks add to the diagonal of ``A H^-1 A'``, with an entry for every row."""
        diagonal = np.zeros(self._m)
        diagonal[self.rows] = self._inverse_curvature(s)
        return diagonal

    def drift(self, s: Array) -> Array:
        """Return t times the slacks' derivative in t, with an entry for every row."""
        drift = np.zeros(self._m)
        drift[self.rows] = self._inverse_curvature(s) * (1 / s - self.stiffness * s)
        return drift

    def growth(self, s: Array, t: float, dy: Array, sigma: float) -> Array:
        """Return the slacks' relative change, to first order, when y moves by dy and t falls to ``(1 - sigma) t``."""
        change = -self.hessian(s) * dy / t - sigma * self.drift(s)
        return change[self.rows] / s

    def _inverse_curvature(self, s: Array) -> Array:
        return 1 / (s**-2 + self.stiffness)
