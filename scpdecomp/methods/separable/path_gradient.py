"""Path-following with gradient steps on the smoothed dual: chapter 8 of Tran Dinh's thesis.

`central_path` defines the dual g(y; t), which is maximised here and minimised in the thesis. Let r be its gradient at
v, the residual, and c the norm of A in the blocks' local norms. Every iteration solves the blocks once, and takes

    y+ = v + t / (c (c + |r|)) r                                        (8.2.13)

``variant="gradient"`` is Algorithm 8.2.1, which lowers t. With ``omega = |r| / c - log(1 + |r| / c)``,

    v+ = y+,    t+ = (1 - omega / (2 (omega + F(x)))) t                 (8.2.16)

``variant="fast"`` is Algorithm 8.3.1, which adds momentum at a fixed t:

    z+ = (v - (1 - theta) y) / theta + t / (2 c^2 theta) r              (8.3.2)
    theta+ = theta (sqrt(theta^2 + 4) - theta) / 2
    v+ = (1 - theta+) y+ + theta+ z+                                    (8.3.8)

``variant="switching"`` takes the first until ``|r| <= c`` and then the second, as in Remark 8.3.3. The blocks must be
convex, with a self-concordant barrier for each of their cones.

Departures from the thesis, beside those of `central_path`:

- Whenever the residual is small, t is cut by a fixed factor, and y follows the line through the last two points at
  which that happened. Rule (8.2.16) alone lowers t ever more slowly, and Algorithm 8.3.1 never does. After a cut,
  the switching variant begins again with its first phase.
- The rows are scaled anew at each cut, and when the scaling has grown old, since the dual's curvature changes along
  the path. Up to 300 rows are made orthonormal in the local norm, and more only of length one.
- c comes from one step of the power method in each iteration, which needs no further collective call. It may fall only
  slowly. The fast scheme takes this c too, or |r| if that is larger, for the thesis's far larger global bound.
- The fast scheme drops its momentum when that points downhill.
- F(x) in (8.2.16) is measured from the first minimiser, since the barriers are not zero at the analytic centre. It
  counts as at least the barrier's degree, which keeps t from collapsing at the start. Rule (8.2.17) is not used.
- The run stops on the unsmoothed duality gap, which gives the user a bound, and not on the sizes of t and r.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.methods.separable import schedule
from scpdecomp.methods.separable.lanczos import largest_eigenvalue
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.options import require_choice
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.central_path import ExtraSum, Path, Position

# The Newton decrement to which the blocks are solved. The gradient's error is about its square.
_BLOCK_ACCURACY = 0.03

# A point is near the central path if its scaled residual is at most this.
_CENTRED = 0.3
# There t is cut by this factor.
_CUT = 0.3
# The gap is checked from this multiple of the t that guarantees the tolerance, since it often closes earlier.
_CHECK_FROM = 10

# The power method's estimate of c is too low, and is raised by this factor.
_NORM_MARGIN = 1.05
# In one iteration c falls at most by this factor, in case the power method has lost the leading eigenvector.
_NORM_DECAY = 0.9
# The same for the fast scheme, whose theory wants a constant.
_FAST_NORM_DECAY = 0.99
# The least c, which keeps the step finite.
_LEAST_NORM = 1e-8

# Up to this many rows are made orthonormal. That sends and decomposes a dense matrix.
_MOST_ORTHONORMAL_ROWS = 300
# Redundant rows give eigenvalues of zero, which count as this.
_LEAST_EIGENVALUE = 1e-12
# A scaling is old after at least this many iterations,
_SCALING_LIFE = 20
# and after all iterations so far divided by this, so that rescaling takes an ever smaller part of the time.
_SCALING_LIFE_DIVISOR = 3


class State(NamedTuple):
    """The state between two iterations. The names of its fields are the keys of a checkpoint."""

    path: Path
    # The blocks' solution at v, and the iterate y. The two differ only by momentum or a cut.
    position: Position
    y: Array
    # The scaling of the rows: a matrix, or the diagonal of one.
    rows: Array
    # The power method's vector for the scaled ``A H^-1 A'``, and the estimate c of the root of its eigenvalue.
    probe: Array
    norm: float
    # What stands in for F at the analytic centre.
    least_barrier: float
    # Whether the last step was one of the fast scheme, and that scheme's theta.
    fast: bool
    theta: float = 1.0
    iterations: int = 0
    # The first iterations that may check the duality gap, and look for infeasibility.
    next_check: int = 0
    next_doubt: int = schedule.FIRST_INFEASIBILITY_CHECK
    # The iteration in which the rows were last scaled.
    stage_began: int = 0
    # The y and t just before the last cut.
    passed: tuple[Array, float] | None = None


class _Gradient(NamedTuple):
    """The dual's gradient in the scaled norm: the direction in which it moves y, and its length |r|."""

    direction: Array
    length: float


class _Move(NamedTuple):
    """Where a step leads. The blocks are solved next at v and t."""

    y: Array
    v: Array
    t: float
    theta: float
    is_fast: bool


@dataclass(frozen=True)
class PathGradient(CoupledMethod[State]):
    """The method ``"path-gradient"``."""

    variant: str = "switching"
    tolerance: ClassVar[float] = 1e-3
    iterations: ClassVar[int] = 50_000

    def __post_init__(self) -> None:
        require_choice("variant", self.variant, ("switching", "gradient", "fast"))

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        path = Path(blocks)
        y = np.zeros(blocks.m)
        points, t = path.analytic_centres()
        position = path.solve(points, y, t, _BLOCK_ACCURACY)
        probe = np.random.default_rng(0).standard_normal(blocks.m)
        state = State(
            path=path,
            position=position,
            y=y,
            rows=np.ones(blocks.m),
            probe=probe / (np.linalg.norm(probe) or 1),
            norm=1.0,
            least_barrier=position.barrier - 1,
            fast=False,
        )
        report = blocks.report(position.x, y, position.value, path.coupling_residual(position))
        return _rescale(blocks, state), report

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        gradient = _scaled_gradient(state)
        move = _fast_step(state, gradient) if self._is_fast(state, gradient) else _gradient_step(state, gradient)

        state, report, should_cut = _check(blocks, state, gradient, move.t)
        if report.status is not None:
            return state, report
        if should_cut:
            state, move = _cut(state, move)

        state = _solve_blocks(blocks, state, move)
        if should_cut or _is_scaling_old(state):
            state = _rescale(blocks, state)
        return state, report

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any]:
        """Leave out the blocks' minimisers, which `resume` finds again from their y and t."""
        return state._asdict() | {"path": None, "position": (state.position.y, state.position.t)}

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        path = Path(blocks)
        y, t = saved["position"]
        position = path.solve(path.recover(y, t), y, t, _BLOCK_ACCURACY)
        return State(**saved)._replace(path=path, position=position)

    def _is_fast(self, state: State, gradient: _Gradient) -> bool:
        if self.variant == "switching":
            return state.fast or gradient.length <= state.norm  # Remark 8.3.3
        return self.variant == "fast"


# The steps of the two algorithms.


def _scaled_gradient(state: State) -> _Gradient:
    scaled_residual = _scale(state.rows, state.position.residual)
    return _Gradient(_scale(state.rows.T, scaled_residual), float(np.linalg.norm(scaled_residual)))


def _ascend(state: State, gradient: _Gradient) -> Array:
    """Return y+: Steps 5 and 6 of Algorithm 8.2.1, and Step 3 of Algorithm 8.3.1."""
    c = state.norm
    alpha = state.position.t / (c * (c + gradient.length))
    return state.position.y + alpha * gradient.direction


def _gradient_step(state: State, gradient: _Gradient) -> _Move:
    """Take a step of Algorithm 8.2.1."""
    y = _ascend(state, gradient)
    ratio = gradient.length / state.norm
    omega = ratio - math.log1p(ratio)
    barrier = max(state.position.barrier - state.least_barrier, state.path.degree)
    sigma = omega / (2 * (omega + barrier))  # Step 2
    return _Move(y=y, v=y, t=(1 - sigma) * state.position.t, theta=state.theta, is_fast=False)


def _fast_step(state: State, gradient: _Gradient) -> _Move:
    """Take a step of Algorithm 8.3.1."""
    position = state.position
    y = _ascend(state, gradient)
    is_downhill = position.residual @ (y - state.y) < 0
    if is_downhill:
        return _Move(y=y, v=y, t=position.t, theta=1.0, is_fast=True)

    theta = state.theta
    c = max(state.norm, gradient.length)  # Lemma 8.3.1 needs |r| <= c.
    z = (position.y - (1 - theta) * state.y) / theta  # Step 2
    rho = position.t / (2 * c**2 * theta)
    next_theta = theta * ((math.sqrt(theta**2 + 4) - theta) / 2)  # Step 4
    v = (1 - next_theta) * y + next_theta * (z + rho * gradient.direction)  # Step 5
    return _Move(y=y, v=v, t=position.t, theta=next_theta, is_fast=True)


def _solve_blocks(blocks: CoupledBlocks, state: State, move: _Move) -> State:
    """Solve the blocks where the move leads, and estimate c there: Steps 3 and 4 of Algorithm 8.2.1."""
    path = state.path
    probe_direction = _scale(state.rows.T, state.probe)
    product = ExtraSum(blocks.m, lambda position: [path.local_hessian_product(position, probe_direction)])
    points = path.predicted_points(state.position, move.v - state.position.y, move.t)
    position = path.solve(points, move.v, move.t, _BLOCK_ACCURACY, product)

    image = _scale(state.rows, position.extra + path.slacks.hessian(position.slack) * probe_direction)
    eigenvalue = float(np.linalg.norm(image))
    decay = _FAST_NORM_DECAY if move.is_fast else _NORM_DECAY
    return state._replace(
        position=position,
        y=move.y,
        probe=image / eigenvalue if eigenvalue else state.probe,
        norm=max(_NORM_MARGIN * math.sqrt(eigenvalue), decay * state.norm, _LEAST_NORM),
        fast=move.is_fast,
        theta=move.theta,
        iterations=state.iterations + 1,
    )


# Stopping, and the cuts of t.


def _check(blocks: CoupledBlocks, state: State, gradient: _Gradient, t: float) -> tuple[State, Report, bool]:
    """Report the position, check it when it is time, and say whether the next t should be cut."""
    path = state.path
    position = state.position
    iterations = state.iterations + 1
    allowed_gap = blocks.tol * blocks.size(position.value)
    # On the central path, the gap is at most t times the degree.
    final_t = allowed_gap / path.degree
    weighted_residual = float(np.abs(position.y) @ np.abs(position.residual))
    is_centred = gradient.length <= _CENTRED

    report = blocks.report(position.x, position.y, position.value, path.coupling_residual(position), t=position.t)
    if report.feasible and t <= _CHECK_FROM * final_t and iterations >= state.next_check:
        report = blocks.assess(position.x, position.y, t=position.t)
        state = state._replace(next_check=schedule.next_gap_check(iterations))
        # If the gap is still open and the residual does not explain it, t must fall further.
        should_cut = is_centred and weighted_residual <= _CENTRED * allowed_gap
    else:
        # The scaled residual hides slow directions, so the violation itself must fall along with t.
        leeway = _CENTRED * math.sqrt(max(t / final_t, 1.0))
        keeps_pace = is_centred and bool((np.abs(position.residual) <= leeway * blocks.limits).all())
        should_cut = keeps_pace and t > final_t and weighted_residual <= t * path.degree

    if report.status is None and iterations >= state.next_doubt:
        # A run that has once reached the central path is taken to have a feasible coupling.
        may_be_infeasible = not report.feasible and state.passed is None
        blocks.refute(report, [gradient.direction, position.y] if may_be_infeasible else [])
        state = state._replace(next_doubt=schedule.next_infeasibility_check(iterations))
    return state, report, should_cut


def _cut(state: State, move: _Move) -> tuple[State, _Move]:
    """Cut t. The path is nearly straight, so go on along the line through the last two points on it."""
    earlier_y, earlier_t = state.passed or (move.y, math.inf)
    v = move.y + (move.y - earlier_y) * (1 - _CUT) * move.t / (earlier_t - move.t)
    return state._replace(passed=(move.y, move.t)), move._replace(v=v, t=_CUT * move.t, is_fast=False)


# The scaling of the rows.


def _scale(scaling: Array, v: Array) -> Array:
    """Multiply by a scaling, which is a matrix or the diagonal of one."""
    return scaling @ v if scaling.ndim == 2 else scaling * v


def _is_scaling_old(state: State) -> bool:
    """Whether to scale the rows anew. That would lose the momentum, so it waits until there is none."""
    age = state.iterations - state.stage_began
    return age >= max(_SCALING_LIFE, state.iterations // _SCALING_LIFE_DIVISOR) and state.theta == 1


def _rescale(blocks: CoupledBlocks, state: State) -> State:
    """Scale the rows for the dual's curvature at the position, and go on from there without momentum."""
    if 1 < blocks.m <= _MOST_ORTHONORMAL_ROWS:
        scaling = _orthonormal_scaling(blocks, state.path, state.position)
        norm = _NORM_MARGIN
    else:
        scaling, norm = _diagonal_scaling(blocks, state.path, state.position)
    return state._replace(y=state.position.y, rows=scaling, norm=norm, theta=1.0, stage_began=state.iterations)


def _orthonormal_scaling(blocks: CoupledBlocks, path: Path, position: Position) -> Array:
    """Return a matrix S for which ``S A H^-1 A' S'`` is the identity."""
    hessian = np.array(blocks.add(blocks.m, 0, lambda: [path.local_hessian(position)]))
    hessian = hessian + np.diag(path.slacks.hessian(position.slack))
    scale = _inverse_root(hessian.diagonal())
    values, vectors = np.linalg.eigh(hessian * scale * scale[:, None])
    roots = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    return ((scale[:, None] * vectors / roots) @ vectors.T).T


def _diagonal_scaling(blocks: CoupledBlocks, path: Path, position: Position) -> tuple[Array, float]:
    """Return the scale that gives ``A H^-1 A'`` a unit diagonal, and the c that goes with it."""
    slack_diagonal = path.slacks.hessian(position.slack)
    (diagonal,) = blocks.add(1, 0, lambda: [path.local_hessian(position, diagonal=True)])
    scale = _inverse_root(diagonal + slack_diagonal)

    def scaled_product(v: Array) -> Array:
        (product,) = blocks.add(1, 0, lambda: [path.local_hessian_product(position, scale * v)])
        return scale * (product + slack_diagonal * scale * v)

    return scale, math.sqrt(max(largest_eigenvalue(scaled_product, blocks.m), 1.0))


def _inverse_root(diagonal: Array) -> Array:
    """Return ``diagonal^-0.5``, with one for an empty row."""
    return 1 / np.sqrt(diagonal + (diagonal <= 0))
