"""One solve of a separable problem: chooses the method, builds its context, and gathers the result."""

import dataclasses
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods.consensus.admm import Admm
from scpdecomp.methods.consensus.central import Central
from scpdecomp.methods.consensus.sdm_gs_alm import SdmGsAlm
from scpdecomp.methods.guard import Guarded
from scpdecomp.methods.separable.excessive_gap import ExcessiveGap
from scpdecomp.methods.separable.path_gradient import PathGradient
from scpdecomp.methods.separable.path_newton import PathNewton
from scpdecomp.methods.separable.second_look import second_look
from scpdecomp.methods.separable.two_level import TwoLevel
from scpdecomp.problems import choice
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.call import Call
from scpdecomp.problems.distribution import Distribution
from scpdecomp.problems.sizes import Sizes, laid_out
from scpdecomp.runtime.checkpoint import Checkpoint
from scpdecomp.runtime.driver import Checkpointer, Report, asks_to_stop
from scpdecomp.runtime.options import configure
from scpdecomp.runtime.result import Iteration, Result
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.structure.coupled.blocks import CoupledBlocks, Coupling
from scpdecomp.structure.coupled.central_path import obstacle
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.rounds import Round, solve_in_rounds
from scpdecomp.structure.scaling import first_scaling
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
        try:
            return "excessive-gap" if many and all(ranks.gather(lambda: share.is_elementwise)) else "path-newton"
        except BlockFailure:
            # That method meets the same block, and reports it.
            return "excessive-gap"

    def result(self, name: str, own_options: Mapping[str, Any], sizes: Sizes | None) -> Result:
        assembly, ranks, call = self._assembly, self._ranks, self._call
        self._name = ranks.agree(lambda: self._from_structure(self._kept.method(name) if self._kept else name))
        self._own_options = own_options
        if self._name != "auto":
            configure(self._name, METHODS, own_options, COMMON)
        self._engine = call.engine(self._name in _LINEAR)
        self._tree = tree = ranks.agree(lambda: assembly.tree(ranks))
        start = tree.spread([member.start for member in assembly.members], np.nan)
        stated = tree.spread([laid_out(sizes, own.leaves.x) for own in assembly.members], np.nan) if sizes else None
        began = time.perf_counter()
        scaling = call.scaling(self._kept, partial(first_scaling, tree, start, stated))
        self._seconds = np.array([time.perf_counter() - began, 0.0, 0.0])
        self._distribution: Distribution | None = None
        best, status, message, history = solve_in_rounds(
            Judge(tree, start, stated), scaling, self._round, call.limits, assembly.sign
        )
        steps = ranks.total(len(history), lambda: [[row.step for row in history]], largest=True)
        for row, step in zip(history, steps.tolist()):
            row.step = step
        self._add_seconds()
        self._seconds[1] += self._engine.seconds
        compilations = max(member.compiled.compilations for member in assembly.members)
        compilations, *seconds = ranks.total(4, lambda: (compilations, self._seconds), largest=True).tolist()
        return Result(
            status,
            message,
            self._name,
            assembly.sign * best.value,
            best.violation,
            best.stationarity,
            None if best.bound is None else assembly.sign * best.bound,
            len(history),
            int(compilations),
            dict(zip(("compile", "solver", "derivatives"), seconds)),
            history,
            best.x,
            best.z,
            assembly.directory(),
        )

    def _add_seconds(self) -> None:
        if (own := self._distribution) is not None:
            self._seconds += own.compiling + own.share.splitting, *own.share.seconds.values()

    def _round(self, start: Array) -> Round:
        assembly, ranks, tree, engine = self._assembly, self._ranks, self._tree, self._engine
        self._add_seconds()
        arguments = assembly, tree, start, engine.conic, self._common.get("seed", 0), self._name in _LINEAR
        self._distribution = own = ranks.agree(lambda: Distribution(*arguments))
        if self._name == "auto":
            self._name = self._for_convex(own)
        method = configure(self._name, METHODS, self._own_options, COMMON)
        options = self._call.options(method)
        guarded = Guarded(method, second_look if method.has_extreme_prices else None)
        b = -ranks.total(assembly.m, lambda: [own.constant])
        b[: assembly.rows] -= assembly.constant / tree.coupling_units
        row_units = np.append(tree.coupling_units, assembly.consensus_units(tree))
        coupling = Coupling(b, assembly.unequal, assembly.rows, assembly.name, row_units, tree.objective_unit)
        context = CoupledBlocks(own.share, ranks, coupling, engine, options, own.start, "tol" in self._common)
        directory = assembly.directory()
        single = Vector([assembly.holders[id_][0].block._variables[id_] for id_ in assembly.single if options.callback])

        def observe(row: Iteration, x: Array) -> bool:
            seen = dataclasses.replace(row, _point=(directory, own.collect(x * own.units)))
            values = np.zeros(single.size)
            for variable in single.leaves:
                single.write(values, variable, seen[variable])
            with single.assigned(values):
                return asks_to_stop(ranks.agree(lambda: options.callback(seen)))  # type: ignore[misc]

        def whole(state: Any, report: Report) -> Report:
            if report.status is not Claim.OPTIMAL and state is not None:
                report = dataclasses.replace(
                    method.finish(context, state, report), status=report.status, message=report.message
                )
            return dataclasses.replace(report, x=own.collect(report.x))

        checkpointer = Checkpointer(self._kept, "run", context.whole, context.own, self._name) if self._kept else None
        duals, watch = tree.objective_unit / row_units, options.callback and observe
        return Round(guarded, context, options, own.units, whole, duals, watch, checkpointer, method.iterations > 1)
