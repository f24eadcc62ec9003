"""Copies of conic forms, and the one large problem that they make together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.solvers.conic import Cone
from scpdecomp.solvers.program import Program, are_scalar
from scpdecomp.subproblem.patterns import Pattern


class Forms(NamedTuple):
    """The values of a conic form, with a row for each copy."""

    P: Array
    q: Array
    offset: Array
    A: Array
    b: Array

    def pick(self, index: slice | Indices) -> "Forms":
        return Forms(*(array[index] for array in self))

    def weighted(self, weights: Array) -> "Forms":
        """Multiply each copy's objective."""
        return self._replace(P=self.P * weights[:, None], q=self.q * weights[:, None], offset=self.offset * weights)


class Structure(NamedTuple):
    """What the copies of a form have in common. `integer` has an entry for each column."""

    P: Pattern
    A: Pattern
    cones: list[Cone]
    integer: Array

    @property
    def is_linear(self) -> bool:
        return are_scalar(self.cones) and not len(self.P.rows)


class Placed(NamedTuple):
    """`columns` says, for each copy, where its variables stand in the large problem. Copies may share some."""

    structure: Structure
    forms: Forms
    columns: Indices


def stack(parts: Sequence[Placed], width: int) -> Program:
    """Add up the objectives, and list the rows copy after copy."""
    rows, cols, cones, height, integer = [], [], [], 0, np.zeros(width, bool)
    for structure, forms, columns in parts:
        rows.append((height + forms.b.shape[1] * np.arange(len(columns))[:, None] + structure.A.rows).ravel())
        cols.append(columns[:, structure.A.cols].ravel())
        cones += structure.cones * len(columns)
        height += forms.b.size
        integer[columns[:, structure.integer]] = True
    P_rows, P_cols = (join([part.columns[:, part.structure.P[side]].ravel() for part in parts]) for side in (0, 1))
    P, q, offset, A, b = (join([part.forms[k].ravel() for part in parts], float) for k in range(len(Forms._fields)))
    return Program(
        Pattern(P_rows, P_cols, (width, width)).matrix(P),
        scatter(join([part.columns.ravel() for part in parts]), q, width),
        float(offset.sum()),
        Pattern(join(rows), join(cols), (height, width)).matrix(A),
        b,
        cones,
        integer,
    )
