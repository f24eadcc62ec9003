"""Lets the parts of a subproblem claim rows, columns and entries, and then fixes the pattern."""

from collections.abc import Sequence

import numpy as np

from scpdecomp.arrays import Indices, join
from scpdecomp.solvers.conic import Cone, Cones
from scpdecomp.subproblem.patterns import Assembler, Pattern


class Layout:
    """The shape of a subproblem while it is being declared. `rows` and `columns` count what has been claimed.

    Rows keep the number under which they were claimed. `finish` gives the order that the solver needs.
    """

    def __init__(self, cones: Cones, columns: int) -> None:
        self.rows = cones.rows
        self.columns = columns
        self._cones = list(cones.cones)
        self._cone_rows = [np.arange(span.start, span.stop) for _, span in cones.spans()]
        self._cone_by_first_row = {int(start): k for k, start in enumerate(cones.starts)}
        self._entry_rows: list[Indices] = []
        self._entry_cols: list[Indices] = []

    def add_columns(self, count: int) -> Indices:
        """Claim new columns, and return them."""
        first = self.columns
        self.columns += count
        return np.arange(first, self.columns)

    def add_cones(self, cones: Sequence[Cone]) -> Indices:
        """Claim the rows of new cones, and return them."""
        first = self.rows
        for cone in cones:
            self._cones.append(cone)
            self._cone_rows.append(self._claim_rows(cone.rows))
        return np.arange(first, self.rows)

    def border(self, first_row: int, count: int) -> tuple[int, Indices]:
        """Add rows and columns to the matrix of a PSD cone. Return its old side, and all the cone's rows."""
        k = self._cone_by_first_row[first_row]
        old = self._cones[k]
        new = old._replace(size=old.size + count)
        self._cones[k] = new
        self._cone_rows[k] = join([self._cone_rows[k], self._claim_rows(new.rows - old.rows)])
        return old.size, self._cone_rows[k].copy()

    def drop(self, first_row: int) -> Indices:
        """Leave a cone out, with whatever is written into it. Return its rows."""
        k = self._cone_by_first_row[first_row]
        rows = self._cone_rows[k]
        self._cones[k] = self._cones[k]._replace(size=0)
        self._cone_rows[k] = join([])
        return rows

    def add_entries(self, rows: Indices, cols: Indices) -> None:
        """Claim entries of A. Their values must later come in the order of these calls."""
        self._entry_rows.append(rows)
        self._entry_cols.append(cols)

    def _claim_rows(self, count: int) -> Indices:
        first = self.rows
        self.rows += count
        return np.arange(first, self.rows)

    def finish(self) -> tuple[Cones, Indices, Pattern, Assembler]:
        """Return the solver's cones, the claimed row behind each of their rows, and A's pattern and assembler.

        The pattern is in claimed rows. The assembler builds the matrix in the solver's order.
        """
        claimed = Pattern(join(self._entry_rows), join(self._entry_cols), (self.rows, self.columns))
        order = join(self._cone_rows)
        solver_row = np.full(self.rows, -1)  # Dropped rows keep -1, which the assembler ignores.
        solver_row[order] = np.arange(len(order))
        assembler = Assembler(Pattern(solver_row[claimed.rows], claimed.cols, (len(order), self.columns)))
        return Cones(self._cones), order, claimed, assembler
