"""From the end of a search to what may be said of it: the verified value, the lower bound and the status."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.feedback import limits
from scpdecomp.feedback.context import GLOBALLY_OPTIMAL, NEVER_STABLE, Context
from scpdecomp.feedback.goals import HINF, STABILIZE
from scpdecomp.feedback.request import Request
from scpdecomp.feedback.verification import Verified, stabilises, verify
from scpdecomp.runtime.driver import Ending
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim, Findings, verdict

# A lower bound may exceed the value by this share through rounding. One that is higher still is wrong, and is dropped.
_BOUND_ROUNDING = 1e-6


class Judgement(NamedTuple):
    """What a `Design` says of a search's best gain. The `gain` is in the user's units, and None if it is unstable."""

    status: Status
    message: str
    stationarity: float
    gain: Array | None = None
    verified: Verified = Verified(np.inf)
    lower_bound: float | None = None


def judge(request: Request, context: Context, ending: Ending) -> Judgement:
    """Check a search's best gain and its claim on the user's closed loops."""
    K = ending.best.x
    gain = context.structure.unscale(K)
    is_stable = (
        ending.status is not Claim.INFEASIBLE
        and context.goal.instability(K).value < 0
        and stabilises(request, context.structure.order, gain)
    )
    if is_stable:
        return _judge_stable(request, context, ending, gain)
    return _judge_unstable(request, context, ending)


def _judge_stable(request: Request, context: Context, ending: Ending, gain: Array) -> Judgement:
    status = ending.status
    message = ending.message
    stationarity = ending.best.stationarity
    verified = verify(request, context.structure.order, gain)
    value = verified.value

    bound = context.lower_bound
    if request.kind == HINF and context.gap(value) > context.tol and context.limits.remaining > 0:
        bound = max(bound, *(limits.full_order_bound(loop, value) for loop in request.static_loops))
        if status is Status.STALLED and 0 <= value - bound <= context.tol * value:
            status = Claim.OPTIMAL
            message = GLOBALLY_OPTIMAL
            stationarity = 1 - bound / value
    is_valid_bound = np.isfinite(bound) and bound <= value + _BOUND_ROUNDING * abs(value)

    if status is Claim.OPTIMAL:
        doubt = _doubt(request, context, ending.best.x, verified)
        status, message = verdict(status, message, Findings(is_feasible=True, doubt=doubt))
    if verified.certificate is None:
        message += " There is no certificate: the closed loop is too ill conditioned to check one in floating point."
    if isinstance(status, Claim):
        status, message = verdict(status, message, Findings(is_feasible=False))
    return Judgement(
        status=status,
        message=message,
        stationarity=stationarity,
        gain=gain,
        verified=verified,
        lower_bound=min(bound, value) if is_valid_bound else None,
    )


def _doubt(request: Request, context: Context, K: Array, verified: Verified) -> str:
    """Return why not to believe a claim of optimality, or an empty string if the verified figures bear it out."""
    value = verified.value
    searched = value if request.kind == STABILIZE else context.goal.score(K).value
    is_confirmed = value <= searched + context.tol * context.unit(value)
    meets_bound = (verified.hinf or 0) <= request.bound
    if is_confirmed and meets_bound:
        return ""
    return "The closed loop is too ill conditioned to confirm the search's value."


def _judge_unstable(request: Request, context: Context, ending: Ending) -> Judgement:
    status = ending.status
    message = ending.message
    if status in (Claim.OPTIMAL, Status.STALLED):
        status = Claim.LOCALLY_INFEASIBLE
        message = NEVER_STABLE
    if status is not Claim.INFEASIBLE:
        message += " " + (request.unstable_fixed_mode(limits.NEARLY_FIXED) or _advice(context, ending.best.x))
    if isinstance(status, Claim):
        status, message = verdict(status, message, Findings(is_feasible=False))
    return Judgement(status, message, ending.best.stationarity)


def _advice(context: Context, K: Array) -> str:
    discrete = context.structure.discrete
    measure = "spectral radius" if discrete else "abscissa"
    value = context.goal.instability(K).value + float(discrete)
    return (
        f"The best {measure} found is {value:.6g}. A higher order, more starts or a looser mask or max_gain may help."
    )
