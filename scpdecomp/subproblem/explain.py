"""The table of what is approximated and how."""

from collections.abc import Sequence
from typing import NamedTuple

from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.marking import BILINEAR, EXACT, INVERSE, OBJECTIVE, OVERESTIMATE, Site


class Approximation(NamedTuple):
    """One row of the table: an approximated expression, its mark and its convex model.

    `automatic` says that the user wrote no mark. `safe` says that the model keeps every feasible point of a
    subproblem truly feasible.
    """

    where: str
    expression: str
    mark: str
    automatic: bool
    model: str
    safe: bool


class Explanation(str):
    """The table of approximations as text. `rows` holds it as records, and `method` is what ``"auto"`` picks."""

    rows: list[Approximation]
    method: str

    def __repr__(self) -> str:
        return str(self)


def place(site: Site) -> str:
    """Return the name of the objective or constraint in which a site stands."""
    return "objective" if site.owner == OBJECTIVE else f"constraint {site.owner}"


def explain(sites: Sequence[Site], method: str, bounding: bool) -> Explanation:
    """Return the table for a problem's sites. `bounding` says whether `method` overestimates scalar products."""
    rows = [_approximation(site, bounding) for site in sites if site.kind != EXACT]
    if rows:
        lines = [*_table_lines(rows), "Everything else is exact."]
    else:
        lines = ["The problem is convex: nothing is approximated."]
    lines.append(f"method='auto' picks {method!r}.")

    explanation = Explanation("\n".join(lines))
    explanation.rows = rows
    explanation.method = method
    return explanation


def _approximation(site: Site, bounding: bool) -> Approximation:
    model, safe = _convex_model(site, bounding)
    return Approximation(
        where=place(site),
        expression=describe(site.expr),
        mark=site.kind,
        automatic=site.automatic,
        model=model,
        safe=safe,
    )


def _convex_model(site: Site, bounding: bool) -> tuple[str, bool]:
    """Return the name of a site's convex model, and whether that is safe."""
    if site.kind == BILINEAR and site.in_matrix:
        return "psd-convex overestimate", True
    if site.kind == INVERSE and site.in_matrix:
        return "exact on the convex side, linearized on the other", True
    if site.kind == OVERESTIMATE and site.side:
        sign = "+" if site.side > 0 else "-"
        return f"first order {sign} {site.lipschitz:g}/2 |step|^2", True
    if site.kind == BILINEAR and site.side and bounding:
        return "quadratic overestimate", True
    return "first order", site.conservative


def _table_lines(rows: Sequence[Approximation]) -> list[str]:
    """Return the header and the rows, in aligned columns."""
    table = [("where", "expression", "mark", "convex model", "safe")]
    for row in rows:
        mark = f"{row.mark} (automatic)" if row.automatic else row.mark
        table.append((row.where, row.expression, mark, row.model, "yes" if row.safe else "no"))

    widths = [max(map(len, column)) for column in zip(*table)]
    lines = []
    for cells in table:
        padded = [cell.ljust(width) for cell, width in zip(cells, widths)]
        lines.append("  ".join(padded).rstrip())
    return lines
