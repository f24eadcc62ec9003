"""Deals scenarios and samples out to the ranks: number i belongs to rank ``i % size``."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.errors import ModelError
from scpdecomp.problems.scenarios import Sampler, Scenarios, ScenarioTable, drawn
from scpdecomp.runtime.options import require_count
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.subproblem.leaves import Leaves
from scpdecomp.subproblem.stages.cases import Cases

SAMPLES = 1000
# Loaded data is kept for the next pass, up to this many numbers on each rank.
_KEPT = 2_000_000
_ENDLESS, _FRESH = 2**62, 100


def checked_probabilities(probabilities: Any, count: int) -> Array:
    try:
        values = np.array(probabilities, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"probabilities must be numbers: {error}") from error
    if values.shape != (count,):
        raise ModelError(f"probabilities has shape {values.shape}, but there are {count} scenarios.")
    if not (values >= 0).all():
        index = int((values >= 0).argmin())
        raise ModelError(f"The probability of scenario {index} is {values[index]:g}. It must not be negative or NaN.")
    if not abs(values.sum() - 1) <= 1e-3 + 1e-12:
        raise ModelError(f"The probabilities sum to {values.sum():.6g}, which is more than 1e-3 from 1.")
    return values


class Sampling:
    """The `Source` of one call. `check` sees all parameter vectors before they are used.

    With `fresh`, a sampler's `whole` shares no draws with any that a method uses.
    """

    def __init__(
        self,
        data: Any,
        probabilities: Array | None,
        leaves: Leaves,
        ranks: Ranks,
        samples: int | None,
        seed: int,
        fresh: bool,
    ) -> None:
        if samples is not None:
            require_count("samples", samples, least=1)
        self.is_finite, self.samples = not isinstance(data, Sampler), samples
        self._data, self._leaves, self._ranks, self._seed = data, leaves, ranks, seed
        self.scenarios: Any = data if self.is_finite else drawn(data, samples or SAMPLES, seed, _FRESH * fresh)
        self.table = ScenarioTable(self.scenarios, leaves)
        count = self.table.count
        self.probabilities = np.full(count, 1 / count) if probabilities is None else probabilities
        self._streams: dict[int, ScenarioTable] = {}
        self.pilot = np.zeros(0)
        self.check: Callable[[Array], None] = lambda thetas: None

    def first_theta(self) -> tuple[Array, list[int]]:
        """Return the parameter vector of scenario 0, and the numbers of the parameters that it supplies."""
        theta = self.table.thetas(np.zeros(1, np.intp))[0]
        return theta, [
            k for k, parameter in enumerate(self._leaves.theta.leaves) if parameter.id in self.table.supplied
        ]

    def _cases(self, table: ScenarioTable, numbers: Indices, weights: Array, keep: bool) -> Cases:
        (places,) = np.nonzero(numbers % self._ranks.size == self._ranks.rank)
        own = numbers[places]
        kept: dict[tuple[int, int], Array] = {}

        def thetas(span: slice) -> Array:
            key = span.start, span.stop
            if key in kept:
                return kept[key]
            values = table.thetas(own[span])
            self.check(values)
            if keep and min(span.stop, len(own)) * values.shape[1] <= _KEPT:
                kept[key] = values
            return values

        return Cases(own, places, weights[places], len(numbers), thetas)

    @cached_property
    def whole(self) -> Cases:
        numbers = np.arange(len(self.probabilities))
        return self._cases(self.table, numbers, self.probabilities, isinstance(self.scenarios, Scenarios))

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.probabilities)

    def draw(self, stream: int, first: int, count: int, spread: bool = False) -> Cases:
        if not self.is_finite:
            if stream not in self._streams:
                self._streams[stream] = ScenarioTable(drawn(self._data, _ENDLESS, self._seed, stream), self._leaves)
            return self._cases(self._streams[stream], first + np.arange(count), np.full(count, 1 / count), True)
        if spread and count >= self.table.count:
            return self.whole
        uniform, total = np.random.default_rng([self._seed, stream, first]).random(count), self._cumulative[-1]
        numbers = np.searchsorted(
            self._cumulative, total * ((np.arange(count) + uniform) / count if spread else uniform)
        )
        numbers, repeats = np.unique(numbers, return_counts=True) if spread else (numbers, np.ones(count))
        return self._cases(self.table, numbers, total * repeats / count, True)
