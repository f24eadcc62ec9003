"""One scenario as a smooth problem in ``w = [free variables, first stage]``, for the interior-point method."""

import time

import numpy as np

from scpdecomp.arrays import Array, Indices, join, scatter
from scpdecomp.marks.functions import PatternGrew
from scpdecomp.solvers import conic
from scpdecomp.solvers.newton.problem import Entries, Nonlinear
from scpdecomp.solvers.program import Program, picker
from scpdecomp.subproblem.derivatives.kernels import Memory
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import Pattern


class Smooth:
    """A scenario's `problem`, and the values and derivatives of its marks that this problem asks for.

    `columns` says where the model's variables stand in w, and `size` counts the marks.

    Parameters
    ----------
    model
        The second stage, bound to the scenario.
    shared
        The model's variables that belong to the first stage.
    box
        The first stage's bounds on those. Bounds of the scenario that they imply are left out.
    unit
        The size of the objective's slopes.
    price
        If given, the scenario is *elastic*: it has a free copy of the first stage, and pays this penalty for each unit
        of distance from the true one. Then ``w = [free variables, distances, first stage]``.
    cost
        What multiplies the objective.
    """

    def __init__(
        self,
        model: Model,
        shared: Indices,
        box: tuple[Array, Array],
        unit: float,
        price: float | None,
        cost: float = 1.0,
    ) -> None:
        self._model = model
        self._theta = model.theta
        self._memory: Memory = {}
        self.size = model.ny
        self.price = price

        marks = model.n + np.arange(model.ny)
        free = np.delete(np.arange(model.form.width), marks if price else join([marks, shared]))
        distances = len(free) + np.arange(len(shared) if price else 0)
        first_stage_start = len(free) + len(distances)
        first_stage = first_stage_start + np.arange(len(shared))
        width = first_stage_start + len(shared)

        # Where each column of the model stands in [w, marks]. In an elastic scenario the shared ones are free too.
        place = np.empty(model.form.width, np.intp)
        place[shared] = first_stage
        place[free] = np.arange(len(free))
        place[marks] = width + np.arange(model.ny)
        self.columns = place[: model.n]

        program = _rearranged(model, place, width + model.ny, cost)
        if price:
            program = _with_distances(program, place[shared], first_stage, distances, price)
        program = _without_redundant_rows(program, first_stage_start, box)
        self.problem = Nonlinear(program, unit, self, held=len(shared))

    def start(self, variables: Array, x: Array) -> Array:
        """Return the w that has these values of the model's variables, and the first stage x."""
        w = np.zeros(self.problem.width)
        w[self.columns] = variables
        w[self.problem.free :] = x
        return w

    def strain(self, z: Array) -> float:
        """Return the largest multiplier on a distance from the first stage, as a share of the penalty."""
        problem = self.problem
        count = problem.width - problem.free
        if not self.price or not count:
            return 0.0
        # The two rows for each distance are the last of the scalar inequalities.
        end = problem.equalities + problem.barrier.scalars
        above = z[end - 2 * count : end - count]
        below = z[end - count : end]
        return float(np.abs(above - below).max() / self.price)

    def values(self, w: Array) -> tuple[Array, Array]:
        """Return the marks' values at w, and the work vector that `derivatives` takes."""
        began = time.perf_counter()
        tape = self._model.marks
        work = tape.run(self._theta, w[self.columns])
        self._model.seconds["derivatives"] += time.perf_counter() - began
        return tape.values(work), work

    def derivatives(self, work: Array, weights: Array) -> tuple[Entries, Entries]:
        """Return the marks' Jacobian by w, and the Hessian of ``weights @ marks``."""
        began = time.perf_counter()
        tape = self._model.marks
        try:
            jacobian = tape.differentiate(work)
        except PatternGrew:
            self._model.forget_patterns()
            return self.derivatives(work, weights)
        hessian = np.nan_to_num(tape.hessian(work, jacobian, weights, self._memory), posinf=0.0, neginf=0.0)
        J = tape.jacobian_pattern
        H = tape.hessian_pattern
        self._model.seconds["derivatives"] += time.perf_counter() - began
        jacobian_entries = J.rows, self.columns[J.cols], jacobian.values
        hessian_entries = self.columns[H.rows], self.columns[H.cols], hessian
        return jacobian_entries, hessian_entries


def _rearranged(model: Model, place: Indices, width: int, cost: float) -> Program:
    """Return the model's conic form with column k at ``place[k]``, and its objective multiplied by `cost`."""
    form = model.form
    numbers = model.numbers
    is_nonzero = numbers.A != 0
    A = Pattern(form.A.rows[is_nonzero], place[form.A.cols[is_nonzero]], (len(numbers.b), width))
    P = Pattern(place[form.P.rows], place[form.P.cols], (width, width))
    return Program(
        P=P.matrix(cost * numbers.P),
        q=scatter(place, cost * numbers.q, width),
        offset=cost * numbers.offset,
        A=A.matrix(numbers.A[is_nonzero]),
        b=numbers.b,
        cones=form.cones.cones,
        integer=np.zeros(width, bool),
    )


def _with_distances(
    program: Program, copies: Indices, originals: Indices, distances: Indices, penalty: float
) -> Program:
    """Add ``|copies - originals| <= distances`` over these columns, with a penalty on the distances."""
    width = len(program.q)
    difference = picker(copies, width) - picker(originals, width)
    distance = picker(distances, width)
    program.q[distances] = penalty
    program = program.constrained(difference - distance, np.zeros(len(distances)))
    return program.constrained(-difference - distance, np.zeros(len(distances)))


def _without_redundant_rows(program: Program, first_stage_start: int, box: tuple[Array, Array]) -> Program:
    """Leave out the scalar rows that always hold, since they may have no interior. Equalities then come first."""
    kinds = np.repeat([cone.kind for cone in program.cones], [cone.rows for cone in program.cones])
    is_equality = kinds == conic.ZERO
    is_inequality = kinds == conic.NONNEG
    entry_counts = np.diff(program.A.indptr)

    holds_at_zero = np.where(is_inequality, program.b >= 0, is_equality & (program.b == 0))
    is_redundant = (entry_counts == 0) & holds_at_zero
    bound_rows = np.flatnonzero(is_inequality & (entry_counts == 1))
    is_redundant[_implied_by_box(program, bound_rows, first_stage_start, box)] = True

    equalities = np.flatnonzero(is_equality & ~is_redundant)
    inequalities = np.flatnonzero(is_inequality & ~is_redundant)
    kept = join([equalities, inequalities, np.flatnonzero(~is_equality & ~is_inequality)])
    cones = [conic.Cone(conic.ZERO, len(equalities)), conic.Cone(conic.NONNEG, len(inequalities))]
    cones += [cone for cone in program.cones if cone.kind not in (conic.ZERO, conic.NONNEG)]
    return program._replace(A=program.A[kept], b=program.b[kept], cones=cones)


def _implied_by_box(program: Program, bound_rows: Indices, first_stage_start: int, box: tuple[Array, Array]) -> Indices:
    """Return those of the bounds that are on a first-stage variable and hold all over its box."""
    lower, upper = box
    entries = program.A.indptr[bound_rows]
    variables = program.A.indices[entries] - first_stage_start
    is_in_box = (variables >= 0) & (variables < len(lower))

    rows = bound_rows[is_in_box]
    variables = variables[is_in_box]
    coefficients = program.A.data[entries[is_in_box]]
    worst_values = np.where(coefficients > 0, upper[variables], lower[variables])
    return rows[coefficients * worst_values <= program.b[rows]]
