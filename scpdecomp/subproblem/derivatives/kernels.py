"""The nonlinear operations of a tape. Each maps one input vector to one output vector.

Calls with the same kernel and settings at the same depth are merged into one, so a thousand scalar
constraints cost as many array operations as one vector constraint.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from scpdecomp.arrays import Array, Indices, dense, flat, join, offsets, ranges, scatter
from scpdecomp.errors import ModelError
from scpdecomp.subproblem.derivatives import elementwise
from scpdecomp.subproblem.describe import describe

# Reductions longer than this keep only the diagonal part of their Hessian, which bounds it from above.
_LONGEST_DENSE = 200
_NONE = np.zeros(0, np.intp)


class Call(NamedTuple):
    """One use of a kernel: its sizes, and index arrays into its own inputs and outputs."""

    inputs: int
    outputs: int
    reads: tuple[Indices, ...] = ()
    writes: Indices = _NONE


class Kernel:
    """`sizes` says how large each input is as a rule. Distances from a domain's boundary are relative to it."""

    # Whether several calls can be one kernel.
    is_mergeable = True

    def __init__(self, calls: Sequence[Call], *settings: Any) -> None:
        self.settings = settings
        first_in, first_out = offsets([c.inputs for c in calls]), offsets([c.outputs for c in calls])
        self.inputs, self.outputs = int(first_in[-1]), int(first_out[-1])
        self.reads = [
            join([call.reads[k] + first for call, first in zip(calls, first_in)]) for k in range(len(calls[0].reads))
        ]
        self.writes = join([call.writes + first for call, first in zip(calls, first_out)])
        self.sizes = np.ones(self.inputs)
        self.configure(*settings)

    def repeated(self, count: int) -> "Kernel":
        """Return the kernel for the inputs of several copies, one after another."""
        call = Call(self.inputs, self.outputs, tuple(self.reads), self.writes)
        kernel = type(self)([call] * count, *self.settings)
        kernel.sizes = np.tile(self.sizes, count)
        return kernel

    def configure(self, *settings: Any) -> None:
        """Take the settings that the merged calls share."""

    def value(self, u: Array) -> Array:
        raise NotImplementedError

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        """Return the output and the input of each value that `jacobian` returns. By default, all pairs."""
        return np.divmod(np.arange(self.outputs * self.inputs), self.inputs)

    def jacobian(self, u: Array, out: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, u: Array, out: Array, weights: Array) -> Array:
        """Return the gradient of ``weights @ value(u)``."""
        outputs, inputs = self.jacobian_pattern()
        return scatter(inputs, self.jacobian(u, out) * weights[outputs], self.inputs)

    def curvature(self, u: Array, out: Array, weights: Array, jacobian: Array, memory: dict[Any, Any]) -> Array:
        """Return the Hessian, or an estimate from the Jacobians seen so far, which `memory` keeps."""
        return self.hessian(u, out, weights)

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        """Return the two inputs of each value that `hessian` returns, with both triangles."""
        return _NONE, _NONE

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        """Return the Hessian of ``weights @ value(u)``."""
        return np.zeros(0)


class Elementwise(Kernel):
    def configure(self, *settings: Any) -> None:
        name, *numbers = settings
        self._f = getattr(elementwise, name)(*numbers) if numbers else elementwise.FUNCTIONS[name]

    def value(self, u: Array) -> Array:
        return self._f.value(elementwise.onto_boundary(u, self.sizes) if self._f.has_boundary else u)

    def _inside(self, u: Array) -> Array:
        return elementwise.off_boundary(u, self.sizes) if self._f.has_boundary else u

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return np.arange(self.inputs), np.arange(self.inputs)

    hessian_pattern = jacobian_pattern

    def jacobian(self, u: Array, out: Array) -> Array:
        return self._f.slope(self._inside(u))

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        return weights * self._f.curvature(self._inside(u))


class Products(Kernel):
    """Sums of products of two inputs."""

    def value(self, u: Array) -> Array:
        return scatter(self.writes, u[self.reads[0]] * u[self.reads[1]], self.outputs)

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return np.tile(self.writes, 2), join(self.reads)

    def jacobian(self, u: Array, out: Array) -> Array:
        return np.concatenate([u[self.reads[1]], u[self.reads[0]]])

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        return join(self.reads), join(self.reads[::-1])

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        return np.tile(weights[self.writes], 2)


class RelativeEntropy(Kernel):
    """``x log(x / y)`` of pairs of inputs."""

    def value(self, u: Array) -> Array:
        x, y = (elementwise.onto_boundary(u[index], self.sizes[index]) for index in self.reads)
        both_vanish = (y == 0) & (x < elementwise.DOMAIN_SLACK * self.sizes[self.reads[0]])
        return special.rel_entr(np.where(both_vanish, np.minimum(x, 0), x), y)

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return np.tile(self.writes, 2), join(self.reads)

    def jacobian(self, u: Array, out: Array) -> Array:
        x, y = (elementwise.off_boundary(u[index], self.sizes[index]) for index in self.reads)
        return np.concatenate([np.log(x / y) + 1, -x / y])

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        x, y = self.reads
        return join([x, x, y, y]), join([x, y, x, y])

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        x, y = (elementwise.off_boundary(u[index], self.sizes[index]) for index in self.reads)
        return np.tile(weights, 4) * np.concatenate([1 / x, -1 / y, -1 / y, x / y**2])


class Reduction(Kernel):
    """Reduces runs of consecutive inputs; `writes` gives each input's output."""

    def configure(self, *settings: Any) -> None:
        self.counts = np.bincount(self.writes, minlength=self.outputs)
        self.starts = offsets(self.counts)[:-1]

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        return self.writes, np.arange(self.inputs)


class Largest(Reduction):
    def value(self, u: Array) -> Array:
        return np.maximum.reduceat(u, self.starts)

    def jacobian(self, u: Array, out: Array) -> Array:
        index = np.arange(self.inputs)
        first = np.minimum.reduceat(np.where(u == out[self.writes], index, self.inputs), self.starts)
        return (index == first[self.writes]).astype(float)


class SmoothReduction(Reduction):
    """A reduction whose Hessian is a diagonal matrix minus a multiple of the gradient's outer product."""

    def hessian_parts(self, u: Array, out: Array, gradient: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        index = np.arange(self.inputs)
        counts = np.where(self.counts <= _LONGEST_DENSE, self.counts, 0)[self.writes]
        self._pairs = np.repeat(index, counts), ranges(self.starts[self.writes], counts)
        return join([index, self._pairs[0]]), join([index, self._pairs[1]])

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        gradient = self.jacobian(u, out)
        diagonal, multiple = self.hessian_parts(u, out, gradient)
        i, j = self._pairs
        outer = (-1.0 * weights * multiple)[self.writes[i]] * gradient[i] * gradient[j]
        return np.concatenate([weights[self.writes] * diagonal, outer])


class Norm(SmoothReduction):
    """The p-norm for p > 1."""

    def value(self, u: Array) -> Array:
        (p,) = self.settings
        return np.add.reduceat(np.abs(u) ** p, self.starts) ** (1 / p)

    def jacobian(self, u: Array, out: Array) -> Array:
        (p,) = self.settings
        norms = out[self.writes]
        gradient = np.sign(u) * (np.abs(u) / np.where(norms > 0, norms, 1)) ** (p - 1)
        gradient[self.starts[out == 0]] = 1  # A subgradient that lets a step leave the kink.
        return gradient

    def hessian_parts(self, u: Array, out: Array, gradient: Array) -> tuple[Array, Array]:
        (p,) = self.settings
        multiple = (p - 1) / np.where(out > 0, out, np.inf)
        return multiple[self.writes] * elementwise.off_boundary(np.abs(gradient)) ** ((p - 2) / (p - 1)), multiple


class LogSumExp(SmoothReduction):
    def value(self, u: Array) -> Array:
        return np.logaddexp.reduceat(u, self.starts)

    def jacobian(self, u: Array, out: Array) -> Array:
        return np.exp(u - out[self.writes])

    def hessian_parts(self, u: Array, out: Array, gradient: Array) -> tuple[Array, Array]:
        return gradient, np.ones(self.outputs)


class MatrixInverse(Kernel):
    """The inverse of one matrix, which is NaN unless its symmetric part is positive definite."""

    is_mergeable = False

    def configure(self, *settings: Any) -> None:
        self._n = settings[0]

    def value(self, u: Array) -> Array:
        matrix = u.reshape(self._n, self._n)
        try:
            np.linalg.cholesky(matrix + matrix.T)
            return np.linalg.inv(matrix).ravel()
        except np.linalg.LinAlgError:
            return np.full(self.outputs, np.nan)

    def jacobian(self, u: Array, out: Array) -> Array:
        inverse = out.reshape(self._n, self._n)
        return -np.kron(inverse, inverse.T).astype(float).ravel()

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        return self.jacobian_pattern()

    def hessian(self, u: Array, out: Array, weights: Array) -> Array:
        inverse = out.reshape(self._n, self._n)
        outer = inverse @ weights.reshape(self._n, self._n).T @ inverse
        half = np.einsum("da,bc->abcd", outer, inverse).reshape(self.inputs, self.inputs)
        return (half + half.T).ravel()


class AnyAtom(Kernel):
    """An atom with no kernel of its own, through CVXPY's value and (sub)gradient. It has no Hessian."""

    is_mergeable = False

    def configure(self, *settings: Any) -> None:
        self._atom = settings[0].atom
        self._ends = offsets([arg.size for arg in self._atom.args])

    def _arguments(self, u: Array) -> list[Array]:
        pieces = zip(self._atom.args, self._ends, self._ends[1:])
        return [u[begin:end].reshape(arg.shape, order="F") for arg, begin, end in pieces]

    def value(self, u: Array) -> Array:
        # Most of these atoms have the orthant or the whole space as domain.
        for point in (u, elementwise.onto_boundary(u, self.sizes)):
            try:
                result = flat(self._atom.numeric(self._arguments(point)))
            except (ValueError, np.linalg.LinAlgError):
                result = np.full(self.outputs, np.nan)
            if np.isfinite(result).all():
                break
        return result

    def jacobian(self, u: Array, out: Array) -> Array:
        try:
            gradients = self._atom._grad(self._arguments(u))
        except (NotImplementedError, ValueError, IndexError) as error:
            raise ModelError(f"Cannot approximate {describe(self._atom)}: CVXPY cannot differentiate it.") from error
        result = np.zeros((self.inputs, self.outputs))
        for k, arg in enumerate(self._atom.args):
            if arg.is_constant():
                continue
            gradient = gradients[k] if gradients is not None and k < len(gradients) else None
            block = result[self._ends[k] : self._ends[k + 1]]
            block[:] = np.nan if gradient is None else dense(gradient).reshape(block.shape)
        return result.T.ravel()


class Unmerged:
    """A kernel setting that equals no other, for calls that cannot be merged."""

    def __init__(self, atom: Any) -> None:
        self.atom = atom
