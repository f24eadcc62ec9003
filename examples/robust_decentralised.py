"""One decentralised controller for two pendulums joined by a spring of uncertain stiffness."""

import numpy as np

import scpdecomp as scp
from scpdecomp import feedback


def pendulums(stiffness):
    """Each motor sees only its own pendulum's angle, so it needs a state of its own to add damping."""
    own, other = np.array([[0, 1], [9.8 - stiffness, 0]]), np.array([[0, 0], [stiffness, 0]])
    B, C = np.eye(4)[:, [1, 3]], np.eye(4)[[0, 2]]
    return feedback.Plant(
        np.block([[own, other], [other, own]]),
        B,
        C,
        B1=np.hstack([B, 0 * B]),
        C1=np.vstack([C, 0 * C]),
        D12=0.05 * np.eye(4)[:, 2:],
        D21=0.05 * np.eye(4)[2:],
    )


plants = [pendulums(stiffness) for stiffness in (0, 5, 20)]
# The gain is [[Ak, Bk], [Ck, Dk]], and each of the four blocks is diagonal.
design = feedback.minimize_hinf(plants, order=2, mask=np.tile(np.eye(2), (2, 2)), max_gain=1e3, starts=12)
if scp.rank() == 0:
    print(design)
    print("norm of each closed loop:", [round(feedback.hinf_norm(loop), 4) for loop in design.closed_loop])
    design.plot().savefig("robust_decentralised.png")
