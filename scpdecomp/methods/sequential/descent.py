"""One step of descent on overestimates, which both phases of the inner methods take.

An overestimate is valid everywhere, so a subproblem built around any point has only truly feasible
solutions. That makes extrapolation safe: build it at ``x + momentum * (x - previous)``, and keep the
answer only if it is better than x. Otherwise take the plain step from x.
"""

import sys
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

from scpdecomp.arrays import Array
from scpdecomp.methods.sequential.context import Context
from scpdecomp.runtime.records import stored
from scpdecomp.subproblem.convex_model import Step, Subproblem
from scpdecomp.subproblem.lyapunov import RelativeSlacks
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Fixed, Slacks, Tightening
from scpdecomp.subproblem.surrogates.base import Surrogate
from scpdecomp.subproblem.surrogates.selection import one_factor_of_each_product, select

# After a plain step, the next subproblem is built one such step ahead.
_FIRST_MOMENTUM = 1.0
# The momentum grows by this factor while looking ahead pays.
_MOMENTUM_GROWTH = 1.5
# It shrinks faster than it grows, since each failure wastes a solve.
_MOMENTUM_SHRINK = 0.4
# Further ahead than this many steps, an overestimate is too loose near the iterate.
_MOST_MOMENTUM = 4.0
# In exact arithmetic the full step descends. These shares of it make up for an inaccurate solve.
_BACKTRACKS = (0.5, 0.25, 0.125)


class Overestimates:
    """The subproblems in which every nonconvex part has its overestimate, each built when it is first needed.

    With `split`, a product is overestimated by its convex-concave split, and otherwise by the inner approximation.
    """

    def __init__(self, model: Model, split: bool) -> None:
        self._model = model
        self._split = split
        self.surrogates = self._new_surrogates()

    def _new_surrogates(self, matrix_products: bool = True) -> list[Surrogate]:
        return select(self._model, self._split, scalar_products=True, matrix_products=matrix_products).surrogates

    def published_weights(self) -> list[Array]:
        return [surrogate.published_weights() for surrogate in self.surrogates]

    @cached_property
    def main(self) -> Subproblem:
        """The subproblem of phase 2. Its settings are the surrogates' weights."""
        return Subproblem(self._model, self.surrogates)

    @cached_property
    def slacks(self) -> RelativeSlacks:
        return RelativeSlacks(self._model)

    @cached_property
    def elastic(self) -> Subproblem:
        """The subproblem of phase 1. Its settings are the slacks', the margins, and the surrogates' weights."""
        return Subproblem(self._model, [self.slacks, Tightening(), *self._new_surrogates()])

    @cached_property
    def restricted(self) -> tuple[Subproblem, list[Array]]:
        """The elastic subproblem with one factor of each matrix product held still, and its surrogates' weights."""
        fixed = Fixed(one_factor_of_each_product(self._model))
        surrogates = self._new_surrogates(matrix_products=False)
        weights = [surrogate.published_weights() for surrogate in surrogates]
        return Subproblem(self._model, [Slacks(self._model), Tightening(), fixed, *surrogates]), weights


def overestimates(context: Context, split: bool) -> Overestimates:
    """Return the subproblems of the context's problem, which are built once for each value of the parameters."""
    return context.cached((Overestimates, split), lambda: Overestimates(context.model, split), per_parameters=True)


@stored("motion")
class Motion(NamedTuple):
    """What one step of descent hands to the next."""

    point: Point
    # The iterate before it.
    previous: Array
    # The weights of each surrogate.
    weights: list[Array]
    # How many times the last step to look ahead.
    momentum: float = 0.0
    # The last subproblem's solution, from which the next takes the sizes of CVXPY's own variables.
    guess: Step | None = None


class Move(NamedTuple):
    """The result of one step of descent. If it failed, the motion's point is the very same object as before."""

    motion: Motion
    step: Step
    # The fall of the merit.
    gain: float


class Candidate(NamedTuple):
    """A possible next iterate, and the subproblem's solution that it comes from."""

    point: Point
    step: Step


class Iteration(Protocol):
    """The subproblem and the merit function of one iteration of a phase."""

    def solve(self, at: Point, persist: bool) -> Step:
        """Solve the subproblem built at a point. With `persist`, a solver that fails is tried again in other ways."""

    def merit(self, at: Point) -> float:
        """Return what the phase minimises, or infinity at a point that cannot be an iterate."""


def descend(
    model: Model,
    motion: Motion,
    surrogates: Sequence[Surrogate],
    iteration: Iteration,
    *,
    adapt: bool,
    extrapolate: bool,
    allowed_rise: float = 0.0,
) -> Move:
    """Take the extrapolated step if it lowers the merit, and otherwise the plain one."""
    point = motion.point
    before = iteration.merit(point)
    candidate, momentum = look_ahead(
        model,
        point,
        motion.previous,
        motion.momentum,
        solve=lambda at: iteration.solve(at, persist=False),
        merit=iteration.merit,
    )
    if candidate is not None:
        new, step = candidate
    else:
        step = iteration.solve(point, persist=True)
        if not step.found:
            return Move(motion._replace(momentum=0.0), step, gain=0.0)
        new = _backtracked(model, point, step, iteration.merit, highest=before + allowed_rise)

    if new is point or not extrapolate:
        momentum = 0.0
    weights = adapted_weights(surrogates, motion.weights, point, step) if adapt else motion.weights
    motion = Motion(point=new, previous=point.x, weights=weights, momentum=momentum, guess=step)
    return Move(motion, step, gain=before - iteration.merit(new))


def look_ahead(
    model: Model,
    point: Point,
    previous: Array,
    momentum: float,
    solve: Callable[[Point], Step],
    merit: Callable[[Point], float],
) -> tuple[Candidate | None, float]:
    """Build the subproblem ahead of the point. Return its solution if that is better, and the next momentum."""
    if momentum == 0:
        return None, _FIRST_MOMENTUM
    ahead = model.point(model.clip(point.x + momentum * (point.x - previous)))
    if model.usable(ahead):
        step = solve(ahead)
        if step.found:
            new = model.point(step.x)
            if merit(new) < merit(point):
                return Candidate(new, step), min(momentum * _MOMENTUM_GROWTH, _MOST_MOMENTUM)
    return None, momentum * _MOMENTUM_SHRINK


def _backtracked(model: Model, point: Point, step: Step, merit: Callable[[Point], float], highest: float) -> Point:
    """Return the end of the longest part of the step whose merit is at most `highest`, or else the point itself."""
    # An infinite merit marks a point that cannot be used, however much may be given up.
    highest = min(highest, sys.float_info.max)
    new = model.point(step.x)
    if merit(new) <= highest:
        return new
    for share in _BACKTRACKS:
        new = model.point(point.x + share * (step.x - point.x))
        if merit(new) <= highest:
            return new
    return point


def adapted_weights(surrogates: Sequence[Surrogate], weights: list[Array], point: Point, step: Step) -> list[Array]:
    """Return weights under which the surrogates would have overestimated the step from this point less."""
    return [surrogate.adapt(old, step.x - point.x, step.z) for surrogate, old in zip(surrogates, weights)]
