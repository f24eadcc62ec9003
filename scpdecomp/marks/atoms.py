"""Marks: expressions that count as affine under the DCP rules and have the true value of what they wrap."""

import numbers
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from scpdecomp.errors import ModelError


class Mark(Atom):
    """Base of all marks. Its sign is unknown, because a model need not keep the sign of the original."""

    # What the mark is called when an expression is printed.
    label_text = ""

    def name(self) -> str:
        arguments = ", ".join(arg.name() for arg in self.args)
        return f"{self.label_text}({arguments})"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_convex(self) -> bool:
        return True

    def is_concave(self) -> bool:
        return True

    def is_atom_convex(self) -> bool:
        return True

    def is_atom_concave(self) -> bool:
        return True

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> Any:
        return values[0]

    def graph_implementation(self, arg_objs: Any, shape: Any, data: Any = None) -> Any:
        raise ModelError(
            f"A convex solver cannot handle scp.{self.label_text}(...). "
            "Use scp.Problem(objective, constraints).solve(), or problem.solve(method='scp')."
        )


class Linearize(Mark):
    """An expression that is replaced by its first-order model."""

    label_text = "linearize"

    def _grad(self, values: list[Any]) -> list[Any]:
        return [sp.eye_array(self.size, format="csc")]


class Overestimate(Linearize):
    """An expression that is replaced by its first-order model plus a multiple of the squared step."""

    label_text = "overestimate"

    def __init__(self, expr: cp.Expression, lipschitz: float) -> None:
        self.lipschitz = lipschitz
        super().__init__(expr)

    def get_data(self) -> list[Any]:
        return [self.lipschitz]


class Bilinear(Mark):
    """The product of two affine expressions."""

    label_text = "bilinear"

    def product(self) -> cp.Expression:
        """Return the unmarked product. A scalar factor scales the other."""
        left, right = self.args
        return left @ right if left.ndim and right.ndim else cp.multiply(left, right)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.product().shape

    def numeric(self, values: list[Any]) -> Any:
        left, right = values
        return left @ right if all(arg.ndim for arg in self.args) else left * right

    def _grad(self, values: list[Any]) -> list[Any]:
        product = self.product()
        return product._grad([arg.value for arg in product.args])


class Inverse(Mark):
    """The inverse of a positive definite, affine matrix."""

    label_text = "inverse"

    def numeric(self, values: list[Any]) -> Any:
        matrix = values[0].toarray() if sp.issparse(values[0]) else values[0]
        return np.linalg.inv(matrix)

    def _grad(self, values: list[Any]) -> list[Any]:
        inverted = self.numeric(values)
        return [sp.csc_array(-np.kron(inverted, inverted.T))]

    def _domain(self) -> list[cp.Constraint]:
        return [self.args[0] >> 0]


def linearize(expr: cp.Expression) -> cp.Expression:
    """Mark an expression to be replaced by its first-order model at each iterate.

    Parameters
    ----------
    expr : Expression
        Any differentiable expression, or any convex or concave one.
    """
    return Linearize(real_argument("linearize", expr))


def overestimate(expr: cp.Expression, lipschitz: float) -> cp.Expression:
    """Mark an expression to be replaced by its first-order model plus ``lipschitz / 2`` times the squared step.

    Where a smaller value is the cautious one, as in ``overestimate(f, L) >= 0``, the term is subtracted.

    Parameters
    ----------
    expr : Expression
        A differentiable expression.
    lipschitz : float
        A Lipschitz constant of the gradient of each entry of `expr`.
    """
    if not isinstance(lipschitz, numbers.Real) or not 0 <= float(lipschitz) < np.inf:
        raise ModelError(f"overestimate needs a finite, nonnegative number for lipschitz, not {lipschitz!r}.")
    return Overestimate(real_argument("overestimate", expr), float(lipschitz))


def bilinear(X: cp.Expression, Y: cp.Expression) -> cp.Expression:
    """Mark the product ``X @ Y``. In a matrix inequality it gets a psd-convex overestimate.

    Parameters
    ----------
    X, Y : Expression
        Affine factors. If one is a scalar, it scales the other.
    """
    X = _affine_argument("bilinear", X)
    Y = _affine_argument("bilinear", Y)
    try:
        return Bilinear(X, Y)
    except ValueError as error:
        raise ModelError(f"bilinear cannot multiply shapes {X.shape} and {Y.shape}.") from error


def inverse(Q: cp.Expression) -> cp.Expression:
    """Mark the inverse of a positive definite matrix.

    It is exact on the convex side of a matrix inequality and linearized elsewhere.

    Parameters
    ----------
    Q : Expression
        An affine, symmetric matrix. The mark constrains it to be positive definite.
    """
    Q = _affine_argument("inverse", Q)
    if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
        raise ModelError(f"inverse needs a square matrix, but {Q} has shape {Q.shape}.")
    return Inverse(Q)


def real_argument(mark: str, expr: Any) -> cp.Expression:
    """Return a mark's argument as a real expression, or raise a ModelError that names the mark."""
    if isinstance(expr, cp.Constraint):
        raise ModelError(f"{mark} takes an expression, not the constraint {expr}. Mark one side of it.")
    if isinstance(expr, list | tuple) and any(isinstance(item, cp.Expression) for item in expr):
        raise ModelError(f"{mark} takes one expression, not a list of them. Join them with cp.hstack.")
    expr = Atom.cast_to_const(expr)
    if expr.is_complex():
        raise ModelError(f"{mark} does not support the complex expression {expr}.")
    return expr


def _affine_argument(mark: str, expr: Any) -> cp.Expression:
    """Return a mark's argument as a real, affine expression, or raise a ModelError that names the mark."""
    expr = real_argument(mark, expr)
    if not expr.is_affine():
        raise ModelError(f"{mark} needs affine arguments, but {expr} is not. Use scp.linearize instead.")
    return expr
