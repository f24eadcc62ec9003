"""The extensive form of a convex tree of any depth: every copy of every node, and the coupling, as one program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.runtime.driver import Report, nowhere
from scpdecomp.runtime.options import Options
from scpdecomp.runtime.verdict import objective_floor, objective_size
from scpdecomp.solvers import conic
from scpdecomp.solvers.conic import Cone, Outcome
from scpdecomp.solvers.highs import Answer
from scpdecomp.solvers.program import Engine, Program, picker
from scpdecomp.structure.blocks import Blocks
from scpdecomp.structure.inspection import inspect
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.blocks.stacking import Forms, Placed, stack
from scpdecomp.subproblem.blocks.template import Template, template_of


class _Copies(NamedTuple):
    """Some copies of the node with this number, with the parameters of one and the weighted arrays of all."""

    node: int
    copies: Indices
    theta: Array
    forms: Forms


class _Solved(NamedTuple):
    """The solver's answer with the tree's x and the first node's multipliers, and two figures of the objective."""

    answer: Answer
    constant: float
    coefficients: float


class ExtensiveForm(Blocks):
    """Each rank states its copies, and the first solves them together. `start` and every x are the tree's whole x.

    `explain_infeasibility` is collective, and says in the user's words why there is no feasible point.
    """

    def __init__(
        self, tree: Tree, engine: Engine, options: Options, start: Array, explain_infeasibility: Callable[[], str]
    ) -> None:
        super().__init__(tree.ranks, engine, options, start)
        self._tree = tree
        self.explain_infeasibility = explain_infeasibility

    def solve(self, gap: float) -> tuple[Answer, Report]:
        """Solve to this relative gap. The report is of the user's own problem, and has the objective's size."""
        parts = [part for parts in self.to_first(lambda: _local_copies(self._tree)) for part in parts]
        answer, constant, coefficients = self.once(lambda: self._solved(parts, gap))
        report = self._measured(answer.v) if answer.found else nowhere(self.start)
        report.z = answer.z if len(answer.z) else None
        floor = objective_floor(coefficients)
        report.size = objective_size(report.value, constant, floor, self._tree.objective_unit)
        return answer, report

    def _measured(self, x: Array) -> Report:
        seen = inspect(self._tree, x, self.tol)
        is_feasible = seen.is_feasible or (seen.is_finite and seen.violation <= self.tol)
        return Report(x, seen.value, seen.violation, is_feasible, stated_violation=seen.stated_violation)

    def _solved(self, parts: list[_Copies], gap: float) -> _Solved:
        layout = _Layout(self._tree, parts)
        program = layout.program()
        answer = self.engine.solve(program, gap, self.engine.limits.remaining)
        x = layout.point(answer.v) if answer.found else np.zeros(0)
        z = answer.z[: layout.placed[0].forms.b.size] if self._tree.coupling is None else np.zeros(0)
        coefficients = np.abs(program.q).sum() + np.abs(program.P.data).sum()
        return _Solved(answer._replace(v=x, z=z), program.offset, float(coefficients))


def infeasible_copy(tree: Tree, engine: Engine) -> tuple[int, int] | None:
    """Return the node and the number of the first copy that is infeasible by itself. It is collective."""

    def first_here() -> list[tuple[int, int]]:
        for number, copies, theta, forms in _local_copies(tree):
            template = _template(tree.nodes[number], theta)
            columns = np.arange(template.width)[None]
            for k, copy in enumerate(copies.tolist()):
                alone = Placed(template.structure, template.local(forms.pick(slice(k, k + 1))), columns)
                if engine.solve(stack([alone], template.width).scaled(0.0)).outcome is Outcome.INFEASIBLE:
                    return [(number, copy)]
        return []

    return min((found for listed in tree.ranks.gather(first_here) for found in listed), default=None)


def _template(node: Node, theta: Array) -> Template:
    return template_of(node.source.bind(theta), node.sums)


def _local_copies(tree: Tree) -> list[_Copies]:
    parts = []
    for number, node in enumerate(tree.nodes):
        for span in node.slabs():
            thetas = node.thetas(span)
            template = _template(node, thetas[0])
            forms = template.forms(thetas, node.source.bind, np.zeros((len(thetas), len(node.first))), 0.0)
            parts.append(_Copies(number, node.local_copies[span], thetas[0], forms.weighted(node.weights[span])))
    return parts


class _Layout:
    """Where the variables stand in the program: copy after copy, and a shared one where it first appears."""

    def __init__(self, tree: Tree, parts: list[_Copies]) -> None:
        self._tree = tree
        by_node = [[part for part in parts if part.node == number] for number in range(len(tree.nodes))]
        self._templates = [_template(node, of_node[0].theta) for node, of_node in zip(tree.nodes, by_node)]
        self._forms = [_in_order(of_node) for of_node in by_node]
        # CVXPY's own variables get numbers after the tree's, and then all are numbered again without gaps.
        size = tree.size
        numbers = []
        for node, template in zip(tree.nodes, self._templates):
            added = template.width - len(node.first)
            auxiliary = size + np.arange(node.count * added).reshape(node.count, added)
            numbers.append(np.hstack([node.columns(np.arange(node.count)), auxiliary]))
            size += auxiliary.size
        used, first_seen = np.unique(join([of_node.ravel() for of_node in numbers]), return_index=True)
        self._width = len(used)
        self._column = np.full(size, -1)
        self._column[used[np.argsort(first_seen)]] = np.arange(self._width)
        self.placed = [
            Placed(template.structure, template.local(forms), self._column[of_node])
            for template, forms, of_node in zip(self._templates, self._forms, numbers)
        ]

    def program(self) -> Program:
        program = stack(self.placed, self._width)
        if self._tree.coupling is None:
            return program
        matrix, constant = self._coupling()
        unequal = self._tree.coupling.unequal
        for kind, rows in ((conic.ZERO, ~unequal), (conic.NONNEG, unequal)):
            program = program.constrained(matrix[rows], -constant[rows], [Cone(kind, int(rows.sum()))])
        return program

    def _coupling(self) -> tuple[sp.csr_array, Array]:
        """Return the scaled coupling's matrix on the program's columns, and its constant."""
        tree = self._tree
        assert tree.coupling is not None
        (used,) = np.nonzero(self._column[: tree.size] >= 0)
        direct = sp.csr_array(tree.coupling.matrix * tree.units())[:, used]
        matrix: Any = direct @ picker(self._column[used], self._width)
        constant = tree.coupling.constant
        for node, template, forms, placed in zip(tree.nodes, self._templates, self._forms, self.placed):
            if node.linking is not None:
                sums, added = template.sums(forms)
                matrix = matrix + node.linking @ sums @ picker(placed.columns[:, template.own].ravel(), self._width)
                constant = constant + node.linking @ added
        units = tree.coupling_units
        return sp.csr_array(matrix / units[:, None]), constant / units

    def point(self, v: Array) -> Array:
        """Return the tree's x. Bounds hold exactly, as functions may be undefined beyond them."""
        v = v.copy()
        for template, forms, placed in zip(self._templates, self._forms, self.placed):
            columns = placed.columns[:, template.own].ravel()
            lower, upper = template.bounds(forms)
            is_continuous = np.tile(~template.structure.integer[template.own], len(placed.columns))
            np.maximum.at(v, columns[is_continuous], lower[is_continuous])
            np.minimum.at(v, columns[is_continuous], upper[is_continuous])
        columns = self._column[: self._tree.size]
        return np.where(columns >= 0, v[columns], 0.0)


def _in_order(parts: list[_Copies]) -> Forms:
    """Return the arrays of all copies of one node."""
    forms = Forms(*map(np.concatenate, zip(*(part.forms for part in parts))))
    return forms.pick(np.argsort(join([part.copies for part in parts])))
