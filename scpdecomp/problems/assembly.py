"""Checks the blocks and their coupling, and works out where each variable and row stands."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, offsets, positions
from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import Mark
from scpdecomp.marks.total import Total
from scpdecomp.problems.block import Block
from scpdecomp.problems.member import Member
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Directory
from scpdecomp.solvers import conic
from scpdecomp.structure.tree import Coupling, Node, Tree
from scpdecomp.subproblem.constraints import state
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.leaves import Vector, value_of, walk


class _Consensus(NamedTuple):
    """The rows ``copy k - copy 0 == 0``, for k = 1, 2, ..., of a variable that several copies hold."""

    first_row: int
    # The number of the variable's entries, and that of the copies which hold it.
    width: int
    copies: int
    # By the number of each block that holds the variable: the k of that block's first copy.
    first_copies: dict[int, int]

    @property
    def rows(self) -> int:
        return (self.copies - 1) * self.width


class _Entries(NamedTuple):
    """Some entries of a sparse matrix."""

    rows: Indices
    cols: Indices
    values: Array


class Assembly:
    """The layout of a separable problem. Apart from `members`, it is there only after `read_data`.

    The coupling has `m` rows. The user's come first, and are ``matrix @ inputs + constant``, where the inputs are
    single variables and ``sum`` terms. Consensus rows follow, which equate the copies of shared variables.

    A *single* variable has one value, and not one for each copy. The coupling reads it from the first copy of its
    *home*, which is the first block that has it. A result's x holds each block's copies in turn.
    """

    def __init__(self, blocks: Sequence[Block], coupling: Sequence[cp.Constraint]) -> None:
        if len({type(block.objective) for block in blocks}) > 1:
            raise ModelError("Some blocks minimise and others maximise. Negate the objectives of one kind.")
        self.sign = 1.0 if isinstance(blocks[0].objective, cp.Minimize) else -1.0
        self.coupling = [state(constraint) for constraint in coupling]
        uses = Counter(id_ for block in blocks for id_ in block._variables)
        # The ids of the single variables.
        self.single = _single_ids(blocks, uses)
        inputs: dict[int, cp.Variable] = {}
        for k, stated in enumerate(self.coupling):
            self._check_coupling(k, blocks, uses)
            inputs |= {variable.id: variable for variable in stated.source.variables()}

        totals = [variable for variable in inputs.values() if isinstance(variable, Total)]
        self.members = [
            Member(number, block, [total for total in totals if total.block is block], self.sign)
            for number, block in enumerate(blocks)
        ]
        # By a variable's id: the blocks that have it, with its home first.
        self._holders: dict[int, list[Member]] = {}
        for member in self.members:
            for variable in member.leaves.x.leaves:
                self._holders.setdefault(variable.id, []).append(member)

        parameters = {parameter.id: parameter for constraint in coupling for parameter in constraint.parameters()}
        self._inputs = Vector(list(inputs.values()))
        self._parameters = Vector(list(parameters.values()))
        self._tape = self._coupling_tape()

    def _check_coupling(self, k: int, blocks: Sequence[Block], uses: Counter[int]) -> None:
        """Refuse coupling constraint k unless it is affine in single variables and in sums over these blocks."""
        stated = self.coupling[k]
        name = f"Coupling constraint {k}, {describe(stated.source)},"
        nodes = list(walk(stated.args))
        is_affine = stated.is_elementwise and stated.args[0].is_affine()
        if not is_affine or any(isinstance(node, Mark) for node in nodes):
            raise ModelError(f"{name} is not affine. Give each nonlinear term a variable in its block.")
        for node in nodes:
            if isinstance(node, Total):
                if not any(node.block is block for block in blocks):
                    raise ModelError(f"{name} has {node.name()}, whose block is not among the problem's.")
            elif isinstance(node, cp.Variable):
                if node.id not in uses:
                    raise ModelError(f"{name} uses {node.name()}, which is a variable of no block.")
                if node.id not in self.single:
                    raise ModelError(f"{name} uses {node.name()}, which each copy has its own of. Use block.sum(...).")

    def _coupling_tape(self) -> Tape:
        """Compile the user's coupling rows as a function of the parameters, followed by the inputs."""
        first_input = self._parameters.size
        index = dict(self._parameters.entries)
        for id_, entries in self._inputs.entries.items():
            index[id_] = np.where(entries < 0, -1, entries + first_input)
        return Tape([stated.args[0] for stated in self.coupling], index, first_input, self._inputs.size)

    def read_data(self) -> None:
        """Take the parameters' current values, and lay out the copies and the rows."""
        for member in self.members:
            member.read_data()
        self._evaluate_coupling()
        # For each block: the number of its first copy among all copies, and where that begins in a result's x.
        self.firsts = offsets([member.count for member in self.members])
        self.starts = offsets([member.count * member.leaves.x.size for member in self.members])
        self._consensus = self._consensus_rows()
        consensus_rows = sum(consensus.rows for consensus in self._consensus.values())
        self.m = self.rows + consensus_rows
        # Whether each row is an inequality.
        unequal = [np.full(stated.args[0].size, stated.kind == conic.NONNEG) for stated in self.coupling]
        self.unequal = join([*unequal, np.zeros(consensus_rows, bool)], bool)

    def _evaluate_coupling(self) -> None:
        """Set `constant` and `matrix`, which are the value and the Jacobian of the user's rows at zero."""
        theta = np.zeros(self._parameters.size)
        for parameter in self._parameters.leaves:
            value = value_of(parameter)
            if value is None:
                hint = "If it is a block's data, put it inside block.sum(...)."
                raise ModelError(f"Parameter {parameter.name()} of the coupling has no value. {hint}")
            self._parameters.write(theta, parameter, value)
        work = self._tape.run(theta, np.zeros(self._inputs.size))
        self.constant = self._tape.values(work)
        slopes = self._tape.differentiate(work).values
        self.matrix = sp.csc_array(self._tape.jacobian_pattern.matrix(slopes))
        not_finite = ~np.isfinite(self.constant + self.matrix.sum(axis=1))
        if not_finite.any():
            raise ModelError(f"There is NaN or infinite data in {self.name(int(not_finite.argmax()))}.")

    def _consensus_rows(self) -> dict[int, _Consensus]:
        """Return, by id, the rows of each single variable that several copies hold."""
        consensus = {}
        next_row = self.rows
        for id_, holders in self._holders.items():
            *first_copies, copies = offsets([member.count for member in holders]).tolist()
            if id_ in self.single and copies > 1:
                span = self._home(id_).leaves.x.spans[id_]
                consensus[id_] = _Consensus(
                    first_row=next_row,
                    width=span.stop - span.start,
                    copies=copies,
                    first_copies={member.number: first for member, first in zip(holders, first_copies)},
                )
                next_row += consensus[id_].rows
        return consensus

    def _home(self, id_: int) -> Member:
        return self._holders[id_][0]

    def _variable(self, id_: int) -> cp.Variable:
        return self._home(id_).block._variables[id_]

    @property
    def rows(self) -> int:
        """The number of the user's coupling rows."""
        return self._tape.size

    def single_variables(self) -> list[cp.Variable]:
        """Return the variables that have one value, and not one for each copy."""
        return [self._variable(id_) for id_ in self.single]

    def slots(self, member: Member, stride: int) -> Indices:
        """Number the entries that several copies share. Return that number for a copy's `stride` entries, or -1."""
        spans = member.leaves.x.spans
        slots = np.full(stride, -1)
        first = 0
        for id_, consensus in self._consensus.items():
            if id_ in spans:
                slots[spans[id_]] = first + np.arange(consensus.width)
            first += consensus.width
        return slots

    def consensus_units(self, tree: Tree) -> Array:
        """Return the units of the consensus rows, which are those of their variables."""
        if tree.scaling is None:
            return np.ones(self.m - self.rows)
        parts = []
        for id_, consensus in self._consensus.items():
            home = self._home(id_)
            units = tree.scaling.models[home.number].variables[home.leaves.x.spans[id_]]
            parts.append(np.tile(units, consensus.copies - 1))
        return join(parts, float)

    def name(self, row: int) -> str:
        """Describe a row of the coupling, for a message."""
        if row >= self.rows:
            begun = [id_ for id_, consensus in self._consensus.items() if consensus.first_row <= row]
            return f"the agreement of the blocks on {self._variable(begun[-1]).name()}"
        k = int(np.searchsorted(self._tape.starts, row, "right")) - 1
        name = f"coupling constraint {k}, {describe(self.coupling[k].source)}"
        if self.coupling[k].args[0].size > 1:
            return f"entry {row - self._tape.starts[k]} of {name}"
        return name

    def tree(self, ranks: Ranks) -> Tree:
        """Return the problem as a tree, and load the data of this rank's copies.

        Counted through all blocks, copy i goes to rank ``i % size``.
        """
        nodes = []
        for member in self.members:
            ranks.task = f"block {member.number}" if ranks.size > 1 else ""
            nodes.append(self._node(member, ranks))
        ranks.task = ""
        size = int(self.starts[-1])
        return Tree(nodes, size, ranks, self._tree_coupling(nodes, size) if self.rows else None)

    def _node(self, member: Member, ranks: Ranks) -> Node:
        first_copy = self.firsts[member.number]
        copies = np.arange((ranks.rank - first_copy) % ranks.size, member.count, ranks.size)
        thetas = member.thetas(copies) if len(copies) else np.zeros((0, 0))
        has_first_copy = first_copy % ranks.size == ranks.rank
        first, stride = self._first_entries(member)
        return Node(
            source=member.compiled,
            rescale=member.compiled.rescale,
            count=member.count,
            first=first,
            stride=stride,
            local_copies=copies,
            thetas=thetas.__getitem__,
            weights=member.weights_of(copies),
            pilot=partial(thetas.__getitem__, 0) if has_first_copy else None,
            sums=member.sums,
            linking=sp.csr_array(self._on_totals(member)) if member.totals else None,
        )

    def _first_entries(self, member: Member) -> tuple[Indices, Indices]:
        """Return where the first copy's variables stand in a result's x, and how far on those of the next copy do."""
        x = member.leaves.x
        first = self.starts[member.number] + np.arange(x.size)
        stride = np.full(x.size, x.size)
        for id_ in self.single.intersection(x.spans):
            home = self._home(id_)
            span = home.leaves.x.spans[id_]
            first[x.spans[id_]] = self.starts[home.number] + np.arange(span.start, span.stop)
            stride[x.spans[id_]] = 0
        return first, stride

    def _on_totals(self, member: Member) -> sp.csc_array:
        """Return the columns of `matrix` that multiply a block's ``sum`` terms."""
        spans = [self._inputs.spans[total.id] for total in member.totals]
        return self.matrix[:, join([np.arange(span.start, span.stop) for span in spans])]

    def _tree_coupling(self, nodes: list[Node], size: int) -> Coupling:
        """Return the user's rows over the tree's x. The ``sum`` terms are left out, since the nodes have those."""
        # Where each input stands in that x, with -1 for the sum terms.
        places = np.full(self._inputs.size, -1)
        for member, node in zip(self.members, nodes):
            spans = member.leaves.x.spans
            for id_ in self._inputs.spans.keys() & spans.keys():
                places[self._inputs.spans[id_]] = node.first[spans[id_]]
        entries = self.matrix.tocoo()
        cols = places[entries.col]
        kept = cols >= 0
        return Coupling(
            matrix=sp.csr_array((entries.data[kept], (entries.row[kept], cols[kept])), shape=(self.rows, size)),
            constant=self.constant,
            unequal=self.unequal[: self.rows],
            constraints=np.repeat(np.arange(len(self.coupling)), np.diff(self._tape.starts)),
        )

    def columns(
        self, member: Member, copies: Indices, stride: int, sums: tuple[sp.csc_array, Array], row_units: Array
    ) -> tuple[sp.csc_array, Array]:
        """Return the scaled coupling's columns for these copies of a block, and what they add to its constant.

        Each copy has `stride` columns. `sums` are the matrix and the constant that give the block's ``sum`` terms
        over these copies. The user's rows are in multiples of `row_units`.
        """
        sum_matrix, sum_constant = sums
        on_totals = sp.csc_array(self._on_totals(member) / row_units[:, None])
        constant = np.append(on_totals @ sum_constant, np.zeros(self.m - self.rows))
        matrix = sp.csc_array(on_totals @ sum_matrix)
        matrix.resize((self.m, len(copies) * stride))
        parts = list(self._single_entries(member, copies, stride, row_units))
        if parts:
            rows, cols, values = zip(*parts)
            matrix = matrix + sp.csc_array((join(values, float), (join(rows), join(cols))), shape=matrix.shape)
        return matrix, constant

    def _single_entries(self, member: Member, copies: Indices, stride: int, row_units: Array) -> Iterator[_Entries]:
        """Yield the entries that a block's single variables have in the columns of these copies."""
        scaling = member.compiled.scaling
        for id_, span in member.leaves.x.spans.items():
            has_home_copy = self._home(id_) is member and copies[0] == 0
            if has_home_copy and id_ in self._inputs.spans:
                part = self.matrix[:, self._inputs.spans[id_]].tocoo()
                cols = span.start + part.col
                variable_units = 1.0 if scaling is None else scaling.variables[cols]
                yield _Entries(part.row, cols, part.data * variable_units / row_units[part.row])
            if id_ in self._consensus:
                consensus = self._consensus[id_]
                yield _of_later_copies(consensus, consensus.first_copies[member.number] + copies, span, stride)
                if has_home_copy:
                    yield _of_home_copy(consensus, span)

    def directory(self) -> Directory:
        """Return where a result has each variable, and the multipliers of each coupling constraint."""
        variables = {id_: (self._variable(id_).name(), self._index_in_result(id_)) for id_ in self._holders}
        duals = {
            stated.source.id: [(first + positions(stated.args[0].shape), 1.0)]
            for stated, first in zip(self.coupling, self._tape.starts)
        }
        return Directory(variables, duals)

    def _index_in_result(self, id_: int) -> Indices:
        """Return a variable's index into a result's x. Unless it is single, a leading axis is for the copies."""
        home = self._home(id_)
        variable = self._variable(id_)
        in_copy = home.leaves.x.entries[id_].reshape(variable.shape, order="F")
        copy_starts = self.starts[home.number] + home.leaves.x.size * np.arange(home.count)
        copy_starts = copy_starts.reshape(-1, *[1] * variable.ndim)
        index = np.where(in_copy < 0, -1, in_copy + copy_starts)
        return index[0] if id_ in self.single else index


def _single_ids(blocks: Sequence[Block], uses: Counter[int]) -> set[int]:
    """Return the ids of the variables that have one value. `uses` counts the blocks that have each."""
    in_several_blocks = {id_ for id_, count in uses.items() if count > 1}
    declared_shared = {variable.id for block in blocks for variable in block._shared}
    without_copies = {id_ for block in blocks if block._data is None for id_ in block._variables}
    return in_several_blocks | declared_shared | without_copies


def _of_later_copies(consensus: _Consensus, k: Indices, span: slice, stride: int) -> _Entries:
    """Return the ones of ``copy k - copy 0`` for each k but zero. The variable is at `span` in each copy's columns."""
    (later,) = np.nonzero(k)
    rows = consensus.first_row + consensus.width * (k[later, None] - 1) + np.arange(consensus.width)
    cols = stride * later[:, None] + np.arange(span.start, span.stop)
    return _Entries(rows.ravel(), cols.ravel(), np.ones(rows.size))


def _of_home_copy(consensus: _Consensus, span: slice) -> _Entries:
    """Return the minus ones of ``copy k - copy 0`` for all k. The variable of copy 0 has the columns in `span`."""
    rows = consensus.first_row + np.arange(consensus.rows)
    cols = np.tile(np.arange(span.start, span.stop), consensus.copies - 1)
    return _Entries(rows, cols, -np.ones(consensus.rows))
