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

# Loaded scenarios are checked this many at a time, which is faster than one by one and bounds the memory.
_LOADED_TOGETHER = 256
# The attributes of a parameter that can be checked on all scenarios at once.
_SIGN_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg"}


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
        self.load = load
        self.count = int(count)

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
    """Return `count` samples as scenarios.

    Each sample has its own stretch of random numbers, so it is the same on whichever rank it is drawn.
    """
    bits = np.random.Philox(np.random.SeedSequence([seed, stream]))
    rng = np.random.Generator(bits)
    state = bits.state

    def load(index: int) -> Mapping[cp.Parameter, Any]:
        # Philox counts in four words. Drawing advances the lowest, so the third tells the samples apart.
        state["state"]["counter"][2] = index
        bits.state = state
        return sampler.draw(rng)

    return Scenarios(load, count)


class ScenarioTable:
    """Gives the parameter vector of each scenario. Arrays are checked at once, loaded data when it is loaded."""

    def __init__(self, data: Any, leaves: Leaves) -> None:
        self._leaves = leaves
        # A loader's scenario 0, once it has been looked at. `_preloaded` hands it to the next `theta(0)`.
        self._pilot: Array | None = None
        self._preloaded: Array | None = None
        # The parameters that a callback computes. It may read the scenario's parameters.
        self._computed = [p for p in leaves.theta.leaves if isinstance(p, cp.CallbackParam)]
        self._loader = data if isinstance(data, Scenarios) else None
        # The ids of the parameters that the data has given so far.
        self.supplied = {getattr(key, "id", None) for key in data} if isinstance(data, Mapping) else set()
        # Each parameter with its rows, unless a loader gives the data.
        self.arrays: list[tuple[cp.Parameter, Array]] = []
        if self._loader is not None:
            self.count = len(self._loader)
        else:
            self._take_arrays(data)

    def _take_arrays(self, data: Any) -> None:
        if not isinstance(data, Mapping) or not data:
            raise ModelError("Scenarios must be a dict {parameter: one row for each scenario} or scp.Scenarios.")
        self.arrays = [(p, checked(self._leaves, p, rows, stacked=True)) for p, rows in data.items()]
        if len({len(rows) for _, rows in self.arrays}) > 1:
            lengths = ", ".join(f"{p.name()} has {len(rows)}" for p, rows in self.arrays)
            raise ModelError(f"The scenario arrays have unequal lengths: {lengths}.")
        self.count = len(self.arrays[0][1])
        # The values of the parameters that all scenarios have in common.
        self._base = self._leaves.parameter_values([p.id for p in (*data, *self._computed)])

    @property
    def varying(self) -> set[Any]:
        """The ids of the parameters whose own value may not matter. A function may supply any."""
        if self._loader:
            return set(self._leaves.theta.spans)
        return self.supplied | {parameter.id for parameter in self._computed}

    def pilot(self) -> Array:
        """Return the parameter vector of a typical scenario, which for arrays does not depend on their order.

        Of a loader it is the first. That is kept, so that the look ahead costs no further load.
        """
        if self.arrays:
            return self.theta(self._most_typical())
        if self._pilot is None:
            self._pilot = self.theta(0)
            self._preloaded = self._pilot
        return self._pilot

    def _most_typical(self) -> int:
        """Return the scenario whose parameters are nearest to the median ones in order of magnitude."""
        flattened = [rows.reshape(self.count, -1) for _, rows in self.arrays]
        sizes = np.column_stack([np.abs(rows).max(axis=1, initial=0.0) for rows in flattened])
        logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
        distances = np.abs(logs - np.median(logs, axis=0)).sum(axis=1)
        nearest = np.flatnonzero(distances == distances.min()).tolist()
        # Ties are broken by the data itself, so that the order of the scenarios does not matter.
        return min(nearest, key=lambda index: [rows[index].tobytes() for rows in flattened])

    def fingerprinted(self) -> Array:
        """Load scenario 0 as the pilot, and return it as one row. It is loaded again when it is solved."""
        self._pilot = self.thetas(np.zeros(1, np.intp))[0]
        return self._pilot[None]

    def theta(self, index: int) -> Array:
        """Return the parameter vector of one scenario."""
        if index == 0 and self._preloaded is not None:
            theta = self._preloaded
            self._preloaded = None
            return theta
        theta = self._given(index)
        vector = self._leaves.theta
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
            arrays = [(parameter, rows[indices]) for parameter, rows in self.arrays]
            return self._stacked(self._base, arrays, len(indices))
        firsts = range(0, len(indices), _LOADED_TOGETHER)
        return np.concatenate([self._load_together(indices[first : first + _LOADED_TOGETHER]) for first in firsts])

    def _stacked(self, base: Array, arrays: list[tuple[cp.Parameter, Array]], count: int) -> Array:
        """Return `count` copies of a parameter vector, with each parameter's rows written into them."""
        thetas = np.tile(base, (count, 1))
        for parameter, rows in arrays:
            # Transposed, each row's entries are in column-major order.
            self._leaves.theta.write_many(thetas, parameter, rows.T.reshape(parameter.size, len(rows)).T)
        return thetas

    def _load_together(self, indices: Indices) -> Array:
        """Load and check some scenarios. They are checked one by one only if their keys differ or one is at fault."""
        # A loader may fill the same array again for the next scenario.
        loaded = [{p: copy.copy(value) for p, value in self._load(index).items()} for index in indices.tolist()]
        keys = [id(parameter) for parameter in loaded[0]]
        self.supplied |= {getattr(key, "id", None) for key in loaded[0]}
        if all([id(parameter) for parameter in data] == keys for data in loaded):
            columns = zip(loaded[0], zip(*(data.values() for data in loaded)))
            with contextlib.suppress(ModelError):
                arrays = [(p, checked(self._leaves, p, values, stacked=True)) for p, values in columns]
                base = self._leaves.parameter_values([p.id for p in loaded[0]])
                return self._stacked(base, arrays, len(indices))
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
        """Return a scenario's parameter vector, apart from the entries that callbacks compute."""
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
    values = _real_array(name, data)
    rows = values if stacked else values[None]
    if rows.ndim == 0 or rows.shape[1:] != parameter.shape:
        wanted = str(("scenarios", *parameter.shape)).replace("'", "") if stacked else parameter.shape
        raise ModelError(f"The data for {name} has shape {values.shape}, but must have shape {wanted}.")

    def where(index: int) -> str:
        return f"{name} in scenario {index}" if stacked else name

    finite = np.isfinite(rows).all(axis=tuple(range(1, rows.ndim)))
    if not finite.all():
        raise ModelError(f"{where(int(finite.argmin()))} has a NaN or infinite value.")
    if not _plainly_valid(parameter, rows):
        for index, row in enumerate(rows):
            try:
                parameter._validate_value(row)
            except ValueError as error:
                raise ModelError(f"{where(index)}: {error}") from error
    return values


def _real_array(name: str, data: Any) -> Array:
    try:
        if isinstance(data, list | tuple) and any(map(sp.issparse, data)):
            data = [dense(item) for item in data]
        if np.iscomplexobj(data):
            raise TypeError("it is complex")
        return dense(data)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The data for {name} is not a real array of one shape: {error}") from error


def _plainly_valid(parameter: cp.Parameter, rows: Array) -> bool:
    """Whether the parameter declares at most a sign, which all rows have. CVXPY's slow check is then not needed."""
    if parameter.is_nonneg() and not (rows >= 0).all():
        return False
    if parameter.is_nonpos() and not (rows <= 0).all():
        return False
    declared = {key for key, value in parameter.attributes.items() if value}
    return declared <= _SIGN_ATTRIBUTES
