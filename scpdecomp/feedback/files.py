"""Reads a .mat or .npz file, and finds the plant among its variables."""

import io
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io.matlab import MatlabObject, MatlabOpaque

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.feedback.mat_layout import MOST_BYTES, MOST_ENTRIES, check_layout
from scpdecomp.feedback.plant_data import real_array, sampling_time
from scpdecomp.feedback.plant_variables import MATRIX_NAMES, TIME_NAMES, assembled_matrices, stated_sampling_time

# A message quotes at most this many characters of another library's error, and this many names of variables.
_QUOTED_CHARACTERS = 200
_QUOTED_NAMES = 20


def read_plant(path: str | os.PathLike[str], dt: float | None) -> tuple[dict[str, Array], float]:
    """Return the matrices of the plant in a file by name, and its sampling time unless `dt` overrides that.

    The format is told from the content.
    """
    content = Path(path).expanduser().read_bytes()
    is_npz = content.startswith(b"PK")
    wanted = MATRIX_NAMES + TIME_NAMES if dt is None else MATRIX_NAMES
    try:
        variables = _read_npz(content, wanted) if is_npz else _read_mat(content)
        arrays = _wanted_arrays(_only_plant(variables), wanted)
        dt = sampling_time(stated_sampling_time(arrays) if dt is None else dt)
        return assembled_matrices(arrays, is_mat=not is_npz), dt
    except ModelError as error:
        raise ModelError(f"Cannot load a plant from {os.fspath(path)}: {error}") from error


def _unreadable(error: Exception) -> ModelError:
    cause = f"{type(error).__name__}: {str(error)[:_QUOTED_CHARACTERS]}"
    return ModelError(
        f"it is truncated, damaged, or not a .mat or .npz file ({cause}). "
        "Copy it again, or save it with save(file, '-v7') in MATLAB or Octave, or with numpy.savez."
    )


def _read_npz(content: bytes, wanted: tuple[str, ...]) -> dict[str, Any]:
    """Return an archive's arrays. Pickled ones are passed over, unless the plant may be among them."""
    variables: dict[str, Any] = {}
    pickled = []
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            if sum(member.file_size for member in archive.zip.infolist()) > MOST_BYTES:
                raise ValueError(f"it holds more than {MOST_BYTES // 10**6} MB")
            for name in archive.files:
                try:
                    variables[name] = archive[name]
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    pickled.append(name)
    except Exception as error:  # A damaged file raises almost any type.
        raise _unreadable(error) from error
    needed = [name for name in pickled if name.upper() in wanted or not _plants_in(variables)]
    if needed:
        raise ModelError(
            f"it holds pickled objects ({', '.join(needed)}), which are not safe to read. Save plain arrays with "
            "numpy.savez(file, A=A, B=B, C=C): call toarray() on sparse matrices and leave out None."
        )
    return variables


def _read_mat(content: bytes) -> dict[str, Any]:
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ModelError("it is a v7.3 (HDF5) file. Save it again with save(file, '-v7').")
    try:
        check_layout(content)
        with warnings.catch_warnings():
            # scipy only warns of a repeated or unreadable variable. Objects are all named None, and may repeat.
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", message='Duplicate variable name "None"')
            warnings.filterwarnings("ignore", category=DeprecationWarning)
            variables = scipy.io.loadmat(io.BytesIO(content))
    except Exception as error:  # A damaged file raises almost any type.
        raise _unreadable(error) from error
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def _is_object(value: Any) -> bool:
    return isinstance(value, MatlabObject | MatlabOpaque)


def _plants_in(variables: Mapping[str, Any], prefix: str = "") -> dict[str, Mapping[str, Any]]:
    """Return each set of variables or struct fields that has A, B and C, under a name for messages."""
    names = {name.upper() for name in variables}
    found = {}
    if "A" in names and names & {"B", "B2"} and names & {"C", "C2"}:
        found[prefix.removesuffix(".") or "the top level"] = variables
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and not _is_object(value):
            for index, struct in enumerate(value.flat):
                label = f"{prefix}{name}({index + 1})." if value.size > 1 else f"{prefix}{name}."
                found |= _plants_in({field: struct[field] for field in value.dtype.names}, label)
    return found


def _only_plant(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the variables or struct fields of the file's one plant."""
    found = _plants_in(variables)
    if len(found) == 1:
        return next(iter(found.values()))
    if found:
        raise ModelError(f"it holds several plants ({', '.join(found)}). Save one plant to a file.")
    if any(map(_is_object, variables.values())):
        raise ModelError(
            "it holds a MATLAB object, such as an ss model, which only MATLAB can read. Save the matrices instead: "
            "[A, B, C, D, Ts] = ssdata(sys); save(file, 'A', 'B', 'C', 'D', 'Ts', '-v7')."
        )
    raise ModelError(
        f"it holds {', '.join(list(variables)[:_QUOTED_NAMES]) or 'no variables'}, which is not a plant. "
        "Save matrices named A, B (or B2) and C (or C2), as variables or as fields of one struct."
    )


def _wanted_arrays(variables: Mapping[str, Any], wanted: tuple[str, ...]) -> dict[str, Array]:
    """Return the wanted variables as checked arrays, under upper-case names."""
    arrays: dict[str, Array] = {}
    for name, value in variables.items():
        key = name.upper()
        if key not in wanted:
            continue
        if sp.issparse(value):
            value = _dense(name, value)
        array = real_array(name, value)
        if key in TIME_NAMES and np.asarray(value).dtype == bool:
            array = np.asarray(value)  # True is an unspecified sampling time, and not one second.
        if key in arrays and not np.array_equal(arrays[key], array):
            first = next(other for other in variables if other.upper() == key)
            raise ModelError(f"it has both {first} and {name}, and they differ. Remove one.")
        arrays.setdefault(key, array)
    return arrays


def _dense(name: str, matrix: sp.sparray) -> Array:
    try:
        if matrix.shape[0] * matrix.shape[1] > MOST_ENTRIES:
            raise ValueError(f"{name} is too large")
        if matrix.format == "csc":
            matrix.check_format()  # toarray trusts the indices.
        return matrix.toarray()
    except (ValueError, MemoryError) as error:
        raise _unreadable(error) from error
