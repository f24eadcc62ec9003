"""A compiled vector function of parameters and variables, with its sparse Jacobian and Hessian."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.runtime.records import stored
from scpdecomp.subproblem.derivatives.graph import Graph
from scpdecomp.subproblem.derivatives.kernels import Kernel
from scpdecomp.subproblem.derivatives.rows import stack
from scpdecomp.subproblem.patterns import LinearMap, Pattern, Product

# Curvature that couples more variables than this with one another is left out: it would fill the Hessian.
_WIDEST_COUPLING = 1500


class _Stage(NamedTuple):
    kernel: Kernel
    gather: LinearMap
    outputs: Indices
    varies: bool


class _Chain(NamedTuple):
    """The chain rule through one stage: to the kernel's inputs, then to its outputs."""

    stage: _Stage
    local: Pattern
    to_inputs: Product
    to_outputs: Product


@stored("derivatives")
class Derivatives(NamedTuple):
    """The Jacobian's values, and what the Hessian needs from computing them."""

    values: Array
    local: list[Array]
    of_inputs: list[Array]


class Tape:
    """The entries of some expressions, one after another, as a function of ``fixed`` and ``x``.

    `leaves` gives, for each variable and parameter id, where its entries stand in ``[fixed, x]``.
    Callers silence NumPy's warnings: a point outside the domain simply gives NaN or infinity.
    """

    def __init__(self, expressions: Sequence[cp.Expression], leaves: Mapping[int, Indices], fixed: int, n: int) -> None:
        graph = Graph(leaves, fixed, fixed + n)
        result = stack([graph.rows(expr) for expr in expressions])
        self.starts = offsets([expr.size for expr in expressions])
        self.size, self.n, self._first, self._width = result.size, n, 1 + fixed, graph.width
        self._result = result.linear_map(graph.width)
        self._stages = []
        for (_, varies, kernel, settings), pending in sorted(graph.calls.items(), key=lambda item: item[0][0]):
            outputs = join([np.arange(p.first, p.first + p.call.outputs) for p in pending])
            gather = stack([p.inputs for p in pending]).linear_map(graph.width)
            self._stages.append(_Stage(kernel([p.call for p in pending], *settings), gather, outputs, varies))

    def run(self, fixed: Array, x: Array) -> Array:
        """Return the work vector, from which values and derivatives are read."""
        work = np.empty(self._width)
        work[0] = 1
        work[1 : self._first] = fixed
        work[self._first : self._first + self.n] = x
        for kernel, gather, outputs, _ in self._stages:
            work[outputs] = kernel.value(gather(work))
        return work

    def values(self, work: Array) -> Array:
        return self._result(work)

    def magnitudes(self, work: Array) -> Array:
        """Return, for each value, the sum of the absolute values of its terms."""
        return self._result.pattern.times(np.abs(self._result.values), np.abs(work))

    def adjoint(self, work: Array, weights: Array) -> Array:
        """Return the gradient of ``weights @ values`` in one backward sweep, without forming a Jacobian."""
        adjoint = self._result.pattern.transposed_times(self._result.values, weights)
        for kernel, gather, outputs, varies in self._stages[::-1]:
            if varies:
                gradient = kernel.adjoint(gather(work), work[outputs], adjoint[outputs])
                adjoint += gather.pattern.transposed_times(gather.values, gradient)
        return adjoint[self._first : self._first + self.n]

    def coefficients(self) -> tuple[Pattern, Array, Array]:
        """Return where x has constant coefficients, their values, and which of them feed a nonlinear kernel."""
        maps = [self._result, *(stage.gather for stage in self._stages)]
        first_rows = offsets([linear.pattern.shape[0] for linear in maps])
        rows = join([linear.pattern.rows + first for linear, first in zip(maps, first_rows)])
        cols = join([linear.pattern.cols for linear in maps]) - self._first
        values = join([linear.values for linear in maps], float)
        kept = (cols >= 0) & (cols < self.n) & (values != 0)
        return Pattern(rows[kept], cols[kept], (first_rows[-1], self.n)), values[kept], rows[kept] >= self.size

    def forget_patterns(self) -> None:
        for name in ("_chains", "_second_order"):
            self.__dict__.pop(name, None)

    @cached_property
    def _chains(self) -> tuple[list[_Chain], Product]:
        known = Pattern(self._first + np.arange(self.n), np.arange(self.n), (self._width, self.n))
        chains = []
        for stage in self._stages:
            if stage.varies:
                local = Pattern(*stage.kernel.jacobian_pattern(), (stage.kernel.outputs, stage.kernel.inputs))
                to_inputs = Product(stage.gather.pattern, known)
                to_outputs = Product(local, to_inputs.pattern)
                rows, cols, _ = to_outputs.pattern
                known = Pattern(join([known.rows, stage.outputs[rows]]), join([known.cols, cols]), known.shape)
                chains.append(_Chain(stage, local, to_inputs, to_outputs))
        return chains, Product(self._result.pattern, known)

    @property
    def jacobian_pattern(self) -> Pattern:
        """The structural nonzeros of the Jacobian, sorted by row."""
        return self._chains[1].pattern

    def differentiate(self, work: Array) -> Derivatives:
        chains, to_result = self._chains
        known = np.ones(self.n)
        local, of_inputs = [], []
        for (kernel, gather, outputs, _), _, to_inputs, to_outputs in chains:
            local.append(kernel.jacobian(gather(work), work[outputs]))
            of_inputs.append(to_inputs(gather.values, known))
            known = np.concatenate([known, to_outputs(local[-1], of_inputs[-1])])
        return Derivatives(to_result(self._result.values, known), local, of_inputs)

    @cached_property
    def _second_order(self) -> tuple[Array, Product, Product]:
        """Plan ``J' K J``, where J stacks the Jacobians of all kernels' inputs and K their own Hessians."""
        chains = self._chains[0]
        first = offsets([chain.stage.kernel.inputs for chain in chains])
        total = int(first[-1])
        J = Pattern(
            join([chain.to_inputs.pattern.rows + at for chain, at in zip(chains, first)]),
            join([chain.to_inputs.pattern.cols for chain in chains]),
            (total, self.n),
        )
        pairs = [chain.stage.kernel.hessian_pattern() for chain in chains]
        i, j = (join([pair[side] + at for pair, at in zip(pairs, first)]) for side in (0, 1))
        counts = np.bincount(J.rows, minlength=total)
        coupled = counts[i] * counts[j]
        kept = (coupled > 0) & (coupled <= _WIDEST_COUPLING**2)
        half = Product(Pattern(i[kept], j[kept], (total, total)), J)
        return kept, half, Product(J.transpose(), half.pattern)

    @property
    def hessian_pattern(self) -> Pattern:
        """The structural nonzeros of both triangles of the Hessian."""
        return self._second_order[2].pattern

    def hessian(
        self, work: Array, derivatives: Derivatives, weights: Array, memory: dict[Any, Any] | None = None
    ) -> Array:
        """Return the Hessian's values for the function ``weights @ values``."""
        kept, half, whole = self._second_order
        adjoint = self._result.pattern.transposed_times(self._result.values, weights)
        blocks = []
        for chain, local in zip(self._chains[0][::-1], derivatives.local[::-1]):
            kernel, gather, outputs, _ = chain.stage
            seed = adjoint[outputs]
            blocks.append(kernel.curvature(gather(work), work[outputs], seed, local, {} if memory is None else memory))
            adjoint += gather.pattern.transposed_times(gather.values, chain.local.transposed_times(local, seed))
        J = join(derivatives.of_inputs, float)
        return whole(J, half(join(blocks[::-1], float)[kept], J))
