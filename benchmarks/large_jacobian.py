"""Compile time and peak memory against the size of the Jacobian. Each size runs in a process of its own."""

import resource
import subprocess
import sys

import cvxpy as cp
import numpy as np
from _timing import timed

import scpdecomp as scp


def build(nonzeros):
    """Build a chain with three nonzeros a row, and everything that the first iteration needs."""
    n = nonzeros // 3
    x, p = cp.Variable(n + 2, value=np.ones(n + 2)), cp.Parameter(n, value=np.ones(n))
    chain = scp.linearize(cp.multiply(x[:-2], x[1:-1]) + cp.multiply(p, cp.nlp.sin(x[2:])))
    return scp.Problem(cp.Minimize(cp.sum_squares(x)), [chain == 1]).solve(max_iters=0)


def measure(size):
    runs = [subprocess.check_output([sys.executable, __file__, str(size)]).split() for _ in range(3)]
    return np.array(runs, float).min(axis=0)


if len(sys.argv) > 1:
    build(30)
    print(timed(build, int(sys.argv[1]))[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
else:
    (small, _), (large, megabytes) = measure(30_000), measure(300_000)
    print(f"Jacobian of 300,000 nonzeros: {large:.2f} s, {megabytes:.0f} MB; {large / small:.1f} times 30,000")
