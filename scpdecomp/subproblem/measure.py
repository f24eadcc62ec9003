"""The objective and the constraint violations of the user's own problem."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.derivatives.tape import Tape


class Measure:
    """Evaluates the problem at ``[x, y]``, where y holds the values of the marks.

    There is one violation for each entry of an elementwise constraint and one for each cone of any other.
    `spans` gives those of each constraint, and `owner` the constraint of each. The `elementwise`
    ones come first, with the `equalities` last among them.
    """

    def __init__(
        self, objective: cp.Expression, constraints: Sequence[Stated], leaves: Mapping[int, Indices], fixed: int, n: int
    ) -> None:
        rank = {conic.NONNEG: 0, conic.ZERO: 1}
        order = sorted(range(len(constraints)), key=lambda k: rank.get(constraints[k].kind, 2))
        self.tape = Tape([objective, *(arg for k in order for arg in constraints[k].args)], leaves, fixed, n)
        firsts = self.tape.starts[1 + offsets([len(constraints[k].args) for k in order])]
        self.members = {k: first + constraints[k].members() for k, first in zip(order, firsts)}
        counts = [len(self.members[k]) for k in order]
        ends = offsets(counts)
        self.spans = {k: slice(begin, end) for k, begin, end in zip(order, ends, ends[1:])}
        self.owner = np.repeat(np.array(order, np.intp), counts)
        sizes = [sum(c.args[0].size for c in constraints if c.kind == kind) for kind in rank]
        self.elementwise = sum(sizes)
        self.equalities = slice(sizes[0], self.elementwise)
        self.units: Array | None = None

        # Second-order and matrix cones of one size are measured together.
        groups: dict[object, list[int]] = {}
        for k in order:
            if not constraints[k].is_elementwise:
                alike = constraints[k].kind in (conic.SOC, conic.PSD)
                groups.setdefault(constraints[k].cone() if alike else k, []).append(k)
        self._is_batched = [constraints[group[0]].kind in (conic.SOC, conic.PSD) for group in groups.values()]
        self._cones = [
            (
                constraints[group[0]].shortfall(),
                np.concatenate([self.members[k] for k in group]),
                join([np.arange(self.spans[k].start, self.spans[k].stop) for k in group]),
            )
            for group in groups.values()
        ]

    def rescale(self, of_inputs: Array | None = None, of_values: Array | None = None) -> None:
        """Take the inputs and give the values in multiples of these units, or in the user's own."""
        self.tape.rescale(of_inputs, of_values)
        self.units = of_values

    def excess(self, values: Array) -> Array:
        """Positive parts are violations, and negative ones margins. A leading axis of the values counts copies."""
        excess = values[..., 1 : 1 + len(self.owner)].copy()
        if self.equalities.start < self.equalities.stop:
            excess[..., self.equalities] = np.abs(excess[..., self.equalities])
        for (shortfall, members, target), is_batched in zip(self._cones, self._is_batched):
            if values.ndim == 1:
                excess[target] = shortfall(values[members])
            elif is_batched:
                excess[:, target] = shortfall(values[:, members].reshape(-1, *members.shape[1:])).reshape(
                    len(values), -1
                )
            else:
                excess[:, target] = [shortfall(own[members]) for own in values]
        return excess

    def as_stated(self, values: Array, excess: Array) -> Array:
        """Return the `excess` of these values in the user's units."""
        if self.units is None:
            return excess
        return self.excess(values * self.units) if self._cones else excess * self.units[1:]

    def per_entry(self, sizes: Array) -> Array:
        """Turn a size for each value of the tape into the largest for each violation."""
        result = np.empty((*sizes.shape[:-1], len(self.owner)))
        result[..., : self.elementwise] = sizes[..., 1 : 1 + self.elementwise]
        for _, members, target in self._cones:
            if len(members):
                result[..., target] = sizes[..., members.reshape(len(members), -1)].max(axis=-1)
        return result
