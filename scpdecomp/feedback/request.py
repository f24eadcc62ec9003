"""What the user asked for, and the scaled problem that it becomes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from scpdecomp.errors import ModelError
from scpdecomp.feedback import limits
from scpdecomp.feedback.context import Context
from scpdecomp.feedback.goals import ABSCISSA, H2, HINF, SPARSE, Goal
from scpdecomp.feedback.loop import Loop
from scpdecomp.feedback.plant import Plant
from scpdecomp.feedback.settings import Settings
from scpdecomp.feedback.structure import Structure, matrix_option
from scpdecomp.runtime.limits import Limits


@dataclass(frozen=True)
class Request:
    """What to design. `limited` holds the plants whose H-infinity norm must be at most `bound`.

    `listed` says that the user gave a list of plants, even if of one.
    """

    kind: str
    plants: list[Plant]
    listed: bool
    epsilon: float = 0.0
    limited: Sequence[Plant] = ()
    bound: float = np.inf
    weight: float = 1.0

    @cached_property
    def static_loops(self) -> list[Loop]:
        """The plants' scaled loops without controller states. What they rule out holds for any order."""
        return [self._static_structure.loop(plant) for plant in self.plants]

    @cached_property
    def _static_structure(self) -> Structure:
        return Structure(self.plants, order=0, mask=None, max_gain=None)

    @cached_property
    def lower_bound(self) -> float:
        """A value that no controller beats, and that is cheap to find."""
        if self.kind == H2:
            return max(map(limits.h2_bound, self.static_loops))
        if self.kind == HINF:
            return max(limits.frequency_bound(loop, self._static_structure.speeds) for loop in self.static_loops)
        if self.kind == ABSCISSA:
            return limits.abscissa_bound(self.static_loops) + self.epsilon
        return -np.inf

    def unstable_fixed_mode(self, tolerance: float) -> str:
        """Return a sentence on an unstable mode that no controller moves, or an empty string if there is none."""
        for index, loop in enumerate(self.static_loops):
            found = limits.unstable_fixed_mode(loop, tolerance)
            if found is None:
                continue
            pole, reason = found
            which = f"Plant {index}" if self.listed else "The plant"
            place = f"{pole.real:.6g} +/- {pole.imag:.6g}j" if pole.imag else f"{pole.real:.6g}"
            if tolerance > limits.SURELY_FIXED:
                reason = f"nearly {reason}"
            return f"{which} has an unstable mode at {place} that is {reason}, so no controller moves it."
        return ""

    def context(self, structure: Structure, initial: Any, settings: Settings, run_limits: Limits) -> Context:
        """Return the scaled problem for a controller of this structure. `initial` is in the user's units."""
        goal = self._goal(structure)
        if self.kind == H2 and not structure.discrete:
            structure.forbid_feedthrough(goal.loops)
        initial_gains = []
        if initial is not None:
            K = matrix_option("initial", initial, structure.shape, structure.order) / structure.scale
            if not np.isfinite(K).all():
                raise ModelError("initial has infinite entries.")
            initial_gains.append(K)
        return Context(
            goal=goal,
            structure=structure,
            initial_gains=initial_gains,
            lower_bound=self.lower_bound,
            tol=settings.tol,
            seed=settings.options.seed,
            ranks=settings.ranks,
            limits=run_limits,
        )

    def _goal(self, structure: Structure) -> Goal:
        loops = [structure.loop(plant) for plant in self.plants]
        if self.epsilon:
            loops = [loop.resolvent() for loop in loops]
        return Goal(
            kind=self.kind,
            loops=loops,
            epsilon=self.epsilon,
            limited=[structure.loop(plant) for plant in self.limited],
            bound=self.bound,
            weight=self.weight,
            entry_weights=structure.scale if self.kind == SPARSE else 0.0,
        )
