"""What a surrogate adds to the interface of a subproblem's part: weights that a method may adapt."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point


class Surrogate:
    """Its setting is an array of weights. Every choice of them gives a valid overestimate."""

    def declare(self, model: Model, layout: Layout) -> None:
        raise NotImplementedError

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        raise NotImplementedError

    def published_weights(self) -> Array:
        return np.zeros(0)

    def adapt(self, weights: Array, d: Array, z: Array) -> Array:
        """Return weights under which the step d would have been overestimated less."""
        return weights


def slopes(model: Model, expressions: Sequence[cp.Expression]) -> list[sp.csr_array]:
    """Return the Jacobian of each affine expression, for the bound parameters. Only x is scaled in it."""
    key = ("slopes", *map(id, expressions))
    if key not in model.cache:
        model.cache[key] = Tape(expressions, model.leaves.index(), model.leaves.theta.size, model.n)
    tape: Tape = model.cache[key]
    tape.rescale(model.variable_units)
    jacobian = tape.jacobian_pattern.matrix(tape.differentiate(tape.run(model.theta, np.zeros(model.n))).values)
    return [jacobian[begin:end] for begin, end in zip(tape.starts, tape.starts[1:])]
