"""States the marked problem on plain variables and parameters, within the DPP rules."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap, symmetric_wrap
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from scpdecomp.arrays import Array, dense
from scpdecomp.marks.atoms import Mark
from scpdecomp.solvers import conic
from scpdecomp.subproblem.constraints import Stated, state
from scpdecomp.subproblem.copying import copy_with
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.leaves import free_entries, value_of, walk
from scpdecomp.subproblem.marking import Marking, is_eigenvalue_bound
from scpdecomp.subproblem.powers import exponent, is_rounded_power, power_bound
from scpdecomp.subproblem.symmetry import symmetric_arguments, symmetric_part


class _Root(Mark):
    """A factor R of a semidefinite parameter matrix, with ``R'R`` its absolute value."""

    def numeric(self, values: list[Any]) -> Array:
        matrix = dense(values[0])
        # With a diagonal of ones, no row is lost beside the others.
        roots = np.sqrt(np.abs(matrix.diagonal()) + (matrix.diagonal() == 0))
        eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(roots, roots))
        return np.sqrt(np.abs(eigenvalues))[:, None] * vectors.T * roots

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None]


class Lifting:
    """The convex problem in which each marked part is a free variable.

    Every leaf is replaced by a plain one of our own, so the user's are never touched. A function of
    parameters that DPP does not allow becomes a parameter itself, listed in `derived`. The parameters
    whose id is in `by_value` become constants.
    """

    def __init__(self, marking: Marking, constraints: Sequence[Stated], by_value: set[int]) -> None:
        self._by_value = by_value
        self._placeholders = {site.placeholder.id for site in marking.sites}
        self._done: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        self._parametric: set[int] = set()
        self._extra: list[cp.Constraint] = []
        self.plain: dict[int, Any] = {}
        self.derived: list[tuple[cp.Parameter, cp.Expression]] = []
        # The matrix that each PSD constraint of the problem holds, in terms of the placeholders.
        self.matrices: list[tuple[cp.Constraint, cp.Expression]] = []
        self._in_objective = True
        objective = self._lower(marking.objective)
        self._in_objective = False
        self.constraints = [self._restate(stated) for stated in constraints]
        self.domain = [self._restate(state(constraint)) for constraint in marking.domain]
        self.problem = cp.Problem(cp.Minimize(objective), self.constraints + self.domain + self._extra)

    def _restate(self, stated: Stated) -> cp.Constraint:
        args = [self._lower(arg) for arg in stated.args]
        if stated.kind == conic.SOC and not args[0].is_affine():
            args[0] = self._stand_in(args[0])
        constraint = stated.restate(args)
        if stated.is_matrix:
            self.matrices.append((constraint, stated.args[0]))
        return constraint

    def _lower(self, expr: cp.Expression) -> cp.Expression:
        if id(expr) not in self._done:
            self._done[id(expr)] = expr, self._convert(expr)
        return self._done[id(expr)][1]

    def _convert(self, expr: cp.Expression) -> cp.Expression:
        if isinstance(expr, cp.Parameter) and expr.id in self._by_value:
            return cp.Constant(value_of(expr))
        if isinstance(expr, cp.Variable | cp.Parameter):
            return self._leaf(expr)
        if not expr.args:
            return expr
        if expr.is_constant() and not self._is_affine_in_parameters(expr):
            return self._constant(expr)
        if isinstance(expr, QuadForm) and self._has_parameters(expr.args[1]):
            squares = cp.sum_squares(self._lower(_Root(expr.args[1]) @ cp.vec(expr.args[0], order="F")))
            return self._note(cp.reshape(squares if expr.is_atom_convex() else -squares, expr.shape, "F"), True)
        if isinstance(expr, DivExpression) and self._has_parameters(expr.args[1]):
            return self._lower(cp.multiply(expr.args[0], 1 / expr.args[1]))
        if isinstance(expr, cp.quad_over_lin) and self._has_parameters(expr.args[1]) and expr.args[1].is_nonneg():
            squares = cp.sum_squares(expr.args[0], expr.axis, expr.keepdims)
            return self._lower(squares / cp.reshape(expr.args[1], (), order="F"))
        args = [self._lower(arg) for arg in expr.args]
        if is_eigenvalue_bound(expr) and any(getattr(n, "id", 0) in self._placeholders for n in walk(expr.args)):
            bound = cp.Variable()
            self._extra.append(bound * np.eye(args[0].shape[0]) - args[0] >> 0)
            self.matrices.append((self._extra[-1], -expr.args[0]))
            return bound
        if is_rounded_power(expr):
            return self._exact_power(args[0], exponent(expr))
        parametric = [id(arg) in self._parametric for arg in args]
        if isinstance(expr, MulExpression) and all(parametric):
            args = [arg if arg.is_constant() else self._stand_in(arg) for arg in args]
        if isinstance(expr, QuadForm) and self._in_objective and parametric[0]:
            # In an objective, DPP allows no parameter in the vector of a quadratic form.
            args[0] = self._stand_in(args[0])
        return self._note(_restated(expr, args), any(parametric))

    def _exact_power(self, base: cp.Expression, p: float) -> cp.Expression:
        """Return a new variable that bounds ``base ** p`` on the side that its curvature allows."""
        bound = cp.Variable(base.shape)
        self._extra.append(power_bound(bound, base if base.is_affine() else self._stand_in(base), p))
        return nonneg_wrap(bound)

    def _note(self, lowered: cp.Expression, parametric: bool) -> cp.Expression:
        if parametric:
            self._parametric.add(id(lowered))
        return lowered

    def _has_parameters(self, constant: cp.Expression) -> bool:
        return constant.is_constant() and any(p.id not in self._by_value for p in constant.parameters())

    def _is_affine_in_parameters(self, expr: cp.Expression) -> bool:
        if isinstance(expr, DivExpression):
            return not self._has_parameters(expr.args[1])
        if isinstance(expr, MulExpression | cp.kron | cp.conv | cp.convolve):
            count = sum(map(self._has_parameters, expr.args))
            return count <= (1 if isinstance(expr, MulExpression) else 0)
        return isinstance(expr, AffAtom) and expr.is_atom_affine()

    def _constant(self, expr: cp.Expression) -> cp.Expression:
        if not self._has_parameters(expr):
            return cp.Constant(evaluate(expr))
        parameter = _parameter(expr.shape)
        self.derived.append((parameter, expr))
        return self._note(_signed(parameter, expr), True)

    def _leaf(self, leaf: Any) -> cp.Expression:
        index = free_entries(leaf)
        count = int(index.max(initial=-1)) + 1
        shape = leaf.shape if count == leaf.size else (count,)
        is_parameter = isinstance(leaf, cp.Parameter)
        lowered = self.plain[leaf.id] = _parameter(shape) if is_parameter else cp.Variable(shape)
        if count != leaf.size:
            (rows,) = np.nonzero(index >= 0)
            lowered = sp.csc_array((np.ones(len(rows)), (rows, index[rows])), shape=(leaf.size, count)) @ lowered
        # Around a placeholder, the reshape keeps CVXPY from putting it into the quadratic objective.
        if count != leaf.size or leaf.id in self._placeholders:
            lowered = cp.reshape(lowered, leaf.shape, order="F")
        if leaf.ndim == 2 and count != leaf.size and leaf.is_symmetric():
            lowered = symmetric_wrap(lowered)
        return self._note(_signed(lowered, leaf), is_parameter)

    def _stand_in(self, expr: cp.Expression) -> cp.Expression:
        """Return a new variable that equals an affine expression, or bounds a curved one."""
        variable = cp.Variable(expr.shape)
        if expr.is_affine():
            self._extra.append(expr == variable)
        else:
            self._extra.append(expr <= variable if expr.is_convex() else expr >= variable)
        sign_holds = expr.is_convex() if expr.is_nonneg() else expr.is_concave()
        return _signed(variable, expr) if sign_holds else variable


def _restated(atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
    """Return the atom on new arguments, in a form that CVXPY compiles to what the tape measures."""
    if isinstance(atom, cp.huber):
        return copy_with(atom, args, cp.Constant(evaluate(atom.M)))
    if isinstance(atom, Pnorm) and atom.axis is not None and args[0].ndim > 2:
        # CVXPY's second-order cones are the rows or columns of a matrix.
        columns = cp.reshape(cp.moveaxis(args[0], atom.axis, 0), (-1, atom.size), order="F")
        return cp.reshape(cp.pnorm(columns, 2, axis=0), atom.shape, order="F")
    if isinstance(atom, cp.norm1 | cp.norm_inf | Pnorm) and atom.keepdims:
        # CVXPY's reductions make copies of their own, which lose `keepdims`.
        return cp.reshape(_without_keepdims(atom, args[0]), atom.shape, order="F")
    if isinstance(atom, cp.sum_largest) and atom.k * atom.size > args[0].size:
        # CVXPY's form is unbounded when there are fewer than k entries.
        return cp.sum(args[0], atom.axis, atom.keepdims)
    if isinstance(atom, cp.lambda_sum_largest) and atom.k > args[0].shape[-1]:
        return cp.trace(args[0])
    if isinstance(atom, cp.real | cp.imag):
        return args[0] if isinstance(atom, cp.real) else 0 * args[0]
    if isinstance(atom, cp.kl_div | cp.rel_entr):
        # CVXPY's compiler broadcasts only scalars here.
        args = [arg if arg.shape in ((), atom.shape) else arg + np.zeros(atom.shape) for arg in args]
    if isinstance(atom, QuadForm) and isinstance(args[1], Wrap):
        # With `assume_PSD`, nothing has checked that the matrix is symmetric.
        matrix = evaluate(args[1])
        args = [args[0], copy_with(args[1], [cp.Constant((matrix + matrix.T) / 2)])]
    symmetric = symmetric_arguments(atom)
    args = [symmetric_part(arg) if k in symmetric else arg for k, arg in enumerate(args)]
    unchanged = all(new is old for new, old in zip(args, atom.args))
    return atom if unchanged else copy_with(atom, args)


def _without_keepdims(norm: cp.Expression, arg: cp.Expression) -> cp.Expression:
    if isinstance(norm, Pnorm):
        return type(norm)(arg, norm.original_p, norm.axis, max_denom=norm.max_denom)
    return type(norm)(arg, norm.axis)


def _parameter(shape: tuple[int, ...]) -> cp.Parameter:
    return cp.Parameter(shape, value=np.ones(shape))


def _signed(expr: cp.Expression, like: cp.Expression) -> cp.Expression:
    return nonneg_wrap(expr) if like.is_nonneg() else nonpos_wrap(expr) if like.is_nonpos() else expr
