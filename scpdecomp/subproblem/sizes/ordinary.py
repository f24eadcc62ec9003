"""A quick look at whether a model's numbers are all about one. Most are, and then nothing need be estimated."""

import numpy as np

from scpdecomp.arrays import Array, Indices, largest, scatter
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.network import Terms, terms_of, works_at
from scpdecomp.subproblem.sizes.trials import Trial
from scpdecomp.subproblem.sizes.votes import largest_of

# The methods and the solvers cope with numbers within this factor of one.
ORDINARY = 2.0**8
# They judge an objective above one by its own size, and so it may be larger by this further factor.
LARGE_OBJECTIVE = 2.0**6


def _within(sizes: Array) -> bool:
    return bool(((sizes >= 1 / ORDINARY) & (sizes <= ORDINARY)).all())


def rows_are_ordinary(terms: Terms, groups: Indices | None = None, copies: Array | float = 1.0) -> bool:
    """Whether each row's largest coefficient is about one, and its constant too. A term may stand for many `copies`.

    A constant may be small by chance, if another in its group of rows is not.
    """
    count = len(terms.constants)
    coefficients = np.abs(terms.coefficients)
    most = largest_of(terms.rows, coefficients, count)
    has_terms = most > 0
    constants = np.abs(terms.constants)
    reach = np.where(has_terms, scatter(terms.rows, coefficients * copies, count), 1.0)
    groups = np.zeros(count, np.intp) if groups is None else groups
    shares = largest_of(groups, constants / np.where(has_terms, most, 1.0), groups.max(initial=0) + 1)
    are_small = (shares > 0) & (shares < 1 / ORDINARY)
    return _within(most[has_terms]) and bool((constants <= ORDINARY * reach).all() and not are_small.any())


def _outside_is_ordinary(model: Model, theta: Array, start: Array) -> bool:
    """What an outside function does shows only by trying it."""
    work = model.marks.run_as_stated(theta, start)
    for kernel, gather, _, varies in model.marks.stages:
        if varies and isinstance(kernel, OutsideKernel):
            is_varying = np.isin(np.arange(kernel.inputs), terms_of(gather, model.marks.varying, work).rows)
            trial, ones = Trial(kernel, gather(work), is_varying), np.zeros(kernel.inputs)
            sizes = 2.0 ** kernel.largest_by_value(trial.value_sizes(ones))
            if not _within(sizes[sizes != 0]) or not trial.feels(ones):
                return False
    return True


def is_ordinary(model: Model, theta: Array, start: Array) -> bool:
    """`start` has NaN where there is none."""
    starts = np.abs(np.nan_to_num(start))
    if largest(starts) > ORDINARY or any(
        0 < largest(starts[own]) < 1 / ORDINARY for own in model.leaves.x.spans.values()
    ):
        return False
    measure = model.measure
    seen = np.full(model.n, -np.inf)
    for tape, work in zip((model.marks, measure.tape), works_at(model, theta, np.full(model.n, np.nan))):
        stages = [(stage.gather, stage.kernel) for stage in tape.stages if stage.varies]
        for linear, kernel in [(tape.stated, None), *stages]:
            terms = terms_of(linear, tape.varying, work)
            if isinstance(kernel, OutsideKernel):
                # Its constant inputs can be anything. Their effect shows when it is tried.
                terms.constants[np.bincount(terms.rows, minlength=len(terms.constants)) == 0] = 0.0
            groups = None
            kept = terms.cols < tape.first + model.n
            if linear is tape.stated:
                groups = np.repeat(np.arange(len(tape.starts) - 1), np.diff(tape.starts))
            if linear is measure.tape.stated:
                terms.constants[0] = 0.0
                costs = terms.rows == 0
                terms.coefficients[costs] /= np.clip(largest(terms.coefficients[costs]) / ORDINARY, 1, LARGE_OBJECTIVE)
                # A sign constraint says nothing by its coefficient.
                kept &= (
                    (np.bincount(terms.rows)[terms.rows] > 1) | (terms.constants[terms.rows] != 0) | (terms.rows == 0)
                )
            if not rows_are_ordinary(terms, groups):
                return False
            np.maximum.at(seen, terms.cols[kept] - tape.first, np.abs(terms.coefficients[kept]))
    return _within(seen[seen > 0]) and (not model.outside or _outside_is_ordinary(model, theta, start))
