"""Finds the variables and parameters of a problem, and rejects whatever the library does not support."""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.errors import ModelError
from scpdecomp.marks.total import Total
from scpdecomp.subproblem.copying import Node, setting_of
from scpdecomp.subproblem.describe import describe

# These atoms hold a problem or constraints beside their arguments, where no walk can see them.
_UNSUPPORTED_ATOMS = ("perspective", "PartialProblem", "indicator", "SuppFuncAtom")


def walk(roots: Sequence[Node], seen: set[int] | None = None) -> Iterator[Node]:
    """Yield each node under the roots once, however often it is shared. `seen` holds the ids of nodes to skip."""
    if seen is None:
        seen = set()
    pending = list(roots)[::-1]
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending.extend(node.args[::-1])


class Inventory:
    """The `variables` and `parameters` under some roots, by id and in the order of their first appearance.

    `built_in` holds the ids of the parameters in settings, such as exponents.
    """

    def __init__(self, roots: Sequence[Node], allow_integers: bool) -> None:
        self._allow_integers = allow_integers
        self.variables: dict[int, cp.Variable] = {}
        self.parameters: dict[int, cp.Parameter] = {}
        self.built_in: set[int] = set()
        seen: set[int] = set()
        for root in roots:
            for node in walk([root], seen):
                self._add(node, root)

    def _add(self, node: Node, root: Node) -> None:
        """Check one node and note its leaves. Errors name the `root`, which the user wrote."""
        if isinstance(node, cp.Variable | cp.Parameter):
            self._add_leaf(node, root)
        elif isinstance(node, cp.Constant):
            _check_data(node, root)
        elif type(node).__name__ in _UNSUPPORTED_ATOMS:
            raise ModelError(f"{type(node).__name__}, used in {describe(root)}, is not supported.")
        else:
            self._add_setting(node, root)

    def _add_leaf(self, leaf: cp.Variable | cp.Parameter, root: Node) -> None:
        if isinstance(leaf, Total):
            raise ModelError(f"{leaf.name()} belongs in the coupling constraints of a Separable, and nowhere else.")
        if leaf.is_complex():
            kind = type(leaf).__name__
            raise ModelError(f"{kind} {leaf.name()} is complex. State its real and imaginary parts separately.")
        if isinstance(leaf, cp.Variable):
            is_discrete = leaf.attributes["integer"] or leaf.attributes["boolean"]
            if is_discrete and not self._allow_integers:
                raise ModelError(
                    f"Variable {leaf.name()} is integer or boolean, which only Separable and TwoStage support."
                )
            self.variables[leaf.id] = leaf

        # A variable has parameters if its bounds do.
        self.parameters |= {parameter.id: parameter for parameter in leaf.parameters()}
        bounds = [bound for bound in leaf.bounds or () if isinstance(bound, cp.Expression)]
        for node in walk(bounds):
            self._add_setting(node, root)

    def _add_setting(self, node: Node, root: Node) -> None:
        setting = setting_of(node)
        if setting is None:
            return
        if not setting.is_constant():
            raise ModelError(f"The exponent {describe(setting)} of a {type(node).__name__} must not have variables.")
        for parameter in setting.parameters():
            self._add(parameter, root)
            self.built_in.add(parameter.id)


def _check_data(constant: cp.Constant, root: Node) -> None:
    data = sp.coo_array(constant.value).data if sp.issparse(constant.value) else constant.value
    if np.iscomplexobj(data):
        raise ModelError(f"{describe(root)} has complex data. State real and imaginary parts separately.")
    if not np.isfinite(data).all():
        raise ModelError(
            f"{describe(root)} has NaN or infinite data. "
            "For bounds that are partly infinite, use cp.Variable(bounds=[lower, upper])."
        )
