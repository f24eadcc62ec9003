"""Sparse algebra whose structure is worked out once, so that an iteration only moves numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, distinct, join, offsets, ranges, scatter
from scpdecomp.runtime.records import stored

# Below this many entries, calling into SciPy costs more than the arithmetic.
_FEWEST_FOR_SCIPY = 400
# Above this many multiplications for each entry stored, listing them takes too much memory.
_MOST_LISTED_PER_ENTRY = 8
# This many more multiplications are always listed, since their memory does not matter.
_ALWAYS_LISTED = 100_000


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
        """Multiply the matrix with these values by a vector."""
        return scatter(self.rows, values * vector[self.cols], self.shape[0])

    def transposed_times(self, values: Array, vector: Array) -> Array:
        """Multiply the transpose of the matrix with these values by a vector."""
        return scatter(self.cols, values * vector[self.rows], self.shape[1])

    def times_each(self, values: Array, vectors: Array) -> Array:
        """Multiply several matrices, with one row of values each, by a row of `vectors` each, or by one vector."""
        count = len(values)
        height = self.shape[0]
        targets = height * np.arange(count)[:, None] + self.rows
        terms = values * vectors[..., self.cols]
        return scatter(targets.ravel(), terms.ravel(), count * height).reshape(count, height)

    def keys(self) -> Indices:
        """Return each entry's position in the dense matrix, counted row by row."""
        return self.rows * self.shape[1] + self.cols


def _from_keys(keys: Indices, shape: tuple[int, int]) -> Pattern:
    rows, cols = np.divmod(keys, max(shape[1], 1))
    return Pattern(rows, cols, shape)


def with_diagonal(count: int, patterns: Sequence[Pattern], side: int) -> Pattern:
    """Return a square pattern: the first `count` entries of the diagonal, followed by those of the patterns."""
    diagonal = np.arange(count)
    rows = join([diagonal, *(pattern.rows for pattern in patterns)])
    cols = join([diagonal, *(pattern.cols for pattern in patterns)])
    return Pattern(rows, cols, (side, side))


class LinearMap:
    """A constant sparse matrix, applied in whichever way is faster for its size."""

    def __init__(self, pattern: Pattern, values: Array) -> None:
        self.pattern = pattern
        self.values = values
        self._matrix = pattern.matrix(values) if len(values) > _FEWEST_FOR_SCIPY else None

    def __call__(self, vector: Array) -> Array:
        if self._matrix is None:
            return self.pattern.times(self.values, vector)
        return self._matrix @ vector


class Product:
    """The product of two matrices with fixed patterns. Its `pattern` is sorted by row, without duplicates.

    It lists every multiplication once, unless there are too many. Then SciPy multiplies the matrices at each call.
    """

    def __init__(self, left: Pattern, right: Pattern) -> None:
        shape = (left.shape[0], right.shape[1])
        right_row_lengths = np.bincount(right.rows, minlength=right.shape[0])
        # How many entries on the right each entry on the left is multiplied by.
        partner_counts = right_row_lengths[left.cols]
        most_listed = _MOST_LISTED_PER_ENTRY * (len(left.rows) + len(right.rows)) + _ALWAYS_LISTED

        self._factors: tuple[Pattern, Pattern] | None = None
        if partner_counts.sum() > most_listed:
            self._factors = (left, right)
            left_ones = left.matrix(np.ones(len(left.rows)))
            right_ones = right.matrix(np.ones(len(right.rows)))
            structure = (left_ones @ right_ones).tocoo()
            self._keys = np.sort(structure.row.astype(np.intp) * shape[1] + structure.col)
        else:
            right_by_row = np.argsort(right.rows, kind="stable")
            first_partners = offsets(right_row_lengths)[left.cols]
            self._left_entries = np.repeat(np.arange(len(partner_counts)), partner_counts)
            self._right_entries = right_by_row[ranges(first_partners, partner_counts)]
            keys = left.rows[self._left_entries] * shape[1] + right.cols[self._right_entries]
            self._keys, self._targets = distinct(keys)
        self.pattern = _from_keys(self._keys, shape)

    def __call__(self, left: Array, right: Array) -> Array:
        """Return the values of the product, given those of its factors."""
        if self._factors is None:
            terms = left[self._left_entries] * right[self._right_entries]
            return scatter(self._targets, terms, len(self._keys))

        left_pattern, right_pattern = self._factors
        product = left_pattern.matrix(left) @ right_pattern.matrix(right)
        product.sort_indices()
        # SciPy leaves out the entries that come to zero, so the others are looked up in the pattern.
        entries = product.tocoo()
        keys = entries.row.astype(np.intp) * self.pattern.shape[1] + entries.col
        return scatter(np.searchsorted(self._keys, keys), entries.data, len(self._keys))


class Assembler:
    """Writes values with a fixed pattern into one compressed-column matrix, which it reuses. Row -1 is ignored."""

    def __init__(self, pattern: Pattern) -> None:
        is_kept = pattern.rows >= 0
        self._kept = slice(None) if is_kept.all() else np.flatnonzero(is_kept)
        keys, self._targets = distinct(pattern.transpose().keys()[self._kept])
        by_column = _from_keys(keys, pattern.shape[::-1]).transpose()
        column_starts = offsets(np.bincount(by_column.cols, minlength=pattern.shape[1]))
        self._matrix = sp.csc_array((np.zeros(len(keys)), by_column.rows, column_starts), shape=pattern.shape)

    def __call__(self, values: Array) -> sp.csc_array:
        """Return the matrix with these values. The next call overwrites them."""
        self._matrix.data = scatter(self._targets, values[self._kept], len(self._matrix.data))
        return self._matrix
