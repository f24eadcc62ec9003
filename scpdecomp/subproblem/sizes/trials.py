"""Finds the sizes of an outside function's inputs and values by trying it. Its units cannot be read off its code."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.sizes.votes import bits

# An input without a value, or at zero, is tried at this share of its size.
_TRIAL_VALUE = 0.7
# The inputs then move by up to this share of their sizes.
_TRIAL_STEP = 0.1
# An input is too small unless it changes some value by this share.
_LEAST_EFFECT = 1e-2
# It is too large if it changes a value by more than this share.
_MOST_EFFECT = 10.0
# The search for a size between those goes over this many powers of ten.
_MOST_DECADES = 15
# Each search costs calls of the function, and so only this many of its arguments get one.
_MOST_SEARCHED = 30


class Trial(NamedTuple):
    """A function with its inputs' `values`, which are NaN where there is none, and a mask of those that vary."""

    kernel: OutsideKernel
    values: Array
    varies: Array

    @property
    def is_blind(self) -> Array:
        """A mask of the varying inputs whose value does not show their size, since it is zero or unknown."""
        return self.varies & ~(np.abs(self.values) > 0)

    def value_sizes(self, input_bits: Array) -> Array:
        """Return the bits of the values, or of their change over the inputs' sizes if that is more."""
        value, change = self._value_and_change(input_bits)
        return bits(np.fmax(np.abs(value), np.abs(change)))

    def responds_to(self, input_bits: Array) -> bool:
        """Whether inputs of these sizes change the values by a share that shows."""
        value, change = self._value_and_change(input_bits)
        return bool(largest(change) >= _LEAST_EFFECT * largest(value))

    def input_sizes(self, input_bits: Array, is_known: Array) -> Array:
        """Complete the inputs' bits. Those that still cannot be told get minus infinity."""
        found = np.where(is_known, input_bits, -np.inf)
        centre = self._centre(2.0**found)
        base = self.kernel.value(centre)
        unknown_arguments = [inputs for inputs in self.kernel.reads_by_argument() if not is_known[inputs].any()]
        if np.isfinite(base).all() and base.any():
            for inputs in unknown_arguments[:_MOST_SEARCHED]:
                found[inputs] = self._natural_size(centre, base, inputs)
        return found

    def _centre(self, sizes: Array) -> Array:
        """Return the point at which the function is tried."""
        return np.where(self.is_blind, _TRIAL_VALUE * sizes, self.values)

    def _value_and_change(self, input_bits: Array) -> tuple[Array, Array]:
        """Return the values at the centre, and their change over the inputs' sizes as a short step predicts it."""
        sizes = 2.0**input_bits
        centre = self._centre(sizes)
        # Steps of uneven length are unlikely to cancel one another.
        step = _TRIAL_STEP * sizes * self.varies * np.random.default_rng(0).uniform(0.5, 1.0, len(sizes))
        value = self.kernel.value(centre)
        change = (self.kernel.value(centre + step) - value) / _TRIAL_STEP
        return value, change

    def _natural_size(self, centre: Array, base: Array, inputs: Indices) -> float:
        """Return the bits of the step in these inputs that has a moderate effect on the values `base`."""

        def effect_of(size: float) -> float:
            moved = centre.copy()
            moved[inputs] += size
            return largest((self.kernel.value(moved) / base - 1)[base != 0])

        size = 1.0
        effect = effect_of(size)
        searches_upwards = effect < _LEAST_EFFECT
        for decade in range(_MOST_DECADES):
            if decade:
                size *= 10.0 if searches_upwards else 0.1
                effect = effect_of(size)
            is_moderate = effect >= _LEAST_EFFECT if searches_upwards else effect <= _MOST_EFFECT
            if is_moderate:
                return float(bits(size))
        return -np.inf
