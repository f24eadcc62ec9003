"""Any pieces, solved by a conic solver. Small ones go several at a time, which spreads the cost of a call."""

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import Pieces
from scpdecomp.solvers.conic import Cones, ConicProblem, Outcome
from scpdecomp.solvers.recovery import Solver

_ENTRIES = 3000


class _Chunk:
    """Several pieces as one block-diagonal problem, whose rows are ordered cone by cone."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, (n, width, cones, P_at, A_at), count = pieces, pieces.shape, len(pieces.q)
        each, size = np.arange(count)[:, None], count * width
        place, merged, first = np.zeros(pieces.b.shape, np.intp), [], 0
        for cone in cones:
            place[:, first : first + cone.rows] = count * first + cone.rows * each + np.arange(cone.rows)
            scalar = cone.kind in (conic.ZERO, conic.NONNEG)
            merged += [cone._replace(size=count * cone.size)] if scalar else [cone] * count
            first += cone.rows
        b = np.empty(place.size)
        b[place] = pieces.b
        at = place[:, A_at[0]].ravel(), (width * each + A_at[1]).ravel()
        A = sp.csc_array((pieces.A.ravel(), at), shape=(len(b), size))
        self._own, upper = (width * each + np.arange(n)).ravel(), P_at[0] <= P_at[1]
        rows, cols = (join([(width * each + index[upper]).ravel(), np.arange(size)]) for index in P_at)
        P = sp.csc_array((np.append(pieces.P[:, upper], np.zeros(size)), (rows, cols)), shape=(size, size))
        self._problem, self._P = ConicProblem(P, pieces.q.ravel(), A, b, Cones(merged)), P.data.copy()
        self._diagonal = (P.indptr[1:] - 1)[self._own]
        self.where: Indices = pieces.x.ravel()

    def solve(
        self, solver: Solver, linear: Array, weight: Array, cost: float, accuracy: float, bound: bool
    ) -> tuple[Array, float]:
        P, q, A, b, _ = self._problem
        P.data, q = cost * self._P, cost * q
        P.data[self._diagonal] += weight
        q[self._own] += linear
        unit = conic.objective_unit(P.data, q)
        P.data /= unit
        q /= unit
        single = len(self.pieces.q) == 1
        solution = solver.solve(self._problem._replace(q=q), accuracy, persist=single)
        if solution.found:
            v, z, least = solution.v, solution.z, -np.inf
            if bound:
                pull = P @ v + P.T @ v - P.diagonal() * v
                least = unit * (-pull @ v / 2 - b @ z - np.abs(pull + q + A.T @ z) @ np.abs(v))
                if np.abs(v).max() > conic.ENDLESS * (1 + np.abs(b).max(initial=0)) and not weight.any():
                    raise self.pieces.unbounded(int(np.abs(v).argmax()) // self.pieces.shape.width)
            return v[self._own], least
        if not single:
            count = len(self.pieces.q)
            parts = zip(range(count), linear.reshape(count, -1), weight.reshape(count, -1))
            alone = [_Chunk(self.pieces.select(slice(k, k + 1))) for k in range(count)]
            answers = [alone[k].solve(solver, c, w, cost, accuracy, bound) for k, c, w in parts]
            return join([x for x, _ in answers], float), sum(least for _, least in answers)
        if solution.outcome is Outcome.INFEASIBLE and (q.any() or P.data.any()):
            # An extreme objective can make a solver claim that.
            P.data = 0 * P.data
            if solver.solve(self._problem._replace(q=0 * q), accuracy).found:
                solution = solution._replace(outcome=Outcome.FAILED)
        if solution.outcome is Outcome.FAILED:
            raise self.pieces.failed(0, solution.report)
        raise self.pieces.infeasible(0) if solution.outcome is Outcome.INFEASIBLE else self.pieces.unbounded(0)


class Chunks:
    def __init__(self, pieces: Pieces, solver: Solver) -> None:
        entries = pieces.P.shape[1] + pieces.A.shape[1] + pieces.shape.width
        matrices = any(cone.kind == conic.PSD for cone in pieces.shape.cones)
        self._pieces, self._solver, self._size = pieces, solver, 1 if matrices else max(_ENTRIES // entries, 1)
        self._built: dict[int, _Chunk] = {}
        solver.require(Cones(pieces.shape.cones))

    def solve(self, x: Array, linear: Array, weight: Array, cost: float, accuracy: float, bound: bool) -> float:
        """Write the minimisers into x. With `bound`, return a lower bound on the sum of the minima."""
        total = 0.0
        for first in range(0, len(self._pieces.q), self._size):
            if first not in self._built:
                self._built[first] = _Chunk(self._pieces.select(slice(first, first + self._size)))
            chunk = self._built[first]
            where = chunk.where
            x[where], least = chunk.solve(self._solver, linear[where], weight[where], cost, accuracy, bound)
            total += least
        return total
