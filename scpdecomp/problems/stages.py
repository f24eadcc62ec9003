"""Checks the two stages against each other, compiles them when needed, and lays out a result."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.problems import choice
from scpdecomp.problems.block import Block
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.problem import Problem
from scpdecomp.problems.problem_run import Plan, Run
from scpdecomp.problems.sampling import Sampling
from scpdecomp.problems.separable import Separable
from scpdecomp.runtime.limits import Limits
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Directory, Result
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.constraints import state

_CLAIMS = {
    Status.CONVERGED: Claim.OPTIMAL,
    Status.INFEASIBLE: Claim.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE: Claim.LOCALLY_INFEASIBLE,
    Status.UNBOUNDED: Claim.UNBOUNDED,
}


def sign_of(first: Any, second: Any) -> float:
    for name, stage in (("first", first), ("second", second)):
        if not isinstance(stage, Problem | cp.Problem):
            raise ModelError(f"{name} must be a cp.Problem or an scp.Problem, not {type(stage).__name__}.")
    senses = {type(stage.objective) for stage in (first, second) if stage.objective.expr.variables()}
    if len(senses) > 1:
        raise ModelError("One stage minimises and the other maximises. Negate one of the objectives.")
    return 1.0 if (senses or {type(first.objective)}) == {cp.Minimize} else -1.0


class Stages:
    """A result's x has the first stage, and then each scenario's own variables in turn."""

    def __init__(self, first: Any, second: Any, sign: float) -> None:
        self.problems, self.sign = (first, second), sign
        self.first, self.second = self._compiled(0), self._compiled(1)
        self.shared, self.where = self.second.leaves.x.common(self.first.leaves.x)
        self.own = np.delete(np.arange(self.second.leaves.x.size), self.shared)
        self.linked = [v for v in self.second.leaves.x.leaves if v.id in self.first.leaves.x.spans]
        self._separable: dict[bool, Separable] = {}

    def _compiled(self, stage: int, smooth: bool = False) -> Compiled:
        problem = self.problems[stage]
        try:
            return Compiled(problem.objective.expr, self.sign, [state(c) for c in problem.constraints], True, smooth)
        except ModelError as error:
            raise ModelError(f"In the {('first', 'second')[stage]} stage: {error}") from error

    @property
    def is_convex(self) -> bool:
        return self.first.is_convex and self.second.is_convex

    @property
    def has_integer_recourse(self) -> bool:
        return bool(self.second.leaves.integer[self.own].any())

    @cached_property
    def smooth(self) -> Compiled:
        return self._compiled(1, smooth=True)

    def tree(self, source: Sampling, ranks: Ranks, is_smooth: bool, is_sampled: bool) -> Tree:
        """If it `is_sampled`, the second stage has no scenarios of its own, and is there only to be scaled."""
        first, second, n = self.first, self.smooth if is_smooth else self.second, self.first.leaves.x.size
        theta, leads = first.leaves.parameter_values(), not ranks.rank
        root = np.arange(n), np.zeros(n, np.intp), np.zeros(int(leads), np.intp), lambda _: theta[None], np.ones(1)
        cases = source.whole
        count, own = (1, cases.places[:0]) if is_sampled else (cases.size, cases.places)
        entries, stride = np.empty((2, second.leaves.x.size), np.intp)
        entries[self.shared], stride[self.shared] = self.where, 0
        entries[self.own], stride[self.own] = n + np.arange(len(self.own)), len(self.own)
        pilots = [(lambda own=own: own) if leads else None for own in (theta, source.pilot)]
        nodes = [
            Node(first, first.rescale, 1, *root, pilots[0]),
            Node(second, second.rescale, count, entries, stride, own, cases.thetas, cases.weights, pilots[1]),
        ]
        self._tree = Tree(nodes, n + count * len(self.own), ranks, is_complete=not is_sampled)
        return self._tree

    def units(self) -> tuple[Array | float, Array | float]:
        """Return those of the first stage and of the second stage's own variables, in the last tree."""
        scaling = self._tree.scaling
        return (1.0, 1.0) if scaling is None else (scaling.models[0].variables, scaling.models[1].variables[self.own])

    @cached_property
    def nearest(self) -> "SingleScenario":
        """Finds the first stage, near a given one, at which a scenario is feasible."""
        targets = [cp.Parameter(variable.shape) for variable in self.linked]
        distance = sum((cp.sum_squares(v - target) for v, target in zip(self.linked, targets)), cp.Constant(0.0))
        return SingleScenario(
            self, distance, 1.0, [c for problem in self.problems for c in problem.constraints], targets
        )

    @cached_property
    def pinned(self) -> "SingleScenario":
        """Solves a scenario at a given first stage."""
        second, targets = self.problems[1], [cp.Parameter(variable.shape) for variable in self.linked]
        pins = [variable == target for variable, target in zip(self.linked, targets)]
        return SingleScenario(self, second.objective.expr, self.sign, [*second.constraints, *pins], targets)

    def as_blocks(self, scenarios: Any, probabilities: Array, joint: bool) -> Separable:
        """Return the problem with a copy of one block for each scenario. If `joint`, that includes the first stage."""
        (first, second), sense = self.problems, cp.Minimize if self.sign > 0 else cp.Maximize
        if joint not in self._separable:
            if joint:
                objective = sense(first.objective.expr / probabilities.sum() + second.objective.expr)
                blocks = [
                    Block(objective, first.constraints + second.constraints, scenarios, self.first.leaves.x.leaves)
                ]
            else:
                blocks = [Block(sense(first.objective.expr), first.constraints)]
                blocks.append(Block(sense(second.objective.expr), second.constraints, scenarios, self.linked))
            self._separable[joint] = Separable(blocks)
        member = self._separable[joint]._assembly.members[-1]
        member.block._data, member.weights = scenarios, probabilities
        return self._separable[joint]

    def split(self, result: Result, count: int) -> tuple[Array, Array]:
        """Return the first stage, and a row for each scenario, from any result that has all variables."""
        x = np.zeros(self.first.leaves.x.size + count * len(self.own))
        for id_, (_, index) in self.directory(count).variables.items():
            x[index[index >= 0]] = result._x[result._directory.variables[id_][1][index >= 0]]
        return x[: self.first.leaves.x.size], x[self.first.leaves.x.size :].reshape(count, len(self.own))

    def directory(self, count: int | None) -> Directory:
        """Without a count of scenarios, there is only the first stage."""
        x, y = self.first.leaves.x, self.second.leaves.x
        variables: dict[int, tuple[str, Any]] = {
            v.id: (v.name(), x.entries[v.id].reshape(v.shape, order="F")) for v in x.leaves
        }
        for variable in (v for v in y.leaves if v.id not in x.spans and count is not None):
            index = y.entries[variable.id].reshape(variable.shape, order="F")
            starts = x.size + len(self.own) * np.arange(count or 0).reshape(-1, *[1] * variable.ndim)
            variables[variable.id] = variable.name(), np.where(index < 0, -1, np.searchsorted(self.own, index) + starts)
        return Directory(variables, self.first.directory.constraints)


class SingleScenario:
    """A single scenario as an ordinary problem, with a parameter for the value of each first-stage variable in it."""

    def __init__(
        self, stages: Stages, objective: Any, sign: float, constraints: Sequence[Any], targets: list[cp.Parameter]
    ) -> None:
        self._stages, self._targets = stages, targets
        self._compiled = Compiled(objective, sign, [state(constraint) for constraint in constraints], integers=True)

    def solve(
        self, solver: Solver, options: Options, theta: Array, x: Array, y: Array
    ) -> tuple[Status | Claim, Array, Array]:
        """x and y are scaled as the stages are. To the whole problem, a verdict on this one is only a claim."""
        x_units, y_units = self._stages.units()
        x, y = x * x_units, y * y_units
        first, second, leaves = self._stages.first.leaves, self._stages.second.leaves, self._compiled.leaves
        own_theta, given, v = (
            np.zeros(leaves.theta.size),
            np.full(leaves.x.size, np.nan),
            np.full(second.x.size, np.nan),
        )
        v[self._stages.own] = y
        for source, parameters, variables in ((second, theta, v), (first, first.parameter_values(), x)):
            for target, values, here, there in (
                (own_theta, parameters, *leaves.theta.common(source.theta)),
                (given, variables, *leaves.x.common(source.x)),
            ):
                target[here] = values[there]
        for variable, target in zip(self._stages.linked, self._targets):
            leaves.theta.write(own_theta, target, np.nan_to_num(first.x.read(x, variable)))
        name, method = choice.choose("auto", self._compiled.marking().sites, {})
        plan = Plan(name, method, options, solver, Limits(), is_one_of_many=True)
        result = Run(self._compiled, plan, own_theta, given, thorough=False).result()
        for vector, values in ((first.x, x), (second.x, v)):
            here, there = leaves.x.common(vector)
            values[there] = result._x[here]
        return _CLAIMS.get(result.status, result.status), x / x_units, v[self._stages.own] / y_units
