"""The convex subproblem around a point, in terms of the step. An iteration only writes its numbers.

The model is a conic problem in ``[x, y, aux]``, where y stands for the marks. Putting in ``x = x0 + d`` and
``y = y0 + J d`` leaves a conic problem in ``[d, aux]``: the *first-order model*. *Parts* add columns and rows to it.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.conic import NONNEG, SOC, ConicProblem, Outcome, Solution
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.boosts import boosts
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Assembler, Pattern, Product, with_diagonal


class Part(Protocol):
    """Something added to the first-order model: slacks, a trust region or a surrogate's curvature."""

    def declare(self, model: Model, layout: Layout) -> None:
        """Claim columns, cones and entries of A. This is called once."""

    def fill(self, model: Model, point: Point, setting: Any, q: Array, b: Array, cost: float) -> Array:
        """Write into q and b, and return the values of the declared entries. Each part has its type of setting."""


@stored("quadratic")
class Quadratic(NamedTuple):
    """The term ``v'Hv / 2`` over the step and CVXPY's auxiliary variables. The pattern holds H's upper triangle.

    If H includes ``A' diag(stiffness) A`` for the model's rows, that is completed to the square of their slack.
    """

    pattern: Pattern
    values: Array
    stiffness: Array | None = None
    # The factor that would give H the Lagrangian's curvature along the last step, or zero if that is negative.
    fit: float = 1.0
    # The weight of the stiffness, if that alone made H convex.
    weight: float = 0.0

    def times(self, factor: float) -> "Quadratic":
        """Return the term multiplied by a factor."""
        stiffness = None if self.stiffness is None else factor * self.stiffness
        return self._replace(values=factor * self.values, stiffness=stiffness)


@stored("step")
class Step(NamedTuple):
    """A subproblem's answer. The arrays are empty if the solver found none."""

    outcome: Outcome
    # The point that the step leads to, and CVXPY's auxiliary variables there.
    x: Array
    aux: Array
    # The multipliers and slacks of the model's rows, without those of the parts.
    z: Array
    slack: Array
    # All the subproblem's columns: the step, the auxiliary variables and the columns of the parts.
    v: Array
    # The subproblem's optimal value, and what the solver said.
    value: float
    report: str

    @property
    def found(self) -> bool:
        return len(self.x) > 0


class _QuadraticLayout(NamedTuple):
    """The pattern of the solver's P: the proximal diagonal, the objective's entries, and then those of `added`."""

    # Held so that its id, under which this record is cached, stays unique.
    added: Pattern | None
    pattern: Pattern
    assemble: Assembler
    # The weight of each entry of the upper triangle in ``v'Pv / 2``.
    weights: Array


class Subproblem:
    """The first-order model and its parts, over the columns ``[d, aux]`` and those of the parts.

    `first_order_pattern` is the pattern of A without the parts, and `objective_pattern` the upper triangle of the
    objective's P.
    """

    def __init__(self, model: Model, parts: Sequence[Part] = ()) -> None:
        self.model = model
        self.parts = list(parts)
        self._model_width = model.form.width - model.ny
        self._columns_without_marks = np.delete(np.arange(model.form.width), np.s_[model.n : model.n + model.ny])
        self._substitute_marks()

        layout = Layout(model.form.cones, self._model_width)
        layout.add_entries(self.first_order_pattern.rows, self.first_order_pattern.cols)
        for part in self.parts:
            part.declare(model, layout)
        self.cones, self._row_order, self._A_pattern, self._assemble_A = layout.finish()
        self._solver_row = np.argsort(self._row_order, kind="stable")

        spans = model.form.cones.spans()
        self._soc_first_rows = join([[span.start for cone, span in spans if cone.kind == SOC and cone.size > 2]])
        self._inequality_rows = join([np.arange(span.start, span.stop) for cone, span in spans if cone.kind == NONNEG])

        P = model.form.P
        self._P_upper = np.flatnonzero(P.rows <= P.cols)
        self.objective_pattern = Pattern(
            self._without_marks(P.rows[self._P_upper]),
            self._without_marks(P.cols[self._P_upper]),
            (self._model_width, self._model_width),
        )
        self._quadratic_layouts: dict[int, _QuadraticLayout] = {}

    def _substitute_marks(self) -> None:
        """Work out the pattern of A once its columns on y are multiplied by the marks' Jacobian."""
        model = self.model
        A = model.form.A
        on_marks = (A.cols >= model.n) & (A.cols < model.n + model.ny)
        self._mark_entries = np.flatnonzero(on_marks)
        self._direct_entries = np.flatnonzero(~on_marks)

        A_on_marks = Pattern(A.rows[on_marks], A.cols[on_marks] - model.n, (A.shape[0], model.ny))
        self._times_jacobian = Product(A_on_marks, model.marks.jacobian_pattern)
        substituted = self._times_jacobian.pattern
        rows = join([A.rows[~on_marks], substituted.rows])
        cols = join([self._without_marks(A.cols[~on_marks]), substituted.cols])
        self.first_order_pattern = Pattern(rows, cols, (A.shape[0], self._model_width))

    def _without_marks(self, cols: Indices) -> Indices:
        """Turn columns of ``[x, y, aux]``, none of them in y, into columns of ``[d, aux]``."""
        return np.where(cols < self.model.n, cols, cols - self.model.ny)

    def first_order_values(self, jacobian: Array) -> Array:
        """Return the values that go with `first_order_pattern`."""
        A = self.model.numbers.A
        return np.concatenate([A[self._direct_entries], self._times_jacobian(A[self._mark_entries], jacobian)])

    def objective_values(self) -> Array:
        """Return the values that go with `objective_pattern`."""
        return self.model.numbers.P[self._P_upper]

    def solve(
        self,
        point: Point,
        settings: Sequence[Any],
        solver: Solver,
        accuracy: float,
        *,
        scale: Array,
        unit: float = 1.0,
        cost: float = 1.0,
        prox: Array | float = 0.0,
        centre: Array | None = None,
        linear: Array | float = 0.0,
        quadratic: Quadratic | None = None,
        y: Array | None = None,
        jacobian: Array | None = None,
        guess: Step | None = None,
        persist: bool = True,
        sizes: Callable[[Array, Array], None] | None = None,
    ) -> Step:
        """Minimise ``cost * objective + linear'd + sum(prox * d**2) / 2 + quadratic``, given each part's setting.

        The proximal term is centred at the point unless `centre` is given. `y` and `jacobian` replace the marks'
        value and derivative at the point.

        The solver sees the step in multiples of `scale` and the objective in multiples of `unit`. An earlier step
        as `guess` tells the sizes of CVXPY's auxiliary variables. `sizes` may write the units of the parts'
        columns, and factors for some rows. Without `persist`, a failure of the solver is returned at once.
        """
        model = self.model
        form = model.form
        numbers = model.numbers
        n = model.n
        if jacobian is None:
            jacobian = model.jacobian(point)

        # Expand the model around the point.
        origin = np.zeros(form.width)
        origin[:n] = point.x
        origin[n : n + model.ny] = point.y if y is None else y
        gradient = cost * (numbers.q + form.P.times(numbers.P, origin))
        q = self._linear_cost(gradient, jacobian, linear)
        if centre is not None:
            q[:n] += prox * (point.x - centre)
        b = np.zeros(self._A_pattern.shape[0])
        model_b = b[: form.A.shape[0]]  # A view, which sees what the parts write.
        model_b[:] = numbers.b - form.A.times(numbers.A, origin)
        model_A = self.first_order_values(jacobian)

        # Add the parts, and the linear term that completes the stiffness to a square.
        part_values = [part.fill(model, point, setting, q, b, cost) for part, setting in zip(self.parts, settings)]
        stiffness = None if quadratic is None else quadratic.stiffness
        if stiffness is not None:
            q[: self._model_width] -= self.first_order_pattern.transposed_times(model_A, stiffness * model_b)

        # Scale and solve.
        column_units, row_factors = self._scaling(scale, guess, sizes)
        P_layout, P_values = self._quadratic_cost(prox, cost, quadratic)
        P_rows, P_cols, _ = P_layout.pattern
        A_rows, A_cols, _ = self._A_pattern
        P_scaled = P_values * column_units[P_rows] * column_units[P_cols] / unit
        A_scaled = np.concatenate([model_A, *part_values]) * column_units[A_cols] * row_factors[A_rows]
        P = P_layout.assemble(P_scaled)
        A = self._assemble_A(A_scaled)
        problem = ConicProblem(P, q * column_units / unit, A, (b * row_factors)[self._row_order], self.cones)
        if not np.isfinite(A.data.sum() + P.data.sum() + q.sum() + b.sum()):
            return _no_step(Outcome.FAILED, "the subproblem's data overflowed")
        solution = self._call_solver(problem, solver, accuracy, persist, guess)
        if not solution.found:
            return _no_step(solution.outcome, solution.report)

        # Undo the scaling.
        v = solution.v * column_units
        z = (scatter(self._row_order, solution.z * unit, len(b)) * row_factors)[: len(model_b)]
        slack = model_b - self.first_order_pattern.times(model_A, v)
        value_at_origin = (gradient + cost * numbers.q) @ origin / 2 + cost * numbers.offset
        value = value_at_origin + q @ v
        value += (P_scaled * P_layout.weights) @ (solution.v[P_rows] * solution.v[P_cols]) * unit
        if stiffness is not None:
            value += stiffness @ (model_b**2 - slack**2) / 2
            # The squares carry part of each constraint's force.
            z = z - stiffness * slack
            z[self._inequality_rows] = np.maximum(z[self._inequality_rows], 0)
        return Step(
            outcome=solution.outcome,
            x=model.clip(point.x + v[:n]),
            aux=v[n : self._model_width],
            z=z,
            slack=slack,
            v=v,
            value=value,
            report=solution.report,
        )

    def _linear_cost(self, gradient: Array, jacobian: Array, linear: Array | float) -> Array:
        """Return q, given the objective's gradient over ``[x, y, aux]``."""
        model = self.model
        n = model.n
        q = np.zeros(self._A_pattern.shape[1])
        q[: self._model_width] = gradient[self._columns_without_marks]
        q[:n] += model.marks.jacobian_pattern.transposed_times(jacobian, gradient[n : n + model.ny]) + linear
        return q

    def _quadratic_cost(
        self, prox: Array | float, cost: float, quadratic: Quadratic | None
    ) -> tuple[_QuadraticLayout, Array]:
        """Return the layout and the values of P."""
        values = [prox + np.zeros(self.model.n), cost * self.objective_values()]
        added = None
        if quadratic is not None:
            added = quadratic.pattern
            values.append(quadratic.values)
        if id(added) not in self._quadratic_layouts:
            self._quadratic_layouts[id(added)] = self._lay_out_quadratic(added)
        return self._quadratic_layouts[id(added)], np.concatenate(values)

    def _lay_out_quadratic(self, added: Pattern | None) -> _QuadraticLayout:
        patterns = [self.objective_pattern]
        if added is not None:
            patterns.append(added)
        pattern = with_diagonal(self.model.n, patterns, side=self._A_pattern.shape[1])
        weights = np.where(pattern.rows == pattern.cols, 0.5, 1.0)
        return _QuadraticLayout(added, pattern, Assembler(pattern), weights)

    def _scaling(
        self, scale: Array, guess: Step | None, write_sizes: Callable[[Array, Array], None] | None
    ) -> tuple[Array, Array]:
        """Return the unit in which the solver sees each column, and the factor on each row."""
        model = self.model
        row_count, width = self._A_pattern.shape
        column_units = np.ones(width)
        row_factors = np.ones(row_count)
        if write_sizes is not None:
            write_sizes(column_units, row_factors)
        column_units[: model.n] = scale
        if guess is not None:
            column_units[model.n : self._model_width] = np.maximum(np.abs(guess.aux), 1.0)
        # A solver's internal scaling is limited, and would let it miss the bounds of a tiny variable.
        row_factors[model.bound_rows] = 1 / np.minimum(scale[model.bound_columns], 1.0)
        return column_units, row_factors

    def _call_solver(
        self, problem: ConicProblem, solver: Solver, accuracy: float, persist: bool, guess: Step | None
    ) -> Solution:
        """Solve the problem, with a boost on the second-order cones that the guess shows to be unbalanced."""
        boost = None
        if guess is not None and len(self._soc_first_rows):
            boost = boosts(self._soc_first_rows, guess.slack, self._solver_row)
        if boost is not None:
            problem = problem._replace(A=sp.csc_array(boost @ problem.A).sorted_indices(), b=boost @ problem.b)

        began = time.perf_counter()
        solution = solver.solve(problem, accuracy, persist)
        self.model.seconds["solver"] += time.perf_counter() - began

        if boost is not None and solution.found:
            return solution._replace(z=boost @ solution.z)
        return solution


def _no_step(outcome: Outcome, report: str) -> Step:
    empty = np.zeros(0)
    return Step(outcome=outcome, x=empty, aux=empty, z=empty, slack=empty, v=empty, value=np.nan, report=report)
