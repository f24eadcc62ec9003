"""Plants in .mat and .npz files."""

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
from scpdecomp.feedback.mat_layout import MOST_BYTES, check_layout
from scpdecomp.feedback.plant import Plant, real_array

_BLOCKS = ("D11", "D12", "D21", "D22")
_MATRICES = ("A", "B", "B1", "B2", "C", "C1", "C2", "D", *_BLOCKS)
_TIMES = ("DT", "TS")


def read_plant(cls: type[Plant], path: str | os.PathLike[str], dt: float | None = None) -> Plant:
    """Read the plant in a file, for `Plant.load`.

    Parameters
    ----------
    cls : type
        `Plant` or a subclass.
    path : str or path-like
        A .mat or .npz file. The format is told from the content.
    dt : float or bool, optional
        Overrides the file's sampling time.
    """
    content = Path(path).expanduser().read_bytes()
    wanted = _MATRICES + (_TIMES if dt is None else ())
    try:
        is_npz = content.startswith(b"PK")
        variables = _locate(_read_npz(content, wanted) if is_npz else _read_mat(content))
        found = _named(variables, wanted)
        return _assemble(cls, found, _file_dt(found) if dt is None else dt, is_mat=not is_npz)
    except ModelError as error:
        raise ModelError(f"Cannot load a plant from {os.fspath(path)}: {error}") from error


def _unreadable(error: Exception) -> ModelError:
    return ModelError(
        f"it is truncated, damaged, or not a .mat or .npz file ({type(error).__name__}: {str(error)[:200]}). "
        "Copy it again, or save it with save(file, '-v7') in MATLAB or Octave, or with numpy.savez."
    )


def _read_npz(content: bytes, wanted: tuple[str, ...]) -> dict[str, Any]:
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
    needed = [name for name in pickled if name.upper() in wanted or not _candidates(variables)]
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


def _candidates(variables: Mapping[str, Any], prefix: str = "") -> dict[str, Mapping[str, Any]]:
    """Return each set of variables or struct fields that has A, B and C, under a name for messages."""
    names = {name.upper() for name in variables}
    complete = "A" in names and names & {"B", "B2"} and names & {"C", "C2"}
    found = {prefix[:-1] or "the top level": variables} if complete else {}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and not _is_object(value):
            for index, item in enumerate(value.flat):
                label = f"{prefix}{name}({index + 1})." if value.size > 1 else f"{prefix}{name}."
                found |= _candidates({field: item[field] for field in value.dtype.names}, label)
    return found


def _locate(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    found = _candidates(variables)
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
        f"it holds {', '.join(list(variables)[:20]) or 'no variables'}, which is not a plant. "
        "Save matrices named A, B (or B2) and C (or C2), as variables or as fields of one struct."
    )


def _named(variables: Mapping[str, Any], wanted: tuple[str, ...]) -> dict[str, Array]:
    """Return the wanted variables under upper-case names."""
    found: dict[str, Array] = {}
    for name, value in variables.items():
        key = name.upper()
        if key not in wanted:
            continue
        if sp.issparse(value):
            try:
                if value.shape[0] * value.shape[1] > MOST_BYTES // 8:
                    raise ValueError(f"{name} is too large")
                if value.format == "csc":
                    value.check_format()  # toarray trusts the indices.
                value = value.toarray()
            except (ValueError, MemoryError) as error:
                raise _unreadable(error) from error
        array = real_array(name, value)
        if key in _TIMES and np.asarray(value).dtype == bool:
            array = np.asarray(value)
        if not np.array_equal(found.setdefault(key, array), array):
            first = next(other for other in variables if other.upper() == key)
            raise ModelError(f"it has both {first} and {name}, and they differ. Remove one.")
    return found


def _file_dt(found: dict[str, Array]) -> float:
    times = [found[name] for name in _TIMES if name in found and found[name].size]
    if any(time.size > 1 for time in times):
        raise ModelError("its dt or Ts is not a single number. Pass dt= to override it.")
    if len({time.item() for time in times}) > 1:
        raise ModelError("it has both dt and Ts, and they differ. Remove one, or pass dt=.")
    dt = times[0].item() if times else 0
    return True if dt == -1 else dt  # MATLAB's mark for an unspecified sampling time.


def _assemble(cls: type[Plant], found: dict[str, Array], dt: float, is_mat: bool) -> Plant:
    given: dict[str, Any] = {}
    for name in _MATRICES:
        # An empty matrix is a placeholder. If one that is required is empty, Plant reports its shape.
        if name not in found or (found[name].size == 0 and name != "A"):
            continue
        array = found[name]
        # A .mat file has no scalars or vectors: they are stored as rows.
        if name[0] == "D" and array.size == 1 and not array.any():
            continue
        is_vector = is_mat and array.shape[:-1] == (1,) and name not in ("A", "D")
        given[name] = array[0] if is_vector and (name != "D11" or given.keys() & {"B1", "C1"}) else array
    whole = {name: given.pop(name, []) for name in "BC" if name + "2" in given}
    for name in "BC":
        given[name] = given.pop(name + "2", given.get(name, []))
    D = given.pop("D", None)
    plant = cls(**given, dt=dt)
    for name, matrix in whole.items():
        plant = _with_whole(plant, name, np.asarray(matrix), name + "1" in given)
    if D is None:
        return plant
    D, z, w = np.atleast_2d(D), plant.nz, plant.nw
    if D.shape == (z + plant.ny, w + plant.nu):
        blocks = dict(zip(_BLOCKS, (D[:z, :w], D[:z, w:], D[z:, :w], D[z:, w:])))
    elif D.shape == plant.D22.shape or (len(D) == 1 and D.T.shape == plant.D22.shape):
        blocks = {"D22": D.reshape(plant.D22.shape)}
    else:
        raise ModelError(
            f"D has shape {D.shape}, but must be D22, of shape {plant.D22.shape}, or [D11 D12; D21 D22], of shape "
            f"{(z + plant.ny, w + plant.nu)}. Name the blocks D11, D12, D21 and D22."
        )
    for name, block in blocks.items():
        if name in found and found[name].size and not np.array_equal(getattr(plant, name), block):
            raise ModelError(f"it has both D and {name}, and they disagree. Remove one.")
    return plant.replace(**blocks)


def _with_whole(plant: Plant, name: str, whole: Array, has_first: bool) -> Plant:
    """Reconcile a B that comes with B2, or a C with C2: it is the same matrix, or both parts side by side."""
    turn = np.transpose if name == "B" else np.asarray
    first, second = turn(getattr(plant, name + "1")), turn(getattr(plant, name))
    if whole.size == 0:
        return plant
    rows = turn(whole) if whole.ndim == 2 else whole.reshape(-1, 1) if plant.nx == 1 else whole.reshape(1, -1)
    if np.array_equal(rows, second) or np.array_equal(rows, np.vstack([first, second])):
        return plant
    if not has_first and np.array_equal(rows[-len(second) :], second):
        return plant.replace(**{name + "1": turn(rows[: -len(second)])})
    joined = "[B1 B2]" if name == "B" else "[C1; C2]"
    raise ModelError(f"it has both {name} and {name}2, but {name} is neither {name}2 nor {joined}. Remove one.")
