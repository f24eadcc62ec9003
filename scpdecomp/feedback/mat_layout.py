"""Checks the layout of a level 5 .mat file. SciPy's reader trusts it, and can crash on a damaged one."""

import math
import struct
import zlib
from collections.abc import Iterator

MOST_BYTES = 500_000_000
_MATRIX, _COMPRESSED, _DEEPEST = 14, 15, 50
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHARACTERS, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, 15, 17
_COMPLEX = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        # A short element has its size in the upper half of its type.
        first, size, kind = (at + 4, kind >> 16, kind & 0xFFFF) if kind >> 16 else (at + 8, size, kind)
        if first + size > len(data) or (first == at + 4 and size > 4):
            raise ValueError("an element is longer than its container")
        yield kind, data[first : first + size]
        at = first + size if kind == _COMPRESSED else at + 8 * math.ceil((first + size - at) / 8)


def _check_matrix(data: memoryview, order: str, depth: int) -> None:
    parts = list(_elements(data, order))
    if not parts:
        return
    flags = struct.unpack_from(order + "I", parts[0][1])[0]
    kind, inner = flags & 0xFF, [content for part, content in parts if part == _MATRIX]
    is_plain = _CHARACTERS <= kind <= _LAST_NUMERIC
    if (
        depth > _DEEPEST
        or len(parts[0][1]) != 8
        or not all(part in _DATA_TYPES or part == _MATRIX for part, _ in parts)
    ):
        raise ValueError("an element has an unknown type")
    if is_plain and (inner or len(parts) != 4 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX)):
        raise ValueError("an array has the wrong parts")
    if kind != _OPAQUE:
        shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
        if not shape or min(shape) < 0 or math.prod(shape) > (MOST_BYTES // 8 if kind == _SPARSE else len(data)):
            raise ValueError("an array is larger than its data")
        if kind in (_CELL, _STRUCT, _OBJECT):
            header = parts[: len(parts) - len(inner)]
            fields = 1 if kind == _CELL else len(header[-1][1]) // struct.unpack(order + "i", header[-2][1])[0]
            if len(header) != {_CELL: 3, _STRUCT: 5, _OBJECT: 6}[kind] or len(inner) != fields * math.prod(shape):
                raise ValueError("a cell or struct has the wrong parts")
    for content in inner:
        _check_matrix(content, order, depth + 1)


def check_layout(content: bytes) -> None:
    """Raise an exception unless it is sound. A level 4 file, which starts with a zero, is read safely."""
    if 0 in content[:4]:
        return
    order, left = "<" if content[126:128] == b"IM" else ">", MOST_BYTES
    for kind, data in _elements(memoryview(content)[128:], order):
        parts = [(kind, data)]
        if kind == _COMPRESSED:
            plain = zlib.decompressobj().decompress(data, left)
            if (left := left - len(plain)) <= 0:
                raise ValueError(f"it holds more than {MOST_BYTES // 10**6} MB")
            parts = list(_elements(memoryview(plain), order))
        for part, matrix in parts:
            if part != _MATRIX:
                raise ValueError("a variable is not an array")
            _check_matrix(matrix, order, 0)
