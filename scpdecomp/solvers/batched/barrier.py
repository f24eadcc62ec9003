"""Newton's method for the barrier problems of a batch of pieces, and their solutions' derivatives.

    minimise (f(u) + c'x) / t + F(h - G u) + |u|^2 / (2 R^2)

F is the cones' barrier, and equalities are eliminated. The last term gives an unbounded piece a minimiser for every
c, and fades with t as F does. Scalar inequalities take primal-dual steps until a piece is near its minimiser.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers.batched.cone_barriers import ConeBarrier
from scpdecomp.solvers.batched.factor import factorise, solve
from scpdecomp.solvers.batched.pieces import Dense, Pieces, densify, dot, times

_REACH, _MOST_STEPS, _HALVINGS = 30.0, 150, 50
# Below this Newton decrement, full steps converge quadratically.
_NEAR = 0.3


class Centre(NamedTuple):
    """Near-minimisers, with the Hessian's factor and the Newton step there. `steps` counts those of all pieces."""

    u: Array
    factor: Array
    step: Array
    squared_decrement: Array
    barrier_gradient: Array
    steps: int


class _Newton:
    def __init__(self, P: Array | None, G: Array, h: Array, stiffness: Array, cones: ConeBarrier) -> None:
        self.P, self.G, self.h, self.stiffness, self.cones = P, G, h, stiffness, cones

    def slack(self, u: Array) -> Array:
        return self.h - times(self.G, u)

    def minimise(self, u: Array, q: Array, t: Array | float, accuracy: float) -> tuple[Centre, Indices]:
        """Also return the pieces that did not get near their minimiser."""
        (count, width), cones = u.shape, self.cones
        found = Centre(u.copy(), np.empty((count, width, width)), np.empty_like(u), np.empty(count), u.copy(), 0)
        active, steps = np.arange(count), 0
        t = np.broadcast_to(t, count)
        P, q = None if self.P is None else self.P / t[:, None, None], q / t[:, None]
        G, h, stiffness = self.G, self.h, self.stiffness
        weights, before = np.ones((count, cones.scalars)), np.full(count, np.inf)
        for left in range(_MOST_STEPS, -1, -1):
            s = h - times(G, u)
            slope, M = cones.derivatives(s, G, weights)
            smooth, barrier = q + stiffness * u + (0 if P is None else times(P, u)), -times(G.mT, slope)
            L = factorise(M, P, stiffness)
            step = -solve(L, smooth + barrier)
            squared, pure = np.abs(dot(step, smooth + barrier)), (weights == 1).all(axis=1)
            steps += len(active)
            # Rounding sets a floor, at which the decrement stops falling.
            floored = (squared < _NEAR**2) & (squared > before / 2)
            done = (pure & ((squared <= accuracy**2) | floored)) | (left == 0) | ~np.isfinite(squared)
            for target, value in zip(found, (u, L, step, squared, barrier + stiffness * u)):
                target[active[done]] = value[done]  # type: ignore[index]
            if done.all():
                break
            if done.any():
                rest = active, u, q, G, h, stiffness, weights, s, smooth, step, squared, pure
                active, u, q, G, h, stiffness, weights, s, smooth, step, squared, pure = (a[~done] for a in rest)
                P = None if P is None else P[~done]
            change, near = -times(G, step), squared < _NEAR**2
            bend = dot(step, stiffness * step + (0 if P is None else times(P, step)))
            length = self._length(s, change, dot(smooth, step), bend, squared, near & pure)
            u, growth = u + length[:, None] * step, change[:, : cones.scalars] / s[:, : cones.scalars]
            # A weight is its slack times its multiplier, over t.
            weights = np.maximum(1 - weights * growth, 0.02 * weights) * (1 + length[:, None] * growth)
            weights = np.where(near[:, None], 1.0, np.clip(weights, 1e-6, 1e6))
            before = np.where(near & pure, squared, np.inf)
        return found._replace(steps=steps), np.flatnonzero(~(found.squared_decrement < 1))

    def _length(self, s: Array, change: Array, slope: Array, bend: Array, squared: Array, near: Array) -> Array:
        cones = self.cones
        length = 0.99 / np.max(-change[:, : cones.scalars] / s[:, : cones.scalars], axis=1, initial=0.99)
        if near.all() and cones.inside(s + change).all():
            return length
        todo, start = np.arange(len(s)), cones.value(s)
        for _ in range(_HALVINGS):
            own = length[todo]
            move = own[:, None] * change[todo]
            rise = own * (slope[todo] + own * bend[todo] / 2) + cones.value(s[todo] + move) - start[todo]
            good = (rise <= -1e-3 * own * squared[todo]) | (near[todo] & np.isfinite(rise))
            if cones.runs:
                # Newton's method crawls along a curved boundary once it has come too close.
                beyond = s[todo] + 1.3 * move
                beyond[:, : cones.scalars] = 1
                good &= cones.inside(beyond)
            todo = todo[~good]
            if not len(todo):
                return length
            length[todo] /= 2
        length[todo] = 0
        return length


class Barrier:
    """The coordinates u are zero at a strictly feasible point. `size` is how far the variables must be able to go."""

    def __init__(self, pieces: Pieces, size: float) -> None:
        self.pieces, self.cones = pieces, ConeBarrier(pieces.shape.cones)
        dense, contradicted = densify(pieces).without_equalities()
        if contradicted.any():
            raise pieces.infeasible(int(contradicted.argmax()))
        k, norms = self.cones.scalars, np.linalg.norm(dense.G[:, : self.cones.scalars], axis=2)
        norms[norms < 1e-13] = 1
        norms = np.pad(norms, ((0, 0), (0, dense.h.shape[1] - k)), constant_values=1)
        self.dense = dense = self._inside(dense._replace(G=dense.G / norms[:, :, None], h=dense.h / norms))
        self.degree = len(dense.q) * self.cones.degree
        stiffness = np.broadcast_to((_REACH * np.maximum(self._sizes(dense), size)[:, None]) ** -2, dense.q.shape)
        self._newton = _Newton(dense.P if dense.P.any() else None, dense.G, dense.h, stiffness, self.cones)

    @staticmethod
    def _sizes(dense: Dense) -> Array:
        return np.abs(np.hstack([dense.h, dense.x0])).max(axis=1, initial=1.0)

    def _inside(self, dense: Dense) -> Dense:
        """Move the origin into the cones, by minimising the shift of the slacks that keeps them inside."""
        cones, (count, width), sizes = self.cones, dense.q.shape, self._sizes(dense)
        todo, origin = np.flatnonzero(~cones.inside(dense.h - 1e-6 * cones.interior)), np.zeros((count, width))
        u, h = np.zeros((len(todo), width + 1)), dense.h.copy()
        u[:, -1] = (3 + len(cones.interior)) * sizes[todo]
        for t in 0.1 ** np.arange(13):
            if not len(todo):
                break
            G = np.concatenate([dense.G[todo], -np.tile(cones.interior[:, None], (len(todo), 1, 1))], axis=2)
            stiffness = np.broadcast_to(sizes[todo, None] ** -2.0 * t, u.shape).copy()
            stiffness[:, -1] = sizes[todo] ** -2.0
            cost = np.broadcast_to(np.eye(width + 1)[-1], u.shape)
            newton = _Newton(None, G, h[todo], stiffness, cones)
            u = newton.minimise(u, cost, t * sizes[todo] / (1 + cones.degree), _NEAR)[0].u
            origin[todo], outside = u[:, :-1], u[:, -1] >= 0
            todo, u = todo[outside], u[outside]
        if (u[:, -1] > 1e-8 * sizes[todo]).any():
            raise self.pieces.infeasible(todo[(u[:, -1] / sizes[todo]).argmax()])
        # What is left has no interior, as where two bounds meet, and is given a sliver of one.
        h[todo] += (u[:, -1:] + 1e-9) * cones.interior
        pull = times(dense.P, origin)
        return dense._replace(
            q=dense.q + pull,
            constant=dense.constant + dot(dense.q + pull / 2, origin),
            h=h - times(dense.G, origin),
            x0=dense.x0 + times(dense.X, origin),
        )

    def solve(self, u: Array, linear: Array, t: float, accuracy: float) -> Centre:
        """From a strictly feasible u, make each piece's Newton decrement at most `accuracy`."""
        centre, failed = self._newton.minimise(u, self.dense.q + times(self.dense.X.mT, linear), t, accuracy)
        if len(failed):
            raise self.pieces.failed(failed[0], "Newton's method did not converge on its barrier problem")
        return centre

    def x(self, u: Array) -> Array:
        return self.dense.x0 + times(self.dense.X, u)

    def slack(self, u: Array) -> Array:
        return self._newton.slack(u)

    def objective(self, u: Array) -> float:
        pull = 0 if self._newton.P is None else times(self._newton.P, u)
        return float((dot(self.dense.q + pull / 2, u) + self.dense.constant).sum())

    def objective_norm(self, centre: Centre) -> float:
        """Return how much the pieces' objectives vary over their barriers' unit ellipsoids, added up."""
        gradient, P = self.dense.q + times(self.dense.P, centre.u), self._newton.P
        slope = np.sqrt(np.abs(dot(gradient, solve(centre.factor, gradient))) * max(self.cones.degree, 1)).sum()
        return float(slope + (0 if P is None else np.einsum("bii", solve(centre.factor, P)).sum()))

    def barrier(self, u: Array) -> float:
        return float(self.cones.value(self.slack(u)).sum()) + self.confinement(u)

    def confinement(self, u: Array) -> float:
        return float(np.vdot(self._newton.stiffness * u, u) / 2)

    def sensitivity(self, centre: Centre) -> tuple[Array, Array]:
        """Return t times the derivatives of the minimisers u in c, and in t."""
        right = np.concatenate([self.dense.X.mT, centre.barrier_gradient[:, :, None]], axis=2)
        both = -solve(centre.factor, right)
        return both[:, :, :-1], both[:, :, -1]

    def towards(self, u: Array, change: Array) -> Array:
        """Return each u moved by as much of its change as keeps it well inside."""
        s, move, length = self.slack(u), -times(self.dense.G, change), np.ones(len(u))
        k = self.cones.scalars
        length *= 0.99 / np.max(-move[:, :k] / s[:, :k], axis=1, initial=0.99)
        for _ in range(_HALVINGS if self.cones.runs else 0):
            outside = ~self.cones.inside(s + 1.005 * length[:, None] * move)
            if not outside.any():
                break
            length[outside] *= 0.6
        moved = u + length[:, None] * change
        return np.where(self.cones.inside(self.slack(moved))[:, None], moved, u)
