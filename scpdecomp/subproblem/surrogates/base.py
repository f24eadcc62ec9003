"""The interface of a surrogate, and the Jacobians of affine expressions that surrogates are built from."""

from collections.abc import Sequence
from itertools import pairwise

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.layout import Layout
from scpdecomp.subproblem.model import Model, Point


class Surrogate:
    """A part of a subproblem that turns the first-order model of some marks into a convex overestimate.

    Its setting is an array of weights, which a method may adapt. Every choice of them gives a valid overestimate.
    """

    def declare(self, model: Model, layout: Layout) -> None:
        """Claim the columns, the cones and the entries of A that the surrogate needs."""
        raise NotImplementedError

    def fill(self, model: Model, point: Point, setting: Array, q: Array, b: Array, cost: float) -> Array:
        """Write into q and b, and return the values of the claimed entries. `cost` multiplies the objective."""
        raise NotImplementedError

    def published_weights(self) -> Array:
        """Return the weights to start from, which give the surrogate as it was published."""
        return np.zeros(0)

    def adapt(self, weights: Array, d: Array, z: Array) -> Array:
        """Return weights under which the step d, with the multipliers z, would have been overestimated less."""
        return weights


def slopes(model: Model, expressions: Sequence[cp.Expression]) -> list[sp.csr_array]:
    """Return the Jacobian of each affine expression, for the bound parameters. Only x is scaled in it."""
    key = ("slopes", *map(id, expressions))
    if key not in model.cache:
        model.cache[key] = Tape(expressions, model.leaves.index(), model.leaves.theta.size, model.n)
    tape: Tape = model.cache[key]
    tape.rescale(model.variable_units)
    work = tape.run(model.theta, np.zeros(model.n))
    jacobian = tape.jacobian_pattern.matrix(tape.differentiate(work).values)
    return [jacobian[begin:end] for begin, end in pairwise(tape.starts)]
