"""Affine functions of a tape's work vector: what every expression is reduced to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, distinct, join, offsets, ranges
from scpdecomp.subproblem.patterns import LinearMap, Pattern


class Rows(NamedTuple):
    """One compressed sparse row for each entry of an expression, in column-major order.

    Column 0 of the work vector holds the number one. `level` counts the nonlinear stages that must run
    before the rows can be evaluated, and `varies` says whether they depend on the differentiated inputs.
    """

    starts: Indices
    cols: Indices
    values: Array
    level: int = 0
    varies: bool = False

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.starts) - 1

    @property
    def counts(self) -> Indices:
        """The number of terms in each row."""
        return self.starts[1:] - self.starts[:-1]

    @property
    def is_constant(self) -> bool:
        """Whether the rows read nothing but the leading one of the work vector."""
        return not self.cols.any()

    def constant_values(self) -> Array:
        """Return the values of rows that are constant."""
        return self.linear_map(1)(np.ones(1))

    def take(self, index: Indices) -> "Rows":
        """Select rows. The index -1 gives a row of zeros."""
        begins = self.starts[index]
        counts = np.where(index < 0, 0, self.starts[index + 1] - begins)
        kept = ranges(begins, counts)
        return self._with_terms(offsets(counts), self.cols[kept], self.values[kept])

    def scale(self, factor: float | Array) -> "Rows":
        """Multiply by one number, or by one for each row."""
        if np.ndim(factor):
            factor = np.repeat(factor, self.counts)
        return self._with_terms(self.starts, self.cols, self.values * factor)

    def accumulate(self, target: Indices, size: int) -> "Rows":
        """Add each row i into row ``target[i]`` of a result with `size` rows."""
        width = int(self.cols.max(initial=0)) + 1
        keys, key_of_term = distinct(np.repeat(target, self.counts) * width + self.cols)
        rows, cols = np.divmod(keys, width)
        starts = offsets(np.bincount(rows, minlength=size))
        values = np.bincount(key_of_term, self.values, len(keys)).astype(float)
        return self._with_terms(starts, cols, values)

    def premultiply(self, matrix: sp.sparray) -> "Rows":
        """Return ``matrix @ self``, at a cost that does not depend on the length of the work vector."""
        used_cols, compact_cols = distinct(self.cols)
        compact = sp.csr_array((self.values, compact_cols, self.starts), shape=(self.size, len(used_cols)))
        product = sp.csr_array(matrix) @ compact
        return self._with_terms(product.indptr.astype(np.intp), used_cols[product.indices], product.data)

    def linear_map(self, width: int) -> LinearMap:
        """Return the rows as a map of work vectors of this length."""
        rows = np.repeat(np.arange(self.size), self.counts)
        return LinearMap(Pattern(rows, self.cols, (self.size, width)), self.values)

    def _with_terms(self, starts: Indices, cols: Indices, values: Array) -> "Rows":
        return Rows(starts, cols, values, self.level, self.varies)


def constant(values: Array) -> Rows:
    """Return rows that have these values, as multiples of the work vector's leading one."""
    is_nonzero = values != 0
    return Rows(offsets(is_nonzero), np.zeros(is_nonzero.sum(), np.intp), values[is_nonzero])


def entries(index: Indices, level: int, varies: bool) -> Rows:
    """Return rows that read the work vector at the given positions; -1 reads as zero."""
    is_read = index >= 0
    return Rows(offsets(is_read), index[is_read], np.ones(is_read.sum()), level, varies)


def stack(parts: Sequence[Rows]) -> Rows:
    """Return the rows of all parts, one after another."""
    if len(parts) == 1:
        return parts[0]
    return Rows(
        starts=offsets(join([part.counts for part in parts])),
        cols=join([part.cols for part in parts]),
        values=join([part.values for part in parts], float),
        level=max((part.level for part in parts), default=0),
        varies=any(part.varies for part in parts),
    )


def add(*parts: Rows) -> Rows:
    """Return the sum of parts that have the same number of rows."""
    size = parts[0].size
    return stack(parts).accumulate(np.tile(np.arange(size), len(parts)), size)
