"""The steps of the excessive gap technique, from chapter 7 of Tran Dinh's thesis.

The dual function and the objective are both smoothed, around the centres xc and yc:

    g(y; beta1) = min over the blocks of  phi(x) + y'(A x - b) + beta1 |x - xc|^2 / 2,   attained at x*(y)
    f(x; beta2) = max over y of           phi(x) + y'(A x - b) - beta2 |y - yc|^2 / 2,   attained at y*(x)

Every step keeps the excessive gap condition (7.2.6), ``f(x; beta2) <= g(y; beta1) + beta1 * shift``, while beta1 and
beta2 fall. That closes the duality gap and the residual together. The two kinds of step are:

    dual step (7.4.1), one solve of the blocks      primal step (7.3.4), two solves
    y^ = (1 - tau) y + tau y*(x)                    x^ = (1 - tau) x + tau x*(y)
    x+ = (1 - tau) x + tau x*(y^)                   y+ = (1 - tau) y + tau y*(x^)
    y+ = y^ + beta1 (A x*(y^) - b)                  x+ = argmin phi(x) + y*(x^)'A x + |x - x^|^2 / (2 beta2)

The norms are those of a `Metric`, in which the thesis's constant L is one. `excessive_gap` builds its method from
these steps and lists the departures from the thesis. `two_level` solves its subproblems with them.
"""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.separable.metric import Metric
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.program import EXACT
from scpdecomp.structure.coupled.blocks import CoupledBlocks

# What stands in for the largest ``|x - xc|^2 / 2`` in the blocks, as a multiple of the largest seen.
_DIAMETER = 2.0
# The constant in the prox-function (Assumption A.7.4.9), in the same unit. It keeps the damping factor at 0.9 or more.
_SHIFT = 18.0

# A round has at least this many steps, so that the distances travelled in it mean something.
_SHORTEST_ROUND = 4
# A round ends once its error has fallen to this fraction.
_SUFFICIENT_DECAY = 0.2
# It also ends once it has taken this fraction of all iterations, so that rounds grow at most geometrically.
_LONGEST_ROUND = 0.36


@stored("excessive-gap round")
class Round(NamedTuple):
    """What stays fixed between two restarts."""

    metric: Metric
    # The centres xc and yc.
    x: Array
    y: Array
    # The first beta1: the ratio of the distances that y and x are expected to go.
    balance: float = 1.0
    # For a strongly convex problem, which needs no smoothing: the fixed weights of its proximal term at xc, or zeros.
    proximal: Array | None = None


@stored("excessive-gap iterate")
class Iterate(NamedTuple):
    """A pair (x, y) that meets the excessive gap condition for beta1 and beta2."""

    x: Array
    y: Array
    # ``A x - b`` and phi(x).
    residual: Array
    value: float
    # An upper bound on ``|x - xc|^2 / 2``.
    moved: float
    beta1: float
    beta2: float
    # The largest ``|x*(y) - xc|^2 / 2`` in this round, and the round's steps so far.
    farthest: float
    steps: int = 0

    @property
    def shift(self) -> float:
        """The constant in the prox-function."""
        return _SHIFT * self.farthest


class _Solution(NamedTuple):
    """The outcome of one solve of the blocks."""

    # The minimiser, or its average with an earlier point, and the objective there.
    x: Array
    value: float
    # ``A x - b`` and ``|x - xc|^2 / 2`` at the minimiser itself.
    residual: Array
    distance: float


class Scheme:
    """The steps of one round. The blocks are solved to `accuracy`. Without `evaluate`, every `value` is zero."""

    def __init__(self, blocks: CoupledBlocks, round_: Round, accuracy: float = EXACT, evaluate: bool = True) -> None:
        self._blocks = blocks
        self._round = round_
        self._accuracy = accuracy
        self._evaluate = evaluate

    def first_iterate(self) -> Iterate:
        """Return the starting point (7.3.3), or (7.6.7) for a strongly convex problem."""
        beta1 = self._round.balance
        solution = self._solve(self._round.y, self._smoothing_weight(beta1), self._round.x)
        return Iterate(
            x=solution.x,
            y=self._ascend(self._round.y, solution.residual, beta1),
            residual=solution.residual,
            value=solution.value,
            moved=solution.distance,
            beta1=beta1,
            beta2=1 / beta1,
            farthest=solution.distance,
        )

    def dual_step(self, old: Iterate, lower_beta1: bool) -> Iterate:
        """Take the step (7.4.1), and lower beta2. With `lower_beta1` this is (7.4.2), and otherwise beta1 stays."""
        tau = largest_step(old)  # (7.4.5)
        y_hat = (1 - tau) * old.y + tau * self._best_multipliers(old.residual, old.beta2)
        solution = self._solve(y_hat, self._smoothing_weight(old.beta1), self._round.x, old.x, tau)

        farthest = max(old.farthest, solution.distance)
        alpha = 0.0
        if lower_beta1:
            alpha = (solution.distance / (farthest or 1.0) + _SHIFT) / (_DIAMETER + _SHIFT)  # (7.4.4)
        return Iterate(
            x=solution.x,
            y=self._ascend(y_hat, solution.residual, old.beta1),
            residual=(1 - tau) * old.residual + tau * solution.residual,
            value=solution.value,
            moved=((1 - tau) * math.sqrt(old.moved) + tau * math.sqrt(solution.distance)) ** 2,
            beta1=(1 - alpha * tau) * old.beta1,
            beta2=(1 - tau) * old.beta2,
            farthest=farthest,
            steps=old.steps + 1,
        )

    def primal_step(self, old: Iterate, lower_beta2: bool) -> Iterate:
        """Take the step (7.3.4), and lower beta1. With `lower_beta2` this is (7.3.5), and otherwise beta2 stays."""
        if lower_beta2:
            tau = 1 / (1 + (old.beta1 * old.beta2) ** -0.5)  # (7.3.6)
            beta2 = (1 - tau) * old.beta2
        else:
            tau = largest_step(old)  # (7.5.4)
            beta2 = old.beta2

        hat = self._solve(old.y, self._smoothing_weight(old.beta1), self._round.x, old.x, tau, evaluate=False)
        residual_hat = (1 - tau) * old.residual + tau * hat.residual
        y_star = self._best_multipliers(residual_hat, beta2)
        solution = self._solve(y_star, self._round.metric.columns / beta2, hat.x)  # (7.2.13)
        return Iterate(
            x=solution.x,
            y=(1 - tau) * old.y + tau * y_star,
            residual=solution.residual,
            value=solution.value,
            moved=solution.distance,
            beta1=(1 - tau) * old.beta1,
            beta2=beta2,
            farthest=max(old.farthest, hat.distance),
            steps=old.steps + 1,
        )

    def coupling_error(self, iterate: Iterate) -> float:
        """Return the norm of the residual, in which a slack inequality counts as far as it has a multiplier."""
        balance = self._round.balance
        change = self._ascend(iterate.y, iterate.residual, balance) - iterate.y
        return math.sqrt(change @ (change / self._round.metric.rows)) / balance

    def error(self, iterate: Iterate) -> float:
        """Return the error in the optimality conditions: the coupling's, and the gradient of the smoothing term."""
        is_smoothed = self._round.proximal is None
        smoothing = iterate.beta1 / self._round.balance if is_smoothed else 0.0
        return math.hypot(self.coupling_error(iterate), smoothing * math.sqrt(2 * iterate.moved))

    def should_restart(self, iterate: Iterate, first_error: float, iterations: int) -> bool:
        """Whether the round is over. `first_error` is that of its first iterate, and `iterations` counts all rounds."""
        if iterate.steps < _SHORTEST_ROUND:
            return False
        has_decayed = self.error(iterate) <= _SUFFICIENT_DECAY * first_error
        return has_decayed or iterate.steps >= _LONGEST_ROUND * iterations

    def _ascend(self, y: Array, residual: Array, length: float) -> Array:
        """Take a projected gradient step on the dual."""
        return self._blocks.project(y + length * self._round.metric.rows * residual)

    def _best_multipliers(self, residual: Array, beta2: float) -> Array:
        """Return y*(x), for an x with this residual."""
        return self._ascend(self._round.y, residual, 1 / beta2)

    def _smoothing_weight(self, beta1: float) -> Array:
        """Return the weights of the proximal term at xc that defines x*(y)."""
        if self._round.proximal is not None:
            return self._round.proximal
        return beta1 * self._round.metric.columns

    def _distance(self, x: Array) -> float:
        """Return this rank's term of ``|x - xc|^2 / 2``."""
        if self._round.proximal is not None and self._evaluate:
            # The strongly convex variant has no use for it. The subproblems of `two_level`, not evaluated, do.
            return 0.0
        change = x - self._round.x
        return float(np.square(change, out=change) @ self._round.metric.columns) / 2

    def _solve(
        self, y: Array, weight: Array, centre: Array, old: Array | None = None, tau: float = 1.0, evaluate: bool = True
    ) -> _Solution:
        """Minimise the Lagrangian plus a proximal term, in one collective call.

        With an `old` point, the solution's x is ``(1 - tau) * old + tau * minimiser``.
        """
        share = self._blocks.share
        points = []

        def solve_blocks() -> tuple[Array, float, float]:
            with share.timed("solver"):
                x = share.solve(share.prices(y), weight, centre, self._accuracy)
                Ax = share.A @ x
                distance = self._distance(x)
                if old is not None:
                    # In place, since with closed-form blocks a temporary costs a good part of the solve.
                    x -= old
                    x *= tau
                    x += old
            points.append(x)
            with share.timed("derivatives"):
                value = share.value(x) if evaluate and self._evaluate else 0.0
            return Ax, value, distance

        Ax, value, distance = self._blocks.add(1, 2, solve_blocks)
        return _Solution(points[0], value, Ax - self._blocks.b, distance)


def largest_step(iterate: Iterate) -> float:
    """Return the largest tau that (7.4.5) allows, which solves ``tau^2 / (1 - tau) = beta1 beta2``."""
    return 2 / (1 + math.sqrt(1 + 4 / (iterate.beta1 * iterate.beta2)))
