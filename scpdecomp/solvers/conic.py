"""The form in which every solver takes a problem and returns its answer."""

import enum
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, largest, offsets
from scpdecomp.runtime.records import stored

ZERO, NONNEG, SOC, PSD, EXP, POWER, POWER_ND = "zero", "nonneg", "soc", "psd", "exp", "power", "power_nd"


class Cone(NamedTuple):
    """`size` is the side of a PSD cone's matrix and the number of rows of any other cone."""

    kind: str
    size: int
    alpha: Any = None

    @property
    def rows(self) -> int:
        return self.size * (self.size + 1) // 2 if self.kind == PSD else self.size

    def interior(self) -> Array:
        """Return a direction that leads from any point into the cone. The zero cone has none."""
        if self.kind == PSD:
            i, j, _ = triangle(self.size)
            return (i == j).astype(float)
        if self.kind == EXP:
            return np.array([-1.0, 1.0, 1.0])
        direction = np.full(self.size, float(self.kind != ZERO))
        if self.kind == SOC:
            direction[1:] = 0
        elif self.kind in (POWER, POWER_ND):
            direction[-1] = 0
        return direction


class Cones:
    """A product of cones, in row order. Solvers keep their own translation of it in `cache`."""

    def __init__(self, cones: Sequence[Cone]) -> None:
        self.cones = [cone for cone in cones if cone.size]
        self.starts = offsets([cone.rows for cone in self.cones])
        self.rows = int(self.starts[-1])
        self.cache: dict[str, Any] = {}

    def spans(self) -> list[tuple[Cone, slice]]:
        return [(cone, slice(a, b)) for cone, a, b in zip(self.cones, self.starts, self.starts[1:])]


@cache
def triangle(n: int) -> tuple[Indices, Indices, Array]:
    """Return the row, column and factor of each row of a PSD cone: the upper triangle, column by column."""
    j, i = np.tril_indices(n)
    return i, j, np.where(i == j, 1.0, np.sqrt(2))


def to_matrix(rows: Array, n: int) -> Array:
    i, j, factor = triangle(n)
    matrix = np.empty((*rows.shape[:-1], n, n))
    matrix[..., i, j] = matrix[..., j, i] = rows / factor
    return matrix


class ConicProblem(NamedTuple):
    """Minimise ``v'Pv / 2 + q'v`` subject to ``b - A v`` in the cones. P holds its upper triangle."""

    P: sp.csc_array
    q: Array
    A: sp.csc_array
    b: Array
    cones: Cones


ROUGH = 1e-6  # An accuracy that needs no safeguards against rounding.
ENDLESS = 1e9  # The multiple of its data from which a solution counts as a ray.


def objective_unit(P: Array, q: Array) -> float:
    """Return a divisor for the objective. Tolerances are absolute for a small one, and solvers fail on a huge one."""
    size = max(largest(q), largest(P)) or 1.0
    return size / min(max(size, 1.0), 1e4)


class Manner(enum.IntEnum):
    HASTY = enum.auto()
    UNREFINED = enum.auto()
    USUAL = enum.auto()
    CAUTIOUS = enum.auto()


@stored("solver outcome")
class Outcome(enum.Enum):
    SOLVED = enum.auto()
    INACCURATE = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    FAILED = enum.auto()


class Solution(NamedTuple):
    """With `z` in the dual cones, ``P v + q + A'z = 0``. `report` is the solver's own word."""

    outcome: Outcome
    v: Array
    z: Array
    report: str

    @property
    def found(self) -> bool:
        return self.outcome is Outcome.SOLVED or self.outcome is Outcome.INACCURATE


def failure(outcome: Outcome, report: str) -> Solution:
    return Solution(outcome, np.zeros(0), np.zeros(0), report)
