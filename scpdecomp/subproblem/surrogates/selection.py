"""Which surrogate each marked part gets."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.subproblem.marking import BILINEAR, INVERSE, OVERESTIMATE
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.surrogates.base import Surrogate, slopes
from scpdecomp.subproblem.surrogates.lipschitz import Lipschitz
from scpdecomp.subproblem.surrogates.products import Products
from scpdecomp.subproblem.surrogates.sandwich import matrix_terms
from scpdecomp.subproblem.surrogates.schur import MatrixInverses, MatrixProducts


class Selection(NamedTuple):
    """`modelled` masks the entries of y whose curvature the surrogates cover."""

    surrogates: list[Surrogate]
    modelled: Array


def select(model: Model, split: bool, scalar_products: bool, matrix_products: bool = True) -> Selection:
    """Choose convex-concave splits or inner approximations, and whether scalar products get one too."""
    surrogates: list[Surrogate] = []
    smooth = [site for site in model.sites if site.kind == OVERESTIMATE and site.side]
    if smooth:
        surrogates.append(Lipschitz(model, smooth))
    scalar = [site for site in model.sites if site.kind == BILINEAR and site.side and scalar_products]
    if scalar:
        surrogates.append(Products(model, scalar, split))
    in_matrix = [site for site in model.sites if site.in_matrix and (matrix_products or site.kind != BILINEAR)]
    if in_matrix:
        for first_row, terms in matrix_terms(model):
            products = [term for term in terms if term.site.kind == BILINEAR and matrix_products]
            if products:
                surrogates.append(MatrixProducts(model, first_row, products, split))
            inverses = {id(term.site): term.site for term in terms if term.site.kind == INVERSE}
            for site in inverses.values():
                surrogates.append(MatrixInverses(model, first_row, site, [t for t in terms if t.site is site]))
    return Selection(surrogates, model.mask(smooth + scalar + in_matrix))


def one_factor_of_each_product(model: Model) -> Indices:
    """Return variables without which the matrix products are linear: a gain rather than a Lyapunov matrix."""
    symmetric = np.zeros(model.n, bool)
    for index in model.leaves.x.symmetric():
        symmetric[index[index >= 0]] = True
    chosen = []
    for site in model.sites:
        if site.in_matrix and site.kind == BILINEAR:
            factors = [np.unique(slope.indices) for slope in slopes(model, site.expr.args)]
            chosen.append(min(factors, key=lambda variables: (symmetric[variables].any(), len(variables))))
    return np.unique(join(chosen))
