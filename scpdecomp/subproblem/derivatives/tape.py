"""A compiled vector function of parameters and variables, with its sparse Jacobian and Hessian.

All numbers of one evaluation stand in the *work vector* ``[1, fixed, x, the kernels' outputs]``. Each stage gathers
its kernel's inputs from that vector by a sparse matrix, and writes the outputs back. A last matrix reads the values.
The Jacobian follows by the chain rule, forwards through the stages. The Hessian of a weighted sum of the values is
``J' K J``, where J stacks the Jacobians of all kernels' inputs and K has the kernels' Hessians on its diagonal.
The sparsity of these products is worked out once, in a *plan*.
"""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.runtime.records import stored
from scpdecomp.subproblem.derivatives.graph import Graph
from scpdecomp.subproblem.derivatives.kernels import Kernel, Memory
from scpdecomp.subproblem.derivatives.rows import stack
from scpdecomp.subproblem.patterns import LinearMap, Pattern, Product

# Curvature that couples more variables than this with one another is left out: it would fill the Hessian.
_WIDEST_COUPLING = 1500


class Stage(NamedTuple):
    """One step of a tape: ``work[outputs] = kernel.value(gather(work))``. It `varies` if it depends on x."""

    kernel: Kernel
    gather: LinearMap
    outputs: Indices
    varies: bool


@stored("derivatives")
class Derivatives(NamedTuple):
    """The `values` of a tape's Jacobian, and what the Hessian needs from computing them.

    For each stage that varies, `local` has its kernel's Jacobian and `of_inputs` that of the kernel's inputs by x.
    """

    values: Array
    local: list[Array]
    of_inputs: list[Array]


class _Link(NamedTuple):
    """The chain rule through one stage, whose kernel's Jacobian has the pattern `local`.

    The two products give the Jacobians by x of the kernel's inputs and of its outputs.
    """

    stage: Stage
    local: Pattern
    to_inputs: Product
    to_outputs: Product


class _JacobianPlan(NamedTuple):
    """A link for each stage that varies, and the product that leads from the work vector to the values."""

    links: list[_Link]
    to_values: Product


class _HessianPlan(NamedTuple):
    """The products ``K J`` and ``J' (K J)``, over the entries of K that `kept` masks."""

    kept: Array
    KJ: Product
    JKJ: Product


class Tape:
    """The entries of some expressions, one after another, as a function of ``fixed`` and ``x``.

    `leaves` gives, for each variable and parameter id, where its entries stand in ``[fixed, x]``.
    Callers silence NumPy's warnings: a point outside the domain simply gives NaN or infinity.

    Attributes
    ----------
    n, size : int
        The lengths of x and of the values.
    starts : Indices
        Where each expression begins among the values.
    width, first : int
        The length of the work vector, and where x begins in it.
    stated : LinearMap
        The map from the work vector to the values. Both are in the user's units, even after `rescale`.
    """

    def __init__(self, expressions: Sequence[cp.Expression], leaves: Mapping[int, Indices], fixed: int, n: int) -> None:
        graph = Graph(leaves, fixed, fixed + n)
        rows = stack([graph.rows(expr) for expr in expressions])
        self.n = n
        self.size = rows.size
        self.starts = offsets([expr.size for expr in expressions])
        self.width = graph.width
        self.first = 1 + fixed
        self.stated = rows.linear_map(graph.width)
        self.stages = _merged_stages(graph)
        # Like `stated`, but to the values in the caller's units.
        self._readout = self.stated
        self._x_units: Array | None = None

    def rescale(self, of_x: Array | None = None, of_values: Array | None = None) -> None:
        """Take x and give the values in multiples of these units, or with None in the user's."""
        self._x_units = of_x
        self._readout = self.stated
        if of_values is not None:
            pattern = self.stated.pattern
            self._readout = LinearMap(pattern, self.stated.values / of_values[pattern.rows])

    def run(self, fixed: Array, x: Array) -> Array:
        """Return the work vector, from which values and derivatives are read."""
        if self._x_units is not None:
            x = x * self._x_units
        return self.run_as_stated(fixed, x)

    def run_as_stated(self, fixed: Array, x: Array) -> Array:
        """Return the work vector for an x in the user's units."""
        work = np.empty(self.width)
        work[0] = 1
        work[1 : self.first] = fixed
        work[self.first : self.first + self.n] = x
        for kernel, gather, outputs, _ in self.stages:
            work[outputs] = kernel.value(gather(work))
        return work

    def values(self, work: Array) -> Array:
        """Return the entries of the expressions."""
        return self._readout(work)

    def magnitudes(self, work: Array, of_x: Array | None = None) -> Array:
        """Return, for each value, the sum of the absolute values of its terms. `of_x` stands in for ``abs(x)``."""
        sizes = np.abs(work)
        if of_x is not None:
            sizes[self.first : self.first + self.n] = of_x if self._x_units is None else of_x * self._x_units
        return self._readout.pattern.times(np.abs(self._readout.values), sizes)

    @cached_property
    def varying(self) -> Array:
        """A mask of the entries of the work vector that depend on x."""
        mask = np.zeros(self.width, bool)
        mask[self.first : self.first + self.n] = True
        for stage in self.stages:
            mask[stage.outputs] = stage.varies
        return mask

    def constants(self, work: Array) -> Array:
        """Return, for each value, the sum of the absolute values of its terms that do not depend on x."""
        return self.magnitudes(np.where(self.varying, 0.0, work))

    def adjoint(self, work: Array, weights: Array) -> Array:
        """Return the gradient of ``weights @ values`` in one backward sweep, without forming a Jacobian."""
        adjoint = _transposed_times(self._readout, weights)
        for kernel, gather, outputs, varies in reversed(self.stages):
            if varies:
                by_inputs = kernel.adjoint(gather(work), work[outputs], adjoint[outputs])
                adjoint += _transposed_times(gather, by_inputs)
        gradient = adjoint[self.first : self.first + self.n]
        return gradient if self._x_units is None else gradient * self._x_units

    @property
    def jacobian_pattern(self) -> Pattern:
        """The structural nonzeros of the Jacobian, sorted by row."""
        return self._jacobian_plan.to_values.pattern

    def differentiate(self, work: Array) -> Derivatives:
        """Return the Jacobian of the values by x."""
        plan = self._jacobian_plan
        # The Jacobian of the work vector by x, which grows by the outputs of each stage.
        work_jacobian = np.ones(self.n) if self._x_units is None else self._x_units
        kernel_jacobians = []
        input_jacobians = []
        for stage, _, to_inputs, to_outputs in plan.links:
            kernel_jacobian = stage.kernel.jacobian(stage.gather(work), work[stage.outputs])
            input_jacobian = to_inputs(stage.gather.values, work_jacobian)
            work_jacobian = np.concatenate([work_jacobian, to_outputs(kernel_jacobian, input_jacobian)])
            kernel_jacobians.append(kernel_jacobian)
            input_jacobians.append(input_jacobian)
        return Derivatives(plan.to_values(self._readout.values, work_jacobian), kernel_jacobians, input_jacobians)

    @property
    def hessian_pattern(self) -> Pattern:
        """The structural nonzeros of both triangles of the Hessian."""
        return self._hessian_plan.JKJ.pattern

    def hessian(self, work: Array, derivatives: Derivatives, weights: Array, memory: Memory | None = None) -> Array:
        """Return the Hessian's values for the function ``weights @ values``.

        Functions without a Hessian build up an estimate in `memory`, from one call to the next.
        """
        plan = self._hessian_plan
        if memory is None:
            memory = {}
        adjoint = _transposed_times(self._readout, weights)
        kernel_hessians = []
        for link, jacobian in zip(reversed(self._jacobian_plan.links), reversed(derivatives.local)):
            kernel, gather, outputs, _ = link.stage
            output_weights = adjoint[outputs]
            kernel_hessians.append(kernel.curvature(gather(work), work[outputs], output_weights, jacobian, memory))
            adjoint += _transposed_times(gather, link.local.transposed_times(jacobian, output_weights))
        K = join(kernel_hessians[::-1], float)[plan.kept]
        J = join(derivatives.of_inputs, float)
        return plan.JKJ(J, plan.KJ(K, J))

    def forget_patterns(self) -> None:
        """Drop the plans, so that they are made again from the sparsity that the kernels now have."""
        self.__dict__.pop("_jacobian_plan", None)
        self.__dict__.pop("_hessian_plan", None)

    @cached_property
    def _jacobian_plan(self) -> _JacobianPlan:
        # The pattern of the work vector's Jacobian by x, as far as the stages so far have filled it.
        filled = Pattern(self.first + np.arange(self.n), np.arange(self.n), (self.width, self.n))
        links = []
        for stage in self.stages:
            if not stage.varies:
                continue
            local = Pattern(*stage.kernel.jacobian_pattern(), (stage.kernel.outputs, stage.kernel.inputs))
            to_inputs = Product(stage.gather.pattern, filled)
            to_outputs = Product(local, to_inputs.pattern)
            links.append(_Link(stage, local, to_inputs, to_outputs))
            rows = join([filled.rows, stage.outputs[to_outputs.pattern.rows]])
            cols = join([filled.cols, to_outputs.pattern.cols])
            filled = Pattern(rows, cols, filled.shape)
        return _JacobianPlan(links, Product(self._readout.pattern, filled))

    @cached_property
    def _hessian_plan(self) -> _HessianPlan:
        links = self._jacobian_plan.links
        starts = offsets([link.stage.kernel.inputs for link in links])
        inputs = int(starts[-1])
        J = Pattern(
            join([start + link.to_inputs.pattern.rows for start, link in zip(starts, links)]),
            join([link.to_inputs.pattern.cols for link in links]),
            (inputs, self.n),
        )
        blocks = [link.stage.kernel.hessian_pattern() for link in links]
        K_rows = join([start + rows for start, (rows, _) in zip(starts, blocks)])
        K_cols = join([start + cols for start, (_, cols) in zip(starts, blocks)])

        variables_read = np.bincount(J.rows, minlength=inputs)
        fill_in = variables_read[K_rows] * variables_read[K_cols]
        kept = (fill_in > 0) & (fill_in <= _WIDEST_COUPLING**2)
        KJ = Product(Pattern(K_rows[kept], K_cols[kept], (inputs, inputs)), J)
        return _HessianPlan(kept, KJ, Product(J.transpose(), KJ.pattern))

    def extended(self, more: Sequence[LinearMap]) -> "Tape":
        """Return a tape with further values, which these maps read from the work vector."""
        maps = [self._readout, *more]
        starts = offsets([linear.pattern.shape[0] for linear in maps])
        rows = join([start + linear.pattern.rows for start, linear in zip(starts, maps)])
        cols = join([linear.pattern.cols for linear in maps])
        values = join([linear.values for linear in maps], float)
        tape = self._copy_without_caches()
        tape.size = int(starts[-1])
        tape._readout = LinearMap(Pattern(rows, cols, (tape.size, self.width)), values)
        return tape

    def repeated(self, count: int) -> "Tape":
        """Return a tape for several copies at once. Its `fixed`, its x and its values are theirs, one after another."""
        if count == 1:
            return self
        tape = self._copy_without_caches()
        tape.n = count * self.n
        tape.size = count * self.size
        tape.width = 1 + count * (self.width - 1)
        tape.first = 1 + count * (self.first - 1)
        if self._x_units is not None:
            tape._x_units = np.tile(self._x_units, count)

        places = self._places_of_copies(count)
        tape._readout = _repeated_map(self._readout, places, tape.width)
        tape.stages = []
        for stage in self.stages:
            if stage.kernel.is_mergeable:
                tape.stages.append(_repeated_stage(stage, places, tape.width))
            else:
                tape.stages += [_repeated_stage(stage, places[k : k + 1], tape.width) for k in range(count)]
        return tape

    def _places_of_copies(self, count: int) -> Indices:
        """Return a row for each copy, with where its work vector stands in the long one. All share the leading one."""
        places = np.zeros((count, self.width), np.intp)
        for begin, end in pairwise([1, self.first, self.first + self.n, self.width]):
            length = end - begin
            places[:, begin:end] = 1 + count * (begin - 1) + np.arange(count * length).reshape(count, length)
        return places

    def _copy_without_caches(self) -> "Tape":
        tape = copy.copy(self)
        tape.forget_patterns()
        tape.__dict__.pop("varying", None)
        return tape


def _merged_stages(graph: Graph) -> list[Stage]:
    """Return one stage for each kind of call, in an order in which they can run."""
    stages = []
    for kind in sorted(graph.calls, key=lambda kind: kind.level):
        calls = graph.calls[kind]
        stage = Stage(
            kernel=kind.kernel([pending.call for pending in calls], *kind.settings),
            gather=stack([pending.inputs for pending in calls]).linear_map(graph.width),
            outputs=join([pending.outputs for pending in calls]),
            varies=kind.varies,
        )
        stages.append(stage)
    return stages


def _transposed_times(linear: LinearMap, vector: Array) -> Array:
    return linear.pattern.transposed_times(linear.values, vector)


def _repeated_map(linear: LinearMap, places: Indices, width: int) -> LinearMap:
    """Return the map that applies `linear` to the entries in each row of `places`, of a work vector of this width."""
    count = len(places)
    height = linear.pattern.shape[0]
    rows = height * np.arange(count)[:, None] + linear.pattern.rows
    cols = places[:, linear.pattern.cols]
    return LinearMap(Pattern(rows.ravel(), cols.ravel(), (height * count, width)), np.tile(linear.values, count))


def _repeated_stage(stage: Stage, places: Indices, width: int) -> Stage:
    return Stage(
        kernel=stage.kernel.repeated(len(places)),
        gather=_repeated_map(stage.gather, places, width),
        outputs=places[:, stage.outputs].ravel(),
        varies=stage.varies,
    )
