"""Performance profiles, after Dolan and Moré, of the decomposition methods. It saves separable_profiles.png."""

import _timing  # noqa: F401
import matplotlib.pyplot as plt
import numpy as np
import separable_problems as examples

SECONDS = 10
PROBLEMS = [build() for build in examples.CONVEX.values()] + [
    examples.resource_allocation(1000),
    examples.quadratic(30, 10, 15),
    examples.logarithmic(30, 8, 12),
    examples.spectrum(40, 4),
    examples.basis_pursuit(10, 30, 3),
    examples.routing(60, 10, 3),
]
VARIANTS = {
    "excessive-gap": ["two-primal", "two-dual", "switching-1", "switching-2"],
    "path-gradient": ["switching", "fast", "gradient"],
}
METHODS = [("path-newton", {})] + [(name, {"variant": own}) for name, variants in VARIANTS.items() for own in variants]

costs, labels = np.full((2, len(METHODS), len(PROBLEMS)), np.inf), []
for i, (method, options) in enumerate(METHODS):
    labels.append(" ".join([method, *options.values()]))
    for j, (problem, _) in enumerate(PROBLEMS):
        for variable in (v for block in problem.blocks for v in block.objective.variables()):
            variable.value = None
        result = problem.solve(method, tol=1e-3, time_limit=SECONDS, **options)
        if result.converged:
            costs[:, i, j] = result.iterations, result.timings["total"] - result.timings["compile"]
    iterations, seconds = np.median(costs[:, i], axis=1)
    print(
        f"{labels[-1]:26} solves {np.isfinite(costs[0, i]).sum()} of {len(PROBLEMS)} within {SECONDS} s each; "
        f"median {iterations:.0f} iterations, {seconds:.2f} s"
    )

figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for axis, cost, title in zip(axes, costs, ("iterations", "seconds")):
    factors = np.geomspace(1, 1024, 200)
    for label, ratios in zip(labels, cost / cost.min(axis=0)):
        axis.semilogx(factors, (ratios <= factors[:, None]).mean(axis=1), label=label, base=2)
    axis.set(xlabel=f"{title}, as a multiple of the best method's", ylabel="share of problems solved")
axes[1].legend()
figure.savefig("separable_profiles.png")
