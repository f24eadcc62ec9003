"""A dense interior-point method for linear matrix inequalities with few variables.

Clarabel factors a matrix with one row for each entry of a PSD cone, at a cost that grows with the sixth power
of the cone's side. A controller's subproblem has far fewer variables than such entries, so this method factors
the Schur complement in the variables instead. It is Mehrotra's predictor-corrector with Nesterov-Todd scaling:
W maps slack and multiplier to one diagonal matrix, ``W S W' = W'^-1 Z W^-1 = diag(lam)``, and only W and lam are kept.
"""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from scpdecomp.arrays import Array, Indices, join, largest, offsets
from scpdecomp.runtime.ranks import one_thread
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, ConicProblem, Manner, Outcome, Solution

_MOST_ITERATIONS = 80
_MOST_VARIABLES, _MOST_ENTRIES = 4000, 2e8
# An answer this close to optimal is still returned, as inaccurate, when the iteration breaks down.
_USABLE = 1e-4


def suits(problem: ConicProblem) -> bool:
    cones, n = problem.cones.cones, len(problem.q)
    entries = sum(cone.rows for cone in cones if cone.kind == conic.PSD)
    linear = all(cone.kind in (conic.ZERO, conic.NONNEG, conic.PSD) for cone in cones)
    return linear and n <= min(entries, _MOST_VARIABLES) and 2 * n * problem.cones.rows <= _MOST_ENTRIES


class _Orthant:
    """Each block gives the scaled constraint matrix G, transposed, over the variables in `used`."""

    def __init__(self, A: Array, b: Array, gap: float) -> None:
        self.used, self._A, self._b = np.arange(A.shape[1]), A.T, b
        size = np.abs(b) + np.abs(A).max(axis=1, initial=0)
        self.identity = np.ones(len(b))
        self._W, self.lam = np.sqrt(gap) / np.where(size > 0, size, 1.0), np.sqrt(gap) * self.identity

    def scaled(self, v: Array) -> tuple[Array, Array, float]:
        """Return G', the scaled residual, and the unscaled one's size."""
        residual = self._W * (self._b - v @ self._A) - self.lam
        return self._A * self._W, residual, largest(np.minimum(residual + self.lam, 0) / self._W)

    def point(self) -> Array:
        return self.lam

    def correction(self, ds: Array, dz: Array, centre: float) -> Array:
        return (centre - ds * dz) / self.lam

    def shrinkage(self, ds: Array, dz: Array) -> float:
        """Return the reciprocal of the longest step that stays in the cone."""
        return float((-np.minimum(ds, dz) / self.lam).max())

    def move(self, ds: Array, dz: Array) -> None:
        s, z = self.lam + ds, self.lam + dz
        self._W, self.lam = self._W * np.sqrt(z / s), np.sqrt(s * z)

    def multiplier(self) -> Array:
        return self._W * self.lam


class _Matrix:
    def __init__(self, A: Array, b: Array, side: int, gap: float) -> None:
        self._i, self._j, self._factor = i, j, _ = conic.triangle(side)
        self._flat, self._full = i * side + j, np.empty((side, side), np.intp)
        self._full[i, j] = self._full[j, i] = np.arange(len(i))
        self.used = np.flatnonzero(A.any(axis=0))
        self._rows, self._b = A[:, self.used], b
        self._A = np.ascontiguousarray(self._unpack(self._rows.T))
        self.identity = (i == j).astype(float)
        # Start from a slack as large as the data and as a unit step's effect on it, whatever their scale.
        eigenvalues, vectors = np.linalg.eigh(self._unpack(b))
        size = np.abs(self._A).max(axis=0, initial=0)
        size = np.maximum(size.diagonal(), 1e-2 * size.max(axis=0))
        size += 1e-8 * (max(largest(size), largest(b)) or 1.0)
        start = np.linalg.cholesky((vectors * np.abs(eigenvalues)) @ vectors.T + np.diag(size))
        self._W, self.lam = np.linalg.inv(start) * gap**0.25, np.full(side, np.sqrt(gap))

    def _unpack(self, rows: Array) -> Array:
        return (rows / self._factor)[..., self._full]

    def _pack(self, matrix: Array) -> Array:
        return matrix[self._i, self._j] * self._factor

    def scaled(self, v: Array) -> tuple[Array, Array, float]:
        W, side = self._W, len(self.lam)
        half = (self._A.reshape(-1, side) @ W.T).reshape(-1, side, side)
        G = (W @ half).reshape(-1, side * side).take(self._flat, axis=1)
        G *= self._factor
        slack = self._unpack(self._b - self._rows @ v[self.used])
        missed = 0.0 if lapack.dpotrf(slack)[1] == 0 else max(-_least_eigenvalue(slack), 0.0)
        return G, self._pack(W @ slack @ W.T) - self.point(), missed

    def point(self) -> Array:
        return self.identity * self.lam[self._i]

    def correction(self, ds: Array, dz: Array, centre: float) -> Array:
        product = self._unpack(ds) @ self._unpack(dz)
        return (2 * centre * self.identity - self._pack(product + product.T)) / (self.lam[self._i] + self.lam[self._j])

    def shrinkage(self, ds: Array, dz: Array) -> float:
        root = np.sqrt(self.lam[self._i] * self.lam[self._j])
        return -min(_least_eigenvalue(self._unpack(ds / root)), _least_eigenvalue(self._unpack(dz / root)))

    def move(self, ds: Array, dz: Array) -> None:
        point = self.point()
        (S, bad_s), (Z, bad_z) = (lapack.dpotrf(self._unpack(point + step)) for step in (ds, dz))
        U, lam, _, bad = lapack.dgesdd(Z @ S.T)
        if bad_s or bad_z or bad:
            raise np.linalg.LinAlgError
        self._W, self.lam = (U / np.sqrt(lam)).T @ Z @ self._W, lam

    def multiplier(self) -> Array:
        return self._pack(self._W.T * self.lam @ self._W)


def _least_eigenvalue(matrix: Array) -> float:
    return float(lapack.dsyevx(matrix, compute_v=False, range="I", il=1, iu=1)[0][0])


class _Normal:
    """Solves with ``P + G'G``: by Cholesky, or by QR once squaring G's condition number loses too much."""

    def __init__(self, P: Array, blocks: list[tuple[Indices, Array]]) -> None:
        H = P.copy()
        for used, G in blocks:
            H[np.ix_(used, used) if len(used) < len(H) else ...] += G @ G.T
        self._scale = 1 / np.sqrt(H.diagonal() + 1e-300)
        self._R, bad = lapack.dpotrf(H * self._scale * self._scale[:, None])
        if bad or self._R.diagonal().min() < 1e-5:
            eigenvalues, vectors = np.linalg.eigh(P * self._scale * self._scale[:, None])
            stack = [(vectors * np.sqrt(np.maximum(eigenvalues, 0) + 1e-26)).T]
            for used, G in blocks:
                stack.append(np.zeros((G.shape[1], len(H))))
                stack[-1][:, used] = G.T * self._scale[used]
            self._R = np.linalg.qr(np.vstack(stack), "r")

    def __call__(self, rhs: Array) -> Array:
        return self._scale * lapack.dpotrs(self._R, self._scale * rhs)[0]


def _iterate(P: Array, q: Array, blocks: list[_Orthant | _Matrix], accuracy: float) -> tuple[Outcome, Array, Array]:
    v, ends = np.zeros(len(q)), offsets([len(block.identity) for block in blocks])
    spans = [slice(begin, end) for begin, end in zip(ends, ends[1:])]
    degree = sum(len(block.lam) for block in blocks)
    best, best_error, idle = (v, v), np.inf, 0
    for _ in range(_MOST_ITERATIONS):
        Gs, residuals, missed = zip(*(block.scaled(v) for block in blocks))
        lam, primal = join([block.point() for block in blocks], float), join(residuals, float)

        def forward(step: Array, Gs: tuple[Array, ...] = Gs) -> Array:
            return np.concatenate([step[block.used] @ G for block, G in zip(blocks, Gs)])

        def backward(rows: Array, Gs: tuple[Array, ...] = Gs) -> Array:
            total = np.zeros(len(q))
            for block, G, span in zip(blocks, Gs, spans):
                total[block.used] += G @ rows[span]
            return total

        curved, pull, gap = P @ v, backward(lam), lam @ lam
        dual = curved + q + pull
        size = max(1.0, abs((q + curved / 2) @ v))
        error = max(
            max(missed), (gap + abs(lam @ primal)) / size, largest(dual) / max(1.0, largest(q), largest(curved))
        )
        if not np.isfinite(error):
            break
        idle = idle + 1 if error > 0.9 * best_error else 0
        if error < best_error:
            best, best_error = (v, join([block.multiplier() for block in blocks], float)), error
        if error <= accuracy or idle > (2 if best_error < _USABLE else 15):
            break
        # Multipliers with A'z = 0 and b'z < 0 prove that no point is feasible.
        if lam @ (primal + lam) + pull @ v < -1e7 * np.abs(pull).sum():
            return Outcome.INFEASIBLE, v, v

        normal = _Normal(P, [(block.used, G) for block, G in zip(blocks, Gs)])
        target, length = -lam, 0.0
        for corrector in (False, True):
            dv = normal(-dual - backward(target - primal))
            ds = primal - forward(dv)
            if corrector:
                refinement = normal(-dual - P @ dv - backward(target - ds))
                dv, ds = dv + refinement, ds - forward(refinement)
            dz = target - ds
            shrinkage = max(block.shrinkage(ds[span], dz[span]) for block, span in zip(blocks, spans))
            if corrector:
                length = 1 / max(1.0, shrinkage / (0.9 + 0.09 * length))
            else:
                length = 1 / max(1.0, shrinkage)
                centre = gap / degree * max((lam + length * ds) @ (lam + length * dz) / gap, 0.0) ** 2
                corrections = [block.correction(ds[span], dz[span], centre) for block, span in zip(blocks, spans)]
                target = np.concatenate(corrections) - lam
        try:
            for block, span in zip(blocks, spans):
                block.move(length * ds[span], length * dz[span])
        except np.linalg.LinAlgError:
            break
        v = v + length * dv
    usable = Outcome.INACCURATE if best_error <= _USABLE else Outcome.FAILED
    return Outcome.SOLVED if best_error <= accuracy else usable, *best


class Lmi:
    name = "the dense LMI solver"

    def supports(self, cone: Cone) -> bool:
        return cone.kind in (conic.ZERO, conic.NONNEG, conic.PSD)

    def solve(self, problem: ConicProblem, accuracy: float, manner: Manner = Manner.USUAL) -> Solution:
        try:
            # NumPy and SciPy each bring a thread pool, and on many small matrices the two fight over the cores.
            with one_thread():
                return self._solve(problem, accuracy)
        except np.linalg.LinAlgError as error:
            return conic.failure(Outcome.FAILED, f"{self.name}: {error}")

    def _solve(self, problem: ConicProblem, accuracy: float) -> Solution:
        upper, q, A, b = problem.P.toarray(), problem.q, problem.A.toarray(), problem.b
        P = upper + np.triu(upper, 1).T
        kinds = np.repeat([cone.kind for cone in problem.cones.cones], np.diff(problem.cones.starts))
        equal, orthant = np.flatnonzero(kinds == conic.ZERO), np.flatnonzero(kinds == conic.NONNEG)
        reduced = P, q, A, b
        if len(equal):
            base, basis = np.linalg.lstsq(A[equal], b[equal])[0], linalg.null_space(A[equal])
            if largest(A[equal] @ base - b[equal]) > accuracy * max(1.0, largest(b[equal])) or not basis.size:
                return conic.failure(Outcome.FAILED, f"{self.name}: the equalities leave no freedom")
            reduced = basis.T @ P @ basis, basis.T @ (q + P @ base), A @ basis, b - A @ base

        P_free, q_free, A_free, b_free = reduced
        gap = max(1.0, largest(q_free))
        blocks: list[_Orthant | _Matrix] = [_Orthant(A_free[orthant], b_free[orthant], gap)] if len(orthant) else []
        rows = [orthant]
        for cone, span in problem.cones.spans():
            if cone.kind == conic.PSD:
                blocks.append(_Matrix(A_free[span], b_free[span], cone.size, gap))
                rows.append(np.arange(span.start, span.stop))
        outcome, v, multipliers = _iterate(P_free, q_free, blocks, accuracy)
        report = f"{self.name}: {outcome.name.lower()}"
        if outcome in (Outcome.FAILED, Outcome.INFEASIBLE):
            return conic.failure(outcome, report)
        z = np.zeros(len(b))
        z[join(rows)] = multipliers
        if len(equal):
            v = base + basis @ v
            z[equal] = np.linalg.lstsq(A[equal].T, -(P @ v + q + A.T @ z))[0]
        return Solution(outcome, v, z, report)
