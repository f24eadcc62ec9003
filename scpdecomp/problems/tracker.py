"""Follows a problem's solution as its parameters change, with one convex solve for each change."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.methods.sequential.context import UNJUDGED
from scpdecomp.methods.sequential.full_step import FullStep, Linearization
from scpdecomp.methods.sequential.local_model import local_model
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.scenarios import checked
from scpdecomp.runtime.driver import claim_optimal
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.result import Directory, Result
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.leaves import walk
from scpdecomp.subproblem.model import Point

T = TypeVar("T")
Values = Mapping[cp.Parameter, Any] | None
_KEPT = "The last good iterate is kept."


@dataclass(eq=False, repr=False)
class TrackerStep(Result):
    """The `Result` of `Tracker.step`. One solve seldom converges, so a good step's status is ``iteration_limit``.

    Attributes
    ----------
    failed : bool
        Whether the step failed, in which case the point is the last good iterate.
    """

    failed: bool = False


@dataclass(frozen=True, eq=False)
class Feedback:
    """What `Tracker.feedback` returns: ``feedback[variable]`` is the new iterate, which nothing has measured yet.

    Attributes
    ----------
    failed : bool
        Whether the solve failed, in which case the point is the last good iterate.
    message : str
        Why it failed.
    """

    failed: bool
    message: str
    _x: Array
    _directory: Directory

    def __getitem__(self, variable: Any) -> Array:
        return self._directory.read(self._x, variable)


class Tracker:
    """Algorithm 2.3.1 of Tran Dinh's thesis. Make one with `Problem.tracker`.

    Attributes
    ----------
    timings : dict
        The seconds spent so far in the ``solver``, in functions and ``derivatives``, and in ``total``.
    """

    def __init__(self, compiled: Compiled, method: FullStep, solver: Solver, options: Options, z: Array | None) -> None:
        self._compiled, self._method, self._solver, self._options = compiled, method, solver, options
        self.timings = {"solver": 0.0, "derivatives": 0.0, "total": 0.0}
        leaves = compiled.leaves
        self._theta, given = leaves.parameter_values(), leaves.start_values()
        # Multipliers belong to the scaling of the solve that gave them.
        if z is None:
            scaling = compiled.first_scaling(self._theta, given, None)
            compiled.rescale(scaling and scaling.models[0])
        self._scaling = compiled.scaling
        model = compiled.bind(self._theta)
        self._units = model.variable_units
        self._context = compiled.context(model, solver, options, given / self._units, 0)
        self._ready: Linearization | None = None
        self._old: Linearization | None = None
        self._last: Step | None = None
        self._point: Point | None = None
        self._memory: dict[Any, Any] = {}

        def begin() -> None:
            point, origin, report = self._context.begin()
            if origin is None:
                raise ModelError(f"The tracker has no point to start from. {report.message}")
            self._x, self._origin = point.x, origin
            solver.require(local_model(self._context).plain.cones)

        self._timed(None, begin)
        self._z = np.zeros(model.form.cones.rows) if z is None else z / model.dual_units
        self._multipliers = model.mark_multipliers(self._z)
        self._good = self._x, self._z, self._multipliers
        inside = {node.id for node in walk([site.expr for site in model.sites]) if isinstance(node, cp.Parameter)}
        self._inside = np.zeros(len(self._theta), bool)
        for parameter_id in inside | leaves.built_in:
            self._inside[leaves.theta.spans[parameter_id]] = True
        self.prepare()
        self.timings = dict.fromkeys(self.timings, 0.0)

    def prepare(self, values: Values = None) -> None:
        """Evaluate the functions and derivatives for the next step, so that `feedback` has only to solve.

        Parameters
        ----------
        values : dict, optional
            New values of parameters that are already known. Give those that stand inside a mark here.
        """
        self._timed(values, self._prepared)

    def feedback(self, values: Values = None) -> Feedback:
        """Solve one convex subproblem for the new parameters, and set the variables' values.

        Parameters
        ----------
        values : dict, optional
            ``{parameter: value}``. Other parameters are read from their ``value``.
        """
        status, message = self._timed(values, self._solve)
        x = self._x * self._units
        self._compiled.leaves.x.assign(x)
        return Feedback(status is not None, message, x, self._compiled.directory)

    def step(self, values: Values = None) -> TrackerStep:
        """Do `feedback`, then measure the new point on the true problem and set the constraints' duals.

        Parameters
        ----------
        values : dict, optional
            ``{parameter: value}``. Other parameters are read from their ``value``.
        """
        before = dict(self.timings)
        result = self._timed(values, self._step)
        result.timings = {"compile": 0.0} | {name: self.timings[name] - before[name] for name in before}
        return result

    def refresh(self) -> None:
        """Evaluate a frozen Jacobian anew at the next preparation."""
        self._ready = self._old = None

    def shift(self, *variables: cp.Variable) -> None:
        """Move the horizon on: each row of the variables takes the next one's place, and the last is repeated.

        Parameters
        ----------
        *variables : Variable
            Those whose rows are time steps.
        """
        model, x, multipliers = self._context.model, self._x.copy(), self._multipliers.copy()
        for variable in variables:
            if not (isinstance(variable, cp.Variable) and variable.id in model.leaves.x.spans and variable.ndim):
                raise ModelError(f"Cannot shift {variable}: it is not a vector or matrix variable of this problem.")
            index = model.leaves.x.entries[variable.id].reshape(variable.shape, order="F")
            x[index[:-1]] = (self._x * self._units)[index[1:]] / self._units[index[:-1]]
        lengths = {variable.shape[0] - fewer for variable in variables for fewer in (0, 1)}
        for site in model.sites:
            if site.expr.ndim and site.expr.shape[0] in lengths:
                index = model.entries(site).reshape(site.expr.shape, order="F")
                multipliers[index[:-1]] = (self._multipliers / model.mark_units)[index[1:]] * model.mark_units[
                    index[:-1]
                ]
        self._x, self._multipliers, self._point, self._ready, self._last = x, multipliers, None, None, None
        model.leaves.x.assign(x * self._units)

    def _timed(self, values: Values, work: Callable[[], T]) -> T:
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            self._bind(values)
            model = self._context.model
            model.seconds = self.timings
            try:
                while True:
                    try:
                        return work()
                    except PatternGrew:
                        model.forget_patterns()
                        self._ready = self._old = self._point = None
                        self._memory = {}
            finally:
                model.seconds = dict.fromkeys(self.timings, 0.0)
                self.timings["total"] += time.perf_counter() - began

    def _bind(self, values: Values) -> None:
        leaves = self._compiled.leaves
        if not isinstance(values, Mapping | None):
            raise ModelError(f"The new values must be a dict {{parameter: value}}, not {values!r}.")
        for parameter, value in [(p, checked(leaves, p, value, stacked=False)) for p, value in (values or {}).items()]:
            parameter.save_value(value.copy())
        theta = leaves.parameter_values()
        changed = theta != self._theta
        if changed.any():
            self._point = None
            if changed[self._inside].any():
                self._ready = None
        elif self._context.model.theta is self._theta:
            return
        self._compiled.rescale(self._scaling)
        model, self._theta = self._compiled.bind(theta), theta
        if model is not self._context.model:
            self._context = self._compiled.context(model, self._solver, self._options, self._x, 0)
            self._ready = self._old = self._last = None

    def _measured(self) -> Point:
        if self._point is None:
            self._point = self._context.model.point(self._x)
        return self._point

    def _prepared(self) -> Linearization | None:
        if self._ready is None:
            arguments = self._measured(), self._multipliers, self._memory, self._old, self._last
            self._ready = self._method.linearize(self._context, self._origin, *arguments)
            if self._old is None and self._ready is not None:
                # A frozen Jacobian outlives a shift that comes before the first solve.
                self._old = self._ready._replace(age=-1)
        return self._ready

    def _retreat(self) -> None:
        self._x, self._z, self._multipliers = self._good
        self._point = self._ready = self._last = None

    def _solve(self) -> tuple[Status | None, str]:
        """Return the status of a failure, or None, and a message."""
        if self._prepared() is None:
            self._retreat()
        ready = self._prepared()
        if ready is None:
            return Status.STALLED, f"The functions are not finite for these parameters. {_KEPT}"
        self._good = self._x, self._z, self._multipliers
        step = self._method.solve(self._context, self._origin, ready)
        if step.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            return Status.STALLED, f"The convex subproblem is {step.outcome.name.lower()}. {_KEPT}"
        if not step.found:
            return Status.SOLVER_ERROR, f"No attempt solved the convex subproblem ({step.report}). {_KEPT}"
        self._x, self._z, self._multipliers = step.x, step.z, self._context.model.mark_multipliers(step.z)
        self._old, self._last, self._ready, self._point = ready, step, None, None
        return None, "One convex subproblem was solved."

    def _judged(self, point: Point, stationarity: float) -> tuple[Status, str] | None:
        """Return `converged` if the judge grants it. The tracker's point stays where it is in any case."""
        tree = self._compiled.tree(self._theta)
        tree.scaling = self._scaling and Scaling([self._scaling], np.zeros(0))
        report = self._context.report(point)
        report.stationarity = stationarity
        # A frozen tracker takes no Jacobians, and follows the minimum that it set out from.
        report.is_minimum = self._method.jacobian == "frozen"
        claim_optimal(report, max(abs(point.value), 1.0), self._context.tol, "The optimality conditions hold.")
        judged = Judge(tree, self._x * self._units, None, self._options.feasibility).where_it_stands(report)
        return (Status.CONVERGED, judged.message) if judged.status is Status.CONVERGED else None

    def _step(self) -> TrackerStep:
        context, verdict = self._context, UNJUDGED
        status, message = self._solve()
        if status is None and not self._measured().finite:
            self._retreat()
            status, message = Status.STALLED, f"The step left the functions' domain. {_KEPT}"
        point, failed = self._measured(), status is not None
        if status is None:
            assert self._old is not None and self._last is not None
            status = Status.ITERATION_LIMIT
            # Stationarity takes derivatives, which a shift would waste, so it is measured only where it may hold.
            short = largest((point.x - self._old.point.x) / self._old.scale) <= np.sqrt(context.tol)
            if (short or not context.model.ny) and context.feasible(point) and (ready := self._prepared()) is not None:
                verdict = self._method.judge(context, self._origin, ready, self._last)
                if verdict.loose <= context.tol:
                    status, message = self._judged(point, verdict.loose) or (status, message)
        compiled, model = self._compiled, context.model
        figures = compiled.sign * point.value * model.units.objective, point.shown_violation, verdict.loose
        result = TrackerStep(
            status,
            message,
            "tracker",
            *figures,
            None,
            1,
            compiled.compilations,
            {},
            [],
            self._x * self._units,
            self._z * model.dual_units,
            compiled.directory,
            failed,
        )
        compiled.store(result)
        return result
