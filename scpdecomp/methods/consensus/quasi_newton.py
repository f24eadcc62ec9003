"""L-BFGS steps on a large block that has no constraints but bounds, with a proximal term."""

import numpy as np
from scipy.optimize import Bounds, minimize

from scpdecomp.arrays import Array, Indices, largest, scatter
from scpdecomp.subproblem.model import Model

_STEPS = 6  # A few are enough, since the next iteration of ADMM goes on from here.
_CURVATURE_USES = 5  # An estimate costs a gradient for each of the user's variables, so it serves several solves.
_PROBE_LENGTH = 1e-5  # The finite difference, relative to a variable's size.
_LEAST_SIZE = 1e-3  # Gives a variable at zero a size.


class _ProximalObjective:
    """A block's objective plus ``sum(weight * (x[entries] - centre)^2) / 2``, with its gradient."""

    def __init__(self, model: Model, entries: Indices, weight: Array, centre: Array) -> None:
        self._model = model
        self._entries = entries
        self._weight = weight
        self._centre = centre
        self.proximal_curvature = scatter(entries, weight, model.n)

    def __call__(self, x: Array) -> tuple[float, Array]:
        point = self._model.point(x)
        gradient = self._model.subgradient(point)
        offset = x[self._entries] - self._centre
        gradient[self._entries] += self._weight * offset
        return point.value + float(self._weight @ offset**2) / 2, gradient


class QuasiNewton:
    """The solver of one copy of a block. It scales each of the user's variables by its mean curvature."""

    def __init__(self) -> None:
        self._curvature = np.zeros(0)
        self._uses_left = 0

    def solve(self, model: Model, x: Array, entries: Indices, weight: Array, centre: Array) -> tuple[Array, Array]:
        """Take a few steps from x. Return the new point, and the gradient there with the proximal term's."""
        objective = _ProximalObjective(model, entries, weight, centre)
        value, gradient = objective(x)
        if not self._uses_left:
            self._curvature = _mean_curvatures(model, objective, x, gradient)
            self._uses_left = _CURVATURE_USES
        self._uses_left -= 1

        curvature = self._curvature + objective.proximal_curvature
        scale = np.where((curvature > 0) & (curvature < np.inf), curvature, 1.0) ** -0.5
        # The first step of L-BFGS-B has length one, which this makes Newton's.
        length = float(np.linalg.norm(scale * gradient)) or 1.0
        scale *= length

        def scaled_objective(u: Array) -> tuple[float, Array]:
            new_value, new_gradient = objective(x + scale * u) if u.any() else (value, gradient)
            return (new_value - value) / length**2, scale * new_gradient / length**2

        limits = [(limit - x) / scale for limit in model.bounds()]
        found = minimize(
            scaled_objective,
            np.zeros(model.n),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(*limits) if np.isfinite(limits).any() else None,
            options={"maxiter": _STEPS, "ftol": 0.0, "gtol": 0.0},
        )
        return model.clip(x + scale * found.x), found.jac * length**2 / scale


def _mean_curvatures(model: Model, objective: _ProximalObjective, x: Array, gradient: Array) -> Array:
    """Estimate the block's curvature in each of the user's variables, by a finite difference along random signs."""
    rng = np.random.default_rng(0)
    curvature = np.zeros(model.n)
    for span in model.leaves.x.spans.values():
        length = _PROBE_LENGTH * max(largest(x[span]), _LEAST_SIZE)
        probe = np.zeros(model.n)
        probe[span] = rng.choice([-length, length], span.stop - span.start)
        change = objective(x + probe)[1] - gradient - objective.proximal_curvature * probe
        curvature[span] = abs(probe @ change) / (probe @ probe)
    return curvature


def first_order_gain(model: Model, x: Array, gradient: Array) -> float:
    """Return the most that one variable could gain, to first order, by moving its size or as far as its bound."""
    lower, upper = model.bounds()
    room = np.where(gradient > 0, x - lower, upper - x)
    return largest(gradient * np.minimum(np.maximum(np.abs(x), 1.0), room))
