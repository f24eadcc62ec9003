"""Moves a point the least way onto the constraints, by Gauss-Newton steps.

Solvers are accurate beside the size of a constraint's terms. Where those are large, that is not within `tol` in the
user's units. Each step here is solved in multiples of the violation that is left, so a few of them reach rounding.
"""

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.faces import Faces, Kind, stacked
from scpdecomp.structure.inspection import Inspection, inspect
from scpdecomp.structure.linearization import Linearization
from scpdecomp.structure.tree import Tree

_MOST_STEPS, _MOST_FAILURES = 20, 4
# Faces count within this multiple of the violation.
_NEARNESS = 1e4
# A face may be missed at this price beside the step's length, so that there is always a step.
_SOFTNESS, _ACCURACY = 1e-5, 1e-9
# Rounding the variables changes a constraint by this share of their sizes times its slopes.
_ROUNDING_OF_X = 1e-15
# No step is longer than this share of the variables' sizes.
_LONGEST = 0.5
_SCALAR = (Kind.INEQUALITY, Kind.BOUND)


def restored(tree: Tree, seen: Inspection, tol: float) -> Inspection:
    """Return a feasible point near this one, or else the least violated that was found. It is collective."""
    if seen.is_feasible:
        return seen
    free = ~tree.integer()
    free[tree.held] = False
    best = seen
    cuts: list[tuple[Faces, Array]] = []
    failures = 0
    for _ in range(_MOST_STEPS):
        if seen.is_feasible or not seen.is_finite or failures > _MOST_FAILURES:
            break
        linear = Linearization(tree, seen, min(_NEARNESS * seen.worst, 1.0), tol, with_curvature=False)
        x = tree.ranks.lead(lambda: _stepped(linear, seen.worst, cuts, free, failures))  # noqa: B023
        if x is None:
            return seen._replace(worst=0.0)
        before, seen = seen, inspect(tree, x, tol)
        for _ in range(0 if seen.is_finite else _MOST_FAILURES):
            # The step has left a function's domain.
            if not seen.is_finite:
                seen = inspect(tree, (before.x + seen.x) / 2, tol)
        failures += not seen.worst < before.worst / 2
        best = seen if seen.is_feasible or seen.total < best.total else best
    return best


def _missed(faces: Faces) -> Array:
    return np.where(faces.kind == Kind.EQUALITY, np.abs(faces.value), faces.value)


def _stepped(
    linear: Linearization, violation: float, cuts: list[tuple[Faces, Array]], free: Array, failures: int
) -> Array | None:
    """Return the next point, or None if only rounding is left. `cuts` keeps the convex faces that were violated.

    At a kink one tangent is not enough, so the earlier ones stay, and with each failure the aim is further inside.
    """
    faces, x = linear.faces, linear.x
    failing = _missed(faces) > faces.allowed + _ROUNDING_OF_X * (abs(faces.slopes) @ np.abs(x))
    if not failing.any() and largest(_missed(faces)[_missed(faces) > faces.allowed]) >= violation / 2:
        return None
    if not cuts and (faces.kind[failing] == Kind.BOUND).all():
        clipped = _within_bounds(faces, x, x.copy(), free)
        if (clipped != x).any():
            return clipped
    earlier = [cut._replace(value=cut.value + cut.slopes @ (x - at)) for cut, at in cuts]
    kept = failing & faces.is_convex & (faces.kind == Kind.INEQUALITY)
    cuts.append((Faces(*(field[kept] for field in faces)), x))
    aims_inside = failing & np.isin(faces.kind, (Kind.INEQUALITY, Kind.DIAGONAL))
    faces = faces._replace(value=faces.value + aims_inside * faces.value * (2.0**failures - 1))
    step = _shortest_step(stacked([faces, *earlier]), np.maximum(np.abs(x), 1.0) * free, violation)
    return _within_bounds(faces, x, x + step, step != 0)


def _shortest_step(faces: Faces, sizes: Array, violation: float) -> Array:
    slopes = sp.csr_array(faces.slopes * sizes)
    slopes.eliminate_zeros()
    used = np.unique(slopes.indices)
    lengths = np.sqrt(slopes.power(2).sum(axis=1))
    (equalities,) = np.nonzero(faces.kind == Kind.EQUALITY)
    (inequalities,) = np.nonzero(np.isin(faces.kind, _SCALAR))
    (matrices,) = np.nonzero(np.isin(faces.kind, (Kind.DIAGONAL, Kind.OFF_DIAGONAL)))
    cones = [Cone(conic.ZERO, len(equalities)), Cone(conic.NONNEG, len(inequalities))]
    for first in np.flatnonzero(faces.side):
        cones.append(Cone(conic.PSD, int(faces.side[first])))
        rows = slice(first, first + cones[-1].rows)
        lengths[rows] = lengths[rows].max()
    lengths[lengths == 0] = 1.0
    order = np.concatenate([equalities, inequalities, matrices])
    unit = largest(np.maximum(_missed(faces), 0) / lengths) or violation
    A = sp.hstack([(slopes[:, used] / lengths[:, None]).tocsr()[order], -_SOFTNESS * sp.eye_array(len(order))])
    width = A.shape[1]
    b = -(faces.value / lengths)[order] / unit
    problem = ConicProblem(sp.eye_array(width, format="csc"), np.zeros(width), sp.csc_array(A), b, Cones(cones))
    solution = Solver("CLARABEL", None, threads=1).solve(problem, _ACCURACY)
    step = np.zeros(len(sizes))
    if solution.found:
        step[used] = unit * solution.v[: len(used)]
    return sizes * step / max(largest(step) / _LONGEST, 1.0)


def _within_bounds(faces: Faces, x: Array, new: Array, may_move: Array) -> Array:
    """A bound holds exactly, as functions may be undefined beyond it."""
    (rows,) = np.nonzero((faces.kind == Kind.BOUND) & (np.diff(faces.slopes.indptr) == 1) & faces.is_convex)
    entries = faces.slopes.indptr[rows]
    cols, slopes = faces.slopes.indices[entries], faces.slopes.data[entries]
    limits = x[cols] - faces.value[rows] / slopes
    moved = may_move[cols]
    np.minimum.at(new, cols[moved & (slopes > 0)], limits[moved & (slopes > 0)])
    np.maximum.at(new, cols[moved & (slopes < 0)], limits[moved & (slopes < 0)])
    return new
