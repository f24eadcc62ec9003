"""Results as the plain content of a file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scpdecomp.errors import ModelError
from scpdecomp.runtime import storage
from scpdecomp.runtime.result import Batch, Directory, Iteration, Result
from scpdecomp.runtime.status import Status

_PLAIN = "message method value violation stationarity bound iterations compilations timings interval".split()
_COLUMNS = "value violation stationarity step time".split()


def packed_history(history: Sequence[Iteration]) -> dict[str, Any]:
    """`rows` says, for each iteration, which of the `names` its details have."""
    names: dict[tuple[str, ...], int] = {}
    rows = [names.setdefault(tuple(row.details), len(names)) for row in history]
    figures = [[getattr(row, name) for name in _COLUMNS] for row in history]
    details = [value for row in history for value in row.details.values()]
    return {
        "figures": np.array(figures, float),
        "names": list(names),
        "rows": np.array(rows, int),
        "details": np.array(details, float),
    }


def unpacked_history(stored: dict[str, Any]) -> list[Iteration]:
    details = iter(stored["details"].tolist())
    return [
        Iteration(number, *figures, details={name: next(details) for name in stored["names"][row]})  # type: ignore[misc]
        for number, (figures, row) in enumerate(
            zip(stored["figures"].tolist(), stored["rows"].tolist(), strict=True), 1
        )
    ]


def packed(results: Sequence[Result]) -> dict[str, Any]:
    """The results must be of one problem."""
    variables, constraints = results[0]._directory if results else ({}, {})
    each = [
        {name: getattr(result, name) for name in _PLAIN}
        | {"status": str(result.status), "history": packed_history(result.history), "x": result._x, "z": result._z}
        for result in results
    ]
    return {"results": each, "variables": list(variables.items()), "constraints": list(constraints.items())}


def unpacked(stored: dict[str, Any]) -> list[Result]:
    directory = Directory(dict(stored["variables"]), dict(stored["constraints"]))
    return [
        Result(
            status=Status(own["status"]),
            history=unpacked_history(own["history"]),
            _x=own["x"],
            _z=own["z"],
            _directory=directory,
            **{name: own[name] for name in _PLAIN},
        )
        for own in stored["results"]
    ]


def save(path: Any, result: Result | Batch) -> None:
    is_batch = isinstance(result, Batch)
    content = {"finished": packed(result if isinstance(result, Batch) else [result]), "is_batch": is_batch}
    storage.write(storage.checked_path(path, "path"), content)


def load_result(path: Any) -> Result | Batch:
    """Return what `Result.save` or `Batch.save` stored, or what the checkpoint of a finished solve holds.

    Look its variables up by name, unless the same script has made them again.

    Parameters
    ----------
    path : str or Path
        The file.
    """
    path = storage.checked_path(path, "path")
    content = storage.read(path)
    if "finished" not in content:
        raise ModelError(f"{path} is a checkpoint that holds no finished result. Solve again with it as checkpoint=.")
    try:
        results = unpacked(content["finished"])
        return Batch(results) if content["is_batch"] else results[0]
    except Exception as error:
        raise storage.damaged(path, error) from error
