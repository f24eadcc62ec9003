"""What a function of a symmetric matrix means for an argument that is not symmetric.

It is the function of the argument's symmetric part. The eigenvalue atoms and `matrix_frac` also constrain an
affine argument to be symmetric, as they do in CVXPY.
"""

import cvxpy as cp
from cvxpy.atoms.affine.wraps import symmetric_wrap
from cvxpy.atoms.matrix_frac import MatrixFrac

# Keyed by the name of the atom's class: the positions of the arguments that stand for symmetric matrices.
_SYMMETRIC_ARGUMENTS = {
    "lambda_max": (0,),
    "lambda_sum_largest": (0,),
    "log_det": (0,),
    "tr_inv": (0,),
    "von_neumann_entr": (0,),
    "quantum_rel_entr": (0, 1),
    "MatrixFrac": (1,),
}


def symmetric_arguments(atom: cp.Expression) -> tuple[int, ...]:
    """Return the positions of the arguments of which only the symmetric part counts."""
    return _SYMMETRIC_ARGUMENTS.get(type(atom).__name__, ())


def symmetric_part(matrix: cp.Expression) -> cp.Expression:
    """Return the symmetric part of a matrix, or of each matrix in a stack."""
    part = (matrix + cp.swapaxes(matrix, -2, -1)) / 2
    return symmetric_wrap(part) if matrix.ndim == 2 else part


def constrained_argument(atom: cp.Expression) -> cp.Expression | None:
    """Return the argument that CVXPY would constrain to be symmetric, or None."""
    if not isinstance(atom, cp.lambda_max | MatrixFrac):
        return None
    matrix = atom.args[-1]
    if matrix.shape[-1] == 1 or matrix.is_constant():
        return None
    if matrix.ndim == 2 and matrix.is_symmetric():
        return None
    return matrix


def symmetry_constraint(matrix: cp.Expression) -> cp.Constraint:
    """Return the equations that make a matrix, or each matrix in a stack, symmetric."""
    return cp.upper_tri(matrix) == cp.upper_tri(cp.swapaxes(matrix, -2, -1))
