"""Random separable problems, each with the same problem in plain CVXPY."""

import cvxpy as cp
import numpy as np

import scpdecomp as scp

VARIANTS = ["two-primal", "two-dual", "switching-1", "switching-2"]
METHODS = ["path-newton", "excessive-gap", "path-gradient", "monolithic"]


def random_problem(seed, strongly_convex=False):
    """Bounded blocks of every cone, tied by equalities and inequalities that a point inside them meets."""
    rng, terms, local, blocks, variables = np.random.default_rng(seed), [], [], [], []
    for kind in rng.permutation(6)[:4]:
        x, c = cp.Variable(3, bounds=[-2, 2]), rng.standard_normal(3)
        cost, own = [
            (c @ x + rng.random(3) @ cp.abs(x - c), []),
            (cp.sum_squares(rng.standard_normal((2, 3)) @ x - 1), [cp.sum(x) == 0]),
            (cp.norm(x - c), [cp.norm(x) <= 1.5]),
            (cp.log_sum_exp(x + c) - c @ x, []),
            (c @ x, [cp.bmat([[1 + x[0], x[1]], [x[1], 1 + x[2]]]) >> 0]),
            (cp.max(x + c), [rng.standard_normal((2, 3)) @ x <= 1]),
        ][kind]
        terms.append(cost + cp.sum_squares(x) if strongly_convex else cost)
        blocks.append(scp.Block(cp.Minimize(terms[-1]), own))
        local += own
        variables.append(x)
    A, x = rng.standard_normal((4, 12)), cp.hstack(variables)
    coupling = [A[:2] @ x == 0, A[2:] @ x <= rng.uniform(0.01, 0.5, 2)]
    return scp.Separable(blocks, coupling), cp.Problem(cp.Minimize(sum(terms)), local + coupling)
