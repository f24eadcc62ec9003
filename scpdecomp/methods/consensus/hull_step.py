"""Line 4 of SDM-GS (Boland et al., Algorithm 2): one block's augmented Lagrangian, minimised over its hull (30).

    minimise  f(x) + omega'Q x + rho |Q x - z|^2 / 2   over x in D

In the coefficients of D's vertices this is a quadratic problem on the simplex, with f replaced by its second-order
model. That is a least-squares problem on the simplex, and so one of nonnegative least squares in homogeneous
coordinates.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.structure.coupled.subproblems import Subproblem

_RIDGE = 1e-7  # A relative proximal term on the coefficients, since the vertices are often affinely dependent.
_NNLS_STEPS_PER_VERTEX = 50  # Far above SciPy's default, at which degenerate problems can fail.
_MOST_HALVINGS = 30  # A step that has been halved this often is not worth taking.


class HullStep:
    """The problem (30) of one block at its present point and multipliers, factorised once for any z."""

    def __init__(self, sub: Subproblem, rho: float) -> None:
        hull = sub.hull
        point = hull.point
        self._sub = sub
        self._rho = rho
        self._first_coefficients = hull.coefficients
        self._linked_point = point[sub.linked]
        self._linked_vertices = hull.vertices[:, sub.linked]
        self._root_penalty = np.sqrt(rho * sub.metric)

        # In the coefficients a, the objective is a'Ha / 2 + (costs + U root_penalty (Q point - z))'a.
        directions = hull.vertices - point
        value, gradient, hessian = sub.objective(point)
        self._U = directions[:, sub.linked] * self._root_penalty
        H = self._U @ self._U.T + (0.0 if hessian is None else directions @ (hessian @ directions.T))
        self._costs = directions @ (gradient + sub.on_columns(sub.multipliers))
        self._ridge = _RIDGE * (H.trace() + largest(self._costs)) or 1.0
        if not math.isfinite(self._ridge + value):
            raise BlockFailure(f"{sub.name} has an objective that is not finite and smooth at its feasible points.")

        count = len(H)
        self._R = np.linalg.cholesky(H + self._ridge * np.eye(count)).T
        self._R_inverse_transposed = solve_triangular(self._R, np.eye(count), trans="T", check_finite=False)
        # The last row of the least-squares system asks that the coefficients add up to one.
        self._system = np.ones((count + 1, count))
        self._target = np.append(np.zeros(count), 1.0)

    def minimise(self, z: Array) -> Array:
        """Move the hull's point to the minimiser for this z, and return its linked variables ``Q x``."""
        hull = self._sub.hull
        if len(self._R) > 1:
            hull.coefficients = self._model_minimiser(hull.coefficients, z)
            if not self._sub.is_linear:
                hull.coefficients = self._backtracked(hull.coefficients, z)
        return hull.coefficients @ self._linked_vertices

    def _model_minimiser(self, coefficients: Array, z: Array) -> Array:
        linear = self._costs + self._U @ (self._root_penalty * (self._linked_point - z)) - self._ridge * coefficients
        # On the simplex, the objective is |M a|^2 / 2 plus a constant.
        M = self._R + (self._R_inverse_transposed @ (linear - linear @ coefficients))[:, None]
        self._system[:-1] = M / (np.linalg.norm(M @ coefficients) or 1.0)
        homogeneous, _ = nnls(self._system, self._target, maxiter=_NNLS_STEPS_PER_VERTEX * len(self._R))
        return homogeneous / homogeneous.sum()

    def _backtracked(self, coefficients: Array, z: Array) -> Array:
        """Halve the step to these coefficients until the true augmented Lagrangian does not rise."""
        first = self._first_coefficients
        before = self._augmented_lagrangian(first, z)
        for _ in range(_MOST_HALVINGS):
            if self._augmented_lagrangian(coefficients, z) <= before:
                return coefficients
            coefficients = (first + coefficients) / 2
        return first

    def _augmented_lagrangian(self, coefficients: Array, z: Array) -> float:
        sub = self._sub
        v = coefficients @ sub.hull.vertices
        residual = v[sub.linked] - z
        return sub.objective(v).value + float((sub.multipliers + self._rho * sub.metric * residual / 2) @ residual)
