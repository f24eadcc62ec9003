"""Deals the copies of the blocks out to the ranks, builds this rank's arrays, and collects the answer."""

import time

import numpy as np
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.errors import ModelError
from scpdecomp.problems.assembly import Assembly, Member
from scpdecomp.problems.compiled import Compiled
from scpdecomp.solvers.batched.pieces import block_name
from scpdecomp.solvers.recovery import Solver
from scpdecomp.structure.tree import Tree
from scpdecomp.subproblem.blocks.share import LEAST_SHARE, Family, Share
from scpdecomp.subproblem.blocks.template import Template, template_of
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.start import draw

_DRAWS = 60


def _start(model: Model, given: Array, rng: np.random.Generator, owner: Indices) -> Array:
    """Return a point at which a nonconvex block can be linearized."""
    for attempt in range(_DRAWS):
        drawn = draw(model, rng)
        x = model.clip(np.where(np.isnan(given), drawn, given + 1e-4 * attempt * drawn))
        if model.usable(model.point(x)):
            return x
    raise ModelError(f"{block_name(*owner)} is not finite and differentiable at its start. Give its variables values.")


class Distribution:
    """This rank's copies of the blocks in the tree's scaling, from a scaled `start`. Only `collect` communicates.

    With `tangents`, a nonlinear objective is kept as a function and not as cones. `units` takes this rank's variables
    to the user's units.
    """

    def __init__(self, assembly: Assembly, tree: Tree, start: Array, solver: Solver, seed: int, tangents: bool) -> None:
        ranks = tree.ranks
        self._assembly, self._ranks, self.compiling = assembly, ranks, 0.0
        self._own: list[tuple[Member, Indices]] = []
        families, forms, columns, points, units, first = [], [], [], [], [], 0
        self.constant = np.zeros(assembly.m)
        for member, node, before in zip(assembly.members, tree.nodes, assembly.firsts):
            copies = node.own
            if not len(copies):
                continue
            ranks.task = f"block {member.number}" if ranks.size > 1 else ""
            thetas, given = node.thetas(slice(None)), start[node.columns(copies)]
            compiled, template = member.compiled, self._template(member, member.compiled, thetas)
            if tangents and not template.structure.is_linear:
                compiled, template = member.smooth, self._template(member, member.smooth, thetas)
            owners = np.column_stack([np.full(len(copies), member.number), copies if member.is_template else [-1]])
            x = np.zeros((len(copies), len(template.own)))
            x[:, : template.model.n] = given
            for k in range(0 if template.convex else len(copies)):
                rng = np.random.default_rng([seed, before + copies[k]])
                x[k, : template.model.n] = _start(compiled.bind(thetas[k]), given[k], rng, owners[k])
            links = before + copies, assembly.slots(member, x.shape[1]), member.pulled
            span, weights = slice(first, first + x.size), member.weights_of(copies)
            least = LEAST_SHARE * (1.0 if member.weights is None else float(member.weights.mean()))
            families.append(Family(template, compiled.bind, thetas, owners, span, weights, least, *links))
            forms.append(families[-1].forms_at(np.nan_to_num(x), 0.0))
            matrix, constant = assembly.columns(
                member, copies, x.shape[1], *template.sums(forms[-1]), tree.coupling_units
            )
            self.constant += constant
            columns.append(matrix)
            points.append(x.ravel())
            units.append(np.tile(np.pad(template.model.variable_units, (0, x.shape[1] - template.model.n)), len(x)))
            self._own.append((member, copies))
            first += x.size
        ranks.task = ""
        A = sp.csc_array(sp.hstack(columns, format="csc")) if columns else sp.csc_array((assembly.m, 0))
        self.units = 1.0 if tree.scaling is None else join(units, float)
        self.share, self.start = Share(families, forms, A, solver), join(points, float)

    def _template(self, member: Member, compiled: Compiled, thetas: Array) -> Template:
        began, model = time.perf_counter(), compiled.bind(thetas[0])
        compiled.require_one_form(thetas[0], f"Block {member.number}", thetas)
        template = template_of(model, member.sums)
        self.compiling += time.perf_counter() - began
        return template

    def collect(self, x: Array) -> Array:
        """Return, on every rank, the variables of all copies."""

        def own() -> list[tuple[int, Indices, Array]]:
            parts = zip(self._own, self.share.families)
            return [
                (member.number, copies, x[family.span].reshape(len(copies), -1)[:, : member.leaves.x.size])
                for (member, copies), family in parts
            ]

        starts = self._assembly.starts
        whole = np.empty(starts[-1])
        for number, copies, values in (part for parts in self._ranks.gather(own) for part in parts):
            whole[starts[number] : starts[number + 1]].reshape(-1, values.shape[1])[copies] = values
        return whole
