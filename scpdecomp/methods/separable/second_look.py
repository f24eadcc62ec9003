"""Finds out why a block could not be solved at a dual method's multipliers."""

import dataclasses

import numpy as np

from scpdecomp.methods.guard import cause_of
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.structure.coupled.blocks import CoupledBlocks


def second_look(blocks: CoupledBlocks, last: Report) -> Report:
    """Return the report that ends a run in which a block failed: `last`, with the true cause.

    Extreme multipliers can make a solver claim anything, so the blocks are solved again without any. A block that
    still fails is at fault itself. Otherwise the multipliers may have diverged because the coupling is infeasible.
    """
    report = dataclasses.replace(last)
    try:
        blocks.each(lambda: _solve_without_multipliers(blocks))
        if last.z is not None:
            blocks.refute(report, [] if last.feasible else [last.z])
    except BlockFailure as failure:
        report.status, report.message = cause_of(failure)
    if report.status is None:
        report.status = Status.SOLVER_ERROR
        report.message = "A block could not be solved at these prices. Give sizes with scale=, or try another method."
    return report


def _solve_without_multipliers(blocks: CoupledBlocks) -> None:
    """Solve this rank's blocks, with a firm proximal term on the variables that a block alone need not bound.

    Those are the coupled ones, or all if the blocks are only convex models of nonconvex ones.
    """
    share = blocks.share
    is_coupled = np.asarray(abs(share.A).sum(axis=0) > 0)
    is_held = is_coupled if share.convex else np.ones_like(is_coupled)
    weight = is_held * (1 + blocks.coefficients) / blocks.needed**2
    share.solve(np.zeros(share.size), weight, None)
