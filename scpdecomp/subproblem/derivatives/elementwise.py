"""Scalar functions with their first and second derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from scpdecomp.arrays import Array

# A solver may end this far outside a closed domain, as a share of the argument's size. That counts as the boundary.
DOMAIN_SLACK = 1e-7
# Where a slope grows without bound at a boundary that is itself allowed, it is taken at this share of the size.
_NEAR_BOUNDARY = 1e-12


class Scalar(NamedTuple):
    """With `has_boundary`, the domain is ``u >= 0``, and the caller keeps u off zero for the derivatives."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    has_boundary: bool = False


def onto_boundary(u: Array, sizes: Array | float = 1.0) -> Array:
    return np.where((u < 0) & (u > -DOMAIN_SLACK * sizes), 0.0, u)


def off_boundary(u: Array, sizes: Array | float = 1.0) -> Array:
    return np.maximum(u, _NEAR_BOUNDARY * sizes)


def power(p: float) -> Scalar:
    if p == 2:
        return Scalar(np.square, lambda u: 2 * u, lambda u: np.full(len(u), 2.0))
    is_fraction = p != round(p)
    return Scalar(lambda u: u**p, lambda u: p * u ** (p - 1), lambda u: p * (p - 1) * u ** (p - 2), is_fraction)


def positive_power(p: float) -> Scalar:
    """A negative power as CVXPY's atoms have it: undefined below zero, where a quotient would be finite."""
    return power(p)._replace(value=lambda u: np.where(u < 0, np.nan, u**p))


def huber(M: float) -> Scalar:
    return Scalar(lambda u: 2 * special.huber(M, u), lambda u: 2 * np.clip(u, -M, M), lambda u: 2.0 * (abs(u) <= M))


def _density(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)


# Keyed by the name of the CVXPY atom.
FUNCTIONS = {
    # The slope at the kink is not zero, or a step that maximises |u| could never leave it.
    "abs": Scalar(np.abs, lambda u: np.where(u < 0, -1.0, 1.0), np.zeros_like),
    "exp": Scalar(np.exp, np.exp, np.exp),
    "log": Scalar(np.log, lambda u: 1 / u, lambda u: -1 / u**2),
    "log1p": Scalar(np.log1p, lambda u: 1 / (1 + u), lambda u: -1 / (1 + u) ** 2),
    "entr": Scalar(special.entr, lambda u: -np.log(u) - 1, lambda u: -1 / u, has_boundary=True),
    "logistic": Scalar(lambda u: np.logaddexp(0, u), special.expit, lambda u: special.expit(u) * special.expit(-u)),
    "xexp": Scalar(lambda u: u * np.exp(u), lambda u: (1 + u) * np.exp(u), lambda u: (2 + u) * np.exp(u)),
    "sin": Scalar(np.sin, np.cos, lambda u: -np.sin(u)),
    "cos": Scalar(np.cos, lambda u: -np.sin(u), lambda u: -np.cos(u)),
    "tan": Scalar(np.tan, lambda u: 1 / np.cos(u) ** 2, lambda u: 2 * np.tan(u) / np.cos(u) ** 2),
    "sinh": Scalar(np.sinh, np.cosh, np.sinh),
    "tanh": Scalar(np.tanh, lambda u: 1 - np.tanh(u) ** 2, lambda u: 2 * np.tanh(u) * (np.tanh(u) ** 2 - 1)),
    "asinh": Scalar(np.arcsinh, lambda u: (1 + u * u) ** -0.5, lambda u: -u * (1 + u * u) ** -1.5),
    "atanh": Scalar(np.arctanh, lambda u: 1 / (1 - u * u), lambda u: 2 * u / (1 - u * u) ** 2),
    "normcdf": Scalar(special.ndtr, _density, lambda u: -u * _density(u)),
}
