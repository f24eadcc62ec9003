"""Charges on a sphere, in three blocks (Sun and Sun, "A two-level distributed algorithm for nonconvex constrained
optimization", section 6.2).

[mpiexec -n 3] python examples/points_on_sphere.py [points]
"""

import sys

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def energy(left, right, i, j):
    return cp.sum(scp.linearize(cp.power(cp.sum(cp.square(left[i] - right[j]), axis=1), -0.5)))


def points_on_sphere(count=60, seed=0):
    """Each block has its third of the points and the next third, with the pairs in the first and between the two."""
    size, rng = count // 3, np.random.default_rng(seed)
    groups = [cp.Variable((size, 3), name=f"points{k}") for k in range(3)]
    for group in groups:
        start = rng.standard_normal(group.shape)
        group.value = start / np.linalg.norm(start, axis=1, keepdims=True)
    blocks = []
    for own, following in zip(groups, groups[1:] + groups[:1]):
        pairs = energy(own, own, *np.triu_indices(size, 1)) + energy(
            own, following, *np.divmod(np.arange(size**2), size)
        )
        blocks.append(
            scp.Block(cp.Minimize(pairs), [cp.sum(cp.square(group), axis=1) == 1 for group in (own, following)])
        )
    return scp.Separable(blocks)


if __name__ == "__main__":
    result = points_on_sphere(*map(int, sys.argv[1:2])).solve("admm")
    if scp.rank() == 0:
        print(result)
