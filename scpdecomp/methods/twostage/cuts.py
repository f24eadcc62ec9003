"""The cuts of the L-shaped method, and the master problem that they make.

minimise    f(x) + sum_g weight_g theta_g    over the first stage's constraints, and within a box
subject to  theta_g >= intercept + slope'x   for each optimality cut of group g
            0 >= intercept + slope'x         for each feasibility cut
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import Program, picker
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks

# The group of a feasibility cut.
FEASIBILITY_GROUP = -1

# The objective's unit is at least this share of the first stage's costs, which would otherwise scale out of range.
_LEAST_UNIT = 1e-6
# The reward for depth inside the feasibility cuts, for each variable. It must outweigh the distance moved.
_DEPTH_REWARD = 10.0
# An integer master is solved to this share of the tolerance, so that its gap hardly adds to the method's.
_MASTER_GAP = 1e-2
# Keeps a cut whose terms are all zero from dividing by zero.
_TINY = 1e-300


@stored("cuts")
class Cuts(NamedTuple):
    """Rows ``theta[group] >= intercept + slope @ x``, where theta is zero for a feasibility cut."""

    group: Indices
    intercept: Array
    slope: Array
    # For how many master problems in a row each cut has been slack.
    idle: Indices

    @classmethod
    def none(cls, n: int) -> "Cuts":
        """Return no cuts on a first stage of n variables."""
        return cls(group=np.zeros(0, np.intp), intercept=np.zeros(0), slope=np.zeros((0, n)), idle=np.zeros(0, np.intp))

    @property
    def is_feasibility(self) -> Array:
        return self.group == FEASIBILITY_GROUP

    def pick(self, mask: Array) -> "Cuts":
        return Cuts(*(array[mask] for array in self))

    def extended(self, group: Indices, value: Array, slope: Array, x: Array) -> "Cuts":
        """Add cuts that have these values and slopes at x."""
        new = Cuts(group=group, intercept=value - slope @ x, slope=slope, idle=np.zeros(len(group), np.intp))
        return Cuts(*map(np.concatenate, zip(self, new)))

    def model(self, x: Array, groups: int) -> Array:
        """Return each group's largest optimality cut at x, or -inf if it has none."""
        values = np.full(groups, -np.inf)
        used = ~self.is_feasibility & (self.group < groups)
        np.maximum.at(values, self.group[used], (self.intercept + self.slope @ x)[used])
        return values

    def infeasibility(self, x: Array) -> float:
        """Return the largest feasibility cut at x, or -inf if there is none."""
        return (self.intercept + self.slope @ x)[self.is_feasibility].max(initial=-np.inf)


class CutMaster:
    """The master problem. `weights` has each group's probability, and `relaxed` drops the integrality.

    Until a trial is feasible there are no groups. The master then looks for a point near the last `trial` that lies
    inside the feasibility cuts, by up to `depth`.
    """

    def __init__(
        self, blocks: ScenarioBlocks, cuts: Cuts, weights: Array, relaxed: bool, trial: Array, depth: float
    ) -> None:
        self._blocks = blocks
        self._cuts = cuts
        self._weights = weights
        self._relaxed = relaxed
        self._trial = trial
        self._depth = depth

    def solve(self, centre: Array, radius: float) -> tuple[Answer, Array]:
        """Solve within a box, which may be infinite. Also return each cut's slack, as a share of its terms."""
        blocks = self._blocks
        unit = self._objective_unit()
        program = self._without_cuts(unit)
        A, b = self._cut_rows(unit, len(program.q))
        program = program.constrained(A, b)
        if math.isfinite(radius):
            program = program.boxed(blocks.first.columns, centre - radius, centre + radius)
        seconds = blocks.engine.limits.remaining if program.integer.any() else math.inf

        def solve_program() -> Answer:
            # The multipliers are not needed, so they are not sent to the other ranks.
            return blocks.engine.solve(program, _MASTER_GAP * blocks.tol, seconds)._replace(z=np.zeros(0))

        answer = blocks.once(solve_program)
        answer = answer._replace(value=unit * answer.value, bound=unit * answer.bound)
        if not answer.found:
            return answer, np.zeros(0)
        return answer, (b - A @ answer.v) / (abs(A) @ np.abs(answer.v) + _TINY)

    def _objective_unit(self) -> float:
        """Return the unit of the objective and of theta: the typical slope of a cut."""
        blocks = self._blocks
        cuts = self._cuts
        steepness = np.abs(cuts.slope[~cuts.is_feasibility]).max(axis=1, initial=0.0)
        value_size = blocks.size(largest(cuts.intercept))
        unit = float(np.median(steepness[steepness > 0])) if steepness.any() else value_size
        if blocks.first.integer.any() and not self._relaxed:
            # In units of a big-M slope, the tolerance on integers would hide the whole recourse.
            unit = min(unit, value_size)
        return max(unit, _LEAST_UNIT * largest(blocks.first.program.q))

    def _without_cuts(self, unit: float) -> Program:
        """Return the first stage, followed by a theta for each group, or else by one variable for the depth."""
        first = self._blocks.first
        program = first.program.relaxed() if self._relaxed else first.program
        if len(self._weights):
            return program.scaled(1 / unit).widened(self._weights)
        program = program.scaled(0.0).pulled(first.columns, self._trial, 1.0)
        program = program.widened(np.array([-_DEPTH_REWARD * first.n]))
        depth_column = np.array([len(program.q) - 1])
        return program.boxed(depth_column, np.zeros(1), np.array([self._depth]))

    def _cut_rows(self, unit: float, width: int) -> tuple[sp.csr_array, Array]:
        """Return the cuts as ``A v <= b``."""
        cuts = self._cuts
        groups = len(self._weights)
        is_optimality = ~cuts.is_feasibility
        row_units = np.where(is_optimality, unit, 1.0)
        on_x = sp.csr_array(cuts.slope / row_units[:, None]) @ picker(self._blocks.first.columns, width)
        # An optimality cut lies below its theta. Without groups, each cut lies below minus the depth.
        factors = is_optimality.astype(float) if groups else -np.ones(len(is_optimality))
        columns = np.where(is_optimality, width - groups + cuts.group, width - 1)
        return on_x - sp.diags_array(factors) @ picker(columns, width), -cuts.intercept / row_units
