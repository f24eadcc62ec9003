"""A first stage plus the expected cost of the recourse."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, dense
from scpdecomp.errors import ModelError
from scpdecomp.problems.call import Call
from scpdecomp.problems.problem import Problem
from scpdecomp.problems.sampling import checked_probabilities
from scpdecomp.problems.scenarios import Sampler, Scenarios
from scpdecomp.problems.stages import Stages, sign_of
from scpdecomp.problems.two_stage_run import Run
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Iteration, Result


class TwoStage:
    """Decide the first stage now, and the second in each scenario.

    Parameters
    ----------
    first : cvxpy.Problem or Problem
        Its variables are the first stage.
    second : cvxpy.Problem or Problem
        One scenario, written with Parameters. It may use the first stage's variables.
    scenarios : dict, Scenarios or Sampler
        ``{parameter: array}`` with one row for each scenario, a function that loads one, or one that draws one.
    probabilities : array, optional
        One for each scenario; equal by default. Their sum may miss 1 by up to 1e-3.
    """

    def __init__(
        self,
        first: cp.Problem | Problem,
        second: cp.Problem | Problem,
        scenarios: Mapping[cp.Parameter, Any] | Scenarios | Sampler,
        probabilities: Any = None,
    ) -> None:
        self._first, self._second, self._scenarios, self._sign = first, second, scenarios, sign_of(first, second)
        self._probabilities: Array | None = None
        self._last: Result | None = None
        if isinstance(scenarios, Sampler):
            if probabilities is not None:
                raise ModelError("A Sampler takes no probabilities: its draws are equally likely.")
            return
        count = _count(scenarios)
        equal = probabilities is None
        self._probabilities = np.full(count, 1 / count) if equal else checked_probabilities(probabilities, count)

    @property
    def first(self) -> cp.Problem | Problem:
        """The first stage."""
        return self._first

    @property
    def second(self) -> cp.Problem | Problem:
        """The second stage."""
        return self._second

    @property
    def scenarios(self) -> Mapping[cp.Parameter, Any] | Scenarios | Sampler:
        """The scenarios as they were given."""
        return self._scenarios

    @property
    def probabilities(self) -> Array | None:
        """A copy of the scenarios' probabilities, or None for a `Sampler`."""
        return None if self._probabilities is None else self._probabilities.copy()

    @cached_property
    def _stages(self) -> Stages:
        return Stages(self._first, self._second, self._sign)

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
        samples: int | None = None,
        scale: Mapping[cp.Variable, Any] | None = None,
        **options: Any,
    ) -> Result:
        """Solve the problem on all ranks together, and set the first stage's values.

        ``result[variable]`` has a row for each scenario if the variable is of the second stage.

        Parameters
        ----------
        method : str
            ``"auto"``, ``"l-shaped"``, ``"barrier"``, ``"mirror-descent"``, ``"admm"``, ``"sdm-gs-alm"`` or
            ``"monolithic"``.
        solver, solver_options, tol, max_iters, time_limit, seed, verbose, callback, checkpoint, comm, scale
            As in `Separable.solve`. Linear problems go to HiGHS by default, which then takes the `solver_options`.
        samples : int, optional
            How many samples to draw: 20,000 by default for ``"mirror-descent"``, and otherwise 1,000 of a `Sampler`.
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
            run = Run(self._stages, self._scenarios, self._probabilities, samples, call, fresh=False)
            run.open(checkpoint, method, options)
            result = call.result(lambda: run.solve(method, options, scale))
        result._directory = run.directory(result)
        self._stages.first.store(result, self._first_values(result))
        self._last = result
        call.say(result)
        return result

    def evaluate(
        self,
        values: Mapping[Any, Any] | Result | None = None,
        *,
        solver: str | None = None,
        solver_options: Mapping[str, Any] | None = None,
        tol: float | None = None,
        time_limit: float | None = None,
        seed: int | None = None,
        comm: Any = None,
        samples: int | None = None,
    ) -> Result:
        """Solve every scenario for a given first stage. The result's ``value`` is the total expected cost.

        With a `Sampler` it is an estimate with an ``interval``, from other draws than `solve` uses.

        Parameters
        ----------
        values : dict or Result, optional
            ``{variable: value}`` for the first stage, or a result. Other variables keep their ``value``.
        solver, solver_options, tol, time_limit, seed, comm, samples
            As in `solve`.
        """
        call = Call(solver, solver_options, Ranks(comm), tol=tol, time_limit=time_limit, seed=seed)
        with call.running():
            run = Run(self._stages, self._scenarios, self._probabilities, samples, call, fresh=True)
            x = self._given(values)
            run.open(None, "evaluate", {}, x)
            return call.result(lambda: run.evaluate(x, values if isinstance(values, Result) else self._last))

    def _first_values(self, result: Result) -> Array:
        vector = self._stages.first.leaves.x
        x = np.zeros(vector.size)
        for variable in vector.leaves:
            vector.write(x, variable, result[variable])
        return x

    def _given(self, values: Mapping[Any, Any] | Result | None) -> Array:
        leaves = self._stages.first.leaves
        if isinstance(values, Result):
            try:
                return self._first_values(values)
            except (KeyError, ValueError, IndexError) as error:
                raise ModelError(f"That result is not of this first stage: {error}") from error
        if not isinstance(values, Mapping | None):
            raise ModelError(f"values must be a dict {{variable: value}} or a Result, not {type(values).__name__}.")
        x = leaves.start_values()
        for key, value in (values or {}).items():
            variable = next(
                (v for v in leaves.x.leaves if v is key or (isinstance(key, str) and v.name() == key)), None
            )
            if variable is None:
                raise ModelError(f"{key} is not a variable of the first stage.")
            if np.shape(value) != variable.shape or not np.isfinite(dense(value)).all():
                raise ModelError(f"The value of {variable.name()} must be finite and have shape {variable.shape}.")
            leaves.x.write(x, variable, dense(value))
        for variable in leaves.x.leaves:
            if np.isnan(x[leaves.x.spans[variable.id]]).any():
                raise ModelError(f"The first-stage variable {variable.name()} has no value.")
        return x


def _count(scenarios: Any) -> int:
    if not isinstance(scenarios, Scenarios) and not (isinstance(scenarios, Mapping) and scenarios):
        raise ModelError(
            "scenarios must be a dict {parameter: one row for each scenario}, scp.Scenarios or scp.Sampler."
        )
    rows = scenarios if isinstance(scenarios, Scenarios) else next(iter(scenarios.values()))
    try:
        count = len(rows)
    except TypeError as error:
        raise ModelError(f"The scenario data must have one row for each scenario, but is {rows!r}.") from error
    if not count:
        raise ModelError("There must be at least one scenario.")
    return count
