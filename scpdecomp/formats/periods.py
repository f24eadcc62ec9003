"""The time file: which rows and columns belong to the second stage.

An implicit file gives each period's first column and row. An explicit one names the periods, and then gives the period
of every row and column.
"""

from dataclasses import dataclass

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.formats.core import Core
from scpdecomp.formats.records import Source, quote

_SECTIONS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")
_NO_STAGE = -1


@dataclass(frozen=True)
class Periods:
    """The periods' names in upper case, and masks of the second stage's rows and columns. No free row is in it."""

    names: list[str]
    rows: Array
    columns: Array


def read_periods(source: Source, core: Core) -> Periods:
    """Read a time file, and check that no first-stage row has a second-stage column."""
    reader = _Reader(source, core)
    for section, is_header, fields in source.records(_SECTIONS, refused={}):
        if is_header:
            continue
        if section in ("ROWS", "COLUMNS"):
            reader.read_member(section, fields)
        else:
            reader.read_period(fields)
    periods = reader.finish()
    _check_staircase(core, periods)
    return periods


def find_period(source: Source, name: str, names: list[str]) -> int:
    """Return the stage of a period's name, whatever its case and quotes."""
    plain = name.strip("'").upper()
    for stage, known in enumerate(names):
        if known.strip("'") == plain:
            return stage
    raise source.error(f"unknown period {quote(name)}. The time file declares {' and '.join(names) or 'none'}.")


class _Reader:
    """What a time file has said so far."""

    def __init__(self, source: Source, core: Core) -> None:
        self._source = source
        self._core = core
        self._names: list[str] = []
        self._starts: list[tuple[int, int]] = []  # Each period's first column and row, in an implicit file.
        self._indices = {"ROWS": core.rows, "COLUMNS": core.columns}
        self._stages = {section: np.full(len(indices), _NO_STAGE) for section, indices in self._indices.items()}

    def read_period(self, fields: list[str]) -> None:
        source = self._source
        counts: tuple[int, ...] = (1, 3)
        if self._names:
            counts = (3,) if self._starts else (1,)
        source.expect(fields, counts, "a column, a row and a period or, in an explicit file, a period alone")
        name = fields[-1]
        if name.upper() in self._names:
            raise source.error(f"period {quote(name)} is declared twice.")
        if len(self._names) == 2:
            raise source.error(f"period {quote(name)} is a third stage. More than two stages are not supported.")
        self._names.append(name.upper())
        if len(fields) == 3:
            column = source.find("column", fields[0], self._core.columns)
            row = source.find("row", fields[1], self._core.rows)
            self._starts.append((column, row))
        if len(self._starts) == 2:
            self._split_at_second_start()

    def _split_at_second_start(self) -> None:
        core = self._core
        first_column, first_row = self._starts[0]
        second_column, second_row = self._starts[1]
        # The first period may be said to start at the objective, wherever that stands.
        if second_column <= first_column or (second_row < first_row and core.senses[first_row] != "N"):
            raise self._source.error("the second period must start after the first, in the core file's order.")
        self._stages["COLUMNS"] = np.arange(len(core.columns)) >= second_column
        self._stages["ROWS"] = np.arange(len(core.rows)) >= second_row

    def read_member(self, section: str, fields: list[str]) -> None:
        """Read the period of one row or column."""
        source = self._source
        kind = "row" if section == "ROWS" else "column"
        if self._starts:
            raise source.error(f"{section} cannot follow periods that are given by their first column and row.")
        source.expect(fields, (2,), f"a {kind} and its period")
        index = source.find(kind, fields[0], self._indices[section])
        stage = find_period(source, fields[1], self._names)
        if self._stages[section][index] not in (_NO_STAGE, stage):
            raise source.error(f"{kind} {quote(fields[0])} is in both periods.")
        self._stages[section][index] = stage

    def finish(self) -> Periods:
        source = self._source
        if len(self._names) < 2:
            raise source.error(f"two periods are needed, but the file has {len(self._names)}.")
        self._stages["ROWS"][np.array(self._core.senses) == "N"] = 0
        for section, stages in self._stages.items():
            if (stages == _NO_STAGE).any():
                name = list(self._indices[section])[stages.argmin()]
                raise source.error(f"{section} gives no period for {quote(name)}.")
        periods = Periods(self._names, rows=self._stages["ROWS"] > 0, columns=self._stages["COLUMNS"] > 0)
        if periods.columns.all() or not periods.columns.any():
            raise source.error("each period needs at least one column.")
        return periods


def _check_staircase(core: Core, periods: Periods) -> None:
    is_first_stage_row = (~periods.rows & (np.array(core.senses) != "N")).tolist()
    is_second_stage_column = periods.columns.tolist()
    for (row, column), place in core.entries.items():
        if is_first_stage_row[row] and is_second_stage_column[column] and core.values[place]:
            raise ModelError(
                f"{core.path}, line {core.lines[place]}: second-stage column {quote(list(core.columns)[column])} is "
                f"in first-stage row {quote(list(core.rows)[row])}. Check the time file."
            )
