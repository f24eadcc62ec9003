"""Rescales the second-order cones in which CVXPY states powers and quotients.

CVXPY writes ``u v >= |w|^2`` as ``u + v >= |(u - v, 2 w)|``. With u = 1e9 and v = 1, as for the cube of 1000, the
first two rows agree to nine digits and a solver loses them. Dividing u by k and multiplying v by k (a Lorentz boost)
leaves the cone as it is, and can make u and v equal.
"""

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join

# A solver copes with u and v that are within this factor of each other.
_TOLERATED_RATIO = 1e2
# In a norm's cone the smaller of u and v is zero at the solution. Below this value it is no matter of scale.
_NEARLY_ZERO = 1e-3


def boosts(first_rows: Indices, slack: Array, solver_row: Indices) -> sp.csr_array | None:
    """Return the map on the solver's rows that balances u and v in each cone, or None if all are balanced.

    `first_rows` says where the cones start in `slack`, which comes from an earlier solution. `solver_row` gives
    the position of each row in the solver's order.
    """
    u = slack[first_rows] + slack[first_rows + 1]
    v = slack[first_rows] - slack[first_rows + 1]
    ratio = np.maximum(u, 1.0) / np.maximum(v, 1.0)
    far_apart = (ratio > _TOLERATED_RATIO) | (ratio < 1 / _TOLERATED_RATIO)
    unbalanced = far_apart & (np.minimum(u, v) > _NEARLY_ZERO)
    if not unbalanced.any():
        return None

    first = solver_row[first_rows[unbalanced]]
    second = solver_row[first_rows[unbalanced] + 1]
    k = np.sqrt(ratio[unbalanced])
    diagonal = np.ones(len(solver_row))
    diagonal[first] = diagonal[second] = (1 / k + k) / 2
    off_diagonal = (1 / k - k) / 2

    index = np.arange(len(solver_row))
    rows = join([index, first, second])
    cols = join([index, second, first])
    values = join([diagonal, off_diagonal, off_diagonal], float)
    return sp.csr_array((values, (rows, cols)))
