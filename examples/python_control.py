"""A round trip with python-control: mixed sensitivity design of a first-order controller."""

import control
import matplotlib.pyplot as plt
import numpy as np

from scpdecomp import feedback

G = control.ss(control.tf(4, [1, 1.2, 4]), inputs="u", outputs="y")
error_weight = control.ss(control.tf([0.5, 0.5], [1, 0.005]), inputs="e", outputs="z1")
effort_weight = control.ss([], [], [], 0.2, inputs="u", outputs="z2")
junction = control.summing_junction(["r", "-y"], "e")
weighted = control.interconnect(
    [G, error_weight, effort_weight, junction], inputs=["r", "u"], outputs=["z1", "z2", "e"]
)

design = feedback.minimize_hinf(feedback.Plant.from_statespace(weighted, nmeas=1, ncon=1), order=1)
K = design.controller
print(design, control.tf(K), sep="\n")
response = control.singular_values_response(weighted.lft(K), np.geomspace(1e-4, 1e3, 2000))
print("python-control's norm of the closed loop:", response.magnitude.max())
control.step_response(control.feedback(G * K)).plot()
plt.savefig("python_control.png")
