"""The units in which solvers see a compiled form, and the maps that take its numbers there.

Rows can only be scaled in ways that leave their cone as it is. Two of those mix rows. CVXPY writes ``u v >= |w|^2`` as
``u + v >= |(u - v, 2 w)|``, and u and v each have their own unit. In an exponential cone, ``b exp(a / b) <= c``,
a unit for c that is k times that of b takes ``b log(k)`` from a.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.subproblem.patterns import Pattern

_NONE = np.zeros(0, np.intp)


def sum_and_difference(first: Indices, second: Indices, size: int, factor: float = 1.0) -> sp.csr_array:
    """Return the map that replaces pairs of entries by `factor` times their sum and their difference."""
    diagonal = np.ones(size)
    diagonal[first] = factor
    diagonal[second] = -factor
    index = np.arange(size)
    values = np.append(diagonal, np.full(2 * len(first), factor))
    return Pattern(join([index, first, second]), join([index, second, first]), (size, size)).matrix(values)


def entries_of_next_rows(A: Pattern, rows: Indices) -> tuple[Indices, Indices]:
    """Return A's entries in the row after each of these, and the entries above them, or -1 where there is none."""
    keys = A.cols * A.shape[0] + A.rows
    (lower,) = np.nonzero(np.isin(A.rows, rows + 1))
    # The pattern is sorted by column, and then by row.
    return lower, np.where(keys[lower - 1] == keys[lower] - 1, lower - 1, -1)


class Units(NamedTuple):
    """One unit for each column and each row of a form, and one for its objective.

    `rotated` lists the first rows of the cones that state a product. Their first two rows' units are those of u and v.
    `exponential` lists the first rows of the exponential cones.
    """

    columns: Array
    rows: Array
    objective: float = 1.0
    rotated: Indices = _NONE
    exponential: Indices = _NONE
    is_scaled: bool = False

    def maps(self, P: Pattern, A: Pattern) -> list[sp.csr_array]:
        """Return what to apply in turn to the form's values, listed as P, q, the offset, A and b.

        They are not multiplied out, because u's part would drown in v's.
        """
        columns, rows = self.columns, self.rows
        of_objective = join([columns[P.rows] * columns[P.cols], columns, [1.0]], float) / self.objective
        factors = join([of_objective, columns[A.cols] / rows[A.rows], 1 / rows], float)
        size, at_A, at_b = len(factors), len(of_objective), len(factors) - len(rows)
        maps = [sp.diags_array(factors, format="csr")]

        def pairs(heads: Indices) -> tuple[Indices, Indices, Indices]:
            lower, upper = entries_of_next_rows(A, heads)
            return (
                join([at_A + upper, at_b + heads]),
                join([at_A + lower, at_b + heads + 1]),
                join([A.rows[upper], heads]),
            )

        if len(self.rotated):
            first, second, _ = pairs(self.rotated)
            maps = [sum_and_difference(first, second, size, 0.5), *maps, sum_and_difference(first, second, size)]
        if len(self.exponential):
            first, second, heads = pairs(self.exponential)
            shifts = Pattern(first, second, (size, size)).matrix(np.log(rows[heads + 1] / rows[heads + 2]))
            maps.append(sp.eye_array(size, format="csr") + shifts)
        return maps
