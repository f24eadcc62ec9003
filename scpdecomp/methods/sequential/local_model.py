"""The subproblem that the full-step and trust-region methods share."""

from functools import cached_property
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, join
from scpdecomp.methods.sequential.context import Context
from scpdecomp.subproblem.convex_model import Part, Subproblem
from scpdecomp.subproblem.curvature import Curvature
from scpdecomp.subproblem.model import Model, Point, calls_outside
from scpdecomp.subproblem.parts import Box, InsideDomains, Slacks, Tightening
from scpdecomp.subproblem.surrogates.selection import select

HESSIANS = ("exact", "none")
_MOST_PROBES = 50


class LocalModel:
    """Each mark's own convex model, and the Lagrangian's curvature for the rest. `marked` lists their variables."""

    def __init__(self, model: Model) -> None:
        self._model, J = model, model.marks.jacobian_pattern
        self.surrogates, modelled = select(model, split=True, scalar_products=False)
        self._modelled = modelled | ~model.inexact
        # An external function's Jacobian may lack entries that are only zero here.
        hidden = [v for site in model.sites if calls_outside(site) for v in site.expr.variables()]
        columns = [J.cols[model.inexact[J.rows]], *(model.leaves.x.entries[v.id].ravel() for v in hidden)]
        self.marked = np.unique(join(columns))
        self.slacks = Slacks(model)

    def _build(self, *parts: Part) -> Subproblem:
        surrogates = select(self._model, split=True, scalar_products=False).surrogates
        return Subproblem(self._model, [*parts, InsideDomains(), *surrogates])

    @cached_property
    def plain(self) -> Subproblem:
        return self._build()

    @cached_property
    def boxed(self) -> Subproblem:
        return self._build(Box(self.marked), Tightening())

    @cached_property
    def elastic(self) -> Subproblem:
        return self._build(self.slacks, Box(self.marked), Tightening())

    def weights(self) -> list[Any]:
        return [surrogate.published_weights() for surrogate in self.surrogates]

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.boxed, self._modelled)

    def prime(self, point: Point, scale: Array, multipliers: Array, memory: dict[Any, Any]) -> None:
        """Teach the quasi-Newton parts their curvature from points close by, for a method that cannot step back."""
        model, rng = self._model, np.random.default_rng(0)
        sizes = [int(function.varying.sum()) for function in model.outside if function.hessian_pattern is None]
        for _ in range(min(max(sizes) + 1, _MOST_PROBES) if sizes else 0):
            near = model.point(model.clip(point.x + 1e-3 * scale * rng.standard_normal(model.n)))
            if model.usable(near):
                self.curvature.hessian(near, multipliers, memory)

    def hessian(self, kind: str, point: Point, multipliers: Array, memory: dict[Any, Any]) -> Array | None:
        return None if kind == "none" or self._modelled.all() else self.curvature.hessian(point, multipliers, memory)


def local_model(context: Context) -> LocalModel:
    def build() -> LocalModel:
        return LocalModel(context.model)

    # Surrogates hold numbers, and all else only patterns.
    model = context.model
    return context.cached(LocalModel, build, per_parameters=model.has_matrix_marks or model.has_overestimates)
