"""Separable problems beside their peers.

python benchmarks/separable.py [allocation quadratic routing nonconvex ranks growth]
"""

import subprocess
import sys
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
from _timing import MPIEXEC, timed

import scpdecomp as scp

# isort: split
import separable_problems as examples


def each_iteration(result):
    return (result.history[-1].time - result.history[0].time) / (result.iterations - 1)


def plain_loop(n, iterations):
    """Algorithm 7.4.1 for problem 7.9.1 alone, with the objective and the residual that a stopping rule needs."""
    weights = np.arange(1.0, n + 1)
    kinks, x, y, beta1, beta2, tau = weights - n / 2, np.zeros(n), 0.0, n**0.5, n**0.5, 0.618
    diameter, residual = 1.75 * 2 * n**3, -2.0 * n
    for _ in range(iterations):
        y = (1 - tau) * y + tau * residual / beta2
        new = np.clip(np.clip(kinks, (-y - weights) / beta1, (weights - y) / beta1), -2 * n, 2 * n)
        y += beta1 / n * (new.sum() - 2 * n)
        x += tau * (new - x)
        residual, value = x.sum() - 2 * n, weights @ np.abs(x - kinks)
        kept = 1 - tau * (new @ new / 2 / diameter + 0.75 / 1.75)
        beta1, beta2, tau = (
            kept * beta1,
            (1 - tau) * beta2,
            tau / 2 * ((kept**2 * tau**2 + 4 * kept) ** 0.5 - kept * tau),
        )
    return value


def allocation(n=100_000):
    for variant in ("two-dual", "two-primal", "switching-1", "switching-2"):
        problems = (examples.resource_allocation(n)[0] for _ in range(5 if variant == "two-dual" else 1))
        runs = [(own.solve("excessive-gap", variant=variant), timed(plain_loop, n, 500)[1] / 500) for own in problems]
        result, peer = sorted(runs, key=lambda run: each_iteration(run[0]) / run[1])[len(runs) // 2]
        print(
            f"allocation, {variant}: {result.status} in {result.iterations} iterations, error "
            f"{result.value / (1.5 * n) - 1:.0e}, violation {result.violation:.0e}; "
            f"{1e3 * each_iteration(result):.2f} ms an iteration, "
            f"{each_iteration(result) / peer:.1f} times the NumPy loop's for two-dual"
        )


def on_ranks(ranks, task):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, __file__, "--task", task]
    return [float(word) for word in subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()]


def run_task(task):
    if task == "quadratic":
        problem = examples.quadratic(2000, 30, 100, 0.1)[0]
        result, seconds = timed(lambda: scp.Separable(problem.blocks, problem.coupling).solve(tol=1e-4))
        assert result.converged
    else:
        result, seconds = timed(examples.logarithmic(400, 10, 10)[0].solve, "excessive-gap", max_iters=60)
    if scp.rank() == 0:
        print(result.value, seconds)


def quadratic():
    value, seconds = on_ranks(2, "quadratic")
    build = examples.quadratic(2000, 30, 100, 0.1)[1]
    with warnings.catch_warnings(action="ignore"):
        whole, building = timed(build)
        best, solving = timed(whole.solve, solver=cp.CLARABEL)
    print(
        f"quadratic: {seconds:.1f} s on two ranks, error {value / best - 1:.0e}; CVXPY {building + solving:.1f} s "
        f"({(building + solving) / seconds:.1f} times), of which Clarabel {whole.solver_stats.solve_time:.1f} s"
    )


def routing():
    problem, whole = examples.routing(1000, 100, 10)
    best, steps = whole().solve(solver=cp.CLARABEL), []
    for inexact in (False, True):
        result = problem.solve("path-newton", inexact=inexact)
        steps.append(sum(row["block_steps"] for row in result.history))
        print(
            f"routing, inexact={inexact}: {result.status} in {result.iterations} iterations and {steps[-1]:.0f} block "
            f"steps ({1 - steps[-1] / steps[0]:.0%} saved), error {result.value / best - 1:.0e}, "
            f"{result.timings['total']:.1f} s"
        )


def nonconvex():
    result, whole = (examples.nonconvex(50, 1000)[0].solve(method) for method in ("scp", "monolithic"))
    inner = sum(row["inner"] for row in result.history)
    print(
        f"nonconvex: {result.status} in {result.iterations} outer and {inner} inner "
        f"iterations, {result.value:.2f} in {result.timings['total']:.1f} s; monolithic {whole.status}, "
        f"{whole.value:.2f} in {whole.timings['total']:.1f} s"
    )


def ranks():
    (_, one), (_, two) = (on_ranks(count, "logarithmic") for count in (1, 2))
    print(f"ranks: 400 blocks that need a solver take {one:.1f} s on one and {two:.1f} s on two, {one / two:.2f} times")


def growth():
    for method in ("excessive-gap", "path-newton"):
        figures = []
        for blocks in (200, 2000):
            problem = examples.logarithmic(blocks, 10, 10)[0]
            seconds = each_iteration(problem.solve(method, max_iters=6))
            tracemalloc.start()
            problem.solve(method, max_iters=1)
            figures.append([seconds, tracemalloc.get_traced_memory()[1]])
            tracemalloc.stop()
        time, memory = np.divide(*figures[::-1])
        print(
            f"growth, {method}: ten times the blocks take {time:.1f} times an iteration, {memory:.1f} times the memory"
        )


if sys.argv[1:2] == ["--task"]:
    run_task(sys.argv[2])
else:
    for name in sys.argv[1:] or ["allocation", "quadratic", "routing", "nonconvex", "ranks", "growth"]:
        globals()[name]()
