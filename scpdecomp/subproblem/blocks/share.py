"""The blocks that this rank holds, behind the one interface that decomposition methods use."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.solvers.batched.chunks import Chunks
from scpdecomp.solvers.batched.elementwise import recognise
from scpdecomp.solvers.batched.pieces import Pieces, densify, merge
from scpdecomp.solvers.program import EXACT
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.blocks.template import Template
from scpdecomp.subproblem.model import Model

# A copy counts in the coupling with at least this share of the mean weight.
LEAST_SHARE = 0.1


class ProximalBlock(Protocol):
    """A block with ``|root * x[entries] - shift|^2 / 2`` added to its objective. x is the model's ``x[order]``."""

    order: Indices

    def bind(self, theta: Array, root: Array, shift: Array) -> Model: ...


class Family(NamedTuple):
    """The copies of one block on this rank. `span` holds their variables, and `owners` their block and copy.

    `weights` multiply their objectives, and `numbers` count them through all blocks. `slots` numbers each variable
    of a copy among those that several copies share, with -1 for the others.
    """

    template: Template
    bind: Callable[[Array], object]
    thetas: Array
    owners: Indices
    span: slice
    weights: Array
    least_weight: float
    numbers: Indices
    slots: Indices
    pulled: Callable[[Indices], ProximalBlock]

    @property
    def masses(self) -> Array:
        """What the copies count for in the coupling. Their constraints bind even at a weight of zero."""
        return np.maximum(self.weights, self.least_weight)

    def forms(self, x: Array, price: float) -> Forms:
        return self.forms_at(x[self.span].reshape(len(self.thetas), -1), price)

    def forms_at(self, points: Array, price: float) -> Forms:
        forms = self.template.forms(self.thetas, self.bind, points, price)
        return forms if (self.weights == 1).all() else forms.weighted(self.weights)


class Measured(NamedTuple):
    """The blocks' objective, their largest violation, and the sum of the nonconvex constraints' violations.

    `stated_violation` is in the user's units.
    """

    value: float
    violation: float
    nonconvex_violation: float
    stated_violation: float = 0.0


class _Clock:
    def __init__(self, seconds: dict[str, float]) -> None:
        self._seconds, self._began = seconds, 0.0
        self.names: list[str] = []

    def __enter__(self) -> None:
        if len(self.names) == 1:
            self._began = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        name = self.names.pop()
        if not self.names:
            self._seconds[name] += time.perf_counter() - self._began


class Share:
    """Nothing here communicates. The coupling's matrix `A` has this rank's columns."""

    def __init__(self, families: list[Family], forms: list[Forms], A: sp.csc_array, solver: Solver) -> None:
        self.families, self.size, self._solver = families, A.shape[1], solver
        self.convex = all(family.template.convex for family in families)
        self.A: Any = A.toarray() if A.nnz > 0.2 * A.shape[0] * A.shape[1] else A
        bounds = [family.template.bounds(own) for family, own in zip(families, forms)]
        self.lower, self.upper = (join([own[k] for own in bounds], float) for k in (0, 1))
        self.seconds, self.splitting = {"solver": 0.0, "derivatives": 0.0}, 0.0
        self._clock = _Clock(self.seconds)
        # Whether `solve` takes the nonconvex blocks' convex models, or leaves those blocks out.
        self.linearizes = True
        self._take(forms)

    def _take(self, forms: list[Forms]) -> None:
        self.offset = float(sum(own.offset.sum() for own in forms))
        self.coefficients = float(sum(np.abs(own.q).sum() + np.abs(own.P).sum() for own in forms))
        self.forms = forms
        for name in ("batches", "_solvers"):
            self.__dict__.pop(name, None)

    @cached_property
    def batches(self) -> list[Pieces]:
        """They take the place of `forms`."""
        pairs = [(f, own) for f, own in zip(self.families, self.forms) if f.template.convex or self.linearizes]
        self.forms, began = [], time.perf_counter()
        batches = merge([batch for f, own in pairs for batch in f.template.pieces(own, f.span.start, f.owners)])
        # The first call finds the blocks' independent pieces, which completes their compilation.
        self.splitting = self.splitting or time.perf_counter() - began
        return batches

    def linearize(self, x: Array, price: float) -> None:
        """Build the convex model of the nonconvex blocks at x. `price` is the penalty on their violations."""
        with self.timed("derivatives"):
            self._take([family.forms(x, price) for family in self.families])

    def timed(self, name: str) -> "_Clock":
        """Return a context that adds its time to `seconds`, unless it is within another."""
        self._clock.names.append(name)
        return self._clock

    @cached_property
    def _solvers(self) -> tuple[list[Any], list[Chunks]]:
        closed = [recognise(batch) for batch in self.batches]
        others = [Chunks(batch, self._solver) for batch, form in zip(self.batches, closed) if form is None]
        return [form for form in closed if form is not None], others

    @property
    def is_elementwise(self) -> bool:
        return not self._solvers[1]

    def prices(self, y: Array) -> Array:
        return y[0] * self.A[0] if len(y) == 1 and isinstance(self.A, np.ndarray) else self.A.T @ y

    def solve(self, linear: Array, weight: Array, centre: Array | None, accuracy: float = EXACT) -> Array:
        """Minimise the blocks' objectives plus ``linear'x + sum(weight * (x - centre)^2) / 2``."""
        if centre is not None:
            pull = weight * centre
            linear = np.subtract(linear, pull, out=pull)
        return self._solve(linear, weight, 1.0, accuracy, False)[0]

    def least(self, linear: Array, weight: Array, centre: Array, cost: float = 1.0) -> tuple[Array, float]:
        """Also return a lower bound on the minimum. A `cost` of zero leaves the blocks' objectives out."""
        x, least = self._solve(linear - weight * centre, weight, cost, EXACT, True)
        return x, least + cost * self.offset + float(weight @ centre**2) / 2

    def _solve(self, linear: Array, weight: Array, cost: float, accuracy: float, bound: bool) -> tuple[Array, float]:
        (closed, others), x, least = self._solvers, np.zeros(self.size), 0.0
        self._solver.check()
        with self.timed("solver"):
            for form in closed:
                c, w = linear[form.where], weight[form.where]
                own = form.solve(c, w, cost)
                if isinstance(form.where, slice) and len(own) == self.size:
                    x = own
                else:
                    x[form.where] = own
                if bound:
                    least += cost * form.value(own) + (c + w * own / 2) @ own
            for chunks in others:
                least += chunks.solve(x, linear, weight, cost, accuracy, bound)
        return np.clip(x, self.lower, self.upper) if others else x, least

    def value(self, x: Array) -> float:
        """Return the objective at a point that meets the blocks' own constraints."""
        if self.convex and self.is_elementwise:
            return self.offset + sum(form.value(x[form.where]) for form in self._solvers[0])
        return self.measure(x).value

    def measure(self, x: Array, derivatives: bool = False, families: list[Family] | None = None) -> Measured:
        """Evaluate the user's blocks. With `derivatives`, the value is infinite where these are not finite."""
        if self.convex and self.is_elementwise:
            excess = (np.maximum(form.lower - x[form.where], x[form.where] - form.upper) for form in self._solvers[0])
            return Measured(self.value(x), max([0.0, *(float(own.max()) for own in excess)]), 0.0)
        value = violation = nonconvex = stated = 0.0
        with self.timed("derivatives"):
            for template, _, thetas, _, span, weights, *_ in self.families if families is None else families:
                model = template.model
                units = model.measure.units
                units = None if units is None else model.measure.per_entry(units)
                for model.theta, weight, own in zip(thetas, weights.tolist(), x[span].reshape(len(thetas), -1)):
                    point = model.point(own[: model.n])
                    usable = point.finite and (not derivatives or model.usable(point))
                    value += weight * point.value if usable else np.inf
                    violation = max(violation, point.excess.max(initial=0.0, where=template.is_local))
                    if units is not None:
                        stated = max(stated, (point.excess * units).max(initial=0.0, where=template.is_local))
                    if len(model.elastic):
                        nonconvex += np.maximum(point.excess[model.elastic], 0).sum()
        return Measured(value, float(violation), float(nonconvex), float(stated or violation))

    def moduli(self) -> Array:
        """Return how strongly convex the objective is in each variable. Only quadratic terms count."""
        moduli = np.zeros(self.size)
        for batch in self.batches:
            if batch.shape.n and batch.P.size:
                dense = densify(batch).without_equalities()[0]
                values, vectors = np.linalg.eigh(dense.P)
                floor = np.maximum(1e-14 * values[:, -1:], 1e-150)
                spread = dense.X @ vectors / np.sqrt(np.maximum(values, floor))[:, None, :]
                least = 1 / np.linalg.eigvalsh(spread @ spread.mT)[:, -1:]
                moduli[batch.x] = np.where(least > 1e4 * floor, np.minimum(least, 1e100), 0.0)
        return moduli

    def owner(self, index: int) -> Indices:
        family = next(family for family in self.families if index < family.span.stop)
        return family.owners[(index - family.span.start) // len(family.template.own)]
