"""Estimates sizes from evidence that may contradict itself.

The unknowns are the binary logarithms of sizes. A *vote* is a linear equation in them, such as "this term is as large
as its row". Its error costs `above` a bit where it is positive and `below` where it is negative. The estimate has the
least total cost, so it follows the majority and ignores an outlier, like a median. A change of units only shifts the
unknowns, and so the model that the estimate scales is the same in any units.

With squared errors this would be the scaling of Curtis and Reid, "On the automatic scaling of matrices for Gaussian
elimination".
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import qdldl
from numpy.typing import ArrayLike

from scpdecomp.arrays import Array, Indices, join, largest, offsets, scatter
from scpdecomp.subproblem.patterns import Assembler, Pattern, Product

# The weight of what holds by definition.
LAW = 10.0
# The weight of good evidence.
EVIDENCE = 1.0
# The weight of what is often so.
HINT = 0.3
# The arguments of logarithms and of outside functions can have any unit. This weight only breaks a tie.
GUESS = 1e-4
# The weight that overrules a guess, and nothing else.
OVER_GUESS = 3 * GUESS
# The weight against a term above its sum. That is implausible, while a term far below its sum is common.
ABOVE = 2.0
# The weight against one of many terms being below their sum, before it is shared out among them.
_BELOW_AMONG_MANY = 0.5
# The least weight against a small term in generous votes, which is well over that against a large one.
_GENEROUS = 5.0

# Errors of fewer bits than this count as squares.
_SMALL_ERROR = 1.0
# The reweighting ends when no size moves by this many bits, since units are whole bits.
_SETTLED = 0.5
# It also ends after this many rounds.
_MOST_REWEIGHTINGS = 15
# Added to the diagonal of the normal equations, so that sizes on which nothing bears stay at one.
_RIDGE = 1e-10
# Up to this many unknowns, a dense solve is faster than a sparse one.
_MOST_DENSE = 60

# One number for all votes, or an array with one for each.
PerVote = Array | float
# An unknown for each vote, and its factor in that vote's error.
Part = tuple[Indices, PerVote]


class Votes(NamedTuple):
    """Linear equations in the unknowns, each with a weight against a positive error and one against a negative one.

    Vote i has the error ``offset[i] + sum(factors * unknowns[cols])`` over the entries whose row is i.
    """

    rows: Indices
    cols: Indices
    factors: Array
    offset: Array
    above: Array
    below: Array

    def errors(self, unknowns: Array) -> Array:
        """Return the error of each vote."""
        return self.offset + scatter(self.rows, self.factors * unknowns[self.cols], len(self.offset))

    def unknown_counts(self) -> Indices:
        """Return how many unknowns each vote has."""
        return np.bincount(self.rows, minlength=len(self.offset))

    def involve(self, mask: Array) -> Array:
        """Return, for each vote, whether it has an unknown among those masked."""
        return np.bincount(self.rows, mask[self.cols], len(self.offset)) > 0

    def only(self, kept: Array) -> "Votes":
        """Return the votes that a mask keeps."""
        kept_entries = kept[self.rows]
        new_row = np.cumsum(kept) - 1
        return Votes(
            rows=new_row[self.rows[kept_entries]],
            cols=self.cols[kept_entries],
            factors=self.factors[kept_entries],
            offset=self.offset[kept],
            above=self.above[kept],
            below=self.below[kept],
        )

    def generous(self) -> "Votes":
        """Return the votes with a high weight against any term that is small, and any limit that is out of reach."""
        has_positive_factor = scatter(self.rows, self.factors > 0, len(self.offset)) > 0
        is_raised = has_positive_factor & (self.below > OVER_GUESS)
        return self._replace(below=np.where(is_raised, np.maximum(self.below, _GENEROUS), self.below))

    def renumbered(self, numbers: Indices) -> "Votes":
        """Return the votes with unknown ``numbers[k]`` in place of each unknown k."""
        return self._replace(cols=numbers[self.cols])

    def minus(self, unknowns: Indices) -> "Votes":
        """Subtract one unknown from each vote's error."""
        count = len(unknowns)
        return self._replace(
            rows=join([self.rows, np.arange(count)]),
            cols=join([self.cols, unknowns]),
            factors=join([self.factors, -np.ones(count)], float),
        )


def votes(parts: Sequence[Part], offset: PerVote = 0.0, above: PerVote = LAW, below: PerVote = LAW) -> Votes:
    """Return votes that each have one unknown from every part. Without parts, there is a vote for each offset."""
    count = np.size(parts[0][0] if parts else offset)
    ones = np.ones(count)
    return Votes(
        rows=np.tile(np.arange(count), len(parts)),
        cols=join([np.ravel(unknowns) for unknowns, _ in parts]),
        factors=join([ones * np.ravel(factor) for _, factor in parts], float),
        offset=ones * offset,
        above=ones * above,
        below=ones * below,
    )


def size_is(unknowns: Indices, bits: PerVote, at_most: PerVote, at_least: PerVote) -> Votes:
    """Vote for known sizes, with one weight against larger ones and one against smaller ones. NaN abstains."""
    cast = votes([(unknowns, 1.0)], -np.asarray(bits, float), above=at_most, below=at_least)
    return cast.only(np.isfinite(cast.offset))


def merged(many: Sequence[Votes]) -> Votes:
    """Return all these votes, one set after another."""
    starts = offsets([len(cast.offset) for cast in many])
    return Votes(
        rows=join([start + cast.rows for start, cast in zip(starts, many)]),
        cols=join([cast.cols for cast in many]),
        factors=join([cast.factors for cast in many], float),
        offset=join([cast.offset for cast in many], float),
        above=join([cast.above for cast in many], float),
        below=join([cast.below for cast in many], float),
    )


def weight_below(terms: Array) -> Array:
    """Return the weight against a term below its sum. Two terms balance each other. Among more, one may be small."""
    return np.where(terms <= 2, EVIDENCE, _BELOW_AMONG_MANY / np.sqrt(np.maximum(terms - 1, 1)))


def bits(values: ArrayLike) -> Array:
    """Return the binary logarithm of the absolute values, which is minus infinity for zero."""
    with np.errstate(divide="ignore"):
        return np.log2(np.abs(values))


def largest_of(groups: Indices, values: Array, count: int) -> Array:
    """Return the largest value in each of `count` groups, or minus infinity for an empty one."""
    result = np.full(count, -np.inf)
    np.fmax.at(result, groups, values)
    return result


class _NormalEquations:
    """Weighted least squares on votes, for one set of weights after another."""

    def __init__(self, cast: Votes, count: int) -> None:
        self._cast = cast
        self._count = count
        self._pattern = Pattern(cast.rows, cast.cols, (len(cast.offset), count))
        self._gram = Product(self._pattern.transpose(), self._pattern)
        self._factorization: qdldl.Solver | None = None

    def solve(self, weights: Array) -> Array:
        """Return the unknowns with the least weighted sum of squared errors."""
        weighted_factors = self._cast.factors * weights[self._cast.rows]
        right_side = -self._pattern.transposed_times(weighted_factors, self._cast.offset)
        gram_values = self._gram(weighted_factors, self._cast.factors)
        if self._count <= _MOST_DENSE:
            return self._solve_dense(gram_values, right_side)
        return self._solve_sparse(gram_values, right_side)

    def _solve_dense(self, gram_values: Array, right_side: Array) -> Array:
        count = self._count
        matrix = scatter(self._gram.pattern.keys(), gram_values, count * count).reshape(count, count)
        return np.linalg.solve(matrix + _RIDGE * np.eye(count), right_side)

    def _solve_sparse(self, gram_values: Array, right_side: Array) -> Array:
        matrix = self._upper_triangle(np.append(gram_values, np.full(self._count, _RIDGE)))
        if self._factorization is None:
            self._factorization = qdldl.Solver(matrix, upper=True)
        else:
            self._factorization.update(matrix, upper=True)
        return self._factorization.solve(right_side)

    @cached_property
    def _upper_triangle(self) -> Assembler:
        """Assembles the upper triangle from the Gram matrix's values, followed by the ridge's."""
        rows, cols, shape = self._gram.pattern
        upper_rows = np.where(rows <= cols, rows, -1)
        diagonal = np.arange(self._count)
        return Assembler(Pattern(join([upper_rows, diagonal]), join([cols, diagonal]), shape))


def estimate(cast: Votes, count: int) -> Array:
    """Return the `count` unknowns of least cost, by reweighted least squares."""
    if not count:
        return np.zeros(0)
    equations = _NormalEquations(cast, count)
    unknowns = equations.solve((cast.above + cast.below) / 2)
    for _ in range(_MOST_REWEIGHTINGS):
        errors = cast.errors(unknowns)
        weights = np.where(errors > 0, cast.above, cast.below) / np.maximum(np.abs(errors), _SMALL_ERROR)
        previous = unknowns
        unknowns = equations.solve(weights)
        if largest(unknowns - previous) < _SETTLED:
            break
    return unknowns
