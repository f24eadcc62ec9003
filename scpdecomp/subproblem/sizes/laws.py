"""How the size of a function's value follows from those of its arguments, and what a cone says of its rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, offsets, positions
from scpdecomp.solvers import conic
from scpdecomp.subproblem.derivatives import kernels
from scpdecomp.subproblem.derivatives.outside import OutsideKernel
from scpdecomp.subproblem.sizes.votes import ABOVE, EVIDENCE, GUESS, HINT, LAW, Votes, size_is, votes, weight_below

# Functions whose argument is a pure number: an angle, an exponent or a ratio.
_OF_PURE_NUMBERS = "exp xexp logistic sin cos tan sinh tanh asinh atanh normcdf log1p".split()
# Those among them that are as large as a small argument.
_LIKE_THE_ARGUMENT = "sin tan tanh asinh atanh log1p".split()
# For atoms without a kernel, the power of each argument's size in that of the value. The others are of degree one.
_DEGREES = {"log_det": [0.0], "tr_inv": [-1.0], "MatrixFrac": [2.0, -1.0], "von_neumann_entr": [1.0]}


class Law(NamedTuple):
    """Each output is as large as the largest of its `terms`. `outputs` has the output of each term.

    `arguments` votes on the inputs alone. The outputs of a law that `is_free` can be of any size, whatever the inputs.
    """

    outputs: Indices
    terms: Votes
    arguments: list[Votes]
    is_free: bool = False


def _largest_term(outputs: Indices, parts: list[tuple[Indices, Any]], count: int) -> Law:
    terms = np.bincount(outputs, minlength=count)[outputs]
    is_alone = terms == 1
    above = np.where(is_alone, LAW, ABOVE)
    below = np.where(is_alone, LAW, weight_below(terms))
    return Law(outputs, votes(parts, 0.0, above, below), [])


def _about_one(count: int, arguments: list[Votes], is_free: bool = False) -> Law:
    weight = HINT / 3 if is_free else EVIDENCE
    return Law(np.arange(count), votes([], np.zeros(count), weight, weight), arguments, is_free)


def _elementwise(kernel: kernels.Kernel, inputs: Indices) -> Law:
    name, *numbers = kernel.settings
    each = np.arange(kernel.outputs)
    if name in _OF_PURE_NUMBERS:
        arguments = [size_is(inputs, 0.0, EVIDENCE, HINT)]
        if name in _LIKE_THE_ARGUMENT:
            return Law(each, votes([(inputs, 1.0)], 0.0, EVIDENCE, EVIDENCE), arguments)
        return _about_one(kernel.outputs, arguments, is_free=name in ("exp", "xexp", "sinh"))
    guess = [size_is(inputs, 0.0, GUESS, GUESS)]
    if name == "log":
        return _about_one(kernel.outputs, guess)
    if name == "huber":
        # It is a square below the threshold and linear above, and both halves are meant to matter.
        threshold = np.log2(max(numbers[0], np.finfo(float).tiny))
        return Law(each, votes([(inputs, 1.0)], threshold), [size_is(inputs, threshold, HINT / 3, HINT / 3)])
    degree = numbers[0] if numbers else 1.0
    return Law(each, votes([(inputs, degree)]), guess if name == "entr" else [])


def _any_atom(kernel: kernels.Kernel, inputs: Indices) -> Law:
    atom = kernel.settings[0].atom
    name = type(atom).__name__
    firsts = offsets([arg.size for arg in atom.args])
    arguments = [inputs[first + positions(arg.shape)] for first, arg in zip(firsts, atom.args)]
    if name in _DEGREES and len(_DEGREES[name]) == len(arguments):
        # The diagonal of a matrix stands for all of it.
        arguments = [own.diagonal() if own.ndim == 2 and len(own) == len(own.T) else own.ravel() for own in arguments]
        parts = [(entry, degree / len(own)) for own, degree in zip(arguments, _DEGREES[name]) for entry in own]
    elif name.startswith("GeoMean") and len(atom.w) == len(inputs):
        parts = [(entry, float(share)) for entry, share in zip(inputs, atom.w)]
    else:
        outputs = np.repeat(np.arange(kernel.outputs), arguments[0].size)
        return _largest_term(outputs, [(np.tile(arguments[0].ravel(), kernel.outputs), 1.0)], kernel.outputs)
    ones = np.ones(kernel.outputs, np.intp)
    terms = votes([(entry * ones, factor) for entry, factor in parts if factor], np.zeros(kernel.outputs))
    return Law(np.arange(kernel.outputs), terms, [size_is(inputs, 0.0, GUESS, GUESS)] if name == "log_det" else [])


def _outside(kernel: kernels.Kernel, inputs: Indices) -> Law:
    mark, _, reads, writes, _ = kernel.settings[0].atom.wiring
    guess = [size_is(inputs, 0.0, GUESS, GUESS)]
    if mark == "shooting":
        # A state ends an interval about as large as it began, and keeps its unit from one interval to the next.
        states = inputs[reads[:, : writes.shape[1]]]
        alike = votes([(states[1:], 1.0), (states[:-1], -1.0)], 0.0, HINT, HINT)
        return Law(writes.ravel(), votes([(states, 1.0)], 0.0, EVIDENCE, HINT), [*guess, alike], is_free=True)
    count = kernel.outputs
    return Law(np.arange(count), votes([], np.zeros(count), GUESS / 2, GUESS / 2), guess, is_free=True)


def kernel_law(kernel: kernels.Kernel, inputs: Indices) -> Law:
    """`inputs` are the unknowns that stand for the sizes of the kernel's inputs."""
    if isinstance(kernel, kernels.Elementwise):
        return _elementwise(kernel, inputs)
    if isinstance(kernel, kernels.Products):
        return _largest_term(kernel.writes, [(inputs[read], 1.0) for read in kernel.reads], kernel.outputs)
    if isinstance(kernel, kernels.RelativeEntropy):
        x, y = (inputs[read] for read in kernel.reads)
        return Law(kernel.writes, votes([(x, 1.0)]), [votes([(x, 1.0), (y, -1.0)], 0.0, EVIDENCE, EVIDENCE)])
    if isinstance(kernel, kernels.LogSumExp):
        return _about_one(kernel.outputs, [size_is(inputs, 0.0, EVIDENCE, HINT)])
    if isinstance(kernel, kernels.Reduction):
        return _largest_term(kernel.writes, [(inputs, 1.0)], kernel.outputs)
    if isinstance(kernel, kernels.MatrixInverse):
        side = kernel.settings[0]
        diagonal = inputs[:: side + 1]
        terms = votes([(np.repeat(diagonal, side), -0.5), (np.tile(diagonal, side), -0.5)])
        return Law(np.arange(kernel.outputs), terms, [])
    return _outside(kernel, inputs) if isinstance(kernel, OutsideKernel) else _any_atom(kernel, inputs)


def bounded_by(entries: Indices, bounds: list[tuple[Indices, Any]]) -> Votes:
    """Vote that in each row of `entries` the largest is the weighted sum of its bounds."""
    count = entries.shape[1]
    parts = [(entries, 1.0), *((np.repeat(bound, count), -factor) for bound, factor in bounds)]
    return votes(parts, 0.0, ABOVE, weight_below(np.array(count + 1)))


def matrix_law(entries: Indices) -> Votes:
    """An entry of a definite matrix is at most the geometric mean of its two diagonal entries."""
    side = entries.shape[1]
    i, j = np.triu_indices(side, 1)
    parts = [(entries[:, i, j], 1.0), (entries[:, i, i], -0.5), (entries[:, j, j], -0.5)]
    return votes(parts, 0.0, ABOVE, weight_below(np.array(side)))


def exponents_of(cones: Sequence[conic.Cone]) -> Array | None:
    """Return a row of exponents for each of some power cones of one size, or None for other cones."""
    if cones[0].kind == conic.POWER:
        return np.array([(cone.alpha, 1 - cone.alpha) for cone in cones])
    return np.array([cone.alpha for cone in cones]) if cones[0].kind == conic.POWER_ND else None


def cone_law(kind: str, entries: Indices, exponents: Array | None = None) -> Votes:
    """`entries` has a row for each cone, or a matrix. The exponents are those of a power cone."""
    if kind == conic.PSD:
        return matrix_law(entries)
    if kind == conic.SOC:
        return bounded_by(entries[:, 1:], [(entries[:, 0], 1.0)])
    if kind == conic.EXP:
        return votes([(entries[:, 0], 1.0), (entries[:, 1], -1.0)], 0.0, EVIDENCE, EVIDENCE)
    assert exponents is not None
    return bounded_by(entries[:, -1:], list(zip(entries[:, :-1].T, exponents.T)))
