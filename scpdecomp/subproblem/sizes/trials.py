"""Finds the sizes of an outside function's inputs and values by trying it. Its units cannot be read off its code."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.sizes.votes import bits

# An input without a value, or at zero, is tried at this share of its size. It then moves by up to the second share.
_TRIAL_VALUE, _TRIAL_STEP = 0.7, 0.1
# An input is of its natural size if it changes some value by a share between these.
_FELT, _VIOLENT = 1e-2, 10.0
# The search for that size goes over so many powers of ten, for so many inputs.
_MOST_DECADES, _MOST_SEARCHED = 15, 30


class Trial(NamedTuple):
    """A function with its inputs' `values`, which are NaN where there is none, and a mask of those that vary."""

    kernel: OutsideKernel
    values: Array
    varies: Array

    def _centre(self, sizes: Array) -> Array:
        return np.where(self.varies & ~(np.abs(self.values) > 0), _TRIAL_VALUE * sizes, self.values)

    def value_sizes(self, input_bits: Array) -> Array:
        """Return the bits of the values, or of their change over the inputs' sizes if that is more."""
        sizes = 2.0**input_bits
        centre = self._centre(sizes)
        value = self.kernel.value(centre)
        change = (self.kernel.value(centre + self._step(sizes)) - value) / _TRIAL_STEP
        return bits(np.fmax(np.abs(value), np.abs(change)))

    def feels(self, input_bits: Array) -> bool:
        """Whether inputs of these sizes change the values by a share that shows."""
        sizes = 2.0**input_bits
        centre = self._centre(sizes)
        value = self.kernel.value(centre)
        change = (self.kernel.value(centre + self._step(sizes)) - value) / _TRIAL_STEP
        return bool(largest(change) >= _FELT * largest(value))

    def _step(self, sizes: Array) -> Array:
        return _TRIAL_STEP * sizes * self.varies * np.random.default_rng(0).uniform(0.5, 1.0, len(sizes))

    def input_sizes(self, input_bits: Array, is_known: Array) -> Array:
        """Complete the inputs' bits. Those that still cannot be told get minus infinity."""
        found = np.where(is_known, input_bits, -np.inf)
        centre = self._centre(2.0**found)
        base = self.kernel.value(centre)
        columns = [column for column in self.kernel.reads_by_argument() if not is_known[column].any()]
        if np.isfinite(base).all() and base.any():
            for column in columns[:_MOST_SEARCHED]:
                found[column] = self._felt_at(centre, base, column)
        return found

    def _felt_at(self, centre: Array, base: Array, column: Indices) -> float:
        def change(size: float) -> float:
            moved = centre.copy()
            moved[column] += size
            return largest((self.kernel.value(moved) / base - 1)[base != 0])

        size, first = 1.0, change(1.0)
        is_too_small = first < _FELT
        for _ in range(_MOST_DECADES):
            share = first if size == 1 else change(size)
            if share >= _FELT if is_too_small else share <= _VIOLENT:
                return float(bits(size))
            size *= 10.0 if is_too_small else 0.1
        return -np.inf
