"""The sizes that a user gives with `scale=`, and the scalings of a batch's scenarios."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, dense
from scpdecomp.errors import ModelError
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.scenarios import ScenarioTable
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.leaves import Vector
from scpdecomp.subproblem.sizes.ordinary import ORDINARY

# By a variable's id: the size of each of its entries.
Sizes = dict[int, Array]


def stated_sizes(scale: Any, variables: Sequence[cp.Variable]) -> Sizes | None:
    """Return each variable's sizes by its id, or None if there are none."""
    if not isinstance(scale, Mapping | None):
        raise ModelError(f"scale must be a dict {{variable: size}}, not {scale!r}.")
    sizes = {}
    for variable, size in (scale or {}).items():
        if not any(variable is known for known in variables):
            raise ModelError(f"scale has {variable}, which is not a variable of this problem.")
        try:
            values = np.broadcast_to(dense(size), variable.shape)
        except (TypeError, ValueError) as error:
            wanted = f"a number or an array of shape {variable.shape}"
            raise ModelError(f"The scale of {variable.name()} must be {wanted}, not {size!r}.") from error
        if not (np.isfinite(values) & (values > 0)).all():
            raise ModelError(f"The scale of {variable.name()} must be positive and finite, not {size!r}.")
        sizes[variable.id] = values
    return sizes or None


def sizes_as_vector(sizes: Sizes, vector: Vector) -> Array:
    """Return the sizes as a vector of these variables, with NaN where there is none."""
    result = np.full(vector.size, np.nan)
    for variable in vector.leaves:
        if variable.id in sizes:
            vector.write(result, variable, sizes[variable.id])
    return result


class ScenarioScalings:
    """The scaling of each scenario in a batch. All ranks must take part in making this.

    Scenarios share the scaling of a typical one, unless one of their Parameters is of quite another size. Either way
    it depends on the data alone, and not on the rank.
    """

    def __init__(
        self, compiled: Compiled, table: ScenarioTable, ranks: Ranks, start: Array, sizes: Array | None
    ) -> None:
        self._compiled = compiled
        self._start = start
        self._sizes = sizes
        if not table.count:
            return
        ranks.task = "scenario 0" if ranks.size > 1 and not table.arrays else ""
        pilot = ranks.lead(table.pilot)
        self._shared = self._lazy_scaling(pilot)
        spans = compiled.leaves.theta.spans.values()
        self._parameter_starts = np.array([span.start for span in spans if span.stop > span.start], np.intp)
        self._typical_magnitudes = self._magnitudes(pilot)

    def _lazy_scaling(self, theta: Array) -> Callable[[], Scaling | None]:
        return cache(lambda: self._compiled.first_scaling(theta, self._start, self._sizes))

    def _magnitudes(self, theta: Array) -> list[float]:
        """Return the largest entry of each Parameter."""
        return np.maximum.reduceat(np.abs(theta), self._parameter_starts).tolist()

    def of(self, theta: Array) -> Callable[[], Scaling | None]:
        """Return a function that gives a scenario's scaling, and estimates it when first called."""
        for magnitude, typical in zip(self._magnitudes(theta), self._typical_magnitudes):
            is_alike = magnitude == 0 or typical / ORDINARY <= magnitude <= typical * ORDINARY
            if not is_alike:
                return self._lazy_scaling(theta)
        return self._shared
