"""The linearization ``dz + W ds = -(z + mu F'(s))`` of the centrality condition, and steps that stay in the cones."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.cone_barriers import ConeBarrier, cone_derivatives, cone_value
from scpdecomp.solvers.conic import Cone


def _scaling_point(cone: Cone, s: Array, z: Array, mu: float) -> Array:
    """Return w with ``F''(w) s = z``, as Nesterov and Todd do. The exponential cone has only a multiple of s."""
    if cone.kind == conic.SOC:
        norms = [np.linalg.norm(u[:, 1:], axis=1, keepdims=True) for u in (s, z)]
        depth_s, depth_z = (np.sqrt((u[:, :1] - norm) * (u[:, :1] + norm)) for u, norm in zip((s, z), norms))
        s, z, signs = s / depth_s, z / depth_z, np.append(1.0, -np.ones(cone.size - 1))
        return (s + signs * z) * np.sqrt(depth_s / depth_z / (1 + np.maximum((s * z).sum(axis=1, keepdims=True), 1)))
    if cone.kind == conic.PSD:
        (values, vectors), (i, j, factor) = np.linalg.eigh(conic.to_matrix(s, cone.size)), conic.triangle(cone.size)
        L = vectors * np.sqrt(values)[:, None]
        values, vectors = np.linalg.eigh(L.mT @ conic.to_matrix(z, cone.size) @ L)
        half = L @ vectors * np.maximum(values, 1e-6 * mu)[:, None] ** -0.25
        return (half @ half.mT)[:, i, j] * factor
    return s / np.sqrt(np.maximum((s * z).sum(axis=1, keepdims=True) / 3, mu))


def barrier_gradient(barrier: ConeBarrier, s: Array) -> Array:
    gradient = -1 / s
    for cone, rows in barrier.runs:
        gradient[rows] = cone_derivatives(cone, s[rows].reshape(-1, cone.rows))[0].ravel()
    return gradient


class Scaling:
    """``W = R'R``, where R has a block for each cone."""

    def __init__(self, barrier: ConeBarrier, s: Array, z: Array, mu: float) -> None:
        self._scalars, self._roots = barrier.scalars, []
        self._diagonal = np.sqrt(z[: barrier.scalars] / s[: barrier.scalars])
        for cone, rows in barrier.runs:
            point = _scaling_point(cone, s[rows].reshape(-1, cone.rows), z[rows].reshape(-1, cone.rows), mu)
            root = cone_derivatives(cone, point)[1]
            self._roots.append((rows, np.asarray(np.linalg.qr(root, mode="r")) if cone.kind == conic.EXP else root))

    def root(self, X: Any, transposed: bool = False) -> Any:
        """Return ``R X`` for a matrix X."""
        top = X[: self._scalars] if self._roots else X
        if not sp.issparse(X):
            parts = [self._diagonal[:, None] * top]
            for rows, root in self._roots:
                own = X[rows].reshape(len(root), root.shape[1], X.shape[1])
                parts.append(((root.mT if transposed else root) @ own).reshape(X[rows].shape))
            return np.vstack(parts) if self._roots else parts[0]
        data = top.data * np.repeat(self._diagonal, np.diff(top.indptr))
        parts = [sp.csr_array((data, top.indices, top.indptr), shape=top.shape)]
        for rows, root in self._roots:
            parts.append(sp.bsr_array((root, np.arange(len(root)), np.arange(len(root) + 1))).tocsr() @ X[rows])
        return sp.vstack(parts, format="csr") if self._roots else parts[0]

    def times(self, X: Array) -> Array:
        return self.root(self.root(X), transposed=True)

    def length(self, ds: Array, dz: Array) -> float:
        """Return the largest entry of a step in the scaled space, where s and z have entries of about sqrt(mu)."""
        duals = [largest(dz[: self._scalars] / self._diagonal)]
        duals += [largest(np.linalg.solve(root.mT, dz[rows].reshape(len(root), -1, 1))) for rows, root in self._roots]
        return max(largest(self.root(ds[:, None])), *duals)


def longest(barrier: ConeBarrier, s: Array, ds: Array, share: float, dual: bool = False) -> float:
    """Return the step up to one that goes at most this share of the way to the boundary."""
    k = barrier.scalars
    length = share / max(-float((ds[:k] / s[:k]).min(initial=0.0)), share)
    for cone, rows in barrier.runs:
        if dual and cone.kind == conic.EXP:
            continue
        # Curved boundaries are slow to follow from close by.
        while length > 1e-14 and not _inside(
            cone, s[rows] + (length / share if length == 1 else 1.1 * length) * ds[rows]
        ):
            length *= 0.8
    return length


def _inside(cone: Cone, s: Array) -> bool:
    return bool(np.isfinite(cone_value(cone, s.reshape(-1, cone.rows))).all())


def pushed_inside(barrier: ConeBarrier, s: Array, margins: Array) -> Array:
    """Move each slack that is outside its cone, or closer to the boundary than its margin, well inside."""
    s, k = s.copy(), barrier.scalars
    s[:k] = np.maximum(s[:k], margins[:k] + np.maximum(-s[:k], 0))
    for cone, rows in barrier.runs:
        own, direction = s[rows].reshape(-1, cone.rows), cone.interior()
        shift = margins[rows].reshape(own.shape).max(axis=1, keepdims=True)
        outside = ~np.isfinite(cone_value(cone, own - shift * direction))
        own[outside] += (shift + 2 * np.linalg.norm(own, axis=1, keepdims=True))[outside] * direction
        own[~np.isfinite(cone_value(cone, own))] = direction
    return s
