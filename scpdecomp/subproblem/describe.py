"""Short names for expressions and constraints, for tables and error messages."""

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.subproblem.copying import Node, copy_with
from scpdecomp.subproblem.powers import UnknownSign

# Branches below this depth are shown as an ellipsis, so that naming a huge expression stays cheap.
_MAX_DEPTH = 6
# The most characters in a name, so that it fits on one line.
_MAX_WIDTH = 120
_ELLIPSIS = "..."


def describe(item: Node) -> str:
    """Return one line for an expression or constraint, with large constants and deep branches abridged."""
    if getattr(item, "label", None):
        return str(item.label)
    try:
        text = _abridge(item, _MAX_DEPTH).name()
    except Exception:  # Some atoms insist on constant arguments; a name must never hide the real error.
        text = f"{type(item).__name__}(...)"
    text = " ".join(text.replace("Approx(", "(").split())
    if len(text) <= _MAX_WIDTH:
        return text
    return text[: _MAX_WIDTH - len(_ELLIPSIS)] + _ELLIPSIS


def _abridge(item: Node, depth: int) -> Node:
    """Return a look-alike of the item whose CVXPY name is short. Named leaves stand in for the parts left out."""
    if isinstance(item, cp.Constant) and item.size > 1:
        dimensions = "x".join(map(str, item.shape))
        return cp.Parameter(item.shape, name=f"[{dimensions}]")
    if isinstance(item, UnknownSign):
        return _abridge(item.args[0], depth)
    if not item.args:
        return item
    if depth == 0:
        return cp.Variable(item.shape, name=_ELLIPSIS)

    args = [_abridge(arg, depth - 1) for arg in item.args]
    if isinstance(item, Power):
        exponent = item.p.name() if item.p.parameters() else f"{item.p.value:g}"
        return cp.Variable(item.shape, name=f"{_operand_name(args[0])}**{exponent}")
    if isinstance(item, transpose):
        return cp.Variable(item.shape, name=f"{_operand_name(args[0])}.T")
    return copy_with(item, args)


def _operand_name(expr: cp.Expression) -> str:
    """Return the expression's name, in brackets if a postfix operator would bind more tightly than it does."""
    if isinstance(expr, AddExpression | BinaryOperator):
        return f"({expr.name()})"
    return expr.name()
