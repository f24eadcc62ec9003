"""Weighted scenarios, and where they come from."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from scpdecomp.arrays import Array, Indices


class Cases(NamedTuple):
    """This rank's part of `size` weighted scenarios.

    `numbers` names them, `places` counts them among all, and ``thetas(span)`` gives the parameters of some.
    """

    numbers: Indices
    places: Indices
    weights: Array
    size: int
    thetas: Callable[[slice], Array]

    def slabs(self, size: int) -> Iterator[slice]:
        return (slice(first, first + size) for first in range(0, len(self.numbers), size))


class Source(Protocol):
    """`whole` is the problem's own set of scenarios, or the sample that stands for its distribution."""

    is_finite: bool
    samples: int | None
    # The parameters of scenario 0, which every rank has.
    pilot: Array

    @property
    def whole(self) -> Cases: ...

    def draw(self, stream: int, first: int, count: int, spread: bool = False) -> Cases:
        """Return samples `first` to ``first + count`` of a stream. With `spread`, finite scenarios are stratified."""
