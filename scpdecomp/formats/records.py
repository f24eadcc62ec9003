"""The records that the three SMPS files share: sections, fields and numbers, with the line that each is on."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

from scpdecomp.errors import ModelError
from scpdecomp.formats.text import read_lines

# By the convention of MPS, a number of at least this size is infinite.
INFINITY = 1e20
# A longer line is not from an SMPS file.
MAX_WIDTH = 10_000
# A message quotes at most this many characters of a file.
_QUOTED_WIDTH = 80

_END = ("ENDATA", "ENDDATA")
# These words often name a set too, and so also begin lines of data.
_ALSO_SET_NAMES = ("RHS", "RANGES")
# In these sections, a single word that is not indented is data.
_ONE_WORD_SECTIONS = ("OBJSENSE", "OBJNAME", "PERIODS")
_COMMENT = re.compile(r"\s\$(\s|$)|^\s*\*\s")
# The fields of fixed MPS format, and the column after which the last begins.
_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.*)")
_FIXED_WIDTH = 49

T = TypeVar("T")


class Source:
    """One file that is being parsed. `line` is the number of the current line."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.line = 0
        self._lines = read_lines(path)
        self._is_fixed = False

    def error(self, message: str, line: int | None = None) -> ModelError:
        """Return an error that names the file and a line, by default the current one."""
        return ModelError(f"{self.path}, line {line or self.line}: {message}")

    def parse(self, parser: Callable[["Source"], T]) -> T:
        """Run a parser on fields split at blanks or, if it fails at a name with a space in it, on fixed columns."""
        if not any(text.lstrip().upper().startswith(_END) for text in reversed(self._lines)):
            raise self.error("the file ends without ENDATA, so it is truncated or not an SMPS file.", len(self._lines))
        try:
            return parser(self)
        except ModelError as error:
            text = self._lines[self.line - 1]
            if len(text) > MAX_WIDTH or _fixed_fields(text) == text.split():
                raise
            return self._parse_fixed(parser, error)

    def _parse_fixed(self, parser: Callable[["Source"], T], first_error: ModelError) -> T:
        """Parse again on fixed columns. If that fails too, raise the error of the attempt that got further."""
        first_line = self.line
        self._is_fixed = True
        try:
            return parser(self)
        except ModelError:
            if self.line > first_line:
                raise
        raise first_error

    def records(self, sections: Collection[str], refused: Mapping[str, str]) -> Iterator[tuple[str, bool, list[str]]]:
        """Yield each line's section, whether it is the header, and its fields (for a header, those that follow).

        `refused` has the sections that are not supported, each with what it stands for.
        """
        keywords = {*sections, *refused, *_END}
        section = ""
        for line, text in enumerate(self._lines, 1):
            self.line = line
            if text.startswith("*"):
                continue
            if len(text) > MAX_WIDTH:
                raise self.error(f"the line is longer than {MAX_WIDTH:,} characters, the limit.")
            if "$" in text or "*" in text:
                text = _without_comment(text)
            fields = text.split()
            if not fields:
                continue
            word = fields[0].upper()
            is_indented = text[0].isspace()
            if word in keywords and _is_header(word, len(fields), is_indented, section):
                section = self._next_section(section, word, refused)
                if section not in _END:
                    yield section, True, fields[1:]
            elif section not in _END:
                looks_like_header = len(fields) == 1 and not is_indented and section not in _ONE_WORD_SECTIONS
                if looks_like_header or not section:
                    expected = ", ".join(sections)
                    raise self.error(f"{quote(fields[0])} is not a section of this file. Expected {expected}.")
                yield section, False, _fixed_fields(text) if self._is_fixed else fields
        if section not in _END:
            raise self.error("the file ends without ENDATA, so it is truncated.")

    def _next_section(self, section: str, header: str, refused: Mapping[str, str]) -> str:
        if header in refused:
            raise self.error(f"{refused[header]} ({header}) are not supported.")
        if section in _END and header not in _END:
            raise self.error(f"a {header} section follows ENDATA.")
        return header

    def expect(self, fields: list[str], counts: Collection[int], form: str) -> None:
        """Raise an error that describes the line's `form`, unless its number of fields is among the `counts`."""
        if len(fields) not in counts:
            raise self.error(f"expected {form}, but found {quote(' '.join(fields))}.")

    def number(self, field: str, infinite: bool = False) -> float:
        """Return a field's number, which must be finite unless `infinite` allows otherwise."""
        try:
            value = float(field)
        except ValueError:
            value = _fortran_number(field)
        if math.isnan(value) or "_" in field:
            raise self.error(f"{quote(field)} is not a number.")
        if abs(value) < INFINITY:
            return value
        if not infinite:
            raise self.error(f"{quote(field)} counts as infinite, but this number must be finite.")
        return math.copysign(math.inf, value)

    def find(self, kind: str, name: str, known: Mapping[str, T]) -> T:
        """Look up the name of a row, a column or another `kind` of thing."""
        if name not in known:
            raise self.error(f"unknown {kind} {quote(name)}.")
        return known[name]


def quote(text: str) -> str:
    """Return a piece of a file for a message: in quotes, and shortened if it is long."""
    if len(text) > _QUOTED_WIDTH:
        text = text[: _QUOTED_WIDTH - len("...")] + "..."
    return repr(text)


def _without_comment(text: str) -> str:
    comment = _COMMENT.search(text)
    return text if comment is None else text[: comment.start()]


def _is_header(keyword: str, field_count: int, is_indented: bool, section: str) -> bool:
    """Whether a line that begins with a section's keyword opens that section. The keyword may also be a name."""
    if field_count == 1 or not section:
        return True
    if is_indented:
        return False
    return field_count == 2 or keyword not in _ALSO_SET_NAMES


def _fortran_number(field: str) -> float:
    """Read a number with D for its exponent, or return NaN."""
    try:
        return float(field.upper().replace("D", "E"))
    except ValueError:
        return math.nan


def _fixed_fields(text: str) -> list[str]:
    """Split a line at the columns of fixed MPS format, or at blanks if it does not keep to them."""
    match = None if "\t" in text else _FIXED.fullmatch(text.ljust(_FIXED_WIDTH))
    if match is None:
        return text.split()
    code, first, second, value, third, rest = (part.strip() for part in match.groups())
    return [field for field in (code, first, second, *value.split(), third, *rest.split()) if field]
