"""How a mark Z enters a matrix inequality: as a sum of terms ``L Z R`` and ``L Z' R``."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.transpose import transpose

from scpdecomp.arrays import Array, dense, positions
from scpdecomp.subproblem.copying import copy_with
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.marking import Site
from scpdecomp.subproblem.model import Model


class Term(NamedTuple):
    site: Site
    left: Array
    right: Array
    transposed: bool


def as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """Scalars and vectors count as columns, and further axes as further columns."""
    return (shape[0], int(np.prod(shape[1:]))) if shape else (1, 1)


def matrix_terms(model: Model) -> list[tuple[int, list[Term]]]:
    """Return the first row and the terms of each matrix inequality, for the bound parameters.

    They give the scaled matrix from marks that are in the user's units.
    """
    if "terms" not in model.bound_cache:
        with model.leaves.theta.assigned(model.theta):
            finder = _Sandwiches(model)
            model.bound_cache["terms"] = [
                (first_row, [_scaled(model, first_row, term) for term in finder.terms(expr)])
                for first_row, expr in model.matrices
            ]
    return model.bound_cache["terms"]


def _scaled(model: Model, first_row: int, term: Term) -> Term:
    index = np.arange(len(term.left))
    roots = np.sqrt(model.units.rows[first_row + index * (index + 3) // 2])
    return term._replace(left=term.left / roots[:, None], right=term.right / roots)


class _Sandwiches:
    """Finds the terms of expressions. The parameters must hold their values meanwhile."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sites = {site.placeholder.id: site for site in model.sites if site.in_matrix}
        self._done: dict[int, list[Term]] = {}

    def terms(self, expr: cp.Expression) -> list[Term]:
        if id(expr) not in self._done:
            self._done[id(expr)] = self._find(expr)
        return self._done[id(expr)]

    def _find(self, expr: cp.Expression) -> list[Term]:
        if isinstance(expr, cp.Variable) and expr.id in self._sites:
            rows, cols = as_matrix(expr.shape)
            return [Term(self._sites[expr.id], np.eye(rows), np.eye(cols), False)]
        return [term for k, arg in enumerate(expr.args) if self.terms(arg) for term in self._through(expr, k)]

    def _through(self, expr: cp.Expression, k: int) -> list[Term]:
        arg, terms = expr.args[k], self.terms(expr.args[k])
        if isinstance(expr, AddExpression) and arg.shape == expr.shape:
            return terms
        if isinstance(expr, transpose) and arg.ndim == 2 and expr.axes in (None, (1, 0), [1, 0]):
            return [Term(site, right.T, left.T, not flipped) for site, left, right, flipped in terms]
        if type(expr) is MulExpression and all(factor.ndim == 2 for factor in expr.args):
            factor = dense(expr.args[1 - k].value)
            pairs = [(np.eye(arg.shape[0]), factor) if k == 0 else (factor, np.eye(arg.shape[1]))]
        else:
            pairs = self._kronecker_terms(expr, k)
        return [term._replace(left=L @ term.left, right=term.right @ R) for L, R in pairs for term in terms]

    def _kronecker_terms(self, expr: cp.Expression, k: int) -> list[tuple[Array, Array]]:
        """Write any linear atom as the shortest sum of ``L (argument k) R``, by a singular value decomposition."""
        model, key = self._model, ("sandwich", id(expr), k)
        if key not in model.cache:
            probe = cp.Variable(expr.args[k].shape)
            others = [arg if arg.is_constant() else cp.Constant(np.zeros(arg.shape)) for arg in expr.args]
            fixed = model.leaves.theta.size
            leaves = model.leaves.theta.entries | {probe.id: fixed + positions((probe.size,))}
            probed = copy_with(expr, [*others[:k], probe, *others[k + 1 :]])
            model.cache[key] = Tape([probed], leaves, fixed, probe.size)
        tape: Tape = model.cache[key]
        values = tape.differentiate(tape.run(model.theta, np.zeros(tape.n))).values
        (m, n), (p, q) = as_matrix(expr.shape), as_matrix(expr.args[k].shape)
        (b, a), (j, i) = np.divmod(tape.jacobian_pattern.rows, m), np.divmod(tape.jacobian_pattern.cols, p)
        (left, row), (right, col) = (np.unique(key, return_inverse=True) for key in (a * p + i, j * n + b))
        rearranged = np.zeros((len(left), len(right)))
        rearranged[row, col] = values
        U, singular, V = np.linalg.svd(rearranged, full_matrices=False)
        pairs = []
        for t in np.flatnonzero(singular > 1e-14 * singular.max(initial=0)):
            L, R = np.zeros(m * p), np.zeros(q * n)
            L[left], R[right] = U[:, t] * singular[t], V[t]
            pairs.append((L.reshape(m, p), R.reshape(q, n)))
        return pairs
