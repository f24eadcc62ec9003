"""Finds the independent pieces of a conic problem, and groups those of the same shape.

Two columns are in one piece if an entry of P or a cone ties them together. Each scalar row counts as a cone.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import Shape
from scpdecomp.solvers.conic import Cone, Cones
from scpdecomp.subproblem.patterns import Pattern

_SCALAR_KINDS = (conic.ZERO, conic.NONNEG)


class Group(NamedTuple):
    """Pieces of one shape. Each array has a row for each piece: its columns, its rows, and its entries of P and A."""

    shape: Shape
    cols: Indices
    rows: Indices
    P: Indices
    A: Indices


class _RowCones:
    """The cone of each row, with each scalar row as a cone by itself.

    `heads` has the first row of each row's cone, and `codes` that cone's number among the distinct ones.
    """

    def __init__(self, cones: Cones, height: int) -> None:
        singles = [cone._replace(size=1) if cone.kind in _SCALAR_KINDS else cone for cone in cones.cones]
        self._distinct = list(dict.fromkeys(singles))
        code_of = {cone: code for code, cone in enumerate(self._distinct)}
        lengths = np.diff(cones.starts)
        self.codes = np.repeat(np.array([code_of[cone] for cone in singles], np.intp), lengths)
        is_scalar = np.repeat(np.array([cone.kind in _SCALAR_KINDS for cone in singles], bool), lengths)
        self.heads = np.where(is_scalar, np.arange(height), np.repeat(cones.starts[:-1], lengths))

    def of(self, rows: Indices) -> tuple[Cone, ...]:
        """Return the cones that these rows make up."""
        cones = []
        for code, run in groupby(self.codes[rows]):
            cone = self._distinct[code]
            length = len(list(run))
            if cone.kind in _SCALAR_KINDS:
                cones.append(cone._replace(size=length))
            else:
                cones += [cone] * (length // cone.rows)
        return tuple(cones)


class _Members:
    """Items, such as columns or entries, sorted by their piece and within it by a key.

    `counts` has the number of items in each piece, and `place` each item's position within its piece.
    """

    def __init__(self, piece: Indices, piece_count: int, key: Indices) -> None:
        self._order = np.lexsort((key, piece))
        self.counts = np.bincount(piece, minlength=piece_count)
        self._starts = offsets(self.counts)
        self.place = np.empty(len(piece), np.intp)
        self.place[self._order] = np.arange(len(piece)) - self._starts[piece[self._order]]

    def of(self, pieces: Indices) -> Indices:
        """Return a row of items for each of these pieces, which must have equally many."""
        return self._order[self._starts[pieces, None] + np.arange(self.counts[pieces[0]])]


def split(P: Pattern, A: Pattern, cones: Cones, leading: Indices) -> list[Group]:
    """Return the independent pieces of a problem, in groups of one shape.

    The columns in `leading` come first in each piece. Neither pattern may have duplicates.
    """
    height, width = A.shape
    row_cones = _RowCones(cones, height)
    piece_count, piece_of_col, piece_of_row = _find_pieces(P, A, row_cones.heads)

    is_trailing = np.bincount(leading, minlength=width) == 0
    cols = _Members(piece_of_col, piece_count, is_trailing * width + np.arange(width))
    rows = _Members(piece_of_row, piece_count, np.arange(height))
    # An entry's key holds its row and its column within its piece.
    P_keys = cols.place[P.rows] * width + cols.place[P.cols]
    A_keys = rows.place[A.rows] * width + cols.place[A.cols]
    P_entries = _Members(piece_of_col[P.cols], piece_count, P_keys)
    A_entries = _Members(piece_of_col[A.cols], piece_count, A_keys)
    members = cols, rows, P_entries, A_entries

    groups = []
    for same_size in _equal_rows(np.column_stack([items.counts for items in members])):
        col_table, row_table, P_table, A_table = (items.of(same_size) for items in members)
        signatures = np.hstack([is_trailing[col_table], row_cones.codes[row_table], P_keys[P_table], A_keys[A_table]])
        for same in _equal_rows(signatures):
            example = same[0]
            shape = Shape(
                n=int((~is_trailing[col_table[example]]).sum()),
                width=col_table.shape[1],
                cones=row_cones.of(row_table[example]),
                P=np.divmod(P_keys[P_table[example]], width),
                A=np.divmod(A_keys[A_table[example]], width),
            )
            groups.append(Group(shape, cols=col_table[same], rows=row_table[same], P=P_table[same], A=A_table[same]))
    return groups


def _find_pieces(P: Pattern, A: Pattern, heads: Indices) -> tuple[int, Indices, Indices]:
    """Return the number of pieces, the piece of each column, and that of each row.

    They are the components of a graph with a node for each column, followed by one for each cone at its first row.
    """
    height, width = A.shape
    # A cone without variables goes with the first column.
    is_head = heads == np.arange(height)
    empty_cones = np.flatnonzero(is_head & (np.bincount(heads[A.rows], minlength=height) == 0))
    origins = join([width + heads[A.rows], P.rows, width + empty_cones])
    targets = join([A.cols, P.cols, np.zeros_like(empty_cones)])
    graph = Pattern(origins, targets, (width + height, width + height)).matrix(np.ones(len(origins)))
    _, component = connected_components(graph, directed=False)
    components, piece_of_col = np.unique(component[:width], return_inverse=True)
    return len(components), piece_of_col, np.searchsorted(components, component[width + heads])


def _equal_rows(table: Indices) -> list[Indices]:
    """Return the row numbers of each set of equal rows."""
    if (table == table[0]).all():
        return [np.arange(len(table))]
    _, labels = np.unique(table, axis=0, return_inverse=True)
    labels = labels.ravel()
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
