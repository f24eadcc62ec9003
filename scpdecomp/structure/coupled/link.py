"""The set of agreeing copies that meet the coupling, and the projection onto it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.pieces import BlockInfeasible
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.coupled.blocks import CoupledBlocks

_CONTRADICTED = "The coupling is infeasible: its constraints contradict each other."


class Linked(NamedTuple):
    """Variables that are shared or in the user's coupling: where they stand, their slots, and their columns."""

    at: Indices
    slots: Indices
    columns: sp.csc_array


def linked(blocks: CoupledBlocks) -> Linked:
    share = blocks.share
    slots = join([np.tile(family.slots, len(family.thetas)) for family in share.families])
    columns = sp.csc_array(share.A[: blocks.rows])
    (at,) = np.nonzero((slots >= 0) | (np.diff(columns.indptr) > 0))
    return Linked(at, slots[at], columns[:, at])


def slot_count(blocks: CoupledBlocks, slots: Indices) -> int:
    return int(blocks.largest(lambda: slots.max(initial=-1))) + 1


def largest_by_slot(blocks: CoupledBlocks, slots: Indices, values: Array) -> Array:
    """Give each shared entry the largest value that any of its copies has."""
    count, shared = slot_count(blocks, slots), slots >= 0
    own, values = np.full(count, -np.inf), values.copy()
    np.maximum.at(own, slots[shared], values[shared])
    values[shared] = blocks.max(count, lambda: [own])[slots[shared]]
    return values


class Projection(NamedTuple):
    """``weights * (u - point)`` is the coupling's columns times y, plus what adds up to zero over each slot."""

    point: Array
    y: Array
    means: Array


class Link:
    """Projects in the norm with these positive weights. Building it and projecting are collective."""

    def __init__(self, blocks: CoupledBlocks, slots: Indices, columns: Any, weights: Array) -> None:
        self._blocks, self.weights, self.count = blocks, weights, slot_count(blocks, slots)
        self.b, self._unequal = blocks.b[: blocks.rows], blocks.unequal[: blocks.rows]
        self._shared, self._private = np.flatnonzero(slots >= 0), np.flatnonzero(slots < 0)
        self._slots, self._own = slots[self._shared], sp.csr_array(columns[:, self._private])
        self._totals = self._blocks.sum(self.count, lambda: [scatter(self._slots, weights[self._shared], self.count)])
        if not len(self.b):
            return
        merging = sp.csr_array((np.ones(len(self._slots)), (self._shared, self._slots)), shape=(len(slots), self.count))
        parts = self._blocks.gather(lambda: (columns @ merging, (self._own / weights[self._private]) @ self._own.T))
        self._common = sp.csr_array(sum(part[0] for part in parts))
        S = sp.csc_array(sum(part[1] for part in parts) + (self._common / self._totals) @ self._common.T)
        self._scale = 1 / np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1.0))
        self._S = sp.csc_array(S * self._scale * self._scale[:, None])
        self._factor = splu(sp.csc_array(self._S + 1e-11 * sp.eye_array(len(self.b))))
        self._active, self._on_active = np.ones(len(self.b), bool), self._factor

    def project(self, work: Callable[[], Array]) -> Projection:
        """Project what `work` returns, with one reduction."""
        shared, private, w, point = self._shared, self._private, self.weights, np.empty(len(self.weights))

        def own() -> tuple[Array, Array]:
            point[:] = work()
            return scatter(self._slots, (w * point)[shared], self.count), self._own @ point[private]

        total = self._blocks.sum(self.count + len(self.b), own)
        means, y = total[: self.count] / self._totals, np.zeros(0)
        if len(self.b):
            y = self._scale * self._multipliers(self._scale * (total[self.count :] + self._common @ means - self.b))
            means -= y @ self._common / self._totals
            point[private] -= y @ self._own / w[private]
        point[shared] = means[self._slots]
        return Projection(point, y, means)

    def _multipliers(self, excess: Array) -> Array:
        """Minimise ``y'Sy / 2 - excess'y`` with ``y >= 0`` on the inequalities, by guessing the active ones."""
        small = 1e-11 * np.abs(excess).max()
        for _ in range(8):
            y, active = np.zeros(len(excess)), self._active
            for _ in range(2 * active.any()):
                y[active] += self._on_active.solve((excess - self._S @ y)[active])
            left = excess - self._S @ y
            wanted = ~self._unequal | np.where(active, y >= 0, left > small)
            if (wanted == active).all():
                if np.abs(left[active]).max(initial=0.0) <= 1e5 * small + 1e-9 * np.abs(self._scale * self.b).max():
                    return y
                break
            self._active = wanted
            if wanted.any():
                self._on_active = splu(sp.csc_array(self._S[wanted][:, wanted] + 1e-11 * sp.eye_array(wanted.sum())))
        signs, unit = -sp.eye_array(len(excess), format="csr")[np.flatnonzero(self._unequal)], np.abs(excess).max()
        cones = Cones([Cone(conic.NONNEG, signs.shape[0])])
        problem = ConicProblem(
            sp.csc_array(sp.triu(self._S)), -excess / unit, signs.tocsc(), np.zeros(cones.rows), cones
        )
        solution = Solver(None, None, threads=1).solve(problem, 1e-10)
        if not solution.found or np.abs(solution.v).max() > 1e7:
            raise BlockInfeasible(_CONTRADICTED)
        return unit * np.where(self._unequal, np.maximum(solution.v, 0), solution.v)
