"""The options that every solve takes, and the checks on a method's own."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from scpdecomp.errors import ModelError, unknown_name

# The default of tol, unless a method has another.
TOLERANCE = 1e-6


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `solve` that mean the same for every method. They are checked when the record is made."""

    tol: float | None = None
    max_iters: int = 500
    time_limit: float = math.inf
    seed: int = 0
    verbose: bool = False
    callback: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.tol is not None:
            require_number("tol", self.tol, above=0.0, below=1.0)
        require_count("max_iters", self.max_iters, least=0)
        require_number("time_limit", self.time_limit, least=0.0, infinite=True)
        require_count("seed", self.seed, least=0)
        if self.callback is not None and not callable(self.callback):
            raise ModelError(f"callback must be a function, not {self.callback!r}.")

    @property
    def feasibility(self) -> float:
        """The violation up to which a point counts as feasible."""
        return self.tol or TOLERANCE


def given(**values: Any) -> dict[str, Any]:
    """Drop the arguments that were left at None, which stands for the default."""
    return {name: value for name, value in values.items() if value is not None}


def require_number(
    name: str,
    value: Any,
    *,
    least: float = -math.inf,
    above: float = -math.inf,
    below: float = math.inf,
    infinite: bool = False,
) -> None:
    """Refuse anything but a real number within the limits. With `infinite`, there is no upper limit at all."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and value >= least and value > above and (value < below or infinite):
        return
    limits = []
    if least > -math.inf:
        limits.append(f"at least {least:g}")
    if above > -math.inf:
        limits.append(f"above {above:g}")
    if below < math.inf:
        limits.append(f"below {below:g}")
    message = f"{name} must be a number {' and '.join(limits)}, not {value!r}."
    # Without limits, a space is left before the comma.
    raise ModelError(message.replace(" ,", ","))


def require_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but an integer of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_flag(name: str, value: Any) -> None:
    """Refuse anything but True and False."""
    if value not in (True, False):
        raise ModelError(f"{name} must be True or False, not {value!r}.")


def require_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse anything but one of these names, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise unknown_name(f"value of {name},", value, choices)


def configure(name: str, methods: Mapping[str, type], options: Mapping[str, Any], common: Sequence[str]) -> Any:
    """Return the named method with these options, refusing those that it does not have.

    `common` names the arguments that every method takes, which a misspelt option may have meant.
    """
    options_of = {key: [field.name for field in dataclasses.fields(method)] for key, method in methods.items()}
    for option in options:
        if option in options_of[name]:
            continue
        alternatives = [repr(key) for key in methods if option in options_of[key]]
        if alternatives:
            raise ModelError(f"The method {name!r} has no option {option!r}. Use method={' or '.join(alternatives)}.")
        raise unknown_name("option", option, [*common, *options_of[name]])
    return methods[name](**options)
