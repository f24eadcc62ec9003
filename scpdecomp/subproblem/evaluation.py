"""The value of an expression by CVXPY's own functions, with no part of the tape."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.arrays import dense
from scpdecomp.subproblem.symmetry import symmetric_arguments


def evaluate(expr: cp.Expression) -> Any:
    """Return the value of an expression at the values of its leaves: a number, an array or a sparse matrix.

    It differs from ``expr.value`` in that every node's value has the shape that the node declares, and that
    functions of symmetric matrices take the symmetric part.
    """
    return _evaluate(expr, {})


def _evaluate(expr: cp.Expression, known: dict[int, Any]) -> Any:
    """Return the value of an expression. `known` holds the values so far by id, so shared parts count once."""
    if not expr.args:
        return expr.value
    if expr.size == 0:
        return np.zeros(expr.shape)
    if isinstance(expr, Power) and expr.p.value == 0:
        return np.ones(expr.shape)  # Its base counts as constant, and need not have a value.
    if id(expr) not in known:
        arg_values = [_evaluate(arg, known) for arg in expr.args]
        known[id(expr)] = _apply(expr, arg_values)
    return known[id(expr)]


def _apply(atom: cp.Expression, arg_values: list[Any]) -> Any:
    """Return the value of one atom, in its declared shape."""
    for k in symmetric_arguments(atom):
        matrix = dense(arg_values[k])
        arg_values[k] = (matrix + matrix.mT) / 2
    value = atom.numeric(arg_values)
    if sp.issparse(value):
        return value
    if np.size(value) < atom.size:
        value = np.broadcast_to(value, atom.shape)
    return np.reshape(value, atom.shape)
