"""Real-time control of a pendulum on a cart: 4 states, 20 intervals, one convex solve for each sample."""

import casadi as ca
import cvxpy as cp
import numpy as np

import scpdecomp as scp

INTERVALS, DT = 20, 0.05


def dynamics():
    x, force = ca.SX.sym("x", 4), ca.SX.sym("force")  # position, speed, angle from upright, angular speed
    cart, bob, length, g = 1.0, 0.2, 0.6, 9.81
    sin, cos = ca.sin(x[2]), ca.cos(x[2])
    push = (force + bob * sin * (length * x[3] ** 2 - g * cos)) / (cart + bob * sin**2)
    return ca.Function("cart", [x, force], [ca.vertcat(x[1], push, x[3], (g * sin - push * cos) / length)])


def controller(angle=0.4):
    """Return the optimal control problem, its states and controls, and the parameter for the measured state."""
    X, U = (
        cp.Variable((INTERVALS + 1, 4), value=np.zeros((INTERVALS + 1, 4))),
        cp.Variable((INTERVALS, 1), bounds=[-12, 12]),
    )
    measured = cp.Parameter(4, value=[0, 0, angle, 0])
    cost = cp.sum_squares(X @ np.diag([2, 0.5, 3, 0.3])) + 0.01 * cp.sum_squares(U) + 10 * cp.sum_squares(X[-1])
    constraints = [X[0] == measured, X[1:] == scp.shooting(dynamics(), X, U, DT, steps=2)]
    return scp.Problem(cp.Minimize(cost), constraints), X, U, measured


def main():
    import matplotlib.pyplot as plt

    problem, X, U, measured = controller()
    tracker, rng = problem.tracker(), np.random.default_rng(0)
    states, forces = [measured.value], []
    for _ in range(80):
        answer = tracker.feedback({measured: states[-1]})  # The only work between measuring and acting.
        forces.append(answer[U][0])
        tracker.shift(X, U)
        tracker.prepare()
        simulated = scp.shooting(dynamics(), states[-1][None], forces[-1][None], DT).value[0]
        states.append(simulated + 0.005 * rng.standard_normal(4))
    print(f"final angle {states[-1][2]:.2f} rad; {1e3 * tracker.timings['total'] / len(forces):.1f} ms a sample")
    figure, (top, bottom) = plt.subplots(2, 1, sharex=True, layout="constrained")
    top.plot(DT * np.arange(len(states)), np.array(states)[:, [0, 2]], label=["position (m)", "angle (rad)"])
    top.legend()
    bottom.step(DT * np.arange(len(forces)), forces, where="post")
    bottom.set(xlabel="time (s)", ylabel="force (N)")
    figure.savefig("cart_nmpc.png")


if __name__ == "__main__":
    main()
