"""The tape against CVXPY's values and against finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy import nlp

import scpdecomp as scp
from scpdecomp.subproblem.derivatives.tape import Tape
from scpdecomp.subproblem.leaves import Leaves

rng = np.random.default_rng(0)
x, y, t = cp.Variable(3), cp.Variable(3), cp.Variable()
X, S, D, T = (
    cp.Variable((3, 4)),
    cp.Variable((3, 3), symmetric=True),
    cp.Variable((3, 3), diag=True),
    cp.Variable((2, 3, 2)),
)
p, M = cp.Parameter(3), cp.Parameter((3, 3))
C, definite = rng.standard_normal((3, 3)), S + 5 * np.eye(3)

SMOOTH = [
    *(
        f(x - 0.2 * y)
        for f in (cp.exp, cp.log, cp.log1p, cp.entr, cp.logistic, cp.xexp, cp.sqrt, cp.inv_pos, cp.square)
    ),
    *(
        f(cp.multiply(x, y) / 3)
        for f in (nlp.sin, nlp.cos, nlp.tan, nlp.sinh, nlp.tanh, nlp.asinh, nlp.atanh, nlp.normcdf)
    ),
    (x - y) ** 3,
    x**2.5 / y / p,
    t / (x - 3),
    t * X + x[:, None],
    X.T @ (S @ X),
    x @ X,
    S @ x,
    x @ y,
    D @ (M @ x),
    cp.exp(sp.csr_array(C) @ X @ rng.standard_normal((4, 2))),
    cp.outer(x, y)[::-1, 1:],
    cp.exp(X)[[0, 2], [1, 3]],
    cp.exp(X).reshape((2, 6), order="C"),
    cp.bmat([[S @ S, X], [X.T, np.eye(4)]]),
    cp.diag(cp.exp(x)) + cp.diag(cp.diag(S @ S, 1), -1),
    cp.upper_tri(S @ (C @ S)),
    cp.trace(cp.exp(S)),
    cp.cumsum(cp.exp(X), axis=1),
    cp.sum(cp.exp(T), axis=(0, 2)),
    T @ cp.transpose(T, (0, 2, 1)),
    cp.concatenate([T, T**2], axis=1),
    cp.kron(M, X**2),
    cp.convolve(p, x**2),
    cp.quad_form(x, C + C.T),
    cp.quad_over_lin(X, t),
    cp.sum_squares(X, axis=0),
    cp.norm(X, 2, axis=1),
    cp.pnorm(x - y, 3),
    cp.pnorm(x, 0.5),
    cp.log_sum_exp(X, axis=0),
    cp.prod(X, axis=1) * cp.prod(x),
    cp.rel_entr(x, t) + cp.kl_div(x, y),
    cp.huber(3 * (x - y), 0.7),
    cp.abs(x - y) + cp.maximum(x, y, 1) ** 2 + cp.minimum(x, t),
    cp.max(X, axis=0) * cp.min(X),
    cp.norm1(x - y) * cp.norm_inf(x - y),
    scp.inverse(definite) @ x,
    scp.bilinear(t, S) + scp.linearize(cp.exp(S)),
    cp.exp(rng.standard_normal((3, 300)) @ nlp.sin(rng.standard_normal((300, 3)) @ x) / 50),
]
GRADIENT_ONLY = [
    cp.lambda_max(S),
    cp.log_det(definite),
    cp.sigma_max(X),
    cp.normNuc(X),
    cp.geo_mean(x),
    cp.sum_largest(x, 2),
    cp.matrix_frac(x, definite),
    cp.tr_inv(definite),
    cp.harmonic_mean(x),
    cp.dotsort(x, np.arange(3)),
    cp.lambda_sum_largest(S, 2),
    cp.loggamma(x),
]


def differences(function, point):
    return np.array([(function(point + h) - function(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]).T


@pytest.mark.parametrize("k", range(len(SMOOTH + GRADIENT_ONLY)))
def test_values_and_derivatives(k):
    expr = (SMOOTH + GRADIENT_ONLY)[k]
    leaves = Leaves(expr, [])
    tape = Tape([expr], leaves.index(), leaves.theta.size, leaves.x.size)
    for seed in range(3):
        draw = np.random.default_rng([k, seed])
        theta, point = draw.uniform(0.5, 1.5, leaves.theta.size), draw.uniform(0.5, 1.5, leaves.x.size)
        weights = draw.standard_normal(expr.size)

        def value(at, theta=theta):
            return tape.values(tape.run(theta, at))

        def jacobian(at, theta=theta):
            return tape.jacobian_pattern.matrix(tape.differentiate(tape.run(theta, at)).values).toarray()

        with leaves.x.assigned(point), leaves.theta.assigned(theta):
            np.testing.assert_allclose(value(point), np.ravel(expr.value, order="F"), rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(jacobian(point), differences(value, point), rtol=1e-5, atol=1e-6)
        if k < len(SMOOTH):
            work = tape.run(theta, point)
            hessian = tape.hessian_pattern.matrix(tape.hessian(work, tape.differentiate(work), weights)).toarray()
            expected = differences(lambda at, weights=weights: weights @ jacobian(at), point)
            np.testing.assert_allclose(hessian, expected, rtol=1e-5, atol=1e-5)


def test_dense_layers_take_the_matrix_product_route():
    z, W = cp.Variable(70), rng.standard_normal((2, 70, 70)) / 8
    expr, point = nlp.tanh(W[1] @ nlp.tanh(W[0] @ z)), rng.standard_normal(70)
    tape = Tape([expr], Leaves(expr, []).index(), 0, 70)
    jacobian = tape.jacobian_pattern.matrix(tape.differentiate(tape.run(np.zeros(0), point)).values)
    np.testing.assert_allclose(
        jacobian.toarray(), differences(lambda v: np.tanh(W[1] @ np.tanh(W[0] @ v)), point), atol=1e-8
    )
