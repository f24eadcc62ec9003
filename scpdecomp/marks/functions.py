"""Functions that CVXPY does not know, behind one interface: the same map applied to each row of an array."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, dense, join, offsets, positions
from scpdecomp.errors import ModelError

_STEP = np.finfo(float).eps ** (1 / 3)
_BENT, _FINER, _REFINEMENTS = 1e-7, 30.0, 5


class RowFunction:
    """Maps each row of Z to a row of `outputs` numbers. Only the columns in `varying` need derivatives.

    `pattern` gives the output and the input of each column that `jacobian` returns. `error` holds the last
    exception that the user's code raised, which the tape turns into NaN. `sizes` has each column's usual size.
    """

    name: str
    outputs: int
    varying: Array
    pattern: tuple[Indices, Indices]
    # The two inputs of each column that `hessian` returns, or None if there are no second derivatives.
    hessian_pattern: tuple[Indices, Indices] | None = None
    error: Exception | None = None
    sizes: Array | None = None

    def value(self, Z: Array) -> Array:
        raise NotImplementedError

    def jacobian(self, Z: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, Z: Array, weights: Array) -> Array:
        """Return the gradient of ``sum(weights * value(Z))``."""
        outputs, inputs = self.pattern
        result = np.zeros(Z.shape)
        np.add.at(result.T, inputs, (self.jacobian(Z) * weights[:, outputs]).T)
        return result

    def hessian(self, Z: Array, weights: Array) -> Array:
        raise NotImplementedError

    def dense_pattern(self) -> tuple[Indices, Indices]:
        (inputs,) = np.nonzero(self.varying)
        return np.repeat(np.arange(self.outputs), len(inputs)), np.tile(inputs, self.outputs)


class PatternGrew(Exception):
    """A Jacobian has an entry outside the pattern that the subproblem was laid out for."""


def differences(function: Callable[[Array], Array], Z: Array, columns: Indices, sizes: Array | None = None) -> Array:
    """Return central differences, indexed by row, output and column. At a domain's edge they are one-sided."""

    def attempt(at: Array) -> Array | float:
        try:
            return function(at)
        except ModelError:
            raise
        except Exception:
            return np.nan

    slopes, centre = [], function(Z)

    def estimate(column: int, size: Array) -> tuple[Array, Array]:
        """Return the slope, and in which rows the function bends too much over the step to trust it."""
        step = np.zeros(Z.shape)
        step[:, column] = size
        up, down = attempt(Z + step), attempt(Z - step)
        slope = (up - down) / (2 * size[:, None])
        one_sided = np.where(np.isfinite(up), up - centre, centre - down) / size[:, None]
        bend = np.abs(up + down - 2 * centre).max(axis=1)
        return np.where(np.isfinite(slope), slope, one_sided), ~(bend <= _BENT * np.abs(centre).max(axis=1))

    for column in columns:
        least = _STEP * np.abs(Z[:, column])
        size = np.maximum(least, _STEP * (1.0 if sizes is None else sizes[column]))
        (slope, bent), change = estimate(column, size), np.full(len(Z), np.inf)
        # A small input may have a small scale. Shorten the step for as long as the estimates draw together.
        for _ in range(_REFINEMENTS):
            bent &= size > _FINER * least
            if not bent.any():
                break
            size = size / _FINER
            finer, still = estimate(column, size)
            gap = np.nan_to_num(np.abs(finer - slope).max(axis=1), nan=np.finfo(float).max)
            bent &= (gap <= change) & (gap > _BENT * np.abs(finer).max(axis=1)) & np.isfinite(finer).all(axis=1)
            slope, change, bent = np.where(bent[:, None], finer, slope), gap, bent & still
        slopes.append(slope)
    return np.stack(slopes, axis=-1)


def name_of(function: Any) -> str:
    return str(getattr(function, "__name__", None) or type(function).__name__)


def returned(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Check what the user's function returned. Axes of length one do not matter."""
    try:
        array = np.where(np.imag(value) == 0, np.real(value), np.nan) if np.iscomplexobj(value) else dense(value)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must return an array of shape {shape}, not {value!r}.") from error
    if value is None or [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        found = "None" if value is None else f"shape {array.shape}"
        raise ModelError(f"{name} returned {found}, but must return shape {shape}.")
    return array.reshape(shape)


class NumpyFunction(RowFunction):
    """One row, which holds the arguments one after another, each in NumPy's order."""

    def __init__(
        self,
        function: Callable[..., Any],
        shapes: Sequence[tuple[int, ...]],
        varying: Array,
        shape: tuple[int, ...],
        jacobian: Callable[..., Any] | None,
        adjoint: Callable[..., Any] | None,
    ) -> None:
        self._function, self._shapes, self._shape, self._jacobian, self._adjoint = (
            function,
            shapes,
            shape,
            jacobian,
            adjoint,
        )
        self._starts = offsets([positions(own).size for own in shapes])
        self.name, self.outputs, self.varying = name_of(function), positions(shape).size, varying
        # A Jacobian's pattern grows from one entry, which is where its failure shows as NaN.
        rows, cols = (np.zeros(1, np.intp)[: int(varying.any())], np.flatnonzero(varying)[:1])
        self.pattern = self.dense_pattern() if jacobian is None else (rows, cols)

    def _arguments(self, Z: Array) -> list[Any]:
        pieces = zip(self._shapes, self._starts, self._starts[1:])
        return [Z[0, begin:end].reshape(shape).copy()[()] for shape, begin, end in pieces]

    def _each(self, kind: str, answer: Any) -> list[tuple[int, Any]]:
        """Pair the arguments that vary with their part of a Jacobian's or an adjoint's answer."""
        count = len(self._shapes)
        if count == 1 and not (isinstance(answer, list | tuple) and len(answer) == 1):
            answer = [answer]
        if not (isinstance(answer, list | tuple | np.ndarray) and np.ndim(answer[:0]) and len(answer) == count):
            raise ModelError(f"The {kind} of {self.name} must return a list of {count} parts, one for each argument.")
        return [(k, part) for k, part in enumerate(answer) if self.varying[self._starts[k]]]

    def value(self, Z: Array) -> Array:
        answer = self._function(*self._arguments(Z))
        if self._jacobian is self._adjoint is None and str(getattr(answer, "dtype", "")) in ("float32", "float16"):
            raise ModelError(f"{self.name} returns {answer.dtype}, too coarse for finite differences. Give a jacobian.")
        return returned(self.name, answer, self._shape).reshape(1, -1)

    def _entries(self, Z: Array) -> tuple[Indices, Array, bool]:
        """Return the position and the value of each entry of the user's Jacobian, and whether any part is sparse."""
        assert self._jacobian is not None
        keys, values, sparse = [], [], False
        for k, part in self._each("jacobian", self._jacobian(*self._arguments(Z))):
            name, shape = (
                f"The jacobian of {self.name} for argument {k}",
                (self.outputs, positions(self._shapes[k]).size),
            )
            if sp.issparse(part):
                if part.shape not in (shape, shape[1:] * (self.outputs == 1)):
                    raise ModelError(f"{name} has shape {part.shape}, but must have shape {shape}.")
                part, sparse = sp.coo_array(part).reshape(shape), True
                rows, cols, data = part.row.astype(np.intp), part.col, part.data
            else:
                full = np.shape(part) == (*self._shape, *self._shapes[k])
                data = returned(name, np.reshape(part, shape) if full else part, shape).ravel()
                rows, cols = np.divmod(np.arange(len(data)), shape[1])
            keys.append(rows * Z.shape[1] + self._starts[k] + cols)
            values.append(data)
        return join(keys), join(values, float), sparse

    def jacobian(self, Z: Array) -> Array:
        if self._jacobian is None:
            if self._adjoint is None:
                return differences(self.value, Z, np.flatnonzero(self.varying), self.sizes).reshape(1, -1)
            rows = [self.adjoint(Z, seed[None])[0, self.varying] for seed in np.eye(self.outputs)]
            return np.reshape(rows, (1, -1))
        keys, values, sparse = self._entries(Z)
        known = self.pattern[0] * Z.shape[1] + self.pattern[1]
        place = np.searchsorted(known, keys)
        if len(keys) and (place.max() == len(known) or (known[place] != keys).any()):
            self.pattern = np.divmod(
                np.unique(join([known, keys, *(self._nearby_keys(Z) if sparse else [])])), Z.shape[1]
            )
            raise PatternGrew
        return np.bincount(place, values, len(known))[None]

    def _nearby_keys(self, Z: Array) -> list[Indices]:
        """Sparse matrices drop entries that happen to be zero, as many are at a start."""
        try:
            return [
                self._entries(
                    Z
                    + 1e-3
                    * (np.abs(Z) + (1 if self.sizes is None else self.sizes))
                    * np.random.default_rng(0).uniform(size=Z.shape)
                )[0]
            ]
        except Exception:
            return []

    def adjoint(self, Z: Array, weights: Array) -> Array:
        if self._adjoint is None:
            return super().adjoint(Z, weights)
        result = np.zeros(Z.shape)
        for k, part in self._each("adjoint", self._adjoint(*self._arguments(Z), weights.reshape(self._shape)[()])):
            gradient = returned(f"The adjoint of {self.name} for argument {k}", part, self._shapes[k])
            result[0, self._starts[k] : self._starts[k + 1]] = gradient.ravel()
        return result
