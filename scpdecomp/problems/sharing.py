"""Independent runs of one problem, shared out over the ranks, of which a checkpoint keeps those that are done."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.problems.problem_run import Plan
from scpdecomp.runtime import loading
from scpdecomp.runtime.checkpoint import UNFINISHED, Checkpoint
from scpdecomp.runtime.driver import INTERRUPTED
from scpdecomp.runtime.ranks import Ranks, with_bar
from scpdecomp.runtime.result import Result, packed
from scpdecomp.runtime.status import Status


def is_done(result: Result, plan: Plan) -> bool:
    spent = result.status is Status.ITERATION_LIMIT and result.iterations >= plan.options.max_iters
    return spent or result.status not in UNFINISHED


def run_all(
    ranks: Ranks,
    plan: Plan,
    count: int,
    unit: str,
    run: Callable[[int], Result],
    verbose: bool,
    checkpoint: Checkpoint | None,
) -> list[Result]:
    """Run i belongs to rank ``i % size``. With a checkpoint, the ranks meet whenever a write is due."""
    if checkpoint is None:
        return ranks.map(run, count, unit, verbose)
    stored = checkpoint.content.get("runs")
    kept = checkpoint.restored(lambda: zip(stored["numbers"].tolist(), loading.unpacked(stored))) if stored else ()
    results = {number: result for number, result in kept if is_done(result, plan)}
    left = [number for number in range(ranks.rank, count, ranks.size) if number not in results]
    pending = iter(with_bar(left, count - len(results), unit, verbose))

    def some() -> dict[int, Result]:
        new = {}
        for number in pending:
            ranks.task = f"{unit} {number}"
            new[number] = run(number)
            if checkpoint.is_due() and not plan.limits.is_over:
                break
        return new

    def progress() -> dict[str, Any]:
        done = {number: result for number, result in results.items() if is_done(result, plan) and not ranks.rank}
        return {"runs": packed(list(done.values())) | {"numbers": np.array(list(done), int)}}

    while len(results) < count:
        for new in ranks.gather(some):
            results |= new
        plan.limits.stopped = ranks.any(plan.limits.interrupted)
        checkpoint.write(progress)
    return [results[number] for number in range(count)]


def best_of(
    results: list[Result], sign: float, tol: float, is_feasible: Callable[[Array], bool], unit: float, resumable: bool
) -> Result:
    """Prefer feasible points by value, and of nearly equal ones the first that converged. The objective has a `unit`.

    A search that a signal cut short says so, as does a `resumable` one that ran out of time.
    """
    proven = [result for result in results if result.status in (Status.UNBOUNDED, Status.INFEASIBLE)]
    feasible = [
        result for result in results if result.converged or (result.violation <= tol and is_feasible(result._x))
    ]
    if proven:
        best = proven[0]
    elif feasible:
        best = min(feasible, key=lambda result: sign * result.value)
        near = sign * best.value + tol * max(min(unit, 1.0), abs(best.value))
        best = next((r for r in feasible if r.converged and sign * r.value <= near), best)
    else:
        best = min(results, key=lambda result: np.nan_to_num(result.violation, nan=np.inf))
    timings = {name: sum(result.timings[name] for result in results) for name in best.timings}
    timings["compile"] = max(result.timings["compile"] for result in results)
    converged = sum(result.converged for result in results)
    cut = (r for r in results if r.message.startswith(INTERRUPTED) or (resumable and r.status is Status.TIME_LIMIT))
    ending = best if proven else next(cut, best)
    message = f"{ending.message} Best of {len(results)} starts, of which {converged} converged."
    return dataclasses.replace(best, status=ending.status, message=message, timings=timings)
