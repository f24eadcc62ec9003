"""The report on an iterate of ADMM, and the tests that end a run. Sun and Sun leave these to the implementation."""

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.methods.consensus.admm_state import Progress, Residuals, State
from scpdecomp.methods.consensus.splittings import Sweep
from scpdecomp.runtime.driver import Report, claim_optimal, ended
from scpdecomp.runtime.status import Status
from scpdecomp.structure.coupled.blocks import CoupledBlocks

_NONCONVEX_STATIONARITY = 1e-4  # Unless the user gives `tol`: on nonconvex blocks, further digits come slowly.
_PATIENCE = 200  # A feasible run has stalled after this many steps without progress.
_VALUE_PROGRESS = 1e2  # Progress is a relative fall of the value by this multiple of the stationarity tolerance,
_STATIONARITY_PROGRESS = 2  # or a fall of the stationarity by this factor.

# The dual bound and a certificate of infeasibility each cost a solve of every block, so they are spaced out.
_GAP_CHECK_GROWTH = 1.05
_GAP_CHECK_PAUSE = 2
_INFEASIBILITY_CHECK_PERIOD = 50


def stationarity_tolerance(blocks: CoupledBlocks) -> float:
    """Return the stationarity that counts as converged."""
    return blocks.tol if blocks.convex or blocks.has_user_tolerance else _NONCONVEX_STATIONARITY


def report_on(blocks: CoupledBlocks, state: State, sweep: Sweep, residuals: Residuals) -> tuple[Report, float]:
    """Return the report of a sweep from this state, and its largest dual residual.

    That is relative to the objective or to the multipliers' terms, whichever is larger.
    """
    solution = sweep.solution
    at = state.splitting.at
    sizes = np.maximum(np.abs(solution.x[at]), blocks.reach[at])
    local_figures = (
        solution.violation,
        solution.stated_violation,
        solution.stationarity,
        largest(sweep.dual_residual * sizes),
        largest(blocks.share.prices(sweep.multipliers)[at] * sizes),
    )
    violation, stated_violation, stationarity, dual, multiplier_terms = blocks.max(5, lambda: local_figures).tolist()
    size = blocks.size(residuals.value)
    dual_error = dual / max(size, multiplier_terms)

    report = blocks.report(solution.x, sweep.multipliers, residuals.value, _coupling_residual(blocks, solution.x))
    report.violation = max(report.violation, violation)
    report.stated_violation = max(report.shown_violation, stated_violation)
    report.feasible &= violation <= blocks.tol and (blocks.convex or residuals.consensus <= blocks.tol)
    report.stationarity = max(dual_error, residuals.complementarity / size, stationarity)
    report.details = {"consensus": residuals.consensus, "penalty": state.rho, "outer": state.outer_updates}
    return report, dual_error


def _coupling_residual(blocks: CoupledBlocks, x: Array) -> Array:
    """Return ``A x - b``."""
    return blocks.add(1, 0, lambda: [blocks.share.A @ x])[0] - blocks.b


def check_termination(blocks: CoupledBlocks, state: State, report: Report, multipliers: Array) -> tuple[State, Report]:
    """Give the report a claim or a status if the run is over."""
    if blocks.is_unbounded(report):
        return state, report
    if blocks.convex:
        return _check_convex(blocks, state, report, multipliers)
    return _check_nonconvex(blocks, state, report)


def _check_convex(blocks: CoupledBlocks, state: State, report: Report, multipliers: Array) -> tuple[State, Report]:
    """Look for a closed duality gap, or for a certificate of infeasibility."""
    is_stationary = report.stationarity <= stationarity_tolerance(blocks)
    if report.feasible and is_stationary and state.steps >= state.next_gap_check:
        report = blocks.assess(report.x, multipliers, **report.details)
        return state._replace(next_gap_check=int(_GAP_CHECK_GROWTH * state.steps) + _GAP_CHECK_PAUSE), report
    if not report.feasible and state.steps % _INFEASIBILITY_CHECK_PERIOD == 0:
        blocks.refute(report, [multipliers, _coupling_residual(blocks, report.x)])
    return state, report


def _check_nonconvex(blocks: CoupledBlocks, state: State, report: Report) -> tuple[State, Report]:
    """Look for a stationary point, or for the end of progress among feasible ones."""
    if not report.feasible:
        return state, report
    tolerance = stationarity_tolerance(blocks)
    size = blocks.size(report.value)
    if report.stationarity <= tolerance:
        return state, claim_optimal(report, size, tolerance, "The optimality conditions hold.")

    best = state.progress
    is_lower = report.value < best.value - _VALUE_PROGRESS * tolerance * size
    is_more_stationary = report.stationarity < best.stationarity / _STATIONARITY_PROGRESS
    if is_lower or is_more_stationary:
        best = Progress(min(report.value, best.value), min(report.stationarity, best.stationarity), state.steps)
        return state._replace(progress=best), report
    if state.steps > best.step + _PATIENCE:
        return state, stalled(report)
    return state, report


def stalled(report: Report) -> Report:
    """End a run at a feasible point that is not stationary."""
    return ended(report, Status.STALLED, "The blocks agree and progress has ended, short of stationarity.")
