"""A convex second stage: its value and a cut for a given first stage, in many scenarios at once.

With L the Lagrangian at a solver's answer (v, z), and z in the dual cones, the value function obeys

    Q(u) >= L - eta + grad_x L' (u - x)    for every feasible first stage u,

however inexact that answer is. Here eta is the most that L can fall over the ranges of the second stage's variables
(Guigues, "Inexact stochastic mirror descent for two-stage nonlinear stochastic programs", Proposition 3.7). Where L is
strongly convex in a variable, that limits its fall too, as in Propositions 3.5 and 3.8.
"""

import time
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.alike import ConicBatch, Simplex
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import FEASIBILITY
from scpdecomp.solvers.program import EXACT, Engine, Program
from scpdecomp.subproblem.blocks.stacking import Forms, Placed, stack
from scpdecomp.subproblem.blocks.template import Bind, template_of
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.first import FirstStage
from scpdecomp.subproblem.stages.ranges import Ranges

# The scenarios are solved in slabs of about this many numbers, which bounds the memory.
_SLAB_ENTRIES = 200_000
# However small the scenarios are, a slab has no more than this.
_MOST_IN_SLAB = 2048

# The outcome and the solver's message for each scenario that was not solved, keyed by its row.
Failures = dict[int, tuple[Outcome, str]]


class ScenarioCuts(NamedTuple):
    """The second stage's `value`, solution `v` and cut at a first stage x, with a row for each scenario.

    The cut is ``lower + slope @ (u - x)``, over the first-stage entries in `Recourse.where`.
    """

    value: Array
    lower: Array
    slope: Array
    v: Array
    failures: Failures


class Recourse:
    """Solves the second stage over its *free* columns, with the others fixed at a first stage.

    Attributes
    ----------
    shared, where : Indices
        The columns `shared` of the second stage are the entries `where` of the first.
    slab : int
        How many scenarios to solve at once.
    can_be_inexact : bool
        Whether a solve that stops early still gives a cut.
    """

    def __init__(self, model: Model, bind: Bind, first: FirstStage, engine: Engine) -> None:
        self._template = template_of(model)
        self._bind = bind
        self._first = first
        self._engine = engine
        self.structure = self._template.structure
        self.shared, self.where = model.leaves.x.common(first.model.leaves.x)

        P = self.structure.P
        A = self.structure.A
        entries_per_scenario = len(P.rows) + len(A.rows) + len(model.theta) + 1
        self.slab = min(max(_SLAB_ENTRIES // entries_per_scenario, 1), _MOST_IN_SLAB)

        is_free = np.ones(self._template.width, bool)
        is_free[self.shared] = False
        self._free = np.flatnonzero(is_free)
        self._free_in_P = np.flatnonzero(is_free[P.rows] & is_free[P.cols])
        self._free_in_A = np.flatnonzero(is_free[A.cols])

        # A scalar row in x alone has no interior and no use for a multiplier, so it is only checked.
        cones = self.structure.cones
        kinds = np.repeat([cone.kind for cone in cones], [cone.rows for cone in cones])
        has_free_column = np.bincount(A.rows[self._free_in_A], minlength=len(kinds)) > 0
        is_checked = np.isin(kinds, (conic.ZERO, conic.NONNEG)) & ~has_free_column
        self._solved_rows = np.flatnonzero(~is_checked)
        self._checked_rows = np.flatnonzero(is_checked)
        self._checked_kinds = kinds[is_checked]
        self._is_checked_equality = self._checked_kinds == conic.ZERO

        self._solver = self._make_solver()
        self.can_be_inexact = isinstance(self._solver, ConicBatch)

    def _make_solver(self) -> Simplex | ConicBatch:
        """Return a solver for the free columns and the rows that are not just checked."""
        P = self.structure.P
        A = self.structure.A
        cones = []
        for cone in self.structure.cones:
            checked = int((self._checked_kinds == cone.kind).sum())
            cones.append(cone._replace(size=cone.size - checked))
        A_rows = np.searchsorted(self._solved_rows, A.rows[self._free_in_A])
        A_cols = np.searchsorted(self._free, A.cols[self._free_in_A])

        integer = self.structure.integer[self._free]
        if integer.any() or (self._engine.simplex and self.structure.is_linear):
            return Simplex((A_rows, A_cols), cones, integer, self._engine)
        P_rows = np.searchsorted(self._free, P.rows[self._free_in_P])
        P_cols = np.searchsorted(self._free, P.cols[self._free_in_P])
        return ConicBatch((P_rows, P_cols), (A_rows, A_cols), cones, len(self._free), self._engine)

    def forms(self, thetas: Array) -> Forms:
        """Return the conic forms of the scenarios that have these parameters."""
        points = np.zeros((len(thetas), self._template.model.n))
        return self._template.forms(thetas, self._bind, points, price=0.0)

    def solve(self, forms: Forms, x: Array, accuracy: float, keys: Indices | None, cuts: bool = True) -> ScenarioCuts:
        """Solve the scenarios for the first stage x. Without `cuts`, only the values and slopes are of use.

        `keys` name the scenarios to the solver, from one call to the next.
        """
        v, z, failures = self._primal_and_dual(forms, x, accuracy, keys)

        A = self.structure.A
        Pv = self.structure.P.times_each(forms.P, v)
        value = forms.offset + np.einsum("ij,ij->i", forms.q + Pv / 2, v)
        lagrangian = value - np.einsum("ij,ij->i", z, forms.b - A.times_each(forms.A, v))
        gradient = forms.q + Pv + A.transpose().times_each(forms.A, z)

        lower = lagrangian
        if accuracy <= EXACT or not self.can_be_inexact:
            # The gradient is only the solver's residual, and the solution's size stands in for the ranges.
            lower = lagrangian - np.abs(gradient * v)[:, self._free].sum(axis=1)
        elif cuts:
            lower = lagrangian - self._largest_fall(forms, v, gradient)
            if not np.isfinite(lower).all():
                self.can_be_inexact = False
                return self.solve(forms, x, EXACT, keys)
        return ScenarioCuts(value=value, lower=lower, slope=gradient[:, self.shared], v=v, failures=failures)

    def _primal_and_dual(
        self, forms: Forms, x: Array, accuracy: float, keys: Indices | None
    ) -> tuple[Array, Array, Failures]:
        """Return each scenario's solution, with x in the shared columns, and its multipliers."""
        v = np.zeros(forms.q.shape)
        v[:, self.shared] = x[self.where]
        q = forms.q + self.structure.P.times_each(forms.P, v)
        b = forms.b - self.structure.A.times_each(forms.A, v)

        z = np.zeros(b.shape)
        failures: Failures = {}
        if len(self._free):
            began = time.perf_counter()
            solution, multipliers, failures = self._solver.solve(
                forms.P[:, self._free_in_P],
                q[:, self._free],
                forms.A[:, self._free_in_A],
                b[:, self._solved_rows],
                accuracy,
                keys,
            )
            v[:, self._free] = solution
            z[:, self._solved_rows] = multipliers
            self._engine.seconds += time.perf_counter() - began

        slacks = b[:, self._checked_rows]
        violations = np.where(self._is_checked_equality, np.abs(slacks), -slacks)
        for k in np.flatnonzero((violations > FEASIBILITY).any(axis=1)):
            failures[int(k)] = Outcome.INFEASIBLE, ""
        return v, z, failures

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self.structure.A, self.structure.cones)

    def _largest_fall(self, forms: Forms, v: Array, gradient: Array) -> Array:
        """Return eta for each scenario, by minimising the Lagrangian over the range of each free variable in turn."""
        first_lower, first_upper = self._first.box
        lower = np.full(v.shape, -np.inf)
        upper = np.full(v.shape, np.inf)
        lower[:, self.shared] = first_lower[self.where]
        upper[:, self.shared] = first_upper[self.where]
        lower, upper = self._ranges.tighten(forms, lower, upper)

        # Only the curvature of a variable that P ties to no other counts.
        P = self.structure.P
        is_alone = np.bincount(P.rows, minlength=v.shape[1])[P.rows] == 1
        curvature = np.zeros(v.shape)
        curvature[:, P.rows[is_alone]] = forms.P[:, is_alone]

        unconstrained_move = np.where(gradient == 0, 0.0, -gradient / np.abs(curvature))
        move = np.clip(unconstrained_move, lower - v, upper - v)
        return -(gradient * move + curvature * move**2 / 2)[:, self._free].sum(axis=1)

    def extensive(self, forms: Forms, first: Placed) -> tuple[Program, Indices]:
        """Return the first stage with these scenarios as one problem, and where each scenario's variables stand."""
        scenarios = len(forms.q)
        first_width = first.columns.size
        free_width = scenarios * len(self._free)
        columns = np.empty(forms.q.shape, np.intp)
        columns[:, self.shared] = self.where
        columns[:, self._free] = first_width + np.arange(free_width).reshape(scenarios, -1)
        program = stack([first, Placed(self.structure, forms, columns)], first_width + free_width)
        return program, columns
