"""The convex model of the problem around an iterate, which the full-step and trust-region methods share.

Matrix products and functions with a stated overestimate get their surrogate. All other marks are linearized, and
their curvature enters through the Hessian of the Lagrangian.
"""

from functools import cached_property
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.methods.sequential.context import Context
from scpdecomp.subproblem.convex_model import Part, Subproblem
from scpdecomp.subproblem.curvature import Curvature
from scpdecomp.subproblem.model import Model, Point, calls_external
from scpdecomp.subproblem.parts import Box, InsideDomains, Slacks, Tightening
from scpdecomp.subproblem.surrogates.selection import Selection, select

# The choices of the option `hessian`.
HESSIANS = ("exact", "none")
# Each probe for curvature evaluates the external functions' Jacobians, which may be costly.
_MOST_PROBES = 50
# Probes lie at this share of the variables' sizes from the point: above rounding, and still local.
_PROBE_DISTANCE = 1e-3

# The quasi-Newton approximations for external functions that have no Hessian. Each use updates them in place.
QuasiNewtonMemory = dict[Any, Any]


class LocalModel:
    """The subproblems of one model, each built when it is first needed. `marked` lists the variables of its marks."""

    def __init__(self, model: Model) -> None:
        self._model = model
        selection = _select(model)
        self.surrogates = selection.surrogates
        # The marks that need no Hessian, because they are exact or have a surrogate.
        self._modelled = selection.modelled | ~model.inexact
        self.marked = _marked_variables(model)
        self.slacks = Slacks(model)

    def _build(self, *parts: Part) -> Subproblem:
        # A surrogate remembers its place in a subproblem, so each subproblem needs new ones.
        surrogates = _select(self._model).surrogates
        return Subproblem(self._model, [*parts, InsideDomains(), *surrogates])

    @cached_property
    def plain(self) -> Subproblem:
        """The model alone. Its settings are None, and then each surrogate's weights."""
        return self._build()

    @cached_property
    def boxed(self) -> Subproblem:
        """The model in a trust region. Its settings are the box, the margins, and then those of `plain`."""
        return self._build(Box(self.marked), Tightening())

    @cached_property
    def elastic(self) -> Subproblem:
        """`boxed` with slacks on the nonconvex constraints. Its settings are the slacks', and then those of `boxed`."""
        return self._build(self.slacks, Box(self.marked), Tightening())

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.boxed, self._modelled)

    def published_weights(self) -> list[Array]:
        return [surrogate.published_weights() for surrogate in self.surrogates]

    def hessian(self, kind: str, point: Point, multipliers: Array, memory: QuasiNewtonMemory) -> Array | None:
        """Return the Hessian of the linearized marks' Lagrangian, or None if it is not wanted or there are none."""
        if kind == "none" or self._modelled.all():
            return None
        return self.curvature.hessian(point, multipliers, memory)

    def prime(self, point: Point, scale: Array, multipliers: Array, memory: QuasiNewtonMemory) -> None:
        """Teach the quasi-Newton parts their curvature from points close by, for a method that cannot step back."""
        model = self._model
        input_counts = [int(function.varying.sum()) for function in model.outside if function.hessian_pattern is None]
        if not input_counts:
            return
        rng = np.random.default_rng(0)
        for _ in range(min(max(input_counts) + 1, _MOST_PROBES)):
            near = model.point(model.clip(point.x + _PROBE_DISTANCE * scale * rng.standard_normal(model.n)))
            if model.usable(near):
                self.curvature.hessian(near, multipliers, memory)


def _select(model: Model) -> Selection:
    return select(model, split=True, scalar_products=False)


def _marked_variables(model: Model) -> Indices:
    """Return the variables that enter an approximated mark."""
    J = model.marks.jacobian_pattern
    columns = [J.cols[model.inexact[J.rows]]]
    # An external function's Jacobian may lack entries that are only zero here, so all its variables count.
    for site in model.sites:
        if calls_external(site):
            columns += [model.leaves.x.entries[variable.id].ravel() for variable in site.expr.variables()]
    return np.unique(join(columns))


def local_model(context: Context) -> LocalModel:
    """Return the local model of the context's problem, which is built once."""
    model = context.model
    # Surrogates hold numbers that depend on the parameters. All else holds only patterns.
    has_surrogates = model.has_matrix_marks or model.has_overestimates
    return context.cached(LocalModel, lambda: LocalModel(model), per_parameters=has_surrogates)
