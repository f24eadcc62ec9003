"""CasADi functions and integrators, with CasADi's own sparse derivatives."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, offsets
from scpdecomp.errors import ModelError, import_extra
from scpdecomp.marks.functions import RowFunction, squeezed

# Second derivatives of an integrator cost about one adjoint for each input, so large ones go without.
_MAX_INPUTS_WITH_HESSIAN = 60
# Up to this many operations, a function is written out in scalars, which is faster to run and slower to build.
_MAX_EXPANDED = 20_000
_RK4_STAGES = 4  # Calls of the dynamics in each step.
_CVODES_OPTIONS = {
    # Tight tolerances keep the integrator's error below what a convergence check can see.
    "abstol": 1e-11,
    "reltol": 1e-10,
    "show_eval_warnings": False,
    "disable_internal_warnings": True,
}

# CasADi is an optional dependency, so its types cannot be imported here.
Function = Any
Symbolic = Any


def is_casadi(function: object) -> bool:
    """Return whether this is a casadi.Function, without importing CasADi."""
    return type(function).__module__.startswith("casadi") and hasattr(function, "n_in")


class _Mapped:
    """Calls a function for many rows at once, straight on NumPy's memory."""

    def __init__(self, function: Function, rows: int) -> None:
        self._function = function.map(rows) if rows > 1 else function
        self._shape = rows, function.nnz_out(0)

    def __call__(self, *arguments: Array) -> Array:
        buffer, run = self._function.buffer()
        # The buffer holds only pointers, so this list keeps the arrays alive.
        contiguous = [np.ascontiguousarray(argument, float) for argument in arguments]
        result = np.empty(self._shape)
        for k, argument in enumerate(contiguous):
            buffer.set_arg(k, argument.data)
        if result.size:
            buffer.set_res(0, result.data)
            run()
            if buffer.ret():
                raise RuntimeError("CasADi could not evaluate the function.")
        return result


class _SparseDerivative(NamedTuple):
    """The pattern of a Jacobian or a Hessian, and the function that gives its entries."""

    pattern: tuple[Indices, Indices]
    evaluate: _Mapped


class CasadiFunction(RowFunction):
    """A CasADi function from one vector to another, applied to `rows` rows. Derivatives are built when first needed."""

    def __init__(self, name: str, function: Function, varying: Array, rows: int, second_order: bool) -> None:
        casadi = import_extra("casadi", "casadi")
        self._casadi = casadi
        self.name = name
        self.outputs = function.numel_out(0)
        self.varying = varying
        self._rows = rows
        self._second_order = second_order
        self._varying_columns = np.flatnonzero(varying)

        symbol = casadi.SX.sym if function.is_a("SXFunction") else casadi.MX.sym
        self._x = symbol("x", len(self._varying_columns))
        self._fixed = symbol("p", int((~varying).sum()))
        self._weights = symbol("w", self.outputs)
        # The varying inputs are stacked before the fixed ones, and this puts them back in their places.
        order = np.argsort(np.argsort(~varying, kind="stable")).tolist()
        self._output = casadi.densify(function(casadi.vertcat(self._x, self._fixed)[order]))
        self._value = self._compile(self._output)

    def _compile(self, expr: Symbolic, *more_inputs: Symbolic) -> _Mapped:
        return _Mapped(self._casadi.Function("f", [self._x, self._fixed, *more_inputs], [expr]), self._rows)

    def _split(self, Z: Array) -> tuple[Array, Array]:
        """Return the varying columns and the fixed ones."""
        return Z[:, self.varying], Z[:, ~self.varying]

    @cached_property
    def _jacobian(self) -> _SparseDerivative:
        jacobian = self._casadi.jacobian(self._output, self._x)
        outputs, inputs = _nonzeros(jacobian)
        return _SparseDerivative((outputs, self._varying_columns[inputs]), self._compile(jacobian))

    @cached_property
    def _gradient(self) -> Symbolic:
        """The gradient of the weighted sum of the outputs."""
        return self._casadi.densify(self._casadi.jtimes(self._output, self._x, self._weights, True))

    @cached_property
    def _adjoint(self) -> _Mapped:
        return self._compile(self._gradient, self._weights)

    @cached_property
    def _hessian(self) -> _SparseDerivative | None:
        if not self._second_order:
            return None
        try:
            _ = self._adjoint  # A gradient that cannot be compiled has no usable derivative either.
            hessian = self._casadi.jacobian(self._gradient, self._x)
        except RuntimeError:
            return None
        i, j = _nonzeros(hessian)
        pattern = (self._varying_columns[i], self._varying_columns[j])
        return _SparseDerivative(pattern, self._compile(hessian, self._weights))

    @property
    def pattern(self) -> tuple[Indices, Indices]:  # type: ignore[override]
        return self._jacobian.pattern

    @property
    def hessian_pattern(self) -> tuple[Indices, Indices] | None:  # type: ignore[override]
        return None if self._hessian is None else self._hessian.pattern

    def value(self, Z: Array) -> Array:
        return self._value(*self._split(Z))

    def jacobian(self, Z: Array) -> Array:
        return self._jacobian.evaluate(*self._split(Z))

    def adjoint(self, Z: Array, weights: Array) -> Array:
        result = np.zeros(Z.shape)
        result[:, self.varying] = self._adjoint(*self._split(Z), weights)
        return result

    def hessian(self, Z: Array, weights: Array) -> Array:
        assert self._hessian is not None
        return self._hessian.evaluate(*self._split(Z), weights)


def _nonzeros(matrix: Symbolic) -> tuple[Indices, Indices]:
    rows, cols = matrix.sparsity().get_triplet()
    return np.array(rows, np.intp), np.array(cols, np.intp)


def _check_inputs(function: Function, shapes: Sequence[tuple[int, ...]]) -> None:
    """Raise a ModelError unless the function takes inputs of these shapes and has one output."""
    found = [function.size_in(k) for k in range(function.n_in())]
    if [squeezed(shape) for shape in found] != [squeezed(shape) for shape in shapes]:
        raise ModelError(f"The CasADi function {function.name()} takes inputs of shapes {found}, not {list(shapes)}.")
    if function.n_out() != 1:
        raise ModelError(f"The CasADi function {function.name()} must have one output, not {function.n_out()}.")


def _call_on_vectors(casadi: Any, function: Function, vectors: Sequence[Symbolic]) -> Symbolic:
    """Call a function with each vector reshaped to its input, and return the result as a vector."""
    arguments = [casadi.reshape(vector, function.size_in(k)) for k, vector in enumerate(vectors)]
    return casadi.vec(function(*arguments))


def wrap(function: Function, shapes: Sequence[tuple[int, ...]], varying: Array) -> CasadiFunction:
    """Return the function of one row, which holds the arguments one after another, each in column-major order."""
    casadi = import_extra("casadi", "casadi")
    _check_inputs(function, shapes)
    symbol = casadi.SX.sym if function.is_a("SXFunction") else casadi.MX.sym
    z = symbol("z", len(varying))
    sizes = [int(np.prod(shape)) for shape in shapes]
    arguments = casadi.vertsplit(z, offsets(sizes).tolist())
    of_row = casadi.Function("f", [z], [_call_on_vectors(casadi, function, arguments)])
    return CasadiFunction(function.name(), of_row, varying, rows=1, second_order=True)


def integrate(
    dynamics: Function, sizes: Sequence[int], varying: Array, rows: int, integrator: str, steps: int
) -> CasadiFunction:
    """Return the function that gives the end state of one interval for each row.

    A row holds the dynamics' arguments, the state first, and then the interval's length.
    """
    casadi = import_extra("casadi", "casadi")
    _check_inputs(dynamics, [(size,) for size in sizes])
    states = sizes[0]
    if dynamics.numel_out(0) != states:
        raise ModelError(f"{dynamics.name()} returns {dynamics.numel_out(0)} derivatives for {states} states.")
    symbol = casadi.SX.sym if _should_expand(dynamics, integrator, steps) else casadi.MX.sym
    start = symbol("x", states)
    held = symbol("p", sum(sizes[1:]) + 1)
    *other_arguments, dt = casadi.vertsplit(held, offsets([*sizes[1:], 1]).tolist())

    def slope(state: Symbolic) -> Symbolic:
        return _call_on_vectors(casadi, dynamics, [state, *other_arguments])

    if integrator == "cvodes":
        # Time runs from 0 to 1, so that the interval's length can be a variable.
        equation = {"x": start, "p": held, "ode": dt * slope(start)}
        cvodes = casadi.integrator("cvodes", "cvodes", equation, 0, 1, _CVODES_OPTIONS)
        z = casadi.MX.sym("z", len(varying))
        end = cvodes(x0=z[:states], p=z[states:])["xf"]
    else:
        end = _runge_kutta(slope, start, dt, steps)
        z = casadi.vertcat(start, held)
    second_order = integrator == "rk4" and varying.sum() <= _MAX_INPUTS_WITH_HESSIAN
    return CasadiFunction(dynamics.name(), casadi.Function("f", [z], [end]), varying, rows, second_order)


def _should_expand(dynamics: Function, integrator: str, steps: int) -> bool:
    """Return whether to write the integration out in scalars."""
    if not dynamics.is_a("SXFunction"):
        return False
    return integrator == "cvodes" or _RK4_STAGES * steps * dynamics.n_instructions() <= _MAX_EXPANDED


def _runge_kutta(slope: Callable[[Symbolic], Symbolic], x: Symbolic, dt: Symbolic, steps: int) -> Symbolic:
    """Return the state after the time dt, by the classical Runge-Kutta method."""
    h = dt / steps
    for _ in range(steps):
        k1 = slope(x)
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        k4 = slope(x + h * k3)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x
