"""Functions that CVXPY does not know, behind one interface: the same map applied to each row of an array."""

from collections.abc import Callable
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, Indices, dense
from scpdecomp.errors import ModelError

_STEP = np.finfo(float).eps ** (1 / 3)  # The relative step that balances truncation and rounding errors.
_TOLERANCE = 1e-7  # A second difference, or a change of the slope, below this share is negligible.
_STEP_REDUCTION = 30.0  # What a step that is too long is divided by.
_MAX_REDUCTIONS = 5  # Together they reach an input about 1e-7 times its usual size.


class RowFunction:
    """A function that maps each row of Z to a row of `outputs` numbers.

    Only the columns in `varying` need derivatives. `pattern` gives the output and the input of each column that
    `jacobian` returns. `error` holds the last exception that the user's code raised, which the tape turns into NaN.
    `sizes` has each column's usual size.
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
        """Return the outputs for each row."""
        raise NotImplementedError

    def jacobian(self, Z: Array) -> Array:
        """Return, for each row, the Jacobian's entries in `pattern`."""
        raise NotImplementedError

    def adjoint(self, Z: Array, weights: Array) -> Array:
        """Return the gradient of ``sum(weights * value(Z))``."""
        outputs, inputs = self.pattern
        result = np.zeros(Z.shape)
        np.add.at(result.T, inputs, (self.jacobian(Z) * weights[:, outputs]).T)
        return result

    def hessian(self, Z: Array, weights: Array) -> Array:
        """Return, for each row, the entries in `hessian_pattern` of the Hessian of ``sum(weights * value(Z))``."""
        raise NotImplementedError

    def dense_pattern(self) -> tuple[Indices, Indices]:
        """Return the pattern in which every output depends on every varying input."""
        (inputs,) = np.nonzero(self.varying)
        return np.repeat(np.arange(self.outputs), len(inputs)), np.tile(inputs, self.outputs)


class PatternGrew(Exception):
    """A Jacobian has an entry outside the pattern that the subproblem was laid out for."""


def differences(function: Callable[[Array], Array], Z: Array, columns: Indices, sizes: Array | None = None) -> Array:
    """Return central differences, indexed by row, output and column. At a domain's edge they are one-sided.

    `sizes` has each column's usual size, which is one by default.
    """
    centre = function(Z)
    slopes = []
    for column in columns:
        usual_size = 1.0 if sizes is None else sizes[column]
        slopes.append(_adaptive_difference(function, Z, centre, column, usual_size))
    return np.stack(slopes, axis=-1)


def _adaptive_difference(
    function: Callable[[Array], Array], Z: Array, centre: Array, column: int, usual_size: float
) -> Array:
    """Return the slopes in one column. `centre` is the function's value at Z.

    A small input may have a small scale, so the step is shortened for as long as the estimates draw together.
    """
    min_step = _STEP * np.abs(Z[:, column])
    step = np.maximum(min_step, _STEP * usual_size)
    slope, refining = _difference(function, Z, centre, column, step)
    last_change = np.full(len(Z), np.inf)
    for _ in range(_MAX_REDUCTIONS):
        refining &= step > _STEP_REDUCTION * min_step
        if not refining.any():
            break
        step = step / _STEP_REDUCTION
        finer, is_curved = _difference(function, Z, centre, column, step)
        change = np.nan_to_num(np.abs(finer - slope).max(axis=1), nan=np.finfo(float).max)
        is_converging = change <= last_change
        is_significant = change > _TOLERANCE * np.abs(finer).max(axis=1)
        improved = refining & is_converging & is_significant & np.isfinite(finer).all(axis=1)
        slope = np.where(improved[:, None], finer, slope)
        last_change = change
        refining = improved & is_curved
    return slope


def _difference(
    function: Callable[[Array], Array], Z: Array, centre: Array, column: int, step: Array
) -> tuple[Array, Array]:
    """Return the slopes over one step for each row, and in which rows the function curves too much to trust them."""
    move = np.zeros(Z.shape)
    move[:, column] = step
    up = _value_or_nan(function, Z + move)
    down = _value_or_nan(function, Z - move)
    central = (up - down) / (2 * step[:, None])
    one_sided = np.where(np.isfinite(up), up - centre, centre - down) / step[:, None]
    second_difference = np.abs(up + down - 2 * centre).max(axis=1)
    is_straight = second_difference <= _TOLERANCE * np.abs(centre).max(axis=1)
    return np.where(np.isfinite(central), central, one_sided), ~is_straight


def _value_or_nan(function: Callable[[Array], Array], Z: Array) -> Array | float:
    try:
        return function(Z)
    except ModelError:
        raise
    except Exception:
        return np.nan


def name_of(function: object) -> str:
    """Return what messages call a user's function."""
    return str(getattr(function, "__name__", None) or type(function).__name__)


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape without its axes of length one."""
    return tuple(n for n in shape if n != 1)


def checked_result(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """Return what a user's function returned as a real array of this shape, or raise a ModelError.

    Axes of length one do not matter, and entries that are not real become NaN.
    """
    try:
        array = np.where(np.imag(value) == 0, np.real(value), np.nan) if np.iscomplexobj(value) else dense(value)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must return an array of shape {shape}, not {value!r}.") from error
    if value is None:
        raise ModelError(f"{name} returned None, but must return shape {shape}.")
    if array.shape != shape and squeezed(array.shape) != squeezed(shape):
        raise ModelError(f"{name} returned shape {array.shape}, but must return shape {shape}.")
    return array.reshape(shape)
