"""The overestimate of a function whose gradient has a known Lipschitz constant L:

    f(x + d)  <=  f(x) + f'(x) d + L |d|^2 / 2.

For each entry of f, the norm is over the variables that this entry depends on.
"""

from collections.abc import Sequence

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.marking import Site
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Pattern
from scpdecomp.subproblem.surrogates.base import Surrogate
from scpdecomp.subproblem.surrogates.squares import Squares


class Lipschitz(Surrogate):
    """Adds ``L |d|^2 / 2`` to each entry of the sites, as one square for each nonzero of their Jacobian."""

    def __init__(self, model: Model, sites: Sequence[Site]) -> None:
        J = model.marks.jacobian_pattern
        in_sites = model.mask(sites)[J.rows]
        entries = J.rows[in_sites]
        variables = J.cols[in_sites]

        L = np.repeat([site.lipschitz for site in model.sites], np.diff(model.site_starts))
        self._G_values = np.sqrt(L[entries] * _multiplicities(model)[variables] / 2)
        self._G_values *= model.variable_units[variables] / np.sqrt(model.mark_units[entries])
        G = Pattern(np.arange(len(entries)), variables, (len(entries), model.n))
        self._squares = Squares(model, G, entries)

    def declare(self, model: Model, layout: Layout) -> None:
        self._squares.declare(model, layout)

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        return self._squares.fill(model, self._G_values, q, b, cost)


def _multiplicities(model: Model) -> Array:
    """Return how often each variable counts in a step's norm: twice if it is off a symmetric matrix's diagonal."""
    index = np.concatenate(list(model.leaves.x.entries.values()))
    return np.bincount(index[index >= 0], minlength=model.n)
