"""CasADi functions and integrators, with CasADi's own sparse derivatives."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from scpdecomp.arrays import Array, Indices, offsets
from scpdecomp.errors import ModelError, import_extra
from scpdecomp.marks.functions import RowFunction

# Second derivatives of an integrator cost about one adjoint for each input, so large ones go without.
_MOST_INPUTS_WITH_HESSIAN = 60
# Up to this many operations, a function is written out in scalars, which is faster to run and slower to build.
_MOST_EXPANDED = 20_000


def is_casadi(function: Any) -> bool:
    return type(function).__module__.startswith("casadi") and hasattr(function, "n_in")


class _Mapped:
    """Calls a function for many rows at once, straight on NumPy's memory."""

    def __init__(self, function: Any, rows: int) -> None:
        self._function = function.map(rows) if rows > 1 else function
        self._shape = rows, function.nnz_out(0)

    def __call__(self, *arguments: Array) -> Array:
        buffer, run = self._function.buffer()
        kept, result = [np.ascontiguousarray(argument, float) for argument in arguments], np.empty(self._shape)
        for k, argument in enumerate(kept):
            buffer.set_arg(k, argument.data)
        if result.size:
            buffer.set_res(0, result.data)
            run()
            if buffer.ret():
                raise RuntimeError("CasADi could not evaluate the function.")
        return result


class CasadiFunction(RowFunction):
    """`function` maps one vector to another."""

    def __init__(self, name: str, function: Any, varying: Array, rows: int, second_order: bool) -> None:
        self._casadi = casadi = import_extra("casadi", "casadi")
        self.name, self.outputs, self.varying = name, function.numel_out(0), varying
        self._rows, self._second_order, self._free = rows, second_order, np.flatnonzero(varying)
        symbol = casadi.SX.sym if function.is_a("SXFunction") else casadi.MX.sym
        self._x, fixed, self._weights = (
            symbol("x", len(self._free)),
            symbol("p", int((~varying).sum())),
            symbol("w", self.outputs),
        )
        self._inputs = [self._x, fixed]
        order = np.argsort(np.argsort(~varying, kind="stable")).tolist()
        self._output = casadi.densify(function(casadi.vertcat(self._x, fixed)[order]))
        self._value = self._compile(self._output)

    def _compile(self, expr: Any, *more: Any) -> _Mapped:
        return _Mapped(self._casadi.Function("f", [*self._inputs, *more], [expr]), self._rows)

    def _split(self, Z: Array) -> tuple[Array, Array]:
        return Z[:, self.varying], Z[:, ~self.varying]

    @cached_property
    def _first(self) -> tuple[tuple[Indices, Indices], _Mapped]:
        jacobian = self._casadi.jacobian(self._output, self._x)
        outputs, inputs = (np.array(index, np.intp) for index in jacobian.sparsity().get_triplet())
        return (outputs, self._free[inputs]), self._compile(jacobian)

    @cached_property
    def _gradient(self) -> tuple[Any, _Mapped]:
        gradient = self._casadi.densify(self._casadi.jtimes(self._output, self._x, self._weights, True))
        return gradient, self._compile(gradient, self._weights)

    @cached_property
    def _second(self) -> tuple[tuple[Indices, Indices], _Mapped] | None:
        if not self._second_order:
            return None
        try:
            hessian = self._casadi.jacobian(self._gradient[0], self._x)
        except RuntimeError:
            return None
        i, j = (self._free[np.array(index, np.intp)] for index in hessian.sparsity().get_triplet())
        return (i, j), self._compile(hessian, self._weights)

    @property
    def pattern(self) -> tuple[Indices, Indices]:  # type: ignore[override]
        return self._first[0]

    @property
    def hessian_pattern(self) -> tuple[Indices, Indices] | None:  # type: ignore[override]
        return self._second and self._second[0]

    def value(self, Z: Array) -> Array:
        return self._value(*self._split(Z))

    def jacobian(self, Z: Array) -> Array:
        return self._first[1](*self._split(Z))

    def adjoint(self, Z: Array, weights: Array) -> Array:
        result = np.zeros(Z.shape)
        result[:, self.varying] = self._gradient[1](*self._split(Z), weights)
        return result

    def hessian(self, Z: Array, weights: Array) -> Array:
        assert self._second is not None
        return self._second[1](*self._split(Z), weights)


def _check_inputs(function: Any, shapes: Sequence[tuple[int, ...]]) -> None:
    found = [function.size_in(k) for k in range(function.n_in())]
    if [[n for n in shape if n != 1] for shape in found] != [[n for n in shape if n != 1] for shape in shapes]:
        raise ModelError(f"The CasADi function {function.name()} takes inputs of shapes {found}, not {list(shapes)}.")
    if function.n_out() != 1:
        raise ModelError(f"The CasADi function {function.name()} must have one output, not {function.n_out()}.")


def _call(casadi: Any, function: Any, pieces: Sequence[Any]) -> Any:
    return casadi.vec(function(*(casadi.reshape(piece, function.size_in(k)) for k, piece in enumerate(pieces))))


def wrap(function: Any, shapes: Sequence[tuple[int, ...]], varying: Array) -> CasadiFunction:
    """Its row holds the arguments one after another, each in column-major order."""
    casadi = import_extra("casadi", "casadi")
    _check_inputs(function, shapes)
    z = (casadi.SX if function.is_a("SXFunction") else casadi.MX).sym("z", len(varying))
    pieces = casadi.vertsplit(z, offsets([int(np.prod(shape)) for shape in shapes]).tolist())
    return CasadiFunction(
        function.name(), casadi.Function("f", [z], [_call(casadi, function, pieces)]), varying, 1, True
    )


def integrate(
    dynamics: Any, sizes: Sequence[int], varying: Array, rows: int, integrator: str, steps: int
) -> CasadiFunction:
    """Its rows hold the dynamics' arguments, the state first, and then the interval's length."""
    casadi = import_extra("casadi", "casadi")
    _check_inputs(dynamics, [(size,) for size in sizes])
    if dynamics.numel_out(0) != sizes[0]:
        raise ModelError(f"{dynamics.name()} returns {dynamics.numel_out(0)} derivatives for {sizes[0]} states.")
    scalar = dynamics.is_a("SXFunction") and (
        integrator == "cvodes" or 4 * steps * dynamics.n_instructions() <= _MOST_EXPANDED
    )
    symbol = casadi.SX.sym if scalar else casadi.MX.sym
    start, held = symbol("x", sizes[0]), symbol("p", sum(sizes[1:]) + 1)
    *others, dt = casadi.vertsplit(held, offsets([*sizes[1:], 1]).tolist())

    def slope(state: Any) -> Any:
        return _call(casadi, dynamics, [state, *others])

    if integrator == "cvodes":
        # Time runs from 0 to 1, so that the interval's length can be a variable.
        options = {"abstol": 1e-11, "reltol": 1e-10, "show_eval_warnings": False, "disable_internal_warnings": True}
        cvodes = casadi.integrator("cvodes", "cvodes", {"x": start, "p": held, "ode": dt * slope(start)}, 0, 1, options)
        z = casadi.MX.sym("z", len(varying))
        function = casadi.Function("f", [z], [cvodes(x0=z[: sizes[0]], p=z[sizes[0] :])["xf"]])
    else:
        x, h = start, dt / steps
        for _ in range(steps):
            k1 = slope(x)
            k2 = slope(x + h / 2 * k1)
            k3 = slope(x + h / 2 * k2)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + h * k3))
        function = casadi.Function("f", [casadi.vertcat(start, held)], [x])
    second_order = integrator == "rk4" and varying.sum() <= _MOST_INPUTS_WITH_HESSIAN
    return CasadiFunction(dynamics.name(), function, varying, rows, second_order)
