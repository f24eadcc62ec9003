"""One solve of a separable problem: chooses the method, builds its context, and gathers the result."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods.consensus.admm import Admm
from scpdecomp.methods.consensus.central import Central
from scpdecomp.methods.consensus.sdm_gs_alm import SdmGsAlm
from scpdecomp.methods.guard import Guarded, verdict
from scpdecomp.methods.separable.central_path import obstacle
from scpdecomp.methods.separable.context import Context, Coupling
from scpdecomp.methods.separable.ending import final_report, second_look
from scpdecomp.methods.separable.excessive_gap import ExcessiveGap
from scpdecomp.methods.separable.path_gradient import PathGradient
from scpdecomp.methods.separable.path_newton import PathNewton
from scpdecomp.methods.separable.two_level import TwoLevel
from scpdecomp.problems import choice
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.call import Call
from scpdecomp.problems.distribution import Distribution
from scpdecomp.runtime.checkpoint import Checkpoint
from scpdecomp.runtime.driver import Ending, Keeper, asks_to_stop, drive, nowhere
from scpdecomp.runtime.options import configure
from scpdecomp.runtime.result import Iteration, Result
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.solvers.program import Engine
from scpdecomp.subproblem.leaves import Vector

METHODS: dict[str, type] = {
    "excessive-gap": ExcessiveGap,
    "path-gradient": PathGradient,
    "path-newton": PathNewton,
    "scp": TwoLevel,
    "admm": Admm,
    "sdm-gs-alm": SdmGsAlm,
    "monolithic": Central,
}
COMMON = [name for name in choice.COMMON if name != "starts"]
_LINEAR = ("sdm-gs-alm", "monolithic")
# Newton's method factorises a dense matrix with a row for each coupling row, and cannot use closed forms.
_MOST_NEWTON_ROWS, _MANY_CLOSED_FORMS = 3000, 20_000


class Run:
    def __init__(self, assembly: Assembly, call: Call, kept: Checkpoint | None) -> None:
        self._assembly, self._call, self._kept, self._ranks, self._common = (
            assembly,
            call,
            kept,
            call.ranks,
            call.common,
        )

    def _from_structure(self, name: str) -> str:
        """Say why a method does not apply. The choice among those for convex blocks stays open."""
        members = self._assembly.members
        nonconvex = [member for member in members if not member.compiled.is_convex]
        integer = [member.number for member in members if member.leaves.integer.any()]
        if nonconvex and integer:
            raise ModelError(f"Block {nonconvex[0].number} is not convex, and no method takes that with integers.")
        if integer and name not in ("auto", *_LINEAR):
            raise ModelError(
                f"Block {integer[0]} has integer variables, which {name!r} cannot take. Use method='sdm-gs-alm'."
            )
        if nonconvex and name not in ("auto", "scp", "admm"):
            raise ModelError(
                f"Block {nonconvex[0].number} is not convex, which {name!r} needs. Use method='scp' or 'admm'."
            )
        if name != "auto" or not (integer or nonconvex):
            return name
        constrained = any(site.owner >= 0 for member in nonconvex for site in member.compiled.marking().sites)
        return "sdm-gs-alm" if integer else "admm" if constrained else "scp"

    def _for_convex(self, own: Distribution) -> str:
        share, ranks, tol = own.share, self._ranks, self._common.get("tol")
        if self._assembly.m > _MOST_NEWTON_ROWS or ranks.any(obstacle(share) is not None):
            return "excessive-gap"
        many = self._assembly.starts[-1] > _MANY_CLOSED_FORMS and (tol is None or tol > 1e-5)
        return "excessive-gap" if many and all(ranks.gather(lambda: share.is_elementwise)) else "path-newton"

    def result(self, name: str, own_options: Mapping[str, Any]) -> Result:
        assembly, ranks = self._assembly, self._ranks
        name = ranks.agree(lambda: self._from_structure(name))
        if name != "auto":
            configure(name, METHODS, own_options, COMMON)
        engine, seed = self._call.engine(name in _LINEAR), self._common.get("seed", 0)
        own = ranks.agree(lambda: Distribution(assembly, ranks, engine.conic, seed, name in _LINEAR))
        try:
            name = self._for_convex(own) if name == "auto" else name
            ending = self._drive(own, engine, configure(name, METHODS, own_options, COMMON))
        except BlockFailure as failure:
            ending = Ending(nowhere(own.start), *verdict(failure), [])
        best, status, message, history, _ = ending
        steps = ranks.total(len(history), lambda: [[row.step for row in history]], largest=True)
        for row, step in zip(history, steps.tolist()):
            row.step = step
        compilations = max(member.compiled.compilations for member in assembly.members)
        solving, derivatives = own.share.seconds.values()
        figures = compilations, own.compiling + own.share.splitting, solving + engine.seconds, derivatives
        compilations, *seconds = ranks.total(4, lambda: figures, largest=True).tolist()
        return Result(
            status,
            message,
            name,
            assembly.sign * best.value,
            best.violation,
            best.stationarity,
            None if best.bound is None else assembly.sign * best.bound,
            len(history),
            int(compilations),
            dict(zip(("compile", "solver", "derivatives"), seconds)),
            history,
            own.collect(best.x),
            best.z,
            assembly.directory(),
        )

    def _drive(self, own: Distribution, engine: Engine, method: Any) -> Ending:
        assembly, ranks, options = self._assembly, self._ranks, self._call.options(method)
        guarded = Guarded(method, None if getattr(method, "is_firm", False) else second_look)
        b = -ranks.total(assembly.m, lambda: [own.constant])
        b[: len(assembly.constant)] -= assembly.constant
        coupling, directory = Coupling(b, assembly.unequal, assembly.rows, assembly.name), assembly.directory()
        context = Context(own.share, ranks, coupling, engine, options, own.start, "tol" in self._common)

        single = Vector([assembly.holders[id_][0].block._variables[id_] for id_ in assembly.single if options.callback])

        def observe(row: Iteration, x: Array) -> bool:
            seen, values = dataclasses.replace(row, _point=(directory, own.collect(x))), np.zeros(single.size)
            for variable in single.leaves:
                single.write(values, variable, seen[variable])
            with single.assigned(values):
                return asks_to_stop(ranks.agree(lambda: options.callback(seen)))  # type: ignore[misc]

        keeper, watch = (
            (Keeper(self._kept, "run", context.whole, context.own) if self._kept else None),
            options.callback and observe,
        )
        ending = drive(guarded, context, options, self._call.limits, assembly.sign, watch, keeper)
        return ending._replace(best=final_report(method, context, ending))
