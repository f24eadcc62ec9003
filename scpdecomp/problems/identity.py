"""The fingerprints of CVXPY models and of their data.

Stored checkpoints depend on what goes into a fingerprint, and on its order.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.arrays import Array
from scpdecomp.problems.scenarios import ScenarioTable
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.subproblem.copying import setting_of, setting_parameters
from scpdecomp.subproblem.leaves import value_of, walk


def of_model(roots: Sequence[Any], supplied: set[Any] | None = None) -> Fingerprint:
    """Return the fingerprint of some objectives, constraints and expressions.

    Leaves count by their order and not their names. Parameters count with their values, unless their ids are among
    those `supplied` by scenario data.
    """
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
    """List the nodes that count: those of the expressions, and then their settings, such as exponents."""
    seen: set[int] = set()
    nodes = list(walk(roots, seen))
    nodes += walk([setting_of(node) for node in nodes if isinstance(node, Power | cp.huber)], seen)
    nodes += walk([parameter for node in nodes for parameter in setting_parameters(node)], seen)
    return nodes


def of_table(table: ScenarioTable | None) -> list[Any] | None:
    """Return what a fingerprint takes of scenario data: the count, and any arrays."""
    if table is None:
        return None
    return [table.count, [rows for _, rows in table.arrays]]


def first_loaded_theta(
    table: ScenarioTable | None, is_owner: bool, gather: Callable[[Callable[[], Any]], list[Any]]
) -> Array | None:
    """Return the first scenario's parameters on all ranks, if they come from a function. Only its owner loads it."""
    if table is None or table.arrays or not table.count:
        return None
    answers = gather(lambda: table.fingerprinted() if is_owner else None)
    return next(theta for theta in answers if theta is not None)


def settings(
    name: Any, solver: Any, common: Mapping[str, Any], method_options: Mapping[str, Any], **more: Any
) -> dict[str, Any]:
    """Return the settings that a resumed run must not change, sorted by name. The limits and the output may differ."""
    chosen = {
        "method": name,
        "solver": solver,
        "tol": common.get("tol"),
        # A seed of zero is the default, and defaults are left out.
        "seed": common.get("seed") or None,
        **more,
        **method_options,
    }
    return {key: value for key, value in sorted(chosen.items()) if value is not None}
