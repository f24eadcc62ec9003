"""The nonlinear operations of a tape. Each maps one input vector u to one output vector.

Calls with the same kernel and settings at the same depth are merged into one, so a thousand scalar
constraints cost as many array operations as one vector constraint.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import special

from scpdecomp.arrays import Array, Indices, dense, flat, join, offsets, ranges, scatter
from scpdecomp.errors import ModelError
from scpdecomp.subproblem.derivatives.elementwise import DOMAIN_SLACK, FAMILIES, FUNCTIONS, off_boundary, onto_boundary
from scpdecomp.subproblem.describe import describe

# Reductions longer than this keep only the diagonal part of their Hessian, which bounds it from above.
_LONGEST_DENSE = 200
_NO_INDICES = np.zeros(0, np.intp)

# What the kernels that estimate their Hessians keep from one point to the next, keyed by kernel.
Memory = dict[Any, Any]


class Call(NamedTuple):
    """One use of a kernel, with so many `inputs` and `outputs`.

    The arrays in `reads` index the call's inputs, and `writes` its outputs. Each kernel says what they stand for.
    """

    inputs: int
    outputs: int
    reads: tuple[Indices, ...] = ()
    writes: Indices = _NO_INDICES


class Unmerged:
    """A kernel setting that holds an atom and equals no other setting, so that its call is merged with none."""

    def __init__(self, atom: cp.Expression) -> None:
        self.atom = atom


class Kernel:
    """A nonlinear function with its derivatives, made of several calls one after another.

    The derivatives take the input u and the value `out` at it. `sizes` says how large each input is as a rule.
    Distances from a domain's boundary are relative to it.
    """

    # Whether several calls can be one kernel.
    is_mergeable = True

    def __init__(self, calls: Sequence[Call], *settings: Any) -> None:
        input_starts = offsets([call.inputs for call in calls])
        output_starts = offsets([call.outputs for call in calls])
        self.inputs = int(input_starts[-1])
        self.outputs = int(output_starts[-1])
        self.reads = []
        for k in range(len(calls[0].reads)):
            self.reads.append(join([start + call.reads[k] for start, call in zip(input_starts, calls)]))
        self.writes = join([start + call.writes for start, call in zip(output_starts, calls)])
        self.sizes = np.ones(self.inputs)
        self.settings = settings
        self.configure()

    def configure(self) -> None:
        """Prepare whatever follows from the `settings`, which the merged calls share."""

    def repeated(self, count: int) -> "Kernel":
        """Return the kernel for the inputs of several copies, one after another."""
        call = Call(self.inputs, self.outputs, tuple(self.reads), self.writes)
        kernel = type(self)([call] * count, *self.settings)
        kernel.sizes = np.tile(self.sizes, count)
        return kernel

    def value(self, u: Array) -> Array:
        """Return the outputs, which are NaN or infinite outside the domain."""
        raise NotImplementedError

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        """Return the output and the input of each value that `jacobian` returns. By default, all pairs."""
        return np.divmod(np.arange(self.outputs * self.inputs), self.inputs)

    def jacobian(self, u: Array, out: Array) -> Array:
        """Return the values of the Jacobian. At a kink they are those of a subgradient."""
        raise NotImplementedError

    def adjoint(self, u: Array, out: Array, weights: Array) -> Array:
        """Return the gradient of ``weights @ value(u)``."""
        outputs, inputs = self.jacobian_pattern()
        return scatter(inputs, self.jacobian(u, out) * weights[outputs], self.inputs)

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        """Return the two inputs of each value that `hessian` returns, with both triangles. By default, none."""
        return _NO_INDICES, _NO_INDICES

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        """Return the Hessian of ``weights @ value(u)``."""
        return np.zeros(0)

    def curvature(self, u: Array, out: Array, weights: Array, jacobian: Array, memory: Memory) -> Array:
        """Return the Hessian, or an estimate from the Jacobians seen so far, which `memory` keeps."""
        return self.hessian(u, out, weights)


class Elementwise(Kernel):
    """A scalar function of each input. The settings are its name and, for a power or a Huber function, its number."""

    def configure(self) -> None:
        name, *numbers = self.settings
        self._function = FAMILIES[name](*numbers) if numbers else FUNCTIONS[name]

    def value(self, u: Array) -> Array:
        if self._function.has_boundary:
            u = onto_boundary(u, self.sizes)
        return self._function.value(u)

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return np.arange(self.inputs), np.arange(self.inputs)

    def jacobian(self, u: Array, out: Array) -> Array:
        return self._function.slope(self._interior(u))

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        return self.jacobian_pattern()

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        return weights * self._function.curvature(self._interior(u))

    def _interior(self, u: Array) -> Array:
        return off_boundary(u, self.sizes) if self._function.has_boundary else u


class Products(Kernel):
    """Sums of products: output ``writes[k]`` gains ``u[left[k]] * u[right[k]]``, with left and right in `reads`."""

    def value(self, u: Array) -> Array:
        left, right = self.reads
        return scatter(self.writes, u[left] * u[right], self.outputs)

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return np.tile(self.writes, 2), join(self.reads)

    def jacobian(self, u: Array, out: Array) -> Array:
        left, right = self.reads
        return np.concatenate([u[right], u[left]])

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        left, right = self.reads
        return join([left, right]), join([right, left])

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        return np.tile(weights[self.writes], 2)


class RelativeEntropy(Kernel):
    """``x log(x / y)`` of pairs of inputs. `reads` has the positions of x and those of y."""

    def value(self, u: Array) -> Array:
        x_index, y_index = self.reads
        x = onto_boundary(u[x_index], self.sizes[x_index])
        y = onto_boundary(u[y_index], self.sizes[y_index])
        both_vanish = (y == 0) & (x < DOMAIN_SLACK * self.sizes[x_index])
        return special.rel_entr(np.where(both_vanish, np.minimum(x, 0), x), y)

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return np.tile(self.writes, 2), join(self.reads)

    def jacobian(self, u: Array, out: Array) -> Array:
        x, y = self._interior(u)
        return np.concatenate([np.log(x / y) + 1, -x / y])

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        x, y = self.reads
        return join([x, x, y, y]), join([x, y, x, y])

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        x, y = self._interior(u)
        return np.tile(weights, 4) * np.concatenate([1 / x, -1 / y, -1 / y, x / y**2])

    def _interior(self, u: Array) -> list[Array]:
        return [off_boundary(u[index], self.sizes[index]) for index in self.reads]


class Reduction(Kernel):
    """Reduces each run of consecutive inputs to one output.

    `writes` gives each input's output. The runs begin at `starts` and have the lengths `counts`.
    """

    def configure(self) -> None:
        self.counts = np.bincount(self.writes, minlength=self.outputs)
        self.starts = offsets(self.counts)[:-1]

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return self.writes, np.arange(self.inputs)


class Largest(Reduction):
    """The maximum of each run. At a tie, the first of the largest inputs gets the whole slope."""

    def value(self, u: Array) -> Array:
        return np.maximum.reduceat(u, self.starts)

    def jacobian(self, u: Array, out: Array) -> Array:
        index = np.arange(self.inputs)
        is_largest = u == out[self.writes]
        first_largest = np.minimum.reduceat(np.where(is_largest, index, self.inputs), self.starts)
        return (index == first_largest[self.writes]).astype(float)


class SmoothReduction(Reduction):
    """A reduction whose Hessian is a diagonal matrix minus a multiple of the gradient's outer product."""

    def hessian_parts(self, u: Array, out: Array, gradient: Array) -> tuple[Array, Array]:
        """Return the diagonal, with an entry for each input, and the multiple for each output."""
        raise NotImplementedError

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        """All pairs of inputs from one run, in the runs that are short enough to keep their outer product."""
        partners = np.where(self.counts <= _LONGEST_DENSE, self.counts, 0)[self.writes]
        return np.repeat(np.arange(self.inputs), partners), ranges(self.starts[self.writes], partners)

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        diagonal = np.arange(self.inputs)
        i, j = self._pairs
        return join([diagonal, i]), join([diagonal, j])

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        gradient = self.jacobian(u, out)
        diagonal, multiple = self.hessian_parts(u, out, gradient)
        i, j = self._pairs
        outer = (-1.0 * weights * multiple)[self.writes[i]] * gradient[i] * gradient[j]
        return np.concatenate([weights[self.writes] * diagonal, outer])


class Norm(SmoothReduction):
    """The p-norm of each run. The setting is p, which is above one."""

    def configure(self) -> None:
        super().configure()
        self._p: float = self.settings[0]

    def value(self, u: Array) -> Array:
        return np.add.reduceat(np.abs(u) ** self._p, self.starts) ** (1 / self._p)

    def jacobian(self, u: Array, out: Array) -> Array:
        norms = out[self.writes]
        shares = np.abs(u) / np.where(norms > 0, norms, 1)
        gradient = np.sign(u) * shares ** (self._p - 1)
        gradient[self.starts[out == 0]] = 1  # A subgradient that lets a step leave the kink.
        return gradient

    def hessian_parts(self, u: Array, out: Array, gradient: Array) -> tuple[Array, Array]:
        p = self._p
        multiple = (p - 1) / np.where(out > 0, out, np.inf)
        diagonal = multiple[self.writes] * off_boundary(np.abs(gradient)) ** ((p - 2) / (p - 1))
        return diagonal, multiple


class LogSumExp(SmoothReduction):
    """``log(sum(exp(u)))`` over each run."""

    def value(self, u: Array) -> Array:
        return np.logaddexp.reduceat(u, self.starts)

    def jacobian(self, u: Array, out: Array) -> Array:
        return np.exp(u - out[self.writes])

    def hessian_parts(self, u: Array, out: Array, gradient: Array) -> tuple[Array, Array]:
        return gradient, np.ones(self.outputs)


class MatrixInverse(Kernel):
    """The inverse of one matrix, which is NaN unless its symmetric part is positive definite."""

    is_mergeable = False

    def configure(self) -> None:
        self.side: int = self.settings[0].atom.shape[0]

    def value(self, u: Array) -> Array:
        matrix = u.reshape(self.side, self.side)
        try:
            np.linalg.cholesky(matrix + matrix.T)
            return np.linalg.inv(matrix).ravel()
        except np.linalg.LinAlgError:
            return np.full(self.outputs, np.nan)

    def jacobian(self, u: Array, out: Array) -> Array:
        inverse = out.reshape(self.side, self.side)
        return -np.kron(inverse, inverse.T).astype(float).ravel()

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        return self.jacobian_pattern()

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        inverse = out.reshape(self.side, self.side)
        outer = inverse @ weights.reshape(self.side, self.side).T @ inverse
        half = np.einsum("da,bc->abcd", outer, inverse).reshape(self.inputs, self.inputs)
        return (half + half.T).ravel()


class AnyAtom(Kernel):
    """An atom that no other kernel covers, through CVXPY's value and (sub)gradient. It has no Hessian.

    The inputs are the entries of the atom's arguments, one argument after another.
    """

    is_mergeable = False

    def configure(self) -> None:
        self.atom = self.settings[0].atom
        starts = offsets([arg.size for arg in self.atom.args])
        self._spans = [slice(begin, end) for begin, end in zip(starts, starts[1:])]

    def arguments(self, u: Array) -> list[Array]:
        """Cut a vector with an entry for each input into the shapes of the atom's arguments."""
        return [u[span].reshape(arg.shape, order="F") for arg, span in zip(self.atom.args, self._spans)]

    def value(self, u: Array) -> Array:
        result = self._value_or_nan(u)
        if np.isfinite(result).all():
            return result
        # Most of these atoms have the orthant or all of space as domain.
        return self._value_or_nan(onto_boundary(u, self.sizes))

    def _value_or_nan(self, u: Array) -> Array:
        try:
            return flat(self.atom.numeric(self.arguments(u)))
        except (ValueError, np.linalg.LinAlgError):
            return np.full(self.outputs, np.nan)

    def jacobian(self, u: Array, out: Array) -> Array:
        try:
            gradients = self.atom._grad(self.arguments(u))
        except (NotImplementedError, ValueError, IndexError) as error:
            raise ModelError(f"Cannot approximate {describe(self.atom)}: CVXPY cannot differentiate it.") from error
        transposed = np.zeros((self.inputs, self.outputs))
        for k, (arg, span) in enumerate(zip(self.atom.args, self._spans)):
            if arg.is_constant():
                continue
            if gradients is None or k >= len(gradients) or gradients[k] is None:
                transposed[span] = np.nan
            else:
                transposed[span] = dense(gradients[k]).reshape(arg.size, self.outputs)
        return transposed.T.ravel()
