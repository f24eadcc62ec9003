"""The first stage of a two-stage problem."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.program import Program
from scpdecomp.subproblem.blocks.stacking import Placed, stack
from scpdecomp.subproblem.blocks.template import template_of
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.ranges import implied_bounds


class Cost(NamedTuple):
    value: float
    violation: float
    feasible: bool


def cost_at(model: Model, x: Array, tol: float) -> Cost:
    """Measure the user's own objective and constraints, integrality included. The violation is not scaled."""
    point, integer = model.point(x), model.leaves.integer
    if not point.finite:
        return Cost(np.inf, np.inf, False)
    fraction = largest(x[integer] - np.round(x[integer])) if integer.any() else 0.0
    return Cost(point.value, max(point.shown_violation, fraction), fraction <= tol and model.holds(point, tol))


class FirstStage:
    """Its variables x are the first `n` columns of `program`, which exists only if it is convex."""

    def __init__(self, model: Model) -> None:
        self.model, self.n, self.integer = model, model.n, model.leaves.integer
        self.columns = np.arange(self.n)

    @cached_property
    def placed(self) -> Placed:
        template = template_of(self.model)
        forms = template.forms(self.model.theta[None], self.model.bind, np.zeros((1, self.n)), 0.0)
        return Placed(template.structure, forms, np.arange(template.width)[None])

    @cached_property
    def program(self) -> Program:
        return stack([self.placed], self.placed.columns.size)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """Bounds that hold for every feasible x."""
        (structure, forms, _), free = self.placed, np.full(self.placed.columns.shape, np.inf)
        lower, upper = implied_bounds(structure, forms, -free, free)
        return lower[0, : self.n], upper[0, : self.n]

    def subgradient(self, x: Array) -> Array:
        return self.model.subgradient(self.model.point(x))
