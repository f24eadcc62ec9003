"""The first stage of a two-stage problem."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.program import Program
from scpdecomp.subproblem.blocks.stacking import Placed, stack
from scpdecomp.subproblem.blocks.template import template_of
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.ranges import Ranges


class Cost(NamedTuple):
    """A stage's objective at a point, its largest violation in the user's units, and whether that is tolerable."""

    value: float
    violation: float
    feasible: bool


def cost_at(model: Model, x: Array, tol: float) -> Cost:
    """Measure the user's objective and constraints at x, integrality included."""
    point = model.point(x)
    if not point.finite:
        return Cost(value=np.inf, violation=np.inf, feasible=False)
    integers = x[model.leaves.integer]
    fraction = largest(integers - np.round(integers)) if len(integers) else 0.0
    return Cost(
        value=point.value,
        violation=max(point.shown_violation, fraction),
        feasible=fraction <= tol and model.holds(point, tol),
    )


class FirstStage:
    """The first stage, from a model whose parameters are bound.

    Its variables x are the first `n` columns of `program`. That, `placed` and `box` exist only if the stage is convex.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.n = model.n
        self.integer = model.leaves.integer
        self.columns = np.arange(self.n)

    @cached_property
    def placed(self) -> Placed:
        """The stage's conic form, in the leading columns of a larger problem."""
        template = template_of(self.model)
        forms = template.forms(self.model.theta[None], self.model.bind, points=np.zeros((1, self.n)), price=0.0)
        return Placed(template.structure, forms, np.arange(template.width)[None])

    @cached_property
    def program(self) -> Program:
        """The stage as a problem by itself."""
        return stack([self.placed], self.placed.columns.size)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """Lower and upper bounds that hold for every feasible x."""
        structure, forms, columns = self.placed
        infinite = np.full(columns.shape, np.inf)
        lower, upper = Ranges(structure.A, structure.cones).tighten(forms, -infinite, infinite)
        return lower[0, : self.n], upper[0, : self.n]

    def subgradient(self, x: Array) -> Array:
        """Return a subgradient of the stage's objective."""
        return self.model.subgradient(self.model.point(x))
