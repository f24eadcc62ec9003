"""Estimates sizes from evidence that may contradict itself.

The unknowns are the binary logarithms of sizes. A *vote* is a linear equation in them, such as "this term is as large
as its row". Its error costs `above` a bit where it is positive and `below` where it is negative. The estimate has the
least total cost, so it follows the majority and ignores an outlier, like a median. A change of units only shifts the
unknowns, and so the model that the estimate scales is the same in any units.

With squared errors this would be the scaling of Curtis and Reid, "On the automatic scaling of matrices for Gaussian
elimination".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from scpdecomp.arrays import Array, Indices, join, largest, offsets, scatter
from scpdecomp.subproblem.patterns import Assembler, Pattern, Product

# The weight of what holds by definition, of good evidence, and of a hint.
LAW, EVIDENCE, HINT = 10.0, 1.0, 0.3
# The arguments of logarithms and of outside functions can have any unit. This only breaks a tie.
GUESS = 1e-4
_GENEROUS = 5.0
# A term above its sum is implausible, and one far below it is common.
ABOVE = 2.0
# Errors of fewer bits than this count as squares.
_SMALL_ERROR = 1.0
# The reweighting ends when no size moves by this many bits.
_SETTLED, _MOST_REWEIGHTINGS = 0.5, 15
# Sizes on which nothing bears stay at one.
_RIDGE = 1e-10
_MOST_DENSE = 60

Part = tuple[Indices, Any]


class Votes(NamedTuple):
    """Vote i has the error ``offset[i] + sum(factors * unknowns[cols])`` over the entries whose row is i."""

    rows: Indices
    cols: Indices
    factors: Array
    offset: Array
    above: Array
    below: Array

    def errors(self, unknowns: Array) -> Array:
        return self.offset + scatter(self.rows, self.factors * unknowns[self.cols], len(self.offset))

    def only(self, kept: Array) -> "Votes":
        entries = kept[self.rows]
        rows = (np.cumsum(kept) - 1)[self.rows[entries]]
        return Votes(rows, self.cols[entries], self.factors[entries], *(array[kept] for array in self[3:]))

    def generous(self) -> "Votes":
        """Return the votes with a high price on any term that is small, and on any limit that is out of reach."""
        rises = scatter(self.rows, self.factors > 0, len(self.offset)) > 0
        return self._replace(
            below=np.where(rises & (self.below > 3 * GUESS), np.maximum(self.below, _GENEROUS), self.below)
        )

    def renumbered(self, numbers: Indices) -> "Votes":
        return self._replace(cols=numbers[self.cols])

    def minus(self, unknowns: Indices) -> "Votes":
        """Subtract one unknown from each error."""
        count = len(unknowns)
        return self._replace(
            rows=join([self.rows, np.arange(count)]),
            cols=join([self.cols, unknowns]),
            factors=join([self.factors, -np.ones(count)], float),
        )


def votes(parts: Sequence[Part], offset: Any = 0.0, above: Any = LAW, below: Any = LAW) -> Votes:
    """Return votes that have one unknown from each part. A part is those unknowns, and their factor."""
    count = np.size(parts[0][0]) if parts else len(offset)
    ones = np.ones(count)
    return Votes(
        np.tile(np.arange(count), len(parts)),
        join([np.ravel(unknowns) for unknowns, _ in parts]),
        join([ones * np.ravel(factor) for _, factor in parts], float),
        ones * offset,
        ones * above,
        ones * below,
    )


def size_is(unknowns: Indices, bits: Any, at_most: Any, at_least: Any) -> Votes:
    """Vote for known sizes, with one weight against larger ones and one against smaller ones. NaN abstains."""
    cast = votes([(unknowns, 1.0)], -np.asarray(bits, float), at_most, at_least)
    return cast.only(np.isfinite(cast.offset))


def merged(many: Sequence[Votes]) -> Votes:
    firsts = offsets([len(own.offset) for own in many])
    rows = join([first + own.rows for first, own in zip(firsts, many)])
    cols = join([own.cols for own in many])
    return Votes(rows, cols, *(join([own[k] for own in many], float) for k in range(2, len(Votes._fields))))


def weight_below(terms: Array) -> Array:
    """Return the weight against a term below its sum. Two terms balance each other. Among more, one may be small."""
    return np.where(terms <= 2, 1.0, 0.5 / np.sqrt(np.maximum(terms - 1, 1)))


def bits(values: Any) -> Array:
    """Return the binary logarithm of the absolute values, which is minus infinity for zero."""
    with np.errstate(divide="ignore"):
        return np.log2(np.abs(values))


def largest_of(groups: Indices, values: Array, count: int) -> Array:
    """Return the largest value in each group, or minus infinity for an empty one."""
    result = np.full(count, -np.inf)
    np.fmax.at(result, groups, values)
    return result


class _NormalEquations:
    """Weighted least squares on votes, for one set of weights after another."""

    def __init__(self, cast: Votes, count: int) -> None:
        self._cast = cast
        self._pattern = Pattern(cast.rows, cast.cols, (len(cast.offset), count))
        self._product = Product(self._pattern.transpose(), self._pattern)
        self._factor: Any = None

    def solve(self, weights: Array) -> Array:
        count = self._pattern.shape[1]
        weighted = self._cast.factors * weights[self._cast.rows]
        right = -self._pattern.transposed_times(weighted, self._cast.offset)
        values = self._product(weighted, self._cast.factors)
        if count <= _MOST_DENSE:
            matrix = scatter(self._product.pattern.keys(), values, count * count).reshape(count, count)
            return np.linalg.solve(matrix + _RIDGE * np.eye(count), right)
        rows, cols, shape = self._product.pattern
        if self._factor is None:
            diagonal = np.arange(count)
            upper = np.where(rows <= cols, rows, -1)
            self._assemble = Assembler(Pattern(join([upper, diagonal]), join([cols, diagonal]), shape))
        sparse: sp.csc_array = self._assemble(np.append(values, np.full(count, _RIDGE)))
        if self._factor is None:
            self._factor = qdldl.Solver(sparse, upper=True)
        else:
            self._factor.update(sparse, upper=True)
        return self._factor.solve(right)


def estimate(cast: Votes, count: int) -> Array:
    """Return the unknowns of least cost, by reweighted least squares."""
    if not count:
        return np.zeros(0)
    equations = _NormalEquations(cast, count)
    unknowns = equations.solve((cast.above + cast.below) / 2)
    for _ in range(_MOST_REWEIGHTINGS):
        errors = cast.errors(unknowns)
        weights = np.where(errors > 0, cast.above, cast.below) / np.maximum(np.abs(errors), _SMALL_ERROR)
        before = unknowns
        unknowns = equations.solve(weights)
        if largest(unknowns - before) < _SETTLED:
            break
    return unknowns
