"""A minimal realisation of a transfer matrix: each entry is realised alone, and shared states are then removed."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.feedback.plant_data import real_array
from scpdecomp.feedback.reduction import minimal

# Rows of entries, each the coefficients of a numerator and a denominator, with the highest power first.
TransferMatrix = list[list[tuple[Any, Any]]]

# A coefficient that cancels to this share of itself is zero. Rounding must not give a constant entry states.
_CANCELLED = 1e-14
# Discrete poles count as crowded at 1 if their mean is above this.
_CROWDED_MEAN = 0.5
# A pole below this share of the largest is a rounded zero.
_ZERO_POLE = 1e-7


class _Entry(NamedTuple):
    """The states of one entry. Its input drives the first of them, and its output vector `c` has length one."""

    row: int
    column: int
    A: Array
    c: Array


def minimal_realization(fractions: TransferMatrix, discrete: bool) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D with as few states as rounding lets one find."""
    D = np.zeros((len(fractions), len(fractions[0])))
    gains = np.zeros_like(D)
    entries = []
    for i, j in np.ndindex(D.shape):
        name = f"Entry [{i}, {j}] of the transfer function"
        D[i, j], numerator, denominator = _split_off_constant(name, *fractions[i][j])
        if numerator.any():
            A, c = _companion(numerator, denominator, discrete)
            gains[i, j] = linalg.norm(c)
            entries.append(_Entry(i, j, A, c / gains[i, j]))
    if not entries:
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    # Rank decisions must not depend on the units of the inputs and outputs.
    output_units = np.where(gains.any(axis=1), gains.max(axis=1), 1)[:, None]
    input_units = np.where(gains.any(axis=0), (gains / output_units).max(axis=0), 1)
    A, B, C = minimal(*_side_by_side(entries, np.sqrt(gains / output_units / input_units)))
    return A + float(discrete) * np.eye(len(A)), B * input_units, output_units * C, D


def _split_off_constant(name: str, numerator: Any, denominator: Any) -> tuple[float, Array, Array]:
    """Return a fraction's value at infinity, and the numerator and monic denominator of the strictly proper rest."""
    numerator = np.trim_zeros(np.atleast_1d(real_array(name, numerator)), "f")
    denominator = np.trim_zeros(np.atleast_1d(real_array(name, denominator)), "f")
    if len(numerator) > len(denominator) or not len(denominator):
        raise ModelError(f"{name} is improper: it has degree {len(numerator) - 1} over degree {len(denominator) - 1}.")
    numerator = np.pad(numerator, (len(denominator) - len(numerator), 0)) / denominator[0]
    denominator = denominator / denominator[0]
    rest = numerator[1:] - numerator[0] * denominator[1:]
    rest[abs(rest) <= _CANCELLED * abs(numerator[1:])] = 0
    return numerator[0], rest, denominator


def _companion(numerator: Array, denominator: Array, discrete: bool) -> tuple[Array, Array]:
    """Return a balanced A and C of a strictly proper fraction, for B = e1. In discrete time, return A - I."""
    degree = len(denominator) - 1
    shift = -1 if discrete else 0
    if discrete and denominator[1] < -_CROWDED_MEAN * degree:
        # Fast sampling crowds the poles at 1. In powers of z - 1 they are well conditioned, if computed exactly.
        numerator = _shifted_by_one(numerator)
        denominator = _shifted_by_one(denominator)
        shift = 0
    A = linalg.companion(denominator)
    # Balancing would blow up the rounding errors that stand for poles at zero, so scale by pole sizes with a floor.
    sizes = np.sort(abs(linalg.eigvals(A)))[::-1]
    floor = sizes[sizes > _ZERO_POLE * sizes[0]].min() if sizes[0] else 1
    sizes = np.maximum(sizes, floor)
    scale = 2 ** -np.round(np.cumsum(np.log2(np.r_[1, sizes[1:]])))
    return A * scale / scale[:, None] + shift * np.eye(degree), numerator * scale


def _shifted_by_one(coefficients: Array) -> Array:
    """Return the coefficients of p(x + 1), by Horner's scheme in exact arithmetic."""
    exact = np.array([Fraction(value) for value in coefficients])
    for end in range(len(exact), 1, -1):
        exact[:end] = np.cumsum(exact[:end])
    return exact.astype(float)


def _side_by_side(entries: list[_Entry], weights: Array) -> tuple[Array, Array, Array]:
    """Return A, B and C with the states of all entries. An entry's weight multiplies both its input and its output."""
    outputs, inputs = weights.shape
    A = linalg.block_diag(*(entry.A for entry in entries))
    B = np.zeros((len(A), inputs))
    C = np.zeros((outputs, len(A)))
    first = 0
    for row, column, _, c in entries:
        B[first, column] = weights[row, column]
        C[row, first : first + len(c)] = weights[row, column] * c
        first += len(c)
    return A, B, C
