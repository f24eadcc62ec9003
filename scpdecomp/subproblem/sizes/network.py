"""A model's expressions as a network of sizes: each sum is as large as its largest term.

A *node* is an unknown of `votes`. The first nodes are the variables. Layer by layer there follow the inputs and the
outputs of each kernel, the marks, and last the objective and the constraints. All here is in the user's units.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from scpdecomp.arrays import Array, Indices, join, largest
from scpdecomp.solvers import conic
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.derivatives.tape import Stage, Tape
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.patterns import LinearMap, Pattern
from scpdecomp.subproblem.sizes import laws
from scpdecomp.subproblem.sizes.trials import Trial
from scpdecomp.subproblem.sizes.votes import (
    ABOVE,
    EVIDENCE,
    GUESS,
    HINT,
    LAW,
    OVER_GUESS,
    Votes,
    bits,
    largest_of,
    merged,
    size_is,
    weight_below,
)

# How much it says that the terms of a row differ in size. Those of an equality must balance.
_EQUALITY = 1.0
# Those of an inequality balance only where it is tight.
_INEQUALITY = 0.5
# Those of a cone's row or of the objective need not balance at all.
_CONE = 0.3
_OBJECTIVE = 0.3
# A constant this far below another of its constraint may be a zero with a rounding error, and says little.
_NOISE = 1e-11
# A bound is often there only to keep a variable finite, or positive. Its entries are one statement, and share this.
_BOUND = 0.05
# At a point, a term counts as the size of its sum if it is within this many bits of it.
_SIGNIFICANT = 4.0
# A sum that is at most this many bits above its constant is not just a solver's error.
_ABOVE_CONSTANT = 12.0
# The bits of a second guess for an outside function's inputs, so far off that whatever rests on the guess moves.
_OTHER_GUESS = 100.0
# The kind of a row that belongs to no constraint of the model: the objective, or a term of a coupling.
_NO_KIND = ""


class Terms(NamedTuple):
    """The terms of linear rows: those that vary, by row and column, and each row's constant."""

    rows: Indices
    cols: Indices
    coefficients: Array
    constants: Array


def terms_of(linear: LinearMap, varying: Array, work: Array) -> Terms:
    """Return the terms of a map of the work vector. Its entries outside the mask `varying` go into the constants."""
    rows, cols, _ = linear.pattern
    varies = varying[cols] & (linear.values != 0)
    return Terms(
        rows=rows[varies],
        cols=cols[varies],
        coefficients=linear.values[varies],
        constants=linear(np.where(varying, 0.0, work)),
    )


def works_at(model: Model, theta: Array, x: Array) -> tuple[Array, Array]:
    """Return the work vectors of the marks and of the measure. What depends on a NaN of x is NaN."""
    marks_work = model.marks.run_as_stated(theta, x)
    y = model.marks.stated(marks_work)
    return marks_work, model.measure.tape.run_as_stated(theta, np.append(x, y))


def trial_of(stage: Stage, tape: Tape, work: Array) -> Trial | None:
    """Return a stage's outside function with its inputs in the work vector, or None if it has another kernel."""
    if not isinstance(stage.kernel, OutsideKernel):
        return None
    terms = terms_of(stage.gather, tape.varying, work)
    varies = np.isin(np.arange(stage.kernel.inputs), terms.rows)
    return Trial(stage.kernel, stage.gather(work), varies)


class _Layer(NamedTuple):
    """Nodes whose sizes follow from those of earlier ones.

    Attributes
    ----------
    nodes, seen
        The nodes, and their sizes at the point.
    terms, sums
        The terms of the nodes, and the position among `nodes` that each belongs to.
    is_free
        Whether the nodes can be of any size, whatever their terms.
    stage, inputs, trial
        For a kernel's outputs: its stage, the nodes of its inputs, and its trial if it is an outside function.
    """

    nodes: Indices
    seen: Array
    terms: Votes
    sums: Indices
    is_free: bool = False
    stage: Stage | None = None
    inputs: Indices = np.zeros(0, np.intp)
    trial: Trial | None = None


class _ConstraintRows(NamedTuple):
    """For each value of the measure, what its constraint is like: its kind, its size and its largest constant."""

    kinds: Array
    sizes: Array
    largest_constants: Array

    @property
    def is_inequality(self) -> Array:
        return self.kinds == conic.NONNEG

    @property
    def is_scalar(self) -> Array:
        return self.is_inequality | (self.kinds == conic.ZERO)

    def weights(self) -> Array:
        """Return how much it says that the terms of each row differ in size."""
        weights = np.full(len(self.kinds), _CONE)
        weights[(self.kinds == conic.ZERO) | (self.kinds == _NO_KIND)] = _EQUALITY
        weights[self.is_inequality] = _INEQUALITY
        weights[0] = _OBJECTIVE
        return weights


class Network:
    """The votes of a model on its sizes, for the parameters `theta` and a point `x` with NaN where nothing is known.

    The constraints listed in `sums` are a block's terms of a coupling.

    Attributes
    ----------
    n, count : int
        The numbers of variables and of all nodes.
    marks, values : Indices
        The nodes of the marks and those of the measure's values, of which the objective is the first.
    """

    def __init__(self, model: Model, theta: Array, x: Array, sums: range = range(0)) -> None:
        self.n = model.n
        self.count = model.n
        self._layers: list[_Layer] = []
        self._votes: list[Votes] = []
        # Each node's size at the point.
        self._seen = bits(x)
        # The nodes that are zero whatever the variables are. They have no size, and no vote may involve them.
        self._is_zero = np.zeros(model.n, bool)

        marks_work, measure_work = works_at(model, theta, x)
        variables = np.arange(model.n)

        tape = model.marks
        nodes = self._add_kernels(tape, marks_work, variables)
        self.marks = self._add_sums(terms_of(tape.stated, tape.varying, marks_work), nodes)

        tape = model.measure.tape
        nodes = self._add_kernels(tape, measure_work, join([variables, self.marks]))
        self.values = self._add_constraints(model, terms_of(tape.stated, tape.varying, measure_work), nodes, sums)

    def _add_layer(self, layer: _Layer) -> None:
        self._layers.append(layer)
        self._votes.append(layer.terms.minus(layer.nodes[layer.sums]))
        self._seen = np.append(self._seen, layer.seen)
        self._is_zero = np.append(self._is_zero, np.bincount(layer.sums, minlength=len(layer.nodes)) == 0)
        self.count += len(layer.nodes)

    def _next_layer(self, count: int, terms: Votes, sums: Indices, seen: Array | None = None) -> _Layer:
        """Return a layer of `count` new nodes with the terms that are not zero, which also give the default `seen`."""
        is_valid = self._is_valid(terms)
        terms = terms.only(is_valid)
        sums = sums[is_valid]
        if seen is None:
            seen = largest_of(sums, terms.errors(self._seen), count)
        return _Layer(nodes=self.count + np.arange(count), seen=seen, terms=terms, sums=sums)

    def _is_valid(self, cast: Votes) -> Array:
        return ~cast.involve(self._is_zero) & np.isfinite(cast.offset)

    def _add_votes(self, cast: Votes) -> None:
        self._votes.append(cast.only(self._is_valid(cast)))

    def _add_sums(self, terms: Terms, nodes: Indices, weights: Array | float = 1.0) -> Indices:
        """Add a node for each row, and return them. `nodes` has one for each column, and `weights` one for each row."""
        count = len(terms.constants)
        # The varying terms come first, and then the constants that are not zero.
        varying = len(terms.rows)
        constant_rows = np.flatnonzero(terms.constants)
        rows = join([terms.rows, constant_rows])
        term_counts = np.bincount(rows, minlength=count)[rows]
        term_weights = (weights * np.ones(count))[rows]
        is_alone = term_counts == 1
        constant_bits = _bits_of_each_term(terms.constants[constant_rows], term_counts[varying:] - 1)
        cast = Votes(
            rows=np.arange(varying),
            cols=nodes[terms.cols],
            factors=np.ones(varying),
            offset=join([bits(terms.coefficients), constant_bits], float),
            above=np.where(is_alone, LAW, ABOVE * term_weights),
            below=np.where(is_alone, LAW, weight_below(term_counts) * term_weights),
        )
        layer = self._next_layer(count, cast, rows)
        self._add_layer(layer)
        return layer.nodes

    def _add_kernels(self, tape: Tape, work: Array, inputs: Indices) -> Indices:
        """Add the inputs and outputs of a tape's kernels. Return the node of each varying entry of the work vector."""
        nodes = np.zeros(tape.width, np.intp)
        nodes[tape.first : tape.first + tape.n] = inputs
        for stage in tape.stages:
            if not stage.varies:
                continue
            arguments = self._add_sums(terms_of(stage.gather, tape.varying, work), nodes)
            law = laws.kernel_law(stage.kernel, arguments)
            for cast in law.arguments:
                self._add_votes(cast)
            layer = self._next_layer(len(stage.outputs), law.terms, law.outputs, seen=bits(work[stage.outputs]))
            trial = trial_of(stage, tape, work)
            self._add_layer(layer._replace(is_free=law.is_free, stage=stage, inputs=arguments, trial=trial))
            nodes[stage.outputs] = layer.nodes
        return nodes

    def _add_constraints(self, model: Model, terms: Terms, nodes: Indices, sums: range) -> Indices:
        """Add a node for each value of the measure, and return them."""
        rows = _constraint_rows(model, terms.constants, sums)

        # The constant of an inequality or an equality votes on its row's size, but is no part of it.
        # That of the objective does neither.
        inner_constants = np.where(rows.is_scalar, 0.0, terms.constants)
        inner_constants[0] = 0.0
        values = self._add_sums(terms._replace(constants=inner_constants), nodes, rows.weights())
        self._add_votes(_votes_of_constants(values, terms, rows, is_on_variable=nodes[terms.cols] < self.n))

        for k, constraint in enumerate(model.constraints):
            members = model.measure.members[k]
            if not constraint.is_elementwise and members.size:
                self._add_votes(laws.cone_law(constraint.kind, values[members], _exponents(model, k)))
        return values

    def votes(self, trust: float) -> Votes:
        """Return what the model says of its sizes. `trust` weighs the point's word on exponentials and the like."""
        free_layers = [layer for layer in self._layers if layer.is_free]
        at_point = [size_is(layer.nodes, layer.seen, at_most=trust / 2, at_least=trust) for layer in free_layers]
        return merged(self._votes + at_point)

    @property
    def has_free_sizes(self) -> bool:
        """Whether the size of some node does not follow from those of the variables."""
        return any(layer.is_free for layer in self._layers)

    def arguments(self) -> list[tuple[Stage, Indices]]:
        """Return each stage with the nodes of its inputs."""
        return [(layer.stage, layer.inputs) for layer in self._layers if layer.stage is not None]

    def witnessed(self) -> Array:
        """Mask the variables whose size at the point is no accident.

        A chain of terms that matter in their sums leads from such a variable to a constant. Any other may just be a
        solver's word for zero.
        """
        # One more node stands for all constants. An edge says that its origin vouches for its target.
        constant = self.count
        origins = []
        targets = []
        for all_votes in self._votes:
            cast = self._upheld_at_point(all_votes)
            # The last node of a vote is a sum.
            sum_of_vote = np.zeros(len(cast.offset), np.intp)
            np.maximum.at(sum_of_vote, cast.rows, cast.cols)
            sums = sum_of_vote[cast.rows]
            node_counts = cast.unknown_counts()[cast.rows]

            # A constant vouches for its sum, and a sum for the nodes of its term.
            origins.append(np.where(node_counts == 1, constant, sums))
            targets.append(cast.cols)
            # A term vouches for its sum, unless it is a product.
            origins.append(cast.cols[node_counts == 2])
            targets.append(sums[node_counts == 2])

        edges = Pattern(join(origins), join(targets), (constant + 1, constant + 1))
        reached = breadth_first_order(edges.matrix(np.ones(len(edges.rows))), constant, return_predecessors=False)
        return np.isin(np.arange(self.n), reached)

    def _upheld_at_point(self, cast: Votes) -> Votes:
        """Return the votes that are more than a guess, and about right at the point."""
        tolerances = np.where(cast.unknown_counts() == 1, _ABOVE_CONSTANT, _SIGNIFICANT)
        is_near = np.abs(cast.errors(self._seen)) <= tolerances
        return cast.only(is_near & (cast.above > GUESS))

    def propagated(self, estimated: Array, trust: float) -> Array:
        """Return the size of every node, from the estimates for the variables and for the exponentials."""
        sizes = estimated.copy()
        for layer in self._layers:
            sizes[layer.nodes] = _layer_sizes(layer, sizes, trust)
        return sizes

    @property
    def has_blind_inputs(self) -> bool:
        """Whether an outside function has inputs whose size the point does not show."""
        return any(layer.trial.is_blind.any() for layer in self._layers if layer.trial is not None)

    def other_guesses(self) -> list[Votes]:
        """Return votes that overrule the guess for the outside functions' inputs, and nothing else."""
        outside_layers = [layer for layer in self._layers if layer.trial is not None]
        return [size_is(layer.inputs, _OTHER_GUESS, OVER_GUESS, OVER_GUESS) for layer in outside_layers]

    def tried(self, estimated: Array, is_guessed: Array) -> list[Votes]:
        """Return what outside functions show of their values, and of inputs on which nothing but a guess has voted."""
        cast = []
        for layer in self._layers:
            if layer.trial is None:
                continue
            is_unknown = layer.trial.is_blind & is_guessed[layer.inputs]
            input_bits = layer.trial.input_sizes(estimated[layer.inputs], is_known=~is_unknown)
            value_bits = layer.trial.value_sizes(input_bits)
            cast.append(size_is(layer.inputs[is_unknown], input_bits[is_unknown], at_most=HINT, at_least=HINT))
            cast.append(size_is(layer.nodes, value_bits, at_most=laws.WEAK_HINT, at_least=EVIDENCE))
        return cast


def _layer_sizes(layer: _Layer, sizes: Array, trust: float) -> Array:
    """Return the sizes of a layer's nodes. `sizes` has the final ones of earlier nodes, and estimates for the rest."""
    from_terms = largest_of(layer.sums, layer.terms.errors(sizes), len(layer.nodes))
    if layer.trial is not None:
        tried = layer.trial.value_sizes(sizes[layer.inputs])
        return np.where(np.isfinite(tried), tried, from_terms)
    if not layer.is_free:
        return from_terms
    if trust >= EVIDENCE:
        return np.fmax(sizes[layer.nodes], layer.seen)
    return sizes[layer.nodes]


def _bits_of_each_term(constants: Array, term_counts: Indices) -> Array:
    """Return the size of each of so many terms that together balance a constant. They add up like random numbers."""
    return bits(constants) - bits(np.maximum(term_counts, 1)) / 2


def _constraint_rows(model: Model, constants: Array, sums: range) -> _ConstraintRows:
    count = len(constants)
    rows = _ConstraintRows(kinds=np.full(count, _NO_KIND, "U8"), sizes=np.ones(count), largest_constants=np.ones(count))
    for k, constraint in enumerate(model.constraints):
        if k not in sums:
            members = model.measure.members[k]
            rows.kinds[members] = constraint.kind
            rows.sizes[members] = members.size
            rows.largest_constants[members] = largest(constants[members])
    return rows


def _votes_of_constants(values: Indices, terms: Terms, rows: _ConstraintRows, is_on_variable: Array) -> Votes:
    """Vote that the terms of each scalar constraint balance its constant. The mask has an entry for each term."""
    term_counts = np.bincount(terms.rows, minlength=len(values))
    sizes = np.where(rows.is_scalar, _bits_of_each_term(terms.constants, term_counts), np.nan)

    # An inequality that holds at zero may be loose. Any other constant has to be reached.
    root = np.sqrt(np.maximum(term_counts, 1))
    may_be_loose = rows.is_inequality & (terms.constants < 0)
    at_least = root * np.where(may_be_loose, HINT, ABOVE)
    at_most = root * np.where(rows.is_inequality, HINT, EVIDENCE)
    is_noise = np.abs(terms.constants) < _NOISE * rows.largest_constants
    at_most = np.where(is_noise, _BOUND, at_most)

    variable_counts = np.bincount(terms.rows, is_on_variable, len(values))
    is_bound = rows.is_inequality & (term_counts == 1) & (variable_counts == 1)
    bound_weights = _BOUND / np.sqrt(rows.sizes)
    at_least = np.where(is_bound, bound_weights, at_least)
    at_most = np.where(is_bound, bound_weights, at_most)
    return size_is(values, sizes, at_most, at_least)


def _exponents(model: Model, constraint: int) -> Array | None:
    """Return the exponents of a constraint's cones, if they are power cones."""
    cones = model.form.cones
    first = int(np.searchsorted(cones.starts, model.first_rows[constraint]))
    count = len(model.measure.members[constraint])
    return laws.exponents_of(cones.cones[first : first + count])
