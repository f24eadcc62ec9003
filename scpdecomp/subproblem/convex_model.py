"""The convex subproblem around a point, in terms of the step. An iteration only writes its numbers."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.conic import NONNEG, SOC, ConicProblem, Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.boosts import boosts
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Assembler, Pattern, Product


class Part(Protocol):
    """Something added to the first-order model: slacks, a trust region or a surrogate's curvature."""

    def declare(self, model: Model, layout: Layout) -> None: ...

    def fill(self, model: Model, point: Point, setting: Any, q: Array, b: Array, cost: float) -> Array:
        """Write into q and b, and return the values of the declared entries."""


@stored("quadratic")
class Quadratic(NamedTuple):
    """``v'Hv / 2`` over the step and CVXPY's own variables. The pattern holds the upper triangle.

    If H includes ``A' diag(stiffness) A`` for the model's rows, that is completed to the square of their slack.
    """

    pattern: Pattern
    values: Array
    stiffness: Array | None = None
    # The factor that would give it the Lagrangian's own curvature along the last step, or zero if that is negative.
    fit: float = 1.0
    # The weight of the stiffness, if that alone made it convex.
    weight: float = 0.0

    def times(self, factor: float) -> "Quadratic":
        stiffness = None if self.stiffness is None else factor * self.stiffness
        return self._replace(values=factor * self.values, stiffness=stiffness)


@stored("step")
class Step(NamedTuple):
    """A subproblem's answer.

    `v` has all its columns, `z` and `slack` the multipliers and slacks of the model's own rows, and `value` its
    optimal value.
    """

    outcome: Outcome
    x: Array
    aux: Array
    z: Array
    slack: Array
    v: Array
    value: float
    report: str

    @property
    def found(self) -> bool:
        return len(self.x) > 0


class Subproblem:
    """The model with ``y = y0 + J d`` put in, over the columns ``[d, aux]`` and those of the parts."""

    def __init__(self, model: Model, parts: Sequence[Part] = ()) -> None:
        self.model, self.parts = model, list(parts)
        n, ny, (A, P) = model.n, model.ny, (model.form.A, model.form.P)
        self._own = model.form.width - ny
        self._kept = np.delete(np.arange(model.form.width), np.s_[n : n + ny])
        on_y = (A.cols >= n) & (A.cols < n + ny)
        self._on_y, self._direct = np.flatnonzero(on_y), np.flatnonzero(~on_y)
        self._through = Product(Pattern(A.rows[on_y], A.cols[on_y] - n, (A.shape[0], ny)), model.marks.jacobian_pattern)

        through = self._through.pattern
        rows, cols = join([A.rows[~on_y], through.rows]), join([self._column(A.cols[~on_y]), through.cols])
        self.first_order_pattern = Pattern(rows, cols, (A.shape[0], self._own))
        layout = Layout(model.form.cones, self._own)
        layout.add_entries(rows, cols)
        for part in self.parts:
            part.declare(model, layout)
        self.cones, self._order, self._pattern, self._assemble = layout.finish()

        self._position = np.argsort(self._order, kind="stable")
        self._heads = join(
            [[span.start for cone, span in model.form.cones.spans() if cone.kind == SOC and cone.size > 2]]
        )
        self._signed = join(
            [np.arange(span.start, span.stop) for cone, span in model.form.cones.spans() if cone.kind == NONNEG]
        )

        self._upper = np.flatnonzero(P.rows <= P.cols)
        rows, cols = self._column(P.rows[self._upper]), self._column(P.cols[self._upper])
        self.objective_pattern = Pattern(rows, cols, (self._own, self._own))
        self._quadratic_parts: dict[int, tuple[Pattern | None, Pattern, Assembler, Array]] = {}

    def _column(self, cols: Indices) -> Indices:
        return np.where(cols < self.model.n, cols, cols - self.model.ny)

    def first_order_values(self, jacobian: Array) -> Array:
        A = self.model.numbers.A
        return np.concatenate([A[self._direct], self._through(A[self._on_y], jacobian)])

    def objective_values(self) -> Array:
        return self.model.numbers.P[self._upper]

    def _quadratic_part(self, extra: Pattern | None) -> tuple[Pattern, Assembler, Array]:
        """Return P's pattern and assembler, and the weight of each entry in ``v'Pv / 2``."""
        if id(extra) not in self._quadratic_parts:
            parts, width = [self.objective_pattern, *([extra] if extra else [])], self._pattern.shape[1]
            rows, cols = (join([np.arange(self.model.n), *(part[k] for part in parts)]) for k in (0, 1))
            pattern = Pattern(rows, cols, (width, width))
            self._quadratic_parts[id(extra)] = extra, pattern, Assembler(pattern), np.where(rows == cols, 0.5, 1.0)
        return self._quadratic_parts[id(extra)][1:]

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

        The proximal term is centred at the point unless `centre` is given.
        The solver sees the step in multiples of `scale` and the objective in multiples of `unit`.
        `y` and `jacobian` replace the marks' value and derivative at the point. An earlier step as `guess`
        tells the sizes of CVXPY's own variables. `sizes` may write the units of some columns and rows.
        """
        model, form, numbers = self.model, self.model.form, self.model.numbers
        n, (rows, width) = model.n, self._pattern.shape
        J = model.jacobian(point) if jacobian is None else jacobian
        at = np.zeros(form.width)
        at[:n], at[n : n + model.ny] = point.x, point.y if y is None else y

        q, b = np.zeros(width), np.zeros(rows)
        gradient = cost * (numbers.q + form.P.times(numbers.P, at))
        q[: self._own] = gradient[self._kept]
        q[:n] += model.marks.jacobian_pattern.transposed_times(J, gradient[n : n + model.ny]) + linear
        if centre is not None:
            q[:n] += prox * (point.x - centre)
        b[: form.A.shape[0]] = numbers.b - form.A.times(numbers.A, at)
        values = [self.first_order_values(J)]
        values += [part.fill(model, point, setting, q, b, cost) for part, setting in zip(self.parts, settings)]
        own_b, stiffness = b[: form.A.shape[0]], None if quadratic is None else quadratic.stiffness
        if stiffness is not None:
            q[: self._own] -= self.first_order_pattern.transposed_times(values[0], stiffness * own_b)

        factor, row_factor = np.ones(width), np.ones(rows)
        if sizes is not None:
            sizes(factor, row_factor)
        factor[:n] = scale
        if guess is not None:
            factor[n : self._own] = np.maximum(np.abs(guess.aux), 1.0)
        P_pattern, assemble_P, halves = self._quadratic_part(None if quadratic is None else quadratic.pattern)
        P_values = [
            prox + np.zeros(n),
            cost * self.objective_values(),
            *([] if quadratic is None else [quadratic.values]),
        ]
        P_scaled = np.concatenate(P_values) * factor[P_pattern.rows] * factor[P_pattern.cols] / unit
        # A solver's own scaling is limited, and would let it miss the bounds of a tiny variable.
        row_factor[model.bound_rows] = 1 / np.minimum(scale[model.bound_columns], 1.0)
        entries = np.concatenate(values) * factor[self._pattern.cols] * row_factor[self._pattern.rows]
        P, A = assemble_P(P_scaled), self._assemble(entries)
        problem = ConicProblem(P, q * factor / unit, A, (b * row_factor)[self._order], self.cones)
        if not np.isfinite(A.data.sum() + P.data.sum() + q.sum() + b.sum()):
            return _no_step(Outcome.FAILED, "the subproblem's data overflowed")

        boost = boosts(self._heads, guess.slack, self._position) if guess is not None and len(self._heads) else None
        if boost is not None:
            problem = problem._replace(A=sp.csc_array(boost @ A).sorted_indices(), b=boost @ problem.b)

        began = time.perf_counter()
        solution = solver.solve(problem, accuracy, persist)
        model.seconds["solver"] += time.perf_counter() - began
        if not solution.found:
            return _no_step(solution.outcome, solution.report)
        if boost is not None:
            solution = solution._replace(z=boost @ solution.z)
        v, z = solution.v * factor, (scatter(self._order, solution.z * unit, rows) * row_factor)[: form.A.shape[0]]
        slack = own_b - self.first_order_pattern.times(values[0], v)
        value = (gradient + cost * numbers.q) @ at / 2 + cost * numbers.offset + q @ v
        value += (P_scaled * halves) @ (solution.v[P_pattern.rows] * solution.v[P_pattern.cols]) * unit
        if stiffness is not None:
            value += stiffness @ (own_b**2 - slack**2) / 2
            # The squares carry part of each constraint's force.
            z = z - stiffness * slack
            z[self._signed] = np.maximum(z[self._signed], 0)
        x = model.clip(point.x + v[:n])
        return Step(solution.outcome, x, v[n : self._own], z, slack, v, value, solution.report)


def _no_step(outcome: Outcome, report: str) -> Step:
    nothing = np.zeros(0)
    return Step(outcome, nothing, nothing, nothing, nothing, nothing, np.nan, report)
