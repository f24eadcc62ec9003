"""Restates the atoms that CVXPY would compile to something other than their value, or not at all."""

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from scpdecomp.subproblem.copying import copy_with, with_args
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.symmetry import symmetric_arguments, symmetric_part


def compilable(atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """Return the atom on new arguments, in a form that CVXPY compiles to what the tape measures."""
    if isinstance(atom, cp.huber):
        return copy_with(atom, args, cp.Constant(evaluate(atom.M)))
    if isinstance(atom, Pnorm) and atom.axis is not None and args[0].ndim > 2:
        # CVXPY's second-order cones are the rows or columns of a matrix.
        columns = cp.reshape(cp.moveaxis(args[0], atom.axis, 0), (-1, atom.size), order="F")
        return cp.reshape(cp.pnorm(columns, 2, axis=0), atom.shape, order="F")
    if isinstance(atom, cp.norm1 | cp.norm_inf | Pnorm) and atom.keepdims:
        # CVXPY's reductions make copies, which lose `keepdims`.
        return cp.reshape(_without_keepdims(atom, args[0]), atom.shape, order="F")
    if isinstance(atom, cp.sum_largest) and atom.k * atom.size > args[0].size:
        # CVXPY's form is unbounded when there are fewer than k entries.
        return cp.sum(args[0], atom.axis, atom.keepdims)
    if isinstance(atom, cp.lambda_sum_largest) and atom.k > args[0].shape[-1]:
        return cp.trace(args[0])
    if isinstance(atom, cp.real):
        return args[0]
    if isinstance(atom, cp.imag):
        return 0 * args[0]
    return with_args(atom, _compilable_args(atom, args))


def _compilable_args(atom: cp.Expression, args: list[cp.Expression]) -> list[cp.Expression]:
    """Return the arguments, broadcast or made symmetric where CVXPY's compiler needs that."""
    if isinstance(atom, cp.kl_div | cp.rel_entr):
        # CVXPY's compiler broadcasts only scalars here.
        args = [arg if arg.shape in ((), atom.shape) else arg + np.zeros(atom.shape) for arg in args]
    if isinstance(atom, QuadForm) and isinstance(args[1], Wrap):
        # With `assume_PSD`, nothing has checked that the matrix is symmetric.
        x, wrapped = args
        matrix = evaluate(wrapped)
        args = [x, copy_with(wrapped, [cp.Constant((matrix + matrix.T) / 2)])]
    symmetric = symmetric_arguments(atom)
    return [symmetric_part(arg) if k in symmetric else arg for k, arg in enumerate(args)]


def _without_keepdims(norm: cp.Expression, arg: cp.Expression) -> cp.Expression:
    if isinstance(norm, Pnorm):
        return type(norm)(arg, norm.original_p, norm.axis, max_denom=norm.max_denom)
    return type(norm)(arg, norm.axis)
