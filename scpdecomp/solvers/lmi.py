"""A dense interior-point method for linear matrix inequalities with few variables.

Clarabel factors a matrix with one row for each entry of a PSD cone, at a cost that grows with the sixth power
of the cone's side. A controller's subproblem has far fewer variables than such entries, so this method factors
the Schur complement in the variables instead. It is Mehrotra's predictor-corrector with Nesterov-Todd scaling.
With G the scaled constraint matrix and lam the scaled point (see `lmi_blocks`), each step solves

    P dv + G'dz = -(P v + q + G'lam),    G dv + ds = primal residual,    ds + dz = target

Equalities are eliminated beforehand. There is no test for unboundedness.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from scpdecomp.arrays import Array, join, largest, offsets
from scpdecomp.runtime.ranks import one_thread
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Cones, ConicProblem, Outcome, Refinement, Solution
from scpdecomp.solvers.lmi_blocks import Block, MatrixBlock, OrthantBlock

_KINDS = (conic.ZERO, conic.NONNEG, conic.PSD)
_MAX_VARIABLES = 4000  # The Schur complement is dense, with a row for each variable.
_MAX_ENTRIES = 2e8  # Bounds the memory for the dense constraint matrices.

_MAX_ITERATIONS = 80  # Ends a run that keeps making slow progress.
_USABLE_ERROR = 1e-4  # An answer this close to optimal is still returned, as inaccurate, after a breakdown.
_PROGRESS = 0.9  # An iteration stalls unless it brings the error below this share of the best so far.
_MAX_STALLS = 15  # Stalls in a row that are allowed while there is no usable answer.
_MAX_STALLS_WHEN_USABLE = 2  # Near the solution, stalls are put down to rounding.
_INFEASIBILITY_RATIO = 1e7  # How far -b'z must exceed |A'z| for z to count as a certificate.
_BOUNDARY_SHARE = 0.9  # The share of the way to the boundary that a step may always go.
_BOUNDARY_BONUS = 0.09  # What is added to that share after a full predictor step.

_MIN_PIVOT = 1e-5  # A smaller pivot of the unit-diagonal Cholesky factor has lost too many digits.
_REGULARISATION = 1e-26  # Keeps the QR factor nonsingular.
_TINY = 1e-300  # Keeps the scale of an unused variable finite.


def suits(problem: ConicProblem) -> bool:
    """Return whether this solver can take the problem, and is likely to be faster on it than Clarabel."""
    cones = problem.cones.cones
    variables = len(problem.q)
    matrix_entries = sum(cone.rows for cone in cones if cone.kind == conic.PSD)
    has_few_variables = variables <= min(matrix_entries, _MAX_VARIABLES)
    fits_memory = 2 * variables * problem.cones.rows <= _MAX_ENTRIES
    return has_few_variables and fits_memory and all(cone.kind in _KINDS for cone in cones)


class _Step(NamedTuple):
    """Changes of the variables, and of the scaled slacks and multipliers."""

    dv: Array
    ds: Array
    dz: Array


class _SchurComplement:
    """Solves with ``P + G'G``: by Cholesky, or by QR once squaring G's condition number loses too much."""

    def __init__(self, P: Array, blocks: Sequence[Block], Gs: Sequence[Array]) -> None:
        H = P.copy()
        for block, G in zip(blocks, Gs):
            if len(block.used) < len(H):
                H[np.ix_(block.used, block.used)] += G @ G.T
            else:
                H += G @ G.T
        self._scale = 1 / np.sqrt(H.diagonal() + _TINY)
        self._R, failed = lapack.dpotrf(H * self._scale * self._scale[:, None])
        if failed or self._R.diagonal().min() < _MIN_PIVOT:
            self._R = self._factor_by_qr(P, blocks, Gs)

    def _factor_by_qr(self, P: Array, blocks: Sequence[Block], Gs: Sequence[Array]) -> Array:
        eigenvalues, vectors = np.linalg.eigh(P * self._scale * self._scale[:, None])
        roots = [(vectors * np.sqrt(np.maximum(eigenvalues, 0) + _REGULARISATION)).T]
        for block, G in zip(blocks, Gs):
            rows = np.zeros((G.shape[1], len(P)))
            rows[:, block.used] = G.T * self._scale[block.used]
            roots.append(rows)
        return np.asarray(np.linalg.qr(np.vstack(roots), "r"))

    def solve(self, right: Array) -> Array:
        return self._scale * lapack.dpotrs(self._R, self._scale * right)[0]


class _NewtonSystem:
    """The residuals and Newton's equations at one iterate. `spans` gives each block's rows."""

    def __init__(self, P: Array, q: Array, blocks: Sequence[Block], spans: Sequence[slice], v: Array) -> None:
        self._P = P
        self._q = q
        self._blocks = blocks
        self._spans = spans
        self._v = v
        scaled = [block.scaled(v) for block in blocks]
        self._Gs = [rows.G for rows in scaled]
        self._violation = max(rows.violation for rows in scaled)
        self._lam = join([block.point() for block in blocks], float)
        self._gap = self._lam @ self._lam
        self._Pv = P @ v
        self._ATz = self._transposed_times(self._lam)
        self._primal_residual = join([rows.residual for rows in scaled], float)
        self._dual_residual = self._Pv + q + self._ATz

    def _times(self, dv: Array) -> Array:
        """Return ``G dv``."""
        return np.concatenate([dv[block.used] @ G for block, G in zip(self._blocks, self._Gs)])

    def _transposed_times(self, rows: Array) -> Array:
        """Return ``G' rows``."""
        total = np.zeros(len(self._q))
        for block, G, span in zip(self._blocks, self._Gs, self._spans):
            total[block.used] += G @ rows[span]
        return total

    def error(self) -> float:
        """Return the largest of the violation, the relative duality gap and the relative dual residual."""
        objective = (self._q + self._Pv / 2) @ self._v
        gap_error = (self._gap + abs(self._lam @ self._primal_residual)) / max(1.0, abs(objective))
        dual_error = largest(self._dual_residual) / max(1.0, largest(self._q), largest(self._Pv))
        return max(self._violation, gap_error, dual_error)

    def proves_infeasibility(self) -> bool:
        """Return whether the multipliers have ``A'z = 0`` and ``b'z < 0``, so that no point is feasible."""
        bz = self._lam @ (self._primal_residual + self._lam) + self._ATz @ self._v
        return bool(bz < -_INFEASIBILITY_RATIO * np.abs(self._ATz).sum())

    def step(self) -> _Step:
        """Return the predictor-corrector step, shortened to stay inside the cones."""
        schur = _SchurComplement(self._P, self._blocks, self._Gs)
        predictor = self._direction(schur, -self._lam, refine=False)
        predictor_length = 1 / max(1.0, self._inverse_step_limit(predictor))
        target = self._corrected_target(predictor, predictor_length)
        corrector = self._direction(schur, target, refine=True)
        share = _BOUNDARY_SHARE + _BOUNDARY_BONUS * predictor_length
        length = 1 / max(1.0, self._inverse_step_limit(corrector) / share)
        return _Step(length * corrector.dv, length * corrector.ds, length * corrector.dz)

    def _direction(self, schur: _SchurComplement, target: Array, refine: bool) -> _Step:
        """Solve Newton's equations with ``ds + dz = target``, perhaps with one round of iterative refinement."""
        dv = schur.solve(-self._dual_residual - self._transposed_times(target - self._primal_residual))
        ds = self._primal_residual - self._times(dv)
        if refine:
            change = schur.solve(-self._dual_residual - self._P @ dv - self._transposed_times(target - ds))
            dv = dv + change
            ds = ds - self._times(change)
        return _Step(dv, ds, target - ds)

    def _inverse_step_limit(self, step: _Step) -> float:
        pairs = zip(self._blocks, self._spans)
        return max(block.inverse_step_limit(step.ds[span], step.dz[span]) for block, span in pairs)

    def _corrected_target(self, predictor: _Step, length: float) -> Array:
        """Return the corrector's target. The more the predictor closes the gap, the less it aims at the centre."""
        _, ds, dz = predictor
        degree = sum(len(block.lam) for block in self._blocks)
        predicted_gap = (self._lam + length * ds) @ (self._lam + length * dz)
        mu = self._gap / degree * max(predicted_gap / self._gap, 0.0) ** 2
        corrections = [block.correction(ds[span], dz[span], mu) for block, span in zip(self._blocks, self._spans)]
        return np.concatenate(corrections) - self._lam


def _iterate(P: Array, q: Array, blocks: Sequence[Block], accuracy: float) -> tuple[Outcome, Array, Array]:
    """Run the method from v = 0. Return the outcome, and the best point with its multipliers block by block."""
    starts = offsets([len(block.identity) for block in blocks])
    spans = [slice(start, stop) for start, stop in zip(starts, starts[1:])]
    v = np.zeros(len(q))
    best_v = v
    best_z = np.zeros(0)
    best_error = np.inf
    stalls = 0
    for _ in range(_MAX_ITERATIONS):
        system = _NewtonSystem(P, q, blocks, spans, v)
        error = system.error()
        if not np.isfinite(error):
            break
        stalls = stalls + 1 if error > _PROGRESS * best_error else 0
        if error < best_error:
            best_v = v
            best_z = join([block.multiplier() for block in blocks], float)
            best_error = error
        max_stalls = _MAX_STALLS_WHEN_USABLE if best_error < _USABLE_ERROR else _MAX_STALLS
        if error <= accuracy or stalls > max_stalls:
            break
        if system.proves_infeasibility():
            return Outcome.INFEASIBLE, best_v, best_z

        step = system.step()
        try:
            for block, span in zip(blocks, spans):
                block.move(step.ds[span], step.dz[span])
        except np.linalg.LinAlgError:
            break
        v = v + step.dv

    if best_error <= accuracy:
        return Outcome.SOLVED, best_v, best_z
    if best_error <= _USABLE_ERROR:
        return Outcome.INACCURATE, best_v, best_z
    return Outcome.FAILED, best_v, best_z


def _rows_of_kind(cones: Cones, kind: str) -> Array:
    kinds = np.repeat([cone.kind for cone in cones.cones], np.diff(cones.starts))
    return np.flatnonzero(kinds == kind)


class Lmi:
    """The backend that runs the dense interior-point method."""

    name = "the dense LMI solver"

    def supports(self, cone: Cone) -> bool:
        return cone.kind in _KINDS

    def solve(self, problem: ConicProblem, accuracy: float, refinement: Refinement = Refinement.DEFAULT) -> Solution:
        try:
            # NumPy and SciPy each bring a thread pool, and on many small matrices the two fight over the cores.
            with one_thread():
                return self._solve(problem, accuracy)
        except np.linalg.LinAlgError as error:
            return conic.failure(Outcome.FAILED, f"{self.name}: {error}")

    def _solve(self, problem: ConicProblem, accuracy: float) -> Solution:
        """Eliminate the equalities by ``v = origin + basis w``, solve for w, and recover their multipliers."""
        _, q, _, b, cones = problem
        upper = problem.P.toarray()
        P = upper + np.triu(upper, 1).T
        A = problem.A.toarray()
        equalities = _rows_of_kind(cones, conic.ZERO)
        if not len(equalities):
            return self._solve_inequalities(P, q, A, b, cones, accuracy)

        E = A[equalities]
        f = b[equalities]
        origin = np.linalg.lstsq(E, f)[0]
        basis = linalg.null_space(E)
        is_inconsistent = largest(E @ origin - f) > accuracy * max(1.0, largest(f))
        if is_inconsistent or not basis.size:
            return conic.failure(Outcome.FAILED, f"{self.name}: the equalities leave no freedom")
        reduced = self._solve_inequalities(
            P=basis.T @ P @ basis,
            q=basis.T @ (q + P @ origin),
            A=A @ basis,
            b=b - A @ origin,
            cones=cones,
            accuracy=accuracy,
        )
        if not reduced.found:
            return reduced
        v = origin + basis @ reduced.v
        z = reduced.z
        z[equalities] = np.linalg.lstsq(E.T, -(P @ v + q + A.T @ z))[0]
        return reduced._replace(v=v, z=z)

    def _solve_inequalities(self, P: Array, q: Array, A: Array, b: Array, cones: Cones, accuracy: float) -> Solution:
        """Solve a dense problem without regard to the rows of its zero cones, whose multipliers stay zero."""
        mu = max(1.0, largest(q))
        blocks: list[Block] = []
        block_rows = []
        orthant = _rows_of_kind(cones, conic.NONNEG)
        if len(orthant):
            blocks.append(OrthantBlock(A[orthant], b[orthant], mu))
            block_rows.append(orthant)
        for cone, span in cones.spans():
            if cone.kind == conic.PSD:
                blocks.append(MatrixBlock(A[span], b[span], cone.size, mu))
                block_rows.append(np.arange(span.start, span.stop))

        outcome, v, multipliers = _iterate(P, q, blocks, accuracy)
        report = f"{self.name}: {outcome.name.lower()}"
        if outcome in (Outcome.FAILED, Outcome.INFEASIBLE):
            return conic.failure(outcome, report)
        z = np.zeros(len(b))
        z[join(block_rows)] = multipliers
        return Solution(outcome, v, z, report)
