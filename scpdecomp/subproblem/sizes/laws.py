"""How the size of a function's value follows from those of its arguments, and what a cone says of its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices
from scpdecomp.solvers import conic
from scpdecomp.subproblem.derivatives import kernels
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.sizes.votes import (
    ABOVE,
    EVIDENCE,
    GUESS,
    HINT,
    LAW,
    Part,
    Votes,
    size_is,
    votes,
    weight_below,
)

# The weight of what gives way to any hint.
WEAK_HINT = HINT / 3
# The weight of the guess that an outside function's value is about one. It gives way to that for an argument.
_WEAK_GUESS = GUESS / 2

# Functions whose argument is a pure number: an angle, an exponent or a ratio.
_OF_PURE_NUMBERS = "exp xexp logistic sin cos tan sinh tanh asinh atanh normcdf log1p".split()
# Those among them that are as large as a small argument.
_LIKE_THE_ARGUMENT = "sin tan tanh asinh atanh log1p".split()
# Those among them whose value can have any size.
_EXPONENTIALS = "exp xexp sinh".split()
# For atoms without a kernel, the power of each argument's size in that of the value. The others are of degree one.
_DEGREES = {
    "log_det": [0.0],
    "tr_inv": [-1.0],
    "MatrixFrac": [2.0, -1.0],
    "von_neumann_entr": [1.0],
}


class Law(NamedTuple):
    """What a kernel says of sizes: each output is as large as the largest of its terms.

    Attributes
    ----------
    outputs
        The output that each term belongs to.
    terms
        A vote for each term. Its error is the term's size, from which that of the output has yet to be subtracted.
    arguments
        Votes on the inputs alone.
    is_free
        Whether the outputs can be of any size, whatever the inputs.
    """

    outputs: Indices
    terms: Votes
    arguments: Sequence[Votes] = ()
    is_free: bool = False


def kernel_law(kernel: kernels.Kernel, inputs: Indices) -> Law:
    """Return the law of a kernel. `inputs` are the unknowns that stand for the sizes of its inputs."""
    if isinstance(kernel, kernels.Elementwise):
        return _elementwise(kernel, inputs)
    if isinstance(kernel, kernels.Products):
        return _largest_term(kernel.writes, [(inputs[factor], 1.0) for factor in kernel.reads], kernel.outputs)
    if isinstance(kernel, kernels.RelativeEntropy):
        return _relative_entropy(kernel, inputs)
    if isinstance(kernel, kernels.LogSumExp):
        return _one_term_each(_about_one(kernel.outputs, EVIDENCE), [_are_pure_numbers(inputs)])
    if isinstance(kernel, kernels.Reduction):
        return _largest_term(kernel.writes, [(inputs, 1.0)], kernel.outputs)
    if isinstance(kernel, kernels.MatrixInverse):
        return _matrix_inverse(kernel, inputs)
    if isinstance(kernel, OutsideKernel):
        return _outside(kernel, inputs)
    assert isinstance(kernel, kernels.AnyAtom)
    return _any_atom(kernel, inputs)


def _largest_term(outputs: Indices, parts: list[Part], count: int) -> Law:
    """Return the law of `count` sums or maxima. `outputs` says which of them each term belongs to."""
    term_counts = np.bincount(outputs, minlength=count)[outputs]
    is_alone = term_counts == 1
    above = np.where(is_alone, LAW, ABOVE)
    below = np.where(is_alone, LAW, weight_below(term_counts))
    return Law(outputs, votes(parts, above=above, below=below))


def _one_term_each(terms: Votes, arguments: Sequence[Votes] = (), is_free: bool = False) -> Law:
    """Return the law in which output k has the size of term k."""
    return Law(np.arange(len(terms.offset)), terms, arguments, is_free)


def _about_one(count: int, weight: float) -> Votes:
    """Return terms of size one, which depend on no unknown."""
    return votes([], np.zeros(count), above=weight, below=weight)


def _are_pure_numbers(inputs: Indices) -> Votes:
    return size_is(inputs, 0.0, at_most=EVIDENCE, at_least=HINT)


def _guessed_to_be_one(inputs: Indices) -> Votes:
    return size_is(inputs, 0.0, at_most=GUESS, at_least=GUESS)


def _elementwise(kernel: kernels.Elementwise, inputs: Indices) -> Law:
    name, *numbers = kernel.settings
    if name in _OF_PURE_NUMBERS:
        return _function_of_pure_numbers(name, inputs)
    if name == "log":
        return _one_term_each(_about_one(kernel.outputs, EVIDENCE), [_guessed_to_be_one(inputs)])
    if name == "entr":
        return _one_term_each(votes([(inputs, 1.0)]), [_guessed_to_be_one(inputs)])
    if name == "huber":
        # It is a square below the threshold and linear above, and both halves are meant to matter.
        threshold = np.log2(max(numbers[0], np.finfo(float).tiny))
        near_threshold = size_is(inputs, threshold, at_most=WEAK_HINT, at_least=WEAK_HINT)
        return _one_term_each(votes([(inputs, 1.0)], offset=threshold), [near_threshold])
    degree = numbers[0] if numbers else 1.0
    return _one_term_each(votes([(inputs, degree)]))


def _function_of_pure_numbers(name: str, inputs: Indices) -> Law:
    arguments = [_are_pure_numbers(inputs)]
    if name in _LIKE_THE_ARGUMENT:
        return _one_term_each(votes([(inputs, 1.0)], above=EVIDENCE, below=EVIDENCE), arguments)
    if name in _EXPONENTIALS:
        return _one_term_each(_about_one(len(inputs), WEAK_HINT), arguments, is_free=True)
    return _one_term_each(_about_one(len(inputs), EVIDENCE), arguments)


def _relative_entropy(kernel: kernels.RelativeEntropy, inputs: Indices) -> Law:
    """``x log(x / y)`` is as large as x, and so is y."""
    x, y = (inputs[index] for index in kernel.reads)
    alike = votes([(x, 1.0), (y, -1.0)], above=EVIDENCE, below=EVIDENCE)
    return Law(kernel.writes, votes([(x, 1.0)]), [alike])


def _matrix_inverse(kernel: kernels.MatrixInverse, inputs: Indices) -> Law:
    """Entry (i, j) of the inverse of Q is as large as ``1 / sqrt(Q[i, i] Q[j, j])``."""
    side = kernel.side
    diagonal = inputs[:: side + 1]
    return _one_term_each(votes([(np.repeat(diagonal, side), -0.5), (np.tile(diagonal, side), -0.5)]))


def _outside(kernel: OutsideKernel, inputs: Indices) -> Law:
    wiring = kernel.wiring
    guess = _guessed_to_be_one(inputs)
    if wiring.mark != "shooting":
        return _one_term_each(_about_one(kernel.outputs, _WEAK_GUESS), [guess], is_free=True)
    # A state ends an interval about as large as it began, and keeps its unit from one interval to the next.
    states = inputs[wiring.reads[:, : wiring.writes.shape[1]]]
    ends = votes([(states, 1.0)], above=EVIDENCE, below=HINT)
    alike = votes([(states[1:], 1.0), (states[:-1], -1.0)], above=HINT, below=HINT)
    return Law(wiring.writes.ravel(), ends, [guess, alike], is_free=True)


def _any_atom(kernel: kernels.AnyAtom, inputs: Indices) -> Law:
    name = type(kernel.atom).__name__
    arguments = kernel.arguments(inputs)
    count = kernel.outputs
    if name in _DEGREES and len(_DEGREES[name]) == len(arguments):
        powers = _powers_of_entries(arguments, _DEGREES[name])
    elif name.startswith("GeoMean") and len(kernel.atom.w) == len(inputs):
        powers = [(entry, float(share)) for entry, share in zip(inputs, kernel.atom.w)]
    else:
        # Each output is as large as the largest entry of the first argument.
        entries = arguments[0].ravel()
        outputs = np.repeat(np.arange(count), len(entries))
        return _largest_term(outputs, [(np.tile(entries, count), 1.0)], count)
    terms = votes([(np.full(count, entry), power) for entry, power in powers if power], np.zeros(count))
    return _one_term_each(terms, [_guessed_to_be_one(inputs)] if name == "log_det" else [])


def _powers_of_entries(arguments: list[Indices], degrees: list[float]) -> list[tuple[int, float]]:
    """Share out each argument's degree among its entries. The diagonal of a square matrix stands for all of it."""
    powers = []
    for argument, degree in zip(arguments, degrees):
        is_square = argument.ndim == 2 and argument.shape[0] == argument.shape[1]
        entries = argument.diagonal() if is_square else argument.ravel()
        powers += [(entry, degree / len(entries)) for entry in entries]
    return powers


def cone_law(kind: str, entries: Indices, exponents: Array | None = None) -> Votes:
    """Return what some cones of one kind and size say of the sizes of their entries.

    `entries` has a row of unknowns for each cone, or a matrix for a PSD cone. The exponents are those of power cones.
    """
    if kind == conic.PSD:
        return matrix_law(entries)
    if kind == conic.SOC:
        return bounded_by(entries[:, 1:], [(entries[:, 0], 1.0)])
    if kind == conic.EXP:
        # The quotient of the first two entries is an exponent, and so a pure number.
        return votes([(entries[:, 0], 1.0), (entries[:, 1], -1.0)], above=EVIDENCE, below=EVIDENCE)
    assert exponents is not None
    return bounded_by(entries[:, -1:], list(zip(entries[:, :-1].T, exponents.T)))


def bounded_by(entries: Indices, bounds: list[Part]) -> Votes:
    """Vote that the largest in each row of `entries` is, in bits, the weighted sum of that row's bounds."""
    count = entries.shape[1]
    parts: list[Part] = [(entries, 1.0)]
    parts += [(np.repeat(bound, count), -factor) for bound, factor in bounds]
    return votes(parts, above=ABOVE, below=weight_below(np.array(count + 1)))


def matrix_law(entries: Indices) -> Votes:
    """Vote that each entry of some definite matrices is at most the geometric mean of its two diagonal entries."""
    side = entries.shape[1]
    i, j = np.triu_indices(side, 1)
    parts = [(entries[:, i, j], 1.0), (entries[:, i, i], -0.5), (entries[:, j, j], -0.5)]
    return votes(parts, above=ABOVE, below=weight_below(np.array(side)))


def exponents_of(cones: Sequence[conic.Cone]) -> Array | None:
    """Return a row of exponents for each of some power cones of one size, or None for other cones."""
    if cones[0].kind == conic.POWER:
        return np.array([(cone.alpha, 1 - cone.alpha) for cone in cones])
    if cones[0].kind == conic.POWER_ND:
        return np.array([cone.alpha for cone in cones])
    return None
