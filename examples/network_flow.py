"""The nonlinear network flow of Sun and Sun, "A two-level distributed algorithm for nonconvex constrained
optimization", section 6.1, on an invented ring of regions. Neighbours share only the edge between them.

[mpiexec -n 3] python examples/network_flow.py
"""

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def network_flow(regions=3, size=4, seed=0, relaxed=False):
    """Node i is joined to node i + 1. `relaxed` makes the problem convex, which gives a lower bound."""
    rng, n = np.random.default_rng(seed), regions * size
    demand, price, g, b = (rng.uniform(*limits, n) for limits in [(0.1, 0.5), (1, 5), (1, 2), (4, 8)])
    potential = [cp.Variable(bounds=[0.9, 1.1], value=1.0, name=f"potential{i}") for i in range(n)]
    edge = [cp.Variable(2, value=[1.0, 0.0], name=f"edge{i}") for i in range(n)]
    blocks = []
    for nodes in np.arange(n).reshape(regions, size):
        supply, constraints = cp.Variable(size, bounds=[0, 1]), []
        for k, i in enumerate(nodes):
            ahead = g[i] * (potential[i] - edge[i][0]) + b[i] * edge[i][1]
            behind = g[i - 1] * (potential[i] - edge[i - 1][0]) - b[i - 1] * edge[i - 1][1]
            constraints.append(supply[k] - demand[i] == ahead + behind)
        for i in (nodes[0] - 1, *nodes):
            near, far = potential[i], potential[(i + 1) % n]
            constraints.append(
                cp.quad_over_lin(edge[i], near) <= far if relaxed else cp.sum_squares(edge[i]) == near * far
            )
        blocks.append(scp.Block(cp.Minimize(price[nodes] @ (supply + supply**2)), constraints))
    return scp.Separable(blocks)


if __name__ == "__main__":
    result, bound = network_flow().solve("admm"), network_flow(relaxed=True).solve("monolithic").value
    if scp.rank() == 0:
        print(result, f"The convex relaxation has the value {bound:.8g}.", sep="\n")
