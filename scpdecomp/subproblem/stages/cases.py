"""Weighted scenarios, and where they come from."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from scpdecomp.arrays import Array, Indices


class Cases(NamedTuple):
    """This rank's part of a set of weighted scenarios.

    Attributes
    ----------
    numbers
        The numbers by which the source knows these scenarios.
    places
        Their positions within the set.
    weights
        What multiplies their costs.
    size
        How many scenarios the set has on all ranks.
    thetas
        Returns the parameters of a slice of this rank's scenarios, with a row for each.
    """

    numbers: Indices
    places: Indices
    weights: Array
    size: int
    thetas: Callable[[slice], Array]

    def slabs(self, size: int) -> Iterator[slice]:
        """Cut this rank's scenarios into slices of at most this size."""
        return (slice(first, first + size) for first in range(0, len(self.numbers), size))


class Source(Protocol):
    """The scenarios of a problem: a finite set, or a distribution from which to draw."""

    is_finite: bool
    samples: int | None
    # The parameters of scenario 0, which every rank has.
    pilot: Array

    @property
    def all_cases(self) -> Cases:
        """All of a finite set, or the sample that stands for the distribution."""

    def draw(self, stream: int, first: int, count: int, spread: bool = False) -> Cases:
        """Return samples `first` to ``first + count`` of a stream. With `spread`, finite scenarios are stratified."""
