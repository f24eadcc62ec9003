"""Diagonal norms for the variables and the multipliers, in which the coupling's matrix has norm at most one."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.methods.separable.lanczos import largest_eigenvalue
from scpdecomp.runtime.records import stored
from scpdecomp.structure.coupled.blocks import CoupledBlocks

# How often rows and columns are scaled in turn. Each pass is a collective call, and a rough balance is enough.
_BALANCING_PASSES = 2


@stored("metric")
class Metric(NamedTuple):
    """The norms ``|x|^2 = sum(columns * x^2)`` and ``|y|^2 = sum(y^2 / rows)``.

    `columns` has an entry for each of this rank's variables, which may be zero for one outside the coupling.
    """

    columns: Array
    rows: Array


def balanced_columns(blocks: CoupledBlocks) -> Array:
    """Return weights for the variables that even out the norms of the matrix's rows and columns."""
    squares = _squared_entries(blocks)
    columns = np.ones(blocks.share.size)
    for _ in range(_BALANCING_PASSES):
        squared_lengths = _squared_row_lengths(blocks, squares, _reciprocal(columns))
        columns = squares.T @ _reciprocal(squared_lengths)
    return columns


def metric_for(blocks: CoupledBlocks, columns: Array) -> Metric:
    """Complete the variables' weights to a metric: scale each row to length one, then all by the matrix's norm."""
    share = blocks.share
    inverse_columns = _reciprocal(columns)
    squared_lengths = _squared_row_lengths(blocks, _squared_entries(blocks), inverse_columns)
    row_scale = np.sqrt(_reciprocal(squared_lengths) + (squared_lengths == 0))

    def gram_product(v: Array) -> Array:
        (product,) = blocks.add(1, 0, lambda: [share.A @ (inverse_columns * share.prices(row_scale * v))])
        return row_scale * product

    squared_norm = max(largest_eigenvalue(gram_product, blocks.m), 1.0)
    return Metric(columns, row_scale**2 / squared_norm)


def _squared_entries(blocks: CoupledBlocks) -> Array | sp.sparray:
    A = blocks.share.A
    return A.power(2) if sp.issparse(A) else A**2


def _squared_row_lengths(blocks: CoupledBlocks, squares: Array | sp.sparray, inverse_columns: Array) -> Array:
    return blocks.add(1, 0, lambda: [squares @ inverse_columns])[0]


def _reciprocal(values: Array) -> Array:
    """Return ``1 / values``, with zero where a value is zero."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
