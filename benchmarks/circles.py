"""Packing 30 circles into the smallest square, beside dccp from the same starts. Model building is counted."""

import sys
import warnings

import cvxpy as cp
import dccp  # noqa: F401  Registers method="dccp".
import numpy as np
from _timing import timed

import scpdecomp as scp

N = 30
RADII = np.linspace(1, 5, N)
FIRST, SECOND = np.triu_indices(N, 1)


def model(start, vectorised):
    centres = cp.Variable((N, 2), value=start)
    if vectorised:
        apart = [cp.norm(centres[FIRST] - centres[SECOND], axis=1) >= RADII[FIRST] + RADII[SECOND]]
    else:
        apart = [cp.norm(centres[i] - centres[j]) >= RADII[i] + RADII[j] for i, j in zip(FIRST, SECOND)]
    return cp.Minimize(cp.max(cp.max(cp.abs(centres), axis=1) + RADII)), apart, centres


def half_side(centres):
    """Return the objective, or infinity if circles overlap."""
    gaps = np.linalg.norm(centres[FIRST] - centres[SECOND], axis=1) - RADII[FIRST] - RADII[SECOND]
    return np.max(np.abs(centres).max(axis=1) + RADII) if gaps.min() > -1e-3 else np.inf


def ours(start, vectorised):
    objective, constraints, centres = model(start, vectorised)
    assert scp.Problem(objective, constraints).solve().converged
    return half_side(centres.value)


def theirs(start, vectorised):
    objective, constraints, centres = model(start, vectorised)
    cp.Problem(objective, constraints).solve(method="dccp", solver=cp.CLARABEL)
    return half_side(centres.value)


warnings.simplefilter("ignore")
for vectorised, count in ((True, 21), (False, 0 if "--quick" in sys.argv else 3)):
    starts = [np.random.default_rng(seed).uniform(-10, 10, (N, 2)) for seed in range(count)]
    if starts:
        (value, seconds), (their_value, their_seconds) = (
            np.median([timed(run, start, vectorised) for start in starts], axis=0) for run in (ours, theirs)
        )
        print(
            f"circles, {'vectorised' if vectorised else 'one constraint a pair'}, median of {count}: "
            f"{seconds:.2f} s, dccp {their_seconds:.2f} s, ratio {their_seconds / seconds:.1f}; "
            f"half side {value:.3f}, dccp {their_value:.3f}"
        )
