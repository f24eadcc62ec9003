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


class ScalarFunction(NamedTuple):
    """A function of one number and its two derivatives, each applied to every entry of an array.

    With `has_boundary`, the domain is ``u >= 0``, and the caller keeps u off zero for the derivatives.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array], Array]
    has_boundary: bool = False


def onto_boundary(u: Array, sizes: Array | float = 1.0) -> Array:
    """Round up to zero the entries that are negative only by a solver's error."""
    return np.where((u < 0) & (u > -DOMAIN_SLACK * sizes), 0.0, u)


def off_boundary(u: Array, sizes: Array | float = 1.0) -> Array:
    """Raise the entries to just above zero, where the derivatives are finite."""
    return np.maximum(u, _NEAR_BOUNDARY * sizes)


def power(p: float) -> ScalarFunction:
    """Return ``u ** p``. For a fractional p its domain is ``u >= 0``."""
    if p == 2:
        return ScalarFunction(
            value=np.square,
            slope=lambda u: 2 * u,
            curvature=lambda u: np.full(len(u), 2.0),
        )
    return ScalarFunction(
        value=lambda u: u**p,
        slope=lambda u: p * u ** (p - 1),
        curvature=lambda u: p * (p - 1) * u ** (p - 2),
        has_boundary=p != round(p),
    )


def positive_power(p: float) -> ScalarFunction:
    """Return a negative power as CVXPY's atoms have it: undefined below zero, where a quotient would be finite."""
    return power(p)._replace(value=lambda u: np.where(u < 0, np.nan, u**p))


def huber(M: float) -> ScalarFunction:
    """Return CVXPY's Huber function with the threshold M, which is twice SciPy's."""
    return ScalarFunction(
        value=lambda u: 2 * special.huber(M, u),
        slope=lambda u: 2 * np.clip(u, -M, M),
        curvature=lambda u: 2.0 * (abs(u) <= M),
    )


def _normal_density(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)


# The functions that are made from a number: an exponent or a threshold.
FAMILIES: dict[str, Callable[[float], ScalarFunction]] = {
    "power": power,
    "positive_power": positive_power,
    "huber": huber,
}

# The other functions, keyed by the name of the CVXPY atom.
FUNCTIONS = {
    "abs": ScalarFunction(
        value=np.abs,
        # The slope at the kink is not zero, or a step that maximises |u| could never leave it.
        slope=lambda u: np.where(u < 0, -1.0, 1.0),
        curvature=np.zeros_like,
    ),
    "exp": ScalarFunction(
        value=np.exp,
        slope=np.exp,
        curvature=np.exp,
    ),
    "log": ScalarFunction(
        value=np.log,
        slope=lambda u: 1 / u,
        curvature=lambda u: -1 / u**2,
    ),
    "log1p": ScalarFunction(
        value=np.log1p,
        slope=lambda u: 1 / (1 + u),
        curvature=lambda u: -1 / (1 + u) ** 2,
    ),
    "entr": ScalarFunction(
        value=special.entr,
        slope=lambda u: -np.log(u) - 1,
        curvature=lambda u: -1 / u,
        has_boundary=True,
    ),
    "logistic": ScalarFunction(
        value=lambda u: np.logaddexp(0, u),
        slope=special.expit,
        curvature=lambda u: special.expit(u) * special.expit(-u),
    ),
    "xexp": ScalarFunction(
        value=lambda u: u * np.exp(u),
        slope=lambda u: (1 + u) * np.exp(u),
        curvature=lambda u: (2 + u) * np.exp(u),
    ),
    "sin": ScalarFunction(
        value=np.sin,
        slope=np.cos,
        curvature=lambda u: -np.sin(u),
    ),
    "cos": ScalarFunction(
        value=np.cos,
        slope=lambda u: -np.sin(u),
        curvature=lambda u: -np.cos(u),
    ),
    "tan": ScalarFunction(
        value=np.tan,
        slope=lambda u: 1 / np.cos(u) ** 2,
        curvature=lambda u: 2 * np.tan(u) / np.cos(u) ** 2,
    ),
    "sinh": ScalarFunction(
        value=np.sinh,
        slope=np.cosh,
        curvature=np.sinh,
    ),
    "tanh": ScalarFunction(
        value=np.tanh,
        slope=lambda u: 1 - np.tanh(u) ** 2,
        curvature=lambda u: 2 * np.tanh(u) * (np.tanh(u) ** 2 - 1),
    ),
    "asinh": ScalarFunction(
        value=np.arcsinh,
        slope=lambda u: (1 + u * u) ** -0.5,
        curvature=lambda u: -u * (1 + u * u) ** -1.5,
    ),
    "atanh": ScalarFunction(
        value=np.arctanh,
        slope=lambda u: 1 / (1 - u * u),
        curvature=lambda u: 2 * u / (1 - u * u) ** 2,
    ),
    "normcdf": ScalarFunction(
        value=special.ndtr,
        slope=_normal_density,
        curvature=lambda u: -u * _normal_density(u),
    ),
}
