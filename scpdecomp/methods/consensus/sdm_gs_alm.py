"""SDM-GS-ALM (Boland, Christiansen, Dandurand, Eberhard and Oliveira, "A parallelizable augmented Lagrangian method
applied to large-scale non-convex-constrained optimization problems", Algorithms 2 and 3).

It maximises the Lagrangian dual of the coupling. An iteration has three parts:

1. Gauss-Seidel passes minimise the augmented Lagrangian, in turn over the hull of each block's known points and over
   the agreed values z. Each pass is one reduction.
2. Each block minimises its linearized objective at the prices ``omega + rho (x - z)``. That gives it a new point, and
   the solvers' own bounds add up to a bound on the whole problem. This is one more reduction.
3. Those prices are taken if the bound rose by a share of what the hulls promised. rho follows that share.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, join, offsets
from scpdecomp.methods.consensus.recovery import Incumbent, Recovery
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.runtime.driver import Report, claim_optimal, ended, nowhere
from scpdecomp.runtime.options import require_count, require_flag, require_number
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.link import Link, Projection, largest_by_slot, slot_count
from scpdecomp.structure.coupled.units import Unit, at_home, balanced, units_of

_SERIOUS, _FIRST_PASSES, _MORE_PASSES, _MOST_PASSES = 0.1, 5, 5, 100
_PENALTY_RANGE, _PATIENCE = 1e6, 20
_SCALARS = "rho unit level bound steps idle settled promise".split()
_GAP_SHARE, _WIDEST_GAP, _NODES = 0.02, 2e-3, 300


class State(NamedTuple):
    """`level` is the dual's value at the units' prices, and `bound` the best so far. `unit` is the first rho.

    The units change in place. `idle` counts iterations without a serious step, and `settled` those whose relative
    `promise` was within the tolerance.
    """

    units: list[Unit]
    link: Link | None
    recovery: Recovery | None
    best: Incumbent
    agreed: Array = np.zeros(0)
    prices: Array = np.zeros(0)
    rho: float = 1.0
    unit: float = 1.0
    level: float = -math.inf
    bound: float = -math.inf
    steps: int = 0
    idle: int = 0
    settled: int = 0
    promise: float = 1.0


@dataclass(frozen=True)
class SdmGsAlm(CoupledMethod[State]):
    passes: int | None = None
    penalty: float = 1.0
    recover: bool = True
    tolerance: ClassVar[float] = 1e-4
    iterations: ClassVar[int] = 500
    has_extreme_prices: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.passes is not None:
            require_count("passes", self.passes, least=1)
        require_number("penalty", self.penalty, above=0.0)
        require_flag("recover", self.recover)

    def start(self, blocks: CoupledBlocks) -> tuple[State, Report]:
        units, x = blocks.each(lambda: units_of(blocks, "sdm-gs-alm")), np.nan_to_num(blocks.start)
        # A bound that one block puts on a shared variable holds in all.
        slots = join([unit.slots for unit in units])
        lower = largest_by_slot(blocks, slots, _flat([unit.lower for unit in units]))
        upper = -largest_by_slot(blocks, slots, _flat([-unit.upper for unit in units]))

        def own() -> None:
            for unit, span in zip(units, _spans(units)):
                unit.confine(blocks.engine, lower[span], upper[span])

        blocks.each(own)
        return State(units, None, None, Incumbent(x)), nowhere(x)

    def _first(self, blocks: CoupledBlocks, state: State) -> tuple[State, float]:
        """Solve the blocks alone, and take the penalty from how much their answers cost and differ."""
        units = state.units
        bound = blocks.add(0, 1, lambda: [sum(u.weight * _priced(blocks, state, u, u.prices) for u in units)])[0]
        link = _link(blocks, units)
        values = _flat([unit.point[unit.linked] for unit in units])
        agreed, sizes = link.project(lambda: values).point, _flat([np.maximum(-u.lower, u.upper) for u in units])
        slots, spans = join([unit.slots for unit in units]), _spans(units)
        reach = largest_by_slot(blocks, slots, np.maximum(np.abs(values), np.abs(agreed)))
        typical = blocks.largest(lambda: reach.max(initial=0.0)) or 1.0
        sizes = np.minimum(np.where(sizes > 0, sizes, 1.0), np.maximum(reach, 0.3 * typical))
        for unit, span in zip(units, spans):
            unit.metric = sizes[span] ** -2
        link = _link(blocks, units)
        agreed = link.project(lambda: values).point

        def own() -> tuple[float, float]:
            costs = sum(u.weight * float(np.abs(u.objective(u.point)[1]) @ np.abs(u.point)) for u in units)
            return costs, float(link.weights @ (values - agreed) ** 2)

        costs, apart = blocks.add(0, 2, own)
        rho = self.penalty * 0.1 * (min(costs, abs(bound)) or costs or blocks.coefficients or 1.0) / (apart or 1.0)
        recovery = Recovery(blocks, units, link.count)
        return state._replace(
            link=link, recovery=recovery, agreed=agreed, prices=0 * agreed, rho=rho, unit=rho, level=bound, bound=bound
        ), math.inf

    def _iterate(self, blocks: CoupledBlocks, state: State) -> tuple[State, float]:
        """Also return by how much the dual could still rise, as far as the hulls tell."""
        units, link, rho, agreed, spans = state.units, state.link, state.rho, state.agreed, _spans(state.units)
        assert link is not None
        prices, metric = state.prices, _flat([unit.metric for unit in units])
        passes = self.passes or min(_FIRST_PASSES + _MORE_PASSES * (state.steps - 1), _MOST_PASSES)
        for unit, span in zip(units, spans):
            unit.prices = prices[span]
        hulls: list[Any] = [None] * len(units)
        values = agreed

        def minimised() -> Array:
            nonlocal values
            with blocks.share.timed("solver"):
                hulls[:] = [hull if hull and not u.tangent else u.hull(rho) for u, hull in zip(units, hulls)]
                values = _flat([hull(agreed[span]) for hull, span in zip(hulls, spans)])
            return values + prices / (rho * metric)

        for _ in range(passes):
            projection = link.project(minimised)
            agreed = projection.point
        trial, constant = prices + rho * metric * (values - agreed), rho * float(projection.y @ link.b)

        def own() -> Array:
            total = np.zeros(3)
            for unit, span in zip(units, spans):
                offset = values[span] - agreed[span]
                upper = unit.objective(unit.point)[0] + trial[span] @ values[span]
                total += unit.weight * np.array(
                    [upper, _priced(blocks, state, unit, trial[span]), np.abs(trial[span]) @ np.abs(offset)]
                )
            return total

        upper, lower, priced = (blocks.sum(3, lambda: [own()]) - [constant, constant, 0]).tolist()
        promised = upper - state.level
        share = (
            (lower - state.level) / promised if promised > 0 and math.isfinite(promised) else float(lower > state.level)
        )
        state = state._replace(agreed=agreed, bound=max(state.bound, lower), idle=state.idle + 1)
        if share >= _SERIOUS:
            state = state._replace(prices=trial, level=lower, idle=0)
        rho /= min(max(2 * (1 - share), 0.5), 2.0) if math.isfinite(share) else 1.0
        rho = min(max(rho, state.unit / _PENALTY_RANGE), state.unit * _PENALTY_RANGE)
        return state._replace(rho=rho), max(abs(promised), 0.1 * priced)

    def step(self, blocks: CoupledBlocks, state: State) -> tuple[State, Report]:
        state, promised = self._iterate(blocks, state) if state.steps else self._first(blocks, state)
        count, size = state.steps + 1, blocks.size(state.bound if math.isfinite(state.bound) else 0.0)
        settled = (state.settled + 1) * (promised <= 0.3 * blocks.tol * size)
        is_over, is_due = settled >= 2 or state.idle >= _PATIENCE, count & (count - 1) == 0
        state, recovery = state._replace(steps=count, settled=settled, promise=promised / size), state.recovery
        assert recovery is not None and state.link is not None
        if self.recover and _gap(blocks, state) > blocks.tol and (is_over or is_due or recovery.is_discrete):
            means = state.link.project(lambda: state.agreed).means
            state = state._replace(best=recovery.improved(state.units, state.best, means, is_over))
        report = self._report(blocks, state)
        if report.stationarity <= blocks.tol:
            message = "The constraints hold and the duality gap is closed."
            return state, claim_optimal(report, blocks.size(report.value), blocks.tol, message)
        if (is_over or (is_due and count >= 8)) and not report.feasible and _refutes(blocks, state):
            message = "The coupling is infeasible: no point meets both it and the blocks' own constraints."
            return state, ended(report, Claim.INFEASIBLE, message)
        if is_over:
            dual = "The dual has converged" if settled >= 2 else "The bound no longer rises"
            gap = f"a duality gap of {report.stationarity:.2%} remains. The point is feasible, and may not be optimal"
            return state, ended(
                report, Status.STALLED, f"{dual}, and {gap if report.feasible else 'no feasible point was found'}."
            )
        if blocks.is_spread and (is_due or count % 8 == 0):
            for unit, span in zip(state.units, _spans(state.units)):
                unit.agreed, unit.prices = state.agreed[span], state.prices[span]
            units = balanced(blocks, state.units)
            state = _with_units(blocks, state, units)
        return state, report

    def save(self, blocks: CoupledBlocks, state: State) -> dict[str, Any] | None:
        def own() -> dict[str, Any]:
            parts = zip(state.units, _spans(state.units))
            return {
                str(u.number): [u.vertices, u.shares, state.prices[span], u.metric, state.agreed[span]]
                for u, span in parts
            }

        if not state.steps:
            return None
        best = state.best._replace(x=blocks.whole(state.best.x))
        units = {number: arrays for part in blocks.gather(own) for number, arrays in part.items()}
        return {name: getattr(state, name) for name in _SCALARS} | {"units": units, "best": best[:3], "side": best.side}

    def resume(self, blocks: CoupledBlocks, saved: dict[str, Any]) -> State:
        units, (x, *figures) = self.start(blocks)[0].units, saved["best"]
        for unit in units:
            unit.restore(*saved["units"][str(unit.number)])
        best = Incumbent(blocks.own(x), *figures)._replace(side=saved["side"])
        state = _with_units(blocks, State(units, None, None, best, **{name: saved[name] for name in _SCALARS}), units)
        return state._replace(recovery=Recovery(blocks, units, slot_count(blocks, join([u.slots for u in units]))))

    def _report(self, blocks: CoupledBlocks, state: State) -> Report:
        x, value, violation, *_ = state.best
        report = Report(x, value, violation, math.isfinite(value), _gap(blocks, state))
        report.bound = min(state.bound, value) if math.isfinite(state.bound) else None
        report.details = {"penalty": state.rho}
        return report

    def finish(self, blocks: CoupledBlocks, state: State, best: Report) -> Report:
        """Without a feasible point, each block gives the one that weighs most in its hull."""
        report = self._report(blocks, state)
        if report.feasible or not state.steps:
            return report if state.steps else best
        points = [unit.vertices[unit.shares.argmax()] for unit in state.units]
        measured = blocks.measure(at_home(blocks, state.units, points), None)[0]
        measured.bound = report.bound
        return measured


def _flat(parts: list[Array]) -> Array:
    return join(parts, float)


def _spans(units: list[Unit]) -> list[slice]:
    ends = offsets([len(unit.linked) for unit in units]).tolist()
    return list(map(slice, ends, ends[1:]))


def _link(blocks: CoupledBlocks, units: list[Unit]) -> Link:
    columns = sp.hstack([sp.csc_array((blocks.rows, 0)), *(unit.columns for unit in units)], format="csc")
    weights = _flat([unit.weight * unit.metric for unit in units])
    return Link(blocks, join([unit.slots for unit in units]), columns, weights)


def _with_units(blocks: CoupledBlocks, state: State, units: list[Unit]) -> State:
    agreed, prices = _flat([unit.agreed for unit in units]), _flat([unit.prices for unit in units])
    return state._replace(units=units, link=_link(blocks, units), agreed=agreed, prices=prices)


def _priced(blocks: CoupledBlocks, state: State, unit: Unit, prices: Array, cost: float = 1.0) -> float:
    """Return a lower bound on a unit's objective plus the priced linked variables, and keep the point found.

    The search is as exact as the dual's progress warrants, and goes further with each step that was not serious.
    """
    gap = min(max(_GAP_SHARE * state.promise / 2**state.idle, 0.1 * blocks.tol), _WIDEST_GAP) * bool(cost)
    nodes = _NODES * 2 ** min(state.idle + state.settled, 8)
    at = unit.point if len(unit.vertices) else unit.start
    value, gradient, _ = unit.objective(at)
    answer = unit.solve(blocks.engine, cost * gradient + unit.spread(prices), gap, nodes=nodes)
    unit.require_answer(answer)
    if answer.found:
        unit.add(answer.v)
    return answer.bound + cost * (value - float(gradient @ at))


def _gap(blocks: CoupledBlocks, state: State) -> float:
    gap = state.best.value - state.bound
    return max(gap, 0.0) / blocks.size(state.best.value) if math.isfinite(gap) else math.inf


def _refutes(blocks: CoupledBlocks, state: State) -> bool:
    """Whether the hulls' distance from the coupling is a direction that no points of the blocks can meet."""
    units, link = state.units, state.link
    assert link is not None
    values = _flat([unit.point[unit.linked] for unit in units])
    projection: Projection = link.project(lambda: values)
    direction = link.weights * (values - projection.point)

    def own() -> tuple[float, float]:
        least = sum(_priced(blocks, state, unit, direction[span], 0.0) for unit, span in zip(units, _spans(units)))
        return least, float(np.abs(direction) @ (np.abs(values) + np.abs(projection.point)))

    least, terms = blocks.add(0, 2, own)
    return (
        least - float(projection.y @ link.b) > 1e-5 * terms + 1e-9 * blocks.add(0, 1, lambda: [link.weights.sum()])[0]
    )
