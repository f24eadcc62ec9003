"""Linear programs in the form of a simplex solver, with bounds on the rows and on the variables."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, largest, offsets
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Outcome

FEASIBILITY = 1e-7  # The violation that HiGHS allows by default.
_CANCELLATION_NOISE = 1e-9  # A reduced cost below this share of its terms is rounding error.
_COST_NOISE = 1e-13  # Multipliers that should vanish have errors of about this share of the largest cost.


class Linear(NamedTuple):
    """The problem ``min q'v`` with ``low <= A v <= high`` and ``lower <= v <= upper``.

    A holds the values for the pattern of a `Rows`. A leading axis on every array may count problems.
    """

    q: Array
    A: Array
    low: Array
    high: Array
    lower: Array
    upper: Array

    def pick(self, index: int | slice | Indices) -> "Linear":
        """Return the problem or problems at this index of the leading axis."""
        return Linear(*(array[index] for array in self))


class Answer(NamedTuple):
    """A solver's point and multipliers, with the point's value and a lower bound on the optimum.

    `z` has the sign of `conic.Solution`. A search that hit a limit is INACCURATE if it has a point.
    """

    outcome: Outcome
    v: Array
    z: Array
    value: float
    bound: float
    report: str

    @property
    def found(self) -> bool:
        """Whether there is a point, accurate or not."""
        return self.outcome is Outcome.SOLVED or self.outcome is Outcome.INACCURATE


def no_answer(outcome: Outcome, report: str, bound: float = -math.inf) -> Answer:
    """Return an answer that has no point."""
    return Answer(outcome=outcome, v=np.zeros(0), z=np.zeros(0), value=math.nan, bound=bound, report=report)


def round_integers(v: Array, integer: Array) -> Array:
    """Return v with its integer entries rounded. Adding zero turns -0.0 into 0.0."""
    return np.where(integer, np.round(v) + 0.0, v)


class Rows:
    """Restates ``b - A v`` in scalar cones as a `Linear`: an inequality on one variable becomes a bound.

    It is built from the pattern of A. `rows`, `cols` and `starts` give the pattern of the rows that are kept, in
    compressed sparse column order.
    """

    def __init__(self, rows: Indices, cols: Indices, width: int, cones: Sequence[Cone]) -> None:
        is_nonneg = np.array([cone.kind == conic.NONNEG for cone in cones], bool)
        is_inequality = np.repeat(is_nonneg, [cone.size for cone in cones])
        is_bound = is_inequality & (np.bincount(rows, minlength=len(is_inequality)) == 1)
        self.width = width

        self._bound_entries = np.flatnonzero(is_bound[rows])
        self._bound_rows = rows[self._bound_entries]
        self._bound_cols = cols[self._bound_entries]

        self._kept_rows = np.flatnonzero(~is_bound)
        self._is_inequality = is_inequality[self._kept_rows]
        kept_entries = np.flatnonzero(~is_bound[rows])
        self._kept_entries = kept_entries[np.argsort(cols[kept_entries], kind="stable")]
        self.rows = np.searchsorted(self._kept_rows, rows[self._kept_entries])
        self.cols = cols[self._kept_entries]
        self.starts = offsets(np.bincount(self.cols, minlength=width))

    def _flat_positions(self, cols: Indices, count: int) -> Indices:
        """Return where these variables stand in a flattened array with a row for each of `count` problems."""
        return self.width * np.arange(count)[:, None] + cols

    def _bounds(self, A: Array, b: Array) -> tuple[Array, Array, Indices]:
        """Return the coefficient, the limit and the variable's flat position for each row that is a bound."""
        coefficient = A[:, self._bound_entries]
        limit = b[:, self._bound_rows] / coefficient
        return coefficient, limit, self._flat_positions(self._bound_cols, len(b))

    def restate(self, q: Array, A: Array, b: Array) -> Linear:
        """Return the problems with their bounds set apart. Each argument has a row for each problem."""
        coefficient, limit, variable = self._bounds(A, b)
        is_lower = coefficient < 0
        is_upper = coefficient > 0
        lower = np.full(q.shape, -np.inf)
        upper = np.full(q.shape, np.inf)
        np.maximum.at(lower.reshape(-1), variable[is_lower], limit[is_lower])
        np.minimum.at(upper.reshape(-1), variable[is_upper], limit[is_upper])
        # Bounds that cross by no more than the tolerance fix the variable.
        upper = np.where(lower - upper <= FEASIBILITY, np.maximum(lower, upper), upper)
        # A row that reads 0 <= b with b negative becomes a pair of bounds that contradict each other.
        contradicted = variable[(coefficient == 0) & (b[:, self._bound_rows] < -FEASIBILITY)]
        lower.flat[contradicted] = 1.0
        upper.flat[contradicted] = 0.0

        high = b[:, self._kept_rows]
        low = np.where(self._is_inequality, -np.inf, high)
        return Linear(q=q, A=A[:, self._kept_entries], low=low, high=high, lower=lower, upper=upper)

    def multipliers(self, A: Array, b: Array, linear: Linear, kept_z: Array) -> Array:
        """Return the multipliers of all rows, given those of the kept rows.

        A variable's reduced cost goes to the first of its tightest bounds.
        """
        z = np.zeros(b.shape)
        z[:, self._kept_rows] = kept_z
        terms = linear.A * kept_z[:, self.rows]
        term_positions = self._flat_positions(self.cols, len(b))
        reduced_cost = linear.q.ravel() + np.bincount(term_positions.ravel(), terms.ravel(), linear.q.size)

        coefficient, limit, variable = self._bounds(A, b)
        tightest = np.where(coefficient < 0, linear.lower.flat[variable], linear.upper.flat[variable])
        opposes_cost = reduced_cost[variable] * coefficient < 0
        is_tightest = coefficient * (limit - tightest) <= 0
        problem, bound = np.nonzero(opposes_cost & is_tightest)
        _, first = np.unique(variable[problem, bound], return_index=True)
        problem = problem[first]
        bound = bound[first]
        z[problem, self._bound_rows[bound]] = -reduced_cost[variable[problem, bound]] / coefficient[problem, bound]
        return z


def proven_bound(rows: Rows, problem: Linear, answer: Answer) -> float:
    """Return the dual's value at the answer's multipliers, which holds whatever the solver overlooked."""
    z = np.where(np.isinf(problem.low), np.maximum(answer.z, 0), answer.z)
    terms = problem.A * z[rows.rows]
    reduced_cost = problem.q + np.bincount(rows.cols, terms, rows.width)
    size_of_terms = np.abs(problem.q) + np.bincount(rows.cols, np.abs(terms), rows.width)
    is_noise = np.abs(reduced_cost) <= _CANCELLATION_NOISE * size_of_terms + _COST_NOISE * largest(problem.q)
    minimiser = np.where(reduced_cost > 0, problem.lower, problem.upper)
    return float(reduced_cost @ np.where(is_noise, answer.v, minimiser) - z @ problem.high)
