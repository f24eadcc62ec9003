"""Array types and the few index manipulations that every layer uses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array = NDArray[Any]
Indices = NDArray[np.intp]


def dense(value: Any) -> Array:
    """Return a number, array or sparse matrix as a float array."""
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def flat(value: Any) -> Array:
    """Return the entries of a value in column-major order, which is CVXPY's."""
    return dense(value).ravel(order="F")


def positions(shape: tuple[int, ...]) -> Indices:
    """Return an array that holds each entry's column-major position."""
    return np.arange(int(np.prod(shape))).reshape(shape, order="F")


def join(parts: Sequence[Any], dtype: Any = np.intp) -> Array:
    """Concatenate a list that may be empty."""
    return np.concatenate(parts).astype(dtype, copy=False) if len(parts) else np.zeros(0, dtype)


def offsets(counts: Any) -> Indices:
    """Return where consecutive runs of the given lengths start, followed by their total length."""
    result = np.zeros(len(counts) + 1, np.intp)
    np.cumsum(counts, out=result[1:])
    return result


def ranges(starts: Indices, counts: Indices) -> Indices:
    """Concatenate ``arange(start, start + count)`` over the pairs."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


def distinct(keys: Indices) -> tuple[Indices, Indices]:
    """Return the sorted distinct keys and each key's place among them. Fast when the keys come in sorted runs."""
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    new = np.ones(len(keys), bool)
    np.not_equal(keys[1:], keys[:-1], out=new[1:])
    place = np.empty(len(keys), np.intp)
    place[order] = np.cumsum(new)
    place -= 1
    return keys[new], place


def scatter(index: Indices, values: Array, size: int) -> Array:
    """Sum the values into a zero vector at the given positions."""
    return np.bincount(index, values, size) if len(index) else np.zeros(size)


def largest(values: Array) -> float:
    """Return the infinity norm, which is zero for an empty array."""
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))
