"""Every method, with what it needs of a problem. From this come the lists of names and the reasons for a refusal.

A decomposition method is imported only when it is asked for, which keeps ``import scpdecomp`` quick.
"""

import enum
import pkgutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.runtime.options import configure

PROBLEM = "Problem"
SEPARABLE = "Separable"
TWO_STAGE = "TwoStage"


class Integers(enum.IntEnum):
    """Where integer variables stand. A method that takes one kind takes those before it too."""

    NONE = 0
    FIRST_STAGE = 1
    ANYWHERE = 2


@dataclass(frozen=True)
class Entry:
    """A method's name, its class or that class's ``"module:name"``, and the classes of problem that offer it."""

    name: str
    method: type | str
    classes: tuple[str, ...]
    takes_nonconvex: bool = False
    takes_integers: Integers = Integers.NONE
    # Every nonconvex part must have a convex bound on its safe side.
    needs_safe_bounds: bool = False
    # It solves linear programs, and keeps a nonlinear objective as a function with tangents.
    needs_linear_blocks: bool = False
    # It keeps the second stage's functions smooth, where others would have them as cones.
    needs_smooth_scenarios: bool = False
    # It draws scenarios as it goes, and does not pass over a fixed set.
    draws_samples: bool = False
    # It solves the whole problem at once.
    is_extensive: bool = False

    @property
    def kind(self) -> type:
        """The method's class."""
        return pkgutil.resolve_name(self.method) if isinstance(self.method, str) else self.method


def _at(place: str) -> str:
    return f"scpdecomp.methods.{place}"


# Where several would do, a refusal recommends them in this order.
REGISTRY = [
    Entry("trust-region", _at("sequential.trust_region:TrustRegion"), (PROBLEM,), takes_nonconvex=True),
    Entry("full-step", _at("sequential.full_step:FullStep"), (PROBLEM,), takes_nonconvex=True),
    Entry("inner", _at("sequential.inner:Inner"), (PROBLEM,), takes_nonconvex=True, needs_safe_bounds=True),
    Entry(
        "convex-concave",
        _at("sequential.inner:ConvexConcave"),
        (PROBLEM,),
        takes_nonconvex=True,
        needs_safe_bounds=True,
    ),
    Entry("excessive-gap", _at("separable.excessive_gap:ExcessiveGap"), (SEPARABLE,)),
    Entry("path-gradient", _at("separable.path_gradient:PathGradient"), (SEPARABLE,)),
    Entry("path-newton", _at("separable.path_newton:PathNewton"), (SEPARABLE,)),
    Entry("scp", _at("separable.two_level:TwoLevel"), (SEPARABLE,), takes_nonconvex=True),
    Entry("l-shaped", _at("twostage.l_shaped:LShaped"), (TWO_STAGE,), takes_integers=Integers.FIRST_STAGE),
    Entry("barrier", _at("twostage.barrier:Barrier"), (TWO_STAGE,), takes_nonconvex=True, needs_smooth_scenarios=True),
    Entry("mirror-descent", _at("twostage.mirror_descent:MirrorDescent"), (TWO_STAGE,), draws_samples=True),
    Entry("admm", _at("consensus.admm:Admm"), (SEPARABLE, TWO_STAGE), takes_nonconvex=True),
    Entry(
        "sdm-gs-alm",
        _at("consensus.sdm_gs_alm:SdmGsAlm"),
        (SEPARABLE, TWO_STAGE),
        takes_integers=Integers.ANYWHERE,
        needs_linear_blocks=True,
    ),
    Entry(
        "monolithic",
        _at("extensive:Extensive"),
        (SEPARABLE, TWO_STAGE),
        takes_nonconvex=True,
        takes_integers=Integers.ANYWHERE,
        is_extensive=True,
    ),
]


class Traits(NamedTuple):
    """What a problem has that not every method takes. Each text names the first such part, or is empty."""

    nonconvex: str = ""
    integer: str = ""
    integers: Integers = Integers.NONE
    without_safe_bound: str = ""


def entries_of(problem_class: str) -> dict[str, Entry]:
    """Return the methods that a class of problem offers, by name."""
    return {entry.name: entry for entry in REGISTRY if problem_class in entry.classes}


def methods_of(problem_class: str) -> dict[str, type]:
    """Return those methods' classes, by name."""
    return {name: entry.kind for name, entry in entries_of(problem_class).items()}


def load_all() -> list[type]:
    """Import every method, so that a checkpoint's records can be read whichever wrote it."""
    return [entry.kind for entry in REGISTRY]


def require_known(name: Any, problem_class: str) -> None:
    """Refuse a name that is neither a method of this class nor ``"auto"``."""
    names = ["auto", *entries_of(problem_class)]
    if not isinstance(name, str) or name not in names:
        raise unknown_name("method", name, names)


def configured(entry: Entry, problem_class: str, options: Mapping[str, Any], common: Sequence[str]) -> Any:
    """Return the method with its own options. `common` names the other arguments, for the advice on a misspelling."""
    return configure(entry.name, methods_of(problem_class) | {entry.name: entry.kind}, options, common)


def require_solvable(traits: Traits) -> None:
    """Refuse a problem that no method takes."""
    if traits.nonconvex and traits.integer:
        raise ModelError(f"{traits.nonconvex} is not convex, and no method takes that with integer variables.")


def require_applicable(entry: Entry, problem_class: str, traits: Traits) -> None:
    """Say why a method does not apply, and which do."""
    require_solvable(traits)
    reason = _obstacle(entry, traits)
    if reason:
        others = [repr(name) for name, other in entries_of(problem_class).items() if not _obstacle(other, traits)]
        raise ModelError(f"{reason} Use method={' or '.join(others)}.")


def _obstacle(entry: Entry, traits: Traits) -> str:
    if traits.integers > entry.takes_integers:
        return f"{traits.integer} has integer variables, which {entry.name!r} cannot take."
    if traits.nonconvex and not entry.takes_nonconvex:
        return f"{traits.nonconvex} is not convex, which {entry.name!r} needs."
    if traits.without_safe_bound and entry.needs_safe_bounds:
        return (
            f"The method {entry.name!r} needs a safe convex bound for every nonconvex part, but there is none for "
            f"{traits.without_safe_bound}."
        )
    return ""
