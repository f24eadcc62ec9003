"""A separable problem written out as one `Problem`, which serves as the reference."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.arrays import Array, flat, join
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.member import Member
from scpdecomp.problems.problem import Problem
from scpdecomp.runtime.result import Result
from scpdecomp.subproblem.copying import copy_with, setting_of, setting_parameters
from scpdecomp.subproblem.leaves import Vector, value_of


def _substituted(node: Any, leaves: Mapping[int, cp.Expression], done: dict[int, Any]) -> Any:
    """Return a copy of an expression or constraint with other leaves. `done` keeps common subexpressions common."""
    if not node.args:
        return leaves.get(getattr(node, "id", -1), node)
    if id(node) not in done:
        args = [_substituted(arg, leaves, done) for arg in node.args]
        setting = _substituted(setting_of(node), leaves, done) if setting_parameters(node) else None
        if isinstance(node, Power) and isinstance(setting, cp.Constant):
            # A constant exponent would bring CVXPY's domain with it, which a Parameter does not.
            setting = cp.Parameter(setting.shape, value=setting.value)
        # The original is kept alive, so that no other object takes its id.
        done[id(node)] = node, copy_with(node, args, setting)
    return done[id(node)][1]


def _twin(variable: cp.Variable) -> cp.Variable:
    """Return a new variable with the same start and attributes, other than bounds, which may be data."""
    attributes = {name: value for name, value in variable.attributes.items() if value and name != "bounds"}
    twin = cp.Variable(variable.shape, name=variable.name(), **attributes)
    twin._value = variable._value
    return twin


def _bound_constraints(variables: Vector) -> list[cp.Constraint]:
    """Return the variables' ``bounds`` attributes as constraints."""
    constraints: list[cp.Constraint] = []
    for variable in variables.leaves:
        if variable.attributes["bounds"] is not None:
            variable._bound_domain(variable, constraints)
    return constraints


class _Copy(NamedTuple):
    """One copy of a block: the block's variables, and by id what stands for each of its leaves in this copy."""

    variables: Vector
    replacements: dict[int, cp.Expression]


class Monolithic:
    """Writes out every copy of every block, with variables of its own and its data as constants, as one `problem`."""

    def __init__(self, assembly: Assembly) -> None:
        self._single_ids = assembly.single
        # By id: the one twin of each single variable, and the terms of each ``block.sum``.
        self._single_twins: dict[int, cp.Expression] = {}
        self._summands: dict[int, list[cp.Expression]] = {}
        self._objective_terms: list[cp.Expression] = []
        self._constraints: list[cp.Constraint] = []
        self._copies: list[_Copy] = []
        for member in assembly.members:
            self._add_block(member)
        inputs = self._single_twins | {id_: _added(terms) for id_, terms in self._summands.items()}
        self._coupling = [stated.restate([_substituted(stated.args[0], inputs, {})]) for stated in assembly.coupling]
        sense = cp.Minimize if assembly.sign > 0 else cp.Maximize
        self.problem = Problem(sense(_added(self._objective_terms)), self._constraints + self._coupling)

    def _add_block(self, member: Member) -> None:
        constraints = [*member.block.constraints, *_bound_constraints(member.leaves.x)]
        for variable in member.leaves.x.leaves:
            if variable.id in self._single_ids and variable.id not in self._single_twins:
                self._single_twins[variable.id] = _twin(variable)
        copies = np.arange(member.count)
        for theta, weight in zip(member.thetas(copies), member.weights_of(copies).tolist()):
            self._add_copy(member, constraints, theta, weight)

    def _add_copy(self, member: Member, constraints: list[cp.Constraint], theta: Array, weight: float) -> None:
        leaves = member.leaves
        replacements = {}
        for parameter in leaves.theta.leaves:
            replacements[parameter.id] = cp.Constant(leaves.theta.read(theta, parameter))
        for variable in leaves.x.leaves:
            is_single = variable.id in self._single_twins
            replacements[variable.id] = self._single_twins[variable.id] if is_single else _twin(variable)
        done: dict[int, Any] = {}
        term = _substituted(member.block.objective.expr, replacements, done)
        self._objective_terms.append(term if weight == 1 else weight * term)
        for constraint in constraints:
            self._constraints.append(_substituted(constraint, replacements, done))
        for total in member.totals:
            self._summands.setdefault(total.id, []).append(_substituted(total.summand, replacements, done))
        self._copies.append(_Copy(leaves.x, replacements))

    def scale(self, sizes: Mapping[int, Array]) -> dict[cp.Variable, Array]:
        """Return the sizes of the blocks' variables for their copies here."""
        scale = {}
        for copy in self._copies:
            for id_, size in sizes.items():
                if id_ in copy.replacements:
                    scale[copy.replacements[id_]] = size
        return scale

    def x(self) -> Array:
        """Return the variables' values, with each block's copies in turn."""
        parts = []
        for variables, replacements in self._copies:
            values = np.zeros(variables.size)
            for variable in variables.leaves:
                variables.write(values, variable, value_of(replacements[variable.id]))  # type: ignore[arg-type]
            parts.append(values)
        return join(parts, float)

    def y(self, result: Result) -> Array | None:
        """Return the multipliers of the coupling rows, if the result has any."""
        if result._z is None:
            return None
        return join([flat(result.dual(constraint)) for constraint in self._coupling], float)


def _added(terms: list[cp.Expression]) -> cp.Expression:
    """Return the sum as one flat expression, however many terms it has."""
    return terms[0] if len(terms) == 1 else cp.atoms.affine.add_expr.AddExpression(terms)
