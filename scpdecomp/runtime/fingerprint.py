"""Tells whether two processes have the same problem. Rounding differences between machines do not count.

Checkpoints store a fingerprint, so any change to how it is computed makes the library refuse the existing ones.
"""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.runtime.ranks import Ranks

# The hash of the structure, and the checksum of the numbers.
Digest = tuple[str, float]

# Irregular weights, so that moving a number to another place changes the checksum. A long array reuses them.
_WEIGHTS = np.sin(np.arange(1, 4100) ** 2.0)
# An array's magnitude enters the checksum by its logarithm over this, to weigh about as much as its pattern.
_LOG_DIVISOR = 7
# Checksums this close differ only by rounding.
_RELATIVE_ROUNDING = 1e-14
_ABSOLUTE_ROUNDING = 1e-12


class Fingerprint:
    """A hash of the structure, and a weighted sum of the numbers that no one array's scale dominates."""

    def __init__(self, *parts: object) -> None:
        self._hash = hashlib.sha256()
        self._checksum = 0.0
        self._arrays = 0
        self.add(*parts)

    def add(self, *parts: Any) -> None:
        """Take in these parts, in order. An object of an unknown class counts only by the name of that class."""
        for part in parts:
            if isinstance(part, Fingerprint):
                self.add(*part.value())
            elif isinstance(part, Mapping):
                self.add(*(item for pair in part.items() for item in pair))
            elif isinstance(part, list | tuple):
                self.add(len(part), *part)
            elif sp.issparse(part):
                entries = sp.coo_array(part)
                self.add(part.shape, entries.data, *entries.coords)
            elif isinstance(part, np.ndarray | float):
                self._add_numbers(np.asarray(part, float))
            else:
                is_plain = part is None or isinstance(part, str | int | slice | np.integer)
                text = str(part) if is_plain else type(part).__name__
                self._hash.update(text.encode() + b";")

    def _add_numbers(self, values: Array) -> None:
        self.add(values.shape)
        values = values.ravel()
        magnitude = float(np.abs(values).sum())
        if not math.isfinite(magnitude):
            # Where the infinite entries stand is a part of the structure.
            self._hash.update(np.packbits(np.isfinite(values)).tobytes())
            values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
            magnitude = float(np.abs(values).sum())
        self._arrays += 1
        if magnitude:
            # Each array has another positive weight, so that their order counts.
            weight = 2 + math.sin(self._arrays)
            self._checksum += weight * (_weighted_sum(values) / magnitude + math.log(magnitude) / _LOG_DIVISOR)

    def value(self) -> Digest:
        """Return the digest of all parts so far."""
        return self._hash.hexdigest(), float(self._checksum)


def _weighted_sum(values: Array) -> float:
    """Cut a vector into rows as long as the weights, and give entry j of row i the weight ``cos(i) * _WEIGHTS[j]``."""
    width = len(_WEIGHTS)
    rows, remainder = divmod(len(values), width)
    full_rows = values[: rows * width].reshape(rows, width) @ _WEIGHTS
    last_row = values[rows * width :] @ _WEIGHTS[:remainder]
    return np.append(full_rows, last_row) @ np.cos(np.arange(rows + 1))


def are_alike(one: Digest, other: Digest) -> bool:
    """Whether two digests are of the same problem, up to rounding."""
    if one[0] != other[0]:
        return False
    return math.isclose(one[1], other[1], rel_tol=_RELATIVE_ROUNDING, abs_tol=_ABSOLUTE_ROUNDING)


def require_one_problem(ranks: Ranks, digest: Digest) -> None:
    """Raise on all ranks unless their digests are alike."""
    first, *others = ranks.gather(lambda: digest)
    for rank, other in enumerate(others, 1):
        if not are_alike(first, other):
            what = "data" if first[0] == other[0] else "structure or options"
            raise ModelError(
                f"Ranks 0 and {rank} have built different problems: their {what} differ. Seed any random data alike on "
                "all ranks, or pass comm=MPI.COMM_SELF for each rank to solve its own."
            )
