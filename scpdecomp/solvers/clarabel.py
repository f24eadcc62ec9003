"""Clarabel, an interior-point solver for all of the cones."""

from collections.abc import Mapping
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, ConicProblem, Outcome, Refinement, Solution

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
_REFINEMENT_SETTINGS: dict[Refinement, dict[str, Any]] = {
    Refinement.OFF: {"iterative_refinement_enable": False, "presolve_enable": False},
    Refinement.PRESOLVE_ONLY: {"iterative_refinement_enable": False},
    Refinement.DEFAULT: {},
    Refinement.CAUTIOUS: {
        "max_step_fraction": 0.9,
        "static_regularization_constant": 1e-7,
        "equilibrate_max_iter": 50,
    },
}
_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_TRIAL_ACCURACY = 1e-8  # Any value will do for the settings that are made only to check the user's options.


class _ListMatrix:
    """A sparse matrix held in lists. Clarabel copies entry by entry, and does so several times faster from lists."""

    has_canonical_format = True

    def __init__(self, matrix: sp.csc_array) -> None:
        self.shape = matrix.shape
        self.data = matrix.data.tolist()
        self.indices = matrix.indices.tolist()
        self.indptr = matrix.indptr.tolist()


class Clarabel:
    """The backend that calls Clarabel. The user's options overrule every other setting."""

    name = "CLARABEL"

    def __init__(self, options: Mapping[str, Any], threads: int) -> None:
        # With chordal decomposition, the multipliers of matrix cones can come back indefinite.
        self._options = {"verbose": False, "max_threads": threads, "chordal_decomposition_enable": False, **options}
        self._settings: dict[tuple[float, Refinement], clarabel.DefaultSettings] = {}
        self._reusable_key: tuple[object, ...] | None = None
        self._reusable: Any = None
        self._make_settings(_TRIAL_ACCURACY, Refinement.DEFAULT)

    def supports(self, cone: Cone) -> bool:
        return True

    def solve(self, problem: ConicProblem, accuracy: float, refinement: Refinement = Refinement.DEFAULT) -> Solution:
        if (accuracy, refinement) not in self._settings:
            self._settings[accuracy, refinement] = self._make_settings(accuracy, refinement)
        settings = self._settings[accuracy, refinement]
        allows_updates = not (settings.presolve_enable or settings.chordal_decomposition_enable)
        try:
            if refinement is Refinement.OFF and allows_updates:
                found = self._reused_solver(problem, settings).solve()
            else:
                found = self._new_solver(problem, settings).solve()
        except BaseException as error:
            # A panic in Rust, as from a failed eigenvalue routine, does not derive from Exception.
            if type(error).__name__ != "PanicException":
                raise
            return conic.failure(Outcome.FAILED, f"Clarabel: {error}")
        status = str(found.status)
        outcome = _OUTCOMES.get(status, Outcome.FAILED)
        return Solution(outcome, np.array(found.x), np.array(found.z), "Clarabel: " + status)

    def _make_settings(self, accuracy: float, refinement: Refinement) -> clarabel.DefaultSettings:
        settings = clarabel.DefaultSettings()
        tolerances = dict.fromkeys(_TOLERANCES, accuracy)
        for name, value in {**tolerances, **_REFINEMENT_SETTINGS[refinement], **self._options}.items():
            if not hasattr(settings, name):
                valid = (key for key in dir(settings) if not key.startswith("_"))
                raise unknown_name("Clarabel option", name, valid)
            try:
                setattr(settings, name, value)
            except (TypeError, OverflowError) as error:
                raise ModelError(f"The Clarabel option {name!r} cannot be {value!r}: {error}") from error
        return settings

    def _new_solver(self, problem: ConicProblem, settings: clarabel.DefaultSettings) -> clarabel.DefaultSolver:
        P, q, A, b, cones = problem
        if self.name not in cones.cache:
            cones.cache[self.name] = [_CONES[cone.kind](cone) for cone in cones.cones]
        translated = cones.cache[self.name]
        return clarabel.DefaultSolver(_ListMatrix(P), q.tolist(), _ListMatrix(A), b.tolist(), translated, settings)

    def _reused_solver(self, problem: ConicProblem, settings: clarabel.DefaultSettings) -> clarabel.DefaultSolver:
        """Return a solver for the problem, which is set up anew only if more than q and b have changed."""
        P, q, A, b, cones = problem
        key = (cones, settings, P.data.tobytes(), A.data.tobytes())
        if key != self._reusable_key:
            # A solver keeps the scaling of the data that it was made with. Making it with ones for q and b means
            # that no answer depends on which problems came before.
            neutral = problem._replace(q=np.ones_like(q), b=np.ones_like(b))
            self._reusable = self._new_solver(neutral, settings)
            self._reusable_key = key
        self._reusable.update(q=q.tolist(), b=b.tolist())
        return self._reusable
