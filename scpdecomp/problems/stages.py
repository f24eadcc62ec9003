"""Checks the two stages against each other, compiles them when needed, and lays out a result."""

from functools import cached_property
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.errors import ModelError
from scpdecomp.problems.block import Block
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.problem import Problem
from scpdecomp.problems.sampling import Sampling
from scpdecomp.problems.separable import Separable
from scpdecomp.problems.single_scenario import SingleScenario
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Directory, Result
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.constraints import state

Stage: TypeAlias = Problem | cp.Problem


def sign_of(first: Any, second: Any) -> float:
    """Check the stages, and return one for a minimum or minus one for a maximum. A constant objective has no say."""
    for name, stage in (("first", first), ("second", second)):
        if not isinstance(stage, Problem | cp.Problem):
            raise ModelError(f"{name} must be a cp.Problem or an scp.Problem, not {type(stage).__name__}.")
    senses = {type(stage.objective) for stage in (first, second) if stage.objective.expr.variables()}
    if len(senses) > 1:
        raise ModelError("One stage minimises and the other maximises. Negate one of the objectives.")
    sense = senses.pop() if senses else type(first.objective)
    return 1.0 if sense is cp.Minimize else -1.0


def _compiled(name: str, stage: Stage, sign: float, smooth: bool = False) -> Compiled:
    try:
        constraints = [state(constraint) for constraint in stage.constraints]
        return Compiled(stage.objective.expr, sign, constraints, integers=True, smooth=smooth)
    except ModelError as error:
        raise ModelError(f"In the {name} stage: {error}") from error


class Stages:
    """The two stages of a problem, and how their variables correspond.

    The *recourse* variables are those that only the second stage has. A result's x has the first stage, and then
    each scenario's recourse variables in turn.
    """

    def __init__(self, first: Stage, second: Stage, sign: float) -> None:
        self.problems = (first, second)
        self.sign = sign
        self.first = _compiled("first", first, sign)
        self.second = _compiled("second", second, sign)
        first_x = self.first.leaves.x
        second_x = self.second.leaves.x
        # The variables that both stages have, and where they stand in the second stage's x and in the first's.
        self.linked = [variable for variable in second_x.leaves if variable.id in first_x.spans]
        self._linked_in_second, self._linked_in_first = second_x.common(first_x)
        # Where the recourse variables stand in the second stage's x.
        self.own = np.delete(np.arange(second_x.size), self._linked_in_second)
        # What `as_blocks` has built, by its argument `joint`.
        self._separable: dict[bool, Separable] = {}

    @property
    def is_convex(self) -> bool:
        return self.first.is_convex and self.second.is_convex

    @property
    def has_integer_recourse(self) -> bool:
        return bool(self.second.leaves.integer[self.own].any())

    @cached_property
    def smooth(self) -> Compiled:
        """The second stage, with smooth terms kept as functions and not as cones."""
        return _compiled("second", self.problems[1], self.sign, smooth=True)

    def tree(self, source: Sampling, ranks: Ranks, is_smooth: bool, is_sampled: bool) -> Tree:
        """Return the problem as a tree with a node for each stage.

        If it `is_sampled`, the second stage has no scenarios of its own, and is there only to be scaled.
        """
        is_leader = ranks.rank == 0
        second = self.smooth if is_smooth else self.second
        first_node = self._first_node(is_leader)
        second_node = self._second_node(second, source, is_leader, is_sampled)
        size = self.first.leaves.x.size + second_node.count * len(self.own)
        self._tree = Tree([first_node, second_node], size, ranks, is_complete=not is_sampled)
        return self._tree

    def _first_node(self, is_leader: bool) -> Node:
        """Return the node of the first stage, whose one copy belongs to rank 0."""
        n = self.first.leaves.x.size
        theta = self.first.leaves.parameter_values()
        return Node(
            source=self.first,
            rescale=self.first.rescale,
            count=1,
            first=np.arange(n),
            stride=np.zeros(n, np.intp),
            local_copies=np.zeros(1 if is_leader else 0, np.intp),
            thetas=lambda _: theta[None],
            weights=np.ones(1),
            pilot=(lambda: theta) if is_leader else None,
        )

    def _second_node(self, second: Compiled, source: Sampling, is_leader: bool, is_sampled: bool) -> Node:
        """Return the node of the second stage, which has a copy for each scenario."""
        first = np.empty(second.leaves.x.size, np.intp)
        first[self._linked_in_second] = self._linked_in_first
        first[self.own] = self.first.leaves.x.size + np.arange(len(self.own))
        stride = np.zeros(second.leaves.x.size, np.intp)
        stride[self.own] = len(self.own)
        cases = source.all_cases
        pilot = source.pilot
        return Node(
            source=second,
            rescale=second.rescale,
            count=1 if is_sampled else cases.size,
            first=first,
            stride=stride,
            local_copies=cases.places[:0] if is_sampled else cases.places,
            thetas=cases.thetas,
            weights=cases.weights,
            pilot=(lambda: pilot) if is_leader else None,
        )

    def units(self) -> tuple[Array | float, Array | float]:
        """Return the units of the first stage and those of the recourse variables, in the last tree's scaling."""
        scaling = self._tree.scaling
        if scaling is None:
            return 1.0, 1.0
        return scaling.models[0].variables, scaling.models[1].variables[self.own]

    @cached_property
    def nearest(self) -> SingleScenario:
        """The problem of finding the first stage, near a given one, at which a scenario is feasible."""
        first, second = self.problems
        targets = [cp.Parameter(variable.shape) for variable in self.linked]
        distance = cp.Constant(0.0)
        for variable, target in zip(self.linked, targets):
            distance = distance + cp.sum_squares(variable - target)
        return SingleScenario(self, distance, 1.0, [*first.constraints, *second.constraints], targets)

    @cached_property
    def pinned(self) -> SingleScenario:
        """The problem of solving a scenario at a given first stage."""
        second = self.problems[1]
        targets = [cp.Parameter(variable.shape) for variable in self.linked]
        pins = [variable == target for variable, target in zip(self.linked, targets)]
        return SingleScenario(self, second.objective.expr, self.sign, [*second.constraints, *pins], targets)

    def as_blocks(self, scenarios: Any, probabilities: Array, joint: bool) -> Separable:
        """Return the problem with a copy of one block for each scenario. If `joint`, that includes the first stage."""
        if joint not in self._separable:
            self._separable[joint] = Separable(self._blocks(scenarios, probabilities, joint))
        separable = self._separable[joint]
        # The compiled blocks serve every call, but the samples may be others each time.
        member = separable._assembly.members[-1]
        member.block._data = scenarios
        member.weights = probabilities
        return separable

    def _blocks(self, scenarios: Any, probabilities: Array, joint: bool) -> list[Block]:
        first, second = self.problems
        sense = cp.Minimize if self.sign > 0 else cp.Maximize
        if joint:
            # Weighted and added over the copies, the first stage's objective then counts exactly once.
            objective = sense(first.objective.expr / probabilities.sum() + second.objective.expr)
            constraints = first.constraints + second.constraints
            return [Block(objective, constraints, data=scenarios, shared=self.first.leaves.x.leaves)]
        return [
            Block(sense(first.objective.expr), first.constraints),
            Block(sense(second.objective.expr), second.constraints, data=scenarios, shared=self.linked),
        ]

    def split(self, result: Result, count: int) -> tuple[Array, Array]:
        """Return the first stage, and a row for each scenario, from any result that has all variables."""
        n = self.first.leaves.x.size
        x = np.zeros(n + count * len(self.own))
        for id_, (_, index) in self.directory(count).variables.items():
            _, index_in_result = result._directory.variables[id_]
            is_stored = index >= 0
            x[index[is_stored]] = result._x[index_in_result[is_stored]]
        return x[:n], x[n:].reshape(count, len(self.own))

    def directory(self, count: int | None) -> Directory:
        """Return the directory of a result with `count` scenarios. With None, there is only the first stage."""
        first_x = self.first.leaves.x
        variables = {
            variable.id: (variable.name(), first_x.entries[variable.id].reshape(variable.shape, order="F"))
            for variable in first_x.leaves
        }
        if count is not None:
            for variable in self.second.leaves.x.leaves:
                if variable.id not in first_x.spans:
                    variables[variable.id] = variable.name(), self._recourse_index(variable, count)
        return Directory(variables, self.first.directory.constraints)

    def _recourse_index(self, variable: cp.Variable, count: int) -> Indices:
        """Return a recourse variable's index into a result's x, with a leading axis for the scenarios."""
        in_second = self.second.leaves.x.entries[variable.id].reshape(variable.shape, order="F")
        scenario_starts = self.first.leaves.x.size + len(self.own) * np.arange(count)
        scenario_starts = scenario_starts.reshape(-1, *[1] * variable.ndim)
        return np.where(in_second < 0, -1, np.searchsorted(self.own, in_second) + scenario_starts)
