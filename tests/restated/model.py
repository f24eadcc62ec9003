"""A model, the methods that must solve it, and its known answer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .extensive import ExtensiveForm
from .units import Statement, Units


@dataclass
class Model:
    """A model with a known answer.

    Attributes
    ----------
    build : callable
        States the model through a `Units`.
    methods : tuple of str
        The methods that must solve it, with and without a start.
    local_methods : tuple of str
        The methods that must solve it from its start, which is near the solution.
    answer : float, tuple of float or None
        The optimal value, or the values of all local optima, the best first. None leaves it to CVXPY.
    size : float
        What an error is relative to where the answer is zero.
    status : str
        The right status.
    options : dict
        Options of `solve`, for each method that needs some.
    """

    build: Callable[[Units], Statement]
    methods: tuple[str, ...]
    local_methods: tuple[str, ...] = ()
    answer: float | tuple[float, ...] | None = None
    size: float = 1.0
    status: str = "converged"
    options: dict = field(default_factory=dict)

    @property
    def name(self):
        return self.build.__name__

    @property
    def solvable(self):
        return self.status == "converged"

    @cached_property
    def optima(self):
        if self.answer is None:
            return [ExtensiveForm(self.build(Units())).optimum()]
        return np.atleast_1d(self.answer).tolist()


def model(*methods, **details):
    """Make a `Model` of the decorated function."""
    return lambda build: Model(build, methods, **details)
