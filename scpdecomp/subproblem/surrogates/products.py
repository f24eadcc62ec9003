"""Overestimates of scalar products. For steps a and b of the two factors and any w > 0,

    a b  <=  (w a + b / w)^2 / 4  <=  (w^2 a^2 + b^2 / w^2) / 2.

The first is a convex-concave split with its concave half linearized; the second is the inner approximation.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, positions
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.marking import Site
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Pattern
from scpdecomp.subproblem.surrogates.base import Surrogate, slopes
from scpdecomp.subproblem.surrogates.squares import Squares

# How much of the last step enters a weight.
_ADAPTATION_RATE = 0.5
# Weights stay within this factor of one, which keeps the subproblem well scaled.
_WEIGHT_LIMIT = 1e4


class Products(Surrogate):
    """Overestimates each multiplication of two numbers in the sites, with one weight w for each.

    With `split` it uses the convex-concave split, and otherwise the inner approximation.
    """

    def __init__(self, model: Model, sites: Sequence[Site], split: bool) -> None:
        # These two matrices take the step of x to a and to b, with a row for each multiplication.
        self._left, self._right, entries = _factor_slopes(model, sites)
        if model.units.is_scaled:
            self._balance(model.mark_units[entries])

        if split:
            # One square holds both factors.
            self._coefficient = 0.5
            rows = join([self._left.row, self._right.row])
        else:
            # Each factor has a square.
            self._coefficient = np.sqrt(0.5)
            rows = join([self._left.row, len(entries) + self._right.row])
            entries = np.tile(entries, 2)
        G = Pattern(rows, join([self._left.col, self._right.col]), (len(entries), model.n))
        self._squares = Squares(model, G, entries)

    def _balance(self, units: Array) -> None:
        """Put each product in its mark's unit, so that a weight of one suits factors of their typical sizes."""
        left_sizes = abs(self._left).sum(axis=1)
        right_sizes = abs(self._right).sum(axis=1)
        ratios = np.divide(right_sizes, left_sizes, out=np.ones(len(units)), where=left_sizes * right_sizes > 0)
        balance = np.sqrt(ratios)
        root = np.sqrt(units)
        self._left.data *= (balance / root)[self._left.row]
        self._right.data /= (balance * root)[self._right.row]

    def declare(self, model: Model, layout: Layout) -> None:
        self._squares.declare(model, layout)

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        left = self._left.data * setting[self._left.row]
        right = self._right.data / setting[self._right.row]
        G = self._coefficient * np.concatenate([left, right])
        return self._squares.fill(model, G, q, b, cost)

    def published_weights(self) -> Array:
        return np.ones(self._left.shape[0])

    def adapt(self, weights: Array, d: Array, z: Array) -> Array:
        """Move each weight towards the one with ``|w a| = |b / w|``, which overestimates this step least."""
        left_square = (self._left @ d * weights) ** 2
        right_square = (self._right @ d / weights) ** 2
        prior = (1 - _ADAPTATION_RATE) * (left_square + right_square) / 2 + np.finfo(float).tiny
        ratio = (prior + _ADAPTATION_RATE * right_square) / (prior + _ADAPTATION_RATE * left_square)
        return np.clip(weights * ratio**0.25, 1 / _WEIGHT_LIMIT, _WEIGHT_LIMIT)


def _factor_slopes(model: Model, sites: Sequence[Site]) -> tuple[sp.coo_array, sp.coo_array, Indices]:
    """Return the slopes of the left and of the right factor of each multiplication, and its entry of y.

    The right factor carries the site's side, which turns an underestimate into an overestimate.
    """
    factors = slopes(model, [arg for site in sites for arg in site.expr.args])
    left = []
    right = []
    entries = []
    for site, left_slope, right_slope in zip(sites, factors[0::2], factors[1::2]):
        i, j, target = _multiplications(site.expr)
        left.append(left_slope[i])
        right.append(right_slope[j] * site.side)
        entries.append(model.entries(site)[target])
    return sp.vstack(left, "coo"), sp.vstack(right, "coo"), join(entries)


def _multiplications(product: cp.Expression) -> list[Indices]:
    """Return the entry of the left factor, of the right factor and of the result for each multiplication."""
    left, right = (positions(arg.shape) for arg in product.args)
    target = positions(product.shape)
    if not isinstance(product, cp.multiply):
        # The axes of a matrix product are the result's row, the summed index and the result's column.
        left = np.atleast_2d(left)[:, :, None]
        right = right.reshape(len(right), -1)[None]
        target = target.reshape(len(left), 1, -1)
    return [index.ravel() for index in np.broadcast_arrays(left, right, target)]
