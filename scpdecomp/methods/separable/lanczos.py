"""The largest eigenvalue of a positive semidefinite matrix that is known only through its products."""

from collections.abc import Callable

import numpy as np

from scpdecomp.arrays import Array

# Each product is a collective call, and a step size needs only a digit or two.
_MOST_STEPS = 20
# Gram-Schmidt must be repeated once to keep the basis orthogonal in floating point.
_ORTHOGONALISATIONS = 2
# The subspace is invariant once so small a fraction of a product lies outside it.
_BREAKDOWN = 1e-10
# An estimate from a subspace is too low, and is raised by this factor.
_MARGIN = 1.05


def largest_eigenvalue(product: Callable[[Array], Array], size: int) -> float:
    """Estimate the largest eigenvalue of a matrix with a unit diagonal, by Lanczos's method.

    The start is fixed, so that every rank asks for the same products.
    """
    if size <= 1:
        return 1.0
    basis = []
    images = []
    v = np.random.default_rng(0).standard_normal(size)
    for _ in range(min(size, _MOST_STEPS)):
        basis.append(v / np.linalg.norm(v))
        image = product(basis[-1])
        images.append(image)
        Q = np.array(basis)
        v = image
        for _ in range(_ORTHOGONALISATIONS):
            v = v - (Q @ v) @ Q
        if np.linalg.norm(v) <= _BREAKDOWN * np.linalg.norm(image):
            break
    projected = np.array(basis) @ np.array(images).T
    estimate = float(np.linalg.eigvalsh(projected)[-1])
    return estimate * _MARGIN if len(basis) < size else estimate
