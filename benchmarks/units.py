"""Solve models with known answers in random units, and count the false verdicts, the misses and the iterations.

    python benchmarks/units.py [--count 3200] [--only SUBSTRING] [--jobs 2] [--natural]
    python benchmarks/units.py --only problem/hs6/trust-region --seed 5

The models are in tests/restated. A pair of a model and a method is listed only if something is amiss with it.
"""

import argparse
import multiprocessing
import os
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import mean, median

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from restated.judge import Grade
from restated.runner import PAIRS, VARIANTS, Outcome, run

DEFAULT_COUNT = 3200
ITERATION_MULTIPLE = 2
SEEDS_SHOWN = 3


def median_iterations(outcomes):
    """At least 1, so that a multiple of it means something."""
    counts = [outcome.iterations for outcome in outcomes if outcome.iterations is not None]
    return max(median(counts or [0]), 1)


@dataclass
class Tally:
    """The outcomes of one pair, in natural units and restated."""

    name: str
    natural: list[Outcome]
    restated: list[Outcome]

    @property
    def iteration_limit(self):
        return ITERATION_MULTIPLE * median_iterations(self.natural)

    def graded(self, grade):
        return [outcome for outcome in self.restated if outcome.grade is grade]

    def remarks(self):
        seeds = defaultdict(list)
        for outcome in self.restated:
            if outcome.grade is not Grade.RIGHT:
                kind = outcome.reason.partition(":")[0]
                seeds[kind if outcome.grade is Grade.MISS else f"{outcome.grade.name} {kind}"].append(outcome.seed)
        remarks = [f"{len(found)} {kind} {found[:SEEDS_SHOWN]}" for kind, found in sorted(seeds.items())]

        iterations = median_iterations(self.restated)
        if iterations > self.iteration_limit:
            remarks.append(f"{iterations:g} iterations against {median_iterations(self.natural):g}")
        if any(outcome.grade is not Grade.RIGHT for outcome in self.natural):
            remarks.append("fails in natural units")
        return remarks


def measure(name, count, natural):
    baseline = [run(PAIRS[name], seed, natural=True) for seed in range(len(VARIANTS))]
    return Tally(name, baseline, [run(PAIRS[name], seed, natural) for seed in range(count)])


def share(part, total):
    return f"{part} of {total} ({100 * part / max(total, 1):.1f} %)"


def count_of(tallies, grade):
    return sum(len(tally.graded(grade)) for tally in tallies)


def print_totals(tallies):
    solvable = [tally for tally in tallies if PAIRS[tally.name].model.solvable]
    unsolvable = [tally for tally in tallies if not PAIRS[tally.name].model.solvable]
    solvable_runs = sum(len(tally.restated) for tally in solvable)
    unsolvable_runs = sum(len(tally.restated) for tally in unsolvable)
    prompt = sum(
        outcome.iterations <= tally.iteration_limit for tally in solvable for outcome in tally.graded(Grade.RIGHT)
    )
    restated = [outcome for tally in tallies for outcome in tally.restated]
    natural = [outcome for tally in tallies for outcome in tally.natural]
    restated_median = median_iterations(restated)
    natural_median = median_iterations(natural)
    ratio = restated_median / natural_median
    restated_seconds = mean(outcome.seconds for outcome in restated)
    natural_seconds = mean(outcome.seconds for outcome in natural)

    print(f"\n{len(restated)} restatements of {len(tallies)} pairs")
    print(f"false verdicts: {count_of(tallies, Grade.FALSE)}; exceptions: {count_of(tallies, Grade.ERROR)}")
    print(f"converged to the known answer: {share(count_of(solvable, Grade.RIGHT), solvable_runs)}")
    print(f"  within twice their own median iterations in natural units: {share(prompt, solvable_runs)}")
    print(f"right status without a solution: {share(count_of(unsolvable, Grade.RIGHT), unsolvable_runs)}")
    print(f"median iterations: {restated_median:g} against {natural_median:g} in natural units, ratio {ratio:.2f}")
    print(f"mean seconds: {restated_seconds:.2f} against {natural_seconds:.2f}")


def survey(names, count, natural, jobs):
    counts = [len(range(index, count, len(names))) for index in range(min(count, len(names)))]
    tallies = []
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for tally in pool.map(measure, names, counts, [natural] * len(counts)):
            tallies.append(tally)
            if remarks := tally.remarks():
                print(f"{tally.name}, of {len(tally.restated)}: {'; '.join(remarks)}", flush=True)
    print_totals(tallies)


def repeat(names, seed, natural):
    for name in names:
        print(f"{name}, seed {seed}")
        outcome = run(PAIRS[name], seed, natural, verbose=True)
        print(f"{outcome.grade.name}: {outcome.reason}\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=DEFAULT_COUNT, help="restatements, shared evenly among the pairs")
    parser.add_argument("--only", default="", help="only the pairs whose class/model/method contains this")
    parser.add_argument("--seed", type=int, help="repeat this one restatement of each pair, verbosely")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--natural", action="store_true", help="leave the models in their natural units")
    arguments = parser.parse_args()

    names = [name for name in PAIRS if arguments.only in name]
    if not names:
        parser.error(f"no pair's name contains {arguments.only!r}")
    if arguments.seed is None:
        survey(names, arguments.count, arguments.natural, arguments.jobs)
    else:
        repeat(names, arguments.seed, arguments.natural)


if __name__ == "__main__":
    main()
