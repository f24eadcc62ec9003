"""A model's expressions as a network of sizes: each sum is as large as its largest term.

A *node* is an unknown of `votes`. The first nodes are the variables. All here is in the user's own units.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from scpdecomp.arrays import Array, Indices, join, largest
from scpdecomp.solvers import conic
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.derivatives.tape import Stage, Tape
from scpdecomp.subproblem.patterns import LinearMap, Pattern
from scpdecomp.subproblem.sizes import laws
from scpdecomp.subproblem.sizes.trials import Trial
from scpdecomp.subproblem.sizes.votes import (
    ABOVE,
    EVIDENCE,
    HINT,
    LAW,
    Votes,
    bits,
    largest_of,
    merged,
    size_is,
    weight_below,
)

if TYPE_CHECKING:
    from scpdecomp.subproblem.model import Model

# How much it says that terms differ in size: in an inequality, a cone and the objective. For an equality it is one.
_INEQUALITY, _CONE, _OBJECTIVE = 0.5, 0.3, 0.3
# A constant this far below another of its constraint may be a zero with a rounding error, and says little.
_NOISE = 1e-11
# A bound is often there only to keep a variable finite, or positive. Its entries are one statement, and share this.
_BOUND = 0.05
# At a point, a term counts as the size of its sum if it is within this many bits of it.
_SIGNIFICANT = 4.0
# A sum that is at most this many bits above its constant is not just a solver's error.
_ABOVE_CONSTANT = 12.0
_OTHER_GUESS = 100.0


class Terms(NamedTuple):
    """The terms of linear rows: those that vary, by row and column, and each row's constant."""

    rows: Indices
    cols: Indices
    coefficients: Array
    constants: Array


def terms_of(linear: LinearMap, varying: Array, work: Array) -> Terms:
    rows, cols, _ = linear.pattern
    varies = varying[cols] & (linear.values != 0)
    return Terms(rows[varies], cols[varies], linear.values[varies], linear(np.where(varying, 0.0, work)))


def works_at(model: "Model", theta: Array, x: Array) -> tuple[Array, Array]:
    """Return the work vectors of the marks and of the measure. What depends on a NaN of x is NaN."""
    of_marks = model.marks.run_as_stated(theta, x)
    return of_marks, model.measure.tape.run_as_stated(theta, np.append(x, model.marks.stated(of_marks)))


class _Layer(NamedTuple):
    """Nodes that follow from earlier ones. `sums` has the node of each term, and `seen` the nodes' sizes at the point.

    A layer with a `stage` holds that kernel's outputs, and lists its `inputs`. An outside function has a `trial`.
    """

    nodes: Indices
    sums: Indices
    terms: Votes
    seen: Array
    is_free: bool = False
    stage: Stage | None = None
    inputs: Indices = np.zeros(0, np.intp)
    trial: Trial | None = None


class Network:
    """`x` is a point with NaN where nothing is known. The constraints in `sums` are a block's terms of a coupling.

    `marks` and `values` list the nodes of the marks and of the measure's values, of which the objective is the first.
    """

    def __init__(self, model: "Model", theta: Array, x: Array, sums: range = range(0)) -> None:
        self.n = self.count = model.n
        self._layers: list[_Layer] = []
        self._votes: list[Votes] = []
        # Each node's size at the point, and whether it can be anything but zero.
        self._seen = bits(x)
        self._is_alive = np.ones(model.n, bool)

        of_marks, of_measure = works_at(model, theta, x)
        variables = np.arange(model.n)
        nodes = self._add_kernels(model.marks, of_marks, variables)
        self.marks = self._add_sums(terms_of(model.marks.stated, model.marks.varying, of_marks), nodes)
        tape = model.measure.tape
        nodes = self._add_kernels(tape, of_measure, join([variables, self.marks]))
        self.values = self._add_constraints(model, terms_of(tape.stated, tape.varying, of_measure), nodes, sums)

    def _add_layer(self, count: int, sums: Indices, terms: Votes, seen: Array | None = None, **more: object) -> Indices:
        nodes = self.count + np.arange(count)
        alive = self._alive(terms)
        sums = sums[alive]
        terms = terms.only(alive)
        if seen is None:
            seen = largest_of(sums, terms.errors(self._seen), count)
        self._layers.append(_Layer(nodes, sums, terms, seen, **more))  # type: ignore[arg-type]
        self._votes.append(terms.minus(nodes[sums]))
        self._seen = np.append(self._seen, seen)
        self._is_alive = np.append(self._is_alive, np.bincount(sums, minlength=count) > 0)
        self.count += count
        return nodes

    def _alive(self, cast: Votes) -> Array:
        dead = np.bincount(cast.rows, ~self._is_alive[cast.cols], len(cast.offset))
        return (dead == 0) & np.isfinite(cast.offset)

    def _add_votes(self, cast: Votes) -> None:
        self._votes.append(cast.only(self._alive(cast)))

    def _add_sums(self, terms: Terms, nodes: Indices, weights: Array | float = 1.0) -> Indices:
        """Add a node for each row. `nodes` has one for each column, and `weights` is how much each row says."""
        count = len(terms.constants)
        (constant_rows,) = np.nonzero(terms.constants)
        rows = join([terms.rows, constant_rows])
        sizes = np.bincount(rows, minlength=count)[rows]
        weights = (weights * np.ones(count))[rows]
        above = np.where(sizes == 1, LAW, ABOVE * weights)
        below = np.where(sizes == 1, LAW, weight_below(sizes) * weights)
        varying = len(terms.rows)
        # A constant balances many terms together, which add up like random numbers.
        shares = bits(terms.constants[constant_rows]) - bits(np.maximum(sizes[varying:] - 1, 1)) / 2
        offset = join([bits(terms.coefficients), shares], float)
        cast = Votes(np.arange(varying), nodes[terms.cols], np.ones(varying), offset, above, below)
        return self._add_layer(count, rows, cast)

    def _add_kernels(self, tape: Tape, work: Array, inputs: Indices) -> Indices:
        """Return the node of each entry of the work vector that varies."""
        nodes = np.zeros(tape.width, np.intp)
        nodes[tape.first : tape.first + tape.n] = inputs
        for stage in (stage for stage in tape.stages if stage.varies):
            terms = terms_of(stage.gather, tape.varying, work)
            arguments = self._add_sums(terms, nodes)
            law = laws.kernel_law(stage.kernel, arguments)
            for cast in law.arguments:
                self._add_votes(cast)
            trial = None
            if isinstance(stage.kernel, OutsideKernel):
                trial = Trial(stage.kernel, stage.gather(work), np.isin(np.arange(len(arguments)), terms.rows))
            nodes[stage.outputs] = self._add_layer(
                len(stage.outputs),
                law.outputs,
                law.terms,
                bits(work[stage.outputs]),
                is_free=law.is_free,
                stage=stage,
                inputs=arguments,
                trial=trial,
            )
        return nodes

    def _add_constraints(self, model: "Model", terms: Terms, nodes: Indices, sums: range) -> Indices:
        """The constant of an inequality or an equality votes on its row's size, but is no part of it."""
        measure = model.measure
        kinds = np.full(len(terms.constants), "", "U8")
        entries, beside = np.ones((2, len(kinds)))
        for k, stated in enumerate(model.constraints):
            if k not in sums:
                kinds[measure.members[k]] = stated.kind
                entries[measure.members[k]] = measure.members[k].size
                beside[measure.members[k]] = largest(terms.constants[measure.members[k]])
        unequal = kinds == conic.NONNEG
        is_scalar = unequal | (kinds == conic.ZERO)
        weights = np.where(unequal, _INEQUALITY, np.where(is_scalar | (kinds == ""), 1.0, _CONE))
        weights[0] = _OBJECTIVE
        inside = np.where(is_scalar, 0.0, terms.constants)
        inside[0] = 0.0
        values = self._add_sums(terms._replace(constants=inside), nodes, weights)

        counts = np.bincount(terms.rows, minlength=len(values))
        on_variables = np.bincount(terms.rows, nodes[terms.cols] < self.n, len(values))
        is_bound = unequal & (counts == 1) & (on_variables == 1)
        # An inequality that holds at zero may be loose. Any other constant has to be reached.
        root = np.sqrt(np.maximum(counts, 1))
        at_least = root * np.where(unequal & (terms.constants < 0), HINT, ABOVE)
        at_most = root * np.where(unequal, HINT, EVIDENCE)
        at_most = np.where(np.abs(terms.constants) < _NOISE * beside, _BOUND, at_most)
        shares = np.where(is_scalar, bits(terms.constants) - bits(np.maximum(counts, 1)) / 2, np.nan)
        bound = _BOUND / np.sqrt(entries)
        self._add_votes(
            size_is(values, shares, np.where(is_bound, bound, at_most), np.where(is_bound, bound, at_least))
        )
        for k, stated in enumerate(model.constraints):
            if not stated.is_elementwise and measure.members[k].size:
                self._add_votes(laws.cone_law(stated.kind, values[measure.members[k]], _exponents(model, k)))
        return values

    def votes(self, trust: float) -> Votes:
        """Return what the model says of its sizes. `trust` weighs the point's word on exponentials and the like."""
        seen = [size_is(layer.nodes, layer.seen, trust / 2, trust) for layer in self._layers if layer.is_free]
        return merged(self._votes + seen)

    @property
    def has_free_sizes(self) -> bool:
        return any(layer.is_free for layer in self._layers)

    def witnessed(self) -> Array:
        """Mask the variables whose size at the point is no accident.

        A chain of terms that matter in their sums leads from such a variable to a constant. Any other may just be a
        solver's word for zero.
        """
        constant, origins, targets = self.count, [], []
        for cast in self._votes:
            is_constant = np.bincount(cast.rows, minlength=len(cast.offset)) == 1
            near = np.abs(cast.errors(self._seen)) <= np.where(is_constant, _ABOVE_CONSTANT, _SIGNIFICANT)
            cast = cast.only(near & (cast.above > laws.GUESS))
            counts = np.bincount(cast.rows, minlength=len(cast.offset))[cast.rows]
            # The last node of a vote is a sum. It vouches for its term, and the term for it unless that is a product.
            sums = np.zeros(len(cast.offset), np.intp)
            np.maximum.at(sums, cast.rows, cast.cols)
            origins += [np.where(counts == 1, constant, sums[cast.rows]), cast.cols[counts == 2]]
            targets += [cast.cols, sums[cast.rows[counts == 2]]]
        links = Pattern(join(origins), join(targets), (constant + 1, constant + 1))
        reached = breadth_first_order(links.matrix(np.ones(len(links.rows))), constant, return_predecessors=False)
        return np.isin(np.arange(self.n), reached)

    def propagated(self, estimated: Array, trust: float) -> Array:
        """Return the size of every node, from the estimates for the variables and for the exponentials."""
        sizes = estimated.copy()
        for layer in self._layers:
            own = largest_of(layer.sums, layer.terms.errors(sizes), len(layer.nodes))
            if layer.trial is not None:
                tried = layer.trial.value_sizes(sizes[layer.inputs])
                own = np.where(np.isfinite(tried), tried, own)
            elif layer.is_free:
                own = np.fmax(sizes[layer.nodes], layer.seen) if trust >= EVIDENCE else sizes[layer.nodes]
            sizes[layer.nodes] = own
        return sizes

    @property
    def has_blind_inputs(self) -> bool:
        """Whether an outside function has inputs whose size the point does not show."""
        trials = [layer.trial for layer in self._layers if layer.trial is not None]
        return any((trial.varies & ~(np.abs(trial.values) > 0)).any() for trial in trials)

    def other_guesses(self) -> list[Votes]:
        """Return votes that overrule the guess for the outside functions' inputs, and nothing else."""
        weight = 3 * laws.GUESS
        return [
            size_is(layer.inputs, _OTHER_GUESS, weight, weight) for layer in self._layers if layer.trial is not None
        ]

    def tried(self, estimated: Array, is_guessed: Array) -> list[Votes]:
        """Return what outside functions show of their values, and of inputs on which nothing but a guess has voted."""
        cast = []
        for layer in self._layers:
            if layer.trial is None:
                continue
            has_value = np.abs(layer.trial.values) > 0
            is_known = has_value | ~layer.trial.varies | ~is_guessed[layer.inputs]
            found = layer.trial.input_sizes(estimated[layer.inputs], is_known)
            cast.append(size_is(layer.inputs[~is_known], found[~is_known], HINT, HINT))
            cast.append(size_is(layer.nodes, layer.trial.value_sizes(found), HINT / 3, EVIDENCE))
        return cast

    def arguments(self) -> list[tuple[Stage, Indices]]:
        """Return each stage with the nodes of its inputs."""
        return [(layer.stage, layer.inputs) for layer in self._layers if layer.stage is not None]


def _exponents(model: "Model", constraint: int) -> Array | None:
    cones, count = model.form.cones, len(model.measure.members[constraint])
    first = int(np.searchsorted(cones.starts, model.first_rows[constraint]))
    return laws.exponents_of(cones.cones[first : first + count])
