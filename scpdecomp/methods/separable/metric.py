"""Diagonal norms for the variables and the coupling rows, in which the coupling matrix has norm one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.runtime.records import stored
from scpdecomp.structure.coupled.blocks import CoupledBlocks

_LANCZOS_STEPS, _MARGIN = 20, 1.05


@stored("metric")
class Metric(NamedTuple):
    """``|x|^2 = sum(columns * x^2)`` and ``|y|^2 = sum(y^2 / rows)``. A variable outside the coupling has no weight."""

    columns: Array
    rows: Array


def reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _squares(blocks: CoupledBlocks) -> Array:
    return blocks.share.A.power(2) if sp.issparse(blocks.share.A) else blocks.share.A**2


def balanced_columns(blocks: CoupledBlocks) -> Array:
    """Return weights that even out the norms of the matrix's rows and columns."""
    squares, columns = _squares(blocks), np.ones(blocks.share.size)
    for _ in range(2):
        inverse = reciprocal(columns)
        columns = squares.T @ reciprocal(blocks.add(1, 0, lambda: [squares @ inverse])[0])  # noqa: B023
    return columns


def metric_for(blocks: CoupledBlocks, columns: Array) -> Metric:
    """Scale each row to the same length, and then all of them by the norm of the matrix."""
    share, inverse = blocks.share, reciprocal(columns)
    lengths = blocks.add(1, 0, lambda: [_squares(blocks) @ inverse])[0]
    root = np.sqrt(reciprocal(lengths) + (lengths == 0))

    def product(v: Array) -> Array:
        return root * blocks.add(1, 0, lambda: [share.A @ (inverse * share.prices(root * v))])[0]

    return Metric(columns, root**2 / max(largest_eigenvalue(product, blocks.m), 1.0))


def largest_eigenvalue(product: Callable[[Array], Array], size: int) -> float:
    """Run Lanczos's method from a fixed start, so that every rank asks for the same products."""
    if size <= 1:
        return 1.0
    basis, images = [], []
    v = np.random.default_rng(0).standard_normal(size)
    for _ in range(min(size, _LANCZOS_STEPS)):
        basis.append(v / np.linalg.norm(v))
        images.append(v := product(basis[-1]))
        for _ in range(2):
            v = v - (np.array(basis) @ v) @ np.array(basis)
        if np.linalg.norm(v) <= 1e-10 * np.linalg.norm(images[-1]):
            break
    return float(np.linalg.eigvalsh(np.array(basis) @ np.array(images).T)[-1]) * (_MARGIN if size > len(basis) else 1)
