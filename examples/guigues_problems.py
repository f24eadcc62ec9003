"""Problems (5.99) and (5.101) of Guigues, "Inexact stochastic mirror descent for two-stage nonlinear
stochastic programs".

[mpiexec -n 2] python examples/guigues_problems.py [n] [samples]
"""

import sys

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def stages(kind, n, seed=0):
    """Return both stages and the sampler. The kind is "simplex" for (5.99) or "ball" for (5.101)."""
    rng = np.random.default_rng(seed)
    cost, mean, deviation = rng.uniform(1, 3, n), rng.uniform(5, 25, 2 * n), rng.uniform(5, 15, 2 * n)
    x, y, xi = cp.Variable(n, name="x"), cp.Variable(n, name="y"), cp.Parameter(2 * n, name="xi")
    z = cp.hstack([x, y])
    recourse = cp.Minimize(cp.square(xi @ z) / 2 + cp.sum_squares(x) + cp.sum_squares(y) + xi @ z)
    if kind == "simplex":
        own, coupled = [x >= 0, cp.sum(x) == 1], [y >= 0, cp.sum(y) == 1]
    else:
        own, coupled = [cp.norm(x - 10) <= 1], [cp.norm(z - 10) <= 5]
    sampler = scp.Sampler(lambda rng: {xi: mean + deviation * rng.standard_normal(2 * n)})
    return cp.Problem(cp.Minimize(cost @ x), own), cp.Problem(recourse, coupled), sampler


if __name__ == "__main__":
    n, samples = [int(word) for word in sys.argv[1:3]] + [10, 4000][len(sys.argv) - 1 :]
    for kind in ("simplex", "ball"):
        result = scp.TwoStage(*stages(kind, n)).solve("mirror-descent", samples=samples)
        if scp.rank() == 0:
            print(f"On a {kind}:", result, sep="\n")
