"""Two-level ADMM (Sun and Sun, "A two-level distributed algorithm for nonconvex constrained optimization").

The coupling ``r(x, xbar) = 0``, their ``A x + B xbar = 0``, becomes ``r + z = 0`` and ``z = 0`` (9). The inner level
(Algorithm 1) is ADMM with ``rho = 2 beta`` on

    minimise  f(x) + lambda'z + beta |z|^2 / 2   subject to   r + z = 0.                    (10)

With L its augmented Lagrangian (13), an inner iteration, which is one `step`, is

    x    <- a stationary point of L in x, block by block                                    line 4
    xbar <- argmin L                                                                        line 6
    z    <- argmin L = -(lambda + y + rho r) / (beta + rho)                                 line 8
    y    <- y + rho (r + z)                                                                 line 10

When the residuals (14) are small, the outer level (Algorithm 2) takes

    lambda <- lambda + beta z, projected onto a box
    beta   <- gamma beta, unless |z| <= omega |z at the last outer iteration|.

The paper assumes a smooth f, compact sets for x and xbar, and that line 4 does not increase L. None of that is checked.
`splittings` has lines 4 and 6, `admm_outer` has (14) and Algorithm 2, and `admm_stopping` ends the run.

Departures that ``published=True`` switches off:

1. A penalty above its first value is halved, possibly to below it, if the blocks agree or move together and are not
   yet stationary. The paper never lowers it. A penalty that has overshot makes the steps to stationarity tiny.
   Halving is possible every 20 steps at first and ever more rarely later, and the paper's proofs do not cover it.
2. Anderson's method extrapolates (xbar, y) in the parallel order, to save iterations.
3. In place of (14), an inner level ends when ``|r + z|`` and the change of xbar are a tenth of y's change over beta.
   That needs no sequence of tolerances. Once the point is stationary, only ``|r + z|`` is tested, more loosely.
4. An inner level also ends after 40 steps, or after 4 if the blocks stay apart, since it need not converge while beta
   is too small. In the second case beta grows whatever z did.
5. beta does not grow while the blocks agree to `tol`, nor after an unfinished inner level whose xbar still moves much.
   omega is 0.9, where the experiments have 0.5 and 0.75. All three keep the penalty small.
6. Nonconvex blocks are solved only as accurately as the present error warrants.
7. With ``variant="auto"``, convex blocks get plain ADMM: no z, no outer level, and a rho that balances the residuals.

Departures that remain, and choices that the paper leaves open:

8. Each entry of r has a weight in the penalty and in the norms, estimated from the data (`scales`), and rho is a factor
   on these weights. This is the paper's method in rescaled variables, and spares the user the choice of beta.
9. Line 4 takes a limited number of steps on a nonconvex block (`local`), and goes on from there the next time.
10. The set of xbar is the coupling's polyhedron, which need not be compact.
11. The run ends on the optimality conditions or the duality gap, tested after every inner iteration, where the
    experiments test only ``|r|``. It also ends if progress does, or if the penalty has grown by 1e10.
12. The first outer iteration keeps beta, as if the first z were large. Each inner level starts from the last x, xbar
    and y. With `published`, epsilon_3 of (14) is proportional to ``omega^k / rho``, down to a floor. The
    experiments test only (14c), with tolerances like 1 / k, which can let beta grow too fast to reach stationarity.

``order="sequential"`` follows Algorithm 4, where beta grows in every outer iteration, with departures 1 and 3 to 7. Its
inner level is proximal ADMM with the exact line 8, not the paper's ADMM-g, so it has no published form.
``variant="penalty"`` keeps lambda at zero, which is the paper's comparison in Section 6.2.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods.consensus.acceleration import accelerate
from scpdecomp.methods.consensus.admm_outer import PENALTY_RANGE, adaptive_update, balance_residuals, published_update
from scpdecomp.methods.consensus.admm_state import Residuals, State, restored, saved_form, saved_start
from scpdecomp.methods.consensus.admm_stopping import check_termination, report_on, stalled
from scpdecomp.methods.consensus.splittings import Parallel, Sequential, Sweep
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.runtime.driver import Report, ended, nowhere
from scpdecomp.runtime.options import require_choice, require_flag, require_number
from scpdecomp.runtime.verdict import Claim
from scpdecomp.structure.coupled.blocks import CoupledBlocks

# The accuracy to which nonconvex blocks are solved.
_ACCURACY_OVER_ERROR = 1e-2  # Well below the iterate's error, so that it does not disturb the iteration.
_FINEST_ACCURACY_OVER_TOL = 0.1  # More would not show in the answer.
_COARSEST_ACCURACY = 1e-3  # Keeps the first iterations near the exact ones.


@dataclass(frozen=True)
class Admm(CoupledMethod[State]):
    """The method ``"admm"``. The fields are its options, which docs/consensus.md describes."""

    variant: str = "auto"
    order: str = "parallel"
    accelerate: bool = True
    penalty: float = 1.0
    published: bool = False
    tolerance: ClassVar[float] = 1e-5
    iterations: ClassVar[int] = 5000
    has_extreme_multipliers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_choice("variant", self.variant, ("auto", "two-level", "plain", "penalty"))
        require_choice("order", self.order, ("parallel", "sequential"))
        require_flag("accelerate", self.accelerate)
        require_number("penalty", self.penalty, above=0.0)
        require_flag("published", self.published)
        if self.published and self.variant == "plain":
            raise ModelError("published=True is Sun and Sun's two-level method. It cannot take variant='plain'.")
        if self.published and self.order == "sequential":
            raise ModelError("published=True is Sun and Sun's Algorithms 1 and 2. It cannot take order='sequential'.")

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        x = np.clip(np.nan_to_num(blocks.start), blocks.share.lower, blocks.share.upper)
        variant = self._variant_for(blocks)
        splitting = Parallel(blocks, x) if self.order == "parallel" else Sequential(blocks, x)
        zero = np.zeros(len(splitting.weights))
        state = State(
            splitting=splitting,
            variant=variant,
            x=x,
            xbar=splitting.first_xbar(x),
            z=zero,
            y=zero,
            lam=zero,
            rho=self.penalty,
            first_rho=self.penalty,
            outer_y=zero,
        )
        return state, nowhere(x)

    def _variant_for(self, blocks: CoupledBlocks) -> str:
        if self.variant != "auto":
            return self.variant
        return "plain" if blocks.convex and not self.published else "two-level"

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        """Take one inner iteration, and an outer one if the inner level ends with it."""
        # Algorithm 1: lines 4 and 6, line 8, and line 10.
        sweep = state.splitting.sweep(state.x, state.xbar, state.z, state.y, state.rho, self._accuracy(blocks, state))
        z = _update_z(state, sweep.residual)
        y = _update_y(state, sweep.residual, z)

        residuals = _measure(blocks, state, sweep, z, y)
        report, dual_error = report_on(blocks, state, sweep, residuals)
        new = state._replace(
            x=sweep.solution.x,
            xbar=sweep.xbar,
            z=z,
            y=y,
            steps=state.steps + 1,
            error=max(dual_error, residuals.complementarity / blocks.size(residuals.value)),
            largest_shift=max(state.largest_shift, residuals.shift),
        )
        new, report = check_termination(blocks, new, report, sweep.multipliers)

        if self._extrapolates and state.steps:
            new, is_accepted = _extrapolate(blocks, state, new)
            if not is_accepted:
                return new, report

        if state.variant == "plain":
            if blocks.convex:
                new = balance_residuals(new, residuals)
            return new, report

        # Algorithm 2.
        if self.published:
            new = published_update(blocks, new, residuals, sweep.shift, z - state.z)
        else:
            new = adaptive_update(blocks, new, residuals, report.feasible, dual_error)
        return new, self._check_penalty(new, report)

    @property
    def _extrapolates(self) -> bool:
        return self.accelerate and self.order == "parallel" and not self.published

    def _accuracy(self, blocks: CoupledBlocks, state: State) -> float:
        """Return the accuracy to which line 4 solves a nonconvex block."""
        accuracy = _FINEST_ACCURACY_OVER_TOL * blocks.tol
        if not self.published:
            accuracy = max(_ACCURACY_OVER_ERROR * state.error, accuracy)
        return min(accuracy, _COARSEST_ACCURACY)

    def _check_penalty(self, state: State, report: Report) -> Report:
        """End the run if the penalty has grown out of range. The limit is then stationary for ``|r|`` (Theorem 1)."""
        if report.status is not None or state.rho <= PENALTY_RANGE * self.penalty:
            return report
        if self.published and report.feasible:
            # Only the published rule raises the penalty of blocks that agree.
            return stalled(report)
        message = "The blocks' disagreement has a local minimum above zero here. Try another start."
        return ended(report, Claim.LOCALLY_INFEASIBLE, message)

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any]:
        """Return the state for a checkpoint. The blocks' solvers and Anderson's method will start afresh."""
        return saved_form(blocks, state)

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        # The splitting's weights depend on the start, so it is rebuilt from the original one.
        blocks.start = saved_start(blocks, saved)
        first_state, _ = self.start(blocks)
        return restored(blocks, saved, first_state.splitting)


def _update_z(state: State, residual: Array) -> Array:
    """Line 8: minimise the augmented Lagrangian in z. Plain ADMM keeps z at zero."""
    if state.variant == "plain":
        return state.z
    beta_plus_rho = 1.5 * state.rho
    return -((state.lam + state.y) / state.splitting.weights + state.rho * residual) / beta_plus_rho


def _update_y(state: State, residual: Array, z: Array) -> Array:
    """Line 10: the step in the inner multipliers."""
    return state.y + state.rho * state.splitting.weights * (residual + z)


def _measure(blocks: CoupledBlocks, state: State, sweep: Sweep, z: Array, y: Array) -> Residuals:
    """Return the residuals of the iteration from `state` to these z and y, with one reduction."""
    weights = state.splitting.weights
    r = sweep.residual
    y_change = 2 * (y - state.outer_y) / (state.rho * weights)
    squares = [weights @ vector**2 for vector in (r, r + z, z, y_change, sweep.shift)]
    terms = np.array([*squares, r @ r, np.abs(y) @ np.abs(r)])
    if state.splitting.is_replicated and not blocks.is_first:
        # Every rank holds all of r, and only one may count it.
        terms *= 0.0

    *squares, complementarity, value = blocks.sum(len(terms) + 1, lambda: [terms, sweep.solution.value]).tolist()
    primal, inner, z_norm, y_change_norm, shift, consensus = np.sqrt(squares).tolist()
    return Residuals(
        primal=primal,
        inner=inner,
        z=z_norm,
        y_change=y_change_norm,
        shift=shift,
        consensus=consensus,
        complementarity=complementarity,
        value=value,
    )


def _extrapolate(blocks: CoupledBlocks, old: State, new: State) -> tuple[State, bool]:
    """Apply Anderson's method to the map from the old (xbar, y) to the new. Also say whether the old is accepted."""
    rho = old.rho
    root = np.sqrt(old.splitting.weights)

    def as_vector(state: State) -> Array:
        """Scale both parts so that the Euclidean norm is the one in which ADMM contracts on convex problems."""
        return np.append(root * state.xbar, state.y / (rho * root))

    point, memory, is_accepted = accelerate(blocks, old.anderson, as_vector(old), as_vector(new))
    xbar = point[: len(root)] / root
    y = point[len(root) :] * rho * root
    return new._replace(xbar=xbar, y=y, anderson=memory).with_consistent_z(), is_accepted
