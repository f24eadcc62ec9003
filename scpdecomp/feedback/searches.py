"""Runs the searches of one design on the driver, and keeps those that have finished in the checkpoint."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from scpdecomp.arrays import Array
from scpdecomp.feedback.context import Context
from scpdecomp.feedback.convex_steps import ConvexSteps
from scpdecomp.feedback.multistart import MultiStart
from scpdecomp.feedback.phases import PhasedContext
from scpdecomp.feedback.settings import QUASI_NEWTON, Settings
from scpdecomp.runtime.checkpoint import UNFINISHED, Checkpoint
from scpdecomp.runtime.driver import Checkpointer, Ending, View, asks_to_stop, drive
from scpdecomp.runtime.loading import unpacked_history
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.result import Iteration


class Searches:
    """The searches of one design. Their order is fixed, so a checkpoint keeps each under its number."""

    def __init__(self, settings: Settings, checkpoint: Checkpoint | None) -> None:
        self._settings = settings
        self._checkpoint = checkpoint
        self._count = 0

    def run(self, context: Context, starts: int | None, silent: bool = False) -> Ending:
        """Run the next search. A `silent` one neither prints nor calls the user's callback."""
        options = self._settings.options
        if silent:
            options = dataclasses.replace(options, verbose=False, callback=None)
        self._count += 1
        checkpointer = None if self._checkpoint is None else Checkpointer(self._checkpoint, f"search {self._count}")
        search = self._quasi_newton if self._settings.method == QUASI_NEWTON else self._convex_steps
        ending = _run_once(partial(search, context, options, starts), checkpointer)
        if ending.status in UNFINISHED:
            # Later searches build on this one's answer, which a resumed run will change.
            self._checkpoint = None
        return ending

    def _quasi_newton(
        self, context: Context, options: Options, starts: int | None, checkpointer: Checkpointer | None
    ) -> Ending:
        return drive(MultiStart(starts), context, options, context.limits, View(), _observer(options), checkpointer)

    def _convex_steps(
        self, context: Context, options: Options, starts: int | None, checkpointer: Checkpointer | None
    ) -> Ending:
        """Run each start by itself on some rank, and return the best ending."""
        count = starts or 1
        if count > 1:
            options = dataclasses.replace(options, verbose=False)

        def run_start(index: int) -> Ending:
            search = partial(self._convex_start, context, options, index)
            # Writing is collective, so a start that only one of several ranks runs cannot keep its progress.
            if checkpointer is None or context.ranks.size > 1:
                return search(None)
            return _run_once(search, checkpointer._replace(name=f"{checkpointer.name}, start {index}"))

        endings = context.ranks.map(run_start, count, "start")
        return min(endings, key=lambda ending: ending.best.rank())

    def _convex_start(
        self, context: Context, options: Options, index: int, checkpointer: Checkpointer | None
    ) -> Ending:
        phased = PhasedContext(context, self._settings.method)
        method = ConvexSteps(self._settings.method, self._settings.solve_options, index, options.max_iters)
        history: list[Iteration] = []
        stateless = _take_stateless_entry(checkpointer)
        if stateless is not None:
            history = unpacked_history(stateless["history"])
            if stateless["end"] is not None:
                status, message = stateless["end"]
                return Ending(stateless["best"], status, message, history)
            method = dataclasses.replace(method, earlier_best=stateless["best"], earlier_steps=len(history))
        view = View(x=context.structure.scale)
        ending = drive(method, phased, options, phased.limits, view, _observer(options), checkpointer, history=history)
        return method.finish(phased, ending)


def _observer(options: Options) -> Callable[[Iteration, Array], bool]:
    """Return what passes the driver's rows to the user's callback."""

    def observe(row: Iteration, _: Array) -> bool:
        return options.callback is not None and asks_to_stop(options.callback(row))

    return observe


def _run_once(search: Callable[[Checkpointer | None], Ending], checkpointer: Checkpointer | None) -> Ending:
    """Run a search unless the checkpoint has its ending. If it finishes, store its ending in place of its progress."""
    if checkpointer is None:
        return search(None)
    checkpoint = checkpointer.checkpoint
    key = f"{checkpointer.name} ended"
    if key in checkpoint.content:
        return Ending(*checkpoint.content[key])
    ending = search(checkpointer)
    if ending.status not in UNFINISHED:
        stored = (ending.best, ending.status, ending.message, ending.history)
        checkpoint.write(lambda: {checkpointer.name: None, key: stored})
    return ending


def _take_stateless_entry(checkpointer: Checkpointer | None) -> dict[str, Any] | None:
    """Remove and return a start's entry if the driver cannot read it.

    Older checkpoints hold no state of the convex steps: only the ``best`` report, the ``history`` and the ``end``.
    """
    if checkpointer is None:
        return None
    content = checkpointer.checkpoint.content
    if "best" in (content.get(checkpointer.name) or ()):
        return content.pop(checkpointer.name)
    return None
