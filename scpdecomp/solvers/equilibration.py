"""Ruiz equilibration of a conic problem, without the limits that solvers put on the factors."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cones, ConicProblem, Solution

_PASSES = 8  # Each pass takes about the square root of the imbalance that is left.


class Equilibrated(NamedTuple):
    """A scaled problem, and the factors by which its rows, columns and objective were multiplied."""

    problem: ConicProblem
    row_scale: Array
    col_scale: Array
    cost_scale: float

    def unscaled(self, solution: Solution) -> Solution:
        """Return the solution of the original problem, given that of the scaled one."""
        if not solution.found:
            return solution
        return solution._replace(v=solution.v * self.col_scale, z=solution.z * self.row_scale / self.cost_scale)


def equilibrate(problem: ConicProblem) -> Equilibrated:
    """Scale a problem so that the largest entry of each row, of each column and of the objective is near one."""
    row_scale, col_scale = _scales(problem)
    left = sp.diags_array(row_scale)
    right = sp.diags_array(col_scale)
    P = sp.csc_array(right @ problem.P @ right)
    P.sort_indices()
    A = sp.csc_array(left @ problem.A @ right)
    A.sort_indices()
    q = problem.q * col_scale
    cost_scale = 1 / (max(largest(q), largest(P.data)) or 1.0)
    scaled = ConicProblem(P=P * cost_scale, q=q * cost_scale, A=A, b=problem.b * row_scale, cones=problem.cones)
    return Equilibrated(scaled, row_scale, col_scale, cost_scale)


def _scales(problem: ConicProblem) -> tuple[Array, Array]:
    """Return the factors of the rows and of the columns."""
    entries = problem.A.tocoo()
    row_scale = np.ones(len(problem.b))
    col_scale = np.ones(len(problem.q))
    for _ in range(_PASSES):
        row_size = np.abs(problem.b) * row_scale
        col_size = np.sqrt(problem.P.diagonal()) * col_scale
        entry_size = np.abs(entries.data) * row_scale[entries.row] * col_scale[entries.col]
        np.maximum.at(row_size, entries.row, entry_size)
        np.maximum.at(col_size, entries.col, entry_size)
        row_size[row_size == 0] = 1
        col_size[col_size == 0] = 1
        _preserve_cones(row_size, problem.cones)
        row_scale = row_scale / np.sqrt(row_size)
        col_scale = col_scale / np.sqrt(col_size)
    return row_scale, col_scale


def _preserve_cones(row_size: Array, cones: Cones) -> None:
    """Change the rows' sizes in place, so that scaling by them maps each cone onto itself.

    A matrix cone is scaled by a congruence, and any other curved cone by a single number.
    """
    for cone, span in cones.spans():
        if cone.kind == conic.PSD:
            i, j, _ = conic.triangle(cone.size)
            diagonal = row_size[span][i == j]
            row_size[span] = np.sqrt(diagonal[i] * diagonal[j])
        elif cone.kind not in conic.SCALAR_KINDS:
            row_size[span] = row_size[span].max()
