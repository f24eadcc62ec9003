"""The optimality conditions of the user's problem, checked with a subproblem's multipliers.

For the Lagrangian L of the first-order model at a point x, multipliers z in the dual cones and any v,
every feasible point u of that model has ``model(u) >= f(x) - gap + grad L(v)'(u - v)``, where
``gap = f(x) - L(v)``. So x is stationary when the gap and that gradient vanish. Neither involves a trust
region, a regularisation or a surrogate's curvature, so a short step alone never passes the check.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Model, Point

# A component of the gradient is judged against its terms, but at least against this share of the objective's size.
_LEAST_REFERENCE = 1e-3
# An auxiliary variable near zero counts as this large, beside the largest scale of the user's variables up to one.
_LEAST_AUXILIARY_SIZE = 1e-3


class Residuals(NamedTuple):
    """How far a point is from stationary, in units of the objective."""

    # What the objective could gain along each variable, and the size of the terms to judge that against.
    slopes: Array
    terms: Array
    # The objective less the Lagrangian.
    gap: float
    # How much the objective changes over one variable's scale.
    objective_size: float
    # The Lagrangian, less what the slopes could gain.
    bound: float

    def gradient(self, floor: float) -> float:
        """Return the relative size of the gradient. No entry is judged against less than the floor."""
        return largest(self.slopes / np.maximum(self.terms, floor))


class Lagrangian(NamedTuple):
    """The conic form's Lagrangian at a vector ``[x, y, aux]``, with the marks' values y as variables of their own."""

    value: float
    gradient: Array
    # The multipliers, without those of the bounds.
    z: Array
    # The quadratic objective's part of the gradient.
    Pv: Array


def lagrangian_at(model: Model, v: Array, multipliers: Array, cost: float = 1.0) -> Lagrangian:
    """Return the Lagrangian, in which `cost` multiplies the objective.

    A bound on one variable needs no multiplier: it limits how far that variable can follow its gradient.
    """
    form = model.form
    numbers = model.numbers
    z = multipliers.copy()
    z[model.bound_rows] = 0
    Pv = cost * form.P.times(numbers.P, v)
    slack = numbers.b - form.A.times(numbers.A, v)
    value = cost * (numbers.q @ v + numbers.offset) + Pv @ v / 2 - z @ slack
    return Lagrangian(value, cost * numbers.q + Pv + form.A.transposed_times(numbers.A, z), z, Pv)


def residuals(
    model: Model,
    point: Point,
    step: Step,
    scale: Array,
    cost: float = 1.0,
    slopes: Array | None = None,
    correction: Array | float = 0.0,
) -> Residuals:
    """Return the residuals of the optimality conditions at a point, with the multipliers of a step from it.

    `scale` holds the sizes of the variables, and `cost` multiplies the objective. `slopes` stands in for the
    Jacobian, if `correction` is what that leaves out of the gradient.
    """
    form = model.form
    numbers = model.numbers
    jacobian = model.jacobian(point) if slopes is None else slopes

    # The Lagrangian and its gradient, at the step's end.
    v = np.concatenate([step.x, model.predict(point, step.x), step.aux])
    lagrangian, gradient_in_v, z, Pv = lagrangian_at(model, v, step.z, cost)
    gradient = _chain_rule(model, gradient_in_v, jacobian)
    gradient[: model.n] += correction

    reach, sizes = _reach_and_sizes(model, step, scale, gradient)
    gains = np.abs(gradient * reach)

    # The sizes of the terms that cancel in the gradient.
    objective_terms = cost * np.abs(numbers.q) + np.abs(Pv)
    all_terms = objective_terms + form.A.transposed_times(np.abs(numbers.A), np.abs(z))
    jacobian_sizes = np.abs(jacobian)
    objective_size = largest(_chain_rule(model, objective_terms, jacobian_sizes) * sizes)
    terms = _chain_rule(model, all_terms, jacobian_sizes) * reach
    # Large multipliers that cancel one another must not make a residual look small.
    terms = np.clip(terms, _LEAST_REFERENCE * objective_size, objective_size)

    gap = cost * point.value - lagrangian
    # Where multipliers are huge, even a violation within the tolerance gives a false value.
    violation_gain = cost * model.violation_gain(point, z)
    if cost and violation_gain > abs(gap):
        gap = violation_gain

    return Residuals(
        slopes=gains,
        terms=terms,
        gap=gap,
        objective_size=objective_size,
        bound=float(lagrangian - gains.sum()),
    )


def _chain_rule(model: Model, gradient: Array, jacobian: Array) -> Array:
    """Turn a gradient over ``[x, y, aux]`` into one over ``[x, aux]``, through the marks' Jacobian."""
    n = model.n
    aux_start = n + model.ny
    through_marks = model.marks.jacobian_pattern.transposed_times(jacobian, gradient[n:aux_start])
    return np.concatenate([gradient[:n] + through_marks, gradient[aux_start:]])


def _reach_and_sizes(model: Model, step: Step, scale: Array, gradient: Array) -> tuple[Array, Array]:
    """Return how far each entry of ``[x, aux]`` can move against the gradient, and how large it counts as."""
    lower, upper = model.bounds()
    room_below = np.maximum(step.x - lower, 0)
    room_above = np.maximum(upper - step.x, 0)
    room_downhill = np.where(gradient[: model.n] > 0, room_below, room_above)
    x_reach = np.minimum(scale, room_downhill)
    # Next to a bound a slope can be huge and mean little, as that of a logarithm is.
    x_sizes = np.minimum(scale, np.maximum(np.abs(step.x), np.minimum(room_below, room_above)))
    aux_sizes = np.maximum(np.abs(step.aux), _LEAST_AUXILIARY_SIZE * min(1.0, largest(scale)))
    return np.concatenate([x_reach, aux_sizes]), np.concatenate([x_sizes, aux_sizes])
