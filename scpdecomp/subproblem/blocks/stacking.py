"""Copies of conic forms, and the one large problem that they make together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.solvers.conic import Cone
from scpdecomp.solvers.program import Program, are_scalar
from scpdecomp.subproblem.patterns import Pattern


class Forms(NamedTuple):
    """The values of ``min v'Pv / 2 + q'v + offset`` with ``b - A v`` in the cones, with a row for each copy."""

    P: Array
    q: Array
    offset: Array
    A: Array
    b: Array

    def pick(self, index: slice | Indices) -> "Forms":
        """Return the forms of some copies."""
        return Forms(*(array[index] for array in self))

    def weighted(self, weights: Array) -> "Forms":
        """Multiply each copy's objective by its weight."""
        return self._replace(P=self.P * weights[:, None], q=self.q * weights[:, None], offset=self.offset * weights)


class Structure(NamedTuple):
    """What the copies of a form have in common: the patterns, the cones and a mask of the integer columns."""

    P: Pattern
    A: Pattern
    cones: list[Cone]
    integer: Array

    @property
    def is_linear(self) -> bool:
        return are_scalar(self.cones) and not len(self.P.rows)


class Placed(NamedTuple):
    """Copies of a form within a large problem.

    `columns` has a row for each copy, which says where its variables stand in that problem. Copies may share some.
    """

    structure: Structure
    forms: Forms
    columns: Indices


def stack(parts: Sequence[Placed], width: int) -> Program:
    """Return the problem in `width` variables that adds up the objectives, and lists the rows copy after copy."""
    columns = join([part.columns.ravel() for part in parts])
    q = join([part.forms.q.ravel() for part in parts], float)
    offsets = join([part.forms.offset.ravel() for part in parts], float)
    cones: list[Cone] = []
    integer = np.zeros(width, bool)
    for part in parts:
        cones += part.structure.cones * len(part.columns)
        integer[part.columns[:, part.structure.integer]] = True
    return Program(
        P=_summed_P(parts, width),
        q=scatter(columns, q, width),
        offset=float(offsets.sum()),
        A=_stacked_A(parts, width),
        b=join([part.forms.b.ravel() for part in parts], float),
        cones=cones,
        integer=integer,
    )


def _summed_P(parts: Sequence[Placed], width: int) -> sp.csr_array:
    rows = join([part.columns[:, part.structure.P.rows].ravel() for part in parts])
    cols = join([part.columns[:, part.structure.P.cols].ravel() for part in parts])
    values = join([part.forms.P.ravel() for part in parts], float)
    return Pattern(rows, cols, (width, width)).matrix(values)


def _stacked_A(parts: Sequence[Placed], width: int) -> sp.csr_array:
    rows = []
    cols = []
    height = 0
    for structure, forms, columns in parts:
        first_rows = height + forms.b.shape[1] * np.arange(len(columns))
        rows.append((first_rows[:, None] + structure.A.rows).ravel())
        cols.append(columns[:, structure.A.cols].ravel())
        height += forms.b.size
    values = join([part.forms.A.ravel() for part in parts], float)
    return Pattern(join(rows), join(cols), (height, width)).matrix(values)
