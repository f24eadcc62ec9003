"""The table of what is approximated and how."""

from collections.abc import Sequence
from typing import NamedTuple

from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.marking import BILINEAR, EXACT, INVERSE, OBJECTIVE, OVERESTIMATE, Site


class Approximation(NamedTuple):
    where: str
    expression: str
    mark: str
    automatic: bool
    model: str
    safe: bool


class Explanation(str):
    """The table as text. `rows` has the same as records, and `method` is what ``"auto"`` picks."""

    rows: list[Approximation]
    method: str

    def __repr__(self) -> str:
        return str(self)


def place(site: Site) -> str:
    return "objective" if site.owner == OBJECTIVE else f"constraint {site.owner}"


def _model(site: Site, bounding: bool) -> tuple[str, bool]:
    if site.kind == BILINEAR and site.in_matrix:
        return "psd-convex overestimate", True
    if site.kind == INVERSE and site.in_matrix:
        return "exact on the convex side, linearized on the other", True
    if site.kind == OVERESTIMATE and site.side:
        return f"first order {'+' if site.side > 0 else '-'} {site.lipschitz:g}/2 |step|^2", True
    if site.kind == BILINEAR and site.side and bounding:
        return "quadratic overestimate", True
    return "first order", site.cautious


def explain(sites: Sequence[Site], method: str, bounding: bool) -> Explanation:
    rows = [
        Approximation(place(site), describe(site.expr), site.kind, site.automatic, *_model(site, bounding))
        for site in sites
        if site.kind != EXACT
    ]
    cells = [("where", "expression", "mark", "convex model", "safe")]
    for row in rows:
        mark = row.mark + (" (automatic)" if row.automatic else "")
        cells.append((row.where, row.expression, mark, row.model, "yes" if row.safe else "no"))
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(line, widths)).rstrip() for line in cells]
    lines = [*lines, "Everything else is exact."] if rows else ["The problem is convex: nothing is approximated."]
    table = Explanation("\n".join([*lines, f"method='auto' picks {method!r}."]))
    table.rows, table.method = rows, method
    return table
