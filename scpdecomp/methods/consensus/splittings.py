"""The two ways in which ADMM writes the coupling as ``r(x, xbar) = 0``, each with its updates of x and xbar.

A *sweep* is lines 4 and 6 of Sun and Sun's Algorithm 1. It minimises, in x and then in xbar,

    f(x) + y'r + rho |r + z|^2 / 2,   where |v|^2 = sum(weights * v^2).

The updates of the slack z and of the multipliers y are left to `admm`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, join, scatter
from scpdecomp.methods.consensus.local import LocalSolver, Solution
from scpdecomp.methods.consensus.scales import estimate_scales
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.link import Link, largest_by_slot, linked_variables

_FIRST_PENALTY = 0.3  # In multiples of the objective's slope over a variable's size.


class Sweep(NamedTuple):
    """The outcome of one update of x and xbar.

    `residual` is r at the new point, and `shift` is how far the blocks' targets moved, in the entries of r.
    `multipliers` belong to the coupling's rows. With them, the blocks' optimality conditions are off by
    `dual_residual` in this rank's linked variables.
    """

    solution: Solution
    xbar: Array
    residual: Array
    shift: Array
    dual_residual: Array
    multipliers: Array


class Parallel:
    """``r = x - xbar`` on the linked variables, where xbar agrees between the blocks and meets the coupling.

    All blocks are solved at once. Each rank holds the entries of r for its variables, whose places in x are `at`.
    """

    is_replicated = False

    def __init__(self, blocks: CoupledBlocks, start: Array) -> None:
        linked = linked_variables(blocks)
        self._blocks = blocks
        self._columns = linked.columns
        self.start = start
        self.at = linked.at
        self.weights = self._first_penalties(linked.slots)
        self._link = Link(blocks, linked.slots, linked.columns, self.weights)
        self._local = LocalSolver(blocks, self.at)
        # After the user's rows come those that equate two copies. This picks the copy with the plus sign in each.
        self._consensus_rows = sp.csc_array(blocks.share.A[blocks.rows :])[:, self.at].maximum(0)

    def _first_penalties(self, slots: Array) -> Array:
        blocks = self._blocks
        scales = blocks.each(lambda: estimate_scales(blocks, self.start)).pick(self.at)
        slope = _mean_slope(*blocks.add(0, 2, lambda: (scales.slopes.sum(), scales.masses @ (scales.slopes > 0))))
        # Large coefficients make a variable stiff, unless one of its copies is not.
        stiffness = np.ones(len(slots)) if blocks.convex else np.maximum(scales.column_norms * scales.sizes, 1.0)
        stiffness = -largest_by_slot(blocks, slots, -stiffness)
        sizes = largest_by_slot(blocks, slots, scales.sizes)
        return _FIRST_PENALTY * scales.masses * slope * stiffness / sizes

    def first_xbar(self, x: Array) -> Array:
        return self._link.project(lambda: x[self.at]).point

    def sweep(self, x: Array, xbar: Array, z: Array, y: Array, rho: float, accuracy: float) -> Sweep:
        penalties = rho * self.weights

        # Line 4: each block solves (15), which is a proximal step.
        weight = scatter(self.at, penalties, len(x))
        centre = scatter(self.at, xbar - z - y / penalties, len(x))
        solution = self._blocks.each(lambda: self._local.solve(x, weight, centre, accuracy))

        # Line 6: the minimum in xbar is a projection.
        target = solution.x[self.at] + z + y / penalties
        projection = self._link.project(lambda: target)
        new_xbar = projection.point

        shift = new_xbar - xbar
        return Sweep(
            solution=solution,
            xbar=new_xbar,
            residual=solution.x[self.at] - new_xbar,
            shift=shift,
            dual_residual=penalties * shift,
            multipliers=self._row_multipliers(penalties * (target - new_xbar), rho * projection.y),
        )

    def _row_multipliers(self, on_variables: Array, on_user_rows: Array) -> Array:
        """Return the multipliers of all rows. The consensus rows take what the user's leave of `on_variables`."""
        blocks = self._blocks
        remainder = on_variables - on_user_rows @ self._columns
        (multipliers,) = blocks.add(1, 0, lambda: [np.append(np.zeros(blocks.rows), self._consensus_rows @ remainder)])
        multipliers[: blocks.rows] = on_user_rows
        return multipliers


class Sequential:
    """``r = A x + xbar - b``, where xbar is zero on the equalities and nonnegative on the inequalities.

    The blocks are solved in turn, as in Algorithm 4. Each has the proximal term that makes its penalty diagonal, as
    proximal ADMM allows. Every rank holds all of r. `at` lists this rank's variables that appear in it.
    """

    is_replicated = True

    def __init__(self, blocks: CoupledBlocks, start: Array) -> None:
        share = blocks.share
        self._blocks = blocks
        self._A = sp.csc_array(share.A)
        self.start = start
        self.at = np.flatnonzero(abs(share.A).sum(axis=0))
        self.weights = self._first_penalties()
        self._block_of = join([np.full(f.span.stop - f.span.start, f.owners[0, 0]) for f in share.families])
        self._block_count = int(blocks.largest(lambda: self._block_of.max(initial=0))) + 1
        self._diagonal = self._diagonal_bound()
        self._local = LocalSolver(blocks, self.at)

    def _first_penalties(self) -> Array:
        blocks = self._blocks
        scales = blocks.each(lambda: estimate_scales(blocks, self.start))
        linked = scales.pick(self.at)

        def local_terms() -> tuple[Array, float, Array]:
            row_sizes = abs(self._A) ** 2 @ (scales.sizes / scales.masses)
            return row_sizes, linked.slopes.sum(), linked.masses @ (linked.slopes > 0)

        row_sizes, slopes, masses = blocks.add(1, 2, local_terms)
        return _FIRST_PENALTY * _mean_slope(slopes, masses) / np.where(row_sizes > 0, row_sizes, 1.0)

    def _diagonal_bound(self) -> Array:
        """Return for each block a diagonal above its ``A' diag(weights) A``, by Gershgorin's theorem."""
        magnitudes = abs(self._A)
        diagonal = np.zeros(len(self.start))
        for block in range(self._block_count):
            in_block = self._block_of == block
            row_sums = self._product(magnitudes, in_block)
            diagonal[in_block] = ((self.weights * row_sums) @ magnitudes)[in_block]
        return diagonal

    def _product(self, columns: sp.csc_array, x: Array) -> Array:
        """Multiply a matrix by a vector, of which this rank has these columns and entries."""
        return self._blocks.add(1, 0, lambda: [columns @ x])[0]

    def first_xbar(self, x: Array) -> Array:
        return np.zeros(self._blocks.m)

    def sweep(self, x: Array, xbar: Array, z: Array, y: Array, rho: float, accuracy: float) -> Sweep:
        blocks = self._blocks
        A = self._A
        penalties = rho * self.weights
        weight = rho * self._diagonal
        residual = self._product(A, x) + xbar - blocks.b
        squared_shift = np.zeros(blocks.m)
        # The gradient of the terms that each block had beside its objective, at its solution.
        applied = np.zeros(len(x))

        solutions = []
        for block in range(self._block_count):
            gradient = (y + penalties * (residual + z)) @ A
            centre = x - np.divide(gradient, weight, out=np.zeros(len(x)), where=weight > 0)
            solution = blocks.each(partial(self._local.solve, x, weight, centre, accuracy, block))
            solutions.append(solution)
            step = solution.x - x
            x = solution.x

            change = self._product(A, step)
            residual = residual + change
            squared_shift = squared_shift + change**2
            in_block = self._block_of == block
            applied[in_block] = (gradient + weight * step)[in_block]

        new_xbar = np.where(blocks.unequal, np.maximum(xbar - residual - z - y / penalties, 0), 0.0)
        residual += new_xbar - xbar
        multipliers = blocks.project(y + penalties * (residual + z))
        return Sweep(
            solution=self._combined(x, solutions),
            xbar=new_xbar,
            residual=residual,
            shift=np.sqrt(squared_shift),
            dual_residual=(multipliers @ A - applied)[self.at],
            multipliers=multipliers,
        )

    def _combined(self, x: Array, solutions: list[Solution]) -> Solution:
        """Return the solution of all blocks, from those of each."""
        share = self._blocks.share
        value = share.value(x) if share.convex else sum(solution.value for solution in solutions)
        errors = [(solution.violation, solution.stationarity, solution.stated_violation) for solution in solutions]
        violation, stationarity, stated_violation = np.max(errors, axis=0).tolist()
        return Solution(x, value, violation, stationarity, stated_violation)


Splitting = Parallel | Sequential


def _mean_slope(total_slope: float, total_mass: float) -> float:
    return total_slope / total_mass if total_mass else 1.0
