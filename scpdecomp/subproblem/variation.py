"""How much the objective and the constraints of a scaled model vary around a point."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.runtime.records import stored
from scpdecomp.subproblem.model import Model, Point

_PROBES = 4
_PROBE_LENGTH = 0.1


@stored("variation")
class Variation(NamedTuple):
    """How large each variable is at least, and how much the objective and each elastic constraint vary."""

    typical: Array
    objective: float
    constraints: Array

    def variables(self, model: Model, x: Array) -> Array:
        """Return the size of each variable. An entry of a symmetric matrix is as large as its diagonal allows."""
        scale = np.maximum(np.abs(x), self.typical)
        if "symmetric" not in model.cache:
            index = model.leaves.x.symmetric()
            triples = [np.stack(np.broadcast_arrays(i, i.diagonal(), i.diagonal()[:, None]))[:, i >= 0] for i in index]
            model.cache["symmetric"] = [join([triple[k] for triple in triples]) for k in range(3)]
        entry, row, col = model.cache["symmetric"]
        scale[entry] = np.maximum(scale[entry], np.sqrt(scale[row] * scale[col]))
        return scale


def typical_sizes(model: Model) -> Array:
    """Return one for each variable, unless its bounds are tighter."""
    lower, upper = model.bounds()
    extent = np.maximum(np.abs(lower), np.abs(upper))
    return np.where(extent > 0, np.minimum(extent, 1.0), 1.0)


def probe(model: Model, point: Point) -> Variation:
    """Measure by evaluating the problem at a few points around the start.

    Unlike a gradient, such differences do not vanish when the start is already stationary.
    """
    rng, tape = np.random.default_rng(0), model.measure.tape
    typical = typical_sizes(model)
    scale = Variation(typical, 1.0, typical).variables(model, point.x)

    def values(x: Array) -> Array:
        y = model.marks.values(model.marks.run(model.theta, x))
        return tape.values(tape.run(model.theta, np.concatenate([x, y])))

    centre, sizes = values(point.x), np.zeros(tape.size)
    for _ in range(_PROBES // 2):
        direction = _PROBE_LENGTH * scale * rng.uniform(-1, 1, model.n)
        for x in (point.x + direction, point.x - direction):
            change = np.abs(values(model.clip(x)) - centre) / _PROBE_LENGTH
            sizes = np.maximum(sizes, np.where(np.isfinite(change), change, 0.0))
    constraints = model.measure.per_entry(sizes)[model.elastic]
    return Variation(typical, float(sizes[0]) or 1.0, np.where(constraints > 0, constraints, 1.0))
