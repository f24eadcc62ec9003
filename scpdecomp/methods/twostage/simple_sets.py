"""Recognises the feasible sets on which a prox step has a closed form: a box, a simplex and a ball."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.solvers import conic
from scpdecomp.subproblem.model import Model

# A ball's radius is sought between these.
_SMALLEST_RADIUS = 1e-12
_LARGEST_RADIUS = 1e12
# This many bisections of its logarithm reach the limit of rounding.
_BISECTIONS = 60
# The boundary must be at that radius in this many random directions.
_DIRECTIONS = 8
# The relative error that it may have there.
_ROUNDNESS = 1e-8


class Ball(NamedTuple):
    """A Euclidean ball."""

    centre: Array
    radius: float


def is_box(model: Model) -> bool:
    """Whether all constraints are bounds."""
    equalities = _equalities(model)
    if equalities is None:
        return False
    _, b = equalities
    return len(b) == 0


def simplex_total(model: Model) -> float | None:
    """Return the total if the constraints say ``x >= 0`` and ``sum(x) == total``, and otherwise None."""
    equalities = _equalities(model)
    if equalities is None:
        return None
    A, b = equalities
    if len(b) != 1:
        return None
    row = A.toarray().ravel()
    lower, upper = model.bounds()
    if not row[0] or (row != row[0]).any() or lower.any():
        return None
    total = b[0] / row[0]
    return total if 0 < total <= upper.min() else None


def ball(model: Model) -> Ball | None:
    """Recognise a ball however it is written: its normals meet in a point, and its boundary is a sphere."""
    # The tape's outputs are the objective and the constraints.
    has_one_constraint = model.measure.tape.size == 2 and len(model.measure.owner) == 1
    if not has_one_constraint or model.ny or model.n < 2:
        return None
    rng = np.random.default_rng(0)
    centre = _meeting_of_normals(model, rng.standard_normal((2, model.n)))
    if centre is None:
        return None
    directions = rng.standard_normal((_DIRECTIONS, model.n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    radius = _distance_to_boundary(model, centre, directions[0])
    inside = radius * (1 - _ROUNDNESS)
    outside = radius * (1 + _ROUNDNESS)
    for direction in directions:
        if not _holds(model, centre + inside * direction) or _holds(model, centre + outside * direction):
            return None
    return Ball(centre, inside)


def _equalities(model: Model) -> tuple[sp.csr_array, Array] | None:
    """Return A and b if the constraints are bounds and ``A x == b``, and otherwise None."""
    A = model.form.A
    general_rows = np.setdiff1d(model.constraint_rows, model.bound_rows)
    # The equalities are the form's first rows.
    equality_count = sum(cone.size for cone in model.form.cones.cones if cone.kind == conic.ZERO)
    has_inequalities = (general_rows >= equality_count).any()
    has_auxiliary_variables = (A.cols[np.isin(A.rows, model.constraint_rows)] >= model.n).any()
    if has_inequalities or has_auxiliary_variables:
        return None
    return A.matrix(model.numbers.A)[general_rows][:, : model.n], model.numbers.b[general_rows]


def _meeting_of_normals(model: Model, points: Array) -> Array | None:
    """Return where the constraint's normals through two points come closest, or None if they are not finite."""
    tape = model.measure.tape
    of_constraint = np.array([0.0, 1.0])
    normals = [tape.adjoint(tape.run(model.theta, point), of_constraint) for point in points]
    if not np.isfinite(normals).all():
        return None
    lengths = np.linalg.lstsq(np.column_stack([normals[0], -normals[1]]), points[0] - points[1])[0]
    return points[0] - lengths[0] * normals[0]


def _distance_to_boundary(model: Model, centre: Array, direction: Array) -> float:
    low = _SMALLEST_RADIUS
    high = _LARGEST_RADIUS
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        if _holds(model, centre + middle * direction):
            low = middle
        else:
            high = middle
    return low


def _holds(model: Model, x: Array) -> bool:
    return bool(model.point(x).excess[0] <= 0)
