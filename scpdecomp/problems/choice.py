"""Which method solves a `Problem`."""

from collections.abc import Mapping, Sequence
from typing import Any

from scpdecomp.methods import registry
from scpdecomp.methods.registry import PROBLEM, Traits
from scpdecomp.methods.sequential.convex import Convex
from scpdecomp.problems.call import COMMON_ARGUMENTS
from scpdecomp.runtime.driver import Steps
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.explain import place
from scpdecomp.subproblem.marking import BILINEAR, EXACT, OVERESTIMATE, Site


def automatic(sites: Sequence[Site]) -> str:
    """Return the name of the method that ``"auto"`` picks for a problem with these marked parts."""
    if all(site.kind == EXACT for site in sites):
        return "full-step"
    if not all(site.boundable for site in sites):
        return "trust-region"
    if any(site.in_matrix for site in sites):
        return "convex-concave"
    # Scalar products converge faster with their exact Hessian than with an overestimate.
    if any(site.kind == BILINEAR for site in sites):
        return "trust-region"
    if any(site.kind == OVERESTIMATE for site in sites):
        return "inner"
    return "convex-concave"


def choose(name: Any, sites: Sequence[Site], options: Mapping[str, Any]) -> tuple[str, Steps]:
    """Return the method's name, and the method with its options. On a convex problem, all methods are one."""
    registry.require_known(name, PROBLEM)
    entry = registry.entries_of(PROBLEM)[automatic(sites) if name == "auto" else name]
    method = registry.configured(entry, PROBLEM, options, [*COMMON_ARGUMENTS, "starts"])
    if all(site.kind == EXACT for site in sites):
        return entry.name, Convex()
    registry.require_applicable(entry, PROBLEM, _traits(sites))
    return entry.name, method


def _traits(sites: Sequence[Site]) -> Traits:
    site = next((site for site in sites if not site.boundable), None)
    if site is None:
        return Traits(nonconvex="The problem")
    why = "it counts on both sides, as in an equality" if site.side == 0 else "its curvature is not known"
    return Traits(nonconvex="The problem", without_safe_bound=f"{describe(site.expr)} in {place(site)}: {why}")
