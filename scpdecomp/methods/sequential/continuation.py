"""Moves a drawn start to where the objective has had its say.

A local method stays with the piece of the feasible set that is nearest to its start: under ``x**2 == 1``, the signs of
the draw. So the nonconvex constraints are first replaced by a penalty, and the minimum of

    f(x) + penalty * sum_i p(v_i(x))   over the convex constraints

is followed as the penalty grows from next to nothing, by one damped step for each value. v_i is a violation in
multiples of its constraint's size, and p is nearly linear. This is the penalty convex-concave procedure (Shen, Diamond,
Gu and Boyd, "Disciplined Convex-Concave Programming"), with these departures:

- Steps are rough, and have a proximal term and a line search, so that they suit any mark and not only a concave one.
- The convex half of an equality, ``x**2 <= 1``, is held firmly from the outset, so the path begins at a convex
  relaxation.
- p has a small square, which stops the objective from running away. For an equality with no convex half, such as
  ``X == U @ V``, it is only a square: first-order steps would creep along the kink of a linear one.
- The penalty grows slowly only while the point is choosing between pieces, to save steps.
- The variables of constraints that stay violated are drawn again, and the path ends as soon as it is near a piece.

Without nonconvex constraints, it is the objective's slopes that freeze a draw: ``sqrt(x)`` holds an entry that was
drawn near zero. The first steps are then built around the centre of the draws, which favours no entry.

Neither has to converge. Whatever they return is only a start.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.solvers import conic
from scpdecomp.solvers.recovery import Solver
from scpdecomp.subproblem.convex_model import Part, Quadratic, Step, Subproblem
from scpdecomp.subproblem.model import Model, Point
from scpdecomp.subproblem.parts import Fixed, Slacks, SlackSetting
from scpdecomp.subproblem.patterns import Pattern
from scpdecomp.subproblem.start import draw, project
from scpdecomp.subproblem.variation import probe


class _Growth(NamedTuple):
    """The factors by which the penalty may grow in one step."""

    slow: float
    fast: float


# At a penalty of one, the constraints together pull about as hard as the objective does at the draw.
_FIRST_PENALTY = 3e-3
# Later starts begin between these powers of ten, where the draw and the objective both count.
_LATER_PENALTY_DECADES = (-1.0, 0.5)
# A violation is at a local minimum of its own if, beyond this penalty, a fast growth leaves this share of it.
_DOMINANT_PENALTY = 30.0
_STUCK_SHARE = 0.9
# The weight of the squared violation of an equality's convex half.
_FIRM = 30.0
# The share of the square in a penalty that is otherwise linear. It stops the objective from running away.
_SQUARE_SHARE = 0.1
# The penalty grows slowly while the point is choosing between pieces, and fast while it is far from all or at rest.
_GROWTH = _Growth(slow=1.2, fast=2.0)
# The minimum of a purely quadratic penalty moves smoothly, and can be followed in longer strides.
_SMOOTH_GROWTH = _Growth(slow=3.0, fast=10.0)
# Violations in multiples of their size: far from any piece, and near enough for a local method.
_FAR = 10.0
_NEAR = 1e-2
# A step below this share of the variables' sizes leaves the point at rest.
_SHORT = 0.05
# Constraints whose measured sizes are within this factor of the median differ only by the luck of the draw.
_ALIKE = 20.0
# The sizes are averaged over the start and this many further draws.
_SIZE_DRAWS = 3
# A product of two variables passes for convex along this many random chords once in four thousand times.
_CHORDS = 12
# A function such as abs is straight along some chords, where rounding may bend it by this share either way.
_BEND_ROUNDING = 1e-9
# The proximal weight begins low enough for the first steps to reach the relaxation, and falls while steps succeed.
_FIRST_PROXIMAL = 1e-2
_LEAST_PROXIMAL = 1e-5
# No step is taken in full, which would land on the boundary of a domain or on a point of symmetry.
_STEP_SHARES = 0.9 * 0.5 ** np.arange(6)
# The merit may miss its prediction by this share of the predicted change.
_MODEL_ERROR = 0.75
# Limits on the work: subproblems along the path, and new draws for the variables of constraints that are stuck.
_MOST_STEPS = 50
_MOST_REDRAWS = 4
# The mean of this many draws keeps a tenth of their spread for the first start, and half for later ones.
_FIRST_CENTRE_DRAWS = 100
_LATER_CENTRE_DRAWS = 4
# Each step halves what the models owe to the centre, so little is left after this many.
_CENTRE_STEPS = 6
# The result keeps this share of the draw, and so of its distance from boundaries and saddles.
_KEPT_SHARE = 1e-3


def improve_draw(
    model: Model, drawn: Point, given: Array, rng: np.random.Generator, solver: Solver, number: int
) -> Point:
    """Return a better start than the drawn one, with the same values where `given` is not NaN.

    `number` counts the starts of one call. The first forgets its draw as far as it can. The odd ones keep more of
    theirs, and the other even ones stay as drawn, so that the starts differ.
    """
    held = ~np.isnan(given)
    is_plain = number > 0 and number % 2 == 0
    if is_plain or held.all() or held[_marked_variables(model)].all():
        return drawn
    # A Lyapunov matrix vanishes under a small penalty, and an external function may be costly to call.
    if model.needs_margins or model.outside:
        return drawn
    steps = _Steps(model, drawn, held, solver)
    if len(model.elastic):
        penalty = 10.0 ** rng.uniform(*_LATER_PENALTY_DECADES) if number else _FIRST_PENALTY
        x = _PenaltyPath(steps, rng).follow(penalty).x
    else:
        x = _descend_from_centre(steps, rng, _LATER_CENTRE_DRAWS if number else _FIRST_CENTRE_DRAWS).x
    start = steps.near(x)
    return start if model.usable(start) else drawn


def _marked_variables(model: Model) -> Array:
    """Mask the variables that enter an approximated part."""
    J = model.marks.jacobian_pattern
    return np.isin(np.arange(model.n), J.cols[model.inexact[J.rows]])


class _Elastic(NamedTuple):
    """The first-order model with slacks, and the pattern of the slacks' squares."""

    subproblem: Subproblem
    slacks: Slacks
    squares: Pattern


def _elastic(model: Model, held: Array) -> _Elastic:
    key = (_Elastic, held.tobytes())
    if key not in model.cache:
        slacks = Slacks(model)
        parts: list[Part] = [slacks, Fixed(np.flatnonzero(held))]
        subproblem = Subproblem(model, parts)
        width = subproblem.first_order_pattern.shape[1] + len(slacks.columns)
        model.cache[key] = _Elastic(subproblem, slacks, Pattern(slacks.columns, slacks.columns, (width, width)))
    return model.cache[key]


class _Steps:
    """Rough proximal steps in the sizes measured at the drawn start. `held` masks the variables that do not move."""

    def __init__(self, model: Model, drawn: Point, held: Array, solver: Solver) -> None:
        self.model = model
        self.drawn = drawn
        self.held = held
        self.solver = solver
        self.scaling = probe(model, drawn)
        self.elastic = _elastic(model, held)
        self._marked = _marked_variables(model)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return another random start, with the held variables as they are."""
        return np.where(self.held, self.drawn.x, draw(self.model, rng))

    def between(self, x: Array, target: Array, share: float) -> Point:
        """Return the point at this share of the way from x to the target."""
        return self.model.point(np.where(self.held, self.drawn.x, x + share * (target - x)))

    def near(self, x: Array) -> Point:
        """Return a point close to x, on the side of the drawn start."""
        return self.between(x, self.drawn.x, _KEPT_SHARE)

    def length(self, point: Point, step: Step) -> float:
        """Return the longest move of a mark's variable, in multiples of its size."""
        scale = self.scaling.variables(self.model, point.x)
        return largest(((step.x - point.x) / scale)[self._marked])

    def solve(self, point: Point, proximal: float, penalties: Array, stiffness: Array) -> Step:
        """Take one step, with a penalty on each violation and a stiffness on the square of each slack."""
        scale = self.scaling.variables(self.model, point.x)
        weight = proximal * self.scaling.objective / np.sqrt(self._marked.sum())
        return self.elastic.subproblem.solve(
            point,
            [SlackSetting(penalties), None],
            self.solver,
            conic.ROUGH,
            scale=scale,
            unit=self.scaling.objective,
            prox=weight * self._marked / scale**2,
            quadratic=Quadratic(self.elastic.squares, stiffness),
            persist=False,
        )


def _descend_from_centre(steps: _Steps, rng: np.random.Generator, draws: int) -> Point:
    """Build each model halfway from the last one to its minimum, for as long as the objective improves."""
    model = steps.model
    best = steps.drawn
    anchor = model.point(np.mean([steps.draw(rng) for _ in range(draws)], axis=0))
    for _ in range(_CENTRE_STEPS):
        if steps.solver.is_over() or not model.usable(anchor):
            break
        step = steps.solve(anchor, _FIRST_PROXIMAL, np.zeros(0), np.zeros(0))
        if not step.found:
            break
        trial = steps.near(step.x)
        if not (trial.value < best.value and model.usable(trial)):
            break
        best = trial
        anchor = steps.between(anchor.x, step.x, 0.5)
    return best


class _PenaltyPath:
    """The minima of the penalised problem as the penalty grows."""

    def __init__(self, steps: _Steps, rng: np.random.Generator) -> None:
        self._steps = steps
        model = steps.model
        self._model = model
        self._rng = rng
        self._slacks = steps.elastic.slacks
        self._sizes = self._constraint_sizes()
        inequalities = [k for k in model.elastic_owners if model.constraints[k].kind != conic.ZERO]
        self._is_inequality = np.isin(model.measure.owner[model.elastic], inequalities)

        unit = steps.scaling.objective / np.sqrt(len(model.elastic))
        is_firm = self._convex_halves()
        is_linear = self._is_inequality.copy()
        is_linear[self._slacks.violations[is_firm]] = True
        self._growth = _GROWTH if is_linear.any() else _SMOOTH_GROWTH
        # The slope and the curvature of each violation's p at a penalty of one, and the curvature of the firm halves.
        self._slopes = is_linear * unit / self._sizes
        self._stiffness = np.where(is_linear, _SQUARE_SHARE, 1.0) * unit / self._sizes**2
        self._firmness = is_firm * _FIRM * unit / self._sizes[self._slacks.violations] ** 2

    def follow(self, penalty: float) -> Point:
        """Return the end of the path, or the drawn start if the path does not come nearer to feasibility."""
        steps = self._steps
        point = steps.drawn
        proximal = _FIRST_PROXIMAL
        redraws = 0
        resting_total = np.inf
        for _ in range(_MOST_STEPS):
            if steps.solver.is_over():
                break
            stiffness = penalty * self._stiffness[self._slacks.violations] + self._firmness
            step = steps.solve(point, proximal, penalty * self._slopes, stiffness)
            if not step.found:
                break
            is_at_rest = steps.length(point, step) < _SHORT
            point, halvings = self._line_search(point, step, penalty)
            proximal = proximal * 2**halvings if halvings else max(proximal / 2, _LEAST_PROXIMAL)
            violations = self._violations(point)
            violation = largest(violations)
            is_stuck = is_at_rest and penalty > _DOMINANT_PENALTY and violations.sum() > _STUCK_SHARE * resting_total
            resting_total = violations.sum() if is_at_rest else np.inf
            if self._has_collapsed(point):
                return steps.drawn
            if violation < _NEAR:
                if is_at_rest:
                    return point
            elif is_stuck:
                if steps.held.any():
                    # The user's values may be the cause, and only the method may move those.
                    break
                if redraws == _MOST_REDRAWS:
                    return steps.drawn
                point = self._redrawn(point)
                redraws += 1
            else:
                penalty *= self._growth.fast if is_at_rest or violation > _FAR else self._growth.slow
        return min(point, steps.drawn, key=lambda end: self._violations(end).sum())

    def _violations(self, point: Point) -> Array:
        return np.maximum(point.excess[self._model.elastic], 0) / self._sizes

    def _constraint_sizes(self) -> Array:
        """Return how much each constraint varies. Like constraints get one size, lest the draw choose among them."""
        points = [self._model.point(self._steps.draw(self._rng)) for _ in range(_SIZE_DRAWS)]
        measured = [probe(self._model, point).constraints for point in points]
        sizes = np.mean([self._steps.scaling.constraints, *measured], axis=0)
        return np.clip(np.median(sizes), sizes / _ALIKE, sizes * _ALIKE)

    def _convex_halves(self) -> Array:
        """Mask the slacks of equalities that bound a convex function from above, judging by random chords."""
        model = self._model
        bends = []
        for _ in range(_CHORDS):
            first = self._steps.draw(self._rng)
            second = self._steps.draw(self._rng)
            bend = np.zeros(model.form.width)
            ends = model.point(first).y + model.point(second).y
            bend[model.n : model.n + model.ny] = (ends - 2 * model.point((first + second) / 2).y) * model.inexact
            bends.append(self._slacks.equality_sides(model.form.A.times(model.numbers.A, bend)))
        rounding = _BEND_ROUNDING * np.abs(bends).max(axis=0)
        return np.min(bends, axis=0) > -rounding

    def _line_search(self, point: Point, step: Step, penalty: float) -> tuple[Point, int]:
        """Return the furthest point towards the step at which the model still holds, and how often it was halved.

        The merit leaves out the firm halves, so it may have to rise while they pull the point in.
        """

        def merit(at: Point) -> float:
            missed = np.maximum(at.excess[self._model.elastic], 0)
            return at.value + penalty * float(self._slopes @ missed + self._stiffness @ missed**2 / 2)

        before = merit(point)
        predicted = step.value - self._firmness @ step.v[self._slacks.columns] ** 2 / 2 - before
        allowed = predicted + _MODEL_ERROR * abs(predicted)
        for halvings, share in enumerate(_STEP_SHARES):
            trial = self._steps.between(point.x, step.x, share)
            if merit(trial) <= before + share * allowed and self._model.usable(trial):
                return trial, halvings
        return point, len(_STEP_SHARES)

    def _has_collapsed(self, point: Point) -> bool:
        """Whether more inequalities are missed than there are variables, as when circles to be packed all overlap.

        Such a relaxation says nothing about the answer, and a draw that is spread out is the better start.
        """
        return bool(np.sum(self._violations(point)[self._is_inequality] > _NEAR) > self._model.n)

    def _redrawn(self, point: Point) -> Point:
        """Draw the variables of the missed constraints again, and return to the convex constraints."""
        steps = self._steps
        A = steps.elastic.subproblem.first_order_pattern
        rows = self._slacks.rows_of(self._violations(point) >= _NEAR)
        involved = np.isin(np.arange(self._model.n), A.cols[np.isin(A.rows, rows)])
        x = np.where(involved, steps.draw(self._rng), point.x)
        step = project(self._model, x, 1.0, steps.solver, inside=False, held=steps.held)
        if not step.found:
            return point
        new = steps.near(step.x)
        return new if self._model.usable(new) else point
