"""Lets the parts of a subproblem claim rows, columns and entries, and then fixes the pattern."""

from collections.abc import Sequence

import numpy as np

from scpdecomp.arrays import Indices, join
from scpdecomp.solvers.conic import Cone, Cones
from scpdecomp.subproblem.patterns import Assembler, Pattern


class Layout:
    """Rows keep the number under which they were claimed. `finish` gives the order that the solver needs."""

    def __init__(self, cones: Cones, columns: int) -> None:
        self.rows, self.columns = cones.rows, columns
        self._cones = list(cones.cones)
        self._members = [[np.arange(span.start, span.stop)] for _, span in cones.spans()]
        self._cone_at = {int(start): k for k, start in enumerate(cones.starts)}
        self._entries: list[tuple[Indices, Indices]] = []

    def add_columns(self, count: int) -> Indices:
        self.columns += count
        return np.arange(self.columns - count, self.columns)

    def add_cones(self, cones: Sequence[Cone]) -> Indices:
        first = self.rows
        for cone in cones:
            self._cones.append(cone)
            self._members.append([self._claim(cone.rows)])
        return np.arange(first, self.rows)

    def border(self, first_row: int, count: int) -> tuple[int, Indices]:
        """Add rows and columns to a PSD cone. Return its old side, and the numbers of all its rows."""
        k = self._cone_at[first_row]
        old = self._cones[k]
        self._cones[k] = old._replace(size=old.size + count)
        self._members[k].append(self._claim(self._cones[k].rows - old.rows))
        return old.size, join(self._members[k])

    def drop(self, first_row: int) -> Indices:
        """Leave a cone out, with whatever is written into it. Return its rows."""
        k = self._cone_at[first_row]
        rows, self._cones[k], self._members[k] = join(self._members[k]), self._cones[k]._replace(size=0), []
        return rows

    def add_entries(self, rows: Indices, cols: Indices) -> None:
        """Claim entries of A. Their values must later come in the order of these calls."""
        self._entries.append((rows, cols))

    def _claim(self, count: int) -> Indices:
        self.rows += count
        return np.arange(self.rows - count, self.rows)

    def finish(self) -> tuple[Cones, Indices, Pattern, Assembler]:
        """Return the cones, the claimed row behind each of theirs, and A's pattern and assembler."""
        order = join([rows for members in self._members for rows in members])
        rows, cols = (join([entry[k] for entry in self._entries]) for k in (0, 1))
        position = np.full(self.rows, -1)
        position[order] = np.arange(len(order))
        assembler = Assembler(Pattern(position[rows], cols, (len(order), self.columns)))
        return Cones(self._cones), order, Pattern(rows, cols, (self.rows, self.columns)), assembler
