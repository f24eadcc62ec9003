"""Scenario data: arrays with one row a scenario, or a function that loads one."""

import contextlib
import copy
from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, dense
from scpdecomp.errors import ModelError
from scpdecomp.runtime.options import require_count
from scpdecomp.subproblem.leaves import Leaves

_LOADED = 256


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


class Sampler:
    """A distribution of scenario data, given by a function that draws from it.

    Parameters
    ----------
    draw : callable
        ``draw(rng)`` returns ``{parameter: value}``, and takes all its randomness from that NumPy generator.
    """

    def __init__(self, draw: Callable[[np.random.Generator], Mapping[cp.Parameter, Any]]) -> None:
        if not callable(draw):
            raise ModelError(f"draw must be a function of a random generator, not {draw!r}.")
        self.draw = draw


def drawn(sampler: Sampler, count: int, seed: int, stream: int) -> Scenarios:
    """Each sample has its own stretch of random numbers, so it is the same on whichever rank it is drawn."""
    bits = np.random.Philox(np.random.SeedSequence([seed, stream]))
    rng, state = np.random.Generator(bits), bits.state

    def load(index: int) -> Mapping[cp.Parameter, Any]:
        state["state"]["counter"][2] = index
        bits.state = state
        return sampler.draw(rng)

    return Scenarios(load, count)


class ScenarioTable:
    """Gives the parameter vector of each scenario. Arrays are checked at once, loaded data when it is loaded."""

    def __init__(self, data: Any, leaves: Leaves) -> None:
        self._leaves = leaves
        self._pilot: Array | None = None
        self._ahead: Array | None = None
        # Their callbacks may read the scenario's parameters.
        self._computed = [p for p in leaves.theta.leaves if isinstance(p, cp.CallbackParam)]
        self._loader = data if isinstance(data, Scenarios) else None
        # The ids of the parameters that the data has given so far.
        self.supplied = {getattr(key, "id", None) for key in data} if isinstance(data, Mapping) else set()
        self.arrays: list[tuple[cp.Parameter, Array]] = []
        if self._loader is not None:
            self.count = len(self._loader)
            return
        if not isinstance(data, Mapping) or not data:
            raise ModelError("Scenarios must be a dict {parameter: one row for each scenario} or scp.Scenarios.")
        self.arrays = [(p, checked(self._leaves, p, rows, stacked=True)) for p, rows in data.items()]
        if len({len(rows) for _, rows in self.arrays}) > 1:
            lengths = ", ".join(f"{p.name()} has {len(rows)}" for p, rows in self.arrays)
            raise ModelError(f"The scenario arrays have unequal lengths: {lengths}.")
        self.count = len(self.arrays[0][1])
        self._base = leaves.parameter_values([p.id for p in (*data, *self._computed)])

    @property
    def varying(self) -> set[Any]:
        """The ids of the parameters whose own value may not matter. A function may supply any."""
        return set(self._leaves.theta.spans) if self._loader else self.supplied | {p.id for p in self._computed}

    def pilot(self) -> Array:
        """Return the parameter vector of a typical scenario, which for arrays does not depend on their order.

        Of a loader it is the first. That is kept, so that the look ahead costs no further load.
        """
        if self.arrays:
            return self.theta(self._most_typical())
        if self._pilot is None:
            self._pilot = self._ahead = self.theta(0)
        return self._pilot

    def _most_typical(self) -> int:
        flattened = [rows.reshape(self.count, -1) for _, rows in self.arrays]
        sizes = np.column_stack([np.abs(rows).max(axis=1, initial=0.0) for rows in flattened])
        logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
        distances = np.abs(logs - np.median(logs, axis=0)).sum(axis=1)
        nearest = np.flatnonzero(distances == distances.min()).tolist()
        return min(nearest, key=lambda index: [rows[index].tobytes() for rows in flattened])

    def fingerprinted(self) -> Array:
        """Return the same, but leave the scenario to be loaded again when it is solved."""
        self._pilot = self.thetas(np.zeros(1, np.intp))[0]
        return self._pilot[None]

    def theta(self, index: int) -> Array:
        if index == 0 and self._ahead is not None:
            theta, self._ahead = self._ahead, None
            return theta
        theta, vector = self._given(index), self._leaves.theta
        if self._computed:
            with vector.assigned(theta):
                for parameter in self._computed:
                    vector.write(theta, parameter, checked(self._leaves, parameter, parameter.value, stacked=False))
        return theta

    def thetas(self, indices: Indices) -> Array:
        """Return the parameter vectors of several scenarios as rows."""
        if self._computed or not len(indices):
            return np.array([self.theta(index) for index in indices.tolist()])
        if self._loader is None:
            return self._written(self._base, [(parameter, rows[indices]) for parameter, rows in self.arrays])
        return np.concatenate(
            [self._loaded(indices[first : first + _LOADED]) for first in range(0, len(indices), _LOADED)]
        )

    def _written(self, base: Array, arrays: list[tuple[cp.Parameter, Array]], count: int = 0) -> Array:
        thetas = np.tile(base, (count or len(arrays[0][1]), 1))
        for parameter, rows in arrays:
            # Transposed, each row's entries are in column-major order.
            self._leaves.theta.write_many(thetas, parameter, rows.T.reshape(parameter.size, len(rows)).T)
        return thetas

    def _loaded(self, indices: Indices) -> Array:
        """Check the scenarios together, and one by one only if they differ in kind or one is at fault."""
        # A loader may fill the same array again for the next scenario.
        loaded = [{p: copy.copy(value) for p, value in self._load(index).items()} for index in indices.tolist()]
        keys = [id(parameter) for parameter in loaded[0]]
        self.supplied |= {getattr(key, "id", None) for key in loaded[0]}
        if all([id(parameter) for parameter in data] == keys for data in loaded):
            columns = zip(loaded[0], zip(*(data.values() for data in loaded)))
            with contextlib.suppress(ModelError):
                arrays = [(p, checked(self._leaves, p, values, stacked=True)) for p, values in columns]
                return self._written(self._leaves.parameter_values([p.id for p in loaded[0]]), arrays, len(indices))
        return np.array([self._from_mapping(data, index) for data, index in zip(loaded, indices.tolist())])

    def _load(self, index: int) -> Mapping[cp.Parameter, Any]:
        assert self._loader is not None
        try:
            data = self._loader.load(index)
        except Exception as error:
            error.add_note(f"This happened in loading scenario {index}.")
            raise
        if not isinstance(data, Mapping):
            raise ModelError(f"load and draw must return a dict {{parameter: value}}, not {type(data).__name__}.")
        return data

    def _given(self, index: int) -> Array:
        if self._loader is None:
            theta = self._base.copy()
            for parameter, rows in self.arrays:
                self._leaves.theta.write(theta, parameter, rows[index])
            return theta
        return self._from_mapping(self._load(index), index)

    def _from_mapping(self, data: Mapping[cp.Parameter, Any], index: int) -> Array:
        try:
            values = [(p, checked(self._leaves, p, value, stacked=False)) for p, value in data.items()]
            theta = self._leaves.parameter_values([p.id for p in (*data, *self._computed)])
        except ModelError as error:
            raise ModelError(f"{error} This is scenario {index}.") from error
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
