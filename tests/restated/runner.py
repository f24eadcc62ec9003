"""Solve a model by a method, in the units that a seed picks, and have the outcome judged."""

import time
import traceback
import warnings
import zlib
from dataclasses import dataclass

import numpy as np

from . import problem_models, separable_models, two_stage_models
from .judge import VERDICTS, Claim, Grade, judge
from .model import Model
from .units import Units

TIME_LIMIT = 10.0
# Consecutive seeds go through these in turn: (a power for each entry, a start).
VARIANTS = [(False, False), (True, True), (True, False), (False, True)]


@dataclass
class Pair:
    """A model, and a method that must solve it."""

    model: Model
    method: str

    @property
    def name(self):
        problem_class = self.model.build.__module__.rpartition(".")[2].removesuffix("_models")
        return f"{problem_class}/{self.model.name}/{self.method}"


@dataclass
class Outcome:
    seed: int
    grade: Grade
    reason: str
    iterations: int | None
    seconds: float


def pairs_of(module):
    models = [item for item in vars(module).values() if isinstance(item, Model)]
    return [Pair(model, method) for model in models for method in model.methods + model.local_methods]


PAIRS = {
    pair.name: pair for module in (problem_models, separable_models, two_stage_models) for pair in pairs_of(module)
}


def run(pair, seed, natural=False, verbose=False):
    """Solve one restatement. With `natural`, the seed picks only the start."""
    salt = zlib.crc32(pair.name.encode())
    entrywise, started = VARIANTS[(seed + salt) % len(VARIANTS)]
    started = started or pair.method in pair.model.local_methods
    rng = None if natural else np.random.default_rng([salt, seed])

    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="default" if verbose else "ignore"):
            statement = pair.model.build(Units(rng, entrywise, started))
            if verbose:
                describe(statement, started)
            claim = solve(pair, statement, seed, verbose)
    except Exception as error:
        if verbose:
            traceback.print_exc()
        return Outcome(seed, Grade.ERROR, f"{type(error).__name__}: {error}", None, time.perf_counter() - began)
    seconds = time.perf_counter() - began

    if verbose:
        report(pair.model, statement, claim)
    grade, reason = judge(pair.model, statement, claim)
    return Outcome(seed, grade, reason, claim.iterations, seconds)


def solve(pair, statement, seed, verbose):
    options = {"seed": seed, "time_limit": TIME_LIMIT, "verbose": verbose, **pair.model.options.get(pair.method, {})}
    variables = [unknown.variable for unknown in statement.unknowns]
    if statement.batch:
        return batch_claim(statement.problem.solve_scenarios(statement.batch, pair.method, **options), variables)

    result = statement.problem.solve(pair.method, **options)
    values = {variable: np.asarray(result[variable]) for variable in variables} if result.converged else {}
    status = result.status.value
    return Claim(status, result.message, result.method, result.value, result.bound, result.iterations, values)


def batch_claim(batch, variables):
    """One claim for all scenarios: the sum of their values, and the status of the worst."""
    failed = [result for result in batch if not result.converged]
    refuted = [result for result in failed if result.status.value in VERDICTS]
    worst = (refuted or failed or batch)[0]
    bounds = [result.bound for result in batch]
    return Claim(
        status=worst.status.value,
        message=worst.message,
        method=worst.method,
        value=sum(batch.values),
        bound=None if None in bounds else sum(bounds),
        iterations=sum(result.iterations for result in batch),
        values={variable: batch.stack(variable) for variable in variables},
    )


def powers(factor):
    return np.round(np.log10(factor)).astype(int).tolist()


def describe(statement, started):
    print(f"Powers of ten, {'with' if started else 'without'} a start")
    print(f"  objective: {powers(statement.objective_factor)}")
    for unknown in statement.unknowns:
        print(f"  {unknown.variable.name()}: {powers(unknown.factor)}")
    for index, part in enumerate(statement.parts):
        print(f"  rows of part {index}: {[powers(row.factor) for row in part.rows]}")
    if statement.coupling:
        print(f"  coupling: {[powers(row.factor) for row in statement.coupling]}")


def report(model, statement, claim):
    print(f"{claim.status} by {claim.method}: {claim.message}")
    print(f"In natural units, where the known answer is {model.optima if model.solvable else model.status}")
    print(f"  value: {claim.value / statement.objective_factor}")
    if claim.bound is not None:
        print(f"  bound: {claim.bound / statement.objective_factor}")
    for unknown in statement.unknowns:
        if unknown.variable in claim.values:
            print(f"  {unknown.variable.name()}: {claim.values[unknown.variable] / unknown.factor}")
