"""From the named arrays of a file to a plant's matrices, in any of the usual conventions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.feedback.plant_data import feedthrough_blocks, plant_matrices, without_zero_feedthrough

MATRIX_NAMES = ("A", "B", "B1", "B2", "C", "C1", "C2", "D", "D11", "D12", "D21", "D22")
TIME_NAMES = ("DT", "TS")

# MATLAB's mark for an unspecified sampling time.
_UNSPECIFIED = -1


def stated_sampling_time(arrays: Mapping[str, Array]) -> float:
    """Return the sampling time among a file's arrays, or 0 if there is none."""
    times = [arrays[name] for name in TIME_NAMES if name in arrays and arrays[name].size]
    if any(time.size > 1 for time in times):
        raise ModelError("its dt or Ts is not a single number. Pass dt= to override it.")
    if len({time.item() for time in times}) > 1:
        raise ModelError("it has both dt and Ts, and they differ. Remove one, or pass dt=.")
    dt = times[0].item() if times else 0
    return True if dt == _UNSPECIFIED else dt


def assembled_matrices(arrays: Mapping[str, Array], is_mat: bool) -> dict[str, Array]:
    """Return the nine matrices of `Plant` from a file's arrays, whose names are in upper case."""
    given = _without_placeholders(arrays, is_mat)
    # Beside a B2, a B is the same matrix or the joined [B1 B2]. Likewise for C.
    joined = {}
    for name in ("B", "C"):
        if f"{name}2" in given:
            if name in given:
                joined[name] = given[name]
            given[name] = given.pop(f"{name}2")
        # If a required matrix is empty, the check of the shapes reports that.
        given.setdefault(name, [])
    D = given.pop("D", None)
    matrices = plant_matrices(given)
    for name, matrix in joined.items():
        matrices = _with_joined(matrices, name, matrix, has_first=f"{name}1" in given)
    if D is None:
        return matrices
    blocks = _blocks_of(np.atleast_2d(D), matrices)
    for name, block in blocks.items():
        if name in arrays and arrays[name].size and not np.array_equal(matrices[name], block):
            raise ModelError(f"it has both D and {name}, and they disagree. Remove one.")
    return _replaced(matrices, blocks)


def _without_placeholders(arrays: Mapping[str, Array], is_mat: bool) -> dict[str, Any]:
    """Leave out empty matrices and scalar zeros for D, and restore the vectors that a .mat file stores as rows."""
    given: dict[str, Any] = {}
    for name in MATRIX_NAMES:
        if name not in arrays:
            continue
        array = arrays[name]
        is_empty = array.size == 0 and name != "A"
        is_zero_feedthrough = name.startswith("D") and array.size == 1 and not array.any()
        if is_empty or is_zero_feedthrough:
            continue
        is_row = is_mat and array.shape[:-1] == (1,) and name not in ("A", "D")
        # Only B1 or C1 can tell whether a vector D11 is a row or a column.
        can_be_oriented = name != "D11" or "B1" in given or "C1" in given
        given[name] = array[0] if is_row and can_be_oriented else array
    return given


def _with_joined(matrices: dict[str, Array], name: str, joined: Array, has_first: bool) -> dict[str, Array]:
    """Reconcile a B that comes with B2, or a C with C2: it is the same matrix, or both parts side by side."""
    # B is transposed, so that in either case the parts are rows.
    as_rows = np.transpose if name == "B" else np.asarray
    first = as_rows(matrices[f"{name}1"])
    second = as_rows(matrices[name])
    if joined.ndim == 2:
        rows = as_rows(joined)
    elif len(matrices["A"]) == 1:
        rows = joined.reshape(-1, 1)
    else:
        rows = joined.reshape(1, -1)
    if np.array_equal(rows, second) or np.array_equal(rows, np.vstack([first, second])):
        return matrices
    if not has_first and np.array_equal(rows[-len(second) :], second):
        return _replaced(matrices, {f"{name}1": as_rows(rows[: -len(second)])})
    layout = "[B1 B2]" if name == "B" else "[C1; C2]"
    raise ModelError(f"it has both {name} and {name}2, but {name} is neither {name}2 nor {layout}. Remove one.")


def _blocks_of(D: Array, matrices: Mapping[str, Array]) -> dict[str, Array]:
    """Return the blocks that a file's D stands for: all four, or D22 alone."""
    nz, nw = matrices["D11"].shape
    ny, nu = matrices["D22"].shape
    if D.shape == (nz + ny, nw + nu):
        return feedthrough_blocks(D, nz, nw)
    if D.shape == (ny, nu) or (len(D) == 1 and D.T.shape == (ny, nu)):
        return {"D22": D.reshape(ny, nu)}
    raise ModelError(
        f"D has shape {D.shape}, but must be D22, of shape {(ny, nu)}, or [D11 D12; D21 D22], of shape "
        f"{(nz + ny, nw + nu)}. Name the blocks D11, D12, D21 and D22."
    )


def _replaced(matrices: Mapping[str, Array], changes: dict[str, Array]) -> dict[str, Array]:
    return plant_matrices(without_zero_feedthrough(matrices) | changes)
