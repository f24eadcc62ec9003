"""What a design minimises, as a function of the gain: always the worst case over the plants."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.feedback import measures
from scpdecomp.feedback.loop import Loop
from scpdecomp.feedback.measures import System

STABILIZE = "stabilize"
ABSCISSA = "abscissa"
SPARSE = "sparse"
HINF = "hinf"
H2 = "h2"
# The H2 norm with the feedthrough left out, as a smooth stand-in for the H-infinity norm.
SMOOTHED = "smoothed"
NORMS = (HINF, H2, SMOOTHED)

# A stable pole is inside the boundary by this share of the open loop's A, which covers a change of coordinates,
_OPEN_LOOP_ROUNDING = 1e-10
# and by this share of the closed loop's A, which covers the eigenvalues' rounding under a high gain.
_CLOSED_LOOP_ROUNDING = 1e-13
# A feedthrough below this share of the terms that cancel in it is zero.
_FEEDTHROUGH_ROUNDING = 1e-9
# A loop keeps this many peak frequencies before the newest, since peaks of equal height take turns.
_OLDER_HINTS = 2


class Score(NamedTuple):
    """A measure and its gradient in the gain. Where the value is infinite or inexact, only its shape is right."""

    value: float
    gradient: Array


@dataclass
class Goal:
    """A measure to minimise on `loops`, while the H-infinity norm of the `limited` loops stays within `bound`.

    A sparse design minimises ``weight * abscissa + sum(abs(entry_weights * K))``.
    """

    kind: str
    loops: list[Loop]
    epsilon: float = 0.0
    limited: list[Loop] = field(default_factory=list)
    bound: float = np.inf
    weight: float = 1.0
    entry_weights: Array | float = 0.0
    # The last peak frequencies of each loop, by its id, which start the next search for one.
    hints: dict[int, Array] = field(default_factory=dict)

    @property
    def all_loops(self) -> list[Loop]:
        """The loops that must be stable."""
        return self.loops + self.limited

    def instability(self, K: Array) -> Score:
        """Return how far the worst pole is beyond stability. It is negative for a stabilising gain."""
        scores = []
        for loop in self.all_loops:
            system = loop.close(K)
            value, gradient = measures.abscissa(system)
            scores.append(Score(value - _stability_edge(loop, system), loop.pull_back(K, gradient)))
        return _worst(scores)

    def score(self, K: Array, ceiling: float = np.inf) -> Score:
        """Return the measure. It may be any value above `ceiling`, and a norm is infinite for an unstable loop."""
        if self.kind == SPARSE:
            return self._sparse_score(K)
        scores = []
        for loop in self.loops:
            if self.kind == HINF:
                score = self._hinf(loop, K, ceiling)
            elif self.kind in NORMS:
                score = self._h2(loop, K)
            else:
                score = self._abscissa(loop, K)
            if score.value > ceiling:
                return score
            scores.append(score)
        return _worst(scores)

    def limited_norm(self, K: Array) -> Score:
        """Return the largest H-infinity norm of the limited loops."""
        return _worst([self._hinf(loop, K, np.inf) for loop in self.limited])

    def excess(self, K: Array) -> float:
        """Return by how much the limited norm exceeds its bound."""
        if not self.limited:
            return 0.0
        return max(self.limited_norm(K).value - self.bound, 0.0)

    def _sparse_score(self, K: Array) -> Score:
        abscissa, gradient = _worst([self._abscissa(loop, K) for loop in self.loops])
        value = self.weight * abscissa + float(np.abs(self.entry_weights * K).sum())
        return Score(value, self.weight * gradient + self.entry_weights * np.sign(K))

    def _hinf(self, loop: Loop, K: Array, ceiling: float) -> Score:
        system = loop.close(K)
        poles = measures.eigenvalues(system.A)
        if not _are_stable(poles, loop, system):
            return Score(np.inf, K)
        hints = self.hints.get(id(loop), np.zeros(0))
        value, frequency = measures.peak(system, poles, hints, ceiling)
        if value > ceiling:
            return Score(value, K)
        self.hints[id(loop)] = np.append(frequency, hints[:_OLDER_HINTS])
        return Score(value, loop.pull_back(K, measures.peak_gradient(system, frequency)))

    def _h2(self, loop: Loop, K: Array) -> Score:
        system = loop.close(K)
        if not _are_stable(measures.eigenvalues(system.A), loop, system):
            return Score(np.inf, K)
        if self.kind == H2 and not loop.discrete and has_feedthrough(loop, K):
            return Score(np.inf, K)
        value, gradient = measures.h2(system)
        return Score(value, loop.pull_back(K, gradient))

    def _abscissa(self, loop: Loop, K: Array) -> Score:
        system = loop.close(K)
        if self.epsilon:
            value, gradient = measures.pseudo_abscissa(system, self.epsilon)
        else:
            value, gradient = measures.abscissa(system)
        if self.kind == SPARSE and not value < _stability_edge(loop, system):
            return Score(np.inf, K)
        return Score(value, loop.pull_back(K, gradient))


def has_feedthrough(loop: Loop, K: Array) -> bool:
    """Whether the closed loop's D is more than the rounding in its terms."""
    n = loop.n
    D11 = loop.M[n:, n:]
    D12 = loop.L[n:]
    D21 = loop.R[:, n:]
    G = loop.effective(K)
    if not (D21.any() or D11.any()):
        return False
    terms = np.abs(D11) + np.abs(D12) @ np.abs(G) @ np.abs(D21)
    return largest(D11 + D12 @ G @ D21) > _FEEDTHROUGH_ROUNDING * largest(terms)


def _stability_edge(loop: Loop, system: System) -> float:
    """Return the abscissa below which a closed loop is stable beyond doubt from rounding."""
    open_loop = loop.M[: loop.n, : loop.n]
    return float(loop.discrete) - _OPEN_LOOP_ROUNDING * largest(open_loop) - _CLOSED_LOOP_ROUNDING * largest(system.A)


def _are_stable(poles: Array, loop: Loop, system: System) -> bool:
    return measures.growth(poles, loop.discrete).max() < _stability_edge(loop, system)


def _worst(scores: Sequence[Score]) -> Score:
    return scores[0] if len(scores) == 1 else max(scores, key=lambda score: score.value)
