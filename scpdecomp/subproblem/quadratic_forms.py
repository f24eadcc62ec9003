"""Restates quadratic forms so that their matrices have entries of about one.

CVXPY tests definiteness with an absolute tolerance, and drops small eigenvalues when it factorises. In small units it
would take any matrix for semidefinite, and in mixed units it would lose rows.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.quad_form import QuadForm

from scpdecomp.arrays import Array
from scpdecomp.subproblem.copying import copy_with
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.leaves import walk

# CVXPY copes with rows within this factor of one.
_TOLERATED = 2.0**7
_EQUILIBRATIONS = 10


def roots_of(matrix: sp.csr_array) -> Array:
    """Return powers of two d, such that each row of ``matrix / outer(d, d)`` has entries up to about one."""
    sizes = sp.coo_array(abs(matrix))
    diagonal = sizes.diagonal()
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    for _ in range(_EQUILIBRATIONS):
        most = np.zeros(len(roots))
        np.maximum.at(most, sizes.row, sizes.data / (roots[sizes.row] * roots[sizes.col]))
        roots *= np.sqrt(np.where(most > 0, most, 1.0))
    return 2.0 ** np.round(np.log2(roots))


def _unit_matrix(constant: cp.Expression) -> tuple[Array, cp.Constant] | None:
    """Return the roots and the matrix that they scale, unless that is of no use."""
    if constant.parameters() or not constant.is_constant():
        return None
    value = evaluate(constant)
    roots = roots_of(sp.csr_array(value))
    if ((roots >= 1 / _TOLERATED) & (roots <= _TOLERATED)).all():
        return None
    inverse = sp.diags_array(1 / roots)
    return roots, cp.Constant(inverse @ value @ inverse)


class _Factor(cp.Constant):
    """A symmetric factor of an elementwise product, which is as definite as its scaled form."""

    def __init__(self, constant: cp.Constant, scaled: cp.Constant) -> None:
        super().__init__(constant.value)
        self._scaled = scaled

    def is_psd(self) -> bool:
        return self._scaled.is_psd()

    def is_nsd(self) -> bool:
        return self._scaled.is_nsd()


def _restated(expr: cp.Expression) -> cp.Expression | None:
    if isinstance(expr, QuadForm) and (found := _unit_matrix(expr.args[1])):
        (x, P), (roots, matrix) = expr.args, found
        return QuadForm(cp.multiply(roots.reshape(x.shape), x), type(P)(matrix) if isinstance(P, Wrap) else matrix)
    if isinstance(expr, cp.multiply) and expr.ndim == 2 and expr.shape[0] == expr.shape[1] > 1:
        for k, arg in enumerate(expr.args):
            if (
                type(arg) is cp.Constant
                and arg.shape == expr.shape
                and arg.is_symmetric()
                and (found := _unit_matrix(arg))
            ):
                return copy_with(expr, [*expr.args[:k], _Factor(arg, found[1]), *expr.args[k + 1 :]])
    return None


def balanced(roots: list[cp.Expression]) -> list[cp.Expression]:
    """Return equal expressions, which are the same objects unless one of their matrices had to be restated."""
    if not any(_restated(node) is not None for node in walk(roots)):
        return roots
    done: dict[int, cp.Expression] = {}

    def visit(expr: cp.Expression) -> cp.Expression:
        if id(expr) not in done:
            args = [visit(arg) for arg in expr.args]
            new = expr if all(own is old for own, old in zip(args, expr.args)) else copy_with(expr, args)
            restated = _restated(new)
            done[id(expr)] = new if restated is None else restated
        return done[id(expr)]

    return [visit(root) for root in roots]
