"""Runs CVXPY's compiler and reads its tensors. No other file depends on how CVXPY stores them."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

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


class ConicForm:
    """Minimise ``v'Pv / 2 + q'v + offset`` subject to ``b - A v`` in the cones, all affine in the parameters.

    `columns` and `sources` say where some of the problem's variables and parameters belong in `v` and in the
    argument of `numbers`. The other variables follow from column `taken` on. P has both triangles.
    """

    def __init__(
        self, problem: cp.Problem, columns: dict[int, slice], taken: int, sources: dict[int, slice], inputs: int
    ) -> None:
        try:
            with warnings.catch_warnings():
                # CVXPY also says so of a rational exponent that is exact, and no other power reaches it.
                warnings.filterwarnings("ignore", r"Power atom .* approximated|.* approximated \(error: 0\.00e")
                data, chain, _ = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)
        except (ValueError, AssertionError, NotImplementedError, cp.SolverError) as error:
            raise ModelError(f"CVXPY cannot compile the convex part of this problem: {error!r}") from error
        program = data[cp.settings.PARAM_PROB]
        self.cones = _cones(program.cone_dims)
        m, n = self.cones.rows, program.x.size

        column = _placement(n, program.var_id_to_col, columns)
        column[column < 0] = taken + np.arange((column < 0).sum())
        self.width = max(taken, int(column.max()) + 1)
        source = _placement(program.total_param_size + 1, program.param_id_to_col, sources) + 1

        slot, parameter, coefficient = _entries(program.A)
        col, row = np.divmod(slot, max(m, 1))
        in_A = col < n
        self.A, A_index = _compress(*_with_room_to_shift(row[in_A], column[col[in_A]], self.cones), (m, self.width))
        A_index = A_index[: in_A.sum()]
        P_slot, P_parameter, P_coefficient = _entries(program.P)
        self.P, P_index = _compress(column[P_slot % n], column[P_slot // n], (self.width, self.width))
        q_slot, q_parameter, q_coefficient = _entries(program.q)

        self._ends = offsets([len(self.P.rows), self.width + 1, len(self.A.rows), m]).tolist()
        _, at_q, at_A, at_b, total = self._ends
        targets = [P_index, at_q + np.append(column, self.width)[q_slot], at_A + A_index, at_b + row[~in_A]]
        parameters = [P_parameter, q_parameter, parameter[in_A], parameter[~in_A]]
        coefficients = [P_coefficient, q_coefficient, -coefficient[in_A], coefficient[~in_A]]
        pattern = Pattern(join(targets), source[join(parameters)], (total, inputs + 1))
        self._stated = self._numbers = LinearMap(pattern, join(coefficients, float))

        firsts = offsets([sum(arg.size for arg in constraint.args) for constraint in program.constraints])
        spans = {constraint.id: range(*ends) for constraint, *ends in zip(program.constraints, firsts, firsts[1:])}
        renamed = chain.compose_constr_id_map()
        # CVXPY drops constraints of size zero.
        self.rows = {c.id: spans.get(renamed.get(c.id, c.id), range(0)) for c in problem.constraints}

    def rescale(self, maps: Sequence[sp.csr_array] = ()) -> None:
        """Apply these maps in turn to the stated values, listed as in `Numbers`."""
        self._numbers = self._stated
        self.__dict__.pop("_tensor", None)
        if maps:
            tensor = self._stated.pattern.matrix(self._stated.values)
            for matrix in maps:
                tensor = matrix @ tensor
            entries = tensor.tocoo()
            pattern = Pattern(entries.row.astype(np.intp), entries.col.astype(np.intp), entries.shape)
            self._numbers = LinearMap(pattern, entries.data)

    def numbers(self, parameters: Array, as_stated: bool = False) -> Numbers:
        values = (self._stated if as_stated else self._numbers)(np.concatenate([(1.0,), parameters]))
        _, at_q, at_A, at_b, _ = self._ends
        return Numbers(values[:at_q], values[at_q : at_A - 1], values[at_A - 1], values[at_A:at_b], values[at_b:])

    @cached_property
    def _tensor(self) -> sp.csr_array:
        return self._numbers.pattern.matrix(self._numbers.values)

    def stacked(self, parameters: Array) -> tuple[Array, Array, Array, Array, Array]:
        """Return what `numbers` does, with a row for each row of parameters."""
        values = (self._tensor @ np.vstack([np.ones(len(parameters)), parameters.T])).T
        _, at_q, at_A, at_b, _ = self._ends
        return values[:, :at_q], values[:, at_q : at_A - 1], values[:, at_A - 1], values[:, at_A:at_b], values[:, at_b:]


def _cones(dims: Any) -> Cones:
    return Cones(
        [Cone(conic.ZERO, dims.zero), Cone(conic.NONNEG, dims.nonneg)]
        + [Cone(conic.SOC, size) for size in dims.soc]
        + [Cone(conic.PSD, size) for size in dims.psd]
        + [Cone(conic.EXP, 3)] * dims.exp
        + [Cone(conic.POWER, 3, alpha) for alpha in dims.p3d]
        + [Cone(conic.POWER_ND, len(alpha) + 1, tuple(alpha)) for alpha in dims.pnd]
    )


def _with_room_to_shift(rows: Indices, cols: Indices, cones: Cones) -> tuple[Indices, Indices]:
    """Append the entries that let a multiple of each exponential cone's second row be added to its first."""
    second_rows = [first + 1 for cone, first in zip(cones.cones, cones.starts) if cone.kind == conic.EXP]
    if not second_rows:
        return rows, cols
    shifted = np.isin(rows, second_rows)
    return join([rows, rows[shifted] - 1]), join([cols, cols[shifted]])


def _placement(size: int, theirs: dict[int, int], ours: dict[int, slice]) -> Indices:
    index = np.full(size, -1)
    for leaf_id, span in ours.items():
        if leaf_id in theirs:
            index[theirs[leaf_id] : theirs[leaf_id] + span.stop - span.start] = np.arange(span.start, span.stop)
    return index


def _entries(tensor: Any) -> tuple[Indices, Indices, Array]:
    if tensor is None:
        return join([]), join([]), np.zeros(0)
    tensor = sp.coo_array(tensor)
    kept = tensor.data != 0
    return tensor.row[kept].astype(np.intp), tensor.col[kept].astype(np.intp), tensor.data[kept]


def _compress(rows: Indices, cols: Indices, shape: tuple[int, int]) -> tuple[Pattern, Indices]:
    keys, index = distinct(cols * shape[0] + rows)
    cols, rows = np.divmod(keys, max(shape[0], 1))
    return Pattern(rows, cols, shape), index
