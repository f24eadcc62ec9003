"""Which method solves a `Problem`, and why another does not apply."""

from collections.abc import Mapping, Sequence
from typing import Any

from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.methods.sequential.convex import Convex
from scpdecomp.methods.sequential.full_step import FullStep
from scpdecomp.methods.sequential.inner import ConvexConcave, Inner
from scpdecomp.methods.sequential.trust_region import TrustRegion
from scpdecomp.runtime.driver import Method
from scpdecomp.runtime.options import configure
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.explain import place
from scpdecomp.subproblem.marking import BILINEAR, EXACT, OVERESTIMATE, Site

METHODS: dict[str, type] = {
    "trust-region": TrustRegion,
    "full-step": FullStep,
    "inner": Inner,
    "convex-concave": ConvexConcave,
}
BOUNDING = ("inner", "convex-concave")
COMMON = (
    "method solver solver_options tol max_iters time_limit seed verbose callback checkpoint comm starts scale".split()
)


def automatic(sites: Sequence[Site]) -> str:
    if all(site.kind == EXACT for site in sites):
        return "full-step"
    if not all(site.boundable for site in sites):
        return "trust-region"
    if any(site.in_matrix for site in sites):
        return "convex-concave"
    # Scalar products converge faster with their exact Hessian than with an overestimate.
    if any(site.kind == BILINEAR for site in sites):
        return "trust-region"
    return "inner" if any(site.kind == OVERESTIMATE for site in sites) else "convex-concave"


def choose(name: Any, sites: Sequence[Site], own: Mapping[str, Any]) -> tuple[str, Method]:
    if name == "auto":
        name = automatic(sites)
    if not isinstance(name, str) or name not in METHODS:
        raise unknown_name("method", name, ["auto", *METHODS])
    method = configure(name, METHODS, own, COMMON)
    if all(site.kind == EXACT for site in sites):
        return name, Convex()
    unbounded = next((site for site in sites if not site.boundable), None)
    if name in BOUNDING and unbounded is not None:
        why = "it counts on both sides, as in an equality" if unbounded.side == 0 else "its curvature is not known"
        raise ModelError(
            f"The method {name!r} needs a safe convex bound for every nonconvex part, but there is none for "
            f"{describe(unbounded.expr)} in {place(unbounded)}: {why}. Use method='trust-region'."
        )
    return name, method
