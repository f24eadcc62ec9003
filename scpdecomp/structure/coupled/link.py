"""The set of agreeing copies that meet the coupling, and the projection onto it.

A variable is *linked* if it is shared between blocks or appears in the user's coupling. The copies of one shared entry
have the same *slot*, a number that all ranks agree on. A linked variable that is not shared is *private*, with slot -1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import BlockInfeasible
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.coupled.blocks import CoupledBlocks

_RIDGE = 1e-11  # Lets a matrix with a unit diagonal be factorised when the coupling's rows are dependent.
_SOLVES = 2  # The second is a step of iterative refinement, which takes out the ridge's error.
_MOST_GUESSES = 8  # Guesses of the active rows can cycle, so a conic solver takes over after these.
_ROUNDING = 1e-11  # A row's violation is rounding below this fraction of the largest excess.
_ACTIVE_ROUNDINGS = 1e5  # The active rows hold if they are within this many roundings,
_ACTIVE_FRACTION = 1e-9  # plus this fraction of the right-hand side.
_CONIC_ACCURACY = 1e-10  # Near that of the direct solve, which it replaces.
_UNBOUNDED_MULTIPLIER = 1e7  # Multipliers this many times the excess mean that the rows contradict each other.


class LinkedVariables(NamedTuple):
    """This rank's linked variables: their places in x, their slots, and their columns of the user's coupling."""

    at: Indices
    slots: Indices
    columns: sp.csc_array


def linked_variables(blocks: CoupledBlocks) -> LinkedVariables:
    """Find this rank's linked variables. Nothing here communicates."""
    share = blocks.share
    slots = join([np.tile(family.slots, len(family.thetas)) for family in share.families])
    columns = sp.csc_array(share.A[: blocks.rows])
    is_coupled = np.diff(columns.indptr) > 0
    at = np.flatnonzero((slots >= 0) | is_coupled)
    return LinkedVariables(at, slots[at], columns[:, at])


def slot_count(blocks: CoupledBlocks, slots: Indices) -> int:
    """Return the number of slots over all ranks."""
    return int(blocks.largest(lambda: slots.max(initial=-1))) + 1


def largest_by_slot(blocks: CoupledBlocks, slots: Indices, values: Array) -> Array:
    """Give each shared entry the largest value that any of its copies has. Private entries keep theirs."""
    count = slot_count(blocks, slots)
    is_shared = slots >= 0
    local_largest = np.full(count, -np.inf)
    np.maximum.at(local_largest, slots[is_shared], values[is_shared])
    result = values.copy()
    result[is_shared] = blocks.max(count, lambda: [local_largest])[slots[is_shared]]
    return result


class Projection(NamedTuple):
    """The nearest `point` to some u, the multipliers `y` of the user's rows, and the point's value in each slot.

    ``weights * (u - point)`` is the coupling's columns times y, plus what adds up to zero over each slot.
    """

    point: Array
    y: Array
    slot_values: Array


class Link:
    """The projection onto agreeing copies that meet the coupling, in the norm with these positive weights.

    Without coupling rows it is a weighted mean over each slot. With them, the copies of a slot count as one variable
    that has their total weight, and every rank solves the same small dual problem. Building it and projecting are
    collective.
    """

    def __init__(self, blocks: CoupledBlocks, slots: Indices, columns: sp.csc_array, weights: Array) -> None:
        self._blocks = blocks
        self.weights = weights
        self.slot_count = slot_count(blocks, slots)
        self.b = blocks.b[: blocks.rows]
        self._shared = np.flatnonzero(slots >= 0)
        self._private = np.flatnonzero(slots < 0)
        self._slots = slots[self._shared]
        self._private_columns = sp.csr_array(columns[:, self._private])
        self._slot_weights = blocks.sum(self.slot_count, lambda: [self._sum_by_slot(weights)])
        if len(self.b):
            self._slot_columns, S = self._dual_matrices(columns)
            self._dual = _DualProblem(S, self.b, blocks.unequal[: blocks.rows])

    def _sum_by_slot(self, values: Array) -> Array:
        return scatter(self._slots, values[self._shared], self.slot_count)

    def _dual_matrices(self, columns: sp.csc_array) -> tuple[sp.csr_array, sp.csc_array]:
        """Return the coupling's column for each slot, and ``S = A W^-1 A'`` over the slots and private variables."""
        shape = (len(self.weights), self.slot_count)
        merging = sp.csr_array((np.ones(len(self._slots)), (self._shared, self._slots)), shape=shape)
        private = self._private_columns
        parts = self._blocks.gather(lambda: (columns @ merging, (private / self.weights[self._private]) @ private.T))
        slot_columns = sp.csr_array(sum(of_slots for of_slots, _ in parts))
        private_part = sum(of_private for _, of_private in parts)
        shared_part = (slot_columns / self._slot_weights) @ slot_columns.T
        return slot_columns, sp.csc_array(private_part + shared_part)

    def project(self, work: Callable[[], Array]) -> Projection:
        """Project what `work` returns, with one reduction."""
        private = self._private
        count = self.slot_count
        point = np.empty(len(self.weights))

        def local_terms() -> tuple[Array, Array]:
            point[:] = work()
            return self._sum_by_slot(self.weights * point), self._private_columns @ point[private]

        total = self._blocks.sum(count + len(self.b), local_terms)
        slot_values = total[:count] / self._slot_weights
        y = np.zeros(0)
        if len(self.b):
            y = self._dual.solve(total[count:] + self._slot_columns @ slot_values - self.b)
            slot_values -= y @ self._slot_columns / self._slot_weights
            point[private] -= y @ self._private_columns / self.weights[private]
        point[self._shared] = slot_values[self._slots]
        return Projection(point, y, slot_values)


class _DualProblem:
    """The projection's dual: minimise ``y'Sy / 2 - excess'y``, with ``y >= 0`` on the inequalities.

    S is scaled to a unit diagonal. The active rows and their factorisation are kept from one solve to the next.
    """

    def __init__(self, S: sp.csc_array, b: Array, is_inequality: Array) -> None:
        self._scale = 1 / np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1.0))
        self._S = sp.csc_array(S * self._scale * self._scale[:, None])
        self._largest_b = np.abs(self._scale * b).max()
        self._is_inequality = is_inequality
        self._is_active = np.ones(len(b), bool)
        self._factor = _factorise(self._S)

    def solve(self, excess: Array) -> Array:
        """Return the multipliers that remove this excess of the rows over b."""
        excess = self._scale * excess
        y = self._by_active_set(excess)
        if y is None:
            y = self._by_conic_solver(excess)
        return self._scale * y

    def _by_active_set(self, excess: Array) -> Array | None:
        """Guess the active rows until the guess confirms itself. Return None if it does not."""
        rounding = _ROUNDING * np.abs(excess).max()
        for _ in range(_MOST_GUESSES):
            is_active = self._is_active
            y = self._solve_active_rows(excess)
            remaining = excess - self._S @ y
            guess = ~self._is_inequality | np.where(is_active, y >= 0, remaining > rounding)
            if (guess == is_active).all():
                tolerance = _ACTIVE_ROUNDINGS * rounding + _ACTIVE_FRACTION * self._largest_b
                return y if np.abs(remaining[is_active]).max(initial=0.0) <= tolerance else None
            self._is_active = guess
            if guess.any():
                self._factor = _factorise(self._S[guess][:, guess])
        return None

    def _solve_active_rows(self, excess: Array) -> Array:
        is_active = self._is_active
        y = np.zeros(len(excess))
        if is_active.any():
            for _ in range(_SOLVES):
                y[is_active] += self._factor.solve((excess - self._S @ y)[is_active])
        return y

    def _by_conic_solver(self, excess: Array) -> Array:
        unit = np.abs(excess).max()
        signs = -sp.eye_array(len(excess), format="csr")[np.flatnonzero(self._is_inequality)]
        cones = Cones([Cone(conic.NONNEG, signs.shape[0])])
        upper_triangle = sp.csc_array(sp.triu(self._S))
        problem = ConicProblem(upper_triangle, -excess / unit, signs.tocsc(), np.zeros(cones.rows), cones)
        solution = Solver(None, None, threads=1).solve(problem, _CONIC_ACCURACY)
        if not solution.found or np.abs(solution.v).max() > _UNBOUNDED_MULTIPLIER:
            raise BlockInfeasible("The coupling is infeasible: its constraints contradict each other.")
        return unit * np.where(self._is_inequality, np.maximum(solution.v, 0), solution.v)


def _factorise(S: sp.csc_array) -> SuperLU:
    return splu(sp.csc_array(S + _RIDGE * sp.eye_array(S.shape[0])))
