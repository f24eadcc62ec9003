"""A quick look at whether a model's numbers are all about one. Most are, and then nothing need be estimated."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, largest, scatter
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.sizes.network import Terms, terms_of, trial_of, works_at
from scpdecomp.subproblem.sizes.votes import largest_of

# The methods and the solvers cope with numbers within this factor of one.
ORDINARY = 2.0**8
# They judge an objective above one by its size, and so it may be larger by this further factor.
LARGE_OBJECTIVE = 2.0**6


class _LinearRows(NamedTuple):
    """One linear map of a model's tapes.

    `groups` has the expression of each row, if the rows are values. `is_telling` masks the terms whose coefficient
    says something about the size of a variable, and `variables` has the variable of each of those.
    """

    terms: Terms
    groups: Indices | None
    is_telling: Array
    variables: Indices


def is_ordinary(model: Model, theta: Array, start: Array) -> bool:
    """Whether a model with these parameters can do without scaling. `start` has NaN where there is none."""
    if not _start_is_ordinary(model, start):
        return False
    largest_coefficients = np.full(model.n, -np.inf)
    for terms, groups, is_telling, variables in _linear_rows(model, theta):
        if not rows_are_ordinary(terms, groups):
            return False
        np.maximum.at(largest_coefficients, variables, np.abs(terms.coefficients[is_telling]))
    if not _are_ordinary(largest_coefficients[largest_coefficients > 0]):
        return False
    return not model.outside or _outside_is_ordinary(model, theta, start)


def rows_are_ordinary(terms: Terms, groups: Indices | None = None, copies: Array | float = 1.0) -> bool:
    """Whether each row's largest coefficient is about one, and its constant too. A term may stand for many `copies`.

    A constant may be small by chance, if another in its group of rows is not.
    """
    count = len(terms.constants)
    coefficients = np.abs(terms.coefficients)
    constants = np.abs(terms.constants)
    largest_coefficients = largest_of(terms.rows, coefficients, count)
    has_terms = largest_coefficients > 0

    # How large each row gets if all its variables are of size one.
    reach = np.where(has_terms, scatter(terms.rows, coefficients * copies, count), 1.0)
    constants_are_in_reach = bool((constants <= ORDINARY * reach).all())

    if groups is None:
        groups = np.zeros(count, np.intp)
    relative_constants = constants / np.where(has_terms, largest_coefficients, 1.0)
    largest_in_group = largest_of(groups, relative_constants, groups.max(initial=0) + 1)
    has_tiny_constants = ((largest_in_group > 0) & (largest_in_group < 1 / ORDINARY)).any()

    return _are_ordinary(largest_coefficients[has_terms]) and constants_are_in_reach and not has_tiny_constants


def _are_ordinary(sizes: Array) -> bool:
    return bool(((sizes >= 1 / ORDINARY) & (sizes <= ORDINARY)).all())


def _start_is_ordinary(model: Model, start: Array) -> bool:
    """Whether no entry of the start is huge, and no variable is tiny throughout without being zero."""
    sizes = np.abs(np.nan_to_num(start))
    if largest(sizes) > ORDINARY:
        return False
    return not any(0 < largest(sizes[span]) < 1 / ORDINARY for span in model.leaves.x.spans.values())


def _linear_rows(model: Model, theta: Array) -> Iterator[_LinearRows]:
    """Yield the maps to the values and to the kernels' inputs, of the marks and then of the measure."""
    marks_work, measure_work = works_at(model, theta, np.full(model.n, np.nan))
    yield _mark_rows(model, marks_work)
    yield from _kernel_input_rows(model, model.marks, marks_work)
    yield _objective_and_constraint_rows(model, measure_work)
    yield from _kernel_input_rows(model, model.measure.tape, measure_work)


def _described(
    model: Model, tape: Tape, terms: Terms, groups: Indices | None = None, may_tell: Array | bool = True
) -> _LinearRows:
    is_telling = (terms.cols < tape.first + model.n) & may_tell
    return _LinearRows(terms, groups, is_telling, variables=terms.cols[is_telling] - tape.first)


def _expression_of_each_value(tape: Tape) -> Indices:
    return np.repeat(np.arange(len(tape.starts) - 1), np.diff(tape.starts))


def _mark_rows(model: Model, work: Array) -> _LinearRows:
    tape = model.marks
    return _described(model, tape, terms_of(tape.stated, tape.varying, work), _expression_of_each_value(tape))


def _objective_and_constraint_rows(model: Model, work: Array) -> _LinearRows:
    tape = model.measure.tape
    terms = terms_of(tape.stated, tape.varying, work)

    # The objective is row 0. Its constant does not matter, and its coefficients may be large.
    in_objective = terms.rows == 0
    terms.constants[0] = 0.0
    excess = largest(terms.coefficients[in_objective]) / ORDINARY
    terms.coefficients[in_objective] /= np.clip(excess, 1, LARGE_OBJECTIVE)

    # A sign constraint says nothing by its coefficient.
    is_alone = np.bincount(terms.rows)[terms.rows] == 1
    in_sign_constraint = is_alone & (terms.constants[terms.rows] == 0) & ~in_objective
    return _described(model, tape, terms, _expression_of_each_value(tape), may_tell=~in_sign_constraint)


def _kernel_input_rows(model: Model, tape: Tape, work: Array) -> Iterator[_LinearRows]:
    for stage in tape.stages:
        if not stage.varies:
            continue
        terms = terms_of(stage.gather, tape.varying, work)
        if isinstance(stage.kernel, OutsideKernel):
            # Its constant inputs can be anything. Their effect shows when it is tried.
            is_constant = np.bincount(terms.rows, minlength=len(terms.constants)) == 0
            terms.constants[is_constant] = 0.0
        yield _described(model, tape, terms)


def _outside_is_ordinary(model: Model, theta: Array, start: Array) -> bool:
    """Whether each outside function, tried on inputs of size one, responds to them and has values of about one."""
    tape = model.marks
    work = tape.run_as_stated(theta, start)
    for stage in tape.stages:
        if not stage.varies:
            continue
        trial = trial_of(stage, tape, work)
        if trial is None:
            continue
        input_bits = np.zeros(stage.kernel.inputs)
        sizes = 2.0 ** trial.kernel.largest_by_value(trial.value_sizes(input_bits))
        if not _are_ordinary(sizes[sizes != 0]) or not trial.responds_to(input_bits):
            return False
    return True
