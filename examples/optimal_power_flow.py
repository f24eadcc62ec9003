"""AC optimal power flow: the cheapest generation that a network can carry, from a flat start.

    python examples/optimal_power_flow.py [case.m] [--ipopt]

Voltages are polar. The power entering each end of each branch is a variable, so the bus balances are linear apart from
the shunts and the line limits are exact cones. A MATPOWER file needs `pip install matpowercaseframes`.
"""

import argparse
import sys
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse

import scpdecomp as scp

REFERENCE, ISOLATED = 3, 4  # MATPOWER's bus types


def six_buses():
    """MATPOWER's tables for an invented network, with a tap changer, a phase shifter and rows out of service."""
    bus = [  # number, type, P and Q of the load, G and B of the shunt
        [1, 3, 0, 0, 0, 0],
        [2, 2, 30, 10, 0, 0],
        [3, 1, 110, 35, 2, 0],
        [4, 1, 80, 25, 0, 15],
        [5, 2, 20, 5, 0, 0],
        [10, 1, 60, 20, 0, 10],
        [11, 4, 40, 10, 0, 0],
    ]
    gen = [  # bus, Q max and min, in service, P max and min, quadratic, linear and constant cost
        [1, 120, -60, 1, 280, 20, 0.01, 12, 100],
        [2, 70, -40, 1, 120, 10, 0.04, 22, 60],
        [5, 60, -30, 1, 90, 0, 0.06, 30, 40],
        [3, 50, -50, 0, 200, 0, 0, 1, 500],
    ]
    branch = [  # from, to, r, x, charging, rating, tap, shift, in service, largest angle
        [1, 2, 0.010, 0.06, 0.04, 130, 0, 0, 1, 30],
        [1, 3, 0.020, 0.10, 0.05, 100, 0, 0, 1, 30],
        [2, 3, 0.020, 0.12, 0.03, 80, 0, 0, 1, 30],
        [2, 4, 0.015, 0.09, 0.03, 0, 0, 0, 1, 4.1],
        [3, 10, 0.003, 0.11, 0.00, 70, 0.97, 0, 1, 30],
        [4, 5, 0.025, 0.13, 0.02, 60, 0, 0, 1, 360],
        [5, 10, 0.004, 0.14, 0.00, 60, 1.02, -3, 1, 30],
        [1, 4, 0.010, 0.05, 0.02, 150, 0, 0, 0, 30],
        [10, 11, 0.020, 0.10, 0.02, 50, 0, 0, 1, 30],
    ]
    return {
        "baseMVA": 100,
        "bus": [[*row, 1, 1, 0, 230, 1, 1.06, 0.94] for row in bus],
        "gen": [[row[0], 0, 0, *row[1:3], 1, 100, *row[3:6]] for row in gen],
        "gencost": [[2, 0, 0, 3, *row[6:]] for row in gen],
        "branch": [[*row[:6], 0, 0, *row[6:9], -row[9], row[9]] for row in branch],
    }


def read(path):
    from matpowercaseframes import CaseFrames

    if not Path(path).is_file():
        raise ValueError("there is no such file")
    frames, names = CaseFrames(str(path)), ("baseMVA", "bus", "gen", "branch", "gencost")
    if missing := [name for name in names if name not in frames.attributes]:
        raise ValueError(f"it has no {', '.join(missing)}")
    if "dcline" in frames.attributes:
        raise ValueError("DC lines are not modelled")
    return {name: np.array(getattr(frames, name), dtype=float) for name in names}


def cost_coefficients(gencost):
    """Return the constant, linear and quadratic coefficients as rows."""
    if (gencost[:, 0] != 2).any() or (gencost[:, 3] > 3).any():
        raise ValueError("costs must be polynomials of degree two at most")
    return np.array([np.pad(row[4 : 4 + int(row[3])][::-1], (0, 3 - int(row[3]))) for row in gencost]).T


def incidence(buses, count):
    return scipy.sparse.csc_matrix((np.ones(len(buses)), (buses, np.arange(len(buses)))), (count, len(buses)))


def network(case):
    """Return what is in service, per unit. Each branch is two arcs: first all the from ends, then all the to ends."""
    base = float(case["baseMVA"])
    bus, gen, branch, gencost = (np.array(case[name], dtype=float) for name in ("bus", "gen", "branch", "gencost"))
    if len(gencost) != len(gen):
        raise ValueError("each generator must have one cost, for its active power")
    if not np.isin([*gen[:, 0], *branch[:, :2].ravel()], bus[:, 0]).all():
        raise ValueError("a generator or a branch is at an unknown bus")
    bus = bus[bus[:, 1] != ISOLATED]
    if REFERENCE not in bus[:, 1]:
        raise ValueError("there is no reference bus")
    running = (gen[:, 7] > 0) & np.isin(gen[:, 0], bus[:, 0])
    gen, gencost = gen[running], gencost[running]
    branch = branch[(branch[:, 10] > 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1)]
    position = np.vectorize({number: k for k, number in enumerate(bus[:, 0])}.get)
    start, end = position(branch[:, :2]).T

    series = 1 / (branch[:, 2] + 1j * branch[:, 3])
    charged = series + 0.5j * branch[:, 4]
    tap = np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9]))
    # In MATPOWER a rating of zero, two angle limits of zero, and a limit of a full turn all mean no limit.
    angles = branch[:, 11:13].T if branch.shape[1] >= 13 else np.zeros((2, len(branch)))
    angles = np.where((abs(angles) >= 360) | ~angles.any(axis=0), [[-np.inf], [np.inf]], np.radians(angles))
    swing = np.where(bus[:, 1] == REFERENCE, 0, np.inf)
    rating = np.tile(np.where(branch[:, 5] > 0, branch[:, 5] / base, np.inf), 2)
    return SimpleNamespace(
        base=base,
        numbers=bus[:, 0].astype(int),
        load=(bus[:, 2] + 1j * bus[:, 3]) / base,
        shunt=(bus[:, 4] + 1j * bus[:, 5]) / base,
        near=np.r_[start, end],
        far=np.r_[end, start],
        # The current into an arc is own * V[near] + mutual * V[far].
        own=np.r_[charged / abs(tap) ** 2, charged],
        mutual=np.r_[-series / tap.conj(), -series / tap],
        arcs=incidence(np.r_[start, end], len(bus)),
        generators=incidence(position(gen[:, 0]), len(bus)),
        across=(incidence(start, len(bus)) - incidence(end, len(bus))).T.tocsc(),
        rating=rating,
        rated=np.flatnonzero(np.isfinite(rating)),
        angles=angles,
        cost=cost_coefficients(gencost) * base ** np.arange(3)[:, None],
        bounds={
            "vm": (bus[:, 12], bus[:, 11]),
            "va": (-swing, swing),
            "pg": (gen[:, 9] / base, gen[:, 8] / base),
            "qg": (gen[:, 4] / base, gen[:, 3] / base),
        },
    )


def flat_start(net):
    """Unit voltages, no angles, no flows, and the least generation that the bounds allow."""
    start = {name: np.clip(float(name == "vm"), *bounds) for name, bounds in net.bounds.items()}
    return start | {name: np.zeros(len(net.near)) for name in "pq"}


def power_flow_problem(net):
    """Return the problem and its variables by name."""
    variables = {name: cp.Variable(len(value), name=name, value=value) for name, value in flat_start(net).items()}
    vm, va, pg, qg, p, q = variables.values()
    times = cp.multiply
    square, product = vm[net.near] ** 2, times(vm[net.near], vm[net.far])
    angle = va[net.near] - va[net.far] - np.angle(net.mutual)
    constraints = [
        p == times(net.own.real, square) + times(abs(net.mutual), times(product, cp.nlp.cos(angle))),
        q == times(-net.own.imag, square) + times(abs(net.mutual), times(product, cp.nlp.sin(angle))),
        net.generators @ pg - net.arcs @ p == net.load.real + times(net.shunt.real, vm**2),
        net.generators @ qg - net.arcs @ q == net.load.imag - times(net.shunt.imag, vm**2),
    ]
    if net.rated.size:
        constraints.append(cp.norm(cp.vstack([p[net.rated], q[net.rated]]), axis=0) <= net.rating[net.rated])
    ranges = [(variables[name], bounds) for name, bounds in net.bounds.items()] + [(net.across @ va, net.angles)]
    for expression, (lower, upper) in ranges:
        if (fixed := lower == upper).any():
            constraints.append(expression[fixed] == lower[fixed])
        if (limited := np.isfinite(lower) & ~fixed).any():
            constraints.append(expression[limited] >= lower[limited])
        if (limited := np.isfinite(upper) & ~fixed).any():
            constraints.append(expression[limited] <= upper[limited])
    cost = net.cost[0].sum() + net.cost[1] @ pg
    if net.cost[2].any():
        cost += net.cost[2] @ pg**2
    return scp.Problem(cp.Minimize(cost), constraints), variables


def solve(net, **options):
    """Return the result and the variables' values by name."""
    problem, variables = power_flow_problem(net)
    result = problem.solve(**options)
    return result, {name: result[variable] for name, variable in variables.items()}


def solve_with_ipopt(net, symbols="MX"):
    """The same model and start in CasADi, with squared line limits. Return the cost, the point and Ipopt's record."""
    import casadi as ca

    start = flat_start(net)
    variables = {name: getattr(ca, symbols).sym(name, len(value)) for name, value in start.items()}
    vm, va, pg, qg, p, q = variables.values()
    near, far, rated = net.near.tolist(), net.far.tolist(), net.rated.tolist()
    generators, arcs, across = ca.DM(net.generators), ca.DM(net.arcs), ca.DM(net.across)
    square, product = vm[near] ** 2, vm[near] * vm[far] * abs(net.mutual)
    angle = va[near] - va[far] - np.angle(net.mutual)
    zero = ca.vertcat(
        square * net.own.real + product * ca.cos(angle) - p,
        -square * net.own.imag + product * ca.sin(angle) - q,
        generators @ pg - arcs @ p - net.load.real - vm**2 * net.shunt.real,
        generators @ qg - arcs @ q - net.load.imag + vm**2 * net.shunt.imag,
    )
    model = {
        "x": ca.vertcat(*variables.values()),
        "f": net.cost[0].sum() + ca.dot(pg, pg * net.cost[2] + net.cost[1]),
        "g": ca.vertcat(zero, across @ va, p[rated] ** 2 + q[rated] ** 2),
    }
    solver = ca.nlpsol("power_flow", "ipopt", model, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    lower, upper = np.hstack([*net.bounds.values(), *[(-net.rating, net.rating)] * 2])
    answer = solver(
        x0=np.hstack(list(start.values())),
        lbx=lower,
        ubx=upper,
        lbg=np.r_[np.zeros(zero.numel()), net.angles[0], np.full(len(rated), -np.inf)],
        ubg=np.r_[np.zeros(zero.numel()), net.angles[1], net.rating[rated] ** 2],
    )
    values = np.split(answer["x"].full().ravel(), np.cumsum([len(value) for value in start.values()])[:-1])
    return float(answer["f"]), dict(zip(start, values)), solver.stats()


def flows(net, point):
    """The complex power into each arc, from the voltages alone."""
    voltage = point["vm"] * np.exp(1j * point["va"])
    return voltage[net.near] * np.conj(net.own * voltage[net.near] + net.mutual * voltage[net.far])


def violation(net, point):
    """The largest mismatch or excess, per unit, in complex arithmetic and without the flow variables."""
    power = flows(net, point)
    supplied = net.generators @ (point["pg"] + 1j * point["qg"])
    mismatch = supplied - net.load - net.shunt.conj() * point["vm"] ** 2 - net.arcs @ power
    ranges = [(point[name], bounds) for name, bounds in net.bounds.items()] + [(net.across @ point["va"], net.angles)]
    excess = [np.maximum(lower - value, value - upper) for value, (lower, upper) in ranges]
    return np.hstack([abs(mismatch.real), abs(mismatch.imag), abs(power) - net.rating, *excess]).max()


def loading(net, point):
    """The share of its rating that each branch carries at its fuller end."""
    return (abs(flows(net, point)) / net.rating).reshape(2, -1).max(axis=0)


def plot(net, point, path):
    import matplotlib.pyplot as plt

    figure, (voltages, dispatch, lines) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    voltages.plot(point["vm"], "o", markersize=4)
    voltages.plot(np.transpose(net.bounds["vm"]), "_", color="grey")
    voltages.set(title="Voltages and their limits", xlabel="bus, in the file's order", ylabel="per unit")
    for power, colour in ((net.bounds["pg"][1], "lightgrey"), (point["pg"], "C0")):
        dispatch.bar(np.arange(len(power)), net.base * power, color=colour)
    dispatch.set(title="Generation and capacity", xlabel="generator", ylabel="MW")
    share = 100 * loading(net, point)
    lines.bar(np.arange(len(share)), share, color=np.where(share > 99.9, "C3", "C0"))
    lines.set(title="Loading (red: at the limit)", xlabel="branch", ylabel="% of the rating")
    for axis in figure.axes:
        axis.locator_params(axis="x", integer=True)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", help="a MATPOWER .m file")
    parser.add_argument("--ipopt", action="store_true", help="solve with Ipopt too; needs CasADi")
    parser.add_argument("--verbose", action="store_true", help="show the iterations")
    parser.add_argument("--plot", default="optimal_power_flow.png", help="where to save the figure")
    arguments = parser.parse_args()
    try:
        net = network(read(arguments.case) if arguments.case else six_buses())
    except (ImportError, OSError, ValueError, AttributeError, IndexError) as error:  # The reader has no error type.
        sys.exit(f"Cannot read {arguments.case}: {error}")

    result, point = solve(net, verbose=arguments.verbose)
    generation, load = net.base * point["pg"].sum(), net.base * net.load.real.sum()
    print(f"{len(net.numbers)} buses, {len(point['pg'])} generators and {len(net.near) // 2} branches in service")
    print(f"\n{result}\n\nThe cost is {result.value:.2f} an hour, for {generation:.1f} MW and a load of {load:.1f} MW.")
    print(f"Voltages run from {point['vm'].min():.3f} to {point['vm'].max():.3f} per unit.")
    print(f"Branches at their rating: {(loading(net, point) > 0.999).sum()}.")
    print(f"Recomputed from the voltages, the largest violation is {violation(net, point):.1e} per unit.")
    if arguments.ipopt:
        cost, _, record = solve_with_ipopt(net)
        print(f"Ipopt: {cost:.2f} in {record['iter_count']} iterations ({record['return_status']}).")
    plot(net, point, arguments.plot)
    print(f"Saved {arguments.plot}.")


if __name__ == "__main__":
    main()
