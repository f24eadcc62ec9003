"""The user's variables and parameters as two flat vectors, `x` and `theta`.

A vector holds only a leaf's independent entries: one triangle of a symmetric matrix, and no structural zeros.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.expressions.leaf import Leaf

from scpdecomp.arrays import Array, Indices, dense, join, positions
from scpdecomp.errors import ModelError
from scpdecomp.subproblem.inventory import Inventory, walk

__all__ = ["Leaves", "Vector", "count_free", "free_entries", "value_of", "walk"]


def free_entries(leaf: Leaf) -> Indices:
    """Number a leaf's independent entries, and return each entry's number. Structural zeros get -1."""
    index = positions(leaf.shape)
    if any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD")):
        index = np.minimum(index, index.swapaxes(-1, -2))
    elif leaf.attributes["diag"]:
        index = np.where(np.eye(leaf.shape[0], dtype=bool), index, -1)
    elif leaf.sparse_idx is not None:
        pattern = np.full(leaf.shape, -1)
        pattern[leaf.sparse_idx] = index[leaf.sparse_idx]
        index = pattern
    else:
        return index.ravel(order="F")

    # Close the gaps in the numbering.
    index = index.ravel(order="F")
    is_free = index >= 0
    index[is_free] = np.unique(index[is_free], return_inverse=True)[1]
    return index


def count_free(index: Indices) -> int:
    """Return the number of independent entries, given the result of `free_entries`."""
    return int(index.max(initial=-1)) + 1


def value_of(leaf: Leaf) -> Array | None:
    """Return a leaf's value as a dense array, or None if it has none."""
    has_sparse_value = leaf.sparse_idx is not None and leaf._value is not None
    value = leaf.value_sparse if has_sparse_value else leaf.value
    return None if value is None else dense(value)


class Vector:
    """Leaves of one kind, packed one after another.

    By the id of a leaf, `spans` gives its part of the vector, and `entries` the position of each of its entries in
    column-major order, or -1 for a structural zero.
    """

    def __init__(self, leaves: Sequence[Leaf]) -> None:
        self.leaves = list(leaves)
        self.entries: dict[int, Indices] = {}
        self.spans: dict[int, slice] = {}
        self.size = 0
        # The ids of square matrices that are not declared symmetric, but are alone in a matrix inequality.
        self.definite: set[int] = set()
        # The entry of the flattened leaf that each position of its span is taken from.
        self._sources: dict[int, Indices | slice] = {}
        for leaf in leaves:
            self._append(leaf)

    def _append(self, leaf: Leaf) -> None:
        index = free_entries(leaf)
        count = count_free(index)
        self.entries[leaf.id] = np.where(index < 0, -1, index + self.size)
        self.spans[leaf.id] = slice(self.size, self.size + count)
        if count == leaf.size:
            self._sources[leaf.id] = slice(None)
        else:
            first_occurrences = np.unique(index, return_index=True)[1]
            self._sources[leaf.id] = first_occurrences[-count:]  # Without that of -1, which sorts first.
        self.size += count

    def symmetric(self) -> list[Indices]:
        """Return the entries of each matrix that is symmetric, or is used as if it were."""
        matrices = [leaf for leaf in self.leaves if leaf.ndim == 2 and leaf.size > 1]
        symmetric = [leaf for leaf in matrices if leaf.is_symmetric() or leaf.id in self.definite]
        return [self.entries[leaf.id].reshape(leaf.shape) for leaf in symmetric]

    def common(self, other: "Vector") -> tuple[Indices, Indices]:
        """Return where the leaves that both vectors have stand in this one, and where they stand in the other."""
        shared_ids = [leaf_id for leaf_id in self.spans if leaf_id in other.spans]
        return self._positions(shared_ids), other._positions(shared_ids)

    def _positions(self, leaf_ids: Sequence[int]) -> Indices:
        spans = [self.spans[leaf_id] for leaf_id in leaf_ids]
        return join([np.arange(span.start, span.stop) for span in spans])

    def write(self, vector: Array, leaf: Leaf, value: Array) -> None:
        """Put a leaf's value into a vector."""
        vector[self.spans[leaf.id]] = value.ravel(order="F")[self._sources[leaf.id]]

    def write_many(self, vectors: Array, leaf: Leaf, flattened: Array) -> None:
        """Put one value of a leaf into each row of `vectors`. Each value is a row, in column-major order."""
        vectors[:, self.spans[leaf.id]] = flattened[:, self._sources[leaf.id]]

    def read(self, vector: Array, leaf: Leaf) -> Array:
        """Return a leaf's value from a vector."""
        index = self.entries[leaf.id]
        return np.where(index < 0, 0.0, vector[index]).reshape(leaf.shape, order="F")

    def assign(self, vector: Array) -> None:
        """Set every leaf's ``value`` from a vector."""
        for leaf in self.leaves:
            value = self.read(vector, leaf)
            leaf.save_value(sp.diags_array(np.diag(value)) if leaf.attributes["diag"] else value)

    @contextmanager
    def assigned(self, vector: Array) -> Iterator[None]:
        """Give the leaves these values inside a ``with`` block, and their former ones after it."""
        former_values = [leaf._value for leaf in self.leaves]
        try:
            self.assign(vector)
            yield
        finally:
            for leaf, value in zip(self.leaves, former_values):
                leaf._value = value


class Leaves:
    """The variables `x` and the parameters `theta` of a problem, checked for what is not supported.

    `integer` masks the entries of x that must be integers, which are an error without `integers`. `built_in` holds
    the ids of the parameters whose value is built into the compiled form, so that a new value compiles again.
    """

    def __init__(self, objective: cp.Expression, constraints: Sequence[cp.Constraint], integers: bool = False) -> None:
        inventory = Inventory([objective, *constraints], allow_integers=integers)
        if not inventory.variables:
            raise ModelError("The problem has no variables.")
        self.x = Vector(list(inventory.variables.values()))
        self.theta = Vector(list(inventory.parameters.values()))
        self.built_in = inventory.built_in
        self.x.definite.update(_definite_variable_ids(constraints))

        self.integer = np.zeros(self.x.size, bool)
        for variable in self.x.leaves:
            is_discrete = _declared(variable, "integer") | _declared(variable, "boolean")
            index = self.x.entries[variable.id][is_discrete]
            self.integer[index[index >= 0]] = True

    def index(self) -> dict[int, Indices]:
        """Return where each leaf's entries stand in ``[theta, x]``, by its id."""
        shift = self.theta.size
        shifted = {leaf_id: np.where(index < 0, -1, index + shift) for leaf_id, index in self.x.entries.items()}
        return self.theta.entries | shifted

    def parameter_values(self, supplied: Sequence[int] = ()) -> Array:
        """Return theta from the parameters' values. Those whose id is in `supplied` need none."""
        theta = np.zeros(self.theta.size)
        for parameter in self.theta.leaves:
            if parameter.id in supplied:
                continue
            value = value_of(parameter)
            if value is None:
                raise ModelError(f"Parameter {parameter.name()} has no value.")
            if not np.isfinite(value).all():
                raise ModelError(f"Parameter {parameter.name()} has a NaN or infinite value.")
            self.theta.write(theta, parameter, value)
        return theta

    def start_values(self) -> Array:
        """Return x from the variables' values, with NaN where a variable has none."""
        x = np.full(self.x.size, np.nan)
        for variable in self.x.leaves:
            value = value_of(variable)
            if value is None:
                continue
            if not np.isfinite(value).all():
                raise ModelError(f"Variable {variable.name()} has a NaN or infinite starting value.")
            self.x.write(x, variable, value)
        return x

    def attribute_constraints(self) -> list[cp.Constraint]:
        """Return the signs, bounds and definiteness of the variables as constraints."""
        constraints: list[cp.Constraint] = []
        for variable in self.x.leaves:
            variable._bound_domain(variable, constraints)  # Appends the signs and bounds.
            binary = np.flatnonzero(_declared(variable, "boolean"))
            if len(binary):
                entries = cp.vec(variable, order="F")[binary]
                constraints += [entries >= 0, entries <= 1]
            if variable.attributes["PSD"]:
                constraints.append(variable >> 0)
            if variable.attributes["NSD"]:
                constraints.append(variable << 0)
        return constraints


def _declared(variable: cp.Variable, attribute: str) -> Array:
    """Mask the entries that have the attribute ``"integer"`` or ``"boolean"``."""
    declared = variable.attributes[attribute]  # True, False, or the indices of some entries.
    mask = np.full(variable.shape or (1,), declared is True)
    if declared and declared is not True:
        mask[tuple(np.asarray(index) for index in declared)] = True
    return mask.ravel(order="F")


def _definite_variable_ids(constraints: Sequence[cp.Constraint]) -> Iterator[int]:
    """Yield the id of each variable that is alone in a convex matrix inequality of its shape."""
    for constraint in constraints:
        if not isinstance(constraint, cp.PSD):
            continue
        variables = constraint.variables()
        if len(variables) == 1 and variables[0].shape == constraint.shape and constraint.is_dcp():
            yield variables[0].id
