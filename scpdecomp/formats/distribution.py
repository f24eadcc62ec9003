"""The joint distribution of the random entries: a product of independent discrete and continuous parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets

TOLERANCE = 1e-3


@dataclass
class Discrete:
    """Outcomes that each change some entries of an earlier outcome, their parent, or (parent -1) of the core."""

    name: str
    lines: list[int] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    parents: list[int] = field(default_factory=list)
    changes: list[dict[int, float]] = field(default_factory=list)

    def write(self, outcomes: list[int], rows: Array) -> None:
        """Write an outcome into each row, which holds the core's values. An ancestor's row is used if there is one."""
        own, done = sorted(set().union(*self.changes)) if len(rows) > 1 else [], dict[int, Array]()
        for outcome, row in zip(outcomes, rows):
            chain, ancestor = [], outcome
            while ancestor >= 0 and ancestor not in done:
                chain.append(self.changes[ancestor])
                ancestor = self.parents[ancestor]
            if ancestor >= 0:
                row[own] = done[ancestor][own]
            for changes in reversed(chain):
                row[list(changes)] = list(changes.values())
            done[outcome] = row


@dataclass(frozen=True)
class Continuous:
    """Each of the entries is its `shift` plus its `scale` times one standard normal or uniform number."""

    is_normal: bool
    entries: list[int]
    shift: list[float]
    scale: list[float]


class Distribution:
    """Gives the vector of random entries for a scenario's index, or for a random generator."""

    def __init__(self, base: Array, discrete: list[Discrete], continuous: list[Continuous]) -> None:
        self.size, self._base, self._discrete = len(base), base, discrete
        self._counts = np.array([len(part.parents) for part in discrete], np.intp)
        self._starts = offsets(self._counts)[:-1]
        # Part k has the interval from k to k + 1, so that one search picks an outcome of every part.
        sums = [np.cumsum(part.probabilities) for part in discrete]
        self._cumulative = join([k + total / total[-1] for k, total in enumerate(sums)], float)
        self._tabulate()
        self._normals = sum(part.is_normal for part in continuous)
        self._uniforms = len(continuous) - self._normals
        continuous = sorted(continuous, key=lambda part: part.is_normal)
        self._targets = join([part.entries for part in continuous])
        self._draws = join([[k] * len(part.entries) for k, part in enumerate(continuous)])
        self._shift = join([part.shift for part in continuous], float)
        self._scale = join([part.scale for part in continuous], float)

    def _tabulate(self) -> None:
        """Put the parts' outcomes in one flat table, except where that takes far more memory than their changes."""
        tables, entries, owners, cells, widths = [], [], [], list[int](), []
        self._untabulated, start = [], 0
        for k, part in enumerate(self._discrete):
            own = sorted(set().union(*part.changes))
            if len(own) * len(part.changes) > 10 * sum(len(changes) + 1 for changes in part.changes):
                self._untabulated.append(k)
                continue
            place = {entry: index for index, entry in enumerate(own)}
            table = np.tile(self._base[own], (len(part.changes), 1))
            for row, parent, changes in zip(table, part.parents, part.changes):
                if parent >= 0:
                    row[:] = table[parent]
                for entry, value in changes.items():
                    row[place[entry]] = value
            tables.append(table.ravel())
            entries += own
            owners += [k] * len(own)
            widths += [len(own)] * len(own)
            cells += range(start, start + len(own))
            start += table.size
        self._table = join(tables, float)
        self._entries, self._owners, self._cells, self._widths = np.array([entries, owners, cells, widths], np.intp)

    def count(self, limit: int) -> int | None:
        """Return the number of scenarios, or None if there are more than `limit`."""
        count = 1
        for factor in self._counts.tolist():
            count = min(count * factor, limit + 1)
        return None if count > limit or len(self._targets) else count

    def probabilities(self) -> Array:
        """Return the products of the probabilities as written, rescaled only if they sum to too much or too little."""
        if len(self._discrete) == 1:
            return np.array(self._discrete[0].probabilities)
        product, total = np.ones(1), 1.0
        for part in self._discrete:
            own = math.fsum(part.probabilities)
            total *= own
            if len(part.probabilities) > 1:
                product = np.outer(product, np.divide(part.probabilities, own)).ravel()
        return product * total if abs(total - 1) <= TOLERANCE else product

    def scenarios(self, indices: Indices) -> Array:
        """Return one scenario in each row. The last part of the file varies fastest."""
        strides = np.cumprod(self._counts[::-1])[::-1] // self._counts
        return self._values(lambda parts: indices[:, None] // strides[parts] % self._counts[parts], len(indices))

    def draw(self, rng: np.random.Generator) -> Array:
        count = len(self._counts)
        picks = np.searchsorted(self._cumulative, np.arange(count) + rng.random(count), side="right")
        outcomes = np.minimum(picks - self._starts, self._counts - 1)
        values = self._values(lambda parts: outcomes[None, parts], 1)[0]
        if len(self._targets):
            standard = np.concatenate([rng.random(self._uniforms), rng.standard_normal(self._normals)])
            values[self._targets] = self._shift + self._scale * standard[self._draws]
        return values

    def _values(self, outcomes: Callable[[Any], Indices], count: int) -> Array:
        """Return `count` scenarios. `outcomes(parts)` has a row for each, with its outcome of each of those parts."""
        values = np.tile(self._base, (count, 1))
        values[:, self._entries] = self._table[self._cells + self._widths * outcomes(self._owners)]
        for k in self._untabulated:
            self._discrete[k].write(outcomes([k])[:, 0].tolist(), values)
        return values
