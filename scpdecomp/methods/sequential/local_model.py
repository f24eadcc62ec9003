"""The subproblem that the full-step and trust-region methods share."""

from functools import cached_property
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods.sequential.context import Context
from scpdecomp.subproblem.convex_model import Part, Subproblem
from scpdecomp.subproblem.curvature import Curvature
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Box, InsideDomains, Slacks, Tightening
from scpdecomp.subproblem.surrogates.selection import select

HESSIANS = ("exact", "none")


class LocalModel:
    """Each mark's own convex model, the Lagrangian's curvature for the rest, and maybe slacks and a box."""

    def __init__(self, model: Model, globalised: bool) -> None:
        selection = select(model, split=True, scalar_products=False)
        self.surrogates = selection.surrogates
        J = model.marks.jacobian_pattern
        self.slacks, self.box = Slacks(), Box(np.unique(J.cols[model.inexact[J.rows]]))
        own: list[Part] = [self.slacks, self.box, Tightening()] if globalised else []
        self.subproblem = Subproblem(model, [*own, InsideDomains(), *self.surrogates])
        self._modelled = selection.modelled | ~model.inexact

    def weights(self) -> list[Any]:
        return [surrogate.published_weights() for surrogate in self.surrogates]

    @cached_property
    def curvature(self) -> Curvature:
        return Curvature(self.subproblem, self._modelled)

    def hessian(self, kind: str, point: Point, multipliers: Array, memory: dict[Any, Any]) -> Array | None:
        return None if kind == "none" or self._modelled.all() else self.curvature.hessian(point, multipliers, memory)


def local_model(context: Context, globalised: bool) -> LocalModel:
    def build() -> LocalModel:
        return LocalModel(context.model, globalised)

    return context.cached((LocalModel, globalised), build, per_parameters=context.model.has_matrix_marks)
