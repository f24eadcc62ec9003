"""The prox step of mirror descent, Guigues's (4.69): ``argmin  slope'u + V(x, u)`` over the first stage's constraints.

The distance V is ``|u - x|^2 / 2``, or the relative entropy times the *mass*, which is the sum of a typical x. That
factor makes it 1-strongly convex in the l1 norm on a simplex of any size.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods.twostage import simple_sets
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.solvers.program import Program, picker
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks, unsolved

# An entry of zero counts as this in a closed form, since the entropy would hold it at zero for ever.
_TINY = 1e-200
# The same as a share of the mass where a solver takes the step, which cannot resolve less.
_TINY_FOR_SOLVER = 1e-9
# A variable that cannot fall below this counts as nonnegative, since a solver's bound is no more accurate.
_NEARLY_ZERO = -1e-6

Prox = Callable[[Array, Array], Array]


class Geometry(NamedTuple):
    """A distance on the first stage's feasible set."""

    # The prox step, as a function of x and the slope.
    prox: Prox
    # The order, 1 or 2, of the norm in which the distance is strongly convex.
    order: int
    # A point well inside the set, if one is known.
    centre: Array | None

    def norm(self, step: Array) -> float:
        return float(np.linalg.norm(step, self.order))

    def dual_norm(self, slope: Array) -> np.floating:
        return np.linalg.norm(slope, 2 if self.order == 2 else np.inf)


def geometry(blocks: ScenarioBlocks, distance: str, start: Array) -> Geometry:
    """Return the geometry of a distance: "euclidean", "entropy", or "auto" for the entropy only on a simplex."""
    total = simple_sets.simplex_total(blocks.first.model)
    if total is not None:
        centre = np.full(blocks.first.n, total / blocks.first.n)
        if distance == "euclidean":
            return Geometry(partial(_euclidean_on_simplex, total), order=2, centre=centre)
        return Geometry(partial(_entropy_on_simplex, total), order=1, centre=centre)
    if distance == "entropy":
        return _entropy_geometry(blocks, start)
    return _euclidean_geometry(blocks)


def _euclidean_geometry(blocks: ScenarioBlocks) -> Geometry:
    model = blocks.first.model
    if simple_sets.is_box(model):
        lower, upper = model.bounds()
        return Geometry(partial(_euclidean_on_box, lower, upper), order=2, centre=None)
    ball = simple_sets.ball(model)
    if ball is not None:
        return Geometry(partial(_euclidean_on_ball, ball), order=2, centre=ball.centre)
    return Geometry(_euclidean_by_solver(blocks), order=2, centre=None)


def _entropy_geometry(blocks: ScenarioBlocks, start: Array) -> Geometry:
    _require_nonnegative(blocks)
    first = blocks.first
    mass = start.sum() or 1.0
    positive = start + mass / first.n
    if simple_sets.is_box(first.model):
        lower, upper = first.model.bounds()
        return Geometry(partial(_entropy_on_box, lower, upper, mass), order=1, centre=np.clip(positive, lower, upper))
    prox = _entropy_by_solver(blocks, mass)
    return Geometry(prox, order=1, centre=prox(positive, np.zeros(first.n)))


def _require_nonnegative(blocks: ScenarioBlocks) -> None:
    """Raise unless the constraints keep x nonnegative. Entries that their bounds do not settle are minimised."""
    lower, _ = blocks.first.box
    doubtful = np.flatnonzero(lower < _NEARLY_ZERO).tolist()

    def minimum(entry: int) -> float:
        program = blocks.first_stage_set()
        q = np.zeros(len(program.q))
        q[entry] = 1.0
        return blocks.engine.solve(program._replace(q=q)).bound

    if not blocks.once(lambda: all(minimum(entry) >= _NEARLY_ZERO for entry in doubtful)):
        raise ModelError("The entropy distance needs a nonnegative first stage. Use distance='euclidean'.")


def _euclidean_on_box(lower: Array, upper: Array, x: Array, slope: Array) -> Array:
    return np.clip(x - slope, lower, upper)


def _euclidean_on_simplex(total: float, x: Array, slope: Array) -> Array:
    u = x - slope
    # The shift that would bring the k largest entries to the total, for each k.
    shifts = (np.cumsum(np.sort(u)[::-1]) - total) / np.arange(1, len(u) + 1)
    return np.maximum(u - shifts.max(), 0.0)


def _euclidean_on_ball(ball: simple_sets.Ball, x: Array, slope: Array) -> Array:
    offset = x - slope - ball.centre
    return ball.centre + offset * (ball.radius / max(float(np.linalg.norm(offset)), ball.radius))


def _entropy_on_box(lower: Array, upper: Array, mass: float, x: Array, slope: Array) -> Array:
    return np.clip(np.maximum(x, _TINY) * np.exp(-slope / mass), lower, upper)


def _entropy_on_simplex(total: float, x: Array, slope: Array) -> Array:
    logs = np.log(np.maximum(x, _TINY)) - slope / total
    weights = np.exp(logs - logs.max())
    return total * weights / weights.sum()


def _euclidean_by_solver(blocks: ScenarioBlocks) -> Prox:
    first = blocks.first
    program = blocks.first_stage_set()
    pick_x = picker(first.columns, len(program.q))
    program = program._replace(P=pick_x.T @ pick_x)

    def prox(x: Array, slope: Array) -> Array:
        if first.model.point(x - slope).violation <= 0:
            return x - slope
        return _solve_prox(blocks, program, slope - x)

    return prox


def _entropy_by_solver(blocks: ScenarioBlocks, mass: float) -> Prox:
    first = blocks.first
    n = first.n
    program = blocks.first_stage_set()
    width = len(program.q)
    # With u in multiples of the mass, (-t, u, 1) in the exponential cone says t >= u log u. The sum of t is minimised.
    t_rows = 3 * first.columns
    rows = np.append(t_rows, t_rows + 1)
    columns = np.append(width + first.columns, first.columns)
    A = sp.csr_array((np.repeat([1.0, -1 / mass], n), (rows, columns)), shape=(3 * n, width + n))
    b = np.tile([0.0, 0.0, 1.0], n)
    program = program.widened(np.ones(n)).constrained(A, b, [Cone(conic.EXP, 3)] * n)

    def prox(x: Array, slope: Array) -> Array:
        logs = np.log(np.maximum(x / mass, _TINY_FOR_SOLVER))
        return _solve_prox(blocks, program, (slope / mass - logs - 1) / mass)

    return prox


def _solve_prox(blocks: ScenarioBlocks, program: Program, costs: Array) -> Array:
    """Solve a prox step's program with these linear costs on the first stage."""
    first = blocks.first
    q = program.q.copy()
    q[: first.n] = costs
    answer = blocks.once(lambda: blocks.engine.solve(program._replace(q=q)))
    if not answer.found:
        raise unsolved("The prox step", answer.report)
    return first.model.clip(answer.v[: first.n])
