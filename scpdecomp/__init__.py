"""Sequential convex programming for nonconvex CVXPY problems. The names in `__all__` are the public API."""

import scpdecomp.problems.plugin  # noqa: F401  Registers method="scp" with CVXPY.
from scpdecomp import feedback
from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import bilinear, inverse, linearize, overestimate
from scpdecomp.problems.problem import Problem
from scpdecomp.problems.scenarios import Scenarios
from scpdecomp.runtime.ranks import rank
from scpdecomp.runtime.result import Batch, Iteration, Result
from scpdecomp.runtime.status import Status

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Iteration",
    "ModelError",
    "Problem",
    "Result",
    "Scenarios",
    "Status",
    "bilinear",
    "feedback",
    "inverse",
    "linearize",
    "overestimate",
    "rank",
]
