"""The joint distribution of the random entries: a product of independent discrete and continuous parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets

# Probabilities may sum to one within this, since files give them to few digits.
TOLERANCE = 1e-3
# The parent of an outcome that changes the core's values.
CORE = -1
# A part is tabulated unless its table would be this many times as large as the list of its changes.
_LARGEST_TABLE_RATIO = 10


@dataclass
class Discrete:
    """Outcomes that each change some entries of an earlier outcome, their parent, or of the core.

    The lists have an item for each outcome: its line in the file, its probability, its parent, and its new values.
    """

    name: str
    lines: list[int] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    parents: list[int] = field(default_factory=list)
    changes: list[dict[int, float]] = field(default_factory=list)

    def entries(self) -> list[int]:
        """Return the entries that any outcome changes, in rising order."""
        return sorted(set().union(*self.changes))

    def table(self, base: Array) -> Array:
        """Return the values of `entries` with a row for each outcome. `base` has the core's values of all entries."""
        entries = self.entries()
        columns = {entry: column for column, entry in enumerate(entries)}
        table = np.tile(base[entries], (len(self.changes), 1))
        for row, parent, changes in zip(table, self.parents, self.changes):
            if parent != CORE:
                row[:] = table[parent]
            for entry, value in changes.items():
                row[columns[entry]] = value
        return table

    def write(self, outcomes: list[int], rows: Array) -> None:
        """Write an outcome into each row, which holds the core's values. An ancestor's row is used if there is one."""
        entries = self.entries() if len(rows) > 1 else []
        written: dict[int, Array] = {}
        for outcome, row in zip(outcomes, rows):
            chain = []
            ancestor = outcome
            while ancestor != CORE and ancestor not in written:
                chain.append(self.changes[ancestor])
                ancestor = self.parents[ancestor]
            if ancestor != CORE:
                row[entries] = written[ancestor][entries]
            for changes in reversed(chain):
                row[list(changes)] = list(changes.values())
            written[outcome] = row


@dataclass(frozen=True)
class Continuous:
    """Entries that are each their `shift` plus their `scale` times the same standard normal or uniform number."""

    is_normal: bool
    entries: list[int]
    shift: list[float]
    scale: list[float]


class _Table:
    """The outcomes of many discrete parts in one flat array, so that one look-up serves them all.

    Entry ``entries[i]`` belongs to part ``parts[i]``. The parts in `left_out` would take too much memory.
    """

    def __init__(self, base: Array, discrete: list[Discrete]) -> None:
        self.left_out: list[int] = []
        tables = []
        entries: list[int] = []
        parts: list[int] = []
        first_cells: list[int] = []
        strides: list[int] = []
        start = 0
        for index, part in enumerate(discrete):
            changed = part.entries()
            width = len(changed)
            listed_size = sum(len(changes) + 1 for changes in part.changes)
            if width * len(part.changes) > _LARGEST_TABLE_RATIO * listed_size:
                self.left_out.append(index)
                continue
            tables.append(part.table(base).ravel())
            entries += changed
            parts += [index] * width
            first_cells += range(start, start + width)
            strides += [width] * width
            start += tables[-1].size
        self.entries = np.array(entries, np.intp)
        self.parts = np.array(parts, np.intp)
        self._cells = join(tables, float)
        self._first_cells = np.array(first_cells, np.intp)
        self._strides = np.array(strides, np.intp)

    def values(self, outcomes: Indices) -> Array:
        """Return the values of `entries`, given the outcome of each of `parts` along the last axis."""
        return self._cells[self._first_cells + self._strides * outcomes]


class _ContinuousParts:
    """All continuous parts, drawn together: first the uniform ones, and then the normal ones."""

    def __init__(self, parts: list[Continuous]) -> None:
        parts = sorted(parts, key=lambda part: part.is_normal)
        self.entries = join([part.entries for part in parts])
        self._normals = sum(part.is_normal for part in parts)
        self._uniforms = len(parts) - self._normals
        self._part_of_entry = join([[index] * len(part.entries) for index, part in enumerate(parts)])
        self._shift = join([part.shift for part in parts], float)
        self._scale = join([part.scale for part in parts], float)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return random values of `entries`."""
        standard = np.concatenate([rng.random(self._uniforms), rng.standard_normal(self._normals)])
        return self._shift + self._scale * standard[self._part_of_entry]


class Distribution:
    """Gives the vector of random entries for a scenario's index, or for a random generator.

    `base` has their values in the core file, and `size` is their number.
    """

    def __init__(self, base: Array, discrete: list[Discrete], continuous: list[Continuous]) -> None:
        self.size = len(base)
        self._base = base
        self._discrete = discrete
        self._continuous = _ContinuousParts(continuous)
        self._table = _Table(base, discrete)
        self._outcome_counts = np.array([len(part.parents) for part in discrete], np.intp)
        self._first_outcomes = offsets(self._outcome_counts)[:-1]
        # Part k has the interval from k to k + 1, so that one search picks an outcome of every part.
        sums = [np.cumsum(part.probabilities) for part in discrete]
        self._cumulative = join([k + total / total[-1] for k, total in enumerate(sums)], float)

    def count(self, limit: int) -> int | None:
        """Return the number of scenarios, or None if there are more than `limit`."""
        if len(self._continuous.entries):
            return None
        count = 1
        for factor in self._outcome_counts.tolist():
            count *= factor
            if count > limit:
                return None
        return count

    def probabilities(self) -> Array:
        """Return the products of the probabilities as written, rescaled only if they sum to too much or too little."""
        if len(self._discrete) == 1:
            return np.array(self._discrete[0].probabilities)
        rescaled = np.ones(1)
        total = 1.0
        for part in self._discrete:
            part_total = math.fsum(part.probabilities)
            total *= part_total
            if len(part.probabilities) > 1:
                rescaled = np.outer(rescaled, np.divide(part.probabilities, part_total)).ravel()
        return rescaled * total if abs(total - 1) <= TOLERANCE else rescaled

    def scenarios(self, indices: Indices) -> Array:
        """Return one scenario in each row. The last part of the file varies fastest."""
        counts = self._outcome_counts
        strides = np.cumprod(counts[::-1])[::-1] // counts
        return self._values(lambda parts: indices[:, None] // strides[parts] % counts[parts], len(indices))

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one random scenario."""
        count = len(self._discrete)
        picks = np.searchsorted(self._cumulative, np.arange(count) + rng.random(count), side="right")
        outcomes = np.minimum(picks - self._first_outcomes, self._outcome_counts - 1)
        values = self._values(lambda parts: outcomes[None, parts], 1)[0]
        if len(self._continuous.entries):
            values[self._continuous.entries] = self._continuous.draw(rng)
        return values

    def _values(self, outcomes: Callable[[Indices | list[int]], Indices], count: int) -> Array:
        """Return `count` scenarios. `outcomes(parts)` has a row for each, with its outcome of each of those parts."""
        values = np.tile(self._base, (count, 1))
        values[:, self._table.entries] = self._table.values(outcomes(self._table.parts))
        for index in self._table.left_out:
            self._discrete[index].write(outcomes([index])[:, 0].tolist(), values)
        return values
