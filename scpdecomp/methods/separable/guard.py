"""Turns a block that cannot be solved into the end of a run, with a verdict only if the block itself is at fault."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.methods.separable.context import Context
from scpdecomp.runtime.driver import Ending, Report, ended, nowhere
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.pieces import BlockFailure, BlockInfeasible, BlockLocallyInfeasible, BlockUnbounded


def verdict(failure: BlockFailure) -> tuple[Status, str]:
    statuses = {
        BlockInfeasible: Status.INFEASIBLE,
        BlockLocallyInfeasible: Status.LOCALLY_INFEASIBLE,
        BlockUnbounded: Status.UNBOUNDED,
    }
    # The same words, whichever rank holds the block.
    return statuses.get(type(failure), Status.SOLVER_ERROR), str(failure).split(f"{type(failure).__name__}: ")[-1]


class Guarded(NamedTuple):
    """A method with `is_firm` set solves its blocks in ways that cannot mislead a solver, so its failures stand."""

    method: Any

    def start(self, context: Context) -> tuple[Any, Report]:
        try:
            state, report = self.method.start(context)
        except BlockFailure as failure:
            return None, self._failed(context, nowhere(context.start), failure)
        return (state, report), report

    def step(self, context: Context, state: Any) -> tuple[Any, Report]:
        try:
            new, report = self.method.step(context, state[0])
        except BlockFailure as failure:
            return state, self._failed(context, state[1], failure)
        return (new, report), report

    def _failed(self, context: Context, last: Report, failure: BlockFailure) -> Report:
        return ended(last, *verdict(failure)) if getattr(self.method, "is_firm", False) else _end(context, last)

    def finish(self, context: Context, ending: Ending) -> Report:
        """Iterations report the blocks' own figures, and seldom a bound."""
        best = ending.best
        if ending.status is Status.CONVERGED or ending.state is None:
            return best
        if hasattr(self.method, "finish"):
            return self.method.finish(context, ending.state[0], best)
        return best if best.z is None else context.judge(best.x, best.z)


def _end(context: Context, last: Report) -> Report:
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
        report.status, report.message = verdict(failure)
    if report.status is None:
        report.status = Status.SOLVER_ERROR
        report.message = "A block could not be solved at these prices. Rescale the data, or try another method."
    return report
