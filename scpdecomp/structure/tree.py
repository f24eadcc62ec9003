"""The models of a problem, where their variables stand in one vector, and the rows that couple them."""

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

# The copies of a model are evaluated together, up to this many numbers or copies at a time.
_SLAB_ENTRIES, _MOST_IN_SLAB = 100_000, 512


class Source(Protocol):
    """A model as the user stated it."""

    leaves: Leaves

    @property
    def is_convex(self) -> bool: ...

    @property
    def has_exponentials(self) -> bool: ...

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

    A variable that all copies share has a stride of zero. With a `lineage`, k is the ancestor that has it.
    This rank has the copies in `own`. `thetas` gives the parameters of a slice of them, and `weights` multiply their
    objectives. `pilot` gives the parameters of copy 0, on one rank only. The constraints listed in `sums` are
    really terms of the coupling, and `linking` maps their entries to its rows.
    """

    source: Source
    rescale: Callable[[ModelScaling | None], None]
    count: int  # type: ignore[assignment]
    first: Indices
    stride: Indices
    own: Indices
    thetas: Callable[[slice], Array]
    weights: Array
    pilot: Callable[[], Array] | None
    sums: range = range(0)
    linking: sp.csr_array | None = None
    lineage: Lineage | None = None

    def columns(self, copies: Indices) -> Indices:
        """Return where the variables of these copies stand in the tree's x, with a row for each copy."""
        if self.lineage is None:
            return self.first + copies[:, None] * self.stride
        return self.first + self.lineage.ancestors[copies][:, self.lineage.levels] * self.stride

    def slabs(self) -> Iterator[slice]:
        entries = len(self.first) + self.source.leaves.theta.size
        size = min(max(_SLAB_ENTRIES // entries, 1), _MOST_IN_SLAB)
        return (slice(first, first + size) for first in range(0, len(self.own), size))


class Coupling(NamedTuple):
    """The rows ``matrix @ x + constant`` plus the nodes' sums, in the user's units. Those not `unequal` are zero."""

    matrix: sp.csr_array
    constant: Array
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
        return self.models[0].objective


@dataclass(slots=True)
class Tree:
    """Its x has `size` entries, of which those that are `held` may not move. All ranks have the whole of x.

    Unless it `is_complete`, the objective is an estimate from samples that the nodes do not hold.
    """

    nodes: list[Node]
    size: int
    ranks: Ranks
    coupling: Coupling | None = None
    held: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    is_complete: bool = True
    scaling: Scaling | None = None

    def rescale(self, scaling: Scaling | None) -> None:
        self.scaling = scaling
        for k, node in enumerate(self.nodes):
            node.rescale(None if scaling is None else scaling.models[k])

    @property
    def is_convex(self) -> bool:
        return all(node.source.is_convex for node in self.nodes)

    @property
    def is_single(self) -> bool:
        return len(self.nodes) == 1 and self.nodes[0].count == 1 and self.coupling is None

    @property
    def objective_unit(self) -> float:
        return 1.0 if self.scaling is None else self.scaling.objective

    @property
    def coupling_units(self) -> Array:
        count = 0 if self.coupling is None else len(self.coupling.constant)
        return np.ones(count) if self.scaling is None else self.scaling.coupling

    def spread(self, values: list[Array], otherwise: float) -> Array:
        """Return a vector like x, in which all copies of each node have that node's values."""
        whole = np.full(self.size, otherwise)
        for node, own in zip(self.nodes, values):
            whole[node.columns(np.arange(node.count))] = own
        return whole

    def units(self) -> Array | float:
        """Return what takes a scaled x to the user's units."""
        return 1.0 if self.scaling is None else self.spread([own.variables for own in self.scaling.models], 1.0)

    def integer(self) -> Array:
        return self.spread([node.source.leaves.integer for node in self.nodes], 0.0) > 0
