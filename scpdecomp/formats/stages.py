"""The two stages in CVXPY: one vector variable each, and parameters that hold only the random entries.

Each row is ``lower <= A x + W y <= upper``. The matrices and both sides are split into a constant part, in which the
random entries are zero, and terms that add those entries to their rows.
"""

import operator
from collections.abc import Iterable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices
from scpdecomp.formats.core import Core
from scpdecomp.formats.keys import Key
from scpdecomp.formats.periods import Periods

_STAGES = (0, 1)
_VARIABLE_NAMES = ("x", "y")
# The parameters for the random coefficients of each stage's variable.
_MATRIX_NAMES = ("technology", "recourse")
# A row's sides.
_LOWER = 0
_UPPER = 1


class _Term(NamedTuple):
    """A matrix with a row for each of the core's, times a vector."""

    matrix: sp.csr_array
    vector: cp.Expression


class _Random(NamedTuple):
    """A parameter, and the numbers of the random entries that it holds."""

    parameter: cp.Parameter
    entries: Indices


class Stages:
    """The CVXPY problem of each stage in `problems`, and the names of its variable's entries in `names`."""

    def __init__(self, core: Core, periods: Periods, entries: Iterable[Key]) -> None:
        self._core = core
        self._periods = periods
        self._senses = np.array(core.senses)
        # Each column's place in its stage's variable.
        self._place = np.where(periods.columns, np.cumsum(periods.columns), np.cumsum(~periods.columns)) - 1

        # The kind, row and column of each random entry.
        keys = list(entries)
        self._kinds = np.array([kind for kind, _, _ in keys], str)
        self._rows = np.array([row for _, row, _ in keys], np.intp)
        self._columns = np.array([column for _, _, column in keys], np.intp)
        self._randoms: list[_Random] = []
        # A range's parameter holds the offset that it gives to one side.
        self._random_ranges: dict[int, _Random] = {}

        self.names: list[list[str]] = []
        self._variables: list[cp.Variable] = []
        column_constraints = [self._declare_variable(stage) for stage in _STAGES]
        self._matrices = self._constant_matrices()
        self._matrix_terms = self._random_matrix_terms()
        self._split_sides()
        column_constraints[1] += self._random_bounds()
        objective = cp.Maximize if core.maximize else cp.Minimize
        self.problems = [
            cp.Problem(objective(self._first_cost()), self._row_constraints(0) + column_constraints[0]),
            cp.Problem(objective(self._second_cost()), self._row_constraints(1) + column_constraints[1]),
        ]
        # Rows with no finite side are dropped, and their parameters may go with them.
        used = {parameter.id for parameter in self.problems[1].parameters()}
        self._randoms = [random for random in self._randoms if random.parameter.id in used]

    def assign(self, values: Array) -> dict[cp.Parameter, Array]:
        """Return the parameters' values for a vector of random entries, or for one in each row."""
        data = {parameter: values[..., entries] for parameter, entries in self._randoms}
        for side, (parameter, entries) in self._random_ranges.items():
            data[parameter] = _side_offsets(self._senses[self._rows[entries]], values[..., entries])[side]
        return data

    def _declare_random(self, name: str, is_held: Array) -> _Random | None:
        """Make a parameter for the random entries in a mask, if there are any."""
        entries = np.flatnonzero(is_held)
        if not len(entries):
            return None
        random = _Random(cp.Parameter(len(entries), name=name), entries)
        self._randoms.append(random)
        return random

    def _declare_variable(self, stage: int) -> list[cp.Constraint]:
        """Make a stage's variable. It ends with a binary for each semicontinuous column, which the constraints tie."""
        core = self._core
        columns = np.flatnonzero(self._periods.columns == stage)
        lower, upper = self._constant_bounds(columns)
        semicontinuous = np.flatnonzero(np.isin(columns, list(core.semicontinuous)))
        lower_if_on = lower[semicontinuous]
        upper_if_on = upper[semicontinuous]
        lower[semicontinuous] = np.minimum(lower_if_on, 0)
        upper[semicontinuous] = np.maximum(upper_if_on, 0)
        binaries = len(semicontinuous)
        is_integer = np.append(np.isin(columns, list(core.integer)), np.ones(binaries, bool))
        variable = cp.Variable(
            len(is_integer),
            name=_VARIABLE_NAMES[stage],
            bounds=[np.append(lower, np.zeros(binaries)), np.append(upper, np.ones(binaries))],
            integer=_integer_attribute(is_integer),
        )
        self._variables.append(variable)
        all_names = list(core.columns)
        names = [all_names[column] for column in columns]
        self.names.append(names + [f"{names[index]}:on" for index in semicontinuous])
        if not binaries:
            return []
        on = variable[len(columns) :]
        return [
            variable[semicontinuous] >= cp.multiply(lower_if_on, on),
            variable[semicontinuous] <= cp.multiply(upper_if_on, on),
        ]

    def _constant_bounds(self, columns: Indices) -> tuple[Array, Array]:
        """Return the bounds of some columns. A random one is infinite here, and becomes a constraint."""
        core = self._core
        lower = _vector(core.lower, len(core.columns), 0.0)
        upper = _vector(core.upper, len(core.columns), np.inf)
        lower[self._columns[self._kinds == "LO"]] = -np.inf
        upper[self._columns[self._kinds == "UP"]] = np.inf
        return lower[columns], upper[columns]

    def _constant_matrices(self) -> list[sp.csr_array]:
        """Return the constant coefficients of each stage's variable, in all rows of the core."""
        core = self._core
        rows, columns = np.array(list(core.entries), np.intp).T
        values = np.array(core.values)
        is_coefficient = self._kinds == "A"
        random_cells = zip(self._rows[is_coefficient].tolist(), self._columns[is_coefficient].tolist())
        values[[core.entries[cell] for cell in random_cells if cell in core.entries]] = 0
        matrices = []
        for stage, variable in enumerate(self._variables):
            kept = (self._periods.columns[columns] == stage) & (values != 0)
            cells = rows[kept], self._place[columns[kept]]
            matrices.append(sp.csr_array((values[kept], cells), shape=(len(core.rows), variable.size)))
        return matrices

    def _random_matrix_terms(self) -> list[_Term]:
        """Return the products of the constraints' random coefficients with the variables."""
        in_constraint = (self._kinds == "A") & (self._rows != self._core.objective)
        terms = []
        for stage in _STAGES:
            in_stage = self._periods.columns[self._columns] == stage
            random = self._declare_random(_MATRIX_NAMES[stage], in_constraint & in_stage)
            if random is not None:
                products = cp.multiply(random.parameter, self._variable_at(stage, random.entries))
                terms.append(self._in_rows(random.entries, products))
        return terms

    def _split_sides(self) -> None:
        """Find each row's constant lower and upper side, the random terms that add to them, and the equalities."""
        core = self._core
        count = len(self._senses)
        rhs = _vector(core.rhs, count, 0.0)
        rhs_terms = []
        random = self._declare_random("rhs", (self._kinds == "RHS") & (self._rows != core.objective))
        if random is not None:
            rhs[self._rows[random.entries]] = 0
            rhs_terms.append(self._in_rows(random.entries, random.parameter))

        ranges = _vector(core.ranges, count, np.where(self._senses == "E", 0.0, np.inf))
        offsets = _side_offsets(self._senses, ranges)
        is_range = self._kinds == "RANGES"
        self._sides: list[Array] = []
        self._side_terms: list[list[_Term]] = []
        # A range never moves the side that the row's sense puts at the right-hand side.
        for side, name, unmoved_sense in ((_LOWER, "range_below", "G"), (_UPPER, "range_above", "L")):
            terms = list(rhs_terms)
            entries = np.flatnonzero(is_range & (self._senses[self._rows] != unmoved_sense))
            if len(entries):
                offsets[side][self._rows[entries]] = 0
                parameter = cp.Parameter(len(entries), name=name)
                self._random_ranges[side] = _Random(parameter, entries)
                terms.append(self._in_rows(entries, parameter))
            self._sides.append(np.where(np.isinf(offsets[side]), 0, rhs) + offsets[side])
            self._side_terms.append(terms)
        self._is_equality = (offsets[_LOWER] == 0) & (offsets[_UPPER] == 0)
        self._is_equality[self._rows[is_range]] = False

    def _in_rows(self, entries: Indices, vector: cp.Expression) -> _Term:
        """Return the term that adds a vector's items to the rows of these random entries."""
        cells = self._rows[entries], np.arange(len(entries))
        matrix = sp.csr_array((np.ones(len(entries)), cells), shape=(len(self._senses), len(entries)))
        return _Term(matrix, vector)

    def _variable_at(self, stage: int, entries: Indices) -> cp.Expression:
        """Return a stage's variable at the columns of these random entries."""
        return self._variables[stage][self._place[self._columns[entries]]]

    def _constant_cost(self, stage: int) -> cp.Expression:
        return self._matrices[stage][[self._core.objective]].toarray()[0] @ self._variables[stage]

    def _first_cost(self) -> cp.Expression:
        """Return the first stage's cost. The objective's right-hand side is subtracted here, unless it is random."""
        objective = self._core.objective
        cost = self._constant_cost(0)
        offset = self._core.rhs.get(objective, 0)
        is_random = ((self._rows == objective) & (self._kinds == "RHS")).any()
        return cost - offset if offset and not is_random else cost

    def _second_cost(self) -> cp.Expression:
        cost = self._constant_cost(1)
        in_objective = self._rows == self._core.objective
        is_rhs = self._kinds == "RHS"
        coefficients = self._declare_random("cost", in_objective & ~is_rhs)
        if coefficients is not None:
            cost = cost + coefficients.parameter @ self._variable_at(1, coefficients.entries)
        offset = self._declare_random("objective_rhs", in_objective & is_rhs)
        if offset is not None:
            cost = cost - offset.parameter[0]
        return cost

    def _row_constraints(self, stage: int) -> list[cp.Constraint]:
        in_stage = (self._periods.rows == stage) & (self._senses != "N")
        other_terms = [_Term(self._matrices[1 - stage], self._variables[1 - stage]), *self._matrix_terms]
        constraints = []
        for relation, is_chosen, side in (
            (operator.eq, self._is_equality, _LOWER),
            (operator.ge, ~self._is_equality, _LOWER),
            (operator.le, ~self._is_equality, _UPPER),
        ):
            rows = np.flatnonzero(in_stage & is_chosen & np.isfinite(self._sides[side]))
            if len(rows):
                left = _add_terms(self._matrices[stage][rows] @ self._variables[stage], other_terms, rows)
                right = _add_terms(cp.Constant(self._sides[side][rows]), self._side_terms[side], rows)
                constraints.append(relation(left, right))
        return constraints

    def _random_bounds(self) -> list[cp.Constraint]:
        constraints = []
        lower = self._declare_random("lower", self._kinds == "LO")
        if lower is not None:
            constraints.append(self._variable_at(1, lower.entries) >= lower.parameter)
        upper = self._declare_random("upper", self._kinds == "UP")
        if upper is not None:
            constraints.append(self._variable_at(1, upper.entries) <= upper.parameter)
        return constraints


def _integer_attribute(is_integer: Array) -> bool | tuple[Indices]:
    """Return a mask of integer entries in the form that a CVXPY variable takes."""
    if is_integer.all():
        return True
    return (np.flatnonzero(is_integer),) if is_integer.any() else False


def _vector(values: dict[int, float], size: int, default: Array | float) -> Array:
    vector = np.full(size, default)
    vector[list(values)] = list(values.values())
    return vector


def _side_offsets(senses: Array, ranges: Array) -> tuple[Array, Array]:
    """Return the offsets of the rows' lower and upper sides from their right-hand sides."""
    signed = np.where(senses == "E", ranges, np.where(senses == "L", -np.abs(ranges), np.abs(ranges)))
    return np.minimum(signed, 0), np.maximum(signed, 0)


def _add_terms(total: cp.Expression, terms: list[_Term], rows: Indices) -> cp.Expression:
    """Add these rows of each term, unless they are all zero."""
    for matrix, vector in terms:
        part = matrix[rows]
        if part.nnz:
            total = total + part @ vector
    return total
