"""A copy of a block with linear constraints and perhaps integer variables, and the points found in it so far."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.errors import ModelError
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible, block_name
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import Answer, Highs, Rows
from scpdecomp.solvers.program import Engine, Program, are_scalar
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.link import linked
from scpdecomp.subproblem.blocks.share import Family
from scpdecomp.subproblem.blocks.stacking import Forms, Placed, stack

# Heuristics that cost a small problem more than they save.
_LEAN: dict[str, Any] = {
    "mip_heuristic_run_" + name: False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")
}
_LEAN |= {"mip_detect_symmetry": False, "mip_allow_restart": False, "mip_pool_soft_limit": 1}
_MOST_IDLE, _RIDGE, _WHOLE, _MOST_NODES = 30, 1e-7, 1e-11, 20_000

Tangent = Callable[[Array], tuple[float, Array, Any]]


def _tangent(family: Family, k: int, v: Array) -> tuple[float, Array, Any]:
    """Return a nonlinear objective's value, gradient and Hessian."""
    template, model = family.template, family.template.model
    forms = template.forms(family.thetas[k : k + 1], family.bind, v[None], 0.0)
    point, weights = model.point(v[: model.n]), model.mark_multipliers(np.zeros(model.form.cones.rows))
    model.jacobian(point)
    assert point.derivatives is not None
    hessian = model.marks.hessian_pattern.matrix(model.marks.hessian(point.work, point.derivatives, weights))
    hessian.resize((len(v), len(v)))
    cost = family.weights[k] / family.masses[k]
    return cost * float(forms.q[0] @ v + forms.offset[0]), cost * forms.q[0], cost * hessian


class Unit:
    """Its objective is not yet multiplied by `weight`. Without a `tangent` that is linear, and the unit can travel.

    `linked` lists the columns that are shared or coupled, `own` those of the result, and `prices` their multipliers for
    each unit of weight. `shares` gives the current point as a convex combination of the `vertices`.
    """

    def __init__(self, family: Family, k: int, forms: Forms, rows: Rows, linked: tuple[Indices, Indices, Any]) -> None:
        template = family.template
        self.number, self.name, self.weight = (
            int(family.numbers[k]),
            block_name(*family.owners[k]),
            family.masses[k],
        )
        self.tangent: Tangent | None = None if template.convex else partial(_tangent, family, k)
        self.own, self.integer, self._rows = template.own, template.structure.integer, rows
        self.linked, self.slots, self.columns = template.own[linked[0]], linked[1], linked[2]
        self.placed = Placed(template.structure, forms, np.arange(template.width)[None])
        self._linear, self._offset = rows.restate(forms.q, forms.A, forms.b).pick(0), float(forms.offset[0])
        self.lower, self.upper = self._linear.lower[self.linked], self._linear.upper[self.linked]
        self.vertices, self.shares, self._idle = np.zeros((0, template.width)), np.zeros(0), np.zeros(0, np.intp)
        self.prices, self.metric = np.zeros(len(self.linked)), np.ones(len(self.linked))
        self.start, self.agreed = np.zeros(template.width), self.prices
        self.cuts: list[tuple[float, Array]] = []
        self.seconds, self._tries = 0.0, 2.0
        self._highs: Highs | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_highs": None}

    def restore(self, *arrays: Array) -> None:
        self.vertices, self.shares, self.prices, self.metric, self.agreed = arrays
        self._idle = np.zeros(len(self.shares), np.intp)

    @property
    def point(self) -> Array:
        return self.shares @ self.vertices

    def objective(self, v: Array) -> tuple[float, Array, Any]:
        return self.tangent(v) if self.tangent else (float(self._linear.q @ v) + self._offset, self._linear.q, None)

    def solve(
        self,
        engine: Engine,
        q: Array,
        gap: float,
        fixed: Array | None = None,
        relaxed: bool = False,
        nodes: int = _MOST_NODES,
    ) -> Answer:
        """Minimise ``q'v``, with the linked variables `fixed` if they are given. The relaxation often settles it."""
        engine.limits.check()
        began, problem, start = time.perf_counter(), self._linear._replace(q=q), None
        highs = self._highs = self._highs or Highs(_LEAN | dict(engine.options))
        if fixed is not None:
            problem = problem._replace(lower=problem.lower.copy(), upper=problem.upper.copy())
            problem.lower[self.linked], problem.upper[self.linked] = fixed, fixed
        elif len(self.vertices):
            start = self.vertices[(self.vertices @ q).argmin()]
        answer, integer = None, self.integer & (not relaxed)
        if self._tries > 0 or not integer.any():
            answer = highs.solve(self._rows, problem, np.zeros_like(integer))
            if integer.any() and answer.outcome is not Outcome.INFEASIBLE:
                is_whole = answer.found and largest((answer.v - np.round(answer.v))[integer]) <= _WHOLE
                self._tries, answer = self._tries + (5 if is_whole else -0.1), answer if is_whole else None
        if answer is None:
            answer = highs.solve(
                self._rows, problem, integer, start=start, seconds=engine.limits.remaining, gap=gap, nodes=nodes
            )
            if answer.outcome is Outcome.FAILED and not len(self.vertices):
                answer = highs.solve(self._rows, problem, integer, seconds=engine.limits.remaining, gap=1.0)
            engine.limits.check()
        spent = time.perf_counter() - began
        self.seconds, engine.seconds = self.seconds + spent, engine.seconds + spent
        return answer._replace(v=np.where(integer, np.round(answer.v) + 0.0, answer.v)) if answer.found else answer

    def require_answer(self, answer: Answer) -> None:
        if answer.outcome is Outcome.INFEASIBLE:
            raise BlockInfeasible(f"{self.name} is infeasible. Its constraints contradict each other.")
        if answer.outcome is Outcome.UNBOUNDED:
            raise ModelError(
                f"{self.name} is unbounded, which 'sdm-gs-alm' cannot take. Give its variables bounds, "
                "or use method='monolithic'."
            )
        if not answer.found and not len(self.vertices):
            raise BlockFailure(f"{self.name} could not be solved ({answer.report}).")

    def confine(self, engine: Engine, lower: Array, upper: Array) -> None:
        """Take these bounds on the linked variables where it has none. Prices on them can point anywhere."""
        self.lower = self._linear.lower[self.linked] = np.where(
            np.isinf(self.lower), np.minimum(lower, self.upper), self.lower
        )
        self.upper = self._linear.upper[self.linked] = np.where(
            np.isinf(self.upper), np.maximum(upper, self.lower), self.upper
        )
        up, down = np.isinf(self.upper), np.isinf(self.lower)
        directions = [1.0 * (down & ~up) - (up & ~down)] * bool((up ^ down).any())
        directions += [sign * (np.arange(len(up)) == k) for k in np.flatnonzero(up & down) for sign in (1.0, -1.0)]
        for direction in directions:
            answer = self.solve(engine, self.spread(direction), 0.0, relaxed=True)
            if answer.outcome in (Outcome.UNBOUNDED, Outcome.INFEASIBLE):
                self.require_answer(answer)

    def spread(self, values: Array) -> Array:
        return np.bincount(self.linked, values, len(self.integer)) + 0.0

    def add(self, v: Array) -> None:
        """Keep a vertex, and drop those that have long been out of use."""
        self._idle = np.where(self.shares > 0, 0, self._idle + 1)
        kept = self._idle <= _MOST_IDLE
        self.vertices, self.shares, self._idle = self.vertices[kept], self.shares[kept], self._idle[kept]
        if not (np.abs(self.vertices - v) <= 1e-9 * np.abs(v)).all(axis=1).any():
            self.vertices, self._idle = np.vstack([self.vertices, v]), np.append(self._idle, 0)
            self.shares = np.append(self.shares, float(not len(self.shares)))

    def hull(self, rho: float) -> Callable[[Array], Array]:
        """Return the function that minimises the augmented Lagrangian over the hull (30), given the agreed values.

        A least-squares problem on the simplex is one of nonnegative least squares in homogeneous coordinates.
        """
        point, root = self.point, np.sqrt(rho * self.metric)
        steps, (value, gradient, hessian) = self.vertices - point, self.objective(point)
        U, start = steps[:, self.linked] * root, self.shares
        H = U @ U.T + (0.0 if hessian is None else steps @ (hessian @ steps.T))
        costs = steps @ (gradient + self.spread(self.prices))
        ridge = _RIDGE * (H.trace() + largest(costs)) or 1.0
        if not math.isfinite(ridge + value):
            raise BlockFailure(f"{self.name} has an objective that is not finite and smooth at its feasible points.")
        R = np.linalg.cholesky(H + ridge * np.eye(len(H))).T
        inverse, system = (
            solve_triangular(R, np.eye(len(R)), trans="T", check_finite=False),
            np.ones((len(R) + 1, len(R))),
        )
        target, linked_values = np.append(np.zeros(len(R)), 1.0), self.vertices[:, self.linked]

        def minimise(agreed: Array) -> Array:
            if len(R) > 1:
                linear = costs + U @ (root * (point[self.linked] - agreed)) - ridge * self.shares
                D = R + (inverse @ (linear - linear @ self.shares))[:, None]
                system[:-1] = D / (np.linalg.norm(D @ self.shares) or 1.0)
                shares = nnls(system, target, maxiter=50 * len(R))[0]
                self.shares = shares / shares.sum()
                if self.tangent:
                    self._backtrack(start, rho, agreed)
            return self.shares @ linked_values

        return minimise

    def augmented(self, v: Array, rho: float, agreed: Array) -> float:
        offset = v[self.linked] - agreed
        return self.objective(v)[0] + float((self.prices + rho * self.metric * offset / 2) @ offset)

    def _backtrack(self, start: Array, rho: float, agreed: Array) -> None:
        before = self.augmented(start @ self.vertices, rho, agreed)
        for _ in range(30):
            if self.augmented(self.point, rho, agreed) <= before:
                return
            self.shares = (start + self.shares) / 2
        self.shares = start

    def refine(self, v: Array) -> float:
        """Return the objective at v. A nonlinear one also gains its tangent there."""
        value, gradient, _ = self.objective(v)
        if self.tangent and math.isfinite(value + gradient.sum()):
            self.cuts = [*self.cuts[-200:], (value - gradient @ v, gradient)]
        return value

    def program(self) -> Program:
        """Return the unit as a linear problem. A nonlinear objective is a last variable above its tangents."""
        program = stack([self.placed], len(self.integer))
        if not self.tangent:
            return program
        intercepts, slopes = map(np.array, zip(*self.cuts))
        rows = sp.csr_array(np.column_stack([slopes, -np.ones(len(slopes))]))
        return program.scaled(0.0).widened(np.ones(1)).constrained(rows, -intercepts)


def units_of(blocks: CoupledBlocks, method: str) -> list[Unit]:
    """Nothing here communicates."""
    (at, slots, columns), units = linked(blocks), []
    for family in blocks.share.families:
        template, model, stride = family.template, family.template.model, len(family.slots)
        curved = model.form.A.cols[(model.form.A.cols >= model.n) & (model.form.A.cols < model.n + model.ny)] - model.n
        if not are_scalar(template.structure.cones) or model.inexact[curved].any():
            needs = "linear constraints and a smooth objective" if method != "monolithic" else "linear blocks"
            raise ModelError(
                f"Block {family.owners[0, 0]} is not linear in a way that {method!r} takes: it needs {needs}."
            )
        points = np.nan_to_num(blocks.start[family.span]).reshape(-1, stride)
        forms = template.local(template.forms(family.thetas, family.bind, points, 0.0)).weighted(
            family.weights / family.masses
        )
        rows = Rows(*template.structure.A[:2], template.width, template.structure.cones)
        firsts = family.span.start + stride * np.arange(len(points) + 1)
        ends = np.searchsorted(at, firsts)
        for k, span in enumerate(map(slice, ends, ends[1:])):
            units.append(
                Unit(
                    family, k, forms.pick(slice(k, k + 1)), rows, (at[span] - firsts[k], slots[span], columns[:, span])
                )
            )
            units[-1].start[template.own] = points[k]
            units[-1].refine(units[-1].start)
    return units


def at_home(blocks: CoupledBlocks, units: list[Unit], points: list[Array]) -> Array:
    """Return this rank's variables, from a point for each unit, wherever that is now."""
    own = {unit.number: v[unit.own] for unit, v in zip(units, points)}
    found = {number: v for part in blocks.gather(lambda: own) for number, v in part.items()}
    return np.concatenate([np.zeros(0), *(found[k] for family in blocks.share.families for k in family.numbers)])


def balanced(blocks: CoupledBlocks, units: list[Unit]) -> list[Unit]:
    """Move units from the ranks that took longest to those that took least, as long as that clearly helps."""
    everyone = blocks.gather(lambda: [(unit.seconds, unit.number, unit.tangent is None) for unit in units])
    loads, moves = np.array([sum(seconds for seconds, *_ in own) for own in everyone], float), {}
    while loads.max() > 1.03 * loads.mean():
        source, target = int(loads.argmax()), int(loads.argmin())
        excess = loads[source] - loads[target]
        fitting = [
            (abs(s - excess / 2), s, k)
            for s, k, free in everyone[source]
            if free and 0 < s < 0.9 * excess and k not in moves
        ]
        if not fitting:
            break
        _, seconds, number = min(fitting)
        moves[number], loads[source], loads[target] = target, loads[source] - seconds, loads[target] + seconds
    for unit in units:
        unit.seconds /= 2
    if not moves:
        return units
    leaving = blocks.gather(lambda: [unit for unit in units if unit.number in moves])
    arriving = [unit for own in leaving for unit in own if moves[unit.number] == blocks.place]
    return sorted([unit for unit in units if unit.number not in moves] + arriving, key=lambda unit: unit.number)
