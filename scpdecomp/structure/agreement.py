"""Checks the library's reading of a model against CVXPY's own evaluation of the user's expressions."""

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.structure.inspection import Slab
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.describe import describe

# The two values may differ by this share of the tolerance, relative to the size of their terms or to their unit.
_SHARE_OF_TOLERANCE = 0.1
# However tight the tolerance is, a relative difference this small is rounding.
_LEAST_DIFFERENCE = 1e-9
# CVXPY is slow, so only this many of a node's copies are checked, spread over them all.
_SAMPLE_SIZE = 3


def disagreement(tree: Tree, x: Array, tol: float) -> str:
    """Return a message on a value that CVXPY computes differently at this scaled point, or "". It is collective."""

    def check_local_copies() -> list[str]:
        messages = []
        for node in tree.nodes:
            sample = np.linspace(0, node.count - 1, _SAMPLE_SIZE).astype(int)
            for k in np.flatnonzero(np.isin(node.local_copies, sample)).tolist():
                messages.append(_check_copy(node, k, x, tol))
        return messages

    by_rank = tree.ranks.gather(check_local_copies)
    return max((message for messages in by_rank for message in messages), default="")


def _check_copy(node: Node, k: int, x: Array, tol: float) -> str:
    """Return a message on the first value that differs in this rank's k-th copy of the node, or ""."""
    slab = Slab(node, slice(k, k + 1), x)
    measure = slab.model.measure
    by_cvxpy = _values_by_cvxpy(slab)
    units = np.ones(len(by_cvxpy)) if measure.units is None else measure.units
    allowed = max(_SHARE_OF_TOLERANCE * tol, _LEAST_DIFFERENCE) * np.maximum(slab.terms[0], 1.0)
    # A point on the edge of a domain can be outside it by rounding, which gives CVXPY no value.
    differs = np.isfinite(by_cvxpy) & (np.abs(by_cvxpy / units - slab.values[0]) > allowed)
    if not differs.any():
        return ""
    entry = int(differs.argmax())
    return (
        f"CVXPY evaluates {_describe_entry(slab, entry)} to {by_cvxpy[entry]:.8g} at this point, "
        f"and scpdecomp to {slab.values[0, entry] * units[entry]:.8g}. "
        "The model that was solved may not be the one written."
    )


def _values_by_cvxpy(slab: Slab) -> Array:
    """Return CVXPY's values for a slab of one copy, laid out like the slab's, with NaN where it has none."""
    measure = slab.model.measure
    objective, *constraints = slab.node.source.by_cvxpy(slab.thetas[0], slab.x[0] * slab.model.variable_units)
    values = np.full(measure.tape.size, np.nan)
    values[0] = objective.item()
    for number, arguments in enumerate(constraints):
        if len(arguments):
            first = measure.members[number].min()
            values[first : first + len(arguments)] = arguments
    return values


def _describe_entry(slab: Slab, entry: int) -> str:
    """Name the constraint, or the objective, to which one of a copy's values belongs."""
    for number, constraint in enumerate(slab.model.constraints):
        if entry in slab.model.measure.members[number]:
            return describe(constraint.source)
    return "the objective"
