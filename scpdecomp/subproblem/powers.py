"""Where CVXPY's reading of ``x ** p`` differs from its value.

CVXPY compiles a nearby rational exponent, takes ``x ** 3`` to imply ``x >= 0``, and so calls every power nonnegative.
"""

import math

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.power import Power

from scpdecomp.subproblem.copying import with_args

# A rational exponent this close to the true one differs from it by rounding only.
_ROUNDING = 1e-13


class UnknownSign(Wrap):
    """An atom that equals its argument, with no claim about the sign."""

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False


def exponent(power: cp.Expression) -> float:
    """Return the exponent, or NaN if it is a Parameter."""
    return np.nan if power.p.parameters() else float(power.p.value)


def is_natural_power(expr: cp.Expression) -> bool:
    """Whether this is a power with a constant exponent of 0, 1, 2 and so on."""
    return isinstance(expr, Power) and exponent(expr) >= 0 and exponent(expr).is_integer()


def is_partial_power(expr: cp.Expression) -> bool:
    """Whether CVXPY reads this natural power as defined for nonnegative arguments only, as it does x**3."""
    if not is_natural_power(expr) or expr.args[0].is_nonneg():
        return False
    # CVXPY allows a negative base only for the exponents 0, 1, 2, 4, 8 and so on.
    return int(exponent(expr)).bit_count() > 1


def is_rounded_power(expr: cp.Expression) -> bool:
    """Whether CVXPY would compile this power with another exponent than its own."""
    if not isinstance(expr, Power) or expr.p.parameters():
        return False
    return not math.isclose(expr.p_used, exponent(expr), rel_tol=_ROUNDING)


def power_bound(bound: cp.Variable, base: cp.Expression, p: float) -> cp.Constraint:
    """Return ``bound <= base ** p`` for a concave power and ``bound >= base ** p`` for a convex one, exactly.

    Each is a weighted geometric mean, and for z >= 0

        z <= x**a * y**(1 - a)    if and only if    a * z * log(z / x) + (1 - a) * z * log(z / y) <= 0.

    That takes two exponential cones. One power cone would do, but the barrier and path methods have none.
    """
    one = np.ones(base.shape)
    if p > 1:
        return _below_mean(base, bound, one, weight=1 / p)
    if p > 0:
        return _below_mean(bound, base, one, weight=p)
    return _below_mean(one, base, bound, weight=p / (p - 1))


def _below_mean(z: cp.Expression, x: cp.Expression, y: cp.Expression, weight: float) -> cp.Constraint:
    """Return the constraint ``z <= x**weight * y**(1 - weight)``."""
    return weight * cp.rel_entr(z, x) + (1 - weight) * cp.rel_entr(z, y) <= 0


def with_true_signs(expr: cp.Expression, done: dict[int, cp.Expression]) -> cp.Expression:
    """Return an equal expression in which no power that may be negative counts as nonnegative.

    `done` holds the results so far, so that shared parts stay shared.
    """
    if not expr.args:
        return expr
    if id(expr) not in done:
        args = [with_true_signs(arg, done) for arg in expr.args]
        result = with_args(expr, args)
        done[id(expr)] = UnknownSign(result) if _may_be_negative(result) else result
    return done[id(expr)]


def _may_be_negative(expr: cp.Expression) -> bool:
    """Whether this is a power of a base that may be negative, with an odd or unknown exponent."""
    if not isinstance(expr, Power) or expr.args[0].is_nonneg():
        return False
    if expr.p.parameters():
        return True
    return is_partial_power(expr) and exponent(expr) % 2 == 1
