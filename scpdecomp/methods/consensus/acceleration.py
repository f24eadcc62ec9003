"""Anderson acceleration (`methods/anderson.py`) of ADMM, whose vector is spread over the ranks.

Three safeguards apply. The extrapolation's length is limited, it is skipped if it opposes the residual, and it is taken
back if the next residual is much larger.
"""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.methods import anderson
from scpdecomp.structure.blocks import Blocks

_DEPTH = 15  # The number of past changes that are kept.
_ALLOWED_GROWTH = 2.0  # An extrapolation is taken back if the residual grows by more than this factor.
_TINY = 1e-300  # Guards a division by zero.

# The radius is the longest extrapolation, in multiples of the residual's norm. It adapts like a trust region's.
_FIRST_RADIUS = 10.0
_LEAST_RADIUS = 1.0
_LARGEST_RADIUS = 100.0
_RADIUS_GROWTH = 2  # After an extrapolation that it cut short.
_RADIUS_SHRINKAGE = 4  # After one that was taken back.


class AndersonMemory(NamedTuple):
    """The recent changes of the images and of the residuals, and the last of each."""

    image_changes: tuple[Array, ...] = ()
    residual_changes: tuple[Array, ...] = ()
    image: Array | None = None
    residual: Array | None = None
    residual_norm: float = math.inf
    has_extrapolated: bool = False
    radius: float = _FIRST_RADIUS

    def shifted(self) -> "AndersonMemory":
        """Return what stays true when a constant is added to F: the changes, but not the last image."""
        return AndersonMemory(self.image_changes, self.residual_changes, radius=self.radius)


def accelerate(
    blocks: Blocks, memory: AndersonMemory, point: Array, image: Array
) -> tuple[Array, AndersonMemory, bool]:
    """Return the next point, the new memory, and whether `point` is accepted.

    If it is not, the next point is the image from which `point` was extrapolated. This takes up to two reductions.
    """
    residual = image - point
    image_changes = memory.image_changes
    residual_changes = memory.residual_changes
    if memory.image is not None and memory.residual is not None:
        image_changes = (*image_changes, image - memory.image)[-_DEPTH:]
        residual_changes = (*residual_changes, residual - memory.residual)[-_DEPTH:]

    rows = np.array([*residual_changes, residual])
    gram = blocks.sum(len(rows) ** 2, lambda: [rows @ rows.T]).reshape(len(rows), -1)
    residual_norm = math.sqrt(gram[-1, -1])

    is_acceptable = residual_norm <= _ALLOWED_GROWTH * memory.residual_norm
    if memory.has_extrapolated and memory.image is not None and not is_acceptable:
        radius = max(memory.radius / _RADIUS_SHRINKAGE, _LEAST_RADIUS)
        return memory.image, memory._replace(has_extrapolated=False, radius=radius), False

    memory = AndersonMemory(
        image_changes=image_changes,
        residual_changes=residual_changes,
        image=image,
        residual=residual,
        residual_norm=residual_norm,
        radius=memory.radius,
    )
    if residual_changes and residual_norm > 0:
        step = anderson.correction(gram, np.array(image_changes))
        image, memory = _extrapolate(blocks, memory, image, residual, step)
    return image, memory, True


def _extrapolate(
    blocks: Blocks, memory: AndersonMemory, image: Array, residual: Array, step: Array
) -> tuple[Array, AndersonMemory]:
    """Add as much of the step to the image as is safe."""
    squared_length, along_residual = blocks.sum(2, lambda: [step @ step, step @ residual]).tolist()
    if along_residual < -(memory.residual_norm**2):
        # A step against the iteration's direction leads to a saddle point.
        return image, memory

    radius = memory.radius
    fraction = min(1.0, radius * memory.residual_norm / max(math.sqrt(squared_length), _TINY))
    if fraction < 1:
        radius = min(_RADIUS_GROWTH * radius, _LARGEST_RADIUS)
    return image + fraction * step, memory._replace(has_extrapolated=True, radius=radius)
