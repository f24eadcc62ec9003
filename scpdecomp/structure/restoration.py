"""Moves a point the least way onto the constraints, by Gauss-Newton steps.

Solvers are accurate beside the size of a constraint's terms. Where those are large, that is not within `tol` in the
user's units. Each step here is solved in multiples of the violation that is left, so a few of them reach rounding.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.faces import Faces, Kind, stacked
from scpdecomp.structure.inspection import Inspection, inspect
from scpdecomp.structure.linearization import Linearization
from scpdecomp.structure.tree import Tree

# A few steps usually reach rounding. Kinks take more.
_MOST_STEPS = 20
# A step fails unless it halves the violation. The search ends after more failures than this.
_MOST_FAILURES = 4
# A step that leaves a function's domain is halved at most this often.
_MOST_HALVINGS = 4
# Faces count within this multiple of the violation.
_NEARNESS = 1e4
# Missing a face by this much costs as much as a step of length one, so that there is always a step.
_SOFTNESS = 1e-5
# The solver's accuracy for a step, relative to the violation that is left.
_ACCURACY = 1e-9
# Rounding the variables changes a constraint by this share of their sizes times its slopes.
_ROUNDING_OF_X = 1e-15
# No step is longer than this share of the variables' sizes.
_LONGEST_STEP = 0.5


class _Cuts(NamedTuple):
    """The convex inequalities that were violated at an earlier point x. Their tangents hold everywhere."""

    faces: Faces
    x: Array

    def at(self, x: Array) -> Faces:
        """Return the tangents with their values at another point."""
        return self.faces._replace(value=self.faces.value + self.faces.slopes @ (x - self.x))


def restored(tree: Tree, point: Inspection, tol: float) -> Inspection:
    """Return a feasible point near this one, or else the least violated that was found. It is collective."""
    if point.is_feasible:
        return point
    may_move = ~tree.integer()
    may_move[tree.held] = False
    best = point
    cuts: list[_Cuts] = []
    failures = 0
    for _ in range(_MOST_STEPS):
        if point.is_feasible or not point.is_finite or failures > _MOST_FAILURES:
            break
        violation = point.failing_violation
        linear = Linearization(tree, point, min(_NEARNESS * violation, 1.0), tol, with_curvature=False)
        x = tree.ranks.lead(partial(_next_point, linear, violation, cuts, may_move, failures))
        if x is None:
            # What is left is the rounding of x itself, which counts as no violation.
            return point._replace(failing_violation=0.0)
        point = _inspect_within_domain(tree, point.x, x, tol)
        is_halved = point.failing_violation < violation / 2
        if not is_halved:
            failures += 1
        if point.is_feasible or point.total_violation < best.total_violation:
            best = point
    return best


def _inspect_within_domain(tree: Tree, origin: Array, x: Array, tol: float) -> Inspection:
    """Inspect x, or if some function is undefined there, a point nearer to the origin of the step."""
    point = inspect(tree, x, tol)
    for _ in range(_MOST_HALVINGS):
        if point.is_finite:
            break
        point = inspect(tree, (origin + point.x) / 2, tol)
    return point


def _next_point(
    linear: Linearization, violation: float, cuts: list[_Cuts], may_move: Array, failures: int
) -> Array | None:
    """Return the point after one step, or None if only rounding is left. The step adds to `cuts`.

    At a kink one tangent is not enough, so the earlier ones stay, and with each failure the aim is further inside.
    """
    faces = linear.faces
    x = linear.x
    violations = faces.violations()
    failing = violations > faces.allowed + _ROUNDING_OF_X * (abs(faces.slopes) @ np.abs(x))
    faces_explain_violation = largest(violations[violations > faces.allowed]) >= violation / 2
    if not failing.any() and faces_explain_violation:
        return None

    only_bounds_fail = (faces.kind[failing] == Kind.BOUND).all()
    if not cuts and only_bounds_fail:
        clipped = _within_bounds(faces, x, x.copy(), may_move)
        if (clipped != x).any():
            return clipped

    earlier_cuts = [cut.at(x) for cut in cuts]
    is_cut = failing & faces.is_convex & (faces.kind == Kind.INEQUALITY)
    cuts.append(_Cuts(faces.only(is_cut), x))

    aims_inside = failing & np.isin(faces.kind, (Kind.INEQUALITY, Kind.DIAGONAL))
    margins = aims_inside * faces.value * (2.0**failures - 1)
    faces = faces._replace(value=faces.value + margins)
    sizes = np.maximum(np.abs(x), 1.0) * may_move
    step = _shortest_step(stacked([faces, *earlier_cuts]), sizes, violation)
    return _within_bounds(faces, x, x + step, step != 0)


def _shortest_step(faces: Faces, sizes: Array, violation: float) -> Array:
    """Return the shortest step, relative to the variables' sizes, that meets the linearized faces.

    It minimises ``|d|^2 + |s|^2`` subject to ``value + slopes @ d - _SOFTNESS * s`` lying in the faces' negated cones.
    """
    slopes = sp.csr_array(faces.slopes * sizes)
    slopes.eliminate_zeros()
    used = np.unique(slopes.indices)
    lengths = _row_lengths(faces, slopes)
    order, cones = _cones_of(faces)
    # The step is solved for in multiples of the distance to the farthest face.
    unit = largest(np.maximum(faces.violations(), 0) / lengths) or violation

    normals = (slopes[:, used] / lengths[:, None]).tocsr()[order]
    A = sp.hstack([normals, -_SOFTNESS * sp.eye_array(len(order))])
    b = -(faces.value / lengths)[order] / unit
    width = A.shape[1]
    problem = ConicProblem(sp.eye_array(width, format="csc"), np.zeros(width), sp.csc_array(A), b, cones)
    solution = Solver("CLARABEL", None, threads=1).solve(problem, _ACCURACY)

    step = np.zeros(len(sizes))
    if solution.found:
        step[used] = unit * solution.v[: len(used)]
    return sizes * step / max(largest(step) / _LONGEST_STEP, 1.0)


def _row_lengths(faces: Faces, slopes: sp.csr_array) -> Array:
    """Return the length of each row of slopes. The rows of one matrix share the largest, which keeps its cone."""
    lengths = np.sqrt(slopes.power(2).sum(axis=1))
    for first in np.flatnonzero(faces.side):
        rows = slice(first, first + Cone(conic.PSD, int(faces.side[first])).rows)
        lengths[rows] = lengths[rows].max()
    lengths[lengths == 0] = 1.0
    return lengths


def _cones_of(faces: Faces) -> tuple[Indices, Cones]:
    """Return the order in which the solver needs the faces, and their cones in that order."""
    equalities = np.flatnonzero(faces.kind == Kind.EQUALITY)
    inequalities = np.flatnonzero(np.isin(faces.kind, (Kind.INEQUALITY, Kind.BOUND)))
    matrix_entries = np.flatnonzero(np.isin(faces.kind, (Kind.DIAGONAL, Kind.OFF_DIAGONAL)))
    cones = [Cone(conic.ZERO, len(equalities)), Cone(conic.NONNEG, len(inequalities))]
    cones += [Cone(conic.PSD, int(faces.side[first])) for first in np.flatnonzero(faces.side)]
    return np.concatenate([equalities, inequalities, matrix_entries]), Cones(cones)


def _within_bounds(faces: Faces, x: Array, new: Array, may_move: Array) -> Array:
    """Clip `new`, in place, to the bounds among the faces at x. Functions may be undefined just beyond a bound."""
    has_one_variable = np.diff(faces.slopes.indptr) == 1
    rows = np.flatnonzero((faces.kind == Kind.BOUND) & has_one_variable & faces.is_convex)
    entries = faces.slopes.indptr[rows]
    cols = faces.slopes.indices[entries]
    slopes = faces.slopes.data[entries]
    limits = x[cols] - faces.value[rows] / slopes
    is_upper = may_move[cols] & (slopes > 0)
    is_lower = may_move[cols] & (slopes < 0)
    np.minimum.at(new, cols[is_upper], limits[is_upper])
    np.maximum.at(new, cols[is_lower], limits[is_lower])
    return new
