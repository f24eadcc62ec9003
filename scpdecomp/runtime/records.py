"""The tags under which the library's records stand in a file.

A tag belongs to the file format, so a class can be renamed or moved without touching stored files. A field with a
default can be added in the same way. Any other change to a record's fields takes an entry in `upgrades`.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Kind = TypeVar("Kind", bound=type)

_KINDS: dict[str, type] = {}
_TAGS: dict[type, str] = {}


class Unknown(NamedTuple):
    """A record whose class is not loaded, as in the checkpoint of another class of problem."""

    tag: str


def stored(tag: str) -> Callable[[Kind], Kind]:
    """Let a dataclass, named tuple or enum be written to files under this tag."""

    def register(kind: Kind) -> Kind:
        known = _KINDS.get(tag, kind)
        if (known.__module__, known.__name__) != (kind.__module__, kind.__name__):
            raise TypeError(f"The tag {tag!r} belongs to {known.__name__}.")
        _KINDS[tag] = kind
        _TAGS[kind] = tag
        return kind

    return register


def taken_apart(record: Any) -> tuple[str, str | dict[str, Any]]:
    """Return a record's tag, and its fields by name. An enum has its member's name in their place."""
    tag = _TAGS[type(record)]
    if isinstance(record, enum.Enum):
        return tag, record.name
    if dataclasses.is_dataclass(record):
        return tag, {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return tag, record._asdict()


def rebuilt(tag: str, parts: str | dict[str, Any]) -> Any:
    """Undo `taken_apart`."""
    if tag not in _KINDS:
        return Unknown(tag)
    kind: Any = _KINDS[tag]
    return kind[parts] if isinstance(parts, str) else kind(**parts)
