"""The two stages in CVXPY: one vector variable each, and parameters that hold only the random entries."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices
from scpdecomp.formats.core import Core
from scpdecomp.formats.periods import Periods
from scpdecomp.formats.stoch import Key


class Stages:
    """`problems` and `names` hold each stage's problem and the names of its variable's entries."""

    def __init__(self, core: Core, periods: Periods, entries: Iterable[Key]) -> None:
        self._core, self._periods = core, periods
        self._senses = np.array(core.senses)
        keys = list(entries)
        self._kinds = np.array([key[0] for key in keys], str)
        self._rows, self._columns = np.array([key[1:] for key in keys], np.intp).reshape(-1, 2).T
        self._parameters: list[tuple[cp.Parameter, Indices]] = []
        self._widths: list[tuple[cp.Parameter, Indices, int]] = []
        self._place = np.where(periods.columns, np.cumsum(periods.columns), np.cumsum(~periods.columns)) - 1
        self.names: list[list[str]] = []
        self._variables: list[cp.Variable] = []
        constraints = [self._declare(stage) for stage in (0, 1)]
        self._split_matrix()
        self._split_sides()
        goal = cp.Maximize if core.maximize else cp.Minimize
        constraints[1] += self._random_bounds()
        self.problems = [cp.Problem(goal(self._cost(s)), self._constraints(s) + constraints[s]) for s in (0, 1)]
        used = {parameter.id for parameter in self.problems[1].parameters()}  # Rows with no finite side are dropped.
        self._parameters = [pair for pair in self._parameters if pair[0].id in used]

    def assign(self, values: Array) -> dict[cp.Parameter, Array]:
        """Return the parameters' values for a vector of random entries, or for one in each row."""
        data = {parameter: values[..., chosen] for parameter, chosen in self._parameters}
        for parameter, chosen, side in self._widths:
            data[parameter] = _widths(self._senses[self._rows[chosen]], values[..., chosen])[side]
        return data

    def _parameter(self, name: str, mask: Array) -> tuple[Any, Indices]:
        chosen = np.flatnonzero(mask)
        if not len(chosen):
            return None, chosen
        self._parameters.append((cp.Parameter(len(chosen), name=name), chosen))
        return self._parameters[-1]

    def _declare(self, stage: int) -> list[cp.Constraint]:
        """Make a stage's variable. It ends with a binary for each semicontinuous column, which the constraints tie."""
        core, columns = self._core, np.flatnonzero(self._periods.columns == stage)
        lower, upper = _vector(core.lower, len(core.columns), 0.0), _vector(core.upper, len(core.columns), np.inf)
        lower[self._columns[self._kinds == "LO"]] = -np.inf
        upper[self._columns[self._kinds == "UP"]] = np.inf
        lower, upper = lower[columns], upper[columns]
        semi = np.flatnonzero(np.isin(columns, list(core.semicontinuous)))
        least, most = lower[semi], upper[semi]
        lower[semi], upper[semi] = np.minimum(least, 0), np.maximum(most, 0)
        ones = np.ones(len(semi), bool)
        integer = np.append(np.isin(columns, list(core.integer)), ones)
        variable = cp.Variable(
            len(integer),
            name="xy"[stage],
            bounds=[np.append(lower, ~ones), np.append(upper, ones)],
            integer=True if integer.all() else (np.flatnonzero(integer),) if integer.any() else False,
        )
        every = list(core.columns)
        names = [every[column] for column in columns]
        self.names.append(names + [f"{names[index]}:on" for index in semi])
        self._variables.append(variable)
        if not len(semi):
            return []
        on = variable[len(columns) :]
        return [variable[semi] >= cp.multiply(least, on), variable[semi] <= cp.multiply(most, on)]

    def _split_matrix(self) -> None:
        """For each variable, find the constant matrix, and the random entries' rows and products with it."""
        core, late = self._core, self._periods.columns
        rows, columns = np.array(list(core.entries), np.intp).T
        values, is_entry = np.array(core.values), self._kinds == "A"
        random = zip(self._rows[is_entry].tolist(), self._columns[is_entry].tolist())
        values[[core.entries[key] for key in random if key in core.entries]] = 0
        self._matrices, self._products = [], []
        for stage, variable in enumerate(self._variables):
            own = (late[columns] == stage) & (values != 0)
            shape = len(core.rows), variable.size
            self._matrices.append(sp.csr_array((values[own], (rows[own], self._place[columns[own]])), shape=shape))
            mask = is_entry & (late[self._columns] == stage) & (self._rows != core.objective)
            parameter, chosen = self._parameter(("technology", "recourse")[stage], mask)
            if parameter is not None:
                product = cp.multiply(parameter, variable[self._place[self._columns[chosen]]])
                self._products.append((self._spread(chosen), product))

    def _split_sides(self) -> None:
        """Find each row's constant lower and upper side, and the random terms that add to them."""
        core, count = self._core, len(self._senses)
        rhs = _vector(core.rhs, count, 0.0)
        widths = _widths(self._senses, _vector(core.ranges, count, np.where(self._senses == "E", 0.0, np.inf)))
        parameter, chosen = self._parameter("rhs", (self._kinds == "RHS") & (self._rows != core.objective))
        rhs[self._rows[chosen]] = 0
        shared = [] if parameter is None else [(self._spread(chosen), parameter)]
        self._side_terms, self._sides = [list(shared), list(shared)], []
        is_range = self._kinds == "RANGES"
        for side, (name, fixed) in enumerate((("range_below", "G"), ("range_above", "L"))):
            chosen = np.flatnonzero(is_range & (self._senses[self._rows] != fixed))
            if len(chosen):
                widths[side][self._rows[chosen]] = 0
                self._widths.append((cp.Parameter(len(chosen), name=name), chosen, side))
                self._side_terms[side].append((self._spread(chosen), self._widths[-1][0]))
            self._sides.append(np.where(np.isinf(widths[side]), 0, rhs) + widths[side])
        self._is_equality = (widths[0] == 0) & (widths[1] == 0)
        self._is_equality[self._rows[is_range]] = False

    def _spread(self, chosen: Indices) -> sp.csr_array:
        """Return the matrix that adds the chosen random entries to their rows."""
        places = self._rows[chosen], np.arange(len(chosen))
        return sp.csr_array((np.ones(len(chosen)), places), shape=(len(self._senses), len(chosen)))

    def _cost(self, stage: int) -> cp.Expression:
        core, variable = self._core, self._variables[stage]
        cost = self._matrices[stage][[core.objective]].toarray()[0] @ variable
        in_objective = self._rows == core.objective
        is_offset = in_objective & (self._kinds == "RHS")
        if stage == 0:
            offset = 0 if is_offset.any() else core.rhs.get(core.objective, 0)
            return cost - offset if offset else cost
        parameter, chosen = self._parameter("cost", in_objective & ~is_offset)
        if parameter is not None:
            cost = cost + parameter @ variable[self._place[self._columns[chosen]]]
        parameter, _ = self._parameter("objective_rhs", is_offset)
        return cost if parameter is None else cost - parameter[0]

    def _constraints(self, stage: int) -> list[cp.Constraint]:
        own = (self._periods.rows == stage) & (self._senses != "N")
        terms = list(zip(self._matrices, self._variables))
        matrix, variable = terms.pop(stage)
        constraints = []
        for relation, side in (("==", 0), (">=", 0), ("<=", 1)):
            rows = np.flatnonzero(own & (self._is_equality == (relation == "==")) & np.isfinite(self._sides[side]))
            if len(rows):
                left = _add(matrix[rows] @ variable, terms + self._products, rows)
                right = _add(cp.Constant(self._sides[side][rows]), self._side_terms[side], rows)
                constraints.append(left == right if relation == "==" else left <= right if side else left >= right)
        return constraints

    def _random_bounds(self) -> list[cp.Constraint]:
        constraints = []
        for kind, name in (("LO", "lower"), ("UP", "upper")):
            parameter, chosen = self._parameter(name, self._kinds == kind)
            if parameter is not None:
                bounded = self._variables[1][self._place[self._columns[chosen]]]
                constraints.append(bounded >= parameter if kind == "LO" else bounded <= parameter)
        return constraints


def _vector(values: dict[int, float], size: int, default: Any) -> Array:
    vector = np.full(size, default)
    vector[list(values)] = list(values.values())
    return vector


def _widths(senses: Array, ranges: Array) -> tuple[Array, Array]:
    """Return the offsets of the rows' lower and upper sides from their right-hand sides."""
    signed = np.where(senses == "E", ranges, np.where(senses == "L", -np.abs(ranges), np.abs(ranges)))
    return np.minimum(signed, 0), np.maximum(signed, 0)


def _add(total: cp.Expression, terms: list[tuple[sp.csr_array, Any]], rows: Indices) -> cp.Expression:
    for matrix, vector in terms:
        if (part := matrix[rows]).nnz:
            total = total + part @ vector
    return total
