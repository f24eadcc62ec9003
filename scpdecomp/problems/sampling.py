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

# By default, this many samples stand for a sampler's distribution.
SAMPLES = 1000
# Loaded data is kept for the next pass, up to this many numbers on each rank.
_KEPT = 2_000_000
# The length of a stream of samples, which no run exhausts.
_ENDLESS = 2**62
# The number of a stream that no method draws from.
_FRESH_STREAM = 100
# Probabilities may have been rounded to a few digits, so their sum may be this far from one.
_SUM_TOLERANCE = 1e-3
# A sum that is exactly that far off in decimals must not be refused for its binary rounding.
_ROUNDING = 1e-12


def checked_probabilities(probabilities: Any, count: int) -> Array:
    """Return the user's probabilities of `count` scenarios as an array, or say what is wrong with them."""
    try:
        values = np.array(probabilities, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"probabilities must be numbers: {error}") from error
    if values.shape != (count,):
        raise ModelError(f"probabilities has shape {values.shape}, but there are {count} scenarios.")
    if not (values >= 0).all():
        index = int((values >= 0).argmin())
        raise ModelError(f"The probability of scenario {index} is {values[index]:g}. It must not be negative or NaN.")
    if not abs(values.sum() - 1) <= _SUM_TOLERANCE + _ROUNDING:
        raise ModelError(f"The probabilities sum to {values.sum():.6g}, which is more than 1e-3 from 1.")
    return values


class Sampling:
    """The scenarios of one call, as the `Source` that the methods draw from.

    `data` is a finite set of scenarios, or a `Sampler`. For a sampler, `all_cases` is a fixed sample for the
    distribution. With `fresh`, that shares no draws with any that a method uses.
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
        self.is_finite = not isinstance(data, Sampler)
        self.samples = samples
        self._data = data
        self._leaves = leaves
        self._ranks = ranks
        self._seed = seed
        self.scenarios = data
        if not self.is_finite:
            self.scenarios = drawn(data, samples or SAMPLES, seed, _FRESH_STREAM if fresh else 0)
        self.table = ScenarioTable(self.scenarios, leaves)
        count = self.table.count
        self.probabilities = np.full(count, 1 / count) if probabilities is None else probabilities
        self._streams: dict[int, ScenarioTable] = {}
        # The run sets these two: the parameters of scenario 0, and a check of all parameter vectors before their use.
        self.pilot = np.zeros(0)
        self.check: Callable[[Array], None] = lambda thetas: None

    def first_theta(self) -> tuple[Array, list[int]]:
        """Return the parameter vector of scenario 0, and the numbers of the parameters that it supplies."""
        theta = self.table.thetas(np.zeros(1, np.intp))[0]
        parameters = self._leaves.theta.leaves
        return theta, [k for k, parameter in enumerate(parameters) if parameter.id in self.table.supplied]

    def _cases(self, table: ScenarioTable, numbers: Indices, weights: Array, keep: bool) -> Cases:
        """Return this rank's part of the scenarios with these numbers. With `keep`, their data is loaded only once."""
        (places,) = np.nonzero(numbers % self._ranks.size == self._ranks.rank)
        local_numbers = numbers[places]
        kept: dict[tuple[int, int], Array] = {}

        def thetas(span: slice) -> Array:
            key = span.start, span.stop
            if key in kept:
                return kept[key]
            values = table.thetas(local_numbers[span])
            self.check(values)
            rows_so_far = min(span.stop, len(local_numbers))
            if keep and rows_so_far * values.shape[1] <= _KEPT:
                kept[key] = values
            return values

        return Cases(numbers=local_numbers, places=places, weights=weights[places], size=len(numbers), thetas=thetas)

    @cached_property
    def all_cases(self) -> Cases:
        """All scenarios with their probabilities, or the sample that stands for a distribution."""
        numbers = np.arange(len(self.probabilities))
        return self._cases(self.table, numbers, self.probabilities, keep=isinstance(self.scenarios, Scenarios))

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.probabilities)

    def draw(self, stream: int, first: int, count: int, spread: bool = False) -> Cases:
        """Return samples `first` to ``first + count`` of a stream. With `spread`, finite scenarios are stratified."""
        if not self.is_finite:
            return self._from_sampler(stream, first, count)
        if spread and count >= self.table.count:
            return self.all_cases
        uniform = np.random.default_rng([self._seed, stream, first]).random(count)
        total = self._cumulative[-1]
        if spread:
            # One draw falls in each of `count` strata. A scenario that is drawn again only gains weight.
            stratified = (np.arange(count) + uniform) / count
            numbers, repeats = np.unique(np.searchsorted(self._cumulative, total * stratified), return_counts=True)
            weights = total * repeats / count
        else:
            numbers = np.searchsorted(self._cumulative, total * uniform)
            weights = total * np.ones(count) / count
        return self._cases(self.table, numbers, weights, keep=True)

    def _from_sampler(self, stream: int, first: int, count: int) -> Cases:
        if stream not in self._streams:
            self._streams[stream] = ScenarioTable(drawn(self._data, _ENDLESS, self._seed, stream), self._leaves)
        return self._cases(self._streams[stream], first + np.arange(count), np.full(count, 1 / count), keep=True)
