"""SDM-GS-ALM (Boland, Christiansen, Dandurand, Eberhard and Oliveira, "A parallelizable augmented Lagrangian method
applied to large-scale non-convex-constrained optimization problems", Algorithms 2 and 3).

It maximises the Lagrangian dual of

    minimise  f(x)   subject to   Q x = z,  x in X,  z in Z.

X is the product of the blocks, Q picks their linked variables, and Z holds the values that agree and meet the coupling.
f must be smooth and convex, and X compact. D is the hull of the points of X found so far. With
``L = f(x) + omega'Q x + rho |Q x - z|^2 / 2``, a `step` is

    t_max times:  x <- argmin L over D,  z <- argmin L over Z                  Algorithm 2, lines 3 to 6
    trial = omega + rho (Q x - z)
    phi_trial = min over X of f, linearized at x, plus trial'Q x               line 7
    D gains that minimiser                                                     lines 8 and 9
    phi_hat = L + rho |Q x - z|^2 / 2;  stop if phi_hat - phi <= epsilon       Algorithm 3, line 9
    gamma = (phi_trial - phi) / (phi_hat - phi)                                lines 12 and 13
    if gamma >= 0.1, a serious step:  omega <- trial,  phi <- phi_trial        lines 14 and 15
    1 / rho <- 2 (1 - gamma) / rho, within limits                              line 17

Each pass is one reduction, and the two phi are one more. The first `step` only provides the inputs (`sdm_start`).
`hull_step` has the minimum over D, and `sdm_pricing` that over X.

Departures that ``published=True`` switches off:

1. The first multipliers must pass the serious-step test too, where lines 3 to 5 of Algorithm 3 take them untested.
   The solves that found the first points give a bound to test against.
2. t_max grows from 5 to 100, since passes are cheap beside integer solves. The option `passes` also fixes it.
3. rho changes by at most a factor of 2 in a step, not 10, which is steadier. It stays within 1e6 of its first value
   both ways, where line 17 only keeps it below 1e4.
4. Line 7 of Algorithm 2 is solved to a gap and a number of nodes that follow the dual's progress, to save time.
   phi_trial is the solver's bound, so it stays valid.
5. A vertex of D is dropped when long out of use. Line 8 of Algorithm 2 allows that; the experiments keep all.
6. Line 9 of Algorithm 3 must hold twice in a row, and ``|trial|'|Q x - z|`` must be small too, since a small rho alone
   makes the predicted rise small. In return epsilon is wider. The run also ends after 20 null steps in a row.

Departures that remain, and choices that the paper leaves open:

7. Q is scaled by the blocks' weights and the variables' sizes, and the first rho comes from the data. The experiments
   start at ``rho = 1``, so with `published` the limit of 1e4 is in multiples of the first rho. epsilon is relative.
8. Z is a polyhedron, not only a subspace, so that it can hold any affine coupling. L, and with it phi_hat, then
   has ``omega'(Q x - z)`` for ``omega'Q x``, and phi_trial loses ``trial'z``.
9. The minimum over D has a tiny proximal term. For a nonlinear f it is one damped Newton step in each pass.
10. The paper seeks only the bound. `recovery` looks for feasible points, which D gains as line 8 allows, and the run
    ends if they close the gap. ``recover=False`` switches that off.
11. The reported bound is the best phi_trial, of null steps too. A run ends if the coupling is proved infeasible.
12. A block without a bound on a shared variable takes the other blocks', to make X compact.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.methods.consensus.hull_step import HullStep
from scpdecomp.methods.consensus.recovery import Incumbent
from scpdecomp.methods.consensus.sdm_pricing import EXACT, Effort, adaptive_effort, price, proves_infeasible
from scpdecomp.methods.consensus.sdm_start import bounded_subproblems, first_iterate
from scpdecomp.methods.consensus.sdm_state import State, rebalanced, restored, saved_form, spans_of
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.runtime.driver import Report, claim_optimal, ended, nowhere
from scpdecomp.runtime.options import require_count, require_flag, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.migration import assemble_x

_SERIOUS_GAMMA = 0.1  # The threshold of line 14, as in the paper's experiments.

# The published rules.
_PUBLISHED_EPSILON_OVER_TOL = 0.01  # With the default `tol`, this is the 1e-6 of the paper's experiments.
_PUBLISHED_PASSES = 5  # The larger t_max of the paper's experiments.
_PUBLISHED_RHO_FACTOR = 10.0  # Line 17's limit on one change,
_PUBLISHED_RHO_RANGE = 1e4  # and on rho.

# The default rules, whose reasons are in the list of departures.
_EPSILON_OVER_TOL = 0.3  # The dual is solved to less than `tol`, so that a gap of `tol` can close.
_PASSES_PER_STEP = 5
_MOST_PASSES = 100
_RHO_FACTOR = 2.0
_RHO_RANGE = 1e6
_COMPLEMENTARITY_WEIGHT = 0.1
_SETTLED_STEPS = 2
_MOST_NULL_STEPS = 20

_FIRST_INFEASIBILITY_CHECK = 8  # Before this step, the hulls are too small to point to a certificate.
_REBALANCING_PERIOD = 8  # In steps: enough solves for their times to mean something.


class _Trial(NamedTuple):
    """The outcome of Algorithm 2: the new z, the trial multipliers, and the values that judge them."""

    z: Array
    omega: Array
    phi_hat: float  # An upper bound on the dual's value at these multipliers, as D predicts it.
    phi: float  # A lower bound on that value.
    complementarity: float  # |omega|'|Q x - z|


@dataclass(frozen=True)
class SdmGsAlm(CoupledMethod[State]):
    """The method ``"sdm-gs-alm"``. The fields are its options, which docs/consensus.md describes."""

    passes: int | None = None
    penalty: float = 1.0
    recover: bool = True
    published: bool = False
    tolerance: ClassVar[float] = 1e-4
    iterations: ClassVar[int] = 500
    has_extreme_multipliers: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.passes is not None:
            require_count("passes", self.passes, least=1)
        require_number("penalty", self.penalty, above=0.0)
        require_flag("recover", self.recover)
        require_flag("published", self.published)

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        subproblems = bounded_subproblems(blocks)
        if self.published:
            for sub in subproblems:
                sub.hull.keep_every_vertex()
        x = np.nan_to_num(blocks.start)
        return State(subproblems, Incumbent(x)), nowhere(x)

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        """Take one iteration on the dual, look for a feasible point, and see whether the run is over."""
        if state.steps:
            state, predicted_rise = self._iterate(blocks, state)
        else:
            state = first_iterate(blocks, state, self.penalty, self._effort(blocks, state))
            predicted_rise = math.inf
        epsilon = (_PUBLISHED_EPSILON_OVER_TOL if self.published else _EPSILON_OVER_TOL) * blocks.tol
        state = _count_step(blocks, state, predicted_rise, epsilon)

        if self.recover:
            state = self._recover(blocks, state)
        report = self._check_termination(blocks, state, _report(blocks, state))

        is_rebalancing_due = _is_power_of_two(state.steps) or state.steps % _REBALANCING_PERIOD == 0
        if report.status is None and blocks.is_spread and is_rebalancing_due:
            state = rebalanced(blocks, state)
        return state, report

    def _iterate(self, blocks: CoupledBlocks, state: State) -> tuple[State, float]:
        """Take one iteration of Algorithm 3. Also return the rise of the dual that line 9 tests."""
        trial = _sdm_gs(blocks, state, self._passes(state), self._effort(blocks, state))
        state = state._replace(z=trial.z, bound=max(state.bound, trial.phi))
        if self.published and state.steps == 1:
            # Lines 3 to 5.
            return _serious_step(state, trial), math.inf

        predicted_rise = trial.phi_hat - state.dual_value
        gamma = _gain_ratio(trial.phi, state.dual_value, predicted_rise)
        state = _serious_step(state, trial) if gamma >= _SERIOUS_GAMMA else _null_step(state)

        if self.published:
            return state._replace(rho=_published_rho(state, gamma)), predicted_rise
        cautious_rise = max(abs(predicted_rise), _COMPLEMENTARITY_WEIGHT * trial.complementarity)
        return state._replace(rho=_damped_rho(state, gamma)), cautious_rise

    def _passes(self, state: State) -> int:
        """Return t_max."""
        if self.passes is not None:
            return self.passes
        if self.published:
            return _PUBLISHED_PASSES
        return min(_PASSES_PER_STEP * state.steps, _MOST_PASSES)

    def _effort(self, blocks: CoupledBlocks, state: State) -> Effort:
        return EXACT if self.published else adaptive_effort(blocks, state)

    def _has_dual_converged(self, state: State) -> bool:
        """Whether the default test holds. Line 9 alone shows less, since it also holds once rho has become tiny."""
        return not self.published and state.settled_steps >= _SETTLED_STEPS

    def _is_dual_over(self, state: State) -> bool:
        if self.published:
            return state.settled_steps > 0  # Line 9.
        return self._has_dual_converged(state) or state.null_steps >= _MOST_NULL_STEPS

    def _recover(self, blocks: CoupledBlocks, state: State) -> State:
        """Look for a better feasible point: in every step if that is cheap, and else ever more rarely."""
        assert state.recovery is not None and state.link is not None
        is_last = self._is_dual_over(state)
        is_due = is_last or state.recovery.is_discrete or _is_power_of_two(state.steps)
        if not is_due or _duality_gap(blocks, state) <= blocks.tol:
            return state
        slot_values = state.link.project(lambda: state.z).slot_values
        return state._replace(best=state.recovery.improve(state.subproblems, state.best, slot_values, is_last))

    def _check_termination(self, blocks: CoupledBlocks, state: State, report: Report) -> Report:
        """Give the report a claim or a status if the run is over."""
        if report.stationarity <= blocks.tol:
            message = "The constraints hold and the duality gap is closed."
            return claim_optimal(report, blocks.size(report.value), blocks.tol, message)

        is_over = self._is_dual_over(state)
        is_check_due = is_over or (_is_power_of_two(state.steps) and state.steps >= _FIRST_INFEASIBILITY_CHECK)
        if is_check_due and not report.feasible and proves_infeasible(blocks, state, self._effort(blocks, state)):
            message = "The coupling is infeasible: no point meets both it and the blocks' own constraints."
            return ended(report, Claim.INFEASIBLE, message)
        if not is_over:
            return report

        dual = "The dual has converged" if self._has_dual_converged(state) else "The bound no longer rises"
        if not report.feasible:
            return ended(report, Status.STALLED, f"{dual}, and no feasible point was found.")
        gap = f"a duality gap of {report.stationarity:.2%} remains"
        return ended(report, Status.STALLED, f"{dual}, and {gap}. The point is feasible, and may not be optimal.")

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any] | None:
        return saved_form(blocks, state) if state.steps else None

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        first_state, _ = self.start(blocks)
        return restored(blocks, saved, first_state.subproblems)

    def finish(self, blocks: CoupledBlocks, state: State, best: Report) -> Report:
        """Report the incumbent. Without one, each block gives the vertex that weighs most in its hull."""
        if not state.steps:
            return best
        report = _report(blocks, state)
        if report.feasible:
            return report
        points = [sub.hull.heaviest_vertex for sub in state.subproblems]
        measured, _ = blocks.measure(assemble_x(blocks, state.subproblems, points), None)
        measured.bound = report.bound
        return measured


def _sdm_gs(blocks: CoupledBlocks, state: State, passes: int, effort: Effort) -> _Trial:
    """Algorithm 2, with the values that lines 9 and 12 of Algorithm 3 take from it."""
    subproblems = state.subproblems
    spans = spans_of(subproblems)
    metric = join([sub.metric for sub in subproblems], float)
    Qx, z, constant = _gauss_seidel(blocks, state, spans, state.rho * metric, passes)
    omega = state.omega + state.rho * metric * (Qx - z)

    def local_terms() -> list[Array]:
        total = np.zeros(3)
        for sub, span in zip(subproblems, spans):
            phi_hat = sub.objective(sub.hull.point).value + omega[span] @ Qx[span]
            phi = price(blocks, sub, omega[span], effort)  # Algorithm 2, lines 7 to 9.
            complementarity = np.abs(omega[span]) @ np.abs(Qx[span] - z[span])
            total += sub.weight * np.array([phi_hat, phi, complementarity])
        return [total]

    phi_hat, phi, complementarity = blocks.sum(3, local_terms).tolist()
    return _Trial(z=z, omega=omega, phi_hat=phi_hat - constant, phi=phi - constant, complementarity=complementarity)


def _gauss_seidel(
    blocks: CoupledBlocks, state: State, spans: list[slice], penalties: Array, passes: int
) -> tuple[Array, Array, float]:
    """Lines 3 to 6 of Algorithm 2. Return ``Q x``, z, and ``trial'z``, which is zero if Z is a subspace."""
    subproblems = state.subproblems
    link = state.link
    assert link is not None
    for sub, span in zip(subproblems, spans):
        sub.multipliers = state.omega[span]
    hull_steps: dict[int, HullStep] = {}
    z = state.z
    Qx = state.z

    def minimise_over_hulls() -> Array:
        """Take line 4, and return the point whose projection is line 5."""
        nonlocal Qx
        with blocks.share.timed("solver"):
            for sub in subproblems:
                # A linear objective's model is exact, and serves all passes.
                if sub.number not in hull_steps or not sub.is_linear:
                    hull_steps[sub.number] = HullStep(sub, state.rho)
            Qx = join([hull_steps[sub.number].minimise(z[span]) for sub, span in zip(subproblems, spans)], float)
        return Qx + state.omega / penalties

    for _ in range(passes):
        projection = link.project(minimise_over_hulls)
        z = projection.point
    return Qx, z, state.rho * float(projection.y @ link.b)


def _gain_ratio(trial_value: float, dual_value: float, predicted_rise: float) -> float:
    """Line 13. Without a positive and finite prediction, it is one for any rise and otherwise zero."""
    if 0 < predicted_rise < math.inf:
        return (trial_value - dual_value) / predicted_rise
    return float(trial_value > dual_value)


def _serious_step(state: State, trial: _Trial) -> State:
    """Line 15."""
    return state._replace(omega=trial.omega, dual_value=trial.phi, null_steps=0)


def _null_step(state: State) -> State:
    """Algorithm 3, line 7: omega and its bound stay."""
    return state._replace(null_steps=state.null_steps + 1)


def _published_rho(state: State, gamma: float) -> float:
    """Line 17."""
    rho = state.rho
    least_inverse = max(1 / (_PUBLISHED_RHO_FACTOR * rho), 1 / (_PUBLISHED_RHO_RANGE * state.first_rho))
    return 1 / min(max(2 / rho * (1 - gamma), least_inverse), _PUBLISHED_RHO_FACTOR / rho)


def _damped_rho(state: State, gamma: float) -> float:
    """Line 17, with the limits of departure 3."""
    rho = state.rho
    if math.isfinite(gamma):
        rho /= min(max(2 * (1 - gamma), 1 / _RHO_FACTOR), _RHO_FACTOR)
    return min(max(rho, state.first_rho / _RHO_RANGE), state.first_rho * _RHO_RANGE)


def _count_step(blocks: CoupledBlocks, state: State, predicted_rise: float, epsilon: float) -> State:
    """Count the step, and whether it meets the test of line 9 with this relative epsilon."""
    size = blocks.size(state.bound if math.isfinite(state.bound) else 0.0)
    is_settled = predicted_rise <= epsilon * size
    return state._replace(
        steps=state.steps + 1,
        settled_steps=state.settled_steps + 1 if is_settled else 0,
        predicted_rise=predicted_rise / size,
    )


def _is_power_of_two(count: int) -> bool:
    return count.bit_count() == 1


def _duality_gap(blocks: CoupledBlocks, state: State) -> float:
    """Return the relative gap between the incumbent and the bound."""
    gap = state.best.value - state.bound
    return max(gap, 0.0) / blocks.size(state.best.value) if math.isfinite(gap) else math.inf


def _report(blocks: CoupledBlocks, state: State) -> Report:
    best = state.best
    return Report(
        x=best.x,
        value=best.value,
        violation=best.violation,
        feasible=math.isfinite(best.value),
        stationarity=_duality_gap(blocks, state),
        bound=min(state.bound, best.value) if math.isfinite(state.bound) else None,
        details={"penalty": state.rho},
    )
