"""A block, compiled once, and the arrays of its copies on this rank."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, distinct, join, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import Pieces
from scpdecomp.solvers.conic import Cone, Cones
from scpdecomp.subproblem.blocks.splitting import Group, split
from scpdecomp.subproblem.blocks.stacking import Forms, Structure
from scpdecomp.subproblem.convex_model import Subproblem
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.parts import Slacks, SlackSetting
from scpdecomp.subproblem.patterns import Pattern

# Sets the parameters of a template's model to those of one copy.
Bind = Callable[[Array], object]


class _RowSubset(NamedTuple):
    """Some `rows` of the matrix A, its `entries` in them, and their `pattern` with the rows numbered from zero."""

    rows: Indices
    entries: Indices
    pattern: Pattern


def _row_subset(A: Pattern, rows: Indices) -> _RowSubset:
    place = np.full(A.shape[0], -1, np.intp)
    place[rows] = np.arange(len(rows))
    entries = np.flatnonzero(place[A.rows] >= 0)
    pattern = Pattern(place[A.rows[entries]], A.cols[entries], (len(rows), A.shape[1]))
    return _RowSubset(rows, entries, pattern)


class _Bounds(NamedTuple):
    """The `entries` of A that stand alone in an inequality and belong to a user's variable, with their places."""

    entries: Indices
    rows: Indices
    cols: Indices


class Template:
    """The convex model of a block, which all its copies share.

    Its `width` columns are the user's variables, CVXPY's auxiliary ones, and a penalised slack on each nonconvex
    constraint. The constraints listed in `sums` read ``expr == 0`` for what is added over the copies. They are compiled
    with the block, and then set aside. The other constraints are *local*.

    Attributes
    ----------
    own : Indices
        The columns that a method sees: the user's variables, followed by any auxiliary ones that the sums use.
    structure : Structure
        The patterns and the cones, without the sums.
    is_local : Array
        A mask of the model's violations that belong to local constraints.
    """

    def __init__(self, model: Model, sums: range) -> None:
        self.model = model
        self.convex = not model.inexact.any()
        self.is_local = ~np.isin(model.measure.owner, sums)
        self._first_order = Subproblem(model)
        self._slacks = Slacks(model)

        A, cones = self._lay_out()
        height, self.width = A.shape
        sum_rows = join([model.first_rows[k] + np.arange(model.constraints[k].args[0].size) for k in sums])
        self._sums = _row_subset(A, sum_rows)
        self._local = _row_subset(A, np.delete(np.arange(height), sum_rows))
        self.own = np.union1d(np.arange(model.n), self._sums.pattern.cols)

        local_cones = [
            cone._replace(size=cone.size - len(sum_rows)) if cone.kind == conic.ZERO else cone for cone in cones.cones
        ]
        self.structure = Structure(
            P=self._P_without_marks(),
            A=self._local.pattern,
            cones=Cones(local_cones).cones,
            integer=np.pad(model.leaves.integer, (0, self.width - model.n)),
        )
        self._bounds = self._find_bounds(local_cones)

    def _lay_out(self) -> tuple[Pattern, Cones]:
        """Join the first-order model and the slacks. Return the pattern of A, sorted by column, and the cones."""
        first_order = self._first_order.first_order_pattern
        layout = Layout(self.model.form.cones, first_order.shape[1])
        layout.add_entries(first_order.rows, first_order.cols)
        self._slacks.declare(self.model, layout)
        cones, self._row_order, claimed, _ = layout.finish()

        # Entries that were claimed more than once become one.
        height = len(self._row_order)
        keys, self._entry_of_claim = distinct(claimed.cols * height + np.argsort(self._row_order)[claimed.rows])
        self._entry_count = len(keys)
        cols, rows = np.divmod(keys, max(height, 1))
        return Pattern(rows, cols, (height, claimed.shape[1])), cones

    def _P_without_marks(self) -> Pattern:
        """Return the pattern of the model's P, with the columns renumbered as if the marks' were not there."""
        model = self.model
        is_kept = np.ones(model.form.width, bool)
        is_kept[model.n : model.n + model.ny] = False
        column = np.cumsum(is_kept) - 1
        return Pattern(column[model.form.P.rows], column[model.form.P.cols], (self.width, self.width))

    def _find_bounds(self, local_cones: list[Cone]) -> _Bounds:
        A = self._local.pattern
        is_nonneg = np.array([cone.kind == conic.NONNEG for cone in local_cones], bool)
        is_inequality = np.repeat(is_nonneg, [cone.rows for cone in local_cones])
        has_one_entry = np.bincount(A.rows, minlength=A.shape[0]) == 1
        is_bound = (is_inequality & has_one_entry)[A.rows] & (A.cols < self.model.n)
        return _Bounds(self._local.entries[is_bound], self._local.rows[A.rows[is_bound]], A.cols[is_bound])

    @cached_property
    def groups(self) -> list[Group]:
        """The independent pieces of the local problem, in groups of one shape."""
        return split(self.structure.P, self.structure.A, Cones(self.structure.cones), self.own)

    def local(self, forms: Forms) -> Forms:
        """Leave the sums out, which gives the values for `structure`."""
        return forms._replace(A=forms.A[:, self._local.entries], b=forms.b[:, self._local.rows])

    def forms(self, thetas: Array, bind: Bind, points: Array, price: float) -> Forms:
        """Return each copy's form, with its marks linearized at its point. `price` is the penalty on the slacks."""
        model = self.model
        if not model.ny and not model.derived:
            # Without marks there are no slacks, and the compiled form has its entries in the same order.
            return Forms(*model.form.stacked(thetas))
        copies = []
        for theta, x in zip(thetas, points):
            bind(theta)
            copies.append(self._linearized(x[: model.n], price))
        return Forms(*(np.array(values) for values in zip(*copies)))

    def _linearized(self, x: Array, penalty: float) -> Forms:
        """Return the form of the bound copy, with ``y(x) + J (v - x)`` in place of the marks."""
        model = self.model
        numbers = model.numbers
        marks = slice(model.n, model.n + model.ny)
        point = model.point(x)
        J = model.jacobian(point)
        J_pattern = model.marks.jacobian_pattern

        intercept = np.zeros(model.form.width)
        if model.ny:
            intercept[marks] = point.y - J_pattern.times(J, x)

        q = np.zeros(self.width)
        q[: model.form.width - model.ny] = np.delete(numbers.q, marks)
        q[: model.n] += J_pattern.transposed_times(J, numbers.q[marks])
        offset = np.array(numbers.offset + numbers.q @ intercept)
        b = np.zeros(len(self._row_order))
        b[: len(numbers.b)] = numbers.b - model.form.A.times(numbers.A, intercept)

        setting = SlackSetting(np.full(len(model.elastic), penalty))
        slack_values = self._slacks.fill(model, point, setting, q, b, 1.0)
        claimed_values = np.append(self._first_order.first_order_values(J), slack_values)
        A = scatter(self._entry_of_claim, claimed_values, self._entry_count)
        return Forms(P=numbers.P, q=q, offset=offset, A=A, b=b[self._row_order])

    def pieces(self, forms: Forms, first: int, owners: Indices) -> list[Pieces]:
        """Cut the copies into their pieces, with one batch for each group.

        Among the rank's variables, those of these copies stand one after another from `first` on.
        """
        copy_starts = first + len(self.own) * np.arange(len(owners))
        batches = []
        for group in self.groups:
            variables = np.searchsorted(self.own, group.cols[:, : group.shape.n])
            batch = Pieces(
                shape=group.shape,
                P=_row_for_each_piece(forms.P[:, group.P]),
                q=_row_for_each_piece(forms.q[:, group.cols]),
                A=_row_for_each_piece(forms.A[:, self._local.entries[group.A]]),
                b=_row_for_each_piece(forms.b[:, self._local.rows[group.rows]]),
                x=_row_for_each_piece(copy_starts[:, None, None] + variables),
                owner=np.repeat(owners, len(group.cols), axis=0),
            )
            batches.append(batch)
        return batches

    def sums(self, forms: Forms) -> tuple[sp.csc_array, Array]:
        """Return the matrix and the constant that give the sums over these copies, in the user's units."""
        copies = len(forms.q)
        rows = self._sums.pattern.rows
        cols = np.searchsorted(self.own, self._sums.pattern.cols)
        units = self.model.units.rows[self._sums.rows]
        values = forms.A[:, self._sums.entries] * units[rows]

        column_counts = np.tile(np.bincount(cols, minlength=len(self.own)), copies)
        column_starts = np.append(0, np.cumsum(column_counts))
        shape = len(self._sums.rows), copies * len(self.own)
        matrix = sp.csc_array((values.ravel(), np.tile(rows, copies), column_starts), shape=shape)
        matrix.eliminate_zeros()
        constant = -forms.b[:, self._sums.rows].sum(axis=0) * units
        return matrix, constant

    def bounds(self, forms: Forms) -> tuple[Array, Array]:
        """Return the lower and the upper bounds on the copies' variables, one copy after another."""
        copies = len(forms.q)
        coefficients = forms.A[:, self._bounds.entries]
        limits = forms.b[:, self._bounds.rows] / coefficients
        variables = (len(self.own) * np.arange(copies)[:, None] + self._bounds.cols).ravel()
        lower = np.full(copies * len(self.own), -np.inf)
        upper = np.full(copies * len(self.own), np.inf)
        np.maximum.at(lower, variables, np.where(coefficients < 0, limits, -np.inf).ravel())
        np.minimum.at(upper, variables, np.where(coefficients > 0, limits, np.inf).ravel())
        return lower, upper


def _row_for_each_piece(array: Array) -> Array:
    copies, pieces, length = array.shape
    return array.reshape(copies * pieces, length)


def template_of(model: Model, sums: range = range(0)) -> Template:
    """Return a model's template, which is built only once."""
    if Template not in model.cache:
        model.cache[Template] = Template(model, sums)
    return model.cache[Template]
