"""The convex relaxation of a problem, in which the approximated marks may take any value."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.convex_model import Part, Step, Subproblem
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Fixed
from scpdecomp.subproblem.patterns import Pattern
from scpdecomp.subproblem.variation import typical_sizes

# Tight enough for a solution to count as feasible in the convex constraints.
_ACCURACY = 1e-8
# The distance to keep inside a matrix inequality: a Lyapunov matrix should start well away from singular.
_MATRIX_MARGIN = 1.0
# The distance to keep inside any other constraint: enough to keep the slopes of logarithms and roots moderate.
_OTHER_MARGIN = 1e-2
# A margin below this share of its distance shows that the set has no room for it.
_FULL_MARGIN = 0.99


class Relaxation:
    """Finds points of the relaxation near `x`, without moving the variables that `held` masks.

    With `inside`, a distance from the boundary of each cone can be rewarded.
    """

    def __init__(self, model: Model, x: Array, solver: Solver, inside: bool, held: Array | None) -> None:
        self._model = model
        self._solver = solver
        self._inside = inside
        self._fixed = np.flatnonzero([] if held is None else held)
        self._point = model.point(x)

        # Only the exact marks keep their value and their derivative.
        self._y = np.where(model.inexact, 0.0, self._point.y)
        is_exact = ~model.inexact[model.marks.jacobian_pattern.rows]
        self._jacobian = np.zeros(len(is_exact))
        if is_exact.any():
            self._jacobian = np.where(is_exact, model.jacobian(self._point), 0.0)

    def solve(self, weights: Array | float, margin_reward: float = 0.0, objective_cones: bool = True) -> Step:
        """Minimise the weighted squared distance from x, less the reward for the margins.

        Without `objective_cones`, the cones that only bound the objective are left out.
        """
        subproblem, _ = self._subproblem(objective_cones)
        scale = typical_sizes(self._model)
        return subproblem.solve(
            self._point,
            [None, None, margin_reward],
            self._solver,
            _ACCURACY,
            scale=scale,
            cost=0.0,
            prox=weights / scale**2,
            y=self._y,
            jacobian=self._jacobian,
        )

    def is_cramped(self, step: Step) -> bool:
        """Whether a solution that was rewarded for its margins fell short of any."""
        _, margins = self._subproblem(objective_cones=True)
        return bool((margins.shares(step.v) < _FULL_MARGIN).any())

    def _subproblem(self, objective_cones: bool) -> tuple[Subproblem, "Margins"]:
        cache = self._model.cache
        key = ("relaxation", self._inside, objective_cones, self._fixed.tobytes())
        if key not in cache:
            margins = Margins(_MATRIX_MARGIN, _OTHER_MARGIN)
            parts: list[Part] = [FreeMarks(objective_cones), Fixed(self._fixed)]
            if self._inside:
                parts.append(margins)
            cache[key] = (Subproblem(self._model, parts), margins)
        return cache[key]


class FreeMarks:
    """A part that adds a free variable to each approximated mark.

    Without `objective_cones`, it also leaves out the cones that only bound the objective.
    """

    def __init__(self, objective_cones: bool) -> None:
        self._keeps_objective_cones = objective_cones

    def declare(self, model: Model, layout: Layout) -> None:
        # A matrix inequality would need a free variable for each entry, and would say next to nothing.
        dropped_cones = [model.first_rows[k] for k in model.elastic_owners if model.constraints[k].is_matrix]
        if not self._keeps_objective_cones:
            dropped_cones += _objective_cones(model)
        dropped_rows = join([layout.drop(first_row) for first_row in dropped_cones])

        A = model.form.A
        is_free = np.zeros(A.shape[1], bool)
        is_free[model.n : model.n + model.ny] = model.inexact
        self._entries = np.flatnonzero(is_free[A.cols] & ~np.isin(A.rows, dropped_rows))
        free_marks, mark_of_entry = np.unique(A.cols[self._entries], return_inverse=True)
        columns = layout.add_columns(len(free_marks))
        layout.add_entries(A.rows[self._entries], columns[mark_of_entry])

    def fill(self, model: Model, point: Point, setting: None, q: Array, b: Array, cost: float) -> Array:
        return model.numbers.A[self._entries]


def _objective_cones(model: Model) -> list[int]:
    """Return the first rows of the nonlinear cones that no chain of auxiliary variables ties to a constraint."""
    A = model.form.A
    cones = model.form.cones

    # The graph has a node for each row and each column. A nonlinear cone's rows share the node of its first.
    node_of_row: Indices = np.arange(cones.rows)
    nonlinear = []
    for cone, span in cones.spans():
        if cone.kind not in (conic.ZERO, conic.NONNEG):
            node_of_row[span] = span.start
            nonlinear.append(span.start)
    is_edge = A.cols >= model.n
    node_count = sum(A.shape)
    edges = Pattern(node_of_row[A.rows[is_edge]], cones.rows + A.cols[is_edge], (node_count, node_count))

    component = connected_components(edges.matrix(np.ones(is_edge.sum())), directed=False)[1]
    constrained = set(component[node_of_row[model.constraint_rows]])
    return [first_row for first_row in nonlinear if component[first_row] not in constrained]


class Margins:
    """A part that rewards a distance from the boundary of each cone, up to a cap. The setting is the reward."""

    def __init__(self, matrix_cap: float, other_cap: float) -> None:
        self._matrix_cap = matrix_cap
        self._other_cap = other_cap

    def declare(self, model: Model, layout: Layout) -> None:
        entry_rows = []
        entry_margins = []
        entry_values = []
        caps: list[float] = []
        for cone, span in model.form.cones.spans():
            direction = cone.interior()
            shifted = np.flatnonzero(direction)
            entry_rows.append(span.start + shifted)
            entry_values.append(direction[shifted])
            if cone.kind in (conic.ZERO, conic.NONNEG):
                # Each inequality has a margin. An equality has no interior, and so none.
                entry_margins.append(len(caps) + np.arange(len(shifted)))
                caps += [self._other_cap] * len(shifted)
            else:
                entry_margins.append(np.full(len(shifted), len(caps)))
                caps.append(self._matrix_cap if cone.kind == conic.PSD else self._other_cap)

        count = len(caps)
        self._caps = np.array(caps, float)
        self._columns = layout.add_columns(count)
        layout.add_entries(join(entry_rows), self._columns[join(entry_margins)])

        # Each margin lies between zero and its cap.
        bound_rows = layout.add_cones([Cone(conic.NONNEG, 2 * count)])
        layout.add_entries(bound_rows, np.tile(self._columns, 2))
        self._cap_rows = bound_rows[:count]
        self._values = join([*entry_values, np.ones(count), -np.ones(count)], float)

    def fill(self, model: Model, point: Point, setting: float, q: Array, b: Array, cost: float) -> Array:
        q[self._columns] = -setting
        b[self._cap_rows] = self._caps
        return self._values

    def shares(self, v: Array) -> Array:
        """Return the share of its cap that each margin reaches in a solution."""
        return v[self._columns] / self._caps
