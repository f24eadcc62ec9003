"""The logarithmic barriers of the cones, on arrays whose last axis holds one cone's rows."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone

KINDS = (conic.ZERO, conic.NONNEG, conic.SOC, conic.EXP, conic.PSD)


def _log(values: Array) -> Array:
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
    """Return the gradient, and a matrix R for which ``R'R`` is the Hessian."""
    if cone.kind == conic.SOC:
        signs, norm = np.append(1.0, -np.ones(cone.size - 1)), np.linalg.norm(s[..., 1:], axis=-1)
        depth = ((s[..., 0] - norm) * (s[..., 0] + norm))[..., None]
        inverse = signs * s / depth
        # The Hessian is twice the quadratic representation of s's inverse in the cone's Jordan algebra.
        root = inverse + depth**-0.5 * (signs > 0)
        root /= np.sqrt(2 * root[..., :1])
        return -2 * inverse, np.sqrt(2) * (2 * _outer(root) - np.diag(signs) * depth[..., None] ** -0.5)
    if cone.kind == conic.PSD:
        (values, vectors), (i, j, factor) = np.linalg.eigh(conic.to_matrix(s, cone.size)), conic.triangle(cone.size)
        W = vectors.mT / np.sqrt(values)[..., None]
        products = W[..., i[:, None], i] * W[..., j[:, None], j] + W[..., i[:, None], j] * W[..., j[:, None], i]
        return -(W.mT @ W)[..., i, j] * factor, products * _outer(factor) / 2
    x, y, z = np.moveaxis(s, -1, 0)
    ratio, root = np.log(z / y), np.zeros((*x.shape, 4, 3))
    depth = y * ratio - x
    root[..., 0, 0], root[..., 0, 1], root[..., 0, 2] = 1 / depth, (1 - ratio) / depth, -y / (z * depth)
    root[..., 1, 1], root[..., 2, 2] = 1 / y, 1 / z
    root[..., 3, :] = (root[..., 1, :] - root[..., 2, :]) * np.sqrt(y / depth)[..., None]
    return root[..., 0, :] - root[..., 1, :] - root[..., 2, :], root


class ConeBarrier:
    """The barrier of a product of cones, for a batch of slacks. Scalar inequalities come first."""

    def __init__(self, cones: Sequence[Cone]) -> None:
        self.scalars = first = sum(cone.size for cone in cones if cone.kind == conic.NONNEG)
        curved = [cone for cone in cones if cone.kind not in (conic.ZERO, conic.NONNEG)]
        self.runs = []
        for cone, run in groupby(curved):
            end = first + len(list(run)) * cone.rows
            self.runs.append((cone, slice(first, end)))
            first = end
        self.interior = join([np.ones(self.scalars), *(cone.interior() for cone in curved)], float)
        degrees = [{conic.SOC: 2, conic.EXP: 3}.get(cone.kind, cone.size) for cone in curved]
        self.degree = self.scalars + sum(degrees)

    def _by_cone(self, s: Array) -> list[tuple[Cone, slice, Array]]:
        return [(cone, rows, s[:, rows].reshape(len(s), -1, cone.rows)) for cone, rows in self.runs]

    def value(self, s: Array) -> Array:
        curved = sum(cone_value(cone, own).sum(axis=1) for cone, _, own in self._by_cone(s))
        return curved - _log(s[:, : self.scalars]).sum(axis=1)

    def inside(self, s: Array) -> Array:
        inside = np.asarray((s[:, : self.scalars] > 0).all(axis=1))
        for cone, _, own in self._by_cone(s):
            inside &= np.isfinite(cone_value(cone, own)).all(axis=1)
        return inside

    def derivatives(self, s: Array, G: Array, weights: Array) -> tuple[Array, Array]:
        """Return the gradient in s, and M with ``M'M = G' F''(s) G``. `weights` multiply the scalar terms of that."""
        gradient, k = np.empty_like(s), self.scalars
        gradient[:, :k] = -1 / s[:, :k]
        roots = [(np.sqrt(weights) * gradient[:, :k])[:, :, None] * G[:, :k]]
        for cone, rows, own in self._by_cone(s):
            first, root = cone_derivatives(cone, own)
            gradient[:, rows] = first.reshape(len(s), -1)
            bent = root @ G[:, rows].reshape(*own.shape, G.shape[2])
            roots.append(bent.reshape(len(s), bent.shape[1] * bent.shape[2], G.shape[2]))
        return gradient, np.concatenate(roots, axis=1) if self.runs else roots[0]
