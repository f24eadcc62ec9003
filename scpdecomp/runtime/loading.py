"""Reads results and histories back from the plain content of a file."""

from typing import Any

from scpdecomp.errors import ModelError
from scpdecomp.runtime import storage
from scpdecomp.runtime.result import PLAIN_FIELDS, Batch, Directory, Iteration, Result
from scpdecomp.runtime.status import Status


def unpacked_history(stored: dict[str, Any]) -> list[Iteration]:
    details = iter(stored["details"].tolist())
    return [
        Iteration(number, *figures, details={name: next(details) for name in stored["names"][row]})  # type: ignore[misc]
        for number, (figures, row) in enumerate(
            zip(stored["figures"].tolist(), stored["rows"].tolist(), strict=True), 1
        )
    ]


def unpacked(stored: dict[str, Any]) -> list[Result]:
    directory = Directory(dict(stored["variables"]), dict(stored["constraints"]))
    return [
        Result(
            status=Status(own["status"]),
            history=unpacked_history(own["history"]),
            _x=own["x"],
            _z=own["z"],
            _directory=directory,
            **{name: own[name] for name in PLAIN_FIELDS},
        )
        for own in stored["results"]
    ]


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
