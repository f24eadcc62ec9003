"""The smoothed value functions of the barrier method.

Objective smoothing (2.2) takes the barrier problem's optimal value V(x, mu). Solution smoothing (2.8) takes the
objective alone at its solution, which is ``V - mu dV/dmu``. The third derivatives in its Hessian come from a difference
in mu.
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
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.smooth import Smooth
from scpdecomp.subproblem.start import NoStart, draw, find_start

TOLERANCE = 1e-2
_COLD, _WARM, _DIFFERENCE, _FINE = 500, 100, 1e-4, 1e-9


class Branch(NamedTuple):
    """A scenario at a local solution of its barrier problem, with its smoothed value and that value's derivatives."""

    smooth: Smooth
    point: Iterate
    mu: float
    local: Sensitivity
    value: float
    gradient: Array
    hessian: Array


class Sums(NamedTuple):
    """Expectations over all scenarios, in terms of the whole first stage. `drift` is the gradient's change with mu.

    `failed` and `factorisations` are totals.
    """

    value: float
    error: float
    objective: float
    terms: float
    degree: float
    failed: float
    factorisations: float
    gradient: Array
    drift: Array
    hessian: Array


class Smoothing:
    """`unit` is the size of the objective's slopes, and `price` the first price of an elastic copy."""

    def __init__(self, blocks: ScenarioBlocks, of_solution: bool, unit: float, price: float) -> None:
        self._unit = unit
        self._blocks, self._of_solution, self._price, self._count = blocks, of_solution, price, 0
        self._box = tuple(limit[blocks.where] for limit in blocks.first.model.bounds())

    def _smooth(self, k: int, price: float | None) -> tuple[Model, Smooth]:
        model = self._blocks.second(self._blocks.source.whole.thetas(slice(k, k + 1))[0])
        cost = self._blocks.source.whole.weights[k] / self._blocks.weights[k]
        return model, Smooth(model, self._blocks.shared, self._box, self._unit, price, cost)  # type: ignore[arg-type]

    def _solved(self, smooth: Smooth, solve: Callable[[float], Run], tolerance: float = TOLERANCE) -> Branch | None:
        self._blocks.engine.limits.check()
        began, seconds = time.perf_counter(), self._blocks.model.seconds
        before = seconds["derivatives"]
        system, count = solve(_FINE if self._of_solution else tolerance)
        self._count += count
        branch = None if system is None else self._branch(smooth, system)
        seconds["solver"] += time.perf_counter() - began - (seconds["derivatives"] - before)
        return branch

    def _centred(self, smooth: Smooth, point: Iterate, mu: float, tolerance: float = TOLERANCE) -> Branch | None:
        return self._solved(smooth, partial(centre, smooth.problem, point, mu, most=_WARM), tolerance)

    def _branch(self, smooth: Smooth, system: System) -> Branch | None:
        local, mu, problem = system.sensitivity(), system.mu, smooth.problem
        value, gradient, hessian = local.value, local.gradient, local.slopes[:, 2:]
        if self._of_solution:
            step = local.directions.combined(np.pad([1.0, _DIFFERENCE * mu], (0, len(gradient))))
            near = centre(problem, advanced(problem, system.point, step, 0.99), (1 + _DIFFERENCE) * mu, _FINE, _WARM)
            if near.system is None:
                return None
            value = local.objective + system.slopes.gradient[: problem.free] @ local.directions.u[:, 0]
            value += mu * system.point.z[problem.equalities :] @ problem.widening(mu)[1]
            gradient = gradient - mu * local.slopes[:, 1]
            hessian = hessian - (near.system.sensitivity().slopes[:, 2:] - hessian) / _DIFFERENCE
        finite = math.isfinite(value + local.slopes.sum())
        return Branch(smooth, system.point, mu, local, value, gradient, (hessian + hessian.T) / 2) if finite else None

    def started(self, k: int, x: Array, mu: float, y: Array, price: float | None = None) -> Branch:
        """Solve this rank's scenario k from values y, where NaN means none. It becomes elastic if it must."""
        blocks, x = self._blocks, x[self._blocks.where]
        number = int(blocks.source.whole.numbers[k])
        model, smooth = self._smooth(k, price)
        given, rng = np.empty(model.n), np.random.default_rng([blocks.seed, number])
        given[blocks.shared], given[blocks.own] = x, y

        def attempt(smooth: Smooth, variables: Array) -> Branch | None:
            """A larger mu loses the start's branch more easily, but gets further from a start that is infeasible."""
            w = smooth.start(variables, x)
            for high in (mu, 1e2 * max(mu, 0.1 * (smooth.price or 0.0)) * max(largest(w), 1.0)):
                if branch := self._solved(smooth, partial(follow, smooth.problem, w, high, mu, most=_COLD)):
                    return branch
            return None

        variables = np.where(np.isnan(given), _plain_start(model), given)
        branch = attempt(smooth, variables)
        if branch is None and np.isnan(given).any():
            branch = attempt(smooth, np.where(np.isnan(given), draw(model, rng), given))
        if branch is None and not model.point(variables).finite:
            with contextlib.suppress(NoStart):
                variables = find_start(model, given, rng, blocks.engine.conic, blocks.tol, True, 1.0).point.x
            branch = attempt(smooth, variables)
        if branch is None and len(x) and not price:
            smooth = self._smooth(k, self._price)[1]
            branch = attempt(smooth, variables)
        if branch is None:
            whole = np.full(blocks.first.n, np.nan)
            whole[blocks.where] = x
            status, nearest, variables[blocks.own] = blocks.nearest(model.theta, whole, y)
            if status is Claim.INFEASIBLE:
                raise infeasible_scenario(number)
            if status is Claim.LOCALLY_INFEASIBLE:
                raise BlockLocallyInfeasible(
                    f"A local search finds no first stage at which scenario {number} is feasible."
                )
            variables[blocks.shared] = nearest[blocks.where]
            branch = attempt(smooth, variables)
        if branch is None:
            raise BlockFailure(f"The barrier problem of scenario {number} has no minimum that Newton's method finds.")
        return branch

    def _predicted(self, branch: Branch, x: Array, mu: float, factor: float = 1.0) -> tuple[Directions, Array]:
        dx = x[self._blocks.where] - branch.point.w[branch.smooth.problem.free :]
        return branch.local.directions.combined(factor * np.concatenate([[1.0, mu - branch.mu], dx])), dx

    def reach(self, branches: list[Branch], failed: int, x: Array, mu: float) -> float:
        """Return how much of the way to x and mu the slacks of each rank's failed scenario, if it has one, allow."""

        def own() -> list[float]:
            if failed == len(branches):
                return [-1.0]
            branch = branches[failed]
            return [-longest(branch.smooth.problem.barrier, branch.point.s, self._predicted(branch, x, mu)[0].s, 0.9)]

        return -float(self._blocks.max(1, own)[0])

    def moved(self, branch: Branch, x: Array, mu: float, tolerance: float, predict: bool = True) -> Branch | None:
        """Solve at another x and mu, from where the derivatives lead (6.12), or else from the branch's own point."""
        problem, point, (step, dx) = branch.smooth.problem, branch.point, self._predicted(branch, x, mu, predict)
        share = max(0.99, 1 - 0.1 * mu / branch.mu)
        return self._centred(branch.smooth, advanced(problem, point, step, share, dx), mu, tolerance)

    def repriced(self, k: int, branch: Branch, x: Array, factor: float) -> Branch:
        """Make a scenario elastic, or raise its price."""
        price = factor * branch.smooth.price if branch.smooth.price else self._price
        if branch.smooth.price:
            return self.restored(k, x, branch.mu, branch.point, price)
        return self.started(k, x, branch.mu, self.variables(branch), price)

    def restored(self, k: int, x: Array, mu: float, point: Iterate, price: float | None) -> Branch:
        """Solve from an earlier point of the scenario, which was elastic if it is now."""
        smooth = self._smooth(k, price)[1]
        y = point.w[smooth.columns[self._blocks.own]]
        return self._centred(smooth, point, mu) or self.started(k, x, mu, y, price)

    def variables(self, branch: Branch) -> Array:
        return branch.point.w[branch.smooth.columns[self._blocks.own]]

    def each(self, solve: Callable[[int], Branch | None]) -> tuple[list[Branch], Sums]:
        """Solve all scenarios. A rank stops at its first failure, so its list of branches ends before that scenario."""
        blocks, where, branches = self._blocks, self._blocks.where, []
        k, weights = len(where), blocks.weights

        def own() -> list[Array]:
            self._count, numbers, slopes = 0, np.zeros(6), np.zeros((k, k + 2))
            for index, weight in enumerate(weights):
                if (branch := solve(index)) is None:
                    numbers[5] = 1
                    break
                local, degree = branch.local, branch.smooth.problem.barrier.degree
                numbers[:5] += weight * np.array([branch.value, local.error, local.objective, local.terms, degree])
                slopes += weight * np.column_stack([branch.gradient, local.slopes[:, 1], branch.hessian])
                branches.append(branch)
            return [numbers, np.array(self._count), slopes]

        total, n = blocks.sum(7 + k * (k + 2), own), blocks.first.n
        slopes, vectors, hessian = total[7:].reshape(k, k + 2), np.zeros((2, n)), np.zeros((n, n))
        vectors[:, where], hessian[np.ix_(where, where)] = slopes[:, :2].T, slopes[:, 2:]
        return branches, Sums._make([*total[:7].tolist(), *vectors, hessian])


def _plain_start(model: Model) -> Array:
    """Return the point nearest to zero that keeps a little inside the bounds."""
    lower, upper = model.bounds()
    margin = 1e-2 * np.minimum(upper - lower, np.maximum(np.abs(model.clip(np.zeros(model.n))), 1.0))
    return np.clip(0.0, lower + margin, upper - margin)


def slope_size(blocks: ScenarioBlocks, x: Array) -> tuple[float, float]:
    """Return how much the second stage's objective varies over a unit step, and the same for both stages."""
    model = blocks.second(blocks.source.pilot)
    smooth, given = Smooth(model, blocks.shared, (np.zeros(0),) * 2, 1.0, None), blocks.second_start.copy()
    given[blocks.shared] = x[blocks.where]
    variables, sizes = np.where(np.isnan(given), _plain_start(model), given), [0.0]
    for shift in (0.0, 0.5):
        w = smooth.start(model.clip(variables + shift), x[blocks.where])
        at = smooth.problem.values(w)
        sizes.append(largest(smooth.problem.slopes(w, at, np.zeros(len(at.g))).gradient[: smooth.problem.free]))
    size = min((size for size in sizes if 1e-3 * max(np.nan_to_num(sizes, posinf=0.0)) < size < math.inf), default=0.0)
    first = float(np.nan_to_num(largest(blocks.first.subgradient(x)), posinf=0.0))
    return size or first or 1.0, max(size, first) or 1.0
