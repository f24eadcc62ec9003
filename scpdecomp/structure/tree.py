"""A problem of any class as a tree: its models, where their variables stand in one vector x, and their coupling.

A node is one compiled model. Its copies differ only in their parameters, as the scenarios of a second stage do.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.records import stored
from scpdecomp.subproblem.leaves import Leaves
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.form import ModelScaling

# Copies are evaluated together, in slabs. A slab has at most this many variables and parameters, to bound its memory.
_MOST_SLAB_ENTRIES = 100_000
# A slab has at most this many copies, however small they are.
_MOST_SLAB_COPIES = 512


class Source(Protocol):
    """A model as the user stated it."""

    leaves: Leaves

    @property
    def is_convex(self) -> bool:
        """Whether the objective and all constraints are convex."""

    @property
    def has_exponentials(self) -> bool:
        """Whether the model has exponentials, whose size the data alone does not show."""

    def model_for(self, theta: Array) -> Model:
        """Return the compiled model, which need not be bound to these parameters."""

    def bind(self, theta: Array) -> Model:
        """Return the compiled model for these parameters."""

    def by_cvxpy(self, theta: Array, x: Array) -> list[Array]:
        """Return CVXPY's own values of the objective, and then of each constraint's arguments."""


class Lineage(NamedTuple):
    """Whose variables the copies of a node read, where they descend from different copies of an earlier node.

    Variable j belongs to level ``levels[j]`` of the tree, and copy k reads it from that level's copy
    ``ancestors[k, levels[j]]``. Copy 0 descends from copy 0 at every level.
    """

    ancestors: Indices
    levels: Indices


class Node(NamedTuple):
    """One model with `count` copies. The variables of copy k stand at ``first + k * stride`` in the tree's x.

    A variable that all copies share has a stride of zero. With a `lineage`, k is the ancestor that has the variable.
    """

    source: Source
    # Puts the model into a scaling, or with None into the user's units.
    rescale: Callable[[ModelScaling | None], None]
    count: int  # type: ignore[assignment]
    first: Indices
    stride: Indices
    # The numbers of the copies on this rank.
    local_copies: Indices
    # Returns the parameters of a slice of this rank's copies, with a row for each.
    thetas: Callable[[slice], Array]
    # The factors on the objectives of this rank's copies.
    weights: Array
    # Returns the parameters of copy 0, which stands for all in the scaling. Only one rank has it.
    pilot: Callable[[], Array] | None
    # The numbers of the model's constraints that are really terms of the coupling.
    sums: range = range(0)
    # The map from the entries of those terms to the coupling's rows.
    linking: sp.csr_array | None = None
    lineage: Lineage | None = None

    def columns(self, copies: Indices) -> Indices:
        """Return where the variables of these copies stand in the tree's x, with a row for each copy."""
        if self.lineage is None:
            return self.first + copies[:, None] * self.stride
        return self.first + self.lineage.ancestors[copies][:, self.lineage.levels] * self.stride

    def slabs(self) -> Iterator[slice]:
        """Return the slices of this rank's copies that are evaluated together."""
        entries_per_copy = len(self.first) + self.source.leaves.theta.size
        size = min(max(_MOST_SLAB_ENTRIES // entries_per_copy, 1), _MOST_SLAB_COPIES)
        return (slice(first, first + size) for first in range(0, len(self.local_copies), size))


class Coupling(NamedTuple):
    """The rows ``matrix @ x + constant`` plus the nodes' sums, in the user's units."""

    matrix: sp.csr_array
    constant: Array
    # Which rows must be at most zero. The others must be zero.
    unequal: Array
    # The number of each row's constraint.
    constraints: Indices


@stored("scaling")
class Scaling(NamedTuple):
    """The units of each node's model and of each coupling row. None stands for the user's own units throughout."""

    models: list[ModelScaling]
    coupling: Array

    @property
    def objective(self) -> float:
        """The unit of the objective, which all models share."""
        return self.models[0].objective


@dataclass(slots=True)
class Tree:
    """A problem's nodes and their coupling, in its current scaling. Every rank has all of x."""

    nodes: list[Node]
    # The length of x.
    size: int
    ranks: Ranks
    coupling: Coupling | None = None
    # The entries of x that may not move.
    held: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    # False if the objective is an estimate from samples that the nodes do not hold.
    is_complete: bool = True
    scaling: Scaling | None = None

    def rescale(self, scaling: Scaling | None) -> None:
        """Put every model into this scaling, or with None into the user's units."""
        self.scaling = scaling
        for k, node in enumerate(self.nodes):
            node.rescale(None if scaling is None else scaling.models[k])

    @property
    def is_convex(self) -> bool:
        """Whether every model is convex."""
        return all(node.source.is_convex for node in self.nodes)

    @property
    def is_single(self) -> bool:
        """Whether the tree is one copy of one model, as for a `Problem`."""
        return len(self.nodes) == 1 and self.nodes[0].count == 1 and self.coupling is None

    @property
    def objective_unit(self) -> float:
        """The factor that takes a scaled objective to the user's units."""
        return 1.0 if self.scaling is None else self.scaling.objective

    @property
    def coupling_units(self) -> Array:
        """The factors that take the scaled coupling's rows to the user's units."""
        count = 0 if self.coupling is None else len(self.coupling.constant)
        return np.ones(count) if self.scaling is None else self.scaling.coupling

    def spread(self, values: list[Array], otherwise: float) -> Array:
        """Return a vector like x, in which all copies of each node have that node's values."""
        vector = np.full(self.size, otherwise)
        for node, node_values in zip(self.nodes, values):
            vector[node.columns(np.arange(node.count))] = node_values
        return vector

    def units(self) -> Array | float:
        """Return the factors that take a scaled x to the user's units."""
        if self.scaling is None:
            return 1.0
        return self.spread([model.variables for model in self.scaling.models], 1.0)

    def integer(self) -> Array:
        """Return which entries of x must be integers."""
        return self.spread([node.source.leaves.integer for node in self.nodes], 0.0) > 0
