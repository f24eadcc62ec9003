"""SCS, a first-order solver."""

import contextlib
import io
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import scs

from scpdecomp.arrays import Indices, join
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Outcome, Refinement, Solution

_OUTCOMES = {1: Outcome.SOLVED, 2: Outcome.INACCURATE, -2: Outcome.INFEASIBLE, -1: Outcome.UNBOUNDED}
_INTERRUPTED = -5  # The status with which SCS answers Ctrl-C.
_MAX_ITERATIONS = 20_000  # A fifth of the default of SCS, since a method solves many subproblems.
_CONE_ORDER = (conic.ZERO, conic.NONNEG, conic.SOC, conic.PSD, conic.EXP, conic.POWER)
_COMMON_OPTIONS = (
    "acceleration_interval acceleration_lookback adaptive_scale alpha eps_abs eps_infeas eps_rel "
    "max_iters normalize rho_x scale time_limit_secs verbose"
).split()


def _translate(cones: Cones) -> tuple[dict[str, Any], Indices]:
    """Return the description of the cones that SCS takes, and the order of the rows that goes with it.

    SCS wants the cones sorted by kind, and matrices as their lower triangle, column by column.
    """
    by_kind: dict[str, list[Cone]] = {kind: [] for kind in _CONE_ORDER}
    row_order = []
    for cone, span in sorted(cones.spans(), key=lambda pair: _CONE_ORDER.index(pair[0].kind)):
        rows = np.arange(span.start, span.stop)
        if cone.kind == conic.PSD:
            i, j, _ = conic.triangle(cone.size)
            rows = rows[np.lexsort((j, i))]
        row_order.append(rows)
        by_kind[cone.kind].append(cone)
    description = {
        "z": sum(cone.size for cone in by_kind[conic.ZERO]),
        "l": sum(cone.size for cone in by_kind[conic.NONNEG]),
        "q": [cone.size for cone in by_kind[conic.SOC]],
        "s": [cone.size for cone in by_kind[conic.PSD]],
        "ep": len(by_kind[conic.EXP]),
        "p": [cone.alpha for cone in by_kind[conic.POWER]],
    }
    return description, join(row_order)


def _check_option(name: str, value: object) -> None:
    """Raise a ModelError unless SCS accepts the option for a trivial problem."""
    trivial = {"A": sp.csc_matrix(np.ones((1, 1))), "b": np.ones(1), "c": np.zeros(1)}
    try:
        scs.SCS(trivial, {"l": 1}, **{"verbose": False, name: value})
    except (TypeError, ValueError) as error:
        if name not in _COMMON_OPTIONS:
            raise unknown_name("SCS option", name, _COMMON_OPTIONS) from error
        raise ModelError(f"The SCS option {name!r} cannot be {value!r}: {error}") from error


class Scs:
    """The backend that calls SCS. The user's options overrule every other setting."""

    name = "SCS"

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        if "eps" in self._options:
            # This is CVXPY's spelling for both tolerances.
            tolerance = self._options.pop("eps")
            self._options["eps_abs"] = tolerance
            self._options["eps_rel"] = tolerance
        for name, value in self._options.items():
            _check_option(name, value)

    def supports(self, cone: Cone) -> bool:
        return cone.kind in _CONE_ORDER

    def solve(self, problem: ConicProblem, accuracy: float, refinement: Refinement = Refinement.DEFAULT) -> Solution:
        data, description, row_order = self._restate(problem)
        settings = {"verbose": False, "eps_abs": accuracy, "eps_rel": accuracy, "max_iters": _MAX_ITERATIONS}
        if refinement is Refinement.CAUTIOUS:
            settings["acceleration_lookback"] = 0
        settings |= self._options
        # SCS prints some warnings even when it is told to be quiet.
        output = sys.stdout if self._options.get("verbose") else io.StringIO()
        try:
            with contextlib.redirect_stdout(output):
                found = scs.SCS(data, description, **settings).solve()
        except ValueError as error:
            return conic.failure(Outcome.FAILED, f"SCS: {error}")

        info = found["info"]
        if info["status_val"] == _INTERRUPTED:
            raise KeyboardInterrupt
        z = np.empty(len(problem.b))
        z[row_order] = found["y"][: len(z)]
        outcome = _OUTCOMES.get(info["status_val"], Outcome.FAILED)
        return Solution(outcome, found["x"], z, "SCS: " + info["status"])

    def _restate(self, problem: ConicProblem) -> tuple[dict[str, Any], dict[str, Any], Indices]:
        """Return the data and the cones in the form of SCS, and the order in which it gets the rows."""
        P, q, A, b, cones = problem
        if self.name not in cones.cache:
            cones.cache[self.name] = _translate(cones)
        description, row_order = cones.cache[self.name]
        data = {"P": sp.csc_matrix(P), "c": q, "A": sp.csc_matrix(A[row_order]), "b": b[row_order]}
        if not len(b):
            # SCS needs a row, so it gets 0 <= 1.
            data |= {"A": sp.csc_matrix((1, len(q))), "b": np.ones(1)}
            description = {"l": 1}
        return data, description, row_order
