"""How much the objective and the constraints of a scaled model vary around a point."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.runtime.records import stored
from scpdecomp.subproblem.model import Model, Point

# Random directions to probe, each both ways. Only the order of magnitude is wanted, so few are enough.
_PROBE_DIRECTIONS = 2
# The length of a probe, as a share of each variable's size: short enough to stay near the point.
_PROBE_LENGTH = 0.1


@stored("variation")
class Variation(NamedTuple):
    """How large each variable is at least, and how much the objective and each elastic constraint vary."""

    typical: Array
    objective: float
    constraints: Array

    def variables(self, model: Model, x: Array) -> Array:
        """Return the size of each variable. An entry of a symmetric matrix is as large as its diagonal allows."""
        return _variable_sizes(model, x, self.typical)


def _variable_sizes(model: Model, x: Array, typical: Array) -> Array:
    sizes = np.maximum(np.abs(x), typical)
    if "symmetric" not in model.cache:
        model.cache["symmetric"] = _symmetric_entries(model)
    entries, first_diagonal, second_diagonal = model.cache["symmetric"]
    sizes[entries] = np.maximum(sizes[entries], np.sqrt(sizes[first_diagonal] * sizes[second_diagonal]))
    return sizes


def _symmetric_entries(model: Model) -> tuple[Indices, Indices, Indices]:
    """Return where in x each entry (i, j) of the symmetric matrices stands, and where (j, j) and (i, i) do."""
    entries = []
    first_diagonal = []
    second_diagonal = []
    for index in model.leaves.x.symmetric():
        i, j = np.nonzero(index >= 0)
        entries.append(index[i, j])
        first_diagonal.append(index[j, j])
        second_diagonal.append(index[i, i])
    return join(entries), join(first_diagonal), join(second_diagonal)


def typical_sizes(model: Model) -> Array:
    """Return the typical size of each scaled variable: one, unless its bounds are tighter."""
    lower, upper = model.bounds()
    extent = np.maximum(np.abs(lower), np.abs(upper))
    return np.where(extent > 0, np.minimum(extent, 1.0), 1.0)


def probe(model: Model, point: Point) -> Variation:
    """Measure how much the problem varies, by evaluating it at a few points around this one.

    Unlike a gradient, such differences do not vanish when the start is already stationary.
    """
    rng = np.random.default_rng(0)
    tape = model.measure.tape
    typical = typical_sizes(model)
    scale = _variable_sizes(model, point.x, typical)

    def values_at(x: Array) -> Array:
        y = model.marks.values(model.marks.run(model.theta, x))
        return tape.values(tape.run(model.theta, np.concatenate([x, y])))

    centre = values_at(point.x)
    steepest = np.zeros(tape.size)
    for _ in range(_PROBE_DIRECTIONS):
        direction = _PROBE_LENGTH * scale * rng.uniform(-1, 1, model.n)
        for x in (point.x + direction, point.x - direction):
            slopes = np.abs(values_at(model.clip(x)) - centre) / _PROBE_LENGTH
            steepest = np.maximum(steepest, np.where(np.isfinite(slopes), slopes, 0.0))

    # Whatever did not vary at all counts as varying by one.
    objective = float(steepest[0]) or 1.0
    constraints = model.measure.per_entry(steepest)[model.elastic]
    return Variation(typical, objective, np.where(constraints > 0, constraints, 1.0))
