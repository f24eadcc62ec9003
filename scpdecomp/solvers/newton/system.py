"""Newton's equations for the barrier problem at one point, and what they tell of its dependence on mu and x.

    grad f + J'z + mu kappa u = 0,    g + s = r(mu),    z + mu F'(s) = 0

Here ``w = [u, x]`` with x held, and F is the cones' barrier. The tiny term ``mu kappa |u|^2 / 2`` keeps the barrier
problem from running off along directions that cost nothing, and the tiny r gives an interior to
constraints that have none. Both vanish with mu.
"""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, dense, largest
from scpdecomp.runtime.records import stored
from scpdecomp.solvers.newton.kkt import factorise
from scpdecomp.solvers.newton.problem import Nonlinear, Values
from scpdecomp.solvers.newton.scaling import Scaling, barrier_gradient, longest

KAPPA = 1e-8  # The kappa above: small enough to leave a well-defined minimiser where it is.
_MAX_REFINEMENTS = 3  # Rounds of iterative refinement, which make up for the guards in the factors.
_REFINED = 1e-9  # The relative residual at which refinement stops.
_EQUALITY_WEIGHT = 1e3  # An equality that is missed by the reciprocal of this counts as a step of length one.
_NEGLIGIBLE_STEP = 1e-9  # A step that moves no variable further can do nothing more for the equalities.
_INVERSE_ITERATIONS = 20  # A direction of negative curvature need not be an accurate eigenvector.
_MIN_CURVATURE = 1e-6  # Negative curvature below this share of the shift is rounding error.
_ESCAPE_LENGTH = 0.5  # The length, in the barrier's norm, of a move along negative curvature.


@stored("interior point")
class Iterate(NamedTuple):
    """A primal-dual point: the variables w, the inequalities' slacks s, and the multipliers z of all rows."""

    w: Array
    s: Array
    z: Array


class Directions(NamedTuple):
    """Changes of the free variables, the slacks and the multipliers, as columns."""

    u: Array
    s: Array
    z: Array

    def combined(self, factors: Array) -> "Directions":
        """Return the sum of the columns, each multiplied by its factor."""
        return Directions(self.u @ factors, self.s @ factors, self.z @ factors)

    def first_column(self) -> "Directions":
        """Return the first column as vectors."""
        return Directions(self.u[:, 0], self.s[:, 0], self.z[:, 0])


class Residuals(NamedTuple):
    """What is left of the three equations, in their order above."""

    dual: Array
    primal: Array
    central: Array


class Sensitivity(NamedTuple):
    """The barrier problem's optimal value, which is off by about `error`, and its derivatives in x.

    `directions` has Newton's step, the derivative in mu, and those in x. `slopes` has the same columns, and says how
    much each changes the gradient. `objective` is f alone, and `terms` the size of its first-order terms.
    """

    value: float
    error: float
    gradient: Array
    slopes: Array
    directions: Directions
    objective: float
    terms: float


class Singular(Exception):
    """Newton's equations cannot be factorised at this point."""


def residual(problem: Nonlinear, at: Values, s: Array, mu: float) -> Array:
    """Return ``g + s - r(mu)``. The equalities have neither s nor r."""
    widening, _ = problem.widening(mu)
    return np.concatenate([at.g[: problem.equalities], at.g[problem.equalities :] + s - widening])


def barrier_value(problem: Nonlinear, at: Values, w: Array, s: Array, mu: float) -> float:
    """Return the barrier problem's objective, ``f + mu (F(s) + kappa |u|^2 / 2)``."""
    u = w[: problem.free]
    barrier = float(problem.barrier.value(s[None])[0])
    return at.f + mu * (barrier + KAPPA * float(u @ u) / 2)


def advanced(problem: Nonlinear, point: Iterate, step: Directions, share: float, dx: Array | float = 0.0) -> Iterate:
    """Follow the step for at most this share of the way to the cones' boundary. x moves all the way, by dx."""
    inequalities = slice(problem.equalities, None)
    primal_length = longest(problem.barrier, point.s, step.s, share)
    dual_length = longest(problem.barrier, point.z[inequalities], step.z[inequalities], share, dual=True)
    w = point.w.copy()
    w[: problem.free] += primal_length * step.u
    w[problem.free :] += dx
    return Iterate(w, point.s + primal_length * step.s, point.z + dual_length * step.z)


class System:
    """Newton's equations at a point whose values are `at`, factorised.

    `shift` is what had to be added to the Hessian to make it convex, and `last_shift` is the latest one that an
    earlier system needed.
    """

    def __init__(self, problem: Nonlinear, point: Iterate, at: Values, mu: float, last_shift: float) -> None:
        self.problem = problem
        self.point = point
        self.at = at
        self.mu = mu
        w, s, z = point
        n = problem.free
        equalities = problem.equalities

        self.slopes = problem.slopes(w, at, z)
        gradient, J, H = self.slopes
        if n < problem.width:
            J = J[:, :n]
            H = H[:n, :n]
        self._J = J
        self._J_transposed = J.T
        self._H = H

        try:
            self.scaling = Scaling(problem.barrier, s, z[equalities:], mu)
        except np.linalg.LinAlgError as error:
            raise Singular from error
        M = self.scaling.root_times(J[equalities:] if equalities else J)
        factors = factorise(H, M, J[:equalities], mu * KAPPA, last_shift)
        if factors is None:
            raise Singular
        self._solve_kkt, self.shift = factors
        self._regularisation = self.shift + mu * KAPPA

        self.objective_gradient = gradient[:n] + mu * KAPPA * w[:n]
        self.barrier_gradient = barrier_gradient(problem.barrier, s)
        self.residuals = Residuals(
            dual=self.objective_gradient + self._J_transposed @ z,
            primal=residual(problem, at, s, mu),
            central=z[equalities:] + mu * self.barrier_gradient,
        )

    def _solve_unrefined(self, dual: Array, primal: Array, central: Array) -> Directions:
        """Eliminate the inequalities' slacks and multipliers, solve the KKT system, and recover them."""
        n = self.problem.free
        equalities = self.problem.equalities
        eliminated = central - self.scaling.times(primal[equalities:])
        on_all_rows = np.vstack([np.zeros((equalities, dual.shape[1])), eliminated])
        solution = self._solve_kkt(np.vstack([self._J_transposed @ on_all_rows - dual, -primal[:equalities]]))
        du = solution[:n]
        ds = -(primal + self._J @ du)[equalities:]
        dz = np.vstack([solution[n:], -central - self.scaling.times(ds)])
        return Directions(du, ds, dz)

    def solve(self, dual: Array, primal: Array, central: Array) -> Directions:
        """Return the directions that cancel these columns of residuals."""
        equalities = self.problem.equalities
        step = self._solve_unrefined(dual, primal, central)
        for _ in range(_MAX_REFINEMENTS):
            dual_error = dual + self._J_transposed @ step.z + self._H @ step.u + self._regularisation * step.u
            primal_error = 0 * primal
            if equalities:
                primal_error[:equalities] = (primal + self._J @ step.u)[:equalities]
            is_dual_accurate = largest(dual_error) <= _REFINED * max(largest(dual), largest(step.z))
            if is_dual_accurate and largest(primal_error) <= _REFINED * largest(step.u):
                break
            change = self._solve_unrefined(dual_error, primal_error, 0 * central)
            step = Directions(step.u + change.u, step.s + change.s, step.z + change.z)
        return step

    def step(self, primal: Array | None = None) -> Directions:
        """Return Newton's step, or the step for another primal residual."""
        if primal is None:
            primal = self.residuals.primal
        columns = self.solve(self.residuals.dual[:, None], primal[:, None], self.residuals.central[:, None])
        return columns.first_column()

    def length(self, step: Directions) -> float:
        """Return the size of a step in the barrier's norm, which no scaling of the problem changes."""
        equalities = self.problem.equalities
        violations = np.abs(self.residuals.primal[:equalities])
        multipliers = np.abs(self.point.z[:equalities]) + np.abs(step.z[:equalities])
        curvature = abs(step.u @ (self._H @ step.u)) + self._regularisation * (step.u @ step.u)
        in_objective = math.sqrt(curvature + largest(multipliers * violations))
        in_cones = self.scaling.length(step.s, step.z[equalities:])
        length = max(in_cones, in_objective) / math.sqrt(self.mu)
        if largest(step.u) > _NEGLIGIBLE_STEP:
            # An equality without a multiplier shows in none of those.
            return max(length, _EQUALITY_WEIGHT * largest(violations) / (1 + largest(self.point.w)))
        return length

    def negative_curvature(self) -> Directions | None:
        """Return a short move downhill along negative curvature, if inverse iteration finds any."""
        no_primal = np.zeros((len(self.residuals.primal), 1))
        no_central = np.zeros((len(self.residuals.central), 1))
        u = np.random.default_rng(0).standard_normal((self.problem.free, 1))
        for _ in range(_INVERSE_ITERATIONS):
            columns = self.solve(-u / largest(u), no_primal, no_central)
            u = columns.u
            if not largest(u) > 0:
                return None
        step = columns.first_column()
        curvature = float(step.u @ (self._H @ step.u))
        barrier_curvature = float((self.scaling.root_times(step.s[:, None]) ** 2).sum())
        if not curvature + barrier_curvature < -_MIN_CURVATURE * self.shift * (step.u @ step.u):
            return None
        sign = 1 if self.residuals.dual @ step.u < 0 else -1
        factor = _ESCAPE_LENGTH * math.sqrt(self.mu / -curvature) * sign
        return Directions(factor * step.u, factor * step.s, 0 * step.z)

    def sensitivity(self) -> Sensitivity:
        """Return the optimal value and its derivatives in x and mu, corrected by one more Newton step."""
        problem = self.problem
        n = problem.free
        w, s, z = self.point
        gradient, J, H = self.slopes
        dual, primal, central = self.residuals
        J_x = dense(J[:, n:])
        H_x = dense(H[:, n:])
        _, widening_slope = problem.widening(self.mu)
        # The columns are the residuals, their derivatives in mu, and their derivatives in x.
        directions = self.solve(
            np.column_stack([dual, KAPPA * w[:n], H_x[:n]]),
            np.column_stack([primal, np.pad(-widening_slope, (problem.equalities, 0)), J_x]),
            np.column_stack([central, self.barrier_gradient, np.zeros((len(s), J_x.shape[1]))]),
        )
        slopes = H_x[:n].T @ directions.u + J_x.T @ directions.z
        slopes[:, 2:] += H_x[n:]

        newton = directions.first_column()
        corrections = np.array([dual @ newton.u, central @ newton.s, primal @ newton.z]) / 2
        is_newton = np.arange(slopes.shape[1]) == 0
        newton_length = self.length(directions.combined(is_newton))
        return Sensitivity(
            value=barrier_value(problem, self.at, w, s, self.mu) + z @ primal + corrections.sum(),
            error=np.abs(corrections).sum() * min(newton_length, 1.0),
            gradient=gradient[n:] + z @ J_x + slopes[:, 0],
            slopes=slopes,
            directions=directions,
            objective=self.at.f,
            terms=float(np.abs(gradient) @ np.abs(w)),
        )
