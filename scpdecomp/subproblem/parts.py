"""Parts of a subproblem that methods share: slacks, margins and the trust region."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Pattern


class SlackSetting(NamedTuple):
    """`price` and `floor` have one entry for each elastic violation. `current` is the method's iterate."""

    price: Array
    floor: Array | float = 0.0
    current: Point | None = None


class Slacks:
    """Lets each elastic constraint be missed, at a price. A negative floor rewards holding it strictly.

    `violations` says which elastic violation each slack belongs to.
    """

    def __init__(self, model: Model) -> None:
        rows, slacks, values, equalities = [], [], [], []
        for owner in model.elastic_owners:
            stated, span = model.constraints[owner], model.measure.spans[owner]
            own = np.searchsorted(model.elastic, np.arange(span.start, span.stop))
            direction = np.ones(1) if stated.is_elementwise else stated.cone().interior()
            (used,) = np.nonzero(direction)
            rows.append((model.first_rows[owner] + len(direction) * np.arange(len(own))[:, None] + used).ravel())
            slacks.append(np.repeat(own, len(used)))
            values.append(np.tile(-direction[used], len(own)))
            if stated.kind == conic.ZERO:
                equalities.append((rows[-1], own))
        # An equality can be missed on either side, so it gets a second slack.
        second = join([own for _, own in equalities])
        self._rows, self._slacks, self._second_rows = join(rows), join(slacks), join([own for own, _ in equalities])
        self.violations = join([np.arange(len(model.elastic)), second])
        self._values = join([*values, np.ones(len(second)), -np.ones(len(self.violations))], float)

    def declare(self, model: Model, layout: Layout) -> None:
        self.columns = layout.add_columns(len(self.violations))
        self._floors = layout.add_cones([Cone(conic.NONNEG, len(self.columns))])
        layout.add_entries(self._rows, self.columns[self._slacks])
        layout.add_entries(self._second_rows, self.columns[len(model.elastic) :])
        layout.add_entries(self._floors, self.columns)

    def fill(self, model: Model, point: Point, setting: SlackSetting, q: Array, b: Array, cost: float) -> Array:
        q[self.columns] = setting.price[self.violations]
        b[self._floors] = -np.broadcast_to(setting.floor, len(model.elastic))[self.violations]
        return self._values

    def write_sizes(self, sizes: Array, columns: Array, row_factors: Array) -> None:
        """Measure each slack and its rows in multiples of its violation's size."""
        columns[self.columns] = sizes[self.violations]
        row_factors[self._floors], row_factors[self._rows] = 1 / sizes[self.violations], 1 / sizes[self._slacks]

    def prices(self, z: Array, count: int) -> Array:
        """Return the least price at which these multipliers leave each slack at zero."""
        return np.abs(scatter(self._slacks, z[self._rows] * self._values[: len(self._rows)], count))

    def read(self, v: Array, count: int) -> Array:
        """Return by how much a solution misses each elastic constraint of its subproblem."""
        return scatter(self.violations, v[self.columns], count)

    def rows_of(self, chosen: Array) -> Indices:
        """Return the rows of the elastic violations in a mask."""
        return self._rows[chosen[self._slacks]]

    def equality_sides(self, change: Array) -> Array:
        """Turn a change of ``A v`` into that of the side which each slack takes up, or zero for an inequality."""
        first_count = len(self.violations) - len(self._second_rows)
        sides = np.zeros(len(self.violations))
        sides[self.violations[first_count:]] = change[self._second_rows]
        sides[first_count:] = -change[self._second_rows]
        return sides


class Box:
    """Bounds the step of some variables. The setting is the bound for each variable of the problem."""

    def __init__(self, variables: Indices) -> None:
        self.variables = variables

    def declare(self, model: Model, layout: Layout) -> None:
        self._rows = layout.add_cones([Cone(conic.NONNEG, 2 * len(self.variables))])
        layout.add_entries(self._rows, np.tile(self.variables, 2))

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        radius = setting[self.variables]
        b[self._rows] = 1.0
        return np.concatenate([1 / radius, -1 / radius])


class Fixed:
    """Holds some variables still."""

    def __init__(self, variables: Indices) -> None:
        self._variables = variables

    def declare(self, model: Model, layout: Layout) -> None:
        layout.add_entries(layout.add_cones([Cone(conic.ZERO, len(self._variables))]), self._variables)

    def fill(self, model: Model, point: Point, setting: None, q: Array, b: Array, cost: float) -> Array:
        return np.ones(len(self._variables))


class Tightening:
    """Keeps a distance from the boundary of the cones. The setting is that distance for each row."""

    def declare(self, model: Model, layout: Layout) -> None:
        pass

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        b[: len(setting)] -= setting
        return np.zeros(0)


class InsideDomains:
    """Keeps a share of the distance to the boundary of the marks' domains, where their models are useless."""

    _SHARE = 0.05

    def declare(self, model: Model, layout: Layout) -> None:
        A = model.form.A
        self._rows = np.setdiff1d(model.domain_rows, A.rows[A.cols >= model.n])

    def fill(self, model: Model, point: Point, setting: None, q: Array, b: Array, cost: float) -> Array:
        b[self._rows] *= 1 - self._SHARE
        return np.zeros(0)


class FreeMarks:
    """Lets the approximated marks take any value, which gives a convex relaxation of the problem.

    Without `objective`, it also leaves out the cones that only bound the objective.
    """

    def __init__(self, objective: bool) -> None:
        self._objective = objective

    def declare(self, model: Model, layout: Layout) -> None:
        A = model.form.A
        free = np.zeros(A.shape[1], bool)
        free[model.n : model.n + model.ny] = model.inexact
        # A matrix inequality would need a free variable for each entry, and would say next to nothing.
        dropped = [layout.drop(model.first_rows[k]) for k in model.elastic_owners if model.constraints[k].is_matrix]
        dropped += [] if self._objective else [layout.drop(first) for first in _objective_cones(model)]
        self._entries = np.flatnonzero(free[A.cols] & ~np.isin(A.rows, join(dropped)))
        used, cols = np.unique(A.cols[self._entries], return_inverse=True)
        layout.add_entries(A.rows[self._entries], layout.add_columns(len(used))[cols])

    def fill(self, model: Model, point: Point, setting: None, q: Array, b: Array, cost: float) -> Array:
        return model.numbers.A[self._entries]


def _objective_cones(model: Model) -> list[int]:
    """Return the first rows of the nonlinear cones that no chain of CVXPY's own variables ties to a constraint."""
    A, cones = model.form.A, model.form.cones
    node, nonlinear = np.arange(cones.rows), []
    for cone, span in cones.spans():
        if cone.kind not in (conic.ZERO, conic.NONNEG):
            node[span] = span.start
            nonlinear.append(span.start)
    own, size = A.cols >= model.n, sum(A.shape)
    links = Pattern(node[A.rows[own]], cones.rows + A.cols[own], (size, size))
    group = connected_components(links.matrix(np.ones(own.sum())), directed=False)[1]
    needed = set(group[node[model.constraint_rows]])
    return [first for first in nonlinear if group[first] not in needed]


class Margins:
    """Rewards a distance from the boundary of each cone, up to a cap. The setting is the reward."""

    def __init__(self, matrix_cap: float, other_cap: float) -> None:
        self._matrix_cap, self._other_cap = matrix_cap, other_cap

    def declare(self, model: Model, layout: Layout) -> None:
        rows, margins, values = [], [], []
        caps: list[float] = []
        for cone, span in model.form.cones.spans():
            direction = cone.interior()
            (used,) = np.nonzero(direction)
            count = len(used) if cone.kind in (conic.ZERO, conic.NONNEG) else 1
            rows.append(span.start + used)
            margins.append(len(caps) + np.arange(len(used)) % max(count, 1))
            values.append(direction[used])
            caps += [self._matrix_cap if cone.kind == conic.PSD else self._other_cap] * count
        self._caps = np.array(caps, float)
        self._cols = layout.add_columns(len(caps))
        self._limits = layout.add_cones([Cone(conic.NONNEG, 2 * len(caps))])
        layout.add_entries(join(rows), self._cols[join(margins)])
        layout.add_entries(self._limits, np.tile(self._cols, 2))
        self._values = join([*values, np.ones(len(caps)), -np.ones(len(caps))], float)

    def fill(self, model: Model, point: Point, setting: float, q: Array, b: Array, cost: float) -> Array:
        q[self._cols] = -setting
        b[self._limits[: len(self._caps)]] = self._caps
        return self._values

    def shares(self, v: Array) -> Array:
        """Return the share of its cap that each margin reaches in a solution."""
        return v[self._cols] / self._caps
