"""One step of descent on overestimates, which both phases of the inner methods take.

An overestimate is valid everywhere, so a subproblem built around any point has only truly feasible
solutions. That makes extrapolation safe: build it at ``x + momentum * (x - previous)``, and keep the
answer only if it is better than x. Otherwise take the plain step from x.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from scpdecomp.arrays import Array
from scpdecomp.methods.sequential.context import Context
from scpdecomp.runtime.records import stored
from scpdecomp.subproblem.convex_model import Step, Subproblem
from scpdecomp.subproblem.lyapunov import RelativeSlacks
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Fixed, Slacks, Tightening
from scpdecomp.subproblem.surrogates.base import Surrogate
from scpdecomp.subproblem.surrogates.selection import one_factor_of_each_product, select

_GROW, _SHRINK, _MOST_MOMENTUM = 1.5, 0.4, 4.0
_HALVINGS = 3


class Bounds:
    """The subproblems in which every nonconvex part has its overestimate."""

    def __init__(self, model: Model, split: bool) -> None:
        self._model, self._split = model, split
        self.surrogates = self._select()

    def _select(self, matrix_products: bool = True) -> list[Surrogate]:
        return select(self._model, self._split, True, matrix_products).surrogates

    @cached_property
    def main(self) -> Subproblem:
        return Subproblem(self._model, self.surrogates)

    @cached_property
    def slacks(self) -> RelativeSlacks:
        return RelativeSlacks(self._model)

    @cached_property
    def elastic(self) -> Subproblem:
        return Subproblem(self._model, [self.slacks, Tightening(), *self._select()])

    @cached_property
    def restricted(self) -> tuple[Subproblem, list[Any]]:
        """The elastic subproblem with one factor of each matrix product held still, and its weights."""
        fixed, others = Fixed(one_factor_of_each_product(self._model)), self._select(matrix_products=False)
        weights = [surrogate.published_weights() for surrogate in others]
        return Subproblem(self._model, [Slacks(self._model), Tightening(), fixed, *others]), weights


def bounds(context: Context, split: bool) -> Bounds:
    return context.cached((Bounds, split), lambda: Bounds(context.model, split), per_parameters=True)


@stored("motion")
class Motion(NamedTuple):
    """What one step hands to the next."""

    point: Point
    previous: Array
    weights: list[Any]
    momentum: float = 0.0
    guess: Step | None = None


class Move(NamedTuple):
    motion: Motion
    step: Step
    gain: float


def leap(
    model: Model,
    point: Point,
    previous: Array,
    momentum: float,
    solve: Callable[[Point], Step],
    merit: Callable[[Point], float],
) -> tuple[tuple[Point, Step] | None, float]:
    """Return a better point and its step, if the subproblem built ahead gives one, and the next momentum."""
    if momentum == 0:
        return None, 1.0
    ahead = model.point(model.clip(point.x + momentum * (point.x - previous)))
    if model.usable(ahead) and (step := solve(ahead)).found and merit(new := model.point(step.x)) < merit(point):
        return (new, step), min(momentum * _GROW, _MOST_MOMENTUM)
    return None, momentum * _SHRINK


def descend(
    model: Model,
    motion: Motion,
    surrogates: Sequence[Surrogate],
    solve: Callable[[Point, bool], Step],
    merit: Callable[[Point], float],
    adapt: bool,
    extrapolate: bool,
    allowance: float = 0.0,
) -> Move:
    """`solve(at, persist)` builds and solves the subproblem. The merit may rise by `allowance` at most."""
    point, previous, weights, momentum, _ = motion
    before = merit(point)
    ahead, momentum = leap(model, point, previous, momentum, lambda at: solve(at, False), merit)
    if ahead is not None:
        new, step = ahead
    else:
        step = solve(point, True)
        if not step.found:
            return Move(motion._replace(momentum=0.0), step, 0.0)
        # In exact arithmetic the full step descends. A shorter one makes up for an inaccurate solve.
        trials = (model.point(point.x + 0.5**k * (step.x - point.x) if k else step.x) for k in range(_HALVINGS + 1))
        new = next((trial for trial in trials if merit(trial) <= before + allowance), point)
    if adapt:
        weights = [surrogate.adapt(own, step.x - point.x, step.z) for surrogate, own in zip(surrogates, weights)]
    return Move(
        Motion(new, point.x, weights, momentum if extrapolate and new is not point else 0.0, step),
        step,
        before - merit(new),
    )
