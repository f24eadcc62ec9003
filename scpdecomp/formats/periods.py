"""The time file: which rows and columns belong to the second stage."""

from dataclasses import dataclass

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.formats.core import Core
from scpdecomp.formats.records import Source, quote


@dataclass(frozen=True)
class Periods:
    """The periods' names in upper case, and masks of the second stage. No free row is in it."""

    names: list[str]
    rows: Array
    columns: Array


def read_periods(source: Source, core: Core) -> Periods:
    names: list[str] = []
    starts: list[tuple[int, int]] = []
    known = {"ROWS": core.rows, "COLUMNS": core.columns}
    stages = {section: np.full(len(known[section]), -1) for section in known}
    for section, is_header, fields in source.records(("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"), {}):
        if is_header:
            continue
        if section in known:
            kind = section[:-1].lower()
            if starts:
                raise source.error(f"{section} cannot follow periods that are given by their first column and row.")
            source.expect(fields, (2,), f"a {kind} and its period")
            index, stage = source.find(kind, fields[0], known[section]), find_period(source, fields[1], names)
            if stages[section][index] == 1 - stage:
                raise source.error(f"{kind} {quote(fields[0])} is in both periods.")
            stages[section][index] = stage
            continue
        counts = (3,) if starts else (1,) if names else (1, 3)
        source.expect(fields, counts, "a column, a row and a period or, in an explicit file, a period alone")
        if fields[-1].upper() in names:
            raise source.error(f"period {quote(fields[-1])} is declared twice.")
        if len(names) == 2:
            raise source.error(f"period {quote(fields[-1])} is a third stage. More than two stages are not supported.")
        names.append(fields[-1].upper())
        if len(fields) == 3:
            starts.append((source.find("column", fields[0], core.columns), source.find("row", fields[1], core.rows)))
            if len(starts) == 2:
                (column, row), (next_column, next_row) = starts
                if next_column <= column or (next_row < row and core.senses[row] != "N"):
                    raise source.error("the second period must start after the first, in the core file's order.")
                stages["COLUMNS"] = np.arange(len(core.columns)) >= next_column
                stages["ROWS"] = np.arange(len(core.rows)) >= next_row
    if len(names) < 2:
        raise source.error(f"two periods are needed, but the file has {len(names)}.")
    is_free = np.array(core.senses) == "N"
    stages["ROWS"][is_free] = 0
    for section, stage_of in stages.items():
        if (stage_of < 0).any():
            raise source.error(f"{section} gives no period for {quote(list(known[section])[stage_of.argmin()])}.")
    periods = Periods(names, stages["ROWS"] > 0, stages["COLUMNS"] > 0)
    if periods.columns.all() or not periods.columns.any():
        raise source.error("each period needs at least one column.")
    _check_staircase(core, periods, is_free)
    return periods


def find_period(source: Source, name: str, names: list[str]) -> int:
    plain = name.strip("'").upper()
    for stage, known in enumerate(names):
        if known.strip("'") == plain:
            return stage
    raise source.error(f"unknown period {quote(name)}. The time file declares {' and '.join(names) or 'none'}.")


def _check_staircase(core: Core, periods: Periods, is_free: Array) -> None:
    early, late = (~periods.rows & ~is_free).tolist(), periods.columns.tolist()
    for (row, column), place in core.entries.items():
        if early[row] and late[column] and core.values[place]:
            raise ModelError(
                f"{core.path}, line {core.lines[place]}: second-stage column {quote(list(core.columns)[column])} is "
                f"in first-stage row {quote(list(core.rows)[row])}. Check the time file."
            )
