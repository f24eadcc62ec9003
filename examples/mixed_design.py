"""The least H2 norm of one output under a bound on the H-infinity norm of another (section 5.6 of the thesis)."""

import numpy as np

from scpdecomp import feedback

A = [[-1.40, -0.49, -1.93], [-1.73, -1.69, -1.25], [0.99, 2.08, -2.49]]
B1 = [[-0.16, -1.29], [0.81, 0.96], [0.41, 0.65]]
plant = feedback.Plant(A, [0.25, 0.41, 0.65], np.eye(3), B1=B1, C1=[-1.77, 0.50, -0.40], D12=1)
robustness = plant.replace(C1=[-0.41, 0.44, 0.68])

if __name__ == "__main__":
    for method in ("auto", "inner", "convex-concave"):
        print(feedback.minimize_h2(plant, hinf_bound=2, hinf_plant=robustness, method=method), end="\n\n")
