"""A compiled problem: the convex part as arrays, and the marked part as a function with derivatives."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.marks.outside import Outside
from scpdecomp.runtime.records import stored
from scpdecomp.solvers import conic
from scpdecomp.subproblem.conic_form import ConicForm, Numbers
from scpdecomp.subproblem.constraints import state
from scpdecomp.subproblem.derivatives.tape import Derivatives, Tape
from scpdecomp.subproblem.inventory import walk
from scpdecomp.subproblem.leaves import Leaves
from scpdecomp.subproblem.lifting import Lifting
from scpdecomp.subproblem.margins import needs_margins
from scpdecomp.subproblem.marking import EXACT, OBJECTIVE, OVERESTIMATE, Marking, Site
from scpdecomp.subproblem.measure import Measure
from scpdecomp.subproblem.units import Units

_NOTHING = np.zeros(0)
# A violation this small beside the terms that cancel in it is rounding, however large they are.
_ROUNDING = 1e-13
# A violation this many times the tolerance is never put down to rounding.
_MOST_EXCUSED = 1e6


@stored("point")
@dataclass(slots=True)
class Point:
    """The user's problem, evaluated at `x`. All is in the model's units, apart from `stated_violation`."""

    x: Array
    # The true values of the marks.
    y: Array
    # The objective.
    value: float
    # The signed violations, in the order of `Measure`, and the largest of them or zero.
    excess: Array
    violation: float
    # The intermediate values of the marks' tape, and its derivatives once they have been asked for.
    work: Array
    derivatives: Derivatives | None = None
    # The violation in the user's units, if those differ from the model's.
    stated_violation: float | None = None

    @property
    def shown_violation(self) -> float:
        """The violation in the user's units."""
        return self.violation if self.stated_violation is None else self.stated_violation

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value + self.violation)


class Model:
    """The problem ``min f(v)`` with ``b - A v`` in the cones and ``v = [x, y, aux]``, where ``y = marks(x)``.

    `x` holds the user's variables, and has `n` entries. `y` has `ny`, and `aux` holds CVXPY's auxiliary variables.
    `form` is the conic form, `marks` the tape of the marked expressions, and `measure` evaluates the user's problem.

    Constraints with an approximated part are *elastic*: a subproblem may let them be violated. All others hold at
    every iterate. The parameters must have values while the model is built; `bind` then sets them for the arrays.

    After `rescale`, all that it takes and gives is in multiples of its `units`, apart from the parameters.
    """

    def __init__(self, marking: Marking, leaves: Leaves) -> None:
        self.leaves = leaves
        self.marking = marking
        self.n = leaves.x.size
        self.seconds = {"solver": 0.0, "derivatives": 0.0}
        # Structures built on this model: those in `scaled_cache` depend on the units, and those in `bound_cache` on
        # the parameters' values as well.
        self.cache: dict[Any, Any] = {}
        self.scaled_cache: dict[Any, Any] = {}
        self.bound_cache: dict[Any, Any] = {}

        leaf_index = leaves.index()
        self._index_sites()
        self._build_tapes(leaf_index)
        lifting = self._lift()
        self._compile(lifting, leaf_index)
        self._locate_constraints(lifting)
        self._locate_violations()
        self._locate_bounds()
        self.units = self._stated_units()
        self.needs_margins = needs_margins(self.sites, self.constraints)

    # Construction

    def _index_sites(self) -> None:
        """Lay the sites out in y, and note what kinds there are."""
        self.sites = self.marking.sites
        self.site_starts = offsets([site.placeholder.size for site in self.sites])
        self._site_numbers = {id(site): k for k, site in enumerate(self.sites)}
        self.ny = int(self.site_starts[-1])
        self.has_matrix_marks = any(site.in_matrix for site in self.sites)
        self.has_overestimates = any(site.kind == OVERESTIMATE for site in self.sites)

        # The external functions that the marks call.
        nodes = walk([site.expr for site in self.sites])
        self.outside = [node.wiring.function for node in nodes if isinstance(node, Outside)]
        # Masks over y: the marks that are approximated, and those that call an external function.
        self.inexact = self.mask([site for site in self.sites if site.kind != EXACT])
        self.is_opaque = self.mask([site for site in self.sites if self.outside and calls_external(site)])

    def _build_tapes(self, leaf_index: dict[int, Indices]) -> None:
        """Compile the marks as a function of x, and the user's problem as a function of x and y."""
        parameter_size = self.leaves.theta.size
        self.marks = Tape([site.expr for site in self.sites], leaf_index, parameter_size, self.n)

        attribute_constraints = [state(constraint) for constraint in self.leaves.attribute_constraints()]
        self.constraints = self.marking.constraints + attribute_constraints
        self.has_bounded_variables = bool(attribute_constraints)

        y_start = parameter_size + self.n
        inputs = leaf_index | {site.placeholder.id: y_start + self.entries(site) for site in self.sites}
        self.measure = Measure(self.marking.objective, self.constraints, inputs, parameter_size, self.n + self.ny)

    def _lift(self) -> Lifting:
        """State the convex part for CVXPY. `by_value` lists the parameters that had to become constants."""
        self.by_value = set(self.leaves.built_in)
        lifting = Lifting(self.marking, self.constraints, self.by_value)
        if lifting.problem.is_dpp():
            return lifting
        self.by_value = set(self.leaves.theta.spans)
        return Lifting(self.marking, self.constraints, self.by_value)

    def _compile(self, lifting: Lifting, leaf_index: dict[int, Indices]) -> None:
        """Compile the conic form. Its parameters are theta, followed by the `derived` functions of theta."""
        theta = self.leaves.theta
        self.derived = [expr for _, expr in lifting.derived]
        self._derived_tape = Tape(self.derived, leaf_index, theta.size, 0)

        def by_plain_id(spans: dict[int, slice]) -> dict[int, slice]:
            return {lifting.plain[leaf_id].id: span for leaf_id, span in spans.items() if leaf_id in lifting.plain}

        variable_spans = dict(self.leaves.x.spans)
        for site, start, stop in zip(self.sites, self.site_starts, self.site_starts[1:]):
            variable_spans[site.placeholder.id] = slice(self.n + start, self.n + stop)

        parameter_spans = by_plain_id(theta.spans)
        derived_starts = theta.size + self._derived_tape.starts
        for (parameter, _), start, stop in zip(lifting.derived, derived_starts, derived_starts[1:]):
            parameter_spans[parameter.id] = slice(start, stop)

        self.form = ConicForm(
            lifting.problem,
            variable_spans=by_plain_id(variable_spans),
            reserved_columns=self.n + self.ny,
            parameter_spans=parameter_spans,
            parameter_size=theta.size + self._derived_tape.size,
        )

    def _locate_constraints(self, lifting: Lifting) -> None:
        """Find the rows of the conic form that hold the constraints and the marks' domains."""
        rows = self.form.rows

        def all_rows(constraints: Sequence[cp.Constraint]) -> Indices:
            spans = [rows[constraint.id] for constraint in constraints]
            return join([np.arange(span.start, span.stop) for span in spans])

        self.first_rows = [rows[constraint.id].start for constraint in lifting.constraints]
        self.domain_rows = all_rows(lifting.domain)
        self.constraint_rows = all_rows(lifting.constraints + lifting.domain)
        # The first row of each matrix inequality, and its matrix in terms of the placeholders.
        self.matrices = [(rows[constraint.id].start, expr) for constraint, expr in lifting.matrices]

    def _locate_violations(self) -> None:
        """Find the elastic constraints and their violations, and pair the elementwise violations with rows."""
        owners = {site.owner for site in self.sites if site.kind != EXACT}
        self.elastic_owners = sorted(owners - {OBJECTIVE})
        self.elastic = np.flatnonzero(np.isin(self.measure.owner, self.elastic_owners))

        rows = []
        violations = []
        for k, first_row in enumerate(self.first_rows):
            if self.constraints[k].is_elementwise:
                span = self.measure.spans[k]
                rows.append(first_row + np.arange(span.stop - span.start))
                violations.append(np.arange(span.start, span.stop))
        # The row and the violation of each entry of the elementwise constraints.
        self.entry_rows = join(rows)
        self.entry_violations = join(violations)

    def _locate_bounds(self) -> None:
        """Find the entries of A that stand alone in an inequality and belong to a user's variable."""
        A = self.form.A
        is_inequality = np.zeros(A.shape[0], bool)
        for cone, span in self.form.cones.spans()[:2]:  # Only the equalities come before the inequalities.
            is_inequality[span] = cone.kind == conic.NONNEG
        has_one_entry = np.bincount(A.rows, minlength=A.shape[0]) == 1
        self._bound_entries = np.flatnonzero((has_one_entry & is_inequality)[A.rows] & (A.cols < self.n))
        self.bound_rows = A.rows[self._bound_entries]
        self.bound_columns = A.cols[self._bound_entries]

    # Sites

    def entries(self, site: Site) -> Indices:
        """Return a site's positions in y."""
        k = self._site_numbers[id(site)]
        return np.arange(self.site_starts[k], self.site_starts[k + 1])

    def mask(self, sites: Sequence[Site]) -> Array:
        """Return a mask over y of these sites' positions."""
        mask = np.zeros(self.ny, bool)
        mask[join([self.entries(site) for site in sites])] = True
        return mask

    # Units

    def rescale(self, units: Units | None) -> None:
        """Go over to these units, or with None back to the user's. The parameters must then be bound again."""
        self.scaled_cache = {}
        self.bound_cache = {}
        if units is None:
            self.units = self._stated_units()
            self.marks.rescale()
            self.measure.rescale()
            self.form.rescale()
            return
        self.units = units
        self.marks.rescale(self.variable_units, self.mark_units)
        self.measure.rescale(units.columns[: self.n + self.ny], self._measured_units())
        self.form.rescale(units.maps(self.form.P, self.form.A))

    def _stated_units(self) -> Units:
        return Units(np.ones(self.form.width), np.ones(self.form.cones.rows))

    def _measured_units(self) -> Array:
        """Return the unit of each value of the measure's tape: the objective's, or that of the value's row."""
        value_units = np.full(self.measure.tape.size, self.units.objective)
        for k, first_row in enumerate(self.first_rows):
            members = self.measure.members[k]
            value_units[members] = self.units.rows[first_row + _rows_of(self.constraints[k].kind, members)]
        return value_units

    @property
    def dual_units(self) -> Array:
        """The factors that take the multipliers of the user's constraints to the user's units."""
        return self.units.objective / self.units.rows

    @property
    def variable_units(self) -> Array:
        """The unit of each entry of x."""
        return self.units.columns[: self.n]

    @property
    def mark_units(self) -> Array:
        """The unit of each entry of y."""
        return self.units.columns[self.n : self.n + self.ny]

    # Caches

    def forget(self) -> None:
        """Drop every structure that was built on this model."""
        self.cache = {}
        self.scaled_cache = {}
        self.bound_cache = {}

    def forget_patterns(self) -> None:
        """Start again from the sparsity that the external functions now have."""
        self.marks.forget_patterns()
        self.forget()

    # Parameters

    def bind(self, theta: Array) -> cp.Expression | None:
        """Set the parameters, and with them `numbers`. Return a function of them that is not finite, if any."""
        self.theta = theta
        self.bound_cache = {}
        inputs = theta
        if self._derived_tape.size:
            derived = self._derived_values(theta)
            is_finite = np.isfinite(derived)
            if not is_finite.all():
                k = np.searchsorted(self._derived_tape.starts, np.argmin(is_finite), "right") - 1
                return self.derived[k]
            inputs = np.concatenate([theta, derived])
        self.numbers = self.form.numbers(inputs)
        return None

    def stated_numbers(self, theta: Array) -> Numbers:
        """Return the compiled form's values at these parameters, in the user's units."""
        return self.form.numbers(np.concatenate([theta, self._derived_values(theta)]), as_stated=True)

    def _derived_values(self, theta: Array) -> Array:
        return self._derived_tape.values(self._derived_tape.run(theta, _NOTHING))

    # Bounds on single variables

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds that the constraints put on single variables."""
        if "bounds" not in self.bound_cache:
            self.bound_cache["bounds"] = self.bounds_in(self.numbers)
        return self.bound_cache["bounds"]

    def bounds_in(self, numbers: Numbers) -> tuple[Array, Array]:
        """Return the lower and upper bounds on single variables, for these values of the conic form."""
        coefficients = numbers.A[self._bound_entries]
        limits = numbers.b[self.bound_rows] / coefficients
        lower = np.full(self.n, -np.inf)
        upper = np.full(self.n, np.inf)
        # Adding zero turns a limit of -0.0 into 0.0.
        np.maximum.at(lower, self.bound_columns, np.where(coefficients < 0, limits + 0.0, -np.inf))
        np.minimum.at(upper, self.bound_columns, np.where(coefficients > 0, limits, np.inf))
        return lower, upper

    def clip(self, x: Array) -> Array:
        """Return the nearest point within the bounds."""
        lower, upper = self.bounds()
        return np.minimum(np.maximum(x, lower), upper)

    # Values and derivatives at a point

    def point(self, x: Array) -> Point:
        """Evaluate the marks, the objective and the violations at x."""
        began = time.perf_counter()
        if self.ny:
            work = self.marks.run(self.theta, x)
            y = self.marks.values(work)
            inputs = np.concatenate([x, y])
        else:
            work = _NOTHING
            y = _NOTHING
            inputs = x

        measure = self.measure
        values = measure.tape.values(measure.tape.run(self.theta, inputs))
        excess = measure.excess(values)
        point = Point(x=x, y=y, value=float(values[0]), excess=excess, violation=_violation(excess), work=work)
        if self.ny and not np.isfinite(y).all():
            point.violation = np.inf
        elif measure.units is not None:
            point.stated_violation = _violation(measure.as_stated(values, excess))
        self.seconds["derivatives"] += time.perf_counter() - began
        return point

    def jacobian(self, point: Point) -> Array:
        """Return the values of the marks' Jacobian, whose pattern is ``marks.jacobian_pattern``."""
        if not self.ny:
            return _NOTHING
        if point.derivatives is None:
            began = time.perf_counter()
            point.derivatives = self.marks.differentiate(point.work)
            self.seconds["derivatives"] += time.perf_counter() - began
        return point.derivatives.values

    def adjoint(self, point: Point, multipliers: Array) -> Array:
        """Return the gradient of ``multipliers @ marks(x)``, without forming the Jacobian."""
        began = time.perf_counter()
        gradient = self.marks.adjoint(point.work, multipliers) if self.ny else np.zeros(self.n)
        self.seconds["derivatives"] += time.perf_counter() - began
        return gradient

    def subgradient(self, point: Point) -> Array:
        """Return a subgradient of the user's objective."""
        tape = self.measure.tape
        is_objective = np.arange(tape.size) == 0
        gradient = tape.adjoint(self._measure_work(point), is_objective)
        return gradient[: self.n] + self.adjoint(point, gradient[self.n :])

    def usable(self, point: Point) -> bool:
        """Whether a convex model can be built at the point."""
        return point.finite and bool(np.isfinite(self.jacobian(point)).all())

    def predict(self, point: Point, x: Array) -> Array:
        """Return the first-order model of the marks around the point, evaluated at x."""
        if x is point.x:
            return point.y
        return point.y + self.marks.jacobian_pattern.times(self.jacobian(point), x - point.x)

    def _measure_work(self, point: Point) -> Array:
        """Return the intermediate values of the measure's tape at the point."""
        return self.measure.tape.run(self.theta, np.concatenate([point.x, point.y]))

    # Feasibility

    def magnitudes(self, point: Point) -> Array:
        """Return, for each violation, the size of the terms that cancel in it."""
        return self.measure.per_entry(self.measure.tape.magnitudes(self._measure_work(point)))

    def holds(self, point: Point, tol: float) -> bool:
        """Whether the point is feasible, apart from rounding in large terms."""
        if point.violation <= tol:
            return True
        if point.violation < _MOST_EXCUSED * tol:
            allowed = tol + _ROUNDING * self.magnitudes(point)
            return bool((point.excess <= allowed).all())
        return False

    def margins(self, point: Point) -> Array:
        """Return, for each row, the distance up to one that the point keeps inside the convex matrix inequalities."""
        margins = np.zeros(self.form.cones.rows)
        if not self.needs_margins:
            return margins
        for k, stated in enumerate(self.constraints):
            if stated.is_matrix and k not in self.elastic_owners:
                distance = np.clip(-point.excess[self.measure.spans[k]], 0, 1)
                direction = stated.cone().interior()
                first_row = self.first_rows[k]
                margins[first_row : first_row + len(direction)] = direction * distance
        return margins

    # Multipliers

    def violation_gain(self, point: Point, z: Array) -> float:
        """Return what the objective gains by the violations of the elementwise constraints, at these multipliers."""
        violations = np.maximum(point.excess[self.entry_violations], 0)
        return float(np.abs(z[self.entry_rows]) @ violations)

    def mark_multipliers(self, z: Array, cost: float = 1.0) -> Array:
        """Return the derivative of the Lagrangian with respect to y. `cost` multiplies the objective."""
        y_span = slice(self.n, self.n + self.ny)
        return cost * self.numbers.q[y_span] + self.form.A.transposed_times(self.numbers.A, z)[y_span]


def calls_external(site: Site) -> bool:
    """Whether a site's expression calls an external function."""
    return any(isinstance(node, Outside) for node in walk([site.expr]))


def _violation(excess: Array) -> float:
    """Return the largest excess, or zero if none is positive."""
    return float(np.maximum.reduce(excess, initial=0.0))


def _rows_of(kind: str, members: Indices) -> Indices:
    """Return, for each of a constraint's values, the row of the compiled form that holds it, counted from its first."""
    if kind != conic.PSD:
        return np.arange(members.size).reshape(members.shape)
    i, j, _ = conic.triangle(members.shape[1])
    triangle_rows = np.arange(len(members) * len(i)).reshape(len(members), -1)
    rows = np.empty(members.shape, np.intp)
    rows[:, i, j] = triangle_rows
    rows[:, j, i] = triangle_rows
    return rows
