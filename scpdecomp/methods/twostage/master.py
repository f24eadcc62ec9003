"""The Sl1QP subproblem of the barrier method: the first stage's local model, plus a quadratic model of the recourse.

Convex parts stay exact. Nonconvex constraints are linearized, and their violation is priced.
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

_STEERINGS, _MOST_NEWTON = 4, 150


class Proposal(NamedTuple):
    """`value` is the model's, without the recourse's value at x. `length` is the step's share of the radius.

    `missed` is the violation of the linearized constraints, `z` the multipliers and `aux` CVXPY's own variables.
    """

    x: Array
    value: float
    length: float
    missed: float
    z: Array
    aux: Array


class Master:
    """`accuracy` is the error in the objective that does not matter."""

    def __init__(
        self, blocks: ScenarioBlocks, point: Point, z: Array, gradient: Array, hessian: Array, accuracy: float
    ) -> None:
        self._blocks, self._model, self.point = blocks, blocks.first.model, point
        self._gradient, self._accuracy, model = gradient, accuracy, self._model
        self.scale = np.maximum(np.abs(point.x), typical_sizes(model))
        self._hessian = sp.csr_array(hessian)
        if model.inexact.any():
            model.jacobian(point)
            assert point.derivatives is not None
            memory = blocks.kept.setdefault("curvature", {})
            values = model.marks.hessian(point.work, point.derivatives, model.mark_multipliers(z), memory)
            self._hessian += model.marks.hessian_pattern.matrix(np.nan_to_num(values, posinf=0.0, neginf=0.0))

    def violation(self, point: Point) -> float:
        return float(np.maximum(point.excess[self._model.elastic], 0).sum())

    def merit(self, point: Point, penalty: float) -> float:
        return point.value + penalty * self.violation(point)

    def _program(self, radius: float, penalty: float, error: Array | None) -> Program:
        """Return the problem in the step and CVXPY's own variables, without the Hessian."""
        model, x, template = self._model, self.point.x, template_of(self._model)
        forms = template.forms(model.theta[None], model.bind, x[None], penalty)
        program = stack([Placed(template.structure, forms, np.arange(template.width)[None])], template.width)
        at = np.pad(x, (0, template.width - model.n))
        pull, b = program.P @ at, program.b - program.A @ at
        if error is not None:
            on_marks = np.pad(error, (model.n, model.form.width - model.n - model.ny))
            b[: model.form.cones.rows] -= model.form.A.times(model.numbers.A, on_marks)
        q = program.q + pull + np.pad(self._gradient, (0, template.width - model.n))
        program = program._replace(q=q, offset=program.offset + (program.q + pull / 2) @ at, b=b)
        return program.boxed(np.arange(model.n), -radius * self.scale, radius * self.scale)

    def solve(self, radius: float, penalty: float, error: Array | None = None) -> Proposal | None:
        """`error` is added to the marks' values, for a second-order correction.

        The model may be nonconvex. If Newton's method finds no descent on it, its negative curvature is left out.
        """
        blocks, n, program = self._blocks, self._model.n, self._program(radius, penalty, error)
        pick, began = picker(np.arange(n), len(program.q)), time.perf_counter()
        curved, proposal = program._replace(P=program.P + pick.T @ self._hessian @ pick), None
        if all(cone.kind in KINDS for cone in program.cones):
            slopes = np.nan_to_num(self._gradient + blocks.first.subgradient(self.point.x), posinf=0.0, neginf=0.0)
            problem = Nonlinear(curved, 1e2 * max(largest(slopes), penalty))
            least = self._accuracy / problem.barrier.degree
            mu = max(0.1 * largest(slopes * self.scale) * radius, least)
            found = follow(problem, np.zeros(problem.width), mu, least, 1e-6, _MOST_NEWTON).system
            if found is not None:
                w, _, z = found.point
                proposal = self._proposal(w, z[np.argsort(problem.order)], found.at.f, radius)
        blocks.engine.seconds += time.perf_counter() - began
        if proposal and (error is not None or proposal.value <= self.merit(self.point, penalty) + 10 * self._accuracy):
            return proposal
        values, vectors = np.linalg.eigh(self._hessian.toarray() * self.scale * self.scale[:, None])
        root = vectors * np.sqrt(np.maximum(values, 0)) / self.scale[:, None]
        answer = blocks.engine.solve(program._replace(P=program.P + pick.T @ sp.csr_array(root @ root.T) @ pick))
        return self._proposal(answer.v, answer.z, answer.value, radius) if answer.found else proposal

    def _proposal(self, v: Array, z: Array, value: float, radius: float) -> Proposal:
        model = self._model
        n, own = model.n, model.form.width - model.ny
        x, length = model.clip(self.point.x + v[:n]), largest(v[:n] / self.scale) / radius
        return Proposal(x, value, length, float(v[own:].sum()), z[: model.form.cones.rows], v[n:own])

    def steered(self, radius: float, penalty: float) -> tuple[Proposal | None, float]:
        """Raise the penalty as long as that brings the step much nearer to feasibility."""
        proposal, violation = self.solve(radius, penalty), self.violation(self.point)
        for _ in range(_STEERINGS):
            if proposal is None or penalty * proposal.missed <= 10 * self._accuracy:
                break
            dearer = self.solve(radius, 10 * penalty)
            if dearer is None or proposal.missed - dearer.missed < 0.1 * min(
                proposal.missed, abs(violation - dearer.missed)
            ):
                break
            proposal, penalty = dearer, 10 * penalty
        return proposal, penalty

    def corrected(self, proposal: Proposal, radius: float, penalty: float) -> Point:
        """Return the first stage at the step's end, or at its second-order correction if that is better."""
        model, new = self._model, self._model.point(proposal.x)
        if not (new.finite and self.violation(new) > proposal.missed):
            return new
        again = self.solve(radius, penalty, new.y - model.predict(self.point, new.x))
        if again is None:
            return new

        def modelled(point: Point) -> float:
            return self.merit(point, penalty) + self._gradient @ (point.x - self.point.x)

        return min(new, model.point(again.x), key=modelled)
