"""States the marked problem on plain variables and parameters, within the DPP rules.

A *plain* leaf has no attributes, and holds only the independent entries of the user's leaf. DPP (disciplined
parametrised programming) is what CVXPY asks of a problem so that its conic form is affine in the parameters.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap, symmetric_wrap
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf

from scpdecomp.arrays import Array, dense
from scpdecomp.marks.atoms import Mark
from scpdecomp.solvers import conic
from scpdecomp.subproblem.atom_fixes import compilable
from scpdecomp.subproblem.constraints import Stated, state
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.inventory import walk
from scpdecomp.subproblem.leaves import count_free, free_entries, value_of
from scpdecomp.subproblem.marking import Marking, is_eigenvalue_bound
from scpdecomp.subproblem.powers import exponent, is_rounded_power, power_bound


class _Root(Mark):
    """A factor R of a semidefinite parameter matrix, with ``R'R`` its absolute value."""

    def numeric(self, values: list[Any]) -> Array:
        matrix = dense(values[0])
        diagonal = matrix.diagonal()
        # Once the matrix is scaled to a diagonal of ones, no row is lost beside the others.
        scales = np.sqrt(np.abs(diagonal) + (diagonal == 0))
        eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scales, scales))
        return np.sqrt(np.abs(eigenvalues))[:, None] * vectors.T * scales

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None]


class Lifting:
    """The convex `problem` in which each marked part is a free variable.

    Every leaf is replaced by a new one, listed in `plain` by the original's id, so the user's are never touched.
    A function of parameters that DPP does not allow becomes a parameter itself, listed in `derived`. The
    parameters whose id is in `by_value` become constants. `constraints` and `domain` are the lifted forms of the
    given constraints and of the marking's domain.
    """

    def __init__(self, marking: Marking, constraints: Sequence[Stated], by_value: set[int]) -> None:
        self.plain: dict[int, Leaf] = {}
        self.derived: list[tuple[cp.Parameter, cp.Expression]] = []
        # The matrix that each PSD constraint of the problem holds, in terms of the placeholders.
        self.matrices: list[tuple[cp.Constraint, cp.Expression]] = []

        self._by_value = by_value
        self._placeholder_ids = {site.placeholder.id for site in marking.sites}
        # Each original and its lifted form, by the original's id. Holding the original keeps that id unique.
        self._lifted: dict[int, tuple[cp.Expression, cp.Expression]] = {}
        # The ids of the lifted expressions that depend on a parameter.
        self._parametric: set[int] = set()
        # The constraints that define the variables which lifting adds.
        self._definitions: list[cp.Constraint] = []

        self._in_objective = True
        objective = self._lift(marking.objective)
        self._in_objective = False
        self.constraints = [self._lift_constraint(stated) for stated in constraints]
        self.domain = [self._lift_constraint(state(constraint)) for constraint in marking.domain]
        self.problem = cp.Problem(cp.Minimize(objective), self.constraints + self.domain + self._definitions)

    def _lift_constraint(self, stated: Stated) -> cp.Constraint:
        args = [self._lift(arg) for arg in stated.args]
        if stated.kind == conic.SOC and not args[0].is_affine():
            args[0] = self._stand_in(args[0])
        constraint = stated.restate(args)
        if stated.is_matrix:
            self.matrices.append((constraint, stated.args[0]))
        return constraint

    def _lift(self, expr: cp.Expression) -> cp.Expression:
        """Return the lifted form of an expression. Shared parts stay shared."""
        if id(expr) not in self._lifted:
            self._lifted[id(expr)] = (expr, self._lift_anew(expr))
        return self._lifted[id(expr)][1]

    def _lift_anew(self, expr: cp.Expression) -> cp.Expression:
        if isinstance(expr, cp.Parameter) and expr.id in self._by_value:
            return cp.Constant(value_of(expr))
        if isinstance(expr, cp.Variable | cp.Parameter):
            return self._lift_leaf(expr)
        if not expr.args:
            return expr
        if expr.is_constant() and not self._is_affine_in_parameters(expr):
            return self._lift_constant(expr)

        # DPP allows no parameter in the matrix of a quadratic form, or in a divisor.
        if isinstance(expr, QuadForm) and self._has_parameters(expr.args[1]):
            return self._lift_as_squares(expr)
        if isinstance(expr, DivExpression) and self._has_parameters(expr.args[1]):
            return self._lift(cp.multiply(expr.args[0], 1 / expr.args[1]))
        if isinstance(expr, cp.quad_over_lin) and self._has_parameters(expr.args[1]) and expr.args[1].is_nonneg():
            squares = cp.sum_squares(expr.args[0], expr.axis, expr.keepdims)
            return self._lift(squares / cp.reshape(expr.args[1], (), order="F"))

        args = [self._lift(arg) for arg in expr.args]
        return self._rebuild(expr, args)

    def _rebuild(self, atom: cp.Expression, args: list[cp.Expression]) -> cp.Expression:
        """Return the lifted form of an atom, given those of its arguments."""
        if is_eigenvalue_bound(atom) and self._has_placeholders(atom):
            return self._eigenvalue_bound(args[0], atom.args[0])
        if is_rounded_power(atom):
            return self._exact_power(args[0], exponent(atom))

        is_parametric = [id(arg) in self._parametric for arg in args]
        if isinstance(atom, MulExpression) and all(is_parametric):
            # DPP allows parameters in only one factor of a product.
            args = [arg if arg.is_constant() else self._stand_in(arg) for arg in args]
        if isinstance(atom, QuadForm) and self._in_objective and is_parametric[0]:
            # In an objective, DPP allows no parameter in the vector of a quadratic form.
            args[0] = self._stand_in(args[0])
        lifted = compilable(atom, args)
        if any(is_parametric):
            self._parametric.add(id(lifted))
        return lifted

    def _lift_leaf(self, leaf: Leaf) -> cp.Expression:
        """Return an expression of a new plain leaf, with the shape, structure and sign of this one."""
        index = free_entries(leaf)
        count = count_free(index)
        is_structured = count != leaf.size
        is_parameter = isinstance(leaf, cp.Parameter)
        shape = (count,) if is_structured else leaf.shape
        lifted = _new_parameter(shape) if is_parameter else cp.Variable(shape)
        self.plain[leaf.id] = lifted

        if is_structured:
            rows = np.flatnonzero(index >= 0)
            expansion = sp.csc_array((np.ones(len(rows)), (rows, index[rows])), shape=(leaf.size, count))
            lifted = cp.reshape(expansion @ lifted, leaf.shape, order="F")
            if leaf.ndim == 2 and leaf.is_symmetric():
                lifted = symmetric_wrap(lifted)
        elif leaf.id in self._placeholder_ids:
            # The reshape keeps CVXPY from putting the placeholder into the quadratic objective.
            lifted = cp.reshape(lifted, leaf.shape, order="F")

        lifted = _with_sign_of(leaf, lifted)
        if is_parameter:
            self._parametric.add(id(lifted))
        return lifted

    def _lift_constant(self, expr: cp.Expression) -> cp.Expression:
        """Return an expression without variables as its value, or as a derived parameter."""
        if not self._has_parameters(expr):
            return cp.Constant(evaluate(expr))
        parameter = _new_parameter(expr.shape)
        self.derived.append((parameter, expr))
        lifted = _with_sign_of(expr, parameter)
        self._parametric.add(id(lifted))
        return lifted

    def _lift_as_squares(self, form: QuadForm) -> cp.Expression:
        """Return ``x'Px`` for a semidefinite parameter P as plus or minus ``|R x|^2``."""
        x, P = form.args
        squares = cp.sum_squares(self._lift(_Root(P) @ cp.vec(x, order="F")))
        lifted = cp.reshape(squares if form.is_atom_convex() else -squares, form.shape, order="F")
        self._parametric.add(id(lifted))
        return lifted

    def _eigenvalue_bound(self, lifted_matrix: cp.Expression, matrix: cp.Expression) -> cp.Variable:
        """Return a new variable that bounds the largest eigenvalue, by an inequality that surrogates can extend."""
        bound = cp.Variable()
        inequality = bound * np.eye(lifted_matrix.shape[0]) - lifted_matrix >> 0
        self._definitions.append(inequality)
        self.matrices.append((inequality, -matrix))
        return bound

    def _exact_power(self, base: cp.Expression, p: float) -> cp.Expression:
        """Return a new variable that bounds ``base ** p`` on the side that its curvature allows."""
        bound = cp.Variable(base.shape)
        if not base.is_affine():
            base = self._stand_in(base)
        self._definitions.append(power_bound(bound, base, p))
        return nonneg_wrap(bound)

    def _stand_in(self, expr: cp.Expression) -> cp.Expression:
        """Return a new variable that equals an affine expression, or bounds a curved one."""
        variable = cp.Variable(expr.shape)
        if expr.is_affine():
            self._definitions.append(expr == variable)
        elif expr.is_convex():
            self._definitions.append(expr <= variable)
        else:
            self._definitions.append(expr >= variable)
        # A bound has the expression's sign only if it lies further from zero.
        keeps_sign = expr.is_convex() if expr.is_nonneg() else expr.is_concave()
        return _with_sign_of(expr, variable) if keeps_sign else variable

    def _has_placeholders(self, atom: cp.Expression) -> bool:
        return any(getattr(node, "id", 0) in self._placeholder_ids for node in walk(atom.args))

    def _has_parameters(self, expr: cp.Expression) -> bool:
        """Whether the expression has no variables, and has a parameter that does not become a constant."""
        return expr.is_constant() and any(parameter.id not in self._by_value for parameter in expr.parameters())

    def _is_affine_in_parameters(self, atom: cp.Expression) -> bool:
        """Whether DPP takes this atom of constants for affine in its arguments."""
        if isinstance(atom, DivExpression):
            return not self._has_parameters(atom.args[1])
        if isinstance(atom, MulExpression):
            return not all(self._has_parameters(arg) for arg in atom.args)
        if isinstance(atom, cp.kron | cp.conv | cp.convolve):
            return not any(self._has_parameters(arg) for arg in atom.args)
        return isinstance(atom, AffAtom) and atom.is_atom_affine()


def _new_parameter(shape: tuple[int, ...]) -> cp.Parameter:
    """Return a plain parameter. It has a value only because CVXPY's compiler asks for one."""
    return cp.Parameter(shape, value=np.ones(shape))


def _with_sign_of(original: cp.Expression, expr: cp.Expression) -> cp.Expression:
    """Return `expr`, declared to have the sign that `original` is known to have."""
    if original.is_nonneg():
        return nonneg_wrap(expr)
    if original.is_nonpos():
        return nonpos_wrap(expr)
    return expr
