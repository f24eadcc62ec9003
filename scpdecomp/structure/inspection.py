"""Measures a point on the user's own problem, and says whether it is feasible.

A violation must be at most `tol` times the terms of its own constraint, and at most `tol` in the user's units, apart
from rounding.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join, largest
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.derivatives.tape import Tape

# A violation this small beside the terms that cancel in it is rounding, however large they are.
ROUNDING = 1e-13
# Rounding adds up along a coupling row, which can have a term from each of very many blocks.
_ROUNDING_PER_TERM = 1e-17
# All terms of a constraint can vanish. They count as at least this share of its unit.
LEAST_TERMS = 1e-4
# The terms inside an outside function show in its change when the variables move by this share.
_NUDGE = 1e-4
# Each variable moves by a random part of that share, so that the changes do not cancel.
_NUDGE_RANGE = (0.5, 1.0)


def allowance(terms: Array, units: Array, tol: float) -> Array:
    """Return the largest scaled violation that counts as none.

    `terms` is the scaled size of each constraint's terms, and `units` takes its violation to the user's units.
    """
    return tol * np.minimum(np.maximum(terms, LEAST_TERMS), 1 / units) + ROUNDING * terms


class Slab:
    """Some copies of a node, evaluated at a scaled point of the tree. Each array has a row for each copy.

    `x` has the copies' variables, `y` the values of their marks, and `values` their objective and then the arguments
    of their constraints. `marks_work` and `work` are the work arrays of the tapes that computed `y` and `values`.
    """

    def __init__(self, node: Node, span: slice, x: Array) -> None:
        self.node = node
        self.thetas = node.thetas(span)
        self.count = len(self.thetas)
        self.weights = node.weights[span]
        self.columns = node.columns(node.local_copies[span])
        self.model = node.source.model_for(self.thetas[0])
        self.marks = self.repeated(self.model.marks)
        self.tape = self.repeated(self.model.measure.tape)

        self.x = x[self.columns]
        self.marks_work = self.marks.run(self.thetas.ravel(), self.x.ravel())
        self.y = self.marks.values(self.marks_work).reshape(self.count, -1)
        self.work = self.tape.run(self.thetas.ravel(), np.hstack([self.x, self.y]).ravel())
        self.values = self.tape.values(self.work).reshape(self.count, -1)

    def repeated(self, tape: Tape) -> Tape:
        """Return a tape that runs one of the model's tapes for all copies at once."""
        cache = self.model.scaled_cache
        key = (id(tape), self.count)
        if key not in cache:
            cache[key] = tape.repeated(self.count)
        return cache[key]

    @property
    def objective(self) -> float:
        """The weighted sum of the copies' objectives. A copy of no weight adds nothing, even if its value is NaN."""
        return float(self.weights @ np.where(self.weights == 0, 0.0, self.values[:, 0]))

    @cached_property
    def is_constraint(self) -> Array:
        """Which entries of `excess` belong to real constraints, and not to the coupling's terms among them."""
        owner = self.model.measure.owner
        return (owner < self.node.sums.start) | (owner >= self.node.sums.stop)

    @cached_property
    def excess(self) -> Array:
        """The scaled violation of each scalar constraint or cone, which is negative where it has room to spare."""
        return np.where(self.is_constraint, self.model.measure.excess(self.values), -np.inf)

    @cached_property
    def stated_excess(self) -> Array:
        """The excess in the user's units."""
        return np.where(self.is_constraint, self.model.measure.as_stated(self.values, self.excess), -np.inf)

    @cached_property
    def terms(self) -> Array:
        """For each value, the sum of the sizes of its terms, those inside marks included."""
        of_marks = self.marks.magnitudes(self.marks_work).reshape(self.count, -1)
        if self.model.is_opaque.any():
            of_marks = np.maximum(of_marks, self._terms_by_nudging() * self.model.is_opaque)
        inputs = np.hstack([np.abs(self.x), of_marks])
        return self.tape.magnitudes(self.work, inputs.ravel()).reshape(self.count, -1)

    def _terms_by_nudging(self) -> Array:
        """Estimate the size of the terms inside each mark from its change under a small relative move of x."""
        shares = np.random.default_rng(0).uniform(*_NUDGE_RANGE, self.x.shape[1])
        nudged_x = self.x * (1 - _NUDGE * shares)
        nudged_y = self.marks.values(self.marks.run(self.thetas.ravel(), nudged_x.ravel())).reshape(self.count, -1)
        return np.nan_to_num(np.abs(nudged_y - self.y) / _NUDGE, posinf=0.0)

    def allowed(self, tol: float) -> Array:
        """Return the largest `excess` that counts as no violation."""
        measure = self.model.measure
        units = np.ones(self.excess.shape)
        if measure.units is not None:
            # A matrix whose rows have different units is violated in a mix of them.
            violated = (self.excess > 0) & (self.stated_excess > 0)
            units = np.where(violated, self.stated_excess / self.excess, measure.per_entry(measure.units))
        return allowance(measure.per_entry(self.terms), units, tol)

    @cached_property
    def sums(self) -> tuple[Indices, Array]:
        """Where the coupling's terms stand among the values, and their units."""
        measure = self.model.measure
        entries = join([measure.members[k].ravel() for k in self.node.sums])
        units = np.ones(len(entries)) if measure.units is None else measure.units[entries]
        return entries, units


def slabs_at(tree: Tree, x: Array) -> Iterator[Slab]:
    """Evaluate all of this rank's copies at a scaled point, one slab at a time."""
    return (Slab(node, span, x) for node in tree.nodes for span in node.slabs())


class Inspection(NamedTuple):
    """The objective and the violations at a point of the tree. All is scaled, except for `stated_violation`."""

    x: Array
    value: float
    # The sum of the sizes of the objective's terms that vary.
    objective_terms: float
    # The largest violation, scaled and in the user's units.
    violation: float
    stated_violation: float
    # The sum of the violations.
    total_violation: float
    # The largest violation that exceeds its allowance, or zero.
    failing_violation: float
    # The value of each coupling row, and the allowance for it.
    coupling_residual: Array
    coupling_allowed: Array

    @property
    def is_finite(self) -> bool:
        """Whether the objective, the constraints and the marks all have finite values."""
        return bool(np.isfinite(self.value + self.total_violation))

    @property
    def is_feasible(self) -> bool:
        """Whether every violation is within its allowance."""
        return self.is_finite and self.failing_violation == 0


def inspect(tree: Tree, x: Array, tol: float) -> Inspection:
    """Measure a scaled point against the nodes' constraints, the coupling and integrality. It is collective."""
    point, node_sums, node_terms = _inspect_nodes(tree, x, tol)
    if tree.coupling is not None:
        point = _with_coupling(tree, point, node_sums, node_terms, tol)
    if any(node.source.leaves.integer.any() for node in tree.nodes):
        point = _with_integrality(tree, point, tol)
    return point


def _inspect_nodes(tree: Tree, x: Array, tol: float) -> tuple[Inspection, Array, Array]:
    """Measure the nodes alone. Also return what they add to each coupling row, and to the size of its terms."""
    rows = len(tree.coupling_units)
    # The objective, the size of its terms, and the total violation.
    totals = np.zeros(3)
    # The largest violation, the largest in the user's units, and the largest that fails.
    maxima = np.zeros(3)

    def measure_local_slabs() -> list[Array]:
        coupled = np.zeros((2, rows))
        for slab in slabs_at(tree, x):
            violations = np.maximum(slab.excess, 0)
            objective_constants = slab.tape.constants(slab.work)[:: slab.values.shape[1]]
            varying_terms = slab.terms[:, 0] - objective_constants
            # This is NaN if a mark has no finite value, and otherwise zero.
            undefined = 0 * slab.y.sum()
            totals[0] += slab.objective
            totals[1] += slab.weights @ np.nan_to_num(varying_terms)
            totals[2] += violations.sum() + undefined
            if violations.any():
                failing = violations[violations > slab.allowed(tol)]
                np.fmax(maxima, [violations.max(), slab.stated_excess.max(), largest(failing)], out=maxima)
            if slab.node.linking is not None:
                entries, units = slab.sums
                coupled[0] += slab.node.linking @ (slab.values[:, entries].sum(axis=0) * units)
                coupled[1] += abs(slab.node.linking) @ (slab.terms[:, entries].sum(axis=0) * units)
        return [totals, coupled]

    summed = tree.ranks.total(len(totals) + 2 * rows, measure_local_slabs)
    value, objective_terms, total_violation = summed[: len(totals)].tolist()
    node_sums, node_terms = summed[len(totals) :].reshape(2, rows)
    violation, stated, failing = tree.ranks.total(len(maxima), lambda: [maxima], largest=True).tolist()
    point = Inspection(
        x=x,
        value=value,
        objective_terms=objective_terms,
        violation=violation,
        stated_violation=stated,
        total_violation=total_violation,
        failing_violation=failing,
        coupling_residual=np.zeros(0),
        coupling_allowed=np.zeros(0),
    )
    return point, node_sums, node_terms


def _with_coupling(tree: Tree, point: Inspection, node_sums: Array, node_terms: Array, tol: float) -> Inspection:
    """Add the violations of the coupling's rows. The nodes' parts of those rows are in the user's units."""
    coupling = tree.coupling
    assert coupling is not None
    units = tree.coupling_units
    stated_x = point.x * tree.units()
    residual = (node_sums + coupling.matrix @ stated_x + coupling.constant) / units
    terms = (node_terms + abs(coupling.matrix) @ np.abs(stated_x) + np.abs(coupling.constant)) / units
    row_lengths = np.diff(coupling.matrix.indptr)
    allowed = allowance(terms, units, tol) + row_lengths * _ROUNDING_PER_TERM * terms
    violations = np.where(coupling.unequal, np.maximum(residual, 0), np.abs(residual))
    return point._replace(
        violation=max(point.violation, largest(violations)),
        stated_violation=max(point.stated_violation, largest(violations * units)),
        total_violation=point.total_violation + float(violations.sum()),
        failing_violation=max(point.failing_violation, largest(violations[violations > allowed])),
        coupling_residual=residual,
        coupling_allowed=allowed,
    )


def _with_integrality(tree: Tree, point: Inspection, tol: float) -> Inspection:
    """Count an integer variable's distance from the nearest integer as a violation."""
    integers = point.x[tree.integer()]
    fraction = largest(integers - np.round(integers))
    return point._replace(
        violation=max(point.violation, fraction),
        stated_violation=max(point.stated_violation, fraction),
        failing_violation=max(point.failing_violation, fraction if fraction > tol else 0.0),
    )
