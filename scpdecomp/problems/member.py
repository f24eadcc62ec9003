"""A block as a part of one separable problem: its compiled forms, and the data of its copies."""

from functools import cached_property

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.errors import ModelError
from scpdecomp.marks.total import Total
from scpdecomp.problems.block import Block
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.proximal_block import ProximalBlock
from scpdecomp.problems.scenarios import ScenarioTable
from scpdecomp.subproblem.constraints import state


class Member:
    """A block within a problem. The `sign` is minus one for a maximum.

    `totals` are the block's ``sum`` terms that the coupling uses. Each is compiled with the block as a further
    constraint ``summand == 0``, and `sums` has the numbers of those constraints.
    """

    def __init__(self, number: int, block: Block, totals: list[Total], sign: float) -> None:
        self.number = number
        self.block = block
        self.totals = totals
        self.is_template = block._data is not None
        self._sign = sign
        self.stated = [state(constraint) for constraint in block.constraints]
        self._with_sums = self.stated + [state(cp.Zero(total.summand)) for total in totals]
        self.sums = range(len(self.stated), len(self._with_sums))
        try:
            self.compiled = Compiled(block.objective.expr, sign, self._with_sums, integers=True)
        except ModelError as error:
            raise ModelError(f"Block {number}: {error}") from error
        self.leaves = self.compiled.leaves
        self._proximal_blocks: dict[bytes, ProximalBlock] = {}
        # The number of copies, and their data if the block is a template. `read_data` sets both.
        self.count = 1
        self.table: ScenarioTable | None = None
        # What multiplies each copy's objective, if not one.
        self.weights: Array | None = None

    @cached_property
    def _smooth(self) -> Compiled:
        return Compiled(self.block.objective.expr, self._sign, self._with_sums, integers=True, smooth=True)

    @property
    def smooth(self) -> Compiled:
        """The block in its present scaling, with smooth terms kept as functions and not as cones."""
        self._smooth.rescale(self.compiled.scaling)
        return self._smooth

    def proximal_block(self, entries: Indices) -> ProximalBlock:
        """Return the block in its present scaling, with a proximal term on these entries of its x."""
        key = entries.tobytes()
        if key not in self._proximal_blocks:
            objective = self.block.objective.expr
            self._proximal_blocks[key] = ProximalBlock(objective, self._sign, self.stated, self.leaves, entries)
        block = self._proximal_blocks[key]
        block.rescale(self.compiled.scaling)
        return block

    def read_data(self) -> None:
        """Take the current values of the parameters, and those of the variables as the `start`."""
        try:
            if self.is_template:
                self.table = ScenarioTable(self.block._data, self.leaves)
                self.count = self.table.count
            else:
                self._theta = self.leaves.parameter_values()
            self.start = self.leaves.start_values()
        except ModelError as error:
            raise ModelError(f"Block {self.number}: {error}") from error
        if not self.count:
            raise ModelError(f"Block {self.number} has no copies: its data has no rows.")

    def weights_of(self, copies: Indices) -> Array:
        """Return what multiplies the objective of each of these copies."""
        return np.ones(len(copies)) if self.weights is None else self.weights[copies]

    def thetas(self, copies: Indices) -> Array:
        """Return the parameter vectors of these copies as rows."""
        return self._theta[None] if self.table is None else self.table.thetas(copies)
