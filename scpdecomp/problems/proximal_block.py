"""A block with a proximal term, as an ordinary problem whose parameters set that term."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.problems.compiled import Compiled
from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.leaves import Leaves, Vector
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.form import ModelScaling


def _selected(x: Vector, entries: Indices) -> list[cp.Expression]:
    """Return these sorted entries of x as expressions, one for each variable that has some of them."""
    parts = []
    for variable in x.leaves:
        # An entry of x can stand at several positions of a variable, as in a symmetric matrix.
        variable_entries, first_positions = np.unique(x.entries[variable.id], return_index=True)
        positions = first_positions[np.isin(variable_entries, entries)]
        if len(positions):
            parts.append(cp.vec(variable, order="F")[positions])
    return parts


class ProximalBlock:
    """Minimises ``sign * objective + |root * x[entries] - shift|^2 / 2`` under a block's constraints.

    x is the vector of the block's `leaves`, and `entries` must be sorted. This problem's x has the same variables,
    and `order` says where each entry of the block's stands in it.
    """

    def __init__(
        self, objective: cp.Expression, sign: float, constraints: Sequence[Stated], leaves: Leaves, entries: Indices
    ) -> None:
        self._entries = entries
        self._scaling: ModelScaling | None = None
        # CVXPY has no parameters of size zero.
        root = cp.Parameter(max(len(entries), 1))
        shift = cp.Parameter(max(len(entries), 1))
        parts = _selected(leaves.x, entries)
        proximal_term = cp.sum_squares(cp.multiply(root, cp.hstack(parts)) - shift) / 2 if parts else 0.0
        self._compiled = Compiled(sign * objective + proximal_term, 1.0, constraints)

        _, self.order = leaves.x.common(self._compiled.leaves.x)
        # Where the block's parameters stand in this problem's theta and in the block's, and where root and shift do.
        theta = self._compiled.leaves.theta
        self._data_here, self._data_in_block = theta.common(leaves.theta)
        spans = [theta.spans[root.id], theta.spans[shift.id]] if parts else []
        self._root_and_shift = join([np.arange(span.start, span.stop) for span in spans])

    def rescale(self, scaling: ModelScaling | None) -> None:
        """Take the block's scaling. The variables that CVXPY adds are sized for the first proximal term to be bound."""
        if scaling is self._scaling:
            return
        self._scaling = scaling
        if scaling is not None:
            in_block = np.argsort(self.order)
            scaling = scaling._replace(variables=scaling.variables[in_block], point=scaling.point[in_block], theta=None)
        self._compiled.rescale(scaling)

    def bind(self, theta: Array, root: Array, shift: Array) -> Model:
        """Return the model for the block's parameters `theta`, and a proximal term that is given in scaled units."""
        if self._scaling is not None:
            root = root * np.sqrt(self._scaling.objective) / self._scaling.variables[self._entries]
            shift = shift * np.sqrt(self._scaling.objective)
        parameters = np.zeros(self._compiled.leaves.theta.size)
        parameters[self._data_here] = theta[self._data_in_block]
        parameters[self._root_and_shift] = np.append(root, shift)
        return self._compiled.bind(parameters)
