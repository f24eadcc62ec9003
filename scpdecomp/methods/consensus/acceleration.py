"""Anderson's method for a fixed-point iteration whose vector is spread over the ranks."""

import math
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array
from scpdecomp.structure.blocks import Blocks

_DEPTH, _RIDGE = 15, 1e-10
# Multiples of the last residual: by which the next may grow, and the longest extrapolation.
_GROWTH, _FARTHEST = 2.0, 100.0


class Memory(NamedTuple):
    """Differences of recent images and of their residuals. `image` and `residual` are the last, of this `size`."""

    images: tuple[Array, ...] = ()
    residuals: tuple[Array, ...] = ()
    image: Array | None = None
    residual: Array | None = None
    size: float = math.inf
    extrapolated: bool = False
    reach: float = 10.0

    def shifted(self) -> "Memory":
        """The differences stay true when a constant is added to the map."""
        return Memory(self.images, self.residuals, reach=self.reach)


def accelerated(blocks: Blocks, memory: Memory, point: Array, image: Array) -> tuple[Array, Memory, bool]:
    """Return the next point, the memory, and whether this point was kept. One that made things worse is not."""
    residual, (images, residuals, last_image, last_residual, *_) = image - point, memory
    if last_image is not None and last_residual is not None:
        images, residuals = (*images, image - last_image)[-_DEPTH:], (*residuals, residual - last_residual)[-_DEPTH:]
    rows = np.array([*residuals, residual])
    gram = blocks.sum(len(rows) ** 2, lambda: [rows @ rows.T]).reshape(len(rows), -1)
    size = math.sqrt(gram[-1, -1])
    if memory.extrapolated and last_image is not None and not size <= _GROWTH * memory.size:
        return last_image, memory._replace(extrapolated=False, reach=max(memory.reach / 4, 1.0)), False
    if not residuals or not size > 0:
        return image, Memory(images, residuals, image, residual, size, reach=memory.reach), True
    norms = np.sqrt(gram.diagonal()[:-1]) + 1e-300
    system = gram[:-1, :-1] / norms / norms[:, None] + _RIDGE * np.eye(len(norms))
    step = -(np.linalg.solve(system, gram[:-1, -1] / norms) / norms) @ np.array(images)
    squares, along = blocks.sum(2, lambda: [step @ step, step @ residual]).tolist()
    length = math.sqrt(squares)
    # A step against the iteration's own direction leads to a saddle point.
    if along < -(size**2):
        return image, Memory(images, residuals, image, residual, size, reach=memory.reach), True
    share = min(1.0, memory.reach * size / max(length, 1e-300))
    reach = min(2 * memory.reach, _FARTHEST) if share < 1 else memory.reach
    return image + share * step, Memory(images, residuals, image, residual, size, True, reach), True
