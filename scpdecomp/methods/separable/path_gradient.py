"""Path-following with gradient steps on the smoothed dual: chapter 8 of Tran Dinh's thesis.

    y+ = y + t / (c (c + |r|)) r,    with r the residual and c the norm of A in the blocks' local norms

``variant="gradient"`` is Algorithm 8.2.1, in which t falls by a share that shrinks with the residual. ``"fast"``
is Algorithm 8.3.1, which adds momentum at a fixed t. ``"switching"`` takes the first until ``|r| <= c``, as in
Remark 8.3.3.

Departures from the thesis. Whenever the residual is small, t is cut and the rows are scaled anew: up to 300
of them are made orthonormal in the local norm, and more only of length one. c comes from one step of the power method
in each iteration. The fast scheme takes for its constant the largest recent c, and
drops its momentum when that points downhill.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.methods.separable.metric import largest_eigenvalue
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.central_path import Path, Position

_CUT, _CENTRED, _ACCURACY, _MARGIN = 0.3, 0.3, 0.03, 1.05
_MOST_MIXED = 300


def _scaled(rows: Array, v: Array) -> Array:
    return rows @ v if rows.ndim == 2 else rows * v


class State(NamedTuple):
    """The position is at the fast scheme's v. In the norm that `rows` scales, `probe` is a leading eigenvector."""

    path: Path
    position: Position
    y: Array
    rows: Array
    probe: Array
    norm: float
    least_barrier: float
    fast: bool
    theta: float = 1.0
    iterations: int = 0
    next_check: int = 0
    next_doubt: int = 16
    stage_began: int = 0
    passed: tuple[Array, float] | None = None


@dataclass(frozen=True)
class PathGradient(CoupledMethod[State]):
    variant: str = "switching"
    tolerance: ClassVar[float] = 1e-3
    iterations: ClassVar[int] = 50_000

    def __post_init__(self) -> None:
        require_choice("variant", self.variant, ("switching", "gradient", "fast"))

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        path, y = Path(blocks), np.zeros(blocks.m)
        points, t = path.first()
        at = path.at(points, y, t, _ACCURACY, (0, lambda position: ()))
        probe = np.random.default_rng(0).standard_normal(blocks.m)
        # The thesis's barrier is zero at the analytic centre, which is near the first minimiser.
        state = State(path, at, y, y, probe / (np.linalg.norm(probe) or 1), 1.0, at.barrier - 1, False)
        return self._rescaled(blocks, state), blocks.report(at.x, y, at.value, path.coupling_residual(at))

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any]:
        return state._asdict() | {"path": None, "position": state.position[:2]}

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        path, (y, t) = Path(blocks), saved["position"]
        return State(**saved)._replace(
            path=path, position=path.at(path.recovered(y, t), y, t, _ACCURACY, (0, lambda at: ()))
        )

    def _rescaled(self, blocks: CoupledBlocks, state: State) -> State:
        path, at = state.path, state.position
        slacks = path.slack_terms(at)[0]
        if 1 < blocks.m <= _MOST_MIXED:
            hessian = np.array(blocks.add(blocks.m, 0, lambda: [path.own_hessian(at)])) + np.diag(slacks)
            scale = 1 / np.sqrt(hessian.diagonal() + (hessian.diagonal() <= 0))
            values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
            rows = (scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-12)) @ vectors.T).T
            return state._replace(y=at.y, rows=rows, norm=_MARGIN, theta=1.0, stage_began=state.iterations)
        diagonal = blocks.add(1, 0, lambda: [path.own_hessian(at, diagonal=True)])[0] + slacks
        rows = 1 / np.sqrt(diagonal + (diagonal <= 0))

        def product(v: Array) -> Array:
            return rows * (blocks.add(1, 0, lambda: [path.own_product(at, rows * v)])[0] + slacks * rows * v)

        norm = math.sqrt(max(largest_eigenvalue(product, blocks.m), 1.0))
        return state._replace(y=at.y, rows=rows, norm=norm, theta=1.0, stage_began=state.iterations)

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        path, at, y, rows, probe, c = state[:6]
        gradient, t, theta = _scaled(rows, at.residual), at.t, state.theta
        direction, probed = _scaled(rows.T, gradient), _scaled(rows.T, probe)
        length = float(np.linalg.norm(gradient))
        fast = self.variant == "fast" or (self.variant == "switching" and (state.fast or length <= c))
        ahead = new_y = at.y + t / (c * (c + length)) * direction
        if not fast:
            omega = length / c - math.log1p(length / c)
            t *= 1 - omega / (2 * (omega + max(at.barrier - state.least_barrier, path.degree)))
        elif at.residual @ (new_y - y) < 0:
            theta = 1.0
        else:
            # The constant must be at least the residual's norm.
            aim = (at.y - (1 - theta) * y) / theta + t / (2 * max(c, length) ** 2 * theta) * direction
            theta *= (math.sqrt(theta**2 + 4) - theta) / 2
            ahead = (1 - theta) * new_y + theta * aim

        allowed = blocks.tol * blocks.size(at.value)
        wanted, priced = allowed / path.degree, float(np.abs(at.y) @ np.abs(at.residual))
        # The scaled residual hides slow directions, so the violation itself must fall along with t.
        slack = _CENTRED * math.sqrt(max(t / wanted, 1.0))
        centred = length <= _CENTRED and bool((np.abs(at.residual) <= slack * blocks.limits).all())
        cut = centred and t > wanted and priced <= t * path.degree
        iterations = state.iterations + 1
        report = blocks.report(at.x, at.y, at.value, path.coupling_residual(at), t=at.t)
        if report.feasible and t <= 10 * wanted and iterations >= state.next_check:
            report = blocks.assess(at.x, at.y, t=at.t)
            state = state._replace(next_check=iterations + max(4, iterations // 16))
            cut = length <= _CENTRED and priced <= _CENTRED * allowed
        if iterations >= state.next_doubt and report.status is None:
            blocks.refute(report, [direction, at.y] * (not report.feasible and state.passed is None))
            state = state._replace(next_doubt=2 * iterations)
        if report.status is not None:
            return state, report
        if cut:
            # The path is nearly straight, so go on along the line through the last two points on it.
            before, t_before = state.passed or (new_y, math.inf)
            state = state._replace(passed=(new_y, t))
            t, ahead, fast = _CUT * t, new_y + (new_y - before) * (1 - _CUT) * t / (t_before - t), False

        extra = blocks.m, lambda position: [path.own_product(position, probed)]
        new = path.at(path.predicted(at, ahead - at.y, t), ahead, t, _ACCURACY, extra)
        image = _scaled(rows, new.extra + path.slack_terms(new)[0] * probed)
        size = float(np.linalg.norm(image))
        norm = max(_MARGIN * math.sqrt(size), c * (0.99 if fast else 0.9), 1e-8)
        state = state._replace(
            position=new, y=new_y, probe=image / size if size else probe, norm=norm, fast=fast, theta=theta
        )
        state = state._replace(iterations=iterations)
        stale = iterations - state.stage_began >= max(20, iterations // 3) and theta == 1
        return self._rescaled(blocks, state) if cut or stale else state, report
