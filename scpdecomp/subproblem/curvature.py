"""The Hessian of the Lagrangian's marked part, made positive semidefinite without losing its sparsity."""

import time

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Array, join, largest, scatter
from scpdecomp.subproblem.convex_model import Quadratic
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.patterns import Assembler, Pattern

# Groups of coupled variables up to this size get an eigenvalue decomposition, larger ones a diagonal shift.
_LARGEST_DENSE = 60


def is_positive_definite(upper: sp.csc_array) -> bool:
    try:
        return bool((qdldl.Solver(upper, upper=True).factors()[1] > 0).all())
    except (ValueError, RuntimeError):
        return False


class Curvature:
    """`modelled` masks the marks whose curvature a surrogate already supplies."""

    def __init__(self, model: Model, modelled: Array) -> None:
        self._model, self._modelled = model, modelled
        H = self._H = model.marks.hessian_pattern
        group = connected_components(H.matrix(np.ones(len(H.rows))), directed=False)[1]
        curved = np.unique(H.rows)
        sizes = np.bincount(group[curved], minlength=model.n)[group]

        self._blocks = []
        rows, cols = [], []
        for size in np.unique(sizes[curved]):
            if size <= _LARGEST_DENSE:
                members = curved[sizes[curved] == size]
                members = members[np.argsort(group[members], kind="stable")].reshape(-1, size)
                place = np.zeros(model.n, np.intp)
                place[members] = np.arange(members.size).reshape(members.shape)
                (entries,) = np.nonzero(sizes[H.rows] == size)
                i, j = np.triu_indices(size)
                target = place[H.rows[entries]] * size + place[H.cols[entries]] % size
                self._blocks.append((entries, target, (len(members), size, size), i, j))
                rows.append(members[:, i].ravel())
                cols.append(members[:, j].ravel())

        self._large = curved[sizes[curved] > _LARGEST_DENSE]
        (self._large_entries,) = np.nonzero((sizes[H.rows] > _LARGEST_DENSE) & (H.rows <= H.cols))
        large = [join([index[self._large_entries], self._large]) for index in (H.rows, H.cols)]
        count = len(self._large)
        self._assemble = Assembler(
            Pattern(np.searchsorted(self._large, large[0]), np.searchsorted(self._large, large[1]), (count, count))
        )
        self.pattern = Pattern(join([*rows, large[0]]), join([*cols, large[1]]), H.shape)

    def exact(self, point: Point, multipliers: Array) -> Array:
        model, began = self._model, time.perf_counter()
        model.jacobian(point)
        assert point.derivatives is not None
        values = model.marks.hessian(point.work, point.derivatives, np.where(self._modelled, 0.0, multipliers))
        model.seconds["derivatives"] += time.perf_counter() - began
        return np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)

    def __call__(self, point: Point, multipliers: Array, scale: Array) -> Quadratic:
        values = self.exact(point, multipliers) * scale[self._H.rows] * scale[self._H.cols]
        parts = []
        for entries, target, shape, i, j in self._blocks:
            eigenvalues, vectors = np.linalg.eigh(scatter(target, values[entries], int(np.prod(shape))).reshape(shape))
            parts.append(((vectors * np.maximum(eigenvalues, 0)[:, None, :]) @ vectors.swapaxes(1, 2))[:, i, j].ravel())
        parts.append(self._shifted(values[self._large_entries]))
        return Quadratic(self.pattern, join(parts, float) / (scale[self.pattern.rows] * scale[self.pattern.cols]))

    def _shifted(self, values: Array) -> Array:
        shift = 1e-8 * largest(values)
        while True:
            shifted = np.concatenate([values, np.full(len(self._large), shift)])
            if shift == 0 or is_positive_definite(self._assemble(shifted)):
                return shifted
            shift *= 4
