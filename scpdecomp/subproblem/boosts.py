"""Rescales the second-order cones in which CVXPY states powers and quotients.

It writes ``u v >= |w|^2`` as ``u + v >= |(u - v, 2 w)|``. With u = 1e9 and v = 1, as for the cube of 1000, the
first two rows agree to nine digits and a solver loses them. Dividing u by k and multiplying v by k leaves the cone
as it is, and makes them equal.
"""

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join

_TOLERATED = 1e2


def boosts(heads: Indices, slack: Array, position: Indices) -> sp.csr_array | None:
    """Return the map on the solver's rows for cones that start at `heads` and had this slack, if any needs one."""
    u, v = slack[heads] + slack[heads + 1], slack[heads] - slack[heads + 1]
    # In a norm's cone the smaller of the two is zero at the solution, which is no matter of scale.
    ratio = np.maximum(u, 1.0) / np.maximum(v, 1.0)
    uneven = ((ratio > _TOLERATED) | (ratio < 1 / _TOLERATED)) & (np.minimum(u, v) > 1e-3)
    if not uneven.any():
        return None
    first, second, k = position[heads[uneven]], position[heads[uneven] + 1], np.sqrt(ratio[uneven])
    diagonal = np.ones(len(position))
    diagonal[first] = diagonal[second] = (1 / k + k) / 2
    index = np.arange(len(position))
    entries = join([diagonal, np.tile((1 / k - k) / 2, 2)], float)
    return sp.csr_array((entries, (join([index, first, second]), join([index, second, first]))))
