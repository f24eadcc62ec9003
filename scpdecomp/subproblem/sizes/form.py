"""The units of a compiled form that follow from those of the user's variables and of the objective.

CVXPY's own variables are as large as the rows that define them. A row's unit is that of its largest term.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.runtime.records import stored
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.conic_form import Numbers
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes import laws
from scpdecomp.subproblem.sizes.network import Network, works_at
from scpdecomp.subproblem.sizes.votes import (
    ABOVE,
    EVIDENCE,
    HINT,
    LAW,
    Votes,
    bits,
    estimate,
    largest_of,
    merged,
    size_is,
    votes,
    weight_below,
)
from scpdecomp.subproblem.units import Units, entries_of_next_rows, sum_and_difference

# How much it says of CVXPY's own variable how the user's constraints and objective use it, beside how it is defined.
_USE = 0.1
# A constant may be this many bits above its row's unit. At twice as many, the row is in the constant's own unit,
# since a solver's equilibration would blow it up again from anywhere between.
_LOOSE = 10.0
# Units stay within this many bits of one, so that their squares and products are finite.
MOST_BITS = 330.0


@stored("model scaling")
class ModelScaling(NamedTuple):
    """What the units of a model are made from: those of its `variables` and its `objective`, and a typical case.

    That case has the parameters `theta`, or with None the first to be bound. `point` is in the user's units, with NaN
    where nothing is known, and `trust` is the weight of its votes.
    """

    variables: Array
    objective: float
    theta: Array | None
    point: Array
    trust: float


def power_of_two(sizes: Array) -> Array:
    """Such units change no digit of the data. What has no size gets one."""
    return 2.0 ** np.round(np.clip(np.nan_to_num(sizes, posinf=0.0, neginf=0.0), -MOST_BITS, MOST_BITS))


def units_for(model: Model, scaling: ModelScaling, theta: Array) -> Units:
    """Also tell the kernels how large their inputs are."""
    network = Network(model, theta, scaling.point)
    estimated = np.zeros(network.count)
    if network.has_free_sizes:
        known = size_is(np.arange(model.n), bits(scaling.variables), 100 * LAW, 100 * LAW)
        estimated = estimate(merged([network.votes(scaling.trust), known]), network.count)
    estimated[: model.n] = bits(scaling.variables)
    sizes = network.propagated(estimated, scaling.trust)
    for stage, inputs in network.arguments():
        stage.kernel.sizes = power_of_two(sizes[inputs])
    known_columns = np.append(scaling.variables, power_of_two(sizes[network.marks]))
    return _FormSizes(model, scaling, theta, known_columns).units()


class _FormSizes:
    """The unknowns are the sizes of the rows, followed by those of CVXPY's own variables.

    The first two rows of a cone that states ``u v >= |w|^2`` are replaced by u and v.
    """

    def __init__(self, model: Model, scaling: ModelScaling, theta: Array, known_columns: Array) -> None:
        self._model, self._scaling, self._theta, self._known = model, scaling, theta, known_columns
        self._numbers: Numbers = model.stated_numbers(theta)
        form = model.form
        self._height = form.cones.rows
        self._is_users = np.zeros(self._height, bool)
        self._is_users[model.constraint_rows] = True
        self._groups = self._cones_by_shape()
        self._rotated = self._rotated_cones()
        rotation = sum_and_difference(self._rotated, self._rotated + 1, self._height, 0.5)
        self._A = (rotation @ form.A.matrix(self._numbers.A)).tocoo()
        self._A.eliminate_zeros()
        self._b = rotation @ self._numbers.b

    def _cones_by_shape(self) -> list[tuple[list[Cone], Indices]]:
        """Return the cones that are not scalar, in groups of one kind and size, with a row of rows for each."""
        groups: dict[tuple[str, int], list[tuple[Cone, int]]] = {}
        for cone, first in zip(self._model.form.cones.cones, self._model.form.cones.starts.tolist()):
            if cone.kind not in (conic.ZERO, conic.NONNEG):
                groups.setdefault((cone.kind, cone.size), []).append((cone, first))
        listed = (zip(*group) for group in groups.values())
        return [(list(cones), np.add.outer(firsts, np.arange(cones[0].rows))) for cones, firsts in listed]

    def _own_cones(self, kind: str) -> Indices:
        """Return the first rows of the cones of a kind that CVXPY has added, apart from those of two rows."""
        heads = join([rows[:, 0] for cones, rows in self._groups if cones[0].kind == kind and cones[0].size > 2])
        return heads[~self._is_users[heads]]

    def _rotated_cones(self) -> Indices:
        """In these, the first two rows have the same variables. In a norm's cone they have none in common."""
        A, heads = self._model.form.A, self._own_cones(conic.SOC)
        lower, upper = entries_of_next_rows(A, heads)
        counts = np.bincount(A.rows, minlength=self._height)
        common = np.bincount(A.rows[lower[upper >= 0]], minlength=self._height)[heads + 1]
        return heads[(common > 0) & (common == counts[heads]) & (common == counts[heads + 1])]

    def _own(self, columns: Indices) -> Indices:
        return self._height + columns - len(self._known)

    def _row_votes(self) -> list[Votes]:
        A, height = self._A, self._height
        is_own = A.col >= len(self._known)
        known = largest_of(A.row[~is_own], bits(A.data[~is_own] * self._known[A.col[~is_own]]), height)
        known = np.fmax(known, bits(self._b))
        rows = A.row[is_own]
        counts = np.bincount(rows, minlength=height)
        weights = np.where(self._is_users, _USE, 1.0)
        # Where the row has no variable of CVXPY's, its size is known.
        at_most = np.where(counts == 0, LAW, HINT * weights)
        at_least = np.where(counts == 0, LAW, ABOVE * weights)
        parts = [(self._own(A.col[is_own]), 1.0), (rows, -1.0)]
        own = votes(parts, bits(A.data[is_own]), ABOVE * weights[rows], (weight_below(counts + 1) * weights)[rows])
        self._has_terms = np.isfinite(known) | (counts > 0)
        return [size_is(np.arange(height), known, at_most, at_least), own]

    def _objective_votes(self) -> Votes:
        q = self._numbers.q[len(self._known) :]
        (used,) = np.nonzero(q)
        return size_is(self._height + used, bits(self._scaling.objective / q[used]), _USE, _USE / 2)

    def _cone_votes(self) -> list[Votes]:
        cast = []
        for cones, rows in self._groups:
            kind = cones[0].kind
            if kind == conic.PSD:
                i, j, _ = conic.triangle(cones[0].size)
                entries = np.empty((len(rows), cones[0].size, cones[0].size), np.intp)
                entries[:, i, j] = entries[:, j, i] = rows
                rows = entries
            elif kind == conic.SOC:
                is_rotated = np.isin(rows[:, 0], self._rotated)
                products, rows = rows[is_rotated], rows[~is_rotated]
                if len(products):
                    cast.append(laws.bounded_by(products[:, 2:], [(products[:, 0], 0.5), (products[:, 1], 0.5)]))
            elif kind == conic.EXP:
                cast += self._exponential_votes(rows)
            cast.append(laws.cone_law(kind, rows, laws.exponents_of(cones)))
        return [own.only(np.bincount(own.rows, ~self._has_terms[own.cols], len(own.offset)) == 0) for own in cast]

    def _exponential_votes(self, rows: Indices) -> list[Votes]:
        """An exponential can have any size. Its value at the point tells, unless CVXPY's own variables enter it."""
        model, scaling = self._model, self._scaling
        at = np.full(self._A.shape[1], np.nan)
        at[: model.n] = scaling.point
        at[model.n : len(self._known)] = model.marks.stated(works_at(model, self._theta, scaling.point)[0])
        a, b, _ = (self._b - self._A @ at)[rows].T
        seen = bits(b) + a / b / np.log(2)
        is_trusted = scaling.trust >= EVIDENCE
        alike = votes([(rows[:, 2], 1.0), (rows[:, 1], -1.0)], 0.0, _USE / 10, _USE / 10)
        return [alike, size_is(rows[:, 2], seen, _USE / 5, scaling.trust if is_trusted else _USE / 5)]

    def units(self) -> Units:
        columns = self._known
        own_count = self._A.shape[1] - len(columns)
        if own_count:
            cast = merged([*self._row_votes(), self._objective_votes(), *self._cone_votes()])
            columns = np.append(columns, power_of_two(estimate(cast, self._height + own_count)[self._height :]))
        exponential = self._own_cones(conic.EXP)
        rows = self._alike_within_cones(self._row_sizes(columns), exponential)
        return Units(columns, rows, self._scaling.objective, self._rotated, exponential, is_scaled=True)

    def _row_sizes(self, columns: Array) -> Array:
        A, model = self._A, self._model
        terms = bits(A.data * columns[A.col])
        sizes = largest_of(A.row, terms, self._height)

        def prefer(entries: Array) -> None:
            preferred = largest_of(A.row[entries], terms[entries], self._height)
            np.copyto(sizes, preferred, where=np.isfinite(preferred))

        kinds = np.repeat([cone.kind for cone in model.form.cones.cones], np.diff(model.form.cones.starts))
        is_scalar = np.isin(kinds, (conic.ZERO, conic.NONNEG))
        # In the unit of a big M, a solver's tolerance would let the continuous variables through.
        prefer(is_scalar[A.row] & ~np.pad(model.leaves.integer, (0, len(columns) - model.n))[A.col])
        # A variable of CVXPY's that an equality defines keeps its coefficient of one, by which it is recognised.
        defines = (kinds == conic.ZERO) & ~self._is_users
        prefer(defines[A.row] & (A.col >= len(self._known)))
        constants = bits(self._b)
        may_be_loose = (is_scalar | (self._is_users & (kinds != conic.PSD))) & np.isfinite(sizes)
        raised = np.fmax(sizes, np.minimum(constants, 2 * (constants - _LOOSE) - sizes))
        return np.where(may_be_loose, np.where(defines, sizes, raised), np.fmax(sizes, constants))

    def _alike_within_cones(self, sizes: Array, exponential: Indices) -> Array:
        """Return the rows' units, made to leave each cone as it is."""
        units = power_of_two(sizes)
        for cones, rows in self._groups:
            kind = cones[0].kind
            own = units[rows]
            units[rows] = power_of_two(sizes[rows].max(axis=1, keepdims=True))
            if kind == conic.PSD:
                i, j, _ = conic.triangle(cones[0].size)
                diagonal = sizes[rows[:, i == j]]
                roots = power_of_two(np.where(np.isfinite(diagonal), diagonal, bits(units[rows[:, :1]])) / 2)
                units[rows] = roots[:, i] * roots[:, j]
            elif kind == conic.SOC:
                rotated = np.isin(rows[:, 0], self._rotated)
                own[:, 2:] = np.sqrt(own[:, :1] * own[:, 1:2])
                units[rows[rotated]] = own[rotated]
            elif kind == conic.EXP:
                shifted = np.isin(rows[:, 0], exponential)
                units[rows[shifted]] = own[shifted][:, [1, 1, 2]]
            else:
                own[:, -1] = np.prod(own[:, :-1] ** laws.exponents_of(cones), axis=1)
                units[rows] = own
        return units
