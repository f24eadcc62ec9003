"""The records that the three SMPS files share: sections, fields and numbers, with the line that each is on."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from scpdecomp.errors import ModelError
from scpdecomp.formats.text import read_lines

INFINITY = 1e20
MAX_WIDTH = 10_000

_END = ("ENDATA", "ENDDATA")
_COMMENT = re.compile(r"\s\$(\s|$)|^\s*\*\s")
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.*)")
T = TypeVar("T")


class Source:
    """One file. `line` is the number of the line that is being read."""

    def __init__(self, path: Path) -> None:
        self.path, self.line = path, 0
        self._lines, self._fixed = read_lines(path), False

    def error(self, message: str, line: int | None = None) -> ModelError:
        return ModelError(f"{self.path}, line {line or self.line}: {message}")

    def parse(self, parser: Callable[["Source"], T]) -> T:
        """Run a parser on fields split at blanks or, if it fails at a name with a space in it, on fixed columns."""
        if not any(text.lstrip()[:7].upper().startswith(_END) for text in reversed(self._lines)):
            raise self.error("the file ends without ENDATA, so it is truncated or not an SMPS file.", len(self._lines))
        try:
            return parser(self)
        except ModelError as error:
            line, text = self.line, self._lines[self.line - 1]
            if len(text) > MAX_WIDTH or _fixed_fields(text) == text.split():
                raise
            self._fixed = True
            try:
                return parser(self)
            except ModelError:
                if self.line > line:
                    raise
            raise error

    def records(self, sections: Collection[str], refused: Mapping[str, str]) -> Iterator[tuple[str, bool, list[str]]]:
        """Yield each line's section, whether it is the header, and its fields (for a header, those that follow)."""
        section = ""
        for line, text in enumerate(self._lines, 1):
            self.line = line
            if text.startswith("*"):
                continue
            if len(text) > MAX_WIDTH:
                raise self.error(f"the line is longer than {MAX_WIDTH:,} characters, the limit.")
            if ("$" in text or "*" in text) and (comment := _COMMENT.search(text)):
                text = text[: comment.start()]
            if not (fields := text.split()):
                continue
            word, flush = fields[0].upper(), not text[0].isspace()
            is_header = (word in sections or word in refused or word in _END) and (
                len(fields) == 1 or not section or (flush and (len(fields) == 2 or word not in ("RHS", "RANGES")))
            )
            if is_header and word in refused:
                raise self.error(f"{refused[word]} ({word}) are not supported.")
            if section in _END:
                if is_header and word not in _END:
                    raise self.error(f"a {word} section follows ENDATA.")
            elif is_header:
                section = word
                if word not in _END:
                    yield section, True, fields[1:]
            elif not section or (flush and len(fields) == 1 and section not in ("OBJSENSE", "OBJNAME", "PERIODS")):
                raise self.error(f"{quote(fields[0])} is not a section of this file. Expected {', '.join(sections)}.")
            else:
                yield section, False, _fixed_fields(text) if self._fixed else fields
        if section not in _END:
            raise self.error("the file ends without ENDATA, so it is truncated.")

    def expect(self, fields: list[str], counts: Collection[int], form: str) -> None:
        if len(fields) not in counts:
            raise self.error(f"expected {form}, but found {quote(' '.join(fields))}.")

    def number(self, field: str, infinite: bool = False) -> float:
        try:
            value = float(field)
        except ValueError:
            try:
                value = float(field.upper().replace("D", "E"))
            except ValueError:
                value = math.nan
        if math.isnan(value) or "_" in field:
            raise self.error(f"{quote(field)} is not a number.")
        if abs(value) < INFINITY:
            return value
        if not infinite:
            raise self.error(f"{quote(field)} counts as infinite, but this number must be finite.")
        return math.copysign(math.inf, value)

    def find(self, kind: str, name: str, known: Mapping[str, T]) -> T:
        if name not in known:
            raise self.error(f"unknown {kind} {quote(name)}.")
        return known[name]


def quote(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def _fixed_fields(text: str) -> list[str]:
    match = None if "\t" in text else _FIXED.fullmatch(text.ljust(49))
    if match is None:
        return text.split()
    code, first, second, value, third, rest = (part.strip() for part in match.groups())
    return [field for field in (code, first, second, *value.split(), third, *rest.split()) if field]
