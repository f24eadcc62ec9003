"""The farmer of Birge and Louveaux, "Introduction to stochastic programming": plant now, trade after the harvest.

[mpiexec -n 3] python examples/farmer.py [method]
"""

import sys

import cvxpy as cp
import numpy as np

import scpdecomp as scp

MEAN_YIELD = np.array([2.5, 3.0, 20.0])  # Tons an acre of wheat, corn and beets.


def farmer(scenarios=None):
    """Return the problem and the acres. `scenarios` is a function from the yields' parameter to their data."""
    acres = cp.Variable(3, name="acres", nonneg=True)
    first = cp.Problem(cp.Minimize(np.array([150, 230, 260]) @ acres), [cp.sum(acres) <= 500])

    yields = cp.Parameter(3, name="yields")
    bought, sold = cp.Variable(2, name="bought", nonneg=True), cp.Variable(4, name="sold", nonneg=True)
    harvest = cp.multiply(yields, acres)
    second = cp.Problem(
        cp.Minimize(np.array([238, 210]) @ bought - np.array([170, 150, 36, 10]) @ sold),
        [harvest[:2] + bought - sold[:2] >= [200, 240], sold[2] + sold[3] <= harvest[2], sold[2] <= 6000],
    )
    data = scenarios(yields) if scenarios else {yields: np.outer([1.2, 1.0, 0.8], MEAN_YIELD)}
    return scp.TwoStage(first, second, data), acres


if __name__ == "__main__":
    problem, acres = farmer()
    result = problem.solve(*sys.argv[1:2])
    on_average = problem.evaluate({acres: [120, 80, 300]})
    if scp.rank() == 0:
        print(result, f"acres: {acres.value.round(2)}", sep="\n")
        print(f"Planning for the mean yields alone would cost {on_average.value - result.value:.0f} more.")
