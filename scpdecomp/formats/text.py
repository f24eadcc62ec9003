"""Finds the three files of an SMPS problem and turns each into lines of text, within the size limits."""

import codecs
import gzip
import os
import zlib
from pathlib import Path

from scpdecomp.errors import ModelError

MAX_BYTES = 100_000_000
MAX_LINES = 3_000_000

_EXTENSIONS = {"core": (".cor", ".core", ".mps"), "time": (".tim", ".time"), "stoch": (".sto", ".stoch")}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class MissingFileError(ModelError, FileNotFoundError):
    """One of the three files does not exist."""


def locate(path: str | os.PathLike[str]) -> list[Path]:
    """Return the core, time and stoch files, given their common stem or one of them."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"The path must be a string or a Path, not {type(path).__name__}.")
    given = Path(os.path.expanduser(path))
    try:
        names = sorted(os.listdir(given.parent))
    except (FileNotFoundError, NotADirectoryError, ValueError) as error:
        raise MissingFileError(f"Cannot read {given}: there is no folder {given.parent}.") from error
    except OSError as error:
        raise ModelError(f"Cannot list the folder {given.parent}: {error.strerror}.") from error
    stem, found = given.name, {}
    for role, extensions in _EXTENSIONS.items():
        for ending in _endings(extensions):
            if given.name.lower().endswith(ending):
                stem = given.name[: -len(ending)]
                if given.name in names:
                    found[role] = given
    for role, extensions in _EXTENSIONS.items():
        if role in found:
            continue
        matches = [name for ending in _endings(extensions) for name in names if name.lower() == stem.lower() + ending]
        if not matches:
            raise MissingFileError(
                f"The {role} file is missing: there is no {given.parent / stem}{' or '.join(extensions)}, "
                "with or without .gz."
            )
        found[role] = given.parent / min(matches, key=lambda name: not name.startswith(stem))
    return [found[role] for role in _EXTENSIONS]


def _endings(extensions: tuple[str, ...]) -> list[str]:
    return [extension + packed for extension in extensions for packed in ("", ".gz")]


def read_lines(path: Path) -> list[str]:
    text = _decode(_read_bytes(path)).rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(f"{path}, line {line}: this is binary data. The file must be text, or text packed by gzip.")
    if text.count("\n") > MAX_LINES:
        raise ModelError(f"{path} has more than {MAX_LINES:,} lines, the limit for an SMPS file.")
    return text.removesuffix("\n").split("\n")


def _read_bytes(path: Path) -> bytes:
    too_large = ModelError(f"{path} holds more than {MAX_BYTES / 1e6:g} MB, the limit for an SMPS file.")
    try:
        if not path.is_file():
            raise ModelError(f"{path} is not a regular file.")
        if path.stat().st_size > MAX_BYTES:
            raise too_large
        with open(path, "rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
            content = bytearray()
            while chunk := stream.read1(1 << 20):
                content += chunk
                if len(content) > MAX_BYTES:
                    raise too_large
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        line = content.count(b"\n") + 1
        raise ModelError(f"{path}, line {line}: the gzip data is truncated or damaged ({error}).") from error
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from error
    return bytes(content)


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    if content[:4].count(0) == 2:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")
