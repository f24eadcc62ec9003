"""Example 2.2.1 of Tran Dinh's thesis: following a solution with one convex solve for each parameter value.

The cone constraint is convex, so the tracker keeps it exactly. Linearizing it too, as real-time SQP does, breaks it.
"""

import cvxpy as cp
import numpy as np

import scpdecomp as scp


def solution(xi):
    return np.stack([2 * np.sqrt(xi - np.sqrt(xi)), 2 * np.sqrt(xi) - 1], axis=-1)


def track(values, jacobian="exact", keep_cone=True):
    x, xi = cp.Variable(2, nonneg=True), cp.Parameter(value=values[0])
    cone = cp.norm(cp.hstack([x[0], 1])) <= x[1] if keep_cone else scp.linearize(x[0] ** 2 - x[1] ** 2) <= -1
    problem = scp.Problem(cp.Minimize(-x[0]), [scp.linearize(x[0] ** 2) + 2 * x[1] + 2 == 4 * xi, cone])
    tracker = problem.tracker(jacobian, refresh_every=3)
    return np.array([tracker.step({xi: value})[x] for value in values])


def main():
    import matplotlib.pyplot as plt

    values = 1.2 + 0.25 * np.arange(10)
    paths = {"tracker": track(values), "frozen tracker": track(values, "frozen"), "SQP": track(values, keep_cone=False)}
    figure, (plane, errors, violations) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    plane.plot(*solution(values).T, "kd", fillstyle="none", label="solutions")
    for name, path in paths.items():
        error = np.linalg.norm(path - solution(values), axis=1)
        violation = np.maximum(np.hypot(path[:, 0], 1) - path[:, 1], 0)
        print(f"{name:<15} largest error {error.max():.3f}, largest cone violation {violation.max():.1e}")
        plane.plot(*path.T, ".-", label=name)
        errors.plot(values, error, ".-")
        violations.plot(values, violation, ".-")
    plane.set(xlabel="x[0]", ylabel="x[1]")
    plane.legend()
    errors.set(xlabel="xi", title="tracking error")
    violations.set(xlabel="xi", title="cone violation")
    figure.savefig("tracking_tutorial.png")


if __name__ == "__main__":
    main()
