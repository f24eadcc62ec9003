"""H-infinity static output feedback for an inverted pendulum, written as a BMI in plain CVXPY.

    python examples/controller_design.py [plant.mat]
    mpiexec -n 2 python examples/controller_design.py [plant.mat]

Designs a gain for the nominal plant, designs again for 32 perturbed plants, and checks every closed loop
without the Lyapunov matrix. A .mat file must hold A, B, C, B1, C1, D11, D12 and D21, as COMPleib's do.
"""

import argparse
import sys
import time

import cvxpy as cp
import numpy as np
import scipy.io
import scipy.optimize
import scipy.sparse

import scpdecomp as scp

NAMES = ("A", "B", "C", "B1", "C1", "D11", "D12", "D21")


def pendulum(cart=1.0, bob=0.2, length=0.6, lag=0.05):
    """A pendulum on a cart whose motor lags. The motor's force is the one state that is not measured."""
    g = 9.81
    A = np.zeros((5, 5))  # position, speed, angle, angular speed, force
    A[0, 1] = A[2, 3] = 1
    A[1, [2, 4]] = -bob * g / cart, 1 / cart
    A[3, [2, 4]] = (cart + bob) * g / (cart * length), -1 / (cart * length)
    A[4, 4] = -1 / lag
    B = np.eye(5)[:, [4]] / lag
    # Disturbances push the cart and the bob, and shake the two position sensors.
    B1 = np.hstack([np.eye(5)[:, [1, 3]], np.zeros((5, 2))])
    D21 = np.hstack([np.zeros((4, 2)), 0.1 * np.eye(4)[:, [0, 2]]])
    # The cost is position, angle and effort.
    C1, D12 = np.vstack([np.eye(5)[[0, 2]], np.zeros(5)]), np.array([[0], [0], [0.1]])
    return dict(zip(NAMES, (A, B, np.eye(5)[:4], B1, C1, np.zeros((3, 4)), D12, D21)))


def perturbed_pendulums(count, rng):
    return [pendulum(*np.array([1.0, 0.2, 0.6, 0.05]) * rng.uniform(0.75, 1.25, 4)) for _ in range(count)]


def read(path):
    try:
        stored = scipy.io.loadmat(path)
        return {name: scipy.sparse.coo_array(stored[name]).toarray().astype(float) for name in NAMES}
    except KeyError as error:
        sys.exit(f"{path} has no matrix {error}.")
    except (OSError, ValueError, scipy.io.matlab.MatReadError) as error:
        sys.exit(f"Cannot read {path}: {error}")


def perturbed_entries(plant, count, rng):
    return [plant | {k: plant[k] * rng.uniform(0.95, 1.05, plant[k].shape) for k in "AB"} for _ in range(count)]


def closed_loop(plant, F):
    """Works on numbers and on CVXPY expressions alike."""
    A, B, C, B1, C1, D11, D12, D21 = (plant[name] for name in NAMES)
    return A + B @ F @ C, B1 + B @ F @ D21, C1 + D12 @ F @ C, D11 + D12 @ F @ D21


def design_problem(plant):
    """Return the bounded real lemma as a problem, with the gain and the parameters for A and B."""
    A, B = (cp.Parameter(plant[name].shape, name=name, value=plant[name]) for name in "AB")
    F = cp.Variable((B.shape[1], len(plant["C"])), name="F")
    P, gamma = cp.Variable(A.shape, symmetric=True, name="P"), cp.Variable(name="gamma")
    Acl, Bcl, Ccl, Dcl = closed_loop(plant | {"A": A, "B": B}, F)
    nz, nw = Dcl.shape
    lemma = cp.bmat(
        [
            [Acl.T @ P + P @ Acl, P @ Bcl, Ccl.T],
            [Bcl.T @ P, -gamma * np.eye(nw), Dcl.T],
            [Ccl, Dcl, -gamma * np.eye(nz)],
        ]
    )
    return scp.Problem(cp.Minimize(gamma), [lemma << 0, P >> 0]), F, A, B


def gains(plant, F, frequencies):
    A, B, C, D = closed_loop(plant, F)
    s = 1j * np.atleast_1d(frequencies)[:, None, None]
    return np.linalg.norm(C @ np.linalg.solve(s * np.eye(len(A)) - A, B[None]) + D, 2, axis=(1, 2))


def check(plant, F):
    """Return the largest real part of a pole, and the peak of the frequency response."""
    poles = np.linalg.eigvals(closed_loop(plant, F)[0])
    if poles.real.max() >= 0:
        return poles.real.max(), np.inf
    grid = np.unique([0, *np.geomspace(abs(poles).min() / 100, abs(poles).max() * 100, 600), *abs(poles.imag)])
    response = gains(plant, F, grid)
    k = response.argmax()
    around = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    peak = scipy.optimize.minimize_scalar(lambda w: -gains(plant, F, w)[0], bounds=around)
    return poles.real.max(), max(response[k], -peak.fun)


def plot(plants, batch, nominal_gain, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    frequencies = np.geomspace(1e-2, 1e3, 300)
    for plant, result in zip(plants, batch):
        for axis, gain in zip(axes, (nominal_gain, result["F"])):
            stable = np.isfinite(check(plant, gain)[1])
            axis.semilogx(frequencies, gains(plant, gain, frequencies), "C0" if stable else "C3", alpha=0.5)
    for axis, title in zip(axes, ("The nominal gain on every plant (red: unstable)", "Each plant with its own gain")):
        axis.set(title=title, xlabel="frequency (rad/s)")
    axes[0].set(ylabel="largest singular value")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plant", nargs="?", help="a COMPleib .mat file")
    parser.add_argument("--plants", type=int, default=32, help="how many perturbed plants")
    parser.add_argument("--plot", default="controller_design.png", help="where to save the figure")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)  # Seeded, so that every rank has the same plants.
    plant = read(arguments.plant) if arguments.plant else pendulum()
    count = arguments.plants
    plants = perturbed_entries(plant, count, rng) if arguments.plant else perturbed_pendulums(count, rng)

    problem, F, A, B = design_problem(plant)
    nominal = problem.solve()
    began = time.perf_counter()
    batch = problem.solve_scenarios({A: [p["A"] for p in plants], B: [p["B"] for p in plants]}, verbose=True)
    seconds = time.perf_counter() - began
    if scp.rank() != 0:
        return

    print(f"\n{problem.explain()}\n\nThe nominal design\n{nominal}\nF = {F.value.round(3)}\n")
    print("plant           status iterations      bound  true norm  abscissa  nominal F")
    verified = 0
    for k, (plant, result) in enumerate(zip(plants, batch)):
        abscissa, norm = check(plant, result[F])
        verified += norm <= result.value * (1 + 1e-4) + 1e-6
        figures = f"{result.value:10.5f} {norm:10.5f} {abscissa:9.3f} {check(plant, F.value)[1]:10.5f}"
        print(f"{k:5d} {result.status:>16} {result.iterations:10d} {figures}")
    plot(plants, batch, F.value, arguments.plot)
    print(f"\n{verified} of {count} closed loops are stable and within their bound.")
    print(f"The scenarios took {seconds:.2f} s, with {batch.compilations} compilation. Saved {arguments.plot}.")


if __name__ == "__main__":
    main()
