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
from scpdecomp.subproblem.surrogates.squares import Squares, sides_of

# How much of the last step enters a weight, and how far weights may move from one.
_RATE = 0.5
_LIMIT = 1e4


def _terms(product: cp.Expression) -> list[Indices]:
    """Return the entry of the left factor, of the right factor and of the result for each multiplication."""
    left, right, out = (positions(expr.shape) for expr in (*product.args, product))
    if not isinstance(product, cp.multiply):
        left, right = np.atleast_2d(left)[:, :, None], right.reshape(len(right), -1)[None]
        out = out.reshape(len(left), 1, -1)
    return [index.ravel() for index in np.broadcast_arrays(left, right, out)]


class Products(Surrogate):
    def __init__(self, model: Model, sites: Sequence[Site], split: bool) -> None:
        factors = slopes(model, [arg for site in sites for arg in site.expr.args])
        terms = [_terms(site.expr) for site in sites]
        self._a = sp.vstack([factors[2 * k][i] for k, (i, _, _) in enumerate(terms)], "coo")
        self._b = sp.vstack([factors[2 * k + 1][j] * sites[k].side for k, (_, j, _) in enumerate(terms)], "coo")
        owner = join([model.entries(site)[out] for site, (_, _, out) in zip(sites, terms)])
        if model.units.is_scaled:
            # The product is in its mark's unit, and a weight of one is to suit factors of their typical sizes.
            a, b = (abs(factor).sum(axis=1) for factor in (self._a, self._b))
            balance = np.sqrt(np.divide(b, a, out=np.ones(len(a)), where=a * b > 0))
            root = np.sqrt(model.mark_units[owner])
            self._a.data *= (balance / root)[self._a.row]
            self._b.data /= (balance * root)[self._b.row]
        self._factor = 0.5 if split else np.sqrt(0.5)
        count = len(owner)
        rows, cols = (join([self._a.row, self._b.row + (0 if split else count)]), join([self._a.col, self._b.col]))
        owner = np.tile(owner, 1 if split else 2)
        self._squares = Squares(Pattern(rows, cols, (len(owner), model.n)), owner, sides_of(model))

    def declare(self, model: Model, layout: Layout) -> None:
        self._squares.declare(model, layout)

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        G = np.concatenate([self._a.data * setting[self._a.row], self._b.data / setting[self._b.row]])
        return self._squares.fill(model, self._factor * G, q, b, cost)

    def published_weights(self) -> Array:
        return np.ones(self._a.shape[0])

    def adapt(self, weights: Array, d: Array, z: Array) -> Array:
        a, b = (self._a @ d * weights) ** 2, (self._b @ d / weights) ** 2
        prior = (1 - _RATE) * (a + b) / 2 + np.finfo(float).tiny
        return np.clip(weights * ((prior + _RATE * b) / (prior + _RATE * a)) ** 0.25, 1 / _LIMIT, _LIMIT)
