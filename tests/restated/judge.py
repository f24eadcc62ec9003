"""Judge an outcome by evaluating the model in natural units. Of the library's measurements it uses none."""

from dataclasses import dataclass
from enum import Enum

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression

from .extensive import ExtensiveForm

DEFAULT_TOL = {
    "trust-region": 1e-6,
    "full-step": 1e-6,
    "inner": 1e-6,
    "convex-concave": 1e-6,
    "monolithic": 1e-6,
    "path-newton": 1e-6,
    "excessive-gap": 1e-3,
    "path-gradient": 1e-3,
    "scp": 1e-4,
    "admm": 1e-5,
    "sdm-gs-alm": 1e-4,
    "l-shaped": 1e-6,
    "barrier": 1e-6,
    "mirror-descent": 1e-2,
}
TOL_MULTIPLE = 10
LEAST_ALLOWANCE = 1e-4
BOUND_ALLOWANCE = 1e-6
ROUNDING = 1e-12
# A homogeneous row can have no terms at the optimum. In natural units, every row is at least this large.
LEAST_TERMS = 1.0

# For each right status, the verdicts that are not untrue.
TRUE_VERDICTS = {
    "converged": {"converged"},
    "infeasible": {"infeasible", "locally_infeasible"},
    "locally_infeasible": {"infeasible", "locally_infeasible"},
    "unbounded": {"unbounded"},
}
VERDICTS = set(TRUE_VERDICTS)


class Grade(Enum):
    RIGHT = "right"
    MISS = "miss"
    FALSE = "false"
    ERROR = "error"


@dataclass
class Claim:
    """What the library says, in restated units."""

    status: str
    message: str
    method: str
    value: float
    bound: float | None
    iterations: int
    values: dict


@dataclass
class Violation:
    """By how much something is violated and the size of its terms, in natural and in restated units."""

    name: str
    natural: np.ndarray
    natural_terms: np.ndarray
    restated: np.ndarray
    restated_terms: np.ndarray

    @classmethod
    def scaled(cls, name, excess, size, factor):
        return cls(name, excess, size, factor * excess, factor * size)


def judge(model, statement, claim):
    """Return the grade of a claim, and the reason for it."""
    if claim.status in VERDICTS - TRUE_VERDICTS[model.status]:
        return Grade.FALSE, claim.status
    fault = bound_fault(model, statement, claim)
    if fault is None and claim.status == "converged":
        fault = point_fault(model, statement, claim)
    if fault is not None:
        return Grade.FALSE, fault
    if claim.status != model.status:
        return Grade.MISS, claim.status
    return Grade.RIGHT, claim.status


def relative_error(model, value, optimum):
    return (value - optimum) / (abs(optimum) or model.size)


def bound_fault(model, statement, claim):
    if claim.bound is None:
        return None
    bound = claim.bound / statement.objective_factor
    sign = 1 if isinstance(statement.parts[0].objective, cp.Minimize) else -1
    if model.status == "unbounded" and sign * bound > -np.inf:
        return "bound: finite on an unbounded model"
    if model.solvable:
        excess = sign * relative_error(model, bound, model.optima[0])
        if not excess <= BOUND_ALLOWANCE:
            return f"bound: beyond the optimum by {excess:.1e}"
    return None


def point_fault(model, statement, claim):
    tol = DEFAULT_TOL[claim.method]
    allowance = max(TOL_MULTIPLE * tol, LEAST_ALLOWANCE)
    form = ExtensiveForm(statement)
    form.assign(claim.values)

    values = {"reported": claim.value / statement.objective_factor, "evaluated": float(form.objective.value)}
    for name, value in values.items():
        error = min(abs(relative_error(model, value, optimum)) for optimum in model.optima)
        if not error <= allowance:
            return f"value: the {name} one is off by {error:.1e}"

    violations = [row_violation(f"row {index}", row) for index, row in enumerate(form.rows)]
    for unknown in statement.unknowns:
        violations += variable_violations(unknown, claim.values[unknown.variable])
    for violation in violations:
        if not np.all(violation.natural <= allowance * np.maximum(violation.natural_terms, LEAST_TERMS)):
            return f"natural violation: {violation.name} by {np.max(violation.natural):.1e}"
    for violation in violations:
        if not np.all(violation.restated <= tol + ROUNDING * violation.restated_terms):
            return f"restated violation: {violation.name} by {np.max(violation.restated):.1e}"
    return None


def terms(expression):
    """The sum of the magnitudes of the terms of each entry."""
    if isinstance(expression, DivExpression):
        numerator, denominator = expression.args
        return terms(numerator) / np.abs(denominator.value)
    if isinstance(expression, AffAtom):
        return np.abs(expression.numeric([terms(arg) for arg in expression.args]))
    return np.abs(expression.value)


def variable_violations(unknown, value):
    name = unknown.variable.name()
    x = value / unknown.factor
    outside = np.maximum(unknown.lower - x, x - unknown.upper)
    violations = [Violation.scaled(f"the bounds of {name}", outside, np.abs(x), unknown.factor)]
    if unknown.integer:
        violations.append(Violation.scaled(f"the integrality of {name}", np.abs(x - np.round(x)), np.abs(x), 1))
    return violations


def row_violation(name, row):
    constraint = row.natural
    sides = [np.asarray(side.value) for side in constraint.args]
    if isinstance(constraint, cp.constraints.PSD):
        size = terms(constraint.args[0])
        natural = -least_eigenvalue(sides[0])
        restated = -least_eigenvalue(row.factor * sides[0])
        return Violation(name, natural, np.max(size), restated, np.max(row.factor * size))
    if type(constraint) in CONE_DISTANCES:
        size = sum(np.sum(terms(side)) for side in constraint.args)
        return Violation.scaled(name, CONE_DISTANCES[type(constraint)](constraint, *sides), size, row.factor)

    excess = sides[0] - sides[1]
    if isinstance(constraint, cp.constraints.Equality):
        excess = np.abs(excess)
    return Violation.scaled(name, excess, sum(terms(side) for side in constraint.args), row.factor)


def least_eigenvalue(matrix):
    return np.linalg.eigvalsh((matrix + matrix.T) / 2)[0]


def second_order_distance(cone, t, x):
    return (np.linalg.norm(x) - t) / np.sqrt(2)


def exponential_distance(cone, x, y, z):
    growth = np.exp(x / y)
    slope = np.sqrt(growth**2 + (growth * (1 - x / y)) ** 2 + 1)
    return (y * growth - z) / slope


def power_distance(cone, x, y, z):
    alpha = cone.alpha.value
    mean = x**alpha * y ** (1 - alpha)
    slope = np.sqrt((alpha * mean / x) ** 2 + ((1 - alpha) * mean / y) ** 2 + 1)
    return (np.abs(z) - mean) / slope


# To first order, at a point where the cone's boundary is smooth.
CONE_DISTANCES = {cp.SOC: second_order_distance, cp.ExpCone: exponential_distance, cp.PowCone3D: power_distance}
