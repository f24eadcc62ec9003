"""Why a run ended."""

import enum

from scpdecomp.runtime.records import stored


@stored("status")
class Status(enum.StrEnum):
    """Why a run ended. Each member equals its lower-case name as a string."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    LOCALLY_INFEASIBLE = "locally_infeasible"
    UNBOUNDED = "unbounded"
    SOLVER_ERROR = "solver_error"
    STOPPED = "stopped"

    def __repr__(self) -> str:
        return repr(self.value)
