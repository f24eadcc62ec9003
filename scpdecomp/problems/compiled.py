"""A model as the user stated it, with its compiled form and its present scaling."""

import time
import warnings
import weakref
from collections.abc import Callable, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, dense, flat, join, largest
from scpdecomp.errors import ModelError
from scpdecomp.methods.sequential.context import Context
from scpdecomp.runtime.options import TOLERANCE, Options
from scpdecomp.runtime.ranks import ALONE
from scpdecomp.runtime.result import Directory, Result
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.inspection import inspect
from scpdecomp.structure.scaling import first_scaling
from scpdecomp.structure.tree import Node, Scaling, Tree
from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.evaluation import evaluate
from scpdecomp.subproblem.leaves import Leaves, walk
from scpdecomp.subproblem.marking import EXACT, INVERSE, Marking
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.form import ModelScaling, units_for

# Near the optimum of a nonconvex matrix inequality, the objective gains only the square of the stationarity
# in each step. Below this default, that gain is lost in the accuracy of semidefinite solvers.
_MATRIX_TOLERANCE = 1e-4
# A matrix that differs from its transpose by more than this, relative to its entries, is not symmetric.
_ASYMMETRY = 1e-8
# Symmetry is tested at a random point with scaled entries in this range, which is within most atoms' domains.
_TEST_RANGE = (0.5, 1.5)
# The copies and the weights of a node that has one copy. They are made once, since a batch makes many trees.
_ONLY_COPY = np.zeros(1, np.intp)
_UNIT_WEIGHT = np.ones(1)


def _is_asymmetric(matrix: Array) -> bool:
    return largest(matrix - matrix.T) > _ASYMMETRY * largest(matrix)


def _value_or_nan(expr: cp.Expression) -> Array:
    """Return CVXPY's value of an expression, or NaN if that raises, as some atoms do on the edge of their domain."""
    try:
        return flat(evaluate(expr))
    except (ValueError, ArithmeticError, np.linalg.LinAlgError):
        return np.full(expr.size, np.nan)


class Compiled:
    """An objective and its constraints, from which the compiled `Model` is made when it is first needed.

    It is compiled again only if a parameter that is built in by value, such as an exponent, has changed. The `sign`
    is minus one for a maximum. With `smooth`, smooth terms are kept as functions and not as cones.
    """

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
        self.sign = sign
        self._objective = objective if sign > 0 else -objective
        self._constraints = constraints
        self._smooth = smooth
        self.compilations = 0
        self._compile_seconds = 0.0
        # The result whose values were last written into the variables.
        self.stored: Result | None = None
        self._marking: Marking | None = None
        self._model: Model | None = None
        self._release_model: Callable[[], object] = lambda: None
        self._checked_symmetry = False
        # The scaling that was asked for, and the one that the model is in.
        self.scaling: ModelScaling | None = None
        self._applied_scaling: ModelScaling | None = None
        # The entries of theta that the model has built in, and their values.
        self._built_in = np.zeros(0, np.intp)
        self._built_in_values = np.zeros(0)

    def marking(self) -> Marking:
        """Return the model's split into a convex problem and its nonconvex parts."""
        if self._marking is None:
            self._marking = Marking(self._objective, self._constraints, self._smooth)
        return self._marking

    @cached_property
    def is_convex(self) -> bool:
        """Whether no part of the model has to be approximated."""
        return all(site.kind == EXACT for site in self.marking().sites)

    @cached_property
    def has_exponentials(self) -> bool:
        """Whether the model has an atom built on the exponential function."""
        roots = [self._objective, *(arg for stated in self._constraints for arg in stated.args)]
        return any(isinstance(node, cp.exp | cp.logistic | cp.xexp) for node in walk(roots))

    def rescale(self, scaling: ModelScaling | None) -> None:
        """Have the model in this scaling from now on."""
        self.scaling = scaling

    def model_for(self, theta: Array) -> Model:
        """Return the model in its scaling, but not yet bound."""
        model = self._model
        if model is None or self._changes_built_in(theta):
            model = self._compile(theta)
        if self.scaling is not self._applied_scaling:
            self._apply_scaling(model, theta)
        return model

    def _changes_built_in(self, theta: Array) -> bool:
        return len(self._built_in) > 0 and (theta[self._built_in] != self._built_in_values).any()

    def _apply_scaling(self, model: Model, theta: Array) -> None:
        scaling = self.scaling
        self._applied_scaling = scaling
        for stage in (*model.marks.stages, *model.measure.tape.stages):
            stage.kernel.sizes = np.ones(stage.kernel.inputs)
        if scaling is None:
            model.rescale(None)
        else:
            model.rescale(units_for(model, scaling, theta if scaling.theta is None else scaling.theta))

    def bind(self, theta: Array) -> Model:
        """Return the model in its scaling, with these parameter values."""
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
            model = Model(self.marking(), self.leaves)
            self._model = model
        self.compilations += 1
        self._applied_scaling = None
        self._checked_symmetry = False
        # The cached structures point back at the model, which would keep its arrays until a garbage collection.
        self._release_model()
        self._release_model = weakref.finalize(self, model.forget)
        is_built_in = np.zeros(len(theta), bool)
        for parameter_id in model.by_value:
            is_built_in[self.leaves.theta.spans[parameter_id]] = True
        self._built_in = np.flatnonzero(is_built_in)
        self._built_in_values = theta[is_built_in]
        self.directory = self._directory_of(model)
        self._compile_seconds += time.perf_counter() - began
        return model

    def _directory_of(self, model: Model) -> Directory:
        x = self.leaves.x
        variables = {
            variable.id: (variable.name(), x.entries[variable.id].reshape(variable.shape, order="F"))
            for variable in x.leaves
        }
        duals = {
            stated.source.id: stated.dual_layout(first) for stated, first in zip(self._constraints, model.first_rows)
        }
        return Directory(variables, duals)

    def _check_symmetry(self, model: Model) -> None:
        """Test the matrices that ought to be symmetric, at a random point."""
        x = np.random.default_rng(0).uniform(*_TEST_RANGE, model.n)
        self._require_symmetric_inverses(model, x)
        self._warn_of_asymmetric_inequalities(model, x)

    def _require_symmetric_inverses(self, model: Model, x: Array) -> None:
        for site in model.sites:
            if site.kind != INVERSE:
                continue
            with self.leaves.x.assigned(x * model.variable_units), self.leaves.theta.assigned(model.theta):
                if _is_asymmetric(dense(site.expr.args[0].value)):
                    raise ModelError(f"{describe(site.expr)} needs a symmetric matrix. Declare it with symmetric=True.")

    def _warn_of_asymmetric_inequalities(self, model: Model, x: Array) -> None:
        matrices = [k for k, stated in enumerate(self._constraints) if stated.is_matrix]
        if not matrices:
            return
        y = np.nan_to_num(model.point(x).y, posinf=0.0, neginf=0.0)
        tape = model.measure.tape
        values = tape.values(tape.run(model.theta, np.concatenate([x, y])))
        for k in matrices:
            if _is_asymmetric(values[model.measure.members[k][0]]):
                warnings.warn(
                    f"The matrix in constraint {k}, {describe(self._constraints[k].source)}, is not symmetric. "
                    "The inequality applies to its symmetric part.",
                    stacklevel=3,
                )

    def context(self, model: Model, solver: Solver, options: Options, given: Array, start: int) -> Context:
        """Return what a method works on in start number `start`. `given` is NaN where the user gave no value."""
        tol = options.tol or (_MATRIX_TOLERANCE if model.has_matrix_marks else TOLERANCE)
        return Context(model, solver, given, tol, options.feasibility, (options.seed, start))

    def require_same_compiled_form(self, reference: Array, what: str, thetas: Array) -> None:
        """Refuse rows of parameters that need another compiled form than the reference, which is bound."""
        if not len(self._built_in):
            return
        for parameter in self.leaves.theta.leaves:
            span = self.leaves.theta.spans[parameter.id]
            if span.start in self._built_in and (thetas[:, span] != reference[span]).any():
                raise ModelError(
                    f"{what} would have to be compiled for each value of {parameter.name()}, as for an exponent."
                )

    def store(self, result: Result, x: Array | None = None) -> None:
        """Write a result into the variables' values and the constraints' dual values. x replaces the result's own."""
        self.stored = result
        self.leaves.x.assign(result._x if x is None else x)
        for stated in self._constraints:
            constraint = stated.source
            dual = result.dual(constraint)
            parts = dual if isinstance(dual, list) else [dual] * len(constraint.dual_variables)
            for variable, value in zip(constraint.dual_variables, parts):
                variable.save_value(value)

    def tree(self, theta: Array) -> Tree:
        """Return the problem for these parameters, on this rank alone."""
        first, stride = self._columns
        thetas = theta[None]
        node = Node(
            source=self,
            rescale=self.rescale,
            count=1,
            first=first,
            stride=stride,
            local_copies=_ONLY_COPY,
            thetas=lambda _: thetas,
            weights=_UNIT_WEIGHT,
            pilot=lambda: theta,
        )
        return Tree([node], self.leaves.x.size, ALONE)

    @cached_property
    def _columns(self) -> tuple[Indices, Indices]:
        """The `first` and the `stride` of the only node."""
        return np.arange(self.leaves.x.size), np.zeros(self.leaves.x.size, np.intp)

    def first_scaling(self, theta: Array, given: Array, sizes: Array | None) -> Scaling | None:
        """Estimate the scaling from the data, the `given` start and any `sizes` that the user stated."""
        self.bind(theta)
        return None if self.is_balanced else first_scaling(self.tree(theta), given, sizes)

    def is_feasible(self, theta: Array, scaling: Scaling | None, x: Array, tol: float) -> bool:
        """Whether the judge would call a point feasible, which is in the user's units."""
        tree = self.tree(theta)
        tree.rescale(scaling)
        self.bind(theta)
        return inspect(tree, x / tree.units(), tol).is_feasible

    def take_compile_time(self) -> float:
        """Return the seconds spent compiling since this was last asked."""
        seconds = self._compile_seconds
        self._compile_seconds = 0.0
        return seconds
