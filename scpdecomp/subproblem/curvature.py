"""The Hessian of the Lagrangian's marked part, made convex without losing its sparsity.

Let N be a matrix that makes the Hessian H positive semidefinite: the negative part of each small group of coupled
variables, and what a large group lacks for diagonal dominance. The subproblem gets ``H + t N + s A'A`` with the
least t that keeps it convex. A holds the constraints that are expected to be active, and the term is completed to
``s |A d - b|^2``, which vanishes if they are. Near a regular solution t is zero and the step is Newton's, although H
is indefinite.
"""

import time
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Array, Indices, join, largest, scatter
from scpdecomp.solvers import conic
from scpdecomp.subproblem.convex_model import Quadratic, Step, Subproblem
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.patterns import Assembler, Pattern, Product

_LARGEST_DENSE_GROUP, _LONGEST_ROW = 40, 150
_SHARES = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3)
# Weights of the active constraints beside the largest entry of H. A large one costs the solver accuracy.
_STIFFNESSES = (0.03, 1.0, 30.0)
_REACH = 0.1


class _Definiteness:
    """Tests matrices of one pattern, which holds the upper triangle, by a sparse factorisation."""

    def __init__(self, patterns: list[Pattern], size: int) -> None:
        rows, cols = (join([np.arange(size), *(pattern[k] for pattern in patterns)]) for k in (0, 1))
        self._assemble, self._size, self._factor = Assembler(Pattern(rows, cols, (size, size))), size, None

    def __call__(self, tolerance: float, *values: Array) -> bool:
        matrix = self._assemble(np.concatenate([np.full(self._size, tolerance), *values]))
        try:
            if self._factor is None:
                self._factor = qdldl.Solver(matrix, upper=True)
            else:
                self._factor.update(matrix, upper=True)
            return bool((self._factor.factors()[1] > 0).all())  # type: ignore[attr-defined]
        except (ValueError, RuntimeError):
            return False


class _Augmentation(NamedTuple):
    """Masks of the rows that may be stiffened, their entries, and what forms and tests the sum with ``A'A``."""

    equal: Array
    unequal: Array
    entries: Indices
    product: Product
    upper: Indices
    pattern: Pattern
    test: _Definiteness


class Curvature:
    """`modelled` masks the marks whose curvature a surrogate already supplies."""

    def __init__(self, subproblem: Subproblem, modelled: Array) -> None:
        self._subproblem, self._model, self._modelled = subproblem, subproblem.model, modelled
        H, n = self._model.marks.hessian_pattern, self._model.n
        self._H, self._upper = H, np.flatnonzero(H.rows <= H.cols)
        group = connected_components(H.matrix(np.ones(len(H.rows))), directed=False)[1]
        curved = np.unique(H.rows)
        sizes = np.bincount(group[curved], minlength=n)[group]

        self._groups = []
        rows, cols = [H.rows[self._upper]], [H.cols[self._upper]]
        for size in np.unique(sizes[curved][sizes[curved] <= _LARGEST_DENSE_GROUP]):
            members = curved[sizes[curved] == size]
            members = members[np.argsort(group[members], kind="stable")].reshape(-1, size)
            place = np.zeros(n, np.intp)
            place[members] = np.arange(members.size).reshape(members.shape)
            (entries,) = np.nonzero(sizes[H.rows] == size)
            i, j = np.triu_indices(size)
            target = place[H.rows[entries]] * size + place[H.cols[entries]] % size
            self._groups.append((entries, target, (len(members), size, size), i, j))
            rows.append(members[:, i].ravel())
            cols.append(members[:, j].ravel())
        self._large = curved[sizes[curved] > _LARGEST_DENSE_GROUP]
        self._width = subproblem.first_order_pattern.shape[1]
        self._plain = Pattern(join([*rows, self._large]), join([*cols, self._large]), (self._width, self._width))

    def hessian(self, point: Point, multipliers: Array, memory: dict[Any, Any]) -> Array:
        """Return H. `memory` carries the quasi-Newton parts from one call to the next."""
        model, began = self._model, time.perf_counter()
        model.jacobian(point)
        assert point.derivatives is not None
        values = model.marks.hessian(point.work, point.derivatives, np.where(self._modelled, 0.0, multipliers), memory)
        values[~np.isfinite(values)] = 0
        model.seconds["derivatives"] += time.perf_counter() - began
        return values

    def _correction(self, values: Array) -> Array:
        parts = []
        for entries, target, shape, i, j in self._groups:
            blocks = scatter(target, values[entries], shape[0] * shape[1] ** 2).reshape(shape)
            eigenvalues, vectors = np.linalg.eigh(blocks)
            parts.append(
                ((vectors * np.maximum(-eigenvalues, 0)[:, None, :]) @ vectors.swapaxes(1, 2))[:, i, j].ravel()
            )
        if len(self._large):
            H = self._H
            lacking = scatter(H.rows, np.where(H.rows == H.cols, -values, np.abs(values)), H.shape[0])
            parts.append(np.maximum(lacking[self._large], 0))
        return join(parts, float)

    @cached_property
    def _plain_test(self) -> _Definiteness:
        return _Definiteness([self._plain, self._subproblem.objective_pattern], self._width)

    @cached_property
    def _augmentation(self) -> _Augmentation:
        A, cones = self._subproblem.first_order_pattern, self._model.form.cones
        kinds = np.repeat([cone.kind for cone in cones.cones], np.diff(cones.starts))
        short = np.bincount(A.rows, minlength=A.shape[0]) <= _LONGEST_ROW
        equal, unequal = short & (kinds == conic.ZERO), short & (kinds == conic.NONNEG)
        (entries,) = np.nonzero((equal | unequal)[A.rows])
        rows = Pattern(A.rows[entries], A.cols[entries], A.shape)
        product = Product(rows.transpose(), rows)
        (upper,) = np.nonzero(product.pattern.rows <= product.pattern.cols)
        both = [join([self._plain[k], product.pattern[k][upper]]) for k in (0, 1)]
        pattern = Pattern(both[0], both[1], self._plain.shape)
        test = _Definiteness([pattern, self._subproblem.objective_pattern], self._width)
        return _Augmentation(equal, unequal, entries, product, upper, pattern, test)

    def convexified(
        self,
        hessian: Array,
        scale: Array,
        unit: float,
        last: Step | None = None,
        jacobian: Array | None = None,
        before: Quadratic | None = None,
    ) -> Quadratic:
        """With the `last` step and the current Jacobian, the constraints that it left active are used.

        If the weight that they had `before` still needs no N, nothing else is tried.
        """
        sizes = np.ones(self._width)
        sizes[: len(scale)] = scale
        values = hessian * sizes[self._H.rows] * sizes[self._H.cols]
        H, N = values[self._upper], np.zeros(len(self._plain.rows) - len(self._upper))
        size, P = largest(H), self._subproblem.objective_pattern
        own = self._subproblem.objective_values() * sizes[P.rows] * sizes[P.cols]
        stiffened = None if last is None or jacobian is None else self._stiffened(last, jacobian, sizes, size, unit)

        def convex(t: float, s: float) -> bool:
            if stiffened is None or s == 0:
                return self._plain_test(1e-10 * size, H, t * N, own)
            return self._augmentation.test(1e-10 * size, H, t * N, stiffened(s)[1], own)

        def result(t: float, s: float) -> Quadratic:
            pattern = self._augmentation.pattern if s else self._plain
            stiffness, normal = stiffened(s) if stiffened and s else (None, H[:0])
            scaled = np.concatenate([H, t * N, normal]) / (sizes[pattern.rows] * sizes[pattern.cols])
            fit = 1.0 if last is None or t == 0 else self._fit(H, t * N, last.v[: self._width] / sizes)
            return Quadratic(pattern, scaled, stiffness, fit, 0.0 if t else s)

        if stiffened and before is not None and before.weight and convex(0.0, before.weight):
            return result(0.0, before.weight)
        N = self._correction(values)
        if largest(N) <= 1e-12 * size:
            return result(0.0, 0.0)
        if not stiffened:
            return result(_least(lambda t: convex(t, 0.0), _SHARES if len(self._large) else (), 1.0), 0.0)
        share = _least(lambda t: convex(t, _STIFFNESSES[-1]), _SHARES, 1.0)
        if share == 1:
            return result(1.0, 0.0)
        return result(share, _least(partial(convex, share), _STIFFNESSES[:-1], _STIFFNESSES[-1]))

    def _stiffened(
        self, last: Step, jacobian: Array, sizes: Array, size: float, unit: float
    ) -> Callable[[float], tuple[Array, Array]]:
        """Return the function that gives, for a weight s, each row's stiffness and the entries of ``s A'A``."""

        @cache
        def stiffened(s: float) -> tuple[Array, Array]:
            equal, unequal, entries, product, upper, *_ = self._augmentation
            A, n = self._subproblem.first_order_pattern, self._model.n
            slopes = self._subproblem.first_order_values(jacobian) * sizes[A.cols]
            squares = scatter(A.rows, slopes**2, A.shape[0])
            full = np.divide(s * size, squares, out=np.zeros_like(squares), where=squares > 0)
            # An inequality may have to be released. Over a share of the last step, it pulls back with its multiplier.
            reach = _REACH * largest(last.v[:n] / sizes[:n]) * np.sqrt(squares)
            pull = last.z / np.maximum(reach, 1e-300) * (unequal & (last.z * squares > unit * last.slack))
            weights = np.where(equal, full, np.minimum(pull, full))
            return weights, product(slopes[entries] * weights[A.rows[entries]], slopes[entries])[upper]

        return stiffened

    def _fit(self, H: Array, added: Array, d: Array) -> float:
        i, j = self._plain.rows, self._plain.cols
        weights = np.where(i == j, 1, 2) * d[i] * d[j]
        true, extra = float(H @ weights[: len(H)]), float(added @ weights[len(H) :])
        return max(true, 0) / (true + extra) if true + extra > 0 else 1.0


def _least(holds: Callable[[float], bool], candidates: tuple[float, ...], otherwise: float) -> float:
    """Return the first candidate for which a monotone condition holds. It is usually the very first."""
    low, high, middle = 0, len(candidates), 0
    while low < high:
        low, high = (low, middle) if holds(candidates[middle]) else (middle + 1, high)
        middle = (low + high) // 2
    return candidates[low] if low < len(candidates) else otherwise
