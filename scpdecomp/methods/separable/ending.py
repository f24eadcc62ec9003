"""The end of a run of a dual method: the verdict on a block that failed, and the bound at a limit."""

import dataclasses
from typing import Any

import numpy as np

from scpdecomp.methods.guard import cause_of
from scpdecomp.methods.separable.context import Context
from scpdecomp.runtime.driver import Report
from scpdecomp.runtime.limits import OutOfTime
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure

_GRACE = 0.25


def final_report(method: Any, context: Context, state: Any, best: Report) -> Report:
    """Iterations report the blocks' own figures, and seldom a bound."""
    if best.status is Claim.OPTIMAL or state is None:
        return best
    return dataclasses.replace(_completed(method, context, state, best), status=best.status, message=best.message)


def _completed(method: Any, context: Context, state: Any, best: Report) -> Report:
    if hasattr(method, "finish"):
        return method.finish(context, state, best)
    if best.z is None or not context.convex:
        return best
    try:
        with context.engine.limits.grace(_GRACE):
            return context.judge(best.x, best.z)
    except (OutOfTime, KeyboardInterrupt):
        return context.measure(best.x, best.z)[0]


def second_look(context: Context, last: Report) -> Report:
    """Extreme prices can make a solver claim anything, so ask again with none, and with a firm proximal term."""
    share, report = context.share, dataclasses.replace(last)

    def own() -> None:
        coupled = np.asarray(abs(share.A).sum(axis=0) > 0) | (not share.convex)
        share.solve(np.zeros(share.size), coupled * (1 + context.coefficients) / context.needed**2, None)

    try:
        context.ranks.agree(own)
        if last.z is not None:
            context.refute(report, [last.z] * (not last.feasible))
    except BlockFailure as failure:
        report.status, report.message = cause_of(failure)
    if report.status is None:
        report.status = Status.SOLVER_ERROR
        report.message = "A block could not be solved at these prices. Give sizes with scale=, or try another method."
    return report
