"""The separable problems of chapters 7 to 10 of Tran Dinh's thesis, each decomposed and also solved whole.

    python examples/separable_problems.py [name ...] [--method METHOD]
    mpiexec -n 2 python examples/separable_problems.py

Each function returns the `scp.Separable`, and a function that states the same problem in plain CVXPY.
"""

import argparse

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import scpdecomp as scp


def sparse_uniform(rng, shape, density, size=1.0):
    return rng.uniform(-size, size, shape) * (rng.random(shape) < density)


def resource_allocation(n=100):
    """Problem 7.9.1, as one block whose entries are independent. The optimum is 1.5 n."""
    x, weights = cp.Variable(n, name="x", bounds=[-2 * n, 2 * n]), np.arange(1, n + 1)
    cost, budget = cp.Minimize(weights @ cp.abs(x - (weights - n / 2))), cp.sum(x) == 2 * n
    return scp.Separable([scp.Block(cost)], [budget]), lambda: cp.Problem(cost, [budget])


def quadratic_data(blocks, n, m, density, seed=0):
    rng = np.random.default_rng(seed)
    R, A = sparse_uniform(rng, (blocks, n // 2, n), density), sparse_uniform(rng, (blocks, m, n), density, 5.0)
    inside = rng.uniform(0, 5, (blocks, n, 1))
    return R, -(R.mT @ (R @ inside))[:, :, 0], A, (A @ inside).sum(axis=0)[:, 0]


def quadratic(blocks=12, n=6, m=5, density=0.5):
    """Problem 7.9.4: singular quadratic blocks, unbounded above."""
    Rs, qs, As, b = quadratic_data(blocks, n, m, density)
    x, R, q, A = cp.Variable(n, name="x", nonneg=True), cp.Parameter((n // 2, n)), cp.Parameter(n), cp.Parameter((m, n))
    block = scp.Block(cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x), data={R: Rs, q: qs, A: As})

    def whole():
        xs = [cp.Variable(n, nonneg=True) for _ in range(blocks)]
        cost = cp.sum([cp.quad_form(x, R.T @ R, assume_PSD=True) / 2 + q @ x for x, R, q in zip(xs, Rs, qs)])
        return cp.Problem(cp.Minimize(cost), [cp.sum([sp.csr_array(A) @ x for x, A in zip(xs, As)]) == b])

    return scp.Separable([block], [block.sum(A @ x) == b]), whole


def logarithmic(blocks=10, n=5, m=6):
    """Problem 7.9.5: a diagonal quadratic less a logarithmic utility."""
    rng = np.random.default_rng(0)
    roots, targets = np.sqrt(rng.uniform(0.01, 0.1, (blocks, n))), rng.random((blocks, n))
    gains, ws, As = rng.uniform(0, 100, (blocks, n)), rng.dirichlet(np.ones(blocks)), rng.uniform(-1, 1, (blocks, m, n))
    b = np.einsum("kmn,kn->m", As, targets)

    def cost(x, root, centre, gain, w):
        return cp.sum_squares(cp.multiply(root, x) - centre) / 2 - w * cp.log(1 + gain @ x)

    x, A, data = cp.Variable(n, name="x", nonneg=True), cp.Parameter((m, n)), (roots, roots * targets, gains, ws)
    parameters = cp.Parameter(n), cp.Parameter(n), cp.Parameter(n), cp.Parameter(nonneg=True)
    block = scp.Block(cp.Minimize(cost(x, *parameters)), data=dict(zip(parameters, data)) | {A: As})

    def whole():
        X = cp.Variable((blocks, n), nonneg=True)
        total = sum(cost(X[k], *own) for k, own in enumerate(zip(*data)))
        return cp.Problem(cp.Minimize(total), [sum(A @ X[k] for k, A in enumerate(As)) == b])

    return scp.Separable([block], [block.sum(A @ x) == b]), whole


def spectrum(tones=16, users=3):
    """Problem 7.9.6 on generated channels: each user of a cable has a power budget over all tones."""
    rng = np.random.default_rng(0)
    frequency = np.linspace(0.1, 1, tones)[:, None]
    direct = np.exp(-2 * np.sqrt(frequency) * rng.uniform(0.5, 2, users))
    crosstalk = 0.05 * frequency[:, :, None] ** 2 * rng.random((tones, users, users)) * (1 - np.eye(users))
    channels, noise, budget = direct[:, :, None] * (np.eye(users) + crosstalk), 0.02, 0.3 * tones
    # The concave part of the rate is linearized at half the power mask.
    interference = direct[:, :, None] * crosstalk
    prices = (interference / (interference.sum(axis=2, keepdims=True) / 2 + noise)).sum(axis=1)

    def rate(power, channel, price):
        return cp.sum(cp.log(channel @ power + noise)) - price @ power - users * np.log(noise)

    power, channel, price = (
        cp.Variable(users, name="power", bounds=[0, 1]),
        cp.Parameter((users, users)),
        cp.Parameter(users),
    )
    block = scp.Block(cp.Maximize(rate(power, channel, price)), data={channel: channels, price: prices})

    def whole():
        X = cp.Variable((tones, users), bounds=[0, 1])
        return cp.Problem(cp.Maximize(sum(map(rate, X, channels, prices))), [cp.sum(X, axis=0) <= budget])

    return scp.Separable([block], [block.sum(power) <= budget]), whole


def basis_pursuit(m=50, n=128, nonzeros=14):
    """Problem 8.4.1: recover a sparse signal from few measurements."""
    rng = np.random.default_rng(0)
    A, signal = np.linalg.qr(rng.standard_normal((n, m)))[0].T, np.zeros(n)
    signal[rng.choice(n, nonzeros, replace=False)] = rng.uniform(-2, 2, nonzeros)
    x = cp.Variable(n, name="x", bounds=[-3, 3])
    cost, fit = cp.Minimize(cp.norm1(x)), A @ x == A @ signal
    return scp.Separable([scp.Block(cost)], [fit]), lambda: cp.Problem(cost, [fit])


def routing(links=24, nodes=6, commodities=2, seed=0):
    """Problem 9.5.1: each link is a block, and pays v log v for the flow v above its free capacity."""
    rng = np.random.default_rng(seed)
    tails = np.append(np.arange(nodes), rng.integers(nodes, size=links - nodes))
    heads = (tails + np.append(np.ones(nodes, int), rng.integers(1, nodes, links - nodes))) % nodes
    incidence, place = np.eye(nodes)[tails] - np.eye(nodes)[heads], rng.uniform(0, 10, (nodes, 2))
    lengths, supply = np.linalg.norm(place[tails] - place[heads], axis=1), np.zeros((nodes, commodities))
    for k in range(commodities):
        supply[rng.choice(nodes, 2, replace=False), k] = np.array([1, -1]) * rng.uniform(5, 50)
    # Every link carries at least its free capacity, which a circulation can supply.
    free = rng.uniform(0.1, 1, links)

    u, v = cp.Variable(commodities, name="flow", nonneg=True), cp.Variable(name="congestion", nonneg=True)
    ends, length, capacity = cp.Parameter(nodes), cp.Parameter(), cp.Parameter()
    data = {ends: incidence, length: lengths, capacity: free}
    link = scp.Block(cp.Minimize(length * cp.sum(u) - cp.entr(v)), [cp.sum(u) - v == capacity], data=data)

    def whole():
        U, V = cp.Variable((links, commodities), nonneg=True), cp.Variable(links, nonneg=True)
        cost = cp.Minimize(lengths @ cp.sum(U, axis=1) - cp.sum(cp.entr(V)))
        return cp.Problem(cost, [cp.sum(U, axis=1) - V == free, supply == incidence.T @ U])

    return scp.Separable([link], [link.sum(cp.outer(ends, u)) == supply]), whole


def nonconvex(m=10, n=100, seed=0):
    """Problem 10.3.1, with absolute values of quadratics. It has many local minima."""
    rng = np.random.default_rng(seed)
    (d, e, q), c, p, A = (
        rng.uniform(-1, 1, (3, n)),
        rng.uniform(-0.5, 0.5, n),
        rng.random(n),
        rng.uniform(-1, 1, (m, n)),
    )
    x = cp.Variable(n, name="x", bounds=[0, 1], value=np.full(n, 0.5))
    inner = scp.linearize(cp.multiply(c / 2, x**2) + cp.multiply(d, x) + e)
    cost, balance = cp.Minimize(p @ x**2 / 2 + q @ x + 10 * cp.norm1(inner)), A @ x == A @ rng.random(n)
    return scp.Separable([scp.Block(cost)], [balance]), None


CONVEX = {f.__name__: f for f in (resource_allocation, quadratic, logarithmic, spectrum, basis_pursuit, routing)}
PROBLEMS = CONVEX | {"nonconvex": nonconvex}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(PROBLEMS))
    parser.add_argument("--method", default="auto", help="the method for the convex problems")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(PROBLEMS):
        parser.error(f"unknown problem {unknown.pop()}")
    lines = [f"{'problem':20} {'method':14} {'status':12} iterations {'value':>13} {'solved whole':>13} violation"]
    for name in arguments.names or PROBLEMS:
        problem, whole = PROBLEMS[name]()
        result = problem.solve(arguments.method if whole else "scp")
        reference = whole().solve(solver=cp.CLARABEL) if whole else PROBLEMS[name]()[0].solve("monolithic").value
        lines.append(
            f"{name:20} {result.method:14} {result.status:12} {result.iterations:10} {result.value:13.7g} "
            f"{reference:13.7g} {result.violation:9.1e}"
        )
    if scp.rank() == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main()
