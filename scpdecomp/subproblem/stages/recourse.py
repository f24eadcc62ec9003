"""A convex second stage: its value and a cut for a given first stage, in many scenarios at once.

With L the Lagrangian at a solver's answer (v, z), and z in the dual cones, the value function obeys

    Q(u) >= L - eta + grad_x L' (u - x)    for every feasible first stage u,

however inexact that answer is. Here eta is the most that L can fall over the ranges of the second stage's variables
(Guigues, "Inexact stochastic mirror descent for two-stage nonlinear stochastic programs", Proposition 3.7). Where L is
strongly convex in a variable, that limits its fall too, as in Propositions 3.5 and 3.8.
"""

import time
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.solvers.batched.alike import Interior, Simplex
from scpdecomp.solvers.conic import Outcome
from scpdecomp.solvers.highs import FEASIBILITY
from scpdecomp.solvers.program import EXACT, Engine, Program
from scpdecomp.subproblem.blocks.stacking import Forms, Placed, stack
from scpdecomp.subproblem.blocks.template import template_of
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.first import FirstStage
from scpdecomp.subproblem.stages.ranges import Ranges

_SLAB_ENTRIES, _MOST_IN_SLAB = 200_000, 2048


class ScenarioCuts(NamedTuple):
    """A row for each scenario. The cut is ``lower + slope @ (u - x)``, over the first-stage entries in `where`."""

    value: Array
    lower: Array
    slope: Array
    v: Array
    failures: dict[int, tuple[Outcome, str]]


class Recourse:
    """The columns `shared` of the second stage are the entries `where` of the first."""

    def __init__(self, model: Model, bind: Callable[[Array], object], first: FirstStage, engine: Engine) -> None:
        self._template, self._bind, self._first, self._engine = template_of(model), bind, first, engine
        self.shared, self.where = model.leaves.x.common(first.model.leaves.x)
        self.structure = P, A, cones, integer = self._template.structure
        self._free = np.delete(np.arange(len(integer)), self.shared)
        self.slab = min(max(_SLAB_ENTRIES // (len(P.rows) + len(A.rows) + len(model.theta) + 1), 1), _MOST_IN_SLAB)

        place = np.full(len(integer), -1)
        place[self._free] = np.arange(len(self._free))
        self._P, self._A = (
            np.flatnonzero((place[P.rows] >= 0) & (place[P.cols] >= 0)),
            np.flatnonzero(place[A.cols] >= 0),
        )
        # A scalar row in x alone has no interior and no use for a multiplier, so it is only checked.
        kinds = np.repeat([cone.kind for cone in cones], [cone.rows for cone in cones])
        idle = np.isin(kinds, (conic.ZERO, conic.NONNEG)) & (np.bincount(A.rows[self._A], minlength=len(kinds)) == 0)
        self._rows, self._idle, self._idle_equal = (
            np.flatnonzero(~idle),
            np.flatnonzero(idle),
            kinds[idle] == conic.ZERO,
        )
        fewer = [cone._replace(size=cone.size - int((kinds[idle] == cone.kind).sum())) for cone in cones]
        at_A = np.searchsorted(self._rows, A.rows[self._A]), place[A.cols[self._A]]
        self._solver: Simplex | Interior
        if integer[self._free].any() or (engine.simplex and self.structure.is_linear):
            self._solver = Simplex(at_A, fewer, integer[self._free], engine)
        else:
            self._solver = Interior(
                (place[P.rows[self._P]], place[P.cols[self._P]]), at_A, fewer, len(self._free), engine
            )
        self.can_be_inexact = isinstance(self._solver, Interior)

    def forms(self, thetas: Array) -> Forms:
        return self._template.forms(thetas, self._bind, np.zeros((len(thetas), self._template.model.n)), 0.0)

    def solve(self, forms: Forms, x: Array, accuracy: float, keys: Indices | None, cuts: bool = True) -> ScenarioCuts:
        """Without `cuts`, only the values and slopes are of use."""
        (P, A, _, _), v = self.structure, np.zeros(forms.q.shape)
        v[:, self.shared] = x[self.where]
        q, b = forms.q + P.times_each(forms.P, v), forms.b - A.times_each(forms.A, v)
        z = np.zeros(b.shape)
        failures: dict[int, tuple[Outcome, str]] = {}
        if len(self._free):
            began = time.perf_counter()
            own = forms.P[:, self._P], q[:, self._free], forms.A[:, self._A], b[:, self._rows]
            v[:, self._free], z[:, self._rows], failures = self._solver.solve(*own, accuracy, keys)
            self._engine.seconds += time.perf_counter() - began
        idle = b[:, self._idle]
        for k in np.flatnonzero((np.where(self._idle_equal, np.abs(idle), -idle) > FEASIBILITY).any(axis=1)):
            failures[int(k)] = Outcome.INFEASIBLE, ""
        pull = P.times_each(forms.P, v)
        value = forms.offset + np.einsum("ij,ij->i", forms.q + pull / 2, v)
        gradient = forms.q + pull + A.transpose().times_each(forms.A, z)
        lower = value - np.einsum("ij,ij->i", z, forms.b - A.times_each(forms.A, v))
        if accuracy <= EXACT or not self.can_be_inexact:
            lower -= np.abs(gradient * v)[:, self._free].sum(axis=1)
        elif cuts:
            lower -= self._fall(forms, v, gradient)
            if not np.isfinite(lower).all():
                self.can_be_inexact = False
                return self.solve(forms, x, EXACT, keys)
        return ScenarioCuts(value, lower, gradient[:, self.shared], v, failures)

    @cached_property
    def _ranges(self) -> Ranges:
        return Ranges(self.structure.A, self.structure.cones)

    def _fall(self, forms: Forms, v: Array, gradient: Array) -> Array:
        P, (lower, upper) = self.structure.P, (np.full(v.shape, sign * np.inf) for sign in (-1, 1))
        lower[:, self.shared], upper[:, self.shared] = (limit[self.where] for limit in self._first.box)
        lower, upper = self._ranges.tighten(forms, lower, upper)
        alone = np.bincount(P.rows, minlength=v.shape[1])[P.rows] == 1
        curvature = np.zeros(v.shape)
        curvature[:, P.rows[alone]] = forms.P[:, alone]
        move = np.clip(np.where(gradient == 0, 0.0, -gradient / np.abs(curvature)), lower - v, upper - v)
        return -(gradient * move + curvature * move**2 / 2)[:, self._free].sum(axis=1)

    def extensive(self, forms: Forms, first: Placed) -> tuple[Program, Indices]:
        """Return the first stage with these scenarios as one problem, and where each scenario's variables stand."""
        count, start = len(forms.q), first.columns.size
        columns = np.empty(forms.q.shape, np.intp)
        columns[:, self.shared] = self.where
        columns[:, self._free] = start + np.arange(count * len(self._free)).reshape(count, -1)
        return stack([first, Placed(self.structure, forms, columns)], start + count * len(self._free)), columns
