"""Checks the library's reading of a model against CVXPY's own evaluation of the user's expressions."""

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.structure.inspection import Slab
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.describe import describe

# The two may differ by this share of the tolerance, relative to the terms or the unit.
_SHARE = 0.1
_LEAST = 1e-9
# So many of a node's copies are checked, spread over them all.
_SAMPLE = 3


def disagreement(tree: Tree, x: Array, tol: float) -> str:
    """Return what CVXPY evaluates otherwise at this scaled point, or nothing. It is collective."""

    def own() -> list[str]:
        found = []
        for node in tree.nodes:
            sample = np.linspace(0, node.count - 1, _SAMPLE).astype(int)
            found += [_of_copy(node, k, x, tol) for k in np.flatnonzero(np.isin(node.own, sample)).tolist()]
        return found

    return max((text for texts in tree.ranks.gather(own) for text in texts), default="")


def _of_copy(node: Node, k: int, x: Array, tol: float) -> str:
    slab = Slab(node, slice(k, k + 1), x)
    model, measure = slab.model, slab.model.measure
    objective, *constraints = node.source.by_cvxpy(slab.thetas[0], slab.x[0] * model.variable_units)
    theirs = np.full(measure.tape.size, np.nan)
    theirs[0] = objective.item()
    for number, values in enumerate(constraints):
        if len(values):
            first = measure.members[number].min()
            theirs[first : first + len(values)] = values
    units = np.ones(len(theirs)) if measure.units is None else measure.units
    # A point on the edge of a domain can be outside it by rounding, which gives CVXPY no value.
    differs = np.isfinite(theirs) & (
        np.abs(theirs / units - slab.values[0]) > max(_SHARE * tol, _LEAST) * np.maximum(slab.terms[0], 1.0)
    )
    if not differs.any():
        return ""
    entry = int(differs.argmax())
    owners = [own.source for number, own in enumerate(model.constraints) if entry in measure.members[number]]
    return (
        f"CVXPY evaluates {describe(owners[0]) if owners else 'the objective'} to {theirs[entry]:.8g} at this point, "
        f"and scpdecomp to {slab.values[0, entry] * units[entry]:.8g}. "
        "The model that was solved may not be the one written."
    )
