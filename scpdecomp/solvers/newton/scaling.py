"""The linearization ``dz + W ds = -(z + mu F'(s))`` of the centrality condition, and steps that stay in the cones."""

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Matrix, largest
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.cone_barriers import ConeBarrier, cone_derivatives, cone_value
from scpdecomp.solvers.conic import Cone

_MIN_COMPLEMENTARITY = 1e-6  # Eigenvalues of S Z count as at least this share of mu, so the scaling stays finite.
_EXP_DEGREE = 3  # On the central path, s'z is this multiple of mu in an exponential cone.
_CLEARANCE = 1.1  # A shortened step must stay inside the curved cones even if it is this much longer.
_BACKTRACK = 0.8  # The factor that shortens a step which does not.
_MIN_LENGTH = 1e-14  # A shorter step is lost in rounding.
_PUSH = 2  # This multiple of a slack's norm takes it well inside its cone.


def _scaling_point(cone: Cone, s: Array, z: Array, mu: float) -> Array:
    """Return w with ``F''(w) s = z``, as Nesterov and Todd do. The exponential cone has only a multiple of s.

    s and z have a row for each cone of a run.
    """
    if cone.kind == conic.SOC:
        return _second_order_scaling_point(s, z)
    if cone.kind == conic.PSD:
        return _matrix_scaling_point(s, z, cone.size, mu)
    return s / np.sqrt(np.maximum((s * z).sum(axis=1, keepdims=True) / _EXP_DEGREE, mu))


def _hyperbolic_norm(u: Array) -> Array:
    norm = np.linalg.norm(u[:, 1:], axis=1, keepdims=True)
    return np.sqrt((u[:, :1] - norm) * (u[:, :1] + norm))


def _second_order_scaling_point(s: Array, z: Array) -> Array:
    s_norm = _hyperbolic_norm(s)
    z_norm = _hyperbolic_norm(z)
    s = s / s_norm
    z = z / z_norm
    signs = np.append(1.0, -np.ones(s.shape[1] - 1))
    # Only rounding can take the product of the normalised vectors below one.
    product = np.maximum((s * z).sum(axis=1, keepdims=True), 1)
    return (s + signs * z) * np.sqrt(s_norm / z_norm / (1 + product))


def _matrix_scaling_point(s: Array, z: Array, side: int, mu: float) -> Array:
    """Return ``L (L'Z L)^-1/2 L'``, where ``S = L L'``."""
    i, j, factor = conic.triangle(side)
    values, vectors = np.linalg.eigh(conic.to_matrix(s, side))
    L = vectors * np.sqrt(values)[:, None]
    values, vectors = np.linalg.eigh(L.mT @ conic.to_matrix(z, side) @ L)
    root = L @ vectors * np.maximum(values, _MIN_COMPLEMENTARITY * mu)[:, None] ** -0.25
    return (root @ root.mT)[:, i, j] * factor


def barrier_gradient(barrier: ConeBarrier, s: Array) -> Array:
    """Return F'(s) for one vector of slacks."""
    gradient = -1 / s
    for cone, rows in barrier.runs:
        gradient[rows] = cone_derivatives(cone, s[rows].reshape(-1, cone.rows))[0].ravel()
    return gradient


class Scaling:
    """The scaling matrix ``W = R'R`` at slacks s and multipliers z, where R has a block for each cone."""

    def __init__(self, barrier: ConeBarrier, s: Array, z: Array, mu: float) -> None:
        self._scalars = barrier.scalars
        # The rows of each run of curved cones, and a square block of R for each cone in it.
        self._roots: list[tuple[slice, Array]] = []
        self._diagonal = np.sqrt(z[: barrier.scalars] / s[: barrier.scalars])
        for cone, rows in barrier.runs:
            point = _scaling_point(cone, s[rows].reshape(-1, cone.rows), z[rows].reshape(-1, cone.rows), mu)
            _, root = cone_derivatives(cone, point)
            if cone.kind == conic.EXP:
                # This root has four rows, and its triangular factor is a square one.
                root = np.asarray(np.linalg.qr(root, mode="r"))
            self._roots.append((rows, root))

    def root_times(self, X: Matrix) -> Matrix:
        """Return ``R X`` for a dense or sparse matrix X."""
        if sp.issparse(X):
            return self._root_times_sparse(X)
        return self._root_times_dense(X, transposed=False)

    def _root_times_dense(self, X: Array, transposed: bool) -> Array:
        if not self._roots:
            return self._diagonal[:, None] * X
        parts = [self._diagonal[:, None] * X[: self._scalars]]
        for rows, root in self._roots:
            by_cone = X[rows].reshape(len(root), root.shape[1], X.shape[1])
            product = (root.mT if transposed else root) @ by_cone
            parts.append(product.reshape(X[rows].shape))
        return np.vstack(parts)

    def _root_times_sparse(self, X: sp.csr_array) -> sp.csr_array:
        top = X[: self._scalars] if self._roots else X
        data = top.data * np.repeat(self._diagonal, np.diff(top.indptr))
        parts = [sp.csr_array((data, top.indices, top.indptr), shape=top.shape)]
        for rows, root in self._roots:
            block_diagonal = sp.bsr_array((root, np.arange(len(root)), np.arange(len(root) + 1)))
            parts.append(block_diagonal.tocsr() @ X[rows])
        return sp.vstack(parts, format="csr") if self._roots else parts[0]

    def times(self, X: Array) -> Array:
        """Return ``W X`` for a dense matrix X."""
        return self._root_times_dense(self._root_times_dense(X, transposed=False), transposed=True)

    def length(self, ds: Array, dz: Array) -> float:
        """Return the largest entry of a step in the scaled space, where s and z have entries of about sqrt(mu)."""
        duals = [largest(dz[: self._scalars] / self._diagonal)]
        duals += [largest(np.linalg.solve(root.mT, dz[rows].reshape(len(root), -1, 1))) for rows, root in self._roots]
        return max(largest(self.root_times(ds[:, None])), *duals)


def longest(barrier: ConeBarrier, s: Array, ds: Array, share: float, dual: bool = False) -> float:
    """Return the step up to one that goes at most this share of the way to the boundary."""
    scalars = barrier.scalars
    shrinkage = -float((ds[:scalars] / s[:scalars]).min(initial=0.0))
    length = share / max(shrinkage, share)
    for cone, rows in barrier.runs:
        # The exponential cone is not self-dual, and its scaling does not need z to stay inside.
        if dual and cone.kind == conic.EXP:
            continue
        while length > _MIN_LENGTH:
            # Curved boundaries are slow to follow from close by.
            probe = length / share if length == 1 else _CLEARANCE * length
            if _inside(cone, s[rows] + probe * ds[rows]):
                break
            length *= _BACKTRACK
    return length


def _inside(cone: Cone, s: Array) -> bool:
    return bool(np.isfinite(cone_value(cone, s.reshape(-1, cone.rows))).all())


def pushed_inside(barrier: ConeBarrier, s: Array, margins: Array) -> Array:
    """Move each slack that is outside its cone, or closer to the boundary than its margin, well inside."""
    s = s.copy()
    scalars = barrier.scalars
    s[:scalars] = np.maximum(s[:scalars], margins[:scalars] + np.maximum(-s[:scalars], 0))
    for cone, rows in barrier.runs:
        slacks = s[rows].reshape(-1, cone.rows)  # A view, so changes reach s.
        direction = cone.interior()
        margin = margins[rows].reshape(slacks.shape).max(axis=1, keepdims=True)
        too_close = ~np.isfinite(cone_value(cone, slacks - margin * direction))
        distance = margin + _PUSH * np.linalg.norm(slacks, axis=1, keepdims=True)
        slacks[too_close] += distance[too_close] * direction
        still_outside = ~np.isfinite(cone_value(cone, slacks))
        slacks[still_outside] = direction
    return s
