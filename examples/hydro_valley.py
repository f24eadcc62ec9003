"""Nonlinear model predictive control of a hydro valley, by four methods that face the same random inflows.

    python examples/hydro_valley.py [--cell METRES | --full] [--steps N]

A flood has just passed. The controller looks four hours ahead and must end that horizon in an ellipsoid around
the steady state, while the river and a tributary keep bringing more water than was forecast.

    full NMPC       solves the nonlinear program to convergence every 15 minutes
    exact tracker   solves one convex subproblem instead, in which the ellipsoid is exact
    frozen tracker  does the same with the first Jacobian throughout, corrected by one adjoint
    Gauss-Newton    is the classical real-time iteration: one quadratic program, with the ellipsoid linearized

The setting is that of section 3.1 of Tran Dinh's thesis. The physical parameters, in hydro_model.py, are ours.
"""

import argparse
import time
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from hydro_model import CONTROL_RANGES, CONTROLS, FULL_CELL, INTERVAL, LEVEL_RANGE, STEADY_CONTROLS, Valley

import scpdecomp as scp

METHODS = ("full NMPC", "exact tracker", "frozen tracker", "Gauss-Newton")
HORIZON = 16
LEVEL = 0.04  # of the ellipsoid, small enough for every grid up to the full one
FLOOD = (70.0, 50.0)  # m^3/s above the forecast, in the river and the tributary
SURPLUS = (60.0, 40.0)  # the most by which the inflows exceed it afterwards
OPTIONS = {"hessian": "none"}
TOLERANCE = 1e-4


class Run(NamedTuple):
    states: np.ndarray
    controls: np.ndarray
    cost: float
    terminal: np.ndarray  # x' S x / r at the end of each plan: at most 1 inside the ellipsoid
    failures: int
    seconds: dict[str, float]  # for one step, on average

    @property
    def violation(self):
        return max(self.terminal.max() - 1, 0.0)


class Study:
    """One valley and one sequence of inflows, on which each method can be run."""

    def __init__(self, cell, steps, seed=0):
        self.valley = valley = Valley(cell)
        self.S, gain = valley.regulator()
        self.level = min(LEVEL, valley.admissible_level(self.S, gain))
        self.surplus = np.random.default_rng(seed).uniform(0, SURPLUS, (steps, 2))
        self.start = np.zeros(valley.nx)
        for _ in range(4):
            self.start = valley.advance(self.start, np.zeros(valley.nu), FLOOD)

        self.X = cp.Variable((HORIZON + 1, valley.nx), name="X")
        self.U = cp.Variable((HORIZON, valley.nu), name="U")
        # The last state, in coordinates where the ellipsoid is the unit ball: the dense matrix enters only once.
        self.end, self.root = cp.Variable(valley.nx, name="end"), np.linalg.cholesky(self.S / self.level).T
        self.measured = cp.Parameter(valley.nx, name="measured")
        self.problem = self.formulate()
        self.guess(self.start, np.zeros(self.X.shape), np.zeros(self.U.shape))
        self.first = self.problem.solve(tol=TOLERANCE, **OPTIONS)  # Every method sets out from this plan.
        if not self.first.converged:
            raise RuntimeError(f"The first plan was not found: {self.first.message}")

    def formulate(self, linearized=False):
        valley, X, U, end = self.valley, self.X, self.U, self.end
        weights = np.outer(np.arange(HORIZON + 1) < HORIZON, valley.state_weights)
        cost = (
            cp.sum(cp.multiply(weights, cp.square(X)))
            + cp.sum(cp.square(U) @ valley.control_weights)
            + self.level * cp.sum_squares(end)
        )
        levels = X[1:, valley.bounded]
        constraints = [
            X[0] == self.measured,
            X[1:] == scp.shooting(valley.dynamics, X, U, INTERVAL, steps=valley.steps),
            *(U >= -1, U <= 1, levels >= -1, levels <= 1),
            end == self.root @ X[-1],
            scp.linearize(cp.sum_squares(end)) <= 1 if linearized else cp.norm(end) <= 1,
        ]
        return scp.Problem(cp.Minimize(cost), constraints)

    def guess(self, state, states, controls):
        """Set the measured state, and the plan from which the next solve or tracker starts."""
        self.measured.value = state
        self.X.value, self.U.value = np.vstack([state, states[1:]]), controls
        self.end.value = self.root @ states[-1]

    def run(self, method):
        """Close the loop around the true valley."""
        X, U = self.X, self.U
        problem = self.formulate(linearized=True) if method == "Gauss-Newton" else self.problem
        answer = self.first
        self.guess(self.start, answer[X], answer[U])
        if method != "full NMPC":
            tracker = problem.tracker(jacobian="frozen" if method == "frozen tracker" else "exact", **OPTIONS)
            # A step on the spot gives the multipliers, and keeps what is built only once out of the times.
            tracker.feedback()
            tracker.prepare()
        seconds = dict.fromkeys(("derivatives", "solver", "total"), 0.0)
        controls, terminal, failures = [answer[U][0]], [], 0
        states = [self.start, self.valley.advance(self.start, controls[0], self.surplus[0])]
        for surplus in self.surplus[1:]:
            began = time.perf_counter()
            if method == "full NMPC":
                self.guess(states[-1], *(np.vstack([answer[plan][1:], answer[plan][-1]]) for plan in (X, U)))
                answer = problem.solve(tol=TOLERANCE, **OPTIONS)
                failures += not answer.converged
                spent = answer.timings
            else:
                before = dict(tracker.timings)
                tracker.shift(X, U)
                tracker.prepare()  # This much can be done before the measurement arrives.
                answer = tracker.feedback({self.measured: states[-1]})
                failures += answer.failed
                spent = {name: tracker.timings[name] - before[name] for name in seconds}
            spent = {**spent, "total": time.perf_counter() - began}
            seconds = {name: seconds[name] + spent[name] / (len(self.surplus) - 1) for name in seconds}
            terminal.append(answer[X][-1] @ self.S @ answer[X][-1] / self.level)
            controls.append(answer[U][0])
            states.append(self.valley.advance(states[-1], controls[-1], surplus))
        states, controls = np.array(states), np.array(controls)
        # Without the cost of the state that is left behind, a method would gain by putting work off.
        cost = self.valley.stage_cost(states[:-1], controls) + states[-1] @ self.S @ states[-1]
        return Run(states, controls, cost, np.array(terminal), failures, seconds)


def table(runs):
    reference = runs["full NMPC"]
    lines = [
        f"{'':14} {'cost over':>10} {'control':>10} {'ellipsoid':>10} {'failed':>7} {'seconds a step':>29}",
        f"{'':14} {'full NMPC':>10} {'gap, m3/s':>10} {'violation':>10} {'steps':>7} derivatives   solver    total",
    ]
    for method, run in runs.items():
        gap = abs(CONTROL_RANGES * (run.controls - reference.controls)).max()
        quality = f"{run.cost / reference.cost - 1:+10.3%} {gap:10.3f} {run.violation:10.1e} {run.failures:7d}"
        times = "{derivatives:11.4f} {solver:8.4f} {total:8.4f}".format(**run.seconds)
        lines.append(f"{method:14} {quality} {times}")
    return "\n".join(lines)


def plot(study, runs, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 3, figsize=(13, 7), sharex=True, layout="constrained")
    pump, dam, level, inflow, ellipsoid, gap = axes.flat
    hours = np.arange(len(study.surplus) + 1) * INTERVAL / 3600
    for k, (method, run) in enumerate(runs.items()):
        style = {"color": f"C{k}", "linestyle": ("-", "--", ":", "-.")[k], "label": method}
        flows = STEADY_CONTROLS + CONTROL_RANGES * run.controls
        for axis, name in ((pump, "C1"), (dam, "dam 1")):
            axis.stairs(flows[:, CONTROLS.index(name)], hours, baseline=None, linewidth=1.5, **style)
            axis.set(title=f"Flow through {name} (m³/s)")
        level.plot(hours, LEVEL_RANGE * run.states[:, study.valley.dams[0]], **style)
        ellipsoid.semilogy(hours[1:-1], run.terminal, **style)
        if method != "full NMPC":
            difference = CONTROL_RANGES * (run.controls - runs["full NMPC"].controls)
            gap.semilogy(hours[1:-1], abs(difference[1:]).max(axis=1), **style)
    for surplus, name, colour in zip(study.surplus.T, ("river", "tributary"), ("black", "grey")):
        inflow.stairs(surplus, hours, baseline=None, color=colour, label=name)
    level.set(title="Level at dam 1 above the steady state (m)")
    inflow.set(title="Inflow above the forecast (m³/s)", xlabel="hours")
    ellipsoid.set(title="End of the plan (1 is the ellipsoid's surface)", xlabel="hours")
    gap.set(title="Largest gap to full NMPC (m³/s)", xlabel="hours")
    pump.legend()
    inflow.legend()
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    grid = parser.add_mutually_exclusive_group()
    grid.add_argument("--cell", type=float, default=2000.0, help="the length of a river cell in metres")
    grid.add_argument("--full", dest="cell", action="store_const", const=FULL_CELL, help="259 states")
    parser.add_argument("--steps", type=int, default=30, help="how many intervals of 15 minutes to simulate")
    parser.add_argument("--seed", type=int, default=0, help="of the random inflows")
    parser.add_argument("--plot", default="hydro_valley.png", help="where to save the figure")
    arguments = parser.parse_args()
    if not arguments.cell > 0 or arguments.steps < 2 or arguments.seed < 0:
        parser.error("--cell must be positive, --steps at least 2 and --seed at least 0")

    study = Study(arguments.cell, arguments.steps, arguments.seed)
    valley = study.valley
    print(f"{valley.nx} states, {valley.nu} controls, {HORIZON} intervals, {arguments.steps} steps.")
    print("The physical parameters are our own, not those of the published benchmark.\n", flush=True)
    runs = {method: study.run(method) for method in METHODS}
    print(table(runs))
    plot(study, runs, arguments.plot)
    print("\nA method that violates the ellipsoid solves an easier problem, and so may cost less than full NMPC.")
    print(f"The time for derivatives includes the functions. Saved {arguments.plot}.")


if __name__ == "__main__":
    main()
