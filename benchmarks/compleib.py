"""Controller design on COMPleib, beside the published results. Every plant gets the default options.

    python benchmarks/compleib.py                    the tables of method="auto"
    python benchmarks/compleib.py --scrambled        the same after a random change of states and units
    python benchmarks/compleib.py inner convex-concave   Tables 5.1 to 5.5 of Tran Dinh's thesis

Under mpiexec the ranks share the plants.
"""

import argparse
import csv
import time

import numpy as np
from _timing import DATA

import scpdecomp as scp
from scpdecomp import feedback
from scpdecomp.runtime.ranks import Ranks

FOLDER = DATA / "compleib"
DESIGN = {"hinf": feedback.minimize_hinf, "h2": feedback.minimize_h2, "abscissa": feedback.minimize_abscissa}
COLUMN = {"inner": "alg431", "convex-concave": "alg432"}


def read(name):
    with open(FOLDER / name) as file:
        return [row for row in csv.DictReader(file) if not arguments.plants or row["plant"] in arguments.plants]


def load(name, zero=()):
    plant = feedback.Plant.load(FOLDER / "plants" / f"{name}.mat")
    return plant.replace(**{block: 0 * getattr(plant, block) for block in zero})


def scramble(plant, name):
    """Return the same plant in other states and units, and the same limit on the gain in those units."""
    rng, n = np.random.default_rng(list(name.encode())), plant.nx
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    T = left * 10 ** rng.uniform(-2, 2, n) @ right
    inverse, u, y = np.linalg.inv(T), 10 ** rng.uniform(-2, 2, plant.nu), 10 ** rng.uniform(-2, 2, (plant.ny, 1))
    changes = {"A": inverse @ plant.A @ T, "B": inverse @ plant.B * u, "B1": inverse @ plant.B1, "C1": plant.C1 @ T}
    changes |= {"C": y * plant.C @ T, "D12": plant.D12 * u, "D21": y * plant.D21}
    return plant.replace(**changes), 1e4 / np.outer(u, y)


def within(value, target, percent):
    return value <= target + percent / 100 * abs(target) + 1e-3


def run(title, rows, design):
    """Each row is a name, a target, and the published figures to show beside ours."""
    began = time.perf_counter()
    designs = Ranks().map(lambda k: design(rows[k][0]), len(rows), "plant")
    seconds = time.perf_counter() - began
    if scp.rank() == 0 and rows:
        print(f"\n{title}\nplant               ours      target  status             iterations  seconds  published")
        for (name, target, published), d in zip(rows, designs):
            flag = " " if within(d.value, target, 1) else "!"
            figures = f"{d.value:12.5g}{target:12.5g}{flag} {d.status:<19}{d.iterations:10d}{d.timings['total']:9.2f}"
            print(f"{name:<12}{figures}  {published}{'' if d.certificate else ' (no certificate)'}")
        counts = (f"{sum(within(d.value, row[1], p) for row, d in zip(rows, designs))} within {p} %" for p in (1, 2, 5))
        print(
            f"{title}: of {len(rows)}, {', '.join(counts)}; {sum(d.converged for d in designs)} converged; "
            f"median {np.median([d.iterations for d in designs]):g} iterations and "
            f"{np.median([d.timings['total'] for d in designs]):.2f} s; {seconds:.0f} s in all",
            flush=True,
        )


def automatic(goal):
    def design(name):
        plant, limit = load(name, ("D11", "D21") if goal == "h2" else ()), 1e4
        if arguments.scrambled:
            plant, limit = scramble(plant, name)
        return DESIGN[goal](plant, max_gain=limit)

    rows = [row for row in read("targets.csv") if row["goal"] == goal]
    run(f"auto, {goal}", [(r["plant"], float(r["target"]), f"HIFOO {r['hifoo'] or '-'}") for r in rows], design)


def thesis(goal, method):
    column = COLUMN[method]
    if goal == "mixed":
        table = read(f"published/table_5_{4 if method == 'inner' else 5}_mixed_{column}.csv")
        cells = [(f"{r['plant']} {g}", r[f"gamma{g}_h2"], r[f"gamma{g}_iter"]) for r in table for g in (4, 10)]

        def design(name):
            return feedback.minimize_h2(load(name.split()[0], ("D11", "D21")), float(name.split()[1]), method=method)
    else:
        number, zero = {"abscissa": (1, ()), "h2": (2, ("D11", "D12", "D21")), "hinf": (3, ("D21",))}[goal]
        table = read(f"published/table_5_{number}_{goal}.csv")
        cells = [(r["plant"], r[f"{column}_{goal}"], r[f"{column}_iter"]) for r in table]

        def design(name):
            return DESIGN[goal](load(name, zero), method=method)

    median = np.median([int(iterations) for _, _, iterations in cells if iterations] or [0])
    rows = [(name, float(value), f"{iterations or '-'} iterations") for name, value, iterations in cells if value]
    run(f"{method}, {goal} (the thesis: median {median:g} iterations)", rows, design)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("methods", nargs="*", default=["auto"])
parser.add_argument("--goals", nargs="+", default=["hinf", "h2", "abscissa", "mixed"])
parser.add_argument("--plants", nargs="+")
parser.add_argument("--scrambled", action="store_true")
arguments = parser.parse_args()
for method in arguments.methods:
    for goal in arguments.goals:
        if method != "auto":
            thesis(goal, method)
        elif goal in DESIGN:
            automatic(goal)
