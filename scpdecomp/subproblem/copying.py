"""Copies of CVXPY atoms and constraints that keep every setting.

A *setting* is whatever a node holds beside its arguments. CVXPY's own ``copy`` drops `keepdims` from `norm1` and
`norm_inf`, gives a constraint's copy the id of the original, and cannot replace a setting that is an expression.
"""

from collections.abc import Sequence
from typing import TypeAlias

import cvxpy as cp
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.atoms.elementwise.power import Power
from cvxpy.lin_ops.lin_utils import get_id

# An expression or a constraint. Both hold their children in `args`.
Node: TypeAlias = cp.Expression | cp.Constraint

# The attribute of each class that holds an expression, and so may hide a Parameter from a walk over the arguments.
_EXPRESSION_SETTINGS = {
    Power: "p",
    cp.huber: "M",
    cp.gmatmul: "A",
    cp.PowCone3D: "alpha",
    cp.PowConeND: "alpha",
}
_HAS_SETTING = tuple(_EXPRESSION_SETTINGS)


def setting_of(node: Node) -> cp.Expression | None:
    """Return the expression that a node holds beside its arguments, such as an exponent, or None."""
    if not issubclass(type(node), _HAS_SETTING):
        return None
    return next(getattr(node, name) for kind, name in _EXPRESSION_SETTINGS.items() if isinstance(node, kind))


def setting_parameters(node: Node) -> list[cp.Parameter]:
    """Return the Parameters in a node's setting."""
    setting = setting_of(node)
    return [] if setting is None else setting.parameters()


def copy_with(node: Node, args: Sequence[cp.Expression], setting: cp.Expression | None = None) -> Node:
    """Return a new atom or constraint like `node`, on arguments of the same shapes.

    `setting`, if given, replaces the expression that `setting_of` returns.
    """
    if setting is not None:
        return _with_setting(node, args, setting)
    if isinstance(node, cp.norm1 | cp.norm_inf):
        return type(node)(*args, axis=node.axis, keepdims=node.keepdims)
    if isinstance(node, cp.von_neumann_entr | cp.quantum_rel_entr):
        # These accept only arguments that are declared symmetric, which a stand-in for one need not be.
        args = [arg if arg.is_hermitian() else symmetric_wrap(arg) for arg in args]
    copy = node.copy(list(args))
    if isinstance(copy, cp.Constraint):
        copy.id = get_id()
    return copy


def with_args(expr: cp.Expression, args: Sequence[cp.Expression]) -> cp.Expression:
    """Return the expression itself if these are its arguments, and otherwise a copy on them."""
    return expr if has_args(expr, args) else copy_with(expr, args)


def has_args(expr: cp.Expression, args: Sequence[cp.Expression]) -> bool:
    """Whether these very objects are the expression's arguments."""
    return all(new is old for new, old in zip(args, expr.args))


def _with_setting(node: Node, args: Sequence[cp.Expression], setting: cp.Expression) -> Node:
    """Return a copy of the node with another setting, which each class takes at a different place."""
    if isinstance(node, Power):
        return type(node)(*args, setting, node.max_denom)
    if isinstance(node, cp.gmatmul):
        return cp.gmatmul(setting, *args)
    if isinstance(node, cp.PowConeND):
        return cp.PowConeND(*args, setting, axis=node.axis)
    return type(node)(*args, setting)
