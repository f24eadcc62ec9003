"""One pass of ADMM over the blocks, for the constraint ``r(x) + z = 0`` with multipliers y.

Both splittings leave the slack z and the multipliers to the caller. Entry j has the penalty ``rho * weights[j]``.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, join, scatter
from scpdecomp.methods.consensus.local import Local, Solved
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.link import Link, largest_by_slot, linked
from scpdecomp.subproblem.variation import typical_sizes

# The first penalty, in multiples of the objective's slope over a variable's size.
_FIRST = 0.3


class Pass(NamedTuple):
    """`memory` is what the next pass starts from, and `residual` is r(x).

    `moved` is how far the blocks' targets shifted, in the entries of r. With the coupling's `multipliers`, the blocks'
    optimality conditions miss a `force` on this rank's linked variables.
    """

    solved: Solved
    memory: Array
    residual: Array
    moved: Array
    force: Array
    multipliers: Array


def _sizes(blocks: CoupledBlocks, x: Array) -> tuple[Array, Array, Array, Array]:
    """Return for each variable its size, its objective's slope, its column's norm, and its copy's weight."""
    share, sizes, slopes, norms, weights = blocks.share, [], [], [], []
    for family, forms in zip(share.families, share.forms):
        template, (P, A, _, _), count = family.template, family.template.structure, len(family.thetas)
        forms, own = template.local(forms), template.own
        family.bind(family.thetas[0])
        typical = np.pad(typical_sizes(template.model), (0, len(own) - template.model.n), constant_values=1.0)
        # Without a start, the right-hand sides tell the size.
        rows = A.times_each(np.abs(forms.A), np.ones(template.width))
        ratios = np.where((rows > 0) & (np.bincount(A.rows, minlength=A.shape[0]) > 1), np.abs(forms.b) / rows, 0.0)
        guess = ratios.sum(axis=1) / np.maximum((ratios > 0).sum(axis=1), 1) * template.convex
        guess = np.minimum(np.repeat(guess, len(own)), np.maximum(share.upper, -share.lower)[family.span])
        sizes.append(np.maximum(np.maximum(np.abs(x[family.span]), guess), np.tile(typical, count)))
        general = np.bincount(A.rows, minlength=A.shape[0])[A.rows] > 1
        columns = A.transpose().times_each(forms.A**2 * general, np.ones(A.shape[0]))
        costs = np.abs(forms.q) + P.times_each(np.abs(forms.P), np.ones(template.width))
        norms.append(np.sqrt(columns[:, own]).ravel())
        used = (costs > 0).sum(axis=1, keepdims=True)
        slopes.append(np.repeat(costs.sum(axis=1, keepdims=True) / np.maximum(used, 1), len(own)))
        weights.append(np.repeat(family.masses, len(own)))
    return join(sizes, float), join(slopes, float), join(norms, float), join(weights, float)


class Parallel:
    """``r = x - copies``, where the copies agree and meet the coupling (Algorithm 1). All blocks are solved at once."""

    def __init__(self, blocks: CoupledBlocks, x: Array) -> None:
        self._blocks, (self.at, slots, self._columns) = blocks, linked(blocks)
        sizes, slopes, norms, weights = (own[self.at] for own in blocks.each(lambda: _sizes(blocks, x)))
        slope, mass = blocks.add(0, 2, lambda: (slopes.sum(), weights @ (slopes > 0)))
        # Large coefficients make a variable stiff, unless one of its copies is not.
        stiffness = np.ones(len(slots)) if blocks.convex else np.maximum(norms * sizes, 1.0)
        stiffness = -largest_by_slot(blocks, slots, -stiffness)
        sizes = largest_by_slot(blocks, slots, sizes)
        self.weights = _FIRST * weights * (slope / mass if mass else 1.0) * stiffness / sizes
        self._link, self._local = Link(blocks, slots, self._columns, self.weights), Local(blocks, self.at)
        self._others = sp.csc_array(blocks.share.A[blocks.rows :])[:, self.at].maximum(0)
        self.is_replicated, self.start = False, x

    def first_memory(self, x: Array) -> Array:
        return self._link.project(lambda: x[self.at]).point

    def sweep(self, x: Array, copies: Array, z: Array, y: Array, rho: float, accuracy: float) -> Pass:
        blocks, penalty = self._blocks, rho * self.weights
        weight, centre = scatter(self.at, penalty, len(x)), scatter(self.at, copies - z - y / penalty, len(x))
        solved = blocks.each(lambda: self._local.solve(x, weight, centre, accuracy))
        u = solved.x[self.at] + z + y / penalty
        new, coupled, _ = self._link.project(lambda: u)
        prices = penalty * (u - new) - rho * coupled @ self._columns
        multipliers = blocks.add(1, 0, lambda: [np.append(np.zeros(blocks.rows), self._others @ prices)])[0]
        multipliers[: blocks.rows] = rho * coupled
        return Pass(solved, new, solved.x[self.at] - new, new - copies, penalty * (new - copies), multipliers)


class Sequential:
    """``r = A x + s - b``, with ``s >= 0`` on the inequalities (Algorithm 4). The blocks are solved in turn.

    Each has the proximal term that makes its penalty diagonal, as proximal ADMM allows.
    """

    def __init__(self, blocks: CoupledBlocks, x: Array) -> None:
        self._blocks, share, self.is_replicated, self.start = blocks, blocks.share, True, x
        self._A, self.at = sp.csc_array(share.A), np.flatnonzero(abs(share.A).sum(axis=0))
        sizes, slopes, _, weights = blocks.each(lambda: _sizes(blocks, x))
        magnitudes = abs(self._A)
        squares, slope, mass = blocks.add(
            1,
            2,
            lambda: (
                magnitudes**2 @ (sizes / weights),
                slopes[self.at].sum(),
                weights[self.at] @ (slopes[self.at] > 0),
            ),
        )
        self.weights = _FIRST * (slope / mass if mass else 1.0) / np.where(squares > 0, squares, 1.0)
        self._block_numbers = join([np.full(f.span.stop - f.span.start, f.owners[0, 0]) for f in share.families])
        self._count, self._diagonal = (
            int(blocks.largest(lambda: self._block_numbers.max(initial=0))) + 1,
            np.zeros(len(x)),
        )
        for block in range(self._count):
            own = self._block_numbers == block
            sums = blocks.add(1, 0, lambda: [magnitudes @ own])[0]  # noqa: B023
            self._diagonal[own] = ((self.weights * sums) @ magnitudes)[own]
        self._local = Local(blocks, self.at)

    def first_memory(self, x: Array) -> Array:
        return np.zeros(self._blocks.m)

    def sweep(self, x: Array, slack: Array, z: Array, y: Array, rho: float, accuracy: float) -> Pass:
        blocks, A, penalty, before = self._blocks, self._A, rho * self.weights, x
        weight, seen, parts = rho * self._diagonal, np.zeros(len(x)), []
        residual = blocks.add(1, 0, lambda: [A @ x])[0] + slack - blocks.b
        moved = np.zeros(blocks.m)
        for block in range(self._count):
            own, pull, old = self._block_numbers == block, (y + penalty * (residual + z)) @ A, x
            centre = x - np.divide(pull, weight, out=np.zeros(len(x)), where=weight > 0)
            parts.append(blocks.each(lambda: self._local.solve(old, weight, centre, accuracy, block)))  # noqa: B023
            x = parts[-1].x
            change = blocks.add(1, 0, lambda: [A @ (x - old)])[0]  # noqa: B023
            seen[own], residual, moved = (pull + weight * (x - before))[own], residual + change, moved + change**2
        new = np.where(blocks.unequal, np.maximum(slack - residual - z - y / penalty, 0), 0.0)
        residual += new - slack
        multipliers: Any = blocks.project(y + penalty * (residual + z))
        value = blocks.share.value(x) if blocks.share.convex else sum(part.value for part in parts)
        solved = Solved(x, value, *np.max([part[2:] for part in parts], axis=0).tolist())
        return Pass(solved, new, residual, np.sqrt(moved), (multipliers @ A - seen)[self.at], multipliers)
