"""Problems with one pattern and new numbers in each call, by the simplex method or by a conic solver."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Outcome
from scpdecomp.solvers.highs import FEASIBILITY, Highs, Linear, Rows
from scpdecomp.solvers.program import Engine

# Bases are tried on other problems up to this many rows, and kept for this many variables and rows in all.
_MOST_BUNCHED_ROWS, _KEPT_STATUSES = 150, 10_000_000
_CHUNK_ENTRIES, _MOST_IN_CHUNK = 3000, 16


class Solved(NamedTuple):
    """A row for each problem. `failures` has the outcome and the solver's word for those not solved well."""

    v: Array
    z: Array
    failures: dict[int, tuple[Outcome, str]]


class Simplex:
    def __init__(self, A: tuple[Indices, Indices], cones: Sequence[Cone], integer: Array, engine: Engine) -> None:
        self._rows, self._integer = Rows(*A, len(integer), cones), integer
        self._highs, self._limits = Highs(engine.options), engine.limits
        self._bases: dict[int, Any] = {}

    def solve(self, P: Array, q: Array, A: Array, b: Array, accuracy: float, keys: Indices | None) -> Solved:
        """A problem whose key was seen before starts from the basis that it ended with."""
        linear, whole = self._rows.restate(q, A, b), self._integer.any()
        v, z = np.zeros(q.shape), np.zeros_like(linear.low)
        failures: dict[int, tuple[Outcome, str]] = {}
        pending, size = np.ones(len(q), bool), q.shape[1] + z.shape[1]
        alike = not whole and 0 < z.shape[1] <= _MOST_BUNCHED_ROWS and (q == q[0]).all()
        credit = 8.0 if alike and (linear.A[0] == linear.A).all() else 0.0
        for k in range(len(q)):
            if not pending[k]:
                continue
            self._limits.check()
            key, pending[k] = None if keys is None or whole or credit > 0 else int(keys[k]), False
            basis = None if key is None else self._bases.get(key)
            answer = self._highs.solve(self._rows, linear.pick(k), self._integer, basis=basis)
            if answer.outcome is not Outcome.SOLVED:
                failures[k] = Outcome.FAILED if answer.found else answer.outcome, answer.report
                continue
            v[k], z[k] = np.where(self._integer, np.round(answer.v) + 0.0, answer.v) if whole else answer.v, answer.z
            if key is not None and (basis is not None or len(self._bases) * size < _KEPT_STATUSES):
                self._bases[key] = self._highs.basis()
            if credit > 0 and len(others := np.flatnonzero(pending)) > 3:
                fits, points = self._bunch(linear, k, answer.v, answer.z, others)
                v[others[fits]], z[others[fits]], pending[others[fits]] = points[fits], answer.z, False
                credit += fits.sum() - 1 - len(others) / 200
        return Solved(v, np.zeros(b.shape) if whole else self._rows.multipliers(A, b, linear, z), failures)

    def _bunch(self, linear: Linear, k: int, v: Array, z: Array, others: Indices) -> tuple[Array, Array]:
        """With the same costs and matrix, an optimal basis is optimal for every problem in which it is feasible."""
        rows, (height, width) = self._rows, (len(z), len(v))
        W = np.zeros((height, width))
        W[rows.rows, rows.cols] = linear.A[k]
        basic = self._highs.basic_variables()
        cols, tight = basic[basic >= 0], np.delete(np.arange(height), -1 - basic[basic < 0])
        lower, upper, reduced = linear.lower[others], linear.upper[others], linear.q[k] + z @ W
        at_upper = np.where(linear.lower[k] == linear.upper[k], reduced < 0, v == linear.upper[k])
        points = np.nan_to_num(np.where(at_upper, upper, lower), posinf=0.0, neginf=0.0)
        points[:, cols] = 0
        try:
            points[:, cols] = np.linalg.solve(W[tight][:, cols], (linear.high[others] - points @ W.T)[:, tight].T).T
        except np.linalg.LinAlgError:
            return np.zeros(len(others), bool), points
        activity, slack = points @ W.T, 1e-2 * FEASIBILITY
        fits = ((points >= lower - slack) & (points <= upper + slack)).all(axis=1)
        fits &= ((activity >= linear.low[others] - slack) & (activity <= linear.high[others] + slack)).all(axis=1)
        return fits, points


def _tiled(at: tuple[Indices, Indices], shape: tuple[int, int], count: int) -> tuple[sp.csc_array, Indices]:
    """Return a block-diagonal matrix, and the order in which it stores the blocks' entries."""
    rows, cols = ((size * np.arange(count)[:, None] + index).ravel() for index, size in zip(at, shape))
    numbered = sp.csc_array((np.arange(1.0, len(rows) + 1), (rows, cols)), shape=(count * shape[0], count * shape[1]))
    return numbered, numbered.data.astype(np.intp) - 1


class Interior:
    """Small problems go to the solver several at a time, which spreads the cost of a call."""

    def __init__(
        self, P: tuple[Indices, Indices], A: tuple[Indices, Indices], cones: Sequence[Cone], width: int, engine: Engine
    ) -> None:
        self._upper, self._A, self._cones, self._width = np.flatnonzero(P[0] <= P[1]), A, list(cones), width
        self._P, self._solver = (P[0][self._upper], P[1][self._upper]), engine.conic
        size = min(max(_CHUNK_ENTRIES // (len(P[0]) + len(A[0]) + width), 1), _MOST_IN_CHUNK)
        self._size = 1 if any(cone.kind == conic.PSD for cone in cones) else size
        self._built: dict[int, Any] = {}
        self._solver.require(Cones(cones))

    def solve(self, P: Array, q: Array, A: Array, b: Array, accuracy: float, keys: Indices | None) -> Solved:
        solved, P = Solved(np.zeros(q.shape), np.zeros(b.shape), {}), P[:, self._upper]
        spans = [slice(first, min(first + self._size, len(q))) for first in range(0, len(q), self._size)]
        while spans:
            span = spans.pop()
            count = span.stop - span.start
            if count not in self._built:
                shapes = (self._width, self._width), (b.shape[1], self._width)
                tiles = _tiled(self._P, shapes[0], count), _tiled(self._A, shapes[1], count)
                self._built[count] = *tiles, Cones(self._cones * count)
            (tiled_P, P_order), (tiled_A, A_order), cones = self._built[count]
            unit = conic.objective_unit(P[span], q[span])
            tiled_P.data, tiled_A.data = P[span].ravel()[P_order] / unit, A[span].ravel()[A_order]
            problem = ConicProblem(tiled_P, q[span].ravel() / unit, tiled_A, b[span].ravel(), cones)
            solution = self._solver.solve(problem, accuracy, persist=count == 1)
            if solution.found:
                solved.v[span], solved.z[span] = solution.v.reshape(count, -1), unit * solution.z.reshape(count, -1)
            if solution.outcome is Outcome.SOLVED:
                continue
            if count > 1:
                spans += [slice(k, k + 1) for k in range(span.start, span.stop)]
            else:
                solved.failures[span.start] = solution.outcome, solution.report
        return solved
