"""The filter line search of the interior-point method.

A step is accepted if it lowers either the constraints' violation or the barrier objective, and no earlier pair of the
two in the filter is better in both. Near feasibility it must lower the objective, by Armijo's rule.
"""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.solvers.newton.problem import Nonlinear, Values
from scpdecomp.solvers.newton.scaling import longest
from scpdecomp.solvers.newton.system import Directions, Iterate, System, barrier_value, residual

BOUNDARY_SHARE = 0.99  # The share of the way to the cones' boundary that a step may go.
_FILTER_MARGIN = 1e-5  # The share by which a step must improve on the current point, which prevents cycles.
_ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve.
_ROUNDING = 1e-13  # A rise of the objective by this share is rounding error.
_MAX_VIOLATION = 1e4  # No step may lead to this multiple of the constraints' first size.
_SMALL_VIOLATION = 1e-4  # Below this multiple of that size, a point counts as nearly feasible.
_MAX_HALVINGS = 25  # A shorter step makes no useful progress.
_MAX_CORRECTIONS = 2  # Each second-order correction costs a solve and an evaluation.


class Trial(NamedTuple):
    """A point of the search, with the 1-norm of its residual and the value of the barrier objective."""

    w: Array
    s: Array
    values: Values
    violation: float
    objective: float

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.objective + self.violation)


class FilterSearch:
    """The `current` point and the filter for one barrier problem."""

    def __init__(self, problem: Nonlinear, point: Iterate, mu: float) -> None:
        self._problem = problem
        self._mu = mu
        self.current = self._evaluate(point.w, point.s)
        mean_constraint = float(np.abs(self.current.values.g).mean()) if len(point.z) else 0.0
        size = max(self.current.violation, mean_constraint, 1.0)
        self._small_violation = _SMALL_VIOLATION * size
        # Pairs of a violation and an objective.
        self._filter = [(_MAX_VIOLATION * size, -math.inf)]

    def along(self, step: Directions, length: float) -> Trial:
        """Return the point at this length along a step from the current one."""
        w = self.current.w.copy()
        w[: len(step.u)] += length * step.u
        return self._evaluate(w, self.current.s + length * step.s)

    def advance(self, system: System, step: Directions, trusted: bool) -> tuple[Directions, float]:
        """Move `current`, and return the step taken with its length, which is zero if none will do.

        A `trusted` step needs only to lead to finite values.
        """
        length = longest(self._problem.barrier, self.current.s, step.s, BOUNDARY_SHARE)
        descent = -float(system.objective_gradient @ step.u + self._mu * system.barrier_gradient @ step.s)
        for halving in range(_MAX_HALVINGS):
            trial = self.along(step, length)
            if self._accept(trial, length * descent) or (trusted and trial.is_finite):
                self.current = trial
                return step, length
            if halving == 0 and self.current.violation <= trial.violation < math.inf:
                corrected = self._correct(system, trial, length, length * descent)
                if corrected is not None:
                    return corrected
            length /= 2
        return step, 0.0

    def _correct(
        self, system: System, trial: Trial, length: float, predicted: float
    ) -> tuple[Directions, float] | None:
        """Try second-order corrections of a step that raised the violation, and move `current` if one is accepted."""
        primal = system.residuals.primal
        for _ in range(_MAX_CORRECTIONS):
            primal = length * primal + residual(self._problem, trial.values, trial.s, self._mu)
            step = system.step(primal)
            length = longest(self._problem.barrier, self.current.s, step.s, BOUNDARY_SHARE)
            trial = self.along(step, length)
            if self._accept(trial, predicted):
                self.current = trial
                return step, length
        return None

    def _evaluate(self, w: Array, s: Array) -> Trial:
        problem = self._problem
        values = problem.values(w)
        scalars = problem.barrier.scalars
        # Raising a slack to its true value lowers both the violation and the barrier.
        widening, _ = problem.widening(self._mu)
        true_slacks = widening[:scalars] - values.g[problem.equalities : problem.equalities + scalars]
        s = np.concatenate([np.maximum(s[:scalars], true_slacks), s[scalars:]])
        violation = float(np.abs(residual(problem, values, s, self._mu)).sum())
        objective = barrier_value(problem, values, w, s, self._mu)
        return Trial(w=w, s=s, values=values, violation=violation, objective=objective)

    def _accept(self, trial: Trial, predicted: float) -> bool:
        """Return whether a trial is acceptable. One accepted without Armijo's rule extends the filter."""
        if not trial.is_finite:
            return False
        current = self.current
        objective = trial.objective - _ROUNDING * abs(current.objective)
        if any(trial.violation >= violation and objective >= value for violation, value in self._filter):
            return False

        is_nearly_feasible = current.violation <= self._small_violation
        if is_nearly_feasible and predicted / self._mu > current.violation / self._small_violation:
            return objective <= current.objective - _ARMIJO * predicted

        violation_goal = (1 - _FILTER_MARGIN) * current.violation
        objective_goal = current.objective - _FILTER_MARGIN * self._mu * current.violation / self._small_violation
        if trial.violation > violation_goal and objective > objective_goal:
            return False
        self._filter.append((violation_goal, objective_goal))
        return True
