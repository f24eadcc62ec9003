"""The user's variables and parameters as two flat vectors, and the checks on their data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, dense, join, positions
from scpdecomp.errors import ModelError
from scpdecomp.marks.total import Total
from scpdecomp.subproblem.copying import setting_of
from scpdecomp.subproblem.describe import describe


def walk(roots: Sequence[Any], seen: set[int] | None = None) -> Iterator[Any]:
    """Yield each node under the roots once, however often it is shared."""
    seen = set() if seen is None else seen
    pending = list(roots)[::-1]
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending.extend(node.args[::-1])


def free_entries(leaf: Any) -> Indices:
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
    index = index.ravel(order="F")
    index[index >= 0] = np.unique(index[index >= 0], return_inverse=True)[1]
    return index


def _declared(variable: cp.Variable, kind: str) -> Array:
    """Mask the entries that are ``"integer"`` or ``"boolean"``."""
    stated = variable.attributes[kind]
    mask = np.full(variable.shape or (1,), stated is True)
    if stated and stated is not True:
        mask[tuple(np.asarray(index) for index in stated)] = True
    return mask.ravel(order="F")


def value_of(leaf: Any) -> Array | None:
    value = leaf.value if leaf.sparse_idx is None or leaf._value is None else leaf.value_sparse
    return None if value is None else dense(value)


class Vector:
    """Leaves of one kind, packed one after another."""

    def __init__(self, leaves: Sequence[Any]) -> None:
        self.leaves = list(leaves)
        self.entries: dict[int, Indices] = {}
        self.spans: dict[int, slice] = {}
        self._sources: dict[int, Indices | slice] = {}
        self.size = 0
        # The ids of square matrices that are not declared symmetric, but have a matrix inequality of their own.
        self.definite: set[int] = set()
        for leaf in leaves:
            index = free_entries(leaf)
            count = int(index.max(initial=-1)) + 1
            self.entries[leaf.id] = np.where(index < 0, -1, index + self.size)
            self.spans[leaf.id] = slice(self.size, self.size + count)
            sources = slice(None) if count == leaf.size else np.unique(index, return_index=True)[1][-count:]
            self._sources[leaf.id] = sources
            self.size += count

    def symmetric(self) -> list[Indices]:
        """Return the entries of each matrix that is symmetric, or is used as if it were."""
        matrices = [leaf for leaf in self.leaves if leaf.ndim == 2 and leaf.size > 1]
        square = [leaf for leaf in matrices if leaf.is_symmetric() or leaf.id in self.definite]
        return [self.entries[leaf.id].reshape(leaf.shape) for leaf in square]

    def common(self, other: "Vector") -> tuple[Indices, Indices]:
        """Return where the leaves that both have stand here, and where they stand there."""
        ids = [id_ for id_ in self.spans if id_ in other.spans]
        here, there = (join([np.arange(own.size)[own.spans[id_]] for id_ in ids]) for own in (self, other))
        return here, there

    def write(self, vector: Array, leaf: Any, value: Array) -> None:
        vector[self.spans[leaf.id]] = value.ravel(order="F")[self._sources[leaf.id]]

    def write_many(self, vectors: Array, leaf: Any, flattened: Array) -> None:
        vectors[:, self.spans[leaf.id]] = flattened[:, self._sources[leaf.id]]

    def read(self, vector: Array, leaf: Any) -> Array:
        index = self.entries[leaf.id]
        return np.where(index < 0, 0.0, vector[index]).reshape(leaf.shape, order="F")

    def assign(self, vector: Array) -> None:
        """Set every leaf's ``value``."""
        for leaf in self.leaves:
            value = self.read(vector, leaf)
            leaf.save_value(sp.diags_array(np.diag(value)) if leaf.attributes["diag"] else value)

    @contextmanager
    def assigned(self, vector: Array) -> Iterator[None]:
        """Give the leaves these values for a while."""
        before = [leaf._value for leaf in self.leaves]
        try:
            self.assign(vector)
            yield
        finally:
            for leaf, value in zip(self.leaves, before):
                leaf._value = value


class Leaves:
    """The variables `x` and the parameters `theta` of a problem, checked for what is not supported.

    `integer` masks the entries of x that must be whole numbers.
    """

    def __init__(self, objective: cp.Expression, constraints: Sequence[cp.Constraint], integers: bool = False) -> None:
        self._integers = integers
        self._variables: dict[int, cp.Variable] = {}
        self._parameters: dict[int, cp.Parameter] = {}
        # Parameters whose value is built into the compiled form, so that a new value compiles again.
        self.built_in: set[int] = set()
        seen: set[int] = set()
        for root in (objective, *constraints):
            for node in walk([root], seen):
                self._collect(node, root)
        if not self._variables:
            raise ModelError("The problem has no variables.")
        self.x, self.theta = Vector(list(self._variables.values())), Vector(list(self._parameters.values()))
        for inequality in (constraint for constraint in constraints if isinstance(constraint, cp.PSD)):
            variables = inequality.variables()
            if len(variables) == 1 and variables[0].shape == inequality.shape and inequality.is_dcp():
                self.x.definite.add(variables[0].id)
        self.integer = np.zeros(self.x.size, bool)
        for variable in self.x.leaves:
            index = self.x.entries[variable.id][_declared(variable, "integer") | _declared(variable, "boolean")]
            self.integer[index[index >= 0]] = True

    def _collect(self, node: Any, root: Any) -> None:
        if isinstance(node, cp.Variable | cp.Parameter):
            kind = type(node).__name__
            if isinstance(node, Total):
                raise ModelError(f"{node.name()} belongs in the coupling constraints of a Separable, and nowhere else.")
            if node.is_complex():
                raise ModelError(f"{kind} {node.name()} is complex. State its real and imaginary parts separately.")
            if isinstance(node, cp.Variable):
                if (node.attributes["integer"] or node.attributes["boolean"]) and not self._integers:
                    raise ModelError(
                        f"Variable {node.name()} is integer or boolean, which only Separable and TwoStage support."
                    )
                self._variables[node.id] = node
            self._parameters |= {parameter.id: parameter for parameter in node.parameters()}
            for part in walk([bound for bound in node.bounds or () if isinstance(bound, cp.Expression)]):
                self._collect_setting(part, root)
        elif isinstance(node, cp.Constant):
            data = sp.coo_array(node.value).data if sp.issparse(node.value) else node.value
            if np.iscomplexobj(data):
                raise ModelError(f"{describe(root)} has complex data. State real and imaginary parts separately.")
            if not np.isfinite(data).all():
                raise ModelError(
                    f"{describe(root)} has NaN or infinite data. "
                    "For bounds that are partly infinite, use cp.Variable(bounds=[lower, upper])."
                )
        elif type(node).__name__ in ("perspective", "PartialProblem", "indicator", "SuppFuncAtom"):
            raise ModelError(f"{type(node).__name__}, used in {describe(root)}, is not supported.")
        else:
            self._collect_setting(node, root)

    def _collect_setting(self, node: Any, root: Any) -> None:
        setting = setting_of(node)
        if setting is None:
            return
        if not setting.is_constant():
            raise ModelError(f"The exponent {describe(setting)} of a {type(node).__name__} must not have variables.")
        for parameter in setting.parameters():
            self._collect(parameter, root)
            self.built_in.add(parameter.id)

    def index(self) -> dict[int, Indices]:
        """Return where each leaf's entries stand in ``[theta, x]``."""
        shift = self.theta.size
        return self.theta.entries | {id_: np.where(i < 0, -1, i + shift) for id_, i in self.x.entries.items()}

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
            if value is not None:
                if not np.isfinite(value).all():
                    raise ModelError(f"Variable {variable.name()} has a NaN or infinite starting value.")
                self.x.write(x, variable, value)
        return x

    def attribute_constraints(self) -> list[cp.Constraint]:
        """Return the signs, bounds and definiteness of the variables as constraints."""
        constraints: list[cp.Constraint] = []
        for variable in self.x.leaves:
            variable._bound_domain(variable, constraints)
            if len(binary := np.flatnonzero(_declared(variable, "boolean"))):
                entries = cp.vec(variable, order="F")[binary]
                constraints += [entries >= 0, entries <= 1]
            if variable.attributes["PSD"]:
                constraints.append(variable >> 0)
            if variable.attributes["NSD"]:
                constraints.append(variable << 0)
        return constraints
