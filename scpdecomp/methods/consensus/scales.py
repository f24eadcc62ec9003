"""Estimates of the variables' sizes and of the objective's slopes, from which ADMM takes its first penalties."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.structure.coupled.blocks import CoupledBlocks
from scpdecomp.subproblem.blocks.share import Family
from scpdecomp.subproblem.blocks.stacking import Forms
from scpdecomp.subproblem.variation import typical_sizes


class Scales(NamedTuple):
    """Four figures for each of this rank's variables.

    `slopes` has the mean nonzero cost coefficient of the variable's block, and `masses` the block's weight.
    `column_norms` measures the variable's coefficients in the block's constraints, bounds aside.
    """

    sizes: Array
    slopes: Array
    column_norms: Array
    masses: Array

    def pick(self, at: Indices) -> "Scales":
        return Scales(*(figures[at] for figures in self))


def estimate_scales(blocks: CoupledBlocks, x: Array) -> Scales:
    """Return the scales at the start x. Nothing here communicates."""
    share = blocks.share
    extents = np.maximum(share.upper, -share.lower)
    sizes: list[Array] = []
    slopes: list[Array] = []
    column_norms: list[Array] = []
    masses: list[Array] = []
    for family, forms in zip(share.families, share.forms):
        forms = family.template.local(forms)
        count = len(family.template.own)
        sizes.append(_sizes(family, forms, x[family.span], extents[family.span]))
        slopes.append(np.repeat(_mean_slopes(family, forms), count))
        column_norms.append(_column_norms(family, forms))
        masses.append(np.repeat(family.masses, count))
    return Scales(
        sizes=join(sizes, float),
        slopes=join(slopes, float),
        column_norms=join(column_norms, float),
        masses=join(masses, float),
    )


def _general_rows(family: Family) -> Array:
    """Mask the rows of a block that have several variables, and so are not bounds."""
    A = family.template.structure.A
    return np.bincount(A.rows, minlength=A.shape[0]) > 1


def _sizes(family: Family, forms: Forms, x: Array, extents: Array) -> Array:
    """Return the largest of the start, the model's typical size, and what the right-hand sides suggest."""
    template = family.template
    count = len(template.own)
    family.bind(family.thetas[0])
    typical = np.pad(typical_sizes(template.model), (0, count - template.model.n), constant_values=1.0)

    row_sums = template.structure.A.times_each(np.abs(forms.A), np.ones(template.width))
    ratios = np.where((row_sums > 0) & _general_rows(family), np.abs(forms.b) / row_sums, 0.0)
    mean_ratios = ratios.sum(axis=1) / np.maximum((ratios > 0).sum(axis=1), 1)
    # The right-hand sides of a nonconvex block belong to a linearization, and do not count.
    suggested = np.minimum(np.repeat(mean_ratios * float(template.convex), count), extents)
    return np.maximum(np.maximum(np.abs(x), suggested), np.tile(typical, len(family.thetas)))


def _mean_slopes(family: Family, forms: Forms) -> Array:
    """Return each copy's mean nonzero cost coefficient."""
    template = family.template
    costs = np.abs(forms.q) + template.structure.P.times_each(np.abs(forms.P), np.ones(template.width))
    return costs.sum(axis=1) / np.maximum((costs > 0).sum(axis=1), 1)


def _column_norms(family: Family, forms: Forms) -> Array:
    A = family.template.structure.A
    is_general = _general_rows(family)[A.rows]
    squares = A.transpose().times_each(forms.A**2 * is_general, np.ones(A.shape[0]))
    return np.sqrt(squares[:, family.template.own]).ravel()
