"""Clarabel, an interior-point solver for all of the cones."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np

from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, ConicProblem, Outcome, Solution

_OUTCOMES = {
    "Solved": Outcome.SOLVED,
    "AlmostSolved": Outcome.INACCURATE,
    "PrimalInfeasible": Outcome.INFEASIBLE,
    "DualInfeasible": Outcome.UNBOUNDED,
}
_CONES = {
    conic.ZERO: lambda cone: clarabel.ZeroConeT(cone.size),
    conic.NONNEG: lambda cone: clarabel.NonnegativeConeT(cone.size),
    conic.SOC: lambda cone: clarabel.SecondOrderConeT(cone.size),
    conic.PSD: lambda cone: clarabel.PSDTriangleConeT(cone.size),
    conic.EXP: lambda cone: clarabel.ExponentialConeT(),
    conic.POWER: lambda cone: clarabel.PowerConeT(cone.alpha),
    conic.POWER_ND: lambda cone: clarabel.GenPowerConeT(list(cone.alpha), 1),
}
# For a second attempt: shorter steps, a more regular linear system and no splitting of matrix cones.
_CAUTIOUS = {
    "max_step_fraction": 0.9,
    "static_regularization_constant": 1e-7,
    "equilibrate_max_iter": 50,
    "chordal_decomposition_enable": False,
}


class _Matrix:
    """Clarabel copies a matrix entry by entry, and does so several times faster from lists."""

    has_canonical_format = True

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self.data, self.indices, self.indptr = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()


class Clarabel:
    name = "CLARABEL"

    def __init__(self, options: Mapping[str, Any], threads: int) -> None:
        self._options = {"verbose": False, "max_threads": threads, **options}
        self._settings: dict[tuple[float, bool], Any] = {}
        self._make_settings(1e-8, cautious=False)

    def supports(self, cone: Cone) -> bool:
        return True

    def _make_settings(self, accuracy: float, cautious: bool) -> Any:
        settings = clarabel.DefaultSettings()
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        for name, value in {**tolerances, **(_CAUTIOUS if cautious else {}), **self._options}.items():
            if not hasattr(settings, name):
                valid = (key for key in dir(settings) if not key.startswith("_"))
                raise unknown_name("Clarabel option", name, valid)
            try:
                setattr(settings, name, value)
            except (TypeError, OverflowError) as error:
                raise ModelError(f"The Clarabel option {name!r} cannot be {value!r}: {error}") from error
        return settings

    def solve(self, problem: ConicProblem, accuracy: float, cautious: bool = False) -> Solution:
        P, q, A, b, cones = problem
        if self.name not in cones.cache:
            cones.cache[self.name] = [_CONES[cone.kind](cone) for cone in cones.cones]
        if (accuracy, cautious) not in self._settings:
            self._settings[accuracy, cautious] = self._make_settings(accuracy, cautious)
        settings = self._settings[accuracy, cautious]
        try:
            # A new solver each time: an updated one keeps the scaling of its first data.
            found = clarabel.DefaultSolver(
                _Matrix(P), q.tolist(), _Matrix(A), b.tolist(), cones.cache[self.name], settings
            ).solve()
        except BaseException as error:
            # A panic in Rust, as from a failed eigenvalue routine, does not derive from Exception.
            if type(error).__name__ != "PanicException":
                raise
            return conic.failure(Outcome.FAILED, f"Clarabel: {error}")
        status = str(found.status)
        return Solution(
            _OUTCOMES.get(status, Outcome.FAILED), np.array(found.x), np.array(found.z), "Clarabel: " + status
        )
