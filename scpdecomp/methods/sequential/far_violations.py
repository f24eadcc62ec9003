"""Keeps the elastic subproblem solvable when a violation is far beyond what one step can remove.

A solver would call such a subproblem infeasible. The part of the violation that no step in the trust region can reach
is the same for every step. So it is taken out of the constraint, and its penalty is added to the optimal value.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.subproblem.convex_model import Subproblem
from scpdecomp.subproblem.model import Model, Point

# A violation is far beyond this multiple of its constraint's size plus the reach of a step.
FAR = 1e2


class FarViolations(NamedTuple):
    """What is set aside of the violations of elementwise constraints."""

    # What to subtract from the constant term of each row.
    row_shifts: Array
    # The part of each elastic violation that this removes.
    amounts: Array
    # The unit of each elastic violation's slack and rows. A solver's own scaling is too limited for huge ones.
    units: Array


def nothing_set_aside(model: Model) -> FarViolations:
    count = len(model.elastic)
    return FarViolations(row_shifts=np.zeros(model.form.cones.rows), amounts=np.zeros(count), units=np.ones(count))


def set_aside(subproblem: Subproblem, point: Point, longest_step: Array, constraint_sizes: Array) -> FarViolations:
    """Find the parts of the point's violations that are far beyond any step up to `longest_step`."""
    model = subproblem.model
    # The row of each entry of the elementwise constraints, and its place among the point's violations.
    rows = model.entry_rows
    entries = model.entry_violations
    reach = _reach_of_rows(subproblem, point, longest_step)[rows]

    beyond_size = np.zeros(len(point.excess))
    beyond_size[model.elastic] = np.maximum(point.excess[model.elastic], 0) - FAR * constraint_sizes
    amounts = np.zeros(len(point.excess))
    amounts[entries] = np.maximum(beyond_size[entries] - FAR * reach, 0)

    row_shifts = np.zeros(model.form.cones.rows)
    row_shifts[rows] = amounts[entries] * np.sign(_row_slacks(model, point))[rows]

    units = np.ones(len(point.excess))
    units[entries] = np.minimum(np.nan_to_num(reach, posinf=0.0), np.maximum(point.excess[entries], 0)) / FAR
    return FarViolations(row_shifts, amounts[model.elastic], np.maximum(units[model.elastic], 1.0))


def _reach_of_rows(subproblem: Subproblem, point: Point, longest_step: Array) -> Array:
    """Return by how much a step can change each row. That is unlimited if the row has one of CVXPY's own variables."""
    model = subproblem.model
    A = subproblem.first_order_pattern
    slopes = np.abs(subproblem.first_order_values(model.jacobian(point)))
    reach = A.times(slopes, np.pad(longest_step, (0, A.shape[1] - model.n)))
    reach[A.rows[A.cols >= model.n]] = np.inf
    return reach


def _row_slacks(model: Model, point: Point) -> Array:
    """Return ``b - A v`` at the point, with CVXPY's own variables at zero."""
    v = np.pad(np.append(point.x, point.y), (0, model.form.width - model.n - model.ny))
    return model.numbers.b - model.form.A.times(model.numbers.A, v)
