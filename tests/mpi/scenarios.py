"""Run under mpiexec by tests/runtime/test_mpi.py. Each rank saves what it saw."""

import pickle
import sys

import cvxpy as cp
import numpy as np

import scpdecomp as scp

# Ranks that made different numbers of CVXPY objects must still understand each other's results.
unused = [cp.Variable() for _ in range(scp.rank())]
x, tilt = cp.Variable(2), cp.Parameter(value=0.3)
problem = scp.Problem(cp.Minimize(cp.sum(x**4 - 3 * x**2) - tilt * x[0]), [x[0] * x[1] <= 1])
seen, loaded = {}, []

for count in (7, 1, 0):
    batch = problem.solve_scenarios({tilt: np.linspace(-1, 1, count)}, verbose=count == 7)
    seen[count] = (batch.stack(x).tolist(), batch.statuses, [float(r.dual(problem.constraints[0])) for r in batch])


def load(index):
    loaded.append(index)
    return {tilt: index / 5}


def broken(index):
    return {tilt: 1 / (index - 1)}


seen["loaded"] = problem.solve_scenarios(scp.Scenarios(load, 5)).values.tolist()
try:
    problem.solve_scenarios(scp.Scenarios(broken, 4))
except ZeroDivisionError as error:
    raised = str(error)
try:
    problem.solve_scenarios({tilt: [np.nan if scp.rank() == int(sys.argv[2]) - 1 else 1.0]})
except scp.ModelError as error:
    refused = str(error)
seen["starts"] = problem.solve(starts=5, seed=3).value, x.value.tolist()
if scp.rank() == 0:
    assert problem.solve().converged  # One start is local, so the other ranks need not take part.

with open(f"{sys.argv[1]}/{scp.rank()}.pickle", "wb") as file:
    pickle.dump((seen, loaded, raised, refused), file)
