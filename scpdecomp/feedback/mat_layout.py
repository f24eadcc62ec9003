"""Checks the layout of a level 5 .mat file. SciPy's reader trusts it, and can crash on a damaged one.

After its header, a file is a series of elements, each a tag with a type and a size, and then the data. A variable is
an element of the type `_MATRIX`, whose data are further elements: its flags, its shape, its name, and its content.
Throughout, `order` is the byte order in the notation of `struct`.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

# The most that a plant's file may unpack to, so that a damaged size cannot exhaust the memory.
MOST_BYTES = 500_000_000
# The most entries of a sparse matrix, which is made dense in float64.
MOST_ENTRIES = MOST_BYTES // 8
# SciPy reads nested cells and structs by recursion, so their depth is limited.
_DEEPEST = 50

_HEADER_BYTES = 128
# A tag takes one word of this size, and an element is padded to whole words.
_WORD_BYTES = 8
# A small element fits in one word: its size is in the upper half of its type, and this many bytes are left for data.
_SMALL_BYTES = 4

# The types of elements.
_MATRIX = 14
_COMPRESSED = 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
# The classes of arrays, which are the lowest byte of the flags.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHARACTERS = 4
_SPARSE = 5
_LAST_NUMERIC = 15
_OPAQUE = 17
_COMPLEX_FLAG = 0x800
# The elements of a real array: flags, shape, name and values, and for a sparse one also two of indices.
_DENSE_PARTS = 4
_SPARSE_PARTS = 6
# The elements before a container's members. A struct adds the length and the names of its fields, an object its class.
_HEADER_PARTS = {_CELL: 3, _STRUCT: 5, _OBJECT: 6}


class _Element(NamedTuple):
    type: int
    data: memoryview


def check_layout(content: bytes) -> None:
    """Raise an exception unless a file is sound. A level 4 file, which starts with a zero, is read safely."""
    if 0 in content[:4]:
        return
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    bytes_left = MOST_BYTES
    for element in _elements(memoryview(content)[_HEADER_BYTES:], order):
        variables = [element]
        if element.type == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(element.data, bytes_left)
            bytes_left -= len(unpacked)
            if bytes_left <= 0:
                raise ValueError(f"it holds more than {MOST_BYTES // 10**6} MB")
            variables = list(_elements(memoryview(unpacked), order))
        for variable in variables:
            if variable.type != _MATRIX:
                raise ValueError("a variable is not an array")
            _check_matrix(variable.data, order, depth=0)


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    start = 0
    while start < len(data):
        element_type, size = struct.unpack_from(order + "II", data, start)
        first = start + _WORD_BYTES
        is_small = element_type >> 16 != 0
        if is_small:
            size = element_type >> 16
            element_type &= 0xFFFF
            first -= _SMALL_BYTES
        end = first + size
        if end > len(data) or (is_small and size > _SMALL_BYTES):
            raise ValueError("an element is longer than its container")
        yield _Element(element_type, data[first:end])
        if element_type == _COMPRESSED:
            start = end
        else:
            start += _WORD_BYTES * math.ceil((end - start) / _WORD_BYTES)


def _check_matrix(data: memoryview, order: str, depth: int) -> None:
    parts = list(_elements(data, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(order + "I", parts[0].data)
    array_class = flags & 0xFF
    members = [part.data for part in parts if part.type == _MATRIX]
    are_known = all(part.type in _DATA_TYPES or part.type == _MATRIX for part in parts)
    if depth > _DEEPEST or len(parts[0].data) != _WORD_BYTES or not are_known:
        raise ValueError("an element has an unknown type")
    if _CHARACTERS <= array_class <= _LAST_NUMERIC:
        expected = _SPARSE_PARTS if array_class == _SPARSE else _DENSE_PARTS
        if flags & _COMPLEX_FLAG:
            expected += 1
        if members or len(parts) != expected:
            raise ValueError("an array has the wrong parts")
    if array_class != _OPAQUE:
        entries = _count_entries(parts[1].data, order, most=MOST_ENTRIES if array_class == _SPARSE else len(data))
        if array_class in _HEADER_PARTS:
            header = parts[: len(parts) - len(members)]
            fields = 1 if array_class == _CELL else _count_fields(header, order)
            if len(header) != _HEADER_PARTS[array_class] or len(members) != fields * entries:
                raise ValueError("a cell or struct has the wrong parts")
    for member in members:
        _check_matrix(member, order, depth + 1)


def _count_entries(dimensions: memoryview, order: str, most: int) -> int:
    shape = struct.unpack(f"{order}{len(dimensions) // 4}i", dimensions)
    if not shape or min(shape) < 0 or math.prod(shape) > most:
        raise ValueError("an array is larger than its data")
    return math.prod(shape)


def _count_fields(header: list[_Element], order: str) -> int:
    """Return a struct's number of fields. Its header ends with the length of a name, and the names."""
    (name_length,) = struct.unpack(order + "i", header[-2].data)
    return len(header[-1].data) // name_length
