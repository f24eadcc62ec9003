"""Scenario data: arrays with one row a scenario, or a function that loads one."""

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, dense
from scpdecomp.errors import ModelError
from scpdecomp.runtime.options import require_count
from scpdecomp.subproblem.leaves import Leaves


class Scenarios:
    """Scenario data that is loaded on demand, only on the rank that needs it.

    Parameters
    ----------
    load : callable
        ``load(i)`` returns ``{parameter: value}`` for scenario i.
    count : int
        The number of scenarios.
    """

    def __init__(self, load: Callable[[int], Mapping[cp.Parameter, Any]], count: int) -> None:
        if not callable(load):
            raise ModelError(f"load must be a function of the scenario's index, not {load!r}.")
        require_count("count", count, least=0)
        self.load, self.count = load, int(count)

    def __len__(self) -> int:
        return self.count


class ScenarioTable:
    """Gives the parameter vector of each scenario. Arrays are checked at once, loaded data when it is loaded."""

    def __init__(self, data: Any, leaves: Leaves) -> None:
        self._leaves = leaves
        # Their callbacks may read the scenario's parameters.
        self._computed = [p for p in leaves.theta.leaves if isinstance(p, cp.CallbackParam)]
        self._loader = data if isinstance(data, Scenarios) else None
        if self._loader is not None:
            self.count = len(self._loader)
            return
        if not isinstance(data, Mapping) or not data:
            raise ModelError("Scenarios must be a dict {parameter: one row for each scenario} or scp.Scenarios.")
        self._arrays = [(p, checked(self._leaves, p, rows, stacked=True)) for p, rows in data.items()]
        if len({len(rows) for _, rows in self._arrays}) > 1:
            lengths = ", ".join(f"{p.name()} has {len(rows)}" for p, rows in self._arrays)
            raise ModelError(f"The scenario arrays have unequal lengths: {lengths}.")
        self.count = len(self._arrays[0][1])
        self._base = leaves.parameter_values([p.id for p in (*data, *self._computed)])

    def theta(self, index: int) -> Array:
        theta, vector = self._given(index), self._leaves.theta
        if self._computed:
            with vector.assigned(theta):
                for parameter in self._computed:
                    vector.write(theta, parameter, checked(self._leaves, parameter, parameter.value, stacked=False))
        return theta

    def thetas(self, indices: Indices) -> Array:
        """Return the parameter vectors of several scenarios as rows."""
        if self._loader is not None or self._computed:
            return np.array([self.theta(index) for index in indices.tolist()])
        thetas = np.tile(self._base, (len(indices), 1))
        for parameter, rows in self._arrays:
            # Transposed, each row's entries are in column-major order.
            columns = rows[indices].T.reshape(parameter.size, len(indices))
            self._leaves.theta.write_many(thetas, parameter, columns.T)
        return thetas

    def _given(self, index: int) -> Array:
        if self._loader is None:
            theta = self._base.copy()
            for parameter, rows in self._arrays:
                self._leaves.theta.write(theta, parameter, rows[index])
            return theta
        data = self._loader.load(index)
        if not isinstance(data, Mapping):
            raise ModelError(f"load must return a dict {{parameter: value}}, not {type(data).__name__}.")
        values = [(p, checked(self._leaves, p, value, stacked=False)) for p, value in data.items()]
        theta = self._leaves.parameter_values([p.id for p in (*data, *self._computed)])
        for parameter, value in values:
            self._leaves.theta.write(theta, parameter, value)
        return theta


def checked(leaves: Leaves, parameter: Any, data: Any, stacked: bool) -> Array:
    """Return a parameter's new value, or with `stacked` one for each scenario, as a float array."""
    if not isinstance(parameter, cp.Parameter) or parameter.id not in leaves.theta.spans:
        raise ModelError(f"{parameter} is not a Parameter of this problem.")
    name = f"Parameter {parameter.name()}"
    try:
        if isinstance(data, list | tuple) and any(map(sp.issparse, data)):
            data = [dense(item) for item in data]
        if np.iscomplexobj(data):
            raise TypeError("it is complex")
        values = dense(data)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The data for {name} is not a real array of one shape: {error}") from error
    rows = values if stacked else values[None]
    if rows.ndim == 0 or rows.shape[1:] != parameter.shape:
        wanted = str(("scenarios", *parameter.shape)).replace("'", "") if stacked else parameter.shape
        raise ModelError(f"The data for {name} has shape {values.shape}, but must have shape {wanted}.")

    def where(index: int) -> str:
        return f"{name} in scenario {index}" if stacked else name

    finite = np.isfinite(rows).all(axis=tuple(range(1, rows.ndim)))
    if not finite.all():
        raise ModelError(f"{where(int(finite.argmin()))} has a NaN or infinite value.")
    signs_hold = (not parameter.is_nonneg() or (rows >= 0).all()) and (not parameter.is_nonpos() or (rows <= 0).all())
    declared = {key for key, value in parameter.attributes.items() if value}
    if not signs_hold or declared - {"nonneg", "nonpos", "pos", "neg"}:
        for index, row in enumerate(rows):
            try:
                parameter._validate_value(row)
            except ValueError as error:
                raise ModelError(f"{where(index)}: {error}") from error
    return values
