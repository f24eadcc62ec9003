"""Run under mpiexec: blocks and scenarios in SI units, and a start at a maximum."""

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def check(result, value):
    assert result.converged, result
    np.testing.assert_allclose(result.value, value, rtol=1e-3)


# Five capacitors share a charge so that the stored energy is least.
farads = np.array([1.0, 2.2, 4.7, 10.0, 22.0]) * 1e-12
charge, elastance = cp.Variable(nonneg=True), cp.Parameter(nonneg=True)
capacitor = scp.Block(cp.Minimize(elastance * charge**2 / 2), data={elastance: 1 / farads})
for method in ("path-newton", "admm"):
    check(scp.Separable([capacitor], [capacitor.sum(charge) == 1e-10]).solve(method), 1e-20 / 2 / farads.sum())

# Four beams buckle, two to each side.
deflection, load = cp.Variable(value=0.0, bounds=[-1e-4, 1e-4]), cp.Parameter(nonneg=True)
beam = scp.Block(cp.Minimize(-load * deflection**2), data={load: np.full(4, 2e9)})
check(scp.Separable([beam], [beam.sum(deflection) == 0]).solve(), -80.0)

# Power is reserved before the demand is known, or bought later at four times the price.
reserved, bought, demand = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter()
later = cp.Problem(cp.Minimize(4e-8 * bought), [reserved + bought >= demand])
problem = scp.TwoStage(cp.Problem(cp.Minimize(1e-8 * reserved)), later, {demand: np.arange(1, 6) * 1e9})
check(problem.solve(), 48.0)
print("all right")
