"""AC optimal power flow split into regions, which share the voltages and flows of the lines between them.

[mpiexec -n 2] python examples/regional_power_flow.py [case.m] [--regions 2]
"""

import argparse

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from optimal_power_flow import flat_start, network, read, six_buses

import scpdecomp as scp


def partition(count, ends, regions):
    """Return each node's region. The largest is cut again and again along its Laplacian's second eigenvector."""
    graph = sp.csr_array((np.ones(len(ends[0])), ends), shape=(count, count)).toarray()
    graph, region = graph + graph.T, np.zeros(count, int)
    for new in range(1, regions):
        (nodes,) = np.nonzero(region == np.bincount(region).argmax())
        own = graph[np.ix_(nodes, nodes)]
        order = np.linalg.eigh(np.diag(own.sum(axis=1)) - own)[1][:, 1].argsort()
        sizes = np.arange(max(len(nodes) // 3, 1), len(nodes) - len(nodes) // 3)
        cuts = [own[np.ix_(order[:size], order[size:])].sum() for size in sizes]
        region[nodes[order[: sizes[np.argmin(cuts)]]]] = new
    return region


class Split:
    """A vector whose entries are held by one region or by several. Each set of holders has its own variable."""

    def __init__(self, name, start, holders):
        self.size, self.parts = len(start), {}
        for key in sorted(set(holders)):
            index = np.flatnonzero([own == key for own in holders])
            self.parts[key] = index, cp.Variable(len(index), name=f"{name}{list(key)}", value=start[index])

    def seen_by(self, region):
        """Return the whole vector, with zeros for what the region does not hold."""
        eye = sp.eye_array(self.size, format="csc")
        return sum(eye[:, index] @ variable for key, (index, variable) in self.parts.items() if region in key)

    def value(self, result):
        values = np.zeros(self.size)
        for index, variable in self.parts.values():
            values[index] = result[variable]
        return values


def regional_problem(net, regions):
    """Return the problem and its vectors by name. Both ends of a line between two regions belong to both."""
    region, start, times = partition(len(net.load), (net.near, net.far), regions), flat_start(net), cp.multiply
    of_arc = [tuple(sorted({int(region[i]), int(region[j])})) for i, j in zip(net.near, net.far)]
    of_bus = [tuple(sorted({int(region[k]), *region[net.far[net.near == k]].tolist()})) for k in range(len(region))]
    of_generator = [(int(k),) for k in region @ net.generators]
    holders = {"vm": of_bus, "va": of_bus, "pg": of_generator, "qg": of_generator, "p": of_arc, "q": of_arc}
    vectors, blocks = {name: Split(name, start[name], holders[name]) for name in holders}, []
    for k in range(regions):
        seen = {name: vector.seen_by(k) + np.zeros(vector.size) for name, vector in vectors.items()}
        held = {name: np.array([k in key for key in holders[name]]) for name in holders}
        (vm, va, pg, qg, p, q), buses, arcs = seen.values(), region == k, held["p"]
        near, far, own, mutual = net.near[arcs], net.far[arcs], net.own[arcs], net.mutual[arcs]
        square, product = vm[near] ** 2, times(abs(mutual), times(vm[near], vm[far]))
        angle = va[near] - va[far] - np.angle(mutual)
        constraints = [
            p[arcs] == times(own.real, square) + times(product, cp.nlp.cos(angle)),
            q[arcs] == times(-own.imag, square) + times(product, cp.nlp.sin(angle)),
            (net.generators @ pg - net.arcs @ p - net.load.real)[buses] == times(net.shunt.real[buses], vm[buses] ** 2),
            (net.generators @ qg - net.arcs @ q - net.load.imag)[buses]
            == times(-net.shunt.imag[buses], vm[buses] ** 2),
        ]
        if (rated := arcs & np.isfinite(net.rating)).any():
            constraints.append(cp.norm(cp.vstack([p[rated], q[rated]]), axis=0) <= net.rating[rated])
        ranges = [(seen[name], held[name], bounds) for name, bounds in net.bounds.items()]
        for expression, mask, (lower, upper) in [*ranges, (net.across @ va, arcs[: len(arcs) // 2], net.angles)]:
            if (fixed := mask & (lower == upper)).any():
                constraints.append(expression[fixed] == lower[fixed])
            if (limited := mask & np.isfinite(lower) & ~fixed).any():
                constraints.append(expression[limited] >= lower[limited])
            if (limited := mask & np.isfinite(upper) & ~fixed).any():
                constraints.append(expression[limited] <= upper[limited])
        cost = net.cost[0] @ held["pg"] + net.cost[1] @ pg + (net.cost[2] @ pg**2 if net.cost[2].any() else 0)
        blocks.append(scp.Block(cp.Minimize(cost), constraints))
    return scp.Separable(blocks), vectors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", help="a MATPOWER file; by default an invented network")
    parser.add_argument("--regions", type=int, default=2)
    arguments = parser.parse_args()
    result = regional_problem(network(read(arguments.case) if arguments.case else six_buses()), arguments.regions)[
        0
    ].solve()
    if scp.rank() == 0:
        print(result)
