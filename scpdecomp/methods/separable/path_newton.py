"""Path-following with Newton steps on the smoothed dual: chapter 9 of Tran Dinh's thesis.

    t+ = (1 - sigma) t,    y+ = y - g''(y; t+)^-1 g'(y; t+)

``step_rule="short"`` is Algorithm 9.2.2 after the damped steps of Algorithm 9.2.3, or with ``inexact=False``
Algorithm 9.3.1. Its sigma is of the order of one over the root of the barrier's degree. The default adds the path's
tangent to the step, and takes a sigma between 0.35 and 0.95: the largest for which the scalar inequalities'
multipliers stay positive to first order. One iteration solves the blocks once. A step at a fixed t that fails to
raise the dual is shortened in the next.

The answer is the blocks' minimiser moved by its response to the Newton step, which meets the coupling exactly.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice, require_flag
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.pieces import BlockFailure, times
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.central_path import Path, Position

_SHRINKS = np.array([0.0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])
# The most that a slack may grow in a step, the decrement for each root of the degree up to which t falls, and the
# least share by which it then does.
_GROWTH, _WIDE, _LEAST_SHRINK = 0.9, 0.3, 0.35
# The blocks' Newton decrement: in an exact solve, in an inexact one, and of all blocks together for short steps.
_EXACT, _INEXACT, _SHORT_INEXACT = 1e-6, 0.25, 0.01
# The radius of the neighbourhood and the largest move of the blocks in it, without and with inexact solves.
_SHORT = {False: (0.095492, 0.113729), True: (0.089009, 0.067399)}


class State(NamedTuple):
    """The next iteration tries ``y + length * direction`` at t. `rise` is the dual's slope along the direction."""

    path: Path
    position: Position
    direction: Array
    length: float
    t: float
    rise: float
    iterations: int = 0
    centred: bool = False
    # The t and the objective at the last check of the gap.
    checked: float = math.inf
    value: float = math.inf


@dataclass(frozen=True)
class PathNewton(CoupledMethod[State]):
    step_rule: str = "long"
    inexact: bool = True
    tolerance: ClassVar[float] = 1e-6

    def __post_init__(self) -> None:
        require_choice("step_rule", self.step_rule, ("long", "short"))
        require_flag("inexact", self.inexact)

    @property
    def iterations(self) -> int:
        return 500 if self.step_rule == "long" else 100_000

    def _evaluate(self, path: Path, points: list[Array], y: Array, t: float) -> Position:
        m, inexact = len(y), _INEXACT if self.step_rule == "long" else _SHORT_INEXACT / math.sqrt(path.blocks.n)
        extra = m * (m + 1), lambda position: (path.own_drift(position), path.own_hessian(position))
        return path.at(points, y, t, inexact if self.inexact else _EXACT, extra)

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        path = Path(blocks)
        points, t = path.first()
        position = self._evaluate(path, points, np.zeros(blocks.m), t)
        return self._plan(blocks, State(path, position, position.y, 1.0, t, 0.0))

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        path, old, direction, length, t, rise = state[:6]
        state = state._replace(iterations=state.iterations + 1)
        try:
            new = self._evaluate(path, path.predicted(old, length * direction, t), old.y + length * direction, t)
        except BlockFailure:
            if length < 1e-2:
                raise
            return state._replace(length=length / 4, t=old.t + (t - old.t) / 4), self._report(blocks, path, old, 0)
        gain, noise = new.dual - old.dual, 1e-12 * abs(old.dual) + 1e-4 * t * self.inexact * math.sqrt(path.degree)
        if t == old.t and self.step_rule == "long" and not gain >= 1e-4 * length * rise - noise:
            shorter = length * min(max(length * rise / (2 * (length * rise - gain)), 0.1), 0.5)
            report = self._report(blocks, path, old, new.block_steps)
            if not shorter > 1e-14:
                _stall(blocks, report, old)
            return state._replace(length=shorter), report
        return self._plan(blocks, state._replace(position=new))

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any]:
        return state._asdict() | {"path": None, "position": state.position[:2]}

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        path, (y, t) = Path(blocks), saved["position"]
        return State(**saved)._replace(path=path, position=self._evaluate(path, path.recovered(y, t), y, t))

    def _report(self, blocks: CoupledBlocks, path: Path, at: Position, steps: float) -> Report:
        return blocks.report(at.x, at.y, at.value, path.coupling_residual(at), t=at.t, block_steps=steps)

    def _plan(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        path, at, m = state.path, state.position, blocks.m
        diagonal, drift = path.slack_terms(at)
        hessian = at.extra[m:].reshape(m, m) + np.diag(diagonal)
        newton, tangent = at.t * _solve(hessian, np.column_stack([at.residual, -at.extra[:m] - drift])).T
        rise = float(newton @ at.residual)
        decrement = math.sqrt(max(rise, 0.0) / at.t)
        if self.step_rule == "long" and decrement > 0.5 and (np.abs(at.residual) <= blocks.limits / 10).all():
            # The coupling leaves no interior, so there is no centre to go to, and the multipliers would only grow.
            newton, rise, decrement = 0 * newton, 0.0, 0.0
        inside, length, shrink = _limits(path, at, newton, tangent)
        if decrement > max(1.0, _WIDE * math.sqrt(path.degree)):
            shrink = 0.0
        elif length == 1:
            shrink = max(shrink, _LEAST_SHRINK)
        length = 1.0 if shrink else length
        if self.step_rule == "short":
            radius, move = _SHORT[self.inexact]
            root, following = math.sqrt(path.degree), state.centred or decrement <= radius
            shrink, length = following * move / (root + (root + 1) * move), 1 if following else _damped(decrement, self)
            inside, tangent = inside and following, 0 * tangent

        report = self._report(blocks, path, at, at.block_steps)
        report.details["decrement"] = decrement
        wanted = blocks.tol * blocks.size(at.value) / path.degree
        if inside and at.t <= min(wanted, state.checked / 2):
            report = blocks.assess(path.moved(at, newton), at.y + newton, path.nearby_bound(at), **report.details)
            is_falling = report.value < state.value - blocks.size(report.value) / 4
            state = state._replace(checked=at.t, value=report.value)
            if report.status is None and not blocks.is_unbounded(report) and at.t < 1e-6 * wanted and not is_falling:
                _stall(blocks, report, at)
        if report.status is None and state.iterations % 8 == 7:
            blocks.refute(report, [newton, at.y] * (not report.feasible and not state.centred))
        if self.step_rule == "long":
            goal = min(wanted, state.checked / 2)
            shrink = min(shrink, 1 - 0.5 * goal / at.t) if at.t > goal else 0.0
        exact = largest(at.residual - hessian @ newton / at.t) <= 1e-3 * largest(at.residual) + largest(blocks.limits)
        return state._replace(
            direction=newton + shrink * tangent,
            length=length,
            t=(1 - shrink) * at.t,
            rise=rise,
            centred=state.centred or (inside and exact),
        ), report


def _damped(decrement: float, method: PathNewton) -> float:
    """The step length of Algorithm 9.2.3, which is ``1 / (1 + decrement)`` for exact solves."""
    error = _SHORT_INEXACT * method.inexact
    root = math.sqrt((1 - error) ** 2 * decrement**2 - 4 * error * decrement)
    return ((1 - error) * decrement - 2 * error + root) / (2 * decrement * (1 + decrement))


def _stall(blocks: CoupledBlocks, report: Report, at: Position) -> None:
    blocks.refute(report, [at.y, at.residual] * (not report.feasible))
    if report.status is None:
        report.status, report.message = Status.STALLED, "Rounding keeps the path from being followed any further."


def _solve(hessian: Array, right: Array) -> Array:
    """Redundant rows make the Hessian singular, so it is shifted a little and the answer refined."""
    if not len(hessian):
        return right
    scale = np.diag(hessian) + (np.diag(hessian) <= 0)
    for shift in 10.0 ** np.arange(-13, 1, 2):
        try:
            factor = cho_factor(hessian + np.diag(shift * scale), overwrite_a=True, check_finite=False)
            break
        except LinAlgError:
            continue
    answer = cho_solve(factor, right, check_finite=False)
    return answer + cho_solve(factor, right - hessian @ answer, check_finite=False)


def _limits(path: Path, at: Position, newton: Array, tangent: Array) -> tuple[bool, float, float]:
    """Return whether the Newton step's response is feasible, its longest safe length, and how far t may fall with it.

    A scalar slack that grows by a share d has a multiplier that falls by about as much.
    """

    def own() -> list[Array]:
        centring, following = [path.slack_growth(at, newton, 0.0)], [path.slack_growth(at, tangent, 1.0)]
        outside = (centring[0] <= -1).any()
        parts = zip(path.barriers, at.centres, path.changes(at, newton), path.changes(at, tangent), at.drift)
        for barrier, centre, to_centre, along, drift in parts:
            s, k = barrier.slack(centre.u), barrier.cones.scalars
            moves = [-times(barrier.dense.G, change) for change in (centre.step + to_centre, along - drift)]
            outside |= not barrier.cones.inside(s + moves[0]).all()
            centring.append((moves[0][:, :k] / s[:, :k]).ravel())
            following.append((moves[1][:, :k] / s[:, :k]).ravel())
        first, second = np.concatenate(centring), np.concatenate(following)
        growths = [(first + shrink * second).max(initial=-1.0) / (1 - shrink) for shrink in _SHRINKS]
        return [np.array([outside, *growths])]

    outside, *growths = path.blocks.max(1 + len(_SHRINKS), own)
    safe = _SHRINKS[np.array(growths) <= _GROWTH]
    return not outside, _GROWTH / max(growths[0], _GROWTH), float(safe[-1]) if len(safe) else 0.0
