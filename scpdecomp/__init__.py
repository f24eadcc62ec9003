"""Sequential convex programming for nonconvex CVXPY problems. The names in `__all__` are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

import scpdecomp.problems.plugin  # noqa: F401  Registers method="scp" with CVXPY.
from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import bilinear, inverse, linearize, overestimate
from scpdecomp.marks.outside import external, shooting
from scpdecomp.problems.block import Block
from scpdecomp.problems.problem import Problem
from scpdecomp.problems.scenarios import Sampler, Scenarios
from scpdecomp.problems.tracker import Feedback, Tracker, TrackerStep
from scpdecomp.runtime.loading import load_result
from scpdecomp.runtime.ranks import rank
from scpdecomp.runtime.result import Batch, Iteration, Result
from scpdecomp.runtime.status import Status
from scpdecomp.subproblem.derivatives.check import DerivativeCheck, check_derivatives

if TYPE_CHECKING:
    from scpdecomp import feedback
    from scpdecomp.formats.smps import read_smps
    from scpdecomp.problems.separable import Separable
    from scpdecomp.problems.two_stage import TwoStage
else:
    # These take half of the import's time, so they load when first used.
    _LATE = {"read_smps": "formats.smps", "Separable": "problems.separable", "TwoStage": "problems.two_stage"}

    def __getattr__(name: str) -> Any:
        if name == "feedback":
            return importlib.import_module("scpdecomp.feedback")
        if name in _LATE:
            return getattr(importlib.import_module(f"scpdecomp.{_LATE[name]}"), name)
        raise AttributeError(f"module 'scpdecomp' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]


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
