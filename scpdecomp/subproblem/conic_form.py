"""Runs CVXPY's compiler and reads its tensors. No other file depends on how CVXPY stores them.

A *tensor* is a sparse matrix with a row for each number of the conic form, and a column for each entry of the
parameters and for the constant one.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeDims, ParamConeProg
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from scpdecomp.arrays import Array, Indices, distinct, join, offsets
from scpdecomp.errors import ModelError
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones
from scpdecomp.subproblem.patterns import LinearMap, Pattern


class Numbers(NamedTuple):
    """The values of a conic form for one value of the parameters."""

    P: Array
    q: Array
    offset: float
    A: Array
    b: Array


class _Entries(NamedTuple):
    """Entries of a tensor: each adds `coefficient` times an entry of the parameters to the number at `target`."""

    target: Indices
    parameter: Indices
    coefficient: Array


class ConicForm:
    """Minimise ``v'Pv / 2 + q'v + offset`` subject to ``b - A v`` in the cones, all affine in the parameters.

    `variable_spans` says, by id, where some of the problem's variables belong in `v`. The other variables follow
    from column `reserved_columns` on. `parameter_spans` says where the parameters stand in the argument of
    `numbers`, which has `parameter_size` entries.

    `P` and `A` are patterns, and P has both triangles. `rows` gives the rows of each constraint by its id.
    """

    def __init__(
        self,
        problem: cp.Problem,
        variable_spans: dict[int, slice],
        reserved_columns: int,
        parameter_spans: dict[int, slice],
        parameter_size: int,
    ) -> None:
        program, chain = _compile(problem)
        self.cones = _cones(program.cone_dims)
        self.rows = _constraint_rows(problem, program, chain)

        # Our column for each of CVXPY's.
        column = _placement(program.x.size, program.var_id_to_col, variable_spans)
        is_auxiliary = column < 0
        column[is_auxiliary] = reserved_columns + np.arange(is_auxiliary.sum())
        self.width = max(reserved_columns, int(column.max()) + 1)

        self.A, A_entries, b_entries = _read_constraints(program, column, self.width, self.cones)
        self.P, P_entries = _read_quadratic_cost(program, column, self.width)
        q_entries = _read_linear_cost(program, column, self.width)

        # The numbers stand in one vector: P, q followed by the offset, A and b.
        starts = offsets([len(self.P.rows), self.width + 1, len(self.A.rows), self.cones.rows]).tolist()
        _, q_start, A_start, b_start, count = starts
        self._P_span = slice(0, q_start)
        self._q_span = slice(q_start, A_start - 1)
        self._offset_index = A_start - 1
        self._A_span = slice(A_start, b_start)
        self._b_span = slice(b_start, count)

        # Our input for each of CVXPY's. The constant one, which no span covers, becomes input zero.
        input_of = _placement(program.total_param_size + 1, program.param_id_to_col, parameter_spans) + 1
        parts = [P_entries, q_entries, A_entries, b_entries]
        targets = join([start + part.target for start, part in zip(starts, parts)])
        inputs = input_of[join([part.parameter for part in parts])]
        coefficients = join([part.coefficient for part in parts], float)
        self._stated_map = LinearMap(Pattern(targets, inputs, (count, parameter_size + 1)), coefficients)
        self._scaled_map = self._stated_map

    def rescale(self, maps: Sequence[sp.csr_array] = ()) -> None:
        """Apply these maps in turn to the stated values, listed as in `Numbers`. No maps undo the scaling."""
        self._scaled_map = self._stated_map
        self.__dict__.pop("_scaled_tensor", None)
        if not maps:
            return
        tensor = self._stated_map.pattern.matrix(self._stated_map.values)
        for matrix in maps:
            tensor = matrix @ tensor
        entries = tensor.tocoo()
        pattern = Pattern(entries.row.astype(np.intp), entries.col.astype(np.intp), entries.shape)
        self._scaled_map = LinearMap(pattern, entries.data)

    def numbers(self, parameters: Array, as_stated: bool = False) -> Numbers:
        """Return the form's values at these parameters: scaled, or with `as_stated` in the user's units."""
        linear_map = self._stated_map if as_stated else self._scaled_map
        values = linear_map(np.concatenate([(1.0,), parameters]))
        return Numbers(
            P=values[self._P_span],
            q=values[self._q_span],
            offset=values[self._offset_index],
            A=values[self._A_span],
            b=values[self._b_span],
        )

    def stacked(self, parameters: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return the scaled P, q, offset, A and b, each with a row for each row of parameters."""
        inputs = np.vstack([np.ones(len(parameters)), parameters.T])
        values = (self._scaled_tensor @ inputs).T
        return (
            values[:, self._P_span],
            values[:, self._q_span],
            values[:, self._offset_index],
            values[:, self._A_span],
            values[:, self._b_span],
        )

    @cached_property
    def _scaled_tensor(self) -> sp.csr_array:
        return self._scaled_map.pattern.matrix(self._scaled_map.values)


def _compile(problem: cp.Problem) -> tuple[ParamConeProg, SolvingChain]:
    """Return CVXPY's parametrised cone program, and the reductions that led to it."""
    try:
        with warnings.catch_warnings():
            # CVXPY also says so of a rational exponent that is exact, and no other power reaches it.
            warnings.filterwarnings("ignore", r"Power atom .* approximated|.* approximated \(error: 0\.00e")
            data, chain, _ = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)
    except (ValueError, AssertionError, NotImplementedError, cp.SolverError) as error:
        raise ModelError(f"CVXPY cannot compile the convex part of this problem: {error!r}") from error
    return data[cp.settings.PARAM_PROB], chain


def _cones(dims: ConeDims) -> Cones:
    cones = [Cone(conic.ZERO, dims.zero), Cone(conic.NONNEG, dims.nonneg)]
    cones += [Cone(conic.SOC, size) for size in dims.soc]
    cones += [Cone(conic.PSD, size) for size in dims.psd]
    cones += [Cone(conic.EXP, 3)] * dims.exp
    cones += [Cone(conic.POWER, 3, alpha) for alpha in dims.p3d]
    cones += [Cone(conic.POWER_ND, len(alpha) + 1, tuple(alpha)) for alpha in dims.pnd]
    return Cones(cones)


def _constraint_rows(problem: cp.Problem, program: ParamConeProg, chain: SolvingChain) -> dict[int, range]:
    """Return the rows of each of the problem's constraints, by its id."""
    sizes = [sum(arg.size for arg in constraint.args) for constraint in program.constraints]
    starts = offsets(sizes)
    compiled_rows = {
        constraint.id: range(start, stop) for constraint, start, stop in zip(program.constraints, starts, starts[1:])
    }
    compiled_ids = chain.compose_constr_id_map()
    rows = {}
    for constraint in problem.constraints:
        compiled_id = compiled_ids.get(constraint.id, constraint.id)
        # CVXPY drops constraints of size zero.
        rows[constraint.id] = compiled_rows.get(compiled_id, range(0))
    return rows


def _placement(size: int, cvxpy_starts: dict[int, int], our_spans: dict[int, slice]) -> Indices:
    """Return our position for each of CVXPY's `size` entries, or -1 where its leaf has no span."""
    position = np.full(size, -1)
    for leaf_id, span in our_spans.items():
        if leaf_id in cvxpy_starts:
            start = cvxpy_starts[leaf_id]
            position[start : start + span.stop - span.start] = np.arange(span.start, span.stop)
    return position


def _read_constraints(
    program: ParamConeProg, column: Indices, width: int, cones: Cones
) -> tuple[Pattern, _Entries, _Entries]:
    """Return the pattern of A, and the tensor's entries for A and for b. CVXPY stores ``[-A, b]`` by columns."""
    target, parameter, coefficient = _nonzeros(program.A)
    cols, rows = np.divmod(target, max(cones.rows, 1))
    in_A = cols < len(column)
    in_b = ~in_A

    A_rows, A_cols = _with_room_to_shift(rows[in_A], column[cols[in_A]], cones)
    pattern, position = _compress(A_rows, A_cols, (cones.rows, width))
    A_entries = _Entries(position[: in_A.sum()], parameter[in_A], -coefficient[in_A])
    b_entries = _Entries(rows[in_b], parameter[in_b], coefficient[in_b])
    return pattern, A_entries, b_entries


def _read_quadratic_cost(program: ParamConeProg, column: Indices, width: int) -> tuple[Pattern, _Entries]:
    """Return the pattern of P, and the tensor's entries for it."""
    entries = _nonzeros(program.P)
    cols, rows = np.divmod(entries.target, len(column))
    pattern, position = _compress(column[rows], column[cols], (width, width))
    return pattern, entries._replace(target=position)


def _read_linear_cost(program: ParamConeProg, column: Indices, width: int) -> _Entries:
    """Return the tensor's entries for q and for the offset, which follows it."""
    entries = _nonzeros(program.q)
    position = np.append(column, width)
    return entries._replace(target=position[entries.target])


def _nonzeros(tensor: sp.sparray | None) -> _Entries:
    """Return the entries of one of CVXPY's tensors, with its numbering of the targets."""
    if tensor is None:
        return _Entries(join([]), join([]), np.zeros(0))
    entries = sp.coo_array(tensor)
    kept = entries.data != 0
    return _Entries(entries.row[kept].astype(np.intp), entries.col[kept].astype(np.intp), entries.data[kept])


def _with_room_to_shift(rows: Indices, cols: Indices, cones: Cones) -> tuple[Indices, Indices]:
    """Append the entries that let a multiple of each exponential cone's second row be added to its first."""
    second_rows = [first + 1 for cone, first in zip(cones.cones, cones.starts) if cone.kind == conic.EXP]
    if not second_rows:
        return rows, cols
    shifted = np.isin(rows, second_rows)
    return join([rows, rows[shifted] - 1]), join([cols, cols[shifted]])


def _compress(rows: Indices, cols: Indices, shape: tuple[int, int]) -> tuple[Pattern, Indices]:
    """Return the pattern sorted by column without duplicates, and the position in it of each given entry."""
    keys, position = distinct(cols * shape[0] + rows)
    distinct_cols, distinct_rows = np.divmod(keys, max(shape[0], 1))
    return Pattern(distinct_rows, distinct_cols, shape), position
