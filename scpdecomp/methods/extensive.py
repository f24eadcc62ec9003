"""``"monolithic"`` for convex stages and for linear blocks with integers: the extensive form, solved at once.

It is a method of one step. What is nonconvex, and a `Separable` without integers, is written out as a `Problem`
instead, whose own methods then solve it: see `problems/monolithic.py`.
"""

from dataclasses import dataclass
from typing import ClassVar

from scpdecomp.methods.protocol import DecompositionMethod
from scpdecomp.runtime.driver import Report, ended, nowhere
from scpdecomp.runtime.verdict import Claim
from scpdecomp.solvers.program import claim_of
from scpdecomp.structure.extensive import ExtensiveForm

# The solver's gap may use this share of the tolerance.
_GAP_SHARE = 0.5


@dataclass(frozen=True)
class Extensive(DecompositionMethod[ExtensiveForm, None]):
    tolerance: ClassVar[float] = 1e-6
    iterations: ClassVar[int] = 1

    def start(self, blocks: ExtensiveForm) -> tuple[None, Report]:
        return None, nowhere(blocks.start)

    def step(self, blocks: ExtensiveForm, state: None) -> tuple[None, Report]:
        answer, report = blocks.solve(_GAP_SHARE * blocks.tol)
        status, message = claim_of(answer, report, report.size, blocks.tol, blocks.engine.limits)
        if status is Claim.INFEASIBLE:
            message = blocks.explain_infeasibility()
        return None, ended(report, status, message)
