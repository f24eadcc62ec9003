"""The units of a compiled form that follow from those of the user's variables and of the objective.

CVXPY's auxiliary variables are as large as the rows that define them. A row's unit is that of its largest term.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.runtime.records import stored
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones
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

# The weight of the variables' units, which are settled and which no other vote may move.
_SETTLED = 100 * LAW
# How much it says of an auxiliary variable how the user's constraints and objective use it, beside how it is defined.
_USE = 0.1
# The weight against such a variable being a small part of the objective, which is common.
_SMALL_IN_OBJECTIVE = _USE / 2
# The weight of an exponential's value at a point that is not trusted.
_EXPONENTIAL_AT_POINT = _USE / 5
# The weight of an exponential being about one, for want of anything better.
_EXPONENTIAL_NEAR_ONE = _USE / 10
# A constant may be this many bits above its row's unit. At twice as many, the row is in the constant's unit,
# since a solver's equilibration would blow it up again from anywhere between.
_LOOSE = 10.0
# Units stay within this many bits of one, so that their squares and products are finite.
MOST_BITS = 330.0

_SCALAR_KINDS = (conic.ZERO, conic.NONNEG)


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
    """Return the power of two nearest to each size in bits, or one where there is no size.

    Such units change no digit of the data.
    """
    finite = np.nan_to_num(sizes, posinf=0.0, neginf=0.0)
    return 2.0 ** np.round(np.clip(finite, -MOST_BITS, MOST_BITS))


def units_for(model: Model, scaling: ModelScaling, theta: Array) -> Units:
    """Return the units of a model's compiled form, and tell its kernels how large their inputs are."""
    network = Network(model, theta, scaling.point)
    variable_bits = bits(scaling.variables)
    estimated = np.zeros(network.count)
    if network.has_free_sizes:
        settled = size_is(np.arange(model.n), variable_bits, _SETTLED, _SETTLED)
        estimated = estimate(merged([network.votes(scaling.trust), settled]), network.count)
    estimated[: model.n] = variable_bits
    sizes = network.propagated(estimated, scaling.trust)

    for stage, inputs in network.arguments():
        stage.kernel.sizes = power_of_two(sizes[inputs])
    known_units = np.append(scaling.variables, power_of_two(sizes[network.marks]))
    return _FormSizes(model, scaling, theta, known_units).units()


class _ConeGroup(NamedTuple):
    """Cones of one kind and size. Each has a row in `rows`, which lists its rows of the form."""

    kind: str
    size: int
    cones: list[Cone]
    rows: Indices


def _cone_groups(cones: Cones) -> list[_ConeGroup]:
    """Return the cones that are not scalar, in groups."""
    numbers_by_shape: dict[tuple[str, int], list[int]] = {}
    for number, cone in enumerate(cones.cones):
        if cone.kind not in _SCALAR_KINDS:
            numbers_by_shape.setdefault((cone.kind, cone.size), []).append(number)
    groups = []
    for (kind, size), numbers in numbers_by_shape.items():
        members = [cones.cones[number] for number in numbers]
        rows = np.add.outer(cones.starts[numbers], np.arange(members[0].rows))
        groups.append(_ConeGroup(kind, size, members, rows))
    return groups


class _FormSizes:
    """Finds the units of a form's rows and auxiliary variables, from the `known_units` of the variables and marks.

    The unknowns of its votes are the sizes of the rows, followed by those of the auxiliary variables.
    A *rotated* cone states ``u v >= |w|^2``, and its first two rows are here replaced by u and v.
    """

    def __init__(self, model: Model, scaling: ModelScaling, theta: Array, known_units: Array) -> None:
        form = model.form
        self._model = model
        self._scaling = scaling
        self._theta = theta
        self._known_units = known_units
        self._first_auxiliary = len(known_units)
        self._height = form.cones.rows
        self._is_users_row = np.zeros(self._height, bool)
        self._is_users_row[model.constraint_rows] = True
        self._groups = _cone_groups(form.cones)
        self._rotated_heads = self._find_rotated_heads()
        self._exponential_heads = self._auxiliary_heads(conic.EXP)

        numbers = model.stated_numbers(theta)
        rotation = sum_and_difference(self._rotated_heads, self._rotated_heads + 1, self._height, 0.5)
        self._q = numbers.q
        self._A = (rotation @ form.A.matrix(numbers.A)).tocoo()
        self._A.eliminate_zeros()
        self._b = rotation @ numbers.b
        self._is_auxiliary_entry = self._A.col >= self._first_auxiliary

    def units(self) -> Units:
        columns = np.append(self._known_units, self._auxiliary_units())
        rows = self._row_units(self._row_sizes(columns))
        objective = self._scaling.objective
        return Units(columns, rows, objective, self._rotated_heads, self._exponential_heads, is_scaled=True)

    def _auxiliary_heads(self, kind: str) -> Indices:
        """Return the first rows of the cones of a kind that CVXPY has added, apart from those of two rows."""
        heads = join([group.rows[:, 0] for group in self._groups if group.kind == kind and group.size > 2])
        return heads[~self._is_users_row[heads]]

    def _find_rotated_heads(self) -> Indices:
        """Return the first rows of the rotated cones.

        Their first two rows have the same variables. In a norm's cone those have none in common.
        """
        A = self._model.form.A
        heads = self._auxiliary_heads(conic.SOC)
        in_second_row, entry_above = entries_of_next_rows(A, heads)
        counts = np.bincount(A.rows, minlength=self._height)
        common = np.bincount(A.rows[in_second_row[entry_above >= 0]], minlength=self._height)[heads + 1]
        return heads[(common > 0) & (common == counts[heads]) & (common == counts[heads + 1])]

    # The auxiliary variables.

    def _auxiliary_units(self) -> Array:
        count = self._A.shape[1] - self._first_auxiliary
        if not count:
            return np.zeros(0)
        known_bits = self._largest_known_terms()
        auxiliary_counts = np.bincount(self._A.row[self._is_auxiliary_entry], minlength=self._height)
        is_zero_row = ~np.isfinite(known_bits) & (auxiliary_counts == 0)

        all_votes = self._row_votes(known_bits, auxiliary_counts)
        all_votes.append(self._objective_votes())
        for group in self._groups:
            all_votes += [cast.only(~cast.involve(is_zero_row)) for cast in self._cone_votes(group)]
        estimated = estimate(merged(all_votes), self._height + count)
        return power_of_two(estimated[self._height :])

    def _largest_known_terms(self) -> Array:
        """Return, for each row, the bits of the largest among its constant and its terms of known size."""
        A = self._A
        is_known = ~self._is_auxiliary_entry
        terms = bits(A.data[is_known] * self._known_units[A.col[is_known]])
        return np.fmax(largest_of(A.row[is_known], terms, self._height), bits(self._b))

    def _row_votes(self, known_bits: Array, auxiliary_counts: Indices) -> list[Votes]:
        """Vote that each row is as large as its largest known term, and as each of its auxiliary terms."""
        weights = np.where(self._is_users_row, _USE, 1.0)
        # Where the row has no auxiliary variable, its size is known.
        on_known_terms = size_is(
            np.arange(self._height),
            known_bits,
            at_most=np.where(auxiliary_counts == 0, LAW, HINT * weights),
            at_least=np.where(auxiliary_counts == 0, LAW, ABOVE * weights),
        )
        rows = self._A.row[self._is_auxiliary_entry]
        variables = self._height + self._A.col[self._is_auxiliary_entry] - self._first_auxiliary
        on_auxiliary_terms = votes(
            [(variables, 1.0), (rows, -1.0)],
            offset=bits(self._A.data[self._is_auxiliary_entry]),
            above=ABOVE * weights[rows],
            below=(weight_below(auxiliary_counts + 1) * weights)[rows],
        )
        return [on_known_terms, on_auxiliary_terms]

    def _objective_votes(self) -> Votes:
        """Vote that each auxiliary term of the objective is as large as the objective."""
        q = self._q[self._first_auxiliary :]
        used = np.flatnonzero(q)
        sizes = bits(self._scaling.objective / q[used])
        return size_is(self._height + used, sizes, at_most=_USE, at_least=_SMALL_IN_OBJECTIVE)

    def _cone_votes(self, group: _ConeGroup) -> list[Votes]:
        """Return what a group of cones says of the sizes of its rows."""
        if group.kind == conic.PSD:
            return [laws.matrix_law(_as_symmetric_matrices(group))]
        if group.kind == conic.SOC:
            return self._second_order_votes(group.rows)
        if group.kind == conic.EXP:
            return [*self._exponential_votes(group.rows), laws.cone_law(conic.EXP, group.rows)]
        return [laws.cone_law(group.kind, group.rows, laws.exponents_of(group.cones))]

    def _second_order_votes(self, rows: Indices) -> list[Votes]:
        is_rotated = np.isin(rows[:, 0], self._rotated_heads)
        cast = []
        if is_rotated.any():
            u = rows[is_rotated, 0]
            v = rows[is_rotated, 1]
            cast.append(laws.bounded_by(rows[is_rotated, 2:], [(u, 0.5), (v, 0.5)]))
        cast.append(laws.cone_law(conic.SOC, rows[~is_rotated]))
        return cast

    def _exponential_votes(self, rows: Indices) -> list[Votes]:
        """Vote on c in the cones ``b exp(a / b) <= c``.

        It can have any size. Its value at the point tells, unless auxiliary variables enter a or b.
        """
        model = self._model
        scaling = self._scaling
        marks_work, _ = works_at(model, self._theta, scaling.point)
        point = np.full(self._A.shape[1], np.nan)
        point[: model.n] = scaling.point
        point[model.n : self._first_auxiliary] = model.marks.stated(marks_work)
        a, b, _ = (self._b - self._A @ point)[rows].T
        bits_at_point = bits(b) + a / b / np.log(2)

        _, b_rows, c_rows = rows.T
        near_one = votes([(c_rows, 1.0), (b_rows, -1.0)], above=_EXPONENTIAL_NEAR_ONE, below=_EXPONENTIAL_NEAR_ONE)
        at_least = scaling.trust if scaling.trust >= EVIDENCE else _EXPONENTIAL_AT_POINT
        return [near_one, size_is(c_rows, bits_at_point, at_most=_EXPONENTIAL_AT_POINT, at_least=at_least)]

    # The rows.

    def _row_sizes(self, columns: Array) -> Array:
        """Return the bits of each row, given the units of all columns."""
        A = self._A
        model = self._model
        kinds = np.repeat([cone.kind for cone in model.form.cones.cones], np.diff(model.form.cones.starts))
        is_scalar = np.isin(kinds, _SCALAR_KINDS)
        is_definition = (kinds == conic.ZERO) & ~self._is_users_row
        is_integer = np.pad(model.leaves.integer, (0, len(columns) - model.n))
        terms = bits(A.data * columns[A.col])

        def largest_among(entries: Array, otherwise: Array) -> Array:
            preferred = largest_of(A.row[entries], terms[entries], self._height)
            return np.where(np.isfinite(preferred), preferred, otherwise)

        sizes = largest_of(A.row, terms, self._height)
        # In the unit of a big M, a solver's tolerance would let the continuous variables through.
        sizes = largest_among(is_scalar[A.row] & ~is_integer[A.col], otherwise=sizes)
        # An auxiliary variable that an equality defines keeps its coefficient of one, by which it is recognised.
        sizes = largest_among(is_definition[A.row] & self._is_auxiliary_entry, otherwise=sizes)

        # A constant counts like any term, except in a row where it may be a limit that is never reached.
        constants = bits(self._b)
        may_be_loose = (is_scalar | (self._is_users_row & (kinds != conic.PSD))) & np.isfinite(sizes)
        raised = np.fmax(sizes, np.minimum(constants, 2 * (constants - _LOOSE) - sizes))
        if_loose = np.where(is_definition, sizes, raised)
        return np.where(may_be_loose, if_loose, np.fmax(sizes, constants))

    def _row_units(self, sizes: Array) -> Array:
        """Return units for rows of these sizes, chosen so that they leave each cone as it is."""
        units = power_of_two(sizes)
        for group in self._groups:
            units[group.rows] = self._cone_units(group, sizes[group.rows])
        return units

    def _cone_units(self, group: _ConeGroup, sizes: Array) -> Array:
        """Return the units of a group's rows. Like `sizes`, they have a row for each cone."""
        # One unit for all its rows suits any cone. Most kinds allow more.
        common = power_of_two(sizes.max(axis=1, keepdims=True))
        separate = power_of_two(sizes)
        heads = group.rows[:, :1]

        if group.kind == conic.PSD:
            # A congruence with a diagonal matrix.
            i, j, _ = conic.triangle(group.size)
            diagonal = sizes[:, i == j]
            roots = power_of_two(np.where(np.isfinite(diagonal), diagonal, bits(common)) / 2)
            return roots[:, i] * roots[:, j]
        if group.kind == conic.SOC:
            # In a rotated cone, u and v have any units, and w their geometric mean.
            separate[:, 2:] = np.sqrt(separate[:, :1] * separate[:, 1:2])
            return np.where(np.isin(heads, self._rotated_heads), separate, common)
        if group.kind == conic.EXP:
            # In ``b exp(a / b) <= c``, a has the unit of b. A shift of a lets c have another.
            return np.where(np.isin(heads, self._exponential_heads), separate[:, [1, 1, 2]], common)
        # In a power cone, the last row has the weighted geometric mean of the other rows' units.
        separate[:, -1] = np.prod(separate[:, :-1] ** laws.exponents_of(group.cones), axis=1)
        return separate


def _as_symmetric_matrices(group: _ConeGroup) -> Indices:
    """Return the rows of each PSD cone as a matrix, with the row of each entry in its place."""
    i, j, _ = conic.triangle(group.size)
    matrices = np.empty((len(group.rows), group.size, group.size), np.intp)
    matrices[:, i, j] = group.rows
    matrices[:, j, i] = group.rows
    return matrices
