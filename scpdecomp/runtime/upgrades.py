"""What turns the tree of each older file format into that of the next."""

from collections.abc import Callable
from typing import Any

# Format 1 named a record by its module and class.
_TAGS_OF_FORMAT_1 = {
    "feedback.quasi_newton.Descent": "bfgs descent",
    "feedback.race.Field": "multistart state",
    "feedback.race.Runner": "multistart candidate",
    "methods.separable.excessive_gap.Pair": "excessive-gap iterate",
    "methods.separable.excessive_gap.Round": "excessive-gap round",
    "methods.separable.excessive_gap.State": "excessive-gap state",
    "methods.separable.metric.Metric": "metric",
    "methods.separable.two_level.State": "scp state",
    "methods.sequential.context.Origin": "origin",
    "methods.sequential.context.Verdict": "stationarity",
    "methods.sequential.convex.State": "convex state",
    "methods.sequential.descent.Motion": "motion",
    "methods.sequential.full_step.Linearization": "linearization",
    "methods.sequential.full_step.State": "full-step state",
    "methods.sequential.inner.State": "inner state",
    "methods.sequential.phase_one.Search": "phase 1 state",
    "methods.sequential.proposal.State": "trust-region state",
    "methods.twostage.barrier.Units": "barrier sizes",
    "methods.twostage.l_shaped.Cuts": "cuts",
    "methods.twostage.l_shaped.State": "l-shaped state",
    "methods.twostage.mirror_descent.State": "mirror-descent state",
    "runtime.driver.Report": "report",
    "runtime.result.Iteration": "iteration",
    "runtime.status.Status": "status",
    "solvers.conic.Outcome": "solver outcome",
    "solvers.newton.system.Iterate": "interior point",
    "subproblem.convex_model.Quadratic": "quadratic",
    "subproblem.convex_model.Step": "step",
    "subproblem.derivatives.tape.Derivatives": "derivatives",
    "subproblem.model.Point": "point",
    "subproblem.patterns.Pattern": "pattern",
    "subproblem.scaling.Scaling": "variation",
}
# Its searches ended with a verdict, where now they end with a claim.
_CLAIMS_OF_FORMAT_1 = {
    "CONVERGED": "OPTIMAL",
    "INFEASIBLE": "INFEASIBLE",
    "LOCALLY_INFEASIBLE": "LOCALLY_INFEASIBLE",
    "UNBOUNDED": "UNBOUNDED",
}
# Format 1 did not say which method ran. Its state tells, by its tag or by a key that no other state has.
# `inner` and `convex-concave` share theirs, and so does phase 1: for those the choice is made again.
_METHODS_OF_FORMAT_1 = {
    "trust-region state": "trust-region",
    "full-step state": "full-step",
    "excessive-gap state": "excessive-gap",
    "scp state": "scp",
    "l-shaped state": "l-shaped",
    "mirror-descent state": "mirror-descent",
    "direction": "path-newton",
    "probe": "path-gradient",
    "splitting": "admm",
    "settled": "sdm-gs-alm",
    "branches": "barrier",
}


def _with_tags(tree: Any) -> Any:
    """Return a tree of format 1 with a tag in place of each record's module and class."""
    if isinstance(tree, list):
        return [_with_tags(item) for item in tree]
    if not isinstance(tree, dict):
        return tree
    ((form, content),) = tree.items()
    if form == "dict":
        return {form: {key: _with_tags(item) for key, item in content.items()}}
    if form != "record":
        return {form: _with_tags(content)}
    module, name, parts = content
    tag = _TAGS_OF_FORMAT_1[f"{module.removeprefix('scpdecomp.')}.{name}"]
    if tag == "status" and parts in _CLAIMS_OF_FORMAT_1:
        return {form: ["claim", _CLAIMS_OF_FORMAT_1[parts]]}
    if not isinstance(parts, str):
        parts = {key: _with_tags(item) for key, item in parts.items()}
    return {form: [tag, parts]}


def _method_of(state: Any) -> str | None:
    """Return the name of the method that a stored state belongs to, if the state tells."""
    if not isinstance(state, dict):
        return None
    clues = state["record"][:1] if "record" in state else state.get("dict", ())
    for clue in clues:
        if clue in _METHODS_OF_FORMAT_1:
            return _METHODS_OF_FORMAT_1[clue]
    return None


def _from_format_1(tree: Any) -> Any:
    """Return a tree of format 1 in format 2. Its runs were in the user's units, which a missing scaling still means."""
    tree = _with_tags(tree)
    content = tree["dict"]
    if "run" in content:
        content["method"] = _method_of(content["run"]["dict"]["state"])
    return tree


# By the version that each one reads.
UPGRADES: dict[int, Callable[[Any], Any]] = {1: _from_format_1}
