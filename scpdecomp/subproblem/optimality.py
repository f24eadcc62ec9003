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

# A component of the gradient is judged against its own terms, but at least against this share of the largest.
_SHARE = 1e-3


class Residuals(NamedTuple):
    """What the objective could gain along each variable's `slopes`, and the `terms` to judge that against.

    `objective_size` is how much the objective changes over one variable's scale. `bound` is the Lagrangian, less what
    those slopes could gain.
    """

    slopes: Array
    terms: Array
    gap: float
    objective_size: float
    bound: float

    def gradient(self, floor: float) -> float:
        """Return the relative size of the gradient. No entry is judged against less than the floor."""
        return largest(self.slopes / np.maximum(self.terms, floor))


def residuals(
    model: Model,
    point: Point,
    step: Step,
    scale: Array,
    cost: float = 1.0,
    slopes: Array | None = None,
    correction: Array | float = 0.0,
) -> Residuals:
    """Measure at the point.

    `slopes` stands in for the Jacobian, if `correction` is what that leaves out of the gradient.
    """
    n, ny, form, numbers, J = model.n, model.ny, model.form, model.numbers, model.marks.jacobian_pattern
    slopes = model.jacobian(point) if slopes is None else slopes
    # A bound on one variable needs no multiplier: it limits how far that variable can follow its gradient.
    z = step.z.copy()
    z[model.bound_rows] = 0
    v = np.concatenate([step.x, model.predict(point, step.x), step.aux])
    curved = cost * form.P.times(numbers.P, v)
    lagrangian = cost * (numbers.q @ v + numbers.offset) + curved @ v / 2 - z @ (numbers.b - form.A.times(numbers.A, v))

    def through_marks(gradient: Array, jacobian: Array) -> Array:
        return np.concatenate([gradient[:n] + J.transposed_times(jacobian, gradient[n : n + ny]), gradient[n + ny :]])

    gradient = through_marks(cost * numbers.q + curved + form.A.transposed_times(numbers.A, z), slopes)
    gradient[:n] += correction
    objective_terms = cost * np.abs(numbers.q) + np.abs(curved)
    all_terms = objective_terms + form.A.transposed_times(np.abs(numbers.A), np.abs(z))

    lower, upper = model.bounds()
    below, above = np.maximum(step.x - lower, 0), np.maximum(upper - step.x, 0)
    aux = np.maximum(np.abs(step.aux), 1e-3 * min(1.0, largest(scale)))
    reach = np.concatenate([np.minimum(scale, np.where(gradient[:n] > 0, below, above)), aux])
    # Next to a bound a slope can be huge and mean little, as that of a logarithm is.
    sizes = np.concatenate([np.minimum(scale, np.maximum(np.abs(step.x), np.minimum(below, above))), aux])
    objective_size = largest(through_marks(objective_terms, np.abs(slopes)) * sizes)
    # Large multipliers that cancel one another must not make a residual look small.
    reference = np.clip(through_marks(all_terms, np.abs(slopes)) * reach, _SHARE * objective_size, objective_size)
    gains = np.abs(gradient * reach)
    gap = cost * point.value - lagrangian
    # Where multipliers are huge, even a violation within the tolerance buys a false value.
    bought = cost * model.bought(point, z)
    gap = bought if bought > abs(gap) and cost else gap
    return Residuals(gains, reference, gap, objective_size, float(lagrangian - gains.sum()))
