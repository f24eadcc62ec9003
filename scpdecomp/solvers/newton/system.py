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

KAPPA = 1e-8
_REFINEMENTS = 3


@stored("interior point")
class Iterate(NamedTuple):
    """`s` has the slacks of the inequalities, and `z` the multipliers of all rows."""

    w: Array
    s: Array
    z: Array


class Directions(NamedTuple):
    """Changes of the free variables, the slacks and the multipliers, as columns."""

    u: Array
    s: Array
    z: Array

    def combined(self, factors: Array) -> "Directions":
        return Directions(*(array @ factors for array in self))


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
    pass


def residual(problem: Nonlinear, at: Values, s: Array, mu: float) -> Array:
    return np.concatenate([at.g[: problem.equalities], at.g[problem.equalities :] + s - problem.widening(mu)[0]])


def barrier_value(problem: Nonlinear, at: Values, w: Array, s: Array, mu: float) -> float:
    u = w[: problem.free]
    return at.f + mu * (float(problem.barrier.value(s[None])[0]) + KAPPA * float(u @ u) / 2)


def advanced(problem: Nonlinear, point: Iterate, step: Directions, share: float, dx: Array | float = 0.0) -> Iterate:
    """Follow the step as far as the cones allow. x moves all the way."""
    e, w = problem.equalities, point.w.copy()
    primal = longest(problem.barrier, point.s, step.s, share)
    dual = longest(problem.barrier, point.z[e:], step.z[e:], share, dual=True)
    w[: problem.free] += primal * step.u
    w[problem.free :] += dx
    return Iterate(w, point.s + primal * step.s, point.z + dual * step.z)


class System:
    """`shift` is what had to be added to the Hessian. `last` is that of the previous system."""

    def __init__(self, problem: Nonlinear, point: Iterate, at: Values, mu: float, last: float) -> None:
        self.problem, self.point, self.at, self.mu = problem, point, at, mu
        n, e, (w, s, z) = problem.free, problem.equalities, point
        self.slopes = gradient, J, H = problem.slopes(w, at, z)
        self._J, self._H = (J[:, :n], H[:n, :n]) if n < problem.width else (J, H)
        self._transposed = self._J.T
        try:
            self.scaling = Scaling(problem.barrier, s, z[e:], mu)
        except np.linalg.LinAlgError as error:
            raise Singular from error
        factors = factorise(self._H, self.scaling.root(self._J[e:] if e else self._J), self._J[:e], mu * KAPPA, last)
        if factors is None:
            raise Singular
        self._solve, self.shift = factors
        self.pull, self.centring = gradient[:n] + mu * KAPPA * w[:n], barrier_gradient(problem.barrier, s)
        self.residuals = self.pull + self._transposed @ z, residual(problem, at, s, mu), z[e:] + mu * self.centring

    def _once(self, dual: Array, primal: Array, central: Array) -> Directions:
        n, e = self.problem.free, self.problem.equalities
        forces = np.vstack([np.zeros((e, dual.shape[1])), central - self.scaling.times(primal[e:])])
        answer = self._solve(np.vstack([self._transposed @ forces - dual, -primal[:e]]))
        ds = -(primal + self._J @ answer[:n])[e:]
        return Directions(answer[:n], ds, np.vstack([answer[n:], -central - self.scaling.times(ds)]))

    def solve(self, dual: Array, primal: Array, central: Array) -> Directions:
        """Return the directions that cancel these columns of residuals."""
        step, e = self._once(dual, primal, central), self.problem.equalities
        for _ in range(_REFINEMENTS):
            forces, left = self._transposed @ step.z, 0 * primal
            missed = dual + forces + self._H @ step.u + (self.shift + self.mu * KAPPA) * step.u
            if e:
                left[:e] = (primal + self._J @ step.u)[:e]
            if largest(missed) <= 1e-9 * max(largest(dual), largest(step.z)) and largest(left) <= 1e-9 * largest(
                step.u
            ):
                break
            step = Directions(*map(np.add, step, self._once(missed, left, 0 * central)))
        return step

    def step(self, primal: Array | None = None) -> Directions:
        dual, own, central = self.residuals
        columns = (dual[:, None], (own if primal is None else primal)[:, None], central[:, None])
        return Directions(*(array[:, 0] for array in self.solve(*columns)))

    def length(self, step: Directions) -> float:
        """Return the size of a step in the barrier's own norm, which no scaling of the problem changes."""
        e, missed = self.problem.equalities, np.abs(self.residuals[1][: self.problem.equalities])
        curved = abs(step.u @ (self._H @ step.u)) + (self.shift + self.mu * KAPPA) * (step.u @ step.u)
        priced = largest((np.abs(self.point.z[:e]) + np.abs(step.z[:e])) * missed)
        length = max(self.scaling.length(step.s, step.z[e:]), math.sqrt(curved + priced)) / math.sqrt(self.mu)
        # An equality without a multiplier shows in none of those.
        return max(length, 1e3 * largest(missed) / (1 + largest(self.point.w)) * bool(largest(step.u) > 1e-9))

    def downhill(self) -> Directions | None:
        """Return a direction of negative curvature of length 1/2, by inverse iteration."""
        _, primal, central = (np.zeros((len(part), 1)) for part in self.residuals)
        u = np.random.default_rng(0).standard_normal((self.problem.free, 1))
        for _ in range(20):
            step = self.solve(-u / largest(u), primal, central)
            u = step.u
            if not largest(u) > 0:
                return None
        step = Directions(*(array[:, 0] for array in step))
        bent = float(step.u @ (self._H @ step.u))
        if not bent + float((self.scaling.root(step.s[:, None]) ** 2).sum()) < -1e-6 * self.shift * (step.u @ step.u):
            return None
        factor = 0.5 * math.sqrt(self.mu / -bent) * (1 if self.residuals[0] @ step.u < 0 else -1)
        return Directions(factor * step.u, factor * step.s, 0 * step.z)

    def sensitivity(self) -> Sensitivity:
        problem, (w, s, z), (gradient, J, H) = self.problem, self.point, self.slopes
        n, (dual, primal, central) = problem.free, self.residuals
        on_x, across = dense(J[:, n:]), dense(H[:, n:])
        steps = self.solve(
            np.column_stack([dual, KAPPA * w[:n], across[:n]]),
            np.column_stack([primal, np.pad(-problem.widening(self.mu)[1], (problem.equalities, 0)), on_x]),
            np.column_stack([central, self.centring, np.zeros((len(s), on_x.shape[1]))]),
        )
        slopes = across[:n].T @ steps.u + on_x.T @ steps.z
        slopes[:, 2:] += across[n:]
        terms = np.array([dual @ steps.u[:, 0], central @ steps.s[:, 0], primal @ steps.z[:, 0]]) / 2
        value = barrier_value(problem, self.at, w, s, self.mu) + z @ primal + terms.sum()
        error = np.abs(terms).sum() * min(self.length(steps.combined(np.arange(slopes.shape[1]) == 0)), 1.0)
        size = float(np.abs(gradient) @ np.abs(w))
        return Sensitivity(value, error, gradient[n:] + z @ on_x + slopes[:, 0], slopes, steps, self.at.f, size)
