"""Clarabel, an interior-point solver for all of the cones."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np

from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, ConicProblem, Manner, Outcome, Solution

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
_MANNERS: dict[Manner, dict[str, Any]] = {
    Manner.HASTY: {"iterative_refinement_enable": False, "presolve_enable": False},
    Manner.UNREFINED: {"iterative_refinement_enable": False},
    Manner.USUAL: {},
    Manner.CAUTIOUS: {"max_step_fraction": 0.9, "static_regularization_constant": 1e-7, "equilibrate_max_iter": 50},
}


class _Matrix:
    """Clarabel copies a matrix entry by entry, and does so several times faster from lists."""

    has_canonical_format = True

    def __init__(self, matrix: Any) -> None:
        self.shape, self.data = matrix.shape, matrix.data.tolist()
        self.indices, self.indptr = matrix.indices.tolist(), matrix.indptr.tolist()


class Clarabel:
    name = "CLARABEL"

    def __init__(self, options: Mapping[str, Any], threads: int) -> None:
        # With chordal decomposition, the multipliers of matrix cones can come back indefinite.
        self._options = {"verbose": False, "max_threads": threads, "chordal_decomposition_enable": False, **options}
        self._settings: dict[tuple[float, Manner], Any] = {}
        self._kept: tuple[Any, Any] = None, None
        self._make_settings(1e-8, Manner.USUAL)

    def supports(self, cone: Cone) -> bool:
        return True

    def _make_settings(self, accuracy: float, manner: Manner) -> Any:
        settings = clarabel.DefaultSettings()
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        for name, value in {**tolerances, **_MANNERS[manner], **self._options}.items():
            if not hasattr(settings, name):
                valid = (key for key in dir(settings) if not key.startswith("_"))
                raise unknown_name("Clarabel option", name, valid)
            try:
                setattr(settings, name, value)
            except (TypeError, OverflowError) as error:
                raise ModelError(f"The Clarabel option {name!r} cannot be {value!r}: {error}") from error
        return settings

    def _set_up(self, problem: ConicProblem, settings: Any, reuse: bool) -> Any:
        P, q, A, b, cones = problem
        if self.name not in cones.cache:
            cones.cache[self.name] = [_CONES[cone.kind](cone) for cone in cones.cones]
        if not reuse:
            return clarabel.DefaultSolver(
                _Matrix(P), q.tolist(), _Matrix(A), b.tolist(), cones.cache[self.name], settings
            )
        # A solver keeps the scaling of the data that it was made with. Making it with ones for q and b means
        # that no answer depends on which problems came before.
        key = (cones, settings, P.data.tobytes(), A.data.tobytes())
        if key != self._kept[0]:
            self._kept = (key, self._set_up(problem._replace(q=np.ones_like(q), b=np.ones_like(b)), settings, False))
        self._kept[1].update(q=q.tolist(), b=b.tolist())
        return self._kept[1]

    def solve(self, problem: ConicProblem, accuracy: float, manner: Manner = Manner.USUAL) -> Solution:
        if (accuracy, manner) not in self._settings:
            self._settings[accuracy, manner] = self._make_settings(accuracy, manner)
        settings = self._settings[accuracy, manner]
        try:
            reuse = manner is Manner.HASTY and not (settings.presolve_enable or settings.chordal_decomposition_enable)
            found = self._set_up(problem, settings, reuse).solve()
        except BaseException as error:
            # A panic in Rust, as from a failed eigenvalue routine, does not derive from Exception.
            if type(error).__name__ != "PanicException":
                raise
            return conic.failure(Outcome.FAILED, f"Clarabel: {error}")
        status = str(found.status)
        return Solution(
            _OUTCOMES.get(status, Outcome.FAILED), np.array(found.x), np.array(found.z), "Clarabel: " + status
        )
