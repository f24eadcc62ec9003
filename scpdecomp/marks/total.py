"""The variable that `Block.sum` returns."""

from typing import Any

import cvxpy as cp


class Total(cp.Variable):
    """A variable that stands for an affine expression, `summand`, added over the copies of a block."""

    def __init__(self, block: Any, summand: cp.Expression, name: str) -> None:
        super().__init__(summand.shape, name=name)
        self.block = block
        self.summand = summand
