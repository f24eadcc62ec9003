"""Tells whether two processes have the same problem. Rounding differences between machines do not count."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from scpdecomp.errors import ModelError
from scpdecomp.runtime.ranks import Ranks

_WEIGHTS = np.sin(np.arange(1, 4100) ** 2.0)
_ROUNDING = 1e-12


class Fingerprint:
    """A hash of the structure, and a weighted sum of the numbers that no one array's scale dominates."""

    def __init__(self, *parts: Any) -> None:
        self._hash, self._sum, self._count = hashlib.sha256(), 0.0, 0
        self.add(*parts)

    def add(self, *parts: Any) -> None:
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
                plain = part is None or isinstance(part, str | int | slice | np.integer)
                self._hash.update((str(part) if plain else type(part).__name__).encode() + b";")

    def _add_numbers(self, values: np.ndarray) -> None:
        self.add(values.shape)
        values, width = values.ravel(), len(_WEIGHTS)
        if not math.isfinite(size := float(np.abs(values).sum())):
            self._hash.update(np.packbits(np.isfinite(values)).tobytes())
            values = np.nan_to_num(values, posinf=0.0, neginf=0.0)
            size = float(np.abs(values).sum())
        rows = len(values) // width
        sums = np.append(
            values[: rows * width].reshape(rows, width) @ _WEIGHTS,
            values[rows * width :] @ _WEIGHTS[: len(values) % width],
        )
        self._count += 1
        if size:
            self._sum += (2 + math.sin(self._count)) * (sums @ np.cos(np.arange(rows + 1)) / size + math.log(size) / 7)

    def value(self) -> tuple[str, float]:
        return self._hash.hexdigest(), float(self._sum)


def are_alike(one: tuple[str, float], other: tuple[str, float]) -> bool:
    return one[0] == other[0] and math.isclose(one[1], other[1], rel_tol=1e-14, abs_tol=_ROUNDING)


def require_one_problem(ranks: Ranks, own: tuple[str, float]) -> None:
    first, *others = ranks.gather(lambda: own)
    for rank, other in enumerate(others, 1):
        if not are_alike(first, other):
            what = "data" if first[0] == other[0] else "structure or options"
            raise ModelError(
                f"Ranks 0 and {rank} have built different problems: their {what} differ. Seed any random data alike on "
                "all ranks, or pass comm=MPI.COMM_SELF for each rank to solve its own."
            )
