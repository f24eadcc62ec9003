"""The method and the options of a design function, checked and sorted by who takes them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.problems import identity
from scpdecomp.runtime.options import Options, given, require_count
from scpdecomp.runtime.ranks import Ranks

QUASI_NEWTON = "quasi-newton"
METHODS = ("auto", QUASI_NEWTON, "inner", "convex-concave")

_DRIVER_OPTIONS = ("tol", "max_iters", "time_limit", "seed", "verbose", "callback")
_SOLVE_OPTIONS = ("solver", "solver_options", "weights", "extrapolate", "regularization")
_OPTIONS = (*_DRIVER_OPTIONS, *_SOLVE_OPTIONS, "starts", "comm", "checkpoint")
# The design functions name these themselves, but a misspelt one arrives among the options.
_NAMED_ARGUMENTS = ("order", "mask", "max_gain", "initial")
# The default `tol`. Nonsmooth measures converge slowly, and a plant's model is rarely more accurate.
_TOLERANCE = 1e-3


class Settings(NamedTuple):
    """How to search."""

    method: str
    options: Options
    solve_options: dict[str, Any]  # For the `Problem.solve` of the convex steps.
    starts: int | None
    ranks: Ranks
    checkpoint_path: Any
    checkpoint_settings: Mapping[str, Any]  # What a checkpoint must have been written with.

    @property
    def tol(self) -> float:
        return self.options.tol or _TOLERANCE


def checked_settings(method: str, keywords: Mapping[str, Any]) -> Settings:
    """Return the settings for a design function's `method` and ``**options``, or raise `ModelError`."""
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    chosen = QUASI_NEWTON if method == "auto" else method
    for name in keywords:
        if name not in _OPTIONS:
            raise unknown_name("option", name, (*_OPTIONS, *_NAMED_ARGUMENTS))
    keywords = given(**keywords)
    for name in keywords:
        if name in _SOLVE_OPTIONS and chosen == QUASI_NEWTON:
            raise ModelError(f"The option {name!r} needs method='inner' or 'convex-concave'.")
    options = Options(**{name: keywords[name] for name in _DRIVER_OPTIONS if name in keywords})
    solve_options = {name: keywords[name] for name in _SOLVE_OPTIONS if name in keywords}
    starts = keywords.get("starts")
    if starts is not None:
        require_count("starts", starts, least=1)
    is_shared = "comm" in keywords or (starts or 1) > 1
    return Settings(
        method=chosen,
        options=options,
        solve_options=solve_options,
        starts=starts,
        ranks=Ranks(keywords.get("comm"), alone=not is_shared),
        checkpoint_path=keywords.get("checkpoint"),
        checkpoint_settings=identity.settings(method, None, keywords, {}, starts=starts, **solve_options),
    )
