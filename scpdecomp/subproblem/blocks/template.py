"""A block, compiled once, and the arrays of its copies on this rank."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, distinct, join, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import Pieces
from scpdecomp.solvers.conic import Cones
from scpdecomp.subproblem.blocks.splitting import Group, split
from scpdecomp.subproblem.blocks.stacking import Forms, Structure
from scpdecomp.subproblem.convex_model import Subproblem
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.parts import Slacks, SlackSetting
from scpdecomp.subproblem.patterns import Pattern


class Template:
    """The convex model of a block over its variables, CVXPY's own, and a priced slack on each nonconvex constraint.

    The constraints listed in `sums` read ``expr == 0`` for what is added over the copies. They are compiled with the
    block, and then set aside. `own` lists the user's variables, followed by any of CVXPY's that these sums use.
    """

    def __init__(self, model: Model, sums: range) -> None:
        self.model, self.convex = model, not model.inexact.any()
        self._first_order, self._slacks = Subproblem(model), Slacks(model)
        layout = Layout(model.form.cones, self._first_order.first_order_pattern.shape[1])
        layout.add_entries(*self._first_order.first_order_pattern[:2])
        self._slacks.declare(model, layout)
        cones, self._order, entries, _ = layout.finish()
        self.width, height = entries.shape[1], len(self._order)
        keys, self._target = distinct(entries.cols * height + np.argsort(self._order)[entries.rows])
        cols, rows = np.divmod(keys, max(height, 1))
        self._entries = len(keys)

        self._sum_rows = join([model.first_rows[k] + np.arange(model.constraints[k].args[0].size) for k in sums])
        self._local_rows = np.delete(np.arange(height), self._sum_rows)
        place = np.empty(height, np.intp)
        place[self._sum_rows], place[self._local_rows] = (np.arange(len(r)) for r in (self._sum_rows, self._local_rows))
        summed = np.isin(rows, self._sum_rows)
        self._summed, self._local = np.flatnonzero(summed), np.flatnonzero(~summed)
        self.own = np.flatnonzero(np.bincount(join([np.arange(model.n), cols[summed]])))
        self._sum_at = place[rows[summed]], np.searchsorted(self.own, cols[summed])
        self.is_local = ~np.isin(model.measure.owner, sums)

        fewer = [c._replace(size=c.size - len(self._sum_rows)) if c.kind == conic.ZERO else c for c in cones.cones]
        A = Pattern(place[rows[~summed]], cols[~summed], (len(self._local_rows), self.width))
        P, kept = model.form.P, np.cumsum(~np.isin(np.arange(model.form.width), model.n + np.arange(model.ny))) - 1
        integer = np.pad(model.leaves.integer, (0, self.width - model.n))
        self.structure = Structure(
            Pattern(kept[P.rows], kept[P.cols], (self.width,) * 2), A, Cones(fewer).cones, integer
        )
        inequality = np.repeat(np.array([c.kind == conic.NONNEG for c in fewer], bool), [c.rows for c in fewer])
        alone = (inequality & (np.bincount(A.rows, minlength=A.shape[0]) == 1))[A.rows] & (A.cols < model.n)
        self._bounds = self._local[alone], self._local_rows[A.rows[alone]], A.cols[alone]

    @cached_property
    def groups(self) -> list[Group]:
        return split(self.structure.P, self.structure.A, Cones(self.structure.cones), self.own)

    def local(self, forms: Forms) -> Forms:
        """Leave the sums out, which gives the values for `structure`."""
        return forms._replace(A=forms.A[:, self._local], b=forms.b[:, self._local_rows])

    def forms(self, thetas: Array, bind: Callable[[Array], object], points: Array, price: float) -> Forms:
        """Linearize each copy's marks at its point."""
        model = self.model
        if model.ny or model.derived:
            return Forms(*map(np.array, zip(*(self._one(bind, *own, price) for own in zip(thetas, points)))))
        # Without marks there are no slacks, and the compiled form has its entries in the same order.
        return Forms(*model.form.stacked(thetas))

    def _one(self, bind: Callable[[Array], object], theta: Array, x: Array, price: float) -> Forms:
        bind(theta)
        model, x = self.model, x[: self.model.n]
        numbers, marks, point = model.numbers, slice(model.n, model.n + model.ny), model.point(x)
        J, pattern, constant = model.jacobian(point), model.marks.jacobian_pattern, np.zeros(model.form.width)
        if model.ny:
            constant[marks] = point.y - pattern.times(J, x)
        q, b = np.zeros(self.width), np.zeros(len(self._order))
        q[: model.form.width - model.ny] = np.delete(numbers.q, marks)
        q[: model.n] += pattern.transposed_times(J, numbers.q[marks])
        b[: len(numbers.b)] = numbers.b - model.form.A.times(numbers.A, constant)
        slacks = self._slacks.fill(model, point, SlackSetting(np.full(len(model.elastic), price)), q, b, 1.0)
        A = scatter(self._target, np.append(self._first_order.first_order_values(J), slacks), self._entries)
        return Forms(numbers.P, q, np.array(numbers.offset + numbers.q @ constant), A, b[self._order])

    def pieces(self, forms: Forms, first: int, owners: Indices) -> list[Pieces]:
        """The copies' own variables stand one after another, from `first` on."""
        batches, starts = [], first + len(self.own) * np.arange(len(owners))
        for shape, cols, rows, P, A in self.groups:
            x = starts[:, None, None] + np.searchsorted(self.own, cols[:, : shape.n])
            arrays = forms.P[:, P], forms.q[:, cols], forms.A[:, self._local[A]], forms.b[:, self._local_rows[rows]], x
            P, q, A, b, x = (array.reshape(len(owners) * len(cols), array.shape[2]) for array in arrays)
            batches.append(Pieces(shape, P, q, A, b, x, np.repeat(owners, len(cols), axis=0)))
        return batches

    def sums(self, forms: Forms) -> tuple[sp.csc_array, Array]:
        """Return the matrix and the constant that give the sums over these copies, in the user's units."""
        count, (rows, cols) = len(forms.q), self._sum_at
        starts = np.append(0, np.cumsum(np.tile(np.bincount(cols, minlength=len(self.own)), count)))
        shape = len(self._sum_rows), count * len(self.own)
        units = self.model.units.rows[self._sum_rows]
        values = forms.A[:, self._summed] * units[rows]
        matrix = sp.csc_array((values.ravel(), np.tile(rows, count), starts), shape=shape)
        matrix.eliminate_zeros()
        return matrix, -forms.b[:, self._sum_rows].sum(axis=0) * units

    def bounds(self, forms: Forms) -> tuple[Array, Array]:
        entries, rows, cols = self._bounds
        lower, upper = (np.full((len(forms.q), len(self.own)), sign * np.inf) for sign in (-1, 1))
        factor = forms.A[:, entries]
        limit, at = forms.b[:, rows] / factor, (len(self.own) * np.arange(len(factor))[:, None] + cols).ravel()
        np.maximum.at(lower.ravel(), at, np.where(factor < 0, limit, -np.inf).ravel())
        np.minimum.at(upper.ravel(), at, np.where(factor > 0, limit, np.inf).ravel())
        return lower.ravel(), upper.ravel()


def template_of(model: Model, sums: range = range(0)) -> Template:
    if Template not in model.cache:
        model.cache[Template] = Template(model, sums)
    return model.cache[Template]
