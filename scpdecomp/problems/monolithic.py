"""A separable problem written out as one `Problem`, which serves as the reference."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.arrays import Array, flat, join
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.problem import Problem
from scpdecomp.runtime.result import Result
from scpdecomp.subproblem.copying import copy_with, setting_of, setting_parameters
from scpdecomp.subproblem.leaves import value_of


def _substituted(node: Any, leaves: Mapping[int, cp.Expression], done: dict[int, Any]) -> Any:
    """Return a copy of an expression or constraint with other leaves."""
    if not node.args:
        return leaves.get(getattr(node, "id", -1), node)
    if id(node) not in done:
        args = [_substituted(arg, leaves, done) for arg in node.args]
        setting = _substituted(setting_of(node), leaves, done) if setting_parameters(node) else None
        if isinstance(node, Power) and isinstance(setting, cp.Constant):
            # A constant exponent would bring CVXPY's domain with it, which a Parameter does not.
            setting = cp.Parameter(setting.shape, value=setting.value)
        done[id(node)] = node, copy_with(node, args, setting)
    return done[id(node)][1]


def _twin(variable: cp.Variable) -> cp.Variable:
    """Return a new variable with the same start and attributes, other than bounds, which may be data."""
    attributes = {name: value for name, value in variable.attributes.items() if value and name != "bounds"}
    twin = cp.Variable(variable.shape, name=variable.name(), **attributes)
    twin._value = variable._value
    return twin


class Monolithic:
    def __init__(self, assembly: Assembly) -> None:
        single: dict[int, Any] = {}
        terms, constraints = [], []
        summands: dict[int, list[cp.Expression]] = {}
        self._copies: list[tuple[Any, dict[int, Any]]] = []
        for member in assembly.members:
            leaves = member.leaves
            bounds: list[cp.Constraint] = []
            for variable in leaves.x.leaves:
                if variable.attributes["bounds"] is not None:
                    variable._bound_domain(variable, bounds)
                if variable.id in assembly.single:
                    single.setdefault(variable.id, _twin(variable))
            copies = np.arange(member.count)
            for theta, weight in zip(member.thetas(copies), member.weights_of(copies).tolist()):
                own = {p.id: cp.Constant(leaves.theta.read(theta, p)) for p in leaves.theta.leaves}
                own |= {v.id: single[v.id] if v.id in single else _twin(v) for v in leaves.x.leaves}
                done: dict[int, Any] = {}
                term = _substituted(member.block.objective.expr, own, done)
                terms.append(term if weight == 1 else weight * term)
                for constraint in (*member.block.constraints, *bounds):
                    constraints.append(_substituted(constraint, own, done))
                for total in member.totals:
                    summands.setdefault(total.id, []).append(_substituted(total.summand, own, done))
                self._copies.append((leaves.x, own))
        single |= {id_: _added(parts) for id_, parts in summands.items()}
        self._coupling = [stated.restate([_substituted(stated.args[0], single, {})]) for stated in assembly.coupling]
        sense = cp.Minimize if assembly.sign > 0 else cp.Maximize
        self.problem = Problem(sense(_added(terms)), constraints + self._coupling)

    def scale(self, sizes: Mapping[int, Array]) -> dict[cp.Variable, Array]:
        """Return the sizes of the blocks' variables for their copies here."""
        return {own[id_]: size for _, own in self._copies for id_, size in sizes.items() if id_ in own}

    def x(self) -> Array:
        """Return the variables' values, with each block's copies in turn."""
        parts = []
        for vector, own in self._copies:
            parts.append(np.zeros(vector.size))
            for variable in vector.leaves:
                vector.write(parts[-1], variable, value_of(own[variable.id]))
        return join(parts, float)

    def y(self, result: Result) -> Array | None:
        return None if result._z is None else join([flat(result.dual(c)) for c in self._coupling], float)


def _added(terms: list[cp.Expression]) -> cp.Expression:
    return terms[0] if len(terms) == 1 else cp.atoms.affine.add_expr.AddExpression(terms)
