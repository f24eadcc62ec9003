"""A user's NumPy function, with its Jacobian, its adjoint or finite differences."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, offsets, positions
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew, RowFunction, checked_result, differences, name_of

_NEARBY = 1e-3  # The relative distance of the point at which a sparse Jacobian's pattern is probed.
_COARSE_TYPES = ("float32", "float16")  # These have too few digits for finite differences.


class NumpyFunction(RowFunction):
    """A NumPy function of arguments with the given `shapes`, whose result has the given `shape`.

    Z has one row, which holds the arguments one after another, each in NumPy's order. An entry of the Jacobian is
    known by its key, ``output * inputs + input``.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        shapes: Sequence[tuple[int, ...]],
        varying: Array,
        shape: tuple[int, ...],
        jacobian: Callable[..., Any] | None,
        adjoint: Callable[..., Any] | None,
    ) -> None:
        self._function = function
        self._jacobian = jacobian
        self._adjoint = adjoint
        self._shapes = shapes
        self._shape = shape
        self._argument_sizes = [positions(argument_shape).size for argument_shape in shapes]
        self._starts = offsets(self._argument_sizes)
        self.name = name_of(function)
        self.outputs = positions(shape).size
        self.varying = varying
        if jacobian is None:
            self.pattern = self.dense_pattern()
        else:
            # A Jacobian's pattern grows from one entry, which is where its failure shows as NaN.
            first_input = np.flatnonzero(varying)[:1]
            self.pattern = (np.zeros_like(first_input), first_input)

    def value(self, Z: Array) -> Array:
        result = self._function(*self._arguments(Z))
        needs_differences = self._jacobian is None and self._adjoint is None
        if needs_differences and str(getattr(result, "dtype", "")) in _COARSE_TYPES:
            raise ModelError(f"{self.name} returns {result.dtype}, too coarse for finite differences. Give a jacobian.")
        return checked_result(self.name, result, self._shape).reshape(1, -1)

    def jacobian(self, Z: Array) -> Array:
        if self._jacobian is not None:
            return self._given_jacobian(Z)
        if self._adjoint is not None:
            rows = [self.adjoint(Z, seed[None])[0, self.varying] for seed in np.eye(self.outputs)]
            return np.reshape(rows, (1, -1))
        return differences(self.value, Z, np.flatnonzero(self.varying), self.sizes).reshape(1, -1)

    def adjoint(self, Z: Array, weights: Array) -> Array:
        if self._adjoint is None:
            return super().adjoint(Z, weights)
        parts = self._adjoint(*self._arguments(Z), _scalar_or_array(weights.reshape(self._shape)))
        result = np.zeros(Z.shape)
        for k, part in self._varying_parts("adjoint", parts):
            gradient = checked_result(f"The adjoint of {self.name} for argument {k}", part, self._shapes[k])
            result[0, self._starts[k] : self._starts[k + 1]] = gradient.ravel()
        return result

    def _arguments(self, Z: Array) -> list[Array]:
        """Return copies of the arguments, so that the user's code may change them."""
        spans = zip(self._shapes, self._starts, self._starts[1:])
        return [_scalar_or_array(Z[0, start:stop].reshape(shape).copy()) for shape, start, stop in spans]

    def _varying_parts(self, kind: str, parts: Any) -> list[tuple[int, Any]]:
        """Pair the arguments that vary with their part of what the user's Jacobian or adjoint returned."""
        count = len(self._shapes)
        is_list_of_one = isinstance(parts, list | tuple) and len(parts) == 1
        if count == 1 and not is_list_of_one:
            parts = [parts]
        is_sequence = isinstance(parts, list | tuple | np.ndarray) and np.ndim(parts[:0]) > 0
        if not is_sequence or len(parts) != count:
            raise ModelError(f"The {kind} of {self.name} must return a list of {count} parts, one for each argument.")
        return [(k, part) for k, part in enumerate(parts) if self.varying[self._starts[k]]]

    def _given_jacobian(self, Z: Array) -> Array:
        """Return the user's Jacobian in the pattern. If it does not fit, extend the pattern and raise PatternGrew."""
        keys, values, has_sparse_part = self._jacobian_entries(Z)
        outputs, inputs = self.pattern
        known = outputs * Z.shape[1] + inputs
        place = np.searchsorted(known, keys)
        if len(keys) and (place.max() == len(known) or (known[place] != keys).any()):
            all_keys = [known, keys]
            if has_sparse_part:
                all_keys.append(self._nearby_keys(Z))
            self.pattern = np.divmod(np.unique(join(all_keys)), Z.shape[1])
            raise PatternGrew
        return np.bincount(place, values, len(known))[None]

    def _jacobian_entries(self, Z: Array) -> tuple[Indices, Array, bool]:
        """Return the key and the value of each entry of the user's Jacobian, and whether any part is sparse."""
        assert self._jacobian is not None
        parts = self._varying_parts("jacobian", self._jacobian(*self._arguments(Z)))
        keys = []
        values = []
        for k, part in parts:
            rows, cols, data = self._part_entries(k, part)
            keys.append(rows * Z.shape[1] + self._starts[k] + cols)
            values.append(data)
        return join(keys), join(values, float), any(sp.issparse(part) for _, part in parts)

    def _part_entries(self, k: int, part: Any) -> tuple[Indices, Indices, Array]:
        """Check the user's Jacobian for argument k, and return its rows, columns and values."""
        name = f"The jacobian of {self.name} for argument {k}"
        size = self._argument_sizes[k]
        shape = (self.outputs, size)
        if sp.issparse(part):
            is_gradient = self.outputs == 1 and part.shape == (size,)
            if part.shape != shape and not is_gradient:
                raise ModelError(f"{name} has shape {part.shape}, but must have shape {shape}.")
            entries = sp.coo_array(part).reshape(shape)
            return entries.row.astype(np.intp), entries.col, entries.data
        if np.shape(part) == (*self._shape, *self._shapes[k]):
            part = np.reshape(part, shape)
        data = checked_result(name, part, shape).ravel()
        rows, cols = np.divmod(np.arange(len(data)), size)
        return rows, cols, data

    def _nearby_keys(self, Z: Array) -> Indices:
        """Return the Jacobian's keys at a random point nearby, or none if it fails there.

        Sparse matrices drop entries that happen to be zero, as many are at a start.
        """
        sizes = 1 if self.sizes is None else self.sizes
        try:
            move = _NEARBY * (np.abs(Z) + sizes) * np.random.default_rng(0).uniform(size=Z.shape)
            keys, _, _ = self._jacobian_entries(Z + move)
        except Exception:
            return np.zeros(0, np.intp)
        return keys


def _scalar_or_array(array: Array) -> Array:
    """Return an array without axes as a NumPy scalar, and any other as it is."""
    return array[()]
