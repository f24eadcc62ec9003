"""Problems with one pattern and new numbers in each call, by the simplex method or by a conic solver."""

from collections.abc import Sequence
from typing import NamedTuple

import highspy
import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.tiling import Pattern, Tiling, problems_per_call
from scpdecomp.solvers.conic import Cone, Cones, Outcome, Solution
from scpdecomp.solvers.highs import Highs
from scpdecomp.solvers.linear import FEASIBILITY, Answer, Linear, Rows, round_integers
from scpdecomp.solvers.program import Engine

_MAX_KEPT_STATUSES = 10_000_000  # Bounds the memory for bases, counted in variables and rows.
_MAX_PER_CALL = 16  # Bounds the work that is repeated when one problem of a conic call fails.

# Bunching tries one optimal basis on the other problems. It goes on while it has credit, counted in solves saved.
_MAX_BUNCHED_ROWS = 150  # The basis is factorised as a dense matrix.
_FIRST_CREDIT = 8.0  # Allows a few attempts that save nothing.
_TRIALS_PER_SOLVE = 200  # Trying a basis on this many problems costs about one solve.
_TOO_FEW_TO_BUNCH = 3  # So few problems are quicker to solve directly.
_BUNCHING_TOLERANCE = 1e-2 * FEASIBILITY  # Well within what the solver itself would accept.


class Solved(NamedTuple):
    """Points and multipliers, with a row for each problem.

    `failures` has the outcome and the solver's report for each problem that was not solved well.
    """

    v: Array
    z: Array
    failures: dict[int, tuple[Outcome, str]]


class Simplex:
    """Solves linear problems with HiGHS, reusing bases where it can."""

    def __init__(self, A: Pattern, cones: Sequence[Cone], integer: Array, engine: Engine) -> None:
        self._rows = Rows(*A, len(integer), cones)
        self._integer = integer
        self._has_integers = bool(integer.any())
        self._highs = Highs(engine.options)
        self._limits = engine.limits
        self._bases: dict[int, highspy.HighsBasis] = {}

    def solve(self, P: Array, q: Array, A: Array, b: Array, accuracy: float, keys: Indices | None) -> Solved:
        """Solve a problem for each row of the arrays. One whose key was seen before starts from its last basis."""
        linear = self._rows.restate(q, A, b)
        v = np.zeros(q.shape)
        z = np.zeros_like(linear.low)
        failures: dict[int, tuple[Outcome, str]] = {}
        pending = np.ones(len(q), bool)
        credit = _FIRST_CREDIT if self._can_bunch(linear) else 0.0
        for k in range(len(q)):
            if not pending[k]:
                continue
            pending[k] = False
            self._limits.check()
            is_bunching = credit > 0
            key = None if keys is None or self._has_integers or is_bunching else int(keys[k])
            answer = self._solve_one(linear.pick(k), key)
            if answer.outcome is not Outcome.SOLVED:
                outcome = Outcome.FAILED if answer.found else answer.outcome
                failures[k] = (outcome, answer.report)
                continue
            v[k] = round_integers(answer.v, self._integer) if self._has_integers else answer.v
            z[k] = answer.z

            if is_bunching and np.count_nonzero(pending) > _TOO_FEW_TO_BUNCH:
                others = np.flatnonzero(pending)
                fits, points = self._bunch(linear, k, answer, others)
                settled = others[fits]
                v[settled] = points[fits]
                z[settled] = answer.z
                pending[settled] = False
                credit += len(settled) - 1 - len(others) / _TRIALS_PER_SOLVE

        if self._has_integers:
            return Solved(v, np.zeros(b.shape), failures)
        return Solved(v, self._rows.multipliers(A, b, linear, z), failures)

    def _can_bunch(self, linear: Linear) -> bool:
        """Return whether the problems are small and continuous, and differ only in their bounds."""
        if self._has_integers or not 0 < linear.low.shape[1] <= _MAX_BUNCHED_ROWS:
            return False
        return bool((linear.q[0] == linear.q).all() and (linear.A[0] == linear.A).all())

    def _solve_one(self, problem: Linear, key: int | None) -> Answer:
        """Solve a problem. With a key, start from the basis kept under it, and keep the new one if there is room."""
        basis = None if key is None else self._bases.get(key)
        answer = self._highs.solve(self._rows, problem, self._integer, basis=basis)
        if key is not None and answer.outcome is Outcome.SOLVED:
            kept_statuses = len(self._bases) * (len(problem.q) + len(problem.low))
            if basis is not None or kept_statuses < _MAX_KEPT_STATUSES:
                self._bases[key] = self._highs.basis()
        return answer

    def _bunch(self, linear: Linear, k: int, answer: Answer, others: Indices) -> tuple[Array, Array]:
        """Return in which other problems the basis of problem k is feasible, and its point in each.

        With the same costs and matrix, an optimal basis is optimal for every problem in which it is feasible.
        """
        W = np.zeros((len(answer.z), len(answer.v)))
        W[self._rows.rows, self._rows.cols] = linear.A[k]
        basic = self._highs.basic_variables()
        basic_cols = basic[basic >= 0]
        tight_rows = np.delete(np.arange(len(W)), -1 - basic[basic < 0])

        # Nonbasic variables stay at the same bound. For a fixed one, the reduced cost tells which that is.
        reduced_cost = linear.q[k] + answer.z @ W
        at_upper = np.where(linear.lower[k] == linear.upper[k], reduced_cost < 0, answer.v == linear.upper[k])
        lower = linear.lower[others]
        upper = linear.upper[others]
        points = np.nan_to_num(np.where(at_upper, upper, lower), posinf=0.0, neginf=0.0)
        points[:, basic_cols] = 0
        remainder = (linear.high[others] - points @ W.T)[:, tight_rows]
        try:
            points[:, basic_cols] = np.linalg.solve(W[tight_rows][:, basic_cols], remainder.T).T
        except np.linalg.LinAlgError:
            return np.zeros(len(others), bool), points
        fits = _within(points, lower, upper) & _within(points @ W.T, linear.low[others], linear.high[others])
        return fits, points


def _within(values: Array, lower: Array, upper: Array) -> Array:
    """Return, for each problem, whether all of its values lie between their bounds."""
    inside = (values >= lower - _BUNCHING_TOLERANCE) & (values <= upper + _BUNCHING_TOLERANCE)
    return np.asarray(inside.all(axis=1))


class ConicBatch:
    """Solves conic problems with the engine's conic solver, small ones several at a time."""

    def __init__(self, P: Pattern, A: Pattern, cones: Sequence[Cone], width: int, engine: Engine) -> None:
        self._upper = np.flatnonzero(P[0] <= P[1])
        self._P = (P[0][self._upper], P[1][self._upper])
        self._A = A
        self._cones = list(cones)
        self._width = width
        self._per_call = min(problems_per_call(P, A, cones, width), _MAX_PER_CALL)
        self._tilings: dict[int, Tiling] = {}
        self._solver = engine.conic
        self._solver.require(Cones(cones))

    def solve(self, P: Array, q: Array, A: Array, b: Array, accuracy: float, keys: Indices | None) -> Solved:
        """Solve a problem for each row of the arrays. Where a joint call falls short, its problems go again alone."""
        solved = Solved(v=np.zeros(q.shape), z=np.zeros(b.shape), failures={})
        P = P[:, self._upper]
        firsts = range(0, len(q), self._per_call)
        pending = [slice(first, min(first + self._per_call, len(q))) for first in firsts]
        while pending:
            span = pending.pop()
            solution = self._solve_jointly(P[span], q[span], A[span], b[span], accuracy)
            if solution.found:
                solved.v[span] = solution.v
                solved.z[span] = solution.z
            if solution.outcome is Outcome.SOLVED:
                continue
            if span.stop - span.start > 1:
                pending += [slice(k, k + 1) for k in range(span.start, span.stop)]
            else:
                solved.failures[span.start] = (solution.outcome, solution.report)
        return solved

    def _solve_jointly(self, P: Array, q: Array, A: Array, b: Array, accuracy: float) -> Solution:
        """Solve problems in one call. The solution has a row for each of them."""
        count = len(q)
        if count not in self._tilings:
            self._tilings[count] = Tiling(self._P, self._A, self._cones, self._width, count)
        unit = conic.objective_unit(P, q)
        problem = self._tilings[count].problem(P / unit, q / unit, A, b)
        solution = self._solver.solve(problem, accuracy, persist=count == 1)
        if not solution.found:
            return solution
        return solution._replace(v=solution.v.reshape(count, -1), z=unit * solution.z.reshape(count, -1))
