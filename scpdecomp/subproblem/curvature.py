"""The Hessian of the Lagrangian's marked part, made convex without losing its sparsity.

Let N be a matrix that makes the Hessian H positive semidefinite: the negative part of each small group of coupled
variables, and what a large group lacks for diagonal dominance. The subproblem gets ``H + t N + s A'A`` with the
least t that keeps it convex. A holds the constraints that are expected to be active, and the term is completed to
``s |A d - b|^2``, which vanishes if they are. Near a regular solution t is zero and the step is Newton's, although H
is indefinite.

N is called the *correction*, t its *share*, and s the *weight* of the active constraints.
"""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy.sparse.csgraph import connected_components

from scpdecomp.arrays import Array, Indices, join, largest, scatter
from scpdecomp.solvers import conic
from scpdecomp.subproblem.convex_model import Quadratic, Step, Subproblem
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.patterns import Assembler, Pattern, Product, with_diagonal

# Up to this many coupled variables, a group's eigenvalues are cheap and its correction may be dense.
_LARGEST_DENSE_GROUP = 40
# A constraint with more entries than this is left out of A'A, which it would fill in.
_LONGEST_ROW = 150
# The shares of the correction that are tried before all of it is taken.
_SHARES = (0.0, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.3)
# Weights of the active constraints beside the largest entry of H. A large one costs the solver accuracy.
_WEIGHTS = (0.03, 1.0, 30.0)
# An inequality may have to be released, so it pulls back with only its multiplier over this share of the last step.
_RELEASE_DISTANCE = 0.1
# Added to the diagonal, relative to the largest entry of H, so that a semidefinite matrix passes as definite.
_DEFINITENESS_SHIFT = 1e-10
# A correction this small beside the largest entry of H is rounding.
_NEGLIGIBLE_CORRECTION = 1e-12
# Keeps a divisor from being zero.
_TINY = 1e-300


class _DefinitenessTest:
    """Tests matrices of one pattern, which holds the upper triangle, by a sparse LDL' factorisation."""

    def __init__(self, patterns: list[Pattern], side: int) -> None:
        self._side = side
        self._assemble = Assembler(with_diagonal(side, patterns, side))
        self._factorisation: Any = None  # The stubs of qdldl lack `factors`.

    def passes(self, shift: float, *values: Array) -> bool:
        """Whether the matrix with these values is positive definite once `shift` is added to its diagonal."""
        matrix = self._assemble(np.concatenate([np.full(self._side, shift), *values]))
        try:
            if self._factorisation is None:
                self._factorisation = qdldl.Solver(matrix, upper=True)
            else:
                self._factorisation.update(matrix, upper=True)
            pivots = self._factorisation.factors()[1]
        except (ValueError, RuntimeError):
            return False
        return bool((pivots > 0).all())


class _DenseGroups:
    """The groups of coupled variables that have one size. `members` has a row of variables for each group.

    `entries` lists the entries of H that lie in them. `rows` and `cols` give the upper triangle of each group.
    """

    def __init__(self, H: Pattern, members: Indices, entries: Indices) -> None:
        count, size = members.shape
        self._shape = (count, size, size)
        self._entries = entries
        place = np.zeros(H.shape[0], np.intp)
        place[members] = np.arange(members.size).reshape(members.shape)
        self._targets = place[H.rows[entries]] * size + place[H.cols[entries]] % size

        self._i, self._j = np.triu_indices(size)
        self.rows = members[:, self._i].ravel()
        self.cols = members[:, self._j].ravel()

    def negative_parts(self, hessian: Array) -> Array:
        """Return the values, on `rows` and `cols`, that lift each group's negative eigenvalues to zero."""
        count, size, _ = self._shape
        blocks = scatter(self._targets, hessian[self._entries], count * size**2).reshape(self._shape)
        eigenvalues, vectors = np.linalg.eigh(blocks)
        lifts = np.maximum(-eigenvalues, 0)
        negative_parts = (vectors * lifts[:, None, :]) @ vectors.swapaxes(1, 2)
        return negative_parts[:, self._i, self._j].ravel()


class _Augmentation:
    """The structure of ``H + t N + s A'A``, given the pattern of ``H + t N``.

    `is_equality` and `is_inequality` mask the rows that may enter A'A.
    """

    def __init__(self, subproblem: Subproblem, corrected: Pattern) -> None:
        A = subproblem.first_order_pattern
        cones = subproblem.model.form.cones
        row_kinds = np.repeat([cone.kind for cone in cones.cones], np.diff(cones.starts))
        is_short = np.bincount(A.rows, minlength=A.shape[0]) <= _LONGEST_ROW
        self.is_equality = is_short & (row_kinds == conic.ZERO)
        self.is_inequality = is_short & (row_kinds == conic.NONNEG)

        self._entries = np.flatnonzero((self.is_equality | self.is_inequality)[A.rows])
        self._entry_rows = A.rows[self._entries]
        eligible = Pattern(self._entry_rows, A.cols[self._entries], A.shape)
        self._product = Product(eligible.transpose(), eligible)
        normal = self._product.pattern
        self._upper = np.flatnonzero(normal.rows <= normal.cols)

        rows = join([corrected.rows, normal.rows[self._upper]])
        cols = join([corrected.cols, normal.cols[self._upper]])
        self.pattern = Pattern(rows, cols, corrected.shape)
        self.test = _DefinitenessTest([self.pattern, subproblem.objective_pattern], A.shape[1])

    def normal_matrix(self, A_values: Array, stiffness: Array) -> Array:
        """Return the values of the upper triangle of ``A' diag(stiffness) A``."""
        values = A_values[self._entries]
        return self._product(values * stiffness[self._entry_rows], values)[self._upper]


class Curvature:
    """Computes the Hessian for a subproblem, and makes it convex.

    `modelled` masks the marks whose curvature a surrogate already supplies.
    """

    def __init__(self, subproblem: Subproblem, modelled: Array) -> None:
        self.subproblem = subproblem
        self._model = subproblem.model
        self._modelled = modelled
        H = self._model.marks.hessian_pattern
        self.hessian_pattern = H
        self.upper_entries = np.flatnonzero(H.rows <= H.cols)

        group = connected_components(H.matrix(np.ones(len(H.rows))), directed=False)[1]
        curved = np.unique(H.rows)
        group_size = np.bincount(group[curved], minlength=self._model.n)[group]
        is_small = group_size[curved] <= _LARGEST_DENSE_GROUP
        self.in_large_groups = curved[~is_small]
        self._dense_groups = []
        for size in np.unique(group_size[curved[is_small]]):
            members = curved[group_size[curved] == size]
            members = members[np.argsort(group[members], kind="stable")].reshape(-1, size)
            entries = np.flatnonzero(group_size[H.rows] == size)
            self._dense_groups.append(_DenseGroups(H, members, entries))

        # The upper triangle of H, followed by that of N.
        rows = [H.rows[self.upper_entries], *(groups.rows for groups in self._dense_groups), self.in_large_groups]
        cols = [H.cols[self.upper_entries], *(groups.cols for groups in self._dense_groups), self.in_large_groups]
        self.width = subproblem.first_order_pattern.shape[1]
        self.corrected_pattern = Pattern(join(rows), join(cols), (self.width, self.width))

    @cached_property
    def corrected_test(self) -> _DefinitenessTest:
        """The test of ``H + t N`` together with the objective's quadratic part."""
        return _DefinitenessTest([self.corrected_pattern, self.subproblem.objective_pattern], self.width)

    @cached_property
    def augmentation(self) -> _Augmentation:
        return _Augmentation(self.subproblem, self.corrected_pattern)

    def hessian(self, point: Point, multipliers: Array, memory: dict[Any, Any]) -> Array:
        """Return the values of H. `memory` carries the quasi-Newton parts from one call to the next."""
        model = self._model
        began = time.perf_counter()
        model.jacobian(point)
        assert point.derivatives is not None
        unmodelled = np.where(self._modelled, 0.0, multipliers)
        values = model.marks.hessian(point.work, point.derivatives, unmodelled, memory)
        values[~np.isfinite(values)] = 0
        model.seconds["derivatives"] += time.perf_counter() - began
        return values

    def correction(self, hessian: Array) -> Array:
        """Return the values of N."""
        parts = [groups.negative_parts(hessian) for groups in self._dense_groups]
        if len(self.in_large_groups):
            H = self.hessian_pattern
            terms = np.where(H.rows == H.cols, -hessian, np.abs(hessian))
            lack_of_dominance = scatter(H.rows, terms, H.shape[0])
            parts.append(np.maximum(lack_of_dominance[self.in_large_groups], 0))
        return join(parts, float)

    def convexified(
        self,
        hessian: Array,
        scale: Array,
        unit: float,
        last: Step | None = None,
        jacobian: Array | None = None,
        before: Quadratic | None = None,
    ) -> Quadratic:
        """Return ``H + t N + s A'A`` with the least share t, and then the least weight s, that make it convex.

        `scale` and `unit` are the sizes of the variables and of the objective. The constraints that the `last` step
        left active enter A only if the current Jacobian is given too. If the weight that they had `before` still
        needs no correction, nothing else is tried.
        """
        candidates = _Candidates(self, hessian, scale, unit, last, jacobian)
        can_augment = last is not None and jacobian is not None
        previous_weight = 0.0 if before is None else before.weight
        if can_augment and previous_weight and candidates.is_convex(0.0, previous_weight):
            return candidates.quadratic(0.0, previous_weight)

        candidates.compute_correction()
        if candidates.is_correction_negligible():
            return candidates.quadratic(0.0, 0.0)

        if not can_augment:
            # Only the correction of a large group can be more than H needs.
            shares = _SHARES if len(self.in_large_groups) else ()
            share = _least(lambda t: candidates.is_convex(t, 0.0), shares, otherwise=1.0)
            return candidates.quadratic(share, 0.0)

        heaviest = _WEIGHTS[-1]
        share = _least(lambda t: candidates.is_convex(t, heaviest), _SHARES, otherwise=1.0)
        if share == 1:
            return candidates.quadratic(1.0, 0.0)
        weight = _least(lambda s: candidates.is_convex(share, s), _WEIGHTS[:-1], otherwise=heaviest)
        return candidates.quadratic(share, weight)


class _Candidates:
    """The matrices ``H + t N + s A'A`` at one point, in scaled variables. N is zero until it is computed."""

    def __init__(
        self, curvature: Curvature, hessian: Array, scale: Array, unit: float, last: Step | None, jacobian: Array | None
    ) -> None:
        self._curvature = curvature
        self._unit = unit
        self._last = last
        self._jacobian = jacobian
        sizes = np.ones(curvature.width)
        sizes[: len(scale)] = scale
        self._sizes = sizes

        H = curvature.hessian_pattern
        self._both_triangles = hessian * sizes[H.rows] * sizes[H.cols]
        self._H = self._both_triangles[curvature.upper_entries]
        self._N = np.zeros(len(curvature.corrected_pattern.rows) - len(self._H))
        self._largest_entry = largest(self._H)

        P = curvature.subproblem.objective_pattern
        self._P = curvature.subproblem.objective_values() * sizes[P.rows] * sizes[P.cols]
        self._terms_by_weight: dict[float, tuple[Array, Array]] = {}

    def compute_correction(self) -> None:
        self._N = self._curvature.correction(self._both_triangles)

    def is_correction_negligible(self) -> bool:
        return largest(self._N) <= _NEGLIGIBLE_CORRECTION * self._largest_entry

    def is_convex(self, share: float, weight: float) -> bool:
        """Whether this candidate, together with the objective's quadratic part, is positive semidefinite."""
        shift = _DEFINITENESS_SHIFT * self._largest_entry
        if weight == 0:
            return self._curvature.corrected_test.passes(shift, self._H, share * self._N, self._P)
        _, normal_matrix = self._constraint_term(weight)
        return self._curvature.augmentation.test.passes(shift, self._H, share * self._N, normal_matrix, self._P)

    def quadratic(self, share: float, weight: float) -> Quadratic:
        """Return this candidate in the model's variables."""
        correction = share * self._N
        values = [self._H, correction]
        pattern = self._curvature.corrected_pattern
        stiffness = None
        if weight:
            pattern = self._curvature.augmentation.pattern
            stiffness, normal_matrix = self._constraint_term(weight)
            values.append(normal_matrix)
        return Quadratic(
            pattern=pattern,
            values=np.concatenate(values) / (self._sizes[pattern.rows] * self._sizes[pattern.cols]),
            stiffness=stiffness,
            fit=self._fit(correction) if share else 1.0,
            weight=0.0 if share else weight,
        )

    def _constraint_term(self, weight: float) -> tuple[Array, Array]:
        """Return the stiffness of each row, and the values of ``A' diag(stiffness) A``."""
        if weight not in self._terms_by_weight:
            assert self._jacobian is not None
            subproblem = self._curvature.subproblem
            A_values = subproblem.first_order_values(self._jacobian) * self._sizes[subproblem.first_order_pattern.cols]
            stiffness = self._stiffness(A_values, weight)
            normal_matrix = self._curvature.augmentation.normal_matrix(A_values, stiffness)
            self._terms_by_weight[weight] = (stiffness, normal_matrix)
        return self._terms_by_weight[weight]

    def _stiffness(self, A_values: Array, weight: float) -> Array:
        """Return each row's stiffness: the full weight for an equality, and up to that for an active inequality."""
        last = self._last
        assert last is not None
        augmentation = self._curvature.augmentation
        A = self._curvature.subproblem.first_order_pattern
        n = self._curvature.subproblem.model.n

        squared_norms = scatter(A.rows, A_values**2, A.shape[0])
        full = np.zeros_like(squared_norms)
        np.divide(weight * self._largest_entry, squared_norms, out=full, where=squared_norms > 0)

        step_length = largest(last.v[:n] / self._sizes[:n])
        release_distance = _RELEASE_DISTANCE * step_length * np.sqrt(squared_norms)
        is_active = augmentation.is_inequality & (last.z * squared_norms > self._unit * last.slack)
        releasable = last.z / np.maximum(release_distance, _TINY) * is_active
        return np.where(augmentation.is_equality, full, np.minimum(releasable, full))

    def _fit(self, correction: Array) -> float:
        """Return the share of the corrected curvature along the last step that is H's, or one without a step."""
        if self._last is None:
            return 1.0
        d = self._last.v[: self._curvature.width] / self._sizes
        i, j, _ = self._curvature.corrected_pattern
        products = np.where(i == j, 1, 2) * d[i] * d[j]
        true_curvature = float(self._H @ products[: len(self._H)])
        added_curvature = float(correction @ products[len(self._H) :])
        total = true_curvature + added_curvature
        return max(true_curvature, 0) / total if total > 0 else 1.0


def _least(holds: Callable[[float], bool], candidates: tuple[float, ...], otherwise: float) -> float:
    """Return the first candidate for which a monotone condition holds, or `otherwise` if there is none."""
    low = 0
    high = len(candidates)
    trial = 0  # The very first candidate usually holds, so the bisection starts there.
    while low < high:
        if holds(candidates[trial]):
            high = trial
        else:
            low = trial + 1
        trial = (low + high) // 2
    return candidates[low] if low < len(candidates) else otherwise
