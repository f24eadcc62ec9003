"""The smoothed value functions of the barrier method. Equation numbers are those of Lou, Luo, Wächter and Wei.

Objective smoothing (2.2) takes the optimal value V(x, mu) of a scenario's barrier problem. Its derivatives in x,
(2.6) and (2.7), come from the last Newton system. Solution smoothing (2.8) takes the objective alone at that problem's
solution, which is ``V - mu dV/dmu``. The third derivatives in its Hessian come from a difference in mu.

A scenario is *elastic* if it has a copy of the first stage, and pays a penalty for each unit by which that differs from
x. An index k counts the scenarios of this rank.
"""

import contextlib
import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockLocallyInfeasible
from scpdecomp.solvers.newton.interior_point import Run, centre, follow
from scpdecomp.solvers.newton.scaling import longest
from scpdecomp.solvers.newton.system import Directions, Iterate, Sensitivity, System, advanced
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks, infeasible_scenario
from scpdecomp.structure.scenarios.starts import completed_start
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.smooth import Smooth
from scpdecomp.subproblem.start import NoStart, draw, find_start

# A scenario is solved when Newton's step is this short in the barrier's norm. The value is corrected for that step.
NEWTON_TOLERANCE = 1e-2
# Solution smoothing takes a difference of two solutions, so each must be far more accurate.
_FINE_TOLERANCE = 1e-9
# The relative change of mu in that difference.
_MU_DIFFERENCE = 1e-4
# The most Newton steps from a cold start, for each value of mu.
_MOST_COLD_STEPS = 500
# The most from a warm start, where a failure only shortens the first stage's step.
_MOST_WARM_STEPS = 100
# A cold start that fails is tried again from a mu this many times larger.
_RETRY_MU_FACTOR = 1e2
# In that retry mu counts as at least this share of an elastic penalty, which would otherwise swamp the barrier.
_RETRY_PENALTY_SHARE = 0.1
# A predicted step goes at least this share of the way to the boundary: 1 - tau in (6.4).
_TO_BOUNDARY = 0.99
# When mu falls fast, a slack may fall to this multiple of mu's ratio, so that it can keep up.
_SLACK_FALL = 0.1
# After a failure, the shortened step goes only this share of the way to the boundary.
_TO_BOUNDARY_AFTER_FAILURE = 0.9

# The columns of a `Sensitivity` are Newton's step, the derivative in mu, and those in x.
_MU_COLUMN = 1
_X_COLUMNS = slice(2, None)
# `Sums` begins with this many expected numbers, which two counts follow.
_EXPECTATIONS = 5
_SCALARS = _EXPECTATIONS + 2


class Branch(NamedTuple):
    """A scenario at a local solution of its barrier problem, with its smoothed value and that value's derivatives."""

    smooth: Smooth
    point: Iterate
    mu: float
    sensitivity: Sensitivity
    value: float
    gradient: Array
    hessian: Array

    @property
    def penalty(self) -> float | None:
        """The penalty on the scenario's copy of the first stage, if it is elastic."""
        return self.smooth.price


class Sums(NamedTuple):
    """The expected smoothed value of all scenarios, with its derivatives in all of x."""

    value: float
    # How far `value` may be off, since Newton's method stops early.
    error: float
    # The expected objective without the barrier.
    objective: float
    # The size of that objective's first-order terms.
    terms: float
    # The barrier's degree: mu times this is the complementarity.
    degree: float
    # The number of ranks on which a scenario failed. Unless it is zero, the expectations mean nothing.
    failed: float
    # The number of Newton systems that the pass took.
    factorisations: float
    gradient: Array
    # The derivative of `gradient` in mu.
    drift: Array
    hessian: Array


class Smoothing:
    """Solves the scenarios' barrier problems, and so evaluates their smoothed value functions.

    `of_solution` chooses solution smoothing. `slope` is the size of the objective's slopes, and `first_penalty` the
    penalty of a scenario that has just become elastic.
    """

    def __init__(self, blocks: ScenarioBlocks, of_solution: bool, slope: float, first_penalty: float) -> None:
        self._blocks = blocks
        self._of_solution = of_solution
        self._slope = slope
        self._first_penalty = first_penalty
        self._factorisations = 0
        lower, upper = blocks.first.model.bounds()
        self._box = (lower[blocks.where], upper[blocks.where])

    def solve_all(self, solve: Callable[[int], Branch | None]) -> tuple[list[Branch], Sums]:
        """Call `solve` for each k, and take the expectations. Collective.

        A rank stops at its first failure, so its list of branches ends just before that scenario.
        """
        blocks = self._blocks
        used = len(blocks.where)
        weights = blocks.weights
        branches = []

        def solve_scenarios() -> list[Array | int]:
            self._factorisations = 0
            failed = 0
            numbers = np.zeros(_EXPECTATIONS)
            derivatives = np.zeros((used, used + 2))
            for k, weight in enumerate(weights):
                branch = solve(k)
                if branch is None:
                    failed = 1
                    break
                local = branch.sensitivity
                degree = branch.smooth.problem.barrier.degree
                numbers += weight * np.array([branch.value, local.error, local.objective, local.terms, degree])
                derivatives += weight * np.column_stack([branch.gradient, local.slopes[:, _MU_COLUMN], branch.hessian])
                branches.append(branch)
            return [numbers, failed, self._factorisations, derivatives]

        total = blocks.sum(_SCALARS + used * (used + 2), solve_scenarios)
        return branches, self._unpacked(total)

    def _unpacked(self, total: Array) -> Sums:
        """Name the parts of a reduced vector. Entries of x that no scenario uses get derivatives of zero."""
        where = self._blocks.where
        n = self._blocks.first.n
        value, error, objective, terms, degree, failed, factorisations = total[:_SCALARS].tolist()
        derivatives = total[_SCALARS:].reshape(len(where), len(where) + 2)
        gradient, drift = np.zeros((2, n))
        gradient[where] = derivatives[:, 0]
        drift[where] = derivatives[:, _MU_COLUMN]
        hessian = np.zeros((n, n))
        hessian[np.ix_(where, where)] = derivatives[:, _X_COLUMNS]
        return Sums(
            value=value,
            error=error,
            objective=objective,
            terms=terms,
            degree=degree,
            failed=failed,
            factorisations=factorisations,
            gradient=gradient,
            drift=drift,
            hessian=hessian,
        )

    def cold_start(self, k: int, x: Array, mu: float, y: Array, penalty: float | None = None) -> Branch:
        """Solve a scenario from values y, where NaN means none. Raises `BlockFailure` if all remedies fail."""
        blocks = self._blocks
        used_x = x[blocks.where]
        number = int(blocks.source.all_cases.numbers[k])
        model, smooth = self._barrier_problem(k, penalty)
        rng = np.random.default_rng([blocks.seed, number])
        given = np.empty(model.n)
        given[blocks.shared] = used_x
        given[blocks.own] = y

        variables = completed_start(model, given)
        branch = self._follow_path(smooth, variables, used_x, mu)
        if branch is None and np.isnan(given).any():
            # Draw the missing values.
            drawn = np.where(np.isnan(given), draw(model, rng), given)
            branch = self._follow_path(smooth, drawn, used_x, mu)
        if branch is None and not model.point(variables).finite:
            # Move into the functions' domains.
            with contextlib.suppress(NoStart):
                variables = find_start(model, given, rng, blocks.engine.conic, blocks.tol, True, 1.0).point.x
            branch = self._follow_path(smooth, variables, used_x, mu)
        if branch is None and len(used_x) and not penalty:
            # Make the scenario elastic.
            _, smooth = self._barrier_problem(k, self._first_penalty)
            branch = self._follow_path(smooth, variables, used_x, mu)
        if branch is None:
            # Start at the nearest first stage where the scenario is feasible.
            variables = self._nearest_feasible(model, number, used_x, y)
            branch = self._follow_path(smooth, variables, used_x, mu)
        if branch is None:
            raise BlockFailure(f"The barrier problem of scenario {number} has no minimum that Newton's method finds.")
        return branch

    def warm_start(self, branch: Branch, x: Array, mu: float, tolerance: float, predict: bool = True) -> Branch | None:
        """Solve a scenario at another x and mu. None means that Newton's method failed.

        It starts where the derivatives lead (6.12), or without `predict` from the branch's point.
        """
        step, dx = self._predicted_step(branch, x, mu, length=1.0 if predict else 0.0)
        to_boundary = max(_TO_BOUNDARY, 1 - _SLACK_FALL * mu / branch.mu)
        point = advanced(branch.smooth.problem, branch.point, step, to_boundary, dx)
        return self._centre(branch.smooth, point, mu, tolerance)

    def restore(self, k: int, x: Array, mu: float, point: Iterate, penalty: float | None) -> Branch:
        """Solve a scenario from an earlier point, at which it must have been elastic if it now has a penalty."""
        _, smooth = self._barrier_problem(k, penalty)
        y = point.w[smooth.columns[self._blocks.own]]
        branch = self._centre(smooth, point, mu)
        if branch is None:
            return self.cold_start(k, x, mu, y, penalty)
        return branch

    def raise_penalty(self, k: int, branch: Branch, x: Array, factor: float) -> Branch:
        """Multiply the penalty of an elastic scenario, or make another scenario elastic."""
        if branch.penalty:
            return self.restore(k, x, branch.mu, branch.point, factor * branch.penalty)
        return self.cold_start(k, x, branch.mu, self.variables(branch), self._first_penalty)

    def feasible_share(self, branches: list[Branch], failed: int, x: Array, mu: float) -> float:
        """Return the share of the way to x and mu that the slacks of the failed scenarios allow (6.4). Collective.

        `failed` is the index of this rank's failed scenario, or the number of its branches if none failed.
        """

        def share_on_rank() -> float:
            if failed == len(branches):
                return 1.0
            branch = branches[failed]
            step, _ = self._predicted_step(branch, x, mu)
            return longest(branch.smooth.problem.barrier, branch.point.s, step.s, _TO_BOUNDARY_AFTER_FAILURE)

        return -float(self._blocks.max(1, lambda: [-share_on_rank()])[0])

    def variables(self, branch: Branch) -> Array:
        """Return the scenario's y."""
        return branch.point.w[branch.smooth.columns[self._blocks.own]]

    def _barrier_problem(self, k: int, penalty: float | None) -> tuple[Model, Smooth]:
        """Bind the second stage to a scenario, and state it for Newton's method."""
        blocks = self._blocks
        cases = blocks.source.all_cases
        model = blocks.second(cases.thetas(slice(k, k + 1))[0])
        # The objective counts with the true probability, even where the barrier's weight was kept above zero.
        cost = cases.weights[k] / blocks.weights[k]
        return model, Smooth(model, blocks.shared, self._box, self._slope, penalty, cost)

    def _nearest_feasible(self, model: Model, number: int, used_x: Array, y: Array) -> Array:
        """Return all the scenario's variables at the nearest first stage where it is feasible, or raise."""
        blocks = self._blocks
        x = np.full(blocks.first.n, np.nan)
        x[blocks.where] = used_x
        status, nearest_x, nearest_y = blocks.nearest(model.theta, x, y)
        if status is Claim.INFEASIBLE:
            raise infeasible_scenario(number)
        if status is Claim.LOCALLY_INFEASIBLE:
            raise BlockLocallyInfeasible(f"A local search finds no first stage at which scenario {number} is feasible.")
        variables = np.empty(model.n)
        variables[blocks.own] = nearest_y
        variables[blocks.shared] = nearest_x[blocks.where]
        return variables

    def _predicted_step(self, branch: Branch, x: Array, mu: float, length: float = 1.0) -> tuple[Directions, Array]:
        """Return this multiple of the scenario's Newton step (6.12d) to x and mu, and the change of x that it sees."""
        dx = x[self._blocks.where] - branch.point.w[branch.smooth.problem.free :]
        changes = np.concatenate([[1.0, mu - branch.mu], dx])
        return branch.sensitivity.directions.combined(length * changes), dx

    def _follow_path(self, smooth: Smooth, variables: Array, used_x: Array, mu: float) -> Branch | None:
        """Solve from primal values alone: at mu, or else along the central path from a larger one.

        A larger mu loses the start's branch more easily, but gets further from a start that is infeasible.
        """
        w = smooth.start(variables, used_x)
        larger_mu = _RETRY_MU_FACTOR * max(mu, _RETRY_PENALTY_SHARE * (smooth.price or 0.0)) * max(largest(w), 1.0)
        for first_mu in (mu, larger_mu):
            branch = self._run_newton(smooth, partial(follow, smooth.problem, w, first_mu, mu, most=_MOST_COLD_STEPS))
            if branch is not None:
                return branch
        return None

    def _centre(self, smooth: Smooth, point: Iterate, mu: float, tolerance: float = NEWTON_TOLERANCE) -> Branch | None:
        """Solve from a primal-dual point (Algorithm 5.1)."""
        return self._run_newton(smooth, partial(centre, smooth.problem, point, mu, most=_MOST_WARM_STEPS), tolerance)

    def _run_newton(
        self, smooth: Smooth, solve: Callable[[float], Run], tolerance: float = NEWTON_TOLERANCE
    ) -> Branch | None:
        """Call `solve` with the tolerance, and account for its time and its factorisations."""
        self._blocks.engine.limits.check()
        seconds = self._blocks.model.seconds
        began = time.perf_counter()
        derivatives_before = seconds["derivatives"]
        system, factorisations = solve(_FINE_TOLERANCE if self._of_solution else tolerance)
        self._factorisations += factorisations
        branch = None if system is None else self._branch(smooth, system)
        seconds["solver"] += time.perf_counter() - began - (seconds["derivatives"] - derivatives_before)
        return branch

    def _branch(self, smooth: Smooth, system: System) -> Branch | None:
        """Differentiate the smoothed value at a solution. None means that it is not finite."""
        sensitivity = system.sensitivity()
        if self._of_solution:
            smoothed = _solution_smoothing(smooth, system, sensitivity)
            if smoothed is None:
                return None
            value, gradient, hessian = smoothed
        else:
            value = sensitivity.value
            gradient = sensitivity.gradient
            hessian = sensitivity.slopes[:, _X_COLUMNS]
        if not math.isfinite(value + sensitivity.slopes.sum()):
            return None
        return Branch(
            smooth=smooth,
            point=system.point,
            mu=system.mu,
            sensitivity=sensitivity,
            value=value,
            gradient=gradient,
            hessian=(hessian + hessian.T) / 2,
        )


def _solution_smoothing(smooth: Smooth, system: System, sensitivity: Sensitivity) -> tuple[float, Array, Array] | None:
    """Return ``V - mu dV/dmu`` (2.8) with its gradient and Hessian, or None if the solve at a nearby mu fails."""
    problem = smooth.problem
    mu = system.mu
    changes = np.pad([1.0, _MU_DIFFERENCE * mu], (0, len(sensitivity.gradient)))
    start = advanced(problem, system.point, sensitivity.directions.combined(changes), _TO_BOUNDARY)
    nearby = centre(problem, start, (1 + _MU_DIFFERENCE) * mu, _FINE_TOLERANCE, _MOST_WARM_STEPS).system
    if nearby is None:
        return None

    # The objective, corrected for the Newton step that is left and for the widening of the constraints.
    value = sensitivity.objective + system.slopes.gradient[: problem.free] @ sensitivity.directions.u[:, 0]
    value += mu * system.point.z[problem.equalities :] @ problem.widening(mu)[1]
    gradient = sensitivity.gradient - mu * sensitivity.slopes[:, _MU_COLUMN]
    hessian = sensitivity.slopes[:, _X_COLUMNS]
    nearby_hessian = nearby.sensitivity().slopes[:, _X_COLUMNS]
    return value, gradient, hessian - (nearby_hessian - hessian) / _MU_DIFFERENCE
