"""The dual function smoothed by the blocks' barriers, which the path-following methods maximise as t falls.

    g(y; t) = min over the blocks of  phi(x) + y'(A x - b) + t F(x)

Its gradient is the residual at the minimiser, and its Hessian is ``-A H^-1 A' / t``, where H is the Hessian of
``phi / t + F``. A coupling inequality gets a slack with a barrier of its own.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.solvers.batched.barrier import Barrier, Centre
from scpdecomp.solvers.batched.cone_barriers import KINDS
from scpdecomp.solvers.batched.pieces import Pieces, block_name, times
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.subproblem.blocks.share import Share

# Pieces are factorised as dense matrices.
_WIDEST = 1500


def obstacle(share: Share) -> str | None:
    """Return why the blocks of this rank have no barrier, if they do not."""
    for batch in share.batches:
        name = block_name(*batch.owner[0])
        if other := [cone.kind for cone in batch.shape.cones if cone.kind not in KINDS]:
            return f"{name} has a {other[0]} cone, for which there is no barrier"
        if max(batch.shape.width, batch.b.shape[1] // 4) > _WIDEST:
            return f"{name} ties more than {_WIDEST} variables together"
    return None


class Position(NamedTuple):
    """The blocks' minimisers for (y, t). `response` and `drift` are t times their derivatives in the prices and t.

    `x`, `dual` and `residual` include one more Newton step of the blocks, so their errors are of second order.
    """

    y: Array
    t: float
    centres: list[Centre]
    response: list[Array]
    drift: list[Array]
    slack: Array
    x: Array
    dual: float = 0.0
    value: float = 0.0
    barrier: float = 0.0
    block_steps: float = 0.0
    residual: Array = np.zeros(0)
    extra: Array = np.zeros(0)


class Path:
    def __init__(self, blocks: CoupledBlocks) -> None:
        self.blocks, self._share = blocks, blocks.share

        def build() -> list[Barrier]:
            if why := obstacle(self._share):
                raise ModelError(f"{why}. Use method='excessive-gap'.")
            with self._share.timed("solver"):
                return [Barrier(batch, blocks.needed) for batch in self._share.batches]

        self.barriers = blocks.each(build)
        self._rows = np.flatnonzero(blocks.unequal)
        inside = self._scatter([barrier.dense.x0 for barrier in self.barriers])
        terms, degree = blocks.add(1, 1, lambda: (abs(self._share.A) @ (1 + abs(inside)), self._own_degree()))
        self.degree = max(degree + len(self._rows), 1.0)
        self._stiffness = (30 * (terms + np.abs(blocks.b) + (terms == 0))[self._rows]) ** -2

    def _own_degree(self) -> int:
        return sum(barrier.degree for barrier in self.barriers)

    def _scatter(self, parts: Sequence[Array]) -> Array:
        x = np.empty(self._share.size)
        for barrier, part in zip(self.barriers, parts):
            x[barrier.pieces.x] = part
        return x

    def _mapped(self, changes: Sequence[Array]) -> Array:
        return self._scatter([times(barrier.dense.X, own) for barrier, own in zip(self.barriers, changes)])

    def first(self) -> tuple[list[Array], float]:
        """Return the blocks' analytic centres, and a t at which their minimisers are still near them."""
        points: list[Array] = []

        def own() -> list[float]:
            pull = 0.0
            with self._share.timed("solver"):
                for barrier in self.barriers:
                    centre = barrier.solve(
                        np.zeros(barrier.dense.q.shape), np.zeros(barrier.pieces.x.shape), 1e100, 0.3
                    )
                    points.append(centre.u)
                    pull += barrier.objective_norm(centre)
            return [pull]

        return points, self.blocks.add(0, 1, own)[0] / self.degree or 1.0

    def at(self, points: Sequence[Array], y: Array, t: float, accuracy: float, extra: tuple[int, Any]) -> Position:
        """Solve the blocks from the given points, in one collective call.

        `extra` is a length, and a function of the position that returns more arrays to add over the ranks.
        """
        share, blocks, kept = self._share, self.blocks, []
        price = y[self._rows] / t
        root = np.sqrt(price**2 + 4 * self._stiffness)
        slack = np.where(price > 0, 2 / (price + root), (root - price) / (2 * self._stiffness))

        def own() -> list[Any]:
            prices, centres, derivatives, parts = share.prices(y), [], [], []
            dual = value = barriers = 0.0
            with share.timed("solver"):
                for barrier, u in zip(self.barriers, points):
                    blocks.engine.limits.check()
                    c = prices[barrier.pieces.x]
                    centre = barrier.solve(u, c, t, accuracy)
                    centres.append(centre)
                    derivatives.append(barrier.sensitivity(centre))
                    parts.append(barrier.x(centre.u + centre.step))
                    value, barriers = value + barrier.objective(centre.u), barriers + barrier.barrier(centre.u)
                    dual += np.vdot(c, barrier.x(centre.u)) - t * centre.squared_decrement.sum() / 2
                response, drift = ([own[k] for own in derivatives] for k in (0, 1))
                kept.append(position := Position(y, t, centres, response, drift, slack, self._scatter(parts)))
                steps = sum(centre.steps for centre in centres)
                return [dual, value + share.offset, barriers, steps, share.A @ position.x, *extra[1](position)]

        total = blocks.sum(4 + blocks.m + extra[0], own)
        (dual, value, barriers, steps), residual = total[:4].tolist(), total[4 : 4 + blocks.m] - blocks.b
        residual[self._rows] += slack
        barriers += float((self._stiffness * slack**2 / 2 - np.log(slack)).sum())
        dual += value + t * barriers + float(y[self._rows] @ slack - y @ blocks.b)
        return kept[0]._replace(
            dual=dual, value=value, barrier=barriers, block_steps=steps, residual=residual, extra=total[4 + blocks.m :]
        )

    def recovered(self, y: Array, t: float) -> list[Array]:
        """Return the blocks' minimisers for y and t, from nothing."""
        points, high = self.first()
        for level in np.geomspace(max(high, t), t, max(int(np.log(high / t) / 1.5), 0) + 2).tolist():
            points = [centre.u for centre in self.at(points, y, level, 0.1, (0, lambda at: ())).centres]
        return points

    def nearby_bound(self, position: Position) -> float:
        """Return a lower bound on the objective of feasible points up to twice as far out as the minimisers.

        With a Newton decrement of at most 0.3, a barrier of degree n leaves a gap of at most ``(n + n^0.5 / 2) t``.
        """

        def own() -> list[float]:
            margin = 0.0
            for barrier, centre in zip(self.barriers, position.centres):
                margin += 3 * barrier.confinement(centre.u) + len(centre.u) * (barrier.cones.degree**0.5 / 2 + 0.1)
            return [margin]

        margin = self.blocks.add(0, 1, own)[0] + 1.5 * float(self._stiffness @ position.slack**2)
        return position.dual - position.t * (position.barrier + self.degree + margin)

    def coupling_residual(self, position: Position) -> Array:
        """Return ``A x - b``, without the slacks."""
        residual = position.residual.copy()
        residual[self._rows] -= position.slack
        return residual

    def slack_terms(self, position: Position) -> tuple[Array, Array]:
        """Return what the slacks add to the diagonal of ``A H^-1 A'`` and to the residual's drift."""
        s, diagonal, drift = position.slack, np.zeros(self.blocks.m), np.zeros(self.blocks.m)
        diagonal[self._rows] = 1 / (s**-2 + self._stiffness)
        drift[self._rows] = diagonal[self._rows] * (1 / s - self._stiffness * s)
        return diagonal, drift

    def slack_growth(self, position: Position, dy: Array, shrink: float) -> Array:
        """Return the slacks' relative change, to first order, when y moves by dy and t falls by a share."""
        diagonal, drift = self.slack_terms(position)
        return (-diagonal * dy / position.t - shrink * drift)[self._rows] / position.slack

    def own_drift(self, position: Position) -> Array:
        return self._share.A @ self._mapped(position.drift)

    def changes(self, position: Position, dy: Array) -> list[Array]:
        """Return the first-order change of the minimisers when y moves by dy."""
        prices = self._share.prices(dy / position.t)
        return [times(own, prices[barrier.pieces.x]) for barrier, own in zip(self.barriers, position.response)]

    def predicted(self, position: Position, dy: Array, t: float) -> list[Array]:
        """Return strictly feasible guesses of the minimisers for ``y + dy`` and t."""
        parts = zip(self.barriers, position.centres, self.changes(position, dy), position.drift)
        return [
            barrier.towards(centre.u, centre.step + change + (t / position.t - 1) * drift)
            for barrier, centre, change, drift in parts
        ]

    def moved(self, position: Position, dy: Array) -> Array:
        return position.x + self._mapped(self.changes(position, dy))

    def own_product(self, position: Position, v: Array) -> Array:
        """Return this rank's part of ``A H^-1 A' v``."""
        return -position.t * (self._share.A @ self._mapped(self.changes(position, v)))

    @cached_property
    def _columns(self) -> list[Any]:
        """For each batch, the transpose of its columns of A: sparse, or with an axis for the pieces."""
        A = self._share.A
        if sp.issparse(A) and A.nnz > 0.03 * A.shape[0] * A.shape[1]:
            A = A.toarray()
        batches: list[Pieces] = [barrier.pieces for barrier in self.barriers]
        return [A[:, batch.x.ravel()].T if sp.issparse(A) else np.ascontiguousarray(A.T[batch.x]) for batch in batches]

    def own_hessian(self, position: Position, diagonal: bool = False) -> Array:
        """Return this rank's part of ``A H^-1 A'``, or of its diagonal."""
        m = self.blocks.m
        total = np.zeros(m if diagonal else (m, m))
        for barrier, response, columns in zip(self.barriers, position.response, self._columns):
            inverse, (count, n) = -(barrier.dense.X @ response), barrier.pieces.x.shape
            if not n * m:
                continue
            if sp.issparse(columns):
                blocks = sp.bsr_array((inverse, np.arange(count), np.arange(count + 1)), shape=(count * n, count * n))
                right = blocks.tocsr() @ columns
                total += columns.multiply(right).sum(axis=0) if diagonal else (columns.T @ right).toarray()
            else:
                left, right = (
                    columns.reshape(-1, m),
                    (inverse * columns if n == 1 else inverse @ columns).reshape(-1, m),
                )
                total += np.einsum("ij,ij->j", left, right) if diagonal else left.T @ right
        return total
