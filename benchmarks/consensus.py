"""ADMM and SDM-GS-ALM. Name parts to run only those: sphere, power, tensor, integers, peer, ranks."""

import csv
import json
import subprocess
import sys

from _timing import DATA, MPIEXEC, ROOT, timed

# isort: split
import numpy as np
from optimal_power_flow import network, read
from points_on_sphere import points_on_sphere
from regional_power_flow import regional_problem
from tensor_pca import tensor_pca

import scpdecomp as scp


def last_line(ranks, *arguments):
    command = [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()[-1])


def child(ranks, name, setting):
    return last_line(ranks, __file__, "--child", name, setting)


def measured(name, setting):
    if name.startswith("pglib"):
        result, seconds = timed(regional_problem(network(read(DATA / "power" / f"{name}.m")), int(setting))[0].solve)
    else:
        result, seconds = timed(
            scp.read_smps(DATA / "smps" / name).solve, "sdm-gs-alm", tol=float(setting), time_limit=600
        )
    figures = {key: getattr(result, key) for key in ("status", "value", "bound", "violation", "iterations", "timings")}
    return figures | result.history[-1].details | {"seconds": seconds}


def rows(path):
    with open(DATA / path) as file:
        return list(csv.DictReader(file))


def sphere():
    for variant in ("two-level", "penalty"):
        result = points_on_sphere(60).solve("admm", variant=variant)
        gap, consensus = result.value / 1543.83 - 1, result.history[-1]["consensus"]
        print(
            f"Sphere, {variant}: {result.status}, {result.iterations} iterations, {gap:.3%}, residual {consensus:.1e}"
        )


def power():
    for row in (row for row in rows("power/baseline.csv") if row["nodes"] in ("14", "118", "300")):
        for regions in (2, 3, 4):
            own = child(2, row["case"], regions)
            figures = f"{own['value'] / float(row['ac_objective']) - 1:+.4%}, residual {own['consensus']:.1e}"
            print(f"{row['nodes']}/{regions}: {own['status']}, {own['iterations']}, {own['seconds']:.0f} s, {figures}")


def tensor():
    most = 1000
    for variant in ("two-level", "plain"):
        problem, low_rank, truth = tensor_pca((30, 50, 70), 8)
        options = {"order": "sequential", "variant": variant, "max_iters": most}
        result = problem.solve("admm", callback=lambda row: row["consensus"] <= 1e-5, **options)
        error, most = np.linalg.norm(low_rank.value - truth) / np.linalg.norm(truth), 2 * result.iterations
        print(f"Tensor, {variant}: {result.history[-1]['consensus']:.1e} at {result.iterations}, error {error:.1e}")


def integers():
    for row in (row for row in rows("smps/optimal.csv") if row["instance"].startswith(("sslp", "dcap"))):
        own = child(2, row["instance"], 1e-4)
        figures = (
            f"bound {own['bound']:.3f}, value {own['value']:.3f}, optimum {row['optimal']}, {own['violation']:.0e}"
        )
        print(f"{row['instance']}: {own['status']}, {own['iterations']}, {own['seconds']:.0f} s, {figures}")


def peer():
    script, path = ROOT / "benchmarks" / "_mpi_sppy.py", DATA / "smps" / "sslp_5_25_50"
    pairs = [(child(2, path.name, 1e-2)["seconds"], last_line(2, script, path)["seconds"]) for _ in range(3)]
    ours, theirs = np.median(pairs, axis=0)
    print(f"sslp_5_25_50 to 1 %: {ours:.1f} s, mpi-sppy {theirs:.1f} s, {theirs / ours:.1f} times")


def ranks():
    one, two = np.median(
        [[child(count, "sslp_5_25_100", 1e-4)["seconds"] for count in (1, 2)] for _ in range(3)], axis=0
    )
    print(f"sslp_5_25_100: {one:.1f} s on one rank, {two:.1f} s on two, {one / two:.2f} times")


if sys.argv[1:2] == ["--child"]:
    figures = measured(*sys.argv[2:])
    if scp.rank() == 0:
        print(json.dumps(figures))
else:
    for part in sys.argv[1:] or ["sphere", "tensor"] + ["power", "integers", "peer", "ranks"] * DATA.is_dir():
        globals()[part]()
