"""Anderson's method (type II) for a fixed-point iteration ``u <- F(u)``, which trust-region steps and ADMM both are.

F(u) is the *image* of u, and ``g = F(u) - u`` its residual. With the recent changes of the images in the columns of dF,
and those of the residuals in dG, the next point is

    F(u) - dF c,   where c minimises |g - dG c|.

See Walker and Ni, "Anderson acceleration for fixed-point iterations". Each user has safeguards of its own.
"""

import numpy as np

from scpdecomp.arrays import Array

# Keeps the normal equations solvable when the changes are nearly dependent.
_RIDGE = 1e-10
# Guards a division by zero.
_TINY = 1e-300


def correction(gram: Array, image_changes: Array) -> Array:
    """Return ``-dF c``, from the Gram matrix of ``[dG, g]`` and from dF with a row for each change.

    A Gram matrix is a sum over the entries, so the vectors may be spread over the ranks.
    """
    norms = np.sqrt(gram.diagonal()[:-1]) + _TINY
    normal_matrix = gram[:-1, :-1] / norms / norms[:, None] + _RIDGE * np.eye(len(norms))
    coefficients = np.linalg.solve(normal_matrix, gram[:-1, -1] / norms) / norms
    return -coefficients @ image_changes
