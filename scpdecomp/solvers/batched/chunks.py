"""Any pieces with a linear and a proximal term, solved by a conic solver several at a time."""

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import BlockFailure, Pieces
from scpdecomp.solvers.batched.tiling import Tiling, problems_per_call
from scpdecomp.solvers.conic import Cones, ConicProblem, Outcome, Solution
from scpdecomp.solvers.recovery import Solver


class _Chunk:
    """Several pieces as one conic problem. `where` says where their variables stand among the rank's."""

    def __init__(self, pieces: Pieces, solver: Solver) -> None:
        shape = pieces.shape
        self._pieces = pieces
        self._solver = solver
        self._count = len(pieces.q)
        self.where: Indices = pieces.x.ravel()

        # P gets its full diagonal, to make room for the proximal term.
        rows, cols = shape.P
        is_upper = rows <= cols
        missing = np.delete(np.arange(shape.width), rows[rows == cols])
        P_pattern = (join([rows[is_upper], missing]), join([cols[is_upper], missing]))
        P = np.hstack([pieces.P[:, is_upper], np.zeros((self._count, len(missing)))])

        tiling = Tiling(P_pattern, shape.A, shape.cones, shape.width, self._count, by_cone=True)
        self._problem = tiling.problem(P, pieces.q, pieces.A, pieces.b)
        self._P_values = self._problem.P.data.copy()
        self._block_cols = tiling.cols[:, : shape.n].ravel()
        # The last entry in each column of an upper triangle is on the diagonal.
        self._block_diagonal = self._problem.P.indptr[self._block_cols + 1] - 1

    def solve(self, linear: Array, weight: Array, cost: float, accuracy: float, bound: bool) -> tuple[Array, float]:
        """Return the minimisers, and a lower bound on the sum of the minima, which is -inf without `bound`."""
        problem, unit = self._with_objective(linear, weight, cost)
        solution = self._solver.solve(problem, accuracy, persist=self._count == 1)
        if not solution.found:
            if self._count == 1:
                raise self._failure(problem, solution, accuracy)
            return self._solve_one_by_one(linear, weight, cost, accuracy, bound)

        v = solution.v
        if not bound:
            return v[self._block_cols], -np.inf
        P, q, A, b, _ = problem
        if conic.is_ray(v, b) and not weight.any():
            raise self._pieces.unbounded(int(np.abs(v).argmax()) // self._pieces.shape.width)
        Pv = P @ v + P.T @ v - P.diagonal() * v
        return v[self._block_cols], unit * conic.dual_bound(Pv, q, A, b, v, solution.z)

    def _with_objective(self, linear: Array, weight: Array, cost: float) -> tuple[ConicProblem, float]:
        """Return the problem with these terms, and the unit that its objective was divided by."""
        P = self._problem.P
        P.data = cost * self._P_values
        P.data[self._block_diagonal] += weight
        q = cost * self._problem.q
        q[self._block_cols] += linear
        unit = conic.objective_unit(P.data, q)
        P.data /= unit
        q /= unit
        return self._problem._replace(q=q), unit

    def _solve_one_by_one(
        self, linear: Array, weight: Array, cost: float, accuracy: float, bound: bool
    ) -> tuple[Array, float]:
        """Solve each piece alone, which either succeeds or finds the piece that is at fault."""
        linear = linear.reshape(self._count, -1)
        weight = weight.reshape(self._count, -1)
        minimisers = []
        lower_bounds = []
        for k in range(self._count):
            alone = _Chunk(self._pieces.select(slice(k, k + 1)), self._solver)
            x, lower_bound = alone.solve(linear[k], weight[k], cost, accuracy, bound)
            minimisers.append(x)
            lower_bounds.append(lower_bound)
        return join(minimisers, float), sum(lower_bounds)

    def _failure(self, problem: ConicProblem, solution: Solution, accuracy: float) -> BlockFailure:
        """Return the error that says why a single piece has no solution."""
        if solution.outcome is Outcome.FAILED:
            return self._pieces.failed(0, solution.report)
        if solution.outcome is not Outcome.INFEASIBLE:
            return self._pieces.unbounded(0)
        if problem.q.any() or problem.P.data.any():
            # An extreme objective can make a solver claim infeasibility, so check without one.
            problem.P.data = 0 * problem.P.data
            if self._solver.solve(problem._replace(q=0 * problem.q), accuracy).found:
                return self._pieces.failed(0, solution.report)
        return self._pieces.infeasible(0)


class Chunks:
    """Solves a batch of pieces in chunks, each of which is one call of the conic solver."""

    def __init__(self, pieces: Pieces, solver: Solver) -> None:
        shape = pieces.shape
        self._pieces = pieces
        self._solver = solver
        self._chunk_size = problems_per_call(shape.P, shape.A, shape.cones, shape.width)
        self._chunks: dict[int, _Chunk] = {}
        solver.require(Cones(shape.cones))

    def solve(self, x: Array, linear: Array, weight: Array, cost: float, accuracy: float, bound: bool) -> float:
        """Minimise `cost` times the objectives plus ``linear'x + sum(weight * x^2) / 2``, and write the result into x.

        With `bound`, return a lower bound on the sum of the minima.
        """
        total = 0.0
        for first in range(0, len(self._pieces.q), self._chunk_size):
            if first not in self._chunks:
                selected = self._pieces.select(slice(first, first + self._chunk_size))
                self._chunks[first] = _Chunk(selected, self._solver)
            chunk = self._chunks[first]
            where = chunk.where
            x[where], lower_bound = chunk.solve(linear[where], weight[where], cost, accuracy, bound)
            total += lower_bound
        return total
