"""A sparse quasi-Newton Hessian for a function that is applied to many rows and has only a Jacobian.

The outputs that read the same inputs form a *group*, and each group has a small dense matrix B in each row.
With s the step in its inputs and y the change of its weighted gradient, B gets the symmetric rank-one update

    B  +=  r r' / (r' s),    r = y - B s,

which unlike BFGS can learn curvature of either sign.
"""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices

# An output that reads more inputs than this gets no Hessian, which would be too large.
_LARGEST_GROUP = 600
# The update is skipped if the cosine between r and s is below this, since it would then be huge.
_LEAST_COSINE = 1e-4
# It is also skipped after a step below this share of the inputs, since y is then mostly rounding.
_LEAST_STEP = 1e-8


class Groups(NamedTuple):
    """Groups of one shape, stacked along the first axis so that one array operation updates them all.

    ``places[g, o, i]`` is where the derivative of ``outputs[g, o]`` by ``inputs[g, i]`` stands in a row's Jacobian.
    """

    outputs: Indices
    inputs: Indices
    places: Indices

    def zero_hessians(self, rows: int) -> Array:
        """Return the matrices to start from, indexed by row, group and two inputs."""
        count, inputs = self.inputs.shape
        return np.zeros((rows, count, inputs, inputs))

    def updated(self, B: Array, Z: Array, Z_change: Array, J_change: Array, weights: Array, sizes: Array) -> Array:
        """Return the matrices B after a step to the inputs Z, whose typical sizes are `sizes`.

        Every array has the function's rows along its first axis.
        """
        step = Z_change[:, self.inputs]
        gradient_change = np.einsum("rgo,rgoi->rgi", weights[:, self.outputs], J_change[:, self.places])
        residual = gradient_change - np.einsum("rgij,rgj->rgi", B, step)
        denominator = np.sum(residual * step, axis=-1)

        sizes = sizes[:, self.inputs]
        step_length = np.linalg.norm(step / sizes, axis=-1)
        residual_length = np.linalg.norm(residual * sizes, axis=-1)
        is_stable = np.abs(denominator) > _LEAST_COSINE * residual_length * step_length
        has_moved = step_length > _LEAST_STEP * np.linalg.norm(Z[:, self.inputs] / sizes, axis=-1)

        scaled = residual / np.where(is_stable & has_moved, denominator, np.inf)[..., None]
        return B + scaled[..., :, None] * residual[..., None, :]


def find_groups(outputs: Indices, inputs: Indices) -> list[Groups]:
    """Return the groups of a Jacobian that has entries at these outputs and inputs."""
    order = np.lexsort((inputs, outputs))
    places_by_output = np.split(order, np.flatnonzero(np.diff(outputs[order])) + 1)

    by_inputs: dict[bytes, list[Indices]] = {}
    for places in places_by_output:
        if 0 < len(places) <= _LARGEST_GROUP:
            by_inputs.setdefault(inputs[places].tobytes(), []).append(places)

    by_shape: dict[tuple[int, int], list[list[Indices]]] = {}
    for group in by_inputs.values():
        shape = len(group), len(group[0])
        by_shape.setdefault(shape, []).append(group)

    stacks = [np.array(groups) for groups in by_shape.values()]
    return [Groups(outputs[places[:, :, 0]], inputs[places[:, 0]], places) for places in stacks]
