"""Whether a search for feasibility should stay away from the boundary of the convex matrix inequalities.

A Lyapunov inequality or equation is almost met by letting its matrix vanish, which leads nowhere, so there it should.
Elsewhere the boundary may be the only feasible place, as it is for a matrix of low rank.
"""

from collections.abc import Sequence

from scpdecomp.subproblem.constraints import Stated
from scpdecomp.subproblem.marking import EXACT, OBJECTIVE, Site


def needs_margins(sites: Sequence[Site], constraints: Sequence[Stated]) -> bool:
    """Whether a matrix inequality is nonconvex, or a constraint's mark joins a definite matrix to another variable."""
    if any(site.in_matrix for site in sites):
        return True
    matrices = [stated.source for stated in constraints if stated.is_matrix]
    definite = {variable.id for matrix in matrices for variable in matrix.variables()}
    if not definite:
        return False
    for site in sites:
        if site.kind == EXACT or site.owner == OBJECTIVE:
            continue
        variables = {variable.id for variable in site.expr.variables()}
        if constraints[site.owner].is_matrix or (variables & definite and variables - definite):
            return True
    return False
