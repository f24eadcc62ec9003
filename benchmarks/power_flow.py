"""PGLib's AC optimal power flows from a flat start, beside Ipopt through CasADi.

    python benchmarks/power_flow.py [--quick] [case14 ...]

Model building is counted on both sides, and reading the file on neither. Times are the best of three runs, or of one
with --quick, and Ipopt's is the better of CasADi's two kinds of symbol. Errors are relative to the published
objectives, which have five digits.
"""

import csv
import sys

from _timing import DATA, timed

# isort: split
from optimal_power_flow import network, read, six_buses, solve, solve_with_ipopt, violation

REPEATS = 1 if "--quick" in sys.argv else 3
CHOSEN = [argument for argument in sys.argv[1:] if not argument.startswith("-")]


def fastest(runs):
    return min(runs, key=lambda run: run[1])


with open(DATA / "power" / "baseline.csv") as file:
    baseline = {row["case"]: float(row["ac_objective"]) for row in csv.DictReader(file)}

solve(network(six_buses()))  # Both sides load their libraries before the clock starts.
solve_with_ipopt(network(six_buses()))
print(f"{'case':8} {'status':16}   error violation iters seconds | Ipopt: error violation iters seconds | ratio")
for case, published in baseline.items():
    name = case.split("_")[2]
    if CHOSEN and name not in CHOSEN:
        continue
    net = network(read(DATA / "power" / f"{case}.m"))
    (result, point), seconds = fastest(timed(solve, net, time_limit=30) for _ in range(REPEATS))
    (cost, their_point, record), their_seconds = fastest(
        timed(solve_with_ipopt, net, symbols) for symbols in ("MX", "SX") * REPEATS
    )
    print(
        f"{name:8} {result.status:16} {abs(result.value / published - 1):7.1e} {violation(net, point):9.1e} "
        f"{result.iterations:5d} {seconds:7.3f} | {abs(cost / published - 1):12.1e} {violation(net, their_point):9.1e} "
        f"{record['iter_count']:5d} {their_seconds:7.3f} | {seconds / their_seconds:5.1f}",
        flush=True,
    )
