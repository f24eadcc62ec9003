"""The form that the interior-point method takes."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.cone_barriers import ConeBarrier
from scpdecomp.solvers.program import Program

# Up to this many entries, a Jacobian is faster as a dense array.
_SMALL = 30_000
_WIDTH, _LEAST_SHARE = 1e-8, 1e-4

Entries = tuple[Indices, Indices, Array]


class Marks(Protocol):
    """Nonlinear functions of w, whose values are a program's last `size` columns."""

    size: int

    def values(self, w: Array) -> tuple[Array, Any]:
        """Return the values, and what `derivatives` needs of them."""

    def derivatives(self, work: Any, weights: Array) -> tuple[Entries, Entries]:
        """Return the Jacobian, and the Hessian of ``weights @ values``."""


class Values(NamedTuple):
    f: float
    g: Array
    work: Any


class Slopes(NamedTuple):
    """The objective's gradient, the Jacobian of g, and the Lagrangian's Hessian."""

    gradient: Array
    J: Any
    H: Any


class Nonlinear:
    """Minimise f(w) over the first `free` entries of w, subject to ``g(w) + s = 0`` with s in the cones.

    The rows are the program's in the given `order`: the `equalities`, the scalar inequalities, and the rest.
    `unit` is the size of the objective's slopes.
    """

    def __init__(self, program: Program, unit: float, marks: Marks | None = None, held: int = 0) -> None:
        self.width = width = len(program.q) - (marks.size if marks else 0)
        self.free, self._marks = width - held, marks if marks and marks.size else None
        ranks = [{conic.ZERO: 0, conic.NONNEG: 1}.get(cone.kind, 2) for cone in program.cones]
        rank = np.repeat(np.array(ranks, np.intp), [cone.rows for cone in program.cones])
        self.order, self.equalities = np.argsort(rank, kind="stable"), int((rank == 0).sum())
        self.barrier = ConeBarrier(program.cones)
        A, P = program.A[self.order], program.P[:width, :width]
        A.eliminate_zeros()
        self.is_dense = width * max(width, len(rank)) <= _SMALL or A.nnz > 0.3 * width * max(width, len(rank))
        sizes = abs(A[self.equalities :]).sum(axis=1)
        sizes[self.barrier.scalars :] = 1
        self._unit, self._widening = unit, self.barrier.interior * np.where(sizes > 0, np.minimum(sizes, 1.0), 1.0)
        parts = P, A[:, :width], A[:, width:]
        self._P, self._A, self._on_marks = (part.toarray() if self.is_dense else part for part in parts)
        self._from_marks = self._on_marks.T
        self._q, self._q_marks = program.q[:width], program.q[width:]
        self._offset, self._b = program.offset, program.b[self.order]

    def widening(self, mu: float) -> tuple[Array, Array]:
        """Return what is added to the slacks, so that there is always an interior, and its derivative in mu."""
        most = mu / self._unit
        width = min(max(_LEAST_SHARE * most, _WIDTH), most)
        return width * self._widening, (width != _WIDTH) * width / mu * self._widening

    def values(self, w: Array) -> Values:
        f, g = float((self._P @ w / 2 + self._q) @ w + self._offset), self._A @ w - self._b
        if self._marks is None:
            return Values(f, g, None)
        y, work = self._marks.values(w)
        return Values(f + float(self._q_marks @ y), g + self._on_marks @ y, work)

    def slopes(self, w: Array, at: Values, z: Array) -> Slopes:
        gradient = self._P @ w + self._q
        if self._marks is None:
            return Slopes(gradient, self._A, self._P)
        first, second = self._marks.derivatives(at.work, self._q_marks + self._from_marks @ z)
        gradient += scatter(first[1], first[2] * self._q_marks[first[0]], self.width)
        J = self._A + self._on_marks @ self._matrix(first, self._marks.size)
        return Slopes(gradient, J, self._P + self._matrix(second, self.width))

    def _matrix(self, entries: Entries, height: int) -> Any:
        rows, cols, values = entries
        if self.is_dense:
            return scatter(rows * self.width + cols, values, height * self.width).reshape(height, self.width)
        return sp.csr_array((values, (rows, cols)), shape=(height, self.width))
