"""One nonconvex problem, solved once, from many starts or for many scenarios."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods import registry
from scpdecomp.methods.sequential.full_step import FullStep
from scpdecomp.problems import choice, identity
from scpdecomp.problems.call import Call
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.problem_run import Plan, Run
from scpdecomp.problems.scenarios import Scenarios, ScenarioTable
from scpdecomp.problems.sharing import best_of, run_all
from scpdecomp.problems.sizes import ScenarioScalings, sizes_as_vector, stated_sizes
from scpdecomp.problems.tracker import Tracker
from scpdecomp.runtime.checkpoint import UNFINISHED
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.options import Options, require_count
from scpdecomp.runtime.ranks import Ranks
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
        return explain(sites, method, registry.entries_of(registry.PROBLEM)[method].needs_safe_bounds)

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
        ranks = Ranks(comm, alone=starts == 1)
        call = Call(
            solver,
            solver_options,
            ranks,
            in_step=False,
            tol=tol,
            max_iters=max_iters,
            time_limit=time_limit,
            seed=seed,
            verbose=verbose,
            callback=callback,
        )
        leaves = self._compiled.leaves
        with call.running(single_threaded=starts > 1):
            plan = ranks.agree(lambda: self._plan(call, method, options, scale, is_one_of_many=starts > 1))
            theta, start = ranks.agree(lambda: (leaves.parameter_values(), leaves.start_values()))
            self._open(call, checkpoint, method, options, None, starts)
            if call.method(method) != method:
                plan = self._plan(call, call.method(method), options, scale, is_one_of_many=starts > 1)
            finished = call.finished()
            if finished:
                (result,) = self._adopted(finished)
            elif starts == 1:
                result = Run(self._compiled, plan, theta, start, checkpoint=call.checkpoint).result()
                call.close(result)
            else:
                result = self._search(call, plan, theta, start, starts)
        self._compiled.store(result)
        call.say(result)
        return result

    def _search(self, call: Call, plan: Plan, theta: Array, start: Array, starts: int) -> Result:
        """Return the best result of several starts, which the ranks share."""
        scaling = cache(lambda: self._compiled.first_scaling(theta, start, plan.sizes))

        def run(number: int) -> Result:
            return Run(self._compiled, plan, theta, _given(start, number), number, scaling=scaling).result()

        results = self._shared(call, plan, starts, "start", run)
        best = self._best_of(call, plan, results, theta, scaling())
        call.close(best, _are_finished(results))
        return best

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
        ranks = Ranks(comm)
        call = Call(
            solver,
            solver_options,
            ranks,
            in_step=False,
            tol=tol,
            max_iters=max_iters,
            time_limit=time_limit,
            seed=seed,
            verbose=verbose,
            callback=callback,
        )
        leaves = self._compiled.leaves
        with call.running():
            plan = ranks.agree(lambda: self._plan(call, method, options, scale, is_one_of_many=True))
            table, start = ranks.agree(lambda: (ScenarioTable(scenarios, leaves), leaves.start_values()))
            self._open(call, checkpoint, method, options, table, starts)
            finished = call.finished()
            if finished:
                return Batch(self._adopted(finished))
            batch = self._batch(call, plan, table, start, starts)
        call.say(batch)
        return batch

    def _batch(self, call: Call, plan: Plan, table: ScenarioTable, start: Array, starts: int) -> Batch:
        """Solve every scenario of the table, each from that many starts."""
        compiled = self._compiled
        scalings = ScenarioScalings(compiled, table, call.ranks, start, plan.sizes)
        spacing = math.ceil(table.count / _CHECKED_SCENARIOS)

        def run(index: int) -> Result:
            theta = table.theta(index)
            scaling = scalings.of(theta)
            thorough = index % spacing == 0
            results = [
                Run(compiled, plan, theta, _given(start, number), number, None, scaling, thorough).result()
                for number in range(starts)
            ]
            return results[0] if starts == 1 else self._best_of(call, plan, results, theta, scaling())

        batch = Batch(self._shared(call, plan, table.count, "scenario", run))
        call.close(batch, _are_finished(batch))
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

    def _plan(self, call: Call, method: Any, options: Mapping[str, Any], scale: Any, is_one_of_many: bool) -> Plan:
        """Check the arguments, and return what all runs of the call share."""
        variables = self._compiled.leaves.x
        name, configured = choice.choose(method, self._compiled.marking().sites, options)
        solver = call.conic_solver(single_threaded=is_one_of_many)
        sizes = stated_sizes(scale, variables.leaves)
        common = call.stated_options
        if is_one_of_many:
            # A progress bar takes the place of the tables of iterations.
            common = dataclasses.replace(common, verbose=False)
        stated = sizes_as_vector(sizes, variables) if sizes else None
        return Plan(name, configured, common, solver, call.limits, is_one_of_many, stated)

    def _open(
        self, call: Call, path: Any, method: Any, options: Mapping[str, Any], table: ScenarioTable | None, starts: int
    ) -> None:
        def fingerprint() -> Fingerprint:
            supplied = None if table is None else table.varying
            model = identity.of_model([self._objective, *self._constraints], supplied)
            return Fingerprint(model, identity.of_table(table))

        def loaded() -> Any:
            return identity.first_loaded_theta(table, call.ranks.rank == 0, call.ranks.gather)

        call.open(path, method, options, fingerprint, loaded, starts=starts)

    def _shared(self, call: Call, plan: Plan, count: int, unit: str, run: Callable[[int], Result]) -> list[Result]:
        """Share the runs among the ranks, and return all results on each."""
        results = run_all(call.ranks, plan, count, unit, run, call.stated_options.verbose, call.checkpoint)
        may_be_foreign = call.ranks.size > 1 or call.checkpoint is not None
        return self._adopted(results) if results and may_be_foreign else results

    def _best_of(self, call: Call, plan: Plan, results: list[Result], theta: Array, scaling: Scaling | None) -> Result:
        tol = plan.options.feasibility
        is_feasible = partial(self._compiled.is_feasible, theta, scaling, tol=tol)
        unit = 1.0 if scaling is None else scaling.objective
        return best_of(results, self._sign, tol, is_feasible, unit, resumable=call.checkpoint is not None)

    def _adopted(self, results: list[Result]) -> list[Result]:
        """Make results from another process answer to this one's variables and constraints."""
        directory = results[0]._directory.renamed(self.variables(), self._constraints)
        for result in results:
            result._directory = directory
        return results


def _given(start: Array, number: int) -> Array:
    """Return the values for a start of this number: the user's for the first, and none for the others."""
    return start if number == 0 else np.full_like(start, np.nan)


def _are_finished(results: Iterable[Result]) -> bool:
    return all(result.status not in UNFINISHED for result in results)
