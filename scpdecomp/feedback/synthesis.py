"""From checked arguments to a verified design: scale, search, and judge the result on the user's closed loops."""

import dataclasses
import time
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.feedback import starts
from scpdecomp.feedback.context import Context
from scpdecomp.feedback.design import Design
from scpdecomp.feedback.goals import SPARSE
from scpdecomp.feedback.judgement import judge
from scpdecomp.feedback.limits import SURELY_FIXED
from scpdecomp.feedback.pruning import prune
from scpdecomp.feedback.request import Request
from scpdecomp.feedback.searches import Searches
from scpdecomp.feedback.settings import QUASI_NEWTON, checked_settings
from scpdecomp.feedback.structure import Structure
from scpdecomp.runtime import progress
from scpdecomp.runtime.checkpoint import opened
from scpdecomp.runtime.driver import Ending
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.limits import Limits, catching_signals
from scpdecomp.runtime.options import require_count
from scpdecomp.runtime.ranks import one_thread
from scpdecomp.runtime.verdict import Claim

# The best static gain also gives this many starts with random states, since its idle ones have no gradient.
_STARTS_AROUND_STATIC = 4


class Synthesis:
    """One call of a design function."""

    def __init__(self, request: Request, method: str, options: dict[str, Any]) -> None:
        self._began = time.perf_counter()
        self._request = request
        self._settings = checked_settings(method, options)
        self._limits = Limits(self._began + self._settings.options.time_limit, self._settings.ranks)

    def run(self, order: int, mask: Any, max_gain: Any, initial: Any) -> Design:
        """Design a controller of this structure. The arguments are the user's."""
        require_count("order", order, least=0)
        settings = self._settings
        with catching_signals(), one_thread(), np.errstate(all="ignore"):
            context = settings.ranks.agree(lambda: self._context(order, mask, max_gain, initial))
            checkpoint = opened(
                settings.checkpoint_path, settings.ranks, lambda: _fingerprint(context), settings.checkpoint_settings
            )
            obstacle = self._request.unstable_fixed_mode(SURELY_FIXED)
            if obstacle:
                return self._design(context, Ending(context.empty_report(), Claim.INFEASIBLE, obstacle, []))
            searches = Searches(settings, checkpoint)
            if order and initial is None and settings.method == QUASI_NEWTON:
                context = self._with_static_start(context, searches)
            ending = searches.run(context, settings.starts)
            if self._request.kind == SPARSE and ending.best.feasible:
                context, ending = self._pruned(context, ending, searches)
            design = self._design(context, ending)
        if settings.options.verbose:
            progress.say(design)
        return design

    def _context(self, order: int, mask: Any, max_gain: Any, initial: Any) -> Context:
        structure = Structure(self._request.plants, order, mask, max_gain)
        return self._request.context(structure, initial, self._settings, self._limits)

    def _with_static_start(self, context: Context, searches: Searches) -> Context:
        """Have a dynamic controller start from the best static one, so that it ends up no worse."""
        structure = context.structure
        k = structure.order
        try:
            static = self._context(0, structure.mask[k:, k:], structure.max_gain[k:, k:], None)
        except ModelError:
            return context
        best = searches.run(static, self._settings.starts, silent=True).best
        if not np.isfinite(best.value):
            return context
        with_idle_states = starts.open_loop(structure)
        with_idle_states[k:, k:] = best.x
        rng = np.random.default_rng(context.seed)
        around = [starts.random_gain(structure, rng, around=best.x) for _ in range(_STARTS_AROUND_STATIC)]
        return dataclasses.replace(context, initial_gains=[with_idle_states, *around])

    def _pruned(self, context: Context, ending: Ending, searches: Searches) -> tuple[Context, Ending]:
        structure = context.structure

        def search_from(K: Array) -> tuple[Context, Ending]:
            sparser = self._context(structure.order, K != 0, structure.max_gain, K * structure.scale)
            return sparser, searches.run(sparser, starts=1)

        return prune(context, ending, search_from)

    def _design(self, context: Context, ending: Ending) -> Design:
        judgement = judge(self._request, context, ending)
        return Design(
            gain=judgement.gain,
            value=judgement.verified.value,
            status=judgement.status,
            message=judgement.message,
            method=self._settings.method,
            certificate=judgement.verified.certificate,
            bound=judgement.lower_bound,
            hinf=judgement.verified.hinf,
            stationarity=judgement.stationarity,
            order=context.structure.order,
            iterations=len(ending.history),
            timings={"total": time.perf_counter() - self._began},
            history=ending.history,
            plants=self._request.plants,
            _listed=self._request.listed,
        )


def _fingerprint(context: Context) -> Fingerprint:
    """Return what tells this design problem from another, for checkpoints and between ranks."""
    goal = context.goal
    return Fingerprint(
        goal.kind,
        [(loop.M, loop.L, loop.R, loop.D22, loop.discrete) for loop in goal.all_loops],
        goal.epsilon,
        float(goal.bound),
        float(goal.weight),
        context.structure.mask,
        context.structure.limit,
        context.initial_gains,
    )
