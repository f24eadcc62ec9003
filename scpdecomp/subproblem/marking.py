"""Splits a problem into a convex part with placeholders, and the marked expressions that they stand for.

The walk goes down each expression with the side on which it counts, as the DCP rules do: +1 where a
larger value is worse (it may stay convex), -1 where a smaller one is (it may stay concave), and 0 where
it must be affine. Whatever does not fit its side is marked.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm

from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import Bilinear, Inverse, Mark, Overestimate
from scpdecomp.marks.outside import Outside
from scpdecomp.subproblem.constraints import Stated, state
from scpdecomp.subproblem.copying import copy_with
from scpdecomp.subproblem.derivatives.elementwise import FUNCTIONS
from scpdecomp.subproblem.derivatives.graph import RULES
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.leaves import walk
from scpdecomp.subproblem.powers import is_partial_power, is_whole_power, with_true_signs
from scpdecomp.subproblem.quadratic_forms import balanced
from scpdecomp.subproblem.symmetry import constrained_argument, symmetry_constraint

OBJECTIVE = -1
LINEARIZE, OVERESTIMATE, BILINEAR, INVERSE, EXACT = ("linearize", "overestimate", "bilinear", "inverse", "exact")
# CVXPY compiles an elementwise product with a parameter in time and memory quadratic in its size.
_LARGE_PARAMETER = 1000
_WITHOUT_GRADIENT = cp.cummax | cp.von_neumann_entr | cp.quantum_rel_entr
_PRODUCTS = MulExpression | DivExpression | cp.kron | cp.conv | cp.convolve


@dataclass
class Site:
    """One placeholder. `kind` is EXACT for an affine expression that is only kept away from CVXPY."""

    placeholder: cp.Variable
    expr: cp.Expression
    kind: str
    side: int
    owner: int
    automatic: bool
    # Whether it stands in a matrix inequality, and whether its first-order model errs on the cautious side.
    in_matrix: bool
    cautious: bool
    lipschitz: float = 0.0

    @property
    def boundable(self) -> bool:
        """Whether some convex model of it keeps every feasible point of the subproblem truly feasible."""
        if self.kind == OVERESTIMATE:
            return self.side != 0
        if self.kind == BILINEAR:
            return self.in_matrix or self.side != 0
        return self.in_matrix if self.kind == INVERSE else self.cautious


class Marking:
    """The objective and constraints with placeholders, the sites, and the domains of the marked parts.

    The given constraints are followed by those that make the arguments of eigenvalue atoms symmetric.
    With `smooth`, convex functions that have two derivatives are marked too, for a method that uses those.
    """

    def __init__(self, objective: cp.Expression, constraints: Sequence[Stated], smooth: bool = False) -> None:
        self._smooth = smooth
        self.sites: list[Site] = []
        self.domain: list[cp.Constraint] = []
        self._in_domain: set[int] = set()
        self._made: list[Any] = []  # Keeps rewritten nodes alive, so that their ids stay unique.
        roots = balanced([objective, *(arg for constraint in constraints for arg in constraint.args)])
        objective, arguments = roots[0], iter(roots[1:])
        constraints = [stated._replace(args=[next(arguments) for _ in stated.args]) for stated in constraints]
        convex = objective.is_convex() and all(constraint.is_dcp() for constraint in constraints)
        self._as_written = convex and not any(isinstance(node, Mark) for node in walk(roots))
        for node in walk(roots if self._as_written else []):
            if is_partial_power(node) and not node.is_constant():
                warnings.warn(
                    f"In a convex problem, {describe(node)} also constrains its base to be nonnegative, as in CVXPY. "
                    "Wrap it in scp.linearize for the polynomial, or use cp.pos or a nonneg variable to say so.",
                    stacklevel=2,
                )
                break
        constraints = [*constraints, *_symmetry_constraints(roots)]
        if not self._as_written:
            signed: dict[int, cp.Expression] = {}
            objective = with_true_signs(objective, signed)
            constraints = [c._replace(args=[with_true_signs(arg, signed) for arg in c.args]) for c in constraints]
        self._made += [objective, constraints]
        self._begin(OBJECTIVE)
        self.objective = self._visit(objective, 1, False)
        self.constraints = []
        for owner, constraint in enumerate(constraints):
            self._begin(owner)
            args = zip(constraint.args, constraint.sides())
            marked = [self._visit(arg, side, constraint.is_matrix) for arg, side in args]
            self.constraints.append(constraint._replace(args=marked))
        # A part that was marked as a whole leaves behind the placeholders made for its arguments.
        used = {id(node) for node in walk([self.objective, *self.constraints])}
        self.sites = [site for site in self.sites if id(site.placeholder) in used]

    def _begin(self, owner: int) -> None:
        self._owner = owner
        self._done: dict[tuple[int, int, bool], cp.Expression] = {}

    def _visit(self, expr: cp.Expression, side: int, in_matrix: bool) -> cp.Expression:
        if not expr.args or expr.is_constant():
            return expr
        key = (id(expr), side, in_matrix)
        if key not in self._done:
            self._done[key] = self._mark(expr, side, in_matrix)
        return self._done[key]

    def _mark(self, expr: cp.Expression, side: int, in_matrix: bool) -> cp.Expression:
        if isinstance(expr, Mark) or _has_awkward_parameter(expr):
            return self._place(expr, side, in_matrix)
        if self._smooth and not expr.is_affine() and self._is_smooth(expr):
            if not (isinstance(expr, AffAtom) and expr.is_atom_affine()):
                return self._place(expr, side, in_matrix)
            return copy_with(expr, [self._visit(arg, 0, in_matrix) for arg in expr.args])
        rewritten = None if self._as_written else _rewrite(expr, side)
        if rewritten is not None:
            self._made.append(rewritten)
            return self._visit(rewritten, side, in_matrix)
        convex, concave = expr.is_atom_convex(), expr.is_atom_concave()
        if not (convex if side > 0 else concave if side < 0 else convex and concave):
            return self._place(expr, side, in_matrix)
        in_matrix = (in_matrix and isinstance(expr, AffAtom)) or is_eigenvalue_bound(expr)
        args = []
        for k, arg in enumerate(expr.args):
            arg_side = side if expr.is_incr(k) else -side if expr.is_decr(k) else 0
            new = self._visit(arg, arg_side, in_matrix)
            # An atom may be monotone only thanks to its argument's sign, which a placeholder does not have.
            if not (isinstance(expr, AffAtom) or new.is_affine()):
                if arg_side > 0 and arg.is_nonneg() and not new.is_nonneg():
                    new = cp.maximum(new, 0)
                elif arg_side < 0 and arg.is_nonpos() and not new.is_nonpos():
                    new = cp.minimum(new, 0)
            args.append(new)
        if all(new is old for new, old in zip(args, expr.args)):
            return expr
        result = copy_with(expr, args)
        fits = result.is_convex() if side > 0 else result.is_concave() if side < 0 else result.is_affine()
        return result if fits else self._place(expr, side, in_matrix)

    def _is_smooth(self, expr: cp.Expression) -> bool:
        nodes = [node for node in walk([expr]) if node.args and not node.is_constant()]
        if self._as_written and any(map(is_partial_power, nodes)):
            return False
        return all(isinstance(node, Mark | AffAtom | QuadForm) or _has_hessian(node) for node in nodes)

    def _place(self, expr: cp.Expression, side: int, in_matrix: bool) -> cp.Variable:
        automatic, lipschitz = not isinstance(expr, Mark), 0.0
        if isinstance(expr, Bilinear):
            kind, expr = BILINEAR, expr.product()
        elif isinstance(expr, Inverse):
            kind = INVERSE
        elif isinstance(expr, Overestimate):
            kind, lipschitz, expr = OVERESTIMATE, expr.lipschitz, expr.args[0]
        elif isinstance(expr, Outside):
            kind = expr.wiring.mark
        elif isinstance(expr, Mark):
            kind, expr = LINEARIZE, expr.args[0]
        else:
            kind = BILINEAR if isinstance(expr, MulExpression) else LINEARIZE
        nodes = list(walk([expr]))
        # CVXPY's word on curvature does not hold across a mark or an odd power's negative half.
        trusted = not any(isinstance(node, Mark) or is_partial_power(node) for node in nodes)
        if trusted and expr.is_affine() and kind != OVERESTIMATE:
            kind = EXACT
        elif kind in (BILINEAR, INVERSE) and not (all(map(_is_affine, expr.args)) and expr.ndim <= 2):
            kind = LINEARIZE
        cautious = kind == EXACT or (trusted and (expr.is_concave() if side > 0 else side < 0 and expr.is_convex()))
        for node in nodes:
            self._note_domain(node)
        placeholder = cp.Variable(expr.shape)
        in_matrix = in_matrix and kind in (BILINEAR, INVERSE)
        self.sites.append(Site(placeholder, expr, kind, side, self._owner, automatic, in_matrix, cautious, lipschitz))
        return placeholder

    def _note_domain(self, node: cp.Expression) -> None:
        if not node.args or node.is_constant() or id(node) in self._in_domain:
            return
        self._in_domain.add(id(node))
        self._made.append(node)
        smooth = isinstance(node, Mark | Power | QuadForm | _PRODUCTS) or node.is_atom_smooth()
        if not (smooth or node.is_atom_convex() or node.is_atom_concave()):
            raise ModelError(
                f"Cannot approximate {describe(node)}: {type(node).__name__} has no derivative or subgradient."
            )
        if isinstance(node, _WITHOUT_GRADIENT):
            raise ModelError(f"Cannot approximate {describe(node)}: CVXPY cannot differentiate it.")
        if isinstance(node, Power) and node.p.parameters():
            return
        if is_whole_power(node) or type(node).__name__ in ("tan", "lambda_max", "lambda_sum_largest"):
            return
        for constraint in node._domain():
            partial = any(isinstance(part, Mark) or is_partial_power(part) for part in walk([constraint]))
            if constraint.is_dcp() and not partial and not all(arg.is_constant() for arg in constraint.args):
                self.domain.append(constraint)


def _has_hessian(node: cp.Expression) -> bool:
    return node.is_atom_smooth() and (type(node).__name__ in RULES or type(node).__name__ in FUNCTIONS)


def is_eigenvalue_bound(expr: cp.Expression) -> bool:
    """Whether this is the largest eigenvalue of one matrix. `lambda_sum_largest` is a subclass, and is not."""
    return type(expr) is cp.lambda_max and expr.args[0].ndim == 2


def _symmetry_constraints(roots: Sequence[cp.Expression]) -> list[Stated]:
    arguments = (constrained_argument(node) for node in walk(roots))
    affine = {id(matrix): matrix for matrix in arguments if matrix is not None and _is_affine(matrix)}
    return [state(symmetry_constraint(matrix)) for matrix in affine.values()]


def _is_affine(expr: cp.Expression) -> bool:
    return expr.is_affine() and not any(isinstance(n, Mark) and not n.is_constant() for n in walk([expr]))


def _has_awkward_parameter(expr: cp.Expression) -> bool:
    """Whether this is an affine product with a parameter that CVXPY compiles slowly, or only by value."""
    large = isinstance(expr, multiply | DivExpression) and expr.size >= _LARGE_PARAMETER
    if not (large or isinstance(expr, cp.kron | cp.conv | cp.convolve)):
        return False
    factors = [arg for arg in expr.args if arg.is_constant()]
    sizes = [parameter.size for factor in factors for parameter in factor.parameters()]
    return bool(sizes) and (not large or sum(sizes) >= _LARGE_PARAMETER) and _is_affine(expr)


def _rewrite(expr: cp.Expression, side: int) -> cp.Expression | None:
    """Return an equal expression of which more stays exact, or None."""
    if is_partial_power(expr):
        base, p = expr.args[0], int(expr.p.value)
        if p % 2 == 0:
            return cp.abs(base) ** p
        return cp.pos(base) ** p - cp.neg(base) ** p if side else None
    if isinstance(expr, QuadForm) and not (expr.is_atom_convex() or expr.is_atom_concave()):
        x = cp.vec(expr.args[0], order="F")
        return cp.reshape(x @ (expr.args[1] @ x), expr.shape, order="F")
    if not isinstance(expr, MulExpression | DivExpression):
        return None
    left, right = expr.args
    if left is right and isinstance(expr, multiply):
        return cp.square(left)
    if left is right and left.ndim == 1 and isinstance(expr, MulExpression):
        return cp.sum_squares(left)
    if isinstance(expr, DivExpression):
        return cp.multiply(left, 1 / right) if right.is_constant() and _needs_split(right, left, side) else None
    for k, (factor, other) in enumerate(((left, right), (right, left))):
        if factor.is_constant() and _needs_split(factor, other, side):
            up, down = ([part, other][:: 1 - 2 * k] for part in _signed_parts(factor))
            return copy_with(expr, up) - copy_with(expr, down)
    return None


def _needs_split(factor: cp.Expression, other: cp.Expression, side: int) -> bool:
    return side != 0 and not (factor.is_nonneg() or factor.is_nonpos() or _is_affine(other))


def _signed_parts(factor: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
    if factor.parameters():
        return cp.pos(factor), cp.neg(factor)
    value = evaluate(factor)
    clip = (lambda v: sp.csr_array(v).maximum(0)) if sp.issparse(value) else (lambda v: np.maximum(v, 0))
    return cp.Constant(clip(value)), cp.Constant(clip(-value))
