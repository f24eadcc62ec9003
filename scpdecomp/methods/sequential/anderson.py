"""Anderson's extrapolation: where a slowly converging iteration is heading.

A convex model cannot cancel the curvature of its exact cones, so where the marked parts should, steps fall short by a
steady share. Walker and Ni, "Anderson acceleration for fixed-point iterations", describe the remedy. If the model at
x_i has the minimiser g_i, the steps are f_i = g_i - x_i, and dF and dG hold the differences of successive f_i and g_i,

    gamma = argmin |f_k - dF gamma|,    x+ = g_k - dG gamma.

Departures, all of them safeguards:

- The norm is weighted, so that the variables' sizes do not matter, and nearly dependent differences are left out.
- Nothing is proposed while the steps shrink fast by themselves.
- If x+ lies behind x_k, the last step is doubled instead. The fixed point behind growing steps is a saddle.
- The move beyond g_k is limited to a multiple of the last step, since the fit holds only nearby.
"""

import numpy as np

from scpdecomp.arrays import Array

# The number of models that one extrapolation draws on.
MEMORY = 3
# Steps that shrink to this share of the one before need no help.
_FAST_RATE = 0.3
# The longest extrapolation, in multiples of the last step.
_FARTHEST = 10.0
# Singular values below this share of the largest are noise.
_RANK_TOLERANCE = 1e-6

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

    gamma = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=_RANK_TOLERANCE)[0]
    beyond = -gamma @ np.diff(ends, axis=0)
    leads_back = (beyond * weights + steps[-1]) @ steps[-1] <= 0
    if leads_back:
        beyond = ends[-1] - starts[-1]
    overshoot = np.linalg.norm(beyond * weights) / (_FARTHEST * lengths[-1])
    return ends[-1] + beyond / max(1.0, overshoot)
