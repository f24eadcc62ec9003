"""The closed form for pieces with one variable: a quadratic plus a piecewise linear function on an interval."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import Dense, Pieces, densify

_MAX_COLUMNS = 12  # Each auxiliary variable takes one round of elimination.
_MAX_ROWS = 40  # Each round of elimination can square the number of rows.
_MAX_ELIMINATION_ROWS = 2 * _MAX_ROWS  # The elimination gives up when it grows beyond this.
_FEASIBILITY = 1e-9  # Bounds that cross by less than this do so through rounding.


class Elementwise(NamedTuple):
    """A batch of functions ``curvature * x^2 / 2 + the largest of some lines`` on intervals.

    `slopes` has a row for each line, in rising order. At each of the `kinks` the slope grows by one of the `rises`.
    `anchors` are the kinks made finite, and `height` is the sum of the lines' maxima at the first of them. `where`
    says where the variables stand among the rank's.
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
        has_flat_piece = not weight.min() > 0
        negative = -linear

        def stationary(slope: Array) -> Array:
            """Return the minimiser if the function had this slope everywhere."""
            x = negative - (slope if cost else 0.0)
            x /= weight
            return np.where(np.isnan(x), 0.0, x) if has_flat_piece else x

        x = stationary(self.slopes[0])
        for slope, kink in zip(self.slopes[1:], self.kinks):
            np.minimum(x, kink, out=x)
            np.maximum(x, stationary(slope), out=x)
        np.minimum(x, self.upper, out=x)
        np.maximum(x, self.lower, out=x)
        if has_flat_piece and np.isinf(x).any():
            raise self.pieces.unbounded(int(np.isinf(x).argmax()))
        return x

    def value(self, x: Array) -> float:
        """Return the sum of the functions at x."""
        beyond = x - self.anchors[0]
        total = self.height + self.slopes[0] @ beyond
        for k, rise in enumerate(self.rises):
            if k:
                np.subtract(x, self.anchors[k], out=beyond)
            total += rise @ np.maximum(beyond, 0.0, out=beyond)
        return float(total + (0.0 if self.curvature is None else (self.curvature * x) @ x / 2))


class _Epigraph(NamedTuple):
    """The rows ``on_value * value + on_x * x <= limit``, indexed by row and piece.

    A row with a negative `on_value` is a line under the function, and any other bounds x.
    """

    on_value: Array
    on_x: Array
    limit: Array


def closed_form_of(pieces: Pieces) -> Elementwise | None:
    """Return the closed form, if the pieces have one."""
    shape = pieces.shape
    is_polyhedral = all(cone.kind in conic.SCALAR_KINDS for cone in shape.cones)
    is_small = shape.width <= _MAX_COLUMNS and pieces.b.shape[1] <= _MAX_ROWS
    if not (is_polyhedral and is_small and shape.n == 1):
        return None
    dense = densify(pieces)
    if dense.P[:, 1:].any():
        return None
    epigraph = _eliminate_auxiliaries(dense)
    if epigraph is None:
        return None
    is_line = epigraph.on_value < 0
    lower, upper = _interval(pieces, epigraph, ~is_line)
    if not is_line.any(axis=0).all():
        return None

    slopes, heights = _sorted_lines(epigraph, is_line, dense.constant)
    kinks = _kinks(slopes, heights)
    anchors = _anchors(kinks)
    index = pieces.x[:, 0]
    is_contiguous = (np.diff(index) == 1).all()
    curvature = dense.P[:, 0, 0].copy()
    return Elementwise(
        pieces=pieces,
        where=slice(index[0], index[-1] + 1) if is_contiguous else index,
        curvature=curvature if curvature.any() else None,
        slopes=slopes,
        rises=np.diff(slopes, axis=0),
        kinks=kinks,
        anchors=anchors,
        height=float((slopes * anchors[0] + heights).max(axis=0).sum()),
        lower=_scalar_if_constant(lower),
        upper=_scalar_if_constant(upper),
    )


def _scalar_if_constant(values: Array) -> Array | float:
    return float(values[0]) if (values == values[0]).all() else values


def _interval(pieces: Pieces, epigraph: _Epigraph, is_bound: Array) -> tuple[Array, Array]:
    """Return the lower and upper bounds on x. Raise if they leave a piece no feasible point."""
    _, on_x, limit = epigraph
    bounds = limit / on_x
    lower = np.where(is_bound & (on_x < 0), bounds, -np.inf).max(axis=0)
    upper = np.where(is_bound & (on_x > 0), bounds, np.inf).min(axis=0)
    bounds_cross = lower - upper > _FEASIBILITY * (1 + np.abs(upper))
    has_impossible_row = (is_bound & (on_x == 0) & (limit < -_FEASIBILITY)).any(axis=0)
    is_empty = bounds_cross | has_impossible_row
    if is_empty.any():
        raise pieces.infeasible(int(is_empty.argmax()))
    return lower, upper


def _sorted_lines(epigraph: _Epigraph, is_line: Array, constant: Array) -> tuple[Array, Array]:
    """Return the lines' slopes and their heights at zero, in the order of rising slope."""
    on_value, on_x, limit = epigraph
    # Where a row is no line, a copy of one that is takes its place.
    used = np.flatnonzero(is_line.any(axis=1))
    source = np.where(is_line[used], used[:, None], is_line.argmax(axis=0))
    slopes = np.take_along_axis(-on_x / on_value, source, 0)
    heights = np.take_along_axis(limit / on_value, source, 0) + constant
    order = np.argsort(slopes, axis=0)
    return np.ascontiguousarray(np.take_along_axis(slopes, order, 0)), np.take_along_axis(heights, order, 0)


def _kinks(slopes: Array, heights: Array) -> Array:
    """Return, for each line but the last, the point at which a steeper line overtakes it and all before it."""
    lines, count = slopes.shape
    kinks = np.full((lines - 1, count), np.inf)
    for steeper in range(1, lines):
        crossings = (heights[:steeper] - heights[steeper]) / np.abs(slopes[steeper] - slopes[:steeper])
        overtaken = np.maximum.accumulate(np.where(np.isnan(crossings), -np.inf, crossings), axis=0)
        kinks[:steeper] = np.minimum(kinks[:steeper], overtaken)
    return kinks


def _anchors(kinks: Array) -> Array:
    """Return the kinks made finite, in at least one row."""
    if not len(kinks):
        return np.zeros((1, kinks.shape[1]))
    anchors = np.where(np.isinf(kinks), 0.0, kinks)
    if len(kinks) > 1:
        # The first anchor must not lie beyond a later kink. Where its rise is zero, it is free to move.
        anchors[0] = np.where(np.isinf(kinks), np.inf, kinks).min(axis=0)
        anchors[0, np.isinf(anchors[0])] = 0.0
    # Sharing the array saves memory traffic.
    return kinks if np.array_equal(anchors, kinks) else anchors


def _eliminate_auxiliaries(dense: Dense) -> _Epigraph | None:
    """Return the epigraph of the linear objective in x alone, by Fourier-Motzkin elimination.

    Return None if the rows grow too many, or if a coefficient's sign differs between the pieces.
    """
    count = len(dense.q)
    # The first row is q'u - value <= 0, and each equality gives two inequalities.
    G = np.concatenate([dense.q[:, None], dense.G, dense.E, -dense.E], axis=1)
    h = np.concatenate([np.zeros((count, 1)), dense.h, dense.f, -dense.f], axis=1)
    on_value = np.zeros_like(h)
    on_value[:, 0] = -1
    # Each row holds [on_value, limit, on_x, on each auxiliary variable], with a column for each piece.
    rows = list(np.concatenate([on_value.T[:, None], h.T[:, None], G.transpose(1, 2, 0)], axis=1))
    for _ in range(G.shape[2] - 1):
        upper_bounds = [row for row in rows if (row[-1] > 0).any()]
        lower_bounds = [row for row in rows if (row[-1] < 0).any()]
        has_mixed_signs = any((row[-1] < 0).any() for row in upper_bounds)
        if has_mixed_signs or len(upper_bounds) * len(lower_bounds) + len(rows) > _MAX_ELIMINATION_ROWS:
            return None
        rows = [row[:-1] * (row[-1] == 0) for row in rows if not row[-1].all()]
        rows += [(high * -low[-1] + low * high[-1])[:-1] for high in upper_bounds for low in lower_bounds]
    if not rows:
        return None
    on_value, limit, on_x = np.array(rows).transpose(1, 0, 2).copy()
    return _Epigraph(on_value=on_value, on_x=on_x, limit=limit)
