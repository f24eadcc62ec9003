"""All units and their coupling as one mixed-integer linear problem, which rank 0 solves."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, join, offsets
from scpdecomp.errors import ModelError
from scpdecomp.methods.consensus.units import Unit, at_home, units_of
from scpdecomp.methods.separable.context import Context
from scpdecomp.runtime.driver import Report, ended, nowhere
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Outcome
from scpdecomp.solvers.highs import ALL_NODES, Answer
from scpdecomp.solvers.program import Program, claim_of, picker


def solve_together(
    context: Context, units: list[Unit], fixed: list[Array] | None, gap: float, nodes: int = ALL_NODES
) -> tuple[Answer, list[Array]]:
    """Return the answer, and this rank's units' points. `fixed` has a value for each column, or NaN."""

    def own() -> list[tuple[Any, ...]]:
        values = fixed or [np.zeros(0)] * len(units)
        return [
            (u.number, u.program().scaled(u.weight), u.linked, u.slots, u.columns, v) for u, v in zip(units, values)
        ]

    parts = sorted((part for parts in context.ranks.to_leader(own) for part in parts), key=lambda part: part[0])

    def solve() -> tuple[Answer, list[Array]]:
        _, programs, linked, slots, columns, values = zip(*parts)
        starts, each = offsets([len(program.q) for program in programs]), list(zip(*programs))
        width, slot = int(starts[-1]), join(slots)
        stacked = sp.csr_array((width, width)), join(each[1], float), sum(each[2]), sp.block_diag(each[3], format="csr")
        whole = Program(*stacked, join(each[4], float), [c for own in each[5] for c in own], join(each[6], bool))
        at = join([first + own for first, own in zip(starts, linked)])
        coupling, b, unequal = sp.csr_array(sp.hstack(columns) @ picker(at, width)), context.b, context.unequal
        for kind, rows in ((conic.ZERO, ~unequal[: context.rows]), (conic.NONNEG, unequal[: context.rows])):
            whole = whole.constrained(coupling[rows], b[: context.rows][rows], [Cone(kind, int(rows.sum()))])
        copies = at[slot >= 0]
        _, first, inverse = np.unique(slot[slot >= 0], return_index=True, return_inverse=True)
        others = copies != copies[first][inverse]
        agreement = picker(copies[others], width) - picker(copies[first][inverse][others], width)
        whole = whole.constrained(agreement, np.zeros(others.sum()), [Cone(conic.ZERO, int(others.sum()))])
        pins = join([first + np.flatnonzero(~np.isnan(v)) for first, v in zip(starts, values)])
        pinned = join([v[~np.isnan(v)] for v in values], float)
        whole.integer[pins] = False
        answer = context.engine.solve(whole.boxed(pins, pinned, pinned), gap, context.engine.limits.remaining, nodes)
        return answer._replace(v=answer.v[:0], z=answer.z[:0]), np.split(answer.v, starts[1:-1])

    answer, points = context.ranks.lead(solve)
    return answer, [points[unit.number][: len(unit.integer)] for unit in units] if answer.found else []


def _require_feasible(context: Context, units: list[Unit]) -> None:
    for unit in units:
        unit.require_answer(unit.solve(context.engine, np.zeros(len(unit.integer)), 1.0))


@dataclasses.dataclass(frozen=True)
class Central:
    """What ``"monolithic"`` means for blocks with integer variables."""

    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 1
    is_firm: ClassVar[bool] = True

    def start(self, context: Context) -> tuple[list[Unit], Report]:
        def own() -> list[Unit]:
            units = units_of(context, "monolithic")
            if any(unit.tangent for unit in units):
                raise ModelError("With integer variables, 'monolithic' needs linear blocks. Use method='sdm-gs-alm'.")
            return units

        return context.ranks.agree(own), nowhere(context.start)

    def step(self, context: Context, units: list[Unit]) -> tuple[list[Unit], Report]:
        answer, points = solve_together(context, units, None, 0.5 * context.tol)
        report = context.measure(at_home(context, units, points), None)[0] if answer.found else nowhere(context.start)
        status, message = claim_of(answer, report, context.size(report.value), context.tol, context.engine.limits)
        if answer.outcome is Outcome.INFEASIBLE:
            context.ranks.agree(lambda: _require_feasible(context, units))
            status, message = Claim.INFEASIBLE, "The coupling is infeasible: no point meets both it and the blocks."
        return units, ended(report, status, message)

    def finish(self, context: Context, units: list[Unit], best: Report) -> Report:
        return best
