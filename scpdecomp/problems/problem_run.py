"""One run of a method on a single problem: for one start, and one value of the parameters."""

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.methods.sequential.context import Context
from scpdecomp.methods.sequential.convex import Convex, solved_once
from scpdecomp.methods.sequential.trust_region import TrustRegion
from scpdecomp.problems.call import observer, result_of
from scpdecomp.problems.compiled import Compiled
from scpdecomp.runtime.checkpoint import Checkpoint
from scpdecomp.runtime.driver import Checkpointer, Report, Steps, cut_short
from scpdecomp.runtime.limits import Limits, OutOfTime
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.ranks import ALONE
from scpdecomp.runtime.result import Iteration, Result
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim, Findings, verdict
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.rounds import Outcome, Round, as_stated, solve_in_rounds
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.start import NoStart

_ONLY_THE_POINT = "from the last point"


class Plan(NamedTuple):
    """What the runs of one call share."""

    name: str
    method: Steps
    options: Options
    solver: Solver
    limits: Limits
    # Whether the run is one of many, so that finding no start is its own failure and not an error.
    is_one_of_many: bool
    # The sizes that the user gave, with NaN for the other variables.
    sizes: Array | None = None


class _Resumable(NamedTuple):
    """A sequential method for the driver. A resumed run takes its stored state, unless it `restarts` from the point."""

    method: Steps
    restarts: bool

    def start(self, context: Context) -> tuple[Any, Report]:
        return self.method.start(context)

    def step(self, context: Context, state: Any) -> tuple[Any, Report]:
        return self.method.step(context, state)

    def save(self, context: Context, state: Any) -> Any:
        # What a method has learnt of external functions is tied to them, and cannot be stored.
        return _ONLY_THE_POINT if context.model.outside else state

    def resume(self, context: Context, saved: Any, last: Report) -> tuple[Any, Report]:
        if self.restarts or isinstance(saved, str):
            return self.method.start(dataclasses.replace(context, given=last.x))
        return saved, last


def _has_other_rows(checkpoint: Checkpoint, model: Model) -> bool:
    """Whether a stored state is for another compiled form. Format 1 rounded exponents and lacked symmetry rows."""

    def differs() -> bool:
        run = checkpoint.content.get("run", {"state": None, "reports": []})
        point = getattr(run["state"], "point", None)
        if point is not None and len(point.excess) != len(model.measure.owner):
            return True
        return any(report.z is not None and len(report.z) != model.form.cones.rows for report in run["reports"])

    return checkpoint.restored(differs)


@dataclasses.dataclass(slots=True)
class Run:
    """A run for the parameters `theta`, from the `given` values, with NaN where there is none.

    `start` numbers the random start. Runs that share a `scaling` give what returns it. `thorough` is the judge's.
    """

    compiled: Compiled
    plan: Plan
    theta: Array
    given: Array
    start: int = 0
    checkpoint: Checkpoint | None = None
    scaling: Callable[[], Scaling | None] | None = None
    thorough: bool = True

    def result(self) -> Result:
        """Run the method to its end."""
        began = time.perf_counter()
        compiled = self.compiled
        solver = self.plan.solver
        solver.recoveries = 0
        model = compiled.model_for(self.theta)
        seconds = {"compile": compiled.take_compile_time(), "solver": 0.0, "derivatives": 0.0}
        model.seconds = seconds
        solver.require(model.form.cones)
        outcome = self._outcome(model)
        seconds["total"] = time.perf_counter() - began
        result = result_of(outcome, self.plan.name, compiled.sign, compiled.compilations, seconds, compiled.directory)
        if solver.recoveries:
            result.message += f" The solver needed a second attempt on {solver.recoveries} subproblems."
        return result

    def _outcome(self, model: Model) -> Outcome:
        limits = self.plan.limits
        while True:
            if limits.runs and limits.is_over:
                cause = KeyboardInterrupt() if limits.interrupted else OutOfTime()
                return self._unsolved(*cut_short(cause, limits))
            try:
                return self._judged(model)
            except PatternGrew:
                # An external function has shown a new nonzero derivative, so all begins again with room for it.
                model.forget_patterns()
                limits.stepping = False
                limits.runs = 0
            except NoStart as error:
                if not self.plan.is_one_of_many:
                    raise
                return self._unsolved(*verdict(Claim.LOCALLY_INFEASIBLE, str(error), Findings(False)))

    def _judged(self, model: Model) -> Outcome:
        plan = self.plan
        judge = Judge(self.compiled.tree(self.theta), self.given, plan.sizes, thorough=self.thorough)
        judge.depends_on_start = isinstance(plan.method, TrustRegion) and not model.has_matrix_marks
        first = self.scaling or partial(self.compiled.first_scaling, self.theta, self.given, plan.sizes)
        scaling = first() if self.checkpoint is None else self.checkpoint.scaling(first)
        at_once = self._solved_at_once(judge, scaling)
        return at_once or solve_in_rounds(judge, scaling, self._round, plan.limits, self.compiled.sign)

    def _solved_at_once(self, judge: Judge, scaling: Scaling | None) -> Outcome | None:
        """Most convex scenarios take one solve, beside which the driver's cost shows. Return None for the others."""
        plan = self.plan
        options = plan.options
        if self.thorough or not isinstance(plan.method, Convex) or options.callback or not options.max_iters:
            return None
        began = time.perf_counter()
        judge.tree.rescale(scaling)
        judge.tol = options.feasibility
        model = self.compiled.bind(self.theta)
        claimed = solved_once(self.compiled.context(model, plan.solver, options, self.given, 0))
        if claimed is None:
            return None
        report = judge.rule(claimed).report
        status = report.status
        if status is not Status.CONVERGED:
            return None
        plan.limits.runs += 1
        report = as_stated(judge.tree, report, 1.0 if scaling is None else model.dual_units)
        value = self.compiled.sign * report.value
        seconds = time.perf_counter() - began
        row = Iteration(1, value, report.violation, report.stationarity, largest(report.x), seconds, {})
        return Outcome(report, status, report.message, [row])

    def _unsolved(self, status: Status, message: str) -> Outcome:
        """Return the outcome of a run that never began, with the start as its point."""
        self.compiled.rescale(None)
        point = self.compiled.bind(self.theta).point(np.nan_to_num(self.given))
        return Outcome(Report(point.x, point.value, point.violation, False), status, message, [])

    def _round(self, given: Array) -> Round:
        compiled = self.compiled
        plan = self.plan
        checkpoint = self.checkpoint
        model = compiled.bind(self.theta)
        context = compiled.context(model, plan.solver, plan.options, given, self.start)
        is_scaled = compiled.scaling is not None
        units = model.variable_units if is_scaled else 1.0
        has_other_rows = checkpoint is not None and _has_other_rows(checkpoint, model)

        def completed(state: Any, report: Report) -> Report:
            if has_other_rows and report.z is not None and len(report.z) != model.form.cones.rows:
                report = dataclasses.replace(report, z=None)
            if not np.isnan(report.value):
                return report
            measured = context.report(model.point(report.x))
            return dataclasses.replace(measured, status=report.status, message=report.message)

        return Round(
            method=_Resumable(plan.method, restarts=has_other_rows),
            context=context,
            options=plan.options,
            units=units,
            completed=completed,
            dual_units=model.dual_units if is_scaled else 1.0,
            observe=observer(self._callback(), ALONE, compiled.directory, compiled.leaves.x, lambda x: x * units),
            checkpointer=None if checkpoint is None else Checkpointer(checkpoint, method=plan.name),
        )

    def _callback(self) -> Callable[[Iteration], Any] | None:
        """Return the user's callback, during which the parameters have this run's values."""
        callback = self.plan.options.callback
        if callback is None:
            return None

        def with_parameters(row: Iteration) -> Any:
            with self.compiled.leaves.theta.assigned(self.theta):
                return callback(row)

        return with_parameters
