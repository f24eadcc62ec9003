"""Rewrites expressions that break the DCP rules into equal ones, of which more stays exact."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.quad_form import QuadForm

from scpdecomp.marks.atoms import Mark
from scpdecomp.subproblem.constraints import AFFINE_SIDE
from scpdecomp.subproblem.copying import copy_with
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.inventory import walk
from scpdecomp.subproblem.powers import is_partial_power


def is_affine_without_marks(expr: cp.Expression) -> bool:
    """Whether the expression is truly affine. CVXPY's word for it does not hold across a mark."""
    if not expr.is_affine():
        return False
    return not any(isinstance(node, Mark) and not node.is_constant() for node in walk([expr]))


def rewrite(expr: cp.Expression, side: int) -> cp.Expression | None:
    """Return an equal expression of which more stays exact on this side, or None if there is none."""
    if is_partial_power(expr):
        return _rewrite_power(expr, side)
    if isinstance(expr, QuadForm) and not (expr.is_atom_convex() or expr.is_atom_concave()):
        x = cp.vec(expr.args[0], order="F")
        return cp.reshape(x @ (expr.args[1] @ x), expr.shape, order="F")
    if isinstance(expr, DivExpression):
        return _rewrite_quotient(expr, side)
    if isinstance(expr, MulExpression):
        return _rewrite_product(expr, side)
    return None


def _rewrite_power(power: cp.Expression, side: int) -> cp.Expression | None:
    """State a polynomial power on nonnegative bases. An odd one is a difference of convex functions."""
    base = power.args[0]
    p = int(power.p.value)
    if p % 2 == 0:
        return cp.abs(base) ** p
    if side == AFFINE_SIDE:
        return None
    return cp.pos(base) ** p - cp.neg(base) ** p


def _rewrite_quotient(quotient: DivExpression, side: int) -> cp.Expression | None:
    """Turn division by a constant of mixed sign into a product, which can then be split."""
    numerator, divisor = quotient.args
    if _needs_split(divisor, numerator, side):
        return cp.multiply(numerator, 1 / divisor)
    return None


def _rewrite_product(product: MulExpression, side: int) -> cp.Expression | None:
    """Recognise a square, or split a constant factor of mixed sign into its positive and negative parts."""
    left, right = product.args
    if left is right and isinstance(product, multiply):
        return cp.square(left)
    if left is right and left.ndim == 1:
        return cp.sum_squares(left)
    if _needs_split(left, right, side):
        positive, negative = _signed_parts(left)
        return copy_with(product, [positive, right]) - copy_with(product, [negative, right])
    if _needs_split(right, left, side):
        positive, negative = _signed_parts(right)
        return copy_with(product, [left, positive]) - copy_with(product, [left, negative])
    return None


def _needs_split(factor: cp.Expression, other: cp.Expression, side: int) -> bool:
    """Whether `factor` is a constant whose mixed sign hides the curvature of `other` from the DCP rules."""
    if side == AFFINE_SIDE or not factor.is_constant():
        return False
    has_known_sign = factor.is_nonneg() or factor.is_nonpos()
    return not has_known_sign and not is_affine_without_marks(other)


def _signed_parts(factor: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
    """Return two nonnegative constants whose difference is the factor."""
    if factor.parameters():
        return cp.pos(factor), cp.neg(factor)
    value = evaluate(factor)
    if sp.issparse(value):
        return cp.Constant(sp.csr_array(value).maximum(0)), cp.Constant(sp.csr_array(-value).maximum(0))
    return cp.Constant(np.maximum(value, 0)), cp.Constant(np.maximum(-value, 0))
