"""The overhead and the memory of 10,000 tracker steps on a small NMPC problem."""

import resource

import numpy as np
from _timing import timed
from cart_nmpc import controller

for jacobian, steps in (("exact", 10_000), ("frozen", 2_000)):
    problem, X, U, measured = controller()
    tracker, seconds, memory = problem.tracker(jacobian), 0.0, []
    for k in range(steps):
        step, took = timed(tracker.step, {measured: np.array([0, 0, 0.3 * np.cos(k / 20), 0])})
        assert not step.failed
        seconds += took
        if k in (steps // 10, steps - 1):
            memory.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    needed = tracker.timings["solver"] + tracker.timings["derivatives"]
    print(
        f"{jacobian}: {1e3 * seconds / steps:.2f} ms a step, {seconds / needed:.2f} times its solver and derivatives; "
        f"memory {memory[0]:.1f} MB after {steps // 10} steps, {memory[1]:.1f} MB after {steps}"
    )
