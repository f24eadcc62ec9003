"""A copy of a block as a mixed-integer linear subproblem. Its objective may also be smooth and convex."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible, block_name
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import Answer, Highs, Linear, Rows
from scpdecomp.solvers.program import Engine, Program, are_scalar
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.hull import Hull
from scpdecomp.structure.coupled.link import LinkedVariables, linked_variables
from scpdecomp.subproblem.blocks.share import Family
from scpdecomp.subproblem.blocks.stacking import Forms, Placed, stack

# These features of HiGHS cost a small problem more than they save.
_HIGHS_OPTIONS: dict[str, Any] = {
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pool_soft_limit": 1,
}
_MOST_NODES = 20_000  # The default limit on a search, so that one hard block does not hold up the rest.
_ANY_GAP = 1.0  # A search with this gap ends at about its first feasible point.
_INTEGRALITY = 1e-11  # A relaxation's solution counts as integer only up to rounding.
_MOST_OLD_CUTS = 200  # Older tangents are dropped, which keeps the linear problem small.

# The relaxation is tried before the search while it has credit. One integer solution pays for 50 fractional ones.
_FIRST_CREDIT = 2.0
_CREDIT_IF_INTEGER = 5
_CREDIT_IF_FRACTIONAL = -0.1


class Expansion(NamedTuple):
    """An objective's value, gradient and Hessian at a point. A linear objective has no Hessian."""

    value: float
    gradient: Array
    hessian: sp.csr_array | None


def _expand(family: Family, copy: int, v: Array) -> Expansion:
    """Evaluate the nonlinear objective of one copy of a block."""
    template = family.template
    model = template.model
    forms = template.forms(family.thetas[copy : copy + 1], family.bind, v[None], 0.0)
    point = model.point(v[: model.n])
    multipliers = model.mark_multipliers(np.zeros(model.form.cones.rows))
    model.jacobian(point)
    assert point.derivatives is not None
    hessian = model.marks.hessian_pattern.matrix(model.marks.hessian(point.work, point.derivatives, multipliers))
    hessian.resize((len(v), len(v)))
    factor = family.weights[copy] / family.masses[copy]
    return Expansion(factor * float(forms.q[0] @ v + forms.offset[0]), factor * forms.q[0], factor * hessian)


class Subproblem:
    """One copy of a block, with linear constraints, and the points found in it so far.

    Its objective and its multipliers are not yet multiplied by `weight`. A linear subproblem holds only arrays, so it
    can be sent to another rank.

    Attributes
    ----------
    number
        Its place among the copies of all blocks.
    variables
        The columns that belong to the result. The others are auxiliary.
    linked, slots, columns
        The columns that are shared or coupled, their slots, and their columns of the user's coupling.
    lower, upper
        The bounds on the linked variables.
    multipliers, metric, z
        For each linked variable: its multiplier, its weight in the penalty, and its agreed value. The method sets them.
    seconds
        The time of its recent solves.
    """

    def __init__(
        self, family: Family, copy: int, forms: Forms, rows: Rows, linked: LinkedVariables, start: Array
    ) -> None:
        """`linked` and `start` refer to the variables of this copy."""
        template = family.template
        self.number = int(family.numbers[copy])
        self.name = block_name(*family.owners[copy])
        self.weight = family.masses[copy]

        self.variables = template.own
        self.integer = template.structure.integer
        self.linked = template.own[linked.at]
        self.slots = linked.slots
        self.columns = linked.columns
        self.start = np.zeros(template.width)
        self.start[template.own] = start

        self.placed = Placed(template.structure, forms, np.arange(template.width)[None])
        self._rows = rows
        self._problem = rows.restate(forms.q, forms.A, forms.b).pick(0)
        self._offset = float(forms.offset[0])
        self.lower = self._problem.lower[self.linked]
        self.upper = self._problem.upper[self.linked]
        # Here a template that is not `convex` is one whose objective is linearized.
        self._expand: Callable[[Array], Expansion] | None = None if template.convex else partial(_expand, family, copy)
        self._cuts: list[tuple[float, Array]] = []

        self.hull = Hull(template.width)
        self.multipliers = np.zeros(len(self.linked))
        self.metric = np.ones(len(self.linked))
        self.z = np.zeros(len(self.linked))

        self.seconds = 0.0
        self._relaxation_credit = _FIRST_CREDIT
        self._highs: Highs | None = None
        self.add_cut(self.start)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_highs": None}

    @property
    def is_linear(self) -> bool:
        return self._expand is None

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.integer)

    def on_columns(self, values: Array) -> Array:
        """Return a vector over all columns that has these values on the linked ones."""
        return np.bincount(self.linked, values, self.width) + 0.0

    def objective(self, v: Array) -> Expansion:
        if self._expand is not None:
            return self._expand(v)
        return Expansion(float(self._problem.q @ v) + self._offset, self._problem.q, None)

    def add_cut(self, v: Array) -> float:
        """Return the objective at v. A nonlinear one also gains its tangent there, which `program` uses."""
        value, gradient, _ = self.objective(v)
        if not self.is_linear and math.isfinite(value + gradient.sum()):
            self._cuts = [*self._cuts[-_MOST_OLD_CUTS:], (value - gradient @ v, gradient)]
        return value

    def program(self) -> Program:
        """Return the subproblem as a linear problem. A nonlinear objective is a last variable above its tangents."""
        program = stack([self.placed], self.width)
        if self.is_linear:
            return program
        intercepts = np.array([intercept for intercept, _ in self._cuts])
        slopes = np.array([slope for _, slope in self._cuts])
        rows = sp.csr_array(np.column_stack([slopes, -np.ones(len(slopes))]))
        return program.scaled(0.0).widened(np.ones(1)).constrained(rows, -intercepts)

    def solve(
        self,
        engine: Engine,
        q: Array,
        gap: float,
        fixed: Array | None = None,
        relaxed: bool = False,
        nodes: int = _MOST_NODES,
    ) -> Answer:
        """Minimise ``q'v`` to a relative `gap`, with the linked variables `fixed` if they are given."""
        engine.limits.check()
        began = time.perf_counter()
        if self._highs is None:
            self._highs = Highs(_HIGHS_OPTIONS | dict(engine.options))
        highs = self._highs

        problem = self._problem._replace(q=q)
        start = None
        if fixed is not None:
            problem = problem._replace(lower=problem.lower.copy(), upper=problem.upper.copy())
            problem.lower[self.linked] = fixed
            problem.upper[self.linked] = fixed
        elif not self.hull.is_empty:
            start = self.hull.vertices[(self.hull.vertices @ q).argmin()]
        integer = np.zeros_like(self.integer) if relaxed else self.integer

        answer = self._by_relaxation(highs, problem, integer)
        if answer is None:
            limits = engine.limits
            answer = highs.solve(
                self._rows, problem, integer, start=start, seconds=limits.remaining, gap=gap, nodes=nodes
            )
            if answer.outcome is Outcome.FAILED and self.hull.is_empty:
                # The method cannot begin without a point, so this search has no limit on its nodes.
                answer = highs.solve(self._rows, problem, integer, seconds=limits.remaining, gap=_ANY_GAP)
            limits.check()

        spent = time.perf_counter() - began
        self.seconds += spent
        engine.seconds += spent
        if not answer.found:
            return answer
        # Adding zero turns -0.0 into 0.0.
        return answer._replace(v=np.where(integer, np.round(answer.v) + 0.0, answer.v))

    def _by_relaxation(self, highs: Highs, problem: Linear, integer: Array) -> Answer | None:
        """Return the linear relaxation's answer if that settles the problem, as it often does."""
        has_integers = integer.any()
        if has_integers and self._relaxation_credit <= 0:
            return None
        answer = highs.solve(self._rows, problem, np.zeros_like(integer))
        if not has_integers or answer.outcome is Outcome.INFEASIBLE:
            return answer
        if answer.found and largest((answer.v - np.round(answer.v))[integer]) <= _INTEGRALITY:
            self._relaxation_credit += _CREDIT_IF_INTEGER
            return answer
        self._relaxation_credit += _CREDIT_IF_FRACTIONAL
        return None

    def require_answer(self, answer: Answer) -> None:
        """Raise if the subproblem is infeasible or unbounded, or if no solve has yet found a point."""
        if answer.outcome is Outcome.INFEASIBLE:
            raise BlockInfeasible(f"{self.name} is infeasible. Its constraints contradict each other.")
        if answer.outcome is Outcome.UNBOUNDED:
            raise ModelError(
                f"{self.name} is unbounded, which 'sdm-gs-alm' cannot take. Give its variables bounds, "
                "or use method='monolithic'."
            )
        if not answer.found and self.hull.is_empty:
            raise BlockFailure(f"{self.name} could not be solved ({answer.report}).")

    def adopt_bounds(self, lower: Array, upper: Array) -> None:
        """Take these bounds on the linked variables where it has none."""
        self.lower = np.where(np.isinf(self.lower), np.minimum(lower, self.upper), self.lower)
        self.upper = np.where(np.isinf(self.upper), np.maximum(upper, self.lower), self.upper)
        self._problem.lower[self.linked] = self.lower
        self._problem.upper[self.linked] = self.upper

    def require_bounded(self, engine: Engine) -> None:
        """Raise unless the constraints bound every linked variable, since its multiplier can have either sign."""
        no_lower = np.isinf(self.lower)
        no_upper = np.isinf(self.upper)
        costs = []
        if (no_lower ^ no_upper).any():
            # One problem pushes all the variables that have a single bound away from it.
            costs.append((no_lower & ~no_upper).astype(float) - (no_upper & ~no_lower))
        for free in np.flatnonzero(no_lower & no_upper):
            costs += [sign * (np.arange(len(self.linked)) == free) for sign in (1.0, -1.0)]
        for cost in costs:
            answer = self.solve(engine, self.on_columns(cost), 0.0, relaxed=True)
            if answer.outcome in (Outcome.UNBOUNDED, Outcome.INFEASIBLE):
                self.require_answer(answer)


def subproblems_of(blocks: CoupledBlocks) -> list[Subproblem]:
    """Return a subproblem for each copy on this rank. Nothing here communicates."""
    linked = linked_variables(blocks)
    subproblems = []
    for family in blocks.share.families:
        _require_linear_constraints(family)
        template = family.template
        stride = len(family.slots)
        starts = np.nan_to_num(blocks.start[family.span]).reshape(-1, stride)
        forms = template.local(template.forms(family.thetas, family.bind, starts, 0.0))
        forms = forms.weighted(family.weights / family.masses)
        pattern = template.structure.A
        rows = Rows(pattern.rows, pattern.cols, template.width, template.structure.cones)
        for copy, start in enumerate(starts):
            in_copy = _linked_within(linked, family.span.start + stride * copy, stride)
            subproblems.append(Subproblem(family, copy, forms.pick(slice(copy, copy + 1)), rows, in_copy, start))
    return subproblems


def _linked_within(linked: LinkedVariables, first: int, count: int) -> LinkedVariables:
    """Return the linked ones among `count` variables, with their places counted from the `first`."""
    span = slice(*np.searchsorted(linked.at, [first, first + count]))
    return LinkedVariables(linked.at[span] - first, linked.slots[span], linked.columns[:, span])


def _require_linear_constraints(family: Family) -> None:
    model = family.template.model
    columns = model.form.A.cols
    marks_in_constraints = columns[(columns >= model.n) & (columns < model.n + model.ny)] - model.n
    if not are_scalar(family.template.structure.cones) or model.inexact[marks_in_constraints].any():
        raise ModelError(
            f"Block {family.owners[0, 0]} is not linear in a way that 'sdm-gs-alm' takes: "
            "it needs linear constraints and a smooth objective."
        )
