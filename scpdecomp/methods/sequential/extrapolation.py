"""Anderson's extrapolation: where a slowly converging iteration is heading.

A convex model cannot cancel the curvature of its exact cones, so where the marked parts should, steps fall short by a
steady share. Anderson's method (`methods/anderson.py`) is the remedy. The image of a point x_k is the minimiser g_k of
the model there, and x+ is the next point.

Departures, all of them safeguards:

- The norm is weighted, so that the variables' sizes do not matter.
- Nothing is proposed while the steps shrink fast by themselves.
- If x+ lies behind x_k, the last step is doubled instead. The fixed point behind growing steps is a saddle.
- The move beyond g_k is limited to a multiple of the last step, since the fit holds only nearby.
"""

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods import anderson

# The number of models that one extrapolation draws on.
MEMORY = 3
# Steps that shrink to this share of the one before need no help.
_FAST_RATE = 0.3
# The longest extrapolation, in multiples of the last step.
_FARTHEST = 10.0

# Pairs of the point where a model was built and that model's minimiser, oldest first.
History = tuple[tuple[Array, Array], ...]


def extrapolated(history: History, weights: Array) -> Array | None:
    """Return the combination of minimisers whose steps cancel best, or None if there is no call for one."""
    if len(history) < 2:
        return None
    starts = np.array([start for start, _ in history])
    ends = np.array([end for _, end in history])
    steps = (ends - starts) * weights
    lengths = np.linalg.norm(steps, axis=1)
    if lengths[-1] <= _FAST_RATE * lengths[-2]:
        return None

    rows = np.vstack([np.diff(steps, axis=0), steps[-1]])
    beyond = anderson.correction(rows @ rows.T, np.diff(ends, axis=0))
    leads_back = (beyond * weights + steps[-1]) @ steps[-1] <= 0
    if leads_back:
        beyond = ends[-1] - starts[-1]
    overshoot = np.linalg.norm(beyond * weights) / (_FARTHEST * lengths[-1])
    return ends[-1] + beyond / max(1.0, overshoot)
