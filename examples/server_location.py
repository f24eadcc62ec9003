"""Stochastic server location, after Ntaimo and Sen: open servers now, and assign the clients who turn up.

[mpiexec -n 2] python examples/server_location.py
"""

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def server_location(servers=4, clients=10, scenarios=12, seed=0):
    rng = np.random.default_rng(seed)
    cost, revenue = rng.integers(20, 41, servers), rng.integers(0, 26, (clients, servers))
    is_open = cp.Variable(servers, boolean=True, name="is_open")
    first = cp.Problem(cp.Minimize(cost @ is_open))

    present = cp.Parameter(clients)
    assigned, overflow = (
        cp.Variable((clients, servers), boolean=True, name="assigned"),
        cp.Variable(servers, nonneg=True),
    )
    # A client earns as much as it uses.
    used = cp.sum(cp.multiply(revenue, assigned), axis=0)
    second = cp.Problem(
        cp.Minimize(1000 * cp.sum(overflow) - cp.sum(used)),
        [used <= 7 * clients * is_open + overflow, cp.sum(assigned, axis=1) == present],
    )
    return scp.TwoStage(first, second, {present: rng.integers(0, 2, (scenarios, clients))})


if __name__ == "__main__":
    result = server_location().solve(verbose=True)
    if scp.rank() == 0:
        print("open servers:", np.flatnonzero(result["is_open"]))
