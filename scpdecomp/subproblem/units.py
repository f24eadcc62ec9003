"""The units in which solvers see a compiled form, and the maps that take its numbers there.

Rows can only be scaled in ways that leave their cone as it is. Two of those mix rows. CVXPY writes ``u v >= |w|^2`` as
``u + v >= |(u - v, 2 w)|``, and u and v each have a unit. In an exponential cone, ``b exp(a / b) <= c``,
a unit for c that is k times that of b takes ``b log(k)`` from a.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.subproblem.patterns import Pattern

_NO_ROWS = np.zeros(0, np.intp)


def sum_and_difference(first: Indices, second: Indices, size: int, factor: float = 1.0) -> sp.csr_array:
    """Return the map that replaces pairs of entries by `factor` times their sum and their difference."""
    diagonal = np.ones(size)
    diagonal[first] = factor
    diagonal[second] = -factor
    index = np.arange(size)
    values = np.append(diagonal, np.full(2 * len(first), factor))
    rows = join([index, first, second])
    cols = join([index, second, first])
    return Pattern(rows, cols, (size, size)).matrix(values)


def entries_of_next_rows(A: Pattern, rows: Indices) -> tuple[Indices, Indices]:
    """Return A's entries in the row after each of these, and the entries above them, or -1 where there is none."""
    keys = A.cols * A.shape[0] + A.rows
    lower = np.flatnonzero(np.isin(A.rows, rows + 1))
    # The pattern is sorted by column, and then by row.
    has_entry_above = keys[lower - 1] == keys[lower] - 1
    return lower, np.where(has_entry_above, lower - 1, -1)


class Units(NamedTuple):
    """One unit for each column and each row of a form, and one for its objective.

    `rotated` lists the first rows of the cones that state a product. Their first two rows' units are those of u and v.
    `exponential` lists the first rows of the exponential cones.
    """

    columns: Array
    rows: Array
    objective: float = 1.0
    rotated: Indices = _NO_ROWS
    exponential: Indices = _NO_ROWS
    is_scaled: bool = False

    def maps(self, P: Pattern, A: Pattern) -> list[sp.csr_array]:
        """Return the maps that, applied in turn, scale the form's values, listed as P, q, the offset, A and b.

        The maps are not multiplied out, because u's part would drown in v's.
        """
        columns = self.columns
        rows = self.rows
        objective_factors = join([columns[P.rows] * columns[P.cols], columns, [1.0]], float) / self.objective
        factors = join([objective_factors, columns[A.cols] / rows[A.rows], 1 / rows], float)
        size = len(factors)
        A_start = len(objective_factors)
        maps = [sp.diags_array(factors, format="csr")]

        if len(self.rotated):
            first, second, _ = _values_of_row_pairs(A, A_start, self.rotated)
            to_u_and_v = sum_and_difference(first, second, size, 0.5)
            from_u_and_v = sum_and_difference(first, second, size)
            maps = [to_u_and_v, *maps, from_u_and_v]
        if len(self.exponential):
            first, second, first_rows = _values_of_row_pairs(A, A_start, self.exponential)
            log_ratios = np.log(rows[first_rows + 1] / rows[first_rows + 2])
            shifts = Pattern(first, second, (size, size)).matrix(log_ratios)
            maps.append(sp.eye_array(size, format="csr") + shifts)
        return maps


def _values_of_row_pairs(A: Pattern, A_start: int, first_rows: Indices) -> tuple[Indices, Indices, Indices]:
    """Pair the values of A and b in each of these rows with those in the next row.

    Return where each pair's first and second values stand among all the form's values, and the row of its first.
    """
    b_start = A_start + len(A.rows)
    lower, upper = entries_of_next_rows(A, first_rows)
    first = join([A_start + upper, b_start + first_rows])
    second = join([A_start + lower, b_start + first_rows + 1])
    return first, second, join([A.rows[upper], first_rows])
