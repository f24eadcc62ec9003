"""``f(x + d) <= f(x) + f'(x) d + L |d|^2 / 2``, over the variables that each entry depends on."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.marking import Site
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Pattern
from scpdecomp.subproblem.surrogates.base import Surrogate
from scpdecomp.subproblem.surrogates.squares import Squares, sides_of


class Lipschitz(Surrogate):
    def __init__(self, model: Model, sites: Sequence[Site]) -> None:
        J = model.marks.jacobian_pattern
        (used,) = np.nonzero(model.mask(sites)[J.rows])
        constants = np.repeat([site.lipschitz for site in model.sites], np.diff(model.site_starts))
        # An off-diagonal entry of a symmetric matrix is one variable, but counts twice in the step's norm.
        index = np.concatenate(list(model.leaves.x.entries.values()))
        copies = np.bincount(index[index >= 0], minlength=model.n)
        self._values = np.sqrt(constants[J.rows[used]] * copies[J.cols[used]] / 2)
        self._values *= model.variable_units[J.cols[used]] / np.sqrt(model.mark_units[J.rows[used]])
        G = Pattern(np.arange(len(used)), J.cols[used], (len(used), model.n))
        self._squares = Squares(G, J.rows[used], sides_of(model))

    def declare(self, model: Model, layout: Layout) -> None:
        self._squares.declare(model, layout)

    def fill(self, model: Model, point: Point, setting: Any, q: Array, b: Array, cost: float) -> Array:
        return self._squares.fill(model, self._values, q, b, cost)
