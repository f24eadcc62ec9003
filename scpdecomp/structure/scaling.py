"""The one scaling of a problem: estimated from its data and its start, and renewed from an iterate.

This file says when an estimate is needed, and what say a point has in it. `voting` estimates the sizes, and `units`
rounds them to a scaling. The functions that return a scaling are collective, and return None for the user's own units.
A point is all of the tree's x, in the user's units, with NaN where nothing is known. So is `stated`, which has the
sizes that the user gave.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.structure.tree import Scaling, Tree
from scpdecomp.structure.units import scaling_for
from scpdecomp.structure.voting import coupling_terms, estimate_sizes, local_pilots
from scpdecomp.subproblem.sizes.ordinary import is_ordinary, rows_are_ordinary
from scpdecomp.subproblem.sizes.votes import GUESS, LAW, bits, merged, size_is

# The weight of a start against larger sizes. A start is often one or nearly zero, for want of a better guess.
_START_WEIGHT = 0.2
# The weight of a start against smaller sizes. A start is seldom too large.
_BELOW_START_WEIGHT = 0.9
# An iterate has come from the problem itself, and outweighs several coefficients.
_ITERATE_WEIGHT = 5.0
# The user's word on a variable's size outweighs all else.
_STATED_WEIGHT = 100 * LAW
# The old units stay where nothing but a guess has a say.
_OLD_UNITS_WEIGHT = 10 * GUESS


def first_scaling(tree: Tree, start: Array, stated: Array | None) -> Scaling | None:
    """Return the scaling in which to begin. A problem whose numbers are all ordinary needs no estimate."""
    if stated is None and _is_ordinary(tree, start):
        return None
    return _scaling_from_start(tree, start, stated, is_generous=False)


def cautious_scaling(tree: Tree, start: Array, stated: Array | None) -> Scaling | None:
    """Return a scaling that overlooks no tiny coefficient and no distant bound, for a second opinion."""
    return _scaling_from_start(tree, start, stated, is_generous=True)


def scaling_of_data(tree: Tree, stated: Array | None) -> Scaling | None:
    """Return a scaling on which the start has no say."""
    return _scaling_from_start(tree, np.full(tree.size, np.nan), stated, is_generous=False)


def renewed_scaling(tree: Tree, x: Array) -> Scaling | None:
    """Return a scaling in which x has sizes of about one, where they are no accident. The data gives the others."""
    pilots = tree.ranks.agree(lambda: local_pilots(tree, x))
    columns = np.unique(join([node.first for node in tree.nodes]))
    old_sizes = bits(tree.units() * np.ones(tree.size))[columns]
    new_sizes = bits(x[columns])

    # An entry can be small by chance. It votes if it has grown, or if the model bears witness to its size.
    witnessed_here = [tree.nodes[pilot.number].first[pilot.network.witnessed()] for pilot in pilots]
    witnessed = join([entries for of_rank in tree.ranks.gather(lambda: witnessed_here) for entries in of_rank])
    has_vote = np.isin(columns, witnessed) | (new_sizes > old_sizes)
    cast = [
        size_is(columns[has_vote], new_sizes[has_vote], at_most=_ITERATE_WEIGHT, at_least=_ITERATE_WEIGHT),
        size_is(columns, old_sizes, at_most=_OLD_UNITS_WEIGHT, at_least=_OLD_UNITS_WEIGHT),
    ]
    sizes = estimate_sizes(tree, pilots, merged(cast), _ITERATE_WEIGHT, is_generous=False)
    return scaling_for(tree, pilots, sizes, x, _ITERATE_WEIGHT)


def _scaling_from_start(tree: Tree, start: Array, stated: Array | None, is_generous: bool) -> Scaling | None:
    """Estimate a scaling from the data, the start and the sizes that the user gave."""
    pilots = tree.ranks.agree(lambda: local_pilots(tree, start))
    columns = np.arange(len(start))
    cast = [size_is(columns, bits(start), at_most=_START_WEIGHT, at_least=_BELOW_START_WEIGHT)]
    if stated is not None:
        cast.append(size_is(columns, bits(stated), at_most=_STATED_WEIGHT, at_least=_STATED_WEIGHT))
    sizes = estimate_sizes(tree, pilots, merged(cast), _START_WEIGHT, is_generous)
    return scaling_for(tree, pilots, sizes, start, _START_WEIGHT)


def _is_ordinary(tree: Tree, start: Array) -> bool:
    """Whether the numbers of every node, of the start and of the coupling are such that no scaling is needed."""

    def has_unusual_pilot() -> bool:
        for node in tree.nodes:
            if node.pilot is None:
                continue
            theta = node.pilot()
            if not is_ordinary(node.source.model_for(theta), theta, start[node.first]):
                return True
        return False

    unusual_ranks = tree.ranks.total(1, lambda: [has_unusual_pilot()])[0]
    if unusual_ranks:
        return False
    if tree.coupling is None:
        return True
    terms, copies = coupling_terms(tree, first_sum=0)
    return rows_are_ordinary(terms, tree.coupling.constraints, copies)


class Shift(NamedTuple):
    """How one scaling differs from another, in bits."""

    # The most by which any variable's unit grows.
    grown: float
    # The most by which any variable's unit shrinks.
    shrunk: float
    # How much the objective's unit grows.
    objective: float

    @property
    def down(self) -> float:
        """The most by which any unit shrinks, the objective's included."""
        return max(self.shrunk, -self.objective)

    @property
    def either_way(self) -> float:
        """The most by which any unit changes."""
        return max(self.grown, self.shrunk, abs(self.objective))


def shift(old: Scaling | None, new: Scaling | None) -> Shift:
    """Return how the new scaling differs from the old."""
    old_variables, old_objective = _in_bits(old)
    new_variables, new_objective = _in_bits(new)
    return Shift(
        grown=float((new_variables - old_variables).max()),
        shrunk=float((old_variables - new_variables).max()),
        objective=new_objective - old_objective,
    )


def _in_bits(scaling: Scaling | None) -> tuple[Array, float]:
    """Return the binary logarithms of the variables' units and of the objective's."""
    if scaling is None:
        return np.zeros(1), 0.0
    variable_units = join([model.variables for model in scaling.models], float)
    return bits(variable_units), float(bits(scaling.objective))
