"""The stoch file: which entries of the core are random, and how they are distributed."""

import math

import numpy as np

from scpdecomp.formats.core import BOUNDS, Core
from scpdecomp.formats.distribution import TOLERANCE, Continuous, Discrete, Distribution
from scpdecomp.formats.periods import Periods, find_period
from scpdecomp.formats.records import Source, quote

Key = tuple[str, int, int]  # The arguments of `Core.value`, with -1 for a row or column that does not apply.

_SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
_REFUSED = {
    **dict.fromkeys(("CHANCE", "ICC"), "chance constraints"),
    **dict.fromkeys(("SIMPLE", "ROBUST", "PLINQUAD"), "recourse penalties outside the core file"),
    "NODES": "trees given node by node",
    "DISTRIB": "named distributions",
}
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_USUAL_NAMES = {"RHS": ("RHS", "RIGHT"), "RANGES": ("RANGE", "RNG")}
_SIDES = {"UP": ("UP",), "UI": ("UP",), "LO": ("LO",), "LI": ("LO",), "FX": ("LO", "UP")}


class Stoch:
    """`entries` numbers the random entries of the core, in the order of the vectors that `distribution` gives."""

    def __init__(self, source: Source, core: Core, periods: Periods) -> None:
        self._source, self._core, self._periods = source, core, periods
        self.entries: dict[Key, int] = {}
        self._owners: list[tuple[Discrete | None, int]] = []  # The part and line that first name each entry.
        self._discrete: dict[object, Discrete] = {}
        self._continuous: list[Continuous] = []
        self._scenarios: dict[str, int] = {}
        self._open: Discrete | None = None
        self._law, self._mode = "DISCRETE", "REPLACE"
        for section, is_header, fields in source.records(_SECTIONS, _REFUSED):
            if section in ("STOCH", "NAME"):
                if not is_header:
                    raise source.error(f"expected INDEP, BLOCKS or SCENARIOS, but found {quote(' '.join(fields))}.")
            elif is_header:
                self._read_header(section, fields)
            elif section == "INDEP":
                self._read_independent(fields)
            elif fields[0].upper() != section[:2] or self._is_matrix_entry(fields):
                self._read_changes(section, fields)
            elif section == "BLOCKS":
                self._read_block(fields)
            else:
                self._read_scenario(fields)
        base = np.array([core.value(*key) for key in self.entries])
        self._check(np.flatnonzero(np.isinf(base)).tolist())
        self.distribution = Distribution(base, list(self._discrete.values()), self._continuous)

    def _read_header(self, section: str, fields: list[str]) -> None:
        laws = ("DISCRETE", "UNIFORM", "NORMAL") if section == "INDEP" else ("DISCRETE",)
        self._law, self._mode, self._open = "DISCRETE", "REPLACE", None
        for word in map(str.upper, fields):
            if word in laws:
                self._law = word
            elif word in _MODES:
                self._mode = word
            else:
                raise self._source.error(f"{section} {quote(word)} is not supported, only {', '.join(laws + _MODES)}.")

    def _read_independent(self, fields: list[str]) -> None:
        source = self._source
        used = self._bound_fields(fields) or 2
        source.expect(fields, (used + 2, used + 3), "a column, a row, a value, an optional period and a number")
        keys, value = self._keys(fields[:used]), source.number(fields[used])
        if len(fields) == used + 3:
            find_period(source, fields[-2], self._periods.names)
        label = " ".join(fields[:used])
        if self._law == "DISCRETE":
            part = self._add_outcome(keys, quote(label), fields[-1], -1)
            self._change(part, keys, value, label)
            return
        is_normal, second = self._law == "NORMAL", source.number(fields[-1])
        if is_normal and second < 0:
            raise source.error(f"the variance {second:g} is negative.")
        if not is_normal and second < value:
            raise source.error(f"the interval from {value:g} to {second:g} is empty.")
        spread = math.sqrt(second) if is_normal else second - value
        random = Continuous(is_normal, [], [], [])
        for key in keys:
            if (entry := self._entry(key, None, label)) is not None:
                random.entries.append(entry)
                random.shift.append(self._combine(key, value, label))
                random.scale.append(spread * self._core.value(*key) if self._mode == "MULTIPLY" else spread)
        self._continuous.append(random)

    def _read_block(self, fields: list[str]) -> None:
        self._source.expect(fields, (3, 4), "BL, a block's name, its period and a probability")
        if len(fields) == 4:
            find_period(self._source, fields[2], self._periods.names)
        name = f"block {quote(fields[1])}"
        self._open = self._add_outcome(fields[1], name, fields[-1], 0 if fields[1] in self._discrete else -1)

    def _read_scenario(self, fields: list[str]) -> None:
        source = self._source
        source.expect(fields, (4, 5), "SC, a scenario's name, its parent, a probability and a period")
        name, parent = fields[1].strip("'\""), fields[2].strip("'\"")
        if len(fields) == 5:
            find_period(source, fields[4], self._periods.names)
        if name in self._scenarios:
            raise source.error(f"scenario {quote(name)} is declared twice.")
        is_root = parent.upper() == "ROOT" and parent not in self._scenarios
        index = -1 if is_root else source.find("parent scenario", parent, self._scenarios)
        self._scenarios[name] = len(self._scenarios)
        self._open = self._add_outcome(None, "the scenarios", fields[3], index)

    def _add_outcome(self, group: object, name: str, field: str, parent: int) -> Discrete:
        probability = self._source.number(field)
        if probability < 0:
            raise self._source.error(f"the probability {probability:g} is negative.")
        if group not in self._discrete:
            self._discrete[group] = Discrete(name)
        part = self._discrete[group]
        part.lines.append(self._source.line)
        part.probabilities.append(probability)
        part.parents.append(parent)
        part.changes.append({})
        return part

    def _read_changes(self, section: str, fields: list[str]) -> None:
        source = self._source
        if self._open is None:
            raise source.error(f"expected a line that starts with {section[:2]}, but found {quote(' '.join(fields))}.")
        if used := self._bound_fields(fields):
            source.expect(fields, (used + 1,), "a bound's type, set, column and value")
            pairs = [(fields[:used], fields[used])]
        else:
            source.expect(fields, (3, 5), "a column and one or two pairs of a row and a value")
            pairs = [([fields[0], row], field) for row, field in zip(fields[1::2], fields[2::2])]
        for names, field in pairs:
            self._change(self._open, self._keys(names), source.number(field), " ".join(names))

    def _is_matrix_entry(self, fields: list[str]) -> bool:
        return len(fields) > 1 and fields[0] in self._core.columns and fields[1] in self._core.rows

    def _bound_fields(self, fields: list[str]) -> int:
        """Return how many fields name a bound: its type, an optional set and its column. Zero if it is no bound."""
        if len(fields) < 3 or fields[0].upper() not in BOUNDS or self._is_matrix_entry(fields):
            return 0
        return 3 if fields[2] in self._core.columns or fields[1] not in self._core.columns else 2

    def _keys(self, names: list[str]) -> tuple[Key, ...]:
        source, core, word = self._source, self._core, names[0].upper()
        if word in BOUNDS and (len(names) == 3 or not self._is_matrix_entry(names)):
            column = source.find("column", names[-1], core.columns)
            if word not in _SIDES or column in core.semicontinuous:
                raise source.error("only UP, LO and FX bounds can be random, and not on a semicontinuous column.")
            if word in ("UI", "LI") and column not in core.integer:
                raise source.error(f"column {quote(names[-1])} is not integer in the core file.")
            return tuple((side, -1, column) for side in _SIDES[word])
        row = source.find("row", names[1], core.rows)
        if names[0] in core.columns:
            if names[0] == core.set_names.get("RHS"):
                raise source.error(f"{quote(names[0])} names both a column and the right-hand side. Rename one.")
            return (("A", row, core.columns[names[0]]),)
        kinds = [kind for kind in _USUAL_NAMES if word == core.set_names.get(kind, "").upper()]
        if len(kinds) == 2 and row in core.ranges:
            raise source.error(f"{quote(names[0])} names both the RHS and the RANGES set. Rename one.")
        kinds = kinds or [kind for kind, usual in _USUAL_NAMES.items() if word.startswith(usual)]
        if not kinds:
            raise source.error(f"unknown column {quote(names[0])}. It is not the name of the right-hand side either.")
        return ((kinds[0], row, -1),)

    def _combine(self, key: Key, value: float, label: str) -> float:
        if self._mode == "REPLACE":
            return value
        base = self._core.value(*key)
        if math.isinf(base):
            raise self._source.error(f"{self._mode} needs a finite value of {quote(label)} in the core file.")
        return base + value if self._mode == "ADD" else base * value

    def _change(self, part: Discrete, keys: tuple[Key, ...], value: float, label: str) -> None:
        for key in keys:
            new = self._combine(key, value, label)
            if self._is_first_stage(key) and new == self._core.value(*key):
                continue  # Some files repeat the first stage in each scenario.
            entry = self._entry(key, part, label)
            if entry is not None and part.changes[-1].setdefault(entry, new) != new:
                raise self._source.error(f"{quote(label)} has a second value in one outcome of {part.name}.")

    def _is_first_stage(self, key: Key) -> bool:
        kind, row, column = key
        if row < 0 or (row == self._core.objective and kind == "A"):
            return not self._periods.columns[column]
        return self._core.senses[row] != "N" and not self._periods.rows[row]

    def _entry(self, key: Key, part: Discrete | None, label: str) -> int | None:
        """Return the number of a random entry, or None if it has no effect."""
        kind, row, _ = key
        if key in self.entries:
            owner, line = self._owners[self.entries[key]]
            if part is None or owner is not part:
                raise self._source.error(f"{quote(label)} already has a distribution, on line {line}.")
            return self.entries[key]
        if self._is_first_stage(key):
            raise self._source.error(f"{quote(label)} is in the first stage, whose data cannot be random.")
        if row >= 0 and self._core.senses[row] == "N" and (row != self._core.objective or kind == "RANGES"):
            return None
        if kind == "RANGES" and math.isinf(self._core.value("RHS", row, -1)):
            raise self._source.error(f"the range {quote(label)} needs a finite right-hand side in the core file.")
        self._owners.append((part, self._source.line))
        return self.entries.setdefault(key, len(self.entries))

    def _check(self, infinite: list[int]) -> None:
        for part in self._discrete.values():
            total = math.fsum(part.probabilities)
            if abs(total - 1) > TOLERANCE + 1e-12:
                raise self._source.error(f"the probabilities of {part.name} sum to {total:.9g}, not 1.", part.lines[0])
        roots = {
            id(part): [k for k, parent in enumerate(part.parents) if parent < 0] for part in self._discrete.values()
        }
        for entry in infinite:
            owner, line = self._owners[entry]
            for root in roots.get(id(owner), ()):
                if owner is not None and entry not in owner.changes[root]:
                    raise self._source.error(
                        f"this outcome leaves the entry of line {line} infinite, as it is in the core file. "
                        "A random entry needs a finite value in every outcome.",
                        owner.lines[root],
                    )
