"""The blocks that this rank holds, behind the one interface that decomposition methods use."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.solvers.batched.chunks import Chunks
from scpdecomp.solvers.batched.elementwise import Elementwise, closed_form_of
from scpdecomp.solvers.batched.pieces import Pieces, densify, merge
from scpdecomp.solvers.program import EXACT
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.blocks.template import Bind, Template
from scpdecomp.subproblem.model import Model

# A copy counts in the coupling with at least this share of the mean weight.
LEAST_WEIGHT_SHARE = 0.1
# A coupling matrix with more than this share of nonzeros is faster as a dense array.
_DENSE_SHARE = 0.2
# An eigenvalue of P below this share of the largest is rounding.
_EIGENVALUE_ROUNDING = 1e-14
# No eigenvalue counts as smaller than this, so that its reciprocal is finite.
_LEAST_EIGENVALUE = 1e-150
# A modulus counts only if it is this many times above the rounding.
_SIGNIFICANT_MODULUS = 1e4
# A variable that equalities fix has an infinite modulus, and gets this one.
_LARGEST_MODULUS = 1e100


class ProximalBlock(Protocol):
    """A block with ``|root * x[entries] - shift|^2 / 2`` added to its objective. x is the model's ``x[order]``."""

    order: Indices

    def bind(self, theta: Array, root: Array, shift: Array) -> Model: ...


class Family(NamedTuple):
    """The copies of one block on this rank.

    Attributes
    ----------
    template, bind
        The compiled block, and the function that sets its parameters.
    thetas, owners
        A row for each copy: its parameters, and the numbers of its block and of itself.
    span
        Where the copies' variables stand among the rank's.
    weights, least_weight
        What multiplies each copy's objective, and the floor of `masses`.
    numbers
        Each copy's number, counted through all blocks.
    slots
        For each variable of a copy, its number among those that several copies share, or -1.
    pulled
        Returns the block with a proximal term on the given variables.
    """

    template: Template
    bind: Bind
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

    def points(self, x: Array) -> Array:
        """Return the copies' part of the rank's x, with a row for each."""
        return x[self.span].reshape(len(self.thetas), -1)

    def forms(self, x: Array, price: float) -> Forms:
        """Return the copies' convex models at the rank's x. `price` is the penalty on their violations."""
        return self.forms_at(self.points(x), price)

    def forms_at(self, points: Array, price: float) -> Forms:
        """Return the copies' convex models, each at its row of `points`."""
        forms = self.template.forms(self.thetas, self.bind, points, price)
        if (self.weights == 1).all():
            return forms
        return forms.weighted(self.weights)


class Measured(NamedTuple):
    """The blocks' objective, their largest violation, and the sum of the nonconvex constraints' violations.

    `stated_violation` is the largest violation in the user's units.
    """

    value: float
    violation: float
    nonconvex_violation: float
    stated_violation: float = 0.0


class _Solvers(NamedTuple):
    """The batches whose minimum has a closed form, and those that go to the conic solver."""

    closed_forms: list[Elementwise]
    conic: list[Chunks]


class _Stopwatch:
    """A context that adds its time to an entry of `seconds`. Of nested ones, only the outermost counts."""

    def __init__(self, seconds: dict[str, float]) -> None:
        self._seconds = seconds
        self._began = 0.0
        self._running: list[str] = []

    def named(self, name: str) -> "_Stopwatch":
        self._running.append(name)
        return self

    def __enter__(self) -> None:
        if len(self._running) == 1:
            self._began = time.perf_counter()

    def __exit__(self, *error: object) -> None:
        name = self._running.pop()
        if not self._running:
            self._seconds[name] += time.perf_counter() - self._began


class Share:
    """This rank's blocks, as one problem in `size` variables. Nothing here communicates.

    Attributes
    ----------
    A
        This rank's columns of the coupling's matrix, sparse or dense.
    lower, upper
        The bounds that the blocks put on single variables.
    forms
        The convex model of each family. The list is emptied when `batches` is made from it.
    offset, coefficients
        The constant in the objective of those models, and the sum of the absolute values of its coefficients.
    linearizes
        Whether `solve` takes the nonconvex blocks' convex models, or leaves those blocks out.
    seconds, splitting
        The time spent in the solver and on derivatives, and that spent on finding the blocks' pieces.
    """

    def __init__(self, families: list[Family], forms: list[Forms], A: sp.csc_array, solver: Solver) -> None:
        self.families = families
        self.convex = all(family.template.convex for family in families)
        self.linearizes = True
        self._solver = solver

        height, self.size = A.shape
        is_dense = A.nnz > _DENSE_SHARE * height * self.size
        self.A: Any = A.toarray() if is_dense else A

        bounds = [family.template.bounds(family_forms) for family, family_forms in zip(families, forms)]
        self.lower = join([lower for lower, _ in bounds], float)
        self.upper = join([upper for _, upper in bounds], float)

        self.seconds = {"solver": 0.0, "derivatives": 0.0}
        self.splitting = 0.0
        self._stopwatch = _Stopwatch(self.seconds)
        self._set_forms(forms)

    def _set_forms(self, all_forms: list[Forms]) -> None:
        self.forms = all_forms
        self.offset = float(sum(forms.offset.sum() for forms in all_forms))
        self.coefficients = float(sum(np.abs(forms.q).sum() + np.abs(forms.P).sum() for forms in all_forms))
        self.__dict__.pop("batches", None)
        self.__dict__.pop("_solvers", None)

    def linearize(self, x: Array, price: float) -> None:
        """Build the convex model of the nonconvex blocks at x. `price` is the penalty on their violations."""
        with self.timed("derivatives"):
            self._set_forms([family.forms(x, price) for family in self.families])

    def timed(self, name: str) -> _Stopwatch:
        """Return a context that adds its time to ``seconds[name]``, unless it is within another."""
        return self._stopwatch.named(name)

    @cached_property
    def batches(self) -> list[Pieces]:
        """The independent pieces of all blocks, in batches of one shape. To save memory, `forms` is then dropped."""
        began = time.perf_counter()
        all_forms = self.forms
        self.forms = []
        pieces = []
        for family, forms in zip(self.families, all_forms):
            if family.template.convex or self.linearizes:
                pieces += family.template.pieces(forms, family.span.start, family.owners)
        batches = merge(pieces)
        # The first call finds the blocks' independent pieces, which completes their compilation.
        if not self.splitting:
            self.splitting = time.perf_counter() - began
        return batches

    @cached_property
    def _solvers(self) -> _Solvers:
        solvers = _Solvers(closed_forms=[], conic=[])
        for batch in self.batches:
            closed_form = closed_form_of(batch)
            if closed_form is None:
                solvers.conic.append(Chunks(batch, self._solver))
            else:
                solvers.closed_forms.append(closed_form)
        return solvers

    @property
    def is_elementwise(self) -> bool:
        """Whether every piece has a closed form."""
        return not self._solvers.conic

    def prices(self, y: Array) -> Array:
        """Return ``A' y``, the linear term that the coupling's multipliers y add to the blocks' objectives."""
        if len(y) == 1 and isinstance(self.A, np.ndarray):
            return y[0] * self.A[0]
        return self.A.T @ y

    def solve(self, linear: Array, weight: Array, centre: Array | None, accuracy: float = EXACT) -> Array:
        """Minimise the blocks' objectives plus ``linear'x + sum(weight * (x - centre)^2) / 2``."""
        if centre is not None:
            shift = weight * centre
            linear = np.subtract(linear, shift, out=shift)
        x, _ = self._minimise(linear, weight, cost=1.0, accuracy=accuracy, with_bound=False)
        return x

    def least(self, linear: Array, weight: Array, centre: Array, cost: float = 1.0) -> tuple[Array, float]:
        """Return the minimiser that `solve` finds, and a lower bound on the minimum.

        `cost` multiplies the blocks' objectives, so that zero leaves them out.
        """
        x, bound = self._minimise(linear - weight * centre, weight, cost=cost, accuracy=EXACT, with_bound=True)
        return x, bound + cost * self.offset + float(weight @ centre**2) / 2

    def _minimise(
        self, linear: Array, weight: Array, cost: float, accuracy: float, with_bound: bool
    ) -> tuple[Array, float]:
        """Minimise ``cost * objective + linear'x + sum(weight * x^2) / 2``. The bound leaves out `offset`."""
        solvers = self._solvers
        self._solver.check()
        x = np.zeros(self.size)
        bound = 0.0
        with self.timed("solver"):
            for form in solvers.closed_forms:
                form_linear = linear[form.where]
                form_weight = weight[form.where]
                solution = form.solve(form_linear, form_weight, cost)
                if isinstance(form.where, slice) and len(solution) == self.size:
                    x = solution  # One batch holds every variable in order, which saves a copy.
                else:
                    x[form.where] = solution
                if with_bound:
                    bound += cost * form.value(solution) + (form_linear + form_weight * solution / 2) @ solution
            for chunks in solvers.conic:
                bound += chunks.solve(x, linear, weight, cost, accuracy, with_bound)
        if solvers.conic:
            x = np.clip(x, self.lower, self.upper)
        return x, bound

    def value(self, x: Array) -> float:
        """Return the objective at a point that meets the blocks' local constraints."""
        if self.convex and self.is_elementwise:
            return self.offset + sum(form.value(x[form.where]) for form in self._solvers.closed_forms)
        return self.measure(x).value

    def measure(self, x: Array, derivatives: bool = False, families: list[Family] | None = None) -> Measured:
        """Evaluate the user's blocks. With `derivatives`, the value is infinite where these are not finite."""
        if self.convex and self.is_elementwise:
            return self._measure_closed_forms(x)
        with self.timed("derivatives"):
            return _measure_copies(self.families if families is None else families, x, derivatives)

    def _measure_closed_forms(self, x: Array) -> Measured:
        """Evaluate blocks whose only constraints are bounds."""
        violation = 0.0
        for form in self._solvers.closed_forms:
            excess = np.maximum(form.lower - x[form.where], x[form.where] - form.upper)
            violation = max(violation, float(excess.max()))
        return Measured(self.value(x), violation, nonconvex_violation=0.0)

    def moduli(self) -> Array:
        """Return how strongly convex the objective is in each variable. Only quadratic terms count."""
        moduli = np.zeros(self.size)
        for batch in self.batches:
            if batch.shape.n and batch.P.size:
                moduli[batch.x] = _moduli_of_pieces(batch)
        return moduli

    def owner(self, index: int) -> Indices:
        """Return the numbers of the block and of the copy that a variable belongs to."""
        family = next(family for family in self.families if index < family.span.stop)
        return family.owners[(index - family.span.start) // len(family.template.own)]


def _measure_copies(families: list[Family], x: Array, needs_derivatives: bool) -> Measured:
    """Evaluate each copy on its compiled model."""
    value = 0.0
    violation = 0.0
    nonconvex_violation = 0.0
    stated_violation = 0.0
    for family in families:
        model = family.template.model
        is_local = family.template.is_local
        units = None if model.measure.units is None else model.measure.per_entry(model.measure.units)
        for theta, weight, variables in zip(family.thetas, family.weights.tolist(), family.points(x)):
            # A point needs only the parameters, and not the arrays that `bind` would compute from them.
            model.theta = theta
            point = model.point(variables[: model.n])
            is_usable = model.usable(point) if needs_derivatives else point.finite
            value += weight * point.value if is_usable else np.inf
            violation = max(violation, point.excess.max(initial=0.0, where=is_local))
            if units is not None:
                stated_violation = max(stated_violation, (point.excess * units).max(initial=0.0, where=is_local))
            if len(model.elastic):
                nonconvex_violation += np.maximum(point.excess[model.elastic], 0).sum()
    return Measured(
        value=value,
        violation=float(violation),
        nonconvex_violation=float(nonconvex_violation),
        stated_violation=float(stated_violation or violation),
    )


def _moduli_of_pieces(batch: Pieces) -> Array:
    """Return a column with each piece's modulus of strong convexity in the block's variables ``x = X v``.

    With the equalities eliminated, that is one over the largest eigenvalue of ``X P^-1 X'``.
    """
    dense = densify(batch).without_equalities()[0]
    eigenvalues, vectors = np.linalg.eigh(dense.P)
    floor = np.maximum(_EIGENVALUE_ROUNDING * eigenvalues[:, -1:], _LEAST_EIGENVALUE)
    root = dense.X @ vectors / np.sqrt(np.maximum(eigenvalues, floor))[:, None, :]
    moduli = 1 / np.linalg.eigvalsh(root @ root.mT)[:, -1:]
    return np.where(moduli > _SIGNIFICANT_MODULUS * floor, np.minimum(moduli, _LARGEST_MODULUS), 0.0)
