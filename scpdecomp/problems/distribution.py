"""Deals the copies of the blocks out to the ranks, builds this rank's arrays, and collects the answer."""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.errors import ModelError
from scpdecomp.problems.assembly import Assembly
from scpdecomp.problems.compiled import Compiled
from scpdecomp.problems.member import Member
from scpdecomp.solvers.batched.pieces import block_name
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.blocks.share import LEAST_WEIGHT_SHARE, Family, Share
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.blocks.template import Template, template_of
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.start import draw

# How many points are tried as the start of a nonconvex copy.
_DRAWS = 60
# Each further attempt moves the values that the user gave by this much more, relative to a random point.
_NUDGE = 1e-4


def _usable_start(model: Model, given: Array, rng: np.random.Generator, owner: Indices) -> Array:
    """Return a point at which a nonconvex block can be linearized. `given` is NaN where the user gave no value."""
    for attempt in range(_DRAWS):
        drawn = draw(model, rng)
        x = model.clip(np.where(np.isnan(given), drawn, given + _NUDGE * attempt * drawn))
        if model.usable(model.point(x)):
            return x
    raise ModelError(f"{block_name(*owner)} is not finite and differentiable at its start. Give its variables values.")


class _Portion(NamedTuple):
    """This rank's copies of one block, with their part of each of the rank's arrays."""

    member: Member
    copies: Indices
    family: Family
    forms: Forms
    # Their columns of the coupling, and what they add to its constant.
    columns: sp.csc_array
    constant: Array
    start: Array
    units: Array


class Distribution:
    """This rank's copies of the blocks in the tree's scaling, from a scaled `start`. Only `collect` communicates.

    With `tangents`, a nonlinear objective is kept as a function and not as cones. `units` takes this rank's variables
    to the user's units, and `constant` is what its copies add to the coupling's constant.
    """

    def __init__(self, assembly: Assembly, tree: Tree, start: Array, solver: Solver, seed: int, tangents: bool) -> None:
        self._assembly = assembly
        self._tree = tree
        self._seed = seed
        self._tangents = tangents
        # The seconds spent on compiling.
        self.compiling = 0.0
        portions = self._portions(start)
        self._copies = [(portion.member, portion.copies) for portion in portions]

        self.constant = np.zeros(assembly.m)
        for portion in portions:
            self.constant += portion.constant
        if portions:
            A = sp.csc_array(sp.hstack([portion.columns for portion in portions], format="csc"))
        else:
            A = sp.csc_array((assembly.m, 0))
        self.units = 1.0 if tree.scaling is None else join([portion.units for portion in portions], float)
        self.start = join([portion.start for portion in portions], float)
        self.share = Share([portion.family for portion in portions], [portion.forms for portion in portions], A, solver)

    def _portions(self, start: Array) -> list[_Portion]:
        ranks = self._tree.ranks
        portions = []
        first_column = 0
        for member, node in zip(self._assembly.members, self._tree.nodes):
            if len(node.local_copies):
                ranks.task = f"block {member.number}" if ranks.size > 1 else ""
                portion = self._portion(member, node, start[node.columns(node.local_copies)], first_column)
                portions.append(portion)
                first_column += len(portion.start)
        ranks.task = ""
        return portions

    def _portion(self, member: Member, node: Node, given: Array, first_column: int) -> _Portion:
        """Set up this rank's copies of a block. `given` has a row with the start of each."""
        copies = node.local_copies
        family = self._family(member, node, first_column)
        template = family.template
        n = template.model.n
        # After the user's n variables, a copy has those of CVXPY's that its sums use.
        stride = len(template.own)
        x = np.zeros((len(copies), stride))
        x[:, :n] = given
        if not template.convex:
            for k, number in enumerate(family.numbers):
                # A copy's draws do not depend on the rank that has it.
                rng = np.random.default_rng([self._seed, number])
                family.bind(family.thetas[k])
                x[k, :n] = _usable_start(template.model, given[k], rng, family.owners[k])
        forms = family.forms_at(np.nan_to_num(x), 0.0)
        sums = template.sums(forms)
        columns, constant = self._assembly.columns(member, copies, stride, sums, self._tree.coupling_units)
        copy_units = np.pad(template.model.variable_units, (0, stride - n))
        return _Portion(
            member=member,
            copies=copies,
            family=family,
            forms=forms,
            columns=columns,
            constant=constant,
            start=x.ravel(),
            units=np.tile(copy_units, len(copies)),
        )

    def _family(self, member: Member, node: Node, first_column: int) -> Family:
        copies = node.local_copies
        thetas = node.thetas(slice(None))
        compiled = member.compiled
        template = self._template(member, compiled, thetas)
        if self._tangents and not template.structure.is_linear:
            compiled = member.smooth
            template = self._template(member, compiled, thetas)
        stride = len(template.own)
        # A block without data is not called a copy in messages.
        copy_labels = copies if member.is_template else [-1]
        mean_weight = 1.0 if member.weights is None else float(member.weights.mean())
        return Family(
            template=template,
            bind=compiled.bind,
            thetas=thetas,
            owners=np.column_stack([np.full(len(copies), member.number), copy_labels]),
            span=slice(first_column, first_column + len(copies) * stride),
            weights=member.weights_of(copies),
            least_weight=LEAST_WEIGHT_SHARE * mean_weight,
            numbers=self._assembly.firsts[member.number] + copies,
            slots=self._assembly.slots(member, stride),
            pulled=member.proximal_block,
        )

    def _template(self, member: Member, compiled: Compiled, thetas: Array) -> Template:
        """Compile a block once for the copies with these parameters."""
        began = time.perf_counter()
        model = compiled.bind(thetas[0])
        compiled.require_same_compiled_form(thetas[0], f"Block {member.number}", thetas)
        template = template_of(model, member.sums)
        self.compiling += time.perf_counter() - began
        return template

    def collect(self, x: Array) -> Array:
        """Return, on every rank, the user's variables of all copies. x has those of this rank."""

        def local_parts() -> list[tuple[int, Indices, Array]]:
            parts = []
            for (member, copies), family in zip(self._copies, self.share.families):
                rows = x[family.span].reshape(len(copies), -1)
                parts.append((member.number, copies, rows[:, : member.leaves.x.size]))
            return parts

        starts = self._assembly.starts
        gathered = np.empty(starts[-1])
        for parts in self._tree.ranks.gather(local_parts):
            for number, copies, rows in parts:
                block_rows = gathered[starts[number] : starts[number + 1]].reshape(-1, rows.shape[1])
                block_rows[copies] = rows
        return gathered
