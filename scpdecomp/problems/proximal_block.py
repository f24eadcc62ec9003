"""A block with a proximal term, as an ordinary problem whose parameters set that term."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.problems.compiled import Compiled
from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.leaves import Leaves
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.form import ModelScaling


class ProximalBlock:
    """`entries` must be sorted."""

    def __init__(
        self, objective: cp.Expression, sign: float, constraints: Sequence[Stated], leaves: Leaves, entries: Indices
    ) -> None:
        self._root, self._shift = (cp.Parameter(max(len(entries), 1)) for _ in range(2))
        self._entries = entries
        self._scaling: ModelScaling | None = None
        parts = []
        for variable in leaves.x.leaves:
            known, first = np.unique(leaves.x.entries[variable.id], return_index=True)
            if len(chosen := first[np.isin(known, entries)]):
                parts.append(cp.vec(variable, order="F")[chosen])
        pull = cp.sum_squares(cp.multiply(self._root, cp.hstack(parts)) - self._shift) / 2 if parts else 0.0
        self._compiled = Compiled(sign * objective + pull, 1.0, constraints)
        own = self._compiled.leaves
        self.order, self._theta = leaves.x.common(own.x)[1], own.theta.common(leaves.theta)
        spans = [own.theta.spans[p.id] for p in (self._root, self._shift) if parts]
        self._pull = join([np.arange(span.start, span.stop) for span in spans])

    def rescale(self, scaling: ModelScaling | None) -> None:
        """Take the block's own scaling. CVXPY's variables are sized for the first pull."""
        if scaling is self._scaling:
            return
        self._scaling = scaling
        if scaling is not None:
            back = np.argsort(self.order)
            scaling = scaling._replace(variables=scaling.variables[back], point=scaling.point[back], theta=None)
        self._compiled.rescale(scaling)

    def bind(self, theta: Array, root: Array, shift: Array) -> Model:
        if self._scaling is not None:
            root = root * np.sqrt(self._scaling.objective) / self._scaling.variables[self._entries]
            shift = shift * np.sqrt(self._scaling.objective)
        own = np.zeros(self._compiled.leaves.theta.size)
        own[self._theta[0]], own[self._pull] = theta[self._theta[1]], np.append(root, shift)
        return self._compiled.bind(own)
