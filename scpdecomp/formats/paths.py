"""Finds the three files of an SMPS problem."""

import os
from pathlib import Path

from scpdecomp.errors import ModelError

_EXTENSIONS = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch")}


class MissingFileError(ModelError, FileNotFoundError):
    """One of the three files does not exist."""


def locate(path: str | os.PathLike[str]) -> list[Path]:
    """Return the core, time and stoch files, given their common stem or one of them."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The path must be a string or a Path, not {type(path).__name__}.")
    given = Path(os.path.expanduser(path))
    names = _names_beside(given)
    stem, given_role = _split_ending(given.name)
    files = []
    for role in _EXTENSIONS:
        if role == given_role and given.name in names:
            files.append(given)
        else:
            files.append(_find(given.parent, names, stem, role))
    return files


def _names_beside(path: Path) -> list[str]:
    try:
        return sorted(os.listdir(path.parent))
    except (FileNotFoundError, NotADirectoryError, ValueError) as error:
        raise MissingFileError(f"Cannot read {path}: there is no folder {path.parent}.") from error
    except OSError as error:
        raise ModelError(f"Cannot list the folder {path.parent}: {error.strerror}.") from error


def _split_ending(name: str) -> tuple[str, str | None]:
    """Return a name's stem, and which of the three files its ending stands for, if any."""
    for role in _EXTENSIONS:
        for ending in _endings(role):
            if name.lower().endswith(ending):
                return name[: -len(ending)], role
    return name, None


def _find(folder: Path, names: list[str], stem: str, role: str) -> Path:
    """Return a role's file among a folder's names. Case does not matter, but a stem in the same case is preferred."""
    matches = [name for ending in _endings(role) for name in names if name.lower() == stem.lower() + ending]
    if not matches:
        extensions = " or ".join(_EXTENSIONS[role])
        raise MissingFileError(
            f"The {role} file is missing: there is no {folder / stem}{extensions}, with or without .gz."
        )
    same_case = [name for name in matches if name.startswith(stem)]
    return folder / (same_case or matches)[0]


def _endings(role: str) -> list[str]:
    return [extension + packed for extension in _EXTENSIONS[role] for packed in ("", ".gz")]
