"""Turns estimated sizes into a scaling: a power of two for each variable, each coupling row and the objective.

Sizes are in bits, which are binary logarithms. A problem whose sizes are all near one keeps the user's units.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, join, largest
from scpdecomp.structure.tree import Node, Scaling, Tree
from scpdecomp.structure.voting import Pilot, coupling_terms, in_node_order
from scpdecomp.subproblem.sizes.form import ModelScaling, power_of_two
from scpdecomp.subproblem.sizes.ordinary import LARGE_OBJECTIVE
from scpdecomp.subproblem.sizes.votes import bits, largest_of

# The user's units stay if all variables are within this many bits of one.
_VARIABLES_NEAR_ONE = 6.0
# They stay only if the rows and the objective are then within this many bits of one.
_ROWS_NEAR_ONE = 10.0
# The entries of a variable share a unit if they are all within this many bits of their median.
_ALIKE = 3.0
# Among more than this many entries of one variable, the estimates scatter by chance.
_FEW_ENTRIES = 8
# They scatter mostly downwards, so this quantile is taken for their usual size.
_USUAL_QUANTILE = 0.75
# An entry up to this many bits below the usual size is there by chance.
_SCATTER_DOWN = 8.0
# So is one up to this many bits above it.
_SCATTER_UP = 4.0


class _NodeSizes(NamedTuple):
    """The sizes that follow from the variables' units in one node, at its pilot's parameters `theta`."""

    theta: Array
    objective: float
    # The arguments of functions count as rows too.
    rows: Array
    # The node's terms of the coupling.
    sums: Array


def scaling_for(tree: Tree, pilots: list[Pilot], sizes: list[Array], point: Array, trust: float) -> Scaling | None:
    """Return the scaling for each node's estimated sizes, or None if the user's units will do. It is collective.

    The pilots were made at `point`, and `trust` is its weight.
    """
    is_coupled = tree.coupling is not None
    units = [_variable_units(node, of_node[: len(node.first)], is_coupled) for node, of_node in zip(tree.nodes, sizes)]
    if largest(bits(join(units, float))) <= _VARIABLES_NEAR_ONE and _rows_are_near_one(tree, pilots, sizes, trust):
        return None

    implied = _implied_sizes(tree, pilots, sizes, units, trust)
    objective_size = max(of_node.objective for of_node in implied)
    objective_unit = float(power_of_two(np.array(objective_size)))
    models = [
        ModelScaling(variable_units, objective_unit, of_node.theta, point[node.first], trust)
        for node, variable_units, of_node in zip(tree.nodes, units, implied)
    ]
    return Scaling(models, power_of_two(_coupling_sizes(tree, units, implied)))


def _variable_units(node: Node, sizes: Array, is_coupled: bool) -> Array:
    """Return the units of a node's variables. Integers keep theirs, and a symmetric matrix is scaled as ``D X D``."""
    leaves = node.source.leaves
    sizes = sizes.copy()
    for span in leaves.x.spans.values():
        if span.stop > span.start:
            sizes[span] = _evened_out(sizes[span], is_coupled)
    units = power_of_two(sizes)
    for index in leaves.x.symmetric():
        roots = power_of_two(sizes[index.diagonal()] / 2)
        units[index[index >= 0]] = np.outer(roots, roots)[index >= 0]
    return np.where(leaves.integer, 1.0, units)


def _evened_out(sizes: Array, is_coupled: bool) -> Array:
    """Give the entries of one variable the same size where they can have it, so that its simplex or ball stays one.

    A unit that is too small by chance holds a trust region back. But the penalties on coupled blocks need each entry's.
    """
    median = np.median(sizes)
    if largest(sizes - median) <= _ALIKE:
        return np.full(len(sizes), median)
    if len(sizes) <= _FEW_ENTRIES or is_coupled:
        return sizes
    usual = np.quantile(sizes, _USUAL_QUANTILE)
    is_usual = (sizes >= usual - _SCATTER_DOWN) & (sizes <= usual + _SCATTER_UP)
    return np.where(is_usual, usual, sizes)


def _rows_are_near_one(tree: Tree, pilots: list[Pilot], sizes: list[Array], trust: float) -> bool:
    """Whether the objective, the rows and the coupling have ordinary sizes when the variables keep the user's units."""
    ones = [np.ones(len(node.first)) for node in tree.nodes]
    implied = _implied_sizes(tree, pilots, sizes, ones, trust)
    objectives = np.array([of_node.objective for of_node in implied])
    # An objective may be large without harm, so only what goes beyond that counts.
    objectives -= np.clip(objectives, 0.0, bits(LARGE_OBJECTIVE))
    rows = join([objectives, *(of_node.rows for of_node in implied), _coupling_sizes(tree, ones, implied)], float)
    return largest(rows[np.isfinite(rows)]) <= _ROWS_NEAR_ONE


def _implied_sizes(
    tree: Tree, pilots: list[Pilot], sizes: list[Array], units: list[Array], trust: float
) -> list[_NodeSizes]:
    """Return the sizes in every node when its variables are as large as these units. It is collective."""

    def of_pilot(pilot: Pilot) -> _NodeSizes:
        network = pilot.network
        given = np.append(bits(units[pilot.number]), sizes[pilot.number][network.n :])
        implied = network.propagated(given, trust)
        rows = join([network.values[1:], *(inputs for _, inputs in network.arguments())])
        return _NodeSizes(
            theta=pilot.theta, objective=implied[network.values[0]], rows=implied[rows], sums=implied[pilot.sums]
        )

    return in_node_order(tree.ranks.gather(lambda: {pilot.number: of_pilot(pilot) for pilot in pilots}))


def _coupling_sizes(tree: Tree, units: list[Array], implied: list[_NodeSizes]) -> Array:
    """Return the size of the largest term in each row of the coupling."""
    if tree.coupling is None:
        return np.zeros(0)
    terms, _ = coupling_terms(tree, first_sum=tree.size)
    column_sizes = join([bits(tree.spread(units, 1.0)), *(of_node.sums for of_node in implied)], float)
    return largest_of(terms.rows, bits(terms.coefficients) + column_sizes[terms.cols], len(terms.constants))
