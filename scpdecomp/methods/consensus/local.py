"""Blocks with a proximal term, solved to a stationary point. Nonconvex ones go on from their last solution."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from scpdecomp.arrays import Array, Indices, largest, scatter
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.methods.sequential.context import Context as Sequential
from scpdecomp.methods.sequential.proposal import State
from scpdecomp.methods.sequential.trust_region import TrustRegion
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import (
    BlockFailure,
    BlockInfeasible,
    BlockLocallyInfeasible,
    BlockUnbounded,
    block_name,
)
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.subproblem.blocks.share import Family
from scpdecomp.subproblem.model import Model

_METHOD, _MOST_STEPS, _FIRST_STEPS = TrustRegion(), 15, 200
# Above this many variables, a block with only bounds has a quasi-Newton model and no subproblem for a solver.
_LARGE, _QUASI_NEWTON_STEPS, _KEPT_FOR = 2000, 6, 5
_FAILURES = {
    Claim.INFEASIBLE: (BlockInfeasible, "is infeasible. Its constraints contradict each other"),
    Claim.LOCALLY_INFEASIBLE: (BlockLocallyInfeasible, "has no feasible point that a local search finds"),
    Claim.UNBOUNDED: (BlockUnbounded, "is unbounded. Its objective improves without limit"),
    Status.SOLVER_ERROR: (BlockFailure, "could not be solved"),
}


class Solved(NamedTuple):
    """The blocks' objective at x, and their largest violation and relative stationarity."""

    x: Array
    value: float
    violation: float
    stationarity: float
    stated_violation: float = 0.0


class Local:
    """`pulled` lists this rank's variables that get a proximal term. Nothing here communicates."""

    def __init__(self, blocks: CoupledBlocks, pulled: Indices) -> None:
        self._blocks, self._share, self._states = blocks, blocks.share, dict[int, Any]()
        self._share.linearizes, self._nonconvex = False, []
        for family in (family for family in self._share.families if not family.template.convex):
            own = pulled[(pulled >= family.span.start) & (pulled < family.span.stop)] - family.span.start
            entries, model = np.unique(own % len(family.slots)), family.template.model
            if entries.max(initial=0) >= model.n:
                raise ModelError(f"Block {family.owners[0, 0]} has a product of parameters in a sum. Make it one.")
            self._nonconvex.append((family, entries))

    def solve(self, x: Array, weight: Array, centre: Array, accuracy: float, block: int | None = None) -> Solved:
        """Minimise the objectives plus ``sum(weight * (u - centre)^2) / 2``: of all blocks, or of one."""
        share, new = self._share, x.copy()
        convex = [f for f in share.families if f.template.convex and block in (None, f.owners[0, 0])]
        if convex:
            solved = share.solve(np.zeros(share.size), weight, centre)
            for family in convex:
                new[family.span] = solved[family.span]
        if share.convex:
            return Solved(new, share.value(new) if block is None else 0.0, 0.0, 0.0)
        value = violation = stationarity = stated = 0.0
        for family, entries in (pair for pair in self._nonconvex if block in (None, pair[0].owners[0, 0])):
            rows = (own[family.span].reshape(len(family.thetas), -1) for own in (new, weight, centre))
            for k, (point, w, c) in enumerate(zip(*rows)):
                self._blocks.engine.limits.check()
                one = self._one(
                    family, k, entries, point, w[entries] / max(family.weights[k], 1e-12), c[entries], accuracy
                )
                point[: len(one.x)] = one.x
                value += family.weights[k] * one.value
                violation, stationarity = max(violation, one.violation), max(stationarity, one.stationarity)
                stated = max(stated, one.stated_violation)
        return Solved(new, value + share.measure(new, families=convex).value, violation, stationarity, stated)

    def _one(self, family: Family, k: int, entries: Indices, x: Array, w: Array, c: Array, accuracy: float) -> Solved:
        model, number = family.template.model, int(family.numbers[k])
        x = x[: model.n]
        if model.n > _LARGE and len(model.bound_rows) == len(model.measure.owner):
            family.bind(family.thetas[k])
            with self._share.timed("derivatives"):
                return _quasi_newton(model, x, entries, w, c, self._states.setdefault(number, []))
        pulled, root = family.pulled(entries), np.sqrt(w)
        model, given = pulled.bind(family.thetas[k], root, root * c), np.empty(len(x))
        model.seconds, given[pulled.order], tol = self._share.seconds, x, min(accuracy, 0.1 * self._blocks.tol)
        seed = self._blocks.seed, number
        single = Sequential(model, self._blocks.engine.conic, given, accuracy, tol, seed, resolves_zero=False)
        while True:
            try:
                report = self._iterate(single, number, accuracy)
                break
            except PatternGrew:
                model.forget_patterns()
        if report.status in _FAILURES:
            kind, words = _FAILURES[report.status]
            raise kind(f"{block_name(*family.owners[k])} {words}.")
        x = report.x[pulled.order]
        value = report.value - float(w @ (x[entries] - c) ** 2) / 2
        return Solved(x, value, report.violation, report.stationarity, report.shown_violation)

    def _iterate(self, single: Sequential, number: int, accuracy: float) -> Any:
        state, most = self._states.pop(number, None), _MOST_STEPS
        if state is not None:
            state, report = _METHOD.warm_start(single, state)
        else:
            (state, report), most = _METHOD.start(single), _FIRST_STEPS
        for _ in range(most):
            if report.status is not None or max(report.stationarity, report.violation) <= accuracy:
                break
            state, report = _METHOD.step(single, state)
        if isinstance(state, State):
            self._states[number] = state
        return report


def _quasi_newton(model: Model, x: Array, entries: Indices, w: Array, c: Array, kept: list[Array]) -> Solved:
    """Take a few L-BFGS steps. Each of the user's variables is scaled by its mean curvature, `kept` a while."""

    def evaluated(x: Array) -> tuple[float, Array]:
        point = model.point(x)
        gradient, offset = model.subgradient(point), x[entries] - c
        gradient[entries] += w * offset
        return point.value + float(w @ offset**2) / 2, gradient

    (value, gradient), rng, on_entries = evaluated(x), np.random.default_rng(0), scatter(entries, w, model.n)
    if not kept:
        curvature = np.zeros(model.n)
        for span in model.leaves.x.spans.values():
            probe, size = np.zeros(model.n), 1e-5 * max(largest(x[span]), 1e-3)
            probe[span] = rng.choice([-size, size], span.stop - span.start)
            curvature[span] = abs(probe @ (evaluated(x + probe)[1] - gradient - on_entries * probe)) / (probe @ probe)
        kept += [curvature] * _KEPT_FOR
    curvature = kept.pop() + on_entries
    scale = np.where((curvature > 0) & (curvature < np.inf), curvature, 1.0) ** -0.5
    # The first step of L-BFGS-B has length one, which this makes Newton's.
    length = float(np.linalg.norm(scale * gradient)) or 1.0
    scale *= length

    def scaled(u: Array) -> tuple[float, Array]:
        new, slopes = evaluated(x + scale * u) if u.any() else (value, gradient)
        return (new - value) / length**2, scale * slopes / length**2

    limits = [(limit - x) / scale for limit in model.bounds()]
    bounds = Bounds(*limits) if np.isfinite(limits).any() else None
    options = {"maxiter": _QUASI_NEWTON_STEPS, "ftol": 0.0, "gtol": 0.0}
    found = minimize(scaled, np.zeros(model.n), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    new, slopes = model.clip(x + scale * found.x), found.jac * length**2 / scale
    reach = np.minimum(
        np.maximum(np.abs(new), 1.0), np.where(slopes > 0, new - model.bounds()[0], model.bounds()[1] - new)
    )
    value = model.point(new).value
    return Solved(new, value, 0.0, largest(slopes * reach) / max(abs(value), 1.0))
