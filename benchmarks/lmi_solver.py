"""The same iterations of a controller design with the dense LMI solver and with Clarabel."""

import _timing  # noqa: F401  Puts the examples on the path.
import numpy as np
from controller_design import NAMES, design_problem

for n in (4, 10, 15):
    rng = np.random.default_rng(n)
    shapes = (n, n), (n, 2), (3, n), (n, n), (n, n), (n, n), (n, 2), (3, n)
    plant = {name: rng.standard_normal(shape) / n**0.5 for name, shape in zip(NAMES, shapes)}
    plant["A"] -= 2 * np.eye(n)
    dense, clarabel = (design_problem(plant)[0].solve(solver=name, max_iters=6) for name in (None, "CLARABEL"))
    ours, theirs = dense.timings["solver"], clarabel.timings["solver"]
    print(f"{n} states: dense {ours:.2f} s, Clarabel {theirs:.2f} s, ratio {theirs / ours:.1f}")
