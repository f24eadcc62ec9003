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
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Manner, Outcome, Solution

_OUTCOMES = {1: Outcome.SOLVED, 2: Outcome.INACCURATE, -2: Outcome.INFEASIBLE, -1: Outcome.UNBOUNDED}
_INTERRUPTED = -5
_ORDER = (conic.ZERO, conic.NONNEG, conic.SOC, conic.PSD, conic.EXP, conic.POWER)
_COMMON_OPTIONS = (
    "acceleration_interval acceleration_lookback adaptive_scale alpha eps_abs eps_infeas eps_rel "
    "max_iters normalize rho_x scale time_limit_secs verbose"
).split()


def _translate(cones: Cones) -> tuple[dict[str, Any], Indices]:
    """SCS wants the cones sorted by kind, and matrices as their lower triangle, column by column."""
    spans = sorted(cones.spans(), key=lambda pair: _ORDER.index(pair[0].kind))
    order = []
    for cone, span in spans:
        rows = np.arange(span.start, span.stop)
        if cone.kind == conic.PSD:
            i, j, _ = conic.triangle(cone.size)
            rows = rows[np.lexsort((j, i))]
        order.append(rows)
    zero, nonneg, soc, psd, exp, power = ([cone for cone, _ in spans if cone.kind == kind] for kind in _ORDER)
    description = {
        "z": sum(cone.size for cone in zero),
        "l": sum(cone.size for cone in nonneg),
        "q": [cone.size for cone in soc],
        "s": [cone.size for cone in psd],
        "ep": len(exp),
        "p": [cone.alpha for cone in power],
    }
    return description, join(order)


class Scs:
    name = "SCS"

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)
        if "eps" in self._options:  # CVXPY's spelling for both tolerances.
            self._options["eps_abs"] = self._options["eps_rel"] = self._options.pop("eps")
        trivial = {"A": sp.csc_matrix(np.ones((1, 1))), "b": np.ones(1), "c": np.zeros(1)}
        for name, value in self._options.items():
            try:
                scs.SCS(trivial, {"l": 1}, **{"verbose": False, name: value})
            except (TypeError, ValueError) as error:
                if name not in _COMMON_OPTIONS:
                    raise unknown_name("SCS option", name, _COMMON_OPTIONS) from error
                raise ModelError(f"The SCS option {name!r} cannot be {value!r}: {error}") from error

    def supports(self, cone: Cone) -> bool:
        return cone.kind in _ORDER

    def solve(self, problem: ConicProblem, accuracy: float, manner: Manner = Manner.USUAL) -> Solution:
        P, q, A, b, cones = problem
        if self.name not in cones.cache:
            cones.cache[self.name] = _translate(cones)
        description, order = cones.cache[self.name]
        data = {"P": sp.csc_matrix(P), "c": q, "A": sp.csc_matrix(A[order]), "b": b[order]}
        if not len(b):  # SCS needs a row.
            data |= {"A": sp.csc_matrix((1, len(q))), "b": np.ones(1)}
            description = {"l": 1}
        settings = {"verbose": False, "eps_abs": accuracy, "eps_rel": accuracy, "max_iters": 20_000}
        if manner is Manner.CAUTIOUS:
            settings["acceleration_lookback"] = 0
        try:
            # SCS prints some warnings even when it is told to be quiet.
            with contextlib.redirect_stdout(sys.stdout if self._options.get("verbose") else io.StringIO()):
                found = scs.SCS(data, description, **settings | self._options).solve()
        except ValueError as error:
            return conic.failure(Outcome.FAILED, f"SCS: {error}")
        info = found["info"]
        if info["status_val"] == _INTERRUPTED:
            raise KeyboardInterrupt
        z = np.empty(len(b))
        z[order] = found["y"][: len(b)]
        return Solution(_OUTCOMES.get(info["status_val"], Outcome.FAILED), found["x"], z, "SCS: " + info["status"])
