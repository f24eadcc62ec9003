"""All subproblems and their coupling as one mixed-integer linear problem, which `recovery` searches in one place."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import Program, picker
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.structure.coupled.subproblems import Subproblem


class _Part(NamedTuple):
    """What a subproblem contributes to the one problem. `fixed` has a value or NaN for each column."""

    number: int
    program: Program
    linked: Indices
    slots: Indices
    columns: sp.csc_array
    fixed: Array


def solve_together(
    blocks: CoupledBlocks, subproblems: list[Subproblem], fixed: list[Array], gap: float, nodes: int
) -> tuple[Answer, list[Array]]:
    """Solve all subproblems as one. Return the answer without its vectors, and a point for each of this rank's.

    `fixed` has an array for each subproblem, with a value for each column to fix and NaN for the others.
    """

    def local_parts() -> list[_Part]:
        return [
            _Part(
                number=sub.number,
                program=sub.program().scaled(sub.weight),
                linked=sub.linked,
                slots=sub.slots,
                columns=sub.columns,
                fixed=values,
            )
            for sub, values in zip(subproblems, fixed)
        ]

    parts = [part for of_rank in blocks.to_first(local_parts) for part in of_rank]
    parts.sort(key=lambda part: part.number)
    answer, points = blocks.once(lambda: _solve_parts(blocks, parts, gap, nodes))
    if not answer.found:
        return answer, []
    return answer, [points[sub.number][: sub.width] for sub in subproblems]


def _solve_parts(blocks: CoupledBlocks, parts: list[_Part], gap: float, nodes: int) -> tuple[Answer, list[Array]]:
    starts = offsets([len(part.program.q) for part in parts])
    linked = join([start + part.linked for start, part in zip(starts, parts)])

    program = _side_by_side([part.program for part in parts])
    program = _with_coupling(blocks, program, linked, sp.hstack([part.columns for part in parts]))
    program = _with_consensus(program, linked, join([part.slots for part in parts]))
    program = _with_fixed(program, starts, [part.fixed for part in parts])

    answer = blocks.engine.solve(program, gap, blocks.engine.limits.remaining, nodes)
    return answer._replace(v=answer.v[:0], z=answer.z[:0]), np.split(answer.v, starts[1:-1])


def _side_by_side(programs: list[Program]) -> Program:
    """Return the sum of linear problems that have no variables in common."""
    q = join([program.q for program in programs], float)
    return Program(
        P=sp.csr_array((len(q), len(q))),
        q=q,
        offset=sum(program.offset for program in programs),
        A=sp.block_diag([program.A for program in programs], format="csr"),
        b=join([program.b for program in programs], float),
        cones=[cone for program in programs for cone in program.cones],
        integer=join([program.integer for program in programs], bool),
    )


def _with_coupling(blocks: CoupledBlocks, program: Program, linked: Indices, columns: sp.sparray) -> Program:
    """Add the user's coupling, which has these columns on the `linked` variables."""
    A = sp.csr_array(columns @ picker(linked, len(program.q)))
    b = blocks.b[: blocks.rows]
    is_inequality = blocks.unequal[: blocks.rows]
    for kind, rows in ((conic.ZERO, ~is_inequality), (conic.NONNEG, is_inequality)):
        program = program.constrained(A[rows], b[rows], [Cone(kind, int(rows.sum()))])
    return program


def _with_consensus(program: Program, linked: Indices, slots: Indices) -> Program:
    """Equate each copy of a shared entry with the first copy in its slot."""
    is_shared = slots >= 0
    copies = linked[is_shared]
    _, first_in_slot, slot_of_copy = np.unique(slots[is_shared], return_index=True, return_inverse=True)
    firsts = copies[first_in_slot][slot_of_copy]
    is_later = copies != firsts
    count = int(is_later.sum())
    width = len(program.q)
    A = picker(copies[is_later], width) - picker(firsts[is_later], width)
    return program.constrained(A, np.zeros(count), [Cone(conic.ZERO, count)])


def _with_fixed(program: Program, starts: Indices, fixed: list[Array]) -> Program:
    """Fix the columns that have a value. They then no longer count as integer."""
    columns = join([start + np.flatnonzero(~np.isnan(values)) for start, values in zip(starts, fixed)])
    values = join([values[~np.isnan(values)] for values in fixed], float)
    integer = program.integer.copy()
    integer[columns] = False
    return program._replace(integer=integer).boxed(columns, values, values)
