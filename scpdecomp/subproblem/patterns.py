"""Sparse algebra whose structure is worked out once, so that an iteration only moves numbers."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, distinct, offsets, ranges, scatter
from scpdecomp.runtime.records import stored

# Below this many entries, calling into SciPy costs more than the arithmetic.
_SMALL = 400
# Above this many multiplications for each entry stored, listing them takes too much memory.
_MOST_LISTED = 8


@stored("pattern")
class Pattern(NamedTuple):
    """Where a matrix has entries. Values travel beside it in the same order, and duplicates add up."""

    rows: Indices
    cols: Indices
    shape: tuple[int, int]

    def transpose(self) -> "Pattern":
        return Pattern(self.cols, self.rows, self.shape[::-1])

    def matrix(self, values: Array) -> sp.csr_array:
        return sp.csr_array((values, (self.rows, self.cols)), shape=self.shape)

    def times(self, values: Array, vector: Array) -> Array:
        return scatter(self.rows, values * vector[self.cols], self.shape[0])

    def transposed_times(self, values: Array, vector: Array) -> Array:
        return scatter(self.cols, values * vector[self.rows], self.shape[1])

    def times_each(self, values: Array, vectors: Array) -> Array:
        """Multiply several matrices, with one row of values each, by a row of `vectors` each, or by one vector."""
        cells = self.shape[0] * np.arange(len(values))[:, None] + self.rows
        total = scatter(cells.ravel(), (values * vectors[..., self.cols]).ravel(), len(values) * self.shape[0])
        return total.reshape(len(values), self.shape[0])

    def keys(self) -> Indices:
        return self.rows * self.shape[1] + self.cols


def _from_keys(keys: Indices, shape: tuple[int, int]) -> Pattern:
    rows, cols = np.divmod(keys, max(shape[1], 1))
    return Pattern(rows, cols, shape)


class LinearMap:
    """A constant sparse matrix, applied in whichever way is faster for its size."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern, self.values = pattern, values
        self._matrix = pattern.matrix(values) if len(values) > _SMALL else None

    def __call__(self, vector: Array) -> Array:
        return self.pattern.times(self.values, vector) if self._matrix is None else self._matrix @ vector


class Product:
    """The product of two matrices with fixed patterns. Its own pattern is sorted by row, without duplicates."""

    def __init__(self, left: Pattern, right: Pattern) -> None:
        shape = (left.shape[0], right.shape[1])
        right_counts = np.bincount(right.rows, minlength=right.shape[0])
        counts = right_counts[left.cols]
        self._factors = None
        if counts.sum() > _MOST_LISTED * (len(left.rows) + len(right.rows)) + 100_000:
            self._factors = left, right
            structure = (left.matrix(np.ones(len(left.rows))) @ right.matrix(np.ones(len(right.rows)))).tocoo()
            self._keys = np.sort(structure.row.astype(np.intp) * shape[1] + structure.col)
        else:
            by_row = np.argsort(right.rows, kind="stable")
            self._left = np.repeat(np.arange(len(counts)), counts)
            self._right = by_row[ranges(offsets(right_counts)[left.cols], counts)]
            keys = left.rows[self._left] * shape[1] + right.cols[self._right]
            self._keys, self._target = distinct(keys)
        self.pattern = _from_keys(self._keys, shape)

    def __call__(self, left: Array, right: Array) -> Array:
        if self._factors is None:
            return scatter(self._target, left[self._left] * right[self._right], len(self._keys))
        product = self._factors[0].matrix(left) @ self._factors[1].matrix(right)
        product.sort_indices()
        product = product.tocoo()
        keys = product.row.astype(np.intp) * self.pattern.shape[1] + product.col
        return scatter(np.searchsorted(self._keys, keys), product.data, len(self._keys))


class Assembler:
    """Writes values with a fixed pattern into one compressed-column matrix, which it reuses. Row -1 is ignored."""

    def __init__(self, pattern: Pattern) -> None:
        self._kept = slice(None) if (pattern.rows >= 0).all() else np.flatnonzero(pattern.rows >= 0)
        keys, self._target = distinct(pattern.transpose().keys()[self._kept])
        cols, rows, _ = _from_keys(keys, pattern.shape[::-1])
        starts = offsets(np.bincount(cols, minlength=pattern.shape[1]))
        self._matrix = sp.csc_array((np.zeros(len(keys)), rows, starts), shape=pattern.shape)

    def __call__(self, values: Array) -> sp.csc_array:
        self._matrix.data = scatter(self._target, values[self._kept], len(self._matrix.data))
        return self._matrix
