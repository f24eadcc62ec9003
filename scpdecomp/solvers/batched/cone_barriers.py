"""The logarithmic barriers of the cones, on arrays whose last axis holds one cone's rows."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone

# The cones that the barrier methods can handle.
KINDS = (conic.ZERO, conic.NONNEG, conic.SOC, conic.EXP, conic.PSD)
# The barriers' degrees. That of a matrix cone is its side.
_DEGREES = {conic.SOC: 2, conic.EXP: 3}


def _log(values: Array) -> Array:
    """Return the logarithm, which is -inf wherever a value is not positive."""
    return np.log(np.where(values > 0, values, 0.0))


def _outer(vectors: Array) -> Array:
    return vectors[..., :, None] * vectors[..., None, :]


def cone_value(cone: Cone, s: Array) -> Array:
    """Return the barrier, which is infinite outside the cone."""
    if cone.kind == conic.SOC:
        norm = np.linalg.norm(s[..., 1:], axis=-1)
        return -_log(s[..., 0] - norm) - _log(s[..., 0] + norm)
    if cone.kind == conic.PSD:
        return -_log(np.linalg.eigvalsh(conic.to_matrix(np.nan_to_num(s), cone.size))).sum(axis=-1)
    x, y, z = np.moveaxis(s, -1, 0)
    return -_log(y * np.log(z / y) - x) - _log(y) - _log(z)


def cone_derivatives(cone: Cone, s: Array) -> tuple[Array, Array]:
    """Return the barrier's gradient, and a matrix R for which ``R'R`` is its Hessian."""
    if cone.kind == conic.SOC:
        return _second_order_derivatives(s)
    if cone.kind == conic.PSD:
        return _matrix_derivatives(s, cone.size)
    return _exponential_derivatives(s)


def _second_order_derivatives(s: Array) -> tuple[Array, Array]:
    signs = np.append(1.0, -np.ones(s.shape[-1] - 1))
    norm = np.linalg.norm(s[..., 1:], axis=-1)
    determinant = ((s[..., 0] - norm) * (s[..., 0] + norm))[..., None]
    inverse = signs * s / determinant
    # The Hessian is twice the quadratic representation of s's inverse in the cone's Jordan algebra.
    root = inverse + determinant**-0.5 * (signs > 0)
    root /= np.sqrt(2 * root[..., :1])
    R = np.sqrt(2) * (2 * _outer(root) - np.diag(signs) * determinant[..., None] ** -0.5)
    return -2 * inverse, R


def _matrix_derivatives(s: Array, side: int) -> tuple[Array, Array]:
    i, j, factor = conic.triangle(side)
    values, vectors = np.linalg.eigh(conic.to_matrix(s, side))
    # W'W is the inverse of the matrix, and R is the symmetric Kronecker product of W with itself.
    W = vectors.mT / np.sqrt(values)[..., None]
    products = W[..., i[:, None], i] * W[..., j[:, None], j] + W[..., i[:, None], j] * W[..., j[:, None], i]
    gradient = -(W.mT @ W)[..., i, j] * factor
    return gradient, products * _outer(factor) / 2


def _exponential_derivatives(s: Array) -> tuple[Array, Array]:
    x, y, z = np.moveaxis(s, -1, 0)
    log_ratio = np.log(z / y)
    margin = y * log_ratio - x
    # Three rows of R are the gradients of the three logarithms. The fourth holds the curvature of the margin.
    R = np.zeros((*x.shape, 4, 3))
    R[..., 0, 0] = 1 / margin
    R[..., 0, 1] = (1 - log_ratio) / margin
    R[..., 0, 2] = -y / (z * margin)
    R[..., 1, 1] = 1 / y
    R[..., 2, 2] = 1 / z
    R[..., 3, :] = (R[..., 1, :] - R[..., 2, :]) * np.sqrt(y / margin)[..., None]
    return R[..., 0, :] - R[..., 1, :] - R[..., 2, :], R


class ConeBarrier:
    """The barrier F of a product of cones, for a batch of slacks.

    The `scalars` scalar inequalities come first. `runs` has each run of equal curved cones with its rows, and
    `interior` is a direction into all the cones.
    """

    def __init__(self, cones: Sequence[Cone]) -> None:
        self.scalars = sum(cone.size for cone in cones if cone.kind == conic.NONNEG)
        curved = [cone for cone in cones if cone.kind not in conic.SCALAR_KINDS]
        self.runs: list[tuple[Cone, slice]] = []
        start = self.scalars
        for cone, run in groupby(curved):
            stop = start + len(list(run)) * cone.rows
            self.runs.append((cone, slice(start, stop)))
            start = stop
        self.interior = join([np.ones(self.scalars), *(cone.interior() for cone in curved)], float)
        self.degree = self.scalars + sum(_DEGREES.get(cone.kind, cone.size) for cone in curved)

    def _by_run(self, s: Array) -> list[tuple[Cone, slice, Array]]:
        """Return each run's cone, its rows, and its slacks indexed by problem, cone and row."""
        return [(cone, rows, s[:, rows].reshape(len(s), -1, cone.rows)) for cone, rows in self.runs]

    def value(self, s: Array) -> Array:
        """Return F for each problem."""
        curved = sum(cone_value(cone, slacks).sum(axis=1) for cone, _, slacks in self._by_run(s))
        return curved - _log(s[:, : self.scalars]).sum(axis=1)

    def inside(self, s: Array) -> Array:
        """Return, for each problem, whether its slacks lie strictly inside the cones."""
        inside = np.asarray((s[:, : self.scalars] > 0).all(axis=1))
        for cone, _, slacks in self._by_run(s):
            inside &= np.isfinite(cone_value(cone, slacks)).all(axis=1)
        return inside

    def derivatives(self, s: Array, G: Array, weights: Array) -> tuple[Array, Array]:
        """Return the gradient in s, and M with ``M'M = G' F''(s) G``. `weights` multiply the scalar terms of that."""
        count, _, width = G.shape
        scalars = self.scalars
        gradient = np.empty_like(s)
        gradient[:, :scalars] = -1 / s[:, :scalars]
        parts = [(np.sqrt(weights) * gradient[:, :scalars])[:, :, None] * G[:, :scalars]]
        for cone, rows, slacks in self._by_run(s):
            cone_gradient, R = cone_derivatives(cone, slacks)
            gradient[:, rows] = cone_gradient.reshape(count, -1)
            RG = R @ G[:, rows].reshape(*slacks.shape, width)
            parts.append(RG.reshape(count, RG.shape[1] * RG.shape[2], width))
        M = np.concatenate(parts, axis=1) if self.runs else parts[0]
        return gradient, M
