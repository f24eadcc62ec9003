"""Newton's method for a batch of dense barrier problems.

    minimise (u'Pu / 2 + q'u) / t + F(h - G u) + sum(stiffness * u^2) / 2

F is the cones' barrier. Scalar inequalities take primal-dual steps until a piece is near its minimiser: each has a
weight in the Hessian, its slack times its multiplier over t, which is one in a pure Newton step.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers.batched.cone_barriers import ConeBarrier
from scpdecomp.solvers.batched.factor import factorise, solve
from scpdecomp.solvers.batched.pieces import dot, times

NEAR = 0.3  # Below this Newton decrement, full steps converge quadratically.
MAX_BACKTRACKS = 50  # By then a step is lost in rounding.
_MAX_STEPS = 150  # Ends the work on a piece that does not converge.
_BOUNDARY_SHARE = 0.99  # The share of the way to a scalar inequality's boundary that a step may go.
_ARMIJO = 1e-3  # The share of the predicted decrease that a step must achieve.
_CLEARANCE = 1.3  # A step must stay inside the curved cones even if it is this much longer.
_MIN_MULTIPLIER_SHARE = 0.02  # A multiplier keeps this share of its value in one step, so it stays positive.
_MIN_WEIGHT = 1e-6  # Keeps the Hessian from losing a constraint.
_MAX_WEIGHT = 1e6  # Keeps one constraint from swamping the Hessian.


class Centre(NamedTuple):
    """Near-minimisers, with the Hessian's factor and the Newton step there. `steps` counts those of all pieces."""

    u: Array
    factor: Array
    step: Array
    squared_decrement: Array
    barrier_gradient: Array
    steps: int


class _Active(NamedTuple):
    """The pieces that are still being solved: their places in the batch, and their data with P and q over t."""

    places: Indices
    P: Array | None
    q: Array
    G: Array
    h: Array
    stiffness: Array

    def select(self, mask: Array) -> "_Active":
        return _Active._make(None if array is None else array[mask] for array in self)

    def P_times(self, u: Array) -> Array | float:
        return 0 if self.P is None else times(self.P, u)


class _Step(NamedTuple):
    """Newton's step du from u, where the slacks are s. `smooth_gradient` is that of all terms but F."""

    u: Array
    s: Array
    weights: Array
    smooth_gradient: Array
    du: Array
    squared_decrement: Array
    is_pure: Array

    def select(self, mask: Array) -> "_Step":
        return _Step._make(array[mask] for array in self)


def scalar_step_limit(cones: ConeBarrier, s: Array, ds: Array) -> Array:
    """Return for each piece the step length, up to one, that keeps it inside its scalar inequalities."""
    shrinkage = -ds[:, : cones.scalars] / s[:, : cones.scalars]
    return _BOUNDARY_SHARE / np.max(shrinkage, axis=1, initial=_BOUNDARY_SHARE)


class BatchNewton:
    """Minimises the barrier problems of a batch for any q and t. P is None where it would be zero."""

    def __init__(self, P: Array | None, G: Array, h: Array, stiffness: Array, cones: ConeBarrier) -> None:
        self.P = P
        self.G = G
        self.h = h
        self.stiffness = stiffness
        self.cones = cones

    def slack(self, u: Array) -> Array:
        """Return the slacks ``h - G u``."""
        return self.h - times(self.G, u)

    def minimise(self, u: Array, q: Array, t: Array | float, accuracy: float) -> tuple[Centre, Indices]:
        """Return the minimisers found from a strictly feasible u, and the pieces that did not get near theirs."""
        count, width = u.shape
        t = np.broadcast_to(t, count)
        P = None if self.P is None else self.P / t[:, None, None]
        active = _Active(places=np.arange(count), P=P, q=q / t[:, None], G=self.G, h=self.h, stiffness=self.stiffness)
        found = Centre(
            u=u.copy(),
            factor=np.empty((count, width, width)),
            step=np.empty_like(u),
            squared_decrement=np.empty(count),
            barrier_gradient=u.copy(),
            steps=0,
        )
        weights = np.ones((count, self.cones.scalars))
        previous_squared = np.full(count, np.inf)
        steps = 0
        for iteration in range(_MAX_STEPS + 1):
            step, L, barrier_gradient = self._newton_step(active, u, weights)
            steps += len(u)
            done = _has_ended(step, previous_squared, accuracy) | (iteration == _MAX_STEPS)
            if done.any():
                finished = active.places[done]
                found.u[finished] = u[done]
                found.factor[finished] = L[done]
                found.step[finished] = step.du[done]
                found.squared_decrement[finished] = step.squared_decrement[done]
                found.barrier_gradient[finished] = (barrier_gradient + active.stiffness * u)[done]
            if done.all():
                break
            if done.any():
                active = active.select(~done)
                step = step.select(~done)
            u, weights, previous_squared = self._advance(active, step)
        return found._replace(steps=steps), np.flatnonzero(~(found.squared_decrement < 1))

    def _newton_step(self, active: _Active, u: Array, weights: Array) -> tuple[_Step, Array, Array]:
        """Return Newton's step at u, the Hessian's factor, and the gradient of F in u."""
        s = active.h - times(active.G, u)
        slack_gradient, M = self.cones.derivatives(s, active.G, weights)
        smooth_gradient = active.q + active.stiffness * u + active.P_times(u)
        barrier_gradient = -times(active.G.mT, slack_gradient)
        gradient = smooth_gradient + barrier_gradient
        L = factorise(M, active.P, active.stiffness)
        du = -solve(L, gradient)
        step = _Step(
            u=u,
            s=s,
            weights=weights,
            smooth_gradient=smooth_gradient,
            du=du,
            squared_decrement=np.abs(dot(du, gradient)),
            is_pure=(weights == 1).all(axis=1),
        )
        return step, L, barrier_gradient

    def _advance(self, active: _Active, step: _Step) -> tuple[Array, Array, Array]:
        """Take the step. Return the new points and weights, and the squared decrements that should now fall fast."""
        ds = -times(active.G, step.du)
        is_near = step.squared_decrement < NEAR**2
        is_converging = is_near & step.is_pure
        curvature = dot(step.du, active.stiffness * step.du + active.P_times(step.du))
        length = self._line_search(step, ds, curvature, is_converging)[:, None]

        scalars = self.cones.scalars
        growth = ds[:, :scalars] / step.s[:, :scalars]
        multipliers = np.maximum(1 - step.weights * growth, _MIN_MULTIPLIER_SHARE * step.weights)
        weights = np.clip(multipliers * (1 + length * growth), _MIN_WEIGHT, _MAX_WEIGHT)
        weights = np.where(is_near[:, None], 1.0, weights)
        return step.u + length * step.du, weights, np.where(is_converging, step.squared_decrement, np.inf)

    def _line_search(self, step: _Step, ds: Array, curvature: Array, is_converging: Array) -> Array:
        """Return each piece's step length, which is zero where halving finds none."""
        cones = self.cones
        s = step.s
        length = scalar_step_limit(cones, s, ds)
        if is_converging.all() and cones.inside(s + ds).all():
            return length
        slope = dot(step.smooth_gradient, step.du)
        barrier = cones.value(s)
        pending = np.arange(len(s))
        for _ in range(MAX_BACKTRACKS):
            trial = length[pending]
            move = trial[:, None] * ds[pending]
            smooth_rise = trial * (slope[pending] + trial * curvature[pending] / 2)
            rise = smooth_rise + cones.value(s[pending] + move) - barrier[pending]
            descends = rise <= -_ARMIJO * trial * step.squared_decrement[pending]
            accepted = descends | (is_converging[pending] & np.isfinite(rise))
            if cones.runs:
                # Newton's method crawls along a curved boundary once it has come too close.
                beyond = s[pending] + _CLEARANCE * move
                beyond[:, : cones.scalars] = 1
                accepted &= cones.inside(beyond)
            pending = pending[~accepted]
            if not len(pending):
                return length
            length[pending] /= 2
        length[pending] = 0
        return length


def _has_ended(step: _Step, previous_squared: Array, accuracy: float) -> Array:
    """Return which pieces are solved as well as they can be, or have broken down."""
    squared = step.squared_decrement
    # Rounding sets a floor, at which the decrement stops falling.
    is_at_floor = (squared < NEAR**2) & (squared > previous_squared / 2)
    is_solved = step.is_pure & ((squared <= accuracy**2) | is_at_floor)
    return is_solved | ~np.isfinite(squared)
