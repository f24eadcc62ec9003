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
    `spans` gives those of each constraint, and `owner` the constraint of each.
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
        self._equalities, self._elementwise = slice(sizes[0], sum(sizes)), sum(sizes)

        # Second-order and matrix cones of one size are measured together.
        groups: dict[object, list[int]] = {}
        for k in order:
            if not constraints[k].is_elementwise:
                alike = constraints[k].kind in (conic.SOC, conic.PSD)
                groups.setdefault(constraints[k].cone() if alike else k, []).append(k)
        self._cones = [
            (
                constraints[group[0]].shortfall(),
                np.concatenate([self.members[k] for k in group]),
                join([np.arange(self.spans[k].start, self.spans[k].stop) for k in group]),
            )
            for group in groups.values()
        ]

    def __call__(self, theta: Array, inputs: Array) -> tuple[float, Array]:
        """Return the objective and the excesses: positive parts are violations, negative ones margins."""
        values = self.tape.values(self.tape.run(theta, inputs))
        excess = values[1 : 1 + len(self.owner)].copy()
        if self._equalities.start < self._equalities.stop:
            excess[self._equalities] = np.abs(excess[self._equalities])
        for shortfall, members, target in self._cones:
            excess[target] = shortfall(values[members])
        return float(values[0]), excess

    def per_entry(self, sizes: Array) -> Array:
        """Turn a size for each value of the tape into the largest for each violation."""
        result = np.empty(len(self.owner))
        result[: self._elementwise] = sizes[1 : 1 + self._elementwise]
        for _, members, target in self._cones:
            result[target] = sizes[members].reshape(len(members), -1).max(axis=1)
        return result
