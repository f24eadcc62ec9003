"""Marks for code outside CVXPY: any function, and the simulation of a differential equation."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, flat, join, offsets, positions
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.marks import casadi_function
from scpdecomp.marks.atoms import Mark, real_argument
from scpdecomp.marks.functions import NumpyFunction, RowFunction
from scpdecomp.marks.runge_kutta import RungeKutta


class Wiring(NamedTuple):
    """Where each of the function's rows reads among the arguments' entries, and writes among the result's."""

    mark: str
    function: RowFunction
    reads: Indices
    writes: Indices
    shape: tuple[int, ...]


class Outside(Mark):
    def __init__(self, args: Sequence[cp.Expression], wiring: Wiring) -> None:
        self.wiring, self.label_text = wiring, f"{wiring.mark}:{wiring.function.name}"
        super().__init__(*args)

    def copy(self, args: Sequence[cp.Expression] | None = None, id_objects: Any = None) -> "Outside":
        return Outside(self.args if args is None else args, self.wiring)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.wiring.shape

    def numeric(self, values: list[Any]) -> Array:
        _, function, reads, writes, shape = self.wiring
        result = np.empty(self.size)
        result[writes] = function.value(join([flat(value) for value in values], float)[reads])
        return result.reshape(shape, order="F")

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None] * len(values)


def _entries(args: Sequence[cp.Expression]) -> list[Indices]:
    return [first + positions(arg.shape) for first, arg in zip(offsets([arg.size for arg in args]), args)]


def _require_functions(**functions: Any) -> None:
    for name, function in functions.items():
        if not callable(function) and (function is not None or name in ("fun", "dynamics")):
            raise ModelError(f"{name} must be a function, not {function!r}.")


def external(
    fun: Callable[..., Any],
    *args: cp.Expression,
    shape: int | tuple[int, ...] = (),
    jacobian: Callable[..., Any] | None = None,
    adjoint: Callable[..., Any] | None = None,
) -> cp.Expression:
    """Mark a NumPy or CasADi function of CVXPY expressions, to be replaced by its first-order model.

    With neither `jacobian` nor `adjoint`, a NumPy function is differentiated by finite differences.

    Parameters
    ----------
    fun : callable or casadi.Function
        Takes the values of `args`. It may raise, or return NaN, where it is not defined.
    *args : Expression
        Its arguments.
    shape : int or tuple
        The shape of its result. A CasADi function's is known.
    jacobian : callable, optional
        ``jacobian(*values)`` returns one dense or sparse matrix for each argument, with a row for each entry of
        the result and a column for each entry of the argument, both in the order of ``numpy.ravel``.
    adjoint : callable, optional
        ``adjoint(*values, weights)`` returns, for each argument, the gradient of ``sum(weights * fun(*values))``.
    """
    _require_functions(fun=fun, jacobian=jacobian, adjoint=adjoint)
    if not args:
        raise ModelError("external needs the function's arguments after it, as in external(fun, x).")
    arguments = [real_argument("external", arg) for arg in args]
    shape = tuple(int(n) for n in np.atleast_1d(() if shape is None else shape))
    shapes = [arg.shape for arg in arguments]
    varying = np.repeat([not arg.is_constant() for arg in arguments], [arg.size for arg in arguments])
    function: RowFunction
    order: Any = "C"
    if casadi_function.is_casadi(fun):
        if jacobian or adjoint:
            raise ModelError("A CasADi function brings its own derivatives, so give no jacobian or adjoint.")
        function, order = casadi_function.wrap(fun, shapes, varying), "F"
        own = tuple(n for n in fun.size_out(0) if n != 1)  # type: ignore[attr-defined]
        if shape and tuple(n for n in shape if n != 1) != own:
            raise ModelError(f"The CasADi function {function.name} returns shape {own}, not shape={shape}.")
        shape = shape or own
    else:
        function = NumpyFunction(fun, shapes, varying, shape, jacobian, adjoint)
    reads = join([index.ravel(order) for index in _entries(arguments)])
    return Outside(arguments, Wiring("external", function, reads[None], positions(shape).ravel(order)[None], shape))


def shooting(
    dynamics: Callable[..., Any],
    states: cp.Expression,
    controls: cp.Expression,
    dt: cp.Expression | float,
    *,
    parameters: cp.Expression | None = None,
    integrator: str = "rk4",
    steps: int = 4,
    jacobian: Callable[..., Any] | None = None,
    vectorized: bool = False,
) -> cp.Expression:
    """Mark the end states of a differential equation over each interval: ``X[1:] == shooting(f, X, U, dt)``.

    Parameters
    ----------
    dynamics : callable or casadi.Function
        ``dynamics(x, u)`` returns the derivative of the state; with `parameters`, ``dynamics(x, u, p)``.
    states : Expression
        One row for the start of each interval. A further last row is ignored.
    controls : Expression
        One row for each interval, held constant over it.
    dt : float or Expression
        The length of every interval, or of each. It may be a variable.
    parameters : Expression, optional
        A third argument of the dynamics: one row for each interval, or one vector or number for all.
    integrator : str
        ``"rk4"``, or ``"cvodes"`` for stiff CasADi dynamics.
    steps : int
        The Runge-Kutta steps in each interval.
    jacobian : callable, optional
        For NumPy dynamics, ``jacobian(x, u)`` returns one matrix for each argument. The default is finite differences.
    vectorized : bool
        Whether NumPy dynamics also take arguments with one column for each interval, which is much faster.
    """
    _require_functions(dynamics=dynamics, jacobian=jacobian)
    if integrator not in ("rk4", "cvodes"):
        raise unknown_name("integrator", integrator, ("rk4", "cvodes"))
    if not isinstance(steps, numbers.Integral) or steps < 1:
        raise ModelError(f"steps must be a whole number of at least 1, not {steps!r}.")
    args = [
        real_argument("shooting", arg) for arg in (states, controls, *([] if parameters is None else [parameters]), dt)
    ]
    x, u, *others, length = _entries(args)
    if not (x.ndim in (1, 2) and u.ndim in (1, 2) and len(x) - len(u) in (0, 1)):
        raise ModelError(
            f"shooting needs one row of controls for each interval and as many rows of states, or one more, "
            f"but states has shape {x.shape} and controls {u.shape}."
        )
    count = len(u)
    if length.size not in (1, count) or any(p.ndim > 2 or (p.ndim == 2 and len(p) not in (1, count)) for p in others):
        raise ModelError(f"dt and parameters must have one row for all intervals, or one for each of the {count}.")
    blocks = [x[:count].reshape(count, -1), u.reshape(count, -1), *map(np.atleast_2d, others), length.reshape(-1, 1)]
    sizes = [block.shape[1] for block in blocks]
    varying = np.repeat([not arg.is_constant() for arg in args], sizes)
    function: RowFunction
    if casadi_function.is_casadi(dynamics):
        if jacobian:
            raise ModelError("CasADi dynamics bring their own derivatives, so give no jacobian.")
        function = casadi_function.integrate(dynamics, sizes[:-1], varying, count, integrator, int(steps))
    elif integrator == "cvodes":
        raise ModelError("integrator='cvodes' needs the dynamics as a casadi.Function.")
    else:
        function = RungeKutta(dynamics, jacobian, sizes[:-1], varying, int(steps), vectorized)
    reads = np.hstack([np.broadcast_to(block, (count, block.shape[1])) for block in blocks])
    shape = (count, *x.shape[1:])
    return Outside(args, Wiring("shooting", function, reads, positions((count, sizes[0])), shape))
