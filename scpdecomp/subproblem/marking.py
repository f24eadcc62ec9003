"""Splits a problem into a convex part with placeholders, and the marked expressions that they stand for.

The walk goes down each expression with the *side* on which it counts, as the DCP rules do:

    CONVEX_SIDE  = +1   a larger value is worse, so it may stay convex
    CONCAVE_SIDE = -1   a smaller value is worse, so it may stay concave
    AFFINE_SIDE  =  0   it must be affine

Whatever does not fit its side is marked.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression, multiply
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm

from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import Bilinear, Inverse, Mark, Overestimate
from scpdecomp.marks.outside import Outside
from scpdecomp.subproblem.constraints import AFFINE_SIDE, CONCAVE_SIDE, CONVEX_SIDE, Stated, state
from scpdecomp.subproblem.copying import Node, copy_with, has_args
from scpdecomp.subproblem.derivatives.elementwise import FUNCTIONS
from scpdecomp.subproblem.derivatives.rules import RULES
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.inventory import walk
from scpdecomp.subproblem.powers import is_natural_power, is_partial_power, with_true_signs
from scpdecomp.subproblem.quadratic_forms import balanced
from scpdecomp.subproblem.rewriting import is_affine_without_marks, rewrite
from scpdecomp.subproblem.symmetry import constrained_argument, symmetry_constraint

# The owner of a site in the objective. Any other site's owner is the number of its constraint.
OBJECTIVE = -1

# The kinds of site. The first four are named after the marks that users write.
LINEARIZE = "linearize"
OVERESTIMATE = "overestimate"
BILINEAR = "bilinear"
INVERSE = "inverse"
# An affine expression that is only kept away from CVXPY.
EXACT = "exact"

# CVXPY compiles an elementwise product with a parameter in time and memory quadratic in its size.
_LARGE_PARAMETER = 1000
_WITHOUT_GRADIENT = cp.cummax | cp.von_neumann_entr | cp.quantum_rel_entr
_PRODUCTS = MulExpression | DivExpression | cp.kron | cp.conv | cp.convolve
# Atoms for which the domain that CVXPY states is not imposed.
_WITHOUT_DOMAIN = ("tan", "lambda_max", "lambda_sum_largest")


@dataclass
class Site:
    """One marked expression, and the placeholder variable that stands for it in the convex part."""

    placeholder: cp.Variable
    expr: cp.Expression
    kind: str
    side: int
    # The number of its constraint, or OBJECTIVE.
    owner: int
    # Whether it was marked without the user asking.
    automatic: bool
    # Whether it is a product or an inverse that stands in a matrix inequality.
    in_matrix: bool
    # Whether its first-order model errs only on the safe side.
    conservative: bool
    # The Lipschitz constant of an overestimate's gradient.
    lipschitz: float = 0.0

    @property
    def boundable(self) -> bool:
        """Whether some convex model of it keeps every feasible point of the subproblem truly feasible."""
        if self.kind == OVERESTIMATE:
            return self.side != AFFINE_SIDE
        if self.kind == BILINEAR:
            return self.in_matrix or self.side != AFFINE_SIDE
        if self.kind == INVERSE:
            return self.in_matrix
        return self.conservative


class Marking:
    """The `objective` and `constraints` with placeholders, the `sites`, and the `domain` of the marked parts.

    The given constraints are followed by those that make the arguments of eigenvalue atoms symmetric.
    With `smooth`, convex functions that have two derivatives are marked too, for a method that uses those.
    """

    def __init__(self, objective: cp.Expression, constraints: Sequence[Stated], smooth: bool = False) -> None:
        self.sites: list[Site] = []
        self.domain: list[cp.Constraint] = []
        self._smooth = smooth
        self._approximated_ids: set[int] = set()
        # Nodes are remembered by id, which stays unique only while they are alive.
        self._kept_alive: list[object] = []

        objective, constraints = _balanced_problem(objective, constraints)
        roots = _roots(objective, constraints)
        # A convex problem without marks keeps the meaning that CVXPY gives it.
        is_convex = objective.is_convex() and all(stated.is_dcp() for stated in constraints)
        self._as_written = is_convex and not any(isinstance(node, Mark) for node in walk(roots))
        if self._as_written:
            _warn_of_partial_power(roots)
        constraints = [*constraints, *_symmetry_constraints(roots)]
        if not self._as_written:
            objective, constraints = _problem_with_true_signs(objective, constraints)
        self._kept_alive += [objective, constraints]

        self._begin(OBJECTIVE)
        self.objective = self._visit(objective, CONVEX_SIDE, in_matrix=False)
        self.constraints = [self._mark_constraint(owner, stated) for owner, stated in enumerate(constraints)]

        # An expression that was marked in one piece leaves behind the placeholders made for its arguments.
        used_ids = {id(node) for node in walk([self.objective, *self.constraints])}
        self.sites = [site for site in self.sites if id(site.placeholder) in used_ids]

    def _begin(self, owner: int) -> None:
        """Start on the objective or a constraint. No placeholder is shared between two of them."""
        self._owner = owner
        self._visited: dict[tuple[int, int, bool], cp.Expression] = {}

    def _mark_constraint(self, owner: int, stated: Stated) -> Stated:
        self._begin(owner)
        args = [self._visit(arg, side, stated.is_matrix) for arg, side in zip(stated.args, stated.sides())]
        return stated._replace(args=args)

    def _visit(self, expr: cp.Expression, side: int, in_matrix: bool) -> cp.Expression:
        """Return the expression with placeholders for whatever does not fit the side."""
        if not expr.args or expr.is_constant():
            return expr
        key = (id(expr), side, in_matrix)
        if key not in self._visited:
            self._visited[key] = self._mark(expr, side, in_matrix)
        return self._visited[key]

    def _mark(self, expr: cp.Expression, side: int, in_matrix: bool) -> cp.Expression:
        if isinstance(expr, Mark) or _has_awkward_parameter(expr):
            return self._add_site(expr, side, in_matrix)
        if self._smooth and not expr.is_affine() and self._is_smooth(expr):
            if isinstance(expr, AffAtom) and expr.is_atom_affine():
                return copy_with(expr, [self._visit(arg, AFFINE_SIDE, in_matrix) for arg in expr.args])
            return self._add_site(expr, side, in_matrix)

        rewritten = None if self._as_written else rewrite(expr, side)
        if rewritten is not None:
            self._kept_alive.append(rewritten)
            return self._visit(rewritten, side, in_matrix)
        if not _atom_fits(expr, side):
            return self._add_site(expr, side, in_matrix)

        # The atom may stay, if its arguments can be made to fit.
        in_matrix = (in_matrix and isinstance(expr, AffAtom)) or is_eigenvalue_bound(expr)
        args = []
        for k, arg in enumerate(expr.args):
            arg_side = _argument_side(expr, k, side)
            marked_arg = self._visit(arg, arg_side, in_matrix)
            if not isinstance(expr, AffAtom):
                marked_arg = _with_sign_restored(marked_arg, arg, arg_side)
            args.append(marked_arg)
        if has_args(expr, args):
            return expr
        marked = copy_with(expr, args)
        return marked if _fits(marked, side) else self._add_site(expr, side, in_matrix)

    def _is_smooth(self, expr: cp.Expression) -> bool:
        """Whether the tape has second derivatives for all of the expression."""
        atoms = [node for node in walk([expr]) if node.args and not node.is_constant()]
        if self._as_written and any(is_partial_power(atom) for atom in atoms):
            return False
        return all(isinstance(atom, Mark | AffAtom | QuadForm) or _has_hessian(atom) for atom in atoms)

    def _add_site(self, written: cp.Expression, side: int, in_matrix: bool) -> cp.Variable:
        """Record a site for an expression or a mark, and return its placeholder."""
        kind, expr = _kind_and_content(written)
        nodes = list(walk([expr]))
        is_dcp_reliable = not any(_misleads_dcp(node) for node in nodes)
        if is_dcp_reliable and expr.is_affine() and kind != OVERESTIMATE:
            kind = EXACT
        elif kind in (BILINEAR, INVERSE) and not _has_affine_matrix_arguments(expr):
            kind = LINEARIZE
        # A tangent lies above a concave function and below a convex one.
        has_safe_tangent = is_dcp_reliable and side != AFFINE_SIDE and _fits(expr, -side)

        for node in nodes:
            self._add_domain(node)
        site = Site(
            placeholder=cp.Variable(expr.shape),
            expr=expr,
            kind=kind,
            side=side,
            owner=self._owner,
            automatic=not isinstance(written, Mark),
            in_matrix=in_matrix and kind in (BILINEAR, INVERSE),
            conservative=kind == EXACT or has_safe_tangent,
            lipschitz=written.lipschitz if isinstance(written, Overestimate) else 0.0,
        )
        self.sites.append(site)
        return site.placeholder

    def _add_domain(self, node: cp.Expression) -> None:
        """Check that a node of a marked expression can be approximated, and keep the convex part of its domain."""
        if not node.args or node.is_constant() or id(node) in self._approximated_ids:
            return
        self._approximated_ids.add(id(node))
        self._kept_alive.append(node)
        _require_derivative(node)
        self.domain += _convex_domain(node)


def is_eigenvalue_bound(expr: cp.Expression) -> bool:
    """Whether this is the largest eigenvalue of one matrix. `lambda_sum_largest` is a subclass, and is not."""
    return type(expr) is cp.lambda_max and expr.args[0].ndim == 2


# Preparing the problem


def _roots(objective: cp.Expression, constraints: Sequence[Stated]) -> list[cp.Expression]:
    """Return the objective, followed by the arguments of the constraints."""
    return [objective, *(arg for stated in constraints for arg in stated.args)]


def _with_roots(constraints: Sequence[Stated], roots: Sequence[cp.Expression]) -> tuple[cp.Expression, list[Stated]]:
    """Return the objective and the constraints on new expressions, listed as by `_roots`."""
    args = iter(roots[1:])
    return roots[0], [stated._replace(args=[next(args) for _ in stated.args]) for stated in constraints]


def _balanced_problem(objective: cp.Expression, constraints: Sequence[Stated]) -> tuple[cp.Expression, list[Stated]]:
    return _with_roots(constraints, balanced(_roots(objective, constraints)))


def _problem_with_true_signs(
    objective: cp.Expression, constraints: Sequence[Stated]
) -> tuple[cp.Expression, list[Stated]]:
    done: dict[int, cp.Expression] = {}
    return _with_roots(constraints, [with_true_signs(root, done) for root in _roots(objective, constraints)])


def _warn_of_partial_power(roots: Sequence[cp.Expression]) -> None:
    """Warn of the first power, if any, that CVXPY takes to imply a nonnegative base."""
    for node in walk(roots):
        if is_partial_power(node) and not node.is_constant():
            warnings.warn(
                f"In a convex problem, {describe(node)} also constrains its base to be nonnegative, as in CVXPY. "
                "Wrap it in scp.linearize for the polynomial, or use cp.pos or a nonneg variable to say so.",
                stacklevel=3,
            )
            return


def _symmetry_constraints(roots: Sequence[cp.Expression]) -> list[Stated]:
    """Return an equation for each affine matrix that an atom constrains to be symmetric."""
    matrices = {}
    for node in walk(roots):
        matrix = constrained_argument(node)
        if matrix is not None and is_affine_without_marks(matrix):
            matrices[id(matrix)] = matrix
    return [state(symmetry_constraint(matrix)) for matrix in matrices.values()]


# The DCP rules


def _fits(expr: cp.Expression, side: int) -> bool:
    """Whether the expression has the curvature that the side allows."""
    if side == CONVEX_SIDE:
        return expr.is_convex()
    if side == CONCAVE_SIDE:
        return expr.is_concave()
    return expr.is_affine()


def _atom_fits(atom: cp.Expression, side: int) -> bool:
    """Whether the outermost function, whatever its arguments, has the curvature that the side allows."""
    if side == CONVEX_SIDE:
        return atom.is_atom_convex()
    if side == CONCAVE_SIDE:
        return atom.is_atom_concave()
    return atom.is_atom_convex() and atom.is_atom_concave()


def _argument_side(atom: cp.Expression, k: int, side: int) -> int:
    """Return the side of an atom's argument number k, given the atom's."""
    if atom.is_incr(k):
        return side
    if atom.is_decr(k):
        return -side
    return AFFINE_SIDE


def _with_sign_restored(marked: cp.Expression, original: cp.Expression, side: int) -> cp.Expression:
    """Clip a curved argument to the sign that it had before marking.

    An atom may be monotone only thanks to its argument's sign, which a placeholder does not have.
    """
    if marked.is_affine():
        return marked
    if side == CONVEX_SIDE and original.is_nonneg() and not marked.is_nonneg():
        return cp.maximum(marked, 0)
    if side == CONCAVE_SIDE and original.is_nonpos() and not marked.is_nonpos():
        return cp.minimum(marked, 0)
    return marked


def _misleads_dcp(node: Node) -> bool:
    """Whether this is a mark or a power like x**3, across which CVXPY's word on curvature does not hold."""
    return isinstance(node, Mark) or is_partial_power(node)


# What is marked, and how


def _kind_and_content(written: cp.Expression) -> tuple[str, cp.Expression]:
    """Return the kind of site that an expression asks for, and the expression to approximate."""
    if isinstance(written, Bilinear):
        return BILINEAR, written.product()
    if isinstance(written, Inverse):
        return INVERSE, written
    if isinstance(written, Overestimate):
        return OVERESTIMATE, written.args[0]
    if isinstance(written, Outside):
        return written.wiring.mark, written
    if isinstance(written, Mark):
        return LINEARIZE, written.args[0]
    if isinstance(written, MulExpression):
        return BILINEAR, written
    return LINEARIZE, written


def _has_affine_matrix_arguments(expr: cp.Expression) -> bool:
    """Whether a product or an inverse has the form that its surrogates need."""
    return expr.ndim <= 2 and all(is_affine_without_marks(arg) for arg in expr.args)


def _has_hessian(atom: cp.Expression) -> bool:
    name = type(atom).__name__
    return atom.is_atom_smooth() and (name in RULES or name in FUNCTIONS)


def _has_awkward_parameter(expr: cp.Expression) -> bool:
    """Whether this is an affine product with a parameter that CVXPY compiles slowly, or only by value."""
    is_large_elementwise = isinstance(expr, multiply | DivExpression) and expr.size >= _LARGE_PARAMETER
    if not (is_large_elementwise or isinstance(expr, cp.kron | cp.conv | cp.convolve)):
        return False
    parameters = [parameter for arg in expr.args if arg.is_constant() for parameter in arg.parameters()]
    if not parameters:
        return False
    if is_large_elementwise and sum(parameter.size for parameter in parameters) < _LARGE_PARAMETER:
        return False
    return is_affine_without_marks(expr)


def _require_derivative(atom: cp.Expression) -> None:
    """Raise `ModelError` unless the atom has a derivative or a subgradient that can be computed."""
    is_smooth = isinstance(atom, Mark | Power | QuadForm | _PRODUCTS) or atom.is_atom_smooth()
    if not (is_smooth or atom.is_atom_convex() or atom.is_atom_concave()):
        raise ModelError(
            f"Cannot approximate {describe(atom)}: {type(atom).__name__} has no derivative or subgradient."
        )
    if isinstance(atom, _WITHOUT_GRADIENT):
        raise ModelError(f"Cannot approximate {describe(atom)}: CVXPY cannot differentiate it.")


def _convex_domain(atom: cp.Expression) -> list[cp.Constraint]:
    """Return the constraints of an atom's domain that are convex and have variables."""
    if isinstance(atom, Power) and atom.p.parameters():
        return []
    if is_natural_power(atom) or type(atom).__name__ in _WITHOUT_DOMAIN:
        return []
    domain = []
    for constraint in atom._domain():
        is_convex = constraint.is_dcp() and not any(_misleads_dcp(node) for node in walk([constraint]))
        has_variables = not all(arg.is_constant() for arg in constraint.args)
        if is_convex and has_variables:
            domain.append(constraint)
    return domain
