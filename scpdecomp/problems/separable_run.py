"""One run on a separable problem: chooses the method, deals out the blocks, and gathers the result."""

import dataclasses
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods import registry
from scpdecomp.methods.guard import Guarded
from scpdecomp.methods.protocol import CoupledMethod
from scpdecomp.methods.registry import SEPARABLE, Entry, Integers, Traits
from scpdecomp.methods.separable.second_look import second_look
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.call import COMMON_ARGUMENTS, TIMINGS, Call, observer, result_of
from scpdecomp.problems.distribution import Distribution
from scpdecomp.problems.extensive_run import extensive_round
from scpdecomp.problems.sizes import Sizes, sizes_as_vector
from scpdecomp.runtime.driver import Checkpointer, Report
from scpdecomp.runtime.result import Iteration, Result
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.batched.pieces import BlockFailure, block_name
from scpdecomp.structure.coupled.blocks import CoupledBlocks, Coupling
from scpdecomp.structure.coupled.central_path import obstacle
from scpdecomp.structure.extensive import infeasible_copy
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.rounds import Round, solve_in_rounds
from scpdecomp.structure.scaling import first_scaling
from scpdecomp.subproblem.blocks.share import Share
from scpdecomp.subproblem.blocks.template import template_of
from scpdecomp.subproblem.leaves import Vector

# Newton's method factorises a dense matrix with a row for each coupling row.
_MOST_NEWTON_ROWS = 3000
# It cannot use closed forms, which pay from this many variables on, unless the tolerance is tighter than this.
_MANY_CLOSED_FORMS = 20_000
_TIGHT_TOLERANCE = 1e-5


def traits_of(assembly: Assembly) -> Traits:
    """Return what the blocks have that not every method takes."""
    nonconvex = [f"Block {member.number}" for member in assembly.members if not member.compiled.is_convex]
    integer = [f"Block {member.number}" for member in assembly.members if member.leaves.integer.any()]
    return Traits(
        nonconvex=nonconvex[0] if nonconvex else "",
        integer=integer[0] if integer else "",
        integers=Integers.ANYWHERE if integer else Integers.NONE,
    )


class Run:
    """A run of the method in `entry`, or with None of the one that ``"auto"`` picks. The data must have been read."""

    def __init__(self, assembly: Assembly, call: Call, entry: Entry | None, method_options: Mapping[str, Any]) -> None:
        self._assembly = assembly
        self._call = call
        self._ranks = call.ranks
        self._method_options = method_options
        # The choice among the methods for convex blocks stays open until the blocks have been compiled.
        self._entry = self._ranks.agree(lambda: self._applicable(entry))
        if self._entry is not None:
            self._configured(self._entry)
        self._is_extensive = self._entry is not None and self._entry.is_extensive
        self._is_linear = self._is_extensive or (self._entry is not None and self._entry.needs_linear_blocks)
        self._engine = call.engine(self._is_linear)
        self._tree = self._ranks.agree(lambda: assembly.tree(self._ranks))
        # The seconds of each of the `TIMINGS`, apart from those of the blocks that are being solved.
        self._seconds = np.zeros(len(TIMINGS))
        self._distribution: Distribution | None = None

    def _applicable(self, entry: Entry | None) -> Entry | None:
        traits = traits_of(self._assembly)
        if entry is not None:
            registry.require_applicable(entry, SEPARABLE, traits)
            return entry
        registry.require_solvable(traits)
        if traits.integer:
            return _named("sdm-gs-alm")
        if not traits.nonconvex:
            return None
        nonconvex = [member.compiled for member in self._assembly.members if not member.compiled.is_convex]
        in_constraints = any(site.owner >= 0 for compiled in nonconvex for site in compiled.marking().sites)
        return _named("admm" if in_constraints else "scp")

    def _for_convex(self, share: Share) -> Entry:
        ranks = self._ranks
        if self._assembly.m > _MOST_NEWTON_ROWS or ranks.any(obstacle(share) is not None):
            return _named("excessive-gap")
        tol = self._call.stated_options.tol
        is_large = self._assembly.starts[-1] > _MANY_CLOSED_FORMS and (tol is None or tol > _TIGHT_TOLERANCE)
        try:
            has_many_closed_forms = is_large and all(ranks.gather(lambda: share.is_elementwise))
        except BlockFailure:
            # That method meets the same block, and reports it.
            return _named("excessive-gap")
        return _named("excessive-gap" if has_many_closed_forms else "path-newton")

    def _configured(self, entry: Entry) -> CoupledMethod[Any]:
        return registry.configured(entry, SEPARABLE, self._method_options, COMMON_ARGUMENTS)

    def result(self, sizes: Sizes | None) -> Result:
        """Run the method to its end. `sizes` are those that the user gave."""
        tree = self._tree
        members = self._assembly.members
        start = tree.spread([member.start for member in members], np.nan)
        stated = tree.spread([sizes_as_vector(sizes, member.leaves.x) for member in members], np.nan) if sizes else None
        began = time.perf_counter()
        scaling = self._call.scaling(partial(first_scaling, tree, start, stated))
        self._seconds[0] += time.perf_counter() - began
        sign = self._assembly.sign
        set_up = self._extensive_round if self._is_extensive else self._round
        outcome = solve_in_rounds(Judge(tree, start, stated), scaling, set_up, self._call.limits, sign)
        self._agree_on_steps(outcome.history)
        compilations, timings = self._costs()
        assert self._entry is not None
        return result_of(outcome, self._entry.name, sign, compilations, timings, self._assembly.directory())

    def _agree_on_steps(self, history: list[Iteration]) -> None:
        """Each rank has measured the steps of its own blocks."""
        steps = self._ranks.total(len(history), lambda: [[row.step for row in history]], largest=True)
        for row, step in zip(history, steps.tolist()):
            row.step = step

    def _costs(self) -> tuple[int, dict[str, float]]:
        """Return the compilations and the timings, each of the rank that had most."""
        self._add_seconds()
        self._seconds[1] += self._engine.seconds
        compilations = max(member.compiled.compilations for member in self._assembly.members)
        most = self._ranks.total(1 + len(TIMINGS), lambda: (compilations, self._seconds), largest=True).tolist()
        return int(most[0]), dict(zip(TIMINGS, most[1:]))

    def _add_seconds(self) -> None:
        if self._distribution is not None:
            share = self._distribution.share
            compiling = self._distribution.compiling + share.splitting
            self._seconds += compiling, share.seconds["solver"], share.seconds["derivatives"]

    def _coupling(self, distribution: Distribution) -> Coupling:
        assembly = self._assembly
        tree = self._tree
        b = -self._ranks.total(assembly.m, lambda: [distribution.constant])
        b[: assembly.rows] -= assembly.constant / tree.coupling_units
        units = np.append(tree.coupling_units, assembly.consensus_units(tree))
        return Coupling(b, assembly.unequal, assembly.rows, assembly.name, units, tree.objective_unit)

    def _round(self, start: Array) -> Round:
        """Deal out the blocks in the tree's present scaling, and set the method up on them."""
        call = self._call
        assembly = self._assembly
        self._add_seconds()
        seed = call.stated_options.seed
        distribution = self._ranks.agree(
            lambda: Distribution(assembly, self._tree, start, self._engine.conic, seed, tangents=self._is_linear)
        )
        self._distribution = distribution
        entry = self._entry = self._entry or self._for_convex(distribution.share)
        method = self._configured(entry)
        options = call.options(method.tolerance, method.iterations)
        coupling = self._coupling(distribution)
        has_user_tolerance = call.stated_options.tol is not None
        blocks = CoupledBlocks(
            distribution.share, self._ranks, coupling, self._engine, options, distribution.start, has_user_tolerance
        )

        def completed(state: Any, report: Report) -> Report:
            if report.status is not Claim.OPTIMAL and state is not None:
                finished = method.finish(blocks, state, report)
                report = dataclasses.replace(finished, status=report.status, message=report.message)
            return dataclasses.replace(report, x=distribution.collect(report.x))

        def as_stated(x: Array) -> Array:
            return distribution.collect(x * distribution.units)

        checkpointer = None
        if call.checkpoint is not None:
            checkpointer = Checkpointer(call.checkpoint, "run", blocks.whole, blocks.own, entry.name)
        shown = Vector(assembly.single_variables() if options.callback else [])
        return Round(
            method=Guarded(method, second_look if method.has_extreme_multipliers else None),
            context=blocks,
            options=options,
            units=distribution.units,
            completed=completed,
            dual_units=self._tree.objective_unit / coupling.units,
            observe=observer(options.callback, self._ranks, assembly.directory(), shown, as_stated),
            checkpointer=checkpointer,
        )

    def _extensive_round(self, start: Array) -> Round:
        began = time.perf_counter()
        self._ranks.agree(self._require_linear)
        self._seconds[0] += time.perf_counter() - began
        shown = Vector(self._assembly.single_variables())
        return extensive_round(
            self._call,
            self._tree,
            self._engine,
            start,
            self.explain_infeasibility,
            self._assembly.directory(),
            shown,
            1.0,
        )

    def _require_linear(self) -> None:
        for member, node in zip(self._assembly.members, self._tree.nodes):
            if len(node.local_copies):
                thetas = node.thetas(slice(None))
                model = member.compiled.bind(thetas[0])
                member.compiled.require_same_compiled_form(thetas[0], f"Block {member.number}", thetas)
                if not template_of(model, member.sums).structure.is_linear:
                    raise ModelError(
                        f"Block {member.number} is not linear. "
                        "With integer variables, 'monolithic' needs linear blocks. Use method='sdm-gs-alm'."
                    )

    def explain_infeasibility(self) -> str:
        found = infeasible_copy(self._tree, self._engine)
        if found is None:
            return "The coupling is infeasible: no point meets both it and the blocks."
        block, copy = found
        name = block_name(block, copy if self._assembly.members[block].is_template else -1)
        return f"{name} is infeasible. Its constraints contradict each other."


def _named(name: str) -> Entry:
    return registry.entries_of(SEPARABLE)[name]
