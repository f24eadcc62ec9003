"""A problem's compiled model, and one run of a method on it."""

import dataclasses
import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, dense, largest
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.methods.sequential.context import Context
from scpdecomp.runtime.checkpoint import Checkpoint
from scpdecomp.runtime.driver import Ending, Keeper, Method, Report, asks_to_stop, cut_short, drive, nowhere
from scpdecomp.runtime.limits import Limits, OutOfTime
from scpdecomp.runtime.options import TOLERANCE, Options
from scpdecomp.runtime.result import Directory, Iteration, Result
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.leaves import Leaves
from scpdecomp.subproblem.marking import EXACT, INVERSE, Marking
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.start import NoStart

# Near the optimum of a nonconvex matrix inequality, the objective gains only the square of the stationarity
# in each step. Below this default, that gain is lost in the accuracy of semidefinite solvers.
_MATRIX_TOLERANCE = 1e-4


def _is_asymmetric(matrix: Array) -> bool:
    return largest(matrix - matrix.T) > 1e-8 * largest(matrix)


class Plan(NamedTuple):
    """What the runs of one call share."""

    name: str
    method: Method
    options: Options
    solver: Solver
    limits: Limits
    # Whether the run is one of many, so that finding no start is its own failure and not an error.
    shared: bool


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


class Compiled:
    """Compiles when first asked to, and again only if a parameter that is built in by value has changed."""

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
        self.stored: Result | None = None
        self._checked_symmetry = False
        self._objective, self.sign, self._constraints = (objective if sign > 0 else -objective, sign, constraints)
        self._marking: Marking | None = None
        self._model: Model | None = None
        self._release: Callable[[], object] = lambda: None
        self._built_in, self._built_with = np.zeros(0, np.intp), np.zeros(0)

    def marking(self) -> Marking:
        if self._marking is None:
            self._marking = Marking(self._objective, self._constraints, self._smooth)
        return self._marking

    @property
    def is_convex(self) -> bool:
        return all(site.kind == EXACT for site in self.marking().sites)

    def bind(self, theta: Array) -> Model:
        model = self._model
        if model is None or (len(self._built_in) and (theta[self._built_in] != self._built_with).any()):
            model = self._compile(theta)
        undefined = model.bind(theta)
        if undefined is not None:
            raise ModelError(f"{describe(undefined)} is NaN or infinite for these parameter values.")
        if not self._checked_symmetry:
            self._check_symmetry(model)
            self._checked_symmetry = True
        return model

    def _compile(self, theta: Array) -> Model:
        with self.leaves.theta.assigned(theta):
            self._model = model = Model(self.marking(), self.leaves)
        self.compilations += 1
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
        return model

    def _check_symmetry(self, model: Model) -> None:
        x, tape = np.random.default_rng(0).uniform(0.5, 1.5, model.n), model.measure.tape
        for site in (site for site in model.sites if site.kind == INVERSE):
            with self.leaves.x.assigned(x), self.leaves.theta.assigned(model.theta):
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

    def run(
        self, plan: Plan, theta: Array, given: Array, start: int = 0, checkpoint: Checkpoint | None = None
    ) -> Result:
        """Solve for these parameters, from the given values or from random start number `start`."""
        began, options, solver = time.perf_counter(), plan.options, plan.solver
        compilations, solver.recoveries = self.compilations, 0
        model = self.bind(theta)
        compiling = time.perf_counter() - began if self.compilations > compilations else 0.0
        model.seconds = seconds = {"compile": compiling, "solver": 0.0, "derivatives": 0.0}
        solver.require(model.form.cones)

        def observe(row: Iteration, x: Array) -> bool:
            assert options.callback is not None
            with self.leaves.x.assigned(x), self.leaves.theta.assigned(theta):
                answer = options.callback(dataclasses.replace(row, _point=(self.directory, x)))
            return asks_to_stop(answer)

        context = self.context(model, solver, options, given, start)
        method = _Restarting(plan.method) if checkpoint and model.outside else plan.method
        while True:
            try:
                if plan.limits.runs and plan.limits.is_over:
                    cause = KeyboardInterrupt() if plan.limits.interrupted else OutOfTime()
                    ending = Ending(nowhere(given), *cut_short(cause, plan.limits), [])
                    break
                keeper = Keeper(checkpoint) if checkpoint else None
                ending = drive(
                    method, context, options, plan.limits, self.sign, observe if options.callback else None, keeper
                )
                break
            except PatternGrew:
                model.forget_patterns()
                plan.limits.stepping, plan.limits.runs = False, 0
            except NoStart as error:
                if not plan.shared:
                    raise
                ending = Ending(nowhere(given), Status.LOCALLY_INFEASIBLE, str(error), [])
                break
        best, status, message, history, _ = ending
        if best.value != best.value:
            best = context.report(model.point(best.x))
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
