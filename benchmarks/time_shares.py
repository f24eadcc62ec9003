"""Where the time of each method's headline case goes. Name methods to run only those.

The share is that of the solvers, the derivatives and the linear algebra, in the time after CVXPY's compilation.
"""

import sys

from _timing import DATA

# isort: split
import cvxpy as cp
import numpy as np
import separable_problems as separable
from guigues_problems import stages
from optimal_power_flow import network, power_flow_problem, read
from regional_power_flow import regional_problem
from two_stage_qcqp import instance, qcqp

import scpdecomp as scp


def grid(buses):
    return network(read(DATA / "power" / f"pglib_opf_case{buses}_ieee.m"))


def feedback_gain(n=10):
    rng = np.random.default_rng(0)
    A, B, C = rng.standard_normal((n, n)) - 3 * np.eye(n), rng.standard_normal((n, 2)), rng.standard_normal((3, n))
    F, P = cp.Variable((2, 3), bounds=[-10, 10]), cp.Variable((n, n), symmetric=True)
    closed = A + B @ F @ C
    return scp.Problem(cp.Minimize(cp.trace(P)), [closed.T @ P + P @ closed + np.eye(n) << 0, P >> 0])


def smps(name):
    return scp.read_smps(DATA / "smps" / name)


# For each method: the case, what builds it, and the options.
CASES = {
    "trust-region": ("power flow, 300 buses", lambda: power_flow_problem(grid(300))[0], {}),
    "full-step": ("power flow, 118 buses", lambda: power_flow_problem(grid(118))[0], {}),
    "inner": ("a BMI of 10 states", feedback_gain, {}),
    "convex-concave": ("a BMI of 10 states", feedback_gain, {}),
    "excessive-gap": ("(7.9.1), n = 100,000", lambda: separable.resource_allocation(100_000)[0], {}),
    "path-newton": ("2,000 QP blocks", lambda: separable.quadratic(2000, 30, 100, 0.1)[0], {}),
    "path-gradient": ("100 QP blocks", lambda: separable.quadratic(100, 30, 20)[0], {}),
    "scp": ("(10.3.1), n = 1,000", lambda: separable.nonconvex(50, 1000)[0], {}),
    "admm": ("118 buses in 3 regions", lambda: regional_problem(grid(118), 3)[0], {}),
    "sdm-gs-alm": ("sslp_5_25_50", lambda: smps("sslp_5_25_50"), {}),
    "l-shaped": ("storm, 200 samples", lambda: smps("storm"), {"samples": 200}),
    "monolithic": ("storm, 50 samples", lambda: smps("storm"), {"samples": 50}),
    "barrier": ("QCQP, 8 scenarios", lambda: qcqp(instance(8)), {}),
    "mirror-descent": ("(5.101), n = 200", lambda: scp.TwoStage(*stages("ball", 200)), {"samples": 2000}),
}

if __name__ == "__main__":
    print("| method | case | seconds | compiling | share |\n|---|---|---|---|---|")
    for method in sys.argv[1:] or CASES:
        case, build, options = CASES[method]
        try:
            problem = build()
        except (OSError, ValueError):
            continue  # It needs the public data.
        timings = problem.solve(method, **options).timings
        share = (timings["solver"] + timings["derivatives"]) / (timings["total"] - timings["compile"])
        print(f"| `{method}` | {case} | {timings['total']:.2f} | {timings['compile']:.2f} | {100 * share:.0f} % |")
