"""The kernel for external functions and simulations, with a quasi-Newton Hessian where they have none."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.subproblem.derivatives.kernels import Kernel

_LARGEST_SECANT_BLOCK = 600


class OutsideKernel(Kernel):
    is_mergeable = False

    def configure(self, *settings: Any) -> None:
        _, self._function, self._reads, self._writes, _ = settings[0].atom.wiring
        self._pattern: tuple[Indices, Indices] | None = None

    def _guarded(self, call: Callable[..., Array], size: int, *arguments: Array) -> Array:
        """A function that raises is one that is not defined at this point."""
        self._function.sizes = self.sizes[self._reads].max(axis=0)
        if all(np.isfinite(argument).all() for argument in arguments):
            try:
                return call(*arguments).ravel()
            except (ModelError, PatternGrew, MemoryError):
                raise
            except Exception as error:
                self._function.error = error
        return np.full(size, np.nan)

    def reads_by_argument(self) -> list[Indices]:
        """Return the inputs that each varying column of the function reads, in all of its rows."""
        return list(self._reads.T[self._function.varying])

    def largest_by_value(self, sizes: Array) -> Array:
        """Return, for each of the function's values, the largest of these sizes over its rows."""
        return np.fmax.reduce(sizes[self._writes], axis=0)

    def value(self, u: Array) -> Array:
        result = np.empty(self.outputs)
        result[self._writes.ravel()] = self._guarded(self._function.value, self.outputs, u[self._reads])
        return result

    def jacobian_pattern(self) -> tuple[Indices, Indices]:
        self._pattern = outputs, inputs = self._function.pattern
        self.__dict__.pop("_blocks", None)
        return self._writes[:, outputs].ravel(), self._reads[:, inputs].ravel()

    def jacobian(self, u: Array, out: Array) -> Array:
        if self._pattern is None or len(self._pattern[0]) != len(self._function.pattern[0]):
            raise PatternGrew
        return self._guarded(self._function.jacobian, len(self._reads) * len(self._pattern[0]), u[self._reads])

    def adjoint(self, u: Array, out: Array, weights: Array) -> Array:
        gradient = self._guarded(self._function.adjoint, self._reads.size, u[self._reads], weights[self._writes])
        return scatter(self._reads.ravel(), gradient, self.inputs)

    @cached_property
    def _blocks(self) -> list[tuple[Indices, Indices, Indices]]:
        """Group the outputs that read the same inputs: each group gets a Hessian of its own, which keeps them sparse.

        Groups of one shape are stacked. Each stack lists its outputs, its inputs, and their places in the Jacobian.
        """
        outputs, inputs = self._function.pattern
        order = np.lexsort((inputs, outputs))
        groups: dict[bytes, list[Indices]] = {}
        for places in np.split(order, np.flatnonzero(np.diff(outputs[order])) + 1):
            if 0 < len(places) <= _LARGEST_SECANT_BLOCK:
                groups.setdefault(inputs[places].tobytes(), []).append(places)
        stacks: dict[tuple[int, int], list[list[Indices]]] = {}
        for group in groups.values():
            stacks.setdefault((len(group), len(group[0])), []).append(group)
        places_of = [np.array(stack) for stack in stacks.values()]
        return [(outputs[places[:, :, 0]], inputs[places[:, 0]], places) for places in places_of]

    def hessian_pattern(self) -> tuple[Indices, Indices]:
        pair = self._function.hessian_pattern
        if pair is not None:
            return self._reads[:, pair[0]].ravel(), self._reads[:, pair[1]].ravel()
        pairs = [np.broadcast_arrays(self._reads[:, i, None], self._reads[:, i[:, None]]) for _, i, _ in self._blocks]
        return join([i.ravel() for i, _ in pairs]), join([j.ravel() for _, j in pairs])

    def curvature(self, u: Array, out: Array, weights: Array, jacobian: Array, memory: dict[Any, Any]) -> Array:
        Z, W, pair = u[self._reads], weights[self._writes], self._function.hessian_pattern
        if pair is not None:
            return self._guarded(self._function.hessian, len(Z) * len(pair[0]), Z, W)
        J = jacobian.reshape(len(Z), -1)
        fresh = Z, J, [np.zeros((len(Z), *inputs.shape, inputs.shape[1])) for _, inputs, _ in self._blocks]
        old_Z, old_J, matrices = memory.get(self, fresh)
        updated = []
        for (outputs, inputs, places), B in zip(self._blocks, matrices):
            # The symmetric rank-one update, which unlike BFGS can learn curvature of either sign.
            step = (Z - old_Z)[:, inputs]
            error = np.einsum("rgo,rgoi->rgi", W[:, outputs], (J - old_J)[:, places]) - np.einsum(
                "rgij,rgj->rgi", B, step
            )
            sizes = self.sizes[self._reads][:, inputs]
            along, length = np.sum(error * step, axis=-1), np.linalg.norm(step / sizes, axis=-1)
            reliable = np.abs(along) > 1e-4 * np.linalg.norm(error * sizes, axis=-1) * length
            reliable &= length > 1e-8 * np.linalg.norm(Z[:, inputs] / sizes, axis=-1)
            scaled = error / np.where(reliable, along, np.inf)[..., None]
            updated.append(B + scaled[..., :, None] * error[..., None, :])
        memory[self] = Z, J, updated
        return join([B.ravel() for B in updated], float)
