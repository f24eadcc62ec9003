"""What every search works on: the goal, the controller's structure, and the scales on which values are judged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.feedback import starts
from scpdecomp.feedback.goals import H2, HINF, NORMS, STABILIZE, Goal
from scpdecomp.feedback.measures import System
from scpdecomp.feedback.structure import Structure
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.limits import Limits
from scpdecomp.runtime.ranks import Ranks

STABLE = "The loop is stable."
NEVER_STABLE = "No start became stable."
BOUND_NOT_MET = "No start met the bound on the H-infinity norm."
GLOBALLY_OPTIMAL = "The value meets a lower bound, so it is globally optimal."

# The violation of an unstable gain. It is larger than any excess over a bound on a norm.
_UNSTABLE = 1e100
# A norm below this share of its typical size is rounding, and counts as zero.
_ZERO_NORM = 1e-11
# A decay rate below this share of the plant's slowest frequency is negligible.
_SMALL_RATE = 1e-2


@dataclass(frozen=True)
class Context:
    """One design problem, in the scaled units of its `structure`.

    `initial_gains` are tried before any other start, and no controller has a value below `lower_bound`.
    """

    goal: Goal
    structure: Structure
    initial_gains: list[Array]
    lower_bound: float
    tol: float
    seed: int
    ranks: Ranks
    limits: Limits

    def report(self, K: Array) -> Report:
        """Measure a gain. Unstable ones rank behind all others, by their abscissa."""
        instability = self.goal.instability(K).value
        if not instability < 0:
            return Report(K, value=np.inf, violation=_UNSTABLE * (1 + instability), feasible=False)
        excess = self.goal.excess(K)
        return Report(K, value=self.goal.score(K).value, violation=excess, feasible=excess == 0)

    def empty_report(self) -> Report:
        """Return a report that ranks behind that of any gain."""
        return Report(np.zeros(self.structure.shape), value=np.inf, violation=np.inf, feasible=False)

    def gap(self, value: float) -> float:
        """Return how far a value is above the lower bound, relative to its size."""
        if value <= _ZERO_NORM * self.typical_norm and self.goal.kind in (HINF, H2):
            return 0.0
        return (value - self.lower_bound) / self.unit(value)

    def unit(self, value: float, kind: str | None = None) -> float:
        """Return the size against which changes of a value are judged. The `kind` is the goal's by default."""
        if (kind or self.goal.kind) in NORMS:
            return value or 1.0
        return max(abs(value), self._small_rate * self.goal.weight)

    @property
    def stability_margin(self) -> float:
        """How far inside stability to aim. If stability is the whole goal, a barely stable loop is of no use."""
        return self._small_rate if self.goal.kind == STABILIZE else 0.0

    @cached_property
    def typical_norm(self) -> float:
        """The size of a norm of the first plant, from its matrices alone."""
        loop = self.goal.loops[0]
        _, B, C, D, _ = System.split(loop.M, loop.n, loop.discrete)
        speed = 1.0 if self.structure.discrete else float(np.median(self.structure.speeds))
        attenuation = speed if self.goal.kind == HINF else np.sqrt(speed)
        return largest(B) * largest(C) / attenuation + largest(D)

    @cached_property
    def _small_rate(self) -> float:
        return _SMALL_RATE * float(self.structure.speeds.min())

    def start_gain(self, index: int, band: int | None = None) -> Array:
        """Return start number `index`: the initial gains come first, then the standard ones, then random ones."""
        if index < len(self.initial_gains):
            return self.initial_gains[index]
        rng = np.random.default_rng([self.seed, index])
        K = starts.standard_gain(self.structure, self.goal.loops[0], index - len(self.initial_gains), rng)
        if K is None:
            return starts.random_gain(self.structure, rng, band=band)
        return K
