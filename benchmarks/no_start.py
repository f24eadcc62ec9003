"""Four problems with no start, beside dccp: the medians of the objective and of the time over 20 seeds.

    python benchmarks/no_start.py [names]

They are examples of Shen, Diamond, Gu and Boyd, "Disciplined Convex-Concave Programming". The seed draws both the
data and the start. All four minimise, and an infeasible answer counts as infinity. Model building is counted.

dccp raises on the sparse recovery as it is stated, because the root has no slope at zero. It is given the roots of
`x + 1e-6`, and judged by the true objective.
"""

import sys
import warnings

import cvxpy as cp
import numpy as np
from _timing import timed
from dccp.utils import NonDCCPError  # Importing dccp also registers method="dccp".

import scpdecomp as scp

SEEDS = range(20)
# dccp's own limit on its slacks.
FEASIBILITY = 1e-3
# Values this close are one local minimum, met within different tolerances.
TIE = 1e-3
ROOT_SHIFT = 1e-6


def boolean_least_squares(rng):
    n = 100
    signal_to_noise = rng.uniform(1, 17)
    A = rng.standard_normal((n, n))
    y = A @ rng.choice([-1.0, 1.0], n) + np.sqrt(n / signal_to_noise) * rng.standard_normal(n)
    x = cp.Variable(n)
    return cp.Minimize(cp.norm(y - A @ x)), [cp.square(x) == 1]


def sparse_recovery(rng):
    n = 100
    measurements = rng.integers(50, 81)
    nonzeros = rng.integers(30, 51)
    signal = np.zeros(n)
    signal[rng.choice(n, nonzeros, replace=False)] = 10 * np.abs(rng.standard_normal(nonzeros))
    A = rng.standard_normal((measurements, n))
    x = cp.Variable(n, nonneg=True)
    return cp.Minimize(cp.sum(cp.sqrt(x))), [A @ x == A @ signal]


def path_planning(rng):
    segments = 50
    discs = []
    while len(discs) < 6:
        centre = rng.uniform(2, 8, 2)
        radius = rng.uniform(0.6, 1.6)
        if all(np.linalg.norm(centre - other) > radius + other_radius for other, other_radius in discs):
            discs.append((centre, radius))
    x = cp.Variable((segments + 1, 2))
    length = cp.Variable()
    constraints = [x[0] == 0, x[-1] == 10, cp.norm(x[1:] - x[:-1], axis=1) <= length / segments]
    constraints += [cp.norm(x - centre[None], axis=1) >= radius for centre, radius in discs]
    return cp.Minimize(length), constraints


def sparse_singular_vector(rng):
    n = 100
    A = rng.standard_normal((n, n))
    x = cp.Variable(n)
    return cp.Minimize(cp.norm(A @ x)), [cp.norm(x) == 1, cp.norm1(x) <= rng.uniform(1.5, 8)]


PROBLEMS = [boolean_least_squares, sparse_recovery, path_planning, sparse_singular_vector]


def feasible_value(objective, constraints):
    if objective.value is None or not all(np.max(c.violation()) <= FEASIBILITY for c in constraints):
        return np.inf
    return float(np.nan_to_num(objective.value, nan=np.inf))


def ours(build, seed):
    objective, constraints = build(np.random.default_rng(seed))
    scp.Problem(objective, constraints).solve(seed=seed)
    return feasible_value(objective, constraints)


def theirs(build, seed):
    objective, constraints = build(np.random.default_rng(seed))
    stated = objective
    if build is sparse_recovery:
        (x,) = objective.variables()
        stated = cp.Minimize(cp.sum(cp.sqrt(x + ROOT_SHIFT)))
    try:
        cp.Problem(stated, constraints).solve(method="dccp", solver=cp.CLARABEL, seed=seed)
    except (cp.SolverError, NonDCCPError) as error:
        print(f"dccp failed on {build.__name__}, seed {seed}: {error!r}", file=sys.stderr)
        return np.inf
    return feasible_value(objective, constraints)


def main(names):
    for build in PROBLEMS:
        if names and build.__name__ not in names:
            continue
        values, seconds = np.transpose([timed(ours, build, seed) for seed in SEEDS])
        their_values, their_seconds = np.transpose([timed(theirs, build, seed) for seed in SEEDS])
        better = np.sum(values < (1 - TIE) * their_values)
        worse = np.sum(their_values < (1 - TIE) * values)
        print(
            f"{build.__name__}: objective {np.median(values):.4f}, dccp {np.median(their_values):.4f}; "
            f"better on {better} seeds, worse on {worse}; "
            f"infeasible {np.isinf(values).sum()}, dccp {np.isinf(their_values).sum()}; "
            f"{np.median(seconds):.2f} s, dccp {np.median(their_seconds):.2f} s"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
