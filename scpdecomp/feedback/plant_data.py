"""Checks the matrices and the sampling time of a plant, and brings them into one form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError

# The signals that count each matrix's rows and columns. The first matrix to show a size fixes it.
SIGNALS = {"A": "xx", "B": "xu", "C": "yx", "B1": "xw", "C1": "zx", "D12": "zu", "D21": "yw", "D11": "zw", "D22": "yu"}
_REQUIRED = ("A", "B", "C")


def plant_matrices(given: Mapping[str, Any]) -> dict[str, Array]:
    """Return all nine matrices of a plant by name, or raise `ModelError`."""
    matrices = fitted_matrices(given, SIGNALS)
    if not len(matrices["A"]):
        raise ModelError(f"A has shape {matrices['A'].shape}, but a plant needs at least one state.")
    return matrices


def without_zero_feedthrough(matrices: Mapping[str, Array]) -> dict[str, Array]:
    """Leave out the D blocks that are zero, so that they follow a change in the size of another matrix."""
    return {name: matrix for name, matrix in matrices.items() if not name.startswith("D") or matrix.any()}


def feedthrough_blocks(D: Array, nz: int, nw: int) -> dict[str, Array]:
    """Split the feedthrough from ``[w, u]`` to ``[z, y]`` into its four blocks."""
    return {"D11": D[:nz, :nw], "D12": D[:nz, nw:], "D21": D[nz:, :nw], "D22": D[nz:, nw:]}


def fitted_matrices(given: Mapping[str, Any], signals: Mapping[str, str]) -> dict[str, Array]:
    """Check matrices against each other, orient the vectors, and fill in the missing ones with zeros.

    `signals` has two letters for each matrix, which name the sizes of its rows and columns.
    """
    sizes: dict[str, int] = {}
    sources: dict[str, str] = {}
    matrices = {}
    for name, pair in signals.items():
        array = _array_if_given(name, given)
        if array is None:
            continue
        matrix = _as_matrix(name, array, rows=sizes.get(pair[0]), columns=sizes.get(pair[1]))
        for signal, size, axis in zip(pair, matrix.shape, ("row", "column")):
            source = sources.setdefault(signal, f"{name} has shape {matrix.shape}")
            wanted = sizes.setdefault(signal, size)
            if size != wanted:
                axes = axis if wanted == 1 else f"{axis}s"
                raise ModelError(f"{name} has shape {array.shape}, but must have {wanted} {axes} because {source}.")
        matrices[name] = matrix
    zeros = {name: np.zeros([sizes.get(signal, 0) for signal in pair]) for name, pair in signals.items()}
    return zeros | matrices


def _array_if_given(name: str, given: Mapping[str, Any]) -> Array | None:
    """Return a checked array, or None if it is missing or only stands for zeros of any shape."""
    if name not in given:
        return None
    if name in _REQUIRED:
        return real_array(name, given[name])
    if given[name] is None:
        return None
    array = real_array(name, given[name])
    is_zero_feedthrough = name.startswith("D") and array.ndim == 0 and array == 0
    return None if array.size == 0 or is_zero_feedthrough else array


def _as_matrix(name: str, array: Array, rows: int | None, columns: int | None) -> Array:
    """Make a scalar or vector a row or a column, whichever fits the numbers of rows and columns that are known."""
    matrix = array
    if array.ndim < 2:
        if array.size > 1 and rows is None and columns is None and name != "A":
            raise ModelError(f"{name} has shape {array.shape}, which could be a row or a column. Give it as a matrix.")
        is_row = rows == 1 or (rows is None and columns != 1)
        matrix = array.reshape((1, -1) if is_row else (-1, 1))
    if name == "A" and matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"A has shape {array.shape}, but must be square.")
    return matrix


def real_array(name: str, value: Any) -> Array:
    """Return a float64 copy with at most two dimensions and finite entries, or raise a `ModelError` with this name."""
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind == "O" and not any(item is None or isinstance(item, str | bytes) for item in array.flat):
            array = array.astype(complex)
        if array.dtype.kind not in "biufc":
            raise TypeError("it is None" if value is None else "it has entries that are not numbers")
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name} is not a numeric matrix: {error}") from error
    if array.ndim > 2:
        raise ModelError(f"{name} has shape {array.shape}, but must be a matrix.")
    _refuse_entries(name, "NaN or infinite", ~np.isfinite(array))
    _refuse_entries(name, "complex", array.imag != 0)
    return np.array(array.real, dtype=float, order="C")


def _refuse_entries(name: str, kind: str, is_bad: Array) -> None:
    if is_bad.any():
        first = np.argwhere(np.atleast_1d(is_bad))[0].tolist()
        raise ModelError(f"{name}, of shape {is_bad.shape}, has a {kind} entry at {first}.")


def sampling_time(dt: Any) -> float:
    """Return 0 for continuous time, a positive float, or True for discrete time with no stated sampling time."""
    if dt is None:
        return 0
    value = np.asarray(dt) if np.isscalar(dt) or hasattr(dt, "ndim") else None
    if value is None or value.ndim or value.dtype.kind not in "biuf" or not 0 <= value < np.inf:
        raise ModelError(f"dt must be 0 (continuous time), a positive sampling time or True, not {dt!r}.")
    if not value:
        return 0
    return True if value.dtype.kind == "b" else float(value)
