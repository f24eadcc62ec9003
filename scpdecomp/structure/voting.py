"""Estimates the sizes of a tree's variables from the votes of all its nodes and of its coupling.

Each node is represented by its first copy, its pilot. The rank that has a pilot collects its votes in a ballot. The
first rank joins the ballots, adds votes on the objective and the coupling, and finds the sizes that suit them best.
Sizes are in bits, which are binary logarithms. `subproblem/sizes` says what a vote is.
"""

from typing import NamedTuple, TypeVar

import numpy as np

from scpdecomp.arrays import Array, Indices, join, offsets
from scpdecomp.structure.tree import Node, Tree
from scpdecomp.subproblem.sizes import laws
from scpdecomp.subproblem.sizes.network import Network, Terms
from scpdecomp.subproblem.sizes.votes import (
    ABOVE,
    EVIDENCE,
    HINT,
    LAW,
    Votes,
    bits,
    estimate,
    merged,
    size_is,
    votes,
    weight_below,
)

T = TypeVar("T")

# An estimate that moves by this many bits with a guess rests on that guess.
_GUESSED_BITS = 5.0
# An inequality may be slack, and so says less about sizes than an equality.
_INEQUALITY_EVIDENCE = EVIDENCE / 2
# The weight against a node's objective being larger than the common size of all objectives.
_OBJECTIVE_ABOVE = HINT * ABOVE
# The weight against its being smaller, which is more usual.
_OBJECTIVE_BELOW = HINT / 2


class Pilot(NamedTuple):
    """The first copy of a node, which stands for all."""

    # The node's place in the tree.
    number: int
    theta: Array
    network: Network
    # The network's unknowns for the node's coupling terms.
    sums: Indices
    # The bounds on the variables.
    lower: Array
    upper: Array


class _Ballot(NamedTuple):
    """What a pilot sends to the rank that estimates: votes on a number of unknowns."""

    votes: Votes
    unknowns: int
    # The first unknowns are these entries of the tree's x.
    variables: Indices
    # The unknowns for the objective and for the coupling terms.
    objective: int
    sums: Indices


def local_pilots(tree: Tree, point: Array) -> list[Pilot]:
    """Return the pilots that this rank has, at a point in the user's units."""
    pilots = []
    for number, node in enumerate(tree.nodes):
        if node.pilot is None:
            continue
        theta = node.pilot()
        model = node.source.model_for(theta)
        network = Network(model, theta, point[node.first], node.sums)
        sums = network.values[join([model.measure.members[k].ravel() for k in node.sums])]
        lower, upper = model.bounds_in(model.stated_numbers(theta))
        pilots.append(Pilot(number=number, theta=theta, network=network, sums=sums, lower=lower, upper=upper))
    return pilots


def in_node_order(by_rank: list[dict[int, T]]) -> list[T]:
    """Return one list of what the ranks have under the nodes' numbers."""
    by_number = {number: item for items in by_rank for number, item in items.items()}
    return [by_number[number] for number in sorted(by_number)]


def coupling_terms(tree: Tree, first_sum: int) -> tuple[Terms, Array]:
    """Return the coupling's nonzero terms, and how many copies each stands for.

    A term's column is an entry of x, or one of the nodes' sums, which are numbered in turn from `first_sum`.
    """
    assert tree.coupling is not None
    direct = tree.coupling.matrix.tocoo()
    rows = [direct.row]
    cols = [direct.col]
    values = [direct.data]
    copies = [np.ones(direct.nnz)]
    for node in tree.nodes:
        if node.linking is None:
            continue
        linking = node.linking.tocoo()
        rows.append(linking.row)
        cols.append(first_sum + linking.col.astype(np.intp))
        values.append(linking.data)
        copies.append(np.full(linking.nnz, node.count))
        first_sum += linking.shape[1]
    coefficients = join(values, float)
    kept = coefficients != 0
    terms = Terms(join(rows)[kept], join(cols)[kept], coefficients[kept], tree.coupling.constant)
    return terms, join(copies, float)[kept]


def estimate_sizes(
    tree: Tree, pilots: list[Pilot], on_variables: Votes, trust: float, is_generous: bool
) -> list[Array]:
    """Return for each node the sizes of its network's unknowns, of which its variables come first. It is collective.

    `on_variables` has votes on the entries of x, and `trust` is the weight of the point at which the pilots were made.
    If the count `is_generous`, it overlooks no tiny coefficient and no distant bound.
    """
    ranks = tree.ranks

    def vote(extra_votes: list[list[Votes]]) -> list[Array]:
        """Hold one vote, in which each of this rank's pilots also casts these."""

        def local_ballots() -> dict[int, _Ballot]:
            return {
                pilot.number: _ballot(tree.nodes[pilot.number], pilot, extra, trust)
                for pilot, extra in zip(pilots, extra_votes)
            }

        ballots = in_node_order(ranks.to_leader(local_ballots))
        return ranks.lead(lambda: _count(tree, ballots, on_variables, is_generous))

    sizes = vote([[] for _ in pilots])
    if not ranks.any(any(pilot.network.has_blind_inputs for pilot in pilots)):
        return sizes

    # A size that moves with the guess rests on nothing else, and is found by trial.
    other_sizes = vote([pilot.network.other_guesses() for pilot in pilots])
    is_guessed = [np.abs(one - other) > _GUESSED_BITS for one, other in zip(sizes, other_sizes)]
    trials = ranks.agree(
        lambda: [pilot.network.tried(sizes[pilot.number], is_guessed[pilot.number]) for pilot in pilots]
    )
    return vote(trials) if ranks.any(any(trials)) else sizes


def _ballot(node: Node, pilot: Pilot, extra_votes: list[Votes], trust: float) -> _Ballot:
    """Collect a pilot's votes: those of its expressions, its bounds, its integers and its symmetric matrices."""
    leaves = node.source.leaves
    variables = np.arange(pilot.network.n)
    least = bits(np.maximum(np.maximum(pilot.lower, -pilot.upper), 0.0))
    most = bits(np.maximum(-pilot.lower, pilot.upper))
    cast = [
        pilot.network.votes(trust),
        *extra_votes,
        size_is(variables, least, at_most=0.0, at_least=LAW),
        size_is(variables, most, at_most=LAW, at_least=0.0),
        size_is(variables[leaves.integer], 0.0, at_most=HINT, at_least=LAW),
        *(laws.matrix_law(index[None]) for index in leaves.x.symmetric() if (index >= 0).all()),
    ]
    return _Ballot(
        votes=merged(cast),
        unknowns=pilot.network.count,
        variables=node.first,
        objective=int(pilot.network.values[0]),
        sums=pilot.sums,
    )


def _common_numbering(tree: Tree, ballots: list[_Ballot]) -> tuple[Indices, list[Indices], int]:
    """Number the unknowns of all ballots: first the variables, which they may share, and then the rest of each.

    Return the number of each entry of x (-1 if no pilot has it), those of each ballot's unknowns, and their count.
    """
    columns = np.unique(join([ballot.variables for ballot in ballots]))
    of_x = np.full(tree.size, -1)
    of_x[columns] = np.arange(len(columns))
    firsts = len(columns) + offsets([ballot.unknowns - len(ballot.variables) for ballot in ballots])
    of_ballots = [
        np.append(of_x[ballot.variables], np.arange(first, end))
        for ballot, first, end in zip(ballots, firsts, firsts[1:])
    ]
    return of_x, of_ballots, int(firsts[-1])


def _count(tree: Tree, ballots: list[_Ballot], on_variables: Votes, is_generous: bool) -> list[Array]:
    """Return the estimates for each ballot's unknowns. Together they vote on the objective and on the coupling."""
    x_numbers, ballot_numbers, count = _common_numbering(tree, ballots)
    numbered = list(zip(ballots, ballot_numbers))
    cast = [ballot.votes.renumbered(numbers) for ballot, numbers in numbered]
    cast.append(on_variables.only(x_numbers[on_variables.cols] >= 0).renumbered(x_numbers))
    # An unknown on which nothing votes is zero or constant, and has no size.
    has_size = np.bincount(merged(cast).cols, minlength=count) > 0

    # One more unknown is the common size of the nodes' objectives.
    objectives = np.array([numbers[ballot.objective] for ballot, numbers in numbered])
    objectives = objectives[has_size[objectives]]
    common = np.full(len(objectives), count)
    cast.append(votes([(objectives, 1.0), (common, -1.0)], above=_OBJECTIVE_ABOVE, below=_OBJECTIVE_BELOW))
    count += 1

    # Each row of the coupling is an unknown too.
    if tree.coupling is not None:
        terms, copies = coupling_terms(tree, first_sum=tree.size)
        column_numbers = join([x_numbers, *(numbers[ballot.sums] for ballot, numbers in numbered)])
        terms = terms._replace(cols=column_numbers[terms.cols])
        cast += _coupling_votes(terms, copies, tree.coupling.unequal, has_size, first_row=count)
        count += len(terms.constants)

    all_votes = merged(cast)
    sizes = estimate(all_votes.generous() if is_generous else all_votes, count)
    return [sizes[numbers] for numbers in ballot_numbers]


def _coupling_votes(terms: Terms, copies: Array, unequal: Array, has_size: Array, first_row: int) -> list[Votes]:
    """Vote that each row of the coupling has the size of its terms and of its constant.

    The rows are the unknowns from `first_row` on.
    """
    count = len(terms.constants)
    weights = np.where(unequal, _INEQUALITY_EVIDENCE, EVIDENCE)
    above = ABOVE * weights
    below = weights * weight_below(np.bincount(terms.rows, minlength=count) + 1)
    term_over_row = [(terms.cols, 1.0), (first_row + terms.rows, -1.0)]
    on_terms = votes(term_over_row, bits(terms.coefficients), above[terms.rows], below[terms.rows])

    # The copies of a block tend to pull the same way, and so they share the constant.
    shares = bits(terms.constants / np.maximum(np.bincount(terms.rows, copies, count), 1))
    may_be_loose = unequal & (terms.constants < 0)
    rows = first_row + np.arange(count)
    on_constants = size_is(rows, shares, at_most=weights, at_least=np.where(may_be_loose, HINT, ABOVE))
    return [on_terms.only(has_size[terms.cols]), on_constants]
