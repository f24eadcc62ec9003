"""A compiled vector function of parameters and variables, with its sparse Jacobian and Hessian."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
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


class Stage(NamedTuple):
    """`gather` gives the kernel's inputs from the work vector, in which its `outputs` then stand."""

    kernel: Kernel
    gather: LinearMap
    outputs: Indices
    varies: bool


class _Chain(NamedTuple):
    """The chain rule through one stage: to the kernel's inputs, then to its outputs."""

    stage: Stage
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

    The work vector is ``[1, fixed, x, the kernels' outputs]``, with x from `first` on. It is in the user's units,
    as is `stated`, the map from it to the values. After `rescale`, the callers' x and values are not.
    """

    def __init__(self, expressions: Sequence[cp.Expression], leaves: Mapping[int, Indices], fixed: int, n: int) -> None:
        graph = Graph(leaves, fixed, fixed + n)
        result = stack([graph.rows(expr) for expr in expressions])
        self.starts = offsets([expr.size for expr in expressions])
        self.size, self.n, self.first, self.width = result.size, n, 1 + fixed, graph.width
        self.stated = self._result = result.linear_map(graph.width)
        self._units: Array | None = None
        self.stages: list[Stage] = []
        for (_, varies, kernel, settings), pending in sorted(graph.calls.items(), key=lambda item: item[0][0]):
            outputs = join([np.arange(p.first, p.first + p.call.outputs) for p in pending])
            gather = stack([p.inputs for p in pending]).linear_map(graph.width)
            self.stages.append(Stage(kernel([p.call for p in pending], *settings), gather, outputs, varies))

    def rescale(self, of_x: Array | None = None, of_values: Array | None = None) -> None:
        """Take x and give the values in multiples of these units, or in the user's own."""
        pattern = self.stated.pattern
        self._units = of_x
        self._result = self.stated
        if of_values is not None:
            self._result = LinearMap(pattern, self.stated.values / of_values[pattern.rows])

    def run(self, fixed: Array, x: Array) -> Array:
        """Return the work vector, from which values and derivatives are read."""
        return self.run_as_stated(fixed, x if self._units is None else x * self._units)

    def run_as_stated(self, fixed: Array, x: Array) -> Array:
        """Do the same for x in the user's units."""
        work = np.empty(self.width)
        work[0] = 1
        work[1 : self.first] = fixed
        work[self.first : self.first + self.n] = x
        for kernel, gather, outputs, _ in self.stages:
            work[outputs] = kernel.value(gather(work))
        return work

    def values(self, work: Array) -> Array:
        return self._result(work)

    def magnitudes(self, work: Array, of_x: Array | None = None) -> Array:
        """Return, for each value, the sum of the absolute values of its terms. `of_x` stands in for ``abs(x)``."""
        sizes = np.abs(work)
        if of_x is not None:
            sizes[self.first : self.first + self.n] = of_x if self._units is None else of_x * self._units
        return self._result.pattern.times(np.abs(self._result.values), sizes)

    @cached_property
    def varying(self) -> Array:
        """Masks the entries of the work vector that depend on x."""
        mask = np.zeros(self.width, bool)
        mask[self.first : self.first + self.n] = True
        for stage in self.stages:
            mask[stage.outputs] = stage.varies
        return mask

    def constants(self, work: Array) -> Array:
        """Return `magnitudes` of the terms that do not depend on x."""
        return self.magnitudes(np.where(self.varying, 0.0, work))

    def adjoint(self, work: Array, weights: Array) -> Array:
        """Return the gradient of ``weights @ values`` in one backward sweep, without forming a Jacobian."""
        adjoint = self._result.pattern.transposed_times(self._result.values, weights)
        for kernel, gather, outputs, varies in self.stages[::-1]:
            if varies:
                gradient = kernel.adjoint(gather(work), work[outputs], adjoint[outputs])
                adjoint += gather.pattern.transposed_times(gather.values, gradient)
        gradient = adjoint[self.first : self.first + self.n]
        return gradient if self._units is None else gradient * self._units

    def _variant(self) -> "Tape":
        tape = copy.copy(self)
        tape.forget_patterns()
        tape.__dict__.pop("varying", None)
        return tape

    def extended(self, more: Sequence[LinearMap]) -> "Tape":
        """Return a tape with further values, which these maps read from the work vector."""
        maps = [self._result, *more]
        firsts = offsets([linear.pattern.shape[0] for linear in maps])
        rows = join([first + linear.pattern.rows for first, linear in zip(firsts, maps)])
        cols = join([linear.pattern.cols for linear in maps])
        tape = self._variant()
        tape.size = int(firsts[-1])
        tape._result = LinearMap(Pattern(rows, cols, (tape.size, self.width)), join([m.values for m in maps], float))
        return tape

    def repeated(self, count: int) -> "Tape":
        """Return a tape for several copies at once. Its `fixed`, its x and its values are theirs, one after another."""
        if count == 1:
            return self
        # Where each copy's work vector stands in the long one. They share the leading one.
        place = np.zeros((count, self.width), np.intp)
        for begin, end in pairwise([1, self.first, self.first + self.n, self.width]):
            place[:, begin:end] = 1 + count * (begin - 1) + np.arange(count * (end - begin)).reshape(count, end - begin)
        tape = self._variant()
        tape.first = 1 + count * (self.first - 1)
        tape.width = 1 + count * (self.width - 1)
        tape.n = count * self.n
        tape.size = count * self.size
        tape._units = None if self._units is None else np.tile(self._units, count)

        def spread(linear: LinearMap, places: Indices) -> LinearMap:
            rows, cols, (height, _) = linear.pattern
            rows = height * np.arange(len(places))[:, None] + rows
            pattern = Pattern(rows.ravel(), places[:, cols].ravel(), (height * len(places), tape.width))
            return LinearMap(pattern, np.tile(linear.values, len(places)))

        tape._result = spread(self._result, place)
        tape.stages = []
        for kernel, gather, outputs, varies in self.stages:
            for places in [place] if kernel.is_mergeable else place[:, None]:
                stage = Stage(kernel.repeated(len(places)), spread(gather, places), places[:, outputs].ravel(), varies)
                tape.stages.append(stage)
        return tape

    def forget_patterns(self) -> None:
        for name in ("_chains", "_second_order"):
            self.__dict__.pop(name, None)

    @cached_property
    def _chains(self) -> tuple[list[_Chain], Product]:
        known = Pattern(self.first + np.arange(self.n), np.arange(self.n), (self.width, self.n))
        chains = []
        for stage in self.stages:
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
        known = np.ones(self.n) if self._units is None else self._units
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
