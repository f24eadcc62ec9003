"""Which datum of the core a line of the stoch file names."""

from scpdecomp.formats.core import BOUNDS, Core
from scpdecomp.formats.records import Source, quote

# The arguments of `Core.value`: a kind, a row and a column.
Key = tuple[str, int, int]
# The row of a bound, and the column of a right-hand side or a range.
ABSENT = -1

# Stoch files often call a set by a name that starts like this, whatever the core file calls it.
_USUAL_NAMES = {"RHS": ("RHS", "RIGHT"), "RANGES": ("RANGE", "RNG")}
# The types of bound that can be random, and the sides that each sets.
_SIDES = {"UP": ("UP",), "UI": ("UP",), "LO": ("LO",), "LI": ("LO",), "FX": ("LO", "UP")}


def is_matrix_entry(core: Core, fields: list[str]) -> bool:
    """Whether a line starts with a column and a row. That reading comes first, since a column may have any name."""
    return len(fields) > 1 and fields[0] in core.columns and fields[1] in core.rows


def count_bound_fields(core: Core, fields: list[str]) -> int:
    """Return how many fields name a bound: its type, an optional set and its column. Zero if it is no bound."""
    if len(fields) < 3 or fields[0].upper() not in BOUNDS or is_matrix_entry(core, fields):
        return 0
    has_set = fields[2] in core.columns or fields[1] not in core.columns
    return 3 if has_set else 2


def find_keys(source: Source, core: Core, names: list[str]) -> tuple[Key, ...]:
    """Return the data that these fields name. Only a fixed bound has two."""
    first = names[0]
    if first.upper() in BOUNDS and (len(names) == 3 or not is_matrix_entry(core, names)):
        return _bound_keys(source, core, first.upper(), names[-1])
    row = source.find("row", names[1], core.rows)
    if first not in core.columns:
        return ((_kind_of_set(source, core, first, row), row, ABSENT),)
    if first == core.set_names.get("RHS"):
        raise source.error(f"{quote(first)} names both a column and the right-hand side. Rename one.")
    return (("A", row, core.columns[first]),)


def _bound_keys(source: Source, core: Core, bound_type: str, name: str) -> tuple[Key, ...]:
    column = source.find("column", name, core.columns)
    if bound_type not in _SIDES or column in core.semicontinuous:
        raise source.error("only UP, LO and FX bounds can be random, and not on a semicontinuous column.")
    if bound_type in ("UI", "LI") and column not in core.integer:
        raise source.error(f"column {quote(name)} is not integer in the core file.")
    return tuple((side, ABSENT, column) for side in _SIDES[bound_type])


def _kind_of_set(source: Source, core: Core, name: str, row: int) -> str:
    """Return RHS or RANGES, whichever a set's name stands for in this row."""
    word = name.upper()
    kinds = [kind for kind in _USUAL_NAMES if word == core.set_names.get(kind, "").upper()]
    if len(kinds) == 2 and row in core.ranges:
        raise source.error(f"{quote(name)} names both the RHS and the RANGES set. Rename one.")
    if not kinds:
        kinds = [kind for kind, usual in _USUAL_NAMES.items() if word.startswith(usual)]
    if not kinds:
        raise source.error(f"unknown column {quote(name)}. It is not the name of the right-hand side either.")
    return kinds[0]
