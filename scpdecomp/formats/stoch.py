"""The stoch file: which entries of the core are random, and how they are distributed."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from scpdecomp.formats.core import Core
from scpdecomp.formats.distribution import CORE, TOLERANCE, Continuous, Discrete, Distribution
from scpdecomp.formats.keys import ABSENT, Key, count_bound_fields, find_keys, is_matrix_entry
from scpdecomp.formats.periods import Periods, find_period
from scpdecomp.formats.records import Source, quote

_SECTIONS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
_REFUSED = {
    **dict.fromkeys(("CHANCE", "ICC"), "chance constraints"),
    **dict.fromkeys(("SIMPLE", "ROBUST", "PLINQUAD"), "recourse penalties outside the core file"),
    "NODES": "trees given node by node",
    "DISTRIB": "named distributions",
}
_MODES = ("REPLACE", "ADD", "MULTIPLY")
# The code at the start of a line that opens an outcome, by section.
_OUTCOME_CODES = {"BLOCKS": "BL", "SCENARIOS": "SC"}
# It keeps a sum of probabilities that is off by exactly the tolerance from being refused for its rounding.
_ROUNDING = 1e-12


class _Origin(NamedTuple):
    """The part that makes an entry random, or None if it is continuous, and the line that first names the entry."""

    part: Discrete | None
    line: int


class Stoch:
    """The content of a stoch file.

    `entries` numbers the random entries of the core, in the order of the vectors that `distribution` gives.
    Throughout, a `label` is an entry's name as the file has it, for messages.
    """

    def __init__(self, source: Source, core: Core, periods: Periods) -> None:
        self.entries: dict[Key, int] = {}
        self._source = source
        self._core = core
        self._periods = periods
        self._origins: list[_Origin] = []
        # The discrete parts: an independent entry under its keys, a block under its name, the scenarios under None.
        self._discrete: dict[Hashable, Discrete] = {}
        self._continuous: list[Continuous] = []
        self._scenarios: dict[str, int] = {}
        # The current section's law and mode, and the part whose last outcome its lines add to.
        self._law = "DISCRETE"
        self._mode = "REPLACE"
        self._open_part: Discrete | None = None

        self._read_sections()
        base = np.array([core.value(*key) for key in self.entries])
        self._check_probabilities()
        self._check_always_replaced(np.flatnonzero(np.isinf(base)).tolist())
        self.distribution = Distribution(base, list(self._discrete.values()), self._continuous)

    def _read_sections(self) -> None:
        source = self._source
        for section, is_header, fields in source.records(_SECTIONS, _REFUSED):
            if section in ("STOCH", "NAME"):
                if not is_header:
                    raise source.error(f"expected INDEP, BLOCKS or SCENARIOS, but found {quote(' '.join(fields))}.")
            elif is_header:
                self._read_header(section, fields)
            elif section == "INDEP":
                self._read_independent(fields)
            elif fields[0].upper() != _OUTCOME_CODES[section] or is_matrix_entry(self._core, fields):
                self._read_changes(section, fields)
            elif section == "BLOCKS":
                self._read_block(fields)
            else:
                self._read_scenario(fields)

    def _read_header(self, section: str, fields: list[str]) -> None:
        laws = ("DISCRETE", "UNIFORM", "NORMAL") if section == "INDEP" else ("DISCRETE",)
        self._law = "DISCRETE"
        self._mode = "REPLACE"
        self._open_part = None
        for word in map(str.upper, fields):
            if word in laws:
                self._law = word
            elif word in _MODES:
                self._mode = word
            else:
                raise self._source.error(f"{section} {quote(word)} is not supported, only {', '.join(laws + _MODES)}.")

    def _read_independent(self, fields: list[str]) -> None:
        source = self._source
        # A bound takes two or three fields to name, and anything else two.
        name_fields = count_bound_fields(self._core, fields) or 2
        counts = (name_fields + 2, name_fields + 3)
        source.expect(fields, counts, "a column, a row, a value, an optional period and a number")
        names = fields[:name_fields]
        rest = fields[name_fields:]
        keys = find_keys(source, self._core, names)
        value = source.number(rest[0])
        if len(rest) == 3:
            find_period(source, rest[1], self._periods.names)
        label = " ".join(names)
        if self._law == "DISCRETE":
            part = self._add_outcome(keys, quote(label), rest[-1], parent=CORE)
            self._change(part, keys, value, label)
        else:
            self._add_continuous(keys, value, source.number(rest[-1]), label)

    def _add_continuous(self, keys: tuple[Key, ...], first: float, second: float, label: str) -> None:
        """Add a part with these two numbers: a mean and a variance, or the ends of an interval."""
        is_normal = self._law == "NORMAL"
        if is_normal and second < 0:
            raise self._source.error(f"the variance {second:g} is negative.")
        if not is_normal and second < first:
            raise self._source.error(f"the interval from {first:g} to {second:g} is empty.")
        spread = math.sqrt(second) if is_normal else second - first
        part = Continuous(is_normal, entries=[], shift=[], scale=[])
        for key in keys:
            entry = self._entry(key, None, label)
            if entry is not None:
                part.entries.append(entry)
                part.shift.append(self._combined(key, first, label))
                part.scale.append(spread * self._core.value(*key) if self._mode == "MULTIPLY" else spread)
        self._continuous.append(part)

    def _read_block(self, fields: list[str]) -> None:
        self._source.expect(fields, (3, 4), "BL, a block's name, its period and a probability")
        if len(fields) == 4:
            find_period(self._source, fields[2], self._periods.names)
        name = fields[1]
        # A block's later outcomes give only what differs from its first.
        parent = 0 if name in self._discrete else CORE
        self._open_part = self._add_outcome(name, f"block {quote(name)}", fields[-1], parent)

    def _read_scenario(self, fields: list[str]) -> None:
        source = self._source
        source.expect(fields, (4, 5), "SC, a scenario's name, its parent, a probability and a period")
        name = fields[1].strip("'\"")
        parent_name = fields[2].strip("'\"")
        if len(fields) == 5:
            find_period(source, fields[4], self._periods.names)
        if name in self._scenarios:
            raise source.error(f"scenario {quote(name)} is declared twice.")
        is_root = parent_name.upper() == "ROOT" and parent_name not in self._scenarios
        parent = CORE if is_root else source.find("parent scenario", parent_name, self._scenarios)
        self._scenarios[name] = len(self._scenarios)
        self._open_part = self._add_outcome(None, "the scenarios", fields[3], parent)

    def _add_outcome(self, part_id: Hashable, part_name: str, probability_field: str, parent: int) -> Discrete:
        """Add an outcome with no changes yet to a part, which may be new, and return the part."""
        probability = self._source.number(probability_field)
        if probability < 0:
            raise self._source.error(f"the probability {probability:g} is negative.")
        if part_id not in self._discrete:
            self._discrete[part_id] = Discrete(part_name)
        part = self._discrete[part_id]
        part.lines.append(self._source.line)
        part.probabilities.append(probability)
        part.parents.append(parent)
        part.changes.append({})
        return part

    def _read_changes(self, section: str, fields: list[str]) -> None:
        """Read the new values that a line gives to the open outcome of a block or scenario."""
        source = self._source
        if self._open_part is None:
            code = _OUTCOME_CODES[section]
            raise source.error(f"expected a line that starts with {code}, but found {quote(' '.join(fields))}.")
        bound_fields = count_bound_fields(self._core, fields)
        if bound_fields:
            source.expect(fields, (bound_fields + 1,), "a bound's type, set, column and value")
            changes = [(fields[:-1], fields[-1])]
        else:
            source.expect(fields, (3, 5), "a column and one or two pairs of a row and a value")
            changes = [([fields[0], row], field) for row, field in zip(fields[1::2], fields[2::2])]
        for names, field in changes:
            self._change(self._open_part, find_keys(source, self._core, names), source.number(field), " ".join(names))

    def _change(self, part: Discrete, keys: tuple[Key, ...], value: float, label: str) -> None:
        """Give entries a value in a part's last outcome."""
        for key in keys:
            new = self._combined(key, value, label)
            if self._is_first_stage(key) and new == self._core.value(*key):
                continue  # Some files repeat the first stage in each scenario.
            entry = self._entry(key, part, label)
            if entry is not None and part.changes[-1].setdefault(entry, new) != new:
                raise self._source.error(f"{quote(label)} has a second value in one outcome of {part.name}.")

    def _combined(self, key: Key, value: float, label: str) -> float:
        """Return what a value in the file makes of the core's, in the section's mode."""
        if self._mode == "REPLACE":
            return value
        base = self._core.value(*key)
        if math.isinf(base):
            raise self._source.error(f"{self._mode} needs a finite value of {quote(label)} in the core file.")
        return base + value if self._mode == "ADD" else base * value

    def _is_first_stage(self, key: Key) -> bool:
        """Whether a datum is in the first stage. A bound or a cost goes by its column, and the rest by their row."""
        kind, row, column = key
        if row == ABSENT or (row == self._core.objective and kind == "A"):
            return not self._periods.columns[column]
        return self._core.senses[row] != "N" and not self._periods.rows[row]

    def _entry(self, key: Key, part: Discrete | None, label: str) -> int | None:
        """Return the number of a random entry, which may be new, or None if it has no effect."""
        if key in self.entries:
            origin = self._origins[self.entries[key]]
            if part is None or origin.part is not part:
                raise self._source.error(f"{quote(label)} already has a distribution, on line {origin.line}.")
            return self.entries[key]
        if self._is_first_stage(key):
            raise self._source.error(f"{quote(label)} is in the first stage, whose data cannot be random.")
        kind, row, _ = key
        is_free_row = row != ABSENT and self._core.senses[row] == "N"
        if is_free_row and (row != self._core.objective or kind == "RANGES"):
            return None
        if kind == "RANGES" and math.isinf(self._core.value("RHS", row, ABSENT)):
            raise self._source.error(f"the range {quote(label)} needs a finite right-hand side in the core file.")
        self._origins.append(_Origin(part, self._source.line))
        self.entries[key] = len(self.entries)
        return self.entries[key]

    def _check_probabilities(self) -> None:
        for part in self._discrete.values():
            total = math.fsum(part.probabilities)
            if abs(total - 1) > TOLERANCE + _ROUNDING:
                raise self._source.error(f"the probabilities of {part.name} sum to {total:.9g}, not 1.", part.lines[0])

    def _check_always_replaced(self, infinite_entries: list[int]) -> None:
        """Check that entries which are infinite in the core get a value in each outcome that starts from the core."""
        roots = {
            id(part): [outcome for outcome, parent in enumerate(part.parents) if parent == CORE]
            for part in self._discrete.values()
        }
        for entry in infinite_entries:
            part, line = self._origins[entry]
            if part is None:
                continue
            for root in roots[id(part)]:
                if entry not in part.changes[root]:
                    raise self._source.error(
                        f"this outcome leaves the entry of line {line} infinite, as it is in the core file. "
                        "A random entry needs a finite value in every outcome.",
                        part.lines[root],
                    )
