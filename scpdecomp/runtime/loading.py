"""Reads results and histories back from the plain content of a file."""

from typing import Any

from scpdecomp.errors import ModelError
from scpdecomp.runtime import storage
from scpdecomp.runtime.result import PLAIN_FIELDS, Batch, Directory, Iteration, Result
from scpdecomp.runtime.status import Status


def unpacked_history(stored: dict[str, Any]) -> list[Iteration]:
    """Undo `packed_history`."""
    detail_values = iter(stored["details"].tolist())
    history: list[Iteration] = []
    for figures, layout in zip(stored["figures"].tolist(), stored["rows"].tolist(), strict=True):
        details = {name: next(detail_values) for name in stored["names"][layout]}
        # The figures are stored in the order of the fields.
        history.append(Iteration(len(history) + 1, *figures, details=details))  # type: ignore[misc]
    return history


def unpacked(stored: dict[str, Any]) -> list[Result]:
    """Undo `packed`."""
    directory = Directory(dict(stored["variables"]), dict(stored["constraints"]))
    return [
        Result(
            status=Status(fields["status"]),
            history=unpacked_history(fields["history"]),
            _x=fields["x"],
            _z=fields["z"],
            _directory=directory,
            **{name: fields[name] for name in PLAIN_FIELDS},
        )
        for fields in stored["results"]
    ]


def load_result(path: storage.FilePath) -> Result | Batch:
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
