"""Finds out why a block failed at a dual method's prices."""

import dataclasses

import numpy as np

from scpdecomp.methods.guard import cause_of
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.structure.coupled.blocks import CoupledBlocks


def second_look(blocks: CoupledBlocks, last: Report) -> Report:
    """Extreme prices can make a solver claim anything, so ask again with none, and with a firm proximal term."""
    share, report = blocks.share, dataclasses.replace(last)

    def own() -> None:
        coupled = np.asarray(abs(share.A).sum(axis=0) > 0) | (not share.convex)
        share.solve(np.zeros(share.size), coupled * (1 + blocks.coefficients) / blocks.needed**2, None)

    try:
        blocks.each(own)
        if last.z is not None:
            blocks.refute(report, [last.z] * (not last.feasible))
    except BlockFailure as failure:
        report.status, report.message = cause_of(failure)
    if report.status is None:
        report.status = Status.SOLVER_ERROR
        report.message = "A block could not be solved at these prices. Give sizes with scale=, or try another method."
    return report
