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
        return len(self.starts) - 1

    @property
    def counts(self) -> Indices:
        return self.starts[1:] - self.starts[:-1]

    def take(self, index: Indices) -> "Rows":
        """Select rows. The index -1 gives a row of zeros."""
        begins = self.starts[index]
        counts = np.where(index < 0, 0, self.starts[index + 1] - begins)
        kept = ranges(begins, counts)
        return Rows(offsets(counts), self.cols[kept], self.values[kept], self.level, self.varies)

    def scale(self, factor: float | Array) -> "Rows":
        """Multiply by one number, or by one for each row."""
        return self._replace(values=self.values * (np.repeat(factor, self.counts) if np.ndim(factor) else factor))

    def accumulate(self, target: Indices, size: int) -> "Rows":
        """Add each row into row ``target[i]`` of the result."""
        width = int(self.cols.max(initial=0)) + 1
        keys, where = distinct(np.repeat(target, self.counts) * width + self.cols)
        rows, cols = np.divmod(keys, width)
        values = np.bincount(where, self.values, len(keys)).astype(float)
        return Rows(offsets(np.bincount(rows, minlength=size)), cols, values, self.level, self.varies)

    def premultiply(self, matrix: sp.sparray) -> "Rows":
        used, cols = distinct(self.cols)
        own = sp.csr_array((self.values, cols, self.starts), shape=(self.size, len(used)))
        product = sp.csr_array(matrix) @ own
        return Rows(product.indptr.astype(np.intp), used[product.indices], product.data, self.level, self.varies)

    def linear_map(self, width: int) -> LinearMap:
        rows = np.repeat(np.arange(self.size), self.counts)
        return LinearMap(Pattern(rows, self.cols, (self.size, width)), self.values)


def constant(values: Array) -> Rows:
    nonzero = values != 0
    return Rows(offsets(nonzero), np.zeros(nonzero.sum(), np.intp), values[nonzero])


def entries(index: Indices, level: int, varies: bool) -> Rows:
    """Return rows that read the work vector at the given positions; -1 reads as zero."""
    used = index >= 0
    return Rows(offsets(used), index[used], np.ones(used.sum()), level, varies)


def stack(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    return Rows(
        offsets(join([part.counts for part in parts])),
        join([part.cols for part in parts]),
        join([part.values for part in parts], float),
        max((part.level for part in parts), default=0),
        any(part.varies for part in parts),
    )


def add(*parts: Rows) -> Rows:
    size = parts[0].size
    return stack(parts).accumulate(np.tile(np.arange(size), len(parts)), size)
