"""The value of an expression by CVXPY's own functions, with no part of the tape."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.arrays import dense
from scpdecomp.subproblem.symmetry import symmetric_arguments


def evaluate(expr: cp.Expression) -> Any:
    """Return the value of an expression at the values of its leaves.

    It differs from ``expr.value`` in that every node's value has the shape that the node declares, and that
    functions of symmetric matrices take the symmetric part.
    """
    return _evaluate(expr, {})


def _evaluate(expr: cp.Expression, done: dict[int, Any]) -> Any:
    if not expr.args:
        return expr.value
    if expr.size == 0:
        return np.zeros(expr.shape)
    if isinstance(expr, Power) and expr.p.value == 0:
        return np.ones(expr.shape)  # Its base counts as constant, and need not have a value.
    if id(expr) not in done:
        values = [_evaluate(arg, done) for arg in expr.args]
        for k in symmetric_arguments(expr):
            matrix = dense(values[k])
            values[k] = (matrix + matrix.mT) / 2
        value = expr.numeric(values)
        if not sp.issparse(value) and np.size(value) < expr.size:
            value = np.broadcast_to(value, expr.shape)
        done[id(expr)] = value if sp.issparse(value) else np.reshape(value, expr.shape)
    return done[id(expr)]
