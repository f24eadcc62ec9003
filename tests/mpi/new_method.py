"""Run under mpiexec with a folder: the manual's new method on both classes of problem, stopped and resumed."""

import re
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np

import scpdecomp as scp
from scpdecomp.methods import registry

page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
method, entry = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
exec(method)
registry.REGISTRY.append(eval(entry, vars(registry) | globals()))


def generators():
    """Each gives power in proportion to the reciprocal of its cost, and the limit on all is slack."""
    costs = np.array([1.0, 2.0, 4.0, 5.0, 8.0])
    power, cost = cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
    block = scp.Block(cp.Minimize(cost * power**2), data={cost: costs})
    problem = scp.Separable([block], [block.sum(power) == 10, block.sum(cost * power) <= 100])
    return problem, 100 / np.sum(1 / costs)


def order():
    """The best order is two thirds of the mean demand."""
    demands = np.array([2.0, 3.0, 7.0])
    ordered, missing, demand = cp.Variable(), cp.Variable(), cp.Parameter()
    second = cp.Problem(cp.Minimize(2 * missing**2), [missing == demand - ordered])
    best = 2 * demands.mean() / 3
    problem = scp.TwoStage(cp.Problem(cp.Minimize(ordered**2)), second, {demand: demands})
    return problem, best**2 + 2 * np.mean((demands - best) ** 2)


for build in (generators, order):
    path = Path(sys.argv[1]) / build.__name__
    problem, optimum = build()
    unbroken = problem.solve("dual-subgradient")
    assert (unbroken.status, unbroken.method) == ("converged", "dual-subgradient"), unbroken
    np.testing.assert_allclose([unbroken.value, unbroken.bound], optimum, rtol=2e-4)

    assert build()[0].solve("dual-subgradient", checkpoint=path, max_iters=2).status == "iteration_limit"
    rows = []
    resumed = build()[0].solve("dual-subgradient", checkpoint=path, callback=rows.append)
    assert resumed.converged
    assert (rows[0].iteration, resumed.iterations) == (3, unbroken.iterations)
    np.testing.assert_allclose(resumed.value, unbroken.value, rtol=1e-8)
print("all right")
