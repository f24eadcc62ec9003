"""The objective and the constraint violations of the user's own problem."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.derivatives.tape import Tape

# Violations are listed by kind: inequalities, equalities, and then all other cones.
_ELEMENTWISE_ORDER = {conic.NONNEG: 0, conic.ZERO: 1}
_OTHER_CONES_ORDER = 2
# Cones of these kinds have no exponents, so those of one size can share a call.
_BATCHED_KINDS = (conic.SOC, conic.PSD)


class _ConeGroup(NamedTuple):
    """Cones that are measured by one call of `shortfall`."""

    shortfall: Callable[[Array], Array]
    # Where each cone's entries stand among the tape's values, and where its violation goes.
    members: Indices
    violations: Indices
    # Whether `shortfall` takes any number of cones.
    is_batched: bool


class Measure:
    """Evaluates the problem at ``[x, y]``, where y holds the values of the marks.

    There is one violation for each entry of an elementwise constraint and one for each cone of any other.
    `spans` gives those of each constraint, and `owner` the constraint of each. The `elementwise`
    ones come first, with the `equalities` last among them.

    The `tape` gives the objective, followed by the arguments of the constraints in that order. `members` says,
    for each constraint, where the entries of its cones stand among those values.
    """

    def __init__(
        self,
        objective: cp.Expression,
        constraints: Sequence[Stated],
        leaves: Mapping[int, Indices],
        parameter_size: int,
        variable_size: int,
    ) -> None:
        ranks = [_ELEMENTWISE_ORDER.get(constraint.kind, _OTHER_CONES_ORDER) for constraint in constraints]
        order = sorted(range(len(constraints)), key=lambda k: ranks[k])
        args = [arg for k in order for arg in constraints[k].args]
        self.tape = Tape([objective, *args], leaves, parameter_size, variable_size)
        self.units: Array | None = None

        first_args = 1 + offsets([len(constraints[k].args) for k in order])
        first_values = self.tape.starts[first_args]
        self.members = {k: first + constraints[k].members() for k, first in zip(order, first_values)}

        violation_counts = [len(self.members[k]) for k in order]
        starts = offsets(violation_counts)
        self.spans = {k: slice(start, stop) for k, start, stop in zip(order, starts, starts[1:])}
        self.owner = np.repeat(np.array(order, np.intp), violation_counts)

        inequality_count = sum(stated.args[0].size for stated in constraints if stated.kind == conic.NONNEG)
        equality_count = sum(stated.args[0].size for stated in constraints if stated.kind == conic.ZERO)
        self.elementwise = inequality_count + equality_count
        self.equalities = slice(inequality_count, self.elementwise)
        self._cone_groups = self._group_cones(constraints)

    def _group_cones(self, constraints: Sequence[Stated]) -> list[_ConeGroup]:
        """Group the second-order and the matrix cones by size. Any other conic constraint is a group by itself."""
        owners_by_key: dict[Cone | int, list[int]] = {}
        for k, stated in enumerate(constraints):
            if not stated.is_elementwise:
                key = stated.cone() if stated.kind in _BATCHED_KINDS else k
                owners_by_key.setdefault(key, []).append(k)

        groups = []
        for owners in owners_by_key.values():
            representative = constraints[owners[0]]
            group = _ConeGroup(
                shortfall=representative.shortfall(),
                members=np.concatenate([self.members[k] for k in owners]),
                violations=join([np.arange(self.spans[k].start, self.spans[k].stop) for k in owners]),
                is_batched=representative.kind in _BATCHED_KINDS,
            )
            groups.append(group)
        return groups

    def rescale(self, of_inputs: Array | None = None, of_values: Array | None = None) -> None:
        """Take the inputs and give the values in multiples of these units, or by default in the user's units."""
        self.tape.rescale(of_inputs, of_values)
        self.units = of_values

    def excess(self, values: Array) -> Array:
        """Return the signed violations, given the tape's values: positive if missed, and negative for a margin.

        A leading axis of the values counts copies of the problem.
        """
        excess = values[..., 1 : 1 + len(self.owner)].copy()
        if self.equalities.start < self.equalities.stop:
            excess[..., self.equalities] = np.abs(excess[..., self.equalities])
        for shortfall, members, violations, is_batched in self._cone_groups:
            if values.ndim == 1:
                excess[violations] = shortfall(values[members])
            elif is_batched:
                all_cones = values[:, members].reshape(-1, *members.shape[1:])
                excess[:, violations] = shortfall(all_cones).reshape(len(values), -1)
            else:
                excess[:, violations] = [shortfall(copy[members]) for copy in values]
        return excess

    def as_stated(self, values: Array, excess: Array) -> Array:
        """Return the `excess` of these values in the user's units."""
        if self.units is None:
            return excess
        if self._cone_groups:
            return self.excess(values * self.units)
        return excess * self.units[1:]

    def per_entry(self, sizes: Array) -> Array:
        """Turn a size for each value of the tape into the largest for each violation."""
        result = np.empty((*sizes.shape[:-1], len(self.owner)))
        result[..., : self.elementwise] = sizes[..., 1 : 1 + self.elementwise]
        for group in self._cone_groups:
            if len(group.members):
                members = group.members.reshape(len(group.members), -1)
                result[..., group.violations] = sizes[..., members].max(axis=-1)
        return result
