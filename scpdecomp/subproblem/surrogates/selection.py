"""Which surrogate each marked part gets."""

from typing import NamedTuple

import numpy as np

from scpdecomp.arrays import Array, Indices, join
from scpdecomp.subproblem.marking import BILINEAR, INVERSE, OVERESTIMATE
from scpdecomp.subproblem.model import Model
from scpdecomp.subproblem.surrogates.base import Surrogate, slopes
from scpdecomp.subproblem.surrogates.lipschitz import Lipschitz
from scpdecomp.subproblem.surrogates.matrix_inverses import MatrixInverses
from scpdecomp.subproblem.surrogates.matrix_products import MatrixProducts
from scpdecomp.subproblem.surrogates.products import Products
from scpdecomp.subproblem.surrogates.sandwich import Term, matrix_terms


class Selection(NamedTuple):
    """The surrogates of a model, and a mask of the entries of y whose curvature they cover."""

    surrogates: list[Surrogate]
    modelled: Array


def select(model: Model, split: bool, scalar_products: bool, matrix_products: bool = True) -> Selection:
    """Return the surrogates for a model's marks.

    Products get convex-concave splits with `split`, and otherwise inner approximations. The other two flags say whether
    those in scalar constraints and those in matrix inequalities get a surrogate at all.
    """
    surrogates: list[Surrogate] = []

    smooth = [site for site in model.sites if site.kind == OVERESTIMATE and site.side]
    if smooth:
        surrogates.append(Lipschitz(model, smooth))

    products = []
    if scalar_products:
        products = [site for site in model.sites if site.kind == BILINEAR and site.side]
    if products:
        surrogates.append(Products(model, products, split))

    in_matrix = [site for site in model.sites if site.in_matrix]
    if not matrix_products:
        in_matrix = [site for site in in_matrix if site.kind != BILINEAR]
    if in_matrix:
        for first_row, terms in matrix_terms(model):
            product_terms = [term for term in terms if term.site.kind == BILINEAR]
            if matrix_products and product_terms:
                surrogates.append(MatrixProducts(model, first_row, product_terms, split))
            surrogates += _inverse_surrogates(model, first_row, terms)

    return Selection(surrogates, model.mask(smooth + products + in_matrix))


def _inverse_surrogates(model: Model, first_row: int, terms: list[Term]) -> list[MatrixInverses]:
    """Return a surrogate for each inverse among the terms of one matrix inequality."""
    by_site: dict[int, list[Term]] = {}
    for term in terms:
        if term.site.kind == INVERSE:
            by_site.setdefault(id(term.site), []).append(term)
    return [MatrixInverses(model, first_row, group[0].site, group) for group in by_site.values()]


def one_factor_of_each_product(model: Model) -> Indices:
    """Return variables without which the matrix products are linear: a gain rather than a Lyapunov matrix."""
    is_symmetric = np.zeros(model.n, bool)
    for index in model.leaves.x.symmetric():
        is_symmetric[index[index >= 0]] = True

    def preference(variables: Indices) -> tuple[bool, int]:
        """Rank first a factor without symmetric matrices, and then one with fewer variables."""
        return bool(is_symmetric[variables].any()), len(variables)

    chosen = []
    for site in model.sites:
        if site.in_matrix and site.kind == BILINEAR:
            factors = [np.unique(slope.indices) for slope in slopes(model, site.expr.args)]
            chosen.append(min(factors, key=preference))
    return np.unique(join(chosen))
