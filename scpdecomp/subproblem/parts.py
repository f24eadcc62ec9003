"""Parts of a subproblem that methods share: slacks, the trust region, fixed variables and tightened cones.

Each follows the protocol `convex_model.Part`. The rows of a subproblem read ``b - A v`` in a cone.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point

# A step keeps this share of its distance to the boundary of a mark's domain, where the mark's model is useless.
_KEPT_DOMAIN_DISTANCE = 0.05


class SlackSetting(NamedTuple):
    """The `penalty` on each elastic violation, the `floor` under its slack, and the method's `current` iterate."""

    penalty: Array
    floor: Array | float = 0.0
    current: Point | None = None


class Slacks:
    """Lets each elastic constraint be missed, for a penalty. A negative floor rewards holding it strictly.

    Each elastic violation has a slack that shifts its cone along the interior direction. An equality can be missed
    on either side, so it has a second slack, and those come last. `violations` says which elastic violation each
    slack belongs to, and `columns` where it stands in the subproblem.
    """

    def __init__(self, model: Model) -> None:
        entry_rows = []
        entry_slacks = []
        entry_values = []
        equality_rows = []
        equality_violations = []
        for owner in model.elastic_owners:
            stated = model.constraints[owner]
            span = model.measure.spans[owner]
            violations = np.searchsorted(model.elastic, np.arange(span.start, span.stop))
            direction = np.ones(1) if stated.is_elementwise else stated.cone().interior()
            shifted = np.flatnonzero(direction)
            cone_starts = model.first_rows[owner] + len(direction) * np.arange(len(violations))
            rows = (cone_starts[:, None] + shifted).ravel()

            entry_rows.append(rows)
            entry_slacks.append(np.repeat(violations, len(shifted)))
            entry_values.append(np.tile(-direction[shifted], len(violations)))
            if stated.kind == conic.ZERO:
                equality_rows.append(rows)
                equality_violations.append(violations)

        # The row and the slack of each entry of A that a first slack has, and the row of each second slack.
        self._entry_rows = join(entry_rows)
        self._entry_slacks = join(entry_slacks)
        self._equality_rows = join(equality_rows)
        self.violations = join([np.arange(len(model.elastic)), *equality_violations])

        second_values = np.ones(len(self._equality_rows))
        floor_values = -np.ones(len(self.violations))
        self._values = join([*entry_values, second_values, floor_values], float)

    def declare(self, model: Model, layout: Layout) -> None:
        self.columns = layout.add_columns(len(self.violations))
        self._floor_rows = layout.add_cones([Cone(conic.NONNEG, len(self.columns))])
        layout.add_entries(self._entry_rows, self.columns[self._entry_slacks])
        layout.add_entries(self._equality_rows, self.columns[len(model.elastic) :])
        layout.add_entries(self._floor_rows, self.columns)

    def fill(self, model: Model, point: Point, setting: SlackSetting, q: Array, b: Array, cost: float) -> Array:
        q[self.columns] = setting.penalty[self.violations]
        b[self._floor_rows] = -np.broadcast_to(setting.floor, len(model.elastic))[self.violations]
        return self._values

    def write_sizes(self, sizes: Array, columns: Array, row_factors: Array) -> None:
        """Write the units that measure each slack and its rows in multiples of its violation's size."""
        columns[self.columns] = sizes[self.violations]
        row_factors[self._floor_rows] = 1 / sizes[self.violations]
        row_factors[self._entry_rows] = 1 / sizes[self._entry_slacks]

    def least_penalties(self, z: Array, count: int) -> Array:
        """Return the least penalty on each of the `count` violations at which these multipliers leave it at zero."""
        forces = z[self._entry_rows] * self._values[: len(self._entry_rows)]
        return np.abs(scatter(self._entry_slacks, forces, count))

    def read(self, v: Array, count: int) -> Array:
        """Return by how much a solution misses each of the `count` elastic constraints of its subproblem."""
        return scatter(self.violations, v[self.columns], count)

    def rows_of(self, chosen: Array) -> Indices:
        """Return the rows of the elastic violations in a mask."""
        return self._entry_rows[chosen[self._entry_slacks]]

    def equality_sides(self, change: Array) -> Array:
        """Turn a change of ``A v`` into that of the side which each slack takes up, or zero for an inequality."""
        first_count = len(self.violations) - len(self._equality_rows)
        sides = np.zeros(len(self.violations))
        sides[self.violations[first_count:]] = change[self._equality_rows]
        sides[first_count:] = -change[self._equality_rows]
        return sides


class Box:
    """A trust region that bounds the step of some variables. The setting is a radius for every variable."""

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
    """Holds the step of some variables at zero."""

    def __init__(self, variables: Indices) -> None:
        self._variables = variables

    def declare(self, model: Model, layout: Layout) -> None:
        rows = layout.add_cones([Cone(conic.ZERO, len(self._variables))])
        layout.add_entries(rows, self._variables)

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
    """Keeps the step from reaching the boundary of the marks' domains."""

    def declare(self, model: Model, layout: Layout) -> None:
        # Only in a row that has nothing but the user's variables is b the distance to the boundary.
        A = model.form.A
        self._rows = np.setdiff1d(model.domain_rows, A.rows[A.cols >= model.n])

    def fill(self, model: Model, point: Point, setting: None, q: Array, b: Array, cost: float) -> Array:
        b[self._rows] *= 1 - _KEPT_DOMAIN_DISTANCE
        return np.zeros(0)
