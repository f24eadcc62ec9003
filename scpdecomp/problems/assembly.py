"""Checks the blocks and their coupling, and works out where each variable and row stands."""

from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, offsets, positions
from scpdecomp.errors import ModelError
from scpdecomp.marks.atoms import Mark
from scpdecomp.marks.total import Total
from scpdecomp.problems.block import Block
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.proximal_block import ProximalBlock
from scpdecomp.problems.scenarios import ScenarioTable
from scpdecomp.runtime.ranks import Ranks
from scpdecomp.runtime.result import Directory
from scpdecomp.solvers import conic
from scpdecomp.structure.tree import Coupling, Node, Tree
from scpdecomp.subproblem.constraints import state
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.describe import describe
from scpdecomp.subproblem.leaves import Vector, value_of, walk


class Member:
    """A block within a problem. Its `totals` are compiled with it, as constraints after its own."""

    def __init__(self, number: int, block: Block, totals: list[Total], sign: float) -> None:
        self.number, self.block, self.totals = number, block, totals
        self.stated = [state(constraint) for constraint in block.constraints]
        self.sums = range(len(self.stated), len(self.stated) + len(totals))
        summed = [state(cp.Zero(total.summand)) for total in totals]
        self._parts = block.objective.expr, sign, self.stated + summed
        self._pulled: dict[bytes, ProximalBlock] = {}
        try:
            self.compiled = Compiled(*self._parts, integers=True)
        except ModelError as error:
            raise ModelError(f"Block {number}: {error}") from error
        self.leaves, self.is_template = self.compiled.leaves, block._data is not None
        self.count = 1
        # What multiplies each copy's objective, if not one.
        self.weights: Array | None = None
        self.table: ScenarioTable | None = None

    @cached_property
    def _smooth(self) -> Compiled:
        return Compiled(*self._parts, integers=True, smooth=True)

    @property
    def smooth(self) -> Compiled:
        self._smooth.rescale(self.compiled.scaling)
        return self._smooth

    def pulled(self, entries: Indices) -> ProximalBlock:
        if entries.tobytes() not in self._pulled:
            self._pulled[entries.tobytes()] = ProximalBlock(*self._parts[:2], self.stated, self.leaves, entries)
        pulled = self._pulled[entries.tobytes()]
        pulled.rescale(self.compiled.scaling)
        return pulled

    def read_data(self) -> None:
        try:
            if self.is_template:
                self.table = ScenarioTable(self.block._data, self.leaves)
                self.count = self.table.count
            else:
                self._theta = self.leaves.parameter_values()
            self.start = self.leaves.start_values()
        except ModelError as error:
            raise ModelError(f"Block {self.number}: {error}") from error
        if not self.count:
            raise ModelError(f"Block {self.number} has no copies: its data has no rows.")

    def weights_of(self, copies: Indices) -> Array:
        return np.ones(len(copies)) if self.weights is None else self.weights[copies]

    def thetas(self, copies: Indices) -> Array:
        return self._theta[None] if self.table is None else self.table.thetas(copies)


class Assembly:
    """The coupling is ``matrix @ [single variables, totals] + constant``, followed by rows that equate shared copies.

    A *single* variable has one value. The coupling reads it from the first copy of the first block that has it.
    A result's x holds each block's copies in turn.
    """

    def __init__(self, blocks: Sequence[Block], coupling: Sequence[cp.Constraint]) -> None:
        if len({type(block.objective) for block in blocks}) > 1:
            raise ModelError("Some blocks minimise and others maximise. Negate the objectives of one kind.")
        self.sign = 1.0 if isinstance(blocks[0].objective, cp.Minimize) else -1.0
        self.coupling = [state(constraint) for constraint in coupling]
        uses = Counter(id_ for block in blocks for id_ in block._variables)
        self.single = {id_ for id_, count in uses.items() if count > 1} | {v.id for b in blocks for v in b._shared}
        self.single |= {id_ for block in blocks if block._data is None for id_ in block._variables}
        used: dict[int, Any] = {}
        for k, stated in enumerate(self.coupling):
            self._check(k, blocks, uses)
            used |= {leaf.id: leaf for leaf in stated.source.variables()}
        totals = [leaf for leaf in used.values() if isinstance(leaf, Total)]
        self.members = [Member(k, b, [t for t in totals if t.block is b], self.sign) for k, b in enumerate(blocks)]
        self.holders: dict[int, list[Member]] = {}
        for member in self.members:
            for variable in member.leaves.x.leaves:
                self.holders.setdefault(variable.id, []).append(member)

        self.inputs = Vector(list(used.values()))
        self._parameters = Vector(list({p.id: p for c in coupling for p in c.parameters()}.values()))
        fixed = self._parameters.size
        index = self._parameters.entries | {k: np.where(i < 0, -1, i + fixed) for k, i in self.inputs.entries.items()}
        self._tape = Tape([stated.args[0] for stated in self.coupling], index, fixed, self.inputs.size)

    def _check(self, k: int, blocks: Sequence[Block], uses: Counter[int]) -> None:
        stated = self.coupling[k]
        name = f"Coupling constraint {k}, {describe(stated.source)},"
        nodes = list(walk(stated.args))
        if not (stated.is_elementwise and stated.args[0].is_affine()) or any(isinstance(n, Mark) for n in nodes):
            raise ModelError(f"{name} is not affine. Give each nonlinear term a variable in its block.")
        for node in nodes:
            if isinstance(node, Total) and not any(node.block is block for block in blocks):
                raise ModelError(f"{name} has {node.name()}, whose block is not among the problem's.")
            if isinstance(node, cp.Variable) and not isinstance(node, Total):
                if node.id not in uses:
                    raise ModelError(f"{name} uses {node.name()}, which is a variable of no block.")
                if node.id not in self.single:
                    raise ModelError(f"{name} uses {node.name()}, which each copy has its own of. Use block.sum(...).")

    def read_data(self) -> None:
        """Take the parameters' current values."""
        for member in self.members:
            member.read_data()
        theta = np.zeros(self._parameters.size)
        for parameter in self._parameters.leaves:
            if value_of(parameter) is None:
                hint = "If it is a block's data, put it inside block.sum(...)."
                raise ModelError(f"Parameter {parameter.name()} of the coupling has no value. {hint}")
            self._parameters.write(theta, parameter, value_of(parameter))  # type: ignore[arg-type]
        work = self._tape.run(theta, np.zeros(self.inputs.size))
        self.constant, slopes = self._tape.values(work), self._tape.differentiate(work).values
        self.matrix = sp.csc_array(self._tape.jacobian_pattern.matrix(slopes))
        broken = ~np.isfinite(self.constant + self.matrix.sum(axis=1))
        if broken.any():
            raise ModelError(f"There is NaN or infinite data in {self.name(int(broken.argmax()))}.")
        self.firsts = offsets([member.count for member in self.members])
        self.starts = offsets([member.count * member.leaves.x.size for member in self.members])
        # For each variable that several copies hold: the first row that equates them, and each holder's first copy.
        self.consensus: dict[int, tuple[int, dict[int, int]]] = {}
        self.m = self._tape.size
        for id_, holders in self.holders.items():
            before, span = offsets([member.count for member in holders]), holders[0].leaves.x.spans[id_]
            if id_ in self.single and before[-1] > 1:
                self.consensus[id_] = self.m, {member.number: int(at) for member, at in zip(holders, before)}
                self.m += int(before[-1] - 1) * (span.stop - span.start)
        unequal = [np.full(stated.args[0].size, stated.kind == conic.NONNEG) for stated in self.coupling]
        self.unequal = join([*unequal, np.zeros(self.m - self._tape.size, bool)], bool)

    @property
    def rows(self) -> int:
        """The number of the user's own coupling rows."""
        return self._tape.size

    def single_variables(self) -> list[cp.Variable]:
        """Return the variables that have one value, and not one for each copy."""
        return [self.holders[id_][0].block._variables[id_] for id_ in self.single]

    def slots(self, member: Member, stride: int) -> Indices:
        """Number the entries that several copies share, and return each of a copy's entries' number, or -1."""
        slots, first = np.full(stride, -1), 0
        for id_ in self.consensus:
            span = self.holders[id_][0].leaves.x.spans[id_]
            if id_ in member.leaves.x.spans:
                slots[member.leaves.x.spans[id_]] = first + np.arange(span.stop - span.start)
            first += span.stop - span.start
        return slots

    def consensus_units(self, tree: Tree) -> Array:
        """Return the units of the rows that equate shared copies, which are those of their variables."""
        if tree.scaling is None:
            return np.ones(self.m - self.rows)
        parts = []
        for id_ in self.consensus:
            home, copies = self.holders[id_][0], sum(holder.count for holder in self.holders[id_])
            parts.append(np.tile(tree.scaling.models[home.number].variables[home.leaves.x.spans[id_]], copies - 1))
        return join(parts, float)

    def name(self, row: int) -> str:
        if row >= self._tape.size:
            id_ = [id_ for id_, (first, _) in self.consensus.items() if first <= row][-1]
            variable = self.holders[id_][0].block._variables[id_]
            return f"the agreement of the blocks on {variable.name()}"
        k = int(np.searchsorted(self._tape.starts, row, "right")) - 1
        entry = f"entry {row - self._tape.starts[k]} of " * (self.coupling[k].args[0].size > 1)
        return f"{entry}coupling constraint {k}, {describe(self.coupling[k].source)}"

    def _on_totals(self, member: Member) -> sp.csc_array:
        return self.matrix[:, join([np.arange(self.inputs.size)[self.inputs.spans[t.id]] for t in member.totals])]

    def _first_entries(self, member: Member) -> tuple[Indices, Indices]:
        """Return where the first copy's variables stand in a result's x, and how far on those of the next copy do."""
        x = member.leaves.x
        first, stride = self.starts[member.number] + np.arange(x.size), np.full(x.size, x.size)
        for id_ in self.single.intersection(x.spans):
            home = self.holders[id_][0]
            span = home.leaves.x.spans[id_]
            first[x.spans[id_]] = self.starts[home.number] + np.arange(span.start, span.stop)
            stride[x.spans[id_]] = 0
        return first, stride

    def tree(self, ranks: Ranks) -> Tree:
        """Counted through all blocks, copy i goes to rank ``i % size``. This loads the rank's own."""
        nodes, direct = [], np.full(self.inputs.size, -1)
        for member, before in zip(self.members, self.firsts):
            ranks.task = f"block {member.number}" if ranks.size > 1 else ""
            copies = np.arange((ranks.rank - before) % ranks.size, member.count, ranks.size)
            thetas = member.thetas(copies) if len(copies) else np.zeros((0, 0))
            first, stride = self._first_entries(member)
            pilot = partial(thetas.__getitem__, 0) if before % ranks.size == ranks.rank else None
            own = copies, thetas.__getitem__, member.weights_of(copies), pilot
            linking = sp.csr_array(self._on_totals(member)) if member.totals else None
            compiled = member.compiled
            nodes.append(Node(compiled, compiled.rescale, member.count, first, stride, *own, member.sums, linking))
            for id_ in self.inputs.spans.keys() & member.leaves.x.spans.keys():
                direct[self.inputs.spans[id_]] = first[member.leaves.x.spans[id_]]
        ranks.task = ""
        size, entries = int(self.starts[-1]), self.matrix.tocoo()
        kept = direct[entries.col] >= 0
        at = entries.row[kept], direct[entries.col[kept]]
        matrix = sp.csr_array((entries.data[kept], at), shape=(self.rows, size))
        numbers = np.repeat(np.arange(len(self.coupling)), np.diff(self._tape.starts))
        coupling = Coupling(matrix, self.constant, self.unequal[: self.rows], numbers)
        return Tree(nodes, size, ranks, coupling if self.rows else None)

    def columns(
        self, member: Member, copies: Indices, stride: int, sums: Any, added: Array, units: Array
    ) -> tuple[Any, Array]:
        """Return the scaled coupling's columns for these copies, and what they add to its constant.

        The user's rows are in multiples of `units`.
        """
        size, own_rows, scaling = len(copies) * stride, self._tape.size, member.compiled.scaling
        on_totals = sp.csc_array(self._on_totals(member) / units[:, None])
        matrix, constant = sp.csc_array(on_totals @ sums), np.append(on_totals @ added, np.zeros(self.m - own_rows))
        matrix.resize((self.m, size))
        rows, cols, values = [], [], []
        for id_, span in member.leaves.x.spans.items():
            is_home, entries = self.holders[id_][0] is member and copies[0] == 0, np.arange(span.start, span.stop)
            if is_home and id_ in self.inputs.spans:
                part = self.matrix[:, self.inputs.spans[id_]].tocoo()
                rows.append(part.row)
                cols.append(span.start + part.col)
                variable_units = 1.0 if scaling is None else scaling.variables[cols[-1]]
                values.append(part.data * variable_units / units[part.row])
            if id_ in self.consensus:
                first, before = self.consensus[id_]
                (others,) = np.nonzero(before[member.number] + copies)
                rank = before[member.number] + copies[others] - 1
                rows.append((first + len(entries) * rank[:, None] + np.arange(len(entries))).ravel())
                cols.append((stride * others[:, None] + entries).ravel())
                values.append(np.ones(len(rows[-1])))
                if is_home:
                    count = sum(holder.count for holder in self.holders[id_]) - 1
                    rows.append(first + np.arange(count * len(entries)))
                    cols.append(np.tile(entries, count))
                    values.append(-np.ones(len(rows[-1])))
        if rows:
            matrix = matrix + sp.csc_array((join(values, float), (join(rows), join(cols))), shape=matrix.shape)
        return matrix, constant

    def directory(self) -> Directory:
        variables = {}
        for id_, (member, *_) in self.holders.items():
            variable, x = member.block._variables[id_], member.leaves.x
            index = x.entries[id_].reshape(variable.shape, order="F")
            starts = self.starts[member.number] + x.size * np.arange(member.count).reshape(-1, *[1] * variable.ndim)
            index = np.where(index < 0, -1, index + starts)
            variables[id_] = variable.name(), index[0] if id_ in self.single else index
        duals = {
            stated.source.id: [(first + positions(stated.args[0].shape), 1.0)]
            for stated, first in zip(self.coupling, self._tape.starts)
        }
        return Directory(variables, duals)
