"""How the trust-region method turns a proposed step into its next iterate: the ratio test, and extrapolation."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import largest, scatter
from scpdecomp.methods.sequential import extrapolation
from scpdecomp.methods.sequential.descent import Candidate, look_ahead
from scpdecomp.methods.sequential.proposal import Proposal
from scpdecomp.subproblem.convex_model import Step
from scpdecomp.subproblem.model import Point

# Ratios of the merit's fall to the fall that the model promised. A step is taken from this one on.
_ACCEPTABLE = 1e-4
# From this ratio on the radius is kept.
GOOD = 0.25
# From this ratio on the radius may grow.
VERY_GOOD = 0.7
# Above this ratio the model has more curvature than the problem.
_TOO_GOOD = 1.3
# A step shorter than this share of the radius was not held back by the trust region.
_INTERIOR = 0.9
# The shares of a rejected step that are tried in turn. They cost no further solve.
_BACKTRACKS = (0.5, 0.25, 0.1)


class Trial(NamedTuple):
    """What came of a proposed step."""

    # The next iterate, which is the very same object as the current one if the step was rejected.
    point: Point
    # The solution of the subproblem that led there.
    step: Step
    # The fall of the merit over the promised one, or minus infinity unless the step was taken in full.
    ratio: float
    # The length of the proposed step in the norm of the trust region, and whether it ended well inside.
    length: float
    is_interior: bool
    # The fall of the merit that the model promised, and the change that errors can account for.
    promised: float
    noise: float
    # What the two kinds of extrapolation hand to the next iteration.
    momentum: float = 0.0
    history: extrapolation.History = ()

    @property
    def promised_nothing(self) -> bool:
        return self.promised <= self.noise


def accept(proposal: Proposal, step: Step) -> Trial:
    """Take the step, a corrected step, a part of the step or nothing, whichever first passes the ratio test."""
    state = proposal.state
    length = largest(((step.x - state.point.x) / proposal.scale)[proposal.local.marked])
    is_interior = length < _INTERIOR * state.radius
    test = _RatioTest(proposal, step)
    point, ratio = test.next_iterate(is_interior)
    return Trial(
        point=point,
        step=step,
        ratio=ratio,
        length=length,
        is_interior=is_interior,
        promised=test.promised,
        noise=test.noise,
    )


class _RatioTest:
    """Compares the fall of the merit at points along one step with the fall that the model promised."""

    def __init__(self, proposal: Proposal, step: Step) -> None:
        self._proposal = proposal
        self._step = step
        self._model = proposal.context.model
        self._current = proposal.state.point
        self._current_merit = proposal.merit(self._current)
        self.promised = self._current_merit - step.value
        self.noise = proposal.noise()

    def next_iterate(self, is_interior: bool) -> tuple[Point, float]:
        """Return where the step leads, and the ratio by which the radius is to change."""
        new = self._model.point(self._step.x)
        ratio = self._ratio(new, self._current_merit)
        if ratio < GOOD and self._beats_recent_iterate(new):
            return new, GOOD

        # At the boundary, a correction is also worth its solve if it may let the radius grow.
        wanted = GOOD if is_interior else VERY_GOOD
        if ratio < wanted and new.finite:
            new = self._corrected(new)
            ratio = self._ratio(new, self._current_merit)
        if ratio >= _ACCEPTABLE and self._model.usable(new):
            return new, ratio
        return self._backtracked(), -np.inf

    def _ratio(self, point: Point, reference: float, share: float = 1.0) -> float:
        """Return the fall from a reference merit, over that promised for a share of the step. In noise, it is one."""
        fall = reference - self._proposal.merit(point)
        return (fall + self.noise) / (share * max(self.promised, 0) + self.noise)

    def _beats_recent_iterate(self, new: Point) -> bool:
        """Whether the step is good beside the worst recent iterate, as steps along curved constraints often are."""
        proposal = self._proposal
        if proposal.is_elastic:
            return False
        recent_merits = [value + proposal.penalties @ violations for value, violations in proposal.state.recent]
        worst = max([self._current_merit, *recent_merits])
        return self._ratio(new, worst) >= GOOD and self._model.usable(new)

    def _corrected(self, new: Point) -> Point:
        """Try a second-order correction: solve again, with the marks shifted by their linearization's error."""
        proposal = self._proposal
        shifted_marks = self._current.y + new.y - self._model.predict(self._current, new.x)
        correction = proposal.solve(y=shifted_marks)
        if not correction.found:
            return new
        corrected = self._model.point(correction.x)
        return corrected if proposal.merit(corrected) < proposal.merit(new) else new

    def _backtracked(self) -> Point:
        """Return the longest part of the step that is good, or else the current iterate."""
        x = self._current.x
        for share in _BACKTRACKS:
            new = self._model.point(x + share * (self._step.x - x))
            is_good = self.promised > self.noise and self._ratio(new, self._current_merit, share) >= GOOD
            if is_good and self._model.usable(new):
                return new
        return self._current


def extrapolate(proposal: Proposal, trial: Trial) -> Trial:
    """If the model's curvature held a good step back, build the model further on, and keep the better result."""
    if trial.promised_nothing:
        return trial
    if proposal.local.surrogates:
        return _with_momentum(proposal, trial) if trial.ratio >= VERY_GOOD else trial
    if trial.ratio >= GOOD and trial.is_interior and _has_excess_curvature(proposal, trial.ratio):
        return _with_anderson(proposal, trial)
    return trial


def _has_excess_curvature(proposal: Proposal, ratio: float) -> bool:
    if proposal.quadratic is None:
        return False
    return proposal.quadratic.fit < 1 or ratio > _TOO_GOOD


def _with_momentum(proposal: Proposal, trial: Trial) -> Trial:
    state = proposal.state
    candidate, momentum = look_ahead(
        proposal.context.model,
        state.point,
        state.previous,
        state.momentum,
        solve=lambda at: proposal.solve(at=at),
        merit=proposal.merit,
    )
    trial = trial._replace(momentum=momentum)
    return trial if candidate is None else _better(proposal, trial, candidate)


def _with_anderson(proposal: Proposal, trial: Trial) -> Trial:
    model = proposal.context.model
    state = proposal.state
    marked = proposal.local.marked
    history = (*state.history, (state.point.x, trial.step.x))[-extrapolation.MEMORY :]
    trial = trial._replace(history=history)

    target = extrapolation.extrapolated(history, weights=scatter(marked, 1 / proposal.scale[marked], model.n))
    if target is None:
        return trial
    ahead = model.point(model.clip(target))
    if not model.usable(ahead):
        return trial
    step = proposal.solve(at=ahead)
    if not step.found:
        return trial
    trial = trial._replace(history=(*history, (ahead.x, step.x)))
    return _better(proposal, trial, Candidate(model.point(step.x), step))


def _better(proposal: Proposal, trial: Trial, candidate: Candidate) -> Trial:
    has_lower_merit = proposal.merit(candidate.point) < proposal.merit(trial.point)
    if has_lower_merit and proposal.context.model.usable(candidate.point):
        return trial._replace(point=candidate.point, step=candidate.step)
    return trial
