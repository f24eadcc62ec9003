"""The dual function smoothed by the blocks' barriers, which the path-following methods maximise as t falls.

    g(y; t) = min over the blocks of  phi(x) + y'(A x - b) + t F(x)

Its gradient is the residual at the minimiser, and its Hessian is ``-A H^-1 A' / t``, where H is the Hessian of
``phi / t + F``. The maximisers for all t > 0 are the central path. This is section 8.1 of Tran Dinh's thesis, with the
sign reversed: there the blocks maximise, and the dual is minimised.

Departures from the thesis:

- The thesis has bounded blocks. Here F includes a weak quadratic term, so that an unbounded block has a minimiser.
- The thesis couples by equations. Here an inequality gets a slack, with a barrier of its own (see `slacks`).
- The blocks are solved only roughly, and their next Newton step is added to the answer. That costs no factorisation,
  and leaves errors of second order.

The blocks are solved in batches of pieces of one shape. A list here has an entry for each batch, and a *point* is in
the batch's coordinates u, from which its equations have been eliminated.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.solvers.batched.barrier import Barrier, Centre
from scpdecomp.solvers.batched.cone_barriers import KINDS
from scpdecomp.solvers.batched.pieces import block_name, times
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.slacks import Slacks
from scpdecomp.subproblem.blocks.share import Share

# The most variables in a piece, since pieces are factorised as dense matrices.
_MOST_VARIABLES = 1500
# So many of a piece's constraint rows count as one variable towards that limit.
_ROWS_PER_VARIABLE = 4
# With more than this fraction of nonzeros, the coupling's matrix is multiplied as a dense one.
_DENSE_FRACTION = 0.03

# At this t the objective has no say, so the minimisers are the analytic centres.
_INFINITE_T = 1e100
# The Newton decrement to which the analytic centres are found. They only serve as a start.
_CENTRE_ACCURACY = 0.3
# On the way back to a saved position, log(t) falls by at most this much from one solve to the next.
_RECOVERY_STRIDE = 1.5
# The Newton decrement of those solves.
_RECOVERY_ACCURACY = 0.1

# A quadratic term grows by this multiple of itself at twice the distance.
_QUADRATIC_GROWTH = 3
# What a piece's inexact solve may add to the gap, in multiples of t: about the square of its Newton decrement.
_INEXACT_GAP = 0.1


def obstacle(share: Share) -> str | None:
    """Return why the path methods cannot take this rank's blocks, or None if they can."""
    for batch in share.batches:
        name = block_name(*batch.owner[0])
        for cone in batch.shape.cones:
            if cone.kind not in KINDS:
                return f"{name} has a {cone.kind} cone, for which there is no barrier"
        if max(batch.shape.width, batch.b.shape[1] // _ROWS_PER_VARIABLE) > _MOST_VARIABLES:
            return f"{name} ties more than {_MOST_VARIABLES} variables together"
    return None


class Position(NamedTuple):
    """The blocks' minimisers for one y and t, and the smoothed dual there.

    `x`, `dual` and `residual` include one more Newton step of the blocks.
    """

    y: Array
    t: float
    # This rank's minimisers, and t times their derivatives in the linear term ``A'y`` and in t.
    centres: list[Centre]
    response: list[Array]
    drift: list[Array]
    # The slacks of the coupling's inequalities, and this rank's variables.
    slack: Array
    x: Array

    # The rest is summed over the ranks: g(y; t), phi(x), F(x), and the Newton steps of all pieces.
    dual: float = 0.0
    value: float = 0.0
    barrier: float = 0.0
    block_steps: float = 0.0
    # The gradient of g, ``A x + slack - b``.
    residual: Array = np.zeros(0)
    # The total of the `ExtraSum`, as one vector.
    extra: Array = np.zeros(0)


class ExtraSum(NamedTuple):
    """More arrays to add over the ranks in the same call as the residual. `size` counts their entries.

    `terms` returns this rank's part. The position that it gets is not yet summed over the ranks.
    """

    size: int
    terms: Callable[[Position], Sequence[Array]]


_NO_EXTRA_SUM = ExtraSum(0, lambda position: ())


class Path:
    """Evaluates the smoothed dual and its derivatives.

    Building it communicates, and so do `analytic_centres`, `solve`, `recover` and `nearby_bound`. A function named
    ``local_...`` returns this rank's term of a sum, without the slacks' term.

    `barriers` are this rank's batches. `degree` is the parameter nu of F, over all blocks and slacks.
    """

    def __init__(self, blocks: CoupledBlocks) -> None:
        self.blocks = blocks
        self._share = blocks.share
        self.barriers = blocks.each(self._build_barriers)

        interior = self._to_variables([barrier.dense.x0 for barrier in self.barriers])
        local_degree = sum(barrier.degree for barrier in self.barriers)
        row_terms, degree = blocks.add(1, 1, lambda: (abs(self._share.A) @ (1 + abs(interior)), local_degree))
        self.slacks = Slacks(blocks, row_terms)
        self.degree = max(degree + len(self.slacks.rows), 1.0)

    def _build_barriers(self) -> list[Barrier]:
        reason = obstacle(self._share)
        if reason:
            raise ModelError(f"{reason}. Use method='excessive-gap'.")
        with self._share.timed("solver"):
            return [Barrier(batch, self.blocks.needed) for batch in self._share.batches]

    def _to_variables(self, by_batch: Sequence[Array]) -> Array:
        """Put the variables of each batch in their places among this rank's."""
        x = np.empty(self._share.size)
        for barrier, values in zip(self.barriers, by_batch):
            x[barrier.pieces.x] = values
        return x

    def _change_in_x(self, changes: Sequence[Array]) -> Array:
        """Turn changes of the points into the change of this rank's variables."""
        return self._to_variables([times(barrier.dense.X, change) for barrier, change in zip(self.barriers, changes)])

    # Solving the blocks.

    def analytic_centres(self) -> tuple[list[Array], float]:
        """Return the points that minimise F, and a t at which the blocks' minimisers are still near them."""
        points: list[Array] = []

        def find_centres() -> list[float]:
            variation = 0.0
            with self._share.timed("solver"):
                for barrier in self.barriers:
                    origin = np.zeros(barrier.dense.q.shape)
                    no_linear_term = np.zeros(barrier.pieces.x.shape)
                    centre = barrier.solve(origin, no_linear_term, _INFINITE_T, _CENTRE_ACCURACY)
                    points.append(centre.u)
                    variation += barrier.objective_norm(centre)
            return [variation]

        (variation,) = self.blocks.add(0, 1, find_centres)
        return points, (variation / self.degree) or 1.0

    def solve(
        self, points: Sequence[Array], y: Array, t: float, accuracy: float, extra: ExtraSum = _NO_EXTRA_SUM
    ) -> Position:
        """Solve the blocks for y and t, from strictly feasible points to a Newton decrement of `accuracy`.

        It takes one collective call.
        """
        blocks = self.blocks
        share = self._share
        slack = self.slacks.minimiser(y, t)
        solved: list[Position] = []

        def solve_blocks() -> list[float | Array]:
            with share.timed("solver"):
                local = self._solve_locally(points, y, t, accuracy, slack)
                solved.append(local)
                numbers = local.dual, local.value, local.barrier, local.block_steps
                return [*numbers, share.A @ local.x, *extra.terms(local)]

        total = blocks.sum(4 + blocks.m + extra.size, solve_blocks)
        dual, value, barrier, block_steps = total[:4].tolist()
        vectors = total[4:]

        rows = self.slacks.rows
        residual = vectors[: blocks.m] - blocks.b
        residual[rows] += slack
        barrier += self.slacks.barrier(slack)
        dual += value + t * barrier + float(y[rows] @ slack - y @ blocks.b)
        return solved[0]._replace(
            dual=dual,
            value=value,
            barrier=barrier,
            block_steps=block_steps,
            residual=residual,
            extra=vectors[blocks.m :],
        )

    def _solve_locally(self, points: Sequence[Array], y: Array, t: float, accuracy: float, slack: Array) -> Position:
        """Return a position whose numbers are this rank's terms. Its `dual` still lacks ``phi + t F - y'b``."""
        linear = self._share.prices(y)
        centres = []
        responses = []
        drifts = []
        minimisers = []
        dual = 0.0
        value = 0.0
        barrier_value = 0.0
        for barrier, point in zip(self.barriers, points):
            self.blocks.engine.limits.check()
            c = linear[barrier.pieces.x]
            centre = barrier.solve(point, c, t, accuracy)
            response, drift = barrier.sensitivity(centre)
            centres.append(centre)
            responses.append(response)
            drifts.append(drift)
            minimisers.append(barrier.x(centre.u + centre.step))
            value += barrier.objective(centre.u)
            barrier_value += barrier.barrier(centre.u)
            # The second term is what the next Newton step would gain.
            dual += np.vdot(c, barrier.x(centre.u)) - t * centre.squared_decrement.sum() / 2
        return Position(
            y=y,
            t=t,
            centres=centres,
            response=responses,
            drift=drifts,
            slack=slack,
            x=self._to_variables(minimisers),
            dual=dual,
            value=value + self._share.offset,
            barrier=barrier_value,
            block_steps=sum(centre.steps for centre in centres),
        )

    def recover(self, y: Array, t: float) -> list[Array]:
        """Return the blocks' minimisers for a saved y and t, by lowering t in stages from the analytic centres."""
        points, first_t = self.analytic_centres()
        stages = max(int(np.log(first_t / t) / _RECOVERY_STRIDE), 0) + 2
        for stage_t in np.geomspace(max(first_t, t), t, stages).tolist():
            position = self.solve(points, y, stage_t, _RECOVERY_ACCURACY)
            points = [centre.u for centre in position.centres]
        return points

    # What a position says about the problem itself.

    def coupling_residual(self, position: Position) -> Array:
        """Return ``A x - b``, without the slacks."""
        residual = position.residual.copy()
        residual[self.slacks.rows] -= position.slack
        return residual

    def nearby_bound(self, position: Position) -> float:
        """Return a lower bound on the objective of feasible points up to twice as far out as the minimisers.

        With a Newton decrement of at most 0.3, a barrier of degree n leaves a gap of at most ``(n + n^0.5 / 2) t``.
        """

        def local_margin() -> list[float]:
            margin = 0.0
            for barrier, centre in zip(self.barriers, position.centres):
                margin_of_piece = barrier.cones.degree**0.5 / 2 + _INEXACT_GAP
                margin += _QUADRATIC_GROWTH * barrier.confinement(centre.u) + len(centre.u) * margin_of_piece
            return [margin]

        (margin,) = self.blocks.add(0, 1, local_margin)
        margin += _QUADRATIC_GROWTH / 2 * float(self.slacks.stiffness @ position.slack**2)
        return position.dual - position.t * (position.barrier + self.degree + margin)

    # First-order predictions.

    def point_changes(self, position: Position, dy: Array) -> list[Array]:
        """Return the first-order change of the minimising points when y moves by dy."""
        linear = self._share.prices(dy / position.t)
        return [
            times(response, linear[barrier.pieces.x]) for barrier, response in zip(self.barriers, position.response)
        ]

    def predicted_points(self, position: Position, dy: Array, t: float) -> list[Array]:
        """Return strictly feasible guesses of the minimising points for ``y + dy`` and a new t."""
        changes = self.point_changes(position, dy)
        relative_dt = t / position.t - 1
        return [
            barrier.towards(centre.u, centre.step + change + relative_dt * drift)
            for barrier, centre, change, drift in zip(self.barriers, position.centres, changes, position.drift)
        ]

    def predicted_x(self, position: Position, dy: Array) -> Array:
        """Return this rank's minimiser for ``y + dy``, to first order. It need not be feasible."""
        return position.x + self._change_in_x(self.point_changes(position, dy))

    # The dual's second derivatives.

    def local_drift(self, position: Position) -> Array:
        """Return this rank's term of t times the residual's derivative in t."""
        return self._share.A @ self._change_in_x(position.drift)

    def local_hessian_product(self, position: Position, v: Array) -> Array:
        """Return this rank's term of ``A H^-1 A' v``."""
        return -position.t * (self._share.A @ self._change_in_x(self.point_changes(position, v)))

    def local_hessian(self, position: Position, diagonal: bool = False) -> Array:
        """Return this rank's term of ``A H^-1 A'``, or only its diagonal."""
        m = self.blocks.m
        total = np.zeros(m if diagonal else (m, m))
        for barrier, response, columns in zip(self.barriers, position.response, self._transposed_columns):
            width = barrier.pieces.x.shape[1]
            if width == 0 or m == 0:
                continue
            inverses = -(barrier.dense.X @ response)
            if sp.issparse(columns):
                total += _sparse_congruence(columns, inverses, diagonal)
            else:
                total += _dense_congruence(columns, inverses, diagonal)
        return total

    @cached_property
    def _transposed_columns(self) -> list[Array | sp.sparray]:
        """For each batch, the transpose of its columns of A: sparse, or dense with a leading axis for the pieces."""
        A = self._share.A
        if sp.issparse(A) and A.nnz > _DENSE_FRACTION * A.shape[0] * A.shape[1]:
            A = A.toarray()
        if sp.issparse(A):
            return [A[:, barrier.pieces.x.ravel()].T for barrier in self.barriers]
        return [np.ascontiguousarray(A.T[barrier.pieces.x]) for barrier in self.barriers]


def _sparse_congruence(C: sp.sparray, inverses: Array, diagonal: bool) -> Array:
    """Return ``C' D C`` or its diagonal, where D is block diagonal with the pieces' `inverses`."""
    count, width, _ = inverses.shape
    size = count * width
    D = sp.bsr_array((inverses, np.arange(count), np.arange(count + 1)), shape=(size, size))
    DC = D.tocsr() @ C
    return C.multiply(DC).sum(axis=0) if diagonal else (C.T @ DC).toarray()


def _dense_congruence(C: Array, inverses: Array, diagonal: bool) -> Array:
    """Return the sum over the pieces of ``C[i]' inverses[i] C[i]``, or its diagonal."""
    _, width, m = C.shape
    DC = inverses * C if width == 1 else inverses @ C
    left = C.reshape(-1, m)
    right = DC.reshape(-1, m)
    return np.einsum("ij,ij->j", left, right) if diagonal else left.T @ right
