"""What `Block.sum` returns."""

from typing import Any

import cvxpy as cp


class Total(cp.Variable):
    """Stands for an affine expression added over the copies of a block."""

    def __init__(self, block: Any, summand: cp.Expression, name: str) -> None:
        super().__init__(summand.shape, name=name)
        self.block, self.summand = block, summand
