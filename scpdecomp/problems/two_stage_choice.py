"""Which method solves a `TwoStage`, and why another does not apply."""

from collections.abc import Callable

import numpy as np

from scpdecomp.errors import ModelError
from scpdecomp.methods import registry
from scpdecomp.methods.registry import TWO_STAGE, Entry, Integers, Traits
from scpdecomp.problems.sampling import Sampling
from scpdecomp.problems.stages import Stages
from scpdecomp.subproblem.blocks.stacking import Structure
from scpdecomp.subproblem.stages.first import FirstStage

# Up to this many entries, a nonlinear convex problem is solved faster whole than by cuts.
_SMALL = 300_000

# Compiles the stages if it must, and returns the first's and the second's.
Structures = Callable[[], tuple[Structure, Structure]]


def traits_of(stages: Stages) -> Traits:
    """Return what the stages have that not every method takes."""
    nonconvex = ""
    if not stages.is_convex:
        nonconvex = "The second stage" if stages.first.is_convex else "The first stage"
    if stages.has_integer_recourse:
        return Traits(nonconvex, "The second stage", Integers.ANYWHERE)
    if stages.first.leaves.integer.any():
        return Traits(nonconvex, "The first stage", Integers.FIRST_STAGE)
    return Traits(nonconvex)


def automatic(stages: Stages, source: Sampling, structures: Structures) -> str:
    """Return the name of the method that ``"auto"`` picks."""
    if stages.has_integer_recourse:
        is_linear = all(structure.is_linear for structure in structures())
        first = FirstStage(stages.first.bind(stages.first.leaves.parameter_values()))
        # SDM-GS-ALM needs bounded blocks.
        return "monolithic" if is_linear and not np.isfinite(first.box).all() else "sdm-gs-alm"
    if not stages.is_convex:
        return "barrier"
    _, second = structures()
    is_small = (len(second.A.rows) + len(second.P.rows)) * source.all_cases.size <= _SMALL
    is_continuous = not stages.first.leaves.integer.any()
    return "monolithic" if is_small and is_continuous and not second.is_linear else "l-shaped"


def require_applicable(entry: Entry, stages: Stages, source: Sampling, structures: Structures) -> None:
    """Say why a method does not apply."""
    if source.is_finite and source.samples is not None and not entry.draws_samples:
        raise ModelError(
            f"The method {entry.name!r} uses every scenario. samples= is for a Sampler or 'mirror-descent'."
        )
    traits = traits_of(stages)
    registry.require_applicable(entry, TWO_STAGE, traits)
    if not traits.integer or entry.needs_linear_blocks:
        return
    first, second = structures()
    if not first.is_linear:
        raise ModelError("A first stage with integer variables must be linear. Move the rest to the second stage.")
    if entry.is_extensive and not second.is_linear:
        other = "sdm-gs-alm" if stages.has_integer_recourse else "l-shaped"
        raise ModelError(f"With integer variables, {entry.name!r} needs a linear problem. Use method={other!r}.")
