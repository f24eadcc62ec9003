"""The barrier problems of a batch of pieces, and their solutions' derivatives.

    minimise (f(u) + c'x) / t + F(h - G u) + |u|^2 / (2 R^2)

F is the cones' barrier, and equalities are eliminated. The last term gives an unbounded piece a minimiser for every
c, and fades with t as F does.
"""

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers.batched.centring import MAX_BACKTRACKS, NEAR, BatchNewton, Centre, scalar_step_limit
from scpdecomp.solvers.batched.cone_barriers import ConeBarrier
from scpdecomp.solvers.batched.factor import solve
from scpdecomp.solvers.batched.pieces import Dense, Pieces, densify, dot, times

_REACH = 30.0  # R is this multiple of a piece's size, so that the last term hardly moves a bounded minimiser.
_EMPTY_ROW = 1e-13  # A row of smaller norm is rounding error, and is not normalised.

_MIN_DEPTH = 1e-6  # An origin that is less deep inside the cones is moved by phase one.
_PHASE_ONE_LEVELS = 0.1 ** np.arange(13)  # The falling barrier parameters of phase one, relative to a piece's size.
_SHIFT_MARGIN = 3  # Phase one starts at a shift of (rows + this) times the size, which is safely inside.
_INFEASIBLE_SHIFT = 1e-8  # A piece that needs a larger shift, relative to its size, is infeasible.
_SLIVER = 1e-9  # The depth of the interior that is given to a piece with none.

_OVERSHOOT = 1.005  # A predicted move must stay inside the curved cones even if it is this much longer.
_BACKTRACK = 0.6  # The factor that shortens a predicted move which does not.


def _sizes(dense: Dense) -> Array:
    """Return the size of each piece's data, which is at least one."""
    return np.abs(np.hstack([dense.h, dense.x0])).max(axis=1, initial=1.0)


class Barrier:
    """The barrier problems of a batch, in coordinates u that are zero at a strictly feasible point.

    `size` is how far the variables must be able to go.
    """

    def __init__(self, pieces: Pieces, size: float) -> None:
        self.pieces = pieces
        self.cones = ConeBarrier(pieces.shape.cones)
        dense, contradicted = densify(pieces).without_equalities()
        if contradicted.any():
            raise pieces.infeasible(int(contradicted.argmax()))
        dense = self._with_interior_origin(self._with_unit_rows(dense))
        self.dense = dense
        self.degree = len(dense.q) * self.cones.degree
        radius = _REACH * np.maximum(_sizes(dense), size)[:, None]
        stiffness = np.broadcast_to(radius**-2, dense.q.shape)
        self._newton = BatchNewton(dense.P if dense.P.any() else None, dense.G, dense.h, stiffness, self.cones)

    def _with_unit_rows(self, dense: Dense) -> Dense:
        """Return the problems with each scalar inequality divided by its norm."""
        scalars = self.cones.scalars
        norms = np.ones(dense.h.shape)
        norms[:, :scalars] = np.linalg.norm(dense.G[:, :scalars], axis=2)
        norms[norms < _EMPTY_ROW] = 1
        return dense._replace(G=dense.G / norms[:, :, None], h=dense.h / norms)

    def _with_interior_origin(self, dense: Dense) -> Dense:
        """Return the problems with their origin moved strictly inside the cones."""
        sizes = _sizes(dense)
        origin, outside, shifts = self._phase_one(dense, sizes)
        if (shifts > _INFEASIBLE_SHIFT * sizes[outside]).any():
            raise self.pieces.infeasible(outside[(shifts / sizes[outside]).argmax()])
        # What is left has no interior, as where two bounds meet, and is given a sliver of one.
        h = dense.h.copy()
        h[outside] += (shifts[:, None] + _SLIVER) * self.cones.interior
        P_origin = times(dense.P, origin)
        return dense._replace(
            q=dense.q + P_origin,
            constant=dense.constant + dot(dense.q + P_origin / 2, origin),
            h=h - times(dense.G, origin),
            x0=dense.x0 + times(dense.X, origin),
        )

    def _phase_one(self, dense: Dense, sizes: Array) -> tuple[Array, Indices, Array]:
        """Minimise the shift of the slacks that keeps them inside the cones, until it is negative.

        Return a point for every piece, the pieces whose shift never became negative, and their shifts.
        """
        cones = self.cones
        count, width = dense.q.shape
        origin = np.zeros((count, width))
        outside = np.flatnonzero(~cones.inside(dense.h - _MIN_DEPTH * cones.interior))
        # The last variable is the shift.
        u = np.zeros((len(outside), width + 1))
        u[:, -1] = (_SHIFT_MARGIN + len(cones.interior)) * sizes[outside]
        for level in _PHASE_ONE_LEVELS:
            if not len(outside):
                break
            shift_column = -np.tile(cones.interior[:, None], (len(outside), 1, 1))
            G = np.concatenate([dense.G[outside], shift_column], axis=2)
            stiffness = np.broadcast_to(sizes[outside, None] ** -2.0 * level, u.shape).copy()
            stiffness[:, -1] = sizes[outside] ** -2.0
            cost = np.broadcast_to(np.eye(width + 1)[-1], u.shape)
            t = level * sizes[outside] / (1 + cones.degree)
            centre, _ = BatchNewton(None, G, dense.h[outside], stiffness, cones).minimise(u, cost, t, NEAR)
            origin[outside] = centre.u[:, :-1]
            still_outside = centre.u[:, -1] >= 0
            outside = outside[still_outside]
            u = centre.u[still_outside]
        return origin, outside, u[:, -1]

    def solve(self, u: Array, linear: Array, t: float, accuracy: float) -> Centre:
        """From a strictly feasible u, make each piece's Newton decrement at most `accuracy`."""
        q = self.dense.q + times(self.dense.X.mT, linear)
        centre, failed = self._newton.minimise(u, q, t, accuracy)
        if len(failed):
            raise self.pieces.failed(failed[0], "Newton's method did not converge on its barrier problem")
        return centre

    def x(self, u: Array) -> Array:
        """Return the blocks' variables at u."""
        return self.dense.x0 + times(self.dense.X, u)

    def slack(self, u: Array) -> Array:
        """Return the slacks ``h - G u``."""
        return self._newton.slack(u)

    def objective(self, u: Array) -> float:
        """Return the sum of the objectives f(u)."""
        Pu = 0 if self._newton.P is None else times(self._newton.P, u)
        return float((dot(self.dense.q + Pu / 2, u) + self.dense.constant).sum())

    def objective_norm(self, centre: Centre) -> float:
        """Return how much the pieces' objectives vary over their barriers' unit ellipsoids, added up."""
        gradient = self.dense.q + times(self.dense.P, centre.u)
        squared_norms = np.abs(dot(gradient, solve(centre.factor, gradient)))
        variation = np.sqrt(squared_norms * max(self.cones.degree, 1)).sum()
        if self._newton.P is not None:
            variation += np.einsum("bii", solve(centre.factor, self._newton.P)).sum()
        return float(variation)

    def barrier(self, u: Array) -> float:
        """Return the sum of the barriers, with the confinement."""
        return float(self.cones.value(self.slack(u)).sum()) + self.confinement(u)

    def confinement(self, u: Array) -> float:
        """Return the sum of the terms ``|u|^2 / (2 R^2)``."""
        return float(np.vdot(self._newton.stiffness * u, u) / 2)

    def sensitivity(self, centre: Centre) -> tuple[Array, Array]:
        """Return t times the derivatives of the minimisers u in c, and in t."""
        right = np.concatenate([self.dense.X.mT, centre.barrier_gradient[:, :, None]], axis=2)
        both = -solve(centre.factor, right)
        return both[:, :, :-1], both[:, :, -1]

    def towards(self, u: Array, change: Array) -> Array:
        """Return each u moved by as much of its change as keeps it well inside."""
        s = self.slack(u)
        ds = -times(self.dense.G, change)
        length = scalar_step_limit(self.cones, s, ds)
        if self.cones.runs:
            for _ in range(MAX_BACKTRACKS):
                outside = ~self.cones.inside(s + _OVERSHOOT * length[:, None] * ds)
                if not outside.any():
                    break
                length[outside] *= _BACKTRACK
        moved = u + length[:, None] * change
        return np.where(self.cones.inside(self.slack(moved))[:, None], moved, u)
