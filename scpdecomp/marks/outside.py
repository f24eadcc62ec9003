"""Marks for code outside CVXPY: any function, and the simulation of a differential equation."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np

from scpdecomp.arrays import Array, Indices, flat, join, offsets, positions
from scpdecomp.errors import ModelError, unknown_name
from scpdecomp.marks import casadi_function
from scpdecomp.marks.atoms import Mark, real_argument
from scpdecomp.marks.functions import RowFunction, squeezed
from scpdecomp.marks.numpy_function import NumpyFunction
from scpdecomp.marks.runge_kutta import RungeKutta

_INTEGRATORS = ("rk4", "cvodes")


class Wiring(NamedTuple):
    """How a function is connected to the arguments and the result of its mark, which has the given `shape`.

    For each of the function's rows, `reads` has its inputs' places among the arguments' entries, and `writes` has
    its outputs' places among the result's. `mark` is "external" or "shooting".
    """

    mark: str
    function: RowFunction
    reads: Indices
    writes: Indices
    shape: tuple[int, ...]


class Outside(Mark):
    """The mark whose value comes from a function outside CVXPY."""

    def __init__(self, args: Sequence[cp.Expression], wiring: Wiring) -> None:
        self.wiring = wiring
        self.label_text = f"{wiring.mark}:{wiring.function.name}"
        super().__init__(*args)

    def copy(self, args: Sequence[cp.Expression] | None = None, id_objects: Any = None) -> "Outside":
        return Outside(self.args if args is None else args, self.wiring)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.wiring.shape

    def numeric(self, values: list[Any]) -> Array:
        wiring = self.wiring
        entries = join([flat(value) for value in values], float)
        result = np.empty(self.size)
        result[wiring.writes] = wiring.function.value(entries[wiring.reads])
        return result.reshape(wiring.shape, order="F")

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None] * len(values)


def _entry_places(args: Sequence[cp.Expression]) -> list[Indices]:
    """Return, in the shape of each argument, the places of its entries among those of all arguments."""
    starts = offsets([arg.size for arg in args])
    return [start + positions(arg.shape) for start, arg in zip(starts, args)]


def _varying(args: Sequence[cp.Expression], sizes: Sequence[int]) -> Array:
    """Return which inputs of a row depend on variables, given how many inputs each argument supplies."""
    return np.repeat([not arg.is_constant() for arg in args], sizes)


def _check_function(name: str, function: object, optional: bool = False) -> None:
    if optional and function is None:
        return
    if not callable(function):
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
    _check_function("fun", fun)
    _check_function("jacobian", jacobian, optional=True)
    _check_function("adjoint", adjoint, optional=True)
    if not args:
        raise ModelError("external needs the function's arguments after it, as in external(fun, x).")
    arguments = [real_argument("external", arg) for arg in args]
    shape = tuple(int(n) for n in np.atleast_1d(() if shape is None else shape))
    shapes = [arg.shape for arg in arguments]
    varying = _varying(arguments, [arg.size for arg in arguments])

    function: RowFunction
    order: Literal["C", "F"]
    if casadi_function.is_casadi(fun):
        if jacobian or adjoint:
            raise ModelError("A CasADi function brings its own derivatives, so give no jacobian or adjoint.")
        function = casadi_function.wrap(fun, shapes, varying)
        shape = _casadi_shape(fun, shape)
        order = "F"
    else:
        function = NumpyFunction(fun, shapes, varying, shape, jacobian, adjoint)
        order = "C"

    reads = join([places.ravel(order) for places in _entry_places(arguments)])
    writes = positions(shape).ravel(order)
    wiring = Wiring(mark="external", function=function, reads=reads[None], writes=writes[None], shape=shape)
    return Outside(arguments, wiring)


def _casadi_shape(fun: casadi_function.Function, stated: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of a CasADi function's result. The user may have stated it with more axes of length one."""
    actual = squeezed(fun.size_out(0))
    if stated and squeezed(stated) != actual:
        raise ModelError(f"The CasADi function {fun.name()} returns shape {actual}, not shape={stated}.")
    return stated or actual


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
    _check_function("dynamics", dynamics)
    _check_function("jacobian", jacobian, optional=True)
    if integrator not in _INTEGRATORS:
        raise unknown_name("integrator", integrator, _INTEGRATORS)
    if not isinstance(steps, numbers.Integral) or steps < 1:
        raise ModelError(f"steps must be a whole number of at least 1, not {steps!r}.")
    given = [states, controls, dt] if parameters is None else [states, controls, parameters, dt]
    args = [real_argument("shooting", arg) for arg in given]
    reads_by_argument = _interval_reads(args)
    intervals = len(reads_by_argument[0])
    sizes = [reads.shape[1] for reads in reads_by_argument]
    varying = _varying(args, sizes)

    function: RowFunction
    if casadi_function.is_casadi(dynamics):
        if jacobian:
            raise ModelError("CasADi dynamics bring their own derivatives, so give no jacobian.")
        function = casadi_function.integrate(dynamics, sizes[:-1], varying, intervals, integrator, int(steps))
    elif integrator == "cvodes":
        raise ModelError("integrator='cvodes' needs the dynamics as a casadi.Function.")
    else:
        function = RungeKutta(dynamics, jacobian, sizes[:-1], varying, int(steps), vectorized)

    wiring = Wiring(
        mark="shooting",
        function=function,
        reads=np.hstack(reads_by_argument),
        writes=positions((intervals, sizes[0])),
        shape=(intervals, *args[0].shape[1:]),
    )
    return Outside(args, wiring)


def _interval_reads(args: Sequence[cp.Expression]) -> list[Indices]:
    """Check the shapes of the states, controls, parameters if any, and dt.

    Return for each of them the places of the entries that it supplies, with a row for each interval.
    """
    states, controls, *parameters, dt = _entry_places(args)
    have_rows = states.ndim in (1, 2) and controls.ndim in (1, 2)
    if not (have_rows and len(states) - len(controls) in (0, 1)):
        raise ModelError(
            f"shooting needs one row of controls for each interval and as many rows of states, or one more, "
            f"but states has shape {states.shape} and controls {controls.shape}."
        )
    count = len(controls)
    parameters = [np.atleast_2d(places) for places in parameters]
    parameters_fit = all(places.ndim == 2 and len(places) in (1, count) for places in parameters)
    if dt.size not in (1, count) or not parameters_fit:
        raise ModelError(f"dt and parameters must have one row for all intervals, or one for each of the {count}.")
    matrices = [states[:count].reshape(count, -1), controls.reshape(count, -1), *parameters, dt.reshape(-1, 1)]
    return [np.broadcast_to(matrix, (count, matrix.shape[1])) for matrix in matrices]
