"""The smooth nonconvex problem that the interior-point method solves."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, Matrix, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.cone_barriers import ConeBarrier
from scpdecomp.solvers.newton.kkt import DENSE_SHARE
from scpdecomp.solvers.program import Program

_MAX_DENSE_ENTRIES = 30_000  # Up to this many entries, a Jacobian is faster as a dense array.
_USUAL_WIDENING = 1e-8  # Gives constraints an interior without moving them noticeably.
_MIN_WIDENING_SHARE = 1e-4  # While mu is large, the widening is at least this share of mu over the slopes' size.

# Rows are sorted into these groups.
_EQUALITY = 0
_SCALAR_INEQUALITY = 1
_CURVED = 2
_GROUPS = {conic.ZERO: _EQUALITY, conic.NONNEG: _SCALAR_INEQUALITY}

# The rows, columns and values of a sparse matrix.
Entries = tuple[Indices, Indices, Array]


class Marks(Protocol):
    """Nonlinear functions of w, whose values are a program's last `size` columns."""

    size: int

    def values(self, w: Array) -> tuple[Array, Any]:
        """Return the values, and what `derivatives` needs of them."""

    def derivatives(self, work: Any, weights: Array) -> tuple[Entries, Entries]:
        """Return the Jacobian, and the Hessian of ``weights @ values``."""


class Values(NamedTuple):
    """The objective and the constraints at a point, and what the marks need to differentiate there."""

    f: float
    g: Array
    work: Any


class Slopes(NamedTuple):
    """The objective's gradient, the Jacobian of g, and the Lagrangian's Hessian."""

    gradient: Array
    J: Matrix
    H: Matrix


class Nonlinear:
    """Minimise f(w) over the first `free` entries of w, subject to ``g(w) + s = 0`` with s in the cones.

    The rows are the program's in the given `order`: the `equalities`, the scalar inequalities, and the rest.
    `unit` is the size of the objective's slopes, and the last `held` entries of w stay fixed.
    """

    def __init__(self, program: Program, unit: float, marks: Marks | None = None, held: int = 0) -> None:
        width = len(program.q) - (marks.size if marks else 0)
        self.width = width
        self.free = width - held
        self.barrier = ConeBarrier(program.cones)
        self._marks = marks if marks and marks.size else None
        self._unit = unit

        cone_groups = np.array([_GROUPS.get(cone.kind, _CURVED) for cone in program.cones], np.intp)
        row_groups = np.repeat(cone_groups, [cone.rows for cone in program.cones])
        self.order = np.argsort(row_groups, kind="stable")
        self.equalities = int((row_groups == _EQUALITY).sum())
        A = program.A[self.order]
        A.eliminate_zeros()
        self._widening_direction = self.barrier.interior * self._inequality_sizes(A)

        height = max(width, len(row_groups))
        self.is_dense = width * height <= _MAX_DENSE_ENTRIES or A.nnz > DENSE_SHARE * width * height
        self._P = self._stored(program.P[:width, :width])
        self._A = self._stored(A[:, :width])
        self._A_marks = self._stored(A[:, width:])
        self._A_marks_transposed = self._A_marks.T
        self._q = program.q[:width]
        self._q_marks = program.q[width:]
        self._offset = program.offset
        self._b = program.b[self.order]

    def _inequality_sizes(self, A: sp.csr_array) -> Array:
        """Return the 1-norm of each scalar inequality that is smaller than one, and one for every other slack."""
        sizes = abs(A[self.equalities :]).sum(axis=1)
        sizes[self.barrier.scalars :] = 1
        return np.where(sizes > 0, np.minimum(sizes, 1.0), 1.0)

    def _stored(self, matrix: sp.csr_array) -> Matrix:
        return matrix.toarray() if self.is_dense else matrix

    def widening(self, mu: float) -> tuple[Array, Array]:
        """Return what is added to the slacks, so that there is always an interior, and its derivative in mu."""
        limit = mu / self._unit
        amount = min(max(_MIN_WIDENING_SHARE * limit, _USUAL_WIDENING), limit)
        # The amount is either constant or proportional to mu.
        derivative = 0.0 if amount == _USUAL_WIDENING else amount / mu
        return amount * self._widening_direction, derivative * self._widening_direction

    def values(self, w: Array) -> Values:
        """Return the objective and the constraints at w."""
        f = float((self._P @ w / 2 + self._q) @ w + self._offset)
        g = self._A @ w - self._b
        if self._marks is None:
            return Values(f, g, None)
        y, work = self._marks.values(w)
        return Values(f + float(self._q_marks @ y), g + self._A_marks @ y, work)

    def slopes(self, w: Array, at: Values, z: Array) -> Slopes:
        """Return the derivatives at w, whose values are `at`, for the multipliers z."""
        gradient = self._P @ w + self._q
        if self._marks is None:
            return Slopes(gradient, self._A, self._P)
        weights = self._q_marks + self._A_marks_transposed @ z
        jacobian, hessian = self._marks.derivatives(at.work, weights)
        rows, cols, values = jacobian
        gradient += scatter(cols, values * self._q_marks[rows], self.width)
        J = self._A + self._A_marks @ self._matrix(jacobian, self._marks.size)
        H = self._P + self._matrix(hessian, self.width)
        return Slopes(gradient, J, H)

    def _matrix(self, entries: Entries, height: int) -> Matrix:
        rows, cols, values = entries
        if self.is_dense:
            return scatter(rows * self.width + cols, values, height * self.width).reshape(height, self.width)
        return sp.csr_array((values, (rows, cols)), shape=(height, self.width))
