"""A gain with few entries: the example of Hassibi, How and Boyd in section 5.3 of Tran Dinh's thesis."""

import numpy as np

from scpdecomp import feedback

A = [
    [-2.45, -0.90, 1.53, -1.26, 1.76],
    [-0.12, -0.44, -0.01, 0.69, 0.90],
    [2.07, -1.20, -1.14, 2.04, -0.76],
    [-0.59, 0.07, 2.91, -4.63, -1.15],
    [-0.74, -0.23, -1.19, -0.06, -2.52],
]
B = [
    [0.81, -0.79, 0.00, 0.00, -0.95],
    [-0.34, -0.50, 0.06, 0.22, 0.92],
    [-1.32, 1.55, -1.22, -0.77, -1.14],
    [-2.11, 0.32, 0.00, -0.83, 0.59],
    [0.31, -0.19, -1.09, 0.00, 0.00],
]
C = [
    [0.00, 0.00, 0.16, 0.00, -1.78],
    [1.23, -0.38, 0.75, -0.38, 0.00],
    [0.46, 0.00, -0.05, 0.00, 0.00],
    [0.00, -0.12, 0.23, -0.12, 1.14],
]
plant = feedback.Plant(A, B, C)

if __name__ == "__main__":
    print("weight  entries  decay rate  objective")
    for weight in (1, 2, 3):
        design = feedback.sparse_gain(plant, weight)
        decay = -np.linalg.eigvals(plant.A + plant.B @ design.gain @ plant.C).real.max()
        print(f"{weight:6g} {np.count_nonzero(design.gain):8d} {decay:11.4f} {design.value:10.4f}")
    print(design)
