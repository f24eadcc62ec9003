"""A sum of blocks that affine constraints or shared variables tie together."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import cvxpy as cp

from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.methods import registry
from scpdecomp.methods.registry import SEPARABLE, Entry
from scpdecomp.problems import identity
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.block import Block
from scpdecomp.problems.call import COMMON_ARGUMENTS, Call
from scpdecomp.problems.monolithic import Monolithic
from scpdecomp.problems.problem import checked_constraints
from scpdecomp.problems.separable_run import Run
from scpdecomp.problems.sizes import Sizes, stated_sizes
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Iteration, Result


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
        checkpoint: Any = None,
        comm: Any = None,
        scale: Mapping[cp.Variable, Any] | None = None,
        **options: Any,
    ) -> Result:
        """Solve the problem on all ranks together. ``result[variable]`` has a row for each copy of a template.

        It sets the ``value`` of the variables that have only one, and the coupling constraints' ``dual_value``.

        Parameters
        ----------
        method : str
            ``"auto"``, ``"path-newton"``, ``"excessive-gap"``, ``"path-gradient"``, ``"scp"``, ``"admm"``,
            ``"sdm-gs-alm"`` or ``"monolithic"``.
        solver, solver_options, time_limit, seed, verbose, callback, checkpoint, scale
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
        call = Call(
            solver,
            solver_options,
            Ranks(comm),
            tol=tol,
            max_iters=max_iters,
            time_limit=time_limit,
            seed=seed,
            verbose=verbose,
            callback=callback,
        )
        with call.running():
            call.ranks.agree(self._assembly.read_data)
            variables = [variable for block in self._blocks for variable in block._variables.values()]
            sizes = call.ranks.agree(lambda: stated_sizes(scale, variables))
            call.open(checkpoint, method, options, self._fingerprint, lambda: self._loaded(call.ranks))
            registry.require_known(method, SEPARABLE)
            entry = registry.entries_of(SEPARABLE).get(call.method(method))
            result = call.result(lambda: self._solve(entry, options, call, sizes))
        result._directory = self._assembly.directory()
        self._store(result)
        call.say(result)
        return result

    def _fingerprint(self) -> Fingerprint:
        tables, roots = [member.table for member in self._assembly.members], list(self._coupling)
        for member in self._assembly.members:
            roots += [member.block.objective, *member.block.constraints, *member.block._shared]
            roots += [total.summand for total in member.totals]
        supplied = {id_ for table in tables if table for id_ in table.varying}
        return Fingerprint(identity.of_model(roots, supplied), [identity.of_table(table) for table in tables])

    def _loaded(self, ranks: Ranks) -> list[Any]:
        members = zip(self._assembly.members, self._assembly.firsts)
        return [
            identity.first_loaded_theta(own.table, first % ranks.size == ranks.rank, ranks.gather)
            for own, first in members
        ]

    def _solve(self, entry: Entry | None, options: Mapping[str, Any], call: Call, sizes: Sizes | None) -> Result:
        """Run a method, or with None the one that ``"auto"`` picks. The blocks' data must have been read."""
        is_continuous = not any(member.leaves.integer.any() for member in self._assembly.members)
        if entry is None or not (entry.is_extensive and is_continuous):
            return Run(self._assembly, call, entry, options).result(sizes)
        arguments = {**options, **call.arguments, "solver": call.solver, "solver_options": call.solver_options}
        arguments["time_limit"] = max(call.limits.remaining, 0.0)
        result = call.ranks.lead(lambda: self._solve_whole(arguments, sizes))
        result._directory = self._assembly.directory()
        return result

    def _solve_whole(self, options: dict[str, Any], sizes: Sizes | None) -> Result:
        whole, directory, callback = Monolithic(self._assembly), self._assembly.directory(), options.get("callback")
        if callback is not None:
            options["callback"] = lambda row: callback(dataclasses.replace(row, _point=(directory, whole.x())))
        if "starts" in options:
            raise unknown_name("option", "starts", COMMON_ARGUMENTS)
        result = whole.problem.solve(**options, scale=whole.scale(sizes or {}))
        return dataclasses.replace(result, method="monolithic", _x=whole.x(), _z=whole.y(result))

    def _store(self, result: Result) -> None:
        for variable in self._assembly.single_variables():
            variable.save_value(result[variable])
        for constraint in self._coupling:
            constraint.dual_variables[0].save_value(result.dual(constraint))
