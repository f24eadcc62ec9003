"""The convex subproblem around a point, in terms of the step. An iteration only writes its numbers."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.solvers.conic import ConicProblem, Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Assembler, Pattern, Product


class Part(Protocol):
    """Something added to the first-order model: slacks, a trust region or a surrogate's curvature."""

    def declare(self, model: Model, layout: Layout) -> None: ...

    def fill(self, model: Model, point: Point, setting: Any, q: Array, b: Array, cost: float) -> Array:
        """Write into q and b, and return the values of the declared entries."""


class Quadratic(NamedTuple):
    """``d'Hd / 2`` for the step d. The pattern holds the upper triangle."""

    pattern: Pattern
    values: Array


class Step(NamedTuple):
    """A subproblem's answer. `v` has all its columns, `z` the multipliers of the model's own rows,
    and `value` its optimal value.
    """

    outcome: Outcome
    x: Array
    aux: Array
    z: Array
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

        layout = Layout(model.form.cones, self._own)
        layout.add_entries(A.rows[~on_y], self._column(A.cols[~on_y]))
        layout.add_entries(*self._through.pattern[:2])
        for part in self.parts:
            part.declare(model, layout)
        self.cones, self._order, self._pattern, self._assemble = layout.finish()

        self._upper = np.flatnonzero(P.rows <= P.cols)
        self._P_rows, self._P_cols = self._column(P.rows[self._upper]), self._column(P.cols[self._upper])
        self._P_for: tuple[Pattern | None, Pattern, Assembler] | None = None

    def _column(self, cols: Indices) -> Indices:
        return np.where(cols < self.model.n, cols, cols - self.model.ny)

    def _quadratic_part(self, extra: Pattern | None) -> tuple[Pattern, Assembler]:
        if self._P_for is None or self._P_for[0] is not extra:
            diagonal, width = np.arange(self.model.n), self._pattern.shape[1]
            rows, cols = ([diagonal, own] for own in (self._P_rows, self._P_cols))
            if extra is not None:
                rows.append(extra.rows)
                cols.append(extra.cols)
            pattern = Pattern(join(rows), join(cols), (width, width))
            self._P_for = extra, pattern, Assembler(pattern)
        return self._P_for[1:]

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
        persist: bool = True,
    ) -> Step:
        """Minimise ``cost * objective + linear'd + sum(prox * d**2) / 2 + quadratic``, given each part's setting.

        The proximal term is centred at the point unless `centre` is given.
        The solver sees the step in multiples of `scale` and the objective in multiples of `unit`.
        `y` and `jacobian` replace the marks' value and derivative at the point.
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
        values = [numbers.A[self._direct], self._through(numbers.A[self._on_y], J)]
        values += [part.fill(model, point, setting, q, b, cost) for part, setting in zip(self.parts, settings)]

        factor = np.ones(width)
        factor[:n] = scale
        P_pattern, assemble_P = self._quadratic_part(None if quadratic is None else quadratic.pattern)
        P_values = [np.broadcast_to(prox, n), cost * numbers.P[self._upper]]
        P_values += [] if quadratic is None else [quadratic.values]
        P_scaled = np.concatenate(P_values) * factor[P_pattern.rows] * factor[P_pattern.cols] / unit
        P, halves = assemble_P(P_scaled), np.where(P_pattern.rows == P_pattern.cols, 0.5, 1.0)
        A = self._assemble(np.concatenate(values) * factor[self._pattern.cols])
        problem = ConicProblem(P, q * factor / unit, A, b[self._order], self.cones)
        if not np.isfinite(A.data.sum() + P.data.sum() + q.sum() + b.sum()):
            return _no_step(Outcome.FAILED, "the subproblem's data overflowed")

        began = time.perf_counter()
        solution = solver.solve(problem, accuracy, persist)
        model.seconds["solver"] += time.perf_counter() - began
        if not solution.found:
            return _no_step(solution.outcome, solution.report)
        v, z = solution.v * factor, scatter(self._order, solution.z * unit, rows)[: form.A.shape[0]]
        value = (gradient + cost * numbers.q) @ at / 2 + cost * numbers.offset + q @ v
        value += (P_scaled * halves) @ (solution.v[P_pattern.rows] * solution.v[P_pattern.cols]) * unit
        return Step(solution.outcome, model.clip(point.x + v[:n]), v[n : self._own], z, v, value, solution.report)


def _no_step(outcome: Outcome, report: str) -> Step:
    nothing = np.zeros(0)
    return Step(outcome, nothing, nothing, nothing, nothing, np.nan, report)
