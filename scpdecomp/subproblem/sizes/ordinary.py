"""A quick look at whether a model's numbers are all about one. Most are, and then nothing need be estimated."""

import numpy as np

from scpdecomp.arrays import Array, largest, scatter
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.network import Terms, terms_of, works_at
from scpdecomp.subproblem.sizes.votes import largest_of

# The methods and the solvers cope with numbers within this factor of one.
ORDINARY = 2.0**8
# Among many constants, a few are small by chance.
_CHANCE = 0.05


def _within(sizes: Array) -> bool:
    return bool(((sizes >= 1 / ORDINARY) & (sizes <= ORDINARY)).all())


def rows_are_ordinary(terms: Terms, copies: Array | float = 1.0) -> bool:
    """Whether each row's largest coefficient is about one, and its constant too. A term may stand for many `copies`."""
    count = len(terms.constants)
    coefficients = np.abs(terms.coefficients)
    most = largest_of(terms.rows, coefficients, count)
    has_terms = most > 0
    constants = np.abs(terms.constants)
    reach = np.where(has_terms, scatter(terms.rows, coefficients * copies, count), 1.0)
    is_small = (constants > 0) & (constants * ORDINARY < np.where(has_terms, most, 1.0))
    few_are_small = is_small.sum() <= _CHANCE * np.count_nonzero(constants)
    return _within(most[has_terms]) and bool(few_are_small and (constants <= ORDINARY * reach).all())


def is_ordinary(model: Model, theta: Array, start: Array) -> bool:
    """`start` has NaN where there is none. What an outside function does cannot be seen."""
    if model.outside or largest(np.nan_to_num(start)) > ORDINARY:
        return False
    starts = np.abs(np.nan_to_num(start))
    if any(0 < largest(starts[span]) < 1 / ORDINARY for span in model.leaves.x.spans.values()):
        return False
    seen = np.full(model.n, -np.inf)
    for tape, work in zip((model.marks, model.measure.tape), works_at(model, theta, np.zeros(model.n))):
        for linear in (tape.stated, *(stage.gather for stage in tape.stages if stage.varies)):
            terms = terms_of(linear, tape.varying, work)
            is_result = linear is model.measure.tape.stated
            if is_result:
                terms.constants[0] = 0.0
            if not rows_are_ordinary(terms):
                return False
            # A sign constraint says nothing by its coefficient.
            is_sign = (np.bincount(terms.rows)[terms.rows] == 1) & (terms.constants[terms.rows] == 0) & (terms.rows > 0)
            kept = (terms.cols < tape.first + model.n) & ~(is_sign & is_result)
            np.maximum.at(seen, terms.cols[kept] - tape.first, np.abs(terms.coefficients[kept]))
    return _within(seen[seen > 0])
