"""A problem with nothing marked, handed to the solver as it stands. This is the path of many cheap scenarios."""

import time

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.conic import ConicProblem, Solution
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Assembler, Pattern


class Whole:
    def __init__(self, model: Model) -> None:
        self._model = model
        P = model.form.P
        self._upper = np.flatnonzero(P.rows <= P.cols)
        self._P = Assembler(Pattern(P.rows[self._upper], P.cols[self._upper], P.shape))
        self._A = Assembler(model.form.A)

    def solve(self, solver: Solver, accuracy: float) -> tuple[Solution, float]:
        """Return the solution and the objective's unit: solvers take a tiny objective for zero."""
        model = self._model
        P, q, _, A, b = model.numbers
        unit = min(1.0, largest(q)) or 1.0
        if unit < 1:
            unit = min(1.0, max(unit, largest(P)))
            P, q = P / unit, q / unit
        began = time.perf_counter()
        problem = ConicProblem(self._P(P[self._upper]), q, self._A(A), b, model.form.cones)
        solution = solver.solve(problem, accuracy, hasty=True)
        model.seconds["solver"] += time.perf_counter() - began
        return solution if unit == 1 else solution._replace(z=solution.z * unit), unit

    def certify(self, v: Array, z: Array) -> tuple[float, float]:
        """Return the dual objective, and how far the dual residual could move it within the size of v."""
        form, (P, q, offset, A, b) = self._model.form, self._model.numbers
        curved = form.P.times(P, v)
        residual = curved + q + form.A.transposed_times(A, z)
        return float(offset - curved.dot(v) / 2 - b.dot(z)), float(np.abs(residual).dot(np.abs(v) + 1))
