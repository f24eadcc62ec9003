"""Sequential convex programming for nonconvex CVXPY problems. The names in `__all__` are the public API."""

import scpdecomp.problems.plugin  # noqa: F401  Registers method="scp" with CVXPY.
from scpdecomp import feedback
from scpdecomp.errors import ModelError
from scpdecomp.formats.smps import read_smps
from scpdecomp.marks.atoms import bilinear, inverse, linearize, overestimate
from scpdecomp.marks.outside import external, shooting
from scpdecomp.problems.block import Block
from scpdecomp.problems.problem import Problem
from scpdecomp.problems.scenarios import Sampler, Scenarios
from scpdecomp.problems.separable import Separable
from scpdecomp.problems.tracker import Feedback, Tracker, TrackerStep
from scpdecomp.problems.two_stage import TwoStage
from scpdecomp.runtime.ranks import rank
from scpdecomp.runtime.result import Batch, Iteration, Result
from scpdecomp.runtime.saving import load_result
from scpdecomp.runtime.status import Status
from scpdecomp.subproblem.derivatives.check import DerivativeCheck, check_derivatives

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Block",
    "DerivativeCheck",
    "Feedback",
    "Iteration",
    "ModelError",
    "Problem",
    "Result",
    "Sampler",
    "Scenarios",
    "Separable",
    "Status",
    "Tracker",
    "TrackerStep",
    "TwoStage",
    "bilinear",
    "check_derivatives",
    "external",
    "feedback",
    "inverse",
    "linearize",
    "load_result",
    "overestimate",
    "rank",
    "read_smps",
    "shooting",
]
