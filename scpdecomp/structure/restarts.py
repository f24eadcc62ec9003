"""Decides whether a method should start again: in another scaling, or from another point.

There are three remedies, each limited in number:

- a renewal takes the scaling that an iterate suggests, and goes on from that iterate;
- a fresh start treats an iterate as if it were the user's start;
- a second opinion goes back to the user's start, in a scaling that is estimated in another way.

Everything here is collective. Changes of scaling are measured in bits, as `Shift` gives them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.structure.scaling import Shift, cautious_scaling, first_scaling, renewed_scaling, scaling_of_data, shift
from scpdecomp.structure.tree import Scaling, Tree

# Scalings could take turns for ever, so a run has at most this many renewals.
_MOST_RENEWALS = 5
# The same holds for fresh starts.
_MOST_FRESH_STARTS = 3
# Points that differ by less than this share suggest the same scaling.
_SAME_SIZE = 0.1
# A scaling that is off by this many bits can spoil a verdict.
_WRONG_BITS = 7.0
# One that is off by this many can hinder a method.
_FAR_OFF_BITS = 10.0


def objective_is_smaller(change: Shift) -> bool:
    """Whether the objective's unit shrinks by enough to spoil a verdict."""
    return change.objective <= -_WRONG_BITS


def is_smaller(change: Shift) -> bool:
    """Whether any unit shrinks by enough to spoil a verdict."""
    return change.down >= _WRONG_BITS


def is_far_smaller(change: Shift) -> bool:
    """Whether some unit shrinks by enough to hinder a method, and no variable's grows as much.

    The methods follow variables that grow. They cannot see below a unit that is too large.
    """
    return change.down >= _FAR_OFF_BITS and change.grown < _FAR_OFF_BITS


def is_far_off(change: Shift) -> bool:
    """Whether any unit shrinks or grows by enough to hinder a method."""
    return change.either_way >= _FAR_OFF_BITS


class Restart(NamedTuple):
    """The scaling and the start of the next round. `start` is in the user's units, or None for the user's start."""

    scaling: Scaling | None
    start: Array | None


class RestartPolicy:
    """The remedies that are left to one run from the user's `start`. `stated` has the sizes that the user gave.

    Each method takes a scaled x, if any, and returns None if its remedy is used up or would change nothing.
    """

    def __init__(self, tree: Tree, start: Array, stated: Array | None) -> None:
        self._tree = tree
        self._start = start
        self._stated = stated
        self._renewals = 0
        self._fresh_starts = 0
        self._last_fresh_start: Array | float = np.nan
        # The last scaling that an iterate suggested, and that iterate in the user's units.
        self._suggested: Scaling | None = None
        self._suggested_at: Array | None = None
        self._has_tried_without_start = False
        self._has_tried_cautious = False

    def renewal(self, x: Array, is_called_for: Callable[[Shift], bool]) -> Restart | None:
        """Go on from x in the scaling that it suggests, if that differs from this one in the way that matters."""
        if self._renewals >= _MOST_RENEWALS or not np.isfinite(x).all():
            return None
        point = x * self._tree.units()
        if self._suggested_at is None or not np.allclose(point, self._suggested_at, rtol=_SAME_SIZE, atol=0.0):
            self._suggested = renewed_scaling(self._tree, point)
            self._suggested_at = point
        if not is_called_for(shift(self._tree.scaling, self._suggested)):
            return None
        self._renewals += 1
        return Restart(self._suggested, point)

    def fresh_start(self, x: Array) -> Restart | None:
        """Start at x as if the user had given it.

        A method weighs its steps by what it measured at its start. Far from there, that can be what holds it up.
        """
        point = x * self._tree.units()
        if self._fresh_starts >= _MOST_FRESH_STARTS or not np.isfinite(point).all():
            return None
        if np.allclose(point, self._last_fresh_start, atol=0.0):
            return None
        self._fresh_starts += 1
        self._last_fresh_start = point
        return Restart(first_scaling(self._tree, point, self._stated), point)

    def began_far_out(self, x: Array) -> bool:
        """Whether some entry of the user's start is far larger than both its unit and its value in x."""
        scaled_start = self._start / self._tree.units()
        return bool((np.abs(scaled_start) > 2**_FAR_OFF_BITS * np.maximum(np.abs(x), 1.0)).any())

    def second_opinion(self) -> Restart | None:
        """Try without a start that is far too large for the data, and then with every tiny coefficient counted."""
        return self._without_start() or self._cautious()

    def _without_start(self) -> Restart | None:
        """Clip the start to the sizes that the data alone suggests, if it is far beyond them."""
        if self._has_tried_without_start or not np.isfinite(self._start).any():
            return None
        self._has_tried_without_start = True
        scaling = scaling_of_data(self._tree, self._stated)
        sizes = 1.0 if scaling is None else self._tree.spread([model.variables for model in scaling.models], np.inf)
        if (np.abs(self._start) > 2**_FAR_OFF_BITS * sizes).any():
            return Restart(scaling, np.clip(self._start, -sizes, sizes))
        return None

    def _cautious(self) -> Restart | None:
        """Go back to the start in the cautious scaling, if that gives some variable quite another unit."""
        if self._has_tried_cautious:
            return None
        self._has_tried_cautious = True
        scaling = cautious_scaling(self._tree, self._start, self._stated)
        change = shift(self._tree.scaling, scaling)
        if max(change.grown, change.shrunk) >= _WRONG_BITS:
            return Restart(scaling, None)
        return None
