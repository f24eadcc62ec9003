"""Finds the independent pieces of a conic problem, and groups those of the same shape."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import Shape
from scpdecomp.solvers.conic import Cone, Cones
from scpdecomp.subproblem.patterns import Pattern

_SCALAR = (conic.ZERO, conic.NONNEG)


class Group(NamedTuple):
    """For each piece of one shape: its columns, its rows, and its entries of P and of A."""

    shape: Shape
    cols: Indices
    rows: Indices
    P: Indices
    A: Indices


class _Members:
    """Items sorted by their piece, and within it by a key."""

    def __init__(self, piece: Indices, count: int, key: Indices) -> None:
        self._order = np.lexsort((key, piece))
        self.counts = np.bincount(piece, minlength=count)
        self._starts = offsets(self.counts)
        self.place = np.empty(len(piece), np.intp)
        self.place[self._order] = np.arange(len(piece)) - self._starts[piece[self._order]]

    def of(self, pieces: Indices) -> Indices:
        return self._order[self._starts[pieces, None] + np.arange(self.counts[pieces[0]])]


def _alike(table: Indices) -> list[Indices]:
    """Return the numbers of each set of equal rows."""
    if (table == table[0]).all():
        return [np.arange(len(table))]
    label = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])


def split(P: Pattern, A: Pattern, cones: Cones, own: Indices) -> list[Group]:
    """`own` lists the columns that come first in each piece. Neither pattern may have duplicates."""
    height, width = A.shape
    singles = [cone._replace(size=1) if cone.kind in _SCALAR else cone for cone in cones.cones]
    codes = {cone: k for k, cone in enumerate(dict.fromkeys(singles))}
    sizes = np.diff(cones.starts)
    code = np.repeat(np.array([codes[cone] for cone in singles], np.intp), sizes)
    scalar = np.repeat(np.array([cone.kind in _SCALAR for cone in singles], bool), sizes)
    head = np.where(scalar, np.arange(height), np.repeat(cones.starts[:-1], sizes))

    # A cone without variables goes with the first column.
    (idle,) = np.nonzero((head == np.arange(height)) & (np.bincount(head[A.rows], minlength=height) == 0))
    ends = join([width + head[A.rows], P.rows, width + idle]), join([A.cols, P.cols, 0 * idle])
    graph = Pattern(*ends, (width + height, width + height)).matrix(np.ones(len(ends[0])))
    label = connected_components(graph, directed=False)[1]
    labels, piece = np.unique(label[:width], return_inverse=True)
    count, later = len(labels), np.bincount(own, minlength=width) == 0
    cols = _Members(piece, count, later * width + np.arange(width))
    rows = _Members(np.searchsorted(labels, label[width + head]), count, np.arange(height))
    P_key, A_key = cols.place[P.rows] * width + cols.place[P.cols], rows.place[A.rows] * width + cols.place[A.cols]
    members = cols, rows, _Members(piece[P.cols], count, P_key), _Members(piece[A.cols], count, A_key)

    groups, kinds = [], list(codes)
    for same_size in _alike(np.column_stack([own.counts for own in members])):
        index = [own.of(same_size) for own in members]
        for same in _alike(np.hstack([key[at] for key, at in zip((later, code, P_key, A_key), index)])):
            first = [at[same[0]] for at in index]
            stated: list[Cone] = []
            for k, run in groupby(code[first[1]]):
                length, cone = len(list(run)), kinds[k]
                stated += [cone._replace(size=length)] if cone.kind in _SCALAR else [cone] * (length // cone.rows)
            P_at, A_at = np.divmod(P_key[first[2]], width), np.divmod(A_key[first[3]], width)
            shape = Shape(int((~later[first[0]]).sum()), len(first[0]), tuple(stated), P_at, A_at)
            groups.append(Group(shape, *(at[same] for at in index)))
    return groups
