"""The Sl1QP subproblem (5.6) of the barrier method: the first stage's local model, plus a quadratic for the recourse.

    minimise  f_0(x + p) + g'p + p'Hp / 2 + pi sum(t)    subject to  c_0(x + p) <= t,  t >= 0,  |p| <= radius * scale

The convex parts of f_0 and c_0 stay exact, and convex constraints get no t. The marks, which are the nonconvex parts,
are linearized. g is the gradient of the smoothed recourse, and H its Hessian plus that of the marks' Lagrangian.
"""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers.batched.cone_barriers import KINDS
from scpdecomp.solvers.newton.interior_point import follow
from scpdecomp.solvers.newton.problem import Nonlinear
from scpdecomp.solvers.program import Program, picker
from scpdecomp.structure.scenarios.blocks import ScenarioBlocks
from scpdecomp.subproblem.blocks.stacking import Placed, stack
from scpdecomp.subproblem.blocks.template import template_of
from scpdecomp.subproblem.model import Point
from scpdecomp.subproblem.variation import typical_sizes

# A change in the objective below this multiple of the accuracy may be the solver's error.
_NOISE = 10
# Steering raises the penalty at most this many times in one step, since each takes a solve.
_MOST_STEERINGS = 4
# The factor by which it raises the penalty.
_PENALTY_GROWTH = 10
# A higher penalty is kept if it removes at least this share of the violation.
_STEERING_GAIN = 0.1
# Newton's method widens the constraints by up to mu over the slopes. Overstating those keeps the widening harmless.
_SLOPE_MARGIN = 1e2
# Its first barrier parameter is this share of what the objective can change within the region.
_FIRST_MU = 0.1
# It ends at a step of this length in the barrier's norm, which leaves accurate multipliers.
_NEWTON_TOLERANCE = 1e-6
# It gives way to the convex model after this many steps at one barrier parameter.
_MOST_NEWTON_STEPS = 150


class Proposal(NamedTuple):
    """A solution of the subproblem."""

    # The first stage at the step's end.
    x: Array
    # The model's value there, without the recourse's value at the step's beginning.
    value: float
    # The step as a share of the radius.
    length: float
    # The violation of the linearized constraints: the sum of t.
    violation: float
    # The multipliers of the first stage's constraints.
    z: Array
    # The variables that CVXPY added to reach a conic form.
    auxiliary: Array


class Master:
    """The subproblem around a point of the first stage, whose multipliers are z.

    `gradient` and `hessian` are those of the recourse. `accuracy` is the error in the objective that does not matter.
    """

    def __init__(
        self, blocks: ScenarioBlocks, point: Point, z: Array, gradient: Array, hessian: Array, accuracy: float
    ) -> None:
        self._blocks = blocks
        self._model = blocks.first.model
        self._gradient = gradient
        self._accuracy = accuracy
        self.point = point
        # The size of each variable, which shapes the trust region.
        self.scale = np.maximum(np.abs(point.x), typical_sizes(self._model))
        self._hessian = sp.csr_array(hessian)
        if self._model.inexact.any():
            self._hessian += self._hessian_of_marks(z)

    def _hessian_of_marks(self, z: Array) -> sp.csr_array:
        model = self._model
        point = self.point
        model.jacobian(point)
        assert point.derivatives is not None
        multipliers = model.mark_multipliers(z)
        values = model.marks.hessian(point.work, point.derivatives, multipliers, self._blocks.hessian_memory)
        return model.marks.hessian_pattern.matrix(_finite(values))

    def violation(self, point: Point) -> float:
        """Return the l1 violation of the nonconvex constraints."""
        return float(np.maximum(point.excess[self._model.elastic], 0).sum())

    def merit(self, point: Point, penalty: float) -> float:
        """Return the merit function (5.3) without the recourse."""
        return point.value + penalty * self.violation(point)

    def solve(self, radius: float, penalty: float, correction: Array | None = None) -> Proposal | None:
        """Solve the subproblem, or return None. A second-order `correction` is added to the marks' values.

        The model may be nonconvex. If Newton's method finds no descent on it, its negative curvature is left out.
        """
        program = self._program(radius, penalty, correction)
        proposal = self._solve_by_newton(program, radius, penalty)
        if proposal is not None:
            # A corrected model has another value at a step of zero, so it cannot be tested for descent.
            if correction is not None:
                return proposal
            if proposal.value <= self.merit(self.point, penalty) + _NOISE * self._accuracy:
                return proposal
        answer = self._blocks.engine.solve(self._with_hessian(program, self._convexified_hessian()))
        if answer.found:
            return self._proposal(answer.v, answer.z, answer.value, radius)
        return proposal

    def solve_with_steering(self, radius: float, penalty: float) -> tuple[Proposal | None, float]:
        """Solve, and raise the penalty as long as that brings the step much nearer to feasibility. Return both."""
        proposal = self.solve(radius, penalty)
        violation = self.violation(self.point)
        for _ in range(_MOST_STEERINGS):
            if proposal is None or penalty * proposal.violation <= _NOISE * self._accuracy:
                break
            higher_penalty = _PENALTY_GROWTH * penalty
            stricter = self.solve(radius, higher_penalty)
            if stricter is None:
                break
            gain = proposal.violation - stricter.violation
            if gain < _STEERING_GAIN * min(proposal.violation, abs(violation - stricter.violation)):
                break
            proposal = stricter
            penalty = higher_penalty
        return proposal, penalty

    def corrected(self, proposal: Proposal, radius: float, penalty: float) -> Point:
        """Return the first stage at the step's end, or at its second-order correction if that is better."""
        model = self._model
        end = model.point(proposal.x)
        is_worse_than_predicted = end.finite and self.violation(end) > proposal.violation
        if not is_worse_than_predicted:
            return end
        linearization_error = end.y - model.predict(self.point, end.x)
        second = self.solve(radius, penalty, linearization_error)
        if second is None:
            return end

        def merit_with_linear_recourse(point: Point) -> float:
            return self.merit(point, penalty) + self._gradient @ (point.x - self.point.x)

        return min(end, model.point(second.x), key=merit_with_linear_recourse)

    def _program(self, radius: float, penalty: float, correction: Array | None) -> Program:
        """Return the subproblem without H. Its variables are the step p, CVXPY's auxiliary variables, and t."""
        model = self._model
        template = template_of(model)
        forms = template.forms(model.theta[None], model.bind, self.point.x[None], penalty)
        program = stack([Placed(template.structure, forms, np.arange(template.width)[None])], template.width)

        # Move the origin to x.
        padding = (0, template.width - model.n)
        origin = np.pad(self.point.x, padding)
        Px = program.P @ origin
        q = program.q + Px + np.pad(self._gradient, padding)
        offset = program.offset + (program.q + Px / 2) @ origin
        b = program.b - program.A @ origin
        if correction is not None:
            on_marks = np.pad(correction, (model.n, model.form.width - model.n - model.ny))
            b[: model.form.cones.rows] -= model.form.A.times(model.numbers.A, on_marks)
        program = program._replace(q=q, offset=offset, b=b)
        return program.boxed(np.arange(model.n), -radius * self.scale, radius * self.scale)

    def _with_hessian(self, program: Program, H: sp.csr_array) -> Program:
        step = picker(np.arange(self._model.n), len(program.q))
        return program._replace(P=program.P + step.T @ H @ step)

    def _convexified_hessian(self) -> sp.csr_array:
        """Return H without the negative eigenvalues that it has in the scaled variables."""
        values, vectors = np.linalg.eigh(self._hessian.toarray() * self.scale * self.scale[:, None])
        root = vectors * np.sqrt(np.maximum(values, 0)) / self.scale[:, None]
        return sp.csr_array(root @ root.T)

    def _solve_by_newton(self, program: Program, radius: float, penalty: float) -> Proposal | None:
        """Find a local minimum with the exact H. None means that this failed, or that a cone has no barrier."""
        if any(cone.kind not in KINDS for cone in program.cones):
            return None
        began = time.perf_counter()
        slopes = _finite(self._gradient + self._blocks.first.subgradient(self.point.x))
        slope_size = _SLOPE_MARGIN * max(largest(slopes), penalty)
        problem = Nonlinear(self._with_hessian(program, self._hessian), slope_size)
        final_mu = self._accuracy / problem.barrier.degree
        first_mu = max(_FIRST_MU * largest(slopes * self.scale) * radius, final_mu)
        run = follow(problem, np.zeros(problem.width), first_mu, final_mu, _NEWTON_TOLERANCE, _MOST_NEWTON_STEPS)
        self._blocks.engine.seconds += time.perf_counter() - began
        if run.system is None:
            return None
        solution = run.system.point
        return self._proposal(solution.w, solution.z[np.argsort(problem.order)], run.system.at.f, radius)

    def _proposal(self, variables: Array, z: Array, value: float, radius: float) -> Proposal:
        model = self._model
        first_slack = model.form.width - model.ny
        step = variables[: model.n]
        return Proposal(
            x=model.clip(self.point.x + step),
            value=value,
            length=largest(step / self.scale) / radius,
            violation=float(variables[first_slack:].sum()),
            z=z[: model.form.cones.rows],
            auxiliary=variables[model.n : first_slack],
        )


def _finite(values: Array) -> Array:
    """Replace what is not finite by zero."""
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)
