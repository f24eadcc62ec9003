"""What a design minimises, as a function of the gain: always the worst case over the plants."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.feedback import measures
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.structure import Loop

STABILIZE, ABSCISSA, HINF, H2, SPARSE = "stabilize", "abscissa", "hinf", "h2", "sparse"
# The H2 norm with the feedthrough left out, as a smooth stand-in for the H-infinity norm.
SMOOTHED = "smoothed"


class Score(NamedTuple):
    value: float
    gradient: Array


def stability_edge(loop: Loop, system: System) -> float:
    """Return the abscissa below which a closed loop is stable beyond doubt from rounding."""
    return float(loop.discrete) - 1e-10 * largest(loop.M[: loop.n, : loop.n]) - 1e-13 * largest(system.A)


def _worst(scores: Sequence[Score]) -> Score:
    return scores[0] if len(scores) == 1 else max(scores, key=lambda score: score.value)


@dataclass
class Goal:
    """`loops` carry the measure to minimise, and `limited` the outputs whose H-infinity norm must be within `bound`.

    A sparse design minimises ``weight * abscissa + sum(abs(prices * K))``.
    """

    kind: str
    loops: list[Loop]
    epsilon: float = 0.0
    limited: list[Loop] = field(default_factory=list)
    bound: float = np.inf
    weight: float = 1.0
    prices: Array | float = 0.0
    # The last peak frequency of each loop, which starts the next search for one.
    hints: dict[int, Array] = field(default_factory=dict)

    def instability(self, K: Array) -> Score:
        """Return how far the worst pole is beyond stability. It is negative for a stabilising gain."""
        scores = []
        for loop in self.loops + self.limited:
            system = loop.close(K)
            value, gradient = measures.abscissa(system)
            scores.append(Score(value - stability_edge(loop, system), loop.pull_back(K, gradient)))
        return _worst(scores)

    def score(self, K: Array, ceiling: float = np.inf) -> Score:
        """Return the measure. It may be any value above `ceiling`, and a norm is infinite for an unstable loop."""
        scores = []
        for loop in self.loops:
            scores.append(self._measure(self.kind, loop, K, ceiling))
            if scores[-1].value > ceiling and self.kind != SPARSE:
                return scores[-1]
        value, gradient = _worst(scores)
        if self.kind == SPARSE:
            value, gradient = self.weight * value, self.weight * gradient
            return Score(value + float(np.abs(self.prices * K).sum()), gradient + self.prices * np.sign(K))
        return Score(value, gradient)

    def limited_norm(self, K: Array) -> Score:
        return _worst([self._measure(HINF, loop, K, np.inf) for loop in self.limited])

    def _measure(self, kind: str, loop: Loop, K: Array, ceiling: float) -> Score:
        system = loop.close(K)
        if kind in (HINF, H2, SMOOTHED):
            poles = measures.eigenvalues(system.A)
            if not measures.growth(poles, loop.discrete).max() < stability_edge(loop, system):
                return Score(np.inf, K)
        if kind == HINF:
            value, where = measures.peak(system, poles, self.hints.get(id(loop), np.zeros(0)), ceiling)
            if value > ceiling:
                return Score(value, K)
            self.hints[id(loop)] = np.append(where, self.hints.get(id(loop), np.zeros(0))[:2])
            gradient = measures.peak_gradient(system, where)
        elif kind in (H2, SMOOTHED):
            if kind == H2 and not loop.discrete and has_feedthrough(loop, K):
                return Score(np.inf, K)
            value, gradient = measures.h2(system)
        elif self.epsilon:
            value, gradient = measures.pseudo_abscissa(system, self.epsilon)
        else:
            value, gradient = measures.abscissa(system)
            if kind == SPARSE and not value < stability_edge(loop, system):
                return Score(np.inf, K)
        return Score(value, loop.pull_back(K, gradient))


def has_feedthrough(loop: Loop, K: Array) -> bool:
    """Whether the closed loop's D is more than the rounding in its terms."""
    D11, D12, D21, G = loop.M[loop.n :, loop.n :], loop.L[loop.n :], loop.R[:, loop.n :], loop.effective(K)
    if not (D21.any() or D11.any()):
        return False
    return largest(D11 + D12 @ G @ D21) > 1e-9 * largest(np.abs(D11) + np.abs(D12) @ np.abs(G) @ np.abs(D21))
