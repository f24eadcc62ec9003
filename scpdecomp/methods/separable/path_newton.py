"""Path-following with Newton steps on the smoothed dual: chapter 9 of Tran Dinh's thesis.

`central_path` defines the dual g(y; t), which is maximised here and minimised in the thesis. An iteration solves the
blocks once, at the y and t that the one before has planned, and then plans

    y+ = y - length * g''(y; t)^-1 g'(y; t),    t+ = (1 - sigma) t

``step_rule="short"`` is Algorithm 9.2.2, or with ``inexact=False`` Algorithm 9.3.1. It has two phases:

    Phase 1, until the Newton decrement is at most beta:   sigma = 0, and the damped length (9.2.37)
    Phase 2:   length = 1, and sigma = Delta / (sqrt(nu) + (sqrt(nu) + 1) Delta)                (9.3.5)

The blocks must be convex, with a self-concordant barrier for each of their cones. nu is the sum of their degrees.

Departures from the thesis, beside those of `central_path`:

- The default, ``step_rule="long"``, is not in the thesis, which needs some sqrt(nu) iterations to halve t. It adds
  the path's tangent to the step, and takes a sigma between 0.35 and 0.95: the largest for which the multipliers of the
  scalar inequalities stay positive to first order. Far from the path it keeps t, and a step that then fails to raise
  the dual is shortened in the next iteration.
- The thesis's blocks have linear objectives. Here they may be quadratic.
- An inexact solve is held to a Newton decrement, which the blocks have at hand, and not to the accuracy gamma t. The
  short rule has delta = 0.01 in both phases, and stays in Phase 2 also once a Newton step has been feasible and exact.
- A step at which a block cannot be solved is shortened, and a singular Hessian is shifted.
- The answer is the blocks' minimiser moved by its response to the Newton step, which meets the coupling exactly.
- The run stops on the unsmoothed duality gap, which gives the user a bound, and not on the size of t.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.methods.separable.newton_direction import (
    Direction,
    StepLimits,
    direction_at,
    second_derivatives,
    step_limits,
)
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_flag
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.central_path import Path, Position

# The defaults of `max_iters`. Short steps need many more.
_LONG_STEP_ITERATIONS = 500
_SHORT_STEP_ITERATIONS = 100_000

# The Newton decrement of a piece that counts as solved exactly.
_EXACT_ACCURACY = 1e-6
# That of an inexact solve for long steps: within the region where Newton's method converges quadratically.
_LONG_STEP_ACCURACY = 0.25
# That of all pieces together for short steps: the thesis's delta.
_SHORT_STEP_ACCURACY = 0.01

# The radius beta of the path's neighbourhood, and the blocks' largest move Delta in it, from Lemma 9.2.3,
_INEXACT_RADIUS = 0.089009
_INEXACT_MOVE = 0.067399
# and for exact solves from (9.3.3).
_EXACT_RADIUS = 0.095492
_EXACT_MOVE = 0.113729

# A long step lowers t only if the decrement is at most one, or this multiple of the root of the degree.
_WIDE_NEIGHBOURHOOD = 0.3
# If the full Newton step is safe, t then falls by at least this fraction.
_LEAST_SIGMA = 0.35
# It falls no further than this fraction of the t at which the gap is checked next.
_UNDERSHOOT = 0.5
# A decrement above this, at a residual so many times within the tolerance, means that the coupling has no interior.
_NO_INTERIOR_DECREMENT = 0.5
_NO_INTERIOR_MARGIN = 10

# A step at a fixed t must gain this fraction of what its slope promises: Armijo's condition.
_SUFFICIENT_GAIN = 1e-4
# The dual's relative error from rounding.
_DUAL_ROUNDING = 1e-12
# Its error from inexact solves, in multiples of t times the root of the degree.
_DUAL_INEXACTNESS = 1e-4
# A step that gains too little is shortened by a factor between these two.
_LEAST_BACKTRACK = 0.1
_LARGEST_BACKTRACK = 0.5
# At this length a step is lost in rounding.
_SHORTEST_STEP = 1e-14
# A step at which a block cannot be solved is divided by this.
_RETREAT = 4
# Below this length, it is not the step that makes the block fail.
_SHORTEST_RETREAT = 1e-2

# After a check that finds the gap open, the next waits until t has fallen by this factor.
_CHECK_AGAIN = 0.5
# The run has stalled if the gap is open at this fraction of the t that should close it,
_STALLED_T = 1e-6
# unless the objective has fallen by this fraction of its size since the last check, as an unbounded one does.
_STILL_FALLING = 0.25
# The iterations between two looks for a certificate of infeasibility.
_INFEASIBILITY_PERIOD = 8
# A Newton step counts as exact if it leaves this fraction of the residual. With contradictory rows it leaves more.
_EXACT_STEP = 1e-3


class State(NamedTuple):
    """The last accepted position, and the step planned from it. The names of the fields are a checkpoint's keys."""

    path: Path
    position: Position
    # The next iteration solves the blocks at ``position.y + length * direction`` and t.
    direction: Array
    length: float
    t: float
    # The dual's slope along the Newton step.
    rise: float
    iterations: int = 0
    # Whether a Newton step has led to a strictly feasible point that meets the coupling.
    centred: bool = False
    # The t and the objective at the last check of the gap.
    checked: float = math.inf
    value: float = math.inf


@dataclass(frozen=True)
class PathNewton(CoupledMethod[State]):
    """The method ``"path-newton"``."""

    step_rule: str = "long"
    inexact: bool = True
    tolerance: ClassVar[float] = 1e-6

    def __post_init__(self) -> None:
        require_choice("step_rule", self.step_rule, ("long", "short"))
        require_flag("inexact", self.inexact)

    @property
    def iterations(self) -> int:
        return _LONG_STEP_ITERATIONS if self.step_rule == "long" else _SHORT_STEP_ITERATIONS

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        path = Path(blocks)
        points, t = path.analytic_centres()
        position = self._solve_blocks(path, points, np.zeros(blocks.m), t)
        state = State(path=path, position=position, direction=np.zeros(blocks.m), length=1.0, t=t, rise=0.0)
        return self._plan(blocks, state)

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        state = state._replace(iterations=state.iterations + 1)
        old = state.position
        dy = state.length * state.direction
        try:
            points = state.path.predicted_points(old, dy, state.t)
            new = self._solve_blocks(state.path, points, old.y + dy, state.t)
        except BlockFailure:
            if state.length < _SHORTEST_RETREAT:
                raise
            return _retreat(blocks, state)

        needs_line_search = self.step_rule == "long" and state.t == old.t
        if needs_line_search and not self._gains_enough(state, new):
            return _backtrack(blocks, state, new)
        return self._plan(blocks, state._replace(position=new))

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any]:
        """Leave out the blocks' minimisers, which `resume` finds again from their y and t."""
        return state._asdict() | {"path": None, "position": (state.position.y, state.position.t)}

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        path = Path(blocks)
        y, t = saved["position"]
        position = self._solve_blocks(path, path.recover(y, t), y, t)
        return State(**saved)._replace(path=path, position=position)

    def _solve_blocks(self, path: Path, points: list[Array], y: Array, t: float) -> Position:
        """Solve the blocks, and form the dual's gradient and Hessian: Steps 4 and 5 of Algorithm 9.2.2."""
        if not self.inexact:
            accuracy = _EXACT_ACCURACY
        elif self.step_rule == "long":
            accuracy = _LONG_STEP_ACCURACY
        else:
            accuracy = _SHORT_STEP_ACCURACY / math.sqrt(path.blocks.n)
        return path.solve(points, y, t, accuracy, second_derivatives(path))

    def _gains_enough(self, state: State, new: Position) -> bool:
        """Whether a step at a fixed t has raised the dual as Armijo's condition asks, up to the dual's errors."""
        old = state.position
        noise = _DUAL_ROUNDING * abs(old.dual)
        if self.inexact:
            noise += _DUAL_INEXACTNESS * state.t * math.sqrt(state.path.degree)
        return new.dual - old.dual >= _SUFFICIENT_GAIN * state.length * state.rise - noise

    def _plan(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        """Check an accepted position, and plan the next y and t: Steps 1, 6 and 3 of Algorithm 9.2.2."""
        position = state.position
        direction = direction_at(state.path, position)
        if self.step_rule == "long" and _lacks_interior(blocks, position, direction):
            # There is no centre to go to, and the multipliers would only grow.
            direction = direction._replace(newton=0 * direction.newton, slope=0.0, decrement=0.0)

        limits = step_limits(state.path, position, direction)
        if self.step_rule == "long":
            step = _long_step(state.path, direction, limits)
        else:
            step = _short_step(state, direction, limits, self.inexact)
            direction = direction._replace(tangent=0 * direction.tangent)

        state, report = _check(blocks, state, direction, step.stays_inside)
        sigma = step.sigma
        if self.step_rule == "long":
            check_t = _next_check_t(blocks, state)
            sigma = min(sigma, 1 - _UNDERSHOOT * check_t / position.t) if position.t > check_t else 0.0

        state = state._replace(
            direction=direction.newton + sigma * direction.tangent,
            length=step.length,
            t=(1 - sigma) * position.t,
            rise=direction.slope,
            centred=state.centred or (step.stays_inside and _is_exact(blocks, position, direction)),
        )
        return state, report


# The two step rules. Each narrows the limits of a direction to the step that is taken.


def _short_step(state: State, direction: Direction, limits: StepLimits, inexact: bool) -> StepLimits:
    """Return the thesis's step. In Phase 1 it does not count as staying inside, so the gap is not checked."""
    radius = _INEXACT_RADIUS if inexact else _EXACT_RADIUS
    is_phase_two = state.centred or direction.decrement <= radius
    if not is_phase_two:
        delta = _SHORT_STEP_ACCURACY if inexact else 0.0
        return StepLimits(stays_inside=False, length=_damped_length(direction.decrement, delta), sigma=0.0)

    move = _INEXACT_MOVE if inexact else _EXACT_MOVE
    root = math.sqrt(state.path.degree)
    return limits._replace(length=1.0, sigma=move / (root + (root + 1) * move))


def _damped_length(decrement: float, delta: float) -> float:
    """Return the step length (9.2.37) of Algorithm 9.2.3, which is ``1 / (1 + decrement)`` for exact solves."""
    root = math.sqrt((1 - delta) ** 2 * decrement**2 - 4 * delta * decrement)
    return ((1 - delta) * decrement - 2 * delta + root) / (2 * decrement * (1 + decrement))


def _long_step(path: Path, direction: Direction, limits: StepLimits) -> StepLimits:
    """Return a full step that lowers t, or else the longest safe step at the same t."""
    is_far = direction.decrement > max(1.0, _WIDE_NEIGHBOURHOOD * math.sqrt(path.degree))
    if is_far:
        return limits._replace(sigma=0.0)
    if limits.length == 1:
        return limits._replace(sigma=max(limits.sigma, _LEAST_SIGMA))
    if limits.sigma:
        return limits._replace(length=1.0)
    return limits


def _lacks_interior(blocks: CoupledBlocks, position: Position, direction: Direction) -> bool:
    """Whether the Newton step is long although the coupling holds, as when it holds only on the blocks' boundary."""
    if direction.decrement > _NO_INTERIOR_DECREMENT:
        return bool((np.abs(position.residual) <= blocks.limits / _NO_INTERIOR_MARGIN).all())
    return False


def _is_exact(blocks: CoupledBlocks, position: Position, direction: Direction) -> bool:
    """Whether the Newton step removes the residual, to first order."""
    remainder = position.residual - direction.hessian @ direction.newton / position.t
    return largest(remainder) <= _EXACT_STEP * largest(position.residual) + largest(blocks.limits)


# Steps that fail. The position stays, and the next iteration tries a shorter step.


def _retreat(blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
    """Shorten a step at which a block could not be solved, in both y and t."""
    old_t = state.position.t
    state = state._replace(length=state.length / _RETREAT, t=old_t + (state.t - old_t) / _RETREAT)
    return state, _report(blocks, state, block_steps=0)


def _backtrack(blocks: CoupledBlocks, state: State, rejected: Position) -> tuple[State, Report]:
    """Shorten a step that gained too little, to the top of the parabola through what is known of the dual."""
    gain = rejected.dual - state.position.dual
    promised = state.length * state.rise
    top = promised / (2 * (promised - gain))
    length = state.length * min(max(top, _LEAST_BACKTRACK), _LARGEST_BACKTRACK)
    report = _report(blocks, state, rejected.block_steps)
    if math.isnan(length) or length <= _SHORTEST_STEP:
        _give_up(blocks, report, state.position)
    return state._replace(length=length), report


# Reports, and the end of a run.


def _report(blocks: CoupledBlocks, state: State, block_steps: float) -> Report:
    position = state.position
    residual = state.path.coupling_residual(position)
    return blocks.report(position.x, position.y, position.value, residual, t=position.t, block_steps=block_steps)


def _final_t(blocks: CoupledBlocks, state: State) -> float:
    """Return the t that should close the gap, which on the central path is at most t times the degree."""
    return blocks.tol * blocks.size(state.position.value) / state.path.degree


def _next_check_t(blocks: CoupledBlocks, state: State) -> float:
    """Return the t from which the gap is checked next."""
    return min(_final_t(blocks, state), _CHECK_AGAIN * state.checked)


def _check(blocks: CoupledBlocks, state: State, direction: Direction, stays_inside: bool) -> tuple[State, Report]:
    """Report the position, and when it is time check it for optimality and the problem for infeasibility."""
    position = state.position
    report = _report(blocks, state, position.block_steps)
    report.details["decrement"] = direction.decrement
    if stays_inside and position.t <= _next_check_t(blocks, state):
        report = _check_gap(blocks, state, direction.newton, report.details)
        state = state._replace(checked=position.t, value=report.value)
    if report.status is None and (state.iterations + 1) % _INFEASIBILITY_PERIOD == 0:
        may_be_infeasible = not report.feasible and not state.centred
        blocks.refute(report, [direction.newton, position.y] if may_be_infeasible else [])
    return state, report


def _check_gap(blocks: CoupledBlocks, state: State, newton: Array, details: dict[str, float]) -> Report:
    """Assess the point that the Newton step leads to, and give up if a much smaller t has not closed the gap."""
    path = state.path
    position = state.position
    x = path.predicted_x(position, newton)
    report = blocks.assess(x, position.y + newton, path.nearby_bound(position), **details)
    if report.status is not None or blocks.is_unbounded(report):
        return report
    is_falling = report.value < state.value - _STILL_FALLING * blocks.size(report.value)
    if position.t < _STALLED_T * _final_t(blocks, state) and not is_falling:
        _give_up(blocks, report, position)
    return report


def _give_up(blocks: CoupledBlocks, report: Report, position: Position) -> None:
    """End the run: as infeasible or unbounded if that can be shown, and otherwise as stalled."""
    blocks.refute(report, [] if report.feasible else [position.y, position.residual])
    if report.status is None:
        report.status = Status.STALLED
        report.message = "Rounding keeps the path from being followed any further."
