"""A check of derivatives against finite differences, for users."""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, largest
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew, RowFunction, differences
from scpdecomp.marks.outside import Outside
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.leaves import Leaves, walk

# With more variables than this, a random choice of them is checked.
_MOST_CHECKED = 200
# A variable without a value gets one from this range, which lies inside most domains.
_RANDOM_VALUES = (0.5, 1.5)
# Where the derivatives vanish, those at this relative distance give their size.
_NEARBY = 1e-3
# No derivative is judged by a size below this share of the largest, nor the largest by one below it of the values.
_LEAST_SHARE = 1e-3
# Stands in for a size of zero in a quotient.
_TINY = 1e-300


@dataclass(frozen=True)
class DerivativeCheck:
    """The outcome of `check_derivatives`. It is true if the derivatives agree.

    Attributes
    ----------
    ok : bool
        Whether `error` is within the tolerance.
    error : float
        The largest relative error of the Jacobian and the adjoint.
    message : str
        Where that error is.
    """

    ok: bool
    error: float
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return self.message


class _Comparison(NamedTuple):
    """An expression's derivatives by the variables in `columns`, beside their finite differences.

    `adjoint` is the gradient of ``weights @ values``. `expected` is the Jacobian by differences, and `sizes` is what
    the errors in each of its rows are relative to.
    """

    columns: Indices
    weights: Array
    jacobian: Array
    adjoint: Array
    expected: Array
    sizes: Array


def check_derivatives(expr: cp.Expression, tol: float = 1e-5) -> DerivativeCheck:
    """Compare an expression's Jacobian and adjoint with finite differences, at the variables' values.

    Parameters
    ----------
    expr : Expression
        Usually the result of `external` or `shooting`. Variables without a value get a random one near 1.
    tol : float
        The largest error that passes, relative to the largest derivative of the same entry, or to 1e-3 of any.
    """
    if not isinstance(expr, cp.Expression):
        raise ModelError(f"check_derivatives takes an expression, such as scp.external(...), not {expr!r}.")
    leaves = Leaves(expr, [])
    comparison = _compare(expr, leaves)

    error, where = _worst_in_jacobian(comparison, expr, leaves)
    adjoint_error, where_in_adjoint = _worst_in_adjoint(comparison, leaves)
    if adjoint_error > max(error, tol):
        error = adjoint_error
        where = where_in_adjoint

    ok = bool(error <= tol)
    verdict = "agree" if ok else "are wrong"
    message = f"The derivatives of {describe(expr)} {verdict}. The largest relative error is {error:.1e}: {where}."
    return DerivativeCheck(ok, error, message)


def _compare(expr: cp.Expression, leaves: Leaves) -> _Comparison:
    """Differentiate the expression by its tape and by finite differences."""
    rng = np.random.default_rng(0)
    theta = leaves.parameter_values()
    x = leaves.start_values()
    x = np.where(np.isnan(x), rng.uniform(*_RANDOM_VALUES, len(x)), x)
    columns = np.sort(rng.permutation(len(x))[:_MOST_CHECKED])
    weights = rng.standard_normal(expr.size)

    functions = [node.wiring.function for node in walk([expr]) if isinstance(node, Outside)]
    for function in functions:
        function.error = None

    with leaves.theta.assigned(theta), np.errstate(all="ignore"):
        tape = Tape([expr], leaves.index(), len(theta), len(x))
        work = tape.run(theta, x)
        values = tape.values(work)
        if not np.isfinite(values).all():
            raise ModelError(f"{describe(expr)} is not finite at the variables' values.{_exceptions_of(functions)}")

        jacobian, adjoint = _tape_derivatives(tape, work, weights, columns)
        if exceptions := _exceptions_of(functions):
            raise ModelError(f"The derivatives of {describe(expr)} failed.{exceptions}")

        expected = _finite_differences(tape, theta, x, columns)
        step = _NEARBY * np.where(x == 0, 1.0, x) * rng.uniform(0.5, 1, len(x))
        nearby = _finite_differences(tape, theta, x + step, columns)

    return _Comparison(
        columns=columns,
        weights=weights,
        jacobian=jacobian,
        adjoint=adjoint,
        expected=expected,
        sizes=_row_sizes(values, expected, nearby),
    )


def _exceptions_of(functions: list[RowFunction]) -> str:
    """Return a sentence for each function that has raised an exception."""
    return "".join(f" {function.name} raised {function.error!r}." for function in functions if function.error)


def _tape_derivatives(tape: Tape, work: Array, weights: Array, columns: Indices) -> tuple[Array, Array]:
    """Return these columns of the Jacobian and of the adjoint, once the Jacobian's pattern has stopped growing."""
    while True:
        try:
            jacobian = tape.jacobian_pattern.matrix(tape.differentiate(work).values)
            return jacobian[:, columns].toarray(), tape.adjoint(work, weights)[columns]
        except PatternGrew:
            tape.forget_patterns()


def _finite_differences(tape: Tape, theta: Array, x: Array, columns: Indices) -> Array:
    def as_one_row(points: Array) -> Array:
        return tape.values(tape.run(theta, points[0]))[None]

    return differences(as_one_row, x[None], columns)[0]


def _row_sizes(values: Array, expected: Array, nearby: Array) -> Array:
    """Return the size of each entry's derivatives, from their differences at the point and near it."""
    floor = _LEAST_SHARE * max(largest(expected), _LEAST_SHARE * largest(values))
    at_point = np.maximum(np.abs(expected).max(axis=1), floor)
    near_point = np.abs(np.nan_to_num(nearby, posinf=0, neginf=0)).max(axis=1)
    return np.maximum(at_point, near_point)


def _worst_in_jacobian(comparison: _Comparison, expr: cp.Expression, leaves: Leaves) -> tuple[float, str]:
    """Return the Jacobian's largest relative error, and a clause that says where it is."""
    errors = _relative(comparison.jacobian - comparison.expected, comparison.sizes[:, None])
    i, j = np.unravel_index(errors.argmax(), errors.shape)
    entry = _entry_name("entry", int(i), expr.shape)
    variable = _variable_name(leaves, comparison.columns[j])
    where = (
        f"the derivative of {entry} by {variable} is {comparison.jacobian[i, j]:.8g}, "
        f"and finite differences give {comparison.expected[i, j]:.8g}"
    )
    return float(errors[i, j]), where


def _worst_in_adjoint(comparison: _Comparison, leaves: Leaves) -> tuple[float, str]:
    """Return the adjoint's largest relative error, and a clause that says where it is."""
    expected = comparison.weights @ comparison.expected
    size = float(np.linalg.norm(comparison.weights * comparison.sizes))
    errors = _relative(comparison.adjoint - expected, size)
    variable = _variable_name(leaves, comparison.columns[errors.argmax()])
    return float(errors.max()), f"the adjoint's gradient by {variable} is off"


def _relative(error: Array, size: Array | float) -> Array:
    return np.nan_to_num(np.abs(error) / np.maximum(size, _TINY), nan=np.inf)


def _variable_name(leaves: Leaves, column: int) -> str:
    """Return the user's name for an entry of x, such as ``P[0, 1]``."""
    variable = next(leaf for leaf in leaves.x.leaves if (leaves.x.entries[leaf.id] == column).any())
    position = int((leaves.x.entries[variable.id] == column).argmax())
    return _entry_name(variable.name(), position, variable.shape)


def _entry_name(name: str, position: int, shape: tuple[int, ...]) -> str:
    if not shape:
        return name
    index = [int(i) for i in np.unravel_index(position, shape, order="F")]
    return f"{name}{index}"
