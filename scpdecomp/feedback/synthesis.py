"""From checked arguments to a verified design: scale, search, then measure and certify the user's own closed loops."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.feedback import limits, measures, starts
from scpdecomp.feedback.certificate import Certificate, certify
from scpdecomp.feedback.convex_steps import ConvexSteps
from scpdecomp.feedback.design import Design
from scpdecomp.feedback.goals import ABSCISSA, H2, HINF, SPARSE, STABILIZE, Goal, has_feedthrough
from scpdecomp.feedback.norms import h2_norm, hinf_norm, is_stable
from scpdecomp.feedback.plant import Plant
from scpdecomp.feedback.race import Course, Race
from scpdecomp.feedback.structure import Structure, augment, matrix_option
from scpdecomp.problems import identity
from scpdecomp.runtime import progress
from scpdecomp.runtime.checkpoint import UNFINISHED, opened
from scpdecomp.runtime.driver import Checkpointer, Ending, Report, View, asks_to_stop, drive
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.limits import Limits, catching_signals
from scpdecomp.runtime.options import Options, given, require_count
from scpdecomp.runtime.ranks import Ranks, one_thread
from scpdecomp.runtime.result import Iteration
from scpdecomp.runtime.status import Status
from scpdecomp.runtime.verdict import Claim, Findings, verdict

METHODS = ("auto", "quasi-newton", "inner", "convex-concave")
_COMMON = ("tol", "max_iters", "time_limit", "seed", "verbose", "callback")
_OF_CONVEX_STEPS = ("solver", "solver_options", "weights", "extrapolate", "regularization")
_TOLERANCE = 1e-3
# Rank tests for a mode that no controller moves: one that rounding cannot fool, and one to explain a failure.
_SURELY_FIXED, _NEARLY_FIXED = 1e-12, 1e-7


class Request(NamedTuple):
    """What to design. `limited` holds the plants whose H-infinity norm must be at most `bound`."""

    kind: str
    plants: list[Plant]
    listed: bool
    epsilon: float = 0.0
    limited: Sequence[Plant] = ()
    bound: float = np.inf
    weight: float = 1.0


def _fingerprint(course: Course) -> Fingerprint:
    goal, structure = course.goal, course.structure
    loops = [(loop.M, loop.L, loop.R, loop.D22, loop.discrete) for loop in (*goal.loops, *goal.limited)]
    return Fingerprint(
        goal.kind,
        loops,
        goal.epsilon,
        float(goal.bound),
        float(goal.weight),
        structure.mask,
        structure.limit,
        course.given,
    )


class Synthesis:
    def __init__(self, request: Request, method: str, options: dict[str, Any]) -> None:
        self._began, self._request = time.perf_counter(), request
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
        self._method = "quasi-newton" if method == "auto" else method
        known = (*_COMMON, *_OF_CONVEX_STEPS, "starts", "comm", "checkpoint")
        for name in options:
            if name not in known:
                raise unknown_name("option", name, (*known, "order", "mask", "max_gain", "initial"))
        options = given(**options)
        for name in options:
            if name in _OF_CONVEX_STEPS and self._method == "quasi-newton":
                raise ModelError(f"The option {name!r} needs method='inner' or 'convex-concave'.")
        self._options = Options(**{name: options[name] for name in _COMMON if name in options})
        self._solve_options = {name: options[name] for name in _OF_CONVEX_STEPS if name in options}
        self._starts = options.get("starts")
        if self._starts is not None:
            require_count("starts", self._starts, least=1)
        shared = "comm" in options or (self._starts or 1) > 1
        self._ranks = Ranks(options.get("comm"), alone=not shared)
        self._limits = Limits(self._began + self._options.time_limit, self._ranks)
        self._path, self._searches, self._is_cut_short = options.get("checkpoint"), 0, False
        self._settings = identity.settings(method, None, options, {}, starts=self._starts, **self._solve_options)

    def run(self, order: int, mask: Any, max_gain: Any, initial: Any) -> Design:
        require_count("order", order, least=0)
        with catching_signals(), one_thread(), np.errstate(all="ignore"):
            course = self._ranks.agree(lambda: self._course(order, mask, max_gain, initial))
            self._kept = opened(self._path, self._ranks, lambda: _fingerprint(course), self._settings)
            reason = self._fixed_mode(course.goal, _SURELY_FIXED)
            if reason:
                nothing = Report(np.zeros(course.structure.shape), np.inf, np.inf, False)
                return self._design(course, Ending(nothing, Claim.INFEASIBLE, reason, []))
            if order and initial is None and self._method == "quasi-newton":
                course = self._with_static_start(course, max_gain)
            ending = self._search(course)
            if self._request.kind == SPARSE and ending.best.feasible:
                course, ending = self._prune(course, ending, max_gain)
            design = self._design(course, ending)
        if self._options.verbose:
            progress.say(design)
        return design

    def _course(self, order: int, mask: Any, max_gain: Any, initial: Any) -> Course:
        request = self._request
        structure = Structure(request.plants, order, mask, max_gain)
        loops = [structure.loop(plant) for plant in request.plants]
        if request.epsilon:
            loops = [loop.resolvent() for loop in loops]
        limited = [structure.loop(plant) for plant in request.limited]
        prices = structure.scale if request.kind == SPARSE else 0.0
        goal = Goal(request.kind, loops, request.epsilon, limited, request.bound, request.weight, prices)
        if request.kind == H2 and not structure.discrete:
            structure.forbid_feedthrough(loops)
        gains = [] if initial is None else [matrix_option("initial", initial, structure.shape, order) / structure.scale]
        if gains and not np.isfinite(gains[0]).all():
            raise ModelError("initial has infinite entries.")
        tol, seed = self._options.tol or _TOLERANCE, self._options.seed
        return Course(goal, structure, gains, self._floor(structure), tol, seed, self._ranks, self._limits)

    def _floor(self, structure: Structure) -> float:
        """Return a cheap lower bound. It holds for any order, so it comes from the plants without controller states."""
        request = self._request
        static = structure if structure.order == 0 else Structure(request.plants, 0, None, None)
        loops = self._static_loops = [static.loop(plant) for plant in request.plants]
        if request.kind == H2:
            return max(map(limits.h2_bound, loops))
        if request.kind == HINF:
            return max(limits.frequency_bound(loop, structure.speeds) for loop in loops)
        if request.kind != ABSCISSA:
            return -np.inf
        poles = np.array([pole for loop in loops for pole, _ in limits.fixed_modes(loop, _SURELY_FIXED)])
        return (
            float(measures.growth(poles, structure.discrete).max(initial=0.0 if structure.discrete else -np.inf))
            + request.epsilon
        )

    def _fixed_mode(self, goal: Goal, tolerance: float) -> str:
        for k, loop in enumerate(self._static_loops):
            for pole, why in limits.fixed_modes(loop, tolerance):
                if (
                    measures.growth(np.array(pole), loop.discrete)
                    >= loop.discrete - tolerance * np.abs(loop.M[: loop.n, : loop.n]).max()
                ):
                    which, nearly = (
                        f"Plant {k}" if self._request.listed else "The plant",
                        "nearly " * (tolerance > _SURELY_FIXED),
                    )
                    text = f"{pole.real:.6g}" + (f" +/- {pole.imag:.6g}j" if pole.imag else "")
                    return f"{which} has an unstable mode at {text} that is {nearly}{why}, so no controller moves it."
        return ""

    def _with_static_start(self, course: Course, max_gain: Any) -> Course:
        """A dynamic controller starts from the best static one, so that it ends up no worse."""
        structure, k = course.structure, course.structure.order
        try:
            static = self._course(0, structure.mask[k:, k:], structure.max_gain[k:, k:], None)
        except ModelError:
            return course
        quiet = dataclasses.replace(self._options, verbose=False, callback=None)
        best = self._raced(Race(self._starts), static, quiet, None).best
        if not np.isfinite(best.value):
            return course
        rng, exact = np.random.default_rng(course.seed), starts.open_loop(structure)
        exact[k:, k:] = best.x
        return dataclasses.replace(
            course, given=[exact, *(starts.random_gain(structure, rng, best.x) for _ in range(4))]
        )

    def _search(self, course: Course, count: int | None = None) -> Ending:
        options, count = self._options, count or self._starts
        if self._method == "quasi-newton":
            callback = options.callback

            def observe(row: Iteration, _: Array) -> bool:
                return callback is not None and asks_to_stop(callback(row))

            return self._raced(Race(count), course, options, observe)
        if (count or 1) > 1:
            options = dataclasses.replace(options, verbose=False)

        def search(checkpointer: Checkpointer | None) -> Ending:
            steps = course, self._method, options, self._solve_options, checkpointer if self._ranks.size == 1 else None
            return min(
                self._ranks.map(lambda k: ConvexSteps(*steps).run(k), count or 1, "start"),
                key=lambda ending: ending.best.rank(),
            )

        return self._once(search)

    def _raced(self, race: Race, course: Course, options: Options, observe: Any) -> Ending:
        return self._once(
            lambda checkpointer: drive(race, course, options, self._limits, View(), observe, checkpointer)
        )

    def _once(self, search: Callable[[Checkpointer | None], Ending]) -> Ending:
        """A design is a fixed series of searches, and a checkpoint keeps each under its number."""
        self._searches, kept = self._searches + 1, self._kept
        name = f"search {self._searches}"
        if kept and f"{name} ended" in kept.content:
            return Ending(*kept.content[f"{name} ended"])
        ending = search(None if kept is None or self._is_cut_short else Checkpointer(kept, name))
        self._is_cut_short |= ending.status in UNFINISHED
        if kept and not self._is_cut_short:
            kept.write(lambda: {name: None, f"{name} ended": tuple(ending[:4])})
        return ending

    def _prune(self, course: Course, ending: Ending, max_gain: Any) -> tuple[Course, Ending]:
        """Descent only approaches zeros. Fix the entries that cost next to nothing there, and descend on the rest."""
        for _ in range(3):
            K, structure = ending.best.x.copy(), course.structure
            allowed = ending.best.value + course.tol * course.unit(ending.best.value)
            sizes = np.abs(K * structure.scale)
            order = np.argsort(sizes, axis=None)
            for count in range(K.size, 0, -1):
                trial = K.copy()
                trial.flat[order[:count]] = 0
                tiny = sizes.flat[order[count - 1]] <= 1e-3 * sizes.max()
                if course.goal.score(trial).value <= (np.finfo(float).max if tiny else allowed):
                    K = trial
                    break
            if np.count_nonzero(K) == structure.mask.sum():
                break
            smaller = self._course(structure.order, K != 0, max_gain, K * structure.scale)
            again = self._search(smaller, 1)
            if not again.best.value <= allowed:
                break
            course, ending = smaller, again._replace(history=ending.history + again.history)
            for number, row in enumerate(ending.history, 1):
                row.iteration = number
        # A conic solver's zeros are not exact, and merged poles are so sensitive that even they move the abscissa.
        sizes = np.abs(ending.best.x * course.structure.scale)
        clean = course.report(np.where(sizes > 1e-7 * largest(sizes), ending.best.x, 0.0))
        if clean.feasible and clean.value <= ending.best.value + 1e-2 * course.unit(ending.best.value):
            clean.stationarity = ending.best.stationarity
            ending = ending._replace(best=clean)
        return course, ending

    def _design(self, course: Course, ending: Ending) -> Design:
        request, structure, (best, status, message, history, _) = self._request, course.structure, ending
        gain, value, hinf, certificate = structure.unscale(best.x), np.inf, None, None
        bound = course.floor
        stable = status is not Claim.INFEASIBLE and course.goal.instability(best.x).value < 0
        if stable:
            # The search saw the plants in other coordinates, which can hide a pole within rounding of the boundary.
            loops = (augment(plant, structure.order).close(gain) for plant in (*request.plants, *request.limited))
            stable = all(map(is_stable, loops))
        if stable:
            value, hinf, certificate = self._verify(course, gain)
            if request.kind == HINF and course.gap(value) > course.tol and time.perf_counter() < self._limits.deadline:
                bound = max(bound, *(limits.full_order_bound(loop, value) for loop in self._static_loops))
                if status is Status.STALLED and 0 <= value - bound <= course.tol * value:
                    status, message = Claim.OPTIMAL, "The value meets a lower bound, so it is globally optimal."
                    best.stationarity = 1 - bound / value
            searched = course.goal.score(best.x).value if request.kind != STABILIZE else value
            is_confirmed = value <= searched + course.tol * course.unit(value) and (hinf or 0) <= request.bound
            if status is Claim.OPTIMAL:
                doubt = "" if is_confirmed else "The closed loop is too ill conditioned to confirm the search's value."
                status, message = verdict(status, message, Findings(is_feasible=True, doubt=doubt))
            if certificate is None:
                message += (
                    " There is no certificate: the closed loop is too ill conditioned to check one in floating point."
                )
        elif status is not Claim.INFEASIBLE:
            if status in (Claim.OPTIMAL, Status.STALLED):
                status, message = Claim.LOCALLY_INFEASIBLE, "No start became stable."
            excess = course.goal.instability(best.x).value + structure.discrete
            advice = f"The best {'spectral radius' if structure.discrete else 'abscissa'} found is {excess:.6g}. "
            advice += "A higher order, more starts or a looser mask or max_gain may help."
            message += " " + (self._fixed_mode(course.goal, _NEARLY_FIXED) or advice)
        if isinstance(status, Claim):
            status, message = verdict(status, message, Findings(is_feasible=False))
        timings = {"total": time.perf_counter() - self._began}
        proven = min(bound, value) if stable and np.isfinite(bound) and bound <= value + 1e-6 * abs(value) else None
        return Design(
            gain if stable else None,
            value,
            status,
            message,
            self._method,
            certificate,
            proven,
            hinf,
            best.stationarity,
            structure.order,
            len(history),
            timings,
            history,
            request.plants,
            request.listed,
        )

    def _verify(self, course: Course, gain: Array) -> tuple[float, float | None, Certificate | None]:
        request, order = self._request, course.structure.order
        loops = [augment(plant, order) for plant in request.plants]
        systems = [(loop.resolvent() if request.epsilon else loop).close(gain) for loop in loops]
        if request.kind == HINF:
            kind, value = "hinf", max(map(hinf_norm, systems))
        elif request.kind == H2:
            if not (course.structure.discrete or any(has_feedthrough(loop, gain) for loop in loops)):
                systems = [system._replace(D=0 * system.D) for system in systems]
            kind, value = "h2", max(map(h2_norm, systems))
        elif request.epsilon:
            kind = "pseudo-abscissa"
            value = max(measures.pseudo_abscissa(system, request.epsilon, thorough=True)[0] for system in systems)
        else:
            kind = "abscissa"
            value = max(float(measures.growth(np.linalg.eigvals(s.A), s.discrete).max()) for s in systems)
        unit = max(value, 1e-9) if request.kind in (HINF, H2) else abs(value - course.structure.discrete)
        certificate = certify(kind, systems, value, unit, request.epsilon) if np.isfinite(value) else None
        if request.kind == SPARSE:
            value = request.weight * value + float(np.abs(gain).sum())
        if not request.limited:
            return value, None, certificate
        systems = [augment(plant, order).close(gain) for plant in request.limited]
        hinf = max(map(hinf_norm, systems))
        second = certify("hinf", systems, hinf, max(hinf, 1e-9))
        return value, hinf, dataclasses.replace(certificate, hinf=second) if certificate and second else None
