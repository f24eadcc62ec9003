"""The fingerprints of CVXPY models and of their data."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.problems.scenarios import ScenarioTable
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.subproblem.copying import setting_of, setting_parameters
from scpdecomp.subproblem.leaves import value_of, walk


def of_model(roots: Sequence[Any], supplied: set[Any] | None = None) -> Fingerprint:
    """Leaves count by their order and not their names. Parameters count with their values, unless `supplied`."""
    nodes = _nodes(roots)
    fingerprint = Fingerprint()
    numbers = {id(node): k for k, node in enumerate(nodes)}
    for node in nodes:
        fingerprint.add(type(node).__name__, str([numbers[id(arg)] for arg in node.args]))
        if isinstance(node, cp.Constant):
            fingerprint.add(node.value)
        elif isinstance(node, cp.Variable | cp.Parameter):
            fingerprint.add(node.shape, {key: value for key, value in node.attributes.items() if value})
            parameters = [p for p in node.parameters() if p.id not in (supplied or ())]
            fingerprint.add([value_of(parameter) for parameter in parameters])
        elif isinstance(node, cp.Expression):
            fingerprint.add(node.shape, node.get_data())
    return fingerprint


def _nodes(roots: Sequence[Any]) -> list[Any]:
    """List the nodes that count. Stored checkpoints depend on which they are, and on their order."""
    seen: set[int] = set()
    nodes = list(walk(roots, seen))
    nodes += walk([setting_of(node) for node in nodes if isinstance(node, Power | cp.huber)], seen)
    nodes += walk([parameter for node in nodes for parameter in setting_parameters(node)], seen)
    return nodes


def of_table(table: ScenarioTable | None) -> Any:
    return None if table is None else [table.count, [rows for _, rows in table.arrays]]


def first_loaded(table: ScenarioTable | None, is_owner: bool, gather: Any) -> Any:
    """Return the first scenario's parameters on all ranks, if they come from a function."""
    if table is None or table.arrays or not table.count:
        return None
    return next(theta for theta in gather(lambda: table.fingerprinted() if is_owner else None) if theta is not None)


def settings(name: Any, solver: Any, common: Mapping[str, Any], own: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Return what a resumed run must not change. The limits and the output may differ."""
    kept = {"method": name, "solver": solver, "tol": common.get("tol"), "seed": common.get("seed") or None, **more}
    return {key: value for key, value in sorted((kept | dict(own)).items()) if value is not None}
