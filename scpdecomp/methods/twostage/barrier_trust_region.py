"""Steps 6 to 10 of the barrier method's Algorithm 5.2: try the master problem's step, and update the trust region."""

import math
from typing import NamedTuple

from scpdecomp.arrays import Array
from scpdecomp.methods.twostage.barrier_state import State, master_accuracy, with_factorisations
from scpdecomp.methods.twostage.master import Master, Proposal
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks
from scpdecomp.structure.scenarios.smoothing import NEWTON_TOLERANCE, Branch, Smoothing, Sums

# A step is accepted from this ratio of actual to predicted decrease: the paper's eta_1.
_ACCEPT_RATIO = 1e-4
# Below this ratio the region shrinks, even if the step is accepted.
_SHRINK_RATIO = 0.25
# From this ratio the region may grow: the paper's eta_2.
_GROW_RATIO = 0.7
# After a good step the radius is at least this multiple of it: the paper's gamma_3.
_GROWTH = 2
# After a poor step the radius is this share of it, and that again if nothing was accepted: the paper's gamma_2.
_SHRINKAGE = 0.5
# A poor step counts as at least this share of the radius, so that one tiny step cannot collapse the region.
_SHORTEST_STEP = 1e-2
# The paper's Delta bar, in multiples of each variable's size.
_LARGEST_RADIUS = 1e3
# The relative rounding error of the merit function.
_ROUNDING = 1e-13


class Trial(NamedTuple):
    """A first stage at which the scenarios were solved, and how well the model foresaw the result."""

    x: Array
    # If a scenario failed, these end just before it.
    branches: list[Branch]
    sums: Sums
    # The fall of the merit function (5.3).
    decrease: float = -math.inf
    # The paper's rho: actual over predicted decrease.
    ratio: float = -math.inf
    # Whether both decreases are lost in the noise.
    is_idle: bool = False


class TrustRegionStep:
    """One step from a state. `predicted` is the decrease that the master problem predicts for its proposal."""

    def __init__(
        self,
        blocks: ScenarioBlocks,
        smoothing: Smoothing,
        state: State,
        master: Master,
        proposal: Proposal,
        predicted: float,
    ) -> None:
        self._blocks = blocks
        self._smoothing = smoothing
        self._state = state
        self._master = master
        self._proposal = proposal
        self._predicted = predicted

    def try_proposal(self) -> Trial:
        """Steps 6 and 7 at the proposal, or at its second-order correction if that is better."""
        state = self._state
        x = self._blocks.once(lambda: self._master.corrected(self._proposal, state.radius, state.penalty).x)
        return self._evaluate(x, self._predicted)

    def conclude(self, trial: Trial) -> State:
        """Steps 8 to 10: accept or reject the trial, or a part of it, and update the radius."""
        state = self._state
        length = self._proposal.length
        scenario_failed = bool(trial.sums.failed)
        factorisations = trial.sums.factorisations

        if trial.ratio >= _GROW_RATIO:
            radius = min(max(state.radius, _GROWTH * length * state.radius), _LARGEST_RADIUS)
        elif trial.ratio >= _SHRINK_RATIO:
            radius = state.radius
        else:
            radius = state.radius * (_SHRINKAGE * min(max(length, _SHORTEST_STEP), 1.0))
            shorter = self._try_shorter(trial)
            if shorter is not None:
                factorisations += shorter.sums.factorisations
                if shorter.decrease > trial.decrease:
                    trial = shorter
            if not trial.ratio >= _ACCEPT_RATIO:
                radius *= _SHRINKAGE

        state = state._replace(radius=radius, idle=state.idle + 1 if trial.is_idle else 0, steps=state.steps + 1)
        if trial.ratio >= _ACCEPT_RATIO:
            state = state._replace(x=trial.x, z=self._proposal.z, branches=trial.branches, sums=trial.sums, failures=0)
        else:
            state = state._replace(failures=state.failures + 1 if scenario_failed else 0)
        return with_factorisations(state, factorisations)

    def _evaluate(self, x: Array, predicted: float) -> Trial:
        """Solve the scenarios at x (step 6), and compare the decrease with the prediction (step 7)."""
        state = self._state
        first = self._blocks.first.model
        point = first.point(x)
        if not first.usable(point):
            return Trial(x, [], state.sums._replace(factorisations=0))
        branches, sums = self._smoothing.solve_all(
            lambda k: self._smoothing.warm_start(state.branches[k], x, state.mu, NEWTON_TOLERANCE)
        )
        if sums.failed:
            return Trial(x, branches, sums)

        merit_before = self._master.merit(self._master.point, state.penalty) + state.sums.value
        decrease = merit_before - self._master.merit(point, state.penalty) - sums.value
        rounding = _ROUNDING * (abs(merit_before) + sums.terms)
        noise = state.sums.error + sums.error + rounding + master_accuracy(self._blocks, state, state.mu)
        return Trial(
            x,
            branches,
            sums,
            decrease=decrease,
            ratio=(decrease + noise) / (max(predicted, 0.0) + noise),
            is_idle=max(predicted, decrease) <= noise,
        )

    def _try_shorter(self, trial: Trial) -> Trial | None:
        """Evaluate a part of a poor step, if the trial tells which."""
        state = self._state
        step = trial.x - state.x
        if trial.sums.failed:
            # As far as the failed scenarios stay feasible.
            share = self._smoothing.feasible_share(state.branches, len(trial.branches), trial.x, state.mu)
        else:
            # To where the tangents at the two ends meet, which is where a kink would be.
            above_tangent = trial.sums.value - state.sums.value - state.sums.gradient @ step
            slope_change = (trial.sums.gradient - state.sums.gradient) @ step
            share = 1 - above_tangent / slope_change
        if not 0 < share < 1:
            return None
        return self._evaluate(state.x + share * step, share * self._predicted)
