"""The one source of `converged`, `infeasible`, `locally_infeasible` and `unbounded`.

A method only makes a `Claim`. Whoever has examined the claimed point passes the `Findings` to `verdict`.
"""

import enum
from typing import NamedTuple

from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status

# In large units, an objective near zero is resolved further, by up to this factor, so that one unit still shows.
_FINER = 1e3
# An objective near zero is judged beside this share of its coefficients.
_FLOOR_SHARE = 1e-2


@stored("claim")
class Claim(enum.Enum):
    """What a method believes when it ends, before anyone has checked."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    LOCALLY_INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()


class Findings(NamedTuple):
    """What is known of the point that would be returned. `doubt` is any other reason not to believe the claim."""

    is_feasible: bool
    stationarity: float = 0.0
    tol: float = 0.0
    doubt: str = ""


def verdict(claim: Claim, message: str, findings: Findings) -> tuple[Status, str]:
    """Grant a claim with its message, or say why the run has only stalled."""
    if findings.doubt:
        return Status.STALLED, findings.doubt
    if claim is Claim.UNBOUNDED:
        return Status.UNBOUNDED, message
    if claim is not Claim.OPTIMAL:
        if findings.is_feasible:
            return Status.STALLED, "The point is feasible, but no step from it could be found."
        status = Status.INFEASIBLE if claim is Claim.INFEASIBLE else Status.LOCALLY_INFEASIBLE
        return status, message
    if not findings.is_feasible:
        return Status.STALLED, "The point is nearly optimal, but could not be made to meet the constraints within tol."
    if not findings.stationarity <= findings.tol:
        return Status.STALLED, "The point is feasible, but the optimality conditions do not hold within tol."
    return Status.CONVERGED, message


def objective_floor(coefficients: float, typical: float = 1.0) -> float:
    """Return the size of an objective near zero, from the sum of its coefficients and a `typical` variable's size."""
    return min(_FLOOR_SHARE * coefficients * typical, 1.0) or 1.0


def objective_size(value: float, constant: float, floor: float, unit: float) -> float:
    """Return what an error in a scaled objective is relative to: its value, of which a constant term is no part.

    Near zero it is the `floor`, or less if one of the user's units is less. The objective is in multiples of `unit`.
    """
    magnitude = min(abs(value), abs(value - constant))
    user_unit = max(1 / unit, floor / _FINER)
    return max(magnitude, min(floor, user_unit))
