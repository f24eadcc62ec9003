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

# A singular value below this share of the largest is rounding, and gives no term.
_RANK_TOLERANCE = 1e-14


class Term(NamedTuple):
    """The matrix ``left @ Z @ right``, where Z is the value of the site or, if `transposed`, its transpose."""

    site: Site
    left: Array
    right: Array
    transposed: bool

    def transpose(self) -> "Term":
        return Term(self.site, left=self.right.T, right=self.left.T, transposed=not self.transposed)

    def between(self, L: Array, R: Array) -> "Term":
        """Return the term multiplied by L on the left and by R on the right."""
        return self._replace(left=L @ self.left, right=self.right @ R)


def as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return a shape with two axes. Scalars and vectors count as columns, and further axes as further columns."""
    if not shape:
        return 1, 1
    return shape[0], int(np.prod(shape[1:]))


def matrix_terms(model: Model) -> list[tuple[int, list[Term]]]:
    """Return the first row and the terms of each matrix inequality, for the bound parameters.

    They give the scaled matrix from marks that are in the user's units.
    """
    if "terms" not in model.bound_cache:
        inequalities = []
        with model.leaves.theta.assigned(model.theta):
            finder = _TermFinder(model)
            for first_row, expr in model.matrices:
                terms = [_scaled(model, first_row, term) for term in finder.terms(expr)]
                inequalities.append((first_row, terms))
        model.bound_cache["terms"] = inequalities
    return model.bound_cache["terms"]


def _scaled(model: Model, first_row: int, term: Term) -> Term:
    """Apply to a term the congruence that scales its matrix inequality."""
    index = np.arange(len(term.left))
    diagonal_rows = first_row + index * (index + 3) // 2
    roots = np.sqrt(model.units.rows[diagonal_rows])
    return term._replace(left=term.left / roots[:, None], right=term.right / roots)


class _TermFinder:
    """Finds the terms of expressions that are affine in the marks. The parameters must hold their values meanwhile."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._sites = {site.placeholder.id: site for site in model.sites if site.in_matrix}
        self._found: dict[int, list[Term]] = {}

    def terms(self, expr: cp.Expression) -> list[Term]:
        if id(expr) not in self._found:
            self._found[id(expr)] = self._find(expr)
        return self._found[id(expr)]

    def _find(self, expr: cp.Expression) -> list[Term]:
        if isinstance(expr, cp.Variable) and expr.id in self._sites:
            rows, cols = as_matrix(expr.shape)
            return [Term(self._sites[expr.id], left=np.eye(rows), right=np.eye(cols), transposed=False)]
        terms = []
        for k, arg in enumerate(expr.args):
            if self.terms(arg):
                terms += self._through_argument(expr, k)
        return terms

    def _through_argument(self, expr: cp.Expression, k: int) -> list[Term]:
        """Return the terms that an atom makes of those of its argument k."""
        arg = expr.args[k]
        terms = self.terms(arg)
        if isinstance(expr, AddExpression) and arg.shape == expr.shape:
            return terms
        if isinstance(expr, transpose) and arg.ndim == 2 and expr.axes in (None, (1, 0), [1, 0]):
            return [term.transpose() for term in terms]

        is_matrix_product = type(expr) is MulExpression and all(factor.ndim == 2 for factor in expr.args)
        if not is_matrix_product:
            pairs = self._kronecker_factors(expr, k)
        elif k == 0:
            pairs = [(np.eye(arg.shape[0]), dense(expr.args[1].value))]
        else:
            pairs = [(dense(expr.args[0].value), np.eye(arg.shape[1]))]
        return [term.between(L, R) for L, R in pairs for term in terms]

    def _kronecker_factors(self, expr: cp.Expression, k: int) -> list[tuple[Array, Array]]:
        """Write any linear atom as the shortest sum of ``L (argument k) R``, and return the pairs L and R.

        The derivative of the result's entry (a, b) by the argument's entry (i, j) is the sum of ``L[a, i] R[j, b]``.
        With (a, i) as the row and (j, b) as the column, a singular value decomposition of it gives the pairs.
        """
        tape = self._tape_of_argument(expr, k)
        derivatives = tape.differentiate(tape.run(self._model.theta, np.zeros(tape.n))).values
        m, n = as_matrix(expr.shape)
        p, q = as_matrix(expr.args[k].shape)
        b, a = np.divmod(tape.jacobian_pattern.rows, m)
        j, i = np.divmod(tape.jacobian_pattern.cols, p)

        # Only the entries of L and R that can be nonzero take part.
        L_entries, rows = np.unique(a * p + i, return_inverse=True)
        R_entries, cols = np.unique(j * n + b, return_inverse=True)
        rearranged = np.zeros((len(L_entries), len(R_entries)))
        rearranged[rows, cols] = derivatives
        U, singular_values, Vt = np.linalg.svd(rearranged, full_matrices=False)

        pairs = []
        for t in np.flatnonzero(singular_values > _RANK_TOLERANCE * singular_values.max(initial=0)):
            L = np.zeros(m * p)
            L[L_entries] = U[:, t] * singular_values[t]
            R = np.zeros(q * n)
            R[R_entries] = Vt[t]
            pairs.append((L.reshape(m, p), R.reshape(q, n)))
        return pairs

    def _tape_of_argument(self, expr: cp.Expression, k: int) -> Tape:
        """Return an atom as a function of its argument k, with its other variable arguments at zero."""
        model = self._model
        key = ("sandwich", id(expr), k)
        if key not in model.cache:
            probe = cp.Variable(expr.args[k].shape)
            arguments = [arg if arg.is_constant() else cp.Constant(np.zeros(arg.shape)) for arg in expr.args]
            arguments[k] = probe
            fixed = model.leaves.theta.size
            leaves = model.leaves.theta.entries | {probe.id: fixed + positions((probe.size,))}
            model.cache[key] = Tape([copy_with(expr, arguments)], leaves, fixed, probe.size)
        return model.cache[key]
