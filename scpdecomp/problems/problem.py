"""One nonconvex problem, solved once, from many starts or for many scenarios."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods.sequential.full_step import FullStep
from scpdecomp.problems import choice, identity
from scpdecomp.problems.compiled import Compiled, Plan
from scpdecomp.problems.scenarios import Scenarios, ScenarioTable
from scpdecomp.problems.sharing import best_of, run_all
from scpdecomp.problems.sizes import ScenarioScalings, laid_out, stated_sizes
from scpdecomp.problems.tracker import Tracker
from scpdecomp.runtime import progress
from scpdecomp.runtime.checkpoint import UNFINISHED, Checkpoint, opened
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.limits import Limits, catching_signals
from scpdecomp.runtime.options import Options, given, require_count
from scpdecomp.runtime.ranks import Ranks, one_thread
from scpdecomp.runtime.result import Batch, Iteration, Result
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.constraints import state
from scpdecomp.subproblem.explain import Explanation, explain

# Of a batch, about so many scenarios are also evaluated by CVXPY itself.
_CHECKED_SCENARIOS = 4


def checked_constraints(constraints: Any) -> list[cp.Constraint]:
    listed = list(constraints) if isinstance(constraints, Iterable) else [] if constraints is None else [constraints]
    for k, constraint in enumerate(listed):
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(f"Constraint {k} is {constraint!r}, which is not a CVXPY constraint.")
    return listed


def checked_parts(objective: Any, constraints: Any) -> list[cp.Constraint]:
    if not isinstance(objective, cp.Minimize | cp.Maximize):
        raise ModelError(f"The objective must be cp.Minimize(...) or cp.Maximize(...), not {type(objective).__name__}.")
    return checked_constraints(constraints)


class Problem:
    """A problem stated in CVXPY, whose nonconvex parts are marked by the user or automatically.

    Parameters
    ----------
    objective : cvxpy.Minimize or cvxpy.Maximize
        The objective.
    constraints : list of cvxpy.Constraint, optional
        The constraints.
    """

    def __init__(
        self, objective: cp.Minimize | cp.Maximize, constraints: Iterable[cp.Constraint] | None = None
    ) -> None:
        self._objective, self._constraints = objective, checked_parts(objective, constraints)
        self._sign = 1.0 if isinstance(objective, cp.Minimize) else -1.0
        self._lazy: Compiled | None = None

    @property
    def objective(self) -> cp.Minimize | cp.Maximize:
        """The objective."""
        return self._objective

    @property
    def constraints(self) -> list[cp.Constraint]:
        """A copy of the list of constraints."""
        return list(self._constraints)

    def variables(self) -> list[cp.Variable]:
        """Return the problem's variables."""
        return list(self._compiled.leaves.x.leaves)

    def parameters(self) -> list[cp.Parameter]:
        """Return the problem's parameters."""
        return list(self._compiled.leaves.theta.leaves)

    @property
    def _compiled(self) -> Compiled:
        if self._lazy is None:
            self._lazy = Compiled(self._objective.expr, self._sign, [state(c) for c in self._constraints])
        return self._lazy

    def explain(self) -> Explanation:
        """Return a table of what is approximated and how, and which method ``"auto"`` picks."""
        sites = self._compiled.marking().sites
        method = choice.automatic(sites)
        return explain(sites, method, method in choice.BOUNDING)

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
        starts: int = 1,
        scale: Mapping[cp.Variable, Any] | None = None,
        **options: Any,
    ) -> Result:
        """Solve the problem, and set the variables' ``value`` and the constraints' ``dual_value``.

        Parameters
        ----------
        method : str
            ``"auto"``, ``"trust-region"``, ``"full-step"``, ``"inner"`` or ``"convex-concave"``.
        solver : str, optional
            The convex solver: Clarabel by default, or any installed CVXPY solver.
        solver_options : dict, optional
            Settings of that solver.
        tol : float, optional
            The largest violation and stationarity that count as converged. The default is 1e-6, but 1e-4
            for the stationarity of a problem with nonconvex matrix inequalities.
        max_iters : int, optional
            The most iterations of each run; 500 by default.
        time_limit : float, optional
            The most seconds for the whole call. It is checked between subproblems.
        seed : int, optional
            Seeds random starts; 0 by default, so runs repeat.
        verbose : bool
            Print a table of iterations, or a progress bar over starts.
        callback : callable, optional
            Called with an `Iteration` after each iteration. Returning True stops the run.
        checkpoint : str or Path, optional
            A file for the progress. If it is there already, the call goes on from it.
        comm : mpi4py.MPI.Comm, optional
            The ranks that share the starts: by default the world under a launcher. One start is always local.
        starts : int
            The number of starts: the variables' values first, then random ones. The best result is returned.
        scale : dict, optional
            ``{variable: size}`` gives a variable's typical size, as a number or an array. It is only a hint.
        **options
            The method's own options.
        """
        require_count("starts", starts, least=1)
        common = given(tol=tol, max_iters=max_iters, time_limit=time_limit, seed=seed, callback=callback)
        common["verbose"] = verbose

        ranks, leaves = Ranks(comm, alone=starts == 1), self._compiled.leaves

        def prepare() -> tuple[Plan, Array, Array]:
            plan = self._plan(method, solver, solver_options, common, options, scale, shared=starts > 1)
            return plan, leaves.parameter_values(), leaves.start_values()

        with catching_signals(), np.errstate(all="ignore"):
            plan, theta, start = prepare() if starts == 1 else ranks.agree(prepare)
            kept = self._opened(checkpoint, ranks, None, (method, solver, common, options), starts)

            if kept and kept.method(method) != method:
                plan = self._replanned(plan, kept.method(method), options)
            scaling = cache(lambda: self._compiled.first_scaling(theta, start, plan.sizes))

            def run(index: int) -> Result:
                values = start if index == 0 else np.full_like(start, np.nan)
                return self._compiled.run(plan, theta, values, index, scaling=scaling)

            if kept and (finished := kept.finished()):
                result = self._as_own(finished)[0]
            else:
                if starts == 1:
                    results = [result := self._compiled.run(plan, theta, start, checkpoint=kept)]
                else:
                    results = self._share(ranks, plan, starts, "start", run, verbose, kept)
                    result = self._best_of(results, plan, theta, scaling(), checkpoint is not None)
                if kept:
                    kept.close(result, all(own.status not in UNFINISHED for own in results))
        self._compiled.store(result)
        if verbose:
            progress.say(result)
        return result

    def solve_scenarios(
        self,
        scenarios: Mapping[cp.Parameter, Any] | Scenarios,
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
        starts: int = 1,
        scale: Mapping[cp.Variable, Any] | None = None,
        **options: Any,
    ) -> Batch:
        """Solve the problem for each scenario, spread over the ranks. Every rank gets every result.

        Each scenario starts from the variables' values, and leaves them and the parameters as they were.

        Parameters
        ----------
        scenarios : dict or Scenarios
            ``{parameter: array}`` with one row for each scenario. Other parameters keep their value.
        method, solver, solver_options, tol, max_iters, time_limit, seed, callback, checkpoint, comm, starts, **options
            As in `solve`.
        scale : dict, optional
            As in `solve`.
        verbose : bool
            Show a progress bar.
        """
        require_count("starts", starts, least=1)
        common = given(tol=tol, max_iters=max_iters, time_limit=time_limit, seed=seed, callback=callback)
        ranks = Ranks(comm)
        plan, table, start = ranks.agree(
            lambda: (
                self._plan(method, solver, solver_options, common, options, scale, shared=True),
                ScenarioTable(scenarios, self._compiled.leaves),
                self._compiled.leaves.start_values(),
            )
        )
        compiled, drawn = self._compiled, np.full_like(start, np.nan)
        spacing = -(-table.count // _CHECKED_SCENARIOS)

        def run(index: int) -> Result:
            theta = table.theta(index)
            scaling = scalings.of(theta)
            thorough = index % spacing == 0
            if starts == 1:
                return compiled.run(plan, theta, start, scaling=scaling, thorough=thorough)
            runs = [compiled.run(plan, theta, drawn if k else start, k, None, scaling, thorough) for k in range(starts)]
            return self._best_of(runs, plan, theta, scaling(), checkpoint is not None)

        with catching_signals(), np.errstate(all="ignore"):
            kept = self._opened(checkpoint, ranks, table, (method, solver, common, options), starts)
            if kept and (finished := kept.finished()):
                return Batch(self._as_own(finished))
            scalings = ScenarioScalings(compiled, table, ranks, start, plan.sizes)
            batch = Batch(self._share(ranks, plan, table.count, "scenario", run, verbose, kept))
            if kept:
                kept.close(batch, all(result.status not in UNFINISHED for result in batch))
        if verbose:
            progress.say(batch)
        return batch

    def tracker(
        self,
        jacobian: str = "exact",
        *,
        refresh_every: int | None = None,
        hessian: str = "exact",
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        tol: float | None = None,
    ) -> Tracker:
        """Return a tracker, which does one convex solve for each new value of the parameters.

        It starts from the variables' values, with the last solve's multipliers. If a variable has no value, the
        problem is solved first.

        Parameters
        ----------
        jacobian : str
            ``"exact"``, or ``"frozen"`` to keep the first Jacobian and correct it with one adjoint in each step.
        refresh_every : int, optional
            Evaluate a frozen Jacobian anew after this many steps.
        hessian : str
            ``"exact"`` for the Lagrangian's Hessian, or ``"none"``.
        solver, solver_options, tol
            As in `solve`.
        """
        compiled, method, options = self._compiled, FullStep(hessian, jacobian, refresh_every), Options(tol=tol)
        backend = Solver(solver, solver_options)
        if np.isnan(compiled.leaves.start_values()).any():
            self.solve(solver=solver, solver_options=solver_options, tol=tol)
        last = compiled.stored
        solved_here = last is not None and np.array_equal(last._x, compiled.leaves.start_values())
        return Tracker(compiled, method, backend, options, last._z if last and solved_here else None)

    def _plan(
        self,
        method: str,
        solver: str | None,
        solver_options: Mapping[str, Any] | None,
        common: Mapping[str, Any],
        own: Mapping[str, Any],
        scale: Any,
        shared: bool,
    ) -> Plan:
        began, options = time.perf_counter(), Options(**common)
        if shared:
            options = dataclasses.replace(options, verbose=False)
        name, configured = choice.choose(method, self._compiled.marking().sites, own)
        backend = Solver(solver, solver_options, threads=int(shared))
        limits = Limits(began + options.time_limit)
        backend.check = limits.check
        backend.is_over = lambda: limits.is_over
        sizes = stated_sizes(scale, self._compiled.leaves.x.leaves)
        stated = laid_out(sizes, self._compiled.leaves.x) if sizes else None
        return Plan(name, configured, options, backend, limits, shared, stated)

    def _replanned(self, plan: Plan, method: str, own: Mapping[str, Any]) -> Plan:
        name, configured = choice.choose(method, self._compiled.marking().sites, own)
        return plan._replace(name=name, method=configured)

    def _opened(
        self, path: Any, ranks: Ranks, table: ScenarioTable | None, arguments: tuple[Any, ...], starts: int
    ) -> Checkpoint | None:
        if path is None and ranks.size == 1:
            return None

        def fingerprint() -> Fingerprint:
            supplied = None if table is None else table.varying
            return Fingerprint(
                identity.of_model([self._objective, *self._constraints], supplied), identity.of_table(table)
            )

        settings = identity.settings(*arguments, starts=starts)
        return opened(
            path, ranks, fingerprint, settings, lambda: identity.first_loaded(table, not ranks.rank, ranks.gather)
        )

    def _share(
        self,
        ranks: Ranks,
        plan: Plan,
        count: int,
        unit: str,
        run: Callable[[int], Result],
        verbose: bool,
        kept: Checkpoint | None,
    ) -> list[Result]:
        with one_thread():
            results = run_all(ranks, plan, count, unit, run, verbose, kept)
        return self._as_own(results) if results and (ranks.size > 1 or kept) else results

    def _best_of(
        self, results: list[Result], plan: Plan, theta: Array, scaling: Scaling | None, resumable: bool
    ) -> Result:
        tol = plan.options.feasibility
        is_feasible = partial(self._compiled.is_feasible, theta, scaling, tol=tol)
        unit = 1.0 if scaling is None else scaling.objective
        return best_of(results, self._sign, tol, is_feasible, unit, resumable)

    def _as_own(self, results: list[Result]) -> list[Result]:
        """Make results from another process answer to this one's variables and constraints."""
        directory = results[0]._directory.renamed(self.variables(), self._constraints)
        for result in results:
            result._directory = directory
        return results
