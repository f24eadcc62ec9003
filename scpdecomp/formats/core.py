"""The core file: a mixed-integer linear program in MPS format."""

from array import array
from math import inf, isfinite

from scpdecomp.formats.records import Source, quote

BOUNDS = ("UP", "LO", "FX", "UI", "LI", "SC", "SI", "FR", "MI", "PL", "BV")

_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_REFUSED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic terms"),
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("NODES", "ARCS"), "networks"),
    **dict.fromkeys(("CSECTION", "INDICATORS", "GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS"), "MPS extensions"),
}


class Core:
    """Rows and columns are numbered in the file's order. The objective and other free rows count as rows."""

    def __init__(self, source: Source) -> None:
        self.path, self.maximize, self.objective = source.path, False, -1
        self.rows: dict[str, int] = {}
        self.senses: list[str] = []
        self.columns: dict[str, int] = {}
        self.entries: dict[tuple[int, int], int] = {}  # The place in `values` and `lines` of each row and column.
        self.values, self.lines = array("d"), array("q")
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integer: set[int] = set()
        self.semicontinuous: set[int] = set()
        self.set_names: dict[str, str] = {}
        self._source, self._marked = source, False
        self._bound_lines: dict[int, int] = {}
        self._rhs_lines: dict[int, int] = {}
        self._objective_name: tuple[str, int] | None = None
        headers = {}
        for section, is_header, fields in source.records(_SECTIONS, _REFUSED):
            if section in ("OBJSENSE", "OBJNAME"):
                self._read_objective(section, fields)
            elif is_header:
                if section in ("RHS", "RANGES") and fields:
                    headers[section] = fields[0]
            elif section == "ROWS":
                self._read_row(fields)
            elif section == "COLUMNS":
                self._read_column(fields)
            elif section == "BOUNDS":
                self._read_bound(fields)
            elif section == "NAME":
                raise source.error(f"expected ROWS, but found {quote(' '.join(fields))}.")
            else:
                self._read_side(section, fields)
        if not self.columns:
            raise source.error("the file has no columns.")
        self.set_names = headers | self.set_names
        self._finish_rows()
        self._finish_bounds()

    def value(self, kind: str, row: int, column: int) -> float:
        """Return an entry of kind A (the matrix), RHS, RANGES, LO or UP, or its default."""
        if kind == "A":
            return self.values[self.entries[row, column]] if (row, column) in self.entries else 0.0
        if kind == "RHS":
            return self.rhs.get(row, 0.0)
        if kind == "RANGES":
            return self.ranges.get(row, 0.0 if self.senses[row] == "E" else inf)
        return self.lower.get(column, 0.0) if kind == "LO" else self.upper.get(column, inf)

    def _read_objective(self, section: str, fields: list[str]) -> None:
        word = " ".join(fields)
        if word and section == "OBJNAME":
            self._objective_name = word, self._source.line
        elif word:
            if word.upper() not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
                raise self._source.error(f"OBJSENSE must be MIN or MAX, not {quote(word)}.")
            self.maximize = word.upper().startswith("MAX")

    def _read_row(self, fields: list[str]) -> None:
        self._source.expect(fields, (2,), "a row's type and name")
        sense, name = fields[0].upper(), fields[1]
        if sense not in ("N", "E", "L", "G"):
            raise self._source.error(f"a row's type must be N, E, L or G, not {quote(fields[0])}.")
        if name in self.rows:
            raise self._source.error(f"row {quote(name)} is declared twice.")
        self.rows[name] = len(self.rows)
        self.senses.append(sense)

    def _read_column(self, fields: list[str]) -> None:
        source = self._source
        if len(fields) > 1 and fields[-2].strip("'\"").upper() == "MARKER" and fields[-2] not in self.rows:
            marker = fields[-1].strip("'\"").upper()
            if marker not in ("INTORG", "INTEND"):
                raise source.error(f"the marker {quote(marker)} is not supported, only INTORG and INTEND.")
            self._marked = marker == "INTORG"
            return
        source.expect(fields, (3, 5), "a column and one or two pairs of a row and a value")
        column = self.columns.setdefault(fields[0], len(self.columns))
        if self._marked:
            self.integer.add(column)
        for name, field in zip(fields[1::2], fields[2::2]):
            key = source.find("row", name, self.rows), column
            if key in self.entries:
                raise source.error(f"column {quote(fields[0])} has a second entry in row {quote(name)}.")
            self.entries[key] = len(self.values)
            self.values.append(source.number(field))
            self.lines.append(source.line)

    def _read_side(self, section: str, fields: list[str]) -> None:
        source, values = self._source, self.rhs if section == "RHS" else self.ranges
        source.expect(fields, (2, 3, 4, 5), "a set's name and one or two pairs of a row and a value")
        if len(fields) % 2:
            self._name_set(section, fields.pop(0))
        elif fields[0] not in self.rows and fields[1] in self.rows:
            raise source.error(f"row {quote(fields[-1])} has no value.")
        for name, field in zip(fields[::2], fields[1::2]):
            row, value = source.find("row", name, self.rows), source.number(field, infinite=True)
            if values.setdefault(row, value) != value:
                raise source.error(f"row {quote(name)} has a second value in {section}.")
            if section == "RHS" and not isfinite(value):
                self._rhs_lines[row] = source.line

    def _name_set(self, section: str, name: str) -> None:
        first = self.set_names.setdefault(section, name)
        if first.upper() != name.upper():
            raise self._source.error(f"{section} has a second set, {quote(name)}, after {quote(first)}. Keep one.")

    def _read_bound(self, fields: list[str]) -> None:
        source, kind = self._source, fields[0].upper()
        if kind not in BOUNDS:
            raise source.error(f"a bound's type must be one of {', '.join(BOUNDS)}, not {quote(fields[0])}.")
        has_value = kind not in ("FR", "MI", "PL", "BV")
        source.expect(fields, (3, 4) if has_value else (2, 3, 4), "a bound's type, set, column and value")
        rest = fields[1:]
        if len(rest) == 3 or (len(rest) == 2 and not has_value and self._has_set(*rest)):
            self._name_set("BOUNDS", rest.pop(0))
        elif has_value and rest[0] not in self.columns and rest[1] in self.columns:
            raise source.error(f"the {kind} bound of column {quote(rest[1])} has no value.")
        column = source.find("column", rest[0], self.columns)
        value = source.number(rest[1], infinite=True) if len(rest) > 1 else 0.0
        self._bound_lines[column] = source.line
        if kind in ("LO", "LI", "FX", "FR", "MI", "BV"):
            self.lower[column] = value if has_value else 0.0 if kind == "BV" else -inf
        if kind not in ("LO", "LI", "MI"):
            self.upper[column] = value if has_value else 1.0 if kind == "BV" else inf
        if kind in ("LI", "UI", "SI", "BV"):
            self.integer.add(column)
        if kind in ("SC", "SI"):
            self.semicontinuous.add(column)

    def _has_set(self, first: str, second: str) -> bool:
        """Tell a set and a column from a column and a value that means nothing."""
        return second in self.columns or first not in self.columns

    def _finish_rows(self) -> None:
        source = self._source
        if self._objective_name is not None:
            name, line = self._objective_name
            self.objective = self.rows.get(name, -1)
            if self.objective < 0 or self.senses[self.objective] != "N":
                raise source.error(f"the objective {quote(name)} is not a row of type N.", line)
        elif "N" in self.senses:
            self.objective = self.senses.index("N")
        else:
            raise source.error("the file has no objective, which is a row of type N.")
        for row, line in self._rhs_lines.items():
            is_free = self.senses[row] in ("N", "L" if self.rhs[row] > 0 else "G") and row != self.objective
            if not is_free or isfinite(self.ranges.get(row, inf)):
                raise source.error(f"row {quote(list(self.rows)[row])} cannot have an infinite right-hand side.", line)

    def _finish_bounds(self) -> None:
        names = list(self.columns)
        for column in self.integer - self._bound_lines.keys():
            self.upper[column] = 1.0
        for column, line in self._bound_lines.items():
            upper = self.upper.get(column, inf)
            lower = self.lower.setdefault(column, -inf if upper < 0 else 0.0)
            if column in self.semicontinuous and not (isfinite(lower) and isfinite(upper) and (upper or lower < 0)):
                message = f"semicontinuous column {quote(names[column])} needs finite bounds. Give it some."
                raise self._source.error(message, line)
            if lower > upper or lower == inf or upper == -inf:
                message = f"no value of column {quote(names[column])} lies between its bounds {lower:g} and {upper:g}."
                raise self._source.error(message, line)
