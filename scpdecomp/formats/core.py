"""The core file: a mixed-integer linear program in MPS format."""

from array import array
from math import inf, isfinite

from scpdecomp.formats.records import Source, quote

BOUNDS = ("UP", "LO", "FX", "UI", "LI", "SC", "SI", "FR", "MI", "PL", "BV")
# The types of bound that take no value, with the lower and upper bound that each sets. None leaves a side as it is.
_IMPLIED_BOUNDS = {"FR": (-inf, inf), "MI": (-inf, None), "PL": (None, inf), "BV": (0.0, 1.0)}
# Of the others, those whose value is the lower bound, and those whose value is the upper bound.
_SETS_LOWER = ("LO", "LI", "FX")
_SETS_UPPER = ("UP", "UI", "FX", "SC", "SI")
_MAKES_INTEGER = ("LI", "UI", "SI", "BV")
_MAKES_SEMICONTINUOUS = ("SC", "SI")

_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_REFUSED = {
    **dict.fromkeys(("QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX"), "quadratic terms"),
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("NODES", "ARCS"), "networks"),
    **dict.fromkeys(("CSECTION", "INDICATORS", "GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS"), "MPS extensions"),
}


class Core:
    """The content of a core file.

    Rows and columns are numbered in the file's order. The objective and other free rows count as rows, with the sense
    N. Right-hand sides, ranges and bounds are there only where they were given: `value` knows the defaults.
    """

    def __init__(self, source: Source) -> None:
        self.path = source.path
        self.maximize = False
        self.objective = -1  # Its row.
        self.rows: dict[str, int] = {}
        self.senses: list[str] = []
        self.columns: dict[str, int] = {}
        self.entries: dict[tuple[int, int], int] = {}  # The place in `values` and `lines` of each row and column.
        self.values = array("d")
        self.lines = array("q")
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integer: set[int] = set()
        self.semicontinuous: set[int] = set()
        self.set_names: dict[str, str] = {}  # By section: RHS, RANGES or BOUNDS.

        self._source = source
        self._in_integer_block = False
        # What can be checked only at the end is kept with its line.
        self._bound_lines: dict[int, int] = {}
        self._infinite_rhs_lines: dict[int, int] = {}
        self._objective_name: tuple[str, int] | None = None

        self._read_sections()
        if not self.columns:
            raise source.error("the file has no columns.")
        self.objective = self._find_objective()
        self._check_infinite_sides()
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

    def _read_sections(self) -> None:
        names_in_headers = {}
        for section, is_header, fields in self._source.records(_SECTIONS, _REFUSED):
            if section in ("OBJSENSE", "OBJNAME"):
                self._read_objective(section, fields)
            elif is_header:
                if section in ("RHS", "RANGES") and fields:
                    names_in_headers[section] = fields[0]
            elif section == "ROWS":
                self._read_row(fields)
            elif section == "COLUMNS":
                self._read_column(fields)
            elif section == "BOUNDS":
                self._read_bound(fields)
            elif section == "NAME":
                raise self._source.error(f"expected ROWS, but found {quote(' '.join(fields))}.")
            else:
                self._read_side(section, fields)
        self.set_names = names_in_headers | self.set_names

    def _read_objective(self, section: str, fields: list[str]) -> None:
        word = " ".join(fields)
        if not word:
            return
        if section == "OBJNAME":
            self._objective_name = word, self._source.line
        elif word.upper() in ("MAX", "MAXIMIZE", "MAXIMISE"):
            self.maximize = True
        elif word.upper() in ("MIN", "MINIMIZE", "MINIMISE"):
            self.maximize = False
        else:
            raise self._source.error(f"OBJSENSE must be MIN or MAX, not {quote(word)}.")

    def _read_row(self, fields: list[str]) -> None:
        self._source.expect(fields, (2,), "a row's type and name")
        sense = fields[0].upper()
        name = fields[1]
        if sense not in ("N", "E", "L", "G"):
            raise self._source.error(f"a row's type must be N, E, L or G, not {quote(fields[0])}.")
        if name in self.rows:
            raise self._source.error(f"row {quote(name)} is declared twice.")
        self.rows[name] = len(self.rows)
        self.senses.append(sense)

    def _read_column(self, fields: list[str]) -> None:
        source = self._source
        if len(fields) > 1 and fields[-2].strip("'\"").upper() == "MARKER" and fields[-2] not in self.rows:
            self._read_marker(fields[-1])
            return
        source.expect(fields, (3, 5), "a column and one or two pairs of a row and a value")
        column = self.columns.setdefault(fields[0], len(self.columns))
        if self._in_integer_block:
            self.integer.add(column)
        for name, field in zip(fields[1::2], fields[2::2]):
            key = source.find("row", name, self.rows), column
            if key in self.entries:
                raise source.error(f"column {quote(fields[0])} has a second entry in row {quote(name)}.")
            self.entries[key] = len(self.values)
            self.values.append(source.number(field))
            self.lines.append(source.line)

    def _read_marker(self, field: str) -> None:
        marker = field.strip("'\"").upper()
        if marker not in ("INTORG", "INTEND"):
            raise self._source.error(f"the marker {quote(marker)} is not supported, only INTORG and INTEND.")
        self._in_integer_block = marker == "INTORG"

    def _read_side(self, section: str, fields: list[str]) -> None:
        """Read a line of RHS or RANGES. An odd number of fields starts with the name of a set."""
        source = self._source
        values = self.rhs if section == "RHS" else self.ranges
        source.expect(fields, (2, 3, 4, 5), "a set's name and one or two pairs of a row and a value")
        if len(fields) % 2:
            self._name_set(section, fields.pop(0))
        elif fields[0] not in self.rows and fields[1] in self.rows:
            raise source.error(f"row {quote(fields[-1])} has no value.")
        for name, field in zip(fields[::2], fields[1::2]):
            row = source.find("row", name, self.rows)
            value = source.number(field, infinite=True)
            if values.setdefault(row, value) != value:
                raise source.error(f"row {quote(name)} has a second value in {section}.")
            if section == "RHS" and not isfinite(value):
                self._infinite_rhs_lines[row] = source.line

    def _name_set(self, section: str, name: str) -> None:
        first = self.set_names.setdefault(section, name)
        if first.upper() != name.upper():
            raise self._source.error(f"{section} has a second set, {quote(name)}, after {quote(first)}. Keep one.")

    def _read_bound(self, fields: list[str]) -> None:
        source = self._source
        kind = fields[0].upper()
        if kind not in BOUNDS:
            raise source.error(f"a bound's type must be one of {', '.join(BOUNDS)}, not {quote(fields[0])}.")
        needs_value = kind not in _IMPLIED_BOUNDS
        source.expect(fields, (3, 4) if needs_value else (2, 3, 4), "a bound's type, set, column and value")
        rest = fields[1:]
        if self._starts_with_set(rest, needs_value):
            self._name_set("BOUNDS", rest.pop(0))
        elif needs_value and rest[0] not in self.columns and rest[1] in self.columns:
            raise source.error(f"the {kind} bound of column {quote(rest[1])} has no value.")
        column = source.find("column", rest[0], self.columns)
        value = source.number(rest[1], infinite=True) if len(rest) > 1 else 0.0
        self._bound_lines[column] = source.line
        self._set_bound(kind, column, value)

    def _starts_with_set(self, fields: list[str], needs_value: bool) -> bool:
        """Whether the fields after a bound's type start with the name of a set, which is optional."""
        if len(fields) == 2 and not needs_value:
            # These are a set and a column, or a column and a value that means nothing.
            return fields[1] in self.columns or fields[0] not in self.columns
        return len(fields) == 3

    def _set_bound(self, kind: str, column: int, value: float) -> None:
        lower, upper = _IMPLIED_BOUNDS.get(kind, (None, None))
        if kind in _SETS_LOWER:
            lower = value
        if kind in _SETS_UPPER:
            upper = value
        if lower is not None:
            self.lower[column] = lower
        if upper is not None:
            self.upper[column] = upper
        if kind in _MAKES_INTEGER:
            self.integer.add(column)
        if kind in _MAKES_SEMICONTINUOUS:
            self.semicontinuous.add(column)

    def _find_objective(self) -> int:
        """Return the row that OBJNAME names, or else the first free row."""
        if self._objective_name is None:
            if "N" not in self.senses:
                raise self._source.error("the file has no objective, which is a row of type N.")
            return self.senses.index("N")
        name, line = self._objective_name
        if name not in self.rows or self.senses[self.rows[name]] != "N":
            raise self._source.error(f"the objective {quote(name)} is not a row of type N.", line)
        return self.rows[name]

    def _check_infinite_sides(self) -> None:
        """Allow an infinite right-hand side only where it leaves the row free."""
        for row, line in self._infinite_rhs_lines.items():
            free_senses = ("N", "L") if self.rhs[row] > 0 else ("N", "G")
            has_range = isfinite(self.ranges.get(row, inf))
            if self.senses[row] not in free_senses or row == self.objective or has_range:
                message = f"row {quote(list(self.rows)[row])} cannot have an infinite right-hand side."
                raise self._source.error(message, line)

    def _finish_bounds(self) -> None:
        """Apply the conventions of MPS for bounds that were left out, and check the others."""
        names = list(self.columns)
        # An integer column with no bound at all is binary.
        for column in self.integer - self._bound_lines.keys():
            self.upper[column] = 1.0
        for column, line in self._bound_lines.items():
            upper = self.upper.get(column, inf)
            # A negative upper bound takes away the default lower bound of zero.
            lower = self.lower.setdefault(column, -inf if upper < 0 else 0.0)
            if column in self.semicontinuous and not _bounds_semicontinuous(lower, upper):
                message = f"semicontinuous column {quote(names[column])} needs finite bounds. Give it some."
                raise self._source.error(message, line)
            if lower > upper or lower == inf or upper == -inf:
                message = f"no value of column {quote(names[column])} lies between its bounds {lower:g} and {upper:g}."
                raise self._source.error(message, line)


def _bounds_semicontinuous(lower: float, upper: float) -> bool:
    """Whether a semicontinuous column has finite bounds. Files write an SC bound of zero to mean none."""
    has_no_upper = upper == 0 and lower >= 0
    return isfinite(lower) and isfinite(upper) and not has_no_upper
