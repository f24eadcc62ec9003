"""A check of derivatives against finite differences, for users."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, largest
from scpdecomp.errors import ModelError
from scpdecomp.marks.functions import PatternGrew, differences
from scpdecomp.marks.outside import Outside
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.leaves import Leaves, walk

# With more variables than this, a random choice of them is checked.
_MOST_CHECKED = 200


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
    leaves, rng = Leaves(expr, []), np.random.default_rng(0)
    theta, x = leaves.parameter_values(), leaves.start_values()
    x = np.where(np.isnan(x), rng.uniform(0.5, 1.5, len(x)), x)
    columns, weights = np.sort(rng.permutation(len(x))[:_MOST_CHECKED]), rng.standard_normal(expr.size)
    functions = [node.wiring.function for node in walk([expr]) if isinstance(node, Outside)]
    for function in functions:
        function.error = None

    def cause() -> str:
        return "".join(f" {function.name} raised {function.error!r}." for function in functions if function.error)

    with leaves.theta.assigned(theta), np.errstate(all="ignore"):
        tape = Tape([expr], leaves.index(), len(theta), len(x))
        work = tape.run(theta, x)
        if not np.isfinite(tape.values(work)).all():
            raise ModelError(f"{describe(expr)} is not finite at the variables' values.{cause()}")
        while True:
            try:
                jacobian = tape.jacobian_pattern.matrix(tape.differentiate(work).values)[:, columns].toarray()
                adjoint = tape.adjoint(work, weights)[columns]
                break
            except PatternGrew:
                tape.forget_patterns()
        if cause():
            raise ModelError(f"The derivatives of {describe(expr)} failed.{cause()}")
        # Where the derivatives vanish, those close by give their size.
        expected, nearby = (
            differences(lambda Z: tape.values(tape.run(theta, Z[0]))[None], at[None], columns)[0]
            for at in (x, x + 1e-3 * np.where(x == 0, 1.0, x) * rng.uniform(0.5, 1, len(x)))
        )

    def variable(column: int) -> str:
        leaf = next(leaf for leaf in leaves.x.leaves if (leaves.x.entries[leaf.id] == column).any())
        return _entry(leaf.name(), int((leaves.x.entries[leaf.id] == column).argmax()), leaf.shape)

    sizes = np.maximum(np.abs(expected).max(axis=1), 1e-3 * max(largest(expected), 1e-3 * largest(tape.values(work))))
    sizes = np.maximum(sizes, np.abs(np.nan_to_num(nearby, posinf=0, neginf=0)).max(axis=1))
    errors = _relative(jacobian - expected, sizes[:, None])
    i, j = np.unravel_index(errors.argmax(), errors.shape)
    where = f"the derivative of {_entry('entry', int(i), expr.shape)} by {variable(columns[j])}"
    worst = errors[i, j], f"{where} is {jacobian[i, j]:.8g}, and finite differences give {expected[i, j]:.8g}"
    errors = _relative(adjoint - weights @ expected, float(np.linalg.norm(weights * sizes)))
    if errors.max() > max(worst[0], tol):
        worst = errors.max(), f"the adjoint's gradient by {variable(columns[errors.argmax()])} is off"
    verdict = "agree" if worst[0] <= tol else "are wrong"
    message = (
        f"The derivatives of {describe(expr)} {verdict}. The largest relative error is {worst[0]:.1e}: {worst[1]}."
    )
    return DerivativeCheck(bool(worst[0] <= tol), float(worst[0]), message)


def _relative(error: Array, size: Array | float) -> Array:
    return np.nan_to_num(np.abs(error) / np.maximum(size, 1e-300), nan=np.inf)


def _entry(name: str, position: int, shape: tuple[int, ...]) -> str:
    return name + (str([int(i) for i in np.unravel_index(position, shape, order="F")]) if shape else "")
