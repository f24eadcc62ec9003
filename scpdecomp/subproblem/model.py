"""A compiled problem: the convex part as arrays, and the marked part as a function with derivatives."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets, scatter
from scpdecomp.marks.outside import Outside
from scpdecomp.runtime.records import stored
from scpdecomp.solvers import conic
from scpdecomp.subproblem.conic_form import ConicForm, Numbers
from scpdecomp.subproblem.constraints import state
from scpdecomp.subproblem.derivatives.tape import Derivatives, Tape
from scpdecomp.subproblem.leaves import Leaves, walk
from scpdecomp.subproblem.lifting import Lifting
from scpdecomp.subproblem.margins import needs_margins
from scpdecomp.subproblem.marking import EXACT, OVERESTIMATE, Marking, Site
from scpdecomp.subproblem.measure import Measure
from scpdecomp.subproblem.units import Units

_NOTHING = np.zeros(0)
# A violation this small beside the terms that cancel in it is rounding, however large they are.
_ROUNDING = 1e-13


@stored("point")
@dataclass(slots=True)
class Point:
    """The user's problem at `x`. `y` holds the true values of the marks.

    All is scaled, apart from `stated_violation`, which is in the user's units if those are others.
    """

    x: Array
    y: Array
    value: float
    excess: Array
    violation: float
    work: Array
    derivatives: Derivatives | None = None
    stated_violation: float | None = None

    @property
    def shown_violation(self) -> float:
        return self.violation if self.stated_violation is None else self.stated_violation

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value + self.violation)


class Model:
    """The problem ``min f(v)`` with ``b - A v`` in the cones and ``v = [x, y, aux]``, where ``y = marks(x)``.

    `x` holds the user's variables and `aux` CVXPY's own. Constraints with an approximated part are
    *elastic*: a subproblem may let them be violated. All others hold at every iterate.
    The parameters must have values while it is built; `bind` then sets them for the arrays.

    After `rescale`, all that it takes and gives is in multiples of its `units`, apart from the parameters.
    """

    def __init__(self, marking: Marking, leaves: Leaves) -> None:
        self.leaves = leaves
        self.marking = marking
        self.sites = marking.sites
        self.n, fixed = leaves.x.size, leaves.theta.size
        self.site_starts = offsets([site.placeholder.size for site in self.sites])
        self._site_numbers = {id(site): k for k, site in enumerate(self.sites)}
        self.ny = int(self.site_starts[-1])
        self.has_matrix_marks = any(site.in_matrix for site in self.sites)
        self.has_overestimates = any(site.kind == OVERESTIMATE for site in self.sites)
        self.inexact = self.mask([site for site in self.sites if site.kind != EXACT])
        self.seconds = {"solver": 0.0, "derivatives": 0.0}

        index = leaves.index()
        self.marks = Tape([site.expr for site in self.sites], index, fixed, self.n)
        self.constraints = marking.constraints + [state(c) for c in leaves.attribute_constraints()]
        self.has_bounded_variables = len(self.constraints) > len(marking.constraints)
        inputs = index | {site.placeholder.id: fixed + self.n + self.entries(site) for site in self.sites}
        self.measure = Measure(marking.objective, self.constraints, inputs, fixed, self.n + self.ny)
        self._compile(index)
        self.units = Units(np.ones(self.form.width), np.ones(self.form.cones.rows))
        nodes = walk([site.expr for site in self.sites])
        self.outside = [node.wiring.function for node in nodes if isinstance(node, Outside)]

        self.is_opaque = self.mask([site for site in self.sites if self.outside and calls_outside(site)])
        self.elastic_owners = sorted({site.owner for site in self.sites if site.kind != EXACT and site.owner >= 0})
        self.needs_margins = needs_margins(self.sites, self.constraints)
        self.elastic = np.flatnonzero(np.isin(self.measure.owner, self.elastic_owners))
        self._bound_entries = self._single_variable_entries()
        self.bound_rows, self.bound_columns = (index[self._bound_entries] for index in self.form.A[:2])
        spans = [
            (first, self.measure.spans[k])
            for k, first in enumerate(self.first_rows)
            if self.constraints[k].is_elementwise
        ]
        # The row and the violation of each entry of the elementwise constraints.
        self.entry_rows = join([first + np.arange(span.stop - span.start) for first, span in spans])
        self.entry_violations = join([np.arange(span.start, span.stop) for _, span in spans])
        # Structures built on this model: those in `scaled_cache` depend on the units, and those in `bound_cache` on
        # the parameters' values as well.
        self.cache: dict[Any, Any] = {}
        self.scaled_cache: dict[Any, Any] = {}
        self.bound_cache: dict[Any, Any] = {}

    def _compile(self, index: dict[int, Indices]) -> None:
        leaves, fixed = self.leaves, self.leaves.theta.size
        self.by_value = set(leaves.built_in)
        lifting = Lifting(self.marking, self.constraints, self.by_value)
        if not lifting.problem.is_dpp():
            self.by_value = set(leaves.theta.spans)
            lifting = Lifting(self.marking, self.constraints, self.by_value)
        self._derived = Tape([expr for _, expr in lifting.derived], index, fixed, 0)

        spans = dict(leaves.x.spans)
        for site, begin, end in zip(self.sites, self.site_starts, self.site_starts[1:]):
            spans[site.placeholder.id] = slice(self.n + begin, self.n + end)
        columns = {lifting.plain[id_].id: span for id_, span in spans.items() if id_ in lifting.plain}
        sources = {lifting.plain[id_].id: span for id_, span in leaves.theta.spans.items() if id_ in lifting.plain}
        for (parameter, _), begin, end in zip(lifting.derived, self._derived.starts, self._derived.starts[1:]):
            sources[parameter.id] = slice(fixed + begin, fixed + end)
        self.form = ConicForm(lifting.problem, columns, self.n + self.ny, sources, fixed + self._derived.size)
        self.derived = [expr for _, expr in lifting.derived]
        self.first_rows = [self.form.rows[constraint.id].start for constraint in lifting.constraints]
        self.domain_rows, self.constraint_rows = (
            join([np.arange(rows.start, rows.stop) for rows in (self.form.rows[constraint.id] for constraint in group)])
            for group in (lifting.domain, lifting.constraints + lifting.domain)
        )
        self.matrices = [(self.form.rows[constraint.id].start, expr) for constraint, expr in lifting.matrices]

    def _single_variable_entries(self) -> Indices:
        """Return the entries of A that stand alone in an inequality and belong to a user's variable."""
        A = self.form.A
        inequality = np.zeros(A.shape[0], bool)
        for cone, span in self.form.cones.spans()[:2]:
            inequality[span] = cone.kind == conic.NONNEG
        alone = np.bincount(A.rows, minlength=A.shape[0]) == 1
        return np.flatnonzero((alone & inequality)[A.rows] & (A.cols < self.n))

    def rescale(self, units: Units | None) -> None:
        """Go over to these units, or back to the user's. The parameters must then be bound again."""
        self.scaled_cache, self.bound_cache = {}, {}
        if units is None:
            self.units = Units(np.ones(self.form.width), np.ones(self.form.cones.rows))
            self.marks.rescale()
            self.measure.rescale()
            self.form.rescale()
            return
        self.units = units
        inputs = units.columns[: self.n + self.ny]
        of_values = np.full(self.measure.tape.size, units.objective)
        for k, first in enumerate(self.first_rows):
            of_values[self.measure.members[k]] = units.rows[
                first + _rows_of(self.constraints[k].kind, self.measure.members[k])
            ]
        self.marks.rescale(inputs[: self.n], inputs[self.n :])
        self.measure.rescale(inputs, of_values)
        self.form.rescale(units.maps(self.form.P, self.form.A))

    @property
    def dual_units(self) -> Array:
        """What takes the multipliers of the user's constraints to the user's units."""
        return self.units.objective / self.units.rows

    @property
    def variable_units(self) -> Array:
        return self.units.columns[: self.n]

    @property
    def mark_units(self) -> Array:
        return self.units.columns[self.n : self.n + self.ny]

    def forget(self) -> None:
        self.cache, self.scaled_cache, self.bound_cache = {}, {}, {}

    def forget_patterns(self) -> None:
        """Start again from the sparsity that the external functions now have."""
        self.marks.forget_patterns()
        self.forget()

    def entries(self, site: Site) -> Indices:
        """Return a site's positions in y."""
        k = self._site_numbers[id(site)]
        return np.arange(self.site_starts[k], self.site_starts[k + 1])

    def mask(self, sites: Sequence[Site]) -> Array:
        mask = np.zeros(self.ny, bool)
        mask[join([self.entries(site) for site in sites])] = True
        return mask

    def stated_numbers(self, theta: Array) -> Numbers:
        """Return the compiled form's values in the user's units."""
        derived = self._derived.values(self._derived.run(theta, _NOTHING))
        return self.form.numbers(np.concatenate([theta, derived]), as_stated=True)

    def bind(self, theta: Array) -> cp.Expression | None:
        """Set the parameters. Return a function of them that is not finite, if there is one."""
        self.theta = inputs = theta
        self.bound_cache = {}
        if self._derived.size:
            derived = self._derived.values(self._derived.run(theta, _NOTHING))
            if not np.isfinite(derived).all():
                return self.derived[np.searchsorted(self._derived.starts, np.argmin(np.isfinite(derived)), "right") - 1]
            inputs = np.concatenate([theta, derived])
        self.numbers = self.form.numbers(inputs)
        return None

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds that the constraints put on single variables."""
        if "bounds" not in self.bound_cache:
            self.bound_cache["bounds"] = self.bounds_in(self.numbers)
        return self.bound_cache["bounds"]

    def bounds_in(self, numbers: Numbers) -> tuple[Array, Array]:
        cols, factor = self.bound_columns, numbers.A[self._bound_entries]
        limit = numbers.b[self.bound_rows] / factor
        lower, upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)
        np.maximum.at(lower, cols, np.where(factor < 0, limit + 0.0, -np.inf))
        np.minimum.at(upper, cols, np.where(factor > 0, limit, np.inf))
        return lower, upper

    def margins(self, point: Point) -> Array:
        """Return, for each row, the distance up to one that the point keeps inside the convex matrix inequalities."""
        margins = np.zeros(self.form.cones.rows)
        if not self.needs_margins:
            return margins
        for k, stated in enumerate(self.constraints):
            if stated.is_matrix and k not in self.elastic_owners:
                direction, first = stated.cone().interior(), self.first_rows[k]
                margins[first : first + len(direction)] = direction * np.clip(
                    -point.excess[self.measure.spans[k]], 0, 1
                )
        return margins

    def clip(self, x: Array) -> Array:
        lower, upper = self.bounds()
        return np.minimum(np.maximum(x, lower), upper)

    def point(self, x: Array) -> Point:
        began = time.perf_counter()
        work = y = _NOTHING
        if self.ny:
            work = self.marks.run(self.theta, x)
            y = self.marks.values(work)
        measure = self.measure
        values = measure.tape.values(measure.tape.run(self.theta, np.concatenate([x, y]) if self.ny else x))
        excess = measure.excess(values)
        point = Point(x, y, float(values[0]), excess, float(np.maximum.reduce(excess, initial=0.0)), work)
        if self.ny and not np.isfinite(y).all():
            point.violation = np.inf
        elif measure.units is not None:
            point.stated_violation = float(np.maximum.reduce(measure.as_stated(values, excess), initial=0.0))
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
        began = time.perf_counter()
        gradient = self.marks.adjoint(point.work, multipliers) if self.ny else np.zeros(self.n)
        self.seconds["derivatives"] += time.perf_counter() - began
        return gradient

    def subgradient(self, point: Point) -> Array:
        """Return one of the user's objective."""
        tape = self.measure.tape
        gradient = tape.adjoint(tape.run(self.theta, np.append(point.x, point.y)), np.arange(tape.size) == 0)
        return gradient[: self.n] + self.adjoint(point, gradient[self.n :])

    def usable(self, point: Point) -> bool:
        """Whether a convex model can be built at the point."""
        return point.finite and bool(np.isfinite(self.jacobian(point)).all())

    def predict(self, point: Point, x: Array) -> Array:
        """Return the first-order model of the marks around the point, evaluated at x."""
        if x is point.x:
            return point.y
        return point.y + self.marks.jacobian_pattern.times(self.jacobian(point), x - point.x)

    def magnitudes(self, point: Point) -> Array:
        """Return, for each violation, the size of the terms that cancel in it."""
        tape = self.measure.tape
        return self.measure.per_entry(tape.magnitudes(tape.run(self.theta, np.concatenate([point.x, point.y]))))

    def holds(self, point: Point, tol: float) -> bool:
        """Whether the point is feasible, apart from rounding in large terms."""
        if point.violation <= tol:
            return True
        return point.violation < 1e6 * tol and bool((point.excess <= tol + _ROUNDING * self.magnitudes(point)).all())

    def bought(self, point: Point, z: Array) -> float:
        """Return what the objective gains by the violations of the elementwise constraints, at these multipliers."""
        return float(np.abs(z[self.entry_rows]) @ np.maximum(point.excess[self.entry_violations], 0))

    def mark_multipliers(self, z: Array, cost: float = 1.0) -> Array:
        """Return the derivative of the Lagrangian with respect to y."""
        A, span = self.form.A, slice(self.n, self.n + self.ny)
        return cost * self.numbers.q[span] + scatter(A.cols, self.numbers.A * z[A.rows], A.shape[1])[span]


def _rows_of(kind: str, members: Indices) -> Indices:
    """Return, for each of a constraint's values, the row of the compiled form that holds it, counted from its first."""
    if kind != conic.PSD:
        return np.arange(members.size).reshape(members.shape)
    i, j, _ = conic.triangle(members.shape[1])
    rows = np.empty(members.shape, np.intp)
    rows[:, i, j] = rows[:, j, i] = np.arange(len(members) * len(i)).reshape(len(members), -1)
    return rows


def calls_outside(site: Site) -> bool:
    return any(isinstance(node, Outside) for node in walk([site.expr]))
