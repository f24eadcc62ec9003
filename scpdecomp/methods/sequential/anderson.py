"""Anderson's extrapolation: where a slowly converging iteration is heading.

A convex model cannot cancel the curvature of its exact cones, so where the marked parts should, steps fall short by a
steady share. Walker and Ni, "Anderson acceleration for fixed-point iterations", describe the remedy.
"""

import numpy as np

from scpdecomp.arrays import Array

MEMORY = 3
_SLOW, _FARTHEST = 0.3, 10.0

# Pairs of the point where a model was built and that model's minimiser, oldest first.
History = tuple[tuple[Array, Array], ...]


def extrapolated(history: History, weights: Array) -> Array | None:
    """Return the combination of minimisers whose steps cancel best, if steps shrink but slowly."""
    if len(history) < 2:
        return None
    starts, ends = (np.array(column) for column in zip(*history))
    steps = (ends - starts) * weights
    lengths = np.linalg.norm(steps, axis=1)
    if lengths[-1] <= _SLOW * lengths[-2]:
        return None
    mix = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-6)[0]
    beyond = -mix @ np.diff(ends, axis=0)
    if (beyond * weights + steps[-1]) @ steps[-1] <= 0:
        # Growing steps point away from their fixed point, which is a saddle.
        beyond = ends[-1] - starts[-1]
    return ends[-1] + beyond / max(1.0, np.linalg.norm(beyond * weights) / (_FARTHEST * lengths[-1]))
