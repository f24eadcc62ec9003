"""Turns an SMPS file into lines of text, within the size limits."""

import codecs
import gzip
import zlib
from pathlib import Path

from scpdecomp.errors import ModelError

# The limits on one file, which bound the memory and the time that reading it can take.
MAX_BYTES = 100_000_000
MAX_LINES = 3_000_000
# A file is read in pieces of this size, so that a packed one is refused before all of it is unpacked.
_CHUNK_BYTES = 1 << 20

_GZIP_MARK = b"\x1f\x8b"
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> list[str]:
    """Return a file's lines, whatever its encoding and line ends, and whether or not gzip has packed it."""
    # Old systems pad a file's end with Ctrl-Z or zeros.
    text = _decode(_read_bytes(path)).rstrip("\x1a\0")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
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
            is_packed = file.peek(len(_GZIP_MARK)).startswith(_GZIP_MARK)
            stream = gzip.GzipFile(fileobj=file) if is_packed else file
            content = bytearray()
            while chunk := stream.read1(_CHUNK_BYTES):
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
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding, errors="replace")
    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    if content[:4].count(0) == 2:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    content = content.removeprefix(codecs.BOM_UTF8)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")
