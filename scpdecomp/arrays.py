"""Array types and the few index manipulations that every layer uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Indices = NDArray[np.intp]
# A dense array or a SciPy sparse matrix. The two have no common type.
Matrix = Any


def dense(value: Any) -> Array:
    """Return a number, array or sparse matrix as a float array."""
    if sp.issparse(value):
        value = value.toarray()
    return np.asarray(value, dtype=float)


def flat(value: Any) -> Array:
    """Return the entries of a value in column-major order, which is CVXPY's."""
    return dense(value).ravel(order="F")


def positions(shape: tuple[int, ...]) -> Indices:
    """Return an array that holds each entry's column-major position."""
    return np.arange(int(np.prod(shape))).reshape(shape, order="F")


def join(parts: Sequence[ArrayLike], dtype: DTypeLike = np.intp) -> Array:
    """Concatenate a list of arrays that may be empty. The result holds indices unless another dtype is given."""
    if not len(parts):
        return np.zeros(0, dtype)
    return np.concatenate(parts).astype(dtype, copy=False)


def offsets(counts: Sequence[int] | Array) -> Indices:
    """Return where consecutive runs of the given lengths start, followed by their total length."""
    result = np.zeros(len(counts) + 1, np.intp)
    np.cumsum(counts, out=result[1:])
    return result


def ranges(starts: Indices, counts: Indices) -> Indices:
    """Concatenate ``arange(start, start + count)`` over the pairs."""
    ends = np.cumsum(counts)
    total = ends[-1] if len(ends) else 0
    # Each run is a stretch of arange(total), shifted so that it begins at its start.
    shifts = starts - ends + counts
    return np.repeat(shifts, counts) + np.arange(total)


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """Return the sorted distinct keys and each key's place among them. Fast when the keys come in sorted runs."""
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    is_first = np.ones(len(keys), bool)
    np.not_equal(sorted_keys[1:], sorted_keys[:-1], out=is_first[1:])
    place = np.empty(len(keys), np.intp)
    place[order] = np.cumsum(is_first)
    place -= 1
    return sorted_keys[is_first], place


def scatter(index: Indices, values: Array, size: int) -> Array:
    """Sum the values into a zero vector at the given positions."""
    if not len(index):
        return np.zeros(size)
    return np.bincount(index, weights=values, minlength=size)


def largest(values: Array) -> float:
    """Return the infinity norm, which is zero for an empty array."""
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))
