"""The nonconvex two-stage QCQP of Lou, Luo, Wächter and Wei, "A decomposition framework for nonlinear nonconvex
two-stage optimization", section 7.2.

[mpiexec -n 2] python examples/two_stage_qcqp.py [scenarios] [variables]
"""

import sys
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import scpdecomp as scp

FIRST, PRICE, LIMIT = 10, 100.0, 50.0
TERMS = {"squares": 5, "linear": 10, "first": 5}  # In each constraint.


def instance(count, n=250, seed=0):
    """Each scenario has its own numbers, and `columns` says which variables they multiply."""
    rng, m = np.random.default_rng(seed), 2 * n
    widths = {"squares": n, "linear": n, "first": FIRST}
    columns = {name: rng.random((m, widths[name])).argsort(axis=1)[:, :size] for name, size in TERMS.items()}
    data = {name: rng.uniform(0 if name == "squares" else -1, 1, (count, m, size)) for name, size in TERMS.items()}
    data |= {name: rng.uniform(-1, 1, (count, n)) for name in ("diagonal", "cost")}
    data["constant"] = rng.uniform(-10, -1, (count, m))
    first = SimpleNamespace(diagonal=rng.uniform(0.1, 1, FIRST), cost=rng.uniform(-1, 1, FIRST))
    return SimpleNamespace(n=n, count=count, columns=columns, data=data, first=first)


def qcqp(case):
    x, y, copy = cp.Variable(FIRST, name="x"), cp.Variable(case.n, name="y"), cp.Variable(FIRST)
    x.value, y.value, copy.value = np.zeros(FIRST), np.zeros(case.n), np.zeros(FIRST)
    first = cp.Problem(cp.Minimize(case.first.diagonal @ x**2 / 2 + case.first.cost @ x))
    p = {name: cp.Parameter(rows.shape[1:], name=name, nonneg=name == "squares") for name, rows in case.data.items()}

    def terms(name, vector):
        return cp.sum(cp.multiply(p[name], vector[case.columns[name]]), axis=1)

    second = scp.Problem(
        cp.Minimize(p["diagonal"] @ y**2 / 2 + p["cost"] @ y + PRICE * cp.norm1(x - copy)),
        [
            terms("squares", y**2) / 2 + terms("linear", y) + terms("first", copy) + p["constant"] <= 0,
            y >= -LIMIT,
            y <= LIMIT,
        ],
    )
    return scp.TwoStage(first, second, {p[name]: rows for name, rows in case.data.items()})


def solve_with_ipopt(case):
    """The whole problem in CasADi, from the same start. Return the value, and Ipopt's record."""
    import casadi as ca

    x = ca.MX.sym("x", FIRST)
    cost, variables, rows = ca.dot(x, case.first.diagonal * x / 2 + case.first.cost), [x], []
    for k in range(case.count):
        own = {name: values[k] for name, values in case.data.items()}
        y, copy, up, down = ca.MX.sym("y", case.n), *(ca.MX.sym("c", FIRST) for _ in range(3))

        def terms(name, vector, own=own):
            columns = case.columns[name]
            starts = np.arange(0, columns.size + 1, columns.shape[1])
            matrix = sp.csr_matrix((own[name].ravel(), columns.ravel(), starts), (len(columns), vector.numel()))
            return ca.DM(matrix.tocsc()) @ vector

        cost += (ca.dot(y, own["diagonal"] * y / 2 + own["cost"]) + PRICE * ca.sum1(up + down)) / case.count
        rows += [
            terms("squares", y**2) / 2 + terms("linear", y) + terms("first", copy) + own["constant"],
            x - copy - up + down,
        ]
        variables += [y, copy, up, down]
    model = {"x": ca.vertcat(*variables), "f": case.count * cost, "g": ca.vertcat(*rows)}
    options = {"print_time": False, "record_time": True, "expand": True, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver, free = ca.nlpsol("qcqp", "ipopt", model, options), np.full(FIRST, np.inf)
    answer = solver(
        x0=0,
        lbx=np.r_[-free, np.tile(np.r_[np.full(case.n, -LIMIT), -free, np.zeros(2 * FIRST)], case.count)],
        ubx=np.r_[free, np.tile(np.r_[np.full(case.n, LIMIT), free, free, free], case.count)],
        lbg=np.tile(np.r_[np.full(2 * case.n, -np.inf), np.zeros(FIRST)], case.count),
        ubg=0,
    )
    return float(answer["f"]) / case.count, solver.stats()


if __name__ == "__main__":
    sizes = [int(word) for word in sys.argv[1:3]]
    qcqp(instance(*sizes or (4, 50))).solve(verbose=True)
