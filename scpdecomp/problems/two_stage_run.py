"""One call on a two-stage problem: chooses the method, builds its context, and gathers the result."""

import dataclasses
import math
import re
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.methods.consensus.admm import Admm
from scpdecomp.methods.consensus.sdm_gs_alm import SdmGsAlm
from scpdecomp.methods.guard import Guarded
from scpdecomp.methods.twostage.barrier import Barrier
from scpdecomp.methods.twostage.evaluation import Evaluation
from scpdecomp.methods.twostage.extensive import Extensive
from scpdecomp.methods.twostage.l_shaped import LShaped
from scpdecomp.methods.twostage.mirror_descent import MirrorDescent
from scpdecomp.problems import choice, identity
from scpdecomp.problems.call import Call
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.sampling import Sampling
from scpdecomp.problems.sizes import Sizes, laid_out, stated_sizes
from scpdecomp.problems.stages import Stages
from scpdecomp.runtime.checkpoint import Checkpoint, opened
from scpdecomp.runtime.driver import Checkpointer, Report, asks_to_stop, nowhere
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.options import Options, configure
from scpdecomp.runtime.result import Directory, Iteration, Result
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.cone_barriers import KINDS
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.rounds import Outcome, Round, solve_in_rounds
from scpdecomp.structure.scaling import first_scaling
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.blocks.template import template_of
from scpdecomp.subproblem.stages.first import FirstStage

METHODS: dict[str, type] = {
    "l-shaped": LShaped,
    "barrier": Barrier,
    "mirror-descent": MirrorDescent,
    "admm": Admm,
    "sdm-gs-alm": SdmGsAlm,
    "monolithic": Extensive,
}
_COMMON = [*(name for name in choice.COMMON if name != "starts"), "samples"]
# Up to this many entries, a nonlinear convex problem is solved faster whole than by cuts.
_SMALL = 300_000


def _of_scenarios(message: str) -> str:
    return re.sub(r"Copy (\d+) of block \d+", r"Scenario \1", message).replace("Block 0", "The second stage")


class Run:
    """With `fresh`, a sampler gives other draws than it does to a method."""

    def __init__(
        self, stages: Stages, scenarios: Any, probabilities: Array | None, samples: int | None, call: Call, fresh: bool
    ) -> None:
        self._stages, self._call, seed = stages, call, call.common.get("seed", 0)
        # The seconds spent compiling, solving and differentiating, apart from those of the context that is running.
        self._seconds = np.zeros(3)
        self._running: ScenarioBlocks | None = None
        self._margin: float | None = None
        self._has_rows = False
        self._ranks, self._limits = ranks, _ = call.ranks, call.limits
        leaves = stages.second.leaves
        self._source = ranks.agree(lambda: Sampling(scenarios, probabilities, leaves, ranks, samples, seed, fresh))
        self._source.pilot, random = ranks.lead(self._source.first_theta)
        for parameter in (leaves.theta.leaves[k] for k in random):
            if parameter.id in stages.first.leaves.theta.spans:
                raise ModelError(f"Parameter {parameter.name()} is scenario data, which the first stage cannot know.")

    def _bound(self, compiled: Compiled, theta: Array) -> Any:
        began, model = time.perf_counter(), compiled.bind(theta)
        self._seconds[0] += time.perf_counter() - began
        model.seconds = {"solver": 0.0, "derivatives": 0.0}
        return model

    def _structures(self) -> list[Any]:
        stages = self._stages
        pairs = (stages.first, stages.first.leaves.parameter_values()), (stages.second, self._source.pilot)
        return [template_of(self._bound(*pair)).structure for pair in pairs]

    def _automatic(self) -> str:
        stages = self._stages
        if stages.second.leaves.integer[stages.own].any():
            # Its blocks must be bounded.
            structures, first = (
                self._structures(),
                FirstStage(stages.first.bind(stages.first.leaves.parameter_values())),
            )
            is_whole = all(own.is_linear for own in structures) and not np.isfinite(first.box).all()
            return "monolithic" if is_whole else "sdm-gs-alm"
        if not stages.is_convex:
            return "barrier"
        second = self._structures()[1]
        is_small = (len(second.A.rows) + len(second.P.rows)) * self._source.whole.size <= _SMALL
        return (
            "monolithic" if is_small and not second.is_linear and not stages.first.leaves.integer.any() else "l-shaped"
        )

    def _require(self, name: str) -> None:
        """Say why a method does not apply."""
        stages, source = self._stages, self._source
        whole_first, whole_second = stages.first.leaves.integer.any(), stages.second.leaves.integer[stages.own].any()
        nonconvex = [stage for stage in ("first", "second") if not getattr(stages, stage).is_convex]
        if source.is_finite and source.samples is not None and name != "mirror-descent":
            raise ModelError(f"The method {name!r} uses every scenario. samples= is for a Sampler or 'mirror-descent'.")
        if nonconvex and (whole_first or whole_second):
            raise ModelError(
                f"The {nonconvex[0]} stage is not convex, and no method takes that with integer variables."
            )
        if nonconvex and name in ("l-shaped", "mirror-descent", "sdm-gs-alm"):
            raise ModelError(f"The {nonconvex[0]} stage is not convex, which {name!r} needs. Use method='barrier'.")
        if whole_second and name not in ("sdm-gs-alm", "monolithic"):
            raise ModelError(
                f"The second stage has integer variables, which {name!r} cannot take. Use method='sdm-gs-alm'."
            )
        if whole_first and name not in ("sdm-gs-alm", "monolithic", "l-shaped"):
            raise ModelError(
                f"The first stage has integer variables, which {name!r} cannot take. Use method='l-shaped'."
            )
        if (whole_first or whole_second) and name != "sdm-gs-alm":
            first, second = self._structures()
            if not first.is_linear:
                raise ModelError(
                    "A first stage with integer variables must be linear. Move the rest to the second stage."
                )
            if not second.is_linear and name == "monolithic":
                other = "sdm-gs-alm" if whole_second else "l-shaped"
                raise ModelError(f"With integer variables, 'monolithic' needs a linear problem. Use method={other!r}.")

    def opened(self, path: Any, settings: Mapping[str, Any], *more: Any) -> Checkpoint | None:
        def fingerprint() -> Fingerprint:
            source, roots = self._source, [[stage.objective, *stage.constraints] for stage in self._stages.problems]
            supplied = source.table.varying - set(self._stages.first.leaves.theta.spans)
            model = identity.of_model(roots[0] + roots[1], supplied)
            return Fingerprint(model, len(roots[0]), identity.of_table(source.table), source.probabilities, *more)

        return opened(path, self._ranks, fingerprint, settings, lambda: self._source.pilot)

    def directory(self, result: Result) -> Directory:
        """Return that of a result which may come from another process."""
        first, second = (stage.leaves.x for stage in (self._stages.first, self._stages.second))
        variables = first.leaves + [variable for variable in second.leaves if variable.id not in first.spans]
        return result._directory.renamed(variables, self._stages.problems[0].constraints)

    def solve(self, name: str, own: Mapping[str, Any], kept: Checkpoint | None, scale: Any) -> Result:
        if name != "auto" and (not isinstance(name, str) or name not in METHODS):
            raise unknown_name("method", name, ["auto", *METHODS])
        stages, ranks = self._stages, self._ranks
        sizes = ranks.agree(lambda: stated_sizes(scale, stages.first.leaves.x.leaves + stages.second.leaves.x.leaves))
        name = kept.method(name) if kept else name
        name = ranks.agree(self._automatic) if name == "auto" else name
        ranks.agree(lambda: self._require(name))
        start = ranks.lead(stages.first.leaves.start_values)
        if name in ("admm", "sdm-gs-alm") or (name == "monolithic" and not stages.is_convex):
            return self._through_blocks(name, own, start, kept, sizes)
        return self._driven(name, configure(name, METHODS, own, _COMMON), start, kept, sizes)

    def evaluate(self, x: Array, last: Result | None) -> Result:
        """Nonconvex scenarios start from an earlier result, so that they find the same local solutions."""
        stages, cases, starts = self._stages, self._source.whole, None
        if self._source.is_finite and self._source.samples is not None:
            raise ModelError("evaluate uses every scenario. samples= is for a Sampler.")
        if stages.second.leaves.integer[stages.own].any() and not self._structures()[1].is_linear:
            raise ModelError("evaluate needs a second stage that is linear or has no integer variables.")
        if last is not None and self._source.is_finite and len(last._x) == len(x) + cases.size * len(stages.own):
            starts = last._x[len(x) :].reshape(cases.size, len(stages.own))[cases.places]
        return self._driven("evaluate", Evaluation(starts), x, None, None)

    def _context(self, name: str, options: Options, start: Array) -> ScenarioBlocks:
        """`start` is scaled, and has the first stage and then a scenario's own variables."""
        stages, source = self._stages, self._source
        second = stages.smooth if name == "barrier" else stages.second
        first, model = (
            self._bound(stages.first, stages.first.leaves.parameter_values()),
            self._bound(second, source.pilot),
        )
        source.check = partial(second.require_one_form, source.pilot, "The second stage")
        if name == "barrier" and any(cone.kind not in KINDS for cone in model.form.cones.cones):
            raise ModelError("'barrier' cannot take the second stage's power cones. Use cp.power, or method='admm'.")
        convex = name != "barrier" and stages.is_convex
        linear = convex and name != "admm" and all(own.is_linear for own in self._structures())
        engine = self._call.engine(linear or name == "sdm-gs-alm")
        quiet = Options(tol=min(options.feasibility, 1e-6), seed=options.seed)

        def tied(kind: str) -> Any:
            return lambda *values: getattr(stages, kind).solve(engine.conic, quiet, *values)

        starts = start[: first.n], start[self._tree.nodes[1].first]
        own = FirstStage(first), second.bind, source, self._ranks, engine, options, *starts
        return ScenarioBlocks(*own, tied("nearest"), tied("pinned"))

    def _plant(self, name: str, start: Array, sizes: Sizes | None) -> Judge:
        """Make the tree, and return its judge. `start` is that of the first stage."""
        stages, ranks = self._stages, self._ranks
        is_sampled = name == "mirror-descent" and not self._source.is_finite
        self._tree = tree = ranks.agree(lambda: stages.tree(self._source, ranks, name == "barrier", is_sampled))
        vectors = [stages.first.leaves.x, stages.second.leaves.x]
        whole = tree.spread([start, stages.second.leaves.start_values()], np.nan)
        whole[: len(start)] = start
        if name == "evaluate":
            tree.held = np.arange(len(start))
        stated = tree.spread([laid_out(sizes, vector) for vector in vectors], np.nan) if sizes else None
        return Judge(tree, whole, stated)

    def _first_scaling(self, judge: Judge) -> Scaling | None:
        began, scaling = time.perf_counter(), first_scaling(judge.tree, judge.start, judge.stated)
        self._seconds[0] += time.perf_counter() - began
        return scaling

    def _driven(self, name: str, method: Any, start: Array, kept: Checkpoint | None, sizes: Sizes | None) -> Result:
        judge = self._plant(name, start, sizes)
        scaling = self._call.scaling(kept, partial(self._first_scaling, judge))
        ending = solve_in_rounds(
            judge, scaling, partial(self._round, name, method, kept), self._limits, self._stages.sign
        )
        return self._result(name, ending)

    def _round(self, name: str, method: Any, kept: Checkpoint | None, start: Array) -> Round:
        stages, ranks, tree, options = self._stages, self._ranks, self._tree, self._call.options(method)
        self._add_seconds()
        self._running = context = ranks.agree(lambda: self._context(name, options, start))
        directory, (units, y_units) = stages.directory(None), stages.units()
        if isinstance(method, Evaluation) and method.starts is not None:
            method = Evaluation(method.starts / y_units)
        guarded = Guarded(method)

        def observe(row: Iteration, x: Array) -> bool:
            seen = dataclasses.replace(row, _point=(directory, x * units))
            with stages.first.leaves.x.assigned(x * units):
                return asks_to_stop(ranks.agree(lambda: options.callback(seen)))  # type: ignore[misc]

        def whole(state: Any, last: Report) -> Report:
            report, y, margin = Decision(nowhere(context.start)) if state is None else method.finish(context, state)
            self._margin = margin and margin * tree.objective_unit
            self._has_rows = y is not None and tree.is_complete
            rows = (
                np.full(tree.size - len(report.x), np.nan) if y is None or not self._has_rows else context.all_rows(y)
            )
            x = np.append(report.x, rows if tree.is_complete else np.zeros(len(rows)))
            figures = {
                "x": x,
                "stationarity": guarded.last.stationarity,
                "status": last.status,
                "message": last.message,
            }
            return dataclasses.replace(report, size=last.size, tol=last.tol, is_minimum=last.is_minimum, **figures)

        checkpointer, watch = Checkpointer(kept, method=name) if kept else None, options.callback and observe
        can_go_on = name in ("l-shaped", "barrier")
        return Round(
            guarded, context, options, units, whole, context.first.model.dual_units, watch, checkpointer, can_go_on
        )

    def _add_seconds(self) -> None:
        if (context := self._running) is not None:
            first, second = context.first.model.seconds, context.model.seconds
            self._seconds[1:] += [first[key] + second[key] for key in ("solver", "derivatives")]
            self._seconds[1] += context.engine.seconds

    def _through_blocks(
        self, name: str, own: Mapping[str, Any], start: Array, kept: Checkpoint | None, sizes: Sizes | None
    ) -> Result:
        """Solve the scenarios as blocks that share the first stage."""
        stages, source, options = self._stages, self._source, self._call.options(METHODS[name])
        judge = self._plant(name, start, sizes)
        judge.tree.rescale(None)
        self._running = context = self._ranks.agree(lambda: self._context(name, options, judge.start))
        blocks = stages.as_blocks(source.scenarios, source.probabilities, joint=name != "monolithic")
        try:
            self._ranks.agree(blocks._assembly.read_data)
            inner = blocks._solve(name, own, self._call, kept, sizes)
        except ModelError as error:
            raise ModelError(_of_scenarios(str(error))) from error
        (x, y), message = stages.split(inner, source.whole.size), _of_scenarios(inner.message)
        if not source.is_finite:
            self._margin = context.measure(x, y[source.whole.places], source.whole).margin
        if inner.status in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE):
            judge.tree.rescale(self._first_scaling(judge))
            context = self._ranks.agree(lambda: self._context(name, options, judge.start / judge.tree.units()))
            message = context.blame(convex=stages.is_convex) or message
        report = Report(np.append(x, y), stages.sign * inner.value, inner.violation, False, inner.stationarity)
        report.bound = None if inner.bound is None else stages.sign * inner.bound
        result = self._result(name, Outcome(report, inner.status, message, inner.history))
        result.timings = {key: seconds + inner.timings[key] for key, seconds in result.timings.items()}
        return result

    def _result(self, name: str, ending: Outcome) -> Result:
        stages, source, report, margin = self._stages, self._source, ending.best, self._margin
        count, message, x, directory = source.whole.size, ending.message, report.x, stages.directory(None)
        if name != "mirror-descent" or self._has_rows:
            directory = stages.directory(count)
            message += f" This holds for the {count} samples drawn." * (not source.is_finite)
        else:
            x = x[: stages.first.leaves.x.size]
        self._add_seconds()
        seconds = self._ranks.total(3, lambda: [self._seconds], largest=True).tolist()
        value = stages.sign * report.value
        if margin is None and name == "mirror-descent" and math.isfinite(value):
            margin = 0.0
        assert isinstance(ending.status, Status)
        return Result(
            ending.status,
            message,
            name,
            value,
            report.violation,
            report.stationarity,
            None if report.bound is None or ending.status is Status.UNBOUNDED else stages.sign * report.bound,
            len(ending.history),
            max(stages.first.compilations, (stages.smooth if name == "barrier" else stages.second).compilations),
            dict(zip(("compile", "solver", "derivatives"), seconds)),
            ending.history,
            x,
            report.z,
            directory,
            interval=None if margin is None else (value - margin, value + margin),
        )
