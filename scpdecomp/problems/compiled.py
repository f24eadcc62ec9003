"""A problem's compiled model, and one run of a method on it."""

import dataclasses
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, dense, flat, join, largest
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.methods.sequential.context import Context
from scpdecomp.methods.sequential.convex import Convex, solved_once
from scpdecomp.runtime.checkpoint import Checkpoint
from scpdecomp.runtime.driver import Checkpointer, Method, Report, asks_to_stop, cut_short
from scpdecomp.runtime.limits import Limits, OutOfTime
from scpdecomp.runtime.options import TOLERANCE, Options
from scpdecomp.runtime.ranks import ALONE
from scpdecomp.runtime.result import Directory, Iteration, Result
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim, Findings, verdict
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.inspection import inspect
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.rounds import Outcome, Round, as_stated, solve_in_rounds
from scpdecomp.structure.scaling import first_scaling
from scpdecomp.structure.tree import Node, Scaling, Tree
from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.leaves import Leaves, walk
from scpdecomp.subproblem.marking import EXACT, INVERSE, Marking
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.form import ModelScaling, units_for
from scpdecomp.subproblem.start import NoStart

# Near the optimum of a nonconvex matrix inequality, the objective gains only the square of the stationarity
# in each step. Below this default, that gain is lost in the accuracy of semidefinite solvers.
_MATRIX_TOLERANCE = 1e-4
_FIRST, _ONE = np.zeros(1, np.intp), np.ones(1)


def _is_asymmetric(matrix: Array) -> bool:
    return largest(matrix - matrix.T) > 1e-8 * largest(matrix)


def _value_or_nan(expr: cp.Expression) -> Array:
    """Some atoms raise on the edge of their domain."""
    try:
        return flat(evaluate(expr))
    except (ValueError, ArithmeticError, np.linalg.LinAlgError):
        return np.full(expr.size, np.nan)


class Plan(NamedTuple):
    """What the runs of one call share."""

    name: str
    method: Method
    options: Options
    solver: Solver
    limits: Limits
    # Whether the run is one of many, so that finding no start is its own failure and not an error.
    shared: bool
    # The sizes that the user gave, with NaN for the other variables.
    sizes: Array | None = None


class _Restarting(NamedTuple):
    """What a method learns of external functions is tied to them, so a resumed run starts anew from the last point."""

    method: Method

    def start(self, context: Context) -> tuple[Any, Report]:
        return self.method.start(context)

    def step(self, context: Context, state: Any) -> tuple[Any, Report]:
        return self.method.step(context, state)

    def save(self, context: Context, state: Any) -> str:
        return "from the last point"

    def resume(self, context: Context, saved: str, last: Report) -> tuple[Any, Report]:
        return self.method.start(dataclasses.replace(context, given=last.x))


def _has_other_rows(checkpoint: Checkpoint, model: Model) -> bool:
    """Whether a stored state is for another compiled form. Format 1 rounded exponents and lacked symmetry rows."""

    def differs() -> bool:
        run = checkpoint.content.get("run", {"state": None, "reports": []})
        point = getattr(run["state"], "point", None)
        if point is not None and len(point.excess) != len(model.measure.owner):
            return True
        return any(report.z is not None and len(report.z) != model.form.cones.rows for report in run["reports"])

    return checkpoint.restored(differs)


class Compiled:
    """Compiles when first asked to, and again only if a parameter that is built in by value has changed."""

    # Controller design states its inequalities in balanced coordinates, which a scaling would only upset.
    is_balanced = False

    def __init__(
        self,
        objective: cp.Expression,
        sign: float,
        constraints: Sequence[Stated],
        integers: bool = False,
        smooth: bool = False,
    ) -> None:
        self.leaves = Leaves(objective, [stated.source for stated in constraints], integers)
        self._smooth = smooth
        self.compilations = 0
        self._compiling = 0.0
        self.stored: Result | None = None
        self._checked_symmetry = False
        self._objective, self.sign, self._constraints = (objective if sign > 0 else -objective, sign, constraints)
        self._marking: Marking | None = None
        self._model: Model | None = None
        self.scaling: ModelScaling | None = None
        self._applied: ModelScaling | None = None
        self._release: Callable[[], object] = lambda: None
        self._built_in, self._built_with = np.zeros(0, np.intp), np.zeros(0)

    def marking(self) -> Marking:
        if self._marking is None:
            self._marking = Marking(self._objective, self._constraints, self._smooth)
        return self._marking

    @cached_property
    def is_convex(self) -> bool:
        return all(site.kind == EXACT for site in self.marking().sites)

    @cached_property
    def has_exponentials(self) -> bool:
        roots = [self._objective, *(arg for stated in self._constraints for arg in stated.args)]
        return any(isinstance(node, cp.exp | cp.logistic | cp.xexp) for node in walk(roots))

    def rescale(self, scaling: ModelScaling | None) -> None:
        """Have the model in this scaling from now on."""
        self.scaling = scaling

    def model_for(self, theta: Array) -> Model:
        """Return the model in its scaling, but not yet bound."""
        model = self._model
        if model is None or (len(self._built_in) and (theta[self._built_in] != self._built_with).any()):
            model = self._compile(theta)
        if self.scaling is not self._applied:
            scaling = self._applied = self.scaling
            for stage in (*model.marks.stages, *model.measure.tape.stages):
                stage.kernel.sizes = np.ones(stage.kernel.inputs)
            model.rescale(scaling and units_for(model, scaling, theta if scaling.theta is None else scaling.theta))
        return model

    def bind(self, theta: Array) -> Model:
        model = self.model_for(theta)
        undefined = model.bind(theta)
        if undefined is not None:
            raise ModelError(f"{describe(undefined)} is NaN or infinite for these parameter values.")
        if not self._checked_symmetry:
            self._check_symmetry(model)
            self._checked_symmetry = True
        return model

    def by_cvxpy(self, theta: Array, x: Array) -> list[Array]:
        """Return CVXPY's own values of the objective, and then of each constraint's arguments."""
        with self.leaves.x.assigned(x), self.leaves.theta.assigned(theta):
            groups = [[self._objective], *(stated.args for stated in self._constraints)]
            return [join([_value_or_nan(expr) for expr in group], float) for group in groups]

    def _compile(self, theta: Array) -> Model:
        began = time.perf_counter()
        with self.leaves.theta.assigned(theta):
            self._model = model = Model(self.marking(), self.leaves)
        self.compilations += 1
        self._applied = None
        # The cached structures point back at the model, which would keep its arrays until a garbage collection.
        self._release()
        self._release = weakref.finalize(self, model.forget)
        built_in = np.zeros(len(theta), bool)
        for parameter_id in model.by_value:
            built_in[self.leaves.theta.spans[parameter_id]] = True
        self._built_in, self._built_with = np.flatnonzero(built_in), theta[built_in]
        self._checked_symmetry = False
        x = self.leaves.x
        variables = {v.id: (v.name(), x.entries[v.id].reshape(v.shape, order="F")) for v in x.leaves}
        duals = {c.source.id: c.dual_layout(first) for c, first in zip(self._constraints, model.first_rows)}
        self.directory = Directory(variables, duals)
        self._compiling += time.perf_counter() - began
        return model

    def _check_symmetry(self, model: Model) -> None:
        x, tape = np.random.default_rng(0).uniform(0.5, 1.5, model.n), model.measure.tape
        for site in (site for site in model.sites if site.kind == INVERSE):
            with self.leaves.x.assigned(x * model.variable_units), self.leaves.theta.assigned(model.theta):
                if _is_asymmetric(dense(site.expr.args[0].value)):
                    raise ModelError(f"{describe(site.expr)} needs a symmetric matrix. Declare it with symmetric=True.")
        matrices = [k for k, stated in enumerate(self._constraints) if stated.is_matrix]
        if not matrices:
            return
        y = np.nan_to_num(model.point(x).y, posinf=0.0, neginf=0.0)
        values = tape.values(tape.run(model.theta, np.concatenate([x, y])))
        for k in matrices:
            if _is_asymmetric(values[model.measure.members[k][0]]):
                warnings.warn(
                    f"The matrix in constraint {k}, {describe(self._constraints[k].source)}, is not symmetric. "
                    "The inequality applies to its symmetric part.",
                    stacklevel=2,
                )

    def context(self, model: Model, solver: Solver, options: Options, given: Array, start: int) -> Context:
        tol = options.tol or (_MATRIX_TOLERANCE if model.has_matrix_marks else TOLERANCE)
        return Context(model, solver, given, tol, options.feasibility, (options.seed, start))

    def require_one_form(self, reference: Array, what: str, thetas: Array) -> None:
        """Refuse rows of parameters that need another compiled form than the reference, which is bound."""
        for parameter in self.leaves.theta.leaves if len(self._built_in) else ():
            span = self.leaves.theta.spans[parameter.id]
            if span.start in self._built_in and (thetas[:, span] != reference[span]).any():
                raise ModelError(
                    f"{what} would have to be compiled for each value of {parameter.name()}, as for an exponent."
                )

    def store(self, result: Result, x: Array | None = None) -> None:
        """Write a result into the variables' values and the constraints' dual values. x replaces the result's own."""
        self.stored = result
        self.leaves.x.assign(result._x if x is None else x)
        for constraint in (stated.source for stated in self._constraints):
            dual = result.dual(constraint)
            parts = dual if isinstance(dual, list) else [dual] * len(constraint.dual_variables)
            for variable, value in zip(constraint.dual_variables, parts):
                variable.save_value(value)

    def tree(self, theta: Array) -> Tree:
        """Return the problem for these parameters, on this rank alone."""
        columns, thetas = self._columns, theta[None]
        node = Node(self, self.rescale, 1, *columns, _FIRST, lambda _: thetas, _ONE, lambda: theta)
        return Tree([node], self.leaves.x.size, ALONE)

    @cached_property
    def _columns(self) -> tuple[Array, Array]:
        return np.arange(self.leaves.x.size), np.zeros(self.leaves.x.size, np.intp)

    def first_scaling(self, theta: Array, given: Array, sizes: Array | None) -> Scaling | None:
        self.bind(theta)
        return None if self.is_balanced else first_scaling(self.tree(theta), given, sizes)

    def run(
        self,
        plan: Plan,
        theta: Array,
        given: Array,
        start: int = 0,
        checkpoint: Checkpoint | None = None,
        scaling: Callable[[], Scaling | None] | None = None,
        thorough: bool = True,
    ) -> Result:
        """Solve for these parameters, from the given values or from random start number `start`.

        Runs that share a `scaling` give what returns it. `thorough` is that of the judge.
        """
        began, solver = time.perf_counter(), plan.solver
        solver.recoveries = 0
        model = self.model_for(theta)
        model.seconds = seconds = {"compile": self._take_compile_time(), "solver": 0.0, "derivatives": 0.0}
        solver.require(model.form.cones)
        scaling = scaling or partial(self.first_scaling, theta, given, plan.sizes)
        set_up = partial(self._round, plan, theta, start, checkpoint)
        while True:
            judge = Judge(self.tree(theta), given, plan.sizes, thorough=thorough)
            judge.may_be_held_up = plan.name == "trust-region" and not model.has_matrix_marks
            try:
                if plan.limits.runs and plan.limits.is_over:
                    cause = KeyboardInterrupt() if plan.limits.interrupted else OutOfTime()
                    ending = self._unsolved(theta, given, *cut_short(cause, plan.limits))
                    break
                first = checkpoint.scaling(scaling) if checkpoint else scaling()
                at_once = self._solved_at_once(plan, theta, judge, first)
                ending = at_once or solve_in_rounds(judge, first, set_up, plan.limits, self.sign)
                break
            except PatternGrew:
                model.forget_patterns()
                plan.limits.stepping, plan.limits.runs = False, 0
            except NoStart as error:
                if not plan.shared:
                    raise
                ending = self._unsolved(theta, given, *verdict(Claim.LOCALLY_INFEASIBLE, str(error), Findings(False)))
                break
        best, status, message, history = ending
        if solver.recoveries:
            message += f" The solver needed a second attempt on {solver.recoveries} subproblems."
        seconds["total"] = time.perf_counter() - began
        return Result(
            status,
            message,
            plan.name,
            self.sign * best.value,
            best.violation,
            best.stationarity,
            None if best.bound is None else self.sign * best.bound,
            len(history),
            self.compilations,
            seconds,
            history,
            best.x,
            best.z,
            self.directory,
        )

    def _solved_at_once(self, plan: Plan, theta: Array, judge: Judge, scaling: Scaling | None) -> Outcome | None:
        """Most convex scenarios take one solve, beside which the driver's cost shows. Return None for the others."""
        options = plan.options
        if judge.thorough or not isinstance(plan.method, Convex) or options.callback or not options.max_iters:
            return None
        began = time.perf_counter()
        judge.tree.rescale(scaling)
        judge.tol = options.feasibility
        model = self.bind(theta)
        report = solved_once(self.context(model, plan.solver, options, judge.start, 0))
        if report is None or (report := judge.rule(report).report).status is not Status.CONVERGED:
            return None
        plan.limits.runs += 1
        report = as_stated(judge.tree, report, 1.0 if scaling is None else model.dual_units)
        figures = self.sign * report.value, report.violation, report.stationarity, largest(report.x)
        assert isinstance(report.status, Status)
        return Outcome(report, report.status, report.message, [Iteration(1, *figures, time.perf_counter() - began, {})])

    def is_feasible(self, theta: Array, scaling: Scaling | None, x: Array, tol: float) -> bool:
        """Whether the judge would call a point feasible, which is in the user's units."""
        tree = self.tree(theta)
        tree.rescale(scaling)
        self.bind(theta)
        return inspect(tree, x / tree.units(), tol).is_feasible

    def _take_compile_time(self) -> float:
        seconds, self._compiling = self._compiling, 0.0
        return seconds

    def _unsolved(self, theta: Array, given: Array, status: Status, message: str) -> Outcome:
        self.rescale(None)
        point = self.bind(theta).point(np.nan_to_num(given))
        return Outcome(Report(point.x, point.value, point.violation, False), status, message, [])

    def _round(self, plan: Plan, theta: Array, start: int, checkpoint: Checkpoint | None, given: Array) -> Round:
        model, options = self.bind(theta), plan.options
        context = self.context(model, plan.solver, options, given, start)
        units = 1.0 if self.scaling is None else model.variable_units

        def observe(row: Iteration, x: Array) -> bool:
            assert options.callback is not None
            with self.leaves.x.assigned(x * units), self.leaves.theta.assigned(theta):
                answer = options.callback(dataclasses.replace(row, _point=(self.directory, x * units)))
            return asks_to_stop(answer)

        def whole(state: Any, report: Report) -> Report:
            if checkpoint and report.z is not None and len(report.z) != model.form.cones.rows:
                report = dataclasses.replace(report, z=None)
            if report.value == report.value:
                return report
            return dataclasses.replace(
                context.report(model.point(report.x)), status=report.status, message=report.message
            )

        method = plan.method
        if checkpoint and (model.outside or _has_other_rows(checkpoint, model)):
            method = _Restarting(method)
        checkpointer = Checkpointer(checkpoint, method=plan.name) if checkpoint else None
        duals = 1.0 if self.scaling is None else model.dual_units
        return Round(method, context, options, units, whole, duals, observe if options.callback else None, checkpointer)
