"""Robust tensor PCA: split a tensor into a part of low rank, outliers and noise (Sun and Sun, "A two-level distributed
algorithm for nonconvex constrained optimization", section 6.3).

python examples/tensor_pca.py [I J K]
"""

import sys

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def tensor_pca(shape=(10, 15, 20), rank=3, seed=0):
    """Return the problem, the variable of low rank and its true value. Tensors are unfolded along their first axis."""
    rng, guess = np.random.default_rng(seed), rank + int(np.ceil(0.2 * rank))
    truth = np.einsum("ir,jr,kr->ijk", *(rng.standard_normal((size, rank)) for size in shape)).reshape(shape[0], -1)
    outliers = rng.standard_normal(truth.shape) * (rng.random(truth.shape) < 1e-3)
    observed = truth + outliers + 1e-3 * rng.standard_normal(truth.shape)

    A, B, C = (cp.Variable((size, guess), value=rng.standard_normal((size, guess))) for size in shape)
    low_rank, sparse, noise = (cp.Variable(truth.shape, value=np.zeros(truth.shape)) for _ in range(3))
    j, k = np.divmod(np.arange(truth.shape[1]), shape[2])
    blocks = [
        scp.Block(cp.Minimize(scp.linearize(cp.sum_squares(low_rank - A @ cp.multiply(B[j], C[k]).T)))),
        scp.Block(cp.Minimize(2 / np.sqrt(max(shape)) * cp.sum(cp.abs(sparse)))),
        scp.Block(cp.Minimize(cp.sum_squares(noise))),
    ]
    return scp.Separable(blocks, [low_rank + sparse + noise == observed]), low_rank, truth


if __name__ == "__main__":
    problem, low_rank, truth = tensor_pca(*[tuple(map(int, sys.argv[1:]))] * (len(sys.argv) == 4))
    result = problem.solve("admm", order="sequential")
    if scp.rank() == 0:
        print(result, f"relative error {np.linalg.norm(low_rank.value - truth) / np.linalg.norm(truth):.1e}", sep="\n")
