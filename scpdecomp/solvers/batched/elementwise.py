"""The closed form for pieces with one variable: a quadratic plus a piecewise linear function on an interval."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import Dense, Pieces, densify

_MOST_COLUMNS, _MOST_ROWS = 12, 40


class Elementwise(NamedTuple):
    """``curvature * x^2 / 2 + the largest of some lines``, whose rising slopes take over at the kinks.

    `anchors` are the kinks made finite, and `height` is the sum of the lines' maxima at the first of them.
    """

    pieces: Pieces
    where: Indices | slice
    curvature: Array | None
    slopes: Array
    rises: Array
    kinks: Array
    anchors: Array
    height: float
    lower: Array | float
    upper: Array | float

    def solve(self, linear: Array, weight: Array, cost: float = 1.0) -> Array:
        """Minimise `cost` times the function plus ``linear * x + weight * x^2 / 2``."""
        if self.curvature is not None and cost:
            weight = weight + self.curvature
        flat, negative = not weight.min() > 0, -linear

        def stationary(slope: Array) -> Array:
            x = negative - (slope if cost else 0.0)
            x /= weight
            return np.where(np.isnan(x), 0.0, x) if flat else x

        x = stationary(self.slopes[0])
        for slope, kink in zip(self.slopes[1:], self.kinks):
            np.maximum(np.minimum(x, kink, out=x), stationary(slope), out=x)
        np.maximum(np.minimum(x, self.upper, out=x), self.lower, out=x)
        if flat and np.isinf(x).any():
            raise self.pieces.unbounded(int(np.isinf(x).argmax()))
        return x

    def value(self, x: Array) -> float:
        total, beyond = self.height, x - self.anchors[0]
        total += self.slopes[0] @ beyond
        for k, rise in enumerate(self.rises):
            if k:
                np.subtract(x, self.anchors[k], out=beyond)
            total += rise @ np.maximum(beyond, 0.0, out=beyond)
        return float(total + (0.0 if self.curvature is None else (self.curvature * x) @ x / 2))


def recognise(pieces: Pieces) -> Elementwise | None:
    """Return the closed form, if the pieces have one."""
    shape = pieces.shape
    linear = all(cone.kind in (conic.ZERO, conic.NONNEG) for cone in shape.cones)
    if not (linear and shape.n == 1 and shape.width <= _MOST_COLUMNS and pieces.b.shape[1] <= _MOST_ROWS):
        return None
    dense = densify(pieces)
    rows = None if dense.P[:, 1:].any() else _project(dense)
    if rows is None:
        return None
    on_value, on_x, limit = rows
    line, limits = on_value < 0, limit / on_x
    lower = np.where(~line & (on_x < 0), limits, -np.inf).max(axis=0)
    upper = np.where(~line & (on_x > 0), limits, np.inf).min(axis=0)
    empty = (lower - upper > 1e-9 * (1 + np.abs(upper))) | (~line & (on_x == 0) & (limit < -1e-9)).any(axis=0)
    if empty.any():
        raise pieces.infeasible(int(empty.argmax()))
    if not line.any(axis=0).all():
        return None
    # Where a row is no line, a copy of one that is takes its place.
    (used,) = np.nonzero(line.any(axis=1))
    source = np.where(line[used], used[:, None], line.argmax(axis=0))
    slopes, heights = (np.take_along_axis(array, source, 0) for array in (-on_x / on_value, limit / on_value))
    order = np.argsort(slopes, axis=0)
    slopes, heights = (np.take_along_axis(array, order, 0) for array in (slopes, heights + dense.constant))
    kinks = np.full((len(slopes) - 1, len(lower)), np.inf)
    for late in range(1, len(slopes)):
        crossings = (heights[:late] - heights[late]) / np.abs(slopes[late] - slopes[:late])
        overtaken = np.maximum.accumulate(np.where(np.isnan(crossings), -np.inf, crossings), axis=0)
        kinks[:late] = np.minimum(kinks[:late], overtaken)
    index, curvature, slopes = pieces.x[:, 0], dense.P[:, 0, 0].copy(), np.ascontiguousarray(slopes)
    anchors = np.where(np.isinf(kinks), 0.0, kinks) if len(kinks) else np.zeros_like(slopes)
    if len(kinks) > 1:
        # The first anchor must not lie beyond a later kink. Where it has no rise of its own, it is free to move.
        anchors[0] = np.where(np.isinf(kinks), np.inf, kinks).min(axis=0)
        anchors[0, np.isinf(anchors[0])] = 0.0
    return Elementwise(
        pieces,
        slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index,
        curvature if curvature.any() else None,
        slopes,
        np.diff(slopes, axis=0),
        kinks,
        kinks if np.array_equal(anchors, kinks) else anchors,
        float((slopes * anchors[0] + heights).max(axis=0).sum()),
        *(float(bound[0]) if (bound == bound[0]).all() else bound for bound in (lower, upper)),
    )


def _project(dense: Dense) -> Array | None:
    """Eliminate CVXPY's own variables as Fourier and Motzkin do, from the rows ``a * value + g * x <= limit``."""
    count = len(dense.q)
    G = np.concatenate([dense.q[:, None], dense.G, dense.E, -dense.E], axis=1)
    h = np.concatenate([np.zeros((count, 1)), dense.h, dense.f, -dense.f], axis=1)
    on_value = np.zeros_like(h)
    on_value[:, 0] = -1
    rows = list(np.concatenate([on_value.T[:, None], h.T[:, None], G.transpose(1, 2, 0)], axis=1))
    for _ in range(G.shape[2] - 1):
        above, below = [row for row in rows if (row[-1] > 0).any()], [row for row in rows if (row[-1] < 0).any()]
        if any((row[-1] < 0).any() for row in above) or len(above) * len(below) + len(rows) > 2 * _MOST_ROWS:
            return None
        rows = [row[:-1] * (row[-1] == 0) for row in rows if not row[-1].all()]
        rows += [(high * -low[-1] + low * high[-1])[:-1] for high in above for low in below]
    return np.array(rows).transpose(1, 0, 2)[[0, 2, 1]] if rows else None
