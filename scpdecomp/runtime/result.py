"""What a solve returns: plain data that can be pickled and sent between ranks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.runtime import plotting, storage
from scpdecomp.runtime.records import stored
from scpdecomp.runtime.status import Status

# The fields of a result that a file holds as they are.
PLAIN_FIELDS = (
    "message",
    "method",
    "value",
    "violation",
    "stationarity",
    "bound",
    "iterations",
    "compilations",
    "timings",
    "interval",
)
# The figures of an iteration, in the order of a file's columns.
_COLUMNS = ("value", "violation", "stationarity", "step", "time")


class Directory(NamedTuple):
    """Where each variable's entries and each constraint's multipliers stand in a result's flat vectors."""

    # By id: the name, and an index into x of the variable's shape. It is -1 where an entry is zero by declaration.
    variables: dict[int, tuple[str, Indices]]
    # By id, for each of the constraint's dual variables: an index into z, and the factor that gives CVXPY's convention.
    constraints: dict[int, list[tuple[Indices, Any]]]

    def entries(self, variable: Any) -> Indices:
        """Look a variable up by identity, or by name, which also works in another process."""
        name = _name_of(variable)
        known = self.variables.get(getattr(variable, "id", -1))
        if known is not None and known[0] == name:
            return known[1]
        matches = [index for known_name, index in self.variables.values() if known_name == name]
        if len(matches) > 1:
            raise KeyError(f"Several variables are named {name!r}.")
        if not matches:
            raise KeyError(f"{variable} is not a variable of this problem.")
        return matches[0]

    def renamed(self, variables: Sequence[Any], constraints: Sequence[Any]) -> "Directory":
        """Return the directory for the same problem as built here. CVXPY's ids can differ, but not their order."""
        indices = [index for _, index in self.variables.values()]
        constraint_ids = dict.fromkeys(constraint.id for constraint in constraints)
        return Directory(
            variables={variable.id: (variable.name(), index) for variable, index in zip(variables, indices)},
            constraints=dict(zip(constraint_ids, self.constraints.values())),
        )

    def read(self, x: Array, variable: Any) -> Array:
        """Return a variable's value from a flat vector."""
        index = self.entries(variable)
        return np.where(index < 0, 0.0, x[..., index])


def _name_of(variable: Any) -> str | None:
    if isinstance(variable, str):
        return variable
    return variable.name() if hasattr(variable, "name") else None


@stored("iteration")
@dataclass(slots=True)
class Iteration:
    """One row of a run's history, and what a callback receives.

    Inside a callback, ``iteration[variable]`` is the variable's current value.

    Attributes
    ----------
    iteration : int
        Counts from 1.
    value, violation, stationarity : float
        As in `Result`, at this iterate.
    step : float
        The largest change of any variable.
    time : float
        Seconds since the run began.
    details : dict
        The method's own figures, such as the trust-region radius or the phase.
    """

    iteration: int
    value: float
    violation: float
    stationarity: float
    step: float
    time: float
    details: dict[str, float]
    _point: tuple[Directory, Array] | None = field(default=None, repr=False, compare=False)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key in self.details:
                return self.details[key]
            if key in self.__slots__:
                return getattr(self, key)
        if self._point is None:
            raise KeyError(f"{key}: the history keeps no iterates. Collect them with a callback.")
        directory, x = self._point
        return directory.read(x, key)


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of a solve. ``result[variable]`` is a variable's value; its name works as a key too.

    Attributes
    ----------
    status : Status
        Why the run ended. Any status but ``converged`` still comes with the best point seen.
    message : str
        The same in words.
    method : str
        The method that ran.
    value : float
        The objective of the user's problem at the returned point.
    violation : float
        The largest violation of the user's constraints there.
    stationarity : float
        The relative residual of the optimality conditions there; infinite if it was not measured.
    bound : float or None
        A proven bound on the optimal value, where there is one.
    iterations : int
        The number of iterations.
    compilations : int
        How often CVXPY has compiled this problem so far.
    timings : dict
        Seconds spent in ``compile``, ``solver`` and ``derivatives``, and the ``total``.
    history : list of Iteration
        One row for each iteration.
    interval : tuple or None
        Where `value` is an average over samples, a 95 % confidence interval for the expected value.
    """

    status: Status
    message: str
    method: str
    value: float
    violation: float
    stationarity: float
    bound: float | None
    iterations: int
    compilations: int
    timings: dict[str, float]
    history: list[Iteration]
    _x: Array
    _z: Array | None
    _directory: Directory
    interval: tuple[float, float] | None = field(default=None, kw_only=True)

    @property
    def converged(self) -> bool:
        """Whether feasibility and stationarity were checked and hold."""
        return self.status is Status.CONVERGED

    def __getitem__(self, variable: Any) -> Array:
        return self._directory.read(self._x, variable)

    def dual(self, constraint: Any) -> Any:
        """Return a constraint's multipliers as CVXPY's ``dual_value`` has them, or None if there are none.

        Parameters
        ----------
        constraint : Constraint
            One of the problem's constraints.
        """
        if getattr(constraint, "id", None) not in self._directory.constraints:
            raise KeyError(f"{constraint} is not a constraint of this problem.")
        if self._z is None:
            return None
        parts = [self._z[rows] * factor for rows, factor in self._directory.constraints[constraint.id]]
        return parts[0] if len(parts) == 1 else parts

    def save(self, path: storage.FilePath) -> None:
        """Write the result to a file that `load_result` reads. Under MPI, call it on one rank.

        Parameters
        ----------
        path : str or Path
            The file, which is replaced in one step.
        """
        _save(path, self)

    def plot(self) -> Any:
        """Draw the objective, violation and stationarity over the iterations, and return the figure."""
        return plotting.history_figure(self.history, f"{self.method}: {self.status}")

    def __repr__(self) -> str:
        return f"<Result {self.status}, value={self.value:.8g}, violation={self.violation:.1e}>"

    def __str__(self) -> str:
        rows = {
            "status": f"{self.status}: {self.message}",
            "method": f"{self.method}, {self.iterations} iterations, {self.timings['total']:.3g} s",
            "value": f"{self.value:.8g}" + ("" if self.bound is None else f" (bound {self.bound:.8g})"),
            "violation": f"{self.violation:.1e}",
            "stationarity": f"{self.stationarity:.1e}",
        }
        if self.interval is not None:
            rows["interval"] = "{:.8g} to {:.8g}, with 95 % confidence".format(*self.interval)
        return "\n".join(f"{name:<13}{text}" for name, text in rows.items())


class Batch(Sequence[Result]):
    """The results of `Problem.solve_scenarios`, in the order of the scenarios. ``batch[i]`` is a `Result`."""

    def __init__(self, results: list[Result]) -> None:
        self._results = results

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> "Batch": ...

    def __getitem__(self, index: int | slice) -> "Result | Batch":
        return Batch(self._results[index]) if isinstance(index, slice) else self._results[index]

    def __iter__(self) -> Iterator[Result]:
        return iter(self._results)

    @property
    def values(self) -> Array:
        """Each scenario's objective value."""
        return np.array([result.value for result in self])

    @property
    def statuses(self) -> list[Status]:
        """Each scenario's status."""
        return [result.status for result in self]

    @property
    def converged(self) -> bool:
        """Whether every scenario converged."""
        return all(result.converged for result in self)

    @property
    def compilations(self) -> int:
        """How often CVXPY has compiled the problem on any one rank."""
        return max((result.compilations for result in self), default=0)

    def stack(self, variable: Any) -> Array:
        """Return a variable's values with a leading axis for the scenarios.

        Parameters
        ----------
        variable : Variable or str
            A variable of the problem, or its name.
        """
        return np.array([result[variable] for result in self])

    def save(self, path: storage.FilePath) -> None:
        """Write all results to one file, as `Result.save` does.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        _save(path, self)

    def __repr__(self) -> str:
        statuses = self.statuses
        counts = "".join(f", {statuses.count(status)} {status}" for status in Status if status in statuses)
        return f"<Batch of {len(self)} scenarios{counts}>"


def packed_history(history: Sequence[Iteration]) -> dict[str, Any]:
    """Return a history as a few arrays, for a file.

    ``names`` lists the distinct sets of detail names, and ``rows`` says which of them each iteration has.
    """
    layouts: dict[tuple[str, ...], int] = {}
    rows = [layouts.setdefault(tuple(row.details), len(layouts)) for row in history]
    figures = [[getattr(row, name) for name in _COLUMNS] for row in history]
    details = [value for row in history for value in row.details.values()]
    return {
        "figures": np.array(figures, float),
        "names": list(layouts),
        "rows": np.array(rows, int),
        "details": np.array(details, float),
    }


def packed(results: Sequence[Result]) -> dict[str, Any]:
    """Return results as plain data for a file. They must be of one problem, since they share one directory."""
    directory = results[0]._directory if results else Directory({}, {})
    return {
        "results": [_packed_result(result) for result in results],
        "variables": list(directory.variables.items()),
        "constraints": list(directory.constraints.items()),
    }


def _packed_result(result: Result) -> dict[str, Any]:
    return {
        **{name: getattr(result, name) for name in PLAIN_FIELDS},
        "status": str(result.status),
        "history": packed_history(result.history),
        "x": result._x,
        "z": result._z,
    }


def _save(path: storage.FilePath, result: Result | Batch) -> None:
    results = result if isinstance(result, Batch) else [result]
    content = {"finished": packed(results), "is_batch": isinstance(result, Batch)}
    storage.write(storage.checked_path(path, "path"), content)
