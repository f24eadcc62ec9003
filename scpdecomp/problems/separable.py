"""A sum of blocks that affine constraints or shared variables tie together."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.methods.separable.central_path import obstacle
from scpdecomp.methods.separable.context import Context
from scpdecomp.methods.separable.excessive_gap import ExcessiveGap
from scpdecomp.methods.separable.guard import Guarded, verdict
from scpdecomp.methods.separable.path_gradient import PathGradient
from scpdecomp.methods.separable.path_newton import PathNewton
from scpdecomp.methods.separable.two_level import TwoLevel
from scpdecomp.problems import choice
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.block import Block
from scpdecomp.problems.distribution import Distribution
from scpdecomp.problems.monolithic import Monolithic
from scpdecomp.problems.problem import checked_constraints
from scpdecomp.runtime import progress
from scpdecomp.runtime.driver import Ending, Limits, Report, asks_to_stop, drive
from scpdecomp.runtime.options import Options, configure, given
from scpdecomp.runtime.ranks import Ranks, one_thread
from scpdecomp.runtime.result import Iteration, Result
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.pieces import BlockFailure
from scpdecomp.solvers.recovery import Solver

METHODS: dict[str, type] = {
    "excessive-gap": ExcessiveGap,
    "path-gradient": PathGradient,
    "path-newton": PathNewton,
    "scp": TwoLevel,
}
_COMMON = [name for name in choice.COMMON if name != "starts"]
# Newton's method factorises a dense matrix with a row for each coupling row, and cannot use closed forms.
_MOST_NEWTON_ROWS, _MANY_CLOSED_FORMS = 3000, 20_000


class Separable:
    """The sum of some blocks' objectives, subject to their own constraints and to the coupling.

    Parameters
    ----------
    blocks : Block or list of Block
        The blocks. All minimise, or all maximise.
    coupling : list of cvxpy.Constraint, optional
        Affine equalities and inequalities in the blocks' variables and in `Block.sum` terms.
    """

    def __init__(self, blocks: Block | Iterable[Block], coupling: Iterable[cp.Constraint] | None = ()) -> None:
        self._blocks = list(blocks) if isinstance(blocks, Iterable) else [blocks]
        for k, block in enumerate(self._blocks):
            if not isinstance(block, Block):
                raise ModelError(f"Block {k} is {type(block).__name__}, and must be an scp.Block.")
        if not self._blocks or len(set(map(id, self._blocks))) < len(self._blocks):
            raise ModelError("There must be at least one block, and none may be listed twice. Use data= for copies.")
        self._coupling = checked_constraints(coupling)
        self._assembly = Assembly(self._blocks, self._coupling)

    @property
    def blocks(self) -> list[Block]:
        """A copy of the list of blocks."""
        return list(self._blocks)

    @property
    def coupling(self) -> list[cp.Constraint]:
        """A copy of the list of coupling constraints."""
        return list(self._coupling)

    def solve(
        self,
        method: str = "auto",
        *,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        tol: float | None = None,
        max_iters: int | None = None,
        time_limit: float | None = None,
        seed: int | None = None,
        verbose: bool = False,
        callback: Callable[[Iteration], Any] | None = None,
        comm: Any = None,
        **options: Any,
    ) -> Result:
        """Solve the problem on all ranks together. ``result[variable]`` has a row for each copy of a template.

        It sets the ``value`` of the variables that have only one, and the coupling constraints' ``dual_value``.

        Parameters
        ----------
        method : str
            ``"auto"``, ``"path-newton"``, ``"excessive-gap"``, ``"path-gradient"``, ``"scp"`` or ``"monolithic"``.
        solver, solver_options, time_limit, seed, verbose, callback
            As in `Problem.solve`.
        tol : float, optional
            The largest violation, and the largest relative gap or stationarity. The default depends on the method.
        max_iters : int, optional
            The most iterations. The default depends on the method.
        comm : mpi4py.MPI.Comm, optional
            The ranks that share the blocks: by default the world under a launcher.
        **options
            The method's own options.
        """
        common = given(tol=tol, max_iters=max_iters, time_limit=time_limit, seed=seed, callback=callback)
        result = self._solve(method, solver, solver_options, common | {"verbose": verbose}, comm, options)
        self._store(result)
        if verbose:
            progress.say(result)
        return result

    def _solve(
        self,
        method: str,
        solver: str | None,
        solver_options: Mapping[str, Any] | None,
        common: dict[str, Any],
        comm: Any,
        own_options: Mapping[str, Any],
    ) -> Result:
        began, ranks, options = time.perf_counter(), Ranks(comm), dict(own_options)
        if method not in ("auto", "monolithic", *METHODS):
            raise unknown_name("method", method, ["auto", "monolithic", *METHODS])
        checked, backend = Options(**common), Solver(solver, solver_options, threads=1)
        with one_thread(), np.errstate(all="ignore"):
            ranks.agree(self._assembly.read_data)
            if method == "monolithic":
                options |= common | {"solver": solver, "solver_options": solver_options}
                result = ranks.lead(lambda: self._solve_whole(options))
                result._directory = self._assembly.directory()
            else:
                if method != "auto":
                    configure(method, METHODS, options, _COMMON)
                own = ranks.agree(lambda: Distribution(self._assembly, ranks, backend, checked.seed))
                result = _Run(self._assembly, own, ranks, began).result(method, common, options)
        result.timings["total"] = time.perf_counter() - began
        return result

    def _solve_whole(self, options: dict[str, Any]) -> Result:
        whole, directory, callback = Monolithic(self._assembly), self._assembly.directory(), options.get("callback")
        if callback is not None:
            options["callback"] = lambda row: callback(dataclasses.replace(row, _point=(directory, whole.x())))
        if "starts" in options:
            raise unknown_name("option", "starts", _COMMON)
        result = whole.problem.solve(**options)
        return dataclasses.replace(result, method="monolithic", _x=whole.x(), _z=whole.y(result))

    def _store(self, result: Result) -> None:
        assembly = self._assembly
        for id_ in assembly.single:
            variable = assembly.holders[id_][0].block._variables[id_]
            variable.save_value(result[variable])
        for constraint in self._coupling:
            constraint.dual_variables[0].save_value(result.dual(constraint))


class _Run:
    """One solve by a decomposition method."""

    def __init__(self, assembly: Assembly, own: Distribution, ranks: Ranks, began: float) -> None:
        self._assembly, self._own, self._ranks, self._began = assembly, own, ranks, began

    def _choose(self, name: str, tol: float | None) -> str:
        share, ranks = self._own.share, self._ranks
        nonconvex = [int(family.owners[0, 0]) for family in share.families if not family.template.convex]
        nonconvex = [number for own in ranks.gather(lambda: nonconvex) for number in own]
        if nonconvex and name not in ("auto", "scp"):
            raise ModelError(f"Block {min(nonconvex)} is not convex, which {name!r} needs. Use method='scp'.")
        if name != "auto" or nonconvex:
            return "scp" if nonconvex else name
        if self._assembly.m > _MOST_NEWTON_ROWS or ranks.any(obstacle(share) is not None):
            return "excessive-gap"
        many = self._assembly.starts[-1] > _MANY_CLOSED_FORMS and (tol is None or tol > 1e-5)
        return "excessive-gap" if many and all(ranks.gather(lambda: share.is_elementwise)) else "path-newton"

    def result(self, name: str, common: dict[str, Any], own_options: dict[str, Any]) -> Result:
        assembly, own, ranks = self._assembly, self._own, self._ranks
        try:
            name = self._choose(name, common.get("tol"))
            method = configure(name, METHODS, own_options, _COMMON)
            ending = self._drive(method, Options(**{"tol": method.tolerance, "max_iters": method.iterations} | common))
        except BlockFailure as failure:
            ending = Ending(Report(np.nan_to_num(own.start), np.nan, np.nan, False), *verdict(failure), [])
        best, status, message, history, _ = ending
        steps = ranks.total(len(history), lambda: [[row.step for row in history]], largest=True)
        for row, step in zip(history, steps.tolist()):
            row.step = step
        compilations = max(member.compiled.compilations for member in assembly.members)
        figures = compilations, own.compiling, *own.share.seconds.values()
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

    def _drive(self, method: Any, options: Options) -> Ending:
        assembly, own, ranks = self._assembly, self._own, self._ranks
        b = -ranks.total(assembly.m, lambda: [own.constant])
        b[: len(assembly.constant)] -= assembly.constant
        context = Context(own.share, ranks, b, assembly.unequal, assembly.name, options.feasibility, own.start)
        directory = assembly.directory()

        def observe(row: Iteration, x: Array) -> bool:
            seen = dataclasses.replace(row, _point=(directory, own.collect(x)))
            answer = ranks.agree(lambda: options.callback(seen))  # type: ignore[misc]
            return asks_to_stop(answer)

        asks = options.callback is not None or np.isfinite(options.time_limit)
        limits = Limits(self._began + options.time_limit, agree=ranks.any if asks else bool)
        ending = drive(Guarded(method), context, options, limits, assembly.sign, observe if options.callback else None)
        best = ending.best
        if ending.status is Status.CONVERGED or isinstance(method, TwoLevel) or best.z is None:
            return ending
        # Iterations report the blocks' own figures, and seldom a bound.
        return ending._replace(best=context.judge(best.x, best.z))
