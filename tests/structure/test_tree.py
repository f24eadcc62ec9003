"""A tree that is deeper than any public class makes, under the scaling, the extensive form and the judge."""

import cvxpy as cp
import numpy as np
import pytest

from scpdecomp.problems.call import Call
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.extensive_run import extensive_round
from scpdecomp.runtime.ranks import ALONE
from scpdecomp.runtime.result import Directory
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.rounds import solve_in_rounds
from scpdecomp.structure.scaling import first_scaling
from scpdecomp.structure.tree import Lineage, Node, Tree
from scpdecomp.subproblem.constraints import state
from scpdecomp.subproblem.leaves import Vector

# A reservoir over three seasons. The first of two middle seasons has three sequels, and the second has one.
PARENTS = [np.array([0]), np.array([0, 0]), np.array([0, 0, 0, 1])]
PROBABILITIES = [np.array([1.0]), np.array([0.6, 0.4]), np.array([0.1, 0.2, 0.3, 0.4])]
INFLOWS = [np.array([5.0]), np.array([1.0, 4.0]), np.array([0.0, 1.0, 3.0, 0.5])]
DEMAND = 4.0


def season(level, before, inflow, unit):
    """Return the cost of the shortage, and the bounds on the release and the level."""
    release = before + inflow - level
    return cp.square(DEMAND * unit - release), [release >= 0, level >= 0]


def reservoir(unit):
    nodes, firsts = [], np.cumsum([0, *map(len, PARENTS)])
    for depth, parents in enumerate(PARENTS):
        level, before, inflow = cp.Variable(), cp.Variable(), cp.Parameter()
        cost, constraints = season(level, before if depth else 0.0, inflow, unit)
        compiled = Compiled(cost, 1.0, [state(constraint) for constraint in constraints])
        levels = np.array([depth if variable is level else depth - 1 for variable in compiled.leaves.x.leaves])
        copies = np.arange(len(parents))
        ancestors = np.zeros((len(copies), len(PARENTS)), int)
        ancestors[:, depth - 1] = parents
        ancestors[:, depth] = copies
        thetas = unit * INFLOWS[depth][:, None]
        node = Node(
            source=compiled,
            rescale=compiled.rescale,
            count=len(copies),
            first=firsts[levels],
            stride=np.ones(len(levels), int),
            local_copies=copies,
            thetas=thetas.__getitem__,
            weights=PROBABILITIES[depth],
            pilot=lambda thetas=thetas: thetas[0],
            lineage=Lineage(ancestors, levels),
        )
        nodes.append(node)
    return Tree(nodes, firsts[-1], ALONE)


def by_cvxpy():
    levels = [cp.Variable(len(parents)) for parents in PARENTS]
    total, constraints = 0, []
    for depth, parents in enumerate(PARENTS):
        cost, bounds = season(levels[depth], levels[depth - 1][parents] if depth else 0.0, INFLOWS[depth], 1.0)
        total += PROBABILITIES[depth] @ cost
        constraints += bounds
    value = cp.Problem(cp.Minimize(total), constraints).solve(solver="CLARABEL")
    return value, np.concatenate([level.value for level in levels])


@pytest.mark.parametrize("unit", [1.0, 1e9, 1e-9])
def test_three_stages_with_uneven_branching(unit):
    tree, call = reservoir(unit), Call(None, None, ALONE)
    start = np.full(tree.size, np.nan)

    def set_up(scaled):
        return extensive_round(call, tree, call.engine(False), scaled, str, Directory({}, {}), Vector([]), 1.0)

    with call.running():
        outcome = solve_in_rounds(Judge(tree, start, None), first_scaling(tree, start, None), set_up, call.limits, 1.0)
    value, levels = by_cvxpy()
    assert outcome.status == "converged"
    assert outcome.best.value / unit**2 == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(outcome.best.x / unit, levels, atol=1e-3)
