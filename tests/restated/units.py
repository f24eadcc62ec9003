"""Restate a model in other units.

A model is written once, in its natural units, through a `Units` object. The library is given the variables
`z = factor * x`, each constraint times a factor, and the objective times a factor. Every factor is a power of ten.
The `Statement` that comes back holds the restated problem for the library and the natural one for the judge.
"""

from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

import scpdecomp as scp

LARGEST_POWER = 12


@dataclass(eq=False)
class Unknown:
    """A restated variable, which equals `factor * natural`. The bounds are in natural units."""

    variable: cp.Variable
    natural: cp.Expression
    factor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: bool


@dataclass(eq=False)
class Row:
    """A constraint in natural units, and the factor by which the library's is multiplied."""

    natural: cp.Constraint
    factor: np.ndarray

    def restated(self):
        sides = [times(self.factor, side) for side in self.natural.args]
        if isinstance(self.natural, cp.PowCone3D):
            return cp.PowCone3D(*sides, self.natural.alpha)
        return type(self.natural)(*sides)


@dataclass(eq=False)
class Part:
    """A problem, block or stage in natural units. With `data` it has a copy for each row, weighted by `weights`."""

    objective: cp.Minimize | cp.Maximize
    rows: list[Row]
    data: dict = field(default_factory=dict)
    weights: np.ndarray | None = None
    shared: list[cp.Variable] = field(default_factory=list)

    @property
    def copies(self):
        return max((len(values) for values in self.data.values()), default=1)

    def variables(self):
        holders = [self.objective, *(row.natural for row in self.rows)]
        return {variable for holder in holders for variable in holder.variables()}


@dataclass(eq=False)
class Total:
    """The library's `block.sum` of a restated expression, and what it adds up."""

    symbol: cp.Expression
    part: Part
    summand: cp.Expression


@dataclass(eq=False)
class Statement:
    """A restated problem, and its description in natural units."""

    problem: object
    objective_factor: float
    unknowns: list[Unknown]
    parts: list[Part]
    coupling: list[Row] = field(default_factory=list)
    totals: list[Total] = field(default_factory=list)
    batch: dict | None = None


def times(factor, expression):
    if np.all(factor == 1):
        return expression
    if np.ndim(factor) == 0:
        return float(factor) * expression
    return cp.multiply(factor, expression)


class Units:
    """Builds one statement of a model.

    Parameters
    ----------
    rng : numpy.random.Generator or None
        Draws the powers of ten. None leaves the model in its natural units.
    entrywise : bool
        Whether each entry of a variable or constraint has its own power. Symmetric ones then get a congruence.
    started : bool
        Whether the variables get their starts.
    """

    def __init__(self, rng=None, entrywise=False, started=False):
        self._rng = rng
        self._entrywise = entrywise
        self._started = started
        self._unknowns = []
        self._parts = {}
        self._totals = []
        self._objective_factor = float(self._factor(()))

    def variable(self, shape=(), *, bounds=None, start=None, nonneg=False, symmetric=False, integer=False, powers=None):
        """Make a restated variable, and return it in natural units.

        `powers` is the shape of its powers of ten where entries must share them: `()` for one in all.
        """
        shape = np.empty(shape).shape
        if integer:
            factor = np.array(1.0)
        elif symmetric:
            factor = self._congruence(shape[0])
        else:
            factor = self._factor(shape if powers is None else powers)
        if factor.ndim:
            factor = np.broadcast_to(factor, shape).copy()

        lower, upper = bounds or (0 if nonneg else -np.inf, np.inf)
        lower = np.full(shape, lower, dtype=float)
        upper = np.full(shape, upper, dtype=float)
        variable = cp.Variable(
            shape,
            name=f"z{len(self._unknowns)}",
            bounds=[factor * lower, factor * upper] if bounds else None,
            nonneg=nonneg,
            symmetric=symmetric,
            integer=integer,
        )
        if self._started and start is not None:
            variable.value = factor * np.full(shape, start, dtype=float)

        natural = times(1 / factor, variable)
        self._unknowns.append(Unknown(variable, natural, factor, lower, upper, integer))
        return natural

    def overestimate(self, expression, x, lipschitz):
        """`scp.overestimate` of an expression in `x`, which must have a single power of ten."""
        return scp.overestimate(expression, lipschitz=lipschitz / float(self._unknown(x).factor) ** 2)

    def external(self, function, x, shape=(), jacobian=None):
        """`scp.external` of a function whose argument and result the library sees only in restated units."""
        unknown = self._unknown(x)
        factor = self._factor(np.empty(shape).shape)

        def restated(z):
            return factor * function(z / unknown.factor)

        def restated_jacobian(z):
            return [np.reshape(factor, (-1, 1)) * jacobian(z / unknown.factor) / np.ravel(unknown.factor)]

        derivative = restated_jacobian if jacobian else None
        return times(1 / factor, scp.external(restated, unknown.variable, shape=shape, jacobian=derivative))

    def shooting(self, dynamics, states, controls, dt):
        """`scp.shooting` of restated dynamics. The states and the controls must have one power for each column."""
        states = self._unknown(states)
        controls = self._unknown(controls)
        state_factors = np.broadcast_to(states.factor, states.variable.shape)
        control_factors = np.broadcast_to(controls.factor, controls.variable.shape)

        def restated(state, control):
            return state_factors[0] * dynamics(state / state_factors[0], control / control_factors[0])

        return times(1 / state_factors[1:], scp.shooting(restated, states.variable, controls.variable, dt))

    def problem(self, objective, constraints=(), scenarios=None):
        """An `scp.Problem`. With `scenarios` it is solved for each, and its answer is the sum of theirs."""
        part = Part(objective, self._rows(constraints), data=scenarios or {})
        return self._statement(scp.Problem(*self._restate(part)), [part], batch=scenarios)

    def block(self, objective, constraints=(), data=None, shared=()):
        variables = [self._unknown(x).variable for x in shared]
        part = Part(objective, self._rows(constraints), data=data or {}, shared=variables)
        block = scp.Block(*self._restate(part), data=data, shared=variables)
        self._parts[block] = part
        return block

    def sum(self, block, expression):
        """The sum of an expression over a template's copies. The library sees it in units of its own."""
        factor = self._factor(expression.shape)
        summand = times(factor, expression)
        total = Total(block.sum(summand), self._parts[block], summand)
        self._totals.append(total)
        return times(1 / factor, total.symbol)

    def separable(self, blocks, coupling=()):
        rows = self._rows(coupling)
        problem = scp.Separable(blocks, [row.restated() for row in rows])
        return self._statement(problem, [self._parts[block] for block in blocks], coupling=rows, totals=self._totals)

    def two_stage(self, first, second, scenarios, probabilities):
        """An `scp.TwoStage` of two `cvxpy.Problem`s in natural units."""
        parts = [
            Part(first.objective, self._rows(first.constraints)),
            Part(second.objective, self._rows(second.constraints), data=scenarios, weights=np.array(probabilities)),
        ]
        stages = [cp.Problem(*self._restate(part)) for part in parts]
        return self._statement(scp.TwoStage(*stages, scenarios, probabilities), parts)

    def _factor(self, shape, largest_power=LARGEST_POWER):
        if self._rng is None:
            return np.array(1.0)
        powers = self._rng.integers(-largest_power, largest_power, shape if self._entrywise else (), endpoint=True)
        return np.asarray(10.0**powers)

    def _congruence(self, order):
        if self._rng is None or not self._entrywise:
            return self._factor(())
        diagonal = self._factor((order,), LARGEST_POWER // 2)
        return np.outer(diagonal, diagonal)

    def _rows(self, constraints):
        return [Row(constraint, self._row_factor(constraint)) for constraint in constraints]

    def _row_factor(self, constraint):
        if isinstance(constraint, cp.constraints.PSD):
            return self._congruence(constraint.shape[0])
        if isinstance(constraint, cp.SOC | cp.ExpCone | cp.PowCone3D):
            return self._factor(())
        return self._factor(constraint.shape)

    def _restate(self, part):
        objective = type(part.objective)(times(self._objective_factor, part.objective.expr))
        return objective, [row.restated() for row in part.rows]

    def _unknown(self, natural):
        return next(unknown for unknown in self._unknowns if unknown.natural is natural)

    def _statement(self, problem, parts, **details):
        return Statement(problem, self._objective_factor, self._unknowns, parts, **details)
