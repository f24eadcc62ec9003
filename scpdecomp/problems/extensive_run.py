"""Sets up the extensive form of any class of problem for the driver."""

from collections.abc import Callable

from scpdecomp.arrays import Array
from scpdecomp.methods.extensive import Extensive
from scpdecomp.methods.guard import Guarded
from scpdecomp.problems.call import Call, observer
from scpdecomp.runtime.result import Directory
from scpdecomp.solvers.program import Engine
from scpdecomp.structure.extensive import ExtensiveForm
from scpdecomp.structure.rounds import Round
from scpdecomp.structure.tree import Tree
from scpdecomp.subproblem.leaves import Vector


def extensive_round(
    call: Call,
    tree: Tree,
    engine: Engine,
    start: Array,
    explain_infeasibility: Callable[[], str],
    directory: Directory,
    shown: Vector,
    dual_units: Array | float,
) -> Round:
    """Return a round in the tree's present scaling. A callback sees the values of the variables that are `shown`."""
    method = Extensive()
    options = call.options(method.tolerance, method.iterations)
    units = tree.units()
    return Round(
        method=Guarded(method),
        context=ExtensiveForm(tree, engine, options, start, explain_infeasibility),
        options=options,
        units=units,
        completed=lambda state, report: report,
        dual_units=dual_units,
        observe=observer(options.callback, call.ranks, directory, shown, lambda x: x * units),
        can_go_on=False,
    )
