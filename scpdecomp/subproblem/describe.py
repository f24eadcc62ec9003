"""Short names for expressions and constraints, for tables and error messages."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import BinaryOperator
from cvxpy.atoms.affine.transpose import transpose
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.subproblem.copying import copy_with
from scpdecomp.subproblem.powers import UnknownSign

_DEPTH = 6
_WIDTH = 120


def describe(item: Any) -> str:
    """Return one line for an expression or constraint, with large constants and deep branches abridged."""
    if getattr(item, "label", None):
        return str(item.label)
    try:
        text = _abridge(item, _DEPTH).name()
    except Exception:  # Some atoms insist on constant arguments; a name must never hide the real error.
        text = f"{type(item).__name__}(...)"
    text = " ".join(text.replace("Approx(", "(").split())
    return text if len(text) <= _WIDTH else text[: _WIDTH - 3] + "..."


def _abridge(item: Any, depth: int) -> Any:
    if isinstance(item, cp.Constant) and item.size > 1:
        return cp.Parameter(item.shape, name=f"[{'x'.join(map(str, item.shape))}]")
    if isinstance(item, UnknownSign):
        return _abridge(item.args[0], depth)
    if not item.args:
        return item
    if depth == 0:
        return cp.Variable(item.shape, name="...")
    args = [_abridge(arg, depth - 1) for arg in item.args]
    if isinstance(item, Power | transpose):
        inner = f"({args[0].name()})" if isinstance(args[0], AddExpression | BinaryOperator) else args[0].name()
        power = isinstance(item, Power) and (item.p.name() if item.p.parameters() else f"{item.p.value:g}")
        return cp.Variable(item.shape, name=f"{inner}**{power}" if power else f"{inner}.T")
    return copy_with(item, args)
