"""The one scaling of a problem: estimated from its data and its start, and renewed from an iterate.

Every function here is collective. Points are whole, in the user's units, with NaN where nothing is known.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from scpdecomp.arrays import Array, Indices, join, largest, offsets
from scpdecomp.structure.tree import Node, Scaling, Tree
from scpdecomp.subproblem.sizes import laws
from scpdecomp.subproblem.sizes.form import ModelScaling, power_of_two
from scpdecomp.subproblem.sizes.network import Network, Terms
from scpdecomp.subproblem.sizes.ordinary import LARGE_OBJECTIVE, is_ordinary, rows_are_ordinary
from scpdecomp.subproblem.sizes.votes import (
    ABOVE,
    EVIDENCE,
    GUESS,
    HINT,
    LAW,
    Votes,
    bits,
    estimate,
    largest_of,
    merged,
    size_is,
    votes,
    weight_below,
)

T = TypeVar("T")
# The weights of a start, of an iterate, and of the user's word on a variable's size.
_START, _ITERATE, _STATED = 0.2, 5.0, 100 * LAW
# A start is more often too small than too large: one or nearly zero, for want of a better guess.
_BELOW_START = 0.9
# The old units stay where nothing but a guess has a say.
_BEFORE = 10 * GUESS
# Variables within this many bits of one keep their units. Entries this near one another share a unit.
_NEAR_ONE, _ALIKE = 6.0, 3.0
# They do so only if the rows and the objective are then within this many bits of one.
_ROWS_NEAR_ONE = 10.0
# Among more than a few entries of one variable, estimates scatter by this many bits, mostly downwards.
_FEW, _SCATTER = 8, 8.0
# An estimate that moves by this many bits with a guess rests on that guess.
_GUESSED = 5.0


class _Pilot(NamedTuple):
    """The first copy of a node, which stands for all. `sums` lists the network's nodes for its coupling terms."""

    number: int
    theta: Array
    network: Network
    sums: Indices
    lower: Array
    upper: Array


class _Ballot(NamedTuple):
    """What a pilot sends to the rank that estimates. Its first unknowns are the tree's entries `variables`."""

    votes: Votes
    unknowns: int
    variables: Indices
    objective: int
    sums: Indices


class _Outcome(NamedTuple):
    """The sizes that follow from the variables' for one node: of its objective, its rows and its coupling terms.

    The arguments of its functions count as rows.
    """

    theta: Array
    objective: float
    rows: Array
    sums: Array


def _pilots(tree: Tree, point: Array) -> list[_Pilot]:
    pilots = []
    for number, node in enumerate(tree.nodes):
        if node.pilot is not None:
            theta = node.pilot()
            model = node.source.model_for(theta)
            network = Network(model, theta, point[node.first], node.sums)
            sums = network.values[join([model.measure.members[k].ravel() for k in node.sums])]
            pilots.append(_Pilot(number, theta, network, sums, *model.bounds_in(model.stated_numbers(theta))))
    return pilots


def _coupling_terms(tree: Tree, firsts: Indices) -> tuple[Terms, Array]:
    """Return the coupling's terms, and how many copies each stands for.

    A column is an entry of x, or from ``firsts[k]`` on one of the sums of node k.
    """
    assert tree.coupling is not None
    parts = [(tree.coupling.matrix.tocoo(), 0, 1)]
    parts += [
        (node.linking.tocoo(), at, node.count) for node, at in zip(tree.nodes, firsts) if node.linking is not None
    ]
    rows = join([matrix.row for matrix, _, _ in parts])
    cols = join([at + matrix.col for matrix, at, _ in parts])
    values = join([matrix.data for matrix, _, _ in parts], float)
    copies = join([np.full(matrix.nnz, count) for matrix, _, count in parts], float)
    kept = values != 0
    return Terms(rows[kept], cols[kept], values[kept], tree.coupling.constant), copies[kept]


def _sum_counts(tree: Tree) -> list[int]:
    return [0 if node.linking is None else node.linking.shape[1] for node in tree.nodes]


def _is_ordinary(tree: Tree, start: Array) -> bool:
    def own() -> list[bool]:
        for node in tree.nodes:
            if node.pilot is None:
                continue
            theta = node.pilot()
            if not is_ordinary(node.source.model_for(theta), theta, start[node.first]):
                return [True]
        return [False]

    if tree.ranks.total(1, own)[0]:
        return False
    if tree.coupling is None:
        return True
    terms, copies = _coupling_terms(tree, offsets(_sum_counts(tree)))
    return rows_are_ordinary(terms, tree.coupling.constraints, copies)


def first_scaling(tree: Tree, start: Array, stated: Array | None) -> Scaling | None:
    """`stated` has the sizes that the user gave, with NaN for the others."""
    if stated is None and _is_ordinary(tree, start):
        return None
    return _estimated(tree, tree.ranks.agree(lambda: _pilots(tree, start)), start, _start_votes(start, stated), _START)


def cautious_scaling(tree: Tree, start: Array, stated: Array | None) -> Scaling | None:
    """Return one that overlooks no tiny coefficient and no distant bound, for a second opinion on a certificate."""
    pilots = tree.ranks.agree(lambda: _pilots(tree, start))
    return _estimated(tree, pilots, start, _start_votes(start, stated), _START, is_generous=True)


def scaling_of_data(tree: Tree, stated: Array | None) -> Scaling | None:
    """Return one on which the start has no say."""
    nothing = np.full(tree.size, np.nan)
    return _estimated(
        tree, tree.ranks.agree(lambda: _pilots(tree, nothing)), nothing, _start_votes(nothing, stated), _START
    )


def renewed_scaling(tree: Tree, x: Array) -> Scaling | None:
    """Return one in which x has sizes of about one, where they are no accident. The others follow from the data."""
    pilots = tree.ranks.agree(lambda: _pilots(tree, x))
    columns = np.unique(join([node.first for node in tree.nodes]))
    before = bits(tree.units() * np.ones(tree.size))[columns]
    sizes = bits(x[columns])
    own = [tree.nodes[pilot.number].first[pilot.network.witnessed()] for pilot in pilots]
    shown = np.isin(columns, join([part for parts in tree.ranks.gather(lambda: own) for part in parts])) | (
        sizes > before
    )
    cast = [size_is(columns[shown], sizes[shown], _ITERATE, _ITERATE), size_is(columns, before, _BEFORE, _BEFORE)]
    return _estimated(tree, pilots, x, merged(cast), _ITERATE)


class Shift(NamedTuple):
    """In bits: the most by which any variable's unit grows and shrinks, and the change of the objective's."""

    grown: float
    shrunk: float
    objective: float

    @property
    def down(self) -> float:
        return max(self.shrunk, -self.objective)

    @property
    def either_way(self) -> float:
        return max(self.grown, self.shrunk, abs(self.objective))


def shift(old: Scaling | None, new: Scaling | None) -> Shift:
    def of(scaling: Scaling | None) -> tuple[Array, float]:
        if scaling is None:
            return np.zeros(1), 0.0
        return bits(join([own.variables for own in scaling.models], float)), float(bits(scaling.objective))

    (before, objective_before), (after, objective_after) = of(old), of(new)
    return Shift(float((after - before).max()), float((before - after).max()), objective_after - objective_before)


def _start_votes(start: Array, stated: Array | None) -> Votes:
    columns = np.arange(len(start))
    cast = [size_is(columns, bits(start), _START, _BELOW_START)]
    return merged(cast if stated is None else [*cast, size_is(columns, bits(stated), _STATED, _STATED)])


def _ballot(node: Node, pilot: _Pilot, more: list[Votes], trust: float) -> _Ballot:
    variables = np.arange(pilot.network.n)
    least = bits(np.maximum(np.maximum(pilot.lower, -pilot.upper), 0.0))
    most = bits(np.maximum(-pilot.lower, pilot.upper))
    integer = variables[node.source.leaves.integer]
    cast = [
        pilot.network.votes(trust),
        *more,
        size_is(variables, least, 0.0, LAW),
        size_is(variables, most, LAW, 0.0),
        size_is(integer, 0.0, HINT, LAW),
        *(laws.matrix_law(index[None]) for index in node.source.leaves.x.symmetric() if (index >= 0).all()),
    ]
    return _Ballot(merged(cast), pilot.network.count, node.first, int(pilot.network.values[0]), pilot.sums)


def _counted(tree: Tree, ballots: list[_Ballot], on_variables: Votes, is_generous: bool) -> list[Array]:
    """Return the estimates for each ballot's unknowns. Together they vote on the objective and on the coupling."""
    columns = np.unique(join([ballot.variables for ballot in ballots]))
    firsts = len(columns) + offsets([ballot.unknowns - len(ballot.variables) for ballot in ballots])
    numbers = [
        np.append(np.searchsorted(columns, ballot.variables), np.arange(first, end))
        for ballot, first, end in zip(ballots, firsts, firsts[1:])
    ]
    place = np.full(tree.size, -1)
    place[columns] = np.arange(len(columns))
    cast = [ballot.votes.renumbered(own) for ballot, own in zip(ballots, numbers)]
    cast.append(on_variables.only(place[on_variables.cols] >= 0).renumbered(place))
    # An unknown on which nothing votes is zero or constant, and has no size.
    has_size = np.bincount(merged(cast).cols, minlength=firsts[-1]) > 0
    objectives = np.array([own[ballot.objective] for ballot, own in zip(ballots, numbers)])
    objectives = objectives[has_size[objectives]]
    count = int(firsts[-1]) + 1
    cast.append(votes([(objectives, 1.0), (0 * objectives + count - 1, -1.0)], 0.0, HINT * ABOVE, HINT / 2))
    if tree.coupling is not None:
        sums = [own[ballot.sums] for ballot, own in zip(ballots, numbers)]
        terms, copies = _coupling_terms(tree, tree.size + offsets(_sum_counts(tree)))
        cast += _coupling_votes(tree, terms._replace(cols=join([place, *sums])[terms.cols]), copies, has_size, count)
        count += len(terms.constants)
    estimated = estimate(merged(cast).generous() if is_generous else merged(cast), count)
    return [estimated[own] for own in numbers]


def _coupling_votes(tree: Tree, terms: Terms, copies: Array, has_size: Array, first: int) -> list[Votes]:
    assert tree.coupling is not None
    count = len(terms.constants)
    weights = np.where(tree.coupling.unequal, EVIDENCE / 2, EVIDENCE)
    below = weights * weight_below(np.bincount(terms.rows, minlength=count) + 1)
    parts = [(terms.cols, 1.0), (first + terms.rows, -1.0)]
    on_terms = votes(parts, bits(terms.coefficients), (ABOVE * weights)[terms.rows], below[terms.rows])
    # The copies of a block tend to pull the same way, and so they share the constant.
    shares = bits(terms.constants / np.maximum(np.bincount(terms.rows, copies, count), 1))
    may_be_loose = tree.coupling.unequal & (terms.constants < 0)
    on_constants = size_is(first + np.arange(count), shares, weights, np.where(may_be_loose, HINT, ABOVE))
    return [on_terms.only(has_size[terms.cols]), on_constants]


def _variable_units(node: Node, sizes: Array, is_coupled: bool) -> Array:
    """The entries of one variable share a unit if they can, so that its simplex or its ball stays one.

    A unit that is too small by chance holds a trust region back. But the penalties on coupled blocks need each entry's.
    """
    leaves = node.source.leaves
    sizes = sizes.copy()
    for span in (span for span in leaves.x.spans.values() if span.stop > span.start):
        middle = np.median(sizes[span])
        if largest(sizes[span] - middle) <= _ALIKE:
            sizes[span] = middle
        elif span.stop - span.start > _FEW and not is_coupled:
            usual = np.quantile(sizes[span], 0.75)
            is_usual = (sizes[span] >= usual - _SCATTER) & (sizes[span] <= usual + _SCATTER / 2)
            sizes[span] = np.where(is_usual, usual, sizes[span])
    units = power_of_two(sizes)
    for index in leaves.x.symmetric():
        roots = power_of_two(sizes[index.diagonal()] / 2)
        units[index[index >= 0]] = np.outer(roots, roots)[index >= 0]
    return np.where(leaves.integer, 1.0, units)


def _voted(
    tree: Tree, pilots: list[_Pilot], more: list[list[Votes]], on_variables: Votes, trust: float, is_generous: bool
) -> list[Array]:
    def own() -> dict[int, _Ballot]:
        return {
            pilot.number: _ballot(tree.nodes[pilot.number], pilot, cast, trust) for pilot, cast in zip(pilots, more)
        }

    ballots = _in_order(tree.ranks.to_leader(own))
    return tree.ranks.lead(lambda: _counted(tree, ballots, on_variables, is_generous))


def _in_order(shares: list[dict[int, T]]) -> list[T]:
    """Return what the ranks have for each node."""
    by_number = {number: item for share in shares for number, item in share.items()}
    return [by_number[number] for number in sorted(by_number)]


def _estimated(
    tree: Tree, pilots: list[_Pilot], point: Array, on_variables: Votes, trust: float, is_generous: bool = False
) -> Scaling | None:
    ranks = tree.ranks
    estimates = _voted(tree, pilots, [[] for _ in pilots], on_variables, trust, is_generous)
    if ranks.any(any(pilot.network.has_blind_inputs for pilot in pilots)):
        # What moves with the guess rests on nothing else, and is found by trial.
        moved = _voted(
            tree, pilots, [pilot.network.other_guesses() for pilot in pilots], on_variables, trust, is_generous
        )
        is_guessed = [np.abs(one - other) > _GUESSED for one, other in zip(estimates, moved)]
        tried = ranks.agree(
            lambda: [own.network.tried(estimates[own.number], is_guessed[own.number]) for own in pilots]
        )
        estimates = (
            _voted(tree, pilots, tried, on_variables, trust, is_generous) if ranks.any(any(tried)) else estimates
        )
    is_coupled = tree.coupling is not None
    variables = [_variable_units(node, own[: len(node.first)], is_coupled) for node, own in zip(tree.nodes, estimates)]

    def outcomes_for(variables: list[Array]) -> tuple[list[_Outcome], Array]:
        def outcome(pilot: _Pilot) -> _Outcome:
            network, number = pilot.network, pilot.number
            sizes = network.propagated(np.append(bits(variables[number]), estimates[number][network.n :]), trust)
            rows = join([network.values[1:], *(inputs for _, inputs in network.arguments())])
            return _Outcome(pilot.theta, sizes[network.values[0]], sizes[rows], sizes[pilot.sums])

        outcomes = _in_order(ranks.gather(lambda: {pilot.number: outcome(pilot) for pilot in pilots}))
        return outcomes, _coupling_sizes(tree, variables, outcomes)

    if largest(bits(join(variables, float))) <= _NEAR_ONE:
        outcomes, coupling = outcomes_for([np.ones(len(own)) for own in variables])
        objectives = np.array([own.objective for own in outcomes])
        objectives -= np.clip(objectives, 0.0, bits(LARGE_OBJECTIVE))
        rows = join([objectives, *(own.rows for own in outcomes), coupling], float)
        if largest(rows[np.isfinite(rows)]) <= _ROWS_NEAR_ONE:
            return None
    outcomes, coupling = outcomes_for(variables)
    objective = max(own.objective for own in outcomes)
    unit = float(power_of_two(np.array(objective)))
    parts = zip(tree.nodes, variables, outcomes)
    models = [ModelScaling(units, unit, own.theta, point[node.first], trust) for node, units, own in parts]
    return Scaling(models, power_of_two(coupling))


def _coupling_sizes(tree: Tree, variables: list[Array], outcomes: list[_Outcome]) -> Array:
    if tree.coupling is None:
        return np.zeros(0)
    terms, _ = _coupling_terms(tree, tree.size + offsets(_sum_counts(tree)))
    sizes = join([bits(tree.spread(variables, 1.0)), *(own.sums for own in outcomes)], float)
    return largest_of(terms.rows, bits(terms.coefficients) + sizes[terms.cols], len(terms.constants))
