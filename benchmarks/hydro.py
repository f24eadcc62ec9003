"""The hydro valley at full size: what a frozen Jacobian saves, and what one subproblem a step costs in control.

python benchmarks/hydro.py [steps]
"""

import sys

from _timing import timed

# isort: split
from hydro_model import FULL_CELL
from hydro_valley import METHODS, Study, table

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10
study, seconds = timed(Study, FULL_CELL, steps)
print(f"{study.valley.nx} states, {steps} steps. The model and the first plan took {seconds:.1f} s.\n", flush=True)
runs = {method: study.run(method) for method in METHODS}
print(table(runs), end="\n\n")

full, exact, frozen = (runs[method] for method in METHODS[:3])
ratios = {name: exact.seconds[name] / frozen.seconds[name] for name in ("derivatives", "total")}
print(f"exact / frozen, functions and derivatives: {ratios['derivatives']:.1f} (target: at least 10)")
print(f"exact / frozen, total: {ratios['total']:.2f}")
for name, run in (("exact", exact), ("frozen", frozen)):
    print(f"{name} tracker's cost over full NMPC's: {run.cost / full.cost - 1:+.3%} (target: within 1 %)")
