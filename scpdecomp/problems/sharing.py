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
from scpdecomp.runtime.ranks import Ranks, with_progress_bar
from scpdecomp.runtime.result import Result, packed
from scpdecomp.runtime.status import Status


def is_done(result: Result, plan: Plan) -> bool:
    """Whether a further call with this plan would leave a run's result as it is."""
    used_all_iterations = result.status is Status.ITERATION_LIMIT and result.iterations >= plan.options.max_iters
    return used_all_iterations or result.status not in UNFINISHED


def _stored_results(checkpoint: Checkpoint, plan: Plan) -> dict[int, Result]:
    """Return, by number, the checkpoint's runs that need not be repeated."""
    stored = checkpoint.content.get("runs")
    if not stored:
        return {}
    numbered = checkpoint.restored(lambda: zip(stored["numbers"].tolist(), loading.unpacked(stored)))
    return {number: result for number, result in numbered if is_done(result, plan)}


def run_all(
    ranks: Ranks,
    plan: Plan,
    count: int,
    unit: str,
    run: Callable[[int], Result],
    verbose: bool,
    checkpoint: Checkpoint | None,
) -> list[Result]:
    """Return ``run(i)`` for all i on every rank. `unit` is what a run is called in messages.

    Run i belongs to rank ``i % size``. With a checkpoint, the ranks meet whenever a write is due.
    """
    if checkpoint is None:
        return ranks.map(run, count, unit, verbose)
    results = _stored_results(checkpoint, plan)
    left = [number for number in range(ranks.rank, count, ranks.size) if number not in results]
    pending = iter(with_progress_bar(left, count - len(results), unit, verbose))

    def run_until_due() -> dict[int, Result]:
        new = {}
        for number in pending:
            ranks.task = f"{unit} {number}"
            new[number] = run(number)
            if checkpoint.is_due() and not plan.limits.is_over:
                break
        return new

    def progress() -> dict[str, Any]:
        # Only rank 0 writes, so the others need not pack anything.
        done = {}
        if ranks.rank == 0:
            done = {number: result for number, result in results.items() if is_done(result, plan)}
        return {"runs": packed(list(done.values())) | {"numbers": np.array(list(done), int)}}

    while len(results) < count:
        for new in ranks.gather(run_until_due):
            results |= new
        plan.limits.stopped = ranks.any(plan.limits.interrupted)
        checkpoint.write(progress)
    return [results[number] for number in range(count)]


def best_of(
    results: list[Result], sign: float, tol: float, is_feasible: Callable[[Array], bool], unit: float, resumable: bool
) -> Result:
    """Return the best result of several starts, with the timings of all. The objective has a `unit`.

    A proof that the problem is unbounded or infeasible comes first. Otherwise, a search that a signal cut short
    says so in its status, as does a `resumable` one that ran out of time.
    """
    proven = [result for result in results if result.status in (Status.UNBOUNDED, Status.INFEASIBLE)]
    feasible = [
        result for result in results if result.converged or (result.violation <= tol and is_feasible(result._x))
    ]
    if proven:
        best = proven[0]
    elif feasible:
        best = _best_feasible(feasible, sign, tol, unit)
    else:
        best = min(results, key=lambda result: np.nan_to_num(result.violation, nan=np.inf))
    cut_short = [result for result in results if _was_cut_short(result, resumable)]
    ending = cut_short[0] if cut_short and not proven else best

    timings = {name: sum(result.timings[name] for result in results) for name in best.timings}
    timings["compile"] = max(result.timings["compile"] for result in results)
    converged = sum(result.converged for result in results)
    message = f"{ending.message} Best of {len(results)} starts, of which {converged} converged."
    return dataclasses.replace(best, status=ending.status, message=message, timings=timings)


def _best_feasible(results: list[Result], sign: float, tol: float, unit: float) -> Result:
    """Return the first converged result whose value is within tol of the best, or else the best itself."""
    best = min(results, key=lambda result: sign * result.value)
    threshold = sign * best.value + tol * max(min(unit, 1.0), abs(best.value))
    for result in results:
        if result.converged and sign * result.value <= threshold:
            return result
    return best


def _was_cut_short(result: Result, resumable: bool) -> bool:
    return result.message.startswith(INTERRUPTED) or (resumable and result.status is Status.TIME_LIMIT)
