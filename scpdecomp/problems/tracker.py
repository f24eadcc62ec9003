"""Follows a problem's solution as its parameters change: Algorithm 2.3.1 of Tran Dinh's thesis.

For each new value xi of the parameters, one subproblem of methods/sequential/full_step.py is solved:

    x+ = argmin f(u) + s'(u - x) + (u - x)' H (u - x) / 2
         subject to   g(x) + A (u - x) + M xi = 0,  u in the convex set.

Steps 1 and 2 of the algorithm, which take xi and solve, are `Tracker.feedback`. Step 3, which evaluates g, A, H and s,
is `Tracker.prepare`. The iterates stay near the solution if they start near a strongly regular one, the parameters
change little in each step, and A is close enough to the Jacobian (Theorem 2.4.2 and Corollary 2.4.1).

The subproblem departs from the thesis as `full_step` says. The iteration departs in these ways:

- Parameters may enter anywhere, and not only as ``M xi``. If one inside a mark changes, Step 3 is done again with it.
- Step 3 waits until it is asked for or needed, so that a controller can choose when to spend that time.
- The start is the variables' values, which need not be a solution. Without a solve there, the multipliers are zero.
- A controller always needs an answer. So if a subproblem has no solution, or a step leads to where the functions are
  not finite, the tracker returns to its last good iterate. It does not halve the step.
- `Tracker.shift` moves the iterate and its multipliers along a horizon, which brings them nearer to the next solution.
- `Tracker.step` also measures the new point, and says if it has converged. That does not change the iterate.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.methods.sequential.context import UNJUDGED, Optimality, Origin
from scpdecomp.methods.sequential.full_step import FullStep, Linearization
from scpdecomp.methods.sequential.local_model import QuasiNewtonMemory, local_model
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.scenarios import checked
from scpdecomp.runtime.driver import Report, claim_optimal
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.result import Directory, Result
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.leaves import walk
from scpdecomp.subproblem.model import Model, Point

T = TypeVar("T")
Values = Mapping[cp.Parameter, Any] | None

_KEPT = "The last good iterate is kept."
_SOLVED = "One convex subproblem was solved."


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


class _Iterate(NamedTuple):
    """A primal and dual point, in the units of the tracker's scaling."""

    x: Array
    # The multipliers of the constraints, and the derivative of the Lagrangian with respect to the marks.
    z: Array
    mark_multipliers: Array


class _Ending(NamedTuple):
    """How one step of the tracker ended."""

    status: Status
    message: str


class Tracker:
    """Follows a problem's solution with one convex solve for each change of its parameters.

    Make one with `Problem.tracker`. It is Algorithm 2.3.1 of Tran Dinh's thesis.

    Attributes
    ----------
    timings : dict
        The seconds spent so far in the ``solver``, in functions and ``derivatives``, and in ``total``.
    """

    def __init__(self, compiled: Compiled, method: FullStep, solver: Solver, options: Options, z: Array | None) -> None:
        self._compiled = compiled
        self._method = method
        self._solver = solver
        self._options = options
        self.timings = {"solver": 0.0, "derivatives": 0.0, "total": 0.0}

        self._theta = compiled.leaves.parameter_values()
        given = compiled.leaves.start_values()
        # Multipliers belong to the scaling of the solve that gave them, so only a tracker without them chooses one.
        if z is None:
            scaling = compiled.first_scaling(self._theta, given, None)
            compiled.rescale(None if scaling is None else scaling.models[0])
        self._scaling = compiled.scaling
        model = compiled.bind(self._theta)
        self._units = model.variable_units
        self._context = compiled.context(model, solver, options, given / self._units, 0)
        self._is_inside_mark = _parameters_inside_marks(model)

        # The problem's values at the iterate, and the subproblem there. Each is None until it is needed.
        self._point: Point | None = None
        self._next_subproblem: Linearization | None = None
        # The subproblem before that, which holds the frozen Jacobian, and its solution.
        self._last_subproblem: Linearization | None = None
        self._last_step: Step | None = None
        self._memory: QuasiNewtonMemory = {}

        x, self._origin = self._run(None, self._find_start)
        z = np.zeros(model.form.cones.rows) if z is None else z / model.dual_units
        self._iterate = _Iterate(x, z, model.mark_multipliers(z))
        self._last_good = self._iterate
        self.prepare()
        self.timings = dict.fromkeys(self.timings, 0.0)

    def prepare(self, values: Values = None) -> None:
        """Evaluate the functions and derivatives for the next step, so that `feedback` has only to solve.

        Parameters
        ----------
        values : dict, optional
            New values of parameters that are already known. Give those that stand inside a mark here.
        """
        self._run(values, self._prepared)

    def feedback(self, values: Values = None) -> Feedback:
        """Solve one convex subproblem for the new parameters, and set the variables' values.

        Parameters
        ----------
        values : dict, optional
            ``{parameter: value}``. Other parameters are read from their ``value``.
        """
        failure = self._run(values, self._solve)
        x = self._stated_x()
        self._compiled.leaves.x.assign(x)
        message = _SOLVED if failure is None else failure.message
        return Feedback(failed=failure is not None, message=message, _x=x, _directory=self._compiled.directory)

    def step(self, values: Values = None) -> TrackerStep:
        """Do `feedback`, then measure the new point on the true problem and set the constraints' duals.

        Parameters
        ----------
        values : dict, optional
            ``{parameter: value}``. Other parameters are read from their ``value``.
        """
        before = dict(self.timings)
        result = self._run(values, self._solve_and_measure)
        result.timings = {"compile": 0.0} | {name: self.timings[name] - before[name] for name in before}
        return result

    def refresh(self) -> None:
        """Evaluate a frozen Jacobian anew at the next preparation."""
        self._next_subproblem = None
        self._last_subproblem = None

    def shift(self, *variables: cp.Variable) -> None:
        """Move the horizon on: each row of the variables takes the next one's place, and the last is repeated.

        Parameters
        ----------
        *variables : Variable
            Those whose rows are time steps.
        """
        model = self._context.model
        x = _shifted_variables(model, variables, self._iterate.x, self._units)
        multipliers = _shifted_multipliers(model, variables, self._iterate.mark_multipliers)
        self._move_to(self._iterate._replace(x=x, mark_multipliers=multipliers))
        model.leaves.x.assign(self._stated_x())

    def _run(self, values: Values, work: Callable[[], T]) -> T:
        """Set the parameters and do the work, on the tracker's clock."""
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            self._assign(values)
            self._bind()
            model = self._context.model
            model.seconds = self.timings
            try:
                return self._with_growing_patterns(work)
            finally:
                model.seconds = dict.fromkeys(self.timings, 0.0)
                self.timings["total"] += time.perf_counter() - began

    def _with_growing_patterns(self, work: Callable[[], T]) -> T:
        """Do the work, and begin it again whenever an external function shows a new entry of its derivatives."""
        while True:
            try:
                return work()
            except PatternGrew:
                self._context.model.forget_patterns()
                self._point = None
                self._next_subproblem = None
                self._last_subproblem = None
                self._memory = {}

    def _assign(self, values: Values) -> None:
        """Give the parameters their new values: all of them, or none if one is wrong."""
        if values is None:
            return
        if not isinstance(values, Mapping):
            raise ModelError(f"The new values must be a dict {{parameter: value}}, not {values!r}.")
        leaves = self._compiled.leaves
        arrays = [checked(leaves, parameter, value, stacked=False) for parameter, value in values.items()]
        for parameter, array in zip(values, arrays):
            parameter.save_value(array.copy())

    def _bind(self) -> None:
        """Bring the model to the parameters' values, and drop what their change makes stale."""
        theta = self._compiled.leaves.parameter_values()
        changed = theta != self._theta
        if changed.any():
            self._point = None
            if changed[self._is_inside_mark].any():
                self._next_subproblem = None
        elif self._context.model.theta is self._theta:
            # Nor has another solve of the problem used the model meanwhile.
            return

        self._compiled.rescale(self._scaling)
        model = self._compiled.bind(theta)
        self._theta = theta
        was_compiled_again = model is not self._context.model
        if was_compiled_again:
            self._context = self._compiled.context(model, self._solver, self._options, self._iterate.x, 0)
            self._next_subproblem = None
            self._last_subproblem = None
            self._last_step = None

    def _find_start(self) -> tuple[Array, Origin]:
        point, origin, report = self._context.begin()
        if origin is None:
            raise ModelError(f"The tracker has no point to start from. {report.message}")
        self._solver.require(local_model(self._context).plain.cones)
        return point.x, origin

    def _stated_x(self) -> Array:
        """Return the iterate in the user's units."""
        return self._iterate.x * self._units

    def _move_to(self, iterate: _Iterate, step: Step | None = None) -> None:
        """Change the iterate. `step` is the subproblem's solution that led there, if one did."""
        self._iterate = iterate
        self._last_step = step
        self._point = None
        self._next_subproblem = None

    def _evaluated(self) -> Point:
        """Return the problem's values at the iterate."""
        if self._point is None:
            self._point = self._context.model.point(self._iterate.x)
        return self._point

    def _prepared(self) -> Linearization | None:
        """Return the subproblem at the iterate, or None if the functions are not finite there. This is Step 3."""
        if self._next_subproblem is None:
            self._next_subproblem = self._method.linearize(
                self._context,
                self._origin,
                self._evaluated(),
                self._iterate.mark_multipliers,
                self._memory,
                old=self._last_subproblem,
                last=self._last_step,
            )
            if self._last_subproblem is None and self._next_subproblem is not None:
                # A frozen Jacobian outlives a shift that comes before the first solve.
                self._last_subproblem = self._next_subproblem._replace(age=-1)
        return self._next_subproblem

    def _solve(self) -> _Ending | None:
        """Move to the subproblem's solution, or return why that failed. This is Step 2."""
        if self._prepared() is None:
            self._move_to(self._last_good)
        subproblem = self._prepared()
        if subproblem is None:
            return _Ending(Status.STALLED, f"The functions are not finite for these parameters. {_KEPT}")
        self._last_good = self._iterate

        step = self._method.solve(self._context, self._origin, subproblem)
        if step.outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
            return _Ending(Status.STALLED, f"The convex subproblem is {step.outcome.name.lower()}. {_KEPT}")
        if not step.found:
            return _Ending(Status.SOLVER_ERROR, f"No attempt solved the convex subproblem ({step.report}). {_KEPT}")
        self._move_to(_Iterate(step.x, step.z, self._context.model.mark_multipliers(step.z)), step)
        self._last_subproblem = subproblem
        return None

    def _solve_and_measure(self) -> TrackerStep:
        failure = self._solve()
        if failure is None and not self._evaluated().finite:
            self._move_to(self._last_good)
            failure = _Ending(Status.STALLED, f"The step left the functions' domain. {_KEPT}")
        point = self._evaluated()
        if failure is not None:
            return self._stored_result(point, failure, UNJUDGED, failed=True)

        optimality = self._optimality(point)
        ending = _Ending(Status.ITERATION_LIMIT, _SOLVED)
        if optimality.loose <= self._context.tol:
            judged = self._judged(point, optimality.loose)
            if judged.status is Status.CONVERGED:
                ending = _Ending(judged.status, judged.message)
        return self._stored_result(point, ending, optimality, failed=False)

    def _optimality(self, point: Point) -> Optimality:
        """Measure the optimality conditions after a step, but only where they may hold.

        They take derivatives, which a shift would waste.
        """
        context = self._context
        solved = self._last_subproblem
        assert solved is not None and self._last_step is not None
        is_short = largest((point.x - solved.point.x) / solved.scale) <= np.sqrt(context.tol)
        is_exact = context.model.ny == 0
        may_hold = (is_short or is_exact) and context.feasible(point)
        if not may_hold:
            return UNJUDGED
        subproblem = self._prepared()
        if subproblem is None:
            return UNJUDGED
        return self._method.measure(context, self._origin, subproblem, self._last_step)

    def _judged(self, point: Point, stationarity: float) -> Report:
        """Claim that the point is optimal, and return the judge's answer. The iterate stays where it is."""
        tree = self._compiled.tree(self._theta)
        tree.scaling = None if self._scaling is None else Scaling([self._scaling], np.zeros(0))
        report = self._context.report(point)
        report.stationarity = stationarity
        # A frozen tracker takes no Jacobians, and follows the minimum that it set out from.
        report.is_minimum = self._method.is_frozen
        claim_optimal(report, max(abs(point.value), 1.0), self._context.tol, "The optimality conditions hold.")
        return Judge(tree, self._stated_x(), None, self._options.feasibility).rule_in_place(report)

    def _stored_result(self, point: Point, ending: _Ending, optimality: Optimality, failed: bool) -> TrackerStep:
        """Return the result in the user's units, and set the variables' values and the constraints' duals."""
        compiled = self._compiled
        model = self._context.model
        result = TrackerStep(
            status=ending.status,
            message=ending.message,
            method="tracker",
            value=compiled.sign * point.value * model.units.objective,
            violation=point.shown_violation,
            stationarity=optimality.loose,
            bound=None,
            iterations=1,
            compilations=compiled.compilations,
            timings={},
            history=[],
            _x=self._stated_x(),
            _z=self._iterate.z * model.dual_units,
            _directory=compiled.directory,
            failed=failed,
        )
        compiled.store(result)
        return result


def _parameters_inside_marks(model: Model) -> Array:
    """Mask the parameters' entries that a prepared subproblem depends on: those in marks, or compiled by value."""
    leaves = model.leaves
    nodes = walk([site.expr for site in model.sites])
    inside = {node.id for node in nodes if isinstance(node, cp.Parameter)}
    mask = np.zeros(leaves.theta.size, bool)
    for parameter_id in inside | leaves.built_in:
        mask[leaves.theta.spans[parameter_id]] = True
    return mask


def _shifted_variables(model: Model, variables: Sequence[cp.Variable], x: Array, units: Array) -> Array:
    """Return x with the variables' rows moved up by one. Rows may differ in their units."""
    stated = x * units
    shifted = x.copy()
    for variable in variables:
        if not (isinstance(variable, cp.Variable) and variable.id in model.leaves.x.spans and variable.ndim):
            raise ModelError(f"Cannot shift {variable}: it is not a vector or matrix variable of this problem.")
        rows = model.leaves.x.entries[variable.id].reshape(variable.shape, order="F")
        shifted[rows[:-1]] = stated[rows[1:]] / units[rows[:-1]]
    return shifted


def _shifted_multipliers(model: Model, variables: Sequence[cp.Variable], multipliers: Array) -> Array:
    """Return the marks' multipliers with the rows moved up by one, in each mark that runs along the horizon.

    Such a mark has as many rows as one of the variables, or one fewer, as the dynamics between them do.
    """
    horizons = {variable.shape[0] - fewer for variable in variables for fewer in (0, 1)}
    stated = multipliers / model.mark_units
    shifted = multipliers.copy()
    for site in model.sites:
        if site.expr.ndim and site.expr.shape[0] in horizons:
            rows = model.entries(site).reshape(site.expr.shape, order="F")
            shifted[rows[:-1]] = stated[rows[1:]] * model.mark_units[rows[:-1]]
    return shifted
