"""The form in which every conic solver takes a problem and returns its answer."""

import enum
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, Matrix, largest, offsets
from scpdecomp.runtime.records import stored

ZERO = "zero"
NONNEG = "nonneg"
SOC = "soc"
PSD = "psd"
EXP = "exp"
POWER = "power"
POWER_ND = "power_nd"
# The cones whose rows are independent equalities or inequalities.
SCALAR_KINDS = (ZERO, NONNEG)

ROUGH = 1e-6  # An accuracy that needs no safeguards against rounding.
UNBOUNDED_RATIO = 1e9  # The multiple of its data from which a solution counts as a ray.
_LARGEST_OBJECTIVE = 1e4  # Larger coefficients are scaled down to this, since solvers fail on huge ones.


class Cone(NamedTuple):
    """One convex cone.

    `size` is the side of a PSD cone's matrix, and the number of rows of any other cone. `alpha` is the exponent of
    a POWER cone, or the tuple of exponents of a POWER_ND cone.
    """

    kind: str
    size: int
    alpha: Any = None

    @property
    def rows(self) -> int:
        """The number of constraint rows that the cone takes."""
        if self.kind == PSD:
            return self.size * (self.size + 1) // 2
        return self.size

    def interior(self) -> Array:
        """Return a direction that leads from any point into the cone. The zero cone has none, and gives zeros."""
        if self.kind == ZERO:
            return np.zeros(self.size)
        if self.kind == PSD:
            i, j, _ = triangle(self.size)
            return (i == j).astype(float)
        if self.kind == EXP:
            return np.array([-1.0, 1.0, 1.0])
        direction = np.ones(self.size)
        if self.kind == SOC:
            direction[1:] = 0
        elif self.kind in (POWER, POWER_ND):
            direction[-1] = 0
        return direction


class Cones:
    """A product of cones, in row order. Each solver keeps its translation of the product in `cache`."""

    def __init__(self, cones: Sequence[Cone]) -> None:
        self.cones = [cone for cone in cones if cone.size]
        self.starts = offsets([cone.rows for cone in self.cones])
        self.rows = int(self.starts[-1])
        self.cache: dict[str, Any] = {}

    def spans(self) -> list[tuple[Cone, slice]]:
        """Return each cone with its rows."""
        return [(cone, slice(start, stop)) for cone, start, stop in zip(self.cones, self.starts, self.starts[1:])]


@cache
def triangle(n: int) -> tuple[Indices, Indices, Array]:
    """Return the row, column and factor of each row of a PSD cone: the upper triangle, column by column."""
    j, i = np.tril_indices(n)
    return i, j, np.where(i == j, 1.0, np.sqrt(2))


def to_matrix(rows: Array, n: int) -> Array:
    """Return the symmetric matrices of side n whose PSD cone rows lie along the last axis."""
    i, j, factor = triangle(n)
    entries = rows / factor
    matrix = np.empty((*rows.shape[:-1], n, n))
    matrix[..., i, j] = entries
    matrix[..., j, i] = entries
    return matrix


class ConicProblem(NamedTuple):
    """Minimise ``v'Pv / 2 + q'v`` subject to ``b - A v`` in the cones. P holds its upper triangle."""

    P: sp.csc_array
    q: Array
    A: sp.csc_array
    b: Array
    cones: Cones


def objective_unit(P: Array, q: Array) -> float:
    """Return a divisor for the objective. Tolerances are absolute for a small one, and solvers fail on a huge one."""
    size = max(largest(q), largest(P)) or 1.0
    wanted_size = min(max(size, 1.0), _LARGEST_OBJECTIVE)
    return size / wanted_size


def dual_bound(Pv: Array, q: Array, A: Matrix, b: Array, v: Array, z: Array) -> float:
    """Return the dual objective at (v, z), less what the dual residual can be worth at points the size of v."""
    residual = Pv + q + A.T @ z
    return -Pv @ v / 2 - b @ z - np.abs(residual) @ np.abs(v)


def is_ray(v: Array, b: Array) -> bool:
    """Return whether a solution is so much larger than the data that the problem counts as unbounded."""
    return largest(v) > UNBOUNDED_RATIO * (1 + largest(b))


class Refinement(enum.IntEnum):
    """How much work a solver spends on guarding against rounding, from least to most."""

    OFF = enum.auto()  # No iterative refinement and no presolve, so one set-up can serve many problems.
    PRESOLVE_ONLY = enum.auto()  # No iterative refinement.
    DEFAULT = enum.auto()  # The solver's default settings.
    CAUTIOUS = enum.auto()  # Slower and safer settings, for another attempt after a failure.


@stored("solver outcome")
class Outcome(enum.Enum):
    """How a solver ended."""

    SOLVED = enum.auto()
    INACCURATE = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    FAILED = enum.auto()


class Solution(NamedTuple):
    """A conic solver's point `v` and multipliers `z`, with its status text in `report`.

    z lies in the dual cones, and ``P v + q + A'z = 0``.
    """

    outcome: Outcome
    v: Array
    z: Array
    report: str

    @property
    def found(self) -> bool:
        """Whether there is a point, accurate or not."""
        return self.outcome is Outcome.SOLVED or self.outcome is Outcome.INACCURATE


def failure(outcome: Outcome, report: str) -> Solution:
    """Return a solution that has no point."""
    return Solution(outcome, np.zeros(0), np.zeros(0), report)
