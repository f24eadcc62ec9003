"""HiGHS, for linear programs with or without integer variables."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from scpdecomp.arrays import Array, Indices, largest, offsets
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.runtime.limits import Limits
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Outcome

_STATUS = highspy.HighsModelStatus
_OUTCOMES = {
    _STATUS.kOptimal: Outcome.SOLVED,
    _STATUS.kInfeasible: Outcome.INFEASIBLE,
    _STATUS.kUnbounded: Outcome.UNBOUNDED,
}
_LIMITS = (_STATUS.kTimeLimit, _STATUS.kIterationLimit, _STATUS.kSolutionLimit, _STATUS.kInterrupt)
_DEFAULTS = {"output_flag": False, "parallel": "off", "dual_feasibility_tolerance": 1e-9, "mip_abs_gap": 1e-9}
# Idle worker threads spin, and take the cores of other ranks.
_DEFAULTS |= {"small_matrix_value": 1e-12, "threads": 1}
FEASIBILITY = 1e-7
_LEAST_COST, _MOST_COST, ALL_NODES = 1e-3, 1e6, 2**31 - 1


class Linear(NamedTuple):
    """``min q'v`` with ``low <= A v <= high`` and ``lower <= v <= upper``. A leading axis may count problems."""

    q: Array
    A: Array
    low: Array
    high: Array
    lower: Array
    upper: Array

    def pick(self, index: Any) -> "Linear":
        return Linear(*(array[index] for array in self))


class Answer(NamedTuple):
    """`z` has the sign of `conic.Solution`. A search that hit a limit is INACCURATE if it has a point."""

    outcome: Outcome
    v: Array
    z: Array
    value: float
    bound: float
    report: str

    @property
    def found(self) -> bool:
        return self.outcome is Outcome.SOLVED or self.outcome is Outcome.INACCURATE


def no_answer(outcome: Outcome, report: str, bound: float = -math.inf) -> Answer:
    return Answer(outcome, np.zeros(0), np.zeros(0), math.nan, bound, report)


class Rows:
    """Restates ``b - A v`` in scalar cones for HiGHS: an inequality on one variable becomes a bound."""

    def __init__(self, rows: Indices, cols: Indices, width: int, cones: Sequence[Cone]) -> None:
        unequal = np.repeat(np.array([c.kind == conic.NONNEG for c in cones], bool), [c.size for c in cones])
        alone = unequal & (np.bincount(rows, minlength=len(unequal)) == 1)
        self.width, self._height, self._kept = width, len(unequal), np.flatnonzero(~alone)
        self._unequal, self._single = unequal[self._kept], np.flatnonzero(alone[rows])
        self._single_at = rows[self._single], cols[self._single]
        (others,) = np.nonzero(~alone[rows])
        self._entries = others[np.argsort(cols[others], kind="stable")]
        self.rows, self.cols = np.searchsorted(self._kept, rows[self._entries]), cols[self._entries]
        self.starts = offsets(np.bincount(self.cols, minlength=width))

    def _limits(self, A: Array, b: Array) -> tuple[Array, Array, Indices]:
        factor, (rows, cols) = A[:, self._single], self._single_at
        return factor, b[:, rows] / factor, self.width * np.arange(len(b))[:, None] + cols

    def restate(self, q: Array, A: Array, b: Array) -> Linear:
        """Each argument has a row for each problem."""
        (factor, limit, at), high = self._limits(A, b), b[:, self._kept]
        lower, upper = np.full(q.shape, -np.inf), np.full(q.shape, np.inf)
        np.maximum.at(lower.reshape(-1), at[factor < 0], limit[factor < 0])
        np.minimum.at(upper.reshape(-1), at[factor > 0], limit[factor > 0])
        upper = np.where(lower - upper <= FEASIBILITY, np.maximum(lower, upper), upper)
        broken = at[(factor == 0) & (b[:, self._single_at[0]] < -FEASIBILITY)]
        lower.flat[broken], upper.flat[broken] = 1.0, 0.0
        return Linear(q, A[:, self._entries], np.where(self._unequal, -np.inf, high), high, lower, upper)

    def multipliers(self, A: Array, b: Array, linear: Linear, own: Array) -> Array:
        """Complete the multipliers of the kept rows. A variable's reduced cost goes to its tightest bound."""
        (factor, limit, at), z = self._limits(A, b), np.zeros(b.shape)
        z[:, self._kept] = own
        cells = (self.width * np.arange(len(b))[:, None] + self.cols).ravel()
        reduced = linear.q.ravel() + np.bincount(cells, (linear.A * own[:, self.rows]).ravel(), linear.q.size)
        bound = np.where(factor < 0, linear.lower.flat[at], linear.upper.flat[at])
        problem, entry = np.nonzero((reduced[at] * factor < 0) & (factor * (limit - bound) <= 0))
        first = np.unique(at[problem, entry], return_index=True)[1]
        problem, entry = problem[first], entry[first]
        z[problem, self._single_at[0][entry]] = -reduced[at[problem, entry]] / factor[problem, entry]
        return z


def _unit(q: Array) -> float:
    """Return a power of two to divide the costs by. The tolerances are absolute, so small costs must not get lost."""
    sizes = np.abs(q[q != 0])
    least, most = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
    if least >= _LEAST_COST and 1 <= most <= _MOST_COST:
        return 1.0
    return 2.0 ** math.floor(math.log2(max(min(most, least / _LEAST_COST), 2 * most / _MOST_COST)))


def _rounding_error(rows: Rows, problem: Linear, integer: Array, v: Array) -> float:
    return largest(np.bincount(rows.rows, problem.A * ((v - np.round(v)) * integer)[rows.cols])) / 10


def proven_bound(rows: Rows, problem: Linear, answer: Answer) -> float:
    """Return the dual's value at the answer's multipliers, which holds whatever the solver overlooked."""
    z = np.where(np.isinf(problem.low), np.maximum(answer.z, 0), answer.z)
    forces = problem.A * z[rows.rows]
    reduced = problem.q + np.bincount(rows.cols, forces, rows.width)
    terms = np.abs(problem.q) + np.bincount(rows.cols, np.abs(forces), rows.width)
    at = np.where(reduced > 0, problem.lower, problem.upper)
    # Multipliers that should vanish have errors too, beside the largest cost.
    is_noise = np.abs(reduced) <= 1e-9 * terms + 1e-13 * largest(problem.q)
    return float(reduced @ np.where(is_noise, answer.v, at) - z @ problem.high)


class Highs:
    """Keeps one problem, so that the next with the same pattern starts from its basis."""

    def __init__(self, options: Mapping[str, Any], limits: Limits | None = None) -> None:
        """With `limits`, a signal ends a long run."""
        self._highs: Any = highspy._core._Highs()
        for name, value in {**_DEFAULTS, **options}.items():
            if not isinstance(name, str) or self._highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
                valid = (key for key in dir(highspy.HighsOptions()) if not key.startswith("_"))
                raise unknown_name("HiGHS option", name, valid)
            try:
                accepted = self._highs.setOptionValue(name, value) == highspy.HighsStatus.kOk
            except TypeError:
                accepted = False
            if not accepted:
                raise ModelError(f"The HiGHS option {name!r} cannot be {value!r}.")
        self._options, self._is_strict = options, False
        if limits is not None:
            self._highs.setCallback(lambda *call: setattr(call[3], "user_interrupt", limits.interrupted), None)
            for kind in ("Mip", "Simplex"):
                self._highs.startCallback(getattr(highspy.cb.HighsCallbackType, f"kCallback{kind}Interrupt"))
        self._loaded: tuple[Rows, Linear] | None = None
        self._integer = np.zeros(0, bool)

    def _load(self, rows: Rows, new: Linear, integer: Array) -> None:
        highs, (height, width) = self._highs, (len(new.low), len(new.q))
        if self._loaded is None or self._loaded[0] is not rows or (self._loaded[1].A != new.A).any():
            basis = highs.getBasis() if self._loaded and self._loaded[0] is rows else None
            arrays = new.q, new.lower, new.upper, new.low, new.high, rows.starts, rows.rows, new.A
            highs.passModel(width, height, len(new.A), 1, 1, 0.0, *arrays, integer.astype(np.int32))
            if basis is not None and basis.valid:
                highs.setBasis(basis)
        else:
            old = self._loaded[1]
            if len(at := np.flatnonzero(old.q != new.q)):
                highs.changeColsCost(len(at), at, new.q[at])
            if len(at := np.flatnonzero((old.lower != new.lower) | (old.upper != new.upper))):
                highs.changeColsBounds(len(at), at, new.lower[at], new.upper[at])
            if len(at := np.flatnonzero((old.low != new.low) | (old.high != new.high))):
                highs.changeRowsBounds(len(at), at, new.low[at], new.high[at])
            if len(at := np.flatnonzero(self._integer != integer)):
                highs.changeColsIntegrality(len(at), at, integer[at].astype(np.uint8))
        self._loaded, self._integer = (rows, new), integer

    def basis(self) -> Any:
        return self._highs.getBasis()

    def basic_variables(self) -> Indices:
        """Return the basic columns, with ``-1 - i`` for row i."""
        return np.asarray(self._highs.getBasicVariables()[1])

    def solve(
        self,
        rows: Rows,
        problem: Linear,
        integer: Array,
        *,
        basis: Any = None,
        start: Array | None = None,
        seconds: float = math.inf,
        gap: float = 1e-9,
        nodes: int = ALL_NODES,
    ) -> Answer:
        """`start` is a feasible point. The user's options overrule `gap` and `nodes`, and may shorten `seconds`."""
        if (problem.lower > problem.upper).any():
            return no_answer(Outcome.INFEASIBLE, "HiGHS: Infeasible")
        unit = _unit(problem.q)
        highs, whole = self._highs, bool(integer.any())
        self._load(rows, problem if unit == 1 else problem._replace(q=problem.q / unit), integer)
        if basis is not None and basis.valid:
            highs.setBasis(basis)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        if whole:
            highs.setOptionValue("mip_rel_gap", float(self._options.get("mip_rel_gap", gap)))
            highs.setOptionValue("mip_max_nodes", self._options.get("mip_max_nodes", nodes))
        seconds = max(min(seconds, self._options.get("time_limit", math.inf)), 0.0)
        # The simplex method counts the time of all runs so far, and the integer search only its own.
        highs.setOptionValue("time_limit", seconds + (0.0 if whole else highs.getRunTime()))
        status = self._run(problem)
        report, outcome = "HiGHS: " + highs.modelStatusToString(status), _OUTCOMES.get(status, Outcome.FAILED)
        bound = -math.inf
        if whole and (outcome is Outcome.SOLVED or status in _LIMITS):
            info = highs.getInfo()
            bound = unit * info.mip_dual_bound if info.mip_node_count >= 0 else -math.inf
            if status in _LIMITS and info.primal_solution_status == 2:
                outcome = Outcome.INACCURATE
        if outcome not in (Outcome.SOLVED, Outcome.INACCURATE):
            return no_answer(outcome, report, bound)
        solution = highs.getSolution()
        v, z = np.array(solution.col_value), np.zeros(len(problem.low))
        if not whole:
            z = -unit * np.array(solution.row_dual)
        elif not self._is_strict and _rounding_error(rows, problem, integer, v) > FEASIBILITY:
            # A large coefficient has turned the tolerance on integers into a real difference.
            self._is_strict = True
            highs.setOptionValue("mip_feasibility_tolerance", 1e-10)
            highs.clearSolver()
            return self.solve(rows, problem, integer, seconds=seconds, gap=gap, nodes=nodes)
        value = float(problem.q @ v)
        return Answer(outcome, v, z, value, min(bound, value) if whole else value, report)

    def _run(self, problem: Linear) -> Any:
        highs = self._highs
        highs.run()
        status = highs.getModelStatus()
        if status not in _OUTCOMES and status not in _LIMITS:
            # HiGHS also refuses to run if an earlier user in the process chose another number of threads.
            highs.setOptionValue("threads", 0)
            highs.clearSolver()
            highs.run()
            status = highs.getModelStatus()
        if status == _STATUS.kUnboundedOrInfeasible:
            at = np.arange(len(problem.q), dtype=np.int32)
            highs.changeColsCost(len(at), at, 0 * problem.q)
            highs.run()
            status, self._loaded = highs.getModelStatus(), None
            return _STATUS.kUnbounded if status == _STATUS.kOptimal else status
        return status
