"""The prox step of mirror descent: ``argmin  slope'u + distance(u, x)`` over the first stage's constraints."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.solvers.program import picker
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks, unsolved
from scpdecomp.subproblem.model import Model

_TINY = 1e-200


class Geometry(NamedTuple):
    """The distance is 1-strongly convex in the norm of this `order`. `centre` is None if it has no closed form."""

    prox: Callable[[Array, Array], Array]
    order: int
    centre: Array | None


def _general_rows(model: Model) -> tuple[sp.csr_array, Array] | None:
    """Return the equalities, if the constraints have nothing else but bounds."""
    cols, own = model.form.A.cols, np.isin(model.form.A.rows, model.constraint_rows)
    others = np.setdiff1d(model.constraint_rows, model.bound_rows)
    equalities = sum(cone.size for cone in model.form.cones.cones if cone.kind == conic.ZERO)
    if (others >= equalities).any() or (cols[own] >= model.n).any():
        return None
    return model.form.A.matrix(model.numbers.A)[others][:, : model.n], model.numbers.b[others]


def _simplex_total(model: Model, rows: sp.csr_array, b: Array) -> float | None:
    (lower, upper), row = model.bounds(), rows.toarray().ravel() if len(b) == 1 else np.zeros(1)
    if not row[0] or (row != row[0]).any() or lower.any():
        return None
    return b[0] / row[0] if 0 < b[0] / row[0] <= upper.min() else None


def _ball(model: Model) -> tuple[Array, float] | None:
    """Recognise a ball however it is written: its normals meet in a point, and its boundary is a sphere."""
    tape, rng = model.measure.tape, np.random.default_rng(0)
    if tape.size != 2 or len(model.measure.owner) != 1 or model.ny or model.n < 2:
        return None
    points = rng.standard_normal((2, model.n))
    normals = [tape.adjoint(tape.run(model.theta, point), np.array([0.0, 1.0])) for point in points]
    if not np.isfinite(normals).all():
        return None
    lengths = np.linalg.lstsq(np.column_stack([normals[0], -normals[1]]), points[0] - points[1])[0]
    centre, directions = points[0] - lengths[0] * normals[0], rng.standard_normal((8, model.n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    def holds(radius: float, direction: Array) -> bool:
        return bool(model.point(centre + radius * direction).excess[0] <= 0)

    low, high = 1e-12, 1e12
    for _ in range(60):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if holds(middle, directions[0]) else (low, middle)
    is_round = all(holds(low * (1 - 1e-8), d) and not holds(low * (1 + 1e-8), d) for d in directions)
    return (centre, low * (1 - 1e-8)) if is_round else None


def _least(blocks: ScenarioBlocks, entry: int) -> float:
    program = blocks.first_only()
    return blocks.engine.solve(program._replace(q=1.0 * (np.arange(len(program.q)) == entry))).bound


def _onto_simplex(u: Array, total: float) -> Array:
    shifts = (np.cumsum(np.sort(u)[::-1]) - total) / np.arange(1, len(u) + 1)
    return np.maximum(u - shifts.max(), 0.0)


def _tilted(x: Array, slope: Array, total: float) -> Array:
    logs = np.log(np.maximum(x, _TINY)) - slope / total
    weights = np.exp(logs - logs.max())
    return total * weights / weights.sum()


def geometry(blocks: ScenarioBlocks, distance: str, start: Array) -> Geometry:
    model, n = blocks.first.model, blocks.first.n
    (lower, upper), general = model.bounds(), _general_rows(model)
    total = general and _simplex_total(model, *general)
    is_box = general is not None and not len(general[1])
    if distance == "entropy" or (distance == "auto" and total):
        if total:
            return Geometry(lambda x, slope: _tilted(x, slope, total), 1, np.full(n, total / n))
        doubtful = np.flatnonzero(blocks.first.box[0] < -1e-6).tolist()
        if not blocks.once(lambda: all(_least(blocks, k) >= -1e-6 for k in doubtful)):
            raise ModelError("The entropy distance needs a nonnegative first stage. Use distance='euclidean'.")
        mass = start.sum() or 1.0
        if is_box:
            inside = np.clip(start + mass / n, lower, upper)
            return Geometry(lambda x, s: np.clip(np.maximum(x, _TINY) * np.exp(-s / mass), lower, upper), 1, inside)
        prox = _compiled(blocks, mass)
        return Geometry(prox, 1, prox(start + mass / n, np.zeros(n)))
    if total:
        return Geometry(lambda x, slope: _onto_simplex(x - slope, total), 2, np.full(n, total / n))
    if is_box:
        return Geometry(lambda x, slope: np.clip(x - slope, lower, upper), 2, None)
    if (ball := _ball(model)) is None:
        return Geometry(_compiled(blocks, None), 2, None)
    centre, radius = ball

    def onto_ball(x: Array, slope: Array) -> Array:
        offset = x - slope - centre
        return centre + offset * (radius / max(float(np.linalg.norm(offset)), radius))

    return Geometry(onto_ball, 2, centre)


def _compiled(blocks: ScenarioBlocks, mass: float | None) -> Callable[[Array, Array], Array]:
    """The distance is Euclidean, or `mass` times the relative entropy."""
    first, n, base = blocks.first, blocks.first.n, blocks.first_only()
    if mass is None:
        base = base._replace(P=picker(first.columns, len(base.q)).T @ picker(first.columns, len(base.q)))
    else:
        # With u in multiples of the mass, (-t, u, 1) in the exponential cone says t >= u log u.
        width, each = len(base.q), 3 * first.columns
        at = np.append(each, each + 1), np.append(width + first.columns, first.columns)
        rows = sp.csr_array((np.repeat([1.0, -1 / mass], n), at), shape=(3 * n, width + n))
        base = base.widened(np.ones(n)).constrained(rows, np.tile([0.0, 0.0, 1.0], n), [Cone(conic.EXP, 3)] * n)

    def prox(x: Array, slope: Array) -> Array:
        if mass is None and first.model.point(x - slope).violation <= 0:
            return x - slope
        q = base.q.copy()
        q[:n] = slope - x if mass is None else (slope / mass - np.log(np.maximum(x / mass, 1e-9)) - 1) / mass
        answer = blocks.once(lambda: blocks.engine.solve(base._replace(q=q)))
        if not answer.found:
            raise unsolved("The prox step", answer.report)
        return first.model.clip(answer.v[:n])

    return prox
