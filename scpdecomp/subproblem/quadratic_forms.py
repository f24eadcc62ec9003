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
from scpdecomp.subproblem.copying import copy_with, with_args
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.inventory import walk

# CVXPY copes with rows whose scale is within this factor of one.
_TOLERATED_SCALE = 2.0**7
# Sweeps of Ruiz's equilibration. The scales are rounded to powers of two, so a few are enough.
_EQUILIBRATION_SWEEPS = 10


def balanced(roots: list[cp.Expression]) -> list[cp.Expression]:
    """Return equal expressions, which are the same objects unless one of their matrices had to be restated."""
    if all(_restated(node) is None for node in walk(roots)):
        return roots
    done: dict[int, cp.Expression] = {}

    def visit(expr: cp.Expression) -> cp.Expression:
        if id(expr) not in done:
            rebuilt = with_args(expr, [visit(arg) for arg in expr.args])
            restated = _restated(rebuilt)
            done[id(expr)] = rebuilt if restated is None else restated
        return done[id(expr)]

    return [visit(root) for root in roots]


def _restated(expr: cp.Expression) -> cp.Expression | None:
    """Return an equal atom with a well-scaled matrix, or None if this one needs no change."""
    if isinstance(expr, QuadForm):
        return _restated_quadratic_form(expr)
    if isinstance(expr, cp.multiply) and expr.ndim == 2 and expr.shape[0] == expr.shape[1] > 1:
        return _restated_elementwise_product(expr)
    return None


def _restated_quadratic_form(form: QuadForm) -> cp.Expression | None:
    """Move the scales of a quadratic form's matrix into its vector."""
    x, P = form.args
    equilibrated = _equilibrated(P)
    if equilibrated is None:
        return None
    scales, matrix = equilibrated
    if isinstance(P, Wrap):
        matrix = type(P)(matrix)
    return QuadForm(cp.multiply(scales.reshape(x.shape), x), matrix)


def _restated_elementwise_product(product: cp.multiply) -> cp.Expression | None:
    """Have the definiteness of a product's constant symmetric factor tested on its scaled form."""
    for k, factor in enumerate(product.args):
        if type(factor) is not cp.Constant or factor.shape != product.shape or not factor.is_symmetric():
            continue
        equilibrated = _equilibrated(factor)
        if equilibrated is not None:
            _, matrix = equilibrated
            args = list(product.args)
            args[k] = _Factor(factor, matrix)
            return copy_with(product, args)
    return None


class _Factor(cp.Constant):
    """A symmetric factor of an elementwise product, which is as definite as its scaled form."""

    def __init__(self, constant: cp.Constant, scaled: cp.Constant) -> None:
        super().__init__(constant.value)
        self._scaled = scaled

    def is_psd(self) -> bool:
        return self._scaled.is_psd()

    def is_nsd(self) -> bool:
        return self._scaled.is_nsd()


def _equilibrated(matrix: cp.Expression) -> tuple[Array, cp.Constant] | None:
    """Return scales d and ``matrix / outer(d, d)``, or None if the matrix is not a fixed one or is well scaled."""
    if matrix.parameters() or not matrix.is_constant():
        return None
    value = evaluate(matrix)
    scales = _symmetric_scales(sp.csr_array(value))
    if ((scales >= 1 / _TOLERATED_SCALE) & (scales <= _TOLERATED_SCALE)).all():
        return None
    inverse = sp.diags_array(1 / scales)
    return scales, cp.Constant(inverse @ value @ inverse)


def _symmetric_scales(matrix: sp.csr_array) -> Array:
    """Return powers of two d, such that each row of ``matrix / outer(d, d)`` has entries up to about one."""
    sizes = sp.coo_array(abs(matrix))
    diagonal = sizes.diagonal()
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    for _ in range(_EQUILIBRATION_SWEEPS):
        scaled = sizes.data / (scales[sizes.row] * scales[sizes.col])
        row_maxima = np.zeros(len(scales))
        np.maximum.at(row_maxima, sizes.row, scaled)
        scales *= np.sqrt(np.where(row_maxima > 0, row_maxima, 1.0))
    return 2.0 ** np.round(np.log2(scales))
