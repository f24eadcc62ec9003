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
    inequalities = [stated.source for stated in constraints if stated.is_matrix]
    in_matrices = {variable.id for inequality in inequalities for variable in inequality.variables()}
    if not in_matrices:
        return False
    for site in sites:
        if site.kind == EXACT or site.owner == OBJECTIVE:
            continue
        variables = {variable.id for variable in site.expr.variables()}
        joins_matrix_to_other = bool(variables & in_matrices) and bool(variables - in_matrices)
        if constraints[site.owner].is_matrix or joins_matrix_to_other:
            return True
    return False
