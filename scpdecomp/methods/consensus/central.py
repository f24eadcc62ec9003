"""All units and their coupling as one mixed-integer linear problem, which rank 0 solves."""

import dataclasses
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, join, offsets
from scpdecomp.errors import ModelError
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.runtime.driver import Report, ended, nowhere
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Outcome
from scpdecomp.solvers.highs import ALL_NODES, Answer
from scpdecomp.solvers.program import Program, claim_of, picker
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.units import Unit, at_home, units_of


def solve_together(
    blocks: CoupledBlocks, units: list[Unit], fixed: list[Array] | None, gap: float, nodes: int = ALL_NODES
) -> tuple[Answer, list[Array]]:
    """Return the answer, and this rank's units' points. `fixed` has a value for each column, or NaN."""

    def own() -> list[tuple[Any, ...]]:
        values = fixed or [np.zeros(0)] * len(units)
        return [
            (u.number, u.program().scaled(u.weight), u.linked, u.slots, u.columns, v) for u, v in zip(units, values)
        ]

    parts = sorted((part for parts in blocks.to_first(own) for part in parts), key=lambda part: part[0])

    def solve() -> tuple[Answer, list[Array]]:
        _, programs, linked, slots, columns, values = zip(*parts)
        starts, each = offsets([len(program.q) for program in programs]), list(zip(*programs))
        width, slot = int(starts[-1]), join(slots)
        stacked = sp.csr_array((width, width)), join(each[1], float), sum(each[2]), sp.block_diag(each[3], format="csr")
        whole = Program(*stacked, join(each[4], float), [c for own in each[5] for c in own], join(each[6], bool))
        at = join([first + own for first, own in zip(starts, linked)])
        coupling, b, unequal = sp.csr_array(sp.hstack(columns) @ picker(at, width)), blocks.b, blocks.unequal
        for kind, rows in ((conic.ZERO, ~unequal[: blocks.rows]), (conic.NONNEG, unequal[: blocks.rows])):
            whole = whole.constrained(coupling[rows], b[: blocks.rows][rows], [Cone(kind, int(rows.sum()))])
        copies = at[slot >= 0]
        _, first, inverse = np.unique(slot[slot >= 0], return_index=True, return_inverse=True)
        others = copies != copies[first][inverse]
        agreement = picker(copies[others], width) - picker(copies[first][inverse][others], width)
        whole = whole.constrained(agreement, np.zeros(others.sum()), [Cone(conic.ZERO, int(others.sum()))])
        pins = join([first + np.flatnonzero(~np.isnan(v)) for first, v in zip(starts, values)])
        pinned = join([v[~np.isnan(v)] for v in values], float)
        whole.integer[pins] = False
        answer = blocks.engine.solve(whole.boxed(pins, pinned, pinned), gap, blocks.engine.limits.remaining, nodes)
        return answer._replace(v=answer.v[:0], z=answer.z[:0]), np.split(answer.v, starts[1:-1])

    answer, points = blocks.once(solve)
    return answer, [points[unit.number][: len(unit.integer)] for unit in units] if answer.found else []


def _require_feasible(blocks: CoupledBlocks, units: list[Unit]) -> None:
    for unit in units:
        unit.require_answer(unit.solve(blocks.engine, np.zeros(len(unit.integer)), 1.0))


@dataclasses.dataclass(frozen=True)
class Central(CoupledMethod[list[Unit]]):
    """What ``"monolithic"`` means for blocks with integer variables."""

    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 1
    has_extreme_prices: ClassVar[bool] = False

    def start(self, blocks: CoupledBlocks) -> tuple[list[Unit], Report]:
        def own() -> list[Unit]:
            units = units_of(blocks, "monolithic")
            if any(unit.tangent for unit in units):
                raise ModelError("With integer variables, 'monolithic' needs linear blocks. Use method='sdm-gs-alm'.")
            return units

        return blocks.each(own), nowhere(blocks.start)

    def step(self, blocks: CoupledBlocks, units: list[Unit]) -> tuple[list[Unit], Report]:
        answer, points = solve_together(blocks, units, None, 0.5 * blocks.tol)
        report = blocks.measure(at_home(blocks, units, points), None)[0] if answer.found else nowhere(blocks.start)
        status, message = claim_of(answer, report, blocks.size(report.value), blocks.tol, blocks.engine.limits)
        if answer.outcome is Outcome.INFEASIBLE:
            blocks.each(lambda: _require_feasible(blocks, units))
            status, message = Claim.INFEASIBLE, "The coupling is infeasible: no point meets both it and the blocks."
        return units, ended(report, status, message)

    def finish(self, blocks: CoupledBlocks, units: list[Unit], best: Report) -> Report:
        return best
