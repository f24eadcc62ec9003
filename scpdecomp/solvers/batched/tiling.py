"""Several small conic problems of one pattern as one block-diagonal problem, which spreads the cost of a call."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem

_ENTRIES_PER_CALL = 3000  # Enough work for the fixed cost of a call to be small beside it.

# The row and the column of each entry of a sparse matrix. No entry occurs twice.
Pattern = tuple[Indices, Indices]


def problems_per_call(P: Pattern, A: Pattern, cones: Sequence[Cone], width: int) -> int:
    """Return how many problems of this pattern are worth solving as one. Those with matrix cones go alone."""
    if any(cone.kind == conic.PSD for cone in cones):
        return 1
    entries = len(P[0]) + len(A[0]) + width
    return max(_ENTRIES_PER_CALL // entries, 1)


class Tiling:
    """The layout of `count` problems as one. P is the pattern of an upper triangle.

    ``rows[k]`` and ``cols[k]`` say where the rows and the variables of problem k stand. Rows are ordered problem by
    problem, or with `by_cone` cone by cone, which merges the scalar cones.
    """

    def __init__(
        self, P: Pattern, A: Pattern, cones: Sequence[Cone], width: int, count: int, by_cone: bool = False
    ) -> None:
        self.cols = np.arange(count * width).reshape(count, width)
        self.rows, tiled_cones = _rows_by_cone(cones, count) if by_cone else _rows_by_problem(cones, count)
        self._cones = Cones(tiled_cones)
        self._P = _TiledMatrix(P, self.cols, self.cols)
        self._A = _TiledMatrix(A, self.rows, self.cols)

    def problem(self, P: Array, q: Array, A: Array, b: Array) -> ConicProblem:
        """Return the joint problem. Each argument has a row for each problem, and the next call reuses the matrices."""
        tiled_b = np.empty(self.rows.size)
        tiled_b[self.rows] = b
        return ConicProblem(P=self._P.filled(P), q=q.ravel(), A=self._A.filled(A), b=tiled_b, cones=self._cones)


class _TiledMatrix:
    """A sparse matrix with a copy of a pattern at ``rows[k]`` and ``cols[k]`` for each problem k."""

    def __init__(self, pattern: Pattern, rows: Indices, cols: Indices) -> None:
        entry_rows = rows[:, pattern[0]].ravel()
        entry_cols = cols[:, pattern[1]].ravel()
        # Numbering the entries reveals the order in which SciPy stores them.
        numbers = np.arange(1.0, len(entry_rows) + 1)
        self._matrix = sp.csc_array((numbers, (entry_rows, entry_cols)), shape=(rows.size, cols.size))
        self._order = self._matrix.data.astype(np.intp) - 1

    def filled(self, values: Array) -> sp.csc_array:
        self._matrix.data = values.ravel()[self._order]
        return self._matrix


def _rows_by_problem(cones: Sequence[Cone], count: int) -> tuple[Indices, list[Cone]]:
    height = sum(cone.rows for cone in cones)
    return np.arange(count * height).reshape(count, height), list(cones) * count


def _rows_by_cone(cones: Sequence[Cone], count: int) -> tuple[Indices, list[Cone]]:
    rows = np.empty((count, sum(cone.rows for cone in cones)), np.intp)
    tiled_cones = []
    start = 0
    for cone in cones:
        stop = start + cone.rows
        rows[:, start:stop] = np.arange(count * start, count * stop).reshape(count, cone.rows)
        if cone.kind in conic.SCALAR_KINDS:
            tiled_cones.append(cone._replace(size=count * cone.size))
        else:
            tiled_cones += [cone] * count
        start = stop
    return rows, tiled_cones
