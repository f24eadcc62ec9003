"""An H-infinity gain for a chain of 50 masses, 100 states, with four forces and eight sensors."""

import numpy as np

from scpdecomp import feedback

N = 50
stiffness = 25 * (2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1))
stiffness[0, 0] -= 30  # The first mass is pushed away from rest, so the chain is unstable.
A = np.block([[np.zeros((N, N)), np.eye(N)], [-stiffness, -0.05 * np.eye(N) - 0.002 * stiffness]])
places, identity = np.array([0, 13, 29, 44]), np.eye(2 * N)
plant = feedback.Plant(
    A,
    identity[:, N + places],
    identity[[*places, *(N + places)]],
    B1=identity[:, N + np.array([5, 22, 37])],
    C1=np.vstack([identity[[10, 25, 40]], np.zeros((4, 2 * N))]),
    D12=0.1 * np.eye(7)[:, 3:],
)
design = feedback.minimize_hinf(plant)
print(
    f"100 states, open-loop abscissa {np.linalg.eigvals(A).real.max():.2f}: norm {design.value:.4f}, {design.status}, "
    f"certified below {design.certificate.bound:.4f}, {design.timings['total']:.1f} s"
)
