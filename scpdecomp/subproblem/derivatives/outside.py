"""The kernel for external functions and simulations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.marks.outside import Wiring
from scpdecomp.subproblem.derivatives.kernels import Kernel, Memory
from scpdecomp.subproblem.derivatives.secant import Groups, find_groups


class OutsideKernel(Kernel):
    """A function that is not stated in CVXPY, applied to each row of ``Z = u[wiring.reads]``.

    Its sparsity may grow as it is called. If it has no Hessian, a quasi-Newton estimate stands in.
    """

    is_mergeable = False

    def configure(self) -> None:
        self.wiring: Wiring = self.settings[0].atom.wiring
        self._function = self.wiring.function
        self._reads = self.wiring.reads
        self._writes = self.wiring.writes
        # How many entries a row's Jacobian had when its pattern was last asked for.
        self._declared_entries: int | None = None

    def reads_by_argument(self) -> list[Indices]:
        """Return the inputs that each varying column of the function reads, in all of its rows."""
        return list(self._reads.T[self._function.varying])

    def largest_by_value(self, sizes: Array) -> Array:
        """Return, for each of the function's values, the largest of these sizes over its rows."""
        return np.fmax.reduce(sizes[self._writes], axis=0)

    def value(self, u: Array) -> Array:
        result = np.empty(self.outputs)
        result[self._writes.ravel()] = self._call_or_nan(self._function.value, self.outputs, u[self._reads])
        return result

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        outputs, inputs = self._function.pattern
        self._declared_entries = len(outputs)
        self.__dict__.pop("_secant_groups", None)
        return self._writes[:, outputs].ravel(), self._reads[:, inputs].ravel()

    def jacobian(self, u: Array, out: Array) -> Array:
        if self._declared_entries is None:
            raise PatternGrew
        entries = len(self._function.pattern[0])
        if entries != self._declared_entries:
            raise PatternGrew
        return self._call_or_nan(self._function.jacobian, len(self._reads) * entries, u[self._reads])

    def adjoint(self, u: Array, out: Array, weights: Array) -> Array:
        gradient = self._call_or_nan(self._function.adjoint, self._reads.size, u[self._reads], weights[self._writes])
        return scatter(self._reads.ravel(), gradient, self.inputs)

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        exact_pattern = self._function.hessian_pattern
        if exact_pattern is not None:
            i, j = exact_pattern
            return self._reads[:, i].ravel(), self._reads[:, j].ravel()
        rows = []
        cols = []
        for groups in self._secant_groups:
            inputs = self._reads[:, groups.inputs]
            i, j = np.broadcast_arrays(inputs[..., :, None], inputs[..., None, :])
            rows.append(i.ravel())
            cols.append(j.ravel())
        return join(rows), join(cols)

    def curvature(self, u: Array, out: Array, weights: Array, jacobian: Array, memory: Memory) -> Array:
        Z = u[self._reads]
        row_weights = weights[self._writes]
        exact_pattern = self._function.hessian_pattern
        if exact_pattern is None:
            return self._secant_hessian(Z, jacobian.reshape(len(Z), -1), row_weights, memory)
        return self._call_or_nan(self._function.hessian, len(Z) * len(exact_pattern[0]), Z, row_weights)

    @cached_property
    def _secant_groups(self) -> list[Groups]:
        return find_groups(*self._function.pattern)

    def _secant_hessian(self, Z: Array, J: Array, weights: Array, memory: Memory) -> Array:
        """Update the estimate in `memory` with the step to the inputs Z, where the Jacobian is J, and return it."""
        # What was learnt before the Jacobian's pattern grew no longer fits.
        if self not in memory or memory[self][1].shape != J.shape:
            memory[self] = Z, J, [groups.zero_hessians(len(Z)) for groups in self._secant_groups]
        old_Z, old_J, old_hessians = memory[self]
        sizes = self.sizes[self._reads]
        hessians = []
        for groups, B in zip(self._secant_groups, old_hessians):
            hessians.append(groups.updated(B, Z, Z - old_Z, J - old_J, weights, sizes))
        memory[self] = Z, J, hessians
        return join([B.ravel() for B in hessians], float)

    def _call_or_nan(self, method: Callable[..., Array], size: int, *arguments: Array) -> Array:
        """Call a method of the function. If it raises, it is not defined here, and its `size` values are NaN."""
        self._function.sizes = self.sizes[self._reads].max(axis=0)
        if all(np.isfinite(argument).all() for argument in arguments):
            try:
                return method(*arguments).ravel()
            except (ModelError, PatternGrew, MemoryError):
                raise
            except Exception as error:
                self._function.error = error
        return np.full(size, np.nan)
