"""HiGHS, for linear programs with or without integer variables."""

import math
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.runtime.limits import Limits
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.linear import FEASIBILITY, Answer, Linear, Rows, no_answer

_Status = highspy.HighsModelStatus
_OUTCOMES = {
    _Status.kOptimal: Outcome.SOLVED,
    _Status.kInfeasible: Outcome.INFEASIBLE,
    _Status.kUnbounded: Outcome.UNBOUNDED,
}
_LIMIT_STATUSES = (_Status.kTimeLimit, _Status.kIterationLimit, _Status.kSolutionLimit, _Status.kInterrupt)
_DEFAULT_OPTIONS = {
    "output_flag": False,
    "parallel": "off",
    "dual_feasibility_tolerance": 1e-9,
    "mip_abs_gap": 1e-9,
    "small_matrix_value": 1e-12,
    "threads": 1,  # Idle worker threads spin, and take the cores of other ranks.
}

# Codes of the HiGHS interface.
_COLUMN_WISE = 1
_MINIMISE = 1
_FEASIBLE_POINT = 2
ALL_NODES = 2**31 - 1  # The node limit that stands for none.

_DEFAULT_GAP = 1e-9  # The relative gap at which an integer search counts as exact.
_MIN_COST = 1e-3  # Smaller costs risk being lost in the absolute tolerances.
_MAX_COST = 1e6  # Larger costs make those tolerances hard to meet.
_ROUNDING_ALLOWANCE = 10  # Rounding the integers may move a row by this many times the feasibility tolerance.
_STRICT_INTEGRALITY = 1e-10  # The tolerance on integers once the default has proved too loose.


def _cost_unit(q: Array) -> float:
    """Return a power of two to divide the costs by. The tolerances are absolute, so small costs must not get lost."""
    sizes = np.abs(q[q != 0])
    if not len(sizes):
        return 1.0
    least = sizes.min()
    most = sizes.max()
    if least >= _MIN_COST and 1 <= most <= _MAX_COST:
        return 1.0
    unit_for_small_costs = min(most, least / _MIN_COST)
    # The factor of two makes up for rounding the unit down.
    unit_for_large_costs = 2 * most / _MAX_COST
    return 2.0 ** math.floor(math.log2(max(unit_for_small_costs, unit_for_large_costs)))


def _rounding_matters(rows: Rows, problem: Linear, integer: Array, v: Array) -> bool:
    """Return whether a large coefficient has turned the tolerance on integers into a real difference in a row."""
    fractions = (v - np.round(v)) * integer
    row_changes = np.bincount(rows.rows, problem.A * fractions[rows.cols])
    return largest(row_changes) / _ROUNDING_ALLOWANCE > FEASIBILITY


class Highs:
    """A HiGHS instance that keeps its problem, so that the next with the same pattern starts from its basis.

    With `limits`, a signal ends a long run.
    """

    def __init__(self, options: Mapping[str, Any], limits: Limits | None = None) -> None:
        self._highs: Any = highspy._core._Highs()
        for name, value in {**_DEFAULT_OPTIONS, **options}.items():
            self._set_checked_option(name, value)
        if limits is not None:
            self._stop_on_signal(limits)
        self._options = options
        self._has_strict_integrality = False
        self._loaded: tuple[Rows, Linear] | None = None
        self._integer = np.zeros(0, bool)

    def basis(self) -> highspy.HighsBasis:
        """Return the basis that the last solve ended with."""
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
        basis: highspy.HighsBasis | None = None,
        start: Array | None = None,
        seconds: float = math.inf,
        gap: float = _DEFAULT_GAP,
        nodes: int = ALL_NODES,
    ) -> Answer:
        """Solve one problem, from a basis or from the feasible point `start` if one is given.

        The user's options overrule `gap` and `nodes`, and may shorten `seconds`.
        """
        if (problem.lower > problem.upper).any():
            return no_answer(Outcome.INFEASIBLE, "HiGHS: Infeasible")
        highs = self._highs
        has_integers = bool(integer.any())
        unit = _cost_unit(problem.q)
        self._load(rows, problem if unit == 1 else problem._replace(q=problem.q / unit), integer)
        if basis is not None and basis.valid:
            highs.setBasis(basis)
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        seconds = max(min(seconds, self._options.get("time_limit", math.inf)), 0.0)
        self._set_limits(has_integers, seconds, gap, nodes)

        status = self._run(problem)
        answer = self._read_answer(status, problem, has_integers, unit)

        can_tighten = has_integers and answer.found and not self._has_strict_integrality
        if can_tighten and _rounding_matters(rows, problem, integer, answer.v):
            self._has_strict_integrality = True
            highs.setOptionValue("mip_feasibility_tolerance", _STRICT_INTEGRALITY)
            highs.clearSolver()
            return self.solve(rows, problem, integer, seconds=seconds, gap=gap, nodes=nodes)
        return answer

    def _set_checked_option(self, name: object, value: object) -> None:
        if not isinstance(name, str) or self._highs.getOptionType(name)[0] != highspy.HighsStatus.kOk:
            valid = (key for key in dir(highspy.HighsOptions()) if not key.startswith("_"))
            raise unknown_name("HiGHS option", name, valid)
        try:
            accepted = self._highs.setOptionValue(name, value) == highspy.HighsStatus.kOk
        except TypeError:
            accepted = False
        if not accepted:
            raise ModelError(f"The HiGHS option {name!r} cannot be {value!r}.")

    def _stop_on_signal(self, limits: Limits) -> None:
        def callback(kind: int, message: str, progress: object, reply: Any, user_data: object) -> None:
            reply.user_interrupt = limits.interrupted

        self._highs.setCallback(callback, None)
        self._highs.startCallback(highspy.cb.HighsCallbackType.kCallbackMipInterrupt)
        self._highs.startCallback(highspy.cb.HighsCallbackType.kCallbackSimplexInterrupt)

    def _set_limits(self, has_integers: bool, seconds: float, gap: float, nodes: int) -> None:
        highs = self._highs
        if has_integers:
            highs.setOptionValue("mip_rel_gap", float(self._options.get("mip_rel_gap", gap)))
            highs.setOptionValue("mip_max_nodes", self._options.get("mip_max_nodes", nodes))
        # The simplex method counts the time of all runs so far, and the integer search only that of this run.
        already_counted = 0.0 if has_integers else highs.getRunTime()
        highs.setOptionValue("time_limit", seconds + already_counted)

    def _load(self, rows: Rows, problem: Linear, integer: Array) -> None:
        """Hand the problem to HiGHS, keeping as much of the previous one as still holds."""
        if self._loaded is None or self._loaded[0] is not rows:
            self._pass_model(rows, problem, integer)
        elif (self._loaded[1].A != problem.A).any():
            basis = self._highs.getBasis()
            self._pass_model(rows, problem, integer)
            if basis.valid:
                self._highs.setBasis(basis)
        else:
            self._pass_changes(self._loaded[1], problem, integer)
        self._loaded = (rows, problem)
        self._integer = integer

    def _pass_model(self, rows: Rows, problem: Linear, integer: Array) -> None:
        sizes = (len(problem.q), len(problem.low), len(problem.A))
        bounds = (problem.lower, problem.upper, problem.low, problem.high)
        matrix = (rows.starts, rows.rows, problem.A)
        offset = 0.0
        integrality = integer.astype(np.int32)
        self._highs.passModel(*sizes, _COLUMN_WISE, _MINIMISE, offset, problem.q, *bounds, *matrix, integrality)

    def _pass_changes(self, old: Linear, new: Linear, integer: Array) -> None:
        """Pass the costs, bounds and integrality that differ between two problems with the same matrix."""
        highs = self._highs
        changed = np.flatnonzero(old.q != new.q)
        if len(changed):
            highs.changeColsCost(len(changed), changed, new.q[changed])
        changed = np.flatnonzero((old.lower != new.lower) | (old.upper != new.upper))
        if len(changed):
            highs.changeColsBounds(len(changed), changed, new.lower[changed], new.upper[changed])
        changed = np.flatnonzero((old.low != new.low) | (old.high != new.high))
        if len(changed):
            highs.changeRowsBounds(len(changed), changed, new.low[changed], new.high[changed])
        changed = np.flatnonzero(self._integer != integer)
        if len(changed):
            highs.changeColsIntegrality(len(changed), changed, integer[changed].astype(np.uint8))

    def _run(self, problem: Linear) -> highspy.HighsModelStatus:
        """Run HiGHS on the loaded problem, and once more from scratch if it reaches no conclusion."""
        highs = self._highs
        highs.run()
        status = highs.getModelStatus()
        if status not in _OUTCOMES and status not in _LIMIT_STATUSES:
            # HiGHS also refuses to run if an earlier user in the process chose another number of threads.
            highs.setOptionValue("threads", 0)
            highs.clearSolver()
            highs.run()
            status = highs.getModelStatus()
        if status == _Status.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible(problem)
        return status

    def _unbounded_or_infeasible(self, problem: Linear) -> highspy.HighsModelStatus:
        """Tell the two apart by solving without costs: the problem is unbounded if it has a feasible point."""
        columns = np.arange(len(problem.q), dtype=np.int32)
        self._highs.changeColsCost(len(columns), columns, 0 * problem.q)
        self._highs.run()
        self._loaded = None
        status = self._highs.getModelStatus()
        return _Status.kUnbounded if status == _Status.kOptimal else status

    def _read_answer(
        self, status: highspy.HighsModelStatus, problem: Linear, has_integers: bool, unit: float
    ) -> Answer:
        """Return what the last run found, in the units of the problem before its costs were divided by `unit`."""
        highs = self._highs
        report = "HiGHS: " + highs.modelStatusToString(status)
        outcome = _OUTCOMES.get(status, Outcome.FAILED)
        bound = -math.inf
        if has_integers and (outcome is Outcome.SOLVED or status in _LIMIT_STATUSES):
            info = highs.getInfo()
            if info.mip_node_count >= 0:
                bound = unit * info.mip_dual_bound
            if status in _LIMIT_STATUSES and info.primal_solution_status == _FEASIBLE_POINT:
                outcome = Outcome.INACCURATE
        if outcome not in (Outcome.SOLVED, Outcome.INACCURATE):
            return no_answer(outcome, report, bound)

        solution = highs.getSolution()
        v = np.array(solution.col_value)
        value = float(problem.q @ v)
        if has_integers:
            z = np.zeros(len(problem.low))
            bound = min(bound, value)
        else:
            z = -unit * np.array(solution.row_dual)
            bound = value
        return Answer(outcome=outcome, v=v, z=z, value=value, bound=bound, report=report)
