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
_ROUNDING_PER_TERM = 1e-17
# All terms of a constraint can vanish. They count as at least this share of its unit.
LEAST_TERMS = 1e-4
# The terms inside an outside function show in its change when the variables move by this share.
_NUDGE = 1e-4


def allowance(terms: Array, units: Array, tol: float) -> Array:
    """Return the largest violation that counts as none. All is scaled, and one is `units` to the user."""
    return tol * np.minimum(np.maximum(terms, LEAST_TERMS), 1 / units) + ROUNDING * terms


class Slab:
    """Some copies of a node at a scaled point of the tree. Each array has a row for each copy."""

    def __init__(self, node: Node, span: slice, x: Array) -> None:
        self.thetas = thetas = node.thetas(span)
        self.node, self.count = node, len(thetas)
        self.weights = node.weights[span]
        self.columns = node.columns(node.own[span])
        self.model = model = node.source.model_for(thetas[0])
        self.marks = self.repeated(model.marks)
        self.tape = self.repeated(model.measure.tape)
        self.x = x[self.columns]
        self.marks_work = self.marks.run(thetas.ravel(), self.x.ravel())
        self.y = self.marks.values(self.marks_work).reshape(self.count, -1)
        self.work = self.tape.run(thetas.ravel(), np.hstack([self.x, self.y]).ravel())
        self.values = self.tape.values(self.work).reshape(self.count, -1)

    def repeated(self, tape: Tape) -> Tape:
        cache, key = self.model.scaled_cache, (id(tape), self.count)
        if key not in cache:
            cache[key] = tape.repeated(self.count)
        return cache[key]

    @property
    def objective(self) -> float:
        return float(self.weights @ np.where(self.weights == 0, 0.0, self.values[:, 0]))

    @cached_property
    def excess(self) -> Array:
        """The coupling's terms stand among the constraints, and are never violated."""
        return np.where(self.is_constraint, self.model.measure.excess(self.values), -np.inf)

    @cached_property
    def stated_excess(self) -> Array:
        return np.where(self.is_constraint, self.model.measure.as_stated(self.values, self.excess), -np.inf)

    @cached_property
    def is_constraint(self) -> Array:
        owner, sums = self.model.measure.owner, self.node.sums
        return (owner < sums.start) | (owner >= sums.stop)

    @cached_property
    def terms(self) -> Array:
        """For each value, the sum of the sizes of its terms, those inside marks included."""
        of_marks = self.marks.magnitudes(self.marks_work).reshape(self.count, -1)
        if self.model.is_opaque.any():
            nudged = self.x * (1 - _NUDGE * np.random.default_rng(0).uniform(0.5, 1.0, self.x.shape[1]))
            y = self.marks.values(self.marks.run(self.thetas.ravel(), nudged.ravel())).reshape(self.count, -1)
            inside = np.nan_to_num(np.abs(y - self.y) / _NUDGE, posinf=0.0)
            of_marks = np.maximum(of_marks, inside * self.model.is_opaque)
        inputs = np.hstack([np.abs(self.x), of_marks])
        return self.tape.magnitudes(self.work, inputs.ravel()).reshape(self.count, -1)

    @cached_property
    def allowed(self) -> tuple[Array, Array]:
        """The arguments of `allowance` for each violation."""
        measure = self.model.measure
        units = np.ones(self.excess.shape)
        if measure.units is not None:
            # A matrix whose rows have different units is violated in a mix of them.
            violated = (self.excess > 0) & (self.stated_excess > 0)
            units = np.where(violated, self.stated_excess / self.excess, measure.per_entry(measure.units))
        return measure.per_entry(self.terms), units

    @cached_property
    def sums(self) -> tuple[Indices, Array]:
        """Where the coupling's terms stand among the values, and their units."""
        measure = self.model.measure
        entries = join([measure.members[k].ravel() for k in self.node.sums])
        return entries, np.ones(len(entries)) if measure.units is None else measure.units[entries]


def slabs_at(tree: Tree, x: Array) -> Iterator[Slab]:
    return (Slab(node, span, x) for node in tree.nodes for span in node.slabs())


class Inspection(NamedTuple):
    """A scaled point of the tree. Only `stated_violation` is in the user's units.

    `objective_terms` adds up the sizes of the objective's terms that vary, and `total` the violations. `worst` is the
    largest violation that is not allowed. The coupling's rows have their `residual`, and what is `allowed` of it.
    """

    x: Array
    value: float
    objective_terms: float
    violation: float
    stated_violation: float
    total: float
    worst: float
    residual: Array
    allowed: Array

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.total))

    @property
    def is_feasible(self) -> bool:
        return self.is_finite and self.worst == 0


def inspect(tree: Tree, x: Array, tol: float) -> Inspection:
    """It is collective."""
    rows = len(tree.coupling_units)
    maxima = np.zeros(3)

    def own() -> list[Array]:
        sums, coupled = np.zeros(3), np.zeros((2, rows))
        for slab in slabs_at(tree, x):
            missed = np.maximum(slab.excess, 0)
            varying = slab.terms[:, 0] - slab.tape.constants(slab.work)[:: slab.values.shape[1]]
            sums += slab.objective, slab.weights @ np.nan_to_num(varying), missed.sum() + 0 * slab.y.sum()
            if missed.any():
                failing = missed[missed > allowance(*slab.allowed, tol)]
                np.fmax(maxima, [missed.max(), slab.stated_excess.max(), largest(failing)], out=maxima)
            if slab.node.linking is not None:
                entries, units = slab.sums
                coupled[0] += slab.node.linking @ (slab.values[:, entries].sum(axis=0) * units)
                coupled[1] += abs(slab.node.linking) @ (slab.terms[:, entries].sum(axis=0) * units)
        return [sums, coupled]

    summed = tree.ranks.total(3 + 2 * rows, own)
    value, objective_terms, total = summed[:3].tolist()
    violation, stated, worst = tree.ranks.total(3, lambda: [maxima], largest=True).tolist()
    residual = allowed = np.zeros(0)
    if tree.coupling is not None:
        matrix, constant, unequal, _ = tree.coupling
        units, unscaled = tree.coupling_units, x * tree.units()
        residual = (summed[3 : 3 + rows] + matrix @ unscaled + constant) / units
        terms = (summed[3 + rows :] + abs(matrix) @ np.abs(unscaled) + np.abs(constant)) / units
        # Rounding adds up along a row, which can have a term from each of very many blocks.
        allowed = allowance(terms, units, tol) + np.diff(matrix.indptr) * _ROUNDING_PER_TERM * terms
        missed = np.where(unequal, np.maximum(residual, 0), np.abs(residual))
        violation = max(violation, largest(missed))
        stated = max(stated, largest(missed * units))
        worst = max(worst, largest(missed[missed > allowed]))
        total += float(missed.sum())
    if any(node.source.leaves.integer.any() for node in tree.nodes):
        integers = x[tree.integer()]
        fraction = largest(integers - np.round(integers))
        violation, stated = max(violation, fraction), max(stated, fraction)
        worst = max(worst, fraction if fraction > tol else 0.0)
    return Inspection(x, value, objective_terms, violation, stated, total, worst, residual, allowed)
