"""One call on a two-stage problem: deals out the scenarios, sets the method up on them, and gathers the result."""

import dataclasses
import math
import re
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.errors import ModelError
from scpdecomp.methods import registry
from scpdecomp.methods.guard import Guarded
from scpdecomp.methods.protocol import CoupledMethod, ScenarioMethod
from scpdecomp.methods.registry import TWO_STAGE, Entry
from scpdecomp.methods.twostage.evaluation import Evaluation
from scpdecomp.problems import identity, two_stage_choice
from scpdecomp.problems.call import COMMON_ARGUMENTS, TIMINGS, Call, observer, result_of
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.extensive_run import extensive_round
from scpdecomp.problems.sampling import Sampling
from scpdecomp.problems.sizes import Sizes, sizes_as_vector, stated_sizes
from scpdecomp.problems.stages import Stages
from scpdecomp.runtime.driver import Checkpointer, Report, nowhere
from scpdecomp.runtime.fingerprint import Fingerprint
from scpdecomp.runtime.options import TOLERANCE, Options
from scpdecomp.runtime.result import Directory, Result
from scpdecomp.runtime.status import Status
from scpdecomp.solvers.batched.cone_barriers import KINDS
from scpdecomp.structure.judge import Judge
from scpdecomp.structure.rounds import Outcome, Round, solve_in_rounds
from scpdecomp.structure.scaling import first_scaling
from scpdecomp.structure.scenarios.blocks import Decision, ScenarioBlocks
from scpdecomp.structure.tree import Scaling
from scpdecomp.subproblem.blocks.stacking import Structure
from scpdecomp.subproblem.blocks.template import template_of
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.stages.first import FirstStage

# `TwoStage.evaluate` runs like a method of one step, which users cannot name.
_EVALUATION = Entry("evaluate", Evaluation, (), is_extensive=True)


def _of_scenarios(message: str) -> str:
    """Reword a message about the scenarios as blocks."""
    return re.sub(r"Copy (\d+) of block \d+", r"Scenario \1", message).replace("Block 0", "The second stage")


class Run:
    """With `fresh`, a sampler gives other draws than it does to a method."""

    def __init__(
        self, stages: Stages, scenarios: Any, probabilities: Array | None, samples: int | None, call: Call, fresh: bool
    ) -> None:
        self._stages = stages
        self._call = call
        self._ranks = ranks = call.ranks
        # The seconds of each of the `TIMINGS`, apart from those of the blocks that are being solved.
        self._seconds = np.zeros(len(TIMINGS))
        self._blocks: ScenarioBlocks | None = None
        # Half the width of the value's confidence interval, where it is an average over samples.
        self._margin: float | None = None
        # Whether the answer has the variables of every scenario.
        self._has_recourse = False
        leaves = stages.second.leaves
        seed = call.stated_options.seed
        self._source = ranks.agree(lambda: Sampling(scenarios, probabilities, leaves, ranks, samples, seed, fresh))
        self._source.pilot, supplied = ranks.lead(self._source.first_theta)
        for parameter in (leaves.theta.leaves[k] for k in supplied):
            if parameter.id in stages.first.leaves.theta.spans:
                raise ModelError(f"Parameter {parameter.name()} is scenario data, which the first stage cannot know.")

    def open(self, path: Any, method: Any, options: Mapping[str, Any], *more_data: Any) -> None:
        """Check that the ranks have the same problem, and open the call's checkpoint."""
        stages = self._stages
        source = self._source

        def fingerprint() -> Fingerprint:
            first, second = ([stage.objective, *stage.constraints] for stage in stages.problems)
            supplied = source.table.varying - set(stages.first.leaves.theta.spans)
            model = identity.of_model(first + second, supplied)
            return Fingerprint(model, len(first), identity.of_table(source.table), source.probabilities, *more_data)

        self._call.open(path, method, options, fingerprint, lambda: source.pilot, samples=source.samples)

    def directory(self, result: Result) -> Directory:
        """Return the directory of a result, which may come from another process, for this one's variables."""
        first = self._stages.first.leaves.x
        second = self._stages.second.leaves.x
        variables = first.leaves + [variable for variable in second.leaves if variable.id not in first.spans]
        return result._directory.renamed(variables, self._stages.problems[0].constraints)

    def solve(self, name: Any, options: Mapping[str, Any], scale: Any) -> Result:
        """Run the named method with its own `options`."""
        registry.require_known(name, TWO_STAGE)
        stages = self._stages
        ranks = self._ranks
        sizes = ranks.agree(lambda: stated_sizes(scale, stages.first.leaves.x.leaves + stages.second.leaves.x.leaves))
        name = self._call.method(name)
        if name == "auto":
            name = ranks.agree(lambda: two_stage_choice.automatic(stages, self._source, self._structures))
        entry = registry.entries_of(TWO_STAGE)[name]
        ranks.agree(lambda: two_stage_choice.require_applicable(entry, stages, self._source, self._structures))
        start = ranks.lead(stages.first.leaves.start_values)
        judge = self._judge(entry, start, sizes)
        if issubclass(entry.kind, CoupledMethod) or (entry.is_extensive and not stages.is_convex):
            return self._as_coupled_blocks(entry, options, judge, sizes)
        method = registry.configured(entry, TWO_STAGE, options, [*COMMON_ARGUMENTS, "samples"])
        return self._extensive(entry, judge) if entry.is_extensive else self._driven(entry, method, judge)

    def evaluate(self, x: Array, last: Result | None) -> Result:
        """Solve every scenario at x. Nonconvex ones start from the `last` result, to find the same local solutions."""
        stages = self._stages
        cases = self._source.all_cases
        if self._source.is_finite and self._source.samples is not None:
            raise ModelError("evaluate uses every scenario. samples= is for a Sampler.")
        if stages.has_integer_recourse and not self._structures()[1].is_linear:
            raise ModelError("evaluate needs a second stage that is linear or has no integer variables.")
        starts = None
        if last is not None and self._source.is_finite and len(last._x) == len(x) + cases.size * len(stages.own):
            starts = last._x[len(x) :].reshape(cases.size, len(stages.own))[cases.places]
        judge = self._judge(_EVALUATION, x, None)
        judge.tree.held = np.arange(len(x))
        return self._driven(_EVALUATION, Evaluation(starts), judge)

    def _bound(self, compiled: Compiled, theta: Array) -> Model:
        began = time.perf_counter()
        model = compiled.bind(theta)
        self._seconds[0] += time.perf_counter() - began
        model.seconds = {"solver": 0.0, "derivatives": 0.0}
        return model

    def _first_model(self) -> Model:
        return self._bound(self._stages.first, self._stages.first.leaves.parameter_values())

    def _second(self, entry: Entry) -> Compiled:
        return self._stages.smooth if entry.needs_smooth_scenarios else self._stages.second

    def _structures(self) -> tuple[Structure, Structure]:
        first = template_of(self._first_model())
        second = template_of(self._bound(self._stages.second, self._source.pilot))
        return first.structure, second.structure

    def _judge(self, entry: Entry, first_start: Array, sizes: Sizes | None) -> Judge:
        """Make the tree, and return its judge."""
        stages = self._stages
        is_sampled = entry.draws_samples and not self._source.is_finite
        self._tree = tree = self._ranks.agree(
            lambda: stages.tree(self._source, self._ranks, entry.needs_smooth_scenarios, is_sampled)
        )
        start = tree.spread([first_start, stages.second.leaves.start_values()], np.nan)
        start[: len(first_start)] = first_start
        vectors = [stages.first.leaves.x, stages.second.leaves.x]
        stated = tree.spread([sizes_as_vector(sizes, vector) for vector in vectors], np.nan) if sizes else None
        return Judge(tree, start, stated)

    def _first_scaling(self, judge: Judge) -> Scaling | None:
        began = time.perf_counter()
        scaling = first_scaling(judge.tree, judge.start, judge.stated)
        self._seconds[0] += time.perf_counter() - began
        return scaling

    def _scenario_blocks(self, entry: Entry, options: Options, start: Array) -> ScenarioBlocks:
        """Bind the stages in the tree's present scaling. `start` is the tree's whole scaled x."""
        stages = self._stages
        source = self._source
        second = self._second(entry)
        first_model = self._first_model()
        second_model = self._bound(second, source.pilot)
        source.check = partial(second.require_same_compiled_form, source.pilot, "The second stage")
        if entry.needs_smooth_scenarios and any(cone.kind not in KINDS for cone in second_model.form.cones.cones):
            raise ModelError(
                f"{entry.name!r} cannot take the second stage's power cones. Use cp.power, or method='admm'."
            )
        engine = self._call.engine(self._solves_linear_programs(entry))
        quiet = Options(tol=min(options.feasibility, TOLERANCE), seed=options.seed)
        node = self._tree.nodes[1]
        return ScenarioBlocks(
            FirstStage(first_model),
            second.bind,
            source,
            self._ranks,
            engine,
            options,
            start[: first_model.n],
            start[node.first],
            start[node.columns(node.local_copies)],
            nearest=lambda theta, x, y: stages.nearest.solve(engine.conic, quiet, theta, x, y),
            pinned=lambda theta, x, y: stages.pinned.solve(engine.conic, quiet, theta, x, y),
        )

    def _solves_linear_programs(self, entry: Entry) -> bool:
        if issubclass(entry.kind, CoupledMethod):
            return entry.needs_linear_blocks
        if entry.needs_smooth_scenarios or not self._stages.is_convex:
            return False
        return all(structure.is_linear for structure in self._structures())

    def _driven(self, entry: Entry, method: ScenarioMethod[Any], judge: Judge) -> Result:
        scaling = self._call.scaling(partial(self._first_scaling, judge))
        set_up = partial(self._round, entry, method)
        return self._result(entry, solve_in_rounds(judge, scaling, set_up, self._call.limits, self._stages.sign))

    def _extensive(self, entry: Entry, judge: Judge) -> Result:
        stages = self._stages
        options = self._call.stated_options

        def set_up(start: Array) -> Round:
            self._add_seconds()
            self._blocks = blocks = self._ranks.agree(lambda: self._scenario_blocks(entry, options, start))

            def explain_infeasibility() -> str:
                return blocks.explain_infeasibility() or "No first stage suits all scenarios at once."

            def completed(state: None, report: Report) -> Report:
                first, recourse = np.split(report.x, [blocks.first.n])
                if np.isnan(report.value):
                    return dataclasses.replace(report, x=np.append(first, recourse * np.nan))
                self._note_margin(blocks, first, recourse, judge.tree.objective_unit)
                return report

            shown = stages.first.leaves.x
            units = blocks.first.model.dual_units
            round_ = extensive_round(
                self._call,
                judge.tree,
                blocks.engine,
                start,
                explain_infeasibility,
                stages.directory(None),
                shown,
                units,
            )
            return round_._replace(completed=completed)

        outcome = solve_in_rounds(judge, self._first_scaling(judge), set_up, self._call.limits, stages.sign)
        return self._result(entry, outcome)

    def _note_margin(self, blocks: ScenarioBlocks, first: Array, recourse: Array, unit: float) -> None:
        """Measure the confidence interval of a sample's value, from the variables of all its scenarios."""
        if not self._source.is_finite:
            cases = self._source.all_cases
            rows = recourse.reshape(cases.size, len(self._stages.own))[cases.places]
            margin = blocks.measure(first, rows, cases).margin
            self._margin = None if margin is None else margin * unit

    def _round(self, entry: Entry, method: ScenarioMethod[Any], start: Array) -> Round:
        """Set the method up in the tree's present scaling."""
        stages = self._stages
        checkpoint = self._call.checkpoint
        options = self._call.options(method.tolerance, method.iterations)
        self._add_seconds()
        self._blocks = blocks = self._ranks.agree(lambda: self._scenario_blocks(entry, options, start))
        units, recourse_units = stages.units()
        if isinstance(method, Evaluation) and method.starts is not None:
            method = Evaluation(method.starts / recourse_units)
        guarded = Guarded(method)

        def completed(state: Any, last: Report) -> Report:
            decision = Decision(nowhere(blocks.start)) if state is None else method.finish(blocks, state)
            return dataclasses.replace(
                decision.report,
                x=self._whole_point(blocks, decision),
                stationarity=guarded.last.stationarity,
                status=last.status,
                message=last.message,
                size=last.size,
                tol=last.tol,
                is_minimum=last.is_minimum,
            )

        shown = stages.first.leaves.x
        return Round(
            method=guarded,
            context=blocks,
            options=options,
            units=units,
            completed=completed,
            dual_units=blocks.first.model.dual_units,
            observe=observer(options.callback, self._ranks, stages.directory(None), shown, lambda x: x * units),
            checkpointer=None if checkpoint is None else Checkpointer(checkpoint, method=entry.name),
            can_go_on=not (entry.is_extensive or entry.draws_samples),
        )

    def _whole_point(self, blocks: ScenarioBlocks, decision: Decision) -> Array:
        """Return the tree's x, and note what else the result needs of the decision."""
        tree = self._tree
        self._margin = None if decision.margin is None else decision.margin * tree.objective_unit
        self._has_recourse = decision.y is not None and tree.is_complete
        first = decision.report.x
        if decision.y is not None and tree.is_complete:
            return np.append(first, blocks.all_rows(decision.y))
        return np.append(first, np.full(tree.size - len(first), np.nan if tree.is_complete else 0.0))

    def _add_seconds(self) -> None:
        blocks = self._blocks
        if blocks is not None:
            for model in (blocks.first.model, blocks.model):
                self._seconds[1:] += model.seconds["solver"], model.seconds["derivatives"]
            self._seconds[1] += blocks.engine.seconds

    def _as_coupled_blocks(self, entry: Entry, options: Mapping[str, Any], judge: Judge, sizes: Sizes | None) -> Result:
        """Solve the scenarios as blocks that share the first stage."""
        stages = self._stages
        source = self._source
        defaults = entry.kind()
        common = self._call.options(defaults.tolerance, defaults.iterations)
        judge.tree.rescale(None)
        self._blocks = blocks = self._ranks.agree(lambda: self._scenario_blocks(entry, common, judge.start))
        separable = stages.as_blocks(source.scenarios, source.probabilities, joint=not entry.is_extensive)
        try:
            self._ranks.agree(separable._assembly.read_data)
            inner = separable._solve(entry, options, self._call, sizes)
        except ModelError as error:
            raise ModelError(_of_scenarios(str(error))) from error
        x, y = stages.split(inner, source.all_cases.size)
        message = _of_scenarios(inner.message)
        self._note_margin(blocks, x, y, 1.0)
        if inner.status in (Status.INFEASIBLE, Status.LOCALLY_INFEASIBLE):
            judge.tree.rescale(self._first_scaling(judge))
            scaled = self._ranks.agree(lambda: self._scenario_blocks(entry, common, judge.start / judge.tree.units()))
            message = scaled.explain_infeasibility(convex=stages.is_convex) or message
        report = Report(np.append(x, y), stages.sign * inner.value, inner.violation, False, inner.stationarity)
        report.bound = None if inner.bound is None else stages.sign * inner.bound
        result = self._result(entry, Outcome(report, inner.status, message, inner.history))
        result.timings = {key: seconds + inner.timings[key] for key, seconds in result.timings.items()}
        return result

    def _result(self, entry: Entry, outcome: Outcome) -> Result:
        stages = self._stages
        count = self._source.all_cases.size
        has_scenarios = self._has_recourse or not entry.draws_samples
        self._add_seconds()
        seconds = self._ranks.total(len(TIMINGS), lambda: [self._seconds], largest=True).tolist()
        compilations = max(stages.first.compilations, self._second(entry).compilations)
        directory = stages.directory(count if has_scenarios else None)
        result = result_of(outcome, entry.name, stages.sign, compilations, dict(zip(TIMINGS, seconds)), directory)
        if not has_scenarios:
            result._x = result._x[: stages.first.leaves.x.size]
        elif not self._source.is_finite:
            result.message += f" This holds for the {count} samples drawn."
        if result.status is Status.UNBOUNDED:
            result.bound = None
        margin = self._margin
        if margin is None and entry.draws_samples and math.isfinite(result.value):
            margin = 0.0
        if margin is not None:
            result.interval = (result.value - margin, result.value + margin)
        return result
