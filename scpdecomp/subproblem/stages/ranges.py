"""Bounds on the variables of a conic form that follow from its rows, one row at a time."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone
from scpdecomp.subproblem.blocks.stacking import Forms, Structure
from scpdecomp.subproblem.patterns import Pattern, Product

_ROUNDS, _MARGIN = 6, 1e-9


def _faces(cone: Cone) -> sp.coo_array:
    """Return a matrix F with ``F s >= 0`` for all s in the cone."""
    eye = sp.eye_array(cone.rows, format="csr")
    if cone.kind == conic.ZERO:
        return sp.coo_array(sp.vstack([eye, -eye]))
    if cone.kind == conic.SOC:
        head = eye[np.zeros(cone.rows - 1, np.intp)]
        return sp.coo_array(sp.vstack([eye[:1], head + eye[1:], head - eye[1:]]))
    return sp.coo_array(eye[np.flatnonzero(cone.interior() > 0)])


class Ranges:
    def __init__(self, A: Pattern, cones: Sequence[Cone]) -> None:
        faces = {cone: _faces(cone) for cone in set(cones)}
        F = sp.coo_array(sp.block_diag([faces[cone] for cone in cones]) if cones else (0, 0))
        self._F, self._factors = Pattern(F.row.astype(np.intp), F.col.astype(np.intp), F.shape), F.data
        self._product = Product(self._F, A)

    def tighten(self, forms: Forms, lower: Array, upper: Array) -> tuple[Array, Array]:
        """All arrays have a row for each copy."""
        (rows, cols, (height, width)), each = self._product.pattern, np.arange(len(lower))[:, None]
        G = np.array([self._product(self._factors, A) for A in forms.A])
        h = self._F.times_each(np.tile(self._factors, (len(G), 1)), forms.b)
        cells, at = (height * each + rows).ravel(), width * each + cols
        lower, upper = lower.copy(), upper.copy()

        def of_others(terms: Array) -> Array:
            return np.bincount(cells, terms.ravel(), h.size)[cells].reshape(terms.shape) - terms

        for _ in range(_ROUNDS):
            before = np.isinf(lower).sum() + np.isinf(upper).sum()
            least = np.where(G == 0, 0.0, G * np.where(G > 0, lower[:, cols], upper[:, cols]))
            known = np.isfinite(least)
            least[~known] = 0
            limit = (h[:, rows] - of_others(least) + _MARGIN * of_others(np.abs(least))) / G
            usable = of_others(1.0 * ~known) == 0
            np.minimum.at(upper.reshape(-1), at[usable & (G > 0)], limit[usable & (G > 0)])
            np.maximum.at(lower.reshape(-1), at[usable & (G < 0)], limit[usable & (G < 0)])
            if np.isinf(lower).sum() + np.isinf(upper).sum() in (0, before):
                break
        return lower, upper


def implied_bounds(structure: Structure, forms: Forms, lower: Array, upper: Array) -> tuple[Array, Array]:
    return Ranges(structure.A, structure.cones).tighten(forms, lower, upper)
