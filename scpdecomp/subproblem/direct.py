"""A problem with nothing marked, handed to the solver as it stands. This is the path of many cheap scenarios."""

import time

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.conic import ConicProblem, Solution
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Assembler, Pattern


class DirectProblem:
    """The conic form of a model without marks, solved for the variables themselves and not for a step."""

    def __init__(self, model: Model) -> None:
        self._model = model
        P = model.form.P
        self._P_upper = np.flatnonzero(P.rows <= P.cols)
        self._assemble_P = Assembler(Pattern(P.rows[self._P_upper], P.cols[self._P_upper], P.shape))
        self._assemble_A = Assembler(model.form.A)

    def solve(self, solver: Solver, accuracy: float) -> tuple[Solution, float]:
        """Return the solution, and the unit in which the solver saw the objective."""
        model = self._model
        P, q, _, A, b = model.numbers
        # Solvers take a tiny objective for zero, so one that is smaller than one is scaled up.
        unit = min(1.0, largest(q)) or 1.0
        if unit < 1:
            unit = min(1.0, max(unit, largest(P)))
            P = P / unit
            q = q / unit

        began = time.perf_counter()
        problem = ConicProblem(self._assemble_P(P[self._P_upper]), q, self._assemble_A(A), b, model.form.cones)
        solution = solver.solve(problem, accuracy, skip_refinement=True)
        model.seconds["solver"] += time.perf_counter() - began

        if unit != 1:
            solution = solution._replace(z=solution.z * unit)
        return solution, unit

    def certify(self, v: Array, z: Array) -> tuple[float, float]:
        """Return the dual objective, and how far the dual residual could move it within the size of v."""
        form = self._model.form
        P, q, offset, A, b = self._model.numbers
        Pv = form.P.times(P, v)
        dual_residual = Pv + q + form.A.transposed_times(A, z)
        dual_objective = float(offset - Pv.dot(v) / 2 - b.dot(z))
        uncertainty = float(np.abs(dual_residual).dot(np.abs(v) + 1))
        return dual_objective, uncertainty
