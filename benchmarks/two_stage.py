"""The two-stage methods beside Ipopt and CVXPY. Name parts to run only those: qcqp, guigues, inexact, sampled, many."""

import json
import resource
import subprocess
import sys

from _timing import DATA, MPIEXEC, timed

# isort: split
import cvxpy as cp
import numpy as np
import two_stage_qcqp
from farmer import MEAN_YIELD, farmer
from guigues_problems import stages

import scpdecomp as scp


def child(ranks, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, "--child", *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def measured(name, count):
    if name == "qcqp":
        problem = two_stage_qcqp.qcqp(two_stage_qcqp.instance(count))
    else:
        problem = farmer(lambda p: scp.Scenarios(lambda i: {p: MEAN_YIELD * (0.8 + 0.4 * i / count)}, count))[0]
    result, seconds = timed(problem.solve)
    assert result.converged
    return result.value, result.iterations, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def qcqp():
    (value, iterations, seconds, _), larger = child(2, "qcqp", 32), child(2, "qcqp", 128)
    theirs, record = two_stage_qcqp.solve_with_ipopt(two_stage_qcqp.instance(32))
    ipopt = record["t_wall_total"]
    print(
        f"QCQP, 32 scenarios: {seconds:.1f} s, Ipopt {ipopt:.1f} s, {ipopt / seconds:.1f} times; "
        f"{value:.3f}, Ipopt {theirs:.3f}"
    )
    print(f"QCQP, 128 scenarios: {larger[2] / seconds:.1f} times as long, {larger[1]} iterations against {iterations}")


def finite(kind, n, count):
    first, second, sampler = stages(kind, n)
    rng, (xi,) = np.random.default_rng(1), second.parameters()
    draws = np.array([sampler.draw(rng)[xi] for _ in range(count)])
    return scp.TwoStage(first, second, {xi: draws}), scp.TwoStage(first, second, sampler), draws


def dpp_loop(kind, draws, cost):
    """The paper's loop, with CVXPY re-solving the second stage."""
    n = len(cost)
    x, y, xi, given = cp.Variable(n), cp.Variable(n), cp.Parameter(2 * n), cp.Parameter(n)
    z, pin = cp.hstack([x, y]), x == given
    own = [y >= 0, cp.sum(y) == 1] if kind == "simplex" else [cp.norm(z - 10) <= 5]
    second = cp.Problem(
        cp.Minimize(cp.square(xi @ z) / 2 + cp.sum_squares(x) + cp.sum_squares(y) + xi @ z), [pin, *own]
    )
    point = np.full(n, 1 / n if kind == "simplex" else 10.0)
    for xi.value in draws:
        given.value = point
        second.solve("CLARABEL")
        step = (cost - (0 if pin.dual_value is None else pin.dual_value)) / np.sqrt(len(draws))
        if kind == "simplex":
            point = point * np.exp(step.min() - step)
            point /= point.sum()
        else:
            point = 10 + (point - step - 10) / max(np.linalg.norm(point - step - 10), 1)


def guigues():
    for kind in ("simplex", "ball"):
        whole, sampled, draws = finite(kind, 10, 20_000)
        result, seconds = timed(sampled.solve, "mirror-descent", samples=20_000)
        optimum, peer = whole.solve("l-shaped", tol=1e-5), timed(dpp_loop, kind, draws, np.full(10, 2.0))[1]
        excess = whole.evaluate(result).value / optimum.bound - 1
        print(
            f"{kind}, n = 10: {seconds:.1f} s, DPP loop {peer:.1f} s, {peer / seconds:.1f} times; "
            f"{excess:.3%} above the optimum"
        )


def inexact():
    for kind in ("simplex", "ball"):
        whole, sampled, _ = finite(kind, 200, 2000)
        exact, rough = (sampled.solve("mirror-descent", samples=2000, inexact=flag) for flag in (False, True))
        saved, lost = 1 - rough.timings["solver"] / exact.timings["solver"], whole.evaluate(rough).value
        print(
            f"{kind}, n = 200: saves {saved:.0%} of the solver's time, "
            f"loses {lost / whole.evaluate(exact).value - 1:.3%}"
        )


def sampled():
    for name, estimate in [("20term", 254311.55), ("storm", 15498739.41)] * (DATA / "smps").is_dir():
        problem = scp.read_smps(DATA / "smps" / name)
        result, seconds = timed(problem.solve, samples=500)
        fresh = problem.evaluate(result, samples=5000).value
        print(
            f"{name}: {result.value / estimate - 1:+.2%} from 500 samples in {seconds:.0f} s, "
            f"{fresh / estimate - 1:+.2%} on fresh ones"
        )


def many():
    (*_, small), (_, _, seconds, large) = child(1, "farmer", 10_000), child(1, "farmer", 100_000)
    print(
        f"Farmer, 100,000 scenarios: {seconds:.0f} s, "
        f"{(large - small) * 2**20 / 90_000:.0f} bytes more for each scenario"
    )


if sys.argv[1:2] == ["--child"]:
    figures = measured(sys.argv[2], int(sys.argv[3]))
    if scp.rank() == 0:
        print(json.dumps(figures))
else:
    for part in sys.argv[1:] or ["qcqp", "guigues", "inexact", "sampled", "many"]:
        globals()[part]()
