"""One scenario as a smooth problem in ``w = [free variables, first stage]``, for the interior-point method."""

import time
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.solvers import conic
from scpdecomp.solvers.newton.problem import Entries, Nonlinear
from scpdecomp.solvers.program import Program, picker
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Pattern


class Smooth:
    """Built from a model that is bound to the scenario. `shared` lists its first-stage variables.

    With a `price` it is *elastic*: it has its own copy of the first stage, and pays for each unit of difference.
    Otherwise it leaves out the bounds that those of the first stage, `box`, imply. `cost` multiplies the objective.
    """

    def __init__(
        self,
        model: Model,
        shared: Indices,
        box: tuple[Array, Array],
        unit: float,
        price: float | None,
        cost: float = 1.0,
    ) -> None:
        self._model, self._theta, self.size, self.price = model, model.theta, model.ny, price
        self._memory: dict[Any, Any] = {}
        form, numbers, k = model.form, model.numbers, len(shared)
        marks = model.n + np.arange(model.ny)
        free = np.delete(np.arange(form.width), marks if price else join([marks, shared]))
        width = len(free) + (2 * k if price else k)
        place = np.empty(form.width, np.intp)
        place[shared], place[free], place[marks] = (
            width - k + np.arange(k),
            np.arange(len(free)),
            width + marks - model.n,
        )
        self.columns, size = place[: model.n], width + model.ny

        used = numbers.A != 0
        A = Pattern(form.A.rows[used], place[form.A.cols[used]], (len(numbers.b), size)).matrix(numbers.A[used])
        P = Pattern(place[form.P.rows], place[form.P.cols], (size, size)).matrix(cost * numbers.P)
        q = scatter(place, cost * numbers.q, size)
        program = Program(P, q, cost * numbers.offset, A, numbers.b, form.cones.cones, np.zeros(size, bool))
        if price:
            distances = picker(len(free) + np.arange(k), size)
            difference = picker(place[shared], size) - picker(width - k + np.arange(k), size)
            program.q[len(free) : len(free) + k] = price
            program = program.constrained(difference - distances, np.zeros(k))
            program = program.constrained(-difference - distances, np.zeros(k))
        self.problem = Nonlinear(_without_idle_rows(program, width - k, box), unit, self, held=k)

    def start(self, variables: Array, x: Array) -> Array:
        w = np.zeros(self.problem.width)
        w[self.columns], w[self.problem.free :] = variables, x
        return w

    def strain(self, z: Array) -> float:
        """Return the largest share of the price that a multiplier takes."""
        k, problem = self.problem.width - self.problem.free, self.problem
        if not self.price or not k:
            return 0.0
        end = problem.equalities + problem.barrier.scalars
        return float(np.abs(z[end - 2 * k : end - k] - z[end - k : end]).max() / self.price)

    def values(self, w: Array) -> tuple[Array, Any]:
        began, marks = time.perf_counter(), self._model.marks
        work = marks.run(self._theta, w[self.columns])
        self._model.seconds["derivatives"] += time.perf_counter() - began
        return marks.values(work), work

    def derivatives(self, work: Any, weights: Array) -> tuple[Entries, Entries]:
        began, marks, columns = time.perf_counter(), self._model.marks, self.columns
        try:
            first = marks.differentiate(work)
        except PatternGrew:
            self._model.forget_patterns()
            return self.derivatives(work, weights)
        second = np.nan_to_num(marks.hessian(work, first, weights, self._memory), posinf=0.0, neginf=0.0)
        J, H = marks.jacobian_pattern, marks.hessian_pattern
        self._model.seconds["derivatives"] += time.perf_counter() - began
        return (J.rows, columns[J.cols], first.values), (columns[H.rows], columns[H.cols], second)


def _without_idle_rows(program: Program, free: int, box: tuple[Array, Array]) -> Program:
    """Leave out the scalar rows that always hold: they may have no interior."""
    A, b, (lower, upper) = program.A, program.b, box
    kinds = np.repeat([cone.kind for cone in program.cones], [cone.rows for cone in program.cones])
    counts, unequal = np.diff(A.indptr), kinds == conic.NONNEG
    idle = (counts == 0) & np.where(unequal, b >= 0, (kinds == conic.ZERO) & (b == 0))
    (rows,) = np.nonzero(unequal & (counts == 1))
    at, factor = A.indices[A.indptr[rows]] - free, A.data[A.indptr[rows]]
    held = (at >= 0) & (at < len(lower))
    rows, at, factor = rows[held], at[held], factor[held]
    idle[rows] = factor * np.where(factor > 0, upper[at], lower[at]) <= b[rows]
    scalar = [conic.Cone(kind, int(((kinds == kind) & ~idle).sum())) for kind in (conic.ZERO, conic.NONNEG)]
    kept = join(
        [np.flatnonzero(mask & ~idle) for mask in (kinds == conic.ZERO, unequal, ~unequal & (kinds != conic.ZERO))]
    )
    curved = [cone for cone in program.cones if cone.kind not in (conic.ZERO, conic.NONNEG)]
    return program._replace(A=A[kept], b=b[kept], cones=scalar + curved)
