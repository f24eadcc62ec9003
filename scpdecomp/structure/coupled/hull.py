"""The convex hull of the points found so far in one block: the inner approximation D of simplicial decomposition."""

import math

import numpy as np

from scpdecomp.arrays import Array

_MOST_IDLE = 30  # A vertex is dropped after this many additions without use, which keeps the hull's problem small.
_SAME_POINT = 1e-9  # Points that are relatively this close in every entry count as one.


class Hull:
    """The `vertices`, one a row, and the `coefficients` of the current point as their convex combination."""

    def __init__(self, width: int) -> None:
        self.vertices = np.zeros((0, width))
        self.coefficients = np.zeros(0)
        self._idle = np.zeros(0, np.intp)
        self._most_idle: float = _MOST_IDLE

    def keep_every_vertex(self) -> None:
        self._most_idle = math.inf

    def restore(self, vertices: Array, coefficients: Array) -> None:
        """Take saved vertices, which all count as recently used."""
        self.vertices = vertices
        self.coefficients = coefficients
        self._idle = np.zeros(len(coefficients), np.intp)

    @property
    def is_empty(self) -> bool:
        return not len(self.vertices)

    @property
    def point(self) -> Array:
        return self.coefficients @ self.vertices

    @property
    def heaviest_vertex(self) -> Array:
        """The vertex with the largest coefficient."""
        return self.vertices[self.coefficients.argmax()]

    def add(self, v: Array) -> None:
        """Add a vertex if it is new, and drop those that have long been out of use. The current point stays."""
        self._drop_idle()
        is_known = (np.abs(self.vertices - v) <= _SAME_POINT * np.abs(v)).all(axis=1).any()
        if is_known:
            return
        self.coefficients = np.append(self.coefficients, 1.0 if self.is_empty else 0.0)
        self.vertices = np.vstack([self.vertices, v])
        self._idle = np.append(self._idle, 0)

    def _drop_idle(self) -> None:
        idle = np.where(self.coefficients > 0, 0, self._idle + 1)
        is_kept = idle <= self._most_idle
        self.vertices = self.vertices[is_kept]
        self.coefficients = self.coefficients[is_kept]
        self._idle = idle[is_kept]
